"""How far a job has come. Outcomes are entered in a fixed order, so no number depends on who worked when."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpblocks.runner.log.format import BY_STEP, EXPECTED, FAILURES, ROUNDING
from dpblocks.runner.log.raw_writes import Piece, Slots
from dpblocks.runner.monte_carlo.job import Carry, Job, Leg, Outcome, overlap
from dpblocks.runner.monte_carlo.local_pool import Pool
from dpblocks.runner.monte_carlo.run_statistics import spans


class Scheduler:
    """The step that each batch has reached, what it carries, and the statistics of the segment under way."""

    def __init__(self, job: Job, slots: Slots, saved: Mapping[str, NDArray[Any]]) -> None:
        self.job, self.slots, self._segments = job, slots, job.segments
        shape = (len(self._segments[0]), job.statistics)
        self._reached = saved.get("reached", np.zeros(len(job.batches), dtype=np.int64))
        self._means, self._squares = (saved.get(name, np.zeros(shape)) for name in ("means", "squares"))
        self._carries = {
            int(batch): Carry(*(saved[f"{field.name} {batch}"] for field in fields(Carry)))
            for batch in saved.get("open", ())
        }
        self.is_consistent = True  # False if an entry was cut short, when it must not be saved

    @property
    def fraction(self) -> float:
        return float(self._reached.mean()) / self.job.settings.steps

    def saved(self) -> dict[str, NDArray[Any]]:
        arrays = {"reached": self._reached, "means": self._means, "squares": self._squares}
        for batch, carry in self._carries.items():
            arrays |= {f"{name} {batch}": array for name, array in carry.arrays().items()}
        return arrays | {"open": np.array(list(self._carries), dtype=np.int64)}

    def complete(self, pool: Pool, after_entry: Callable[[], None]) -> None:
        """Have all the remaining legs worked, and enter them."""
        window = 2 * pool.capacity
        upcoming = (leg for leg in self.job.legs(window) if leg.first >= self._step_of(leg.batch))
        following = next(upcoming, None)
        submitted: deque[Leg] = deque()
        arrived: dict[Leg, Outcome] = {}
        while following or submitted:
            has_room = len(submitted) < window and len(submitted) - len(arrived) < pool.capacity
            if following and has_room and following.first == self._step_of(following.batch):
                pool.submit(following, self._carries.get(following.batch))
                submitted.append(following)
                following = next(upcoming, None)
            elif submitted[0] in arrived:
                self._enter(arrived.pop(submitted.popleft()))
                after_entry()
            else:
                outcome = pool.next_outcome()
                self.slots.write(outcome.pieces)
                arrived[outcome.leg] = outcome._replace(pieces=[])
        self._blank_spoilt_expectations()

    def _step_of(self, batch: int) -> int:
        return int(self._reached[batch - self.job.batches.start])

    def _enter(self, outcome: Outcome) -> None:
        job, (batch, first, end) = self.job, outcome.leg
        start = first % len(self._means)
        rows = slice(start, start + end - first)
        runs = overlap(job.wanted, job.runs_of(batch))
        before, means, squares = runs.start - job.wanted.start, outcome.means, outcome.squares
        if before:  # Chan's update
            with np.errstate(all="ignore"):
                shift, share = means - self._means[rows], len(runs) / (before + len(runs))
                means = self._means[rows] + share * shift
                squares = self._squares[rows] + squares + before * share * shift**2
        if batch == job.batches[-1] and job.metric:
            self._write_statistics(first, means, squares)
        self.is_consistent = False
        self._means[rows], self._squares[rows] = means, squares
        self._reached[batch - job.batches.start] = end
        self._carries.pop(batch, None)
        if outcome.carry:
            self._carries[batch] = outcome.carry
        self.is_consistent = True

    def _write_statistics(self, first: int, means: NDArray[Any], squares: NDArray[Any]) -> None:
        spreads = np.sqrt(squares / (len(self.job.wanted) - 1 or np.nan))
        columns: dict[str, int | slice] = {"loss": 0, **spans(self.job.gauges.traces, 1)}
        self.slots.write(
            Piece(f"{BY_STEP}/{name}_{statistic}", (first,), values[:, at])
            for name, at in columns.items()
            for statistic, values in (("mean", means), ("std", spreads))
        )

    def _blank_spoilt_expectations(self) -> None:
        """The exact mean is worked out in the same arithmetic as the runs, and is lost when they are."""
        spoilt = self.slots.read(f"{FAILURES}/cause") == ROUNDING
        if spoilt.any() and EXPECTED in self.slots.slots:
            first = int(self.slots.read(f"{FAILURES}/step")[spoilt].min())
            self.slots.write([Piece(EXPECTED, (first,), np.full(self.job.settings.steps - first, np.nan))])
