"""A filter for series that have no model."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Moment, Site
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.blocks.parameters.expressions import number
from dpblocks.blocks.parameters.matrices import inside
from dpblocks.theory.adaptive.filter import AdaptiveBank
from dpblocks.theory.arrays import Array

LONGEST_SEASON = 100_000
MOST_PERIODS = 8
MOST_KEPT_NUMBERS = 50_000_000


class AdaptiveFilter(FilterBlock):
    """Estimates its input as it was before the privacy noise, and learns how from the noisy past alone.

        out = in - (in - forecast) sigma^2 / S

    The forecast of each channel is a weighted mean of many simple filters for a level, a trend and seasons. S is
    the variance of the forecast's error, which is learnt too. Where the forecast is poor, out tends to in, so the
    filter does little harm. It is causal and costs no privacy. Sigma comes from the wiring, so only matrices may
    stand between the noise and this block.

    Parameters:
        period: The length of a season in steps, such as 7 for a weekly pattern in daily data; or a list of
            lengths, such as [24, 168]. It need not be a whole number.
        forecast: Whether to forecast a channel whose agents are all missing, for up to 20 steps. If false, its value
            is empty, and nothing is filled in unless an Aggregator asks for that by `missing` or `individual`.
    """

    estimates_input: ClassVar[bool] = True
    reads_gaps: ClassVar[bool] = True

    period: float | Sequence[float] | None = None
    forecast: bool = True

    @property
    def follows_input(self) -> bool:
        return True

    def states(self, site: Site) -> int:
        self._periods(site)
        size = self.prepare(site).size
        if size > MOST_KEPT_NUMBERS:
            raise InputError(
                f"it would keep {size:,} numbers for its {site.width():,} channels; the limit is {MOST_KEPT_NUMBERS:,}",
                cure="Add the channels up before the filter.",
            )
        return size

    def prepare(self, site: Site) -> AdaptiveBank:
        return AdaptiveBank(site.noisy_input(), self._periods(site), self.forecast)

    def output(self, step: Moment, port: str) -> Array:
        return np.asarray(self._step(step, None, learns=False)[0][0])

    def update(self, step: Moment) -> Array:
        return self._step(step, None, learns=True)[2]

    def error_variances(self, step: Moment, port: str, L: Array) -> Array:
        return np.asarray(self._step(step, L, learns=False)[1][0])

    def _step(self, step: Moment, L: Array | None, *, learns: bool) -> tuple[Array, Array, Array]:
        bank: AdaptiveBank = step.prepared
        return bank.run(
            step.t,
            step.state,
            step.input[None],
            step.present,
            L,
            learns=learns,
            idle=step.idle,
            inflation=step.inflation,
        )

    def _periods(self, site: Site) -> list[float]:
        given = (
            () if self.period is None else self.period if isinstance(self.period, tuple) else (self.period,)
        )
        with inside("period"):
            if len(given) > MOST_PERIODS:
                raise InputError(f"has {len(given)} entries; the limit is {MOST_PERIODS}")
            periods = [number(one, site.scope.parameters) for one in given]
            for period in periods:
                if not 2 <= period <= LONGEST_SEASON:
                    cure = (
                        "Count it in steps: a week of daily values is 7. Leave it out if there is no season."
                    )
                    raise InputError(f"must be from 2 to {LONGEST_SEASON:,}; found {period:g}", cure=cure)
        return periods


BLOCKS = (AdaptiveFilter,)
