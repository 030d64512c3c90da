"""Designs the Kalman filter of an estimator's model, and chooses how it steps.

- By matrices, with the steady-state gain or one gain for each step of a horizon. This is the usual case.
- From P0, with a gain that varies for ever, if the steady-state gain would leave the initial error in place.
- With a covariance for each run, if it is told of lost reports or is extended (see `per_run_filter`).
"""

from dataclasses import replace

import networkx as nx

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import STATE, Initial
from dpblocks.blocks.site import Realisation
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import estimator
from dpblocks.graphs.passes.filter.per_run_design import per_run_filter, require_no_feedthrough
from dpblocks.graphs.passes.filter.upstream import upstream_model
from dpblocks.graphs.passes.queries import Context, privacy_flow, remembered
from dpblocks.graphs.program.filters import FilterDesign, ScheduledFilter, filter_terms
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port


def filter_obstacle(context: Context, name: str) -> str | None:
    """The block that keeps an estimator from being the Kalman filter of the true system; None if it is that."""
    if not estimator(context, name).is_exact or _is_per_run(context, name):
        return name
    model = upstream_model(context, name)
    if not model.gains.removes(model.covariance) and (
        _is_before_noise(context, name) or not model.schedule().reaches_steady_state()
    ):
        return name
    return model.obstacle


@remembered("its gain", needs_design=True)
def design_filter(context: Context, name: str) -> FilterDesign:
    model = upstream_model(context, name)
    return FilterDesign(model, _realisation(context, name), filter_obstacle(context, name) is None)


def _realisation(context: Context, name: str) -> Realisation:
    model = upstream_model(context, name)
    if _is_per_run(context, name):
        if _is_before_noise(context, name):
            raise PrivacyError(
                "it stands before the noise, and its gain differs from run to run, so its sensitivity is unknown",
                cure="Put the GaussianMechanism before the filter.",
            )
        return per_run_filter(context, name)
    steps = enumerate(model.gains.steps)
    terms = [filter_terms(at_step(model.steps, step), gains, model.readouts) for step, gains in steps]
    constant = Realisation(terms, model.channels, Initial(model.mean), model.known)
    if model.gains.removes(model.covariance):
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
        model.steps[0], model.readouts, model.schedule(), {**layouts, STATE: model.channels}
    )
    return replace(constant, code=code)


def _is_per_run(context: Context, name: str) -> bool:
    return estimator(context, name).linearises or Port(name, "received") in context.wiring.drivers


def _is_before_noise(context: Context, name: str) -> bool:
    """Whether a mechanism's noise is sized from this filter's matrices."""
    flow, output = privacy_flow(context), Port(name, estimator(context, name).default_output)
    if output not in flow.raw:
        return False
    outputs = [Port(name, port) for port in context.wiring.blocks[name].outputs]
    reached = {port for layer in nx.bfs_layers(flow.raw_flow, outputs) for port in layer}
    return any(context.wiring.drivers[Port(mechanism, "in")] in reached for mechanism in flow.mechanisms)
