"""The time-varying Kalman filter, for a model that is known only one step at a time.

It serves a record with gaps, where all runs share one covariance, and lost reports or a non-linear plant in
simulation, where each run has its own. Arrays are stacks of independent systems, with any leading axes. The
covariance is carried as a square-root factor (see `square_root`, which has the measurement update).
"""

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array, row_norms, transposed
from dpblocks.theory.kalman.square_root import Update, predict_root

MOST_COUPLED = 500  # states or channels of one system; a step costs their cube
DIFFUSE = 1e6  # a standard deviation this many times that of the innovation is as good as infinite


class StepModel(NamedTuple):
    """x+ = A x + process e and s = C x + noise e. Only if the noises are correlated do they share one e."""

    A: Array
    C: Array
    process: Array
    noise: Array
    is_correlated: bool


class Prediction(NamedTuple):
    """The next prior's covariance factor, and the gain from the innovation to the process noise, if it has one.

    Where diffuse directions were scaled down, the next prior estimate is to be multiplied by I - `removed`.
    """

    factor: Array
    noise_gain: Array | None
    removed: Array | None


def time_update(update: Update, model: StepModel, usual: StepModel | None) -> Prediction:
    """Move the covariance on. Given the `usual` model, directions that it never observes are kept from growing."""
    noise_gain = update.noise_gain(model.process) if model.is_correlated else None
    factor = predict_root(update, model.A, model.process, noise_gain)
    factor, removed = without_diffuse(factor, usual.C, usual.noise) if usual else (factor, None)
    return Prediction(factor, noise_gain, removed)


def is_diffuse(factor: Array, C: Array, noise: Array) -> bool:
    """Whether any system has an unobserved variance so large that rounding threatens its innovation."""
    return bool((_weights(factor, C, noise) @ row_norms(factor)[..., None]).max(initial=0) >= 10 * DIFFUSE)


def without_diffuse(factor: Array, C: Array, noise: Array) -> tuple[Array, Array | None]:
    """The factor with its diffuse, unobservable directions scaled down, and the matrix taken from the identity.

    Left to grow, they would swamp the others in rounding. The estimate along them means nothing, and shrinks too.
    """
    if not is_diffuse(factor, C, noise):
        return factor, None
    directions, sizes, _ = np.linalg.svd(factor, full_matrices=False)
    excess = (_weights(factor, C, noise) @ np.abs(directions)).max(axis=-2) * sizes / DIFFUSE
    kept = 1 / np.maximum(excess, 1)
    removed = (directions * (1 - kept)[..., None, :]) @ transposed(directions)
    return directions * (sizes * kept)[..., None, :], removed


def _weights(factor: Array, C: Array, noise: Array) -> Array:
    """The size of each entry of C, in standard deviations of its channel's innovation."""
    std = np.hypot(row_norms(C @ factor), row_norms(noise))
    weights: Array = np.abs(C) * np.divide(1, std, out=np.zeros_like(std), where=std > 0)[..., None]
    return weights
