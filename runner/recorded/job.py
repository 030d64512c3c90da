"""The job that runs a topology on a recorded table, with seeded noise, for the driver of every other study.

Its metric is the mean square distance from the estimate without privacy. Its scores are `error`, the mean square
distance from the table's own value of what is published, and `coverage`, how often the interval held that value.
Neither these nor the log are private.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.log.format import EXPECTED, METRICS, SCORES
from dpblocks.runner.monte_carlo.job import Carried, Job, Recorder
from dpblocks.runner.monte_carlo.sweep import selection
from dpblocks.runner.recorded.accuracy import Accuracy
from dpblocks.runner.recorded.baseline import (
    NoiseVariance,
    is_random,
    predicted_score,
    scored_outputs,
    without_privacy,
)
from dpblocks.runner.recorded.playback import Playback
from dpblocks.runner.records.time_block import TimeBlock, joined
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array

STEP_VALUES = 1 << 20  # in one step of a batch, which is large since each computes the filters' gains anew
TASK_BLOCKS = 2  # time blocks between two reports of progress
NOT_PRIVATE = (
    "Scored on a recorded table, against its own values and against the estimate without privacy. "
    "These scores are not private: do not publish them, or this log."
)


@dataclass(frozen=True, eq=False)
class RecordedJob(Job):
    """A topology's `plan`, run on a table's `records`."""

    plan: Plan
    records: Records
    notes: Sequence[str]

    @staticmethod
    def of(plan: Plan, records: Records, run: RunSettings, replay: int | None) -> RecordedJob:
        steps, notes = len(records.times), [NOT_PRIVATE, *records.notes]
        # A plan with no metric has a note that says so, but here the table gives one.
        notes += plan.notes if plan.metric else plan.guarantee.caveats
        if run.burn_in >= steps:
            run = replace(run, burn_in=run.burn_in * steps // run.steps)
            notes.append(
                f"The burn-in would leave none of the table's {steps} steps, so it is {run.burn_in}."
            )
        if run.log is None:  # even what a topology without privacy publishes
            run = replace(run, log=tuple(map(plan.wiring.label, plan.privacy_flow.published)))
        run, signals, wanted = selection(replace(run, steps=steps), plan, replay)
        computed = behind(plan.program, plan.privacy_flow.published).order
        signals = {name: port for name, port in signals.items() if port in computed}
        job = RecordedJob(plan.program, "mse", run, signals, wanted, plan, records, notes)
        job.own.schedule.require_within_horizon(steps)
        if not job.outputs:
            raise InputError(
                "nothing that is published has a counterpart without privacy, to be scored against"
            )
        return job

    @cached_property
    def own(self) -> Playback:
        return Playback(self.plan, self.records, self.signals.values())

    @cached_property
    def baseline(self) -> Playback:
        return Playback(without_privacy(self.plan), self.records)

    @cached_property
    def outputs(self) -> list[Port]:
        return scored_outputs(self.plan, self.baseline.plan)

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.own, self.outputs, self.settings.burn_in)

    @cached_property
    def batch_runs(self) -> int:
        used = behind(self.program, self.own.split.published)
        size = sum(map(used.width, used.order)) + sum(part.widths[STATE] for part in used.parts.values())
        batches = -(-self.settings.runs * size // STEP_VALUES)
        return -(-self.settings.runs // batches)

    @cached_property
    def task_steps(self) -> int:
        return TASK_BLOCKS * self.own.schedule.block_steps(self.batch_runs)

    @property
    def trace_widths(self) -> Mapping[str, int]:
        return dict.fromkeys(("published", "truth"), sum(map(self.program.width, self.outputs)))

    @property
    def scores(self) -> tuple[str, ...]:
        return self.accuracy.scores

    @property
    def facts(self) -> Mapping[str, Any]:
        return {
            "recorded": True,
            "metric": self.metric,
            "predicted": predicted_score(self.plan, self.baseline.plan),
            "lower_bound": None,
            "gap": None,
            "notes": [
                *self.notes,
                *self.own.schedule.gains.notes,
                *self.own.errors.notes,
                *self.accuracy.notes,
            ],
            **self.accuracy.facts,
        }

    @property
    def identity(self) -> Any:
        table, published = self.records, self.plan.wiring.of_type(Publish)
        return table.values, table.idle, list(published.items()), *table.inputs.items()

    @cached_property
    def has_exact_mean(self) -> bool:
        return not is_random(self.baseline.split.program) and NoiseVariance.suits(
            self.own.schedule, self.settings.steps
        )

    def expected(self, plan: Plan) -> Array | None:
        """A placeholder. The first batch fills it in, since it has the filters' gains at hand."""
        return np.full(1, np.nan) if self.has_exact_mean else None

    def simulate(self, recorder: Recorder, carried: Carried) -> Carried:
        run, runs, outputs = self.settings, len(recorder.runs), self.outputs
        own, bare, noise = self.own, self.baseline, SeededNoise(run.seed, recorder.runs)
        bare_noise = noise if is_random(bare.split.program) else None
        sums = carried.setdefault("sums", np.zeros((1 + Accuracy.SUMS, runs)))
        length = self.task_steps // TASK_BLOCKS
        for start in range(0, len(recorder.steps), length):
            steps = recorder.steps[start : start + length]
            signals, post = own.play(block := own.time_block(steps, carried, "own"), noise, carried, "own")
            unprotected, _ = bare.play(bare.time_block(steps, carried, "bare"), bare_noise, carried, "bare")
            published, baseline = joined(signals, outputs), joined(unprotected, outputs)
            loss = np.broadcast_to(self._loss(block, published, baseline), (len(steps), runs))
            sums[0] += loss[max(run.burn_in - steps.start, 0) :].sum(axis=0)
            signals |= self.accuracy.add(block, post, sums[1:])
            logged = {name: signals[port] for name, port in self.signals.items()}
            traces = {"published": published, "truth": baseline}
            recorder.add(steps.start, loss, _runs_last(traces, runs), _runs_last(logged, runs))
            if self.has_exact_mean and self.wanted[0] in recorder.runs:
                mean, _ = own.play(block, None, carried, "mean")
                bias = self._loss(block, joined(mean, outputs), baseline)[:, 0]
                variance = NoiseVariance(own.split, outputs)
                variances, carried["covariance"] = variance.over(block, carried.get("covariance"))
                recorder.by_step(EXPECTED, steps.start, bias + variances)
        if recorder.is_last:
            recorder.by_run(f"{METRICS}/{self.metric}", sums[0] / (run.steps - run.burn_in))
            for name, values in self.accuracy.results(sums[1:]).items():
                recorder.by_run(f"{SCORES}/{name}", values)
        return carried

    def _loss(self, block: TimeBlock, published: Array, baseline: Array) -> Array:
        errors = published - baseline
        loss: Array = np.einsum("trc,trc->tr", errors, errors)
        if not (is_finite := np.isfinite(loss).all(axis=1)).all():
            time = block.times[int(is_finite.argmin())]
            raise InputError(
                f"at {time}, a published value or its score has overflowed, or is not a number",
                cure="Look for a mistyped measurement, or for an unstable block.",
            )
        return loss


def _runs_last(signals: Mapping[str, Array], runs: int) -> dict[str, Array]:
    """The signals with axes (step, channel, run), as the recorder takes them."""
    return {
        name: np.broadcast_to(one.transpose(0, 2, 1), (len(one), one.shape[2], runs))
        for name, one in signals.items()
    }
