"""The Riccati recursion of a Kalman filter whose model changes from step to step, and the loop that follows it.

One step is `update_root` and then `time_update`, on a square-root factor G of the covariance. Arrays are stacks of
independent systems, with any leading axes. In a simulation that axis is the run. On a record it is the step: `follow`
guesses the factors of many steps with one QR factorisation each,

    [ C G   noise   ]          [ *   0      ]
    [ A G   process ]  Q   =   [ *   next G ],

then takes the recursion from all of them at once, and keeps the steps up to the first guess that it does not confirm.
So the guess decides only the speed, and the recursion's care for singular and badly scaled models always holds.
"""

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array, Mask, narrowed, row_norms, transposed
from dpblocks.theory.kalman.square_root import Update, predict_root, update_root
from dpblocks.theory.tolerances import OVERFLOW, SAME_VALUE

MOST_COUPLED = 500  # states or channels of one system; a step costs their cube
DIFFUSE = 1e6  # a standard deviation this many times that of the innovation is as good as infinite


class StepModel(NamedTuple):
    """x+ = A x + process e and s = C x + noise e. Only if the noises are correlated do they share one e."""

    A: Array
    C: Array
    process: Array
    noise: Array
    is_correlated: bool

    def at(self, steps: int | slice) -> "StepModel":
        """The model at some steps, if the step is the first axis."""
        return StepModel(
            self.A[steps], self.C[steps], self.process[steps], self.noise[steps], self.is_correlated
        )


class Prediction(NamedTuple):
    """The next prior's covariance factor, and the gain from the innovation to the process noise, if it has one.

    Where diffuse directions were scaled down, the next prior estimate is to be multiplied by I - `removed`.
    """

    factor: Array
    noise_gain: Array | None
    removed: Array | None


class Followed(NamedTuple):
    """A filter over some steps, with axes (step, system, row, column). `priors` has one more step, after the last."""

    priors: Array
    updated: Array
    gain: Array
    whitener: Array
    noise_gain: Array
    removed: Array


def time_update(update: Update, model: StepModel, usual: StepModel | None) -> Prediction:
    """Move the covariance on. Given the `usual` model, directions that it never observes are kept from growing."""
    noise_gain = update.noise_gain(model.process) if model.is_correlated else None
    factor = predict_root(update, model.A, model.process, noise_gain)
    factor, removed = without_diffuse(factor, usual) if usual else (factor, None)
    return Prediction(factor, noise_gain, removed)


def follow(G: Array, model: StepModel, usual: StepModel, *, is_long: bool = False) -> Followed:
    """The filter from the factors G. Both models have axes (step, system, row, column); see `time_update`.

    The noises' factors are as wide as `noise_roots` makes them. If the record `is_long`, the guesses are compiled.
    """
    (steps, systems, m, n), draws = model.C.shape, model.noise.shape[-1]
    shapes = [(n, n + draws), (n, m), (m, m), (n, m), (n, n)]
    found = Followed(np.empty((steps + 1, *G.shape)), *(np.zeros((steps, systems, *one)) for one in shapes))
    found.priors[0], first, length = G, 0, steps
    while first < steps:
        priors = _guessed(
            found.priors[first], model.at(slice(first, min(first + length, steps) - 1)), is_long
        )
        window = slice(first, first + len(priors))
        update = update_root(priors, model.C[window], model.noise[window])
        count = 1 + _confirmed(priors, update, model.at(window), usual.at(window))
        kept, last = slice(first, first + count), first + count - 1
        found.priors[kept], found.updated[kept] = priors[:count], update.updated[:count]
        found.gain[kept], found.whitener[kept] = update.gain[:count], update.whitener[:count]
        if model.is_correlated:
            found.noise_gain[kept] = update.noise_gain(model.process[window])[:count]
        update = Update(*(part[count - 1] for part in update))
        found.priors[last + 1], _, removed = time_update(update, model.at(last), usual.at(last))
        if removed is not None:
            found.removed[last] = removed
        first, length = last + 1, 2 * count if count == length else count
    return found


def after_fixed_gain(G: Array, model: StepModel, predictor: Array, steps: int) -> Array:
    """The factors after so many steps of x+ = A x + predictor (s - C x), by repeated squaring."""
    noises = [model.process, -predictor @ model.noise]
    F = model.A - predictor @ model.C
    N = noises[0] + noises[1] if model.is_correlated else np.concatenate(noises, axis=-1)
    for bit in range(steps.bit_length()):
        if steps >> bit & 1:
            G = narrowed(np.concatenate([F @ G, N], axis=-1))
        F, N = F @ F, narrowed(np.concatenate([F @ N, N], axis=-1))
    return without_diffuse(G, model)[0]


def without_diffuse(factor: Array, model: StepModel) -> tuple[Array, Array | None]:
    """The factor with its diffuse, unobservable directions scaled down, and the matrix taken from the identity.

    Left to grow, they would swamp the others in rounding. The estimate along them means nothing, and shrinks too.
    """
    if not _are_diffuse(factor, model).any():
        return factor, None
    directions, sizes, _ = np.linalg.svd(factor, full_matrices=False)
    excess = (_weights(factor, model) @ np.abs(directions)).max(axis=-2) * sizes / DIFFUSE
    kept = 1 / np.maximum(excess, 1)
    removed = (directions * (1 - kept)[..., None, :]) @ transposed(directions)
    return directions * (sizes * kept)[..., None, :], removed


def _are_diffuse(factor: Array, model: StepModel) -> Mask:
    """The systems that have an unobserved variance so large that rounding threatens their innovation."""
    sizes = _weights(factor, model) @ row_norms(factor)[..., None]
    return np.asarray((sizes >= 10 * DIFFUSE).any(axis=(-2, -1)))


def _weights(factor: Array, model: StepModel) -> Array:
    """The size of each entry of C, in standard deviations of its channel's innovation."""
    std = np.hypot(row_norms(model.C @ factor), row_norms(model.noise))
    weights: Array = np.abs(model.C) * np.divide(1, std, out=np.zeros_like(std), where=std > 0)[..., None]
    return weights


def _confirmed(priors: Array, update: Update, model: StepModel, usual: StepModel) -> int:
    """How many of the guesses, which are the priors after the first, give the variances that the recursion gives."""
    if len(priors) == 1:
        return 0
    moved = model.A @ update.updated
    if model.is_correlated:
        moved -= update.noise_gain(model.process) @ update.innovation
        moved[..., priors.shape[-1] :] += model.process
    variances = (row_norms(moved) ** 2 + (0 if model.is_correlated else row_norms(model.process) ** 2))[:-1]
    agrees = (np.abs(row_norms(priors[1:]) ** 2 - variances) <= SAME_VALUE * variances).all(axis=-1)
    return _leading(np.asarray((agrees & ~_are_diffuse(priors[1:], usual.at(slice(-1)))).all(axis=-1)))


def _guessed(G: Array, model: StepModel, is_long: bool) -> Array:
    """G, and the factors after each step of the model, up to any that overflows."""
    steps, systems, m, n = model.C.shape
    factors = np.empty((steps + 1, systems, n, n))
    factors[0] = G
    if not steps:
        return factors
    with np.errstate(all="ignore"):
        if m == n == 1 and not model.is_correlated:  # next P = A^2 / (1 / P + C^2 / V) + W: nothing cancels
            growth, signal, W, V = (row_norms(matrix)[..., None] ** 2 for matrix in model[:4])
            variances = [np.square(G)]
            for a, information, w in zip(growth, np.where(signal > 0, signal / V, 0), W, strict=True):
                variances.append(a / (1 / variances[-1] + information) + w)
            factors[1:] = np.sqrt(variances[1:])
        elif is_long:
            from dpblocks.theory.kalman.rotations import triangularise

            triangularise(factors, *model[:4])
        else:
            _triangularise(factors, model)
        return factors[: 1 + _leading(row_norms(factors[1:].reshape(steps, -1)) < OVERFLOW)]


def _triangularise(factors: Array, model: StepModel) -> None:
    """Fill in the factors after the first, by the QR factorisation in the module's docstring."""
    from scipy.linalg.lapack import dgeqrf

    steps, systems, m, n = model.C.shape
    dynamics, lower = np.concatenate([model.C, model.A], axis=-2), np.tri(n)
    arrays, channels = np.zeros((steps, systems, m + n, n + (m + n) + m)), np.arange(m)
    arrays[..., :m, n : n + model.noise.shape[-1]] = model.noise
    arrays[..., m:, m + 2 * n - model.process.shape[-1] : m + 2 * n] = model.process
    # A channel with neither signal nor noise would be a zero pivot. A noise of its own changes nothing else.
    arrays[..., channels, m + 2 * n + channels] = ~(model.C.any(axis=-1) | model.noise.any(axis=-1))
    for factor, matrix, array, following in zip(factors, dynamics, arrays, factors[1:], strict=False):
        np.matmul(matrix, factor, out=array[..., :n])
        tall = transposed(array)
        # For one system, LAPACK itself takes a fifth of the time of NumPy's wrapper.
        packed = dgeqrf(tall[0], overwrite_a=1)[0].T if systems == 1 else np.linalg.qr(tall, "raw")[0]
        np.multiply(packed[..., m:, m : m + n], lower, out=following)


def _leading(mask: Mask) -> int:
    """How many entries are true before the first that is not."""
    return int(np.logical_and.accumulate(mask).sum())
