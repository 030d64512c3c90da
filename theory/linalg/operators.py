"""Matrices stored as sparse plus low rank, which stay small for large populations.

An `Operator` holds its entries, and sums, products and slices of it keep the form. It is no SciPy `LinearOperator`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import Array, Indices, Mask

Base: TypeAlias = Any  # a 2-D float64 ndarray or a scipy.sparse.csr_array

ALWAYS_DENSE = 4096  # entries; below this, structure costs more than it saves
DENSE_FILL = 0.2


@dataclass(frozen=True, eq=False)
class Operator:
    """The matrix `base + left @ right`. Build one with `Operator.of` or its siblings.

    Sums, products and stacks keep this form, so nothing of size agents by agents appears unless it was given.
    """

    base: Base
    left: Array
    right: Array

    @staticmethod
    def of(matrix: Base, left: Array | None = None, right: Array | None = None) -> Operator:
        """`matrix + left @ right`, in its cheapest form."""
        base = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
        base = base.astype(np.float64, copy=False)
        rows, columns = base.shape
        if left is not None and right is not None and left.shape[1]:
            used = left.any(axis=0) & right.any(axis=1)
            if not used.all():
                left, right = left[:, used], right[used]
            if rows * columns > max(ALWAYS_DENSE, left.shape[1] * (rows + columns)):
                return Operator(_cheapest(base), left, right)
            base = _dense(base) + left @ right
        return Operator(_cheapest(base), np.zeros((rows, 0)), np.zeros((0, columns)))

    @staticmethod
    def zeros(rows: int, columns: int) -> Operator:
        small = rows * columns <= ALWAYS_DENSE
        return Operator.of(np.zeros((rows, columns)) if small else sparse.csr_array((rows, columns)))

    @staticmethod
    def diagonal(entries: Array) -> Operator:
        values = np.array(entries, dtype=np.float64).ravel()
        if values.size**2 <= ALWAYS_DENSE:
            return Operator.of(np.diag(values))
        matrix = sparse.csr_array((values, np.arange(values.size), np.arange(values.size + 1)))
        matrix.eliminate_zeros()
        return Operator.of(matrix)

    @staticmethod
    def identity(size: int) -> Operator:
        return Operator.diagonal(np.ones(size))

    @staticmethod
    def selection(chosen: Indices, size: int) -> Operator:
        """The rows `chosen` of the identity."""
        entries = (np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1))
        return Operator.of(sparse.csr_array(entries, shape=(len(chosen), size)))

    @staticmethod
    def block_diagonal(stacks: Sequence[Array]) -> Operator:
        """The matrices of each stack, of shape (count, rows, columns), down the diagonal."""
        values, at_rows, at_columns = [], [], []
        rows = columns = 0
        for stack in stacks:
            block, row, column = np.nonzero(stack)
            values.append(stack[block, row, column])
            at_rows.append(rows + block * stack.shape[1] + row)
            at_columns.append(columns + block * stack.shape[2] + column)
            rows, columns = rows + len(stack) * stack.shape[1], columns + len(stack) * stack.shape[2]
        where = (np.concatenate(at_rows), np.concatenate(at_columns))
        if rows * columns > ALWAYS_DENSE:
            return Operator.of(sparse.csr_array((np.concatenate(values), where), shape=(rows, columns)))
        matrix = np.zeros((rows, columns))
        matrix[where] = np.concatenate(values)
        return Operator.of(matrix)

    @staticmethod
    def vstack(parts: Sequence[Operator]) -> Operator:
        if len(parts) == 1:
            return parts[0]
        if any(sparse.issparse(part.base) for part in parts):
            base = sparse.vstack([sparse.csr_array(part.base) for part in parts], format="csr")
        else:
            base = np.vstack([part.base for part in parts])
        right = np.vstack([part.right for part in parts])
        left = np.zeros((base.shape[0], len(right)))
        row = column = 0
        for part in parts:
            left[row : row + part.shape[0], column : column + part.rank] = part.left
            row, column = row + part.shape[0], column + part.rank
        return Operator.of(base, left, right)

    @staticmethod
    def hstack(parts: Sequence[Operator]) -> Operator:
        return Operator.vstack([part.T for part in parts]).T

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def rank(self) -> int:
        """The inner size of the low-rank part."""
        return len(self.right)

    @property
    def T(self) -> Operator:
        base = self.base.T.tocsr() if sparse.issparse(self.base) else self.base.T
        return Operator(base, self.right.T, self.left.T)

    def dense(self) -> Array:
        """The matrix itself. It may share memory with the operator, so do not write to it."""
        return _dense(self.base) + self.left @ self.right if self.rank else _dense(self.base)

    def apply(self, vectors: Array) -> Array:
        """The product with each row of `vectors`: (count, columns) to (count, rows)."""
        result: Array = (self.base @ vectors.T).T if sparse.issparse(self.base) else vectors @ self.base.T
        return result + (vectors @ self.right.T) @ self.left.T if self.rank else result

    def rows(self, chosen: Indices | slice) -> Operator:
        return Operator.of(self.base[chosen], self.left[chosen], self.right)

    def columns(self, chosen: Indices | slice) -> Operator:
        return Operator.of(self.base[:, chosen], self.left, self.right[:, chosen])

    def used_columns(self) -> Mask:
        """False for each column that is zero by construction."""
        used: Mask = (_column_counts(self.base) > 0) | self.right.any(axis=0)
        return used

    def squared_norm(self) -> float:
        """The sum of the squared entries."""
        entries = self.base.data if sparse.issparse(self.base) else self.base
        total = np.vdot(entries, entries)
        if self.rank:
            total += 2 * np.vdot(self.base @ self.right.T, self.left)
            total += np.vdot(self.left.T @ self.left, self.right @ self.right.T)
        return max(float(total), 0.0)

    def __mul__(self, factor: float) -> Operator:
        return Operator(self.base * factor, self.left * factor, self.right)

    def __neg__(self) -> Operator:
        return self * -1.0

    def __add__(self, other: Operator) -> Operator:
        if self.shape != other.shape:
            raise ValueError(f"cannot add operators of shapes {self.shape} and {other.shape}")
        left, right = np.hstack([self.left, other.left]), np.vstack([self.right, other.right])
        return Operator.of(self.base + other.base, left, right)

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    def __matmul__(self, other: Operator) -> Operator:
        base, left, right = _product(self.base, other.base)
        if self.rank or other.rank:
            onward = (other.base.T @ self.right.T).T + (self.right @ other.left) @ other.right
            left = np.hstack([left, self.left, self.base @ other.left])
            right = np.vstack([right, onward, other.right])
        return Operator.of(base, left, right)


@dataclass(frozen=True)
class System:
    """One step of a linear system: next state = A x + B u, output = C x + D u."""

    A: Operator
    B: Operator
    C: Operator
    D: Operator


def _dense(base: Base) -> Array:
    matrix: Array = base.toarray() if sparse.issparse(base) else base
    return matrix


def _column_counts(base: Base) -> Indices:
    if sparse.issparse(base):
        return np.bincount(base.indices[base.data != 0], minlength=base.shape[1])
    counts: Indices = np.count_nonzero(base, axis=0)
    return counts


def _cheapest(base: Base) -> Base:
    size = base.shape[0] * base.shape[1]
    if size <= ALWAYS_DENSE:
        return _dense(base)
    filled = base.nnz if sparse.issparse(base) else np.count_nonzero(base)
    return _dense(base) if filled > DENSE_FILL * size else sparse.csr_array(base)


def _product(a: Base, b: Base) -> tuple[Base, Array, Array]:
    """`a @ b` as base, left and right. An inner index whose outer product is large stays factored."""
    rows, columns = a.shape[0], b.shape[1]
    if rows * columns > ALWAYS_DENSE:
        row_counts = np.diff(b.indptr) if sparse.issparse(b) else np.count_nonzero(b, axis=1)
        heavy = _column_counts(a) * row_counts > 2 * (rows + columns)
        if 0 < heavy.sum() * (rows + columns) < rows * columns:
            wide, narrow = np.flatnonzero(heavy), np.flatnonzero(~heavy)
            rest = sparse.csr_array(a[:, narrow]) @ sparse.csr_array(b[narrow])
            return rest, _dense(a[:, wide]), _dense(b[wide])
        if rows * columns > 16 * max(a.size, b.size):  # a dense result would dwarf both factors
            a, b = sparse.csr_array(a), sparse.csr_array(b)
    return a @ b, np.zeros((rows, 0)), np.zeros((0, columns))
