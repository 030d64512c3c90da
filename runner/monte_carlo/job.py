"""One topology at one point of a sweep, and its unit of work: a batch of runs over a leg of steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dpblocks.graphs.compile.program import Program
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.batching import Batching, batching
from dpblocks.runner.engine.fused_engine import Chunk, Engine
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.engine.products import Product
from dpblocks.runner.log.format import FAILURES, INNOVATIONS, LAGS, METRICS, SIGNALS, TRACES
from dpblocks.runner.log.raw_writes import Piece
from dpblocks.runner.monte_carlo import divergence
from dpblocks.runner.monte_carlo.run_statistics import Gauges, spans
from dpblocks.theory.arrays import Array

TRACED_RUNS, TRACED_STEPS = 5, 10_000
LEG_VALUES = 1 << 26  # worked out in a leg: a fraction of a second
LEG_LOGGED_VALUES = 1 << 24  # whole runs are written in one piece, three times as fast as parts of them
CALL_VALUES = 10_000  # what calling a block's own code costs, in values
SEGMENT = 1 << 16  # steps whose statistics are held in memory at once


@dataclass(frozen=True)
class Carry:
    """All that a batch takes from one leg to the next. The runs are along the last axis."""

    state: Array
    loss: Array
    record: Array
    latest_innovations: Array
    innovation_sums: Array

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Leg(NamedTuple):
    batch: int
    first: int
    end: int


class Outcome(NamedTuple):
    """`means` and `squares` (of the deviations from them) are over the batch: (steps, loss and traces)."""

    leg: Leg
    carry: Carry | None
    means: Array
    squares: Array
    pieces: list[Piece]


@dataclass(frozen=True, eq=False)
class Job:
    """`wanted` are all the study's runs, or the one to replay; even that one goes in its batch, to round alike."""

    program: Program
    metric: str | None
    predicted: float | None
    settings: RunSettings
    signals: Mapping[str, Port]
    wanted: range

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Job, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def fused(self) -> Fused:
        return Fused(self.program)

    @cached_property
    def gauges(self) -> Gauges:
        return Gauges(self.fused, self.settings.steps, self.settings.burn_in)

    @cached_property
    def batching(self) -> Batching:
        with np.errstate(all="ignore"):
            return batching(self.fused, self.settings.runs, self.settings.steps)

    @property
    def batches(self) -> range:
        return range(self.wanted[0] // self.batching.runs, self.wanted[-1] // self.batching.runs + 1)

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
    def statistics(self) -> int:
        """The columns of `Outcome.means`."""
        return 1 + self.gauges.trace_width if self.metric else 0

    @property
    def work_size(self) -> int:
        """About how many values it works out in all."""
        return self._step_size * self.settings.steps * len(self.batches)

    @property
    def _step_size(self) -> int:
        return 1 + self.fused.size * self.batching.runs + CALL_VALUES * len(self.fused.stages)

    @cached_property
    def leg_steps(self) -> int:
        """Whole chunks, so that no number depends on it."""
        runs, chunk = self.batching.runs, self.batching.chunk
        logged = sum(map(self.program.width, self.signals.values())) * min(runs, len(self.logged_runs))
        most = min(
            LEG_VALUES // self._step_size,
            LEG_LOGGED_VALUES * self.settings.log_every // (logged + 1),
            SEGMENT,
        )
        return max(most // chunk, 1) * chunk

    @property
    def segments(self) -> list[range]:
        steps, length = self.settings.steps, max(SEGMENT // self.leg_steps, 1) * self.leg_steps
        return [range(first, min(first + length, steps)) for first in range(0, steps, length)]

    def runs_of(self, batch: int) -> range:
        return range(self.settings.runs)[batch * self.batching.runs : (batch + 1) * self.batching.runs]

    def legs(self, side_by_side: int) -> Iterator[Leg]:
        """All the work, in an order in which each step meets the batches in theirs."""
        for segment in self.segments:
            for wave in range(0, len(self.batches), side_by_side):
                for first in segment[:: self.leg_steps]:
                    for batch in self.batches[wave : wave + side_by_side]:
                        yield Leg(batch, first, min(first + self.leg_steps, segment.stop))

    def release(self) -> None:
        """Free the products, which a sweep would otherwise pile up."""
        self.fused.forget()

    def work(self, leg: Leg, carry: Carry | None, buffers: dict[str, Array] | None = None) -> Outcome:
        """Simulate a leg. `carry` is left as it was, so that the leg can be tried again.

        The outcome's pieces lie in `buffers`. Handing them in again saves the system from clearing fresh memory.
        """
        with np.errstate(all="ignore"):
            return _LegRunner(self, leg, carry, {} if buffers is None else buffers).run()


class _Recording:
    """The part of one dataset, of axes (run, step, channel), that falls in a leg."""

    def __init__(
        self,
        name: str,
        runs: range,
        steps: range,
        width: int,
        batch: range,
        leg: Leg,
        dtype: str,
        buffers: dict[str, Array],
    ) -> None:
        self.runs, self.steps = overlap(runs, batch), overlap(steps, range(leg.first, leg.end))
        self.lanes = slice(self.runs.start - batch.start, self.runs.stop - batch.start)
        shape = (len(self.runs), len(self.steps), width)
        if name not in buffers or len(buffers[name]) < math.prod(shape):
            buffers[name] = np.empty(math.prod(shape), dtype)
        values = buffers[name][: math.prod(shape)].reshape(shape)
        self.piece = Piece(name, (self.runs.start - runs.start, self.steps.start // steps.step), values)

    def steps_in(self, first: int, count: int) -> range:
        return overlap(self.steps, range(first, first + count)) if self.piece.values.size else range(0)

    def read(self, chunk: Chunk, product_at: Callable[[int], Product]) -> None:
        """Work a signal out, in its final place if all of it is kept."""
        if not (steps := self.steps_in(chunk.first, chunk.count)):
            return
        start, (rows, _, lanes) = self.steps.index(steps.start), chunk.values.shape
        place = self.piece.values[:, start : start + len(steps)]
        if chunk.stretches == 1 and place.shape[:2] == (lanes, rows) and place.dtype == np.float64:
            chunk.read(product_at, place)
        else:
            self.take(chunk.read(product_at, np.empty((lanes, rows, place.shape[2]))), chunk.first)

    def take(self, found: Array, first: int) -> None:
        """From (steps, channels, runs of the batch)."""
        if steps := self.steps_in(first, len(found)):
            start = self.steps.index(steps.start)
            chosen = found[steps.start - first :: steps.step, :, self.lanes][: len(steps)]
            self.piece.values[:, start : start + len(steps)] = chosen.transpose(2, 0, 1)


class _LegRunner:
    def __init__(self, job: Job, leg: Leg, carry: Carry | None, buffers: dict[str, Array]) -> None:
        self.job, self.leg, self.runs = job, leg, job.runs_of(leg.batch)
        self.wanted = overlap(job.wanted, self.runs)
        self.lanes = slice(self.wanted.start - self.runs.start, self.wanted.stop - self.runs.start)
        self.engine = Engine(
            job.fused, job.settings.seed, self.runs, job.batching.length, job.batching.stretches
        )
        self.carry = Carry(*(array.copy() for array in carry.arrays().values())) if carry else self._start()
        self.means, self.squares = np.empty((2, leg.end - leg.first, job.statistics))
        recording = partial(_Recording, batch=self.runs, leg=leg, buffers=buffers)
        self.signals = {
            name: recording(
                f"{SIGNALS}/{name}",
                job.logged_runs,
                job.logged_steps,
                job.program.width(port),
                dtype=job.settings.precision,
            )
            for name, port in job.signals.items()
        }
        self.traces = [
            (
                recording(
                    f"{TRACES}/{name}", job.traced_runs, job.traced_steps, at.stop - at.start, dtype="float64"
                ),
                at,
            )
            for name, at in spans(job.gauges.traces).items()
        ]

    def run(self) -> Outcome:
        job, leg, carry = self.job, self.leg, self.carry
        watch = divergence.Watch(job.fused, job.predicted, job.settings.burn_in, job.settings.steps)
        for first in range(leg.first, leg.end, job.batching.chunk):
            chunk = self.engine.advance(carry.state, first, leg.end)
            loss, traces = job.gauges.read(chunk)
            watch.inspect(chunk, loss, carry.record)
            job.gauges.correlate(chunk, carry.latest_innovations, carry.innovation_sums)
            if loss is not None and traces is not None:
                self._tally(loss, traces, first)
            for name, recording in self.signals.items():
                recording.read(chunk, partial(job.fused.signal, job.signals[name]))
        recordings = [*self.signals.values(), *(recording for recording, _ in self.traces)]
        pieces = [recording.piece for recording in recordings if recording.piece.values.size]
        if leg.end < job.settings.steps:
            return Outcome(leg, carry, self.means, self.squares, pieces)
        return Outcome(leg, None, self.means, self.squares, pieces + self._results())

    def _start(self) -> Carry:
        runs, channels = len(self.runs), self.job.gauges.innovation_width
        innovations = np.zeros((LAGS, channels, runs)), np.zeros((LAGS + 1, channels, runs))
        return Carry(self.engine.start(), np.zeros(runs), divergence.new_record(runs), *innovations)

    def _tally(self, loss: Array, traces: Array, first: int) -> None:
        self.carry.loss[...] += loss[max(self.job.settings.burn_in - first, 0) :].sum(axis=0)
        rows = slice(first - self.leg.first, first - self.leg.first + len(loss))
        for columns, values in ((slice(1), loss[:, None]), (slice(1, None), traces)):
            values = values[:, :, self.lanes]
            means = np.einsum("tcr->tc", values) / values.shape[2]
            deviations = values - means[:, :, None]
            self.means[rows, columns] = means
            self.squares[rows, columns] = np.einsum("tcr,tcr->tc", deviations, deviations)
        for recording, at in self.traces:
            recording.take(traces[:, at], first)

    def _results(self) -> list[Piece]:
        job, carry = self.job, self.carry
        rows = {"cause": divergence.CAUSE, "step": divergence.STEP, "block": divergence.BLOCK}
        by_run = {f"{FAILURES}/{name}": carry.record[row] for name, row in rows.items()}
        failed = divergence.has_failed(carry.record[divergence.CAUSE])
        for name, values in job.gauges.correlations(carry.innovation_sums).items():
            by_run[f"{INNOVATIONS}/{name}"] = np.where(failed[:, None], np.nan, values)
        if job.metric:
            scored = job.settings.steps - job.settings.burn_in
            by_run[f"{METRICS}/{job.metric}"] = np.where(failed, np.nan, carry.loss / scored)
        corner = (self.wanted.start - job.wanted.start,)
        return [Piece(name, corner, values[self.lanes]) for name, values in by_run.items()]


def overlap(some: range, span: range) -> range:
    """Those of an ascending range that lie in a span."""
    return some[len(range(some.start, span.start, some.step)) : len(range(some.start, span.stop, some.step))]
