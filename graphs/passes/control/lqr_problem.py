"""Builds a regulator's problem from the wiring: the agents that it controls, its weights, and its plant.

The plant is the agents whose state the regulator's input estimates, with the linear blocks that drive them:
couplings between agents, shared noise, disturbances with a state, and an actuator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.agent import Agent, agent_terms
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.blocks.parameters.matrices import inside, over_horizon, read_covariance
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map, read_weight
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.control.actuator import Actuator, actuator_between, behind
from dpblocks.graphs.passes.control.cross_weight import read_cross
from dpblocks.graphs.passes.filter.filter_model import AgentModel, assumed_models, true_model
from dpblocks.graphs.passes.metric.ideal_signal import IdealSignal, ideal_signal
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.topology.feed_forward import disturbance_blocks, disturbance_port, has_state
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.servo import Cross
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SAME_VALUE


@dataclass(frozen=True)
class LQRProblem:
    """What a regulator is asked to do.

    Its input stands for `ideal`, the states of the `models` end to end. It drives the input u of those named in
    `controlled`. `Q`, `Q_final` and `integral` are square-root factors of the weights. Without `track`, Q weighs
    the state itself. `cross` has the cost's term 2 e'Nu at each step, and is empty if there is none.
    """

    ideal: IdealSignal
    models: Sequence[AgentModel]
    controlled: Sequence[str]
    inputs: int
    track: SignalMatrix | None
    Q: SignalMatrix
    Q_final: SignalMatrix
    integral: SignalMatrix | None
    R: Array
    cross: Sequence[Cross]

    @property
    def states(self) -> Channels:
        return Channels.joined(model.states for model in self.models)


@dataclass(frozen=True)
class Plant:
    """z(t+1) = A z + B u + G w + E k at each step, where w is standard normal and z holds the blocks' `states`.

    k holds the known signals of the `sources`. With none, `E` is empty.

    The agents come first, then the disturbance, then any `actuator`. `view` is the part of the diagram that drives
    the agents, if they are in the diagram. `omitted` names the blocks that drive them too, but that these matrices
    leave out.
    """

    states: Sequence[tuple[str, Channels]]
    A: Sequence[Operator]
    B: Sequence[Operator]
    G: Sequence[Operator]
    view: View | None = None
    omitted: Sequence[str] = ()
    E: Sequence[Operator] = ()
    actuator: Actuator | None = None

    @property
    def sources(self) -> list[str]:
        return [port.block for port in self.view.variables(KNOWN)] if self.view else []


@remembered("its input")
def lqr_problem(context: Context, name: str) -> LQRProblem:
    block, scope = context.wiring.blocks[name], context.wiring.scopes[name]
    assert isinstance(block, Regulator)
    ideal = ideal_signal(context, context.wiring.drivers[Port(name, "in")])
    models = _models(context, ideal) if ideal else []
    if ideal is None or not models:
        cure = "Wire it to a KalmanFilter's estimate or prior. For a gain of your own, use a Gain block."
        raise InputError("its input is not an estimate of the agents' whole state", cure=cure)
    widths = {model.name: width for model in models if (width := model.population.groups[0].B.shape[-1])}
    widths = {other: widths[other] for other in widths if drives(context.wiring, name, other)} or widths
    if not widths:
        raise InputError("the agents have no B, so there is nothing to control")
    if len(set(widths.values())) > 1:
        found = ", ".join(f"'{other}' has {width}" for other, width in widths.items())
        raise InputError(f"the agents that it controls must have equally many inputs, but {found}")

    inputs, states = next(iter(widths.values())), Channels.joined(model.states for model in models)
    track, integral = _track(context, name, block, states, inputs), None
    weighed = track.rows if track else states
    with inside("Q"):
        Q = final = read_weight(block.Q, scope, weighed, last_unused=block.Q_final is not None)
    if block.Q_final is not None:
        with inside("Q_final"):
            final = read_weight(block.Q_final, scope, weighed)
        if context.horizon is None:
            context.note(f"'{name}' has a Q_final, which has no effect without a horizon.")
    if block.integral is not None:
        with inside("integral"):
            integral = read_weight(block.integral, scope, weighed)
    with inside("R"):
        R = read_covariance(block.R, scope, inputs, f"the agents have {inputs} input(s)")[:, 0]
        try:
            np.linalg.cholesky(R)
        except np.linalg.LinAlgError:
            raise InputError("must be positive definite") from None
        R = over_horizon(R, scope, last_unused=True)
    with inside("cross"):
        cross = [] if block.cross is None else read_cross(block.cross, scope, weighed, Q, R, bool(track))
    return LQRProblem(ideal, models, list(widths), inputs, track, Q, final, integral, R, cross)


def drives(wiring: Wiring, regulator: str, agents: str) -> bool:
    """Whether a regulator's output reaches an Agent's u, other than through agents or a filter."""
    if Port(agents, "u") not in wiring.drivers or isinstance(wiring.blocks[agents], Estimator):
        return False
    return Port(regulator, "out") in behind(wiring, [wiring.drivers[Port(agents, "u")]])[1]


def refuse_disturbance_as_control(context: Context, name: str) -> None:
    """Name the true cause when a signal is stacked beside the control at u. B would only seem the wrong shape."""
    wiring = context.wiring
    try:
        problem = lqr_problem(context, name)
        controlled = [agents for agents in problem.controlled if drives(wiring, name, agents)]
        too_wide = [agents for agents in controlled if context.size(Port(agents, "u")) > problem.inputs]
    except InputError:
        return  # reported with the other mistakes
    for agents in too_wide:
        blocks, stops = behind(wiring, [wiring.drivers[Port(agents, "u")]])
        others = [other for other in blocks if not wiring.feeding(other)]
        if others := others + [port.block for port in stops if port.block in context.rosters]:
            raise InputError(
                f"'{others[0]}' is a disturbance, but it is wired to {agents}.u as a control",
                detail=f"'{name}' sets all {problem.inputs} input(s) that B has, so u has no room for another signal.",
                cure=f"Move its column from B to E, and wire it to {agents}.d.",
                place=wiring.place("wires", agents, "u"),
                block=agents,
            )


@remembered("its plant")
def plant(context: Context, name: str) -> Plant:
    wiring, problem = context.wiring, lqr_problem(context, name)
    agents = {model.name: agent_terms(model.population) for model in problem.models}
    states = [(model.name, model.states) for model in problem.models]
    if not agents.keys() <= context.rosters.keys():  # a filter's own model, which no wire reaches
        return _unwired_plant(problem, states)
    disturbance = fed_forward(context, name)
    states += [(other, queries.layout(context, other, STATE)) for other in disturbance]
    controls = {wiring.drivers[Port(other, "u")] for other in problem.controlled}

    def is_omitted(port: Port) -> bool:
        if port.block in agents:
            return False
        blocks, stops = behind(wiring, [port])
        # What comes from a filter or a mechanism would need the design that this plant is for.
        return (
            any(isinstance(wiring.blocks[other], GaussianMechanism) for other in blocks)
            or any(stop.block not in context.rosters for stop in stops)
            or (has_state(wiring.blocks[port.block]) and port.block not in disturbance)
            or not queries.design_terms(context, port.block)
        )

    network = context.network(queries.design_terms)
    network = replace(
        network, terms=lambda other: agents.get(other) or queries.design_terms(context, other) or ()
    )
    view = network.view(
        [port for other in agents for port in wiring.feeding(other)], controls.__contains__, is_omitted
    )
    view = replace(view, blocks=list(dict.fromkeys([*agents, *view.blocks])))
    z, draws = [Port(other, STATE) for other, _ in states], view.variables(NOISE)
    copies = Channels.joined(queries.layout(context, *port) for port in draws).weights
    actuator = _actuator(context, name, view.cuts)
    A, B, G, E, known = [], [], [], [], view.variables(KNOWN)
    for snapshot in map(view.at, view.steps(context.horizon)):
        forms = [
            (snapshot.target(port) if port.block in view.blocks else {}, context.size(port)) for port in z
        ]
        from_z, from_draws, from_known, *from_controls = (
            Operator.vstack([snapshot.matrix(form, rows, columns) for form, rows in forms])
            for columns in (z, draws, known, *([port] for port in view.cuts))
        )
        from_control = sum(from_controls[1:], from_controls[0])
        if actuator:
            from_z, from_control = _actuated(from_z, from_controls, actuator.system)
            from_draws, from_known = (
                Operator.vstack([one, Operator.zeros(len(actuator.x0), one.shape[1])])
                for one in (from_draws, from_known)
            )
        A.append(from_z)
        B.append(from_control)
        G.append(from_draws @ copies)
        E.append(from_known)
    states += actuator.states if actuator else ()
    omitted = [port.block for port in sorted(view.stops - controls)]
    return Plant(states, A, B, G, view, omitted, E if known else (), actuator)


def fed_forward(context: Context, name: str) -> list[str]:
    """The blocks whose states a regulator's input `disturbance` estimates."""
    wiring = context.wiring
    if Port(name, "disturbance") not in wiring.drivers:
        return []
    source = wiring.origin(Port(name, "in"))
    estimator = wiring.blocks[source.block]
    if not (
        isinstance(estimator, Estimator)
        and source.name in estimator.estimates
        and wiring.origin(Port(name, "disturbance"))
        == (source.block, disturbance_port(estimator, source.name))
    ):
        cure = (
            "Remove that wire. It is made for you when a filter's estimate is wired straight to this block."
        )
        raise InputError("its input 'disturbance' must come from the filter that feeds it", cure=cure)
    return disturbance_blocks(wiring, source.block)


def _actuator(context: Context, name: str, controls: Sequence[Port]) -> Actuator | None:
    found, problem = actuator_between(context, name, controls), lqr_problem(context, name)
    if found and context.stored and context.stored.memory is not None:
        running_sums = problem.track.rows.width if problem.track and problem.integral else 0
        if np.size(context.stored.memory.get(name, ())) == running_sums:
            context.note(f"'{name}' keeps the gain that it began with, which ignores '{found.states[0][0]}'.")
            return None
    return found


def _actuated(A: Operator, from_controls: Sequence[Operator], actuator: System) -> tuple[Operator, Operator]:
    """A and B of a plant whose controls are an actuator's outputs, with the actuator's state last."""
    B, size = Operator.hstack(from_controls), actuator.A.shape[0]
    rows = [[A, B @ actuator.C], [Operator.zeros(size, A.shape[1]), actuator.A]]
    return Operator.vstack([Operator.hstack(row) for row in rows]), Operator.vstack(
        [B @ actuator.D, actuator.B]
    )


def _unwired_plant(problem: LQRProblem, states: Sequence[tuple[str, Channels]]) -> Plant:
    groups = [
        group
        if model.name in problem.controlled
        else replace(group, B=np.zeros((1, len(group), group.A.shape[-1], problem.inputs)))
        for model in problem.models
        for group in model.population.groups
    ]
    agents = Population(tuple(groups))
    A, B = ([agents.matrix(key, step) for step in range(agents.steps)] for key in "AB")
    return Plant(states, A, B, [agents.root("W", t) @ problem.states.weights for t in range(agents.steps)])


def _track(
    context: Context, name: str, block: Regulator, states: Channels, inputs: int
) -> SignalMatrix | None:
    """The tracked outputs. They are the whole state if there is a reference or an integrator, but no `track`."""
    has_reference = Port(name, "reference") in context.wiring.drivers
    if block.track is None and block.integral is None and not has_reference:
        return None
    with inside("track"):
        track = None if block.track is None else read_map(block.track, context.wiring.scopes[name], states)
    rows, advice = (track.rows if track else states).width, "Say what to track, such as 'track: {each: 1}'."
    if has_reference:
        reference = queries.layout(context, name, "reference")
        if reference.width != rows:
            cause = f"its reference has {reference.width} channel(s), but it tracks {rows} output(s)"
            raise InputError(cause, cure="Give 'track' one row for each channel." if track else advice)
        reference.require_unfolded()
    if block.integral is not None and track is None and rows > inputs:
        raise InputError(f"{inputs} input(s) cannot hold all {rows} states", cure=advice, at=("integral",))
    if track is None:
        states.require_unfolded()
    return track or SignalMatrix((Operator.identity(rows),), Channels.of(rows))


def _models(context: Context, ideal: IdealSignal) -> list[AgentModel]:
    """The agents whose states, end to end, a signal stands for; none if it stands for anything else."""
    if len(ideal.steps) > 1:
        return []
    models, pieces = list[AgentModel](), []
    for port, matrix in ideal.steps[0].items():
        block = context.wiring.blocks[port.block]
        if is_estimate(block, port.name):
            models += assumed_models(context, port.block)
        elif isinstance(block, Agent):
            with context.wiring.blame(port.block):
                block.require_model("be controlled by an LQR")
            models.append(true_model(context, port.block))
            if port.name == "y":
                matrix = matrix @ models[-1].population.matrix("C")
        elif block.inputs:
            return []
        else:
            continue  # a source shifts the set point
        pieces.append(matrix)
    if not pieces:
        return []
    whole = Operator.hstack(pieces)
    rows, columns = whole.shape
    is_identity = rows == columns and (whole - Operator.identity(rows)).squared_norm() < SAME_VALUE**2
    return models if is_identity else []
