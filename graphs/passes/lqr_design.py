"""An LQRGain's problem, from the agents whose state its input estimates, and its gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.library.lqg import LQRGain
from dpblocks.blocks.parameters.matrices import inside, over_horizon, read_covariance
from dpblocks.blocks.signal_matrices import SignalMatrix, read_weight
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import AgentModel, believed, name_the_mode, true_subject
from dpblocks.graphs.passes.ideal_signal import IdealSignal, intent
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.lqr import LQRSolution, horizon_regulator, steady_regulator
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population


@dataclass(frozen=True)
class LQRProblem:
    """What an LQRGain is asked to do. `Q` and `Q_final` are roots; `steered` names the subjects that it drives."""

    meant: IdealSignal
    subjects: Sequence[AgentModel]
    steered: Sequence[str]
    inputs: int
    Q: SignalMatrix
    Q_final: SignalMatrix
    R: Array

    @property
    def states(self) -> Channels:
        return Channels.joined(subject.states for subject in self.subjects)

    @property
    def population(self) -> Population:
        return Population(
            tuple(
                group
                if subject.name in self.steered
                else replace(group, B=np.zeros((1, len(group), group.A.shape[-1], self.inputs)))
                for subject in self.subjects
                for group in subject.population.groups
            )
        )


@dataclass(frozen=True)
class RegulatorDesign:
    """The cost is `constant`, plus the mean square of `error_weights` times the estimate's error."""

    gains: SignalMatrix
    error_weights: Sequence[Operator]
    constant: float


@remembered("its input")
def task(context: Context, name: str) -> LQRProblem:
    block, scope = context.wiring.blocks[name], context.wiring.scopes[name]
    assert isinstance(block, LQRGain)
    meant = intent(context, context.wiring.drivers[Port(name, "in")])
    subjects = _subjects(context, meant) if meant else []
    if meant is None or not subjects:
        cure = "Wire it to a KalmanFilter's estimate or prior. For a gain of your own, use a Gain block."
        raise InputError("its input is not an estimate of the agents' whole state", cure=cure)
    widths = {
        subject.name: width for subject in subjects if (width := subject.population.groups[0].B.shape[-1])
    }
    reached = nx.descendants(context.wiring.graph, name)
    widths = {other: width for other, width in widths.items() if other in reached} or widths
    if not widths:
        raise InputError("the agents have no B, so there is nothing to steer")
    if len(set(widths.values())) > 1:
        found = ", ".join(f"'{other}' has {width}" for other, width in widths.items())
        raise InputError(f"the agents that it steers must have equally many inputs, but {found}")

    inputs, states = next(iter(widths.values())), Channels.joined(subject.states for subject in subjects)
    with inside("Q"):
        Q = final = read_weight(block.Q, scope, states, last_unused=block.Q_final is not None)
    if block.Q_final is not None:
        with inside("Q_final"):
            final = read_weight(block.Q_final, scope, states)
        if context.horizon is None:
            context.note(f"'{name}' has a Q_final, which has no effect without a horizon.")
    with inside("R"):
        R = read_covariance(block.R, scope, inputs, f"the agents have {inputs} input(s)")[:, 0]
        try:
            np.linalg.cholesky(R)
        except np.linalg.LinAlgError:
            raise InputError("must be positive definite") from None
        return LQRProblem(
            meant, subjects, list(widths), inputs, Q, final, over_horizon(R, scope, last_unused=True)
        )


@remembered("its gain", needs_design=True)
def design_regulator(context: Context, name: str) -> RegulatorDesign:
    asked = task(context, name)
    try:
        regulator = _solve(asked, context.horizon)
    except ModeError as error:
        states = [(subject.name, subject.states) for subject in asked.subjects]
        raise name_the_mode(context, error, states, "cannot be steered, yet counts in the cost") from None
    population, copies = asked.population, asked.states.weights
    if context.horizon is None:
        constant = regulator.value(population.root("W") @ copies)
    else:
        first = [Operator.of(population.x0[:, None]), population.root("P0") @ copies]
        later = (regulator.value(population.root("W", t) @ copies, t + 1) for t in range(context.horizon))
        constant = (sum(map(regulator.value, first)) + sum(later)) / (context.horizon + 1)
    # One input cannot reach the differences between identical agents; any gain on them is rounding.
    means = asked.states.means
    gains = SignalMatrix(tuple(gain @ means for gain in regulator.gains), Channels.of(asked.inputs))
    return RegulatorDesign(gains, [weights @ means for weights in regulator.error_weights], constant)


def _solve(asked: LQRProblem, horizon: int | None) -> LQRSolution:
    population = asked.population
    A, B = ([population.matrix(name, step) for step in range(population.steps)] for name in "AB")
    if horizon is None:
        return steady_regulator(A[0], B[0], asked.Q.at(0), asked.R[0])
    steps = range(horizon + 1)
    Q = [*map(asked.Q.at, range(horizon)), asked.Q_final.at(horizon)]
    R = [asked.R[step % len(asked.R)] for step in steps]
    return horizon_regulator([at_step(A, step) for step in steps], [at_step(B, step) for step in steps], Q, R)


def _subjects(context: Context, meant: IdealSignal) -> list[AgentModel]:
    """The agents whose states, end to end, the intent is; none if it is anything else."""
    if len(meant.steps) > 1:
        return []
    subjects, pieces = list[AgentModel](), []
    for port, matrix in meant.steps[0].items():
        if isinstance(context.wiring.blocks[port.block], KalmanFilter):
            subjects += believed(context, port.block)
        elif port.block in context.rosters:
            subjects.append(true_subject(context, port.block))
            if port.name == "y":
                matrix = matrix @ queries.population(context, port.block)[0].matrix("C")
        else:
            continue  # a source shifts the set point
        pieces.append(matrix)
    if not pieces:
        return []
    whole = Operator.hstack(pieces)
    is_identity = (
        whole.shape[0] == whole.shape[1]
        and (whole - Operator.identity(whole.shape[0])).squared_norm() < 1e-20
    )
    return subjects if is_identity else []
