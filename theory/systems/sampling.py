"""Exact sampling of continuous-time linear systems, with the input held between samples (zero-order hold).

For dx/dt = A x + B u + w, where w is white with intensity W, the samples at intervals h follow
x(t+1) = F x + G u + w, with

    F = exp(A h),   G = integral of exp(A s) B ds,   cov(w) = integral of exp(A s) W exp(A' s) ds,

both from 0 to h. The integrals are blocks of larger matrix exponentials (Van Loan, 1978). The functions take
stacks of matrices, whose leading axes broadcast.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgebal
from scipy.special import exprel

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import Array, Mask, symmetric, transposed

LARGE_ENTRY = 16  # of A h; with none above it, the exponential is accurate in any units


def sampled(model: Mapping[str, Array], h: float) -> dict[str, Array]:
    """A continuous-time model with its A, B, E and W, where it has them, sampled at intervals of h."""
    with np.errstate(all="ignore"):
        if np.isfinite(model["A"] * h).all():
            units = _balancing_units(model["A"] * h)[..., None]
            ratios, products = units / transposed(units), units * transposed(units)
            A = model["A"] / ratios
            F, integral = (matrix * ratios for matrix in _zero_order_hold(A, h))
            found = {"A": F} | {key: integral @ model[key] for key in "BE" if key in model}
            found |= {"W": _covariance(A, model["W"] / products, h) * products} if "W" in model else {}
            if all(np.isfinite(matrix).all() for matrix in found.values()):
                return {**model, **found}
    cure = "Shorten 'sample_time', or check that A is in the same unit of time."
    raise InputError(f"the state overflows within one step of length {h:g}", cure=cure)


def _balancing_units(A: Array) -> Array:
    """A power of 2 for each state, in units of which its row and its column of A are about equally large.

    A companion form, as of a Pade delay, can span 50 decades, and the exponential would lose its small entries.
    """
    units = np.ones(A.shape[:-1])
    if A.shape[-1] > 1:
        for index in map(tuple, np.argwhere(abs(A).max(axis=(-2, -1)) > LARGE_ENTRY)):
            units[index] = dgebal(A[index], scale=1, permute=0)[3]
    return units


def _zero_order_hold(A: Array, h: float) -> tuple[Array, Array]:
    """F, and the integral of exp(A s), which turns each continuous B into its G."""
    size = A.shape[-1]
    if size == 1:
        return np.exp(A * h), h * exprel(A * h)
    block = np.zeros((*A.shape[:-2], 2 * size, 2 * size))
    block[..., :size, :size], block[..., :size, size:] = A * h, np.eye(size)
    top = expm(block)[..., :size, :]
    # The computed exponential can have rounding where no chain of entries of A leads.
    pattern = _reachable(A)
    # A state on no cycle keeps its own pole, so an integrator's stays at exactly 1.
    is_alone = np.eye(size, dtype=bool) & ((pattern & pattern.mT).sum(axis=-1, keepdims=True) == 1)
    return np.where(is_alone, np.exp(A * h), top[..., :size] * pattern), h * top[..., size:] * pattern


def _covariance(A: Array, W: Array, h: float) -> Array:
    """The covariance that white noise of intensity W adds to the state over one interval."""
    A, W = np.broadcast_arrays(A, W)
    size = A.shape[-1]
    if size == 1:
        scalar: Array = W * h * exprel(2 * A * h)
        return scalar
    # Van Loan's matrix holds exp(-A h), which overflows for fast poles. So halve h, and double back.
    halvings = np.maximum(np.frexp(abs(A * h).sum(axis=-1).max(axis=-1))[1], 0)[..., None, None]
    short = np.ldexp(h, -halvings)
    scale = abs(W).max(axis=(-2, -1), keepdims=True)
    unit = W / np.where(scale > 0, scale, 1)
    whole = expm(np.block([[-A * short, unit], [np.zeros_like(A), transposed(A) * short]]))
    pattern = _reachable(A)
    F = transposed(whole[..., size:, size:]) * pattern
    covariance = F @ whole[..., :size, size:] * (scale * short) * (pattern @ (W != 0) @ pattern.mT)
    for done in range(halvings.max()):
        covariance = np.where(done < halvings, covariance + F @ covariance @ transposed(F), covariance)
        F = F @ F
    return symmetric(covariance)


def _reachable(A: Array) -> Mask:
    """Whether state j can affect state i, at entry (i, j)."""
    pattern: Mask = (A != 0) | np.eye(A.shape[-1], dtype=bool)
    for _ in range(A.shape[-1].bit_length()):
        pattern = pattern.astype(np.float32) @ pattern.astype(np.float32) > 0
    return pattern
