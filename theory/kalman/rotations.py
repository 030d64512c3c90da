"""The QR factorisations of `time_varying` by Givens rotations, compiled, for a record long enough to repay loading Numba.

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
    array, upper, row = np.empty((size, n + size)), np.empty((size, size)), np.empty(size)
    for t in range(steps):
        for k in range(systems):
            array[:], upper[:] = 0, 0
            for i in range(size):
                dynamics = C[t, k, i] if i < m else A[t, k, i - m]
                for j in range(n):
                    if dynamics[j] != 0:
                        for column in range(n):
                            array[i, column] += dynamics[j] * factors[t, k, j, column]
                draws = noise[t, k, i] if i < m else process[t, k, i - m]
                first = n if i < m else n + size - len(draws)
                for j in range(len(draws)):
                    array[i, first + j] = draws[j]
            for column in range(n + size - 1, -1, -1):  # in this order the zeros of G are not filled in
                for i in range(size):
                    row[i] = array[i, column]
                _absorb(upper, row)
            for i in range(n):
                for j in range(n):
                    factors[t + 1, k, i, j] = upper[m + j, m + i]


@compiled
def _absorb(upper: Array, row: Array) -> None:
    """Rotate a row into a triangular R, so that R'R grows by the row's outer product."""
    for i in range(len(row)):
        if row[i] != 0:
            kept, rest = upper[i, i:], row[i:]
            length = np.sqrt(kept[0] ** 2 + rest[0] ** 2)
            cosine, sine = kept[0] / length, rest[0] / length
            for j in range(len(rest)):
                kept[j], rest[j] = cosine * kept[j] + sine * rest[j], cosine * rest[j] - sine * kept[j]
