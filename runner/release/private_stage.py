"""The private stage of a release: the only code that computes with measurements, up to and with their noise.

Only the mechanisms' outputs leave it, and the outputs that a block declares public. What a block's own code prints,
warns of or raises does not, since it could quote a measurement.
"""

import io
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout

import numpy as np

from dpblocks.base.errors import DpblocksError, PrivacyError
from dpblocks.blocks.block import is_library
from dpblocks.graphs.privacy.check import check, steps_of_one_sigma
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.record_stepper import Crossing, RecordStepper, Values, require_precision
from dpblocks.runner.records.split import Split, measured
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.runner.release import opendp_noise
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE

_MUTING = threading.RLock()  # the streams and the warning filters belong to the whole process


class PrivateStage(RecordStepper):
    """One run of a split's private stage, with OpenDP's noise. It cannot be made unless the privacy check passes."""

    def __init__(self, split: Split) -> None:
        guarantee = check(split.plan.program)  # whose very parts the stage holds
        if not guarantee.private:
            raise PrivacyError("a topology that is marked 'private: false' cannot be released")
        stated = split.plan.guarantee.agents  # in the statement and the ledger
        if not all((mu <= stated[name] * (1 + SAME_VALUE)).all() for name, mu in guarantee.agents.items()):
            raise PrivacyError("the program that would run spends more than its design states")
        self._one_sigma = steps_of_one_sigma(split.plan.program)
        super().__init__(split.private, 1, opendp_noise.other_draws, self._with_noise)

    def advance(
        self, block: TimeBlock, y: Array, sums: Mapping[str, Array] | None = None
    ) -> Iterator[Crossing]:
        """Step through a time block of measurements, with axes (step, channel), pausing at each crossing.

        `sums`, which separate parties sent and which have their noise already, are added in place of any noise.
        """
        self._sums, self._first = sums, block.steps.start
        # Large measurements may cancel on their way to the noise, but their rounding stays.
        for name, one_sigma in self._one_sigma.items():
            require_precision(name, np.where(np.isnan(y), 0, y)[:, None], one_sigma, block.times)
        return self.step_through(block, measured(y, block.reported))

    def _with_noise(self, name: str, steps: range, signal: Array, sigma: Array) -> Array:
        if self._sums is not None:
            return signal + self._sums[name][steps.start - self._first : steps.stop - self._first, None]
        return opendp_noise.with_noise(signal.ravel(), sigma.ravel()).reshape(signal.shape)

    def _by_code(self, program: Program, target: Port, t: int, now: Values) -> Array:
        name = target.block
        try:
            with nullcontext() if is_library(type(program.parts[name].block)) else _muted():
                return super()._by_code(program, target, t, now)
        except BaseException as error:
            is_interrupt = isinstance(error, KeyboardInterrupt)
        # Raised out here, so that the block's own error is not attached as its context.
        if is_interrupt:
            raise KeyboardInterrupt
        raise DpblocksError(f"'{name}' failed", place=program.wiring.place("blocks", name), block=name)


@contextmanager
def _muted() -> Iterator[None]:
    sink = io.StringIO()
    with _MUTING, redirect_stdout(sink), redirect_stderr(sink), warnings.catch_warnings(action="ignore"):
        yield
