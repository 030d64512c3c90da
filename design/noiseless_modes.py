"""Gives a steady-state design rows for the agents that have a constant, or another marginal mode with no process noise.

A Kalman filter learns such a mode exactly in the limit, however faintly D shows it. So the steady-state optimum may
give the agent a weight of 1e-10, and a real run never comes near the value. The budget that such an agent has left
is its own, and more rows can only help. They come from a second design, in which these modes drift slowly.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.block_diagonal import spectral
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import evaluate
from dpblocks.design.solve import Design, Options, solve
from dpblocks.theory.arrays import (
    Array,
    Indices,
    Mask,
    covariance_root,
    entries_of,
    starts,
    transposed,
)
from dpblocks.theory.linalg.detectability import hidden_modes, plainly_detectable
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SURELY_STABLE, SURELY_UNSTABLE

UNSPENT = 0.5  # the share of an agent's budget, in some direction, that is worth another row
DRIFT = 1e-4  # of P0, added to W at each step
ROUGH_GAP = 1e-2  # the added rows affect only the transient


def without_noiseless_agents(problem: Problem, options: Options) -> Problem:
    """Marginally stable agents with no process noise add nothing to the optimum, but stall the search."""
    population, left_out = problem.population, _left_out(problem, options)
    if not left_out.any():
        return problem
    groups = [replace(group, A=group.A * ~own[:, None, None]) for group, own in population.by_group(left_out)]
    weights = problem.weights * ~np.repeat(left_out, population.states)
    return replace(problem, population=Population(tuple(groups)), weights=weights)


def _left_out(problem: Problem, options: Options) -> Mask:
    """Which agents are marginally stable with no process noise, if the problem allows leaving them out."""
    if problem.horizon is not None or problem.premix is not None or problem.coupling or options.max_rows:
        return np.zeros(len(problem.population), dtype=bool)
    marks = []
    for group in problem.population.groups:
        marks.append(is_noiseless := np.asarray(~group.W[0].any(axis=(1, 2))))
        radii = abs(np.linalg.eigvals(group.A[0, is_noiseless])).max(axis=1)
        is_noiseless[is_noiseless] = (radii > SURELY_STABLE) & (radii < SURELY_UNSTABLE)
    return np.concatenate(marks)


def with_rows_for_noiseless_modes(problem: Problem, design: Design, options: Options) -> Design:
    """The design, with the unspent budget of such agents put to use. Its bound still holds."""
    if problem.horizon is not None or problem.premix is not None:
        return design
    first_rows = design.D
    if (left_out := _left_out(problem, options)).any():
        first_rows = first_rows * ~np.repeat(left_out, problem.population.measurements)
    agents, unspent = _neglected_agents(problem, first_rows)
    room = None if options.max_rows is None else options.max_rows - len(design.D)
    if not len(agents) or room == 0:
        return design
    population, groups, factors = problem.population, [], []
    for group, members in population.take(agents).by_group(np.arange(len(agents))):
        factors.append(S := np.stack([unspent[member] for member in members]))
        groups.append(replace(group, C=S @ group.C, V=S @ group.V @ S, W=group.W + DRIFT * group.P0))
    states, channels = entries_of(agents, population.states), entries_of(agents, population.measurements)
    drifting = Problem(Population(tuple(groups)), problem.weights[..., states], problem.multiplier)
    with suppress(InputError):  # what is unspent does not observe the mode, so the first rows do
        rows = solve(drifting, Options(gap=ROUGH_GAP, max_rows=room, reuse=options.reuse)).D
        added = np.zeros((len(rows), design.D.shape[1]))
        added[:, channels] = Operator.block_diagonal(factors).apply(rows)
        _, lengths, directions = np.linalg.svd(
            np.vstack([first_rows[first_rows.any(axis=1)], added]), full_matrices=False
        )
        D = problem.normalised(lengths[:, None] * directions)
        D *= np.sign(np.take_along_axis(D, abs(D).argmax(axis=1)[:, None], axis=1))
        value = max(evaluate(problem, D), design.lower_bound)
        return replace(design, D=D, value=value, singular_values=np.linalg.norm(D, axis=1))
    return design


def _neglected_agents(problem: Problem, D: Array) -> tuple[Indices, list[Array]]:
    """The agents with such a mode that count in the metric, and the square root of I - rho^2 D_i' D_i for each."""
    population, agents, unspent = problem.population, [], []
    first_channels = starts(population.measurements)
    weighed = abs(problem.weights[..., : population.states.sum()]).sum(axis=(0, 1)) > 0
    counts = np.logical_or.reduceat(weighed, starts(population.states))
    for group, members in population.by_group(np.arange(len(population))):
        size = group.C.shape[-2]
        columns = D.T[first_channels[members, None] + np.arange(size)] * group.rho[:, None, None]
        left = np.eye(size) - columns @ transposed(columns)
        idle = np.flatnonzero((np.linalg.eigvalsh(left)[:, -1] > UNSPENT) & counts[members])
        # A mode has no noise if the dual system does not observe it.
        dual, noise = transposed(group.A[0, idle]), transposed(covariance_root(group.W[0, idle]))
        for index in np.flatnonzero(~plainly_detectable(dual, noise)) if len(idle) else ():
            if hidden_modes(dual[index], noise[index]).size:
                agents.append(members[idle[index]])
                unspent.append(spectral(left[idle[index]], lambda values: np.sqrt(np.maximum(values, 0))))
    return np.array(agents, dtype=np.intp), unspent
