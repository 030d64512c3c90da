"""The QR factorisations of `time_varying` by compiled Givens rotations, for a record long enough to load Numba.

A rotation is skipped where there is already a zero. Agents that move independently leave A G nearly triangular, so
this does a fraction of LAPACK's work, and many small systems cost no call each.
"""

import numpy as np

from dpblocks.theory.arrays import Array
from dpblocks.theory.jit import compiled


@compiled
def triangularise(factors: Array, A: Array, C: Array, process: Array, noise: Array) -> None:
    """Fill in the factors after the first. All the arrays have axes (step, system, row, column)."""
    steps, systems, m, n = C.shape
    size = m + n
    rows, upper = np.empty((n + size, size)), np.empty((size, size))
    for t in range(steps):
        for k in range(systems):
            rows.fill(0)  # the array, transposed
            for i in range(size):
                for j in range(n):
                    if entry := C[t, k, i, j] if i < m else A[t, k, i - m, j]:
                        for column in range(n):
                            rows[column, i] += entry * factors[t, k, j, column]
                for j in range(noise.shape[3] if i < m else 0):
                    rows[n + j, i] = noise[t, k, i, j]
                for j in range(0 if i < m else process.shape[3]):
                    rows[len(rows) - process.shape[3] + j, i] = process[t, k, i - m, j]
            _rotate(rows, upper)
            for i in range(n):
                for j in range(n):
                    factors[t + 1, k, i, j] = upper[m + j, m + i]


@compiled
def _rotate(rows: Array, upper: Array) -> None:
    """Make `upper` the R of these rows' QR factorisation. Taking the last row first keeps the zeros of G."""
    upper.fill(0)
    for row in range(len(rows) - 1, -1, -1):
        for i in range(len(upper)):
            if rows[row, i] != 0:
                scale = 1 / np.sqrt(upper[i, i] ** 2 + rows[row, i] ** 2)
                cosine, sine = upper[i, i] * scale, rows[row, i] * scale
                for j in range(np.uint64(i), np.uint64(len(upper))):  # an unsigned index needs no check
                    kept, rest = upper[i, j], rows[row, j]
                    upper[i, j], rows[row, j] = cosine * kept + sine * rest, cosine * rest - sine * kept
