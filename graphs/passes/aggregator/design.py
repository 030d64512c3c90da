"""Designs an Aggregator: solves for its optimal rows, and adds the agents' individual channels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.matrices import form_of, read
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map
from dpblocks.design.individual_share import best_share
from dpblocks.design.noiseless_modes import with_rows_for_noiseless_modes, without_noiseless_agents
from dpblocks.design.solve import Design, solve
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.aggregator.memory import with_memory
from dpblocks.graphs.passes.aggregator.posing import first_dynamic_block, measurement_path, pose
from dpblocks.graphs.passes.aggregator.problem import PosedProblem
from dpblocks.graphs.passes.aggregator.routes import (
    behind_filter,
    nothing_to_optimise,
    routes_to_noise,
    served_by,
)
from dpblocks.graphs.passes.noise_calibration import by_budget
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.passes.stored import misfit
from dpblocks.graphs.privacy.sensitivity import input_target, sensitivity
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

# With no model to choose by, a small share: it adds 2% to the variance of the sum, and lets a filter that learns
# each agent's level fill in a lost report. It is not worth that for rare losses, and each channel takes time to learn.
SHARE_WITHOUT_MODEL = 0.02
FEWEST_MISSING = 0.005
MOST_FILLED_IN = 500


PLAIN_SUM, INPUT_PERTURBATION = "the plain sum", "input perturbation"


@dataclass(frozen=True)
class Aggregation:
    """A designed aggregator's whole matrix, and the share of the budget that its individual channels have.

    If a solver found its rows, `design` is the solver's answer to the problem that was `posed`. If it has `memory`,
    those are the terms that involve its state, and `matrix` is only the direct term.
    """

    matrix: SignalMatrix
    individual: float = 0.0
    design: Design | None = None
    posed: PosedProblem | None = None
    memory: Terms = field(default_factory=dict)
    was_stored: bool = False

    @property
    def is_chosen(self) -> bool:
        """Whether designing it again might give other numbers, so that a release must store it."""
        return bool(self.posed or self.individual or self.was_stored)


@remembered(
    "its optimal D", "Give one of the aggregators a matrix, or the mechanisms a 'share'.", needs_design=True
)
def design_aggregator(context: Context, name: str) -> Aggregation:
    block, inputs = context.wiring.blocks[name], queries.layout(context, name, "in")
    assert isinstance(block, Aggregator)
    if context.stored and name in context.stored.matrices:
        written = None if block.is_optimal else block.written_rows(context.site(name)).rows
        matrix, memory = context.stored.aggregator(name, block, inputs, written)
        return Aggregation(matrix, memory=memory, was_stored=True)
    design = posed = None
    if not block.is_optimal:
        rows = block.written_rows(context.site(name))
        if len(rows.steps) > 1:
            raise InputError("'individual' and 'missing' need a D that does not vary in time")
        posed = _posed_if_possible(context, name) if block.missing else None
    elif not routes_to_noise(context, name):
        context.note(f"'{name}' passes its input on unchanged, which is optimal where no noise comes next.")
        return Aggregation(SignalMatrix((Operator.identity(inputs.folded_width),), inputs))
    elif context.stored:
        raise misfit("it has no D for this block")
    elif served := served_by(context, name):
        posed = pose(context, name, served)
        if block.memory and posed.every.max() > 1:
            raise InputError(
                "'memory' cannot yet be designed for agents with 'every'", cure="Remove 'memory'."
            )
        if context.baseline:
            return Aggregation(_baseline(context, name), posed=posed)
        design, D = _solved(context, name, block, posed)
        rows = SignalMatrix((D,), Channels.of(D.shape[0]))
    else:
        raise nothing_to_optimise(context, name)
    matrix, share = rows, 0.0
    if block.individual or block.missing:
        matrix, share = _with_individual_channels(context, name, block, rows, posed)
    if block.memory and design and posed:
        matrix, memory, design = with_memory(context, name, posed, design, matrix, share)
        return Aggregation(matrix, share, design, posed, memory)
    return Aggregation(matrix, share, design, posed)


def _baseline(context: Context, name: str) -> SignalMatrix:
    """The plain sum or input perturbation, with sensitivity 1."""
    if context.baseline == INPUT_PERTURBATION:
        return SignalMatrix((_individual_rows(context, name),), queries.layout(context, name, "in"))
    rows = Aggregator(D="ones").written_rows(context.site(name))
    return SignalMatrix((rows.at(0) * (1 / _largest_sensitivity(context, name, rows.at(0))),), rows.rows)


def _largest_sensitivity(context: Context, name: str, D: Operator) -> float:
    source = context.wiring.drivers[Port(name, "in")]
    sizes = by_budget(context, sensitivity(context.analysis, [({source: D}, D.shape[0])]))
    size = max(float(by_class.max()) for by_class in sizes.values())
    if not 0 < size < np.inf:
        raise InputError(
            f"its rows have a sensitivity of {size:g}, so there is no budget to share among channels"
        )
    return size


def _solved(context: Context, name: str, block: Aggregator, posed: PosedProblem) -> tuple[Design, Operator]:
    """The solver's answer, and its D as it acts on the aggregator's folded input."""
    after = _matrix_after(context, next(iter(posed.served.routes.values())))
    caps = [block.max_rows, context.options.max_rows, after is not None and int(np.linalg.matrix_rank(after))]
    options = replace(context.options, max_rows=min(filter(None, caps), default=None))
    try:
        design = solve(without_noiseless_agents(posed.problem, options), options)
        design = with_rows_for_noiseless_modes(posed.problem, design, options)
    except ModeError as error:
        raise posed.name_the_mode(error) from None
    # Notes on the gap and on the rows are about the matrix, which a filter replaces.
    for note in () if block.memory else design.notes:
        context.note(f"'{name}': {note}")
    D = design.D
    if (
        after is not None
    ):  # find the matrix that `after` turns into the optimal one, up to a rotation and a scale
        _, values, vectors = np.linalg.svd(after, full_matrices=False)
        D = posed.problem.normalised((vectors.T / np.where(values > 0, values, 1))[:, : len(D)] @ D)
    return design, posed.on_inputs(D)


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


def _posed_if_possible(context: Context, name: str) -> PosedProblem | None:
    served = served_by(context, name)
    if served is None or first_dynamic_block(measurement_path(context, name, served.filter)):
        return None
    return pose(context, name, served)


def _with_individual_channels(
    context: Context, name: str, block: Aggregator, rows: SignalMatrix, posed: PosedProblem | None
) -> tuple[SignalMatrix, float]:
    """[sqrt(1 - s) D; sqrt(s) diag(1 / rho)] for a D of sensitivity 1, and the share s."""
    inputs, D = queries.layout(context, name, "in"), rows.at(0)
    size = _largest_sensitivity(context, name, D)
    own, share = _individual_rows(context, name), block.individual or 0.0
    if block.missing:
        share = _share_for_losses(context, name, posed, D * (1 / size), own, block.missing)
    if share in (0, 1):
        return (SignalMatrix((own,), inputs) if share else rows), share
    # Rows that the user wrote keep their scale, so that a sum stays the sum.
    kept = np.sqrt(1 - share) if block.is_optimal else 1.0
    whole = Operator.vstack([D * kept, own * (kept * size * np.sqrt(share / (1 - share)))])
    return SignalMatrix((whole,), Channels.joined([rows.rows, inputs])), share


def _share_for_losses(
    context: Context, name: str, posed: PosedProblem | None, rows: Operator, own: Operator, missing: float
) -> float:
    """The share that `missing` chooses, with a note."""
    filters = [] if posed else _filters_without_model(context, name)
    if unselected := [one for one in filters if not _is_read_in_part(context, one)]:
        # The added channels would be published, or summed, as if they were rows of D.
        wanted = f"{{type: Select, channels: {{from: 1, to: {rows.shape[0]}}}}}"
        share, why = None, f"for those, put {wanted} after '{unselected[0]}', to pass on the rows of D alone"
    elif filters:
        channels = queries.layout(context, name, "in").width
        is_worthwhile = missing >= FEWEST_MISSING and rows.shape[0] < channels <= MOST_FILLED_IN
        share = SHARE_WITHOUT_MODEL if is_worthwhile else None
        why = f"without a model, that takes 2 to {MOST_FILLED_IN} channels and {FEWEST_MISSING:.1%} of the reports lost"
    elif posed is None:
        share, why = None, "no filter after the noise could use them"
    else:
        share = best_share(posed.problem, posed.on_measurements(rows), posed.on_measurements(own), missing)
        why = "a filter with a channel for each of these agents is too large to compute"
    if share is None:
        context.note(f"'{name}' has no individual channels: {why}.")
    else:
        lost = f"{100 * missing:g}% of the reports are lost"
        context.note(f"'{name}' takes 'individual: {share:g}', since {lost}.")
    return share or 0.0


def _filters_without_model(context: Context, name: str) -> list[str]:
    mechanisms, filters = set(routes_to_noise(context, name)), context.wiring.of_type(FilterBlock)
    return [
        other
        for other, block in filters.items()
        if block.estimates_input and mechanisms & set(behind_filter(context, other)[0])
    ]


def _is_read_in_part(context: Context, name: str) -> bool:
    wiring = context.wiring
    return all(wiring.blocks[reader].picks_channels for reader in wiring.graph.successors(name))


def _individual_rows(context: Context, name: str) -> Operator:
    """Divides each input channel by the most that its agent can move the input: diag(1 / rho) on plain measurements."""
    inputs = queries.layout(context, name, "in")
    sizes = by_budget(context, sensitivity(context.analysis, [input_target(context.analysis, name)]))
    largest = max(float(by_class.max()) for by_class in sizes.values())
    scales = inputs.by_channel(
        sizes[one.fold.block][one.fold.slot_classes] if one.fold else np.array([largest])
        for one in inputs.segments
    )
    return Operator.diagonal(1 / np.where(scales > 0, scales, largest))
