"""Carries the solver's lower bound over to the diagram, where the problem solved is shown to be the diagram's own.

The premises, each of which is checked here or where the problem is posed:

1. The metric is the sum of the goals that D was designed for (`objective`).
2. The agents and all that acts on them are the problem's linear system (`upstream_plant`, `aggregator_problem`).
3. The noise is sized from D's sensitivity, with a share of the budget that does not depend on D.
4. The noisy aggregate reaches one estimator without loss, and that is the Kalman filter of the true system.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.design.problem.baselines import input_perturbation
from dpblocks.design.problem.definition import Problem
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.design import Aggregation
from dpblocks.graphs.passes.aggregator.objective import objective
from dpblocks.graphs.passes.aggregator.routes import behind_filter
from dpblocks.graphs.passes.metric.predicted_metric import why_not_riccati
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.program.interconnect import scaled_permutation_inverse
from dpblocks.graphs.topology.measured import known_input, observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator

# The solver and the filter reach the metric by different methods, each good to a few digits less than this.
SAME_METRIC = 1e-5


def lower_bound(context: Context, solved: Mapping[str, Aggregation], predicted: float) -> float | None:
    """A bound on the predicted metric, over all the matrices of these aggregators. None, with a note, if unproven."""
    obstacles = (obstacle for name, found in solved.items() for obstacle in _obstacles(context, name, found))
    obstacle = next(filter(None, obstacles), None)
    if obstacle is None:
        designs = [found.design for found in solved.values() if found.design]
        lossy = [name for found in solved.values() for name in _may_lose(context, found)]
        split = [name for name, found in solved.items() if found.individual]
        excess = predicted - designs[0].value
        if len(designs) == 1 and split:
            context.note(
                "The lower bound holds for every D, so its gap includes the price of the individual channels."
            )
            return min(designs[0].lower_bound, predicted)
        if not lossy + split and excess >= -SAME_METRIC * predicted:
            # What the metric has beyond the problems' values does not depend on these aggregators.
            return predicted - sum(max(design.value - design.lower_bound, 0) for design in designs)
        if len(designs) == 1 and abs(excess) <= SAME_METRIC * predicted:
            return min(designs[0].lower_bound, predicted)
        obstacle = f"the metric behind '{[*lossy, *split, *solved][0]}' is not the one that D was solved for"
    context.note(f"No lower bound is given, because {obstacle}.")
    return None


def _obstacles(context: Context, name: str, found: Aggregation) -> Iterator[str | None]:
    """For each premise, why it fails, or None."""
    blocks, posed = context.wiring.blocks, found.posed
    block = blocks[name]
    assert isinstance(block, Aggregator)
    assert posed is not None
    served = posed.served
    if block.memory:
        yield f"'{name}' has memory, and the search for its filter is local"
    if not block.behaves_as(Aggregator):
        yield f"'{name}' has code of its own"
    if block.missing:
        yield f"'{name}' is designed for lost reports, and the predicted metric is for none"
    yield posed.obstacle
    if context.horizon is None and len(set(posed.every.tolist())) > 1:
        yield f"the agents behind '{name}' measure at different rates, so its D is only the best that was found"
    yield why_not_riccati(context, metric := objective(context))
    for other in dict.fromkeys(goal.filter for goal in metric.goals):
        if _drives_unannounced(context, name, other):
            yield f"'{name}' drives agents that '{other}' estimates, other than through {other}.u"
    for other in sorted({goal.filter for goal in served.goals} - {served.filter}):
        yield f"'{name}' serves both '{served.filter}' and '{other}'"
    for mechanism, route in served.routes.items():
        yield _why_noise_differs(context, name, mechanism)
        if found.design and _gains_by_own_noise(context, mechanism, posed.problem, found.design.lower_bound):
            yield f"input perturbation does better: it needs no more noise for the 'colluding' of '{mechanism}'"
        for other in route:
            is_constant = blocks[other].is_static_gain and len(queries.matrices(context, other) or ()) == 1
            if not is_constant or len(context.wiring.feeding(other)) > 1:
                yield f"'{other}', between '{name}' and its noise, is not one constant matrix"
    for other in behind_filter(context, served.filter)[1]:
        if not blocks[other].is_static_gain:
            yield f"'{other}' acts on the input of '{served.filter}', and is not a matrix"


def _gains_by_own_noise(context: Context, mechanism: str, problem: Problem, bound: float) -> bool:
    """Whether a D that keeps the agents apart beats the bound. Each then draws its own noise, with no excess."""
    if (excess := noise_calibration.excess(context, mechanism)) == 1:
        return False
    own_noise = replace(problem, multiplier=problem.multiplier / excess)
    return input_perturbation(own_noise, bound - problem.constant) is not None


def _drives_unannounced(context: Context, name: str, filter_name: str) -> bool:
    wiring, told = context.wiring, known_input(context.wiring, filter_name)
    states = [Port(agents, "x") for agents in observed_agents(wiring, filter_name)]
    return name in wiring.upstream(states, lambda port: port == told)[0]


def _why_noise_differs(context: Context, name: str, mechanism: str) -> str | None:
    """Why another D could get less noise for its sensitivity than the optimal one does."""
    mechanisms, own = privacy_flow(context).mechanisms, noise_calibration.sees(context, name)
    if mechanisms[mechanism].sigma is not None:
        return f"'{mechanism}' has a fixed sigma, so a D of greater sensitivity would do better"
    sights = {other: noise_calibration.sees(context, other) for other in mechanisms}
    rivals = [
        other for other, seen in sights.items() if any((seen[agents] & own[agents]).any() for agents in own)
    ]
    if all(mechanisms[other].share is not None or mechanisms[other].sigma is not None for other in rivals):
        return None
    # Shares that are left to the compiler are split agent by agent, so they can change when D ignores some agents.
    for other in rivals:
        if mechanisms[other].sigma is not None or any(
            (own[agents] & ~sights[other][agents]).any() for agents in own
        ):
            return f"'{other}' shares the budget with '{mechanism}' in a way that depends on D; give each a 'share'"
    return None


def _may_lose(context: Context, found: Aggregation) -> list[str]:
    """The matrices between an aggregator and its estimator that do more than scale and reorder the channels."""
    assert found.posed is not None
    served = found.posed.served
    before = [name for route in served.routes.values() for name in route]
    return [
        name
        for name in before + behind_filter(context, served.filter)[1]
        if name in before
        or not all(
            scaled_permutation_inverse(Operator.hstack(list(terms.values())))
            for terms in queries.matrices(context, name) or ()
        )
    ]
