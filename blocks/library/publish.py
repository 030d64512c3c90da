"""The boundary between the diagram and the public."""

from collections.abc import Sequence
from typing import ClassVar

from dpblocks.blocks.block import Block, Site, Terms, passing


class Publish(Block):
    """Makes its input public. The guarantee covers all that reaches a Publish block."""

    folds: ClassVar[bool] = True

    def matrices(self, site: Site) -> Sequence[Terms]:
        return passing(site)


BLOCKS = (Publish,)
