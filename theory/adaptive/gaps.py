"""What the adaptive filter does about missing measurements. A missing one reads zero in every channel.

- A channel with nothing measured in it is forecast for up to `LONGEST_FILL` steps, and the forecast is added to the
  other channels that lack the same agents. That is filling in. The forecast stays at the channel's last estimate, or
  within the range of its last season. Otherwise such a channel is 0, and has no error.
- Any other missing agent is left out, so the estimate is of the sum of those that reported. For a brief gap the
  filter still learns from that sum, with an equal share added for the agent and a variance to match.
- When an agent joins a sum, or leaves it for longer, the filter is told that its level has jumped.

Which measurements are filled in follows from the pattern of gaps alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.theory.adaptive.bank import (
    AGE,
    FORECAST,
    FORECAST_VARIANCE,
    FORECASTER,
    INNOVATION_VARIANCE,
    LAST,
    P11,
    P22,
    SECOND,
    Bank,
)
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.tolerances import SAME_VALUE, TINY

LONGEST_FILL = 20  # steps
BRIEF_GAP = 3  # steps; the error of a longer filling is an offset, which filtering cannot remove
NEVER = 1e9  # the age of a measurement that has not been made since its agent came into service
UNKNOWN = 1e12  # the variance of a part whose size is not known, in units of the noise
DRIFT = 0.05  # by how much of itself a missing series is taken to change in a step
# No measurement checks a filling, and its errors have a heavy tail. With this share of its variance added, 95%
# intervals hold at least about 92% of the time in brief gaps, on generated and public counts; without it, 87%.
HEAVY_TAIL = 0.25
MOST_DENSE = 2_000_000  # entries of the mixing matrix


def ages_over(first: int, before: Array, missing: Mask, idle: Mask) -> Array:
    """For how many steps each measurement has been lacking, from step `first` on, with axes (step, measurement).

    `before` has the ages at the step before. An agent that is `idle` is out of service.
    """
    steps = np.arange(len(missing))[:, None]
    latest = np.maximum.accumulate(np.where(missing | idle, -1 - before, steps), axis=0)
    was_idle = np.maximum.accumulate(np.where(idle, steps, -np.inf), axis=0) > latest
    return np.where(was_idle | (latest < -first), NEVER, steps - latest)


class Gap(NamedTuple):
    """What is added to each channel for the missing agents, with axes (run, channel), in units of its noise.

    The `filling` stays in the estimate. Its error is white if the gap is brief, and otherwise an offset. The `guess`
    is only for learning, and is taken out again. `omitted` is the root mean square of what the filling may lack.
    A channel that `is_void` has nothing measured in it and nothing filled in.
    """

    filling: Array
    filling_variance: Array
    offset_variance: Array
    guess: Array
    guess_variance: Array
    omitted: Array
    is_void: Mask

    def without_guess(self, z: Array, estimate: Array, variance: Array) -> tuple[Array, Array]:
        """Turn the estimate and variance of a channel that includes the guess into those of the channel itself."""
        is_measured = np.isfinite(self.filling_variance)
        noise = np.where(is_measured, 1 + self.filling_variance, 1.0)
        share = noise / (noise + self.guess_variance)
        variance = noise * (1 - share) + share**2 * variance + self.offset_variance
        estimate = z - self.guess - share * (z - estimate)
        return np.where(self.is_void, 0.0, estimate), np.where(self.is_void, 0.0, variance)


class Gaps:
    """For a signal that is `mixing` times the measurements, in units of its noise. It may be that nothing `fills`."""

    def __init__(self, mixing: sparse.csr_array, fills: bool) -> None:
        self._mixing, self._fills, self._sizes = mixing, fills, np.diff(mixing.indptr)
        self._rows = np.repeat(np.arange(len(self._sizes)), self._sizes)  # of each entry

    def filled(self, ages: Array) -> Mask:
        """The measurements that are filled in, given their ages. Both have axes (step, measurement)."""
        found = np.zeros(ages.shape, dtype=bool)
        steps, entries = np.nonzero(self._is_forecast(ages))
        found[steps, self._mixing.indices[entries]] = True
        return found

    def held(self, ages: Array) -> Mask:
        """The measurements whose parts are in the series that the filter learns from."""
        return (ages <= BRIEF_GAP) | self.filled(ages)

    def at(self, bank: Bank, channels: Array, z: Array, ages: Array, before: Mask, held: Mask) -> Gap:
        """One step, with the measurements that were held `before` and are now. It changes the channels' states."""
        lacking = self._channel_ages(ages[None])[0]
        is_empty, entries = lacking > 0, np.flatnonzero(self._is_forecast(ages[None])[0])
        is_forecast = np.isin(np.arange(len(lacking)), self._rows[entries])
        strayed = _hold(bank, channels, lacking * is_forecast)
        forecast, doubt = channels[..., FORECAST], np.maximum(channels[..., INNOVATION_VARIANCE] - 1, 0)
        if len(changed := np.flatnonzero(before != held)):
            shares = self._shares(changed, before) * np.where(held[changed], 1, -1)
            jump = (forecast**2 + doubt) * (shares.sum(axis=1) ** 2 + (shares**2).sum(axis=1))
            jump = (jump + self._unknown(changed)) * (self._sizes > 1)
            channels[..., FORECAST_VARIANCE] += jump
            channels[..., bank.at_forecasters + P11 : bank.at_scores : FORECASTER] += jump[..., None]

        filled, sources, spread = self._spread(entries)
        parts, brief = forecast[:, sources], lacking[sources] <= BRIEF_GAP
        # A forecast that does not stand out of the noise that it was made from is worse than nothing.
        is_used = parts**2 > 2 * np.minimum(doubt[:, sources], 1)
        # The series may have drifted since the gap began, or kept the trend that its forecast was denied.
        drifts = np.hypot(np.expm1(DRIFT * lacking[sources]) * parts, strayed[:, sources])
        doubts = 2 * doubt[:, sources] + drifts**2  # the forecast is used twice, here and in its own channel
        filling = (is_used * parts) @ spread

        guessed = np.setdiff1d(np.flatnonzero(held & (ages > 0)), filled, assume_unique=True)
        shares = self._shares(guessed, held)
        share = shares.sum(axis=1)
        whole = np.where(channels[..., AGE] == 0, (z + filling) / np.maximum(1 - share, TINY), forecast)
        # An agent's part is taken to be as uncertain as it is large.
        unsure = (whole**2 + doubt) * (shares**2).sum(axis=1) + self._unknown(guessed)
        unsure += (~is_used * brief * (parts**2 + doubts)) @ spread**2
        # Counts have one sign, so the parts that are left out add up. So do long drifts, which agents share.
        unchecked = np.where(is_used, HEAVY_TAIL, 1.0) * doubts
        omitted = np.hypot((~is_used * parts) @ spread * ~is_empty, (~brief * drifts) @ abs(spread))
        omitted = np.sqrt(omitted**2 + unchecked @ spread**2 * ~is_empty)
        return Gap(
            np.where(is_empty, 0.0, filling),
            np.where(is_empty, np.inf, (is_used * brief * doubts) @ spread**2),
            np.where(is_empty, strayed**2, (is_used * ~brief * 2 * doubt[:, sources]) @ spread**2),
            np.where(is_empty, 0.0, share * whole),
            np.where(is_empty, 0.0, unsure),
            omitted,
            is_empty & ~is_forecast,
        )

    def _channel_ages(self, ages: Array) -> Array:
        """For how many steps nothing has been measured in each channel, with axes (step, channel)."""
        found, used = np.zeros((len(ages), len(self._sizes))), np.flatnonzero(self._sizes)
        if len(used):
            found[:, used] = np.minimum.reduceat(ages[:, self._mixing.indices], self._mixing.indptr[used], 1)
        return found

    def _is_forecast(self, ages: Array) -> Mask:
        """For each step and each entry of `mixing`: whether its channel is forecast, with its measurement's part."""
        own, channel = ages[:, self._mixing.indices], self._channel_ages(ages)[:, self._rows]
        return self._fills & (channel > 0) & (own <= np.minimum(channel + BRIEF_GAP, LONGEST_FILL))

    def _spread(self, entries: Indices) -> tuple[Indices, Indices, Array]:
        """The filled measurements, the channels whose forecasts they take, and each one's weight in every channel.

        A measurement takes the forecast of its smallest channel, in which the agents are given equal parts.
        """
        entries = entries[np.argsort(self._sizes[self._rows[entries]], kind="stable")]
        rows, weights = self._rows[entries], self._mixing.data[entries]
        filled, firsts = np.unique(self._mixing.indices[entries], return_index=True)
        sources, own = np.unique(rows[firsts], return_inverse=True)
        parts = weights[firsts] / np.bincount(rows, weights**2)[rows[firsts]]
        return filled, sources, ((own == np.arange(len(sources))[:, None]) * parts) @ self._columns(filled).T

    def _shares(self, chosen: Indices, among: Mask) -> Array:
        """The chosen measurements' weights in each sum, as shares of the weights `among` some others."""
        totals = (self._mixing @ among.astype(np.float64)) * self._is_sum
        return self._columns(chosen) / np.where(totals == 0, np.inf, totals)[:, None]

    def _unknown(self, chosen: Indices) -> Array:
        """The variance of the chosen measurements' parts in the channels that are not sums."""
        return np.asarray(UNKNOWN * (self._columns(chosen).any(axis=1) & ~self._is_sum))

    @cached_property
    def _is_sum(self) -> Mask:
        """Whether each channel's weights have one sign. Otherwise shares mean nothing."""
        return np.asarray(abs(self._mixing.sum(axis=1)) > (1 - SAME_VALUE) * abs(self._mixing).sum(axis=1))

    def _columns(self, chosen: Indices) -> Array:
        columns = self._by_column[:, chosen]
        return np.asarray(columns if isinstance(columns, np.ndarray) else columns.toarray())

    @cached_property
    def _by_column(self) -> sparse.csc_array | Array:
        mixing = self._mixing
        return mixing.toarray() if np.prod(mixing.shape) <= MOST_DENSE else sparse.csc_array(mixing)


def _hold(bank: Bank, channels: Array, lacking: Array) -> Array:
    """Keep the forecasts of channels that have been `lacking` for some steps near what was last measured.

    Returns how far each forecast was moved.
    """
    strayed = np.zeros(channels.shape[:2])
    if not len(chosen := np.flatnonzero(lacking)):
        return strayed
    states = channels[:, chosen]
    low = high = states[..., LAST]
    if len(bank.periods):
        season = states[..., bank.at_samples : bank.at_samples + bank.first_samples[1]]
        is_whole = states[..., AGE] - lacking[chosen] >= season.shape[-1]
        season = np.where(is_whole[..., None], season, low[..., None])
        low, high = np.minimum(low, season.min(axis=-1)), np.maximum(high, season.max(axis=-1))
        if season.shape[-1] > LONGEST_FILL:  # whose range is too wide to hold a trend back
            _stop_trends(bank, states, is_whole & (lacking[chosen] > 1))
    kept = np.clip(states[..., FORECAST], low, high)
    strayed[:, chosen] = abs(states[..., FORECAST] - kept)
    states[..., FORECAST] = kept
    channels[:, chosen] = states
    return strayed


def _stop_trends(bank: Bank, states: Array, marked: Mask) -> None:
    """Set the slopes of the marked channels to 0, with a variance that lets them be learnt again."""
    seconds, variances = (
        states[..., bank.at_forecasters + entry : bank.at_scores : FORECASTER] for entry in (SECOND, P22)
    )
    slopes = seconds * np.resize(bank.dynamics[:, 0], seconds.shape[-1]) * marked[..., None]
    seconds -= slopes
    variances += slopes**2
