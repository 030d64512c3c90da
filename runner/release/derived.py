"""The published values that a MovingSum or a Ratio derives from others: when they are empty, and their intervals.

A MovingSum adds up what is published. It skips an empty step, and takes a value that has a column of its own as it
stands there, after the floor and the rounding. It is empty if all its steps are. A Ratio is empty if either input is,
or if the denominator is 0.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dpblocks.blocks.block import STATE
from dpblocks.blocks.library.nonlinear import Ratio
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import reached_through, static_forms
from dpblocks.runner.records.intervals import ErrorModel
from dpblocks.runner.records.reports import Reports
from dpblocks.runner.records.time_block import TimeBlock, multiply
from dpblocks.runner.release.columns import Columns
from dpblocks.theory.adaptive.filter import Unsmoothed
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.linalg.operators import Operator


class Derived:
    """Follows some runs through the time blocks. Each key of `memory` is a block's name, a space and a word."""

    def __init__(self, errors: ErrorModel, runs: int) -> None:
        self._errors, self._runs, plan = errors, runs, errors.reach.split.plan
        self._program, self._columns = plan.program, Columns(plan)
        self._forms = static_forms(self._program, errors.ports, ())
        self._sources = {name: self._columns_with(self._input(name)) for name in errors.windows}
        self._wires = [
            name
            for name, part in errors.reach.split.post.program.parts.items()
            if part.block.follows_input and not part.widths[STATE] and name not in errors.windows
        ]
        self.memory: dict[str, Array] = {}

    def recall(self, memory: Mapping[str, Array]) -> None:
        self.memory = {key: one for key, one in memory.items() if " " in key}

    def begin(self, block: TimeBlock, reports: Reports, signals: Mapping[Port, Array]) -> None:
        """Start on a time block, whose `signals` are yet to be filled in."""
        self._block, self._reports, self._signals = block, reports, signals
        self._skipped, self._empty_sums = dict[str, Mask](), dict[Port, Mask]()

    def addends(self, name: str) -> Array:
        """The input of a MovingSum, with 0 where that is empty. Ask once for each time block."""
        skipped = self._skipped[name] = self.empty(self._input(name))
        self._empty_sums[Port(name, "out")] = self._summed(name, "counts", np.where(skipped, 0.0, 1.0)) == 0
        return np.where(skipped[:, None], 0.0, self._signals[self._input(name)])

    def empty(self, port: Port) -> Mask:
        """As `Reports.empty`, for a signal that may be derived. Its axes are (step, channel)."""
        if port in self._empty_sums:
            return self._empty_sums[port]
        if self._is_ratio(port):
            n, d = (self._input(port.block, one) for one in ("numerator", "denominator"))
            return np.asarray(self.empty(n) | self.empty(d) | (self._signals[d][:, 0] == 0))
        forms = static_forms(self._program, [port], self._wires)
        read = {one for form in forms for one in form if one in self._signals}
        if not any(one in self._empty_sums or self._is_ratio(one) for one in read):
            return self._reports.empty(port)
        lacks, has = np.zeros((2, len(self._block.steps), self._program.width(port)), dtype=bool)
        for one in read:
            zero, is_empty = Operator.zeros(has.shape[1], self._program.width(one)), self.empty(one)
            matrices = [form.get(one, zero) for form in forms]
            lacks |= reached_through(matrices, self._block.steps, is_empty)
            if self._errors.reach.routes(one, 0):  # a constant does not make up for a lacking value
                has |= reached_through(matrices, self._block.steps, ~is_empty)
        return np.asarray(lacks & ~has)

    def as_published(self, values: Array) -> Array:
        """The columns, in which each MovingSum has become the sum of the published values."""
        for name, sources in self._sources.items():
            rounded = self._columns.rounding(values)[..., sources]
            addends = np.where(sources >= 0, rounded, self._signals[self._input(name)])
            sums = self._summed(name, "published", np.where(self._skipped[name][:, None], 0.0, addends))
            if len(self._forms) == 1 and (M := self._forms[0].get(port := Port(name, "out"))):
                values = values - multiply(M, self._signals[port]) + multiply(M, sums)
        return values

    def spreads(self, variances: Array, moved: Array, unsmoothed: Mapping[Port, Unsmoothed]) -> Array:
        """The four parts of each column's `Spread`, side by side. `as_published` has `moved` the values."""
        errors, found = self._errors, np.zeros((4, *moved.shape))
        found[0] = variances[..., : moved.shape[-1]]
        for name, at in self._columns.spans.items():
            if name in errors.sums:
                own = errors.sums[name].advance(
                    self._block, self._runs, self._skipped, unsmoothed, self.memory
                )
            elif name in errors.ratio_rows:
                own = (rows := variances[..., errors.ratio_rows[name]]), np.zeros_like(rows)
            else:
                continue
            spread = errors.ratios[name].spread(self._signals, *own) if name in errors.ratios else own
            for plane, part in zip(found, spread, strict=False):
                plane[..., at] = part
        found[1] -= moved
        return np.concatenate(found, axis=-1)

    def _summed(self, name: str, what: str, addends: Array) -> Array:
        """Sums along the first axis, over the window of a MovingSum. The earlier addends are kept in `memory`."""
        key, steps = f"{name} {what}", self._errors.windows[name]
        shape = (1 if steps is None else steps - 1, *addends.shape[1:])
        whole = np.concatenate([self.memory.get(key, np.zeros(shape)).reshape(shape), addends])
        if steps is None:
            whole = np.cumsum(whole, axis=0)
        self.memory[key] = whole[len(addends) :].copy()
        return whole[1:] if steps is None else sliding_window_view(whole, steps, axis=0).sum(axis=-1)

    def _columns_with(self, port: Port) -> Indices:
        """For each channel of a signal, the first published column that has the same values; or -1."""
        forms, width = static_forms(self._program, [*self._errors.ports, port], ()), self._program.width(port)
        if len(forms) != 1:
            return np.full(width, -1)
        rng = np.random.default_rng(0)
        images = sum(M.apply(rng.normal(size=(1, M.shape[1])))[0] for M in forms[0].values())
        marks = [f"{one:.10g}" for one in np.ravel(images)]
        columns = {mark: column for column, mark in reversed(list(enumerate(marks[:-width])))}
        return np.array([columns.get(mark, -1) for mark in marks[-width:]])

    def _input(self, name: str, port: str = "in") -> Port:
        return self._program.wiring.drivers[Port(name, port)]

    def _is_ratio(self, port: Port) -> bool:
        return self._program.block(port.block).behaves_as(Ratio)
