"""Builds the whole linear system of agents that share a disturbance or drive each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.moment import joined_initial
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import AgentModel, first_states
from dpblocks.graphs.passes.filter.upstream import assumed_network
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.topology.measured import known_input, observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class CoupledSystem:
    """x(t+1) = A x + G w, plus known inputs, on the folded states of some blocks. w is standard white noise.

    `A` and `G` have one entry, or one for each step. `first` is a square-root factor of the first covariance.
    """

    states: Sequence[tuple[str, Channels]]
    A: Sequence[Operator]
    G: Sequence[Operator]
    first: Operator


def surroundings(
    context: Context, filter_name: str, agents: Sequence[AgentModel]
) -> tuple[CoupledSystem | None, str | None]:
    """The system that these agents are part of, as the named estimator takes it to be, and any obstacle.

    There is no system if nothing random acts on the agents, so that they are independent. The obstacle says why
    the design's theory does not hold for it.
    """
    wiring = context.wiring
    network = assumed_network(context, filter_name)
    names = [one.name for one in agents]
    told, fed_back = known_input(wiring, filter_name), _fed_back(context, filter_name)

    def is_input(port: Port) -> bool:
        return (
            port == told
            or port in fed_back
            or not (port.block in context.rosters or network.terms(port.block))
        )

    everyone = dict.fromkeys([*names, *observed_agents(wiring, filter_name)])
    whole = network.view([Port(name, "x") for name in everyone], is_input)
    links = _random_links(context, whole)
    tied = set().union(*(nx.node_connected_component(links.to_undirected(), name) for name in names))
    members = [name for name in whole.blocks if name in tied]
    unknown = [
        port for port in network.view([Port(name, "x") for name in names], is_input).cuts if port != told
    ]
    obstacle = (
        f"'{unknown[0].block}' drives the agents, and the design of D leaves it out" if unknown else None
    )
    if not links.subgraph(members).number_of_edges():
        return None, obstacle

    outputs = [Port(name, "x") for name in members if name in context.rosters]
    view = network.view(outputs, is_input, lambda port: port.block not in tied)
    for name in view.blocks:
        for source in wiring.feeding(name):
            if source.block in context.rosters and source.name != "x" and source not in view.stops:
                obstacle = (
                    f"the y of '{source.block}' drives the agents, so measurement noise enters their state"
                )
    return _plant(context, view, agents), obstacle


def _fed_back(context: Context, filter_name: str) -> set[Port]:
    """The outputs that depend on a design or on privacy noise, other than through the estimator's known input."""
    wiring, flow = context.wiring, privacy_flow(context)
    graph = flow.flow.subgraph(set(flow.flow) - {known_input(wiring, filter_name)})
    starts = [
        port for port in graph if wiring.blocks[port.block].is_designed or port.block in flow.mechanisms
    ]
    return {port for layer in nx.bfs_layers(graph, starts) for port in layer}


def _random_links(context: Context, view: View) -> nx.DiGraph:
    """The wires of a view that carry something random. A filter knows the others exactly."""
    graph = nx.DiGraph()
    graph.add_nodes_from(view.blocks)
    for name in view.blocks:
        graph.add_edges_from(
            (port.block, name) for port in context.wiring.feeding(name) if port not in view.stops
        )
    random = [
        name
        for name in view.blocks
        if name in context.rosters or context.size(Port(name, NOISE)) or queries.initial(context, name).spread
    ]
    return graph.subgraph(name for layer in nx.bfs_layers(graph, random) for name in layer)


def _plant(context: Context, view: View, agents: Sequence[AgentModel]) -> CoupledSystem:
    states, noises = view.variables(STATE), view.variables(NOISE)
    snapshots = [view.at(step) for step in view.steps(context.horizon)]
    _, first = joined_initial(first_states(context, [port.block for port in states], agents))
    return CoupledSystem(
        [(port.block, queries.layout(context, *port)) for port in states],
        [one.next_state(states) for one in snapshots],
        [one.next_state(noises) for one in snapshots],
        first,
    )
