"""Blocks that no matrices describe: Saturation and Dropout."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block, Moment, Site, Terms, passing
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.theory.arrays import Array, Indices


class Saturation(Block):
    """Clips each channel to [lower, upper]; either limit may be left out.

    With `approximate: true`, design treats it as a plain wire.
    """

    lower: float | None = None
    upper: float | None = None
    approximate: bool = False

    @property
    def gain_bound(self) -> float:
        return 1.0

    @property
    def channelwise(self) -> bool:
        return True

    def check(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("needs 'lower', 'upper' or both")
        if self.lower is not None:
            require_between("upper", self.upper, self.lower)

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return passing(site) if self.approximate else None

    def output(self, step: Moment, port: str) -> Array:
        return np.clip(step.input, self.lower, self.upper)


class Dropout(Block):
    """Loses each agent's report with this `probability`; a signal that belongs to no agent is one report.

    A lost report reads 0, or with `hold: true` repeats the last one received. Holding has no bounded
    sensitivity, so it belongs after the noise. With `approximate: true`, design uses the block's mean gain.
    """

    probability: float
    hold: bool = False
    approximate: bool = False

    @property
    def gain_bound(self) -> float | None:
        return None if self.hold else 1.0

    @property
    def channelwise(self) -> bool:
        return True

    def check(self) -> None:
        require_between("probability", self.probability, 0, 1)

    def states(self, site: Site) -> int:
        return site.width() if self.hold else 0

    def draws(self, site: Site) -> int:
        return int(self.prepare(site)[-1]) + 1

    def prepare(self, site: Site) -> Indices:
        """The report that each channel belongs to."""
        widths = np.concatenate([segment.agent_widths for segment in site.layout().segments])
        return np.repeat(np.arange(np.count_nonzero(widths)), widths[widths > 0])

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return passing(site, 1.0 if self.hold else 1 - self.probability) if self.approximate else None

    def output(self, step: Moment, port: str) -> Array:
        lost = step.noise[:, step.prepared] < ndtri(self.probability)
        return np.where(lost, step.state if self.hold else 0.0, step.input)

    def update(self, step: Moment) -> Array:
        return self.output(step, "out") if self.hold else step.state


BLOCKS = (Saturation, Dropout)
