"""Finds the metric of a diagram.

It is the sum of the Score blocks, if there are any; or else the LQG cost of the regulators; or else the mean
square error of what is published, where that stands for a known function of the state.
"""

from collections.abc import Callable, Sequence

from dpblocks.base.metrics import COST, MSE, SCORE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.library.score import Score
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.control.lqr_problem import drives, lqr_problem, plant
from dpblocks.graphs.passes.metric.ideal_signal import ideal_signal, ideal_view, truth, why_meaningless
from dpblocks.graphs.passes.queries import Context, privacy_flow, remembered
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.program.scoring import FormRows, Scoring
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import covariance_root
from dpblocks.theory.linalg.operators import Operator

NAME_A_METRIC = "To name a metric, wire a signal to a Score block, and what it should equal to its 'target'."


def score(context: Context) -> Scoring | None:
    """None where the diagram names no metric and implies none. A note says why, if the agents have a model."""
    wiring = context.wiring
    if scores := wiring.of_type(Score):
        return _joined([score_block(context, name) for name in scores])
    if regulators := wiring.of_type(Regulator):
        costs = [stage_cost(context, name) for name in regulators]
        return _joined([cost for cost in costs if cost]) if all(costs) else None
    errors, faults = [], []
    modelled = [name for name, agents in wiring.of_type(Agent).items() if agents.has_model]
    for port in published_estimates(context) or _published(context, lambda cut: cut.block in modelled):
        error = _error(context, port)
        if isinstance(error, Scoring):
            errors.append(error)
        else:
            faults.append(f"'{port.block}' is not scored, because {error}.")
    if faults and errors:
        context.note(" ".join(faults))
    elif faults:
        context.note(f"There is no metric: {' '.join(faults)} {NAME_A_METRIC}")
    return _joined(errors) if errors else None


@remembered("its weight")
def score_block(context: Context, name: str) -> Scoring:
    """The part of the metric that one Score block names."""
    block, drivers = context.wiring.blocks[name], context.wiring.drivers
    assert isinstance(block, Score)
    signal, target = drivers[Port(name, "in")], drivers.get(Port(name, "target"))
    factor = block.factor(context.site(name), queries.layout(context, name, "target") if target else None)
    identity = Operator.identity(context.size(signal))
    scored: Form = {signal: identity}
    wanted: Form = {target: identity} if target else {}
    residual = FormRows(factor.rows, [combine([(M, scored), (-M, wanted)]) for M in factor.steps])
    channels = queries.layout(context, name, "in")
    return Scoring(
        SCORE, [residual], {"scored": [FormRows(channels, [scored])], "truth": [FormRows(channels, [wanted])]}
    )


def stage_cost(context: Context, name: str) -> Scoring | None:
    """e'Qe + u'Ru + 2 e'Nu, with e = track x - reference. None, with a note, if x is not the agents' state.

    x is the true state, and u is the control as it is applied, after any saturation or noise; where the gain allows
    for an actuator, as that is handed it. The weight on the running sum shapes the gains, but is not counted. The sum
    of the true error is a random walk, with no finite mean square, and that of the estimate shrinks as the filter
    gets worse, so it would reward a poor design.
    """
    wiring, problem, horizon = context.wiring, lqr_problem(context, name), context.horizon
    if not (true_state := truth(context, problem.ideal)):
        context.note(f"There is no cost, because the state that '{name}' weighs is not that of the agents.")
        return None

    def signal(port: Port) -> Form:
        return {port: Operator.identity(context.size(port))}

    def weighed(factor: SignalMatrix, forms: Sequence[Form], counts: Sequence[bool]) -> FormRows:
        steps = range(max(len(factor.steps), len(forms), len(counts)))
        parts = [[(factor.at(t), at_step(forms, t))] if at_step(counts, t) else [] for t in steps]
        return FormRows(factor.rows, [combine(part) for part in parts])

    x = {port: matrix for port, matrix in true_state[0].items() if port.block in context.rosters}
    error: Sequence[Form] = [x]
    if problem.track:
        reference = wiring.drivers.get(Port(name, "reference"))
        less = [(-Operator.identity(problem.track.rows.width), signal(reference))] if reference else []
        error = [combine([(track, x), *less]) for track in problem.track.steps]
    applied = [wiring.drivers[Port(port.block, "u")] for port in x if drives(wiring, name, port.block)]
    if applied and (actuator := plant(context, name).actuator):
        applied = [actuator.command]
    u = signal(next((port for port in applied if context.size(port) == problem.inputs), Port(name, "out")))
    R = SignalMatrix(
        tuple(Operator.of(one.T) for one in covariance_root(problem.R)), Channels.of(problem.inputs)
    )

    running = [True] if horizon is None else [True] * horizon + [False]
    Q, effort = problem.Q, [u]
    if problem.cross:  # the same cost, as two squares
        Q, identity = (
            SignalMatrix(tuple(one.Q for one in problem.cross), Q.rows),
            Operator.identity(problem.inputs),
        )
        steps = range(max(len(problem.cross), len(error)))
        effort = [
            combine([(identity, u), (at_step(problem.cross, t).gain, at_step(error, t))]) for t in steps
        ]
    residual = [weighed(Q, error, running), weighed(R, effort, running)]
    if horizon is not None:
        residual.append(weighed(problem.Q_final, error, [not counts for counts in running]))
    return Scoring(
        COST, residual, {"regulated": [weighed(problem.Q, error, [True])], "control": [FormRows(R.rows, [u])]}
    )


def published_estimates(context: Context) -> list[Port]:
    """The published signals that are computed from an estimate of the state."""
    return _published(context, lambda cut: is_estimate(context.wiring.blocks[cut.block], cut.name))


def is_control(context: Context, output: Port) -> bool:
    """Whether a signal is part of a control law.

    One that reaches the agents still counts as an estimate if it is a plain readout, with no reference in it and
    no dynamics, and if some further block makes the control out of it.
    """
    wiring = context.wiring
    inputs = [port for name in context.rosters for port in wiring.feeding(name)]

    def passes_on(port: Port) -> bool:
        return bool(wiring.blocks[port.block].follows_input)

    def only_routes(port: Port) -> bool:
        block = wiring.blocks[port.block]
        return passes_on(port) or (block.is_static_gain and len(block.inputs) > 1)

    def is_origin(port: Port) -> bool:
        return port.block in context.rosters or isinstance(wiring.blocks[port.block], Estimator)

    source = next(iter(wiring.upstream([output], lambda port: not passes_on(port))[1]), output)
    if source.block in context.rosters:
        return False
    routes, applied = wiring.upstream(inputs, lambda port: not only_routes(port))
    if source.block in routes or source in applied:
        return True
    behind = (wiring.blocks[name] for name in wiring.upstream([source], is_origin)[0])
    is_readout = all(block.is_static_gain or block.follows_input for block in behind)
    return not is_readout and source.block in wiring.upstream(inputs, is_origin)[0]


def _joined(parts: Sequence[Scoring]) -> Scoring:
    traces = {name: [rows for part in parts for rows in part.traces[name]] for name in parts[0].traces}
    return Scoring(parts[0].metric, [rows for part in parts for rows in part.residual], traces)


def _published(context: Context, is_wanted: Callable[[Port], bool]) -> list[Port]:
    return [
        port
        for port in privacy_flow(context).published
        if any(map(is_wanted, ideal_view(context, port).cuts))
    ]


def _error(context: Context, port: Port) -> Scoring | str:
    """The error of one published signal, or why it has none."""
    if is_control(context, port):
        return "it is a control that drives the agents, and not an estimate"
    if (ideal := ideal_signal(context, port)) is None:
        return str(why_meaningless(context, port))
    if (real := truth(context, ideal)) is None:
        return "there is no model of how it depends on the agents' state"
    if ideal.unexplained:
        context.note(
            f"The MSE of '{port.block}' counts all that '{ideal.unexplained}' does to the signal as error. "
            "If that block is meant to compute another quantity, name the metric with a Score block."
        )
    layout, identity = queries.layout(context, *port), Operator.identity(context.size(port))
    residual = [combine([(identity, {port: identity}), (-identity, form)]) for form in real]
    traces = {"published": [FormRows(layout, [{port: identity}])], "truth": [FormRows(layout, real)]}
    return Scoring(MSE, [FormRows(layout, residual)], traces)
