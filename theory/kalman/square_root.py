"""The Kalman filter's measurement and time updates in square-root form, on stacks of dense matrices.

A "root" of a covariance P is any factor G with P = G G'. With V = Gv Gv', the innovation is [C G, Gv] times a
standard normal vector. The gain comes from the singular values of that matrix, so a variance of 1e-6 survives
beside one of 1e12. The updated factor is that of Joseph's form, [G - K C G, -K Gv], in which an error in the gain
has only a second-order effect.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import EPS, Array, covariance_root, narrowed, product, row_norms, transposed
from dpblocks.theory.tolerances import PRODUCT_ROUNDING

NEARLY_PARALLEL = 1e-4  # an angle between channels; their covariance then keeps only half its digits
SURELY_NONZERO = 1e-3  # a singular value of rows of length 1 that is kept, however much cancelled in them
WELL_CONDITIONED = 1e3  # the largest entry of a whitener that may come from the normal equations


class Update(NamedTuple):
    """A measurement update. `innovation` and `updated` are factors on the same standard normal vector.

    `cancellation` is how many times larger than the innovation's standard deviation its terms were, for each channel.
    """

    gain: Array
    whitener: Array
    innovation: Array
    whitened: Array
    updated: Array
    cancellation: Array

    def noise_gain(self, noise_root: Array) -> Array:
        """The gain for a noise whose factor shares its columns with that of the measurement noise."""
        shared = self.whitened[..., self.whitened.shape[-1] - noise_root.shape[-1] :]
        return noise_root @ transposed(shared) @ self.whitener


def update_root(G: Array, C: Array, noise_root: Array, *, triangular: bool = False) -> Update:
    """Measure a state whose covariance has the factor G. A `triangular` whitener is allowed, and is quicker."""
    terms = np.abs(C) @ np.abs(G)
    signal = _without_rounding(C @ G, terms)
    noise_root = np.broadcast_to(noise_root, (*signal.shape[:-1], noise_root.shape[-1]))
    innovation = np.concatenate([signal, noise_root], axis=-1)
    std = row_norms(innovation)
    inverse = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    size = row_norms(terms)
    cancellation = np.where(std > 0, size * inverse, (size > 0) / EPS)
    normalised = innovation * inverse[..., None]
    whitener, whitened = (triangular and _whiten_by_cholesky(normalised)) or _whiten(
        normalised, size * inverse
    )
    whitener = whitener * inverse[..., None, :]
    gain = G @ transposed(whitened[..., : G.shape[-1]]) @ whitener
    if signal.shape[-2] > 1:  # sharp channels that nearly repeat each other leave the gain rough: refine it
        error = np.concatenate([G - gain @ signal, -gain @ noise_root], axis=-1)
        gain += error @ transposed(whitened) @ whitener
    left = _without_rounding(G - product(gain, signal), np.abs(G) + product(np.abs(gain), np.abs(signal)))
    updated = np.concatenate([left, -gain @ noise_root], axis=-1)
    return Update(gain, whitener, innovation, whitened, updated, cancellation)


def separating(C: Array, V: Array, std: Array) -> Array | None:
    """For each system, a change of channels after which none nearly repeats another; None if none did.

    `std` is a typical size for each state. C P C' + V would lose the small difference between such channels to
    rounding, although it may tell as much as either of them. A difference that is itself rounding is dropped.
    """
    if C.shape[-2] <= 1:
        return None
    rows = np.concatenate([C * std[..., None, :], covariance_root(V)], axis=-1)
    lengths = row_norms(rows)
    lengths = np.where(lengths > 0, lengths, 1)[..., None]
    left, values, _ = np.linalg.svd(rows / lengths, full_matrices=False)
    is_real = values > PRODUCT_ROUNDING * np.sqrt(rows.shape[-1])
    if not (is_real & (values < NEARLY_PARALLEL)).any():
        return None
    inverse = np.divide(1, values, out=np.zeros_like(values), where=is_real)
    change: Array = inverse[..., None] * transposed(left / lengths)
    return change


def changed_channels(
    change: Array, C: Array, V: Array, cross: Array | None
) -> tuple[Array, Array, Array | None]:
    """C, V and the cross-covariance for the channels `change` times the given ones."""
    factor = change @ covariance_root(V)
    return change @ C, factor @ transposed(factor), None if cross is None else cross @ transposed(change)


def noise_roots(W: Array, V: Array, cross: Array | None) -> tuple[Array, Array]:
    """Factors of the process and the measurement noise. If these are correlated, they share their columns."""
    if cross is None:
        return covariance_root(W), covariance_root(V)
    W, V = (np.broadcast_to(one, (*cross.shape[:-2], *one.shape[-2:])) for one in (W, V))
    joint = covariance_root(np.block([[W, cross], [transposed(cross), V]]))
    return joint[..., : W.shape[-1], :], joint[..., W.shape[-1] :, :]


def predict_root(update: Update, A: Array, noise_root: Array, noise_gain: Array | None) -> Array:
    """A square, lower triangular factor of the next prior covariance."""
    moved = _without_rounding(A @ update.updated, np.abs(A) @ np.abs(update.updated))
    if noise_gain is None:
        return narrowed(np.concatenate([moved, noise_root], axis=-1))
    moved -= noise_gain @ update.innovation
    moved[..., moved.shape[-1] - noise_root.shape[-1] :] += noise_root
    return narrowed(moved)


def _without_rounding(root: Array, terms: Array) -> Array:
    """The factor with zeros for the rows that cancelled; a noiseless channel would read what is left as information."""
    root[row_norms(root) <= PRODUCT_ROUNDING * row_norms(terms)] = 0
    return root


def _whiten(root: Array, cancellation: Array) -> tuple[Array, Array]:
    """For a factor with rows of length 1: the symmetric whitener, and the whitened factor."""
    if root.shape[-2] <= 1:
        return np.ones((*root.shape[:-1], root.shape[-2])), root
    left, singular, right = np.linalg.svd(root, full_matrices=False)
    rounding = row_norms(transposed(np.maximum(cancellation, 1)[..., None] * left))
    kept = singular > np.minimum(
        16 * EPS * np.sqrt(root.shape[-1]) * rounding * singular[..., :1], SURELY_NONZERO
    )
    inverted = np.divide(1, singular, out=np.zeros_like(singular), where=kept)
    whitened = (left * kept[..., None, :]) @ right * root.any(axis=-2, keepdims=True)
    return (left * inverted[..., None, :]) @ transposed(left), whitened


def _whiten_by_cholesky(root: Array) -> tuple[Array, Array] | None:
    """A triangular whitener and the whitened factor; None unless all the systems are well conditioned."""
    if root.shape[-2] <= 1:
        return None
    gram, channels = root @ transposed(root), np.arange(root.shape[-2])
    gram[..., channels, channels] = 1  # also for a channel that holds nothing
    try:
        whitener = np.asarray(np.linalg.inv(np.linalg.cholesky(gram)), dtype=np.float64)
    except np.linalg.LinAlgError:
        return None
    return (whitener, whitener @ root) if np.abs(whitener).max() < WELL_CONDITIONED else None
