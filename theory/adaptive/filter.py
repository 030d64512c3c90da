"""The adaptive filter on a signal of several channels: gaps, redundant channels, and the variance of sums.

Each channel is filtered alone (see `recursion`). Around that:

- Where an agent is missing, its part of each channel is filled in: from the forecast of a channel that carries
  that agent alone, or else as its share of the channel's own forecast. The doubt about the filling counts as noise.
- If some channels are sums of others, the estimates are made to add up, by weighted least squares.
- A channel's error is partly noise that got through, and partly lag. The channels' noises are correlated as the
  wiring says. Their lags are given one common correlation, which is learnt from the corrections that were made.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from dpblocks.theory.adaptive.bank import AGE, FORECAST, INNOVATION_VARIANCE, Bank, bank_for, waves
from dpblocks.theory.arrays import Array, Mask, row_norms, transposed
from dpblocks.theory.tolerances import SAME_VALUE, TINY

UNKNOWN = 1e12  # the variance of a channel that has never been measured, in units of its noise
BRIEF_GAP = 3  # steps; the error of a longer filling is an offset, which filtering cannot remove
CORRELATION_MEMORY = 100.0  # steps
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
            own, variance, corrections = self._filtered(
                first + start, channels, ages, inputs[now], missing[now], learns
            )
            estimates[now], variances[now] = self._combined(own, variance, corrections, sums, L)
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
    ) -> tuple[Array, Array, Array]:
        """Each channel's own estimate and variance, and what it took from its input. The states move on in place."""
        from dpblocks.theory.adaptive.recursion import filter_steps

        z, table = np.ascontiguousarray(inputs / self._unit), waves(self._bank, first, len(inputs))
        estimates, variances = np.empty_like(z), np.empty_like(z)
        states, gaps = channels.reshape(-1, channels.shape[-1]), np.flatnonzero(missing.any(axis=1))
        is_noiseless = np.tile(self._sigma == 0, (len(z), 1, 1))
        for start, stop in pairwise(np.unique([0, *gaps, *(gaps + 1), len(z)]).tolist()):
            extra = offset = np.zeros(z.shape[1:])
            ages[:] = (ages + 1) * missing[start] if missing[start].any() else 0
            if missing[start].any():
                filling, extra, offset = self._filling(channels, z[start], ages)
                z[start] += filling
                is_noiseless[start] &= (extra + offset == 0).all(axis=0)
            series = z[start:stop].reshape(stop - start, -1)
            found = filter_steps(
                self._bank, first + start, table[start:stop], states, series, extra.ravel(), learns
            )
            estimates[start:stop], variances[start:stop] = (one.reshape(-1, *z.shape[1:]) for one in found)
            variances[start] += offset
        estimates = np.where(is_noiseless, z, estimates)
        variances = np.where(is_noiseless, 0.0, np.where(np.isinf(variances), UNKNOWN, variances))
        corrections = z - estimates
        corrections[gaps] = 0
        return estimates * self._unit, variances * self._unit**2, corrections * self._unit

    def _filling(self, channels: Array, z: Array, ages: Array) -> tuple[Array, Array, Array]:
        """What to add to each channel for the missing agents, and its variance from brief gaps and from long ones."""
        mixing, lost = self._signal.mixing, np.flatnonzero(ages)
        assert mixing is not None
        weights = self._columns(lost) / self._unit[:, None]
        forecast, is_new = channels[..., FORECAST], channels[..., AGE] == 0
        doubt = np.maximum(channels[..., INNOVATION_VARIANCE] - 1, 0)
        own = self._own_channels[lost]
        is_known = (own >= 0) & ~is_new[0, own]
        from_own = weights[:, is_known] / weights[own[is_known], is_known]
        filling = forecast[:, own[is_known]] @ from_own.T

        shares = weights[:, ~is_known] * self._unit[:, None] * self._inverse_totals[:, None]
        rest = np.maximum(1 - shares.sum(axis=1), TINY)
        whole = np.where(is_new, (z + filling) / rest, forecast)
        filling += shares.sum(axis=1) * whole

        def variance(chosen: Mask) -> Array:
            # An agent's part is taken to be as uncertain as it is large.
            found = (whole**2 + doubt) * (shares[:, chosen[~is_known]] ** 2).sum(axis=1)
            return np.asarray(found + doubt[:, own[is_known & chosen]] @ from_own[:, chosen[is_known]].T ** 2)

        is_useless = np.count_nonzero(weights, axis=1) == np.maximum(np.diff(mixing.indptr), 1)
        is_useless |= weights[:, ~is_known].any(axis=1) & (self._inverse_totals == 0)
        is_brief = ages[lost] <= BRIEF_GAP
        return (
            np.where(is_useless, 0.0, filling),
            np.where(is_useless, np.inf, variance(is_brief)),
            np.where(is_useless, 0.0, variance(~is_brief)),
        )

    def _columns(self, chosen: Array) -> Array:
        columns = self._by_column
        return np.asarray(columns[:, chosen].toarray() if sparse.issparse(columns) else columns[:, chosen])

    @cached_property
    def _by_column(self) -> sparse.csc_array | Array:
        mixing = self._signal.mixing
        assert mixing is not None
        return mixing.toarray() if np.prod(mixing.shape) <= ENTRIES else sparse.csc_array(mixing)

    @cached_property
    def _own_channels(self) -> Array:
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
            gain = transposed(np.linalg.solve(N @ VN, transposed(VN)))
            estimates = estimates - (gain @ (estimates @ N.T)[..., None])[..., 0]
            weights = L - L @ gain @ N
        passed, lagging = weights * noise[..., None, :], weights * lag[..., None, :]
        if self._noise_directions is not None:
            passed = passed @ self._noise_directions
        apart, together = row_norms(lagging) ** 2, lagging.sum(axis=-1) ** 2
        return estimates, row_norms(passed) ** 2 + apart + common[..., None] * (together - apart)
