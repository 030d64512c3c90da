"""Runs that turn NaN, overflow, run away, or whose states grow until rounding reaches the error being measured."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dpblocks.blocks.block import KNOWN, NOISE
from dpblocks.graphs.passes.interconnect import at_step, combine
from dpblocks.runner.engine.fused_engine import Chunk, Engine
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.log.format import NOT_FINITE, ROUNDING, RUNAWAY, RUNAWAY_GROWTH
from dpblocks.runner.log.format import describe as describe
from dpblocks.runner.log.format import has_failed as has_failed
from dpblocks.theory.arrays import Array, Mask

# A sum is spoilt when its terms' squares, times this, exceed its own: rounding is then a thousandth of it. That leaves
# room for SHORT_MEMORY steps to pile it up; a loop that remembers longer is held to less.
SPOILING = (np.finfo(np.float64).eps / 2 / 1e-3) ** 2
SHORT_MEMORY = 10
UNKNOWN_MEMORY = 1000  # assumed behind a block with its own code
EXACT = 1e-10  # a loss that is truly 0 is held against this share of the noise, or of the initial state


# The rows of a batch's record. START, the scale that a run set out with, and RECENT, its loss of late, are squares.
CAUSE, STEP, BLOCK, START, RECENT = range(5)


def new_record(runs: int) -> Array:
    record = np.zeros((5, runs))
    record[[STEP, BLOCK]] = -1
    return record


@dataclass(frozen=True)
class Watch:
    """Looks at the end of each chunk, and goes through its steps only if something is amiss there."""

    fused: Fused
    predicted: float | None
    burn_in: int
    steps: int

    def inspect(self, chunk: Chunk, loss: Array | None, record: Array) -> None:
        """Note new failures in `record`. The loss, of shape (steps, runs), becomes NaN once its run has failed."""
        last = chunk.first + chunk.count - 1
        now = chunk.at(last)
        size = float(
            np.vdot(now, now)
        )  # of all the runs at once: one quick pass that nearly always clears them
        total = np.zeros(now.shape[1]) if np.isfinite(size) else now[self.fused.linear_states].sum(axis=0)
        for port in self.fused.stages if self.fused.coded else ():
            total += chunk.values[:, self.fused.places[port]].sum(axis=(0, 1))
        amiss = ~np.isfinite(total)
        if loss is not None:
            self._note_scale(chunk, record)
            mean = loss.mean(axis=0)
            spoilt = self._is_spoilt(chunk, last, mean, record, size)
            if (
                last < self.burn_in and record[CAUSE].any()
            ):  # a large initial state that has died away does no harm
                healed = (record[CAUSE] == ROUNDING) & ~spoilt & np.isfinite(mean + total)
                record[:START, healed] = new_record(1)[:START]
            amiss |= spoilt | ~np.isfinite(mean) | self._runs_away(loss[-1], record)
        if (amiss := amiss & ~has_failed(record[CAUSE])).any():
            self._search(chunk, loss, record, amiss)
        if loss is not None:
            record[RECENT] = mean
            if record[CAUSE].any():
                steps = np.arange(chunk.first, last + 1)[:, None]
                loss[has_failed(record[CAUSE]) & (steps >= record[STEP])] = np.nan

    def _search(self, chunk: Chunk, loss: Array | None, record: Array, open_runs: Mask) -> None:
        fused = self.fused
        stop = max((fused.places[port].stop for port in fused.stages), default=fused.states)
        checked = slice(fused.linear_states.start, stop)
        means = None if loss is None else np.cumsum(loss, axis=0) / np.arange(1, chunk.count + 1)[:, None]

        def note(found: Mask, cause: int, t: int, suspicion: Array) -> None:
            if (runs := np.flatnonzero(found & open_runs)).size:
                culprits = self._blocks(checked.start + suspicion[checked][:, runs].argmax(axis=0))
                record[CAUSE, runs], record[STEP, runs], record[BLOCK, runs] = cause, t, culprits
                open_runs[runs] = cause == RUNAWAY

        for row, t in enumerate(range(chunk.first, chunk.first + chunk.count)):
            now = chunk.at(t)
            # The variables stand in the order in which they are worked out, so the first bad one is the origin.
            broken = ~np.isfinite(now)
            note(np.asarray(broken[checked].any(axis=0)), NOT_FINITE, t, broken.astype(np.float64))
            if loss is not None and means is not None:
                note(~np.isfinite(means[row]), NOT_FINITE, t, abs(now))
                note(self._is_spoilt(chunk, t, means[row], record), ROUNDING, t, abs(now))
                note(self._runs_away(loss[row], record), RUNAWAY, t, abs(now))
            if not open_runs.any():
                return

    def _blocks(self, rows: Array) -> Array:
        names = list(self.fused.program.parts)
        owners = np.array([names.index(port.block) for port in self.fused.places])
        return owners[np.searchsorted([at.stop for at in self.fused.places.values()], rows, side="right")]

    def _note_scale(self, chunk: Chunk, record: Array) -> None:
        if chunk.first == 0:
            record[START] = np.maximum(self._terms(chunk, 0), self._noise(0))
        for at in self.fused.variables(KNOWN).values():  # a loss may follow a known input anywhere
            np.maximum(record[START], abs(chunk.values[:, at]).max() ** 2, out=record[START])

    def _runs_away(self, loss: Array, record: Array) -> Mask:
        if self.predicted is not None and not self.fused.coded:  # then the loss is known to be bounded
            return np.zeros(len(loss), dtype=bool)
        scale = np.maximum(np.maximum(record[START], self.predicted or 0), self._noise(0))
        away: Mask = (loss > RUNAWAY_GROWTH * scale) & (scale > 0) & (record[CAUSE] == 0)
        return away

    def _is_spoilt(self, chunk: Chunk, t: int, loss: Array, record: Array, size: float = np.inf) -> Mask:
        """`size` bounds the sum of the squared variables."""
        floor = np.maximum(self.predicted or 0, EXACT * (self._noise(t) or record[START]))
        limit = np.maximum(np.maximum(loss, record[RECENT]), floor) / SPOILING
        heaviest = self.fused.once("heaviest term", t, lambda: self._weights(t).max(initial=0) ** 2)
        worst = (
            max(self.steps / SHORT_MEMORY, 1) ** 2
        )  # of the piling, which is measured only if it could matter
        if worst * heaviest * size <= limit.min():
            return np.zeros(len(loss), dtype=bool)
        terms = self._terms(chunk, t)
        spoilt: Mask = np.isfinite(terms) & (worst * terms > limit)
        return (
            spoilt & (self.fused.once("piling", 0, self._piling) * terms > limit) if spoilt.any() else spoilt
        )

    def _piling(self) -> float:
        if self.fused.coded:
            memory: float = min(self.steps, UNKNOWN_MEMORY)
        else:
            memory = Engine(self.fused, 0, range(0), 1).memory(self.steps)
        return max(memory / SHORT_MEMORY, 1) ** 2

    def _terms(self, chunk: Chunk, t: int) -> Array:
        """The sum of the squares of the terms that make the residual, before they cancel."""
        terms = chunk.at(t) * self._weights(t)[:, None]
        squares: Array = np.einsum("vr,vr->r", terms, terms)
        return squares

    def _noise(self, t: int) -> float:
        def total() -> float:
            weights = self._weights(t)
            return float(sum(weights[at] @ weights[at] for at in self.fused.variables(NOISE).values()))

        return self.fused.once("noise in the residual", t, total)

    def _weights(self, t: int) -> Array:
        """How large each variable's terms are."""
        return self.fused.once("weights in the residual", t, partial(self._find_weights, t))

    def _find_weights(self, t: int) -> Array:
        fused, residual = self.fused, self.fused.program.residual
        assert residual is not None
        form = at_step(residual.steps, t)
        terms = fused.product(
            "terms of the residual",
            t,
            lambda now: [
                (combine([(matrix, now.signal(port))]), residual.width) for port, matrix in form.items()
            ],
        )
        weights = np.zeros(fused.size)
        weights[terms.columns] = terms.squares_back(np.ones(terms.height))
        # What is rounded in one step's states and stages is in the next residual.
        weights[fused.next_state(t).columns] += fused.next_state(t).squares_back(weights[fused.linear_states])
        for port in reversed(fused.stages):
            if port.block in fused.linear:
                stage = fused.stage(port, t)
                weights[stage.columns] += stage.squares_back(weights[fused.places[port]])
        return np.sqrt(weights)
