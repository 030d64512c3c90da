"""Steps a batch of runs of a fused program, a chunk of steps at a time.

A chunk holds every variable at every step, with the runs along the last axis, so that noise is drawn and signals are
read in bulk. Few runs would leave that axis short. A linear program then cuts the chunk into stretches that go side by
side: one pass from rest gives what each stretch adds to the state, a scan gives where each starts, and a second pass
gives the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.engine.products import Product
from dpblocks.runner.engine.seeded_noise import INITIAL, SeededNoise, Stream
from dpblocks.runner.engine.stepper import evaluate, sources
from dpblocks.theory.arrays import Array, aligned

NUDGES = 4  # random ones, which do not all cross zero at once
MOST_GROWTH = 1e3  # of a mode over a chunk of stretches


@dataclass(frozen=True)
class Chunk:
    """`values[i, variable, run * stretches + j]` is at step `first + j * len(values) + i`. `count` steps are real."""

    first: int
    count: int
    values: Array
    stretches: int
    is_constant: bool

    def read(self, product_at: Callable[[int], Product], by_lane: Array | None = None) -> Array:
        """A product at every step, of shape (count, height, runs).

        It is worked out in `by_lane`, if that is given, with the axes of a log: (lanes, rows, height).
        """
        (length, _, lanes), product = self.values.shape, product_at(self.first)
        found = aligned((length, product.height, lanes)) if by_lane is None else by_lane.transpose(1, 2, 0)
        if self.is_constant:
            product.apply(self.values, found)
        else:
            for row in range(length):
                product_at(self.first + row).apply(self.values[row], found[row])
        if self.stretches == 1:
            return found
        runs = lanes // self.stretches
        in_time = found.transpose(1, 2, 0).reshape(product.height, runs, self.stretches * length)
        return in_time.transpose(2, 0, 1)[: self.count]

    def at(self, t: int) -> Array:
        """The variables at one step, of shape (variables, runs)."""
        stretch, row = divmod(t - self.first, len(self.values))
        return self.values[row, :, stretch :: self.stretches]


class Engine:
    """The runs of one batch. A chunk is `stretches` times `length` steps."""

    def __init__(self, fused: Fused, seed: int, runs: range, length: int, stretches: int = 1) -> None:
        self.fused, self.seed, self.runs, self.length, self.stretches = fused, seed, runs, length, stretches
        self._values = aligned((length + 1, fused.size, len(runs) * stretches))
        self._streams = [(Stream(seed, name, runs), at) for name, at in fused.variables(NOISE).items()]
        updated = [Port(name, STATE) for name in fused.coded if fused.program.parts[name].widths[STATE]]
        self._targets = [(port, sources(fused.program, port)) for port in (*fused.stages, *updated)]

    def start(self) -> Array:
        """The states at step 0, of shape (states, runs)."""
        state, draw = np.empty((self.fused.states, len(self.runs))), SeededNoise(self.seed, self.runs)
        for name, at in self.fused.variables(STATE).items():
            part = self.fused.program.parts[name]
            state[at] = part.start(draw(name, INITIAL, part.initial_draws)).T
        return state

    def advance(self, state: Array, first: int, end: int) -> Chunk:
        """One chunk from step `first`, stopping short at `end`. It moves `state` on, and lasts until the next."""
        fused, runs, stretches = self.fused, len(self.runs), self.stretches
        length = self.length if stretches > 1 else min(self.length, end - first)
        values = self._values[: length + 1]
        by_run = values[:length].reshape(length, fused.size, runs, stretches)
        steps = first + np.arange(length)[:, None] + length * np.arange(stretches)
        for stream, at in self._streams:
            stream.fill(by_run[:, at], steps)
        for name, at in fused.variables(KNOWN).items():
            known = fused.program.parts[name].known
            assert known is not None
            rows = known.values(np.minimum(steps, end - 1).ravel())
            by_run[:, at] = rows.reshape(length, stretches, -1).transpose(0, 2, 1)[:, :, None]
        values[0, : fused.states] = self._starts(values, state, first) if stretches > 1 else state
        self._sweep(values, first)
        state[...] = values[length, : fused.states, stretches - 1 :: stretches]
        return Chunk(
            first, min(length * stretches, end - first), values[:length], stretches, fused.period == 1
        )

    def leaps(self) -> list[Array] | None:
        """The state's transition over 1, 2, 4, ... stretches; None if it grows too fast to leap."""
        return self.fused.once(("leaps", self.length, self.stretches), 0, self._find_leaps)

    def memory(self, steps: int) -> float:
        """For how many steps, up to `steps`, a nudge to a linear program's state lingers in its residual."""
        fused, residual = self.fused, self.fused.program.residual
        assert residual is not None
        values, response = np.zeros((2, fused.size, NUDGES)), np.empty((residual.width, NUDGES))
        values[0, : fused.states] = SeededNoise(0, range(NUDGES))("nudge", 0, fused.states).T
        total = peak = 0.0
        for t in range(steps):
            self._sweep(values, t)
            fused.probes("residual", [residual], t).apply(values[0], response)
            size = float(np.linalg.norm(response))
            if not 1e-3 * peak <= size < np.inf:
                break
            total, peak = total + size, max(peak, size)
            values[0, : fused.states] = values[1, : fused.states]
        return total / peak if peak else 0.0

    def _find_leaps(self) -> list[Array] | None:
        states = self.fused.states
        values = np.zeros((self.length + 1, self.fused.size, states))
        values[0, :states] = np.eye(states)
        self._sweep(values, 0)
        leaps = [values[-1, :states].copy()]
        if not np.isfinite(leaps[0]).all():
            return None
        if abs(np.linalg.eigvals(leaps[0])).max(initial=0) > MOST_GROWTH ** (1 / self.stretches):
            return None
        while 2 ** len(leaps) < self.stretches:
            leaps.append(leaps[-1] @ leaps[-1])
        # Subnormal numbers are slow.
        return [np.where(abs(leap) < 1e-200, 0.0, leap) for leap in leaps]

    def _starts(self, values: Array, state: Array, first: int) -> Array:
        states, leaps = self.fused.states, self.leaps()
        assert leaps is not None
        values[0, :states] = 0
        self._sweep(values, first)
        shape = (states, len(self.runs), self.stretches)
        starts = np.concatenate([state[:, :, None], values[-1, :states].reshape(shape)[:, :, :-1]], axis=2)
        lanes = starts.reshape(states, values.shape[2])
        for power, leap in enumerate(leaps):
            starts[:, :, 2**power :] += (leap @ lanes).reshape(shape)[:, :, : -(2**power)]
        return lanes

    def _sweep(self, values: Array, first: int) -> None:
        """Fill in the stages and the states, row by row."""
        fused = self.fused
        following = values[1:, fused.linear_states]
        product = fused.next_state(first)
        if not self._targets and fused.period == 1 and product.dense is not None:
            for now, state in zip(values[:, product.columns], following, strict=False):
                np.dot(product.dense, now, out=state)
            return
        for row, state in enumerate(following):
            if self._targets:
                self._work_out(values[row], values[row + 1], first + row)
            fused.next_state(first + row).apply(values[row], state)

    def _work_out(self, now: Array, later: Array, t: int) -> None:
        """The stages, and the next states of the blocks that have their own code."""
        fused, places = self.fused, self.fused.places
        signals: dict[Port, Array] = {}
        for target, inputs in self._targets:
            if fused.program.parts[target.block].is_linear:
                fused.stage(target, t).apply(now, now[places[target]])
                continue
            for source in inputs.values():
                if source not in signals:
                    signals[source] = self._signal(source, now, t).T
            handed = {port: signals[source] for port, source in inputs.items()}
            state, noise = (now[places[Port(target.block, kind)]].T for kind in (STATE, NOISE))
            result = evaluate(fused.program, target, t, state, handed, noise)
            (later if target.name == STATE else now)[places[target]] = result.T

    def _signal(self, port: Port, now: Array, t: int) -> Array:
        if port in self.fused.places:
            return now[self.fused.places[port]]
        product = self.fused.signal(port, t)
        signal = np.empty((product.height, now.shape[1]))
        product.apply(now, signal)
        return signal
