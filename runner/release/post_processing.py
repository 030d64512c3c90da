"""Post-processing: the filters, controllers and intervals that follow the noise.

It is handed noisy signals and public values alone, so whatever it does with them costs no privacy.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from dpblocks.base.errors import DpblocksError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.blocks.library.adaptive import AdaptiveFilter
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.intervals import ErrorModel, has_derived
from dpblocks.runner.records.record_stepper import Crossing, Draws, RecordStepper, Values
from dpblocks.runner.records.reports import Reports
from dpblocks.runner.records.split import BlockGroup, StageProgram
from dpblocks.runner.records.time_block import TimeBlock, joined
from dpblocks.runner.release.derived import Derived
from dpblocks.theory.adaptive.filter import AdaptiveBank, Unsmoothed
from dpblocks.theory.arrays import Array


class PostProcessing(RecordStepper):
    """Some runs of the stage after the noise. `signals` has its outputs over the latest time block, and
    `reports` tells whose reports stand behind them.
    """

    reports: Reports

    def __init__(self, stage: StageProgram, errors: ErrorModel, runs: int, draws: Draws) -> None:
        super().__init__(stage, runs, draws)
        self._errors = errors
        self.signals: Values = {}
        self._variances: Values = {}  # of each filter's part in the published values
        self._derived = Derived(errors, runs) if has_derived(errors.reach.split.plan) else None
        self._unsmoothed: dict[Port, Unsmoothed] = {}

    def memory(self) -> dict[str, Array]:
        return super().memory() | (self._derived.memory if self._derived else {})

    def recall(self, memory: Mapping[str, Array]) -> None:
        if self._derived:
            self._derived.recall(memory)
        parts = self._program.parts
        banks = {name: one.prepared for name, one in parts.items() if isinstance(one.prepared, AdaptiveBank)}
        super().recall({**memory, **{name: bank.upgraded(memory[name]) for name, bank in banks.items()}})

    def advance(self, block: TimeBlock) -> Iterator[Crossing]:
        """Step through a time block, with a pause for each noisy signal that it needs or feeds back."""
        self.signals, self._variances = {}, {port: one[:, None] for port, one in block.variances.items()}
        states = dict(self._states)
        self.reports = Reports(self._errors.reach, block.steps, block.present, block.idle, states)
        if self._derived:
            self._derived.begin(block, self.reports, self.signals)
        return self.step_through(block, self.signals)

    def columns(self, block: TimeBlock, *, with_variances: bool = True) -> tuple[Array, Array]:
        """The published values and their error variances over the time block just taken. Ask once for each.

        They have axes (step, run, column). A value that would be nothing but noise, since none of its agents is
        measured or filled in, is NaN, and so is an unknown variance. With a MovingSum or a Ratio, the variances are
        followed by the other parts of a `Spread`.
        """
        ports, derived = self._errors.ports, self._derived
        values = joined(self.signals, ports)
        variances = self._errors.variances(block, self._variances) if with_variances else np.full(1, np.nan)
        if derived or not self.reports.is_complete:
            is_empty = np.hstack([(derived or self.reports).empty(port) for port in ports])
            values = np.where(is_empty[:, None], np.nan, values)
        if not derived:
            return values, variances
        summed = derived.as_published(np.broadcast_to(values, (len(values), self._runs, values.shape[2])))
        return summed, derived.spreads(
            variances, summed - values, self._unsmoothed
        ) if with_variances else variances

    def published(self, block: TimeBlock) -> tuple[Array, Array]:
        """The first run's `columns`, with axes (step, column), and with zeros to make the values as wide.

        If any Publish block has `counts`, the numbers of agents that were measured and filled in follow.
        """
        ports, parts = self._errors.ports, self._errors.reach.split.program.parts
        if not (is_finite := np.isfinite(joined(self.signals, ports)[:, 0]).all(axis=1)).all():
            time = block.times[int(is_finite.argmin())]
            raise DpblocksError(f"at {time}, a value to be published has overflowed, or is not a number")
        values, variances = (one[:, 0] for one in self.columns(block))
        values = np.hstack([values, np.zeros((len(values), variances.shape[1] - values.shape[1]))])
        found = np.where(np.isnan(values), np.nan, [values, variances])
        if any(getattr(parts[port.block].block, "counts", False) for port in ports):
            counts = np.hstack(list(np.dstack([self.reports.counts(port) for port in ports])))
            found = np.dstack([found, [counts, np.zeros_like(counts)]])
        return found[0], found[1]

    def _all_at_once(self, block: TimeBlock, group: BlockGroup, values: Values) -> bool:
        """An AdaptiveFilter also takes many steps in one call, which saves copying its large state at each.

        A MovingSum is given only the inputs that are not empty.
        """
        name = group.blocks[0]
        if self._derived and name in self._errors.windows:
            own = {self._program.wiring.drivers[Port(name, "in")]: self._derived.addends(name)}
            super()._all_at_once(block, group, own)
            values |= {port: one for port, one in own.items() if port.block == name}
            return True
        if name in block.terms or group.is_loop:
            return super()._all_at_once(block, group, values)
        part, readout = self._program.parts[name], self._errors.readouts.get(port := Port(name, "out"), [])
        if not part.block.behaves_as(AdaptiveFilter) or len(readout) > 1:
            return False
        shape = (len(block.steps), self._runs, part.widths["in"])
        inputs = np.broadcast_to(values[self._program.wiring.drivers[Port(name, "in")]], shape)
        present = {agents: block.present[agents] for agents in block.missing}
        L = readout[0].dense() if readout else None
        plain = None
        if any(port in one.inner for one in self._errors.sums.values()):
            self._unsmoothed[port] = Unsmoothed(*(plain := np.empty((4, *shape))))
        values[port], self._variances[port], self._states[name] = part.prepared.run(
            block.steps.start,
            self._states[name],
            inputs,
            present,
            L,
            idle=block.idle,
            inflation=block.inflation,
            unsmoothed=plain,
        )
        return True

    def _update(
        self, block: TimeBlock, group: BlockGroup, now: Values, rows: slice, program: Program
    ) -> None:
        """Before its state moves on, a filter with its own code is asked for its error variances."""
        for port, readout in self._errors.readouts.items():
            if port.block in group.blocks and port.block not in block.terms:
                part, t = program.parts[port.block], block.steps[rows.start]
                assert isinstance(part.block, FilterBlock)
                step = part.moment(t, *self._arguments(Port(port.block, STATE), now))
                found = part.block.error_variances(step, port.name, at_step(readout, t).dense())
                if not rows.start:
                    self._variances[port] = np.empty((len(block.steps), self._runs, readout[0].shape[0]))
                self._variances[port][rows] = np.nan if found is None else found
        super()._update(block, group, now, rows, program)
