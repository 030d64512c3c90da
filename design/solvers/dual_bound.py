"""A proven lower bound on the optimum, by weak duality.

The convex metric lies above a hyperplane, f(M) >= offset - Tr(G M). For any block-diagonal Y >= G and any
feasible M, Tr(G M) <= Tr(Y M) <= Tr(Y). So the optimum is at least offset - Tr(Y). Power iterations towards the M
that maximises Tr(G M) suggest a Y, which is then scaled until Y >= G. A poor Y loosens the bound, which stays valid.
"""

from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.objective import Hyperplane
from dpblocks.design.problem.block_diagonal import ColumnBlocks, spectral, times
from dpblocks.theory.arrays import Array, triangular_factor
from dpblocks.theory.tolerances import TINY

BOUND_ROUNDING = 1e-10  # the share of the bound's terms that is given up to cover floating point
START_SHARE = 1e-2  # the power iteration starts with this much of every direction, so that it misses none
LEAST_MULTIPLIER = 1e-8  # of the mean, which keeps Y invertible
LEAST_COVER = 1e-6  # likewise, for what is added to Y
POWER_STEPS = 6
MOST_ROUNDS = 10


class Bound(NamedTuple):
    """A lower bound, and the rows that the hyperplane would choose."""

    value: float
    rows: Array


def lower_bound(hyperplane: Hyperplane, blocks: ColumnBlocks, D: Array, wanted: float) -> Bound:
    """A bound from the hyperplane at D. The effort stops once it reaches `wanted`, or plainly cannot."""
    offset, g = hyperplane.on_first(blocks.columns).compressed(len(blocks))
    offset -= BOUND_ROUNDING * abs(hyperplane.offset)
    if not len(g):
        return Bound(max(offset, 0.0), D)
    mixing = D @ g.T
    seed = START_SHARE * np.linalg.norm(g, axis=1)
    mixing = triangular_factor(np.vstack([mixing, np.diag(seed)]))
    best = 0.0
    for _ in range(MOST_ROUNDS):
        for _ in range(POWER_STEPS):
            DG = mixing @ g
            rows = blocks.orthonormal(DG)
            mixing = rows @ g.T
        best = max(best, offset - _ceiling(g, blocks, DG) * (1 + BOUND_ROUNDING))
        if best >= wanted or offset - np.vdot(mixing, mixing) < wanted:
            break
    return Bound(best, rows)


def _ceiling(g: Array, blocks: ColumnBlocks, DG: Array) -> float:
    """The least Tr(Y) among a few Y >= G near the multipliers that go with this D G."""
    Y = [spectral(gram, _root) for gram in blocks.inner(DG, DG)]
    floor = LEAST_MULTIPLIER * _trace(Y) / blocks.columns + TINY
    Y = [block + floor * np.eye(block.shape[-1]) for block in Y]
    values, vectors = np.linalg.eigh(_relative(g, Y))
    best = float(values[-1]) * _trace(Y)
    for level in 1 + (values[-1] - 1) * np.array([0, 0.1, 0.4]):
        over = values > level
        if over.any():
            # An excess that lies in few agents is cheaper to cover there than by scaling all of Y.
            excess = (vectors[:, over] * np.sqrt(1 - level / values[over])).T @ g
            cover = [spectral(gram, _root) for gram in blocks.inner(excess, excess)]
            cover = [block + LEAST_COVER * np.sqrt(floor) * np.eye(block.shape[-1]) for block in cover]
            scale = np.linalg.eigvalsh(_relative(excess, cover))[-1]
            raised = [level * y + scale * more for y, more in zip(Y, cover, strict=True)]
            best = min(best, float(np.linalg.eigvalsh(_relative(g, raised))[-1]) * _trace(raised))
    return best


def _relative(g: Array, Y: list[Array]) -> Array:
    """g Y^-1 g', whose largest eigenvalue is the least t with t Y >= G."""
    return times(g, [spectral(block, np.reciprocal) for block in Y]) @ g.T


def _root(values: Array) -> Array:
    return np.sqrt(np.maximum(values, 0))


def _trace(stacks: list[Array]) -> float:
    return sum(float(np.einsum("bii->", stack)) for stack in stacks)
