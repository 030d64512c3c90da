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
from dpblocks.blocks.terms import STATE
from dpblocks.graphs.privacy.designed import Analysis, ByClass, Classes
from dpblocks.graphs.program.interconnect import Form, View, at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, Result, distinct, map_distinct, ranges, starts
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.growth import any_grows
from dpblocks.theory.systems.induced_norm import LONGEST_LIFTED_PERIOD, Norm, TooCostly, input_gains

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


def sensitivity(analysis: Analysis, targets: Targets) -> ByClass:
    """An upper bound for each class, on all the targets stacked."""
    outputs = [port for form, _ in targets for port in form]
    return _on_finest_view(analysis, outputs, lambda view: _bounds(analysis, view, targets))


def input_target(analysis: Analysis, name: str, scale: Array | None = None) -> tuple[Form, int]:
    """A block's input `in`, each channel times its scale."""
    source = analysis.wiring.drivers[Port(name, "in")]
    size = analysis.size(source)
    return {source: Operator.diagonal(np.ones(size) if scale is None else scale)}, size


def moved_channels(analysis: Analysis, name: str) -> Mapping[str, sparse.csr_array | None]:
    """For each Agent block behind a block, a row for each class, marking the input channels that it can move.

    None where they are not known.
    """
    return _influence_on(analysis, name).channels


def private_view(analysis: Analysis, outputs: Sequence[Port], *, periodic: bool = False) -> View:
    """The linear blocks between the agents' measurements and some outputs.

    Without a horizon, a periodic block that has a `gain_bound` cuts the view, unless `periodic` is set.
    """
    raw = analysis.flow.raw

    def is_linear(name: str) -> bool:
        block = analysis.wiring.blocks[name]
        if block.gain_bound is None:
            return block.gives_matrices
        terms = analysis.terms(name)
        return bool(terms) and (periodic or analysis.horizon is not None or len(terms) == 1)

    return analysis.network.view(
        outputs,
        lambda port: port in raw and (port.block in analysis.classes or not is_linear(port.block)),
        lambda port: port not in raw,
    )


def own_columns(classes: Classes) -> tuple[Operator, Indices]:
    """The folded image of one agent's channels for each class, side by side, and how many each has."""
    slots = np.repeat(
        np.arange(len(classes.counts)), np.minimum(classes.counts, 2)
    )  # a mean, and a difference
    widths, slot_widths, counts = classes.widths, classes.widths[slots], classes.counts[slots]
    weights = np.sqrt(np.where(np.diff(slots, prepend=-1) == 0, counts - 1, 1) / counts)
    columns = ranges(starts(widths)[slots], slot_widths)
    entries = (np.repeat(weights, slot_widths), columns, np.arange(len(columns) + 1))
    return Operator.of(sparse.csr_array(entries, shape=(len(columns), int(widths.sum())))), widths


def _on_finest_view(analysis: Analysis, outputs: Sequence[Port], work: Callable[[View], Result]) -> Result:
    """Work on the view that takes periodic blocks exactly; if that costs too much, by their `gain_bound`."""
    exact, coarse = (private_view(analysis, outputs, periodic=periodic) for periodic in (True, False))
    if exact.cuts != coarse.cuts:
        try:
            return work(exact)
        except TooCostly:
            pass
    return work(coarse)


def _bounds(analysis: Analysis, view: View, targets: Targets) -> dict[str, Array]:
    total, steps = analysis.by_class(), analysis.steps
    for change in _changes(analysis, view):
        systems, energy = _systems(analysis, view, targets, change), change.sizes["energy"]
        sizes = dict(change.sizes)
        if (sizes["events"] <= energy).all():  # the gain from an impulse is never the larger one
            del sizes["energy"]
        best = np.full(len(energy), np.inf)
        if not _hides_growth(analysis, view, systems):
            for norm, size in sizes.items():
                if np.isfinite(size).any():
                    best = np.minimum(
                        best, _times(analysis.gains.of(systems, change.widths, steps, norm), size)
                    )
        total[change.agents] += np.where(energy > 0, best, 0)
    return total


def _hides_growth(analysis: Analysis, view: View, systems: Sequence[System]) -> bool:
    """Whether the differences between identical agents grow. They cancel in a sum, but their rounding does not."""
    layouts = (analysis.design.layout(*port).is_difference for port in view.variables(STATE))
    differences = np.flatnonzero(np.concatenate([np.zeros(0, dtype=bool), *layouts]))
    return bool(len(differences)) and any_grows(
        map_distinct(lambda system: system.A.rows(differences).columns(differences), systems), analysis.steps
    )


def _changes(analysis: Analysis, view: View) -> list[_Change]:
    changes = []
    for port in view.cuts:
        if port.block not in analysis.classes:
            changes += _changes_after(analysis, port)
            continue
        own = analysis.classes[port.block]
        sizes: dict[Norm, Array] = {"energy": own.rho, "events": np.where(own.events, own.rho, np.inf)}
        changes.append(_Change(port, port.block, sizes, *own_columns(own)))
    return changes


def _changes_after(analysis: Analysis, port: Port) -> list[_Change]:
    """The changes at an output of a block that has a `gain_bound`."""
    block, width = analysis.wiring.blocks[port.block], analysis.size(port)
    bound = promised(analysis, port.block, "gain_bound")
    influence, changes = _influence_on(analysis, port.block), []
    keeps_channels = (
        block.channelwise
        and len(block.inputs) == 1
        and width == analysis.size(Port(port.block, block.inputs[0]))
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
        has_state = analysis.size(Port(port.block, STATE)) > 0
        events = np.full(len(energy), np.inf) if has_state else influence.events[agents]
        sizes: dict[Norm, Array] = {"energy": _times(energy, bound), "events": _times(events, bound)}
        if block.output_span is not None:
            sizes = _clipped(sizes, promised(analysis, port.block, "output_span"), widths, analysis.steps)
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


def promised(analysis: Analysis, name: str, promise: str) -> float:
    """A bound that a block declares, which must be a finite number."""
    value = getattr(analysis.wiring.blocks[name], promise)
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        cause = f"'{name}' has no finite '{promise}', so its sensitivity is unknown"
        raise PrivacyError(cause, cure="Make it a number, or a property that gives one.")
    return float(value)


def _systems(analysis: Analysis, view: View, targets: Targets, change: _Change) -> list[System]:
    """From each class's own channels to the targets, at each step. Equal steps share one object."""
    for name in view.blocks:
        if not view.network.terms(name):  # its class gives matrices, but not in this wiring
            cure = f"Move '{name}' after the noise, or have its class declare a 'gain_bound'."
            raise PrivacyError(f"'{name}' gives no matrices here, so its sensitivity is unknown", cure=cure)
    if analysis.horizon is None and view.period > LONGEST_LIFTED_PERIOD:
        name = max(view.blocks, key=lambda name: len(view.network.terms(name)))
        raise TooCostly(
            f"'{name}' varies with a period of over {LONGEST_LIFTED_PERIOD:,} steps, so its sensitivity is unknown",
            cure="Give the scenario a 'horizon', or have the block's class declare a 'gain_bound'.",
        )
    terms, systems = [view.network.terms(name) for name in view.blocks], []
    known: dict[tuple[int, ...], System] = {}
    for step in view.steps(analysis.horizon):
        key = tuple(id(at_step(one, step)) for one in terms)
        if key not in known:
            system = view.at(step).system(targets, [change.port])
            known[key] = replace(system, B=system.B @ change.columns, D=system.D @ change.columns)
        systems.append(known[key])
    return systems


def _influence_on(analysis: Analysis, name: str) -> _Influence:
    known = analysis.influences
    with analysis.wiring.blame(name):
        if name not in known:
            known[name] = None  # under way
            try:
                known[name] = _influence(analysis, name)
            except BaseException:
                del known[name]
                raise
        found: _Influence | None = known[name]
        if found is None:
            cure = "Its sensitivity is unknown there. Move the block, or the loop, after the noise."
            raise PrivacyError("its private input depends on itself, around a loop", cure=cure)
    return found


def _influence(analysis: Analysis, name: str) -> _Influence:
    sources = analysis.wiring.feeding(name)
    targets = [({port: Operator.identity(analysis.size(port))}, analysis.size(port)) for port in sources]

    def influence(view: View) -> _Influence:
        has_state, events = bool(view.variables(STATE)), analysis.by_class()
        channels: dict[str, sparse.csr_array | None] = {}
        for change in _changes(analysis, view):
            systems = distinct(_systems(analysis, view, targets, change))
            touched = _touched(systems, change, has_state)
            earlier = channels.get(change.agents, touched)
            channels[change.agents] = (
                None if touched is None or earlier is None else (touched + earlier).tocsr()
            )
            gains = np.inf if has_state else input_gains(systems, change.widths, None)
            events[change.agents] += _times(change.sizes["events"], gains)
        return _Influence(_bounds(analysis, view, targets), events, channels)

    return _on_finest_view(analysis, sources, influence)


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
