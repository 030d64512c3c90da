"""The PID controller, with a filtered derivative and anti-windup by conditional integration (clamping)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Block, Moment, Site, Terms
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator


class _Sampled(NamedTuple):
    """The gains for one step: I h, D / (Tf + h), and the share h / (Tf + h) by which f moves toward e."""

    integral: float
    derivative: float
    smoothing: float


class PID(Block):
    """The controller P + I / s + D s / (Tf s + 1), for each channel of the error `in`.

    With the sample time h, the error e, the integral term i and the low-passed error f, which start at 0:

        out = clip(P e + i + D (e - f) / (Tf + h), lower, upper)
        i(t+1) = i + I h e,    f(t+1) = f + h (e - f) / (Tf + h)

    So the integral is forward Euler and the derivative backward Euler. While the output is at a limit, i does
    not move further toward that limit. With no limits, the block is linear.

    Parameters:
        P: The proportional gain.
        I: The integral gain, per unit of the scenario's time.
        D: The derivative gain, times the unit of time.
        Tf: The time constant of the derivative's filter. By default, the sample time.
        lower: The least output. By default, there is no limit.
        upper: The greatest output. By default, there is no limit.
        approximate: If true, design ignores the limits.
    """

    can_approximate: ClassVar[bool] = True

    P: float = 0.0
    I: float = 0.0
    D: float = 0.0
    Tf: float | None = None
    lower: float | None = None
    upper: float | None = None
    approximate: bool = False

    @property
    def steps_by_matrices(self) -> bool:
        is_own_law = type(self).output is PID.output and type(self).update is PID.update
        return is_own_law and not self._has_limits

    @property
    def follows_input(self) -> bool:
        return False

    @property
    def _has_limits(self) -> bool:
        return self.lower is not None or self.upper is not None

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return self.inputs if self.P or self.D else ()

    def check(self) -> None:
        if not (self.P or self.I or self.D):
            raise InputError("needs a P, an I or a D that is not 0")
        require_between("Tf", self.Tf, 0)
        if self.Tf is not None and not self.D:
            raise InputError("has no effect without D", cure="Remove it, or give D.", at=("Tf",))
        if self.lower is not None:
            require_between("upper", self.upper, self.lower)

    def states(self, site: Site) -> int:
        """i for every channel, then f. A term whose gain is 0 has no state."""
        return site.width() * (bool(self.I) + bool(self.D))

    def prepare(self, site: Site) -> _Sampled:
        h = site.scope.sample_time
        lag = h + (h if self.Tf is None else self.Tf)
        return _Sampled(self.I * h, self.D / lag, h / lag)

    def matrices(self, site: Site) -> Sequence[Terms] | None:
        return None if self._has_limits else self._without_limits(site)

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return self._without_limits(site) if self.approximate else None

    def within_limits(self, site: Site) -> Sequence[Terms] | None:
        return self._without_limits(site) if self._has_limits and self.behaves_as(PID) else None

    def _without_limits(self, site: Site) -> Sequence[Terms]:
        gains, used = PID.prepare(self, site), np.array([self.I, self.D]) != 0
        one_channel = {
            (STATE, STATE): np.diag([1, 1 - gains.smoothing])[used][:, used],
            (STATE, "in"): np.array([[gains.integral], [gains.smoothing]])[used],
            ("out", STATE): np.array([[1, -gains.derivative]])[:, used],
        }
        if self.feedthrough("out"):
            one_channel["out", "in"] = np.array([[self.P + gains.derivative]])
        channels = sparse.eye_array(site.width())
        return [
            {key: Operator.of(sparse.kron(one, channels)) for key, one in one_channel.items() if one.size}
        ]

    def output(self, step: Moment, port: str) -> Array:
        unclipped = self._unclipped(step)
        return np.clip(unclipped, self.lower, self.upper) if self._has_limits else unclipped

    def update(self, step: Moment) -> Array:
        error, width, states = step.input, step.input.shape[1], []
        if self.I:
            change, unclipped = step.prepared.integral * error, self._unclipped(step)
            if self.upper is not None:
                change = np.where(unclipped >= self.upper, np.minimum(change, 0.0), change)
            if self.lower is not None:
                change = np.where(unclipped <= self.lower, np.maximum(change, 0.0), change)
            states.append(step.state[:, :width] + change)
        if self.D:
            smoothed = step.state[:, -width:]
            states.append(smoothed + step.prepared.smoothing * (error - smoothed))
        return np.hstack(states) if states else step.state

    def _unclipped(self, step: Moment) -> Array:
        if not self.feedthrough("out"):
            return step.state
        error, width = step.input, step.input.shape[1]
        total = self.P * error
        if self.I:
            total = total + step.state[:, :width]
        if self.D:
            total = total + step.prepared.derivative * (error - step.state[:, -width:])
        return total


BLOCKS = (PID,)
