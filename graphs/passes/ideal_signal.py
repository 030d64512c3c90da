"""What a signal stands for: the function of the true state that it would equal without error, noise or lag.

Matrices carry the meaning along. Any other block with one input, and as many channels out as in, leaves it as
it is. So a published estimate is held against L x, wherever the noise is added.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from dpblocks.blocks.block import STATE, Terms
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.library.lqg import LQRGain
from dpblocks.blocks.library.sources import Noise, Source
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import estimated, observed_agents
from dpblocks.graphs.passes.interconnect import Form, View, at_step, combine
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class IdealSignal:
    """A form, at each step, in estimates, agents' signals and sources. It `is_exact` if the signal equals it."""

    steps: Sequence[Form]
    is_exact: bool


def intent_view(context: Context, output: Port) -> View:
    blocks = context.wiring.blocks
    return context.network(_carried).view(
        [output],
        lambda port: isinstance(blocks[port.block], Agent | KalmanFilter | Source),
        lambda port: isinstance(blocks[port.block], Noise),
    )


def intent(context: Context, output: Port) -> IdealSignal | None:
    """None where the signal's meaning cannot be followed."""
    view = intent_view(context, output)
    if any(port.name == "innovation" for port in view.cuts):
        return None
    if not nx.is_directed_acyclic_graph(context.wiring.graph.subgraph(view.blocks)):
        return None
    if not all(view.network.terms(name) for name in view.blocks):
        return None
    is_exact = len(view.stops) == len(view.cuts) and all(
        context.wiring.blocks[name].is_static_gain for name in view.blocks
    )
    return IdealSignal([view.at(step).signal(output) for step in view.steps(context.horizon)], is_exact)


def truth(context: Context, meant: IdealSignal) -> list[Form] | None:
    """An intent in terms of the agents' true states and the sources. None if a filter's state is not theirs."""
    meanings = {port: _meaning(context, port) for port in meant.steps[0]}
    if not all(meanings.values()):
        return None
    steps = max(len(meant.steps), *map(len, meanings.values()), 1)
    return [
        combine(
            (matrix, at_step(meanings[port], step)) for port, matrix in at_step(meant.steps, step).items()
        )
        for step in range(steps)
    ]


def _meaning(context: Context, port: Port) -> list[Form]:
    block, identity = context.wiring.blocks[port.block], Operator.identity(context.size(port))
    if isinstance(block, Agent) and port.name == "y":
        return [
            {Port(port.block, "x"): terms["y", STATE]}
            for terms in queries.matrices(context, port.block) or ()
        ]
    if not isinstance(block, KalmanFilter):
        return [{port: identity}]
    states = [Port(name, "x") for name in observed_agents(context.wiring, port.block)]
    if sum(queries.layout(context, *state).width for state in states) != estimated(context, port.block).width:
        return []
    form, first = {}, 0
    for state in states:
        if block.own_model:
            queries.layout(context, *state).require_unfolded()
        form[state] = identity.columns(slice(first, first + context.size(state)))
        first += context.size(state)
    return [form]


def _carried(context: Context, name: str) -> Sequence[Terms] | None:
    block = context.wiring.blocks[name]
    if isinstance(block, LQRGain):
        return None
    if block.is_static_gain:
        return queries.matrices(context, name)
    outputs = [port for port in block.outputs if port not in block.public_outputs]
    if len(block.inputs) != 1 or len(outputs) != 1:
        return None
    way_in, way_out = (queries.layout(context, name, ports[0]) for ports in (block.inputs, outputs))
    if not way_in.matches(way_out):
        return None
    return [{(outputs[0], block.inputs[0]): Operator.identity(way_in.folded_width)}]
