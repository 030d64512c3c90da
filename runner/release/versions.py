"""The two versions of each step under `settles`: a provisional one at once, and a final one some steps later.

They are two runs of the diagram, each with noise and a private state of its own. The same noise on both would publish
a correction exactly. The first run takes each step's measurements as they first were, and the second as they are
when the step becomes final. Neither is told whether they differ.

A final row is the second run's. The provisional rows are post-processing: from where the second run stands, it goes on
through the first run's noisy signals. So they gain from every correction that is final.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dpblocks.base.errors import PrivacyError
from dpblocks.graphs.compile.plan import Plan
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.runner.release.publisher import Publisher
from dpblocks.tabular.records.reader import Steps
from dpblocks.theory.arrays import Array

FIRST = "first "  # before the names of the first run's groups of arrays in a state


class _Recording(Publisher):
    """A run that keeps what its private stage handed to post-processing at the latest `length` steps."""

    def __init__(self, plan: Plan, length: int) -> None:
        super().__init__(plan)
        split, self._length = self.schedule.split, length
        crossing = (port for group in split.post.groups for port in group.crossing)
        self._ports = [port for port in crossing if port.block in split.private.program.parts]
        self.noisy: dict[str, Array] = {
            str(port): np.zeros((0, split.program.width(port))) for port in self._ports
        }

    def _step_through(self, block: TimeBlock, y: Array, sums: Mapping[str, Array] | None) -> None:
        super()._step_through(block, y, sums)
        self.noisy = {
            name: np.concatenate([kept, self._post.signals[port][:, 0]])[-self._length :]
            for port, (name, kept) in zip(self._ports, self.noisy.items(), strict=True)
        }


class _Replaying(Publisher):
    """Post-processing alone, on `noisy` signals that begin at step `start`. Only the gaps in its y count."""

    noisy: Mapping[str, Array]
    start: int

    def _step_through(self, block: TimeBlock, y: Array, sums: Mapping[str, Array] | None) -> None:
        rows = slice(block.steps.start - self.start, block.steps.stop - self.start)
        for crossing in self._post.advance(block):
            if crossing.value is None:
                crossing.value = self.noisy[str(crossing.port)][rows][crossing.rows, None].copy()


class Versions:
    """Both runs of a release whose last `settles` steps are provisional. `latest` has seen all that is published."""

    def __init__(self, plan: Plan, settles: int) -> None:
        if plan.guarantee.mu and plan.guarantee.version_share == 1:
            raise PrivacyError("this design's guarantee does not cover two versions of each step")
        self._settles, self._first, self._final = settles, _Recording(plan, settles), Publisher(plan)
        self.latest = _Replaying(plan)
        widths = self._first.widths
        self._pattern: dict[str, Array] = {
            "gaps": np.zeros((0, widths.sum())),
            "idle": np.zeros((0, len(widths))),
        }

    def advance(
        self,
        steps: int,
        new: Steps,
        settled: Steps,
        times: Sequence[str],
        progress: Callable[[float], None] | None,
    ) -> tuple[Array, Array]:
        """After so many steps, the values and variances of those that were provisional and of the `new` ones.

        `times` label them all. The first of them, `settled`, are now final.
        """
        start, count = max(steps - self._settles, 0), len(settled.keys)
        self._first.advance(steps, new.values, times[steps - start :], None, idle=new.idle)
        added = {"gaps": np.where(np.isnan(new.values), np.nan, 0), "idle": new.idle}
        self._pattern = {
            name: np.concatenate([kept, added[name]])[-self._settles :]
            for name, kept in self._pattern.items()
        }
        found = []
        if count:
            found.append(
                self._final.advance(start, settled.values, times[:count], progress, idle=settled.idle)
            )
        latest, gaps, idle = self.latest, self._pattern["gaps"], self._pattern["idle"] > 0
        latest.noisy, latest.start = self._first.noisy, start + count
        latest.recall(self._final.memory(), latest.start)
        found.append(latest.advance(latest.start, gaps, times[count:], None, idle=idle))
        values, variances = np.concatenate(found, axis=1)
        return values, variances

    def memory(self) -> dict[str, Mapping[str, Array]]:
        first = {FIRST + group: arrays for group, arrays in self._first.memory().items()}
        public = {"noisy": self._first.noisy, "pattern": self._pattern}
        return self._final.memory() | first | public | {"latest gaps": self.latest.schedule.gains.memory()}

    def recall(self, arrays: Mapping[str, Mapping[str, Array]], steps: int) -> None:
        self._final.recall(arrays, max(steps - self._settles, 0))
        self._first.recall({group: arrays[FIRST + group] for group in self._first.memory()}, steps)
        self._first.noisy = {name: arrays["noisy"][name] for name in self._first.noisy}
        self._pattern = {name: arrays["pattern"][name] for name in self._pattern}
        self.latest.schedule.gains.recall(arrays["latest gaps"], steps)
