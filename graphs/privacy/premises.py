"""Tests what the analysis takes for granted of a design, so that the guarantee need not trust whoever made it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.terms import Terms
from dpblocks.graphs.privacy.designed import Analysis, Designed
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Result, distinct
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.systems.induced_norm import KnownGains

if TYPE_CHECKING:
    from dpblocks.blocks.block import Block


def refuse_false_premises(analysis: Analysis) -> None:
    """Raise PrivacyError unless the wires, the agents and the blocks before the noise are as they are declared."""
    design, wiring, flow = analysis.design, analysis.wiring, analysis.flow

    def require(holds: object, name: str, fault: str) -> None:
        if not holds:
            place = wiring.place("blocks", name)
            raise PrivacyError(f"'{name}' {fault}", cure="Design the diagram again.", place=place, block=name)

    for name, port in wiring.drivers:
        require(port in wiring.blocks[name].inputs, name, f"has a wire to '{port}', which is not an input")
    for name, block in wiring.blocks.items():
        require(design.block(name) is block, name, "is not the block that was wired")
        require((name in design.rosters) == (name in flow.agents), name, "is an Agent only in part")
        for terms in distinct(design.exact_terms(name) or ()) if block.public_outputs else ():
            fed = {
                to
                for (to, source), one in terms.items()
                if source in block.inputs and one.used_columns().any()
            }
            require(fed.isdisjoint(block.public_outputs), name, "computes a public output from an input")
    for name in flow.agents:
        require(_has_true_classes(analysis, name), name, "folds agents together that differ")
        rho = analysis.classes[name].rho
        require(np.isfinite(rho).all() and rho.min() >= 0, name, "has a rho that is negative or not finite")

    before = {port.block for mechanism in flow.released for port in flow.raw_behind(mechanism)}
    for name in sorted(before.difference(flow.agents).union(flow.released)):
        block, steps = wiring.blocks[name], design.exact_terms(name)
        require(steps is None or block.gives_matrices, name, "has matrices, but runs code of its own")
        for port in (port for port in block.inputs if Port(name, port) in wiring.drivers):
            layout = design.layout(name, port)
            is_wired = layout.matches(design.layout(*wiring.drivers[Port(name, port)]))
            require(is_wired and (steps or not layout.is_folded), name, f"misreads the channels at '{port}'")
        for (to, source), matrix in (term for terms in distinct(steps or ()) for term in terms.items()):
            shape = analysis.size(Port(name, to)), analysis.size(Port(name, source))
            require(matrix.shape == shape, name, "has a matrix of the wrong shape")
            require(_is_finite(matrix), name, "has a matrix with an entry that is not finite")


def _has_true_classes(analysis: Analysis, name: str) -> bool:
    agents, y = analysis.design.rosters[name].population, analysis.design.layout(name, "y")
    fold, classes = y.segments[0].fold, analysis.classes[name]
    if fold is None or not fold.is_folded:
        return np.array_equal(classes.of_agent, np.arange(len(agents))) and y.width == classes.widths.sum()
    ends = np.cumsum([len(group) for group in agents.groups])
    if len(classes.of_agent) != ends[-1]:
        return False
    for group, own in zip(agents.groups, np.split(classes.of_agent, ends[:-1]), strict=True):
        own = own[:1] if own.min() == own.max() else own  # a large group is mostly one class
        is_alike = (classes.rho[own] == group.rho) & (classes.events[own] == group.events)
        if not is_alike.all() or (classes.widths[own] != group.C.shape[-2]).any():
            return False
    return np.array_equal(y.segments[0].widths, classes.widths[fold.slot_classes])


def _is_finite(matrix: Operator) -> bool:
    base = matrix.base.data if sparse.issparse(matrix.base) else matrix.base
    return all(np.isfinite(entries).all() for entries in (base, matrix.left, matrix.right))


def analysed(design: Designed, work: Callable[[Analysis], Result], gains: KnownGains | None = None) -> Result:
    """The result of some work on a design: on its folded form if that proves true to it, and else as it is."""
    if design.folded is not None:
        with suppress(_NotAsFolded):
            folded = Analysis(_Refolded(design, design.folded), gains)
            if all(name in design.rosters and _has_true_classes(folded, name) for name in folded.flow.agents):
                return work(folded)
    return work(Analysis(design, gains))


class _NotAsFolded(Exception):
    """A design at full size differs from the folded one that it claims to come from."""


class _Refolded:
    """A design at full size, read through its folded form, whose analysis costs the same for any number of agents.

    The folded form is only a hint. Each of its matrices is unfolded, and must equal the one that runs, bit for bit.
    """

    folded = None

    def __init__(self, full: Designed, hint: Designed) -> None:
        self.wiring, self.horizon, self.rosters = full.wiring, full.horizon, full.rosters
        self.privacy, self.private = full.privacy, full.private
        self._full, self._hint, self._compared = full, hint, set[str]()
        if full.wiring.drivers != hint.wiring.drivers or full.wiring.outputs != hint.wiring.outputs:
            raise _NotAsFolded

    def block(self, name: str) -> Block:
        return self._full.block(name)

    def layout(self, name: str, port: str) -> Channels:
        layout = self._hint.layout(name, port)
        if layout.width != self._full.layout(name, port).width:
            raise _NotAsFolded
        return layout

    def exact_terms(self, name: str) -> Sequence[Terms] | None:
        hinted, running = self._hint.exact_terms(name), self._full.exact_terms(name)
        if name not in self._compared and hinted is not running:
            if hinted is None or running is None or len(hinted) != len(running):
                raise _NotAsFolded
            pairs = {(id(one), id(other)): (one, other) for one, other in zip(hinted, running, strict=True)}
            if not all(self._unfolds_to(name, *pair) for pair in pairs.values()):
                raise _NotAsFolded
        self._compared.add(name)
        return hinted

    def _unfolds_to(self, name: str, hinted: Terms, running: Terms) -> bool:
        return hinted.keys() == running.keys() and all(
            _are_equal(unfold(matrix, self.layout(name, to), self.layout(name, source)), running[to, source])
            for (to, source), matrix in hinted.items()
        )


def _are_equal(first: Operator, second: Operator) -> bool:
    if first is second:
        return True
    is_alike = np.array_equal(first.left, second.left) and np.array_equal(first.right, second.right)
    return is_alike and not (first.base != second.base).sum()
