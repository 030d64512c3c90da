"""Writes the metric in terms of the estimators' errors, which is the form that an optimal D is designed for.

Each goal is a constant plus the mean square of some weights times one estimator's error. For a published estimate
the weights are the readout L. For an LQG cost they come from the separation principle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.library.score import Score
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.control.lqr_design import design_regulator
from dpblocks.graphs.passes.control.lqr_problem import lqr_problem
from dpblocks.graphs.passes.filter.filter_model import assumed_models, estimator
from dpblocks.graphs.passes.metric.ideal_signal import (
    IdealSignal,
    ideal_signal,
    ideal_view,
    truth,
    why_meaningless,
)
from dpblocks.graphs.passes.metric.metric import is_control, published_estimates, score_block
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.program.interconnect import Form, at_step, combine, on_states
from dpblocks.graphs.program.scoring import FormRows
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING


@dataclass(frozen=True)
class Goal:
    """`constant`, plus the mean square of `weights` times the error of an estimate, or of a `prior`.

    `states` lists the blocks whose states the columns of the weights stand for. A constant of None is not known,
    but does not depend on the estimator.
    """

    filter: str
    prior: bool
    weights: Sequence[Operator]
    states: Sequence[tuple[str, Channels]]
    constant: float | None = 0.0


@dataclass(frozen=True)
class GoalSum:
    """The metric is exactly the sum of the `goals`, unless `obstacle` says why it is not."""

    goals: Sequence[Goal]
    obstacle: str | None


def objective(context: Context) -> GoalSum:
    wiring = context.wiring
    regulators, scores = list(wiring.of_type(Regulator)), list(wiring.of_type(Score))
    if regulators:
        found = _sum([_of_regulator(context, name) for name in regulators])
        if scores:
            why = f"D is designed for the LQG cost of '{regulators[0]}', but the metric is that of '{scores[0]}'"
            return GoalSum(found.goals, why)
        return found
    if scores:
        found = _sum([_of_score(context, name) for name in scores])
        # In a loop, an error acts on the metric through the controller: see `goals_of_readers`.
        in_loop = any(_controller_inputs(context, goal.filter) for goal in found.goals)
        return GoalSum([], found.obstacle) if found.obstacle and in_loop else found
    scored = [port for port in published_estimates(context) if not is_control(context, port)]
    return _sum([_of_published(context, port) for port in scored if not why_meaningless(context, port)])


def goals_of_readers(context: Context) -> list[Goal]:
    """For an estimator that the metric asks nothing of: the error in what the blocks after it read.

    That is what a controller reads, if the estimate drives the agents, and otherwise what leads to a Publish block.
    """
    blocks, goals = context.wiring.blocks, []
    network = context.network(queries.exact_terms)
    published = {port.block for port in privacy_flow(context).published}
    for name in context.wiring.of_type(Estimator):
        for port in _controller_inputs(context, name) or _inputs_of_readers(context, name, published):
            view = network.view([port], lambda one: not _is_plain_gain(context, one.block))
            for cut in view.cuts:
                if cut.block == name and is_estimate(blocks[name], cut.name):
                    weights = queries.layout(context, *port).weights
                    steps = [
                        combine([(weights, view.at(t).signal(port))]) for t in view.steps(context.horizon)
                    ]
                    goals.append(_goal(context, cut, steps))
    return goals


def _sum(parts: Sequence[GoalSum]) -> GoalSum:
    obstacles = (part.obstacle for part in parts if part.obstacle)
    return GoalSum([goal for part in parts for goal in part.goals], next(obstacles, None))


def _goal(context: Context, estimate: Port, steps: Sequence[Form]) -> Goal:
    states = [(model.name, model.states) for model in assumed_models(context, estimate.block)]
    nothing = next(form[estimate] for form in steps if estimate in form) * 0.0
    weights = [form.get(estimate, nothing) for form in steps]
    return Goal(estimate.block, estimator(context, estimate.block).estimates[estimate.name], weights, states)


def _of_signal(context: Context, owner: str, ideal: IdealSignal) -> GoalSum:
    """The mean square distance of a signal from what it stands for."""
    blocks = context.wiring.blocks
    origins = dict.fromkeys(port for form in ideal.steps for port in form)
    estimates = [port for port in origins if is_estimate(blocks[port.block], port.name)]
    measured = [port for port in origins if port.block in context.rosters and port.name != "x"]
    obstacle = None
    if ideal.distortion:
        obstacle = f"'{ideal.distortion}' acts on the signal that '{owner}' reads"
    elif measured or len(estimates) != 1:
        obstacle = f"'{owner}' reads more, or less, than one estimate"
    elif len(ideal.steps) > 1 and context.horizon is None:
        obstacle = f"the matrix before '{owner}' varies in time"
    return GoalSum([_goal(context, port, ideal.steps) for port in estimates], obstacle)


def _ideal_rows(context: Context, rows: FormRows) -> IdealSignal | None:
    """What some rows of a residual stand for, weighted so that folded channels count as all their agents do."""
    ideals = {port: ideal_signal(context, port) for form in rows.steps for port in form}
    found = {port: ideal for port, ideal in ideals.items() if ideal}
    if len(found) < len(ideals):
        return None
    steps = range(math.lcm(len(rows.steps), *(len(ideal.steps) for ideal in found.values())))
    forms = [
        combine(
            (rows.layout.weights @ matrix, at_step(found[port].steps, step))
            for port, matrix in at_step(rows.steps, step).items()
        )
        for step in steps
    ]
    distortions = (ideal.distortion for ideal in found.values() if ideal.distortion)
    return IdealSignal(forms, next(distortions, None), None)


def _of_published(context: Context, port: Port) -> GoalSum:
    rows = FormRows(queries.layout(context, *port), [{port: Operator.identity(context.size(port))}])
    ideal = _ideal_rows(context, rows)
    assert ideal is not None
    return _of_signal(context, port.block, ideal)


def _of_score(context: Context, name: str) -> GoalSum:
    """A Score weighs an estimation error if, with perfect estimates, its residual would be zero."""
    blocks = context.wiring.blocks
    cuts = [cut for port in context.wiring.feeding(name) for cut in ideal_view(context, port).cuts]
    obstacle = f"'{name}' does not compare an estimate with its true value"
    if not any(is_estimate(blocks[cut.block], cut.name) for cut in cuts):
        return GoalSum([], obstacle)
    if (ideal := _ideal_rows(context, score_block(context, name).residual[0])) is None:
        return GoalSum([], obstacle)
    found, real = _of_signal(context, name, ideal), truth(context, ideal)
    rounding = FACTORIZATION_ROUNDING**2 * _squared_norm(ideal.steps)
    return found if real is not None and _squared_norm(real) <= rounding else GoalSum(found.goals, obstacle)


def _squared_norm(steps: Sequence[Form]) -> float:
    return sum(matrix.squared_norm() for form in steps for matrix in form.values())


def _of_regulator(context: Context, name: str) -> GoalSum:
    problem = lqr_problem(context, name)
    design = design_regulator(context, name)
    blocks = context.wiring.blocks
    goals = []
    for port, matrix in problem.ideal.steps[0].items():
        if is_estimate(blocks[port.block], port.name):
            is_prior = estimator(context, port.block).estimates[port.name]
            own = {model.name for model in assumed_models(context, port.block)}
            # Several filters may each give a part of the state.
            states = [one for one in design.states if one[0] in own or matrix.shape[0] == matrix.shape[1]]
            weights = [on_states(step, design.states, states) for step in design.error_weights]
            goals.append(Goal(port.block, is_prior, weights, states, design.constant))
    return GoalSum(goals, design.obstacle)


def _is_plain_gain(context: Context, name: str) -> bool:
    block = context.wiring.blocks[name]
    return block.is_static_gain and not block.is_designed


def _controller_inputs(context: Context, name: str) -> list[Port]:
    return _inputs_of_readers(context, name, set(context.rosters))


def _inputs_of_readers(context: Context, name: str, ends: set[str]) -> list[Port]:
    """The last signals that are matrices times an estimate, on each way from an estimator to some blocks."""
    wiring = context.wiring
    # No way leads back through the estimator, nor on through agents.
    graph = wiring.graph.subgraph(set(wiring.blocks) - {name} - (set(context.rosters) - ends))
    leading = ends.union(*(nx.ancestors(graph, end) for end in ends))
    gains = {other for other in leading - ends if _is_plain_gain(context, other)}
    reached = {name} | nx.descendants(wiring.graph.subgraph({name} | gains), name)
    sources = (
        source
        for target, source in wiring.drivers.items()
        if source.block in reached and target.block in leading - gains
    )
    return list(dict.fromkeys(sources))
