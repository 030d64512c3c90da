"""The Score block, which names the metric of a diagram."""

from typing import ClassVar

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block, Site
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_weight


class Score(Block):
    """Adds the mean of (in - target)' weight (in - target) to the metric.

    With any Score block, their sum is the diagram's metric, in place of the MSE or the LQG cost that its wiring
    would imply. A Score may read private signals, such as the true state, and publishes nothing. If `target` is
    not wired, it is zero.

    Parameters:
        weight: A number, or a positive semi-definite matrix in any form that an LQRGain's Q takes.
    """

    folds: ClassVar[bool] = True

    weight: Matrix = 1

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "target")

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return ("target",)

    @property
    def outputs(self) -> tuple[str, ...]:
        return ()

    def factor(self, site: Site, target: Channels | None) -> SignalMatrix:
        """M such that M'M is the weight, given the channels of the target if it is wired."""
        channels = site.layout()
        if target is not None and target.width != channels.width:
            raise InputError(
                f"'in' has {channels.width} channel(s), but 'target' has {target.width}",
                cure="Bring them to one width, with a Readout or a Select.",
            )
        if target is not None and not target.matches(channels):
            Channels.joined([channels, target]).require_unfolded()
        with inside("weight"):
            return read_weight(self.weight, site.scope, channels)


BLOCKS = (Score,)
