"""Bounds the L2 sensitivity of some signals: how far, over all time, one agent can move them.

The walk goes upstream as far as the measurements. Noisy signals are held fixed, since each later mechanism composes
adaptively with the earlier ones. Linear blocks are composed exactly, and their gain is bounded in the norm of the
agent's adjacency (`theory/systems/induced_norm.py`). A block that only declares a `gain_bound` cuts the path: the
change at its output is bounded first, and parallel paths add by the triangle inequality.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.channels import Channels, Fold
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.privacy_flow import privacy_flow
from dpblocks.graphs.passes.queries import Circular, Context, Result, remembered
from dpblocks.graphs.program.interconnect import Form, View, at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, distinct, map_distinct, ranges, starts
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.growth import any_grows
from dpblocks.theory.systems.induced_norm import LONGEST_PERIOD, Norm, TooCostly, input_gains

# For each Agent block, one number for each class of its fold.
ByClass: TypeAlias = Mapping[str, Array]
Targets: TypeAlias = Sequence[tuple[Form, int]]


@dataclass(frozen=True)
class _Change:
    """A change that enters a view at `port`, caused by one agent of the block `agents`.

    `sizes` bounds it for each class, in each norm in which a bound is known. `columns` holds the channels that each
    class can move, `widths` of them for each; a single width stands for all the classes.
    """

    port: Port
    agents: str
    sizes: Mapping[Norm, Array]
    columns: Operator
    widths: Indices


@dataclass(frozen=True)
class _Influence:
    """The change at a block's inputs: its size in two norms, and the channels that each class moves (None for any)."""

    energy: ByClass
    events: ByClass
    channels: Mapping[str, sparse.csr_array | None]


def sensitivity(context: Context, targets: Targets) -> ByClass:
    """An upper bound for each class, on all the targets stacked."""
    outputs = [port for form, _ in targets for port in form]
    return _on_finest_view(context, outputs, lambda view: _bounds(context, view, targets))


def input_target(context: Context, name: str, scale: Array | None = None) -> tuple[Form, int]:
    """A block's input `in`, each channel times its scale."""
    source = context.wiring.drivers[Port(name, "in")]
    size = context.size(source)
    return {source: Operator.diagonal(np.ones(size) if scale is None else scale)}, size


def private_view(context: Context, outputs: Sequence[Port], *, periodic: bool = False) -> View:
    """The linear blocks between the agents' measurements and some outputs.

    Without a horizon, a periodic block that has a `gain_bound` cuts the view, unless `periodic` is set.
    """
    raw = privacy_flow(context).raw

    def is_linear(name: str) -> bool:
        block = context.wiring.blocks[name]
        if block.gain_bound is None:
            return queries.gives_matrices(block)
        terms = queries.exact_terms(context, name)
        return terms is not None and (periodic or context.horizon is not None or len(terms) == 1)

    return context.network(queries.exact_terms).view(
        outputs,
        lambda port: port in raw and (port.block in context.rosters or not is_linear(port.block)),
        lambda port: port not in raw,
    )


def own_columns(fold: Fold, slot_widths: Indices) -> tuple[Operator, Indices]:
    """The folded image of one agent's channels for each class, side by side, and how many each has."""
    widths = slot_widths[~fold.is_difference]
    counts = fold.counts[fold.slot_classes]
    weights = np.sqrt(np.where(fold.is_difference, counts - 1, 1) / counts)
    columns = ranges(starts(widths)[fold.slot_classes], slot_widths)
    entries = (np.repeat(weights, slot_widths), columns, np.arange(len(columns) + 1))
    return Operator.of(sparse.csr_array(entries, shape=(len(columns), int(widths.sum())))), widths


def _on_finest_view(context: Context, outputs: Sequence[Port], work: Callable[[View], Result]) -> Result:
    """Work on the view that takes periodic blocks exactly; if that costs too much, by their `gain_bound`."""
    exact, coarse = (private_view(context, outputs, periodic=periodic) for periodic in (True, False))
    if exact.cuts != coarse.cuts:
        try:
            return work(exact)
        except TooCostly:
            pass
    return work(coarse)


def _bounds(context: Context, view: View, targets: Targets) -> dict[str, Array]:
    total, steps = _zeros(context), _steps(context)
    for change in _changes(context, view):
        systems, energy = _systems(context, view, targets, change), change.sizes["energy"]
        sizes = dict(change.sizes)
        if (sizes["events"] <= energy).all():  # the gain from an impulse is never the larger one
            del sizes["energy"]
        best = np.full(len(energy), np.inf)
        if not _hides_growth(context, view, systems):
            for norm, size in sizes.items():
                if np.isfinite(size).any():
                    best = np.minimum(best, _times(input_gains(systems, change.widths, steps, norm), size))
        total[change.agents] += np.where(energy > 0, best, 0)
    return total


def _hides_growth(context: Context, view: View, systems: Sequence[System]) -> bool:
    """Whether the differences between identical agents grow. They cancel in a sum, but their rounding does not."""
    states = Channels.joined(queries.layout(context, *port) for port in view.variables(STATE))
    differences = np.flatnonzero(states.is_difference)
    return bool(len(differences)) and any_grows(
        map_distinct(lambda system: system.A.rows(differences).columns(differences), systems), _steps(context)
    )


def _changes(context: Context, view: View) -> list[_Change]:
    changes = []
    for port in view.cuts:
        if port.block not in context.rosters:
            changes += _changes_after(context, port)
            continue
        agents, fold = queries.population(context, port.block)
        rho = agents.rho[~fold.is_difference]
        sizes: dict[Norm, Array] = {
            "energy": rho,
            "events": np.where(agents.events[~fold.is_difference], rho, np.inf),
        }
        changes.append(_Change(port, port.block, sizes, *own_columns(fold, agents.measurements)))
    return changes


def _changes_after(context: Context, port: Port) -> list[_Change]:
    """The changes at an output of a block that has a `gain_bound`."""
    block, width = context.wiring.blocks[port.block], context.size(port)
    bound = _promised(context, port.block, "gain_bound")
    influence, changes = _influence_on(context, port.block), []
    keeps_channels = (
        block.channelwise
        and len(block.inputs) == 1
        and width == context.size(Port(port.block, block.inputs[0]))
    )
    for agents, energy in influence.energy.items():
        if not energy.any():
            continue
        touched = influence.channels.get(agents)
        if touched is None or not keeps_channels:
            columns, widths = Operator.identity(width), np.array([width])
        else:
            columns, widths = Operator.selection(touched.indices, width).T, np.diff(touched.indptr)
        # Without a state, the bound holds for each step alone, and so for the sum over the steps.
        has_state = context.size(Port(port.block, STATE)) > 0
        events = np.full(len(energy), np.inf) if has_state else influence.events[agents]
        sizes: dict[Norm, Array] = {"energy": _times(energy, bound), "events": _times(events, bound)}
        if block.output_span is not None:
            sizes = _clipped(sizes, _promised(context, port.block, "output_span"), widths, _steps(context))
        changes.append(_Change(port, agents, sizes, columns, widths))
    return changes


def _clipped(
    sizes: Mapping[Norm, Array], span: float, widths: Indices, steps: int | None
) -> dict[Norm, Array]:
    """The sizes of a change of which no entry exceeds `span`."""
    energy, events, each_step = sizes["energy"], sizes["events"], span * np.sqrt(widths)
    if steps is not None:
        energy, events = np.minimum(energy, np.sqrt(steps) * each_step), np.minimum(events, steps * each_step)
    with np.errstate(all="ignore"):  # the energy is largest if as many steps as possible are full
        full, rest = np.divmod(events, each_step)
        energy = np.fmin(energy, np.hypot(np.sqrt(full) * each_step, rest))
    return {"energy": energy, "events": events, "peak": np.full(len(energy), span)}


def _promised(context: Context, name: str, promise: str) -> float:
    value = getattr(context.wiring.blocks[name], promise)
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        cause = f"'{name}' has no finite '{promise}', so its sensitivity is unknown"
        raise PrivacyError(cause, cure="Make it a number, or a property that gives one.")
    return float(value)


def _systems(context: Context, view: View, targets: Targets, change: _Change) -> list[System]:
    """From each class's own channels to the targets, at each step. Equal steps share one object."""
    for name in view.blocks:
        if not view.network.terms(name):  # its class gives matrices, but not in this wiring
            cure = f"Move '{name}' after the noise, or have its class declare a 'gain_bound'."
            raise PrivacyError(f"'{name}' gives no matrices here, so its sensitivity is unknown", cure=cure)
    if context.horizon is None and view.period > LONGEST_PERIOD:
        name = max(view.blocks, key=lambda name: len(view.network.terms(name)))
        raise TooCostly(
            f"'{name}' varies with a period of over {LONGEST_PERIOD:,} steps, so its sensitivity is unknown",
            cure="Give the scenario a 'horizon', or have the block's class declare a 'gain_bound'.",
        )
    terms, systems = [view.network.terms(name) for name in view.blocks], []
    known: dict[tuple[int, ...], System] = {}
    for step in view.steps(context.horizon):
        key = tuple(id(at_step(one, step)) for one in terms)
        if key not in known:
            system = view.at(step).system(targets, [change.port])
            known[key] = replace(system, B=system.B @ change.columns, D=system.D @ change.columns)
        systems.append(known[key])
    return systems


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

    def influence(view: View) -> _Influence:
        has_state, events = bool(view.variables(STATE)), _zeros(context)
        channels: dict[str, sparse.csr_array | None] = {}
        for change in _changes(context, view):
            systems = distinct(_systems(context, view, targets, change))
            touched = _touched(systems, change, has_state)
            earlier = channels.get(change.agents, touched)
            channels[change.agents] = (
                None if touched is None or earlier is None else (touched + earlier).tocsr()
            )
            gains = np.inf if has_state else input_gains(systems, change.widths, None)
            events[change.agents] += _times(change.sizes["events"], gains)
        return _Influence(_bounds(context, view, targets), events, channels)

    return _on_finest_view(context, sources, influence)


def _touched(systems: Sequence[System], change: _Change, has_state: bool) -> sparse.csr_array | None:
    """A row for each class, marking the outputs that it can move; None where that is not sparse."""
    if len(change.widths) != len(change.sizes["energy"]) or any(
        part.rank for one in systems for part in vars(one).values()
    ):
        return None

    def pattern(name: str) -> sparse.csr_array:
        return sum(sparse.csr_array(abs(getattr(system, name).base)) > 0 for system in systems).T.astype(bool)  # type: ignore[union-attr]

    total = int(change.widths.sum())
    owners = sparse.csr_array(
        (np.ones(total, dtype=bool), np.arange(total), np.append(starts(change.widths), total)),
        shape=(len(change.widths), total),
    )
    touched = owners @ pattern("D")
    if has_state:
        step, states = pattern("A"), owners @ pattern("B")
        while (wider := states + states @ step).nnz > states.nnz:
            states = wider
        touched = touched + states @ pattern("C")
    return sparse.csr_array(touched)


def _times(first: Array, second: Array | float) -> Array:
    """A product of bounds, in which zero times infinity is zero."""
    with np.errstate(all="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _zeros(context: Context) -> dict[str, Array]:
    return {name: np.zeros(len(queries.population(context, name)[1].counts)) for name in context.rosters}


def _steps(context: Context) -> int | None:
    return None if context.horizon is None else context.horizon + 1
