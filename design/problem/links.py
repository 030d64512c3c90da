"""Writes the matrices of coupled agents as block-diagonal plus low rank, where a few links allow it.

A shared disturbance fills a few columns of A, or adds a term of low rank to W. A mean that acts back on all
agents fills a few rows as well. Solvers that keep this form take time linear in the agents.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array, Indices, covariance_faults, starts
from dpblocks.theory.linalg.components import gather, without_low_rank
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Group, Population

FEWEST_STATES = 16  # below this, dense matrices are as quick
MOST_RANK = 60  # of a link, and at most an eighth of the states


class Link(NamedTuple):
    """The term `left @ right`, which is added to a block-diagonal matrix."""

    left: Array
    right: Array


Links: TypeAlias = dict[str, list[Link]]  # for A, W and P0, one for each step that is given


def split_links(problem: Problem) -> tuple[Population, Links] | None:
    """The diagonal blocks, as independent agents, and the rest. None if the rest has no low rank.

    Each shared state becomes an agent with no measurements.
    """
    if problem.coupling is None or problem.premix is not None or problem.given is not None:
        return None
    if problem.states < FEWEST_STATES:
        return None
    groups = list(problem.population.groups)
    if shared := problem.states - int(problem.population.states.sum()):
        A, B, C, V = (np.zeros((1, shared, *shape)) for shape in ((1, 1), (1, 0), (0, 1), (0, 0)))
        groups.append(Group(A, B, C, A, V, A[0], A[0, :, 0], np.ones(shared)))
    sizes = Population(tuple(groups)).states
    owner = np.repeat(np.arange(len(sizes)), sizes)
    first = starts(np.array([group.x0.size for group in groups]))
    states = [
        begin + np.arange(group.x0.size).reshape(group.x0.shape)
        for begin, group in zip(first, groups, strict=True)
    ]
    links: Links = {}
    for name in ("A", "W") if problem.horizon is None else ("A", "W", "P0"):
        matrices = [
            problem.matrix(name, step) for step in range(1 if name == "P0" else problem.distinct_steps)
        ]
        links[name] = [link for matrix in matrices if (link := _off_blocks(matrix, owner)) is not None]
        if len(links[name]) < len(matrices):
            return None
        for index, own in enumerate(states):
            blocks = np.stack([gather(without_low_rank(matrix.base), own, own) for matrix in matrices])
            if name != "A" and any(found.any() for found in covariance_faults(blocks).values()):
                return None
            groups[index] = replace(groups[index], **{name: blocks[0] if name == "P0" else blocks})
    return Population(tuple(groups)), links


def _off_blocks(matrix: Operator, owner: Indices) -> Link | None:
    """The low-rank part, with the entries outside the blocks, which a greedy choice of lines must cover."""
    entries = sparse.coo_array(matrix.base)
    outside = (owner[entries.row] != owner[entries.col]) & (entries.data != 0)
    places, values = np.array([entries.row[outside], entries.col[outside]]), entries.data[outside]
    most, factors = min(MOST_RANK, len(owner) // 8), [[*matrix.left.T], [*matrix.right]]
    while len(values):
        counts = np.stack([np.bincount(line, minlength=len(owner)) for line in places])
        if counts.max() * (most - len(factors[0])) < len(values):
            return None
        axis, line = divmod(int(counts.argmax()), len(owner))
        covered = places[axis] == line
        factors[axis].append(np.eye(1, len(owner), line)[0])
        factors[1 - axis].append(np.bincount(places[1 - axis, covered], values[covered], len(owner)))
        places, values = places[:, ~covered], values[~covered]
    left, right = (np.reshape(vectors, (-1, len(owner))) for vectors in factors)
    return Link(left.T, right) if len(right) <= most else None
