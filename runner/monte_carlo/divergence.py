"""Finds the runs that turn NaN, overflow, run away, or grow until rounding reaches the error being measured.

The error of an estimate is a small difference of two signals. When both grow, as with an unstable plant, their
rounding errors come to swamp it. `RoundingModel` estimates these to first order, from the terms before they cancel.

`Watch` looks at the end of each time block. Only if something is wrong there does it repeat the block step by step,
to find where that began.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import DYNAMICS, INPUTS, Assembly
from dpblocks.runner.engine.batch import RunBatch
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.log.format import NOT_FINITE, ROUNDING, RUNAWAY, RUNAWAY_GROWTH, has_failed
from dpblocks.runner.monte_carlo.run_statistics import LOSS
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import EPS

SHORT_MEMORY = 10  # steps over which any loop may accumulate rounding errors; a slower one is measured
UNKNOWN_MEMORY = 1000  # steps, assumed where a non-linear block prevents measuring it
PERTURBATIONS = 4  # random ones, whose responses do not all cross zero at once
DIED_AWAY = 1e-3  # of a response's peak
# Precision is lost when the squared terms of the residual, times this, exceed the loss: the rounding error is then a
# thousandth of the residual.
PRECISION_LOSS = (EPS / 2 / 1e-3) ** 2
ZERO_LOSS = 1e-10  # a loss that is truly 0 is judged as this share of the noise, or of the initial state
FEW_STEPS = 16  # over fewer, a mean loss may be small by chance

# The rows of a batch's record. SCALE is the squared size with which a run set out, and RECENT its mean loss of late.
CAUSE, STEP, BLOCK, SCALE, RECENT = range(5)


class TermSizes(NamedTuple):
    """The squared terms sum to `weights @ variables**2`. `noise` is the draws' share, and `largest` a weight."""

    weights: Array
    noise: float
    largest: float


class RoundingModel:
    """`loss` is the row of the kernel's memory that holds the squared length of the residual."""

    def __init__(self, assembly: Assembly, loss: slice, steps: int, lanes: int) -> None:
        self._assembly, self._loss, self._steps, self._lanes = assembly, loss, steps, lanes
        self._sizes: dict[int, TermSizes] = {}

    def at(self, t: int) -> TermSizes:
        phase = int(self._assembly.phases[t % len(self._assembly.phases)])
        if phase not in self._sizes:
            weights = self._weights(t)
            noise = sum(weights[at].sum() for at in self._assembly.fused.variables(NOISE).values())
            self._sizes[phase] = TermSizes(weights, float(noise), float(weights.max(initial=0)))
        return self._sizes[phase]

    @property
    def most_accumulation(self) -> float:
        """A bound on `accumulation` that costs nothing."""
        return max(self._steps / SHORT_MEMORY, 1) ** 2

    @cached_property
    def accumulation(self) -> float:
        """The factor by which the loop's memory raises the squared rounding error, beyond a short memory's."""
        memory = min(self._steps, UNKNOWN_MEMORY) if self._assembly.fused.nonlinear else self._memory()
        return max(memory / SHORT_MEMORY, 1) ** 2

    def _memory(self) -> float:
        """For how many steps a perturbation of the state lingers in the residual."""
        batch = RunBatch(self._assembly, PERTURBATIONS, min(self._lanes, PERTURBATIONS))
        perturbations = SeededNoise(0, range(PERTURBATIONS))("perturbation", 0, batch.fused.states)
        batch.write(batch.map.next_states, perturbations.T)
        total = peak = 0.0
        for t in range(self._steps):
            batch.advance(range(t, t + 1), (DYNAMICS, LOSS))
            size = float(np.sqrt(batch.read(self._loss).sum()))
            if not DIED_AWAY * peak <= size < np.inf:
                break
            total, peak = total + size, max(peak, size)
        return total / peak if peak else 0.0

    def _weights(self, t: int) -> Array:
        fused, residual = self._assembly.fused, self._assembly.fused.program.residual
        assert residual is not None
        now, weights = fused.at(t), np.zeros(fused.size)

        def add(form: Form, row_weights: Array) -> None:
            for port, matrix in form.items():
                weights[fused.places[port]] += _squares_by_column(matrix, row_weights)

        def add_through(ports: list[Port], of_rows: Array) -> None:
            for port in ports:
                if fused.program.parts[port.block].is_linear:
                    add(now.target(port), of_rows[fused.places[port]])

        for port, matrix in at_step(residual.steps, t).items():
            add(combine([(matrix, now.signal(port))]), np.ones(residual.width))
        # What is rounded in a stage is in this step's residual, and what is rounded in a state is in the next.
        add_through(fused.stages[::-1], weights)
        direct, weights = weights, np.zeros(fused.size)
        add_through([Port(name, STATE) for name in fused.variables(STATE)], direct)
        add_through(fused.stages[::-1], weights)
        return direct + weights


def _squares_by_column(matrix: Operator, weights: Array) -> Array:
    """Each column's sum of squared entries, with these weights on the rows. The low-rank part counts apart."""
    squares = matrix.base.power(2) if sparse.issparse(matrix.base) else matrix.base**2
    inner = (matrix.left.T * weights) @ matrix.left
    total: Array = squares.T @ weights + abs(np.einsum("ij,ij->j", inner @ matrix.right, matrix.right))
    return total


def new_record(runs: int) -> Array:
    record = np.zeros((5, runs))
    record[[STEP, BLOCK]] = -1
    return record


@dataclass(frozen=True)
class Watch:
    """Notes the failures of a batch in its `record`. `loss` is the loss's row, or None if there is no metric."""

    batch: RunBatch
    record: Array
    rounding: RoundingModel
    loss: slice | None
    predicted: float | None
    burn_in: int

    def note_scale(self, steps: range) -> None:
        """Update each run's SCALE. Call it after every advance, the first of which must take step 0 alone."""
        if self.loss and steps.start == 0:
            self.record[SCALE] = np.maximum(self._terms(self.batch, 0), self.rounding.at(0).noise)
        if self.batch.known.size:  # a loss may follow a known input anywhere
            np.maximum(self.record[SCALE], abs(self.batch.known).max() ** 2, out=self.record[SCALE])

    def inspect(self, steps: range, kept_before: Array, mean_loss: Array) -> None:
        """Check a time block that the batch has just finished, having started it from `kept_before`."""
        batch, record, last = self.batch, self.record, steps[-1]
        variables = batch.memory[:, : batch.fused.size]
        # One pass over the memory, which nearly always clears all the runs.
        size = float(np.einsum("tvl,tvl->", variables, variables))
        total = batch.read(batch.map.check)[0] + mean_loss
        batch.memory[:, batch.map.check] = 0
        if not np.isfinite(size):
            total += batch.read(batch.fused.linear_states).sum(axis=0)
        suspect = ~np.isfinite(total)
        if self.loss:
            suspect |= self._has_lost_precision(batch, last, mean_loss, size)
            # A large initial state that died away did no harm.
            if last < self.burn_in and record[CAUSE].any():
                record[:SCALE, (record[CAUSE] == ROUNDING) & ~suspect] = new_record(1)[:SCALE]
            suspect |= self._runs_away(batch.read(self.loss)[0])
        if suspect.any() and (suspect := suspect & ~has_failed(record[CAUSE])).any():
            self._search(steps, kept_before, suspect)
        record[RECENT] = mean_loss if len(steps) >= FEW_STEPS else np.maximum(mean_loss, record[RECENT] / 2)

    def _search(self, steps: range, kept_before: Array, open_runs: Mask) -> None:
        again, fused = RunBatch(self.batch.assembly, self.batch.runs, self.batch.lanes), self.batch.fused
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
        if self.predicted is not None and not self.batch.fused.nonlinear:  # the loss is known to be bounded
            return np.zeros(len(loss), dtype=bool)
        scale = np.maximum(self.record[SCALE], max(self.predicted or 0, self.rounding.at(0).noise))
        away: Mask = (loss > RUNAWAY_GROWTH * scale) & (scale > 0) & (self.record[CAUSE] == 0)
        return away

    def _has_lost_precision(self, batch: RunBatch, t: int, loss: Array, size: float = np.inf) -> Mask:
        """Whether rounding has reached each run's loss. `size` bounds the sum of the squared variables."""
        sizes, worst = self.rounding.at(t), self.rounding.most_accumulation
        floor = np.maximum(self.predicted or 0, ZERO_LOSS * (sizes.noise or self.record[SCALE]))
        limit = np.maximum(np.maximum(loss, self.record[RECENT]), floor) / PRECISION_LOSS
        if worst * sizes.largest * size <= limit.min():
            return np.zeros(len(loss), dtype=bool)
        terms = self._terms(batch, t)
        lost: Mask = np.isfinite(terms) & (worst * terms > limit)
        return lost & (self.rounding.accumulation * terms > limit) if lost.any() else lost

    def _terms(self, batch: RunBatch, t: int) -> Array:
        """For each run, the sum of the squares of the terms that make the residual, before they cancel."""
        variables = batch.memory[:, : batch.fused.size]
        terms: Array = np.einsum("v,tvl,tvl->tl", self.rounding.at(t).weights, variables, variables)
        return terms.ravel()[: batch.runs]
