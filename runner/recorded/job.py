"""The job that runs a topology on a recorded table, with seeded noise, for the driver of every other study.

Its metric is the mean square distance from the estimate without privacy. Its scores are `error`, the mean square
distance from the table's own value of what is published, and `coverage`, how often the interval held that value.
Neither these nor the log are private.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.log.format import METRICS, SCORES
from dpblocks.runner.monte_carlo.job import Carried, Job
from dpblocks.runner.monte_carlo.recorder import Recorder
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
from dpblocks.runner.release.pinned_design import pinned_plan
from dpblocks.runner.release.record_stepper import Stepped
from dpblocks.runner.release.time_block import TimeBlock
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array

STEP_VALUES = (
    1 << 20
)  # in one step of a batch. Batches are large, since each computes the filters' gains anew.
TASK_BLOCKS = 2  # time blocks between two reports of progress
NOT_PRIVATE = (
    "Scored on a recorded table, against its own values and against the estimate without privacy. "
    "These scores are not private: do not publish them, or this log."
)


@dataclass(frozen=True, eq=False)
class RecordedJob(Job):
    """`matrices` are the diagram's designed ones, and `y` is the table."""

    diagram: Diagram
    matrices: Mapping[str, Array]
    y: Array
    times: Sequence[str]
    notes: Sequence[str]

    @staticmethod
    def of(plan: Plan, records: Records, run: RunSettings, replay: int | None) -> RecordedJob:
        steps, notes = len(records.times), [NOT_PRIVATE, *records.notes]
        notes += (
            plan.notes if plan.metric else plan.guarantee.caveats
        )  # a table gives the metric that it lacks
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
        table = records.values, records.times, notes
        job = RecordedJob(
            plan.program, "mse", run, signals, wanted, plan.diagram, plan.designed_matrices, *table
        )
        job.own.adapter.require_within_horizon(steps)
        if not job.outputs:
            raise InputError(
                "nothing that is published has a counterpart without privacy, to be scored against"
            )
        return job

    @cached_property
    def own(self) -> Playback:
        """The topology, compiled as a release compiles it."""
        return Playback(
            pinned_plan(self.diagram, self.matrices, {}), self.y, self.times, self.signals.values()
        )

    @cached_property
    def baseline(self) -> Playback:
        return Playback(without_privacy(self.own.adapter.plan), self.y, self.times)

    @cached_property
    def outputs(self) -> list[Port]:
        return scored_outputs(self.own.adapter.plan, self.baseline.adapter.plan)

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.own.adapter, self.outputs, self.y, self.settings.burn_in)

    @cached_property
    def batch_runs(self) -> int:
        half = behind(self.program, self.own.adapter.published)
        size = sum(map(half.width, half.order)) + sum(part.widths[STATE] for part in half.parts.values())
        batches = -(-self.settings.runs * size // STEP_VALUES)
        return -(-self.settings.runs // batches)

    @cached_property
    def task_steps(self) -> int:
        return TASK_BLOCKS * self.own.adapter.block_steps(self.batch_runs)

    @property
    def trace_widths(self) -> Mapping[str, int]:
        return dict.fromkeys(("published", "truth"), sum(map(self.program.width, self.outputs)))

    @property
    def scores(self) -> tuple[str, ...]:
        return self.accuracy.scores

    @property
    def facts(self) -> Mapping[str, Any]:
        adapter = self.own.adapter
        return {
            "recorded": True,
            "metric": self.metric,
            "predicted": predicted_score(adapter.plan, self.baseline.adapter.plan),
            "lower_bound": None,
            "gap": None,
            "notes": [*self.notes, *adapter.gains.notes, *adapter.errors.notes, *self.accuracy.notes],
            **self.accuracy.facts,
        }

    @property
    def identity(self) -> Any:
        blocks = self.own.adapter.plan.wiring.of_type(Publish)
        return self.y, list(blocks.items())

    def expected(self, plan: Plan) -> Array | None:
        adapter, steps = self.own.adapter, range(self.settings.steps)
        if is_random(self.baseline.adapter.half) or not NoiseVariance.suits(adapter, len(steps)):
            return None
        variance, losses = NoiseVariance(adapter, self.outputs), []
        with np.errstate(all="ignore"):
            for block, _, mean, baseline in self._play(steps, None, range(1), {}):
                losses.append(self._loss(block, mean, baseline)[:, 0] + variance.advance(block))
        return np.concatenate(losses)

    def simulate(self, recorder: Recorder, carried: Carried) -> Carried:
        run, runs = self.settings, len(recorder.runs)
        sums = carried.setdefault("sums", np.zeros((1 + Accuracy.SUMS, runs)))
        for block, stepped, published, baseline in self._play(
            recorder.steps, run.seed, recorder.runs, carried
        ):
            loss = np.broadcast_to(self._loss(block, published, baseline), (len(block.steps), runs))
            sums[0] += loss[max(run.burn_in - block.steps.start, 0) :].sum(axis=0)
            finished = self.accuracy.add(block, stepped, sums[1:])
            logged = {name: finished.get(port, stepped.signals[port]) for name, port in self.signals.items()}
            traces = {"published": published, "truth": baseline}
            recorder.add(block.steps.start, loss, _runs_last(traces, runs), _runs_last(logged, runs))
        if recorder.is_last:
            recorder.by_run(f"{METRICS}/{self.metric}", sums[0] / (run.steps - run.burn_in))
            for name, values in self.accuracy.results(sums[1:]).items():
                recorder.by_run(f"{SCORES}/{name}", values)
        return carried

    def _play(
        self, steps: range, seed: int | None, runs: range, carried: Carried
    ) -> Iterator[tuple[TimeBlock, Stepped, Array, Array]]:
        """For each time block: the topology's signals, its scored outputs, and those of the baseline."""
        blocks = self._blocks(steps)
        if is_random(self.baseline.adapter.half):
            played = self.baseline.play(blocks, seed, runs, carried, "baseline")
            baselines = (stepped.joined(self.outputs) for _, stepped in played)
        else:
            baselines = (self._fixed_baseline[own.start : own.stop] for own in blocks)
        for (block, stepped), baseline in zip(
            self.own.play(blocks, seed, runs, carried, "own"), baselines, strict=True
        ):
            yield block, stepped, stepped.joined(self.outputs), baseline

    @cached_property
    def _fixed_baseline(self) -> Array:
        """Where it has no noise of its own, it is the same in every run."""
        played = self.baseline.play(self._blocks(range(self.settings.steps)), None, range(1), {}, "")
        return np.concatenate([stepped.joined(self.outputs) for _, stepped in played])

    def _blocks(self, steps: range) -> list[range]:
        length = self.task_steps // TASK_BLOCKS
        return [steps[start : start + length] for start in range(0, len(steps), length)]

    def _loss(self, block: TimeBlock, published: Array, baseline: Array) -> Array:
        errors = published - baseline
        loss: Array = np.einsum("trc,trc->tr", errors, errors)
        if not (is_finite := np.isfinite(loss).all(axis=1)).all():
            time = self.times[block.steps[int(is_finite.argmin())]]
            raise InputError(
                f"at {time}, a published value or its score has overflowed, or is not a number",
                cure="Look for a mistyped measurement, or for an unstable block.",
            )
        return loss


def _runs_last(signals: Mapping[str, Array], runs: int) -> dict[str, Array]:
    """With axes (step, channel, run), as the recorder takes them."""
    return {
        name: np.broadcast_to(one.transpose(0, 2, 1), (len(one), one.shape[2], runs))
        for name, one in signals.items()
    }
