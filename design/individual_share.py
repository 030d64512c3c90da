"""Chooses the share of the budget for the agents' individual channels, when a fraction p of the reports is lost.

With q = 1 - p, a channel carries the sum of g_i d_i y_i, where g_i is 1 with probability q and otherwise 0. A filter
that is told the g_i, but keeps one gain for all patterns, sees q d_i y_i plus extra noise of covariance
(p / q) (C P_i C' + V) on each y_i. Here P_i is the error of agent i's own predicted state. This is the modified
Riccati equation of filtering with intermittent observations. It bounds the error of the filter that adapts its gain.

P_i is taken from agent i's own channel alone, so each share costs one small recursion and one Kalman filter.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import filter_error
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.kalman.filter import DENSE_LIMIT
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Group, Population

# The metric is flat near its least value, so a coarse grid loses about 1% at most.
SHARES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9)
FIRST_SHARE = 0.2
# The steps of the recursion, without a horizon. It is also how long an unobserved random walk is let to drift.
STEPS = 300
# An unobserved unstable agent is as good as lost once its error is this many times its noise.
MOST_ERROR_OVER_NOISE = 1e12


def best_share(problem: Problem, rows: Operator, own: Operator, missing: float) -> float | None:
    """The s for which [sqrt(1 - s) rows; sqrt(s) own] has the least metric. Both act on the measurements.

    None if a filter with a channel for each agent cannot be computed.
    """
    if own.shape[1] > DENSE_LIMIT:
        return None
    rows_matrix, own_matrix = rows.dense(), own.dense()
    own_matrix = own_matrix[own_matrix.any(axis=1)]
    gains = (1 - missing) * np.linalg.norm(own_matrix, axis=0) / problem.multiplier
    groups = problem.population.groups
    by_group = np.split(gains, np.cumsum([len(group) * group.C.shape[-2] for group in groups])[:-1])

    @cache
    def metric(index: int) -> float:
        if not 0 <= index < len(SHARES):
            return np.inf
        share = SHARES[index]
        noisier = tuple(
            replace(
                group, V=group.V + _noise_of_losses(group, np.sqrt(share) * gain, missing, problem.horizon)
            )
            for group, gain in zip(groups, by_group, strict=True)
        )
        stack = (
            np.vstack([np.sqrt(1 - share) * rows_matrix, np.sqrt(share) * own_matrix])
            if share
            else rows_matrix
        )
        try:
            return filter_error(
                replace(problem, population=Population(noisier), premix=None), (1 - missing) * stack
            )
        except InputError:
            return np.inf

    index = SHARES.index(FIRST_SHARE)
    if metric(index) == np.inf:
        return None
    while (better := min(index, index - 1, index + 1, key=metric)) != index:
        index = better
    return SHARES[index]


def _noise_of_losses(group: Group, gains: Array, missing: float, horizon: int | None) -> Array:
    """(p / q) (C P C' + V) for each agent, whose own channels are `gains` times y, plus noise of variance 1."""
    size = group.C.shape[-2]
    mix = gains.reshape(len(group), size, 1)
    P, odds = group.P0, missing / (1 - missing)
    for step in range(STEPS if horizon is None else min(horizon + 1, STEPS)):
        A, C, W, V = (group.at(name, step) for name in "ACWV")
        report = C @ P @ transposed(C) + V
        cross = P @ transposed(mix * C)
        innovation = (1 + odds) * mix * report * transposed(mix) + np.eye(size)
        following = A @ (P - cross @ np.linalg.solve(innovation, transposed(cross))) @ transposed(A) + W
        has_room = abs(following).max(axis=(1, 2)) <= MOST_ERROR_OVER_NOISE * (abs(W) + abs(group.P0)).max(
            axis=(1, 2)
        )
        P = np.where(has_room[:, None, None], following, P)
    extra: Array = odds * report
    return extra
