"""The first stage: a matrix that combines the measurements before the privacy noise."""

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Site
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map


class Aggregator(Multiplier):
    """out = D in. With `D: optimal`, D has sensitivity 1 and minimises the metric downstream.

    `max_rows` caps the rows of an optimal D, which are the channels to transmit.
    """

    D: Matrix
    max_rows: int | None = None

    @property
    def is_optimal(self) -> bool:
        return isinstance(self.D, str) and self.D.strip() == "optimal"

    @property
    def is_designed(self) -> bool:
        return self.is_optimal

    def check(self) -> None:
        require_between("max_rows", self.max_rows, 1)
        if self.max_rows is not None and not self.is_optimal:
            raise InputError("applies only to 'D: optimal'", at=("max_rows",))

    @property
    def written(self) -> Matrix:
        return self.D

    def matrix(self, site: Site) -> SignalMatrix:
        if self.is_optimal:
            return site.aggregation()
        with inside("D"):
            try:
                return read_map(self.D, site.scope, site.layout())
            except InputError as error:
                if isinstance(self.D, str) and self.D.lower().startswith("opt"):
                    error.cure = "Did you mean 'optimal'?"
                raise


BLOCKS = (Aggregator,)
