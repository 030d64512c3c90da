"""Blocks that act on a state estimate: a readout L x, and the linear-quadratic regulator."""

from collections.abc import Sequence
from typing import ClassVar

from dpblocks.blocks.block import Block, Known, Site, Terms
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map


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

    The cost of a step is e'Qe + u'Ru. The error e is the state x, or `track` x - `reference` if there is
    something to track. Subclass it, with an `output`, to hold a law of your own to that cost.

    Parameters:
        Q: The weight on the error. Without `track`, `ones` weighs the square of the states' sum.
        R: The weight on the control. It must be positive definite.
        Q_final: Under a horizon, the weight at the last step, which has no control. By default, Q.
        track: The outputs that should follow the input `reference`, as a matrix with a column for each state.
            `{each: 1}` sums agents that have one state. An unwired reference is 0.
        integral: The weight on the running sum of the estimated error, which adds integral action. The sum
            is over steps, and is not multiplied by the sample time. It shapes the gains, but the reported
            cost leaves it out.
    """

    Q: Matrix
    R: Matrix
    Q_final: Matrix = None
    track: Matrix = None
    integral: Matrix = None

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


class LQRGain(Regulator):
    """The linear-quadratic regulator of the agents whose state `in` estimates.

        out = -K in - Kd disturbance - Kq q + N reference + Nk k,    q(t+1) = q + track in - reference

    The gains minimise the mean of e'Qe + q' integral q + u'Ru, where e = track x - reference, or e = x without
    `track`. N makes e settle at 0 for a constant reference, if the model is right. With `integral`, q is the
    output of that name. The input `disturbance` is wired for you, from the filter's estimate of a disturbance
    with memory. k holds the sources that reach the agents' input d, such as a forecast, and Nk feeds them forward.
    Under a horizon the gains vary, and are optimal for a reference and a k that stay at their present values.
    """

    folds: ClassVar[bool] = True

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "reference", "disturbance")

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("out",) if self.integral is None else ("out", "integral")

    @property
    def is_static_gain(self) -> bool:
        return self.integral is None and self.behaves_as(LQRGain)

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return () if output == "integral" else self.inputs

    def states(self, site: Site) -> int:
        return 0 if self.integral is None else site.width("integral")

    def known(self, site: Site) -> Known | None:
        return site.sources()

    def matrices(self, site: Site) -> Sequence[Terms]:
        return site.control_law()


BLOCKS = (LQRGain, Readout)
