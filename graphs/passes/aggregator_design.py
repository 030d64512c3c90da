"""The optimal aggregator of a diagram: the problem that its surroundings pose, and the answer in their terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.library.publish import Publish
from dpblocks.blocks.library.static import Concat, Gain, Multiplier
from dpblocks.blocks.parameters.matrices import form_of, read
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map
from dpblocks.design.problem.definition import Problem
from dpblocks.design.solve import Design, solve
from dpblocks.graphs.passes import privacy_budget, queries
from dpblocks.graphs.passes.aggregator_problem import Cohort, cohort_of, static_path
from dpblocks.graphs.passes.filter_model import known_input
from dpblocks.graphs.passes.metric import Goal, goals
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.passes.sensitivity import exposure
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class Aggregation:
    """An optimal D. It `is_proven` if the problem solved is the diagram's own, so that its bound holds there."""

    matrix: SignalMatrix
    design: Design | None = None
    is_proven: bool = True


@remembered(
    "its optimal D", "Give one of the aggregators a matrix, or the mechanisms a 'share'.", needs_design=True
)
def design_aggregator(context: Context, name: str) -> Aggregation:
    block, inputs = context.wiring.blocks[name], queries.layout(context, name, "in")
    assert isinstance(block, Aggregator)
    routes = _routes_to_noise(context, name)
    if not routes:
        context.note(f"'{name}' passes its input on unchanged, which is optimal where no noise comes next.")
        return Aggregation(SignalMatrix((Operator.identity(inputs.folded_width),), inputs))
    mechanisms = {mechanism: route for mechanism, route in routes.items() if _served(context, [mechanism])}
    served = _served(context, list(mechanisms))
    if not served:
        cure = (
            "Follow the noise with a KalmanFilter, and publish its estimate through a Readout or an LQRGain."
        )
        raise InputError("'D: optimal' has nothing to optimise", cure=cure)

    side, is_whole = _side_channels(context, name, list(mechanisms), served)
    cohort = cohort_of(context, name, served, side)
    after = _matrix_after(context, next(iter(mechanisms.values())))
    max_rows = min(
        filter(
            None,
            [
                block.max_rows,
                context.options.max_rows,
                after is not None and int(np.linalg.matrix_rank(after)),
            ],
        ),
        default=None,
    )
    noise = float(np.sum([_multiplier(context, mechanism) ** -2.0 for mechanism in mechanisms]) ** -0.5)
    weights, constant = cohort.objective(served)
    problem = Problem(
        cohort.population, weights, noise, context.horizon, constant, cohort.premix, cohort.given
    )
    try:
        design = solve(problem, replace(context.options, max_rows=max_rows))
    except ModeError as error:
        raise cohort.name_the_mode(error) from None
    for note in design.notes:
        context.note(f"'{name}': {note}")

    is_proven = is_whole and cohort.is_exact and _is_direct(context, mechanisms, served)
    D = cohort.on_inputs(design.D if after is None else _behind(after, design.D, cohort))
    return Aggregation(SignalMatrix((D,), Channels.of(D.shape[0])), design, is_proven)


def _routes_to_noise(context: Context, name: str) -> dict[str, list[str]]:
    """The blocks between an aggregator and each mechanism that it feeds, unless a later stage has the last word."""
    spread, blocks, start = exposure(context), context.wiring.blocks, Port(name, "out")
    if start not in spread.raw:
        return {}

    def is_open(port: Port) -> bool:
        block = blocks[port.block]
        return port == start or not (
            isinstance(block, KalmanFilter) or (isinstance(block, Aggregator) and block.is_optimal)
        )

    paths = nx.single_source_shortest_path(nx.subgraph_view(spread.raw_flow, filter_node=is_open), start)
    sources = {mechanism: context.wiring.drivers[Port(mechanism, "in")] for mechanism in spread.mechanisms}
    return {
        mechanism: [port.block for port in paths[source][1:]]
        for mechanism, source in sources.items()
        if source in paths and spread.mechanisms[mechanism].sigma != 0
    }


def _behind_filter(context: Context, name: str) -> tuple[list[str], list[str]]:
    """The mechanisms that feed a filter, and the blocks between."""
    wiring, mechanisms, told = context.wiring, exposure(context).mechanisms, known_input(context.wiring, name)
    between, stops = wiring.upstream(
        [wiring.drivers[Port(name, "in")]],
        lambda port: (
            port == told or port.block == name or port.block in mechanisms or port.block in context.rosters
        ),
    )
    return [port.block for port in stops if port != told], between


def _served(context: Context, mechanisms: Sequence[str]) -> list[Goal]:
    return [goal for goal in goals(context) if set(mechanisms) & set(_behind_filter(context, goal.filter)[0])]


def _multiplier(context: Context, mechanism: str) -> float:
    fixed = exposure(context).mechanisms[mechanism].sigma
    return privacy_budget.multiplier(context, mechanism) if fixed is None else fixed


def _side_channels(
    context: Context, name: str, own: Sequence[str], served: Sequence[Goal]
) -> tuple[list[str], bool]:
    """The other mechanisms that tell the filter about the same agents, and whether that is all that does."""
    seen, side, is_whole = privacy_budget.sees(context, name), [], True
    for other in dict.fromkeys(
        source for goal in served for source in _behind_filter(context, goal.filter)[0]
    ):
        if other in own:
            continue
        if other in context.rosters:
            is_whole &= not seen[other].any()
        elif any((seen[agents] & also).any() for agents, also in privacy_budget.sees(context, other).items()):
            is_fixed = (
                static_path(context, other) is not None and exposure(context).mechanisms[other].sigma != 0
            )
            side += [other] * is_fixed
            is_whole &= is_fixed
    return side, is_whole


def _is_direct(context: Context, routes: dict[str, list[str]], served: Sequence[Goal]) -> bool:
    """Whether the aggregate gets its noise, and reaches one filter, with nothing lost or gained on the way."""
    blocks, mechanisms = context.wiring.blocks, exposure(context).mechanisms
    before = all(
        not route
        or (
            len(routes) == 1
            and mechanisms[name].sigma is None
            and all(isinstance(blocks[other], Aggregator | Gain) for other in route)
        )
        for name, route in routes.items()
    )
    between = [blocks[other] for other in _behind_filter(context, served[0].filter)[1]]
    after = all(
        type(block) in (Concat, Publish) or (type(block) is Gain and block.written is None)
        for block in between
    )
    return before and after and len({goal.filter for goal in served}) == 1


def _matrix_after(context: Context, route: Sequence[str]) -> Array | None:
    """The product of the fixed matrices between an aggregator and its noise."""
    product = None
    for name in route:
        block, scope = context.wiring.blocks[name], context.wiring.scopes[name]
        if not isinstance(block, Multiplier) or block.written is None:
            continue
        with context.wiring.blame(name):
            if product is None:
                first = block.written["each"] if form_of(block.written) == "each" else block.written
                product = np.eye(read(first, replace(scope, agents=np.ones(1, dtype=np.intp))).shape[-1])
            product = (
                read_map(block.written, scope.constant(), Channels.of(len(product))).at(0).dense() @ product
            )
            if not product.any():
                raise InputError("is zero, so no aggregator before it can matter")
    return product


def _behind(after: Array, wanted: Array, cohort: Cohort) -> Array:
    """A matrix of sensitivity 1 that `after` turns into the wanted one, up to a rotation and a scale."""
    _, values, rows = np.linalg.svd(after, full_matrices=False)
    D: Array = (rows.T / np.where(values > 0, values, 1))[:, : len(wanted)] @ wanted
    return D / cohort.sensitivity(D)
