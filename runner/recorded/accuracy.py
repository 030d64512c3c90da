"""How close the published table comes to the recorded one: its mean square error, and its intervals' coverage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpblocks.base.notes import Remark
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.recorded.playback import Playback
from dpblocks.runner.recorded.truth import Truth
from dpblocks.runner.records.intervals import input_filters
from dpblocks.runner.records.reports import Reports
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.runner.release.columns import Columns
from dpblocks.runner.release.post_processing import PostProcessing
from dpblocks.theory.arrays import Array


class Accuracy:
    """Scores the values as `release` would write them, from `burn_in` on, wherever the table has its own.

    That is the value for the agents who reported. It has none for a value that was filled in, or is empty.
    The error is the sum over the channels of each one's mean square. `scores` names what can be scored, and
    `facts` and `notes` are for the log.
    """

    SUMS = 3  # kept for each run: the error, the intervals that held the table's value, and all the intervals

    def __init__(self, playback: Playback, outputs: Sequence[Port], burn_in: int) -> None:
        plan, split, filters = playback.plan, playback.split, playback.errors.filters
        self._y, self._burn_in = playback.records.values, burn_in
        self._columns, self._truth = Columns(plan), Truth.of(plan, outputs)
        self.scores: tuple[str, ...] = ()
        self.facts: dict[str, Any] = {"truth": None, "noisy_sum_error": None}
        if self._truth is None:
            self.notes = [
                "The table has no value of its own for what is published, so there is no error to rank by."
            ]
            return
        steps = range(len(self._y))
        reports = Reports(
            playback.errors.reach, steps, *split.marks(split.absent(self._y), playback.records.idle), {}
        )
        empty, guessed = (
            np.hstack([marks(port) for port in self._truth.outputs])
            for marks in (reports.empty, reports.guessed)
        )
        self._known = ~(empty | guessed)
        self._counts = self._known[burn_in:].sum(axis=0)
        if not self._counts.any():
            self._truth = None
            self.notes = ["Every value is filled in or empty, so there is no error to rank by."]
            return
        names = [port.block for port in self._truth.outputs]
        self._chosen = np.r_[tuple(self._columns.spans[name] for name in names)]
        asked = [name for name in names if self._columns.blocks[name].interval and name in filters]
        self.scores = ("error", "coverage") if asked else ("error",)
        self.facts = {"truth": self._truth.digest, "noisy_sum_error": self._truth.noisy_sum_error(plan)}
        self.facts["interval_level"] = float(np.nanmin(self._columns.levels[self._chosen])) if asked else None
        if self.facts["noisy_sum_error"]:  # of the columns that are scored
            self.facts["noisy_sum_error"] *= float((self._counts > 0).mean())
        unscored = {
            "which are filled in: the table has nothing to check them against": (guessed & ~empty)[burn_in:],
            "which are empty, since none of their agents reported": empty[burn_in:],
        }
        self.notes = [
            f"The error leaves out {marks.sum():,} value(s) "
            f"at {marks.any(axis=1).sum():,} of {len(marks):,} steps, {why}."
            for why, marks in unscored.items()
            if marks.any()
        ]
        if others := [f"'{name}'" for name in self._columns.spans if name not in names]:
            self.notes.append(f"The error and the coverage do not include {' or '.join(others)}.")
        if any(set(filters[name]) - set(input_filters(plan)) for name in asked):
            self.notes.append(
                Remark(
                    "The interval is for the model's state. The table's value also holds the measurement noise V, "
                    "so the coverage can differ from the level even if the model is right."
                )
            )

    def add(self, block: TimeBlock, post: PostProcessing, sums: Array) -> dict[Port, Array]:
        """Add a time block to the runs' sums. Returns each Publish block's values, after its floor and rounding."""
        columns, has_interval = self._columns, "coverage" in self.scores
        finished = columns.finish(*post.columns(block, with_variances=has_interval))
        if self._truth is not None:
            scored = slice(max(self._burn_in - block.steps.start, 0), None)
            is_known = self._known[block.steps.start : block.steps.stop][scored, None]
            truth = np.where(is_known, self._truth.values(block, self._y)[scored, None], np.nan)
            errors = np.where(is_known, finished.values[scored][..., self._chosen] - truth, 0)
            sums[0] += np.einsum("trc,trc->rc", errors, errors) @ (1 / np.maximum(self._counts, 1))
            if has_interval:
                low, high = (ends[scored][..., self._chosen] for ends in (finished.low, finished.high))
                sums[1] += ((low <= truth) & (truth <= high)).sum(axis=(0, 2))
                sums[2] += (is_known & ~np.isnan(low)).sum(axis=(0, 2))
        return {port: finished.values[..., columns.spans[port.block]] for port in columns.ports}

    def results(self, sums: Array) -> dict[str, Array]:
        found = {"error": sums[0], "coverage": sums[1] / np.where(sums[2] > 0, sums[2], np.nan)}
        return {name: found[name] for name in self.scores}
