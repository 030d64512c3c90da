"""The adaptive filter on a signal of several channels: gaps, redundant channels, and the variance of sums.

Each channel is filtered alone (see `recursion`). Around that:

- A missing agent is left out of a sum, or filled in for a while (see `gaps`).
- If some channels are sums of others, the estimates are made to add up, by weighted least squares.
- A channel's error is partly noise that got through, and partly lag. The channels' noises are correlated as the
  wiring says. Their lags are given one common correlation, which is learnt from the corrections that were made.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dpblocks.theory.adaptive.bank import FORECAST, LAST, Bank, bank_for, waves
from dpblocks.theory.adaptive.gaps import LONGEST_FILL, NEVER, Gaps, ages_over
from dpblocks.theory.arrays import Array, Indices, Mask, row_norms, starts, transposed
from dpblocks.theory.tolerances import SAME_VALUE, TINY

CORRELATION_MEMORY = 12.0  # steps
MOST_RECONCILED = 500  # channels
ENTRIES = 2_000_000  # of the largest array in one pass


@dataclass(frozen=True, eq=False)
class NoisyInput:
    """A signal that is `mixing` times the agents' y, plus `noise` times standard normal draws.

    `agents` has the width of each Agent block's y, in the order of the columns. `mixing` is None if the path has
    memory, and is not `is_linear` if it only shows which agents reach each channel. It `asks_filling` if an Aggregator
    on the way has `missing` or `individual`. `draws` has the number of columns of `noise` for each mechanism.
    """

    noise: sparse.csr_array
    mixing: sparse.csr_array | None
    agents: Mapping[str, int]
    is_linear: bool
    asks_filling: bool = False
    draws: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def constraints(self) -> Array:
        """The rows N with N y = 0 for the signal y before the noise, whatever the agents measure."""
        mixing, channels = self.mixing, self.noise.shape[0]
        if mixing is None or not (
            self.is_linear and abs(self.noise).sum(axis=1).all() and 1 < channels <= MOST_RECONCILED
        ):
            return np.zeros((0, channels))
        gram = (mixing @ mixing.T).toarray()
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        rows: Array = linalg.null_space(gram / np.outer(lengths, lengths)).T / lengths
        return rows


class Unsmoothed(NamedTuple):
    """The filter's input with its gaps filled in, whose error is known better than that of the estimates.

    It is the estimates plus `shift`. Its error is the privacy noise where a channel `is_measured`, plus what was filled
    in: a white part with `variance`, and a lasting one of size `offset`. All have axes (step, run, channel).
    """

    shift: Array
    is_measured: Array
    variance: Array
    offset: Array


class AdaptiveBank:
    """The filter for one signal. It keeps nothing: each run's memory is a row of `size` numbers, zero at first.

    That row holds each channel's state, then for how long each measurement has been missing, then the two sums
    behind the correlation. It fills nothing in unless it `forecasts`, or the signal asks for that.
    """

    def __init__(self, signal: NoisyInput, periods: Sequence[float], forecasts: bool = True) -> None:
        self._signal, self._periods = signal, tuple(periods)
        self._sigma = np.sqrt(signal.noise.power(2).sum(axis=1))
        self._unit = np.where(self._sigma > 0, self._sigma, 1.0)
        self._channels = len(self._sigma)
        self._measurements = 0 if signal.mixing is None else signal.mixing.shape[1]
        self.fills = (forecasts or signal.asks_filling) and bool(self._sigma.any())

    @cached_property
    def _bank(self) -> Bank:
        return bank_for(self._periods)

    @cached_property
    def _gaps(self) -> Gaps:
        mixing = self._signal.mixing
        assert mixing is not None
        return Gaps(sparse.csr_array(sparse.diags_array(1 / self._unit) @ mixing), self.fills)

    @property
    def size(self) -> int:
        return self._channels * self._bank.size + self._measurements + 2

    @property
    def noise(self) -> sparse.csr_array:
        return self._signal.noise

    def upgraded(self, stored: Array) -> Array:
        """One run's stored memory in today's layout. Earlier versions lacked each channel's entry LAST."""
        if stored.size != self.size - self._channels:
            return stored
        row, firsts = stored.ravel(), np.arange(self._channels) * (self._bank.size - 1)
        return np.insert(row, firsts + LAST, row[firsts + FORECAST])

    @property
    def agents(self) -> list[str]:
        """The Agent blocks whose measurements it follows."""
        return list(self._signal.agents) if self._measurements else []

    def widened(self, old: "AdaptiveBank", stored: Array, channels: Indices, measurements: Indices) -> Array:
        """One run's memory of a bank whose channels and measurements are now at these places. The others are new."""
        row, end = old.upgraded(stored).ravel(), len(channels) * self._bank.size
        states, ages = np.zeros((self._channels, self._bank.size)), np.full(self._measurements, float(NEVER))
        states[channels], ages[measurements] = row[:end].reshape(len(channels), -1), row[end:-2]
        return np.concatenate([states.ravel(), ages, row[-2:]])[None]

    def run(
        self,
        first: int,
        state: Array,
        inputs: Array,
        present: Mapping[str, Mask],
        L: Array | None = None,
        *,
        learns: bool = True,
        idle: Mapping[str, Mask] | None = None,
        inflation: Mapping[str, Array] | Mapping[str, float] | None = None,
        unsmoothed: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """The estimates, the error variances of L times them, and the next state, from step `first` on.

        `inputs` has axes (step, run, channel). `present` has a mask over y, for all the steps or for each, for any
        Agent block with gaps; and `idle` for any with agents out of service. `inflation` has the factor on any
        mechanism's sigma, for all the steps or for each.
        Unless it `learns`, there is one step, and the state that comes back is not a whole one.
        The four parts of an `Unsmoothed` are written to `unsmoothed`, if that is given.
        """
        runs, end = len(state), self._channels * self._bank.size
        channels = state[:, :end].reshape(runs, self._channels, -1)
        ages, sums = np.array(state[0, end:-2]), np.array(state[:, -2:], order="C")
        is_whole = learns or present or idle or ages.any()
        channels = np.array(channels if is_whole else channels[..., : self._bank.at_forecasters], order="C")
        L = np.zeros((0, self._channels)) if L is None else L
        history = self._ages(range(first, first + len(inputs)), ages, present, idle or {})
        raised = self._raised(inflation or {}, len(inputs))
        estimates, variances = np.empty(inputs.shape), np.empty((*inputs.shape[:2], len(L)))
        work = runs * self._channels * (1 + len(L) + len(self._signal.constraints)) + 5 * len(
            self._bank.frequencies
        )
        length = max(ENTRIES // work, 1)
        for start in range(0, len(inputs), length):
            now = slice(start, start + length)
            plain = None if unsmoothed is None else Unsmoothed(*unsmoothed[:, now])
            own, variance, corrections, omitted = self._filtered(
                first + start,
                channels,
                inputs[now],
                history[start : start + length + 1],
                raised[now],
                learns,
                plain,
            )
            estimates[now], variances[now] = self._combined(own, variance, corrections, sums, L)
            if plain:
                plain.shift[:] += inputs[now] - estimates[now]
            if omitted.any():
                variances[now] += (omitted @ np.abs(L).T) ** 2
        ages = history[-1] if history.size else ages
        return estimates, variances, np.hstack([channels.reshape(runs, -1), np.tile(ages, (runs, 1)), sums])

    def filled(
        self, steps: range, state: Array | None, present: Mapping[str, Mask], idle: Mapping[str, Mask]
    ) -> dict[str, Mask]:
        """The measurements of each Agent block that `run` fills in at these steps, from a state or from none."""
        before = np.zeros(self._measurements) if state is None else state[0, -2 - self._measurements : -2]
        if not (ages := self._ages(steps, before, present, idle)[1:]).size:
            return {}
        agents = self._signal.agents
        own = np.split(self._gaps.filled(ages), starts(np.array(list(agents.values())))[1:], axis=1)
        return dict(zip(agents, own, strict=True))

    def _ages(
        self, steps: range, before: Array, present: Mapping[str, Mask], idle: Mapping[str, Mask]
    ) -> Array:
        """The measurements' ages at the step before these, and at each of them. No columns if none has a gap."""
        if not (self._measurements and (present or idle or before.any())):
            return np.zeros((len(steps) + 1, 0))

        def joined(masks: Mapping[str, Mask], default: bool) -> Mask:
            shapes = {name: (len(steps), width) for name, width in self._signal.agents.items()}
            return np.hstack([np.broadcast_to(masks.get(name, default), one) for name, one in shapes.items()])

        return np.vstack(
            [before, ages_over(steps.start, before, ~joined(present, True), joined(idle, False))]
        )

    def _raised(self, inflation: Mapping[str, Array] | Mapping[str, float], steps: int) -> Array:
        """The noise's variance beyond the designed one, in units of that, with axes (step, channel)."""
        draws = self._signal.draws
        if not any(np.any(inflation.get(name, 1) != 1) for name in draws):
            return np.zeros((steps, self._channels))
        factors = np.array([np.broadcast_to(inflation.get(name, 1), steps) for name in draws])
        more = self._signal.noise.power(2) @ np.repeat(factors**2 - 1.0, list(draws.values()), axis=0)
        return np.asarray(more.T / self._unit**2)

    def _filtered(
        self,
        first: int,
        channels: Array,
        inputs: Array,
        ages: Array,
        raised: Array,
        learns: bool,
        plain: Unsmoothed | None,
    ) -> tuple[Array, Array, Array, Array]:
        """Each channel's own estimate and variance, what it took from its input, and the size of what it omits.

        `ages` begins with the step before. The states move on in place.
        `plain` is filled in, with a shift from the input.
        """
        from dpblocks.theory.adaptive.recursion import filter_steps

        z, table = np.ascontiguousarray(inputs / self._unit), waves(self._bank, first, len(inputs))
        estimates, variances, omitted = np.empty_like(z), np.empty_like(z), np.zeros_like(z)
        states, held = (
            channels.reshape(-1, channels.shape[-1]),
            self._gaps.held(ages) if ages.size else ages == 0,
        )
        # Steps at which only agents that are long gone are lacking can be taken together.
        is_recent = (ages[1:] > 0) & (ages[1:] <= LONGEST_FILL)
        has_gap = np.asarray((is_recent | (held[1:] != held[:-1])).any(axis=1))
        for part, usual in zip(plain or (), (0, 1, (raised * self._unit**2)[:, None], 0), strict=False):
            part[:] = usual
        gaps, changes = np.flatnonzero(has_gap), np.flatnonzero(np.diff(raised, axis=0).any(axis=1))
        for start, stop in pairwise(np.unique([0, *gaps, *(gaps + 1), *(changes + 1), len(z)]).tolist()):
            gap, now = None, slice(start, stop)
            if has_gap[start] or ages[start + 1].any():
                gap = self._gaps.at(self._bank, channels, z[start], ages[start + 1], *held[start : start + 2])
                gap = gap._replace(filling_variance=gap.filling_variance + raised[start])
            series = z[start:stop] + gap.filling + gap.guess if gap else z[start:stop]
            extra = (
                gap.filling_variance + gap.guess_variance if gap else np.tile(raised[start], len(channels))
            )
            found = filter_steps(
                self._bank,
                first + start,
                table[start:stop],
                states,
                series.reshape(-1, len(states)),
                extra.ravel(),
                learns,
            )
            estimates[start:stop], variances[start:stop] = (one.reshape(series.shape) for one in found)
            if gap:
                omitted[now] = gap.omitted
                estimates[now], variances[now] = gap.without_guess(series, estimates[now], variances[now])
            if gap and plain:
                plain.is_measured[now] = is_measured = np.isfinite(gap.filling_variance)
                white = np.where(is_measured, gap.filling_variance + gap.omitted**2, 0.0)
                lasting = np.where(is_measured, gap.offset_variance, variances[now])
                plain.shift[now] = np.where(is_measured, gap.filling, estimates[now] - z[now]) * self._unit
                plain.variance[now], plain.offset[now] = white * self._unit**2, np.sqrt(lasting) * self._unit
        is_noiseless = self._sigma == 0
        estimates[..., is_noiseless], variances[..., is_noiseless] = z[..., is_noiseless], 0
        corrections = (z - estimates) * ~has_gap[:, None, None] * (variances > 0)
        return (
            estimates * self._unit,
            variances * self._unit**2,
            corrections * self._unit,
            omitted * self._unit,
        )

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
        if len(N := self._signal.constraints):
            VN = np.where(variances > 0, variances, SAME_VALUE * self._unit**2)[..., None] * N.T
            gain = np.linalg.solve(N @ VN, transposed(VN)).swapaxes(-1, -2)
            estimates = estimates - (gain @ (estimates @ N.T)[..., None])[..., 0]
            weights = L - L @ gain @ N
        passed, lagging = weights * noise[..., None, :], weights * lag[..., None, :]
        if self._noise_directions is not None:
            passed = passed @ self._noise_directions
        apart, together = row_norms(lagging) ** 2, lagging.sum(axis=-1) ** 2
        return estimates, row_norms(passed) ** 2 + apart + common[..., None] * (together - apart)
