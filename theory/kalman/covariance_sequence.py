"""The gains of a time-varying Kalman filter over many steps, for stacks of small independent systems.

Only the covariance has to be found step by step. The array (square-root) algorithm does that with one QR
factorisation a step: with P = G G', and both noises written on the same standard normal vector,

    [ C G   noise   ]          [ *   0      ]
    [ A G   process ]  Q   =   [ *   next G ].

The gains of all the steps then come from one call of `update_root`. That also gives each next covariance a second
time, with all its care for singular and badly scaled cases, and the result is kept only if the two agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from dpblocks.theory.arrays import Array, Mask, diagonals, narrowed, transposed
from dpblocks.theory.kalman.square_root import Update, update_root
from dpblocks.theory.tolerances import SAME_VALUE


class Gains(NamedTuple):
    """`priors` are the factors G before each step, and after the last. The first axis of each array is the step."""

    priors: Array
    update: Update
    noise_gain: Array


def gain_sequence(G: Array, models: Array) -> Gains | None:
    """From the first factors G, with axes (system, state, state). None if rounding is in the way.

    `models` holds [[A, process], [C, noise]] for each step and system.
    """
    n = G.shape[-1]
    m = models.shape[-2] - n
    (A, process), (C, noise) = (np.split(rows, [n], axis=-1) for rows in np.split(models, [n], axis=-2))
    moves, blurs = (matrix.any(axis=(0, 1, 2)) for matrix in (process, noise))
    if is_correlated := bool((moves & blurs).any()):
        noises = transposed(np.concatenate([noise, process], axis=-2))
    else:  # each keeps only its own columns, which halves the work
        process, noise = process.compress(moves, axis=-1), noise.compress(blurs, axis=-1)
        noise = narrowed(noise) if m == 1 else noise
        noises = np.zeros((*C.shape[:2], noise.shape[-1] + process.shape[-1], m + n))
        noises[..., : noise.shape[-1], :m], noises[..., noise.shape[-1] :, m:] = (
            transposed(noise),
            transposed(process),
        )
    is_scalar = m == n == 1 and not (noises[..., 0] * noises[..., 1]).any()
    priors = _scalar_factors(G, A, C, process, noise) if is_scalar else _factors(G, A, C, noises)
    if not np.isfinite(priors).all():
        return None
    update = update_root(priors[:-1], C, noise)
    moved = A @ update.updated
    if is_correlated:
        noise_gain = update.noise_gain(process)
        moved -= noise_gain @ update.innovation
        moved[..., n:] += process
        again = moved @ transposed(moved)
    else:
        noise_gain = np.zeros_like(update.gain)
        again = moved @ transposed(moved) + process @ transposed(process)
    scale = np.sqrt(diagonals(again))
    difference = again - priors[1:] @ transposed(priors[1:])
    agrees = (np.abs(difference) <= SAME_VALUE * scale[..., None] * scale[..., None, :]).all()
    return Gains(priors, update, noise_gain) if agrees else None


def _scalar_factors(G: Array, A: Array, C: Array, process: Array, noise: Array) -> Array:
    """next P = A^2 P / (1 + P C^2 / V) + W, in which nothing cancels."""
    growth, W, C2, V = (np.square(matrix).sum(axis=(-2, -1)) for matrix in (A, process, C, noise))
    with np.errstate(all="ignore"):
        information = np.where(C2 > 0, C2 / V, 0)
        variances = [np.square(G[:, 0, 0])]
        for a, gained, w in zip(growth, information, W, strict=True):
            variances.append(a / (1 / variances[-1] + gained) + w)
    factors: Array = np.sqrt(variances)[..., None, None]
    return factors


def _factors(G: Array, A: Array, C: Array, noises: Array) -> Array:
    """`noises` is the transpose of [[noise], [process]]."""
    steps, systems, m, n = C.shape
    dynamics = transposed(np.concatenate([C, A], axis=-2)).copy()
    # A channel with neither signal nor noise would be a zero pivot. A noise of its own changes nothing else.
    unused: Mask = ~np.logical_or(C.any(axis=-1), noises[..., :m].any(axis=-2))
    rows = [np.empty_like(dynamics), noises]
    if unused.any() or noises.shape[-2] < m:
        rows.append(unused[..., None] * np.eye(m, m + n))
    arrays = np.ascontiguousarray(np.concatenate(rows, axis=-2))  # transposes of the docstring's
    factors, upper = np.empty((steps + 1, systems, n, n)), np.triu(np.ones((n, n)))
    factors[0] = transposed(G)
    if systems == 1:  # LAPACK itself takes a fifth of the time of NumPy's wrapper
        moves = zip(factors[:, 0], dynamics[:, 0], arrays[:, 0], factors[1:, 0], strict=False)
        for factor, matrix, array, following in moves:
            factor.dot(matrix, out=array[:n])
            np.multiply(dgeqrf(array)[0][m : m + n, m:], upper, out=following)
    else:
        for factor, matrix, array, following in zip(factors, dynamics, arrays, factors[1:], strict=False):
            np.matmul(factor, matrix, out=array[:, :n])
            following[...] = np.asarray(np.linalg.qr(array, mode="r"))[:, m:, m:]
    return transposed(factors)
