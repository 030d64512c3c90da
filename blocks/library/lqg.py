"""What a state estimate is used for: a readout, or LQR feedback."""

from dpblocks.blocks.block import Site
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map


class Readout(Multiplier):
    """out = L in: the quantity to estimate. What is published is scored against L x."""

    L: Matrix

    @property
    def written(self) -> Matrix:
        return self.L

    def matrix(self, site: Site) -> SignalMatrix:
        with inside("L"):
            return read_map(self.L, site.scope, site.layout())


class LQRGain(Multiplier):
    """out = -K in, where K minimises the mean of x'Qx + u'Ru for the agents whose state `in` estimates.

    Under a horizon the gain varies, and the last step costs x' Q_final x alone.
    """

    Q: Matrix
    R: Matrix
    Q_final: Matrix = None

    def width(self, output: str, site: Site) -> int:
        return site.steered_inputs()

    def matrix(self, site: Site) -> SignalMatrix:
        gains = site.regulator()
        return SignalMatrix(tuple(-gain for gain in gains.steps), gains.rows)


BLOCKS = (LQRGain, Readout)
