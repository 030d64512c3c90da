"""Expands a design, in which identical agents are folded, into a Program with a state for every agent."""

from collections.abc import Sequence

from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial, Terms
from dpblocks.blocks.channels import unfold
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.metric.scoring import Rows, Scoring
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.program.interconnect import Form, at_step
from dpblocks.graphs.program.program import Part, Probe, Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator


def program(context: Context, score: Scoring | None) -> Program:
    wiring = context.wiring
    parts = {name: _part(context, name) for name in wiring.blocks}
    order = wiring.in_order(wiring.schedule_with(lambda port: parts[port.block].feedthrough(port.name)))
    if score is None:
        return Program(wiring, parts, order, context.horizon, None, {})
    traces = {name: _probe(context, rows) for name, rows in score.traces.items()}
    return Program(wiring, parts, order, context.horizon, _probe(context, score.residual), traces)


def _part(context: Context, name: str) -> Part:
    block = context.wiring.blocks[name]
    wired = [port for port in block.inputs if Port(name, port) in context.wiring.drivers]
    layouts = {
        key: queries.layout(context, name, key) for key in (*wired, *block.outputs, STATE, NOISE, KNOWN)
    }

    def unfolded(terms: Terms) -> Terms:
        return {
            (to, source): unfold(matrix, layouts[to], layouts[source])
            for (to, source), matrix in terms.items()
        }

    steps = queries.matrices(context, name)
    distinct = {key: unfolded(terms) for key, terms in {id(terms): terms for terms in steps or ()}.items()}
    first, states = queries.initial(context, name), layouts[STATE]
    with context.wiring.blame(name):
        prepared = block.prepare(context.site(name))
    return Part(
        block,
        {key: layout.width for key, layout in layouts.items()},
        Initial(states.unfold_vector(first.mean), first.spread and unfold(first.spread, states, states)),
        None if steps is None else [distinct[id(terms)] for terms in steps],
        steps is not None and block.steps_by_matrices,
        queries.known(context, name),
        prepared,
    )


def _probe(context: Context, pieces: Sequence[Rows]) -> Probe:
    def stacked(step: int) -> Form:
        forms = [(rows.layout, at_step(rows.steps, step)) for rows in pieces]
        columns = {port: queries.layout(context, *port) for _, form in forms for port in form}
        return {
            port: Operator.vstack(
                [
                    unfold(form[port], rows, layout)
                    if port in form
                    else Operator.zeros(rows.width, layout.width)
                    for rows, form in forms
                ]
            )
            for port, layout in columns.items()
        }

    steps = range(max(len(rows.steps) for rows in pieces))
    return Probe(sum(rows.layout.width for rows in pieces), [stacked(step) for step in steps])
