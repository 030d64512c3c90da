"""A job is one topology at one point of a sweep. It is cut into tasks: a batch of runs over a range of steps.

The driver in `study.py` knows only this interface. `Simulation` implements it for a model, and `RecordedJob` for a
table of measurements. A `Recorder` collects what one task finds, and `work` carries a task out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.log.format import FAILURE_FIELDS, FAILURES, SIGNALS, TRACES
from dpblocks.runner.log.raw_writes import LogPiece, Slots
from dpblocks.theory.arrays import Array
from dpblocks.theory.running_moments import Moments

TRACED_RUNS, TRACED_STEPS, TRACE_CHANNELS = 5, 10_000, 8  # of the traces that every log keeps
SEGMENT = 1 << 16  # steps whose statistics are held in memory at once

# The state that a batch carries from one task to its next. It is empty before the first.
Carried: TypeAlias = dict[str, Array]


class Task(NamedTuple):
    """Batch number `batch`, from step `first` up to step `end`."""

    batch: int
    first: int
    end: int


class TestedFilter(NamedTuple):
    """How a filter's innovations are tested: on how many channels and steps, and whether its model is exact."""

    channels: int
    steps: int
    exact: int


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """`signals` are those to log. `wanted` are all the study's runs, or the one to replay.

    A replayed run is still computed within its batch, so that it is rounded exactly as in the study.
    """

    program: Program
    metric: str | None
    settings: RunSettings
    signals: Mapping[str, Port]
    wanted: range

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A worker gets the fields, and none of the cached properties."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @abstractmethod
    def simulate(self, recorder: Recorder, carried: Carried) -> Carried:
        """Compute `recorder.runs` over `recorder.steps`. `carried` is this call's own copy."""

    @property
    @abstractmethod
    def batch_runs(self) -> int:
        """The runs in a batch: a multiple of `group_runs`, or all the runs."""

    @property
    def group_runs(self) -> int:
        """Statistics are found for so many runs at a time, and merged in order.

        Their rounding depends on it, so it must not depend on the machine or on what is logged.
        """
        return self.batch_runs

    @property
    def task_steps(self) -> int:
        """The steps in a task. No result may depend on it."""
        return self.settings.steps

    @property
    def worker_bytes(self) -> int:
        """About how much memory a task needs."""
        return 0

    @property
    def is_compiled(self) -> bool:
        """Whether its time is spent outside the Python interpreter, so that threads can share the work."""
        return False

    @property
    def trace_widths(self) -> Mapping[str, int]:
        """The full number of channels of each trace."""
        return {name: probe.width for name, probe in self.program.traces.items()}

    @property
    def scores(self) -> tuple[str, ...]:
        """The names of further results, one number for each run, which the log keeps under `scores`."""
        return ()

    @property
    def facts(self) -> Mapping[str, Any]:
        """What the log says of the topology beyond, or in place of, the plan's own facts."""
        return {}

    @property
    def identity(self) -> Any:
        """Whatever else decides the results, for the fingerprint: arrays, numbers and text, in any nesting."""
        return None

    def tested_filters(self, plan: Plan) -> Mapping[str, TestedFilter]:
        return {}

    def expected(self, plan: Plan) -> Array | None:
        """The exact mean loss by step, if it is known. It may stop short, and its last value then holds on."""
        return None

    def release(self) -> None:
        """Free what was cached, which a sweep would otherwise pile up."""
        for name in vars(self).keys() - {field.name for field in fields(self)}:
            del vars(self)[name]

    @property
    def batches(self) -> range:
        return range(self.wanted[0] // self.batch_runs, self.wanted[-1] // self.batch_runs + 1)

    @property
    def logged_runs(self) -> range:
        return self.wanted[: self.settings.log_runs]

    @property
    def logged_steps(self) -> range:
        return range(0, self.settings.steps, self.settings.log_every)

    @property
    def traced_runs(self) -> range:
        return self.wanted[:TRACED_RUNS]

    @property
    def traced_steps(self) -> range:
        return range(min(self.settings.steps, TRACED_STEPS))

    @property
    def trace_columns(self) -> dict[str, slice]:
        """Where each trace's leading channels stand in the statistics by step. Column 0 is the loss."""
        columns, start = {}, 1
        for name, width in self.trace_widths.items():
            columns[name] = slice(start, start := start + min(width, TRACE_CHANNELS))
        return columns

    @property
    def statistics(self) -> int:
        """The number of those columns."""
        return max([1, *(at.stop for at in self.trace_columns.values())]) if self.metric else 0

    @property
    def segments(self) -> list[range]:
        """Ranges of steps. Every batch finishes one before any starts the next, which bounds the memory."""
        steps, length = self.settings.steps, max(SEGMENT // self.task_steps, 1) * self.task_steps
        return [range(first, min(first + length, steps)) for first in range(0, steps, length)]

    def runs_of(self, batch: int) -> range:
        return range(self.settings.runs)[batch * self.batch_runs : (batch + 1) * self.batch_runs]

    def tasks(self, side_by_side: int) -> Iterator[Task]:
        """All the tasks, with so many batches under way at once. For any one step, the batches come in order."""
        for segment in self.segments:
            for wave in range(0, len(self.batches), side_by_side):
                for first in segment[:: self.task_steps]:
                    for batch in self.batches[wave : wave + side_by_side]:
                        yield Task(batch, first, min(first + self.task_steps, segment.stop))


def overlap(some: range, span: range) -> range:
    """The members of an ascending range that lie in a span."""
    return some[len(range(some.start, span.start, some.step)) : len(range(some.start, span.stop, some.step))]


class Recording(NamedTuple):
    """The part of a dataset, with axes (run, step, channel), that falls in a task. `runs` count within the batch."""

    runs: range
    steps: range
    piece: LogPiece

    def take(self, first: int, values: Array) -> None:
        """Keep its share of `values`, which start at step `first` and have axes (step, channel, run)."""
        if self.runs and (steps := overlap(self.steps, range(first, first + len(values)))):
            start, kept = self.steps.index(steps.start), self.piece.values
            chosen = values[
                steps.start - first :: steps.step, : kept.shape[2], self.runs.start : self.runs.stop
            ]
            kept[:, start : start + len(steps)] = chosen[: len(steps)].transpose(2, 0, 1)


class Recorder:
    """Takes the results of the batch `runs` over `steps`. Only the runs at the positions `wanted` count."""

    def __init__(self, job: Job, task: Task, buffers: dict[str, Array]) -> None:
        self._job, self._buffers = job, buffers
        self.runs, self.steps = job.runs_of(task.batch), range(task.first, task.end)
        self.wanted = self._positions(job.wanted)
        self._groups = range(0, len(self.runs), job.group_runs)
        self.means, self.squares = np.zeros((2, len(self._groups), len(self.steps), job.statistics))
        logged = job.logged_runs, job.logged_steps, job.settings.precision
        self.signals = {
            name: self._recording(f"{SIGNALS}/{name}", job.program.width(port), *logged)
            for name, port in job.signals.items()
        }
        traced = job.traced_runs, job.traced_steps, "float64"
        self.traces = {
            name: self._recording(f"{TRACES}/{name}", at.stop - at.start, *traced)
            for name, at in job.trace_columns.items()
        }
        self._results: dict[str, LogPiece] = {}
        for name, (_, sound) in FAILURE_FIELDS.items() if self.is_last else ():
            self.by_run(f"{FAILURES}/{name}", np.full(len(self.runs), sound))

    @property
    def is_last(self) -> bool:
        """Whether the runs end with this task."""
        return self.steps.stop == self._job.settings.steps

    def add(self, first: int, loss: Array, traces: Mapping[str, Array], signals: Mapping[str, Array]) -> None:
        """Take some steps from `first` on. The loss has axes (step, run), and the others (step, channel, run)."""
        columns = [(slice(1), loss[:, None])]
        for name, at in self._job.trace_columns.items():
            columns.append((at, traces[name][:, : at.stop - at.start]))
            self.traces[name].take(first, traces[name])
        rows = slice(first - self.steps.start, first - self.steps.start + len(loss))
        for at, values in columns:
            for group, runs in self._wanted_by_group().items():
                own = Moments.of(values[..., runs.start : runs.stop], axis=2)
                self.means[group, rows, at], self.squares[group, rows, at] = own.mean, own.squares
        for name, recording in self.signals.items():
            recording.take(first, signals[name])

    def by_run(self, dataset: str, values: Array) -> None:
        """Take a result for each run of the batch, such as `metrics/mse`."""
        corner = (self.runs[self.wanted.start] - self._job.wanted.start,)
        self._results[dataset] = LogPiece(dataset, corner, values[self.wanted.start : self.wanted.stop])

    def by_step(self, dataset: str, first: int, values: Array) -> None:
        """Take a result that all the runs share, for some steps from `first` on."""
        self._results[f"{dataset} {first}"] = LogPiece(dataset, (first,), values)

    @property
    def moments(self) -> list[Moments]:
        groups = self._wanted_by_group().items()
        return [Moments(len(runs), self.means[group], self.squares[group]) for group, runs in groups]

    @property
    def pieces(self) -> list[LogPiece]:
        recorded = (recording.piece for recording in (*self.signals.values(), *self.traces.values()))
        return [piece for piece in (*recorded, *self._results.values()) if piece.values.size]

    def _wanted_by_group(self) -> dict[int, range]:
        spans = (overlap(self.wanted, range(first, first + self._groups.step)) for first in self._groups)
        return {group: runs for group, runs in enumerate(spans) if runs}

    def _positions(self, runs: range) -> range:
        own = overlap(runs, self.runs)
        return range(own.start - self.runs.start, own.stop - self.runs.start)

    def _recording(self, dataset: str, width: int, runs: range, steps: range, dtype: str) -> Recording:
        positions, steps = self._positions(runs), overlap(steps, self.steps)
        shape = (len(positions), len(steps), width)
        buffer = self._buffers.get(dataset)
        if buffer is None or len(buffer) < math.prod(shape) or buffer.dtype != dtype:
            buffer = self._buffers[dataset] = np.empty(math.prod(shape), dtype)
        corner = (self.runs.start + positions.start - runs.start, steps.start // steps.step)
        return Recording(
            positions, steps, LogPiece(dataset, corner, buffer[: math.prod(shape)].reshape(shape))
        )


class Outcome(NamedTuple):
    """A finished task. `moments` are over each group of its wanted runs, of shape (steps, `Job.statistics`)."""

    task: Task
    carried: Carried
    moments: list[Moments]
    pieces: list[LogPiece]


def work(job: Job, task: Task, carried: Carried, buffers: dict[str, Array] | None = None) -> Outcome:
    """Carry out a task. `carried` is left as it was, so that the task can be tried again.

    The outcome's pieces lie in `buffers`. Handing them in again saves the system from clearing fresh memory.
    """
    recorder = Recorder(job, task, {} if buffers is None else buffers)
    with np.errstate(all="ignore"):
        carried = job.simulate(recorder, _copied(carried))
    return Outcome(task, {} if recorder.is_last else _copied(carried), recorder.moments, recorder.pieces)


def work_into(slots: Slots, job: Job, task: Task, carried: Carried, buffers: dict[str, Array]) -> Outcome:
    """Carry out a task, and write its pieces to the log."""
    outcome = work(job, task, carried, buffers)
    slots.write(outcome.pieces)
    return outcome._replace(pieces=[])


def _copied(carried: Carried) -> Carried:
    return {name: array.copy() for name, array in carried.items()}
