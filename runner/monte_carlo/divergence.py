"""Finds the runs that turn NaN, overflow, run away, or grow until rounding reaches the error being measured.

It looks at the end of each time block. Only if something is wrong there does it repeat the block step by step, to
find where that began.
"""

from dataclasses import dataclass

import numpy as np

from dpblocks.blocks.block import STATE
from dpblocks.blocks.estimator import Estimator
from dpblocks.runner.engine.assembly import DYNAMICS, INPUTS
from dpblocks.runner.engine.batch import Batch
from dpblocks.runner.log.format import NOT_FINITE, ROUNDING, RUNAWAY, RUNAWAY_GROWTH, has_failed
from dpblocks.runner.monte_carlo.rounding import RoundingModel
from dpblocks.runner.monte_carlo.run_statistics import LOSS
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.tolerances import EPS

# Precision is lost when the squared terms of the residual, times this, exceed the loss: the rounding error is then a
# thousandth of the residual.
PRECISION_LOSS = (EPS / 2 / 1e-3) ** 2
ZERO_LOSS = 1e-10  # a loss that is truly 0 is judged as this share of the noise, or of the initial state
FEW_STEPS = 16  # over fewer, a mean loss may be small by chance

# The rows of a batch's record. SCALE is the squared size with which a run set out, and RECENT its mean loss of late.
CAUSE, STEP, BLOCK, SCALE, RECENT = range(5)


def new_record(runs: int) -> Array:
    record = np.zeros((5, runs))
    record[[STEP, BLOCK]] = -1
    return record


@dataclass(frozen=True)
class Watch:
    """Notes the failures of a batch in its `record`. `loss` is the loss's row, or None if there is no metric."""

    batch: Batch
    record: Array
    rounding: RoundingModel
    loss: slice | None
    predicted: float | None
    burn_in: int

    def note_scale(self, steps: range) -> None:
        """Call it after every advance, the first of which must take step 0 alone."""
        if self.loss and steps.start == 0:
            self.record[SCALE] = np.maximum(self._terms(self.batch, 0), self.rounding.at(0).noise)
        if self.batch.known.size:  # a loss may follow a known input anywhere
            np.maximum(self.record[SCALE], abs(self.batch.known).max() ** 2, out=self.record[SCALE])

    def inspect(self, steps: range, kept_before: Array, mean_loss: Array) -> None:
        """Look at a time block that the batch has just finished, having started it from `kept_before`."""
        batch, record, last = self.batch, self.record, steps[-1]
        variables = batch.memory[:, : batch.fused.size]
        size = float(
            np.einsum("tvl,tvl->", variables, variables)
        )  # one pass, which nearly always clears all runs
        total = batch.read(batch.map.check)[0] + mean_loss
        batch.memory[:, batch.map.check] = 0
        if not np.isfinite(size):
            total += batch.read(batch.fused.linear_states).sum(axis=0)
        suspect = ~np.isfinite(total)
        if self.loss:
            suspect |= self._has_lost_precision(batch, last, mean_loss, size)
            if (
                last < self.burn_in and record[CAUSE].any()
            ):  # a large initial state that died away did no harm
                record[:SCALE, (record[CAUSE] == ROUNDING) & ~suspect] = new_record(1)[:SCALE]
            suspect |= self._runs_away(batch.read(self.loss)[0])
        if suspect.any() and (suspect := suspect & ~has_failed(record[CAUSE])).any():
            self._search(steps, kept_before, suspect)
        record[RECENT] = mean_loss if len(steps) >= FEW_STEPS else np.maximum(mean_loss, record[RECENT] / 2)

    def _search(self, steps: range, kept_before: Array, open_runs: Mask) -> None:
        again, fused = Batch(self.batch.assembly, self.batch.runs, self.batch.lanes), self.batch.fused
        again.kept[...] = kept_before
        checked, total = slice(fused.linear_states.start, fused.size), np.zeros(again.runs)

        def note(found: Mask, cause: int, t: int) -> None:
            if (runs := np.flatnonzero(found & open_runs)).size:
                blocks = self._culprits(again.read(slice(0, fused.size))[:, runs])
                self.record[CAUSE, runs], self.record[STEP, runs], self.record[BLOCK, runs] = cause, t, blocks
                open_runs[runs] = cause == RUNAWAY

        for count, t in enumerate(steps, 1):
            again.advance(range(t, t + 1), (INPUTS, DYNAMICS, LOSS))
            note(~np.isfinite(again.memory[:, checked]).all(axis=1).ravel()[: again.runs], NOT_FINITE, t)
            if self.loss:
                total += (loss := again.read(self.loss)[0])
                note(~np.isfinite(total), NOT_FINITE, t)
                note(self._has_lost_precision(again, t, total / count), ROUNDING, t)
                note(self._runs_away(loss), RUNAWAY, t)
            if not open_runs.any():
                return

    def _culprits(self, variables: Array) -> Array:
        """For each run, the index of the block with the first variable that is not finite, or else the largest.

        The variables stand in the order in which they are set, so the first bad one is the origin.
        """
        fused, sizes = self.batch.fused, abs(variables)
        for port in fused.stages:
            if fused.program.parts[port.block].is_linear:  # it is large only because a state is
                sizes[fused.places[port]] *= 0
        for name, rows in fused.variables(STATE).items():
            if isinstance(fused.program.parts[name].block, Estimator):  # it only follows the plant
                sizes[rows] /= 2
        sizes[~np.isfinite(variables)] = np.inf
        sizes[: fused.linear_states.start] = 0
        numbers = {name: index for index, name in enumerate(fused.program.parts)}
        owners = np.array([numbers[port.block] for port in fused.places])
        ends = [at.stop for at in fused.places.values()]
        blocks: Array = owners[np.searchsorted(ends, sizes.argmax(axis=0), "right")]
        return blocks

    def _runs_away(self, loss: Array) -> Mask:
        if (
            self.predicted is not None and not self.batch.fused.nonlinear
        ):  # then the loss is known to be bounded
            return np.zeros(len(loss), dtype=bool)
        scale = np.maximum(self.record[SCALE], max(self.predicted or 0, self.rounding.at(0).noise))
        away: Mask = (loss > RUNAWAY_GROWTH * scale) & (scale > 0) & (self.record[CAUSE] == 0)
        return away

    def _has_lost_precision(self, batch: Batch, t: int, loss: Array, size: float = np.inf) -> Mask:
        """`size` bounds the sum of the squared variables."""
        sizes, worst = self.rounding.at(t), self.rounding.most_accumulation
        floor = np.maximum(self.predicted or 0, ZERO_LOSS * (sizes.noise or self.record[SCALE]))
        limit = np.maximum(np.maximum(loss, self.record[RECENT]), floor) / PRECISION_LOSS
        if worst * sizes.largest * size <= limit.min():
            return np.zeros(len(loss), dtype=bool)
        terms = self._terms(batch, t)
        lost: Mask = np.isfinite(terms) & (worst * terms > limit)
        return lost & (self.rounding.accumulation * terms > limit) if lost.any() else lost

    def _terms(self, batch: Batch, t: int) -> Array:
        """For each run, the sum of the squares of the terms that make the residual, before they cancel."""
        variables = batch.memory[:, : batch.fused.size]
        terms: Array = np.einsum("v,tvl,tvl->tl", self.rounding.at(t).weights, variables, variables)
        return terms.ravel()[: batch.runs]
