"""How a study is cut into batches of runs and time blocks of steps; and one batch, stepped in the kernel's memory.

Sums are taken tile by tile and time block by time block. So the cut depends only on the diagram, the runs and the
steps, and never on the machine or the workers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.terms import INITIAL
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import DYNAMICS, INPUTS, Assembly, Call
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import evaluate
from dpblocks.runner.kernel.interpreter import kernel, lanes_for
from dpblocks.runner.kernel.tape import Window
from dpblocks.theory.arrays import Array, aligned

BATCH_VALUES = 1 << 17  # variables times runs, to stay in the cache when Python is called at each step
BATCHES = 8  # into which a small study is cut, for the cores
# With so many variables, more lanes are no quicker, and leave cores idle.
MANY_VARIABLES, LANES_WHEN_LARGE = 1 << 15, 8
# Runs in a batch. A call costs the same for any number.
LEAST_RUNS, LEAST_RUNS_WITH_CALLS, MOST_BATCH_RUNS = 64, 128, 1024
SHORT_STEPS, MOST_RUNS_WHEN_SHORT = 64, 4096
BLOCK_COST, BLOCK_STEPS = 1 << 28, range(4, 4097)  # a time block's multiply-adds: about 15 ms
CALL_COST = 1 << 19  # of calling a block in Python, in multiply-adds


class Batching(NamedTuple):
    """`runs` in a batch, in tiles of `lanes`. A time block has `steps` steps, each of which takes `step_cost`."""

    runs: int
    lanes: int
    steps: int
    step_cost: int


def batching(assembly: Assembly, runs: int, steps: int) -> Batching:
    size, least = max(assembly.fused.size, 1), LEAST_RUNS_WITH_CALLS if assembly.calls else LEAST_RUNS
    lanes = lanes_for(runs if size < MANY_VARIABLES else min(runs, LANES_WHEN_LARGE), size)
    most = min(MOST_RUNS_WHEN_SHORT if steps <= SHORT_STEPS else MOST_BATCH_RUNS, BATCH_VALUES // size)
    batch = max(min(most, max(-(-runs // BATCHES), least)), 1)
    batch = -(-runs // -(-runs // batch))  # as even as can be
    batch += -batch % lanes
    step_cost = assembly.cost * max(batch, 8) + CALL_COST * assembly.calls  # fewer than 8 lanes save little
    length = min(max(BLOCK_COST // step_cost, BLOCK_STEPS[0]), BLOCK_STEPS[-1])
    return Batching(min(batch, runs), lanes, length, step_cost)


class RunBatch:
    """A batch of Monte Carlo runs, stored in tiles of `lanes` runs for vector instructions.

    The last tile is filled up with runs that nobody reads. After `advance`, the variables are those of the last step
    taken, and `known` holds the known signals of all the steps taken.
    """

    def __init__(self, assembly: Assembly, runs: int, lanes: int) -> None:
        self.assembly, self.fused, self.map = assembly, assembly.fused, assembly.memory
        self.runs, self.lanes, self._kernel = runs, lanes, kernel(lanes)
        self.memory = aligned((-(-runs // lanes), assembly.rows, lanes))
        self.memory.fill(0)
        self.memory[:, self.map.one] = 1
        self.known = np.zeros((1, 0, 0))
        self._windows = np.zeros((self.map.windows, len(Window._fields)), np.int64)
        self._attached: dict[int, NDArray[Any]] = {}  # alive for as long as the kernel has their addresses
        addresses = self._windows.ctypes.data, self.memory.ctypes.data
        self._arguments = (*addresses, assembly.rows, len(self.memory))

    @property
    def kept(self) -> Array:
        """All that the batch carries from one step to the next, as a view."""
        return self.memory[:, self.map.kept]

    def start(self, seed: int, runs: range) -> None:
        """Draw the initial states of these runs of a study, and set the keys of their noise."""
        draw = SeededNoise(seed, runs, self.lanes)
        for name, rows in self.map.keys.items():
            self.memory[:, rows] = draw.keys(name, self.lanes)
        for name in self.fused.variables(STATE):
            part = self.fused.program.parts[name]
            self.write(self.map.next_state(name), part.start(draw(name, INITIAL, part.initial_draws)).T)

    def read(self, rows: slice) -> Array:
        """A copy of some rows, of shape (rows, runs)."""
        by_row = self.memory[:, rows].transpose(1, 0, 2).copy()
        return by_row.reshape(len(by_row), len(self.memory) * self.lanes)[:, : self.runs]

    def write(self, rows: slice, values: Array) -> None:
        whole, rest = divmod(self.runs, self.lanes)
        in_tiles = values[:, : self.runs - rest].reshape(len(values), whole, self.lanes)
        self.memory[:whole, rows] = in_tiles.transpose(1, 0, 2)
        if rest:
            self.memory[whole, rows, :rest] = values[:, -rest:]

    def attach(self, window: int, array: NDArray[Any], runs: range, steps: range) -> None:
        self._attached[window], self._windows[window] = array, Window.of(array, runs, steps)

    def advance(self, steps: range, sections: Sequence[str] = (INPUTS, DYNAMICS)) -> None:
        assembly = self.assembly
        if INPUTS in sections:
            self._load_known(steps)
        if len(assembly.phases) == 1:
            present, places = [0], np.zeros(len(steps), np.intp)
        else:
            phases = assembly.phases[np.arange(steps.start, steps.stop) % len(assembly.phases)]
            distinct, places = np.unique(phases, return_inverse=True)
            present = distinct.tolist()
        segments = [assembly.segments(phase, sections) for phase in present]
        addresses = np.array([[segment.address for segment in own] for own in segments], np.int64)[places]
        schedule = addresses.ctypes.data
        if not assembly.calls:
            self._kernel(schedule, *self._arguments, steps.start, steps.stop)
            return
        for t, place in zip(steps, places.tolist(), strict=True):
            for segment in segments[place]:
                self._kernel(schedule, *self._arguments, t, t + 1)
                schedule += addresses.itemsize
                if segment.call:
                    self._call(segment.call, t)

    def _load_known(self, steps: range) -> None:
        if sources := self.assembly.known:
            times = np.arange(steps.start, steps.stop)
            values = np.hstack([one.values(times) for one in sources])
            self.known = np.ascontiguousarray(values, np.float64)[None]
            self.attach(self.map.known_window, self.known, range(1), steps)

    def _call(self, call: Call, t: int) -> None:
        fused = self.fused
        state, noise = (self.read(fused.places[Port(call.target.block, kind)]).T for kind in (STATE, NOISE))
        inputs = {key: self.read(rows).T for key, rows in call.inputs.items()}
        self.write(call.result, evaluate(fused.program, call.target, t, state, inputs, noise).T)
