"""The adaptive filter on a signal of several channels: gaps, redundant channels, and the variance of sums.

Each channel is filtered alone (see `recursion`). Around that:

- A missing agent that has a channel of its own is filled in from that channel's forecast. Any other is left out:
  a sum cannot know its size, so the estimate is of the sum of those that reported. For a brief gap the filter
  still learns from that sum, with an equal share added for the missing agent and a variance to match.
- The error variance is always about the whole sum. It includes a part that was too uncertain to fill in, and is NaN
  where nothing is known of that part.
- A channel whose agents are all missing gets its forecast.
- If some channels are sums of others, the estimates are made to add up, by weighted least squares.
- A channel's error is partly noise that got through, and partly lag. The channels' noises are correlated as the
  wiring says. Their lags are given one common correlation, which is learnt from the corrections that were made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dpblocks.theory.adaptive.bank import AGE, FORECAST, INNOVATION_VARIANCE, LAST, Bank, bank_for, waves
from dpblocks.theory.arrays import Array, Indices, Mask, row_norms, transposed
from dpblocks.theory.tolerances import SAME_VALUE, TINY

UNKNOWN = 1e12  # the variance of a channel that has never been measured, in units of its noise
BRIEF_GAP = 3  # steps; the error of a longer filling is an offset, which filtering cannot remove
DRIFT = 0.05  # by how much of itself a missing series is taken to change in a step
# No measurement checks a filling, and its errors have a heavy tail. With this share of its variance added, 95%
# intervals hold at least about 92% of the time in gaps, on generated and public counts; without it, 87%.
HEAVY_TAIL = 0.25
CORRELATION_MEMORY = 8.0  # steps
MOST_RECONCILED = 500  # channels
ENTRIES = 2_000_000  # of the largest array in one pass


@dataclass(frozen=True, eq=False)
class NoisyInput:
    """A signal that is `mixing` times the agents' y, plus `noise` times standard normal draws.

    `agents` has the width of each Agent block's y, in the order of the columns. `mixing` is None if the path has
    memory, and is not `is_linear` if it only shows which agents reach each channel.
    """

    noise: sparse.csr_array
    mixing: sparse.csr_array | None
    agents: Mapping[str, int]
    is_linear: bool


class _Gap(NamedTuple):
    """What is added to each channel for the missing agents, with axes (run, channel), in units of its noise.

    The `filling` stays in the estimate. Its error is white if the gap is brief, and otherwise an offset. The `guess`
    is only for learning, and is taken out again. `omitted` is the root mean square of what the filling may lack of the
    missing agents' parts, and infinite if their size is unknown.
    """

    filling: Array
    filling_variance: Array
    offset_variance: Array
    guess: Array
    guess_variance: Array
    omitted: Array

    def without_guess(self, z: Array, estimate: Array, variance: Array) -> tuple[Array, Array]:
        """Turn the estimate and variance of a channel that includes the guess into those of the channel itself."""
        is_measured = np.isfinite(self.filling_variance)
        noise = np.where(is_measured, 1 + self.filling_variance, 1.0)
        share = noise / (noise + self.guess_variance)
        variance = noise * (1 - share) + share**2 * variance + self.offset_variance
        return z - self.guess - share * (z - estimate), variance


class AdaptiveBank:
    """The filter for one signal. It keeps nothing: each run's memory is a row of `size` numbers, zero at first.

    That row holds each channel's state, then for how long each measurement has been missing, then the two sums
    behind the correlation.
    """

    def __init__(self, signal: NoisyInput, periods: Sequence[float]) -> None:
        self._signal, self._periods = signal, tuple(periods)
        self._sigma = np.sqrt(signal.noise.power(2).sum(axis=1))
        self._unit = np.where(self._sigma > 0, self._sigma, 1.0)
        self._channels = len(self._sigma)
        self._measurements = 0 if signal.mixing is None else signal.mixing.shape[1]

    @cached_property
    def _bank(self) -> Bank:
        return bank_for(self._periods)

    @property
    def size(self) -> int:
        return self._channels * self._bank.size + self._measurements + 2

    def upgraded(self, stored: Array) -> Array:
        """One run's stored memory in today's layout. Earlier versions lacked each channel's entry LAST."""
        if stored.size != self.size - self._channels:
            return stored
        row, firsts = stored.ravel(), np.arange(self._channels) * (self._bank.size - 1)
        return np.insert(row, firsts + LAST, row[firsts + FORECAST])

    def run(
        self,
        first: int,
        state: Array,
        inputs: Array,
        present: Mapping[str, Mask],
        L: Array | None = None,
        *,
        learns: bool = True,
    ) -> tuple[Array, Array, Array]:
        """The estimates, the error variances of L times them, and the next state, from step `first` on.

        `inputs` has axes (step, run, channel). `present` has a mask over y, for all the steps or for each, for any
        Agent block with gaps. Unless it `learns`, there is one step, and the state that comes back is not a whole one.
        """
        runs, end = len(state), self._channels * self._bank.size
        channels = state[:, :end].reshape(runs, self._channels, -1)
        channels = np.array(channels if learns else channels[..., : self._bank.at_forecasters], order="C")
        ages, sums = np.array(state[0, end:-2]), np.array(state[:, -2:], order="C")
        L = np.zeros((0, self._channels)) if L is None else L
        missing = self._missing(present, len(inputs))
        estimates, variances = np.empty(inputs.shape), np.empty((*inputs.shape[:2], len(L)))
        work = runs * self._channels * (1 + len(L) + len(self._constraints)) + 5 * len(self._bank.frequencies)
        length = max(ENTRIES // work, 1)
        for start in range(0, len(inputs), length):
            now = slice(start, start + length)
            own, variance, corrections, omitted = self._filtered(
                first + start, channels, ages, inputs[now], missing[now], learns
            )
            estimates[now], variances[now] = self._combined(own, variance, corrections, sums, L)
            if omitted.any():
                variances[now] += _omitted_variances(omitted, L)
        return estimates, variances, np.hstack([channels.reshape(runs, -1), np.tile(ages, (runs, 1)), sums])

    def _missing(self, present: Mapping[str, Mask], steps: int) -> Mask:
        if not (self._measurements and present):
            return np.zeros((steps, 0), dtype=bool)
        widths = self._signal.agents.items()
        return ~np.hstack(
            [np.broadcast_to(present.get(name, True), (steps, width)) for name, width in widths]
        )

    def _filtered(
        self, first: int, channels: Array, ages: Array, inputs: Array, missing: Mask, learns: bool
    ) -> tuple[Array, Array, Array, Array]:
        """Each channel's own estimate and variance, what it took from its input, and the size of what it omits.

        The states move on in place.
        """
        from dpblocks.theory.adaptive.recursion import filter_steps

        z, table = np.ascontiguousarray(inputs / self._unit), waves(self._bank, first, len(inputs))
        estimates, variances, omitted = np.empty_like(z), np.empty_like(z), np.zeros_like(z)
        states, has_gap = channels.reshape(-1, channels.shape[-1]), np.asarray(missing.any(axis=1))
        gaps, none = np.flatnonzero(has_gap), np.zeros(len(states))
        for start, stop in pairwise(np.unique([0, *gaps, *(gaps + 1), len(z)]).tolist()):
            ages[:] = (ages + 1) * missing[start] if has_gap[start] else 0
            gap = self._gap(channels, z[start], ages) if has_gap[start] else None
            series = z[start:stop] + gap.filling + gap.guess if gap else z[start:stop]
            extra = (gap.filling_variance + gap.guess_variance).ravel() if gap else none
            found = filter_steps(
                self._bank,
                first + start,
                table[start:stop],
                states,
                series.reshape(-1, len(states)),
                extra,
                learns,
            )
            estimates[start:stop], variances[start:stop] = (one.reshape(series.shape) for one in found)
            if gap:
                omitted[start] = gap.omitted
                estimates[start], variances[start] = gap.without_guess(
                    series[0], estimates[start], variances[start]
                )
        is_noiseless = self._sigma == 0
        estimates[..., is_noiseless], variances[..., is_noiseless] = z[..., is_noiseless], 0
        variances[np.isinf(variances)] = UNKNOWN
        corrections = (z - estimates) * ~has_gap[:, None, None]
        return (
            estimates * self._unit,
            variances * self._unit**2,
            corrections * self._unit,
            omitted * self._unit,
        )

    def _gap(self, channels: Array, z: Array, ages: Array) -> _Gap:
        lost = np.flatnonzero(ages)
        weights, is_brief = self._columns(lost), ages[lost] <= BRIEF_GAP
        forecast, is_new = channels[..., FORECAST], channels[..., AGE] == 0
        doubt = np.maximum(channels[..., INNOVATION_VARIANCE] - 1, 0)
        own = self._own_channels[lost]
        has_own = (own >= 0) & ~is_new[0, own]
        scaled = weights[:, has_own] / self._unit[:, None]
        from_own = (scaled / scaled[own[has_own], np.arange(scaled.shape[1])]).T
        parts, doubts = forecast[:, own[has_own]], doubt[:, own[has_own]]
        # The forecast is used twice, here and in its own channel, and the series may have drifted since the gap began.
        doubts = 2 * doubts + (DRIFT * ages[lost][has_own] * parts) ** 2
        # A forecast that does not stand out of its own error is worse than nothing.
        is_used, brief = parts**2 > doubts, is_brief[has_own]
        filling = (is_used * parts) @ from_own

        guessed = weights[:, ~has_own & is_brief]
        shares = guessed * self._inverse_totals[:, None]
        share = shares.sum(axis=1)
        whole = np.where(is_new, (z + filling) / np.maximum(1 - share, TINY), forecast)
        # An agent's part is taken to be as uncertain as it is large.
        unsure = (whole**2 + doubt) * (shares**2).sum(axis=1) + UNKNOWN * (guessed.any(axis=1) & (share == 0))
        unsure += (~is_used * brief * (parts**2 + doubts)) @ from_own**2
        # Counts have one sign, so the parts that are left out add up.
        unchecked = np.where(is_used, HEAVY_TAIL, 1.0) * doubts
        omitted = np.sqrt(((~is_used * parts) @ from_own) ** 2 + unchecked @ from_own**2)
        omitted[:, weights[:, ~has_own].any(axis=1)] = np.inf
        is_empty = np.count_nonzero(weights, axis=1) == self._agents_per_channel
        return _Gap(
            np.where(is_empty, 0.0, filling),
            np.where(is_empty, np.inf, (is_used * brief * doubts) @ from_own**2),
            np.where(is_empty, 0.0, (is_used * ~brief * doubts) @ from_own**2),
            np.where(is_empty, 0.0, share * whole),
            np.where(is_empty, 0.0, unsure),
            np.where(is_empty, 0.0, omitted),
        )

    @cached_property
    def _agents_per_channel(self) -> Indices:
        """How many agents each channel holds; at least 1, so that an empty one is never taken for missing."""
        assert self._signal.mixing is not None
        return np.asarray(np.maximum(np.diff(self._signal.mixing.indptr), 1))

    def _columns(self, chosen: Indices) -> Array:
        columns = self._by_column
        return np.asarray(
            columns[:, chosen] if isinstance(columns, np.ndarray) else columns[:, chosen].toarray()
        )

    @cached_property
    def _by_column(self) -> sparse.csc_array | Array:
        mixing = self._signal.mixing
        assert mixing is not None
        return mixing.toarray() if np.prod(mixing.shape) <= ENTRIES else sparse.csc_array(mixing)

    @cached_property
    def _own_channels(self) -> Indices:
        """For each measurement, a channel that carries nothing else, or -1."""
        mixing = self._signal.mixing
        assert mixing is not None
        alone, own = np.flatnonzero(np.diff(mixing.indptr) == 1), np.full(self._measurements, -1)
        own[mixing.indices[mixing.indptr[alone]]] = alone
        return own

    @cached_property
    def _inverse_totals(self) -> Array:
        """One over the sum of each channel's weights; 0 if their signs differ, since shares then mean nothing."""
        mixing = self._signal.mixing
        assert mixing is not None
        totals = mixing.sum(axis=1)
        is_sum = np.abs(totals) > (1 - SAME_VALUE) * abs(mixing).sum(axis=1)
        return np.asarray(np.divide(1, totals, out=np.zeros(len(totals)), where=is_sum))

    @cached_property
    def _constraints(self) -> Array:
        """The rows N with N y = 0 for the signal y before the noise, whatever the agents measure."""
        mixing = self._signal.mixing
        if mixing is None or not (
            self._signal.is_linear and self._sigma.all() and 1 < self._channels <= MOST_RECONCILED
        ):
            return np.zeros((0, self._channels))
        gram = (mixing @ mixing.T).toarray()
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        rows: Array = linalg.null_space(gram / np.outer(lengths, lengths)).T / lengths
        return rows

    @cached_property
    def _noise_directions(self) -> Array | None:
        """The noise's factor, with rows of length 1; None if the channels' noises are independent."""
        noise = self._signal.noise
        return (
            None if np.bincount(noise.indices).max(initial=0) <= 1 else noise.toarray() / self._unit[:, None]
        )

    def _combined(
        self, estimates: Array, variances: Array, corrections: Array, sums: Array, L: Array
    ) -> tuple[Array, Array]:
        """The estimates, made to add up, and the variances of L times them. `sums` moves on in place."""
        from dpblocks.theory.adaptive.recursion import discounted_ratio

        noise = np.minimum(variances / self._unit, self._sigma)
        lag = np.sqrt(np.maximum(variances - noise**2, 0))
        common = np.zeros(estimates.shape[:2])
        if self._channels > 1:
            # Each step counts alike, whatever its variances; a step with a gap says nothing.
            scale = corrections.any(axis=-1) / (variances.sum(axis=-1) + TINY)
            products = np.stack(
                [scale * (one.sum(axis=-1) ** 2 - (one**2).sum(axis=-1)) for one in (corrections, lag)],
                axis=-1,
            )
            common = np.clip(discounted_ratio(sums, products, CORRELATION_MEMORY), 0, 1)
        weights = L
        if len(N := self._constraints):
            VN = variances[..., None] * N.T
            gain = np.linalg.solve(N @ VN, transposed(VN)).swapaxes(-1, -2)
            estimates = estimates - (gain @ (estimates @ N.T)[..., None])[..., 0]
            weights = L - L @ gain @ N
        passed, lagging = weights * noise[..., None, :], weights * lag[..., None, :]
        if self._noise_directions is not None:
            passed = passed @ self._noise_directions
        apart, together = row_norms(lagging) ** 2, lagging.sum(axis=-1) ** 2
        return estimates, row_norms(passed) ** 2 + apart + common[..., None] * (together - apart)


def _omitted_variances(omitted: Array, L: Array) -> Array:
    """What the parts that are left out add to the variances of L times the estimates; NaN if one is unknown."""
    is_unknown = np.isinf(omitted)
    known = np.where(is_unknown, 0.0, omitted) @ np.abs(L).T
    return np.where(is_unknown @ (L != 0).T, np.nan, known**2)
