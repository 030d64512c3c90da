"""Gains of stacks of time-varying systems over a finite horizon, from rest.

The matrices have axes (system, step of the period, row, column), and step t uses entry t modulo the period.

- The induced 2-norm over a short horizon is the norm of the matrix from all inputs to all outputs.
- Over a long one, a level exceeds that norm exactly if the bounded-real Riccati recursion, run backward, keeps its
  pivots positive. The recursion is kept in square-root form, and the least such level is searched for.
- The gain from an impulse at each step comes from the observability Gramian, run backward.
"""

from collections.abc import Iterator

import numpy as np

from dpblocks.theory.arrays import Array, Mask, narrowed, spectral_norms, transposed
from dpblocks.theory.systems.growth import grows
from dpblocks.theory.systems.lifting import lifted
from dpblocks.theory.systems.reachable_parts import batches
from dpblocks.theory.systems.steady_norm import GAP
from dpblocks.theory.tolerances import PRODUCT_ROUNDING, SOLVER_ROUNDING

SHORT_HORIZON = 500  # steps times inputs


def energy_gains(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The induced 2-norm."""
    if steps * B.shape[-1] > SHORT_HORIZON:
        return _least_levels(A, B, C, D, steps)
    return np.concatenate([spectral_norms(G) for G in _horizon_matrices(A, B, C, D, steps)]) * (1 + GAP)


def impulse_gains(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The largest 2-norm of the response to a unit impulse, over its step and its direction."""
    gains = np.zeros(len(A))
    for Z, _ in _backward(A, B, C, D, steps):
        gains = np.maximum(gains, spectral_norms(Z))
    return gains * (1 + GAP)


def peak_gains(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """A bound on the 2-norm of the output if every input is within 1 at every step; inf over a long horizon."""
    if steps * B.shape[-1] > SHORT_HORIZON:
        return np.full(len(A), np.inf)
    return np.concatenate([box_norms(G) for G in _horizon_matrices(A, B, C, D, steps)])


def box_norms(stack: Array) -> Array:
    """A bound on |G u| over all u with entries within 1. It is exact if no entry of G'G is negative."""
    norms: Array = np.sqrt(abs(transposed(stack) @ stack).sum(axis=(1, 2))) * (1 + GAP)
    return norms


def with_rounding(gains: Array, A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The gains, raised by what rounding may have hidden of a growing mode; inf where such a mode nearly cancels."""
    doubtful = np.flatnonzero(grows(A, None if A.shape[1] == 1 else steps) | (A.shape[1] > 1))
    if not len(doubtful):
        return gains
    error = np.zeros(len(A))
    error[doubtful] = _rounding(A[doubtful], B[doubtful], C[doubtful], D[doubtful], steps)
    return np.where(grows(A, steps) & (error > SOLVER_ROUNDING * gains), np.inf, gains + error)


def _rounding(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """A first-order bound: each state's rounding error at each step, times its gain to the later outputs."""
    count, period, n, _ = B.shape
    onward = [np.hypot.reduce(factor, axis=1) for _, factor in _backward(A, B, C, D, steps)][::-1]
    factor, total = np.zeros((count, n, 1)), np.zeros(count)
    for t in range(steps):
        phase, sizes = t % period, np.hypot.reduce(factor, axis=2)
        errors = PRODUCT_ROUNDING * (
            (abs(A[:, phase]) @ sizes[..., None])[..., 0] + abs(B[:, phase]).sum(axis=2)
        )
        total += PRODUCT_ROUNDING * (abs(C[:, phase]).sum(axis=1) * sizes).sum(axis=1)
        total += (onward[t] * errors).sum(axis=1)
        factor = narrowed(
            np.concatenate([A[:, phase] @ factor, B[:, phase], errors[..., None] * np.eye(n)], 2)
        )
    return total


def _horizon_matrices(A: Array, B: Array, C: Array, D: Array, steps: int) -> Iterator[Array]:
    """The matrices from the inputs at all steps to the outputs at all steps, a few systems at a time."""
    count, _, rows, m = D.shape
    for i in batches(np.arange(count), steps**2 * m * rows):
        yield lifted(A[i], B[i], C[i], D[i], steps)[3]


def _backward(A: Array, B: Array, C: Array, D: Array, steps: int) -> Iterator[tuple[Array, Array]]:
    """From the last step back: square-root factors of the output energy of its input, and of the next state."""
    count, period, n, m = B.shape
    update, output = np.concatenate([B, A], axis=3), np.concatenate([D, C], axis=3)
    factor = np.zeros((count, n, n))
    for t in reversed(range(steps)):
        Z = np.concatenate([factor @ update[:, t % period], output[:, t % period]], axis=1)
        yield Z[..., :m], factor
        factor = transposed(narrowed(transposed(Z[..., m:])))


def _least_levels(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The least level above each gain. If the systems are few and small, each pass tries many levels."""
    count, _, n, m = B.shape
    high = np.zeros(count)  # the Frobenius norm of the horizon matrix
    for Z, _ in _backward(A, B, C, D, steps):
        high = np.hypot(high, np.hypot.reduce(Z.reshape(count, -1), axis=1))
    high *= 1 + GAP
    open_ = np.flatnonzero((high > 0) & np.isfinite(high))
    update, output = np.concatenate([B, A], axis=3)[open_], np.concatenate([D, C], axis=3)[open_]
    tried = int(np.clip(2000 // (count * (n + m) ** 2), 1, 63))
    ratio = np.sqrt(steps * m) * (1 + 2 * GAP)  # the gain is between high / ratio and high
    while ratio > 1 + GAP and len(open_):
        ratio **= 1 / (tried + 1)
        above = _above_gain(update, output, steps, high[open_, None] / ratio ** np.arange(1, tried + 1))
        high[open_] /= ratio ** np.cumprod(above, axis=1).sum(axis=1)
    return high * (1 + GAP)


def _above_gain(update: Array, output: Array, steps: int, levels: Array) -> Mask:
    """Whether each of a system's row of levels exceeds its gain, given [B A] and [D C]."""
    _, period, n, width = update.shape
    m, rows = width - n, n + output.shape[2]
    # Z'Z is the worst output energy from here on, over the level squared, as a form in input and state.
    Z, factor = np.zeros((*levels.shape, rows + m, width)), np.zeros((*levels.shape, n, n))
    above = np.ones(levels.shape, dtype=bool)
    for t in reversed(range(steps)):
        Z[..., :n, :] = factor @ update[:, None, t % period]
        Z[..., n:rows, :] = output[:, None, t % period] / levels[..., None, None]
        for j in range(m):  # maximising over one input adds one row
            products = np.einsum("...i,...ij->...j", Z[..., : rows + j, j], Z[..., : rows + j, j:])
            above &= products[..., 0] < 1
            Z[..., rows + j, j + 1 :] = products[..., 1:] / np.sqrt(1 - products[..., :1])
        factor = transposed(narrowed(transposed(Z[..., m:])))
    return above
