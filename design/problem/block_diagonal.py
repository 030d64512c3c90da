"""Block-diagonal matrices as stacks of blocks, and the split of D's columns into one block for each agent."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from dpblocks.design.problem.links import Link
from dpblocks.theory.arrays import Array, Indices, ranges, starts, transposed
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import EPS, TINY

LEAST_SLACK = 1e-8  # slack that is exactly zero has no gradient, and would never grow
DENSE_ENTRIES = 3600  # entries, up to which one dense product beats a product for each block


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """The matrices of each stack, of shape (count, rows, columns), down the diagonal; plus the `link`, if any."""

    stacks: Sequence[Array]
    link: Link | None = None

    @cached_property
    def T(self) -> BlockDiagonal:
        link = None if self.link is None else Link(self.link.right.T, self.link.left.T)
        return BlockDiagonal([np.ascontiguousarray(transposed(stack)) for stack in self.stacks], link)

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = (sum(len(stack) * stack.shape[axis] for stack in self.stacks) for axis in (1, 2))
        return rows, columns

    @cached_property
    def dense(self) -> Array:
        blocks = Operator.block_diagonal(self.stacks).dense()
        return blocks if self.link is None else blocks + self.link.left @ self.link.right

    def after(self, X: Array) -> Array:
        """X times this matrix."""
        if self.shape[0] * self.shape[1] <= DENSE_ENTRIES:
            return X @ self.dense
        product = times(X, self.stacks)
        return product if self.link is None else product + (X @ self.link.left) @ self.link.right

    def around(self, P: Array) -> Array:
        """This matrix, times the symmetric P, times this matrix transposed."""
        return self.T.after(self.T.after(P).T)

    def added_to(self, P: Array) -> Array:
        """P, after adding this matrix to it in place."""
        P[self._places] += self._entries
        if self.link is not None:
            P += self.link.left @ self.link.right
        return P

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """The rows and columns of the entries of square blocks."""
        sizes = np.concatenate([np.full(len(stack), stack.shape[1]) for stack in self.stacks])
        widths = np.repeat(sizes, sizes)
        return np.repeat(np.arange(len(widths)), widths), ranges(np.repeat(starts(sizes), sizes), widths)

    @cached_property
    def _entries(self) -> Array:
        return np.concatenate([stack.ravel() for stack in self.stacks])


def times(X: Array, stacks: Sequence[Array]) -> Array:
    """X times the block-diagonal matrix of some stacks."""
    parts, first = [], 0
    for stack in stacks:
        count, rows, columns = stack.shape
        part = X[:, first : first + count * rows]
        first += count * rows
        if rows == columns == 1:
            parts.append(part * stack[:, 0, 0])
        else:
            product = np.empty((len(X), count, columns))
            np.matmul(part.reshape(len(X), count, rows).swapaxes(0, 1), stack, out=product.swapaxes(0, 1))
            parts.append(product.reshape(len(X), count * columns))
    return parts[0] if len(parts) == 1 else np.hstack(parts)


@dataclass(frozen=True)
class ColumnBlocks:
    """A split of some columns into consecutive blocks, as runs of (count, size)."""

    runs: tuple[tuple[int, int], ...]

    @staticmethod
    def of(sizes: Indices) -> ColumnBlocks:
        return ColumnBlocks(tuple((len(list(run)), size) for size, run in groupby(sizes.tolist()) if size))

    def __len__(self) -> int:
        return sum(count for count, _ in self.runs)

    @property
    def columns(self) -> int:
        return sum(count * size for count, size in self.runs)

    @property
    def largest(self) -> int:
        return max(size for _, size in self.runs)

    def split(self, X: Array) -> Iterator[Array]:
        """For each run, a view of X with axes (block, row, column)."""
        first = 0
        for count, size in self.runs:
            yield X[:, first : first + count * size].reshape(len(X), count, size).swapaxes(0, 1)
            first += count * size

    def inner(self, X: Array, Y: Array) -> list[Array]:
        """The diagonal blocks of X'Y."""
        return [
            np.einsum("brc,brc->b", x, y)[:, None, None] if x.shape[2] == 1 else transposed(x) @ y
            for x, y in zip(self.split(X), self.split(Y), strict=True)
        ]

    def means(self, values: Array) -> Array:
        """Each column's value replaced by the mean over its block."""
        parts = [np.repeat(part.mean(axis=(1, 2)), part.shape[2]) for part in self.split(values[None])]
        return np.concatenate(parts)

    def orthonormal(self, X: Array) -> Array:
        """X with each block replaced by the nearest one whose columns are orthonormal."""
        return times(X, [spectral(gram, _inverse_root) for gram in self.inner(X, X)])

    def clipped(self, X: Array) -> Array:
        """X with the singular values of each block cut down to 1."""
        return times(X, [spectral(gram, lambda s: np.maximum(s, 1) ** -0.5) for gram in self.inner(X, X)])

    def with_slack(self, D: Array) -> Array:
        """D above `largest` further rows, which make its blocks orthonormal. Their norms must be at most 1."""
        slack = np.zeros((self.largest, D.shape[1]))
        for part, gram in zip(self.split(slack), self.inner(D, D), strict=True):
            part[:, : gram.shape[1]] = spectral(gram, lambda s: np.sqrt(np.maximum(1 - s, LEAST_SLACK)))
        return self.orthonormal(np.vstack([D, slack]))


def eigen(stack: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of each symmetric matrix of a stack."""
    return (stack[:, 0], np.ones_like(stack)) if stack.shape[-1] == 1 else np.linalg.eigh(stack)


def spectral(stack: Array, function: Callable[[Array], Array]) -> Array:
    """A function of each symmetric matrix of a stack, applied through its eigenvalues."""
    if stack.shape[-1] == 1:
        return function(stack)
    values, vectors = np.linalg.eigh(stack)
    result: Array = (vectors * function(values)[..., None, :]) @ transposed(vectors)
    return result


def _inverse_root(values: Array) -> Array:
    floored: Array = np.maximum(values, 4 * EPS * values.max(axis=-1, keepdims=True) + TINY**2)
    return 1 / np.sqrt(floored)
