"""The design problem for agents that do not measure at every step.

If all measure at every k-th step, the error in between is only the last updated one, moved on by the dynamics:

    S(j) = A^j S A^j' + W(j),    W(j) = W + A W A' + ... + A^(j-1) W A^(j-1)'.

So it is the usual problem for the system sampled every k steps, with the weights L A^j for j < k. With several
rates, that problem for the quickest one is only a stand-in. Under a horizon, C and V are simply 0 in between.
"""

from dataclasses import replace

import numpy as np

from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array, Indices, transposed
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Group, Population


def at_rates(problem: Problem, every: Indices) -> Problem:
    """The problem in which each measurement is taken at the multiples of its entry in `every`."""
    groups = problem.population.groups
    if problem.horizon is not None:
        measuring = np.arange(problem.steps)[:, None] % every == 0
        ends = np.cumsum([len(group) * group.C.shape[-2] for group in groups])[:-1]
        silenced = map(_silenced, groups, np.split(measuring, ends, axis=1))
        return replace(problem, population=Population(tuple(silenced)))
    k, A, W = int(every.min()), problem.matrix("A"), problem.matrix("W")
    weights, moved, noise = [problem.weights[0]], A.T, 0.0
    for j in range(1, k):  # the noise that enters j - 1 steps before a step counts at k - j of the k steps
        noise += (k - j) * float(np.sum(W.apply(weights[-1]) * weights[-1]))
        weights.append(moved.apply(weights[-1]))
    stacked = np.vstack(weights) / np.sqrt(k)
    if len(stacked) > problem.states:
        stacked = np.asarray(np.linalg.qr(stacked, "r"))
    sampled = [dict(zip("AW", _over_steps(group.A, group.W, k), strict=True)) for group in groups]
    coupling = problem.coupling
    if coupling:
        whole_A, whole_W = _over_steps(A.dense(), W.dense(), k)
        coupling = replace(coupling, A=[Operator.of(whole_A)], W=[Operator.of(whole_W)])
    return replace(
        problem,
        population=Population(
            tuple(replace(group, **own) for group, own in zip(groups, sampled, strict=True))
        ),
        weights=stacked[None],
        constant=problem.constant + noise / k,
        coupling=coupling,
    )


def _over_steps(A: Array, W: Array, steps: int) -> tuple[Array, Array]:
    """A to the power of `steps`, and the covariance of the noise over them."""
    total = W
    for _ in range(steps - 1):
        total = W + A @ total @ transposed(A)
    return np.linalg.matrix_power(A, steps), total


def _silenced(group: Group, measuring: Array) -> Group:
    rows = measuring.reshape(len(measuring), len(group), -1, 1)
    return replace(group, C=group.C * rows, V=group.V * rows * transposed(rows))
