"""The job that simulates a diagram's own model, with the compiled kernel."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.runner.engine.assembly import Assembly
from dpblocks.runner.engine.batch import Batching, RunBatch, batching
from dpblocks.runner.log.format import (
    FAILURE_FIELDS,
    FAILURES,
    INNOVATIONS,
    METRICS,
    NOT_FINITE,
    RUNAWAY,
    has_failed,
)
from dpblocks.runner.monte_carlo.divergence import CAUSE, FEW_STEPS, STEP, RoundingModel, Watch, new_record
from dpblocks.runner.monte_carlo.job import SEGMENT, Carried, Job, Recorder, TestedFilter, work
from dpblocks.runner.monte_carlo.run_statistics import Statistics, first_tested_step, innovation_probes
from dpblocks.theory.arrays import Array

TASK_COST = 1 << 32  # multiply-adds in a task: a fraction of a second
SLOW_CALLS = 4  # tasks that call Python are so many times shorter, since a user's code may take any time
TASK_VALUES = 1 << 24  # that a task records, at most
# Values logged in a batch. Whole runs, written while still in the cache, are three times as fast.
CACHED_VALUES = 1 << 22
FIRST_LOOK = 256  # steps after which the watch looks at the latest, since start-up is when runs go wrong
SETTLING_STEPS = 1 << 17  # within which the exact mean of a time-invariant diagram usually settles
SETTLED = 1e-13  # its relative change from then on: rounding alone


class _Prepared(NamedTuple):
    statistics: Statistics
    assembly: Assembly
    batching: Batching
    rounding: RoundingModel


@dataclass(frozen=True, eq=False)
class Simulation(Job):
    predicted: float | None

    @cached_property
    def prepared(self) -> _Prepared:
        """What all tasks share, and only read."""
        runs, steps = self.settings.runs, self.settings.steps
        with np.errstate(all="ignore"):
            statistics = Statistics(self)
            assembly = Assembly(statistics.memory, steps, statistics.observers)
            cut = batching(assembly, runs, steps)
            rounding = RoundingModel(assembly, statistics.loss, steps, cut.lanes)
            if self.metric:
                rounding.at(0)  # while the forms of step 0 are at hand
        assembly.fused.forget()
        return _Prepared(statistics, assembly, cut, rounding)

    @cached_property
    def batch_runs(self) -> int:
        """The runs in a batch: fewer if much is logged, unless a user's code could make a run depend on its batch."""
        cut = self.prepared.batching
        logged = self._logged_width * len(self.logged_steps) * len(self.logged_runs) // len(self.wanted)
        cached = max(CACHED_VALUES // (logged + 1) // cut.lanes, 1) * cut.lanes
        return min(cut.runs, cached) if self.is_compiled else cut.runs

    @property
    def group_runs(self) -> int:
        return self.prepared.batching.lanes

    @cached_property
    def task_steps(self) -> int:
        """The steps in a task, which are a whole number of time blocks."""
        cut, runs = self.prepared.batching, self.batch_runs
        logged = self._logged_width * min(runs, len(self.logged_runs)) // self.settings.log_every
        recorded = 1 + logged + 2 * self.statistics * runs // cut.lanes
        cost = TASK_COST if self.is_compiled else TASK_COST // SLOW_CALLS
        most = min(cost // cut.step_cost, TASK_VALUES // recorded, SEGMENT)
        return max(most // cut.steps, 1) * cut.steps

    @property
    def _logged_width(self) -> int:
        return sum(map(self.program.width, self.signals.values()))

    @property
    def worker_bytes(self) -> int:
        """The kernel's memory, and the copies of the carried state."""
        return 3 * 8 * self.prepared.assembly.rows * self.batch_runs

    @property
    def is_compiled(self) -> bool:
        return not self.prepared.assembly.calls

    def tested_filters(self, plan: Plan) -> Mapping[str, TestedFilter]:
        steps = self.settings.steps - first_tested_step(self)
        return {
            name: TestedFilter(probe.width, steps, int(_is_exact(plan, name)))
            for name, probe in innovation_probes(self.program).items()
        }

    def expected(self, plan: Plan) -> Array | None:
        steps, parts = self.settings.steps, self.program.parts.values()
        if steps > SETTLING_STEPS and not any(part.known or len(part.terms or ()) > 1 for part in parts):
            early = plan.expected_by_step(SETTLING_STEPS)
            if early is None or np.allclose(early[SETTLING_STEPS // 2 :], early[-1], rtol=SETTLED, atol=0):
                return early
        return plan.expected_by_step(steps)

    def simulate(self, recorder: Recorder, carried: Carried) -> Carried:
        (statistics, assembly, cut, rounding), burn_in = self.prepared, self.settings.burn_in
        batch = RunBatch(assembly, len(recorder.runs), cut.lanes)
        if carried:
            batch.kept[...] = carried["kept"]
        else:
            batch.start(self.settings.seed, recorder.runs)
        scored = carried.get("scored", np.zeros(batch.runs))
        record = carried.get("record", new_record(batch.runs))
        watch = Watch(
            batch, record, rounding, statistics.loss if self.metric else None, self.predicted, burn_in
        )
        statistics.attach(batch, recorder)
        looks = [*recorder.steps[:: cut.steps], FIRST_LOOK, burn_in if burn_in >= FEW_STEPS else 0]
        for block in _cut(recorder.steps, looks):
            kept_before, total = batch.kept.copy(), np.zeros(batch.runs)
            for steps in _cut(block, (1, burn_in, first_tested_step(self))):
                batch.memory[:, statistics.loss_sum] = 0
                batch.advance(steps, statistics.sections(recorder, steps.start))
                watch.note_scale(steps)
                total += (own := batch.read(statistics.loss_sum)[0])
                if steps.start >= burn_in:
                    scored += own
            watch.inspect(block, kept_before, total / len(block))
            if self.metric and record[CAUSE].any():
                _blank_mean_loss(recorder, block, record)
        if recorder.is_last:
            self._conclude(recorder, batch, scored, record)
        return {"kept": batch.kept, "scored": scored, "record": record}

    def _conclude(self, recorder: Recorder, batch: RunBatch, scored: Array, record: Array) -> None:
        failed, run = has_failed(record[CAUSE]), self.settings
        for name, values in zip(FAILURE_FIELDS, record, strict=False):
            recorder.by_run(f"{FAILURES}/{name}", values)
        for name, values in self.prepared.statistics.correlations(batch).items():
            recorder.by_run(f"{INNOVATIONS}/{name}", np.where(failed[:, None], np.nan, values))
        if self.metric:
            recorder.by_run(
                f"{METRICS}/{self.metric}", np.where(failed, np.nan, scored / (run.steps - run.burn_in))
            )


def require_models(plan: Plan) -> None:
    for name, agents in plan.wiring.of_type(Agent).items():
        with plan.wiring.blame(name):
            agents.require_model("be simulated", "Run on a table with --data, or give them A, C, W and V.")


def metric_by_run(program: Program, run: RunSettings) -> Array:
    """Each run's metric, as a study would find it, but in this thread and with no log.

    It is infinite for a run that diverges, and NaN for one that loses precision.
    """
    assert program.score
    job = Simulation(program.to_simulate(), program.score.metric.name, run, {}, range(run.runs), None)
    metrics, causes = np.zeros((2, run.runs))
    results, carried = {f"{METRICS}/{job.metric}": metrics, f"{FAILURES}/cause": causes}, dict[int, Carried]()
    for task in job.tasks(1):
        outcome = work(job, task, carried.pop(task.batch, {}))
        carried[task.batch] = outcome.carried
        for name, corner, values in outcome.pieces:
            if name in results:
                results[name][corner[0] : corner[0] + len(values)] = values
    return np.where((causes == NOT_FINITE) | (causes == RUNAWAY), np.inf, metrics)


def _is_exact(plan: Plan, name: str) -> bool:
    """Whether an estimator is the Kalman filter of the diagram's own model."""
    block = plan.wiring.blocks[name]
    return isinstance(block, Estimator) and block.is_exact and plan.filter(name).is_exact


def _cut(steps: range, at: Iterable[int]) -> Iterator[range]:
    edges = sorted({steps.start, steps.stop, *(step for step in at if step in steps)})
    return (range(first, end) for first, end in pairwise(edges))


def _blank_mean_loss(recorder: Recorder, block: range, record: Array) -> None:
    """Once a run has failed, there is no mean over the runs."""
    own = record[:, recorder.wanted.start : recorder.wanted.stop]
    first = int(own[STEP, has_failed(own[CAUSE])].min(initial=block.stop))
    rows = slice(max(first, block.start) - recorder.steps.start, block.stop - recorder.steps.start)
    recorder.means[:, rows, 0] = recorder.squares[:, rows, 0] = np.nan
