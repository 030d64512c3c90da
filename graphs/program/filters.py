"""A designed Kalman filter as data: the linear model behind its input, its gains, and its terms for one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

from dpblocks.blocks.block import KNOWN, NOISE, STATE, Known, Moment, Terms
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.site import Realisation
from dpblocks.graphs.program.interconnect import View, at_step, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import Filter, FilterModel, FilterStep, horizon_filter, steady_filter
from dpblocks.theory.kalman.periodic import periodic_filter
from dpblocks.theory.kalman.schedule import GainSchedule
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class Upstream:
    """What a filter's input comes from, at one step: the next state and the input, by their sources.

    The sources are STATE, NOISE (standard normal), and "u" and KNOWN where the filter has them.
    """

    next_state: Mapping[str, Operator]
    measured: Mapping[str, Operator]

    @property
    def model(self) -> FilterModel:
        G, H = self.next_state[NOISE], self.measured[NOISE]
        correlated = (G.used_columns() & H.used_columns()).any()
        return FilterModel(
            self.next_state[STATE], self.measured[STATE], G @ G.T, H @ H.T, G @ H.T if correlated else None
        )


class StateReadout(NamedTuple):
    """An output of a filter: a matrix times its state, before the step's measurement or after it."""

    matrix: Operator
    is_prior: bool


@dataclass(frozen=True)
class UpstreamModel:
    """The linear system behind an estimator's input, on folded channels.

    `states` lists the blocks whose states it holds, and `readouts` picks the filter's outputs out of them. The first
    state has this `mean` and `covariance`. `obstacle` names a block that makes the model differ from the truth.
    `view` holds the blocks that it was built from; a model of the filter's own has none.
    """

    steps: Sequence[Upstream]
    states: Sequence[tuple[str, Channels]]
    readouts: Mapping[str, StateReadout]
    mean: Array
    covariance: Operator
    known: Known | None
    obstacle: str | None
    view: View | None
    horizon: int | None

    @property
    def channels(self) -> Channels:
        return Channels.joined(layout for _, layout in self.states)

    @cached_property
    def gains(self) -> Filter:
        """The model's Kalman filter with no report lost: in steady state, periodic, or over the horizon."""
        distinct = [step.model for step in self.steps]
        if self.horizon is None:
            return periodic_filter(distinct, self.covariance) if distinct[1:] else steady_filter(distinct[0])
        return horizon_filter([at_step(distinct, step) for step in range(self.horizon + 1)], self.covariance)

    def schedule(self) -> GainSchedule:
        """The gains of a constant model's filter that starts from P0."""
        return GainSchedule(self.steps[0].model, self.covariance)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A worker gets the model without its `gains`, whose covariances can be large and are seldom needed."""
        return type(self), tuple(getattr(self, one.name) for one in fields(self))


@dataclass(frozen=True)
class FilterDesign:
    """An estimator's model, and how it steps. It `is_exact` if it is the Kalman filter of the true system."""

    model: UpstreamModel
    realisation: Realisation
    is_exact: bool

    @property
    def gains(self) -> Filter:
        return self.model.gains


def upstream_at(view: View, name: str, step: int) -> Upstream:
    """The system behind the input of the filter `name`, composed from the blocks of a view."""
    snapshot = view.at(step)
    source = view.network.wiring.drivers[Port(name, "in")]
    sources = {kind: view.variables(kind) for kind in (STATE, NOISE, KNOWN)} | {"u": list(view.cuts)}
    sources = {kind: ports for kind, ports in sources.items() if ports or kind in (STATE, NOISE)}
    form, rows = snapshot.signal(source), view.network.size(source)
    return Upstream(
        {kind: snapshot.next_state(ports) for kind, ports in sources.items()},
        {kind: snapshot.matrix(form, rows, ports) for kind, ports in sources.items()},
    )


@dataclass(frozen=True, eq=False)
class ScheduledFilter:
    """Steps a filter that starts from P0. All runs share its gains. The model is folded, and its signals are not."""

    upstream: Upstream
    readouts: Mapping[str, StateReadout]
    schedule: GainSchedule
    layouts: Mapping[str, Channels]
    _latest: dict[int, FilterStep] = field(default_factory=dict)

    def output(self, step: Moment, port: str) -> Array:
        if port == "innovation":
            return self._gains(step.t).whitener.apply(self._innovation(step))
        matrix, is_prior = self._readouts[port]
        return matrix.apply(step.state if is_prior else self._updated(step))

    def update(self, step: Moment) -> Array:
        state = self._applied(self._upstream.next_state, self._updated(step), step)
        noise_gain = self._gains(step.t).noise_gain
        return state + noise_gain.apply(self._innovation(step)) if noise_gain else state

    def error_variances(self, step: Moment, port: str, L: Array) -> None:
        """On a record, where error bars are wanted, a `VaryingFilter` takes this filter's place."""

    def terms_at(self, t: int) -> Terms:
        """The filter's terms at step t, on folded channels."""
        return filter_terms(self.upstream, self.schedule.at(t), self.readouts)

    def _innovation(self, step: Moment) -> Array:
        return step.input - self._applied(self._upstream.measured, step.state, step)

    def _updated(self, step: Moment) -> Array:
        return step.state + self._gains(step.t).gain.apply(self._innovation(step))

    def _applied(self, matrices: Mapping[str, Operator], state: Array, step: Moment) -> Array:
        values = {KNOWN: step.known, **step.inputs}
        parts = (
            matrix.apply(value) for key, matrix in matrices.items() if (value := values.get(key)) is not None
        )
        return sum(parts, matrices[STATE].apply(state))

    def _gains(self, t: int) -> FilterStep:
        if (found := self._latest.get(t)) is None:
            found = unfolded_gains(self.schedule.at(t), self.layouts[STATE], self.layouts["in"])
            self._latest.clear()
            self._latest[t] = found
        return found

    @cached_property
    def _upstream(self) -> Upstream:
        def whole(matrices: Mapping[str, Operator], rows: Channels) -> dict[str, Operator]:
            return {
                source: unfold(matrix, rows, self.layouts.get(source, Channels.of(matrix.shape[1])))
                for source, matrix in matrices.items()
                if source != NOISE
            }

        step = self.upstream
        return Upstream(whole(step.next_state, self.layouts[STATE]), whole(step.measured, self.layouts["in"]))

    @cached_property
    def _readouts(self) -> dict[str, StateReadout]:
        return {
            port: StateReadout(unfold(matrix, self.layouts[port], self.layouts[STATE]), is_prior)
            for port, (matrix, is_prior) in self.readouts.items()
        }


def unfolded_gains(gains: FilterStep, states: Channels, inputs: Channels) -> FilterStep:
    return FilterStep(
        unfold(gains.gain, states, inputs),
        gains.noise_gain and unfold(gains.noise_gain, states, inputs),
        unfold(gains.whitener, inputs, inputs),
    )


def filter_terms(upstream: Upstream, gains: FilterStep, readouts: Mapping[str, StateReadout]) -> Terms:
    """The terms of one step of a Kalman filter, whose state is the prior."""
    states, channels = gains.gain.shape
    identity = Operator.identity(states)
    innovation = {
        source: -matrix
        for source, matrix in upstream.measured.items()
        if source != NOISE and matrix.used_columns().any()
    }
    innovation["in"] = Operator.identity(channels)
    updated = combine([(identity, {STATE: identity}), (gains.gain, innovation)])
    told = {source: matrix for source, matrix in upstream.next_state.items() if source not in (STATE, NOISE)}
    parts = [(upstream.next_state[STATE], updated), (identity, told)]
    if gains.noise_gain:
        parts.append((gains.noise_gain, innovation))
    targets = {
        **{
            port: {STATE: matrix} if is_prior else combine([(matrix, updated)])
            for port, (matrix, is_prior) in readouts.items()
        },
        "innovation": combine([(gains.whitener, innovation)]),
        STATE: combine(parts),
    }
    return {(target, source): matrix for target, form in targets.items() for source, matrix in form.items()}
