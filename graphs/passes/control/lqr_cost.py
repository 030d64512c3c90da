"""A regulator's stage cost, as rows of a residual in the diagram's true signals."""

from collections.abc import Sequence

from dpblocks.base.metrics import COST
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.graphs.passes.control.lqr_problem import drives, lqr_problem
from dpblocks.graphs.passes.metric.ideal_signal import truth
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.program.scoring import Rows, Scoring
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import covariance_root
from dpblocks.theory.linalg.operators import Operator


def stage_cost(context: Context, name: str) -> Scoring | None:
    """e'Qe + u'Ru, with e = track x - reference. None, with a note, if x is not the agents' state.

    x is the true state, and u is the control as it is applied, after any saturation or noise. The weight on the
    running sum shapes the gains, but is not counted. The sum of the true error is a random walk, with no finite
    mean square, and that of the estimate shrinks as the filter gets worse, so it would reward a poor design.
    """
    wiring, problem, horizon = context.wiring, lqr_problem(context, name), context.horizon
    if not (true_state := truth(context, problem.ideal)):
        context.note(f"There is no cost, because the state that '{name}' weighs is not that of the agents.")
        return None

    def signal(port: Port) -> Form:
        return {port: Operator.identity(context.size(port))}

    def weighed(factor: SignalMatrix, forms: Sequence[Form], counts: Sequence[bool]) -> Rows:
        steps = range(max(len(factor.steps), len(forms), len(counts)))
        parts = [[(factor.at(t), at_step(forms, t))] if at_step(counts, t) else [] for t in steps]
        return Rows(factor.rows, [combine(part) for part in parts])

    x = {port: matrix for port, matrix in true_state[0].items() if port.block in context.rosters}
    error: Sequence[Form] = [x]
    if problem.track:
        reference = wiring.drivers.get(Port(name, "reference"))
        less = [(-Operator.identity(problem.track.rows.width), signal(reference))] if reference else []
        error = [combine([(track, x), *less]) for track in problem.track.steps]
    applied = [wiring.drivers[Port(port.block, "u")] for port in x if drives(wiring, name, port.block)]
    u = signal(next((port for port in applied if context.size(port) == problem.inputs), Port(name, "out")))
    R = SignalMatrix(
        tuple(Operator.of(one.T) for one in covariance_root(problem.R)), Channels.of(problem.inputs)
    )

    running = [True] if horizon is None else [True] * horizon + [False]
    residual = [weighed(problem.Q, error, running), weighed(R, [u], running)]
    if horizon is not None:
        residual.append(weighed(problem.Q_final, error, [not counts for counts in running]))
    return Scoring(
        COST, residual, {"regulated": [weighed(problem.Q, error, [True])], "control": [Rows(R.rows, [u])]}
    )
