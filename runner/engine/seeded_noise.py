"""The noise of a simulation: a pure function of the seed, the block's name, the run, the step and the channel.

The noise comes from a counter-based generator, so any part of any run can be drawn on its own, in any order. The
kernel does the drawing (see `kernel/normal_draws.py`). Whoever knows the seed knows the noise: never use it for a
real release.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.runner.kernel.interpreter import kernel, lanes_for
from dpblocks.runner.kernel.normal_draws import split_mix
from dpblocks.runner.kernel.tape import SPILL, Code, Window, packed
from dpblocks.theory.arrays import Array, aligned


@dataclass(frozen=True)
class SeededNoise:
    """Standard normal draws for some runs. `lanes` picks the kernel to use, and changes no draw."""

    seed: int
    runs: Sequence[int]
    lanes: int = 0

    def __call__(self, block: str, step: int, width: int) -> Array:
        """A block's draws at one step, of shape (runs, width)."""
        return self.over(block, range(step, step + 1), width)[:, 0]

    def over(self, block: str, steps: range, width: int) -> Array:
        """A block's draws at consecutive steps, of shape (runs, steps, width)."""
        draws = np.empty((len(self.runs), len(steps), width))
        if not draws.size:
            return draws
        lanes = self.lanes or lanes_for(len(self.runs), width)
        memory = aligned((-(-len(self.runs) // lanes), 2 + width + SPILL, lanes))
        memory[:, :2] = self.keys(block, lanes)
        tape = packed([(Code.NOISE, 2, width, 0, 0, 0), (Code.RECORD, 2, width, 0, 0, 0)])
        schedule = np.full(len(steps), tape.ctypes.data, np.int64)
        window = np.array(Window.of(draws, range(len(self.runs)), steps), np.int64)
        addresses = (array.ctypes.data for array in (schedule, window, memory))
        kernel(lanes)(*addresses, memory.shape[1], len(memory), steps.start, steps.stop)
        return draws

    def keys(self, block: str, lanes: int) -> Array:
        """The two rows that NOISE reads, in tiles: each run's key, and the key of the steps' and channels' counters."""
        text = f"{self.seed} {block}".encode(errors="surrogatepass")
        run_key, counter_key = np.frombuffer(hashlib.blake2b(text, digest_size=16).digest(), dtype="<u8")
        numbers = np.zeros((-(-len(self.runs) // lanes), lanes), np.uint64)
        runs = self.runs
        numbers.flat[: len(runs)] = (
            np.arange(runs.start, runs.stop, runs.step) if isinstance(runs, range) else runs
        )
        keys = np.stack([split_mix(numbers, run_key), np.full_like(numbers, counter_key)], axis=1)
        return keys.view(np.float64)
