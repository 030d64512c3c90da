"""Follows the wires around an aggregator: to its noise, on to the estimators, and back along other channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import networkx as nx

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.aggregator.objective import Goal, goals_of_readers, objective
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.topology.measured import known_input
from dpblocks.graphs.topology.ports import Port


@dataclass(frozen=True)
class Served:
    """The goals that an aggregator's output serves, and the blocks between it and each mechanism on the way.

    `obstacle` says why the goals are not just what the metric asks of that output.
    """

    goals: Sequence[Goal]
    routes: Mapping[str, Sequence[str]]
    obstacle: str | None

    @property
    def filter(self) -> str:
        return self.goals[0].filter


def routes_to_noise(context: Context, name: str) -> dict[str, list[str]]:
    """The blocks between an aggregator and each mechanism that it feeds with no other designed block between."""
    flow, blocks, start = privacy_flow(context), context.wiring.blocks, Port(name, "out")
    if start not in flow.raw:
        return {}
    graph = nx.subgraph_view(
        flow.raw_flow, filter_node=lambda port: port == start or not blocks[port.block].is_designed
    )
    paths = nx.single_source_shortest_path(graph, start)
    sources = {mechanism: context.wiring.drivers[Port(mechanism, "in")] for mechanism in flow.mechanisms}
    return {
        mechanism: [port.block for port in paths[source][1:]]
        for mechanism, source in sources.items()
        if source in paths and flow.mechanisms[mechanism].sigma != 0
    }


def behind_filter(context: Context, name: str) -> tuple[list[str], list[str]]:
    """The mechanisms and the agents that an estimator measures, and the blocks on the way. Known signals aside."""
    wiring = context.wiring
    mechanisms = privacy_flow(context).mechanisms
    told = known_input(context.wiring, name)
    between, stops = wiring.upstream(
        [wiring.drivers[Port(name, "in")]],
        lambda port: (
            is_deterministic(context, port)
            or port == told
            or port.block == name
            or port.block in mechanisms
            or port.block in context.rosters
        ),
    )
    return list(
        dict.fromkeys(port.block for port in stops if port != told and not is_deterministic(context, port))
    ), between


def is_deterministic(context: Context, output: Port) -> bool:
    """Whether a signal is fixed in advance, so that it tells a filter nothing and hides nothing from it."""
    blocks, _ = context.wiring.upstream([output], lambda _: False)
    if any(name in context.rosters for name in blocks):
        return False
    return not any(
        context.size(Port(name, NOISE)) or queries.initial(context, name).spread for name in blocks
    )


def served_by(context: Context, name: str) -> Served | None:
    """None if no estimate that is put to use depends on the aggregator's noisy output."""
    routes, metric = routes_to_noise(context, name), objective(context)

    def fed(goals: Sequence[Goal]) -> list[Goal]:
        return [goal for goal in goals if set(routes) & set(behind_filter(context, goal.filter)[0])]

    goals, obstacle = fed(metric.goals), metric.obstacle
    if not goals:
        if not (goals := fed(goals_of_readers(context))):
            return None
        obstacle = (
            f"D is designed for the estimate that is read from '{goals[0].filter}', which is not the metric"
        )
    used = {source for goal in goals for source in behind_filter(context, goal.filter)[0]}
    return Served(
        goals, {mechanism: route for mechanism, route in routes.items() if mechanism in used}, obstacle
    )


def nothing_to_optimise(context: Context, name: str) -> InputError:
    """The error for an optimal aggregator that serves no goal, with the cure for this very diagram."""
    wiring, mechanisms = context.wiring, set(routes_to_noise(context, name))
    filters = [
        other for other in wiring.of_type(Estimator) if mechanisms & set(behind_filter(context, other)[0])
    ]
    if unmodelled := [other for other, agents in wiring.of_type(Agent).items() if not agents.has_model]:
        why = f"the agents of '{unmodelled[0]}' have no model"
        cure = "Write 'D: ones' for their sum, or give them A, C, W and V."
    elif filters:
        why = f"the estimate of '{filters[0]}' is not published, scored or fed back"
        cure = f"Wire '{filters[0]}' through a Readout to a Publish or a Score block, or to a controller."
    else:
        why = f"no block estimates the agents' state from '{min(mechanisms)}'"
        cure = "Follow the noise with a KalmanFilter, or give D as a matrix, such as 'D: ones' for the sum."
    return InputError(f"'D: optimal' has nothing to optimise: {why}", cure=cure)
