"""Blocks that act on a state estimate: a readout L x, and the linear-quadratic regulator."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Block, Initial, Known, Moment, Site, Terms
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.matrices import Matrix, inside, read_vector
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map
from dpblocks.theory.arrays import Array


class Readout(Multiplier):
    """out = L in, the quantity to estimate. When it is published, it is scored against L times the true state.

    Parameters:
        L: A row for each quantity, and a column for each state. `{each: 1}` sums agents that have one state.
    """

    L: Matrix

    @property
    def written(self) -> Matrix:
        return self.L

    def matrix(self, site: Site) -> SignalMatrix:
        with inside("L"):
            return read_map(self.L, site.scope, site.layout())


class Regulator(Block):
    """The regulator role: a control law, with a quadratic cost, for the agents whose state `in` estimates.

    The cost of a step is e'Qe + u'Ru + 2 e'Nu. The error e is the state x, or `track` x - `reference` if there
    is something to track. Subclass it, with an `output`, to hold a law of your own to that cost.

    Parameters:
        Q: The weight on the error. Without `track`, `ones` weighs the square of the states' sum.
        R: The weight on the control. It must be positive definite.
        Q_final: Under a horizon, the weight at the last step, which has no control. By default, Q.
        track: The outputs that should follow the input `reference`, as a matrix with a column for each state.
            `{each: 1}` sums agents that have one state. An unwired reference is 0.
        integral: The weight on the running sum of the estimated error, which adds integral action. The sum
            is over steps, and is not multiplied by the sample time. It shapes the gains, but the reported
            cost leaves it out.
        cross: The weight N, with a row for each entry of e and a column for each input. By default, 0.
    """

    Q: Matrix
    R: Matrix
    Q_final: Matrix = None
    track: Matrix = None
    integral: Matrix = None
    cross: Matrix = None

    @property
    def has_limits(self) -> bool:
        """Whether it clips its own control."""
        return False

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "reference")

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return self.inputs[1:]

    @property
    def is_designed(self) -> bool:
        return True

    def width(self, output: str, site: Site) -> int:
        controls, tracked = site.regulator_widths()
        return tracked if output == "integral" else controls


class _Limits(NamedTuple):
    """The limits of each control, and the input matrix of the actuator whose state the block follows."""

    lower: Array | None
    upper: Array | None
    actuator: Array


class LQRGain(Regulator):
    """The linear-quadratic regulator of the agents whose state `in` estimates.

        out = -K in - Kd disturbance - Kq q - Ka a + N reference + Nk k,    q(t+1) = q + track in - reference

    The gains minimise the mean of e'Qe + q' integral q + u'Ru, where e = track x - reference, or e = x without
    `track`. N makes e settle at 0 for a constant reference, if the model is right. With `integral`, q is the
    output of that name. The input `disturbance` is wired for you, from the filter's estimate of a disturbance
    with memory. k holds the sources that reach the agents' input d, such as a forecast, and Nk feeds them forward.
    Under a horizon the gains vary, and are optimal for a reference and a k that stay at their present values.

    a is the state of any delay or linear actuator between this block and the agents, of which it keeps a copy.

    Parameters:
        lower: The least output: a number, or one for each control. The gains are designed without the limits.
            While a control is at a limit, q does not move further toward that limit (anti-windup).
        upper: The greatest output. By default, there is no limit.
    """

    folds: ClassVar[bool] = True

    lower: Matrix = None
    upper: Matrix = None

    @property
    def has_limits(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def steps_by_matrices(self) -> bool:
        is_own_law = type(self).output is LQRGain.output and type(self).update is LQRGain.update
        return is_own_law and not self.has_limits

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "reference", "disturbance")

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("out",) if self.integral is None else ("out", "integral")

    @property
    def is_static_gain(self) -> bool:
        return self.integral is None and not self.has_limits and self.behaves_as(LQRGain)

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return () if output == "integral" else self.inputs

    def states(self, site: Site) -> int:
        """q, then a."""
        return (0 if self.integral is None else site.width("integral")) + len(site.actuator()[0])

    def initial(self, site: Site) -> Initial:
        x0, _ = site.actuator()
        return Initial(np.concatenate([np.zeros(site.width(STATE) - len(x0)), x0]))

    def prepare(self, site: Site) -> _Limits | None:
        if not self.has_limits:
            return None
        lower, upper = self._limit("lower", site), self._limit("upper", site)
        if lower is not None and upper is not None and (upper < lower).any():
            raise InputError("must be at least 'lower'", at=("upper",))
        return _Limits(lower, upper, site.actuator()[1])

    def _limit(self, key: str, site: Site) -> Array | None:
        if getattr(self, key) is None:
            return None
        with inside(key):
            limit: Array = read_vector(getattr(self, key), site.scope.constant())[0, 0]
            if len(limit) not in (1, site.width("out")):
                raise InputError(f"has {len(limit)} entries, but there are {site.width('out')} control(s)")
        return limit

    def known(self, site: Site) -> Known | None:
        return site.sources()

    def matrices(self, site: Site) -> Sequence[Terms]:
        return site.control_law()

    def within_limits(self, site: Site) -> Sequence[Terms] | None:
        return site.control_law() if self.has_limits and self.behaves_as(LQRGain) else None

    def output(self, step: Moment, port: str) -> Array:
        value = step.linear(port)
        return (
            np.clip(value, step.prepared.lower, step.prepared.upper)
            if self.has_limits and port == "out"
            else value
        )

    def update(self, step: Moment) -> Array:
        if not (self.has_limits and step.terms and step.state.shape[1]):
            return super().update(step)
        limits, wanted, following = step.prepared, step.linear("out"), step.linear(STATE)
        excess = wanted - np.clip(wanted, limits.lower, limits.upper)
        sums, states = step.state.shape[1] - len(limits.actuator), []
        if sums:  # each sum stands still if its change would add to the square of the excess
            q, moved = step.state[:, :sums], following[:, :sums]
            slope = excess @ step.terms["out", STATE].dense()[:, :sums]
            states.append(np.where(slope * (moved - q) > 0, q, moved))
        if len(limits.actuator):
            states.append(following[:, sums:] - excess @ limits.actuator.T)
        return np.hstack(states)


BLOCKS = (LQRGain, Readout)
