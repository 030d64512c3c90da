"""Collects what one task finds for the log: signals, traces, and statistics by step and by run."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpblocks.runner.log.format import FAILURE_FIELDS, FAILURES, SIGNALS, TRACES
from dpblocks.runner.log.raw_writes import Piece
from dpblocks.runner.monte_carlo.job import Job, Task, overlap
from dpblocks.theory.arrays import Array
from dpblocks.theory.running_moments import Moments


class Recording(NamedTuple):
    """The part of a dataset, with axes (run, step, channel), that falls in a task. `runs` count within the batch."""

    runs: range
    steps: range
    piece: Piece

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
        self._results: dict[str, Piece] = {}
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
        self._results[dataset] = Piece(dataset, corner, values[self.wanted.start : self.wanted.stop])

    def by_step(self, dataset: str, first: int, values: Array) -> None:
        """Take a result that all the runs share, for some steps from `first` on."""
        self._results[f"{dataset} {first}"] = Piece(dataset, (first,), values)

    @property
    def moments(self) -> list[Moments]:
        groups = self._wanted_by_group().items()
        return [Moments(len(runs), self.means[group], self.squares[group]) for group, runs in groups]

    @property
    def pieces(self) -> list[Piece]:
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
        return Recording(positions, steps, Piece(dataset, corner, buffer[: math.prod(shape)].reshape(shape)))
