"""The models among which the adaptive filter chooses, and where it keeps what it has learnt about one channel.

Everything is in units of the privacy noise, whose variance is therefore 1. Changing a grid or the layout changes
the meaning of a stored state, so `AdaptiveBank.upgraded` must then convert it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array, Indices, starts

MOST_HARMONICS = 96  # of one period; finer detail is left to the level

# How long a seasonal profile remembers, in periods, and whether it scales with the level.
PROFILES = ((100.0, False), (5.0, False), (100.0, True), (5.0, True))
# How long a forecaster's errors count in its weight, in steps; and the prior odds of each such memory.
MEMORIES, MEMORY_ODDS = (10.0, 60.0, 3000.0), (0.1, 0.4, 1.0)
# Where the noise dwarfs the series, the errors hardly tell the models apart, so the priors must favour long memories.
# These are the log odds against a level that drifts slowly, against any livelier forecaster, and against a season.
AGAINST_DRIFT, AGAINST_MOTION, AGAINST_SEASON = 0.75, 2.0, 2.0
# The chance in a step that the size of the forecast's error changes: for a calm series, and for a restless one.
SWITCHING = (0.0005, 0.05)

# The first entries of a channel's state: the steps since its first measurement; the forecast of the next one; the
# part of that forecast's variance which the bank itself shows; by what factor a gap has raised that variance; the
# bank's own innovation variance at the last measurement; the typical variance of the next innovation; and the
# estimate at the last measurement.
AGE, FORECAST, FORECAST_VARIANCE, GROWTH, LAST_VARIANCE, INNOVATION_VARIANCE, LAST, HEAD = range(8)
# Each forecaster's entries: its level, its second state, and their covariance.
LEVEL, SECOND, P11, P12, P22, FORECASTER = range(6)


class Bank(NamedTuple):
    """The grids, and the offsets in a channel's state. It holds only numbers and arrays, for the compiled loop.

    A forecaster is a Kalman filter with two states, A = [[1, drift], [0, damping]], C = [1, 1 - drift],
    W = diag(level noise, second noise) and V = 1. The second state is a slope if drift is 1, and otherwise an
    autoregression about the level. `dynamics` has a row (drift, damping, level noise, second noise) for each. Each
    runs on every profile, and its weight there is lowered by the exponential of its entry in `handicaps`.

    `scales` has a row (constant, linear, quadratic) for each hypothesis about the variance of the forecast's
    error, as a polynomial in the size of the forecast.

    After its first entries a state holds, from the offsets `at_...` on: the probability of each hypothesis in each
    regime; the forecasters; their scores for each memory, and each memory's own score; each memory's forecast; for
    each profile and period, its next value, its information and its noise; the Fourier coefficients; and each
    period's latest samples.
    """

    dynamics: Array
    handicaps: Array
    scales: Array
    scale_prior: Array
    profiles: Array
    memories: Array
    memory_odds: Array
    switching: Array
    periods: Array
    frequencies: Array
    first_harmonics: Indices
    first_samples: Indices
    at_scales: int
    at_forecasters: int
    at_scores: int
    at_forecasts: int
    at_seasons: int
    at_harmonics: int
    at_samples: int
    size: int


def _dynamics() -> Array:
    """The noises run from none to so much that a forecaster just repeats the last value, or the last slope."""
    levels = [(0, 0, noise, 0) for noise in (0, 1e-4, 1e-3, 1e-2, 0.1, 1, 100)]
    trends = [(1, 1, 0, noise) for noise in (0, 1e-7, 1e-5, 1e-3, 0.1, 100)]
    damped = [(1, 0.9, level, slope) for level, slope in ((0.01, 1e-3), (0.1, 0.03), (1, 1))]
    reverting = [(0, damping, 1e-5, noise) for damping in (0.7, 0.95) for noise in (0.03, 0.3, 3)]
    return np.array([*levels, *trends, *damped, *reverting], dtype=np.float64)


def _scales() -> tuple[Array, Array]:
    """A constant variance, one like that of counts, or a constant relative error; and the prior of each."""
    constant = np.concatenate([[0.0], np.geomspace(0.03, 300, 11), np.geomspace(3e3, 3e27, 13)])
    linear, quadratic = np.geomspace(0.003, 30, 11), np.geomspace(1e-5, 1, 13)
    families = (constant, linear, quadratic)
    scales = np.vstack([np.outer(sizes, axis) for sizes, axis in zip(families, np.eye(3), strict=True)])
    prior = np.concatenate([np.full(len(sizes), 1 / len(sizes)) for sizes in families])
    return scales, prior / prior.sum()


def _handicaps(dynamics: Array, profiles: int) -> Array:
    drifts_slowly = (dynamics[:, 2] <= 1e-3) & ~dynamics[:, [0, 1, 3]].any(axis=1)
    own = np.where(drifts_slowly, AGAINST_DRIFT * (dynamics[:, 2] > 0), AGAINST_MOTION)
    return np.concatenate([own, *[own + AGAINST_SEASON] * profiles])


def bank_for(periods: Sequence[float]) -> Bank:
    """The bank for a series with seasons of these lengths, in steps."""
    ordered = sorted(set(periods))
    frequencies, counts = list[float](), []
    for period in ordered:
        own = np.arange(1, min(int(period // 2), MOST_HARMONICS) + 1) / period
        new = [one for one in own if not np.isclose(one, frequencies).any()]  # a day's are also a week's
        frequencies += new
        counts.append(len(new))
    windows = [2 * int(np.ceil((period - 1) / 2)) + 1 for period in ordered]
    profiles = np.array(PROFILES[: len(PROFILES) * bool(ordered)], dtype=np.float64).reshape(-1, 2)
    dynamics, (scales, prior) = _dynamics(), _scales()
    forecasters = len(dynamics) * (1 + len(profiles))
    sizes = [
        HEAD,
        len(SWITCHING) * len(scales),
        forecasters * FORECASTER,
        len(MEMORIES) * (forecasters + 1),
        len(MEMORIES),
        len(profiles) * len(ordered) * 3,
        len(profiles) * len(frequencies) * 2,
        sum(windows),
    ]
    return Bank(
        dynamics,
        _handicaps(dynamics, len(profiles)),
        scales,
        prior,
        profiles,
        np.array(MEMORIES),
        np.array(MEMORY_ODDS),
        np.array(SWITCHING),
        np.array(ordered, dtype=np.float64),
        np.array(frequencies, dtype=np.float64),
        starts(np.array([*counts, 0], dtype=np.intp)),
        starts(np.array([*windows, 0], dtype=np.intp)),
        *map(int, np.cumsum(sizes)),
    )


def waves(bank: Bank, first: int, steps: int) -> Array:
    """For each step and harmonic: its cosine and sine at the next step, and at the middle of its period's window."""
    counts = np.diff(bank.first_harmonics)
    lags, t = np.repeat(np.diff(bank.first_samples) // 2, counts), first + np.arange(steps)[:, None]
    ahead, behind = (2 * np.pi * (bank.frequencies * at % 1) for at in (t + 1, t - lags))
    return np.stack([np.cos(ahead), np.sin(ahead), np.cos(behind), np.sin(behind)], axis=-1)
