"""A proven lower bound on the optimum.

Below the convex metric lies a plane, f(M) >= offset - Tr(G M). For any block-diagonal Y >= G and any feasible M,
Tr(G M) <= Tr(Y M) <= Tr(Y). So the optimum is at least offset - Tr(Y). Power steps towards the M that maximises
Tr(G M) suggest a Y, which is then scaled until Y >= G. A poor suggestion costs tightness, never validity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.objective import Plane
from dpblocks.design.problem.block_diagonal import ColumnBlocks, spectral, times
from dpblocks.theory.arrays import Array, triangular_factor

ROUNDING = 1e-10  # the share of the bound's terms that is given up to cover floating point
POWER_STEPS = 6
MOST_ROUNDS = 10


class Bound(NamedTuple):
    """A lower bound, and the rows that the plane would choose."""

    value: float
    rows: Array


def lower_bound(plane: Plane, blocks: ColumnBlocks, D: Array, wanted: float) -> Bound:
    """A bound from the plane at D. The effort stops once it reaches `wanted`, or plainly cannot."""
    offset, g = plane.on_first(blocks.columns).compressed(len(blocks))
    offset -= ROUNDING * abs(plane.offset)
    if not len(g):
        return Bound(max(offset, 0.0), D)
    mixing = D @ g.T
    seed = 1e-2 * np.linalg.norm(g, axis=1)
    mixing = triangular_factor(np.vstack([mixing, np.diag(seed)]))
    best = 0.0
    for _ in range(MOST_ROUNDS):
        for _ in range(POWER_STEPS):
            pull = mixing @ g
            rows = blocks.orthonormal(pull)
            mixing = rows @ g.T
        best = max(best, offset - _ceiling(g, blocks, pull) * (1 + ROUNDING))
        if best >= wanted or offset - np.vdot(mixing, mixing) < wanted:
            break
    return Bound(best, rows)


def _ceiling(g: Array, blocks: ColumnBlocks, pull: Array) -> float:
    """The least Tr(Y) among a few Y >= G near the multipliers that go with this pull."""
    Y = [spectral(gram, _root) for gram in blocks.inner(pull, pull)]
    floor = 1e-8 * _trace(Y) / blocks.columns + 1e-150
    Y = [block + floor * np.eye(block.shape[-1]) for block in Y]
    values, vectors = np.linalg.eigh(_relative(g, Y))
    best = float(values[-1]) * _trace(Y)
    for level in 1 + (values[-1] - 1) * np.array([0, 0.1, 0.4]):
        over = values > level
        if over.any():
            # An excess that lies in few agents is cheaper to cover there than by scaling all of Y.
            excess = (vectors[:, over] * np.sqrt(1 - level / values[over])).T @ g
            cover = [spectral(gram, _root) for gram in blocks.inner(excess, excess)]
            cover = [block + 1e-6 * np.sqrt(floor) * np.eye(block.shape[-1]) for block in cover]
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
