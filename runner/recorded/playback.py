"""Plays a record through one plan, a time block at a time, with seeded noise."""

from collections.abc import Sequence

import numpy as np

from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.monte_carlo.job import Carried
from dpblocks.runner.records.missing_data import Adapter, require_precision
from dpblocks.runner.records.record_stepper import RecordStepper, Stepped
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.theory.arrays import Array


class Playback:
    """Some runs of an adapter's half, or with no `noise` a single run without any. `times` label the steps.

    Its memory is kept in `carried`, under names that start with `key`, so that another task can go on from there.
    """

    def __init__(
        self, adapter: Adapter, noise: SeededNoise | None, times: Sequence[str], carried: Carried, key: str
    ) -> None:
        self._adapter, self._noise, self._times, self._carried, self._key = (
            adapter,
            noise,
            times,
            carried,
            key,
        )
        self._runs = len(noise.runs) if noise else 1
        self._stepper = RecordStepper(adapter, self._runs, self._draws, self._perturb)
        self._stepper.states |= self._recalled("state")

    def adapt(self, steps: range, y: Array) -> TimeBlock:
        """The next time block, from the whole record y."""
        self._adapter.gains.recall(self._recalled("gains"), steps.start)
        block = self._adapter.adapt(steps.start, y[steps.start : steps.stop])
        self._keep("gains", self._adapter.gains.memory())
        return block

    def advance(self, block: TimeBlock) -> Stepped:
        stepped = self._stepper.advance(block)
        self._keep("state", self._stepper.states)
        return stepped

    def _draws(self, name: str, steps: range, width: int) -> Array:
        if self._noise is None or not width:
            return np.zeros((len(steps), self._runs, width))
        return np.ascontiguousarray(self._noise.over(name, steps, width).transpose(1, 0, 2))

    def _perturb(self, name: str, steps: range, signal: Array, sigma: Array) -> Array:
        require_precision(name, signal, sigma, self._times[steps.start : steps.stop])
        return signal + sigma[:, None] * self._draws(name, steps, signal.shape[2])

    def _keep(self, kind: str, arrays: Carried) -> None:
        self._carried |= {f"{self._key} {kind} {name}": array for name, array in arrays.items()}

    def _recalled(self, kind: str) -> Carried:
        prefix = f"{self._key} {kind} "
        return {
            name.removeprefix(prefix): one for name, one in self._carried.items() if name.startswith(prefix)
        }
