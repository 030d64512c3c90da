"""Gives an Aggregator with `memory` its filter: checks that one can help, designs it, and fits it to the wiring."""

from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.aggregator import LETTERS, Aggregator
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.design.solve import Design
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.problem import PosedProblem
from dpblocks.graphs.passes.queries import Context
from dpblocks.theory.linalg.operators import Operator


def require_events(context: Context, name: str) -> None:
    """Refuse memory unless every agent that reaches the aggregator has the events adjacency."""
    for agents, seen in noise_calibration.sees(context, name).items():
        population, fold = queries.population(context, agents)
        if len(classes := np.flatnonzero(seen & ~population.events[~fold.is_difference])):
            who = context.rosters[agents].label(int(fold.first_agents[classes[0]]))
            raise InputError(
                f"'memory' needs 'adjacency: events', but {who} of '{agents}' has 'energy'",
                detail="Under 'energy' a change may be spread over time, and put where the filter's gain peaks.\n"
                "The noise must then be sized for that peak, and a filter gains almost nothing over a matrix.",
                cure=f"Remove 'memory'; or, if what you hide is a few events, set 'adjacency: events' on '{agents}'.",
            )


def with_memory(
    context: Context, name: str, posed: PosedProblem, design: Design, matrix: SignalMatrix, individual: float
) -> tuple[SignalMatrix, Terms, Design]:
    """Replace the optimal rows, which head `matrix`, by a filter. Individual channels stay as they are.

    Gives the direct term D, the terms that involve the state, and the design that they came from.
    """
    from dpblocks.design.memory.solve import design_memory

    block, problem = context.wiring.blocks[name], posed.problem
    assert isinstance(block, Aggregator)
    assert block.memory
    _require_direct(context, posed)
    if design.interrupted or individual == 1:
        return matrix, {}, design
    own = matrix.at(0).rows(slice(len(design.D), None))
    if individual:
        rows = posed.on_measurements(own).dense() / problem.multiplier
        given = [rows[rows.any(axis=1)], *([] if problem.given is None else [problem.given])]
        problem = replace(
            problem, given=np.vstack(given), multiplier=problem.multiplier / np.sqrt(1 - individual)
        )
    max_rows = min(filter(None, [block.max_rows, context.options.max_rows]), default=None)
    found = design_memory(problem, design.D, block.memory, replace(context.options, max_rows=max_rows))
    stage = found.stage.times(np.sqrt(1 - individual) * np.eye(len(found.stage.D)))
    layout = Channels((*Channels.of(len(stage.D)).segments, *matrix.rows.segments[1:]))
    whole = SignalMatrix((Operator.vstack([posed.on_inputs(stage.D), own]),), layout)
    design = replace(
        design,
        D=found.stage.D,
        singular_values=np.linalg.svd(found.stage.D, compute_uv=False).astype(np.float64),
        value=found.value,
        lower_bound=problem.constant,  # no error at all is the only bound that is known
        gap=1 - problem.constant / found.value if found.value else 0.0,
        solver="lattice",
        reused=found.reused,
        interrupted=found.interrupted,
        notes=(),
    )
    if not len(stage.A):
        context.note(f"'{name}' is the best matrix: no filter was found that does better.")
        return whole, {}, design
    context.note(
        f"'{name}' is a filter with {len(stage.D):,} output(s) and {len(stage.A):,} state(s). The metric that it is "
        f"designed for is {found.value:.7g}, where the best matrix gives {found.matrix_value:.7g}."
    )
    C = np.pad(stage.C, ((0, own.shape[0]), (0, 0)))
    terms = {
        LETTERS["A"]: Operator.of(stage.A),
        LETTERS["B"]: posed.on_inputs(stage.B),
        LETTERS["C"]: Operator.of(C),
    }
    return whole, terms, design


def _require_direct(context: Context, posed: PosedProblem) -> None:
    for other in (name for route in posed.served.routes.values() for name in route):
        block = context.wiring.blocks[other]
        if not block.is_static_gain or (isinstance(block, Multiplier) and block.written is not None):
            raise InputError(
                f"its filter cannot be designed through '{other}', which stands between it and the noise",
                cure=f"Move '{other}' after the noise, or remove 'memory'.",
            )
