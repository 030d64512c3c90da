"""The sensitivity constraints on D when a fixed matrix E, the premix, mixes the measurements before it.

Only the row space of E matters. It falls into parts that share no agent. If each part has a single agent, the
problem is a plain one. If in each part one agent's constraint implies the others' (as in a regional sum), the parts
act as agents. Otherwise the constraints overlap, which only the SDP handles.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.block_diagonal import spectral
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.merging import Simplified, merged
from dpblocks.theory.arrays import EPS, Array, Indices, starts
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SAME_VALUE

MOST_MIXED = 4000  # measurements


@dataclass(frozen=True, eq=False)
class MixedChannels:
    """Rows `mix` on the measurements over their rho, such that a choice D among them is `D @ back` after E.

    The sensitivity is at most 1 if each block of D's columns, of the given `sizes`, has a norm of at most 1.
    With `overlaps`, that must hold of D times each of these instead.
    """

    mix: Array
    back: Array
    sizes: Indices
    overlaps: list[Array] | None = None


def simplified(problem: Problem) -> Simplified:
    """The smallest problem that is known to have the same optimum."""
    smaller = merged(problem)
    plain = _without_premix(smaller.problem)
    return smaller if plain is None else smaller.then(plain).then(merged(plain.problem))


def channels_of(problem: Problem) -> MixedChannels:
    sizes = problem.population.measurements
    rho = problem.population.channel_rho
    if problem.premix is None:
        return MixedChannels(np.eye(len(rho)), np.diag(1 / rho), sizes)
    projector, inverse = (part.dense() for part in _row_space(problem))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    parts, separate = [np.zeros((0, len(rho)))], True
    for columns in _parts(projector, owner):
        values, vectors = np.linalg.eigh(projector[np.ix_(columns, columns)])
        basis, dominated = _in_units_of_strictest(vectors[:, values > 0.5].T, owner[columns])
        parts.append(np.zeros((len(basis), len(rho))))
        parts[-1][:, columns] = basis
        separate &= dominated
    parts.sort(key=len)
    mix = np.vstack(parts)
    blocks = [block for block in np.split(mix, starts(sizes)[1:], axis=1) if block.any()]
    return MixedChannels(
        mix, mix @ inverse, np.array([len(part) for part in parts]), None if separate else blocks
    )


def _without_premix(problem: Problem) -> Simplified | None:
    """The plain problem in which each agent reports only what E passes, if E's row space splits by agent."""
    if problem.premix is None or problem.given is not None:
        return None
    population = problem.population
    projector, inverse = _row_space(problem)
    owner = np.repeat(np.arange(len(population)), population.measurements)
    rows, columns = projector.base.nonzero()
    if (owner[rows] != owner[columns]).any():
        return None
    groups, first = [], 0
    for group in population.groups:
        count, size = len(group), group.C.shape[-2]
        own = first + np.arange(count * size).reshape(count, size)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None, :])
        P = np.reshape(projector.base[rows.ravel(), columns.ravel()], rows.shape)
        groups.append(replace(group, C=P @ group.C, V=P @ group.V @ P))
        first += count * size
    plain = replace(problem, population=Population(tuple(groups)), premix=None)
    rho = population.rho[owner]
    return Simplified(plain, np.arange(problem.states), lambda D: inverse.T.apply(D * rho))


def _row_space(problem: Problem) -> tuple[Operator, Operator]:
    """The projector onto the row space of E diag(rho), and the inverse of that matrix on it."""
    assert problem.premix is not None
    E = problem.premix * problem.population.channel_rho
    size = np.abs(E).max(axis=1, initial=0)
    size[size == 0] = 1
    E /= size[:, None]
    if (np.count_nonzero(E, axis=1) <= 1).all():  # a selection, scaled
        copies = np.count_nonzero(E, axis=0)
        return Operator.diagonal(np.minimum(copies, 1.0)), Operator.of((E / np.maximum(copies, 1)).T / size)
    if E.shape[1] > MOST_MIXED:
        raise InputError(
            f"the optimal aggregator follows a matrix that mixes {E.shape[1]:,} distinct measurements, "
            f"and the limit is {MOST_MIXED:,}",
            cure="Wire the optimal aggregator straight to the agents, or give it a D of your own.",
        )
    left, values, right = np.linalg.svd(E, full_matrices=False)
    rank = int((values > EPS * max(E.shape) * values[0]).sum())
    projector = right[:rank].T @ right[:rank]
    whole = np.round(projector)  # exact zeros and ones let like agents be merged afterwards
    projector = np.where(np.abs(projector - whole) < FACTORIZATION_ROUNDING, whole, projector)
    return Operator.of(projector), Operator.of((right[:rank].T / values[:rank]) @ left[:, :rank].T / size)


def _parts(projector: Array, owner: Indices) -> list[Indices]:
    """The measurements of each set of agents that the row space ties together."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components((projector != 0) | (owner[:, None] == owner), directed=False)[1]
    parts = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [part for part in parts if projector[part, part].sum() > 0.5]


def _in_units_of_strictest(basis: Array, owner: Indices) -> tuple[Array, bool]:
    """The basis scaled to the strictest agent's limit, and whether that limit implies all the others."""
    blocks = np.split(basis, np.flatnonzero(np.diff(owner)) + 1, axis=1)
    strictest = max(blocks, key=lambda block: float(np.vdot(block, block)))
    gram = strictest @ strictest.T
    values = np.linalg.eigvalsh(gram)
    if values[0] > SAME_VALUE * values[-1]:
        scale = spectral(gram, lambda s: s**-0.5)
        if all(np.linalg.norm(scale @ block, 2) <= 1 + SAME_VALUE for block in blocks):
            return scale @ basis, True
    return basis / np.sqrt(values[-1]), False
