"""Several linear functions of a step's variables as one product, in the form that is quickest to apply."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.graphs.passes.interconnect import Form
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

ALWAYS_DENSE = 12_000  # entries
SPARSE_COST = 10  # of an entry of a sparse matrix, or of a pass over a row, in entries of a dense one


class _Thin(NamedTuple):
    """Adds to some rows `left` times a stack of projections of some columns. None projects nothing."""

    rows: slice
    left: Array
    projections: Sequence[tuple[slice, Array | None]]


class Product:
    """Forms, each with its number of rows, stacked. `places` says which rows of the operand hold each variable.

    A small product is one dense matrix. A large one is one sparse matrix, plus thin factors.
    """

    def __init__(self, forms: Sequence[tuple[Form, int]], places: Mapping[Port, slice]) -> None:
        ends = np.cumsum([0, *(height for _, height in forms)]).tolist()
        pieces = [
            (slice(top, bottom), places[port], matrix)
            for (form, _), top, bottom in zip(forms, ends, ends[1:], strict=False)
            for port, matrix in sorted(form.items())
            if all(matrix.shape)
        ]
        first = min((columns.start for _, columns, _ in pieces), default=0)
        self.height: int = ends[-1]
        self.columns = slice(first, max((columns.stop for _, columns, _ in pieces), default=0))
        pieces = [(rows, slice(at.start - first, at.stop - first), matrix) for rows, at, matrix in pieces]
        shape = (self.height, self.columns.stop - first)
        self.dense: Array | None = None
        if shape[0] * shape[1] <= max(ALWAYS_DENSE, sum(_cost(matrix) for _, _, matrix in pieces)):
            self.dense = np.zeros(shape)
            for rows, columns, matrix in pieces:
                self.dense[rows, columns] = matrix.dense()
        else:
            self._sparse, self._thin = _structured(pieces, shape)

    def apply(self, variables: Array, out: Array) -> None:
        """From (..., variables, lanes) to (..., height, lanes)."""
        if self.dense is not None:
            np.matmul(self.dense, variables[..., self.columns, :], out=out)
        elif variables.ndim == 3:
            for step, result in zip(variables, out, strict=True):
                self.apply(step, result)
        else:
            used = variables[self.columns]
            out[...] = self._sparse @ used
            for rows, left, projections in self._thin:
                inner = [used[at] if right is None else right @ used[at] for at, right in projections]
                out[rows] += np.dot(left, np.concatenate(inner))

    def squares_back(self, weights: Array) -> Array:
        """For each of `columns`, the sum of its squared entries, with these weights on the rows."""
        if self.dense is not None:
            return weights @ self.dense**2
        total: Array = self._sparse.power(2).T @ weights
        for rows, left, projections in self._thin:
            start = 0
            for at, right in projections:
                own = left[:, start : start + (at.stop - at.start if right is None else len(right))]
                start += own.shape[1]
                if right is None:
                    total[at] += weights[rows] @ own**2
                else:
                    total[at] += abs(np.einsum("ij,ij->j", (own.T * weights[rows]) @ own @ right, right))
        return total


def _is_scattered(matrix: Operator) -> bool:
    base = matrix.base
    return sparse.issparse(base) or bool(SPARSE_COST * np.count_nonzero(base) < base.size)


def _cost(matrix: Operator) -> int:
    base, (rows, columns) = matrix.base, matrix.shape
    entries = base.nnz if sparse.issparse(base) else np.count_nonzero(base)
    return int(min(SPARSE_COST * (entries + rows), rows * columns) + matrix.rank * (rows + columns))


def _structured(
    pieces: Sequence[tuple[slice, slice, Operator]], shape: tuple[int, int]
) -> tuple[sparse.csr_array, list[_Thin]]:
    values, at_rows, at_columns = [np.zeros(0)], [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    factors: dict[tuple[int, int], list[tuple[Array, slice, Array | None]]] = {}
    for rows, columns, matrix in pieces:
        own = factors.setdefault((rows.start, rows.stop), [])
        height, width = matrix.shape
        if _is_scattered(matrix):
            entries = sparse.coo_array(matrix.base)
            values.append(entries.data)
            at_rows.append(entries.row.astype(np.intp) + rows.start)
            at_columns.append(entries.col.astype(np.intp) + columns.start)
        elif 4 * height < width:
            own.append((np.eye(height), columns, np.ascontiguousarray(matrix.base)))
        else:
            own.append((matrix.base, columns, None))
        if matrix.rank:
            own.append((matrix.left, columns, np.ascontiguousarray(matrix.right)))
    where = (np.concatenate(at_rows), np.concatenate(at_columns))
    scattered = sparse.csr_array((np.concatenate(values), where), shape=shape)
    scattered.eliminate_zeros()
    thin = [
        _Thin(slice(*rows), np.hstack([left for left, _, _ in own]), [(at, right) for _, at, right in own])
        for rows, own in factors.items()
        if own
    ]
    return scattered, thin
