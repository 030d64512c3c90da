"""Joins the private stage and post-processing, to compute the values of a release. It reads and writes no file."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from dpblocks.base.errors import DpblocksError
from dpblocks.graphs.compile.plan import Plan
from dpblocks.runner.records.intervals import ErrorModel
from dpblocks.runner.records.record_stepper import alternate
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.split import Split
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.runner.release import opendp_noise
from dpblocks.runner.release.post_processing import PostProcessing
from dpblocks.runner.release.private_stage import PrivateStage
from dpblocks.theory.arrays import Array, Mask

# From some steps to two arrays for each mechanism: the sum of the agents' terms and the noise, with axes
# (step, channel), and the factor on its sigma at each step.
Received: TypeAlias = Callable[[range], tuple[Mapping[str, Array], Mapping[str, Array]]]


class Publisher:
    """The one run of a release. `sigmas` has each mechanism's designed noise, and `widths` each agent's channels.

    Where separate parties have drawn the noise, `received` stands in for it. y is then 0 for an agent that reported.
    """

    def __init__(self, plan: Plan, received: Received | None = None) -> None:
        split, self._received = Split(plan), received
        self._private, self.schedule = PrivateStage(split), Schedule(split)
        self.schedule.gains.require_learning(plan)
        self.errors = ErrorModel(self.schedule)
        self._post = PostProcessing(split.post, self.errors, 1, opendp_noise.other_draws)
        self.sigmas, self.widths, self.notes = split.private.sigmas, split.widths, self.errors.notes
        self._block_steps = self.schedule.block_steps(1)

    def advance(
        self,
        first: int,
        y: Array,
        times: Sequence[str],
        progress: Callable[[float], None] | None,
        idle: Mask | None = None,
        *,
        inputs: Mapping[str, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The published values and their error variances, from step `first`. All have axes (step, channel).

        So do `inputs`, the live values of some sources. `idle` marks the agents that are out of service.
        """
        self.schedule.require_within_horizon(first + len(y))
        found = []
        for start in range(0, len(y), self._block_steps):
            rows = slice(start, start + self._block_steps)
            steps, absent = range(first, first + len(y))[rows], self.schedule.split.absent(y[rows])
            sums, factors = self._received(steps) if self._received else (None, None)
            live = {name: one[rows] for name, one in (inputs or {}).items()}
            resting = None if idle is None else idle[rows]
            with np.errstate(all="ignore"):
                block = self.schedule.advance(
                    steps.start, absent, times[rows], resting, factors=factors, inputs=live
                )
                self._step_through(block, y[rows], sums)
                found.append(self._post.published(block))
            if progress and rows.stop < len(y):
                progress(rows.stop / len(y))
        values, variances = np.concatenate(found, axis=1) if found[1:] else found[0]
        return values, variances

    def memory(self) -> dict[str, Mapping[str, Array]]:
        """The groups of arrays in a state that change from step to step."""
        return {"blocks": self._private.memory() | self._post.memory(), "gaps": self.schedule.gains.memory()}

    def recall(self, arrays: Mapping[str, Mapping[str, Array]], steps: int) -> None:
        self.schedule.gains.recall(arrays["gaps"], steps)
        self._private.recall(arrays["blocks"])
        after_noise = self.schedule.split.post.program.parts
        self._post.recall(
            {key: one for key, one in arrays["blocks"].items() if key.split()[0] in after_noise}
        )

    def _step_through(self, block: TimeBlock, y: Array, sums: Mapping[str, Array] | None) -> None:
        """A failed step is not charged and can be tried again, so no message may quote even its noisy values."""
        try:
            return alternate(self._private.advance(block, y, sums), self._post.advance(block))
        except DpblocksError as error:
            if error.block is None:
                raise
            name, place = error.block, error.place
        first, last = block.times[0], block.times[-1]
        when = f"at {first}" if len(block.times) == 1 else f"between {first} and {last}"
        raise DpblocksError(
            f"{when}, the block '{name}' failed",
            cure="Its message could hold private values. To see it, replay the table with 'run --data'.",
            place=place,
        )
