"""The job that simulates a diagram's own model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.kalman_design import design_filter
from dpblocks.runner.engine.batching import Batching, batching
from dpblocks.runner.engine.fused_engine import Engine
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.log.format import FAILURES, INNOVATIONS, LAGS, METRICS, has_failed
from dpblocks.runner.monte_carlo import divergence, job
from dpblocks.runner.monte_carlo.job import Carried, Job, TestedFilter
from dpblocks.runner.monte_carlo.recorder import Recorder
from dpblocks.runner.monte_carlo.run_statistics import Gauges, spans
from dpblocks.theory.arrays import Array

TASK_VALUES = 1 << 26  # computed in a task: a fraction of a second
TASK_LOGGED_VALUES = 1 << 24  # whole runs are written in one piece, three times as fast as parts of them
CALL_VALUES = 10_000  # what calling a block's own code costs, in values
SETTLING_STEPS = 1 << 17  # within which the exact mean of a time-invariant diagram usually settles
SETTLED = 1e-13  # its relative change from then on: rounding alone


@dataclass(frozen=True, eq=False)
class Simulation(Job):
    predicted: float | None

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
    def batch_runs(self) -> int:
        return self.batching.runs

    @cached_property
    def task_steps(self) -> int:
        runs, chunk = self.batching.runs, self.batching.chunk
        logged = sum(map(self.program.width, self.signals.values())) * min(runs, len(self.logged_runs))
        most = min(
            TASK_VALUES // (1 + self.fused.size * runs + CALL_VALUES * len(self.fused.stages)),
            TASK_LOGGED_VALUES * self.settings.log_every // (logged + 1),
            job.SEGMENT,
        )
        return max(most // chunk, 1) * chunk

    def tested_filters(self, plan: Plan) -> Mapping[str, TestedFilter]:
        steps = self.settings.steps - self.gauges.settled
        return {
            name: TestedFilter(probe.width, steps, int(design_filter(plan.context, name).is_exact))
            for name, probe in self.gauges.innovations.items()
        }

    def expected(self, plan: Plan) -> Array | None:
        steps, parts = self.settings.steps, self.program.parts.values()
        if steps > SETTLING_STEPS and not any(part.known or len(part.terms or ()) > 1 for part in parts):
            early = plan.expected_by_step(SETTLING_STEPS)
            if early is None or np.allclose(early[SETTLING_STEPS // 2 :], early[-1], rtol=SETTLED, atol=0):
                return early
        return plan.expected_by_step(steps)

    def simulate(self, recorder: Recorder, carried: Carried) -> Carried:
        run, gauges, runs = self.settings, self.gauges, len(recorder.runs)
        engine = Engine(self.fused, run.seed, recorder.runs, self.batching.length, self.batching.stretches)
        carried = carried or {
            "state": engine.start(),
            "loss": np.zeros(runs),
            "record": divergence.new_record(runs),
            "latest": np.zeros((LAGS, gauges.innovation_width, runs)),
            "sums": np.zeros((LAGS + 1, gauges.innovation_width, runs)),
        }
        watch = divergence.Watch(self.fused, self.predicted, run.burn_in, run.steps)
        for first in recorder.steps[:: self.batching.chunk]:
            chunk = engine.advance(carried["state"], first, recorder.steps.stop)
            loss, traces = gauges.read(chunk)
            watch.inspect(chunk, loss, carried["record"])
            gauges.correlate(chunk, carried["latest"], carried["sums"])
            signals = {name: chunk.read(partial(self.fused.signal, at)) for name, at in self.signals.items()}
            if loss is not None and traces is not None:
                carried["loss"] += loss[max(run.burn_in - first, 0) :].sum(axis=0)
                named = {name: traces[:, at] for name, at in spans(gauges.traces).items()}
                recorder.add(first, loss, named, signals)
            else:
                for name, recording in recorder.signals.items():
                    recording.take(first, signals[name])
        if recorder.is_last:
            record = carried["record"]
            for row, name in enumerate(("cause", "step", "block")):
                recorder.by_run(f"{FAILURES}/{name}", record[row])
            failed = has_failed(record[divergence.CAUSE])
            for name, values in gauges.correlations(carried["sums"]).items():
                recorder.by_run(f"{INNOVATIONS}/{name}", np.where(failed[:, None], np.nan, values))
            if self.metric:
                mean = carried["loss"] / (run.steps - run.burn_in)
                recorder.by_run(f"{METRICS}/{self.metric}", np.where(failed, np.nan, mean))
        return carried
