"""How far one agent can move some signals: the 2-norm, over all time, of the change between adjacent records.

Noisy signals are held fixed, since each later mechanism composes adaptively with the earlier ones. Linear
stretches are composed exactly. A block that only declares a `gain_bound` starts a new stretch, and the
stretches add by the triangle inequality.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.channels import Fold
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.interconnect import Form, View
from dpblocks.graphs.passes.privacy_flow import privacy_flow
from dpblocks.graphs.passes.queries import Circular, Context, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, ranges, starts
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.induced_norm import input_gains

# For each Agent block, one number for each class of its fold.
ByClass: TypeAlias = Mapping[str, Array]
Targets: TypeAlias = Sequence[tuple[Form, int]]


@dataclass(frozen=True)
class _Entry:
    """Where a change enters a view: its greatest size for each class, and each class's columns there."""

    port: Port
    agents: str
    sizes: Array
    columns: Operator
    widths: Indices


@dataclass(frozen=True)
class _Influence:
    """What reaches a block's inputs: its size, and which channels each class touches (None for any)."""

    sizes: ByClass
    channels: Mapping[str, sparse.csr_array | None]


def sensitivity(context: Context, targets: Targets) -> ByClass:
    """An upper bound for each class, on all the targets stacked."""
    view = private_view(context, [port for form, _ in targets for port in form])
    total = {name: np.zeros(len(queries.population(context, name)[1].counts)) for name in context.rosters}
    steps = None if context.horizon is None else context.horizon + 1
    for entry in _entries(context, view):
        gains = input_gains(_systems(context, view, targets, entry), entry.widths, steps)
        total[entry.agents] += np.where(entry.sizes > 0, gains, 0) * entry.sizes
    return total


def input_target(context: Context, name: str, scale: Array | None = None) -> tuple[Form, int]:
    """A block's input `in`, each channel times its scale."""
    source = context.wiring.drivers[Port(name, "in")]
    size = context.size(source)
    return {source: Operator.diagonal(np.ones(size) if scale is None else scale)}, size


def private_view(context: Context, outputs: Sequence[Port]) -> View:
    """The linear blocks between the agents' measurements and some outputs."""
    raw = privacy_flow(context).raw

    def starts_a_stretch(port: Port) -> bool:
        return port in raw and (
            isinstance(context.wiring.blocks[port.block], Agent) or not _is_linear(context, port.block)
        )

    return context.network(queries.exact_terms).view(outputs, starts_a_stretch, lambda port: port not in raw)


exposure = privacy_flow


def own_columns(fold: Fold, slot_widths: Indices) -> tuple[Operator, Indices]:
    """The folded image of one agent's channels for each class, side by side, and how many each has."""
    widths = slot_widths[~fold.is_difference]
    counts = fold.counts[fold.slot_classes]
    weights = np.sqrt(np.where(fold.is_difference, counts - 1, 1) / counts)
    columns = ranges(starts(widths)[fold.slot_classes], slot_widths)
    entries = (np.repeat(weights, slot_widths), columns, np.arange(len(columns) + 1))
    return Operator.of(sparse.csr_array(entries, shape=(len(columns), int(widths.sum())))), widths


def _is_linear(context: Context, name: str) -> bool:
    block = context.wiring.blocks[name]
    if block.gain_bound is None:
        return queries.gives_matrices(block)
    terms = queries.exact_terms(context, name)
    return terms is not None and (context.horizon is not None or len(terms) == 1)


def _entries(context: Context, view: View) -> list[_Entry]:
    entries = []
    for port in view.cuts:
        block = context.wiring.blocks[port.block]
        if isinstance(block, Agent):
            agents, fold = queries.population(context, port.block)
            rho = agents.rho[~fold.is_difference]
            entries.append(_Entry(port, port.block, rho, *own_columns(fold, agents.measurements)))
            continue
        bound = block.gain_bound
        if not isinstance(bound, Real) or not 0 <= float(bound) < np.inf:
            cause = f"'{port.block}' has no finite 'gain_bound', so its sensitivity is unknown"
            raise PrivacyError(cause, cure="Make it a number, or a property that gives one.")
        influence, width = _influence_on(context, port.block), context.size(port)
        for agents_name, sizes in influence.sizes.items():
            if not sizes.any():
                continue
            touched = influence.channels.get(agents_name)
            keeps_channels = (
                block.channelwise
                and len(block.inputs) == 1
                and width == context.size(Port(port.block, block.inputs[0]))
            )
            if touched is None or not keeps_channels:
                columns, widths = Operator.identity(width), np.array([width])
            else:
                columns, widths = Operator.selection(touched.indices, width).T, np.diff(touched.indptr)
            entries.append(_Entry(port, agents_name, sizes * bound, columns, widths))
    return entries


def _systems(context: Context, view: View, targets: Targets, entry: _Entry) -> list[System]:
    if context.horizon is None and view.period > 1:
        name = next(name for name in view.blocks if len(view.network.terms(name)) > 1)
        cure = "Give the scenario a 'horizon', or have the block's class declare a 'gain_bound'."
        raise PrivacyError(
            f"'{name}' varies in time, so its sensitivity in steady state is unknown", cure=cure
        )
    systems = (view.at(step).system(targets, [entry.port]) for step in view.steps(context.horizon))
    return [replace(system, B=system.B @ entry.columns, D=system.D @ entry.columns) for system in systems]


def _influence_on(context: Context, name: str) -> _Influence:
    try:
        return _influence(context, name)
    except Circular as error:
        if error.block != name or error.cure != _LOOP_CURE:
            raise
        raise PrivacyError(error.cause, cure=error.cure, place=error.place, block=name) from None


_LOOP_CURE = "Its sensitivity is unknown there. Move the block, or the loop, after the noise."


@remembered("its private input", _LOOP_CURE)
def _influence(context: Context, name: str) -> _Influence:
    sources = context.wiring.feeding(name)
    targets = [({port: Operator.identity(context.size(port))}, context.size(port)) for port in sources]
    view = private_view(context, sources)
    channels: dict[str, sparse.csr_array | None] = {}
    for entry in _entries(context, view):
        touched = _touched(_systems(context, view, targets, entry), entry, bool(view.variables(STATE)))
        earlier = channels.get(entry.agents, touched)
        channels[entry.agents] = None if touched is None or earlier is None else (touched + earlier).tocsr()
    return _Influence(sensitivity(context, targets), channels)


def _touched(systems: Sequence[System], entry: _Entry, has_state: bool) -> sparse.csr_array | None:
    """A row for each class, marking the outputs that it can move; None where that is not sparse."""
    if len(entry.widths) != len(entry.sizes) or any(
        part.rank for one in systems for part in vars(one).values()
    ):
        return None

    def pattern(name: str) -> sparse.csr_array:
        return sum(sparse.csr_array(abs(getattr(system, name).base)) > 0 for system in systems).T.astype(bool)  # type: ignore[union-attr]

    total = int(entry.widths.sum())
    owners = sparse.csr_array(
        (np.ones(total, dtype=bool), np.arange(total), np.append(starts(entry.widths), total)),
        shape=(len(entry.widths), total),
    )
    touched = owners @ pattern("D")
    if has_state:
        step, states = pattern("A"), owners @ pattern("B")
        while (wider := states + states @ step).nnz > states.nnz:
            states = wider
        touched = touched + states @ pattern("C")
    return sparse.csr_array(touched)
