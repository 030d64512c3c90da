"""The adaptive filter's step on one channel, compiled with Numba.

The input is z = y + e, where e is white with variance 1. By Tweedie's formula the best estimate of y follows from
the density of z given its past: if that is N(m, S), it is z - (z - m) / S. So the filter only has to forecast z,
which it can check, and it returns z itself wherever its forecast is poor. Three layers make the forecast.

1. Seasonal profiles: Fourier coefficients, fitted by recursive least squares to the series less its centred moving
   average, and shrunk towards zero where they do not stand out of their own noise (James-Stein).
2. A bank of two-state Kalman filters on each profile, averaged with weights that fall exponentially with their
   discounted squared errors.
3. A hidden Markov model for the variance S, which makes the density a mixture of Gaussians with a heavy tail.
"""

import math

import numpy as np

from dpblocks.theory.adaptive.bank import (
    AGE,
    FORECAST,
    FORECAST_VARIANCE,
    FORECASTER,
    GROWTH,
    INNOVATION_VARIANCE,
    LAST,
    LAST_VARIANCE,
    LEVEL,
    P11,
    P12,
    P22,
    SECOND,
    Bank,
)
from dpblocks.theory.arrays import Array
from dpblocks.theory.jit import compiled

# These were chosen on generated series, as were the priors in `bank`.
WARM_UP = 18.0  # steps over which the correction is phased in
HASTE = 1.5  # how much sooner, if the errors so far look like noise alone
SHARPNESS = 0.65  # the log weight that a forecaster loses for a squared error of one variance
BREAK = 30.0  # a squared error of this many variances restarts a forecaster
OUTLIER = 10.0  # errors count in full up to about this many variances
SHRINKAGE = 1.3  # a harmonic is dropped if its power is under this many times its noise
DISAGREEMENT = 0.8  # the share of the variance among the forecasters that counts in that of their mean
MISFIT = 0.15  # the share of each harmonic's noise that counts in it
OVERALL_MEMORY = 1000.0  # steps, for choosing among the memories
REGIME_CHANGE = 0.001  # the chance in a step that a calm series turns restless, or the reverse
# An error variance under RESOLUTION cannot be measured beside the noise, and the prior overstates it by this share.
OVERSTATEMENT, RESOLUTION = 0.65, 0.03

MOST_WEIGHT_DEFICIT = 12.0  # a forecaster whose log weight is this far below the best is left out
MOST_LIKELIHOOD_DEFICIT = 50.0  # likewise for a hypothesis's log likelihood
LEAST_PROBABILITY = 0.003  # a hypothesis less likely than this does not count in the typical variance


@compiled
def filter_steps(
    bank: Bank, first: int, waves: Array, states: Array, z: Array, extra: Array, learns: bool
) -> tuple[Array, Array]:
    """The estimates and their error variances, for inputs z with axes (step, series). `states` moves on in place.

    `extra` is the variance of any further error in each series of z: infinite if there is no measurement. `waves`
    has the cosine and sine of each harmonic, at the next step and at the middle of its window. Unless it `learns`,
    only the entries of the states before `at_forecasters` are needed.
    """
    estimates, variances = np.empty_like(z), np.empty_like(z)
    likelihoods = np.empty(len(bank.scales))
    forecasts = np.empty((2, len(bank.dynamics) * (1 + len(bank.profiles))))
    for series in range(len(states)):
        state = states[series]
        for t in range(len(z)):
            now, error = z[t, series], extra[series]
            if state[AGE] == 0:
                estimates[t, series], variances[t, series] = now, 1 + error
                if error == np.inf or not learns:
                    continue
                _start(bank, state, now, error)
            else:
                estimates[t, series], variances[t, series] = _estimate(bank, state, now, error, likelihoods)
                if not learns:
                    continue
                if error < np.inf:
                    _weigh_scales(bank, state, likelihoods)
                    _correct(bank, state, now, error)
            if error < np.inf:
                state[LAST] = estimates[t, series]
            _learn_seasons(bank, state, first + t, waves[t], now if error == 0 else estimates[t, series])
            _forecast(bank, state, error < np.inf, forecasts)
    return estimates, variances


@compiled
def _start(bank: Bank, state: Array, z: float, extra: float) -> None:
    for index in range(bank.at_forecasters - bank.at_scales):
        state[bank.at_scales + index] = bank.scale_prior[index % len(bank.scales)] / len(bank.switching)
    for index, at in enumerate(range(bank.at_forecasters, bank.at_scores, FORECASTER)):
        drift, damping, _, noise = bank.dynamics[index % len(bank.dynamics)]
        second = 1 + 100 * noise if drift else noise / (1 - damping**2)
        state[at + LEVEL], state[at + P22] = z, second
        state[at + P11], state[at + P12] = 1 + extra + (1 - drift) * second, -(1 - drift) * second


@compiled
def _excess(bank: Bank, state: Array, index: int) -> float:
    """The variance of y about its forecast, under one hypothesis."""
    size, scale = abs(state[FORECAST]), bank.scales[index]
    own = state[FORECAST_VARIANCE] + scale[0] + size * (scale[1] + size * scale[2])
    return float((1 + own) * state[GROWTH] - 1)


@compiled
def _estimate(bank: Bank, state: Array, z: float, extra: float, likelihoods: Array) -> tuple[float, float]:
    """The mean and variance of y given z. It leaves each hypothesis's likelihood, as a share of the mean one."""
    count, residual, noise = len(bank.scales), z - state[FORECAST], 1 + extra
    if extra == np.inf:
        return state[FORECAST], _typical_variance(bank, state) - 1
    total = first = second = std = 0.0
    for index in range(count):
        precision = 1 / (_excess(bank, state, index) + noise)
        exponent = residual**2 * precision / 2
        likelihoods[index] = (
            math.sqrt(precision) * math.exp(-exponent) if exponent < MOST_LIKELIHOOD_DEFICIT else 0.0
        )
        weight = likelihoods[index] * (state[bank.at_scales + index] + state[bank.at_scales + count + index])
        total += weight
        first += weight * precision
        second += weight * precision**2
        std += weight * math.sqrt(max(noise - noise**2 * precision, 0.0))
    if not total > 0:
        likelihoods[:] = 1
        return z, noise
    likelihoods /= total
    shrinkage = noise * first / total
    doubt = max(noise**2 * second / total - shrinkage**2, 0.0)
    # The first few forecasts rest on the prior, which would do harm on a series that moves by a few sigma a step.
    caution = 0.0
    if state[AGE] < WARM_UP:
        caution = (1 - state[AGE] / WARM_UP) ** (
            1 + HASTE * state[AGE] / state[INNOVATION_VARIANCE] ** 4
        ) / noise
    # The mean of the standard deviations suits an interval. That of the variances would follow the heavy tail.
    variance = (std / total) ** 2
    variance *= 1 - OVERSTATEMENT * math.exp(-((variance / RESOLUTION) ** 2))
    variance += (doubt + (caution * shrinkage) ** 2) * residual**2
    return z - (1 - caution) * shrinkage * residual, variance


@compiled
def _typical_variance(bank: Bank, state: Array) -> float:
    """The variance of z about its forecast: a geometric mean, which the heavy tail does not dominate."""
    count, total, logarithm = len(bank.scales), 0.0, 0.0
    for index in range(count):
        weight = state[bank.at_scales + index] + state[bank.at_scales + count + index]
        if weight > LEAST_PROBABILITY:
            total += weight
            logarithm += weight * math.log(1 + _excess(bank, state, index))
    return math.exp(logarithm / total)


@compiled
def _weigh_scales(bank: Bank, state: Array, likelihoods: Array) -> None:
    """One step of the hidden Markov model: Bayes' rule, then the chance of a switch."""
    count = len(bank.scales)
    weights = state[bank.at_scales : bank.at_forecasters]
    for regime, switching in enumerate(bank.switching):
        own = weights[regime * count : (regime + 1) * count]
        total = 0.0
        for index in range(count):
            own[index] *= likelihoods[index]
            total += own[index]
        fresh = switching * total * (1 - REGIME_CHANGE) + REGIME_CHANGE / len(bank.switching)
        for index in range(count):
            own[index] = own[index] * (1 - switching) * (1 - REGIME_CHANGE) + fresh * bank.scale_prior[index]


@compiled
def _seasonal(bank: Bank, state: Array, profile: int) -> tuple[float, float]:
    """The factor on a forecaster's level, and the term added to it. Profile 0 has no season."""
    if profile == 0:
        return 1.0, 0.0
    periods, total = len(bank.periods), 0.0
    for period in range(periods):
        total += state[bank.at_seasons + 3 * ((profile - 1) * periods + period)]
    return (1 + total, 0.0) if bank.profiles[profile - 1, 1] else (1.0, total)


@compiled
def _correct(bank: Bank, state: Array, z: float, extra: float) -> None:
    """Score each forecaster on z, and take its Kalman filter's measurement update."""
    kinds, memories = len(bank.dynamics), len(bank.memories)
    count = kinds * (1 + len(bank.profiles))
    usual = state[INNOVATION_VARIANCE] + extra
    # Measuring errors against the present one too keeps an outlier from deciding the weights.
    unit = SHARPNESS / (usual + (z - state[FORECAST]) ** 2 / OUTLIER)
    noise = 1 + extra / state[INNOVATION_VARIANCE]
    for memory in range(memories):
        at = bank.at_scores + count * memories + memory
        state[at] += unit * (z - state[bank.at_forecasts + memory]) ** 2 - state[at] / OVERALL_MEMORY
    for profile in range(1 + len(bank.profiles)):
        factor, term = _seasonal(bank, state, profile)
        for kind in range(kinds):
            index = profile * kinds + kind
            at, drift = bank.at_forecasters + index * FORECASTER, bank.dynamics[kind, 0]
            c1, c2 = factor, factor * (1 - drift)
            residual = z - term - c1 * state[at + LEVEL] - c2 * state[at + SECOND]
            loss = min(unit * residual**2, MOST_WEIGHT_DEFICIT)
            for memory in range(memories):
                score = bank.at_scores + memory * count + index
                state[score] += loss - state[score] / bank.memories[memory]
            p11, p12, p22 = state[at + P11], state[at + P12], state[at + P22]
            if residual**2 > BREAK * usual:  # a break in the series: start afresh
                p11, p22 = p11 + residual**2, p22 + drift * residual**2
            g1, g2 = p11 * c1 + p12 * c2, p12 * c1 + p22 * c2
            precision = 1 / (c1 * g1 + c2 * g2 + noise)
            state[at + LEVEL] += g1 * precision * residual
            state[at + SECOND] += g2 * precision * residual
            # This form of P - g g' / S has no difference of large numbers but the determinant.
            determinant = max(p11 * p22 - p12**2, 0.0)
            state[at + P11] = (p11 * noise + c2**2 * determinant) * precision
            state[at + P12] = (p12 * noise - c1 * c2 * determinant) * precision
            state[at + P22] = (p22 * noise + c1**2 * determinant) * precision


@compiled
def _learn_seasons(bank: Bank, state: Array, t: int, waves: Array, sample: float) -> None:
    """Fit each profile at the middle of the latest window, and evaluate it at the next step."""
    periods, harmonics = len(bank.periods), len(bank.frequencies)
    for period in range(periods):
        length = bank.periods[period]
        start = bank.at_samples + bank.first_samples[period]
        window = bank.first_samples[period + 1] - bank.first_samples[period]
        state[start + t % window] = sample
        ends = (window - length) / 2 * (sample + state[start + (t + 1) % window])
        average = (state[start : start + window].sum() - ends) / length
        detrended = state[start + (t + window - window // 2) % window] - average
        sample -= state[bank.at_seasons + 3 * period]  # longer periods see what the shorter ones leave
        if state[AGE] + 1 < window:
            continue
        own = range(bank.first_harmonics[period], bank.first_harmonics[period + 1])
        for profile in range(len(bank.profiles)):
            at = bank.at_seasons + 3 * (profile * periods + period)
            first = bank.at_harmonics + 2 * profile * harmonics
            memory, is_relative = bank.profiles[profile]
            size, fitted = average if is_relative else 1.0, 0.0
            for h in own:
                fitted += state[first + 2 * h] * waves[h, 2] + state[first + 2 * h + 1] * waves[h, 3]
            residual = detrended - size * fitted
            information = state[at + 1] * (1 - 1 / (memory * length)) + size**2
            gain = size / max(information + length * size**2 / 2, length * max(size**2, 1.0))
            step = 2 * gain * residual
            noise = state[at + 2] * (1 - gain * size) ** 2 + step**2
            value = 0.0
            for h in own:
                share = 0.5 if bank.frequencies[h] == 0.5 else 1.0  # this harmonic has no sine
                cosine = state[first + 2 * h] + share * step * waves[h, 2]
                sine = state[first + 2 * h + 1] + share * step * waves[h, 3]
                state[first + 2 * h], state[first + 2 * h + 1] = cosine, sine
                power, threshold = cosine**2 + sine**2, SHRINKAGE * noise
                if power > threshold:
                    value += (1 - threshold / power) * (cosine * waves[h, 0] + sine * waves[h, 1])
            state[at], state[at + 1], state[at + 2] = value, information, noise


@compiled
def _forecast(bank: Bank, state: Array, was_measured: bool, forecasts: Array) -> None:
    """Take each forecaster's time update, and average their forecasts of the next z."""
    kinds, count, memories = len(bank.dynamics), forecasts.shape[1], len(bank.memories)
    for profile in range(1 + len(bank.profiles)):
        factor, term = _seasonal(bank, state, profile)
        misfit, is_relative = 0.0, profile > 0 and bank.profiles[profile - 1, 1] > 0
        for period in range(len(bank.periods) if profile else 0):
            noise = state[bank.at_seasons + 3 * ((profile - 1) * len(bank.periods) + period) + 2]
            misfit += MISFIT * noise * (bank.first_harmonics[period + 1] - bank.first_harmonics[period])
        for kind in range(kinds):
            index = profile * kinds + kind
            at = bank.at_forecasters + index * FORECASTER
            drift, damping = bank.dynamics[kind, 0], bank.dynamics[kind, 1]
            level, second = state[at + LEVEL] + drift * state[at + SECOND], damping * state[at + SECOND]
            p12, p22 = state[at + P12], state[at + P22]
            p11 = state[at + P11] + drift * (2 * p12 + p22) + bank.dynamics[kind, 2]
            p12, p22 = damping * (p12 + drift * p22), damping**2 * p22 + bank.dynamics[kind, 3]
            state[at + LEVEL], state[at + SECOND] = level, second
            state[at + P11], state[at + P12], state[at + P22] = p11, p12, p22
            forecasts[0, index] = term + factor * (level + (1 - drift) * second)
            forecasts[1, index] = factor**2 * max(p11 + (1 - drift) * (2 * p12 + p22), 0.0)
            forecasts[1, index] += misfit * level**2 if is_relative else misfit

    overall = state[bank.at_scores + count * memories : bank.at_forecasts]
    centre = forecasts[0, np.argmin(state[bank.at_scores : bank.at_scores + count])]
    total = mean = square = gain = 0.0
    for memory in range(memories):
        scores = state[bank.at_scores + memory * count : bank.at_scores + (memory + 1) * count]
        best = np.inf
        for index in range(count):
            best = min(best, scores[index] + bank.handicaps[index])
        own_total = own_mean = own_square = own_gain = 0.0
        for index in range(count):
            deficit = scores[index] + bank.handicaps[index] - best
            if deficit < MOST_WEIGHT_DEFICIT:
                weight, offset = math.exp(-deficit), forecasts[0, index] - centre
                own_total += weight
                own_mean += weight * offset
                own_square += weight * offset**2
                own_gain += weight / (1 + forecasts[1, index])
        state[bank.at_forecasts + memory] = centre + own_mean / own_total
        weight = bank.memory_odds[memory] * math.exp(overall.min() - overall[memory])
        total += weight
        mean += weight * own_mean / own_total
        square += weight * own_square / own_total
        gain += weight * own_gain / own_total
    mean, variance = mean / total, total / gain
    if was_measured:
        state[LAST_VARIANCE] = variance
        among = max(square / total - mean**2, 0.0)
        state[FORECAST_VARIANCE] = 1 - 1 / variance + DISAGREEMENT * among
    state[AGE] += 1
    state[FORECAST], state[GROWTH] = centre + mean, max(variance / state[LAST_VARIANCE], 1.0)
    state[INNOVATION_VARIANCE] = _typical_variance(bank, state)


@compiled
def discounted_ratio(sums: Array, terms: Array, memory: float) -> Array:
    """The ratio of two discounted sums before each step, for terms with axes (step, run, 2). `sums` moves on."""
    ratios = np.zeros(terms.shape[:2])
    for t in range(len(terms)):
        for run in range(len(sums)):
            if sums[run, 1] > 0:
                ratios[t, run] = sums[run, 0] / sums[run, 1]
            for which in range(2):
                sums[run, which] += terms[t, run, which] - sums[run, which] / memory
    return ratios
