"""The Gaussian mechanism: the only block whose noise counts toward the guarantee."""

from collections.abc import Sequence
from typing import ClassVar

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, Block, Site, Terms, passing
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.theory.linalg.operators import Operator


class GaussianMechanism(Block):
    """out = in + white Gaussian noise, sized from the sensitivity of what is upstream.

    With neither `share` nor `sigma`, the mechanisms that see the same agent split what is left of the budget equally.

    Parameters:
        share: The part of the privacy budget that it spends, in mu squared. An agent's shares add up to 1 at most.
        sigma: A fixed standard deviation for the noise. It then spends whatever that costs.
        colluding: With no trusted aggregator, how many of the n agents may tell an attacker all that they know. Each
            agent draws a part of the noise, so the whole variance, sigma squared, is n / (n - colluding) times larger.
    """

    folds: ClassVar[bool] = True
    privacy_role = "mechanism"

    share: float | None = None
    sigma: float | None = None
    colluding: int | None = None

    def check(self) -> None:
        if self.share is not None and self.sigma is not None:
            raise InputError("has both 'share' and 'sigma'", cure="Keep one: each decides the other.")
        if self.share is not None and self.share <= 0:
            raise InputError(f"must be above 0; found {self.share:g}", at=("share",))
        require_between("sigma", self.sigma, 0)
        require_between("colluding", self.colluding, 0)

    @property
    def follows_input(self) -> bool:
        return True

    def draws(self, site: Site) -> Channels:
        return site.layout()

    def matrices(self, site: Site) -> Sequence[Terms]:
        return [{**passing(site)[0], ("out", NOISE): Operator.diagonal(site.sigma())}]


BLOCKS = (GaussianMechanism,)
