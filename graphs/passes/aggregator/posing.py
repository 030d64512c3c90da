"""Gathers from the wiring what an aggregator's design problem is made of, and checks that nothing is left out.

That is the matrix from the measurements to its input, the agents behind them, whatever drives those agents, and
any other noisy channel through which the estimator learns about them.
"""

from collections.abc import Sequence

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.coupling import CoupledSystem, surroundings
from dpblocks.graphs.passes.aggregator.problem import PosedProblem
from dpblocks.graphs.passes.aggregator.routes import Served, behind_filter, is_deterministic
from dpblocks.graphs.passes.filter.filter_model import (
    AgentModel,
    assumed_models,
    estimator,
    true_model,
)
from dpblocks.graphs.passes.filter.upstream import assumed_network, ways_to_approximate
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator


def pose(context: Context, name: str, served: Served) -> PosedProblem:
    """The problem of an aggregator that serves some goals."""
    own = measurement_path(context, name, served.filter)
    if (block := first_dynamic_block(own)) is not None:
        ways = [] if own.network.terms(block) else ways_to_approximate(context, block)
        hint = "".join(f", or {way}" for way in ways)
        if "received" in set(context.wiring.blocks[block].outputs) & set(
            estimator(context, served.filter).inputs
        ):
            hint += (
                f". Better, tell the filter what is lost: wire '{block}.received -> {served.filter}.received'"
            )
        raise InputError(
            f"'D: optimal' needs its input to be a constant matrix times the measurements, and '{block}' is not one",
            cure=f"Move '{block}' after the aggregator, or give D as a matrix{hint}.",
        )
    assumed = {model.name: model for model in assumed_models(context, served.filter)}

    def models(views: Sequence[View]) -> list[AgentModel]:
        names = dict.fromkeys(port.block for view in views for port in view.cuts)
        return [assumed.get(agents) or true_model(context, agents) for agents in names]

    plant, unposed = surroundings(context, served.filter, models([own]))
    side, left_out = _side_channels(context, name, served, plant)
    views = {name: own, **side}
    agents = models(list(views.values()))
    if len(agents) > len(own.cuts):
        plant, unposed = surroundings(context, served.filter, agents)

    def matrix(other: str) -> Operator:
        source, snapshot = context.wiring.drivers[Port(other, "in")], views[other].at(0)
        return snapshot.matrix(
            snapshot.signal(source), context.size(source), [Port(one.name, "y") for one in agents]
        )

    if not (path := matrix(name)).used_columns().any():
        raise InputError("no measurement reaches it, so 'D: optimal' has nothing to choose from")
    released = [
        Operator.diagonal(1 / noise_calibration.sigma(context, other)) @ matrix(other) for other in side
    ]
    obstacles = [
        served.obstacle,
        unposed,
        left_out,
        *(_not_as_posed(context, view) for view in views.values()),
    ]
    obstacle = next(filter(None, obstacles), None)
    inputs = queries.layout(context, name, "in")
    return PosedProblem(
        context,
        served,
        agents,
        inputs,
        path,
        Operator.vstack(released) if side else None,
        plant,
        obstacle,
        left_out is not None,
    )


def measurement_path(context: Context, name: str, filter_name: str) -> View:
    """The blocks from the agents' measurements to a block's input, as an estimator takes them to be."""
    raw = privacy_flow(context).raw
    return assumed_network(context, filter_name).view(
        [context.wiring.drivers[Port(name, "in")]],
        lambda port: port in raw and port.block in context.rosters,
        lambda port: port not in raw,
    )


def first_dynamic_block(view: View) -> str | None:
    """A block of a view that is not one constant matrix, if there is any."""
    for name in view.blocks:
        terms = view.network.terms(name)
        if len(terms) != 1 or any(STATE in key for key in terms[0]):
            return name
    return None


def _random_inputs(context: Context, path: View) -> list[str]:
    """The blocks that add anything random to a path from the measurements."""
    return sorted(port.block for port in path.stops - set(path.cuts) if not is_deterministic(context, port))


def _not_as_posed(context: Context, path: View) -> str | None:
    """Why a path carries anything but a matrix times y = C x + v, the only thing that the problem knows."""
    blocks = context.wiring.blocks
    if others := _random_inputs(context, path):
        return f"'{others[0]}' is mixed into the measurements"
    for name in path.blocks:
        if not blocks[name].is_static_gain:
            return f"'{name}' acts on the measurements, and is not a matrix"
    for port in path.cuts:
        if not blocks[port.block].behaves_as(Agent):
            return f"'{port.block}' has code of its own"
    return None


def _side_channels(
    context: Context, name: str, served: Served, plant: CoupledSystem | None
) -> tuple[dict[str, View], str | None]:
    """The other mechanisms that tell the estimator about the same agents, and why any more had to be left out."""
    mechanisms, blocks = privacy_flow(context).mechanisms, context.wiring.blocks
    coupled = {block for block, _ in plant.states} if plant else set()
    related = {
        agents: seen | (agents in coupled) for agents, seen in noise_calibration.sees(context, name).items()
    }
    side, obstacle = {}, None
    for other in dict.fromkeys(
        source for goal in served.goals for source in behind_filter(context, goal.filter)[0]
    ):
        if other in served.routes:
            continue
        if other in mechanisms:
            path = measurement_path(context, other, served.filter)
            overlaps = any(
                (related[agents] & seen).any()
                for agents, seen in noise_calibration.sees(context, other).items()
            )
            if not overlaps and not _random_inputs(context, path):
                continue
            is_fixed = not any(
                blocks[block].is_designed for block in path.blocks
            ) and not first_dynamic_block(path)
            if overlaps and is_fixed and mechanisms[other].sigma != 0:
                side[other] = path
                continue
        elif other in related and not related[other].any():
            continue
        obstacle = f"'{served.filter}' also learns from '{other}', which the design of D leaves out"
    return side, obstacle
