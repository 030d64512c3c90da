"""The first stage and the boundary: aggregate, add noise, publish."""

from collections.abc import Sequence
from typing import ClassVar

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, Block, Site, Terms, passing
from dpblocks.blocks.channels import Layout
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, inside
from dpblocks.blocks.signal_matrices import Map, read_map
from dpblocks.theory.linalg.operators import Operator


class Aggregator(Multiplier):
    """out = D in. With `D: optimal`, D has sensitivity 1 and minimises the metric downstream.

    `max_rows` caps the rows of an optimal D, which are the channels to transmit.
    """

    D: Matrix
    max_rows: int | None = None

    @property
    def is_optimal(self) -> bool:
        return isinstance(self.D, str) and self.D.strip() == "optimal"

    def check(self) -> None:
        require_between("max_rows", self.max_rows, 1)
        if self.max_rows is not None and not self.is_optimal:
            raise InputError("applies only to 'D: optimal'", at=("max_rows",))

    @property
    def written(self) -> Matrix:
        return self.D

    def matrix(self, site: Site) -> Map:
        if self.is_optimal:
            return site.aggregation()
        with inside("D"):
            try:
                return read_map(self.D, site.scope, site.layout())
            except InputError as error:
                if isinstance(self.D, str) and self.D.lower().startswith("opt"):
                    error.cure = "Did you mean 'optimal'?"
                raise


class GaussianMechanism(Block):
    """out = in + white Gaussian noise, sized from the sensitivity of what is upstream.

    It takes a `share` of the budget in mu squared, or has a fixed `sigma`. With neither, the mechanisms that
    see the same agent split what is left equally.
    """

    folds: ClassVar[bool] = True

    share: float | None = None
    sigma: float | None = None

    def check(self) -> None:
        if self.share is not None and self.sigma is not None:
            raise InputError("has both 'share' and 'sigma'", cure="Keep one: each decides the other.")
        if self.share is not None and self.share <= 0:
            raise InputError(f"must be above 0; found {self.share:g}", at=("share",))
        require_between("sigma", self.sigma, 0)

    def draws(self, site: Site) -> Layout:
        return site.layout()

    def matrices(self, site: Site) -> Sequence[Terms]:
        return [{**passing(site)[0], ("out", NOISE): Operator.diagonal(site.sigma())}]


class Publish(Block):
    """Makes its input public. The guarantee covers all that reaches a Publish block."""

    folds: ClassVar[bool] = True

    def matrices(self, site: Site) -> Sequence[Terms]:
        return passing(site)
