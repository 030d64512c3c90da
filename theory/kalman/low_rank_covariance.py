"""Covariances of many agents that few channels couple, stored as a block-diagonal matrix plus terms of low rank.

Each agent's states form a block. A few border states are kept out of the blocks: those that are not asymptotically
stable, whose open-loop covariance would be huge or infinite; and the hubs, which many agents feed (a delay behind
an aggregator) or which feed many agents (a shared disturbance).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import EPS, Array, Indices, Mask, symmetric, triangular_factor
from dpblocks.theory.kalman.types import Weighed, term_sizes
from dpblocks.theory.linalg.components import diagonal_blocks, gather, without_low_rank
from dpblocks.theory.linalg.operators import Base, Operator

STEADY_RADIUS = 1 - 1e-7  # a slower block has an open-loop covariance too large to subtract from
WELL_SEPARATED = 1e-4  # the least eigenvalue of a Gram matrix from which a factor keeps twelve digits
LARGEST_BLOCK = 256
MOST_BORDER = 1000  # states that can be kept out of the blocks


class Term(NamedTuple):
    """The matrix `factor @ diag(signs) @ factor.T`."""

    factor: Array
    signs: Array


@dataclass(frozen=True, eq=False)
class Factored:
    """A sparse symmetric matrix plus some terms."""

    blocks: Base
    terms: Iterable[Term]

    def times(self, columns: Array) -> Array:
        product: Array = self.blocks @ columns
        for factor, signs in self.terms:
            product += factor @ (signs[:, None] * (factor.T @ columns))
        return product

    def sizes(self) -> Array:
        """The diagonal as it would be if nothing cancelled."""
        sizes: Array = np.abs(self.blocks.diagonal())
        for factor, _ in self.terms:
            sizes += np.einsum("ij,ij->i", factor, factor)
        return sizes

    def weigh(self, L: Operator) -> Weighed:
        base, across = sparse.csr_array(L.base), self.blocks @ L.right.T
        value = (base @ self.blocks).multiply(base).sum()
        value += 2 * np.vdot(L.left, base @ across) + np.vdot(L.left.T @ L.left, L.right @ across)
        sizes = np.abs(self.blocks.diagonal())
        for factor, signs in self.terms:  # read once, as reading may run a recursion
            value += signs @ np.sum(L.apply(factor.T) ** 2, axis=1)
            sizes += np.einsum("ij,ij->i", factor, factor)
        terms = float(np.sum(term_sizes(L, np.sqrt(sizes)) ** 2))
        return Weighed(max(float(value), 0.0), terms, 8 * EPS * terms)


@dataclass(frozen=True, eq=False)
class BlockPartition:
    """The blocks of a model (for each size, one row of states a block), and its `border` states."""

    blocks: tuple[Indices, ...]
    border: Indices
    size: int

    def in_blocks(self, operator: Operator) -> Base:
        """The sparse part of an operator, without the rows and columns in the border."""
        kept = sparse.diags_array(np.isin(np.arange(self.size), self.border, invert=True).astype(np.float64))
        return sparse.csr_array(kept @ sparse.csr_array(operator.base) @ kept)

    def dynamics(self, A: Operator) -> tuple[Base, Array, Array, Array]:
        """A in the blocks, its rows in the border, and `left` and `right`, whose product is the rest of it."""
        from_border = sparse.csr_array(A.base)[:, self.border].toarray()
        left = np.hstack([from_border, A.left])
        left[self.border] = 0
        used = np.asarray(left.any(axis=0))
        feeding = self.border[used[: len(self.border)]]
        right = np.vstack([Operator.selection(feeding, self.size).dense(), A.right[used[len(self.border) :]]])
        return self.in_blocks(A), np.array(A.rows(self.border).dense()), left[:, used], right

    def covariance(self, P: Operator) -> Factored:
        blocks, base = self.in_blocks(P), sparse.csr_array(P.base)
        terms = [self.bordering((base[self.border] + base[:, self.border].T).toarray().T / 2)]
        if P.rank:
            terms.append(symmetrised(P.left, P.right.T))
        return Factored((blocks + blocks.T) / 2, tuple(terms))

    def bordering(self, columns: Array) -> Term:
        """The symmetric matrix that has these columns at the border states, and is zero elsewhere."""
        others = np.ones(self.size, dtype=bool)
        others[self.border] = False
        corner = symmetric(columns[self.border])
        scale = np.sqrt(np.abs(np.diag(corner)))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(corner / np.outer(scale, scale))
        kept = np.abs(values) > 8 * EPS * len(values)
        factor = np.zeros((self.size, kept.sum()))
        factor[self.border] = scale[:, None] * vectors[:, kept] * np.sqrt(np.abs(values[kept]))
        linked = np.flatnonzero(columns[others].any(axis=0))
        axes = np.zeros((self.size, len(linked)))
        axes[self.border[linked], np.arange(len(linked))] = 1
        edges = symmetrised(2 * columns[:, linked] * others[:, None], axes, scale[linked])
        return joined([Term(factor, np.sign(values[kept])), edges])


def find_partition(
    As: Sequence[Operator], covariances: Sequence[Operator], radius: float
) -> BlockPartition | None:
    """The partition whose border has the hubs and the blocks with an eigenvalue beyond the radius; or None."""
    size = As[0].shape[0]
    if any(
        np.count_nonzero(one.base) > size**2 / 2
        for one in (*As, *covariances)
        if not sparse.issparse(one.base)
    ):
        return None
    border = _hubs(As, covariances)
    if border.sum() > MOST_BORDER:
        return None
    draft = BlockPartition((), np.flatnonzero(border), size)
    blocks = []
    for states in diagonal_blocks([without_low_rank(draft.in_blocks(one)) for one in (*As, *covariances)]):
        if states.shape[1] > LARGEST_BLOCK:
            return None
        border[states[spectral_radii(As, states) > radius]] = True
        blocks.append(states[~border[states[:, 0]]])
    return (
        BlockPartition(tuple(blocks), np.flatnonzero(border), size) if border.sum() <= MOST_BORDER else None
    )


def spectral_radii(As: Sequence[Operator], states: Indices) -> Array:
    """The largest modulus of an eigenvalue in each block, over all the operators."""
    radii = np.zeros(len(states))
    for A in As:
        stack = gather(A, states, states)
        values = stack[:, 0] if states.shape[1] == 1 else np.linalg.eigvals(stack)
        radii = np.maximum(radii, np.abs(values).max(axis=1))
    return radii


def symmetrised(left: Array, right: Array, balance: Array | None = None) -> Term:
    """The symmetric part of `left @ right.T`. `balance` moves size from each column of left to right."""
    if balance is None:
        balance = np.sqrt(np.abs(left).max(axis=0) / np.abs(right).max(axis=0))
    left, right = left / balance, right * balance
    return Term(np.hstack([left + right, left - right]) / 2, np.repeat([1.0, -1.0], left.shape[1]))


def joined(terms: Iterable[Term]) -> Term:
    factors, signs = zip(*terms, strict=True)
    return Term(np.hstack(factors), np.concatenate(signs))


def compressed(factor: Array, core: Array, scale: Array, floor: float = 0) -> tuple[Term, float]:
    """`factor @ core @ factor.T` in the fewest columns, and its norm, both in units of the scale.

    Eigenvalues under the floor are dropped, as are those that rounding has left.
    """
    scaled = factor / scale[:, None]
    gram = scaled.T @ scaled
    lengths = np.sqrt(np.diag(gram))
    lengths = np.where(lengths > 0, lengths, 1)
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if values.min(initial=1) > WELL_SEPARATED:
        R = np.sqrt(values)[:, None] * vectors.T * lengths
    else:  # the Gram matrix has lost the weak directions
        R = triangular_factor(scaled[scaled.any(axis=1)])
    values, vectors = np.linalg.eigh(symmetric(R @ core @ R.T))
    rounding = 4 * EPS * float(np.abs(core * np.outer(lengths, lengths))[gram != 0].max(initial=0))
    kept = np.abs(values) > max(floor, rounding)
    mixing = core @ R.T @ vectors[:, kept] / np.sqrt(np.abs(values[kept]))
    return Term(factor @ mixing, np.sign(values[kept])), float(np.abs(values).max(initial=0))


def without_hubs(A: Operator) -> tuple[Operator, Array, Array]:
    """A as a sparse matrix with no long row or column, plus `left @ right`."""
    base, size = sparse.csr_array(A.base), A.shape[0]
    rows, columns = (np.flatnonzero(_is_long(one)) for one in (base, base.T))
    other_rows, other_columns = (
        sparse.diags_array(np.isin(np.arange(size), hubs, invert=True).astype(np.float64))
        for hubs in (rows, columns)
    )
    rest = other_rows @ base
    left = np.hstack([Operator.selection(rows, size).dense().T, rest[:, columns].toarray(), A.left])
    right = np.vstack([base[rows].toarray(), Operator.selection(columns, size).dense(), A.right])
    return without_low_rank(sparse.csr_array(rest @ other_columns)), left, right


def _is_long(matrix: Base) -> Mask:
    """The rows with too many entries for a block, beyond those that most rows have at the hubs."""
    counts = (sparse.csr_array(matrix) != 0).sum(axis=1)
    return np.asarray(counts > LARGEST_BLOCK + np.median(counts))


def _hubs(As: Sequence[Operator], covariances: Sequence[Operator]) -> Mask:
    """The states with a long row or column, and those that the short columns among them feed."""
    border, feeds_many = np.zeros((2, As[0].shape[0]), dtype=bool)
    for A in As:
        narrow = np.count_nonzero(A.left, axis=0) <= LARGEST_BLOCK
        border |= A.left[:, narrow].any(axis=1) | _is_long(A.base)
        feeds_many |= _is_long(A.base.T)
    border |= feeds_many
    for P in covariances:
        border |= _is_long(P.base)
    while 0 < border.sum() <= MOST_BORDER:
        fed = border | np.any([abs(A.base) @ (border & ~feeds_many) > 0 for A in As], axis=0)
        if (fed == border).all():
            break
        border = fed
    return border
