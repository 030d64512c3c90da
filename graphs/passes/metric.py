"""The metric of a diagram: the LQG cost if it has an LQRGain, and otherwise the error of what it publishes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import networkx as nx

from dpblocks.base.metrics import COST, MSE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.library.lqg import LQRGain
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.ideal_signal import IdealSignal, intent, intent_view, truth
from dpblocks.graphs.passes.interconnect import Form, at_step, combine
from dpblocks.graphs.passes.lqr_design import LQRProblem, design_regulator, task
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.passes.scoring import Rows, Scoring
from dpblocks.graphs.passes.sensitivity import exposure
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import covariance_root
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class Goal:
    """What the metric asks of one filter: `constant`, plus the mean square of `weights` times its error.

    It `is_exact` if that is the whole of its part of the metric.
    """

    filter: str
    prior: bool
    weights: Sequence[Operator]
    constant: float
    is_exact: bool


def score(context: Context) -> Scoring | None:
    regulators = context.wiring.of_type(LQRGain)
    parts = [_cost(context, name) for name in regulators] or [
        _error(context, port) for port in _scored(context)
    ]
    found = [part for part in parts if part]
    if not found or (regulators and len(found) < len(parts)):
        return None
    traces = {name: [rows for part in found for rows in part.traces[name]] for name in found[0].traces}
    return Scoring(found[0].metric, [rows for part in found for rows in part.residual], traces)


def goals(context: Context) -> list[Goal]:
    regulators = context.wiring.of_type(LQRGain)
    found = []
    for name in regulators:
        asked, design = task(context, name), design_regulator(context, name)
        drives_directly = all(
            other in context.rosters and context.wiring.origin(Port(other, "u")) == Port(name, "out")
            for other in asked.steered
        )
        is_alone = (
            len(regulators) == 1 and len(asked.meant.steps[0]) == 1 and not _other_inputs(context, asked)
        )
        found += _goals(
            context, asked.meant, design.error_weights, design.constant, drives_directly and is_alone
        )
    for port in () if regulators else _published(context, _is_estimate):
        if meant := intent(context, port):
            is_alone = (
                sum(
                    other.block in context.rosters or _is_estimate(context, other) for other in meant.steps[0]
                )
                == 1
            )
            found += _goals(context, meant, [queries.layout(context, *port).weights], 0.0, is_alone)
    return found


def _goals(
    context: Context, meant: IdealSignal, weights: Sequence[Operator], constant: float, is_alone: bool
) -> list[Goal]:
    steps = range(max(len(weights), len(meant.steps)))
    return [
        Goal(
            port.block,
            port.name == "prior",
            [at_step(weights, step) @ at_step(meant.steps, step)[port] for step in steps],
            constant,
            meant.is_exact and is_alone,
        )
        for port in meant.steps[0]
        if _is_estimate(context, port)
    ]


def _other_inputs(context: Context, asked: LQRProblem) -> bool:
    return any(
        subject.name not in asked.steered and context.wiring.feeding(subject.name)
        for subject in asked.subjects
    )


def _is_estimate(context: Context, port: Port) -> bool:
    return isinstance(context.wiring.blocks[port.block], KalmanFilter) and port.name != "innovation"


def _is_agents(context: Context, port: Port) -> bool:
    return port.block in context.rosters


def _published(context: Context, is_wanted: Callable[[Context, Port], bool]) -> list[Port]:
    """The published signals that stand for some wanted output."""
    published = exposure(context).published
    return [
        port for port in published if any(is_wanted(context, cut) for cut in intent_view(context, port).cuts)
    ]


def _scored(context: Context) -> list[Port]:
    """The published estimates; or, if there are none, whatever is published of the agents."""
    return _published(context, _is_estimate) or _published(context, _is_agents)


def _error(context: Context, port: Port) -> Scoring | None:
    meant = intent(context, port)
    real = truth(context, meant) if meant else None
    if real is None:
        context.note(
            f"'{port.block}' is not scored, because what it publishes is no known function of the state."
        )
        return None
    layout, identity = queries.layout(context, *port), Operator.identity(context.size(port))
    residual = [combine([(identity, {port: identity}), (-identity, form)]) for form in real]
    traces = {"published": [Rows(layout, [{port: identity}])], "truth": [Rows(layout, real)]}
    return Scoring(MSE, [Rows(layout, residual)], traces)


def _cost(context: Context, name: str) -> Scoring | None:
    asked, horizon = task(context, name), context.horizon
    states = [
        {port: matrix for port, matrix in form.items() if port.block in context.rosters}
        for form in truth(context, asked.meant) or ()
    ]
    if not states:
        context.note(f"There is no cost, because the state that '{name}' weighs is not that of the agents.")
        return None
    # The cost counts the input as applied, after any saturation or noise.
    reached = nx.descendants(context.wiring.graph, name)
    applied = [
        port for state in states[0] if state.block in reached for port in context.wiring.feeding(state.block)
    ]
    control = next((port for port in applied if context.size(port) == asked.inputs), Port(name, "out"))
    u: Form = {control: Operator.identity(asked.inputs)}
    R = SignalMatrix(
        tuple(Operator.of(root.T) for root in covariance_root(asked.R)), Channels.of(asked.inputs)
    )

    def weighed(root: SignalMatrix, form: Form, steps: Sequence[bool]) -> Rows:
        return Rows(
            root.rows,
            [combine([(root.at(step), form)]) if counts else {} for step, counts in enumerate(steps)],
        )

    running = [True] if horizon is None else [True] * horizon + [False]
    residual = [weighed(asked.Q, states[0], running), weighed(R, u, running)]
    if horizon is not None:
        residual.append(weighed(asked.Q_final, states[0], [not counts for counts in running]))
    traces = {
        "regulated": [weighed(asked.Q, states[0], [True] * len(asked.Q.steps))],
        "control": [Rows(R.rows, [u])],
    }
    return Scoring(COST, residual, traces)
