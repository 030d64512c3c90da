"""Computes the values of a release from measurements, with OpenDP's noise. It reads and writes no file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from dpblocks.base.errors import DpblocksError
from dpblocks.graphs.compile.plan import Plan
from dpblocks.runner.records.missing_data import Adapter, require_precision
from dpblocks.runner.records.record_stepper import RecordStepper
from dpblocks.runner.release import opendp_noise
from dpblocks.theory.arrays import Array


class Publisher:
    """The one run of a release."""

    def __init__(self, plan: Plan) -> None:
        self.adapter, self._rng = Adapter(plan), np.random.default_rng()
        self.adapter.gains.require_learning(plan)
        self._stepper = RecordStepper(self.adapter, 1, self._draws, self._perturb)
        self._times: Mapping[int, str] = {}

    def advance(
        self, first: int, y: Array, times: Sequence[str], progress: Callable[[float], None] | None
    ) -> tuple[Array, Array]:
        """The published values and their error variances, from step `first`. All have axes (step, channel)."""
        adapter, found = self.adapter, []
        adapter.require_within_horizon(first + len(y))
        self._times = dict(enumerate(times, first))
        length = adapter.block_steps(1)
        for start in range(0, len(y), length):
            own = times[start : start + length]
            with np.errstate(all="ignore"):
                block = adapter.adapt(first + start, y[start : start + length])
                with _withholding(own):
                    stepped = self._stepper.advance(block)
                variances = adapter.errors.variances(block, stepped.variances)[:, 0]
            values = stepped.joined(adapter.published)[:, 0]
            if not (is_finite := np.isfinite(values).all(axis=1)).all():
                time = own[int(is_finite.argmin())]
                raise DpblocksError(f"at {time}, a value to be published has overflowed, or is not a number")
            found.append(np.where(adapter.unmeasured(block), np.nan, [values, variances]))
            if progress and start + length < len(y):
                progress((start + len(own)) / len(y))
        values, variances = np.concatenate(found, axis=1)
        return values, variances

    def memory(self) -> dict[str, Mapping[str, Array]]:
        """The groups of arrays in a state that change from step to step."""
        return {
            "blocks": {name: np.array(one) for name, one in self._stepper.states.items()},
            "gaps": self.adapter.gains.memory(),
        }

    def recall(self, arrays: Mapping[str, Mapping[str, Array]], steps: int) -> None:
        self.adapter.gains.recall(arrays["gaps"], steps)
        shapes = {name: state.shape for name, state in self._stepper.states.items()}
        self._stepper.states = {
            name: arrays["blocks"][name].reshape(shape).copy() for name, shape in shapes.items()
        }

    def _draws(self, name: str, steps: range, width: int) -> Array:
        """For blocks other than mechanisms. No guarantee rests on these draws."""
        return self._rng.normal(size=(len(steps), 1, width))

    def _perturb(self, name: str, steps: range, signal: Array, sigma: Array) -> Array:
        require_precision(name, signal, sigma, [self._times[t] for t in steps])
        return opendp_noise.with_noise(signal.ravel(), sigma.ravel()).reshape(signal.shape)


@contextmanager
def _withholding(times: Sequence[str]) -> Iterator[None]:
    """What a user's block says as it fails could quote a measurement."""
    try:
        yield
    except DpblocksError as error:
        if error.__cause__ is None and error.block is None:
            raise
        when = f"at {times[0]}" if len(times) == 1 else f"between {times[0]} and {times[-1]}"
        raise DpblocksError(
            f"{when}, the block {error.cause.partition(': ')[0]} failed",
            cure="Its message could hold private values. To see it, replay the table with 'run --data'.",
            place=error.place,
        ) from None
