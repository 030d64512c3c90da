"""The Publish block: the boundary between the diagram and the public."""

from collections.abc import Sequence
from typing import ClassVar

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block, Site, Terms, passing
from dpblocks.blocks.parameters.fields import require_between

MAX_DECIMALS = 12  # a float holds about 16 digits


class Publish(Block):
    """out = in, made public. The guarantee covers all that reaches a Publish block.

    The parameters shape the table that `release` writes and that `run --data` scores. They cost no privacy, and
    leave the signal at `out` as it is, so they change neither a simulation nor a block downstream.

    Parameters:
        interval: A probability, such as 0.95. Each column NAME gets the columns NAME_low and NAME_high,
            which hold the true value with that probability.
        lower: A floor, such as 0 for counts. No published value is below it.
        decimals: The digits to keep after the point: 0 for whole numbers, -1 for tens. Subtotals still add
            up to their total.
        counts: Adds the columns NAME_reported and NAME_filled: how many of the value's agents were measured, and
            how many were filled in.
    """

    folds: ClassVar[bool] = True
    privacy_role = "publish"

    interval: float | None = None
    lower: float | None = None
    decimals: int | None = None
    counts: bool = False

    @property
    def follows_input(self) -> bool:
        return True

    def check(self) -> None:
        if self.interval is not None and not 0 < self.interval < 1:
            cause = f"must be above 0 and below 1; found {self.interval:g}"
            raise InputError(cause, cure="For a 95% interval, write 0.95.", at=("interval",))
        require_between("decimals", self.decimals, -MAX_DECIMALS, MAX_DECIMALS)

    def matrices(self, site: Site) -> Sequence[Terms]:
        return passing(site)


BLOCKS = (Publish,)
