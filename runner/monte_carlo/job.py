"""A job is one topology at one point of a sweep. It is cut into tasks: a batch of runs over a range of steps.

The driver in `study.py` knows only this interface. `Simulation` implements it for a model, and `RecordedJob` for a
table of measurements.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array

if TYPE_CHECKING:
    from dpblocks.runner.monte_carlo.recorder import Recorder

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
    """Those of an ascending range that lie in a span."""
    return some[len(range(some.start, span.start, some.step)) : len(range(some.start, span.stop, some.step))]
