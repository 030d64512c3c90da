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
from dpblocks.runner.records.intervals import ErrorModel
from dpblocks.runner.records.record_stepper import Crossing, Draws, RecordStepper, Values
from dpblocks.runner.records.reports import Reports
from dpblocks.runner.records.split import BlockGroup, StageProgram
from dpblocks.runner.records.time_block import TimeBlock, joined
from dpblocks.theory.adaptive.filter import AdaptiveBank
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

    def recall(self, memory: Mapping[str, Array]) -> None:
        parts = self._program.parts
        banks = {name: one.prepared for name, one in parts.items() if isinstance(one.prepared, AdaptiveBank)}
        super().recall({**memory, **{name: bank.upgraded(memory[name]) for name, bank in banks.items()}})

    def advance(self, block: TimeBlock) -> Iterator[Crossing]:
        """Step through a time block, with a pause for each noisy signal that it needs or feeds back."""
        self.signals, self._variances = {}, {port: one[:, None] for port, one in block.variances.items()}
        states = dict(self._states)
        self.reports = Reports(self._errors.reach, block.steps, block.present, block.idle, states)
        return self.step_through(block, self.signals)

    def variances(self, block: TimeBlock) -> Array:
        """The error variances of the published values over the time block just taken. NaN where unknown."""
        return self._errors.variances(block, self._variances)

    def published(self, block: TimeBlock) -> tuple[Array, Array]:
        """The first run's published values and their error variances, with axes (step, column).

        A value that would be nothing but noise, since none of its agents is measured or filled in, is NaN.
        If any Publish block has `counts`, the numbers of such agents follow the columns.
        """
        values, variances = joined(self.signals, self._errors.ports)[:, 0], self.variances(block)[:, 0]
        if not (is_finite := np.isfinite(values).all(axis=1)).all():
            time = block.times[int(is_finite.argmin())]
            raise DpblocksError(f"at {time}, a value to be published has overflowed, or is not a number")
        ports, parts = self._errors.ports, self._errors.reach.split.program.parts
        found = np.where(np.hstack([self.reports.empty(port) for port in ports]), np.nan, [values, variances])
        if any(getattr(parts[port.block].block, "counts", False) for port in ports):
            counts = np.hstack(list(np.dstack([self.reports.counts(port) for port in ports])))
            found = np.dstack([found, [counts, np.zeros_like(counts)]])
        return found[0], found[1]

    def _all_at_once(self, block: TimeBlock, group: BlockGroup, values: Values) -> bool:
        """An AdaptiveFilter also takes many steps in one call, which saves copying its large state at each."""
        name = group.blocks[0]
        if name in block.terms or group.is_loop:
            return super()._all_at_once(block, group, values)
        part, readout = self._program.parts[name], self._errors.readouts.get(port := Port(name, "out"), [])
        if not part.block.behaves_as(AdaptiveFilter) or len(readout) > 1:
            return False
        shape = (len(block.steps), self._runs, part.widths["in"])
        inputs = np.broadcast_to(values[self._program.wiring.drivers[Port(name, "in")]], shape)
        present = {agents: block.present[agents] for agents in block.missing}
        L = readout[0].dense() if readout else None
        values[port], self._variances[port], self._states[name] = part.prepared.run(
            block.steps.start,
            self._states[name],
            inputs,
            present,
            L,
            idle=block.idle,
            inflation=block.inflation,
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
