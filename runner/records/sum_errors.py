"""The error variance of sums over time, which a MovingSum publishes. Errors at different steps may be correlated:

- A mechanism's noise is white, so its variances add.
- A Kalman filter's prior error moves as e(t+1) = F e(t) + new noise, and its estimate's error is H e(t) + new noise.
  With P the covariance of e(t), the error of L x at step t has the covariance F P L' with e(t+1). That is exact.
- An AdaptiveFilter's errors depend on the series, in a way that it cannot learn. So the interval is built around the
  sum of its inputs, whose noise is known, and is shifted from the published sum by all the filter's corrections.
  Only what it filled in has a learnt error. That of a forecast or a long gap is taken to last for the whole gap.

There is an accumulator for each of the coming steps whose sum has begun, and a last one for all the later steps.
So a step costs the length of the longest window, and a sum of all the steps costs no more than a short one.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.library.dynamics import MovingSum
from dpblocks.graphs.program.interconnect import Form, combine
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.time_block import TimeBlock, Varying, multiply
from dpblocks.theory.adaptive.filter import AdaptiveBank, Unsmoothed
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.operators import Operator

MOST_NUMBERS = 5_000_000  # in the accumulators, or in one matrix


class SumErrors:
    """For the rows of a `form` in signals, of which those in `sums` come from MovingSum blocks.

    `resolve` writes a form in signals as one in the sources of error. The summands are the inputs of the sums, and
    the rest of the form with a window of 1. `inner` gives them, stacked, from the sources.
    """

    def __init__(
        self, name: str, program: Program, form: Form, sums: Sequence[Port], resolve: Callable[[Form], Form]
    ) -> None:
        self.name, self._program, self._sums, rows = name, program, sums, form[sums[0]].shape[0]
        summands: list[tuple[float, Operator, Form]] = []
        for port in sums:
            block = cast(MovingSum, program.block(port.block))
            source = program.wiring.drivers[Port(port.block, "in")]
            summands.append(
                (block.steps or np.inf, form[port], {source: Operator.identity(program.width(port))})
            )
        if rest := {port: M for port, M in form.items() if port not in sums}:
            summands.append((1, Operator.identity(rows), rest))
        self._outer = Operator.hstack([outer for _, outer, _ in summands])
        widths = [outer.shape[1] for _, outer, _ in summands]
        places, ends = Operator.identity(sum(widths)), np.cumsum(widths)
        self.inner = resolve(
            combine(
                (places.columns(slice(end - width, end)), own)
                for (_, _, own), width, end in zip(summands, widths, ends, strict=True)
            )
        )
        # The weights change only at the lags where a window ends. Each stretch of lags is a segment.
        windows = np.repeat([window for window, _, _ in summands], widths)
        lags = np.unique(np.r_[0, windows[np.isfinite(windows)]])
        self._is_within = lags[:, None] < windows
        self._segments = np.searchsorted(lags, np.arange(lags[-1] + 1), "right") - 1
        self._weights = lru_cache(8)(self._weights_for)

    @property
    def forms(self) -> list[Form]:
        """What the sources give to the rows, in each segment."""
        outers = (self._outer @ Operator.diagonal(one.astype(float)) for one in self._is_within)
        return [combine([(outer, self.inner)]) for outer in outers]

    @property
    def is_too_large(self) -> bool:
        (rows, summands), parts = self._outer.shape, self._program.parts
        states = [
            parts[port.block].widths[STATE] for port in self.inner if port.block in self._program.filters
        ]
        widest = max(summands, *(M.shape[1] for M in self.inner.values()), *states)
        return (
            max(len(self._segments) * rows * max(states, default=1), max(rows, summands) * widest)
            > MOST_NUMBERS
        )

    def crossed(self, port: Port) -> Port:
        """Where a time block has P L' for the summands of a Kalman filter's output."""
        return Port(port.block, f"{port.name} for {self.name}")

    def advance(
        self,
        block: TimeBlock,
        runs: int,
        skipped: Mapping[str, Mask],
        unsmoothed: Mapping[Port, Unsmoothed],
        memory: dict[str, Array],
    ) -> tuple[Array, Array]:
        """The rows' variances and shifts, with axes (step, run, row). The accumulators in `memory` move on.

        `skipped` marks the inputs that each MovingSum left out, with axes (step, channel).
        """
        (rows, summands), at = self._outer.shape, self._segments
        masks = np.hstack([skipped[port.block] for port in self._sums])
        kept = ~np.pad(masks, ((0, 0), (0, summands - masks.shape[1])))
        shapes: dict[str, tuple[int, ...]] = {"totals": (len(at), 3, runs, rows)}
        kalman = [port for port in self.inner if self.crossed(port) in block.variances]
        shapes |= {
            port.block: (len(at), rows, self._program.parts[port.block].widths[STATE]) for port in kalman
        }
        held = {
            key: np.array(memory.get(f"{self.name} {key}", np.zeros(shape))).reshape(shape)
            for key, shape in shapes.items()
        }
        found = np.empty((2, len(kept), runs, rows))
        for t, mask in enumerate(kept):
            outer, weights, squares = self._weights(mask.tobytes())
            variance, shift, lasting = held["totals"].swapaxes(0, 1)
            offset = np.zeros((len(outer), runs, rows))
            for name, own in squares.items():
                variance += block.inflation[name][t] ** 2 * own[at, None]
            for port in kalman:
                F, H = (block.terms[port.block][to, STATE] for to in (STATE, port.name))
                earlier, L = held[port.block], weights[port][at]
                own = (outer @ block.variances[self.crossed(port)][t].reshape(summands, -1))[at]
                variance += (L * _applied(H, own + 2 * earlier, t)).sum(axis=-1)[:, None]
                earlier[:] = _applied(F, own + earlier, t)
            for port in weights.keys() & unsmoothed.keys():
                bank: AdaptiveBank = self._program.parts[port.block].prepared
                plain, L = Unsmoothed(*(one[t] for one in unsmoothed[port])), weights[port].swapaxes(1, 2)
                noise = (bank.noise.T @ np.hstack(list(plain.is_measured[0, :, None] * L))) ** 2
                variance += (noise.sum(axis=0).reshape(-1, 1, rows) + plain.variance @ L**2)[at]
                shift += (plain.shift @ L)[at]
                offset += plain.offset @ np.abs(L)
            variance += offset[at] * (offset[at] + 2 * lasting)
            lasting[:] = (lasting + offset[at]) * (offset[at] > 0)
            found[:, t] = np.maximum(variance[0], 0), shift[0]
            for one in held.values():
                one[:-1] = one[1:]
        memory |= {f"{self.name} {key}": one for key, one in held.items()}
        return found[0], found[1]

    def _weights_for(self, kept: bytes) -> tuple[Array, dict[Port, Array], dict[str, Array]]:
        """By segment: the rows' weights on the summands and on each source, and the variance from each mechanism."""
        outer = self._outer.dense() * (self._is_within & np.frombuffer(kept, bool))[:, None]
        weights = {port: outer @ M.dense() for port, M in self.inner.items()}
        squares = {port.block: (one**2).sum(axis=-1) for port, one in weights.items() if port.name == NOISE}
        return outer, weights, squares


def _applied(matrix: Varying, vectors: Array, row: int) -> Array:
    """A matrix at one row of a time block, times vectors along the last axis."""
    product = multiply(matrix, vectors.reshape(1, -1, vectors.shape[-1]), slice(row, row + 1))
    return product.reshape(*vectors.shape[:-1], -1)
