"""Makes a problem smaller without changing its optimum: sums identical agents, and drops those with no weight.

The metric is convex in D'D and symmetric in agents that have the same model, rho and weight, so some optimal D
gives them equal columns. Their sum then stands for them all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array, Indices, Mask, entries_of, label_rows, ranges, starts
from dpblocks.theory.population import Group, Population

WEIGHT_RESOLUTION = 1e-10  # weights that a Riccati equation gave to like agents differ by rounding
LEAST_WEIGHT = 1e-4  # a state's weight is resolved as if it were at least this share of its agent's largest


@dataclass(frozen=True, eq=False)
class Simplified:
    """A problem that stands for another. `lift` turns its D into a D of the other.

    `states` gives, for each of its states, one of the other's that it stands for.
    """

    problem: Problem
    states: Indices
    lift: Callable[[Array], Array]

    def then(self, further: Simplified) -> Simplified:
        return Simplified(further.problem, self.states[further.states], lambda D: self.lift(further.lift(D)))


def merged(problem: Problem) -> Simplified:
    """The problem with one agent for each class that matters, in order of size. At least one is kept."""
    if problem.coupling is not None:  # any agent's report may tell of any other's state
        return Simplified(problem, np.arange(problem.states), lambda D: D)
    population = _essentials(problem)
    states, measurements = population.states, population.measurements
    fixed = [matrix for matrix in (problem.premix, problem.given) if matrix is not None]
    weights = problem.weights.reshape(-1, problem.weights.shape[-1])
    labels = _paired(population.kinds(), _labels(weights, states, _rounded))
    matters = _touches(weights, states)
    for matrix in fixed:
        labels = _paired(labels, _labels(matrix, measurements, lambda blocks: blocks))
        matters |= _touches(matrix, measurements)
    matters[0] |= not matters.any()

    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    kept = np.flatnonzero(matters[first])
    kept = kept[np.lexsort((first[kept], states[first[kept]], measurements[first[kept]]))]
    agents = first[kept]
    own_states = entries_of(agents, states)
    own_measurements = entries_of(agents, measurements)
    smaller = replace(
        problem,
        population=_summed(population.take(agents), counts[kept]),
        weights=problem.weights[:, :, own_states],
        premix=None if problem.premix is None else problem.premix[:, own_measurements],
        given=None if problem.given is None else problem.given[:, own_measurements],
    )
    if problem.premix is not None:
        return Simplified(smaller, own_states, lambda D: D)

    place = np.full(len(first), len(own_measurements))  # agents that are left out read columns of zeros
    place[kept] = starts(measurements[agents])
    columns, padding = ranges(place[labels], measurements), ((0, 0), (0, int(measurements.max())))
    return Simplified(smaller, own_states, lambda D: np.pad(D, padding).take(columns, axis=1))


def separate_parts(problem: Problem) -> list[tuple[Problem, Indices]]:
    """One problem for each set of independent agents that share no row of L with others, with its columns of D.

    Changing the sign of one set's columns leaves the metric as it is, so by convexity some optimal D is
    block-diagonal, and the optimum is the sum of the parts'.
    """
    from scipy.sparse.csgraph import connected_components

    population = problem.population
    states, measurements = population.states, population.measurements
    touches = np.logical_or.reduceat(problem.weights.any(axis=0), starts(states), axis=1)
    labels = connected_components(touches @ touches.T, directed=False)[1]
    owners, parts = labels[touches.argmax(axis=0)], []
    for label in np.unique(owners):
        agents = np.flatnonzero(owners == label)
        weights = problem.weights[:, labels == label][:, :, entries_of(agents, states)]
        part = replace(problem, population=population.take(agents), weights=weights)
        parts.append((part, entries_of(agents, measurements)))
    return parts


def _essentials(problem: Problem) -> Population:
    """The population without the numbers that the error does not depend on."""

    def stripped(group: Group) -> Group:
        count, size = len(group), group.A.shape[-1]
        P0 = np.broadcast_to(np.eye(size), (count, size, size)) if problem.horizon is None else group.P0
        return replace(group, B=np.zeros((1, count, size, 0)), x0=np.broadcast_to(0.0, (count, size)), P0=P0)

    return Population(tuple(map(stripped, problem.population.groups)))


def _summed(population: Population, counts: Indices) -> Population:
    by_group = population.by_group(counts[:, None, None])
    groups = (replace(group, W=c * group.W, V=c * group.V, P0=c * group.P0) for group, c in by_group)
    return Population(tuple(groups))


def _labels(matrix: Array, sizes: Indices, key: Callable[[Array], Array]) -> Indices:
    """Among agents of one size, equal labels for those whose columns have equal keys."""
    labels, first = np.zeros(len(sizes), dtype=np.intp), starts(sizes)
    for size in np.unique(sizes):
        agents = np.flatnonzero(sizes == size)
        blocks = matrix.T[first[agents, None] + np.arange(size)]
        fresh = np.append(True, (blocks[1:] != blocks[:-1]).any(axis=(1, 2)))  # sorting is slow; runs are not
        keys = key(blocks[fresh])
        labels[agents] = label_rows(keys.reshape(len(keys), keys[0].size))[np.cumsum(fresh) - 1]
    return labels


def _rounded(blocks: Array) -> Array:
    """Weights with axes (agent, state, row), in steps that follow the size of each state's weight."""
    size = np.abs(blocks).max(axis=2, keepdims=True, initial=0)
    size = np.maximum(size, LEAST_WEIGHT * size.max(axis=1, keepdims=True, initial=0))
    exponent = np.frexp(size * np.e)[1]  # the factor keeps round numbers away from the boundaries
    return np.concatenate(
        [np.round(np.ldexp(blocks, -exponent) / (np.pi * WEIGHT_RESOLUTION)), exponent], axis=2
    )


def _paired(first: Indices, second: Indices) -> Indices:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _touches(matrix: Array, sizes: Indices) -> Mask:
    """For each agent, whether any of its columns is not zero."""
    used = np.append(0, np.cumsum(matrix.any(axis=0)))
    touched: Mask = used[np.cumsum(sizes)] > used[starts(sizes)]
    return touched
