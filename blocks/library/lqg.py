"""Blocks that act on a state estimate: a readout L x, and the linear-quadratic regulator."""

from dpblocks.blocks.block import Block, Site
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
    """The regulator role: a control law for the agents whose state `in` estimates, with a quadratic cost.

    The diagram's metric is then the mean of x'Qx + u'Ru. Subclass it, with an `output`, for a law of your own.

    Parameters:
        Q: The weight on the state. `ones` weighs the square of the states' sum.
        R: The weight on the control. It must be positive definite.
        Q_final: Under a horizon, the weight at the last step, which has no control. By default, Q.
    """

    Q: Matrix
    R: Matrix
    Q_final: Matrix = None

    @property
    def is_designed(self) -> bool:
        return True

    def width(self, output: str, site: Site) -> int:
        return site.steered_inputs()


class LQRGain(Regulator, Multiplier):
    """out = -K in, where K minimises the mean of x'Qx + u'Ru for the agents whose state `in` estimates.

    Under a horizon the gain varies, and the last step costs x' Q_final x alone.
    """

    def matrix(self, site: Site) -> SignalMatrix:
        gains = site.regulator()
        return SignalMatrix(tuple(-gain for gain in gains.steps), gains.rows)


BLOCKS = (LQRGain, Readout)
