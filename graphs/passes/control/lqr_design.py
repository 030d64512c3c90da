"""Designs a regulator's gains, and checks the premises of the separation principle for the loop as it is wired.

Where they hold, the LQG cost is a constant plus a weighted mean square of the filter's error. That is what lets
an optimal D be designed for the cost, and bounded.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.lqg import LQRGain, Regulator
from dpblocks.blocks.library.sources import Source
from dpblocks.blocks.moment import joined_initial
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.control.lqr_problem import LQRProblem, Plant, lqr_problem, plant
from dpblocks.graphs.passes.filter.filter_model import first_states, name_the_mode
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.program.interconnect import at_step, combine
from dpblocks.graphs.topology.feed_forward import has_state
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Indices
from dpblocks.theory.kalman.lqr import lqg_constant
from dpblocks.theory.kalman.servo import Cross, Servo, ServoStep, horizon_servo, steady_servo
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SURELY_UNSTABLE


@dataclass(frozen=True)
class RegulatorDesign:
    """The control law, as `terms` for each step, and what the error of its estimate costs.

    The columns of `error_weights` are the `states` of these blocks: the agents, then the disturbance. If
    `obstacle` is None and the filter is exact, the cost is a constant, which D does not affect, plus the mean
    square of `error_weights` times the filter's error. Otherwise `obstacle` says which block breaks this.
    `constant` is None where it is not computed, and the cost must come from the closed loop.
    """

    terms: Sequence[Terms]
    states: Sequence[tuple[str, Channels]]
    error_weights: Sequence[Operator]
    constant: float | None
    obstacle: str | None


@remembered("its gain", needs_design=True)
def design_regulator(context: Context, name: str) -> RegulatorDesign:
    problem, model = lqr_problem(context, name), plant(context, name)
    servo = _solve(context, problem, model)
    has_reference = Port(name, "reference") in context.wiring.drivers
    if has_reference and not servo.reaches:
        context.note(
            f"'{name}' cannot hold every reference with its inputs, and settles as near as Q allows."
        )
    for port in problem.ideal.steps[0] if problem.integral else ():
        if isinstance(source := context.wiring.blocks[port.block], Estimator) and source.assume:
            context.note(
                f"'{name}' removes the offset of the estimate. With a wrong model in '{port.block}', the true output "
                "keeps the estimate's bias, unless the model has a disturbance with a pole at 1 to absorb it."
            )
    for other in model.omitted:
        if has_state(context.wiring.blocks[other]):
            context.note(
                f"'{name}' has no estimate of the state of '{other}', so it does not feed it forward."
            )

    # One input cannot reach the differences between identical agents, so any gain on them is rounding.
    means, agents = Channels.joined(layout for _, layout in model.states).means, problem.states.folded_width
    states = model.states[: -len(model.actuator.states)] if model.actuator else model.states
    estimated, terms = sum(layout.folded_width for _, layout in states), []
    for step, gain in enumerate(servo.gains):
        on_plant, on_integral, on_reference, on_known = servo.split(-gain)
        on_plant = on_plant @ means
        control = {
            "in": on_plant.columns(slice(agents)),
            "disturbance": on_plant.columns(slice(agents, estimated)),
            STATE: Operator.hstack([on_integral, on_plant.columns(slice(estimated, None))]),
            "reference": on_reference,
        }
        if context.size(Port(name, KNOWN)):
            control[KNOWN] = on_known
        law = _law(problem, model, control, step)
        terms.append(
            {
                key: one
                for key, one in law.items()
                if one.shape[1] and (has_reference or key[1] != "reference")
            }
        )
    separable = _without_integral(context, problem, model) or servo
    weights = [separable.split(weight)[0] @ means for weight in separable.error_weights]
    weights = [weight.columns(slice(estimated)) for weight in weights]  # the actuator's state is known
    obstacle = next(_obstacles(context, name, problem, model, servo), None)
    if obstacle == name and problem.integral:
        obstacle = f"'{name}' integrates an estimate, so its cost is no weighted square of the filter's error"
    elif (
        obstacle == name and isinstance(block := context.wiring.blocks[name], Regulator) and block.has_limits
    ):
        obstacle = f"'{name}' has limits, so its cost is no weighted square of the filter's error"
    elif obstacle:
        obstacle = f"the gain of '{name}' does not allow for '{obstacle}'"
    return RegulatorDesign(terms, states, weights, _constant(context, name, model, servo), obstacle)


def _law(problem: LQRProblem, model: Plant, control: Mapping[str, Operator], step: int) -> Terms:
    """The terms of a regulator with this control. Its state is the running sum q, and then a copy of the actuator's."""
    identity = Operator.identity(control[STATE].shape[1])
    sums = problem.track.rows.width if problem.track and problem.integral else 0
    q, copy = identity.rows(slice(sums)), identity.rows(slice(sums, None))
    law = {("out", source): matrix for source, matrix in control.items()}
    parts: list[tuple[Operator, Mapping[str, Operator]]] = []
    if problem.track and problem.integral:
        law["integral", STATE] = q
        parts.append((q.T, {STATE: q, "in": problem.track.at(step), "reference": -Operator.identity(sums)}))
    if model.actuator:
        parts += [
            (copy.T @ model.actuator.system.A, {STATE: copy}),
            (copy.T @ model.actuator.system.B, control),
        ]
    return law | {(STATE, source): matrix for source, matrix in combine(parts).items()}


def _without_integral(context: Context, problem: LQRProblem, model: Plant) -> Servo | None:
    """The solution with no integrator, if there is one and Q alone weighs every tracked output.

    A loop with an integrator costs what that solution does, plus a price for departing from it. D is designed for
    the first part. The integrator's own, higher gains would give a D that is tuned to a cost that no one reports.
    """
    if not problem.integral or any(np.linalg.matrix_rank(Q.dense()) < Q.shape[1] for Q in problem.Q.steps):
        return None
    return _solve(context, replace(problem, integral=None), model)


def _solve(context: Context, problem: LQRProblem, model: Plant) -> Servo:
    size, horizon = model.A[0].shape[0], context.horizon
    agents = Operator.selection(np.arange(problem.states.folded_width), size)

    def on_errors(matrix: Operator) -> Operator:
        return matrix if problem.track or size == agents.shape[0] else matrix @ agents

    def at(step: int, Q: SignalMatrix) -> ServoStep:
        track = problem.track.at(step) @ agents if problem.track else None
        integral = problem.integral.at(step) if problem.integral else None
        R = problem.R[step % len(problem.R)]
        E = at_step(model.E, step) if model.E else None
        cross = (
            Cross(*map(on_errors, at_step(problem.cross, step)))
            if problem.cross and step != horizon
            else None
        )
        A, B = at_step(model.A, step), at_step(model.B, step)
        return ServoStep(A, B, track, on_errors(Q.at(step)), integral, R, E, cross)

    if horizon is not None:
        varying = [len(one.steps) for one in (problem.Q, problem.track, problem.integral) if one]
        steps = [
            at(step, problem.Q)
            for step in range(max(len(model.A), len(problem.R), len(problem.cross), *varying))
        ]
        return horizon_servo(
            [*(at_step(steps, step) for step in range(horizon)), at(horizon, problem.Q_final)]
        )
    steady, exogenous = at(0, problem.Q), _exogenous(context, problem, model)
    try:
        return steady_servo(steady, exogenous)
    except ModeError as error:
        raise _uncontrollable(context, model, steady, exogenous, error) from None


def _uncontrollable(
    context: Context, model: Plant, problem: ServoStep, exogenous: Indices, error: ModeError
) -> InputError:
    """Whose fault a mode is. Its eigenvector spreads to the disturbance and the integrator, so try without them."""
    if len(exogenous) or problem.integral:
        own = Operator.diagonal(
            np.isin(np.arange(problem.A.shape[0]), exogenous, invert=True).astype(np.float64)
        )
        try:
            steady_servo(replace(problem, A=problem.A @ own, integral=None), np.arange(0))
        except ModeError as of_agents:
            error = of_agents
        else:
            if problem.integral and abs(error.eigenvalue) <= SURELY_UNSTABLE:
                return InputError(
                    "the inputs cannot hold every tracked output at a constant value, so the running sum would grow",
                    cure="Track no more outputs than there are inputs, and only ones that a constant input moves.",
                    at=("integral",),
                )
    return name_the_mode(context, error, model.states, "cannot be controlled, yet counts in the cost")


def _exogenous(context: Context, problem: LQRProblem, model: Plant) -> Indices:
    """The positions in z of the disturbance states that neither the agents nor the control drive."""
    agents, marks = {one.name for one in problem.models}, []
    for name, layout in model.states:
        is_exogenous = False
        if model.view and name not in agents and name in model.view.blocks:
            blocks, stops = context.wiring.upstream(
                context.wiring.feeding(name), model.view.stops.__contains__
            )
            is_exogenous = not agents & set(blocks) and not set(stops) & set(model.view.cuts)
        marks.append(np.full(layout.folded_width, is_exogenous))
    return np.flatnonzero(np.concatenate(marks))


def _constant(context: Context, name: str, model: Plant, servo: Servo) -> float | None:
    """The cost if the estimate were exact."""
    if servo.lqr is None or model.sources:
        return None
    holding = 0.0
    if Port(name, "reference") in context.wiring.drivers:
        source = context.wiring.origin(Port(name, "reference")).block
        signal = queries.known(context, source)
        if (
            not isinstance(context.wiring.blocks[source], Source)
            or not signal
            or signal.final is None
            or servo.holding_cost is None
        ):
            return None
        holding = float(np.sum((servo.holding_cost @ signal.final) ** 2))
    if context.horizon is None:
        return lqg_constant(servo.lqr, model.G) + holding
    # A folded difference stands for all the differences of its class, so its spread counts that many times.
    firsts = first_states(context, [other for other, _ in model.states], lqr_problem(context, name).models)
    mean, factor = joined_initial(firsts)
    factor = Channels.joined(layout for _, layout in model.states).weights @ factor
    padded = Operator.selection(np.arange(len(mean)), int(servo.sizes.sum())).T
    return lqg_constant(
        servo.lqr, [padded @ G for G in model.G], (padded.apply(mean[None])[0], padded @ factor)
    )


def _obstacles(context: Context, name: str, problem: LQRProblem, model: Plant, servo: Servo) -> Iterator[str]:
    """The blocks that break a premise of the separation principle."""
    wiring = context.wiring
    if (
        not wiring.blocks[name].behaves_as(LQRGain)
        or problem.integral
        or not wiring.blocks[name].steps_by_matrices
    ):
        yield name
    yield from (other for other in wiring.of_type(Regulator) if other != name)

    # It acts on one filter's estimate, which is made with the true model.
    sources = list(problem.ideal.steps[0])
    estimator = wiring.blocks[sources[0].block]
    if len(sources) > 1 or not problem.ideal.is_exact or not is_estimate(estimator, sources[0].name):
        yield problem.ideal.distortion or wiring.origin(Port(name, "in")).block
    if model.view is None or (isinstance(estimator, Estimator) and estimator.assume is not None):
        yield sources[0].block
        return

    # Its output is applied as it is, to a plant that is linear, wholly modelled, and has a finite cost.
    yield from model.actuator.inexact if model.actuator else ()
    for agents in () if model.actuator else problem.controlled:
        if (source := wiring.origin(Port(agents, "u"))) != (name, "out"):
            yield source.block
    yield from model.omitted
    yield from (one.name for one in problem.models if not wiring.blocks[one.name].behaves_as(Agent))
    yield from (other for other in model.view.blocks if queries.is_approximated(context, other))
    if servo.lqr is None:
        yield [other for other, _ in model.states if other in model.view.blocks][-1]

    # The process noise of a step is independent of the estimate at that step.
    same_step = nx.ancestors(wiring.schedule, Port(name, "in"))
    driving = {port for other in model.view.blocks for port in wiring.feeding(other)}
    for other in (port.block for port in model.view.variables(NOISE)):
        is_measured = any(port.block == other for port in same_step)
        if Port(other, "y") in driving if other in context.rosters else is_measured:
            yield other

    # The reference is fixed in advance.
    if Port(name, "reference") in wiring.drivers:
        blocks, _ = wiring.upstream([wiring.drivers[Port(name, "reference")]], lambda _: False)
        for other in blocks:
            block = wiring.blocks[other]
            if other in context.rosters or block.is_designed or context.size(Port(other, NOISE)):
                yield other
                return
