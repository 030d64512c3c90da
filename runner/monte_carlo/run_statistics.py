"""What the kernel measures in every run: the loss, the traces, and the autocorrelation of each filter's innovations.

It also writes the sections of a tape that copy traces and signals to the log.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.program.interconnect import Snapshot, at_step
from dpblocks.graphs.program.program import Part, Probe, Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import DYNAMICS, INPUTS, MemoryMap, Observer
from dpblocks.runner.engine.batch import RunBatch
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.kernel.tape import Code, Tape
from dpblocks.runner.log.format import BY_STEP, INNOVATIONS, LAGS, SIGNALS, TRACES
from dpblocks.runner.monte_carlo.job import TRACE_CHANNELS, Job, Recorder, Recording
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

INNOVATION_CHANNELS = 4  # of each filter, that are tested
MOST_WHITENED = 200  # channels, up to which redundant ones are looked for
REDUNDANT = 1e-9  # a singular value of a whitening matrix with unit columns, below which it is a rounded 0

LOSS = "loss"  # a section of a step's tape; the others are named for the groups of the log that they fill


class _FilterRows(NamedTuple):
    history: slice
    sums: slice


def innovation_probes(program: Program) -> dict[str, Probe]:
    """The leading channels of the innovation of each estimator that has one."""
    probes = {}
    for name, part in program.parts.items():
        if isinstance(part.block, Estimator) and "innovation" in part.block.outputs:
            width = part.widths["innovation"]
            first = Operator.selection(np.arange(min(width, INNOVATION_CHANNELS)), width)
            probes[name] = Probe(first.shape[0], [{Port(name, "innovation"): first}])
    return probes


def first_tested_step(job: Job) -> int:
    """The step from which innovations count. A steady-state filter's are not white while it starts up."""
    return max(job.settings.burn_in, job.settings.steps // 2)


class Statistics:
    """The row `loss` holds the latest step's loss, with the traces after it. `loss_sum` adds it up."""

    def __init__(self, job: Job) -> None:
        self._job, program = job, job.program
        self._traces = {name: _leading(probe, TRACE_CHANNELS) for name, probe in program.traces.items()}
        self._innovations = innovation_probes(program)
        probes = [*self._traces.values(), *self._innovations.values()]
        self.memory = memory = MemoryMap(
            Fused(program, [program.residual, *probes] if program.residual else probes)
        )
        self._columns = memory.keep(max(job.statistics, 1))
        self.loss, self.loss_sum = self._rows(slice(0, 1)), memory.keep(1)
        self._filters = {
            name: _FilterRows(memory.keep(LAGS * probe.width), memory.keep(LAGS + 2))
            for name, probe in self._innovations.items()
        }
        self._moment_windows = memory.window(), memory.window()
        self._trace_windows = {name: memory.window() for name in self._traces}
        self._signal_windows = {name: memory.window() for name in job.signals}
        self._variances = {
            name: self._variance(program.parts[name], probe.width)
            for name, probe in self._innovations.items()
        }

    @property
    def observers(self) -> Mapping[str, Observer]:
        return {
            LOSS: self._write_loss,
            BY_STEP: self._write_by_step,
            INNOVATIONS: self._write_innovations,
            TRACES: self._write_traces,
            SIGNALS: self._write_signals,
        }

    def attach(self, batch: RunBatch, recorder: Recorder) -> None:
        """Have the kernel write straight into the recorder's arrays."""
        for window, array in zip(self._moment_windows, (recorder.means, recorder.squares), strict=True):
            batch.attach(window, array, recorder.wanted, recorder.steps)
        for windows, recordings in (
            (self._trace_windows, recorder.traces),
            (self._signal_windows, recorder.signals),
        ):
            for name, (runs, steps, piece) in recordings.items():
                batch.attach(windows[name], piece.values, runs, steps)

    def sections(self, recorder: Recorder, first: int) -> tuple[str, ...]:
        """The sections of the tape that a task needs from this step on."""
        optional = {
            INNOVATIONS: first >= first_tested_step(self._job),
            TRACES: _has_room(recorder.traces),
            SIGNALS: _has_room(recorder.signals),
        }
        return (INPUTS, DYNAMICS, LOSS, BY_STEP, *(name for name, is_due in optional.items() if is_due))

    def correlations(self, batch: RunBatch) -> dict[str, Array]:
        """Each filter's mean of e(t) e(t - lag), over what a right model gives at lag 0: (runs, lags + 1)."""
        steps = self._job.settings.steps - first_tested_step(self._job)
        pairs = steps - np.arange(LAGS + 1.0)
        pairs[pairs <= 0] = np.nan
        found = {}
        for name, rows in self._filters.items():
            sums, variance = batch.read(rows.sums).T, self._variances[name]
            found[name] = sums[:, :-1] / (pairs * (sums[:, -1:] / steps if variance is None else variance))
        return found

    def _rows(self, columns: slice) -> slice:
        return slice(self._columns.start + columns.start, self._columns.start + columns.stop)

    def _compute(self, tape: Tape, now: Snapshot, probe: Probe, rows: slice | None = None) -> slice:
        tape.free_scratch()
        rows = rows or tape.scratch(probe.width)
        self.memory.compute(tape, now.substitute(at_step(probe.steps, now.step)), rows)
        return rows

    def _write_loss(self, tape: Tape, now: Snapshot) -> None:
        if residual := self._job.program.residual:
            tape.add(Code.SQUARES, self._compute(tape, now, residual), self.loss.start)
            tape.add_up(self.loss_sum, self.loss)

    def _write_by_step(self, tape: Tape, now: Snapshot) -> None:
        for name, columns in self._job.trace_columns.items():
            self._compute(tape, now, self._traces[name], self._rows(columns))
        tape.add(Code.MOMENTS, self._rows(slice(0, self._job.statistics)), *self._moment_windows)

    def _write_innovations(self, tape: Tape, now: Snapshot) -> None:
        for name, (history, sums) in self._filters.items():
            tape.add(
                Code.CORRELATE, self._compute(tape, now, self._innovations[name]), history.start, sums.start
            )

    def _write_traces(self, tape: Tape, now: Snapshot) -> None:
        for name, columns in self._job.trace_columns.items():
            tape.add(Code.RECORD, self._rows(columns), self._trace_windows[name])

    def _write_signals(self, tape: Tape, now: Snapshot) -> None:
        for name, port in self._job.signals.items():
            tape.add(Code.RECORD, self.memory.signal(tape, now, port), self._signal_windows[name])
            tape.free_scratch()

    def _variance(self, part: Part, channels: int) -> float | None:
        """What a right model gives for the sum of the channels' squares; NaN for 0.

        It is None for a filter with code of its own. Each innovation then counts as 1, unless it is exactly 0,
        which marks a report that was skipped.
        """
        if not part.is_linear:
            return None
        terms, first = part.terms or (), first_tested_step(self._job)
        steps = range(first, min(self._job.settings.steps, first + len(terms)))
        whiteners = (at_step(terms, t).get(("innovation", "in")) for t in steps)
        return (
            float(np.mean([_whitened_variance(one, channels) if one else 0 for one in whiteners])) or np.nan
        )


def _has_room(recordings: Mapping[str, Recording]) -> bool:
    return any(recording.piece.values.size for recording in recordings.values())


def _leading(probe: Probe, most: int) -> Probe:
    if probe.width <= most:
        return probe
    return Probe(
        most, [{port: matrix.rows(slice(most)) for port, matrix in form.items()} for form in probe.steps]
    )


def _whitened_variance(whitener: Operator, channels: int) -> float:
    """The whitened innovation's covariance is the projection on the whitener's range."""
    if whitener.shape[0] > MOST_WHITENED and (sparse.issparse(whitener.base) or whitener.rank):
        return float(whitener.rows(slice(channels)).dense().any(axis=1).sum())
    matrix = whitener.dense()
    lengths = np.linalg.norm(matrix, axis=0)
    directions, sizes, _ = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1))
    return float(np.sum(directions[:channels, sizes > REDUNDANT] ** 2))
