"""Designs the Kalman filter of an estimator's model, and chooses how it steps.

- By matrices, with the steady-state gain or one gain for each step of a horizon. This is the usual case.
- From P0, with a gain that varies for ever, if the steady-state gain would leave the initial error in place.
- With a covariance for each run, if it is told of lost reports or is extended (see `per_run_filter`).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import networkx as nx

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial, Moment, Terms
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.estimator import Estimator, Realisation
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import estimator
from dpblocks.graphs.passes.filter.per_run_design import per_run_filter, require_no_feedthrough
from dpblocks.graphs.passes.filter.upstream import (
    Readout,
    Upstream,
    UpstreamModel,
    upstream_model,
)
from dpblocks.graphs.passes.queries import Context, privacy_flow, remembered
from dpblocks.graphs.program.interconnect import at_step, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import Filter, FilterStep, horizon_filter, steady_filter
from dpblocks.theory.kalman.schedule import GainSchedule
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class FilterDesign:
    """How an estimator steps. It `is_exact` if it is the Kalman filter of the true system."""

    model: UpstreamModel
    realisation: Realisation
    is_exact: bool
    _gains: Callable[[], Filter]

    @property
    def gains(self) -> Filter:
        """The Kalman filter of the linear model with no report lost: in steady state, or over the horizon."""
        return self._gains()


@dataclass(frozen=True, eq=False)
class ScheduledFilter:
    """Steps a filter that starts from P0. All runs share its gains. The model is folded, and its signals are not."""

    upstream: Upstream
    readouts: Mapping[str, Readout]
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
        """On a record, where error bars are wanted, an `OnlineFilter` takes this filter's place."""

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
    def _readouts(self) -> dict[str, Readout]:
        return {
            port: Readout(unfold(matrix, self.layouts[port], self.layouts[STATE]), is_prior)
            for port, (matrix, is_prior) in self.readouts.items()
        }


def unfolded_gains(gains: FilterStep, states: Channels, inputs: Channels) -> FilterStep:
    return FilterStep(
        unfold(gains.gain, states, inputs),
        gains.noise_gain and unfold(gains.noise_gain, states, inputs),
        unfold(gains.whitener, inputs, inputs),
    )


def filter_terms(upstream: Upstream, gains: FilterStep, readouts: Mapping[str, Readout]) -> Terms:
    """One step of the filter. Its state is the prior."""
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


def filter_obstacle(context: Context, name: str) -> str | None:
    """The block that keeps an estimator from being the Kalman filter of the true system; None if it is that."""
    if not estimator(context, name).is_exact or _is_per_run(context, name):
        return name
    model = upstream_model(context, name)
    if _must_start_from_P0(context, name) and (
        _is_before_noise(context, name) or not _schedule(model).reaches_steady_state()
    ):
        return name
    return model.obstacle


@remembered("its gain", needs_design=True)
def kalman_gains(context: Context, name: str) -> Filter:
    model = upstream_model(context, name)
    distinct = [step.model for step in model.steps]
    if context.horizon is None:
        return steady_filter(distinct[0])
    return horizon_filter([at_step(distinct, step) for step in range(context.horizon + 1)], model.covariance)


@remembered("its gain", needs_design=True)
def design_filter(context: Context, name: str) -> FilterDesign:
    model, gains = upstream_model(context, name), partial(kalman_gains, context, name)
    return FilterDesign(model, _realisation(context, name), filter_obstacle(context, name) is None, gains)


def terms_by_step(context: Context, name: str, steps: int) -> Sequence[Terms] | None:
    """Any block's exact terms, good for so many steps. A filter that starts from P0 has other terms at each."""
    if not isinstance(context.wiring.blocks[name], Estimator) or not estimator(context, name).is_exact:
        return queries.exact_terms(context, name)
    code = design_filter(context, name).realisation.code
    if not isinstance(code, ScheduledFilter):
        return queries.exact_terms(context, name)
    return [filter_terms(code.upstream, code.schedule.at(t), code.readouts) for t in range(steps)]


def _realisation(context: Context, name: str) -> Realisation:
    model = upstream_model(context, name)
    if _is_per_run(context, name):
        if _is_before_noise(context, name):
            raise PrivacyError(
                "it stands before the noise, and its gain differs from run to run, so its sensitivity is unknown",
                cure="Put the GaussianMechanism before the filter.",
            )
        return per_run_filter(context, name)
    steps = enumerate(kalman_gains(context, name).steps)
    terms = [filter_terms(at_step(model.steps, step), gains, model.readouts) for step, gains in steps]
    constant = Realisation(terms, model.channels, Initial(model.mean), model.known)
    if not _must_start_from_P0(context, name):
        return constant
    if _is_before_noise(context, name) or not estimator(context, name).is_exact:
        context.note(
            f"'{name}' never corrects its initial error in a state that has no process noise, since it must keep "
            "its steady-state gain. Give that state some process noise, or set a horizon."
        )
        return constant
    require_no_feedthrough(model)
    layouts = {port: queries.layout(context, name, port) for port in ("in", *model.readouts)}
    code = ScheduledFilter(
        model.steps[0], model.readouts, _schedule(model), {**layouts, STATE: model.channels}
    )
    return replace(constant, code=code)


def _schedule(model: UpstreamModel) -> GainSchedule:
    return GainSchedule(model.steps[0].model, model.covariance)


def _is_per_run(context: Context, name: str) -> bool:
    return estimator(context, name).linearises or Port(name, "received") in context.wiring.drivers


def _must_start_from_P0(context: Context, name: str) -> bool:
    return not kalman_gains(context, name).removes(upstream_model(context, name).covariance)


def _is_before_noise(context: Context, name: str) -> bool:
    """Whether a mechanism's noise is sized from this filter's matrices."""
    flow, output = privacy_flow(context), Port(name, estimator(context, name).default_output)
    if output not in flow.raw:
        return False
    outputs = [Port(name, port) for port in context.wiring.blocks[name].outputs]
    reached = {port for layer in nx.bfs_layers(flow.raw_flow, outputs) for port in layer}
    return any(context.wiring.drivers[Port(mechanism, "in")] in reached for mechanism in flow.mechanisms)
