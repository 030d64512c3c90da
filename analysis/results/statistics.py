"""Means, paired differences, settling times and the test of a filter's innovations. Arrays in, numbers out."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dpblocks.theory.arrays import Array

CONFIDENCE = 0.95
FALSE_ALARMS = 1e-3  # the chance that a log of a right model is told that something is wrong
SETTLING_BAND = 0.05
NOISE_WIDTHS = 5.0  # standard deviations that a measured curve may stray without being called unsettled
# Rounding, which is the only difference where nothing is random.
_NOISELESS_RTOL, _NOISELESS_ATOL = 1e-6, 1e-20


@dataclass(frozen=True)
class Estimate:
    """The mean of independent samples. One sample gives no standard error."""

    mean: float
    stderr: float | None
    count: int

    @classmethod
    def of(cls, samples: Array) -> "Estimate":
        # A power of two scales exactly, and keeps the squares of huge samples from overflowing.
        scale = 2.0 ** (int(np.frexp(np.abs(samples).max())[1]) - 1)
        scaled, count = samples / scale, len(samples)
        stderr = float(scaled.std(ddof=1) / np.sqrt(count)) * scale if count > 1 else None
        return cls(float(scaled.mean()) * scale, stderr, count)

    def interval(self) -> tuple[float, float] | None:
        """Student's interval, at the level CONFIDENCE."""
        if self.stderr is None:
            return None
        half_width = float(special.stdtrit(self.count - 1, (1 + CONFIDENCE) / 2)) * self.stderr
        return self.mean - half_width, self.mean + half_width

    def p_value(self, truth: float = 0.0) -> float | None:
        """The two-sided chance of a mean this far from the truth."""
        if self.stderr is None:
            return None
        if self.stderr == 0:
            return float(self.mean == truth)
        return float(2 * special.stdtr(self.count - 1, -abs(self.mean - truth) / self.stderr))


def paired_ratio(top: Array, bottom: Array) -> Estimate | None:
    """The ratio of the means of paired samples, with its standard error by the delta method."""
    below = Estimate.of(bottom).mean
    ratio = Estimate.of(top).mean / below if below else np.inf
    if not np.isfinite(ratio):
        return None
    return Estimate(ratio, Estimate.of(top / below - ratio * (bottom / below)).stderr, len(top))


def agreement(measured: Estimate, expected: float) -> float | None:
    """The p-value of a measured mean of squares, given its exact mean.

    A run's metric is skewed, so a low sample also has a low variance, and Student's test alone would raise too
    many alarms. On the low side the standard error is therefore scaled up to that of a sample with the expected mean.
    """
    if measured.stderr is None:
        return None
    if abs(measured.mean - expected) <= _NOISELESS_RTOL * abs(expected) + _NOISELESS_ATOL:
        return 1.0
    inflation = expected / measured.mean if 0 < measured.mean < expected else 1.0
    return Estimate(measured.mean, measured.stderr * inflation, measured.count).p_value(expected)


@dataclass(frozen=True)
class Settling:
    """From `step` on, a curve stays within the fraction `band` of its final level."""

    step: int
    band: float


def settling(curve: Array, level: float | None = None, *, is_exact: bool = False) -> Settling | None:
    """When a curve of losses settles, or None if it does not, or is too short or too noisy to tell.

    `level` is the limit of an exact curve. Without it, or if the curve cycles about it, the last quarter gives
    the level, and the band is widened by what the curve still wanders there: its whole swing, if it is exact.
    """
    if len(curve) < 8 or not np.isfinite(curve).all():
        return None
    unit = float(curve.max()) or 1.0
    curve, quarter = curve / unit, len(curve) // 4
    tail, before = curve[-quarter:], curve[-2 * quarter : -quarter]
    band, is_monotone = SETTLING_BAND, bool((np.diff(tail) >= 0).all() or (np.diff(tail) <= 0).all())
    if level is not None and (is_monotone or np.abs(tail - level / unit).max() <= band * level / unit):
        final = level / unit
    else:
        final = float(tail.mean())
        # Measuring the wander about a straight line keeps a drift from excusing itself.
        steps = np.arange(quarter)
        wander = float((tail - np.polyval(np.polyfit(steps, tail, 1), steps)).std())
        if abs(before.mean() - final) > band * final + wander:
            return None
        reach = float(np.abs(tail - final).max()) if is_exact else NOISE_WIDTHS * wander
        band += reach / final if final else 0
    outside = np.flatnonzero(np.abs(curve - final) > band * final)
    step = int(outside[-1]) + 1 if len(outside) else 0
    return Settling(step, band) if step < len(curve) and band < 1 else None


@dataclass(frozen=True)
class Consistency:
    """Whitened innovations have size 1 and no autocorrelation if the filter's model is right."""

    size: float
    size_stderr: float
    size_p: float
    autocorrelation: Array
    autocorrelation_stderr: Array
    whiteness_p: float


def consistency(sizes: Array, products: Array, samples: int, pairs: Array) -> Consistency:
    """Test the innovations e, given each run's mean of e[t]^2 and (run, lag) means of e[t] e[t - lag].

    `samples` squares, and `pairs` products at each lag, went into a run's means. The standard errors are those
    of Gaussian white noise, or else those seen between the runs if these are larger.
    """
    runs, size = len(sizes), Estimate.of(sizes).mean
    unit = size or 1.0
    relative_stderr = max(np.sqrt(2 / (samples * runs)), _stderr(sizes / unit))
    freedom = 2 / relative_stderr**2
    size_p = 2 * min(special.chdtr(freedom, freedom * size), special.chdtrc(freedom, freedom * size))

    correlation = (products / unit).mean(axis=0)
    stderr = np.maximum(1 / np.sqrt(pairs * runs), [_stderr(lag / unit) for lag in products.T])
    whiteness_p = special.chdtrc(len(pairs), ((correlation / stderr) ** 2).sum()) if len(pairs) else 1.0
    return Consistency(
        size, float(relative_stderr * size), min(float(size_p), 1.0), correlation, stderr, float(whiteness_p)
    )


def _stderr(samples: Array) -> float:
    return Estimate.of(samples).stderr or 0.0
