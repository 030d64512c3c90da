"""Non-linear blocks: Saturation, Ratio and Dropout."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block, Moment, Site, Terms, passing
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.theory.arrays import Array, Indices


class Saturation(Block):
    """out = min(max(in, lower), upper), for each channel.

    Parameters:
        lower: The lower limit. At least one of the two limits is required.
        upper: The upper limit.
        approximate: If true, design treats the block as a plain wire.
    """

    can_approximate: ClassVar[bool] = True

    lower: float | None = None
    upper: float | None = None
    approximate: bool = False

    @property
    def gain_bound(self) -> float:
        return 1.0

    @property
    def channelwise(self) -> bool:
        return True

    @property
    def follows_input(self) -> bool:
        return True

    @property
    def output_span(self) -> float | None:
        return None if self.lower is None or self.upper is None else self.upper - self.lower

    def check(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("needs 'lower', 'upper' or both")
        if self.lower is not None:
            require_between("upper", self.upper, self.lower)

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return passing(site) if self.approximate else None

    def within_limits(self, site: Site) -> Sequence[Terms] | None:
        return passing(site) if self.behaves_as(Saturation) else None

    def output(self, step: Moment, port: str) -> Array:
        return np.clip(step.input, self.lower, self.upper)


class Ratio(Block):
    """out = numerator / denominator, for each channel. A denominator of one channel serves them all.

    It has no bounded sensitivity, so it must come after the noise. There it has Fieller's interval, which is empty
    where the denominator may be 0. Where the denominator is 0, out is 0, and a release leaves the value empty.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("numerator", "denominator")

    @property
    def follows_input(self) -> bool:
        return False

    def width(self, output: str, site: Site) -> Channels:
        above, below = map(site.width, self.inputs)
        if below not in (1, above):
            cause = f"its numerator has {above} channels and its denominator {below}"
            raise InputError(cause, cure="Give the denominator as many, or one.")
        return site.layout("numerator")

    def output(self, step: Moment, port: str) -> Array:
        numerator, denominator = (step.inputs[name] for name in self.inputs)
        return numerator / np.where(denominator == 0, np.inf, denominator)


class Dropout(Block):
    """A lossy link: at each step, each agent's report is lost at random, independently of all else.

    A signal that belongs to no agent, such as an aggregate, is one report. The output `received` has a channel
    for each channel of the input, which is 1 if it arrived and 0 if it was lost. That pattern is public. Wire it
    to a filter's `received`, and the filter skips the lost reports.

    Parameters:
        probability: The chance that a report is lost.
        hold: If true, a lost report repeats the last one received; otherwise it reads 0. Holding has no bounded
            sensitivity, so such a link must come after the privacy noise.
        approximate: If true, design treats the block as a gain equal to its mean.
    """

    can_approximate: ClassVar[bool] = True
    loss_pattern: ClassVar[Mapping[str, str]] = {"received": "out"}

    probability: float
    hold: bool = False
    approximate: bool = False

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("out", "received")

    @property
    def public_outputs(self) -> tuple[str, ...]:
        return ("received",)

    @property
    def follows_input(self) -> bool:
        return True

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return () if output in self.public_outputs else self.inputs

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
        if port == "received":
            return np.where(lost, 0.0, 1.0)
        return np.where(lost, step.state if self.hold else 0.0, step.input)

    def update(self, step: Moment) -> Array:
        return self.output(step, "out") if self.hold else step.state


BLOCKS = (Saturation, Ratio, Dropout)
