"""The part of a log that a plot or an export is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.analysis.results.reader import LogFile, Result, by_point
from dpblocks.base.errors import InputError


class NothingToPlot(InputError):
    """The log holds too little for a plot, or too much for one picture."""


@dataclass(frozen=True)
class Selection:
    """Runs and steps go by their true numbers, also in a thinned log. Empty or None leaves the choice open."""

    study: LogFile
    results: Sequence[Result]
    signal: str | None = None
    truth: str | None = None
    channels: Sequence[int] = ()
    run: int | None = None
    steps: slice | None = None
    against: str | None = None

    @property
    def first_point(self) -> list[Result]:
        return by_point(self.results)[0]

    def style(self, result: Result) -> int:
        """A topology has the same look in every plot of a log."""
        return self.study.topologies.index(result.name)

    def window(self, steps: range) -> slice:
        """The places of the chosen steps along an axis that holds these."""
        asked = self.steps or slice(None)
        first = len(range(steps.start, asked.start or 0, steps.step))
        end = len(steps) if asked.stop is None else len(range(steps.start, asked.stop, steps.step))
        if not steps[first:end]:
            held = f"It holds steps {steps[0]} to {steps[-1]}." if steps else ""
            raise InputError("the log holds none of the steps asked for", cure=held)
        return slice(first, min(end, len(steps)))

    def run_index(self, result: Result, array: str) -> int:
        runs = result.axis(array, 0)
        if not runs or (self.run is not None and self.run not in runs):
            held = f"It holds runs {runs[0]} to {runs[-1]}." if runs else "It holds no runs."
            raise NothingToPlot(
                f"the log holds no run {self.run or 0} of '{array.rpartition('/')[2]}'", cure=held
            )
        return 0 if self.run is None else runs.index(self.run)

    def chosen_channels(self, result: Result, array: str, usual: int | None) -> list[int]:
        """The channels asked for, in rising order; or else the first `usual` ones, or all if that is None."""
        for channel in self.channels:
            self.require_channel(result, array, channel)
        return sorted(set(self.channels)) or list(range(result.shape(array)[-1])[:usual])

    @staticmethod
    def require_channel(result: Result, array: str, channel: int) -> None:
        if channel not in range(width := result.shape(array)[-1]):
            raise NothingToPlot(
                f"the log holds no channel {channel} of '{array.rpartition('/')[2]}' in {result.name}",
                cure=f"It holds channels 0 to {width - 1}.",
            )

    def holding(self, results: Sequence[Result], signal: str) -> list[Result]:
        """The results that hold a signal. It is an error if none does."""
        found = [result for result in results if signal in result.signals()]
        if not found:
            results[0].signal(signal)
        return found


def step_span(steps: tuple[int | None, int | None] | None) -> slice | None:
    """Steps from the first number up to, but not including, the second."""
    if steps is None:
        return None
    is_pair = isinstance(steps, tuple | list) and len(steps) == 2
    if not is_pair or not all(
        end is None or (isinstance(end, int | np.integer) and end >= 0) for end in steps
    ):
        raise InputError(f"steps must be (start, stop), counted from 0; found {steps!r}")
    return slice(*steps)
