"""Tracks which tasks of a job are done, and hands the others to a pool of workers.

The batches' statistics are merged in batch order, so that results do not depend on the number of workers.
"""

from collections import deque
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dpblocks.runner.log.format import BY_STEP, EXPECTED, FAILURES, ROUNDING
from dpblocks.runner.log.raw_writes import LogPiece, Slots
from dpblocks.runner.monte_carlo.job import Carried, Job, Outcome, Task
from dpblocks.theory.running_moments import Moments


class Pool(Protocol):
    """Works on up to `capacity` tasks at once."""

    @property
    def capacity(self) -> int: ...

    def submit(self, task: Task, carried: Carried) -> None: ...

    def next_outcome(self) -> Outcome: ...

    def close(self) -> None: ...


class Scheduler:
    """Holds the step that each batch has reached, its carried state, and the statistics of the current segment."""

    def __init__(self, job: Job, slots: Slots, saved: Mapping[str, NDArray[Any]]) -> None:
        self.job, self.slots = job, slots
        shape = (len(job.segments[0]), job.statistics)
        self._reached = saved.get("reached", np.zeros(len(job.batches), dtype=np.int64))
        self._means, self._squares = (saved.get(name, np.zeros(shape)) for name in ("means", "squares"))
        self._carried: dict[int, Carried] = {}
        for key, array in saved.items():
            batch, _, name = key.partition(" ")
            if name:
                self._carried.setdefault(int(batch), {})[name] = array
        self.is_consistent = True  # False if a merge was interrupted, when the state must not be saved

    @property
    def fraction(self) -> float:
        return float(self._reached.mean()) / self.job.settings.steps

    def saved(self) -> dict[str, NDArray[Any]]:
        """The scheduler's state, for a checkpoint."""
        arrays = {"reached": self._reached, "means": self._means, "squares": self._squares}
        for batch, carried in self._carried.items():
            arrays |= {f"{batch} {name}": array for name, array in carried.items()}
        return arrays

    def complete(self, pool: Pool, after_task: Callable[[], None]) -> None:
        """Have the pool carry out all the remaining tasks, and merge their outcomes."""
        window = 2 * pool.capacity
        upcoming = (task for task in self.job.tasks(window) if task.first >= self._step_of(task.batch))
        following = next(upcoming, None)
        submitted: deque[Task] = deque()
        arrived: dict[Task, Outcome] = {}
        while following or submitted:
            has_room = len(submitted) < window and len(submitted) - len(arrived) < pool.capacity
            if following and has_room and following.first == self._step_of(following.batch):
                pool.submit(following, self._carried.get(following.batch, {}))
                submitted.append(following)
                following = next(upcoming, None)
            elif submitted[0] in arrived:
                self._merge(arrived.pop(submitted.popleft()))
                after_task()
            else:
                outcome = pool.next_outcome()
                self.slots.write(outcome.pieces)
                arrived[outcome.task] = outcome._replace(pieces=[])
        self._blank_imprecise_expectations()

    def _step_of(self, batch: int) -> int:
        return int(self._reached[batch - self.job.batches.start])

    def _merge(self, outcome: Outcome) -> None:
        job, (batch, first, end) = self.job, outcome.task
        start = first % len(self._means)
        rows = slice(start, start + end - first)
        earlier_runs = max(job.runs_of(batch).start - job.wanted.start, 0)
        with np.errstate(all="ignore"):
            earlier = Moments(earlier_runs, self._means[rows], self._squares[rows])
            moments = reduce(Moments.merged, outcome.moments, earlier)
            if batch == job.batches[-1] and job.metric:
                self._write_statistics(first, moments)
        self.is_consistent = False
        self._means[rows], self._squares[rows] = moments.mean, moments.squares
        self._reached[batch - job.batches.start] = end
        self._carried.pop(batch, None)
        if outcome.carried:
            self._carried[batch] = outcome.carried
        self.is_consistent = True

    def _write_statistics(self, first: int, moments: Moments) -> None:
        columns: dict[str, int | slice] = {"loss": 0, **self.job.trace_columns}
        self.slots.write(
            LogPiece(f"{BY_STEP}/{name}_{statistic}", (first,), values[:, at])
            for statistic, values in (("mean", moments.mean), ("std", moments.std))
            for name, at in columns.items()
        )

    def _blank_imprecise_expectations(self) -> None:
        """The exact mean is computed in the same arithmetic as the runs, so it loses precision when they do."""
        imprecise = self.slots.read(f"{FAILURES}/cause") == ROUNDING
        if imprecise.any() and EXPECTED in self.slots.slots:
            first = int(self.slots.read(f"{FAILURES}/step")[imprecise].min())
            self.slots.write([LogPiece(EXPECTED, (first,), np.full(self.job.settings.steps - first, np.nan))])
