"""Lifting: a periodic system as a time-invariant one that takes a whole period in each step.

The inputs and the outputs of a period stand end to end, so lifting changes no 2-norm (Chen and Francis, 1995).
"""

import numpy as np

from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING


def lifted(A: Array, B: Array, C: Array, D: Array, steps: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D over so many steps. The given matrices have axes (system, step of the period, row, column)."""
    count, period, rows, m = D.shape
    n = A.shape[-1]
    # The columns are the first state, and then the inputs of each step.
    outputs, state = np.zeros((count, steps, rows, n + steps * m)), np.zeros((count, n, n + steps * m))
    state[..., :n] = np.eye(n)
    for t in range(steps):
        phase, past, now = t % period, slice(0, n + t * m), slice(n + t * m, n + (t + 1) * m)
        outputs[:, t, :, past], outputs[:, t, :, now] = C[:, phase] @ state[..., past], D[:, phase]
        state[..., past], state[..., now] = A[:, phase] @ state[..., past], B[:, phase]
    outputs = outputs.reshape(count, steps * rows, -1)
    return state[..., :n], state[..., n:], outputs[..., :n], outputs[..., n:]


def fewer_channels(B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """B, C and D with few inputs and outputs, and the most by which that lowers any gain.

    A sampler gives a lifted D of low rank. Orthonormal bases keep all of B and C, and D's singular vectors but for
    those whose singular values are rounding.
    """
    U, values, Vt = np.linalg.svd(D, full_matrices=False)
    rank = int((values > FACTORIZATION_ROUNDING * values[:, :1]).sum(axis=1).max())
    outputs = transposed(np.linalg.qr(np.concatenate([C, U[..., :rank]], axis=2)).Q)
    inputs = np.linalg.qr(transposed(np.concatenate([B, Vt[:, :rank]], axis=1))).Q
    return B @ inputs, outputs @ C, outputs @ D @ inputs, 2 * values[:, rank:].max(axis=1, initial=0)
