"""Plays a record through one plan, a time block at a time, with seeded noise."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.release.missing_data import Adapter, require_precision
from dpblocks.runner.release.record_stepper import RecordStepper, Stepped
from dpblocks.runner.release.time_block import TimeBlock
from dpblocks.theory.arrays import Array

KEPT_BYTES = 1 << 25  # of time blocks, so that the gains of a small filter are computed once for all passes


class Playback:
    """The record `y`, with axes (step, channel), has these `times`."""

    def __init__(self, plan: Plan, y: Array, times: Sequence[str], logged: Collection[Port] = ()) -> None:
        self.adapter, self._y, self._times = Adapter(plan, logged), y, times
        self._first_memory, self._room = self.adapter.gains.memory(), KEPT_BYTES
        self._kept: dict[range, tuple[TimeBlock, dict[str, Array]]] = {}

    def play(
        self, blocks: Sequence[range], seed: int | None, runs: range, carried: dict[str, Array], key: str
    ) -> Iterator[tuple[TimeBlock, Stepped]]:
        """Some runs over consecutive blocks of steps; with no seed, there is no noise.

        What the next call needs to go on is kept in `carried`, under names that start with `key`.
        """
        draws = partial(_draws, seed, runs)

        def perturb(name: str, steps: range, signal: Array, sigma: Array) -> Array:
            require_precision(name, signal, sigma, self._times[steps.start : steps.stop])
            return signal + sigma[:, None] * draws(name, steps, signal.shape[2])

        stepper = RecordStepper(self.adapter, len(runs), draws, perturb)
        stepper.states |= _under(carried, f"{key} state ")
        memory = _under(carried, f"{key} gains ") or self._first_memory
        for steps in blocks:
            block, memory = self._kept.get(steps) or self._adapted(steps, memory)
            stepped = stepper.advance(block)
            carried |= {f"{key} state {name}": state for name, state in stepper.states.items()}
            carried |= {f"{key} gains {name}": array for name, array in memory.items()}
            yield block, stepped

    def _adapted(self, steps: range, memory: Mapping[str, Array]) -> tuple[TimeBlock, dict[str, Array]]:
        self.adapter.gains.recall(memory, steps.start)
        block = self.adapter.adapt(steps.start, self._y[steps.start : steps.stop])
        matrices = [matrix for name in self.adapter.filters for matrix in block.terms[name].values()]
        self._room -= sum(
            KEPT_BYTES if isinstance(one, list) else getattr(one, "nbytes", 0) for one in matrices
        )
        self._room -= sum(y.nbytes for y in block.y.values())
        found = block, self.adapter.gains.memory()
        if self._room > 0:
            self._kept[steps] = found
        return found


def _draws(seed: int | None, runs: range, name: str, steps: range, width: int) -> Array:
    if seed is None or not width:
        return np.zeros((len(steps), len(runs), width))
    return np.ascontiguousarray(SeededNoise(seed, runs).over(name, steps, width).transpose(1, 0, 2))


def _under(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
