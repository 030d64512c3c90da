"""Computes a Kalman filter, in steady state or over a horizon, by the cheapest method that the model allows.

The model is cut into independent components. Those of equal dimensions are solved together, densely. A large
one whose agents few channels couple is solved in low-rank form, after `marginal_reduction`.
Any other is solved densely, up to
`DENSE_LIMIT` states and as many channels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.arrays import (
    Array,
    Indices,
    distinct,
    map_distinct,
)
from dpblocks.theory.kalman.dense import LARGEST_STD, horizon_solutions, steady_solutions
from dpblocks.theory.kalman.low_rank import low_rank_horizon, low_rank_steady
from dpblocks.theory.kalman.low_rank_covariance import MOST_BORDER, STEADY_RADIUS, find_partition
from dpblocks.theory.kalman.marginal_reduction import MarginalReduction, find_marginal_reduction
from dpblocks.theory.kalman.types import (
    FilterModel,
    Gains,
    Solution,
    Stacks,
    Weighed,
    precision_lost,
)
from dpblocks.theory.linalg.components import Batch, components, gather, scatter
from dpblocks.theory.linalg.detectability import describe
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING

__all__ = ["Filter", "FilterModel", "FilterStep", "horizon_filter", "steady_filter"]

DENSE_LIMIT = 2500
DENSE_ENTRIES = 100_000_000  # of one component's matrices, over all the steps at which they differ
LOW_RANK_CHANNELS = 500
SMALLEST_LOW_RANK = 150  # states
SMALLEST_SPLIT = 8  # states; below this, looking for components costs more than it saves
# A variance so near the dense solver's clipping that it may have been clipped.
CLIPPED = 1e-20 * LARGEST_STD**2
TOLERATED = 1e-6  # the share of a predicted error that may be rounding

Part: TypeAlias = tuple[Batch, Solution]


@dataclass(frozen=True, eq=False)
class FilterStep:
    """updated = prior + gain @ innovation, and next prior = A @ updated + noise_gain @ innovation.

    `whitener @ innovation` has unit covariance; if some channels are redundant, a projection of that rank.
    """

    gain: Operator
    noise_gain: Operator | None
    whitener: Operator


@dataclass(frozen=True, eq=False)
class Filter:
    """The gains of a filter, one step of them in steady state, and the means to weigh its error.

    `first` is the step of the recursion at which `steps` begin.
    """

    steps: tuple[FilterStep, ...]
    _parts: tuple[Part, ...]
    first: int = 0

    def error(self, weights: Sequence[Operator], *, prior: bool) -> float:
        """The mean over the steps of Tr(L S L'), with one L for each step."""
        if len(weights) != len(self.steps):
            raise ValueError(f"{len(weights)} weights were given for {len(self.steps)} steps")
        weighed = [self._weigh(L, step, prior) for step, L in enumerate(weights)]
        # An error that is truly zero is all rounding too, but its terms have not grown.
        usual = next((one.terms for one in weighed if one.terms), 0)
        sound = 0.0
        for step, (value, terms, rounding) in enumerate(weighed):
            if terms > CLIPPED or (terms > usual / TOLERATED and rounding > TOLERATED * (sound + value)):
                raise precision_lost(step)
            sound += value
        return sound / len(weights)

    def step_error(self, L: Operator, step: int, *, prior: bool) -> float:
        """Tr(L S L') at one step."""
        return self._weigh(L, step, prior).value

    def removes(self, P0: Operator) -> bool:
        """Whether these gains in the end remove an initial error of this covariance, wherever it is observable."""
        rows = self._uncorrected()
        terms = P0.apply(rows) * rows
        return not (terms.sum(axis=1) > FACTORIZATION_ROUNDING * np.abs(terms).sum(axis=1)).any()

    def _uncorrected(self) -> Array:
        """See `Solution`. The systems of a batch are independent, so each row holds one of every system's."""
        found = [np.zeros((0, self.steps[0].gain.shape[0]))]
        for batch, solution in self._parts:
            if solution.uncorrected is not None:
                found.append(np.zeros((solution.uncorrected.shape[1], found[0].shape[1])))
                found[-1][:, batch.states] = solution.uncorrected.swapaxes(0, 1)
        return np.vstack(found)

    def _weigh(self, L: Operator, step: int, prior: bool) -> Weighed:
        total = np.zeros(3)
        for batch, solution in self._parts:
            if batch.states.size:
                own = L if batch.states.shape == (1, L.shape[1]) else L.columns(batch.states.ravel())
                covariance = solution.covariance
                if solution.undetectable and (seen := solution.undetectable.seen_by(own)):
                    if solution.whole is None:
                        eigenvalue, state = solution.undetectable.mode(own, *seen)
                        raise _undetectable(eigenvalue, int(batch.states[seen[1], state]))
                    covariance = solution.whole
                total += covariance(self.first + step, prior).weigh(own)
        return Weighed(*map(float, total))


@dataclass(frozen=True, eq=False)
class _ReducedCovariance:
    """The covariance of a reduced model's filter, weighed in terms of the whole state."""

    reduction: MarginalReduction
    inner: Filter
    step: int
    prior: bool

    def weigh(self, L: Operator) -> Weighed:
        try:
            return self.inner._weigh(self.reduction.columns(L), self.step, self.prior)
        except ModeError as error:
            column = Operator.hstack(self.reduction.lift).columns(np.array([error.state]))
            error.state = int(np.abs(column.dense()).argmax())
            raise


def steady_filter(model: FilterModel) -> Filter:
    """The limit of the Kalman filter from any positive definite P0, for all that can be estimated."""

    def low_rank(models: Sequence[FilterModel], _: Indices) -> Solution | None:
        if reduction := find_marginal_reduction(models[0], SMALLEST_LOW_RANK):
            return _lifted(reduction, steady_filter(reduction.model(models[0])))
        partition = find_partition([models[0].A], [models[0].W], STEADY_RADIUS)
        return low_rank_steady(models[0], partition) if partition else None

    return _filter([model], [], low_rank, lambda stacks, _: steady_solutions(stacks[0]))


def horizon_filter(models: Sequence[FilterModel], P0: Operator, *, is_partial: bool = False) -> Filter:
    """The Kalman filter over one model for each step. P0 is the covariance before the first measurement.

    If it `is_partial`, it may leave out what the steady filter does: unobservable modes that do not decay.
    """

    def low_rank(own: Sequence[FilterModel], states: Indices) -> Solution | None:
        first = P0.rows(states).columns(states)
        may_reduce = (is_partial or len(states) > DENSE_LIMIT) and len(distinct(own)) == 1
        if may_reduce and (
            reduction := find_marginal_reduction(own[0], SMALLEST_LOW_RANK if is_partial else MOST_BORDER)
        ):
            inner = horizon_filter([reduction.model(own[0])] * len(own), reduction.covariance(first))
            return _lifted(reduction, inner)
        As, covariances = distinct([one.A for one in own]), [first, *distinct([one.W for one in own])]
        partition = find_partition(As, covariances, 30 ** (1 / len(own))) or find_partition(
            As, covariances, np.inf
        )
        return low_rank_horizon(own, first, partition) if partition else None

    def dense(stacks: Sequence[Stacks], states: Indices) -> Iterator[Solution]:
        return horizon_solutions(stacks, gather(P0, states, states))

    return _filter(models, [P0], low_rank, dense)


def _lifted(reduction: MarginalReduction, inner: Filter) -> Solution:
    """The filter of a reduced model, as that of the whole one."""
    marginal, stable = reduction.lift

    def lifted(gain: Operator) -> Array:
        parts = np.split(gain.dense().T, [marginal.shape[1]], axis=1)
        return (marginal.apply(parts[0]) + stable.apply(parts[1])).T[None]

    gains = [
        Gains(
            lifted(one.gain), lifted(one.noise_gain) if one.noise_gain else None, one.whitener.dense()[None]
        )
        for one in inner.steps
    ]
    uncorrected = Operator.vstack(reduction.project).T.apply(inner._uncorrected())
    covariance = partial(_ReducedCovariance, reduction, inner)
    return Solution(np.arange(1), gains, covariance, reduction, None, uncorrected[None])


def _filter(
    models: Sequence[FilterModel],
    covariances: Sequence[Operator],
    low_rank: Callable[[Sequence[FilterModel], Indices], Solution | None],
    dense: Callable[[Sequence[Stacks], Indices], Iterator[Solution]],
) -> Filter:
    models = _sharing(models)
    parts: list[Part] = []
    for batch in reversed(_batches(distinct(models), covariances)):  # the largest first, to refuse at once
        states, channels = batch.states.shape[1], batch.outputs.shape[1]
        fits = max(states, channels) <= DENSE_LIMIT
        fits &= len(distinct(models)) * (states + channels) ** 2 <= DENSE_ENTRIES
        left = np.ones(len(batch.states), dtype=bool)
        if states >= SMALLEST_LOW_RANK and channels <= min(states / 5, LOW_RANK_CHANNELS):
            for item in range(len(left)):
                one = batch.take(np.array([item]))
                try:
                    solution = low_rank(_restricted(models, one), one.states[0])
                except InputError:
                    if not fits:
                        raise
                    continue
                if solution:
                    parts.append((one, solution))
                    left[item] = False
        if left.any():
            if not fits:
                raise _too_large(states, channels)
            rest = batch.take(np.flatnonzero(left))
            parts += [(rest.take(found.items), found) for found in dense(_stacks(models, rest), rest.states)]
    return Filter(tuple(_step(parts, step, model) for step, model in enumerate(models)), tuple(parts))


def _sharing(models: Sequence[FilterModel]) -> list[FilterModel]:
    """The models, with one object for those that hold the very same operators."""
    seen: dict[FilterModel, FilterModel] = {}
    return [seen.setdefault(model, model) for model in models]


def _batches(models: Sequence[FilterModel], covariances: Sequence[Operator]) -> list[Batch]:
    channels, states = models[0].C.shape
    if 0 < states < SMALLEST_SPLIT and channels < 4 * SMALLEST_SPLIT:
        return [Batch(np.arange(states)[None], np.arange(channels)[None])]
    links = [(P, 0, 0) for P in covariances]
    for model in models:
        links += [(model.A, 0, 0), (model.W, 0, 0), (model.C, states, 0), (model.V, states, states)]
        links += [] if model.cross is None else [(model.cross, 0, states)]
    return components(states, channels, dict.fromkeys(links))


def _restricted(models: Sequence[FilterModel], component: Batch) -> Sequence[FilterModel]:
    x, s = component.states[0], component.outputs[0]
    if (len(s), len(x)) == models[0].C.shape:
        return models

    def restricted(model: FilterModel) -> FilterModel:
        A, W = (operator.rows(x).columns(x) for operator in (model.A, model.W))
        cross = None if model.cross is None else model.cross.rows(x).columns(s)
        return FilterModel(A, model.C.rows(s).columns(x), W, model.V.rows(s).columns(s), cross)

    return map_distinct(restricted, models)


def _stacks(models: Sequence[FilterModel], batch: Batch) -> list[Stacks]:
    x, s = batch

    def stacks(model: FilterModel) -> Stacks:
        cross = None if model.cross is None else gather(model.cross, x, s)
        A, W = gather(model.A, x, x), gather(model.W, x, x)
        return Stacks(A, gather(model.C, s, x), W, gather(model.V, s, s), cross)

    return map_distinct(stacks, models)


def _step(parts: Sequence[Part], step: int, model: FilterModel) -> FilterStep:
    channels, states = model.C.shape
    found = [(solution.gains[step], x, s) for (x, s), solution in parts]
    noise_gains = [(gains.noise_gain, x, s) for gains, x, s in found if gains.noise_gain is not None]
    return FilterStep(
        scatter([(gains.gain, x, s) for gains, x, s in found], (states, channels)),
        None if model.cross is None else scatter(noise_gains, (states, channels)),
        scatter([(gains.whitener, s, s) for gains, _, s in found], (channels, channels)),
    )


def _undetectable(eigenvalue: complex, state: int) -> ModeError:
    return ModeError(
        f"the estimate depends on a mode (eigenvalue {describe(eigenvalue)}) that does not decay "
        "and that the measurements never see",
        eigenvalue=eigenvalue,
        state=state,
        cure="Measure that mode, leave it out of what is estimated, or set a horizon.",
    )


def _too_large(states: int, channels: int) -> InputError:
    return InputError(
        f"{states:,} states and {channels:,} channels are coupled in one Riccati equation, "
        "which is too large to solve",
        detail=f"The limit is {DENSE_LIMIT:,} of each, and lower if the matrices vary over a long horizon.\n"
        f"It is lifted for independent agents that at most {LOW_RANK_CHANNELS} channels couple,\n"
        f"if at most {MOST_BORDER:,} of their states do not decay.",
        cure="Use fewer channels or agents, or keep the agents' signals apart.",
    )
