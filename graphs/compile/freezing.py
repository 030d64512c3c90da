"""Copies the answers of the passes into a Plan and its Program, which keep no link to the compilation."""

from dataclasses import replace

from dpblocks.base.metrics import MSE
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.aggregator.design import design_aggregator
from dpblocks.graphs.passes.aggregator.objective import objective
from dpblocks.graphs.passes.filter.kalman_design import design_filter
from dpblocks.graphs.passes.metric.lower_bound import lower_bound
from dpblocks.graphs.passes.metric.metric import score
from dpblocks.graphs.passes.metric.predicted_metric import predicted, why_not_riccati
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.privacy.check import check
from dpblocks.graphs.program.program import Part, Program
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring


def plan_of(diagram: Diagram, context: Context) -> Plan:
    """Freeze the design, and work out its guarantee and its metric."""
    program = _program(context)
    guarantee = check(program, context.analysis.gains)
    for caveat in guarantee.caveats:
        context.note(caveat)
    aggregators = context.wiring.of_type(Aggregator)
    designed = {
        name: design_aggregator(context, name) for name in aggregators if aggregators[name].is_designed
    }
    solved = {name: found for name, found in designed.items() if found.design}
    value, is_conditional_mean = None, False
    if scored := score(context):
        asked = objective(context)
        value = predicted(context, scored, asked)
        is_conditional_mean = scored.metric is MSE and not why_not_riccati(context, asked)
    bound = lower_bound(context, solved, value) if solved and value is not None else None
    return Plan(
        diagram,
        guarantee,
        scored.metric.name if scored else None,
        value,
        bound,
        tuple(context.notes),
        {name: found.design for name, found in solved.items() if found.design},
        replace(program, score=scored),
        tuple(name for name, found in designed.items() if found.is_chosen),
        is_conditional_mean,
    )


def _variables(wiring: Wiring, name: str) -> list[str]:
    """A block's wired inputs and its outputs, then STATE, NOISE and KNOWN."""
    block = wiring.blocks[name]
    wired = [port for port in block.inputs if Port(name, port) in wiring.drivers]
    return [*wired, *block.outputs, STATE, NOISE, KNOWN]


def _program(context: Context) -> Program:
    wiring = context.wiring
    parts = {name: _part(context, name) for name in wiring.blocks}
    ports = [Port(name, key) for name, part in parts.items() for key in part.widths]
    kalman = [
        name for name, block in wiring.of_type(Estimator).items() if block.has_kalman_gains or block.is_exact
    ]
    return Program(
        wiring,
        parts,
        order=wiring.in_order(wiring.schedule_with(lambda port: parts[port.block].feedthrough(port.name))),
        horizon=context.horizon,
        privacy=context.privacy,
        private=context.private,
        rosters=context.rosters,
        filters={name: design_filter(context, name) for name in kalman},
        score=None,
        layouts={port: queries.layout(context, *port) for port in ports},
    )


def _part(context: Context, name: str) -> Part:
    block, terms = context.wiring.blocks[name], queries.matrices(context, name)
    with context.wiring.blame(name):
        prepared = block.prepare(context.site(name))
        within_limits = block.within_limits(context.site(name))
    if isinstance(block, Aggregator) and block.memory and not context.size(Port(name, STATE)):
        block = replace(block, memory=None)  # no filter did better, so it is a static gain after all
    return Part(
        block,
        {key: context.size(Port(name, key)) for key in _variables(context.wiring, name)},
        queries.initial(context, name),
        terms,
        terms is not None and block.steps_by_matrices,
        queries.known(context, name),
        prepared,
        within_limits=within_limits,
    ).read_only()
