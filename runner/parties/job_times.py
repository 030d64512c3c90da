"""The steps of a job and their times. They follow from `from` and `step` alone, so all the parties agree on them."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import read_times
from dpblocks.tabular.records.grid import Grid
from dpblocks.tabular.records.history import Dates, History
from dpblocks.tabular.records.service import Service
from dpblocks.tabular.records.timeline import grid_for, time_format
from dpblocks.theory.arrays import Indices, Mask


class JobTimes:
    """Steps count from 0, at `from`. There are `count` of them: at most `most`, and none past `to`.

    `dates` has the service of those of the named `agents` that are not in service throughout.
    """

    def __init__(
        self, data: DataFormat, most: int, agents: Sequence[str], dates: Mapping[int, Dates]
    ) -> None:
        self._data = data.model_copy(update={"absent": 0})  # with which no row has a say in the steps
        self._grid = self._grid_of([], data.end)
        self._latest: tuple[str | None, int] = None, 0
        if data.weeks and not self._grid.times.are_dates:
            raise InputError("in a job, 'weeks' under 'data' needs 'step: 1 week'")
        last = self._grid.declared[1]
        self.count = most if last is None else min(most, last + 1)
        if self.count < 1:
            raise InputError("there is no step between 'from' and 'to'", cure="Check them under 'data'.")
        self._service = Service(self._grid, dates, agents, len(agents))

    def idle(self, steps: Sequence[int], agents: slice = slice(None)) -> Mask:
        """Whether these agents are out of service, with axes (step, agent)."""
        return self._service.idle(np.array(steps, np.int64)[:, None], agents)

    def labels(self, steps: range) -> tuple[str, ...]:
        return self._grid.labels(np.asarray(steps))

    def label(self, step: int) -> str:
        return self.labels(range(step, step + 1))[0]

    def keys(self, steps: range) -> tuple[int, ...]:
        """The steps as the reader of tables and a release's state know them."""
        return tuple(self._grid.starts(np.asarray(steps)).tolist())

    def steps_of(self, keys: tuple[int, ...]) -> Indices:
        return self._grid.nearest_slots(self._grid.step.positions(np.array(keys)))

    def history(self, last: int) -> History:
        """That of a release which has come as far as this step."""
        (first,), (key,), grid = self.keys(range(1)), self.keys(range(last, last + 1)), self._grid
        return History(
            agents=(),
            clock=grid.clock,
            step=str(grid.step),
            first=first,
            last=key,
            first_offset=0,
            old_last=None,
        )

    def step_at(self, time: object) -> int:
        """The step of a measurement with this time."""
        text, step = self._latest  # the agents in one process ask for the same time, one after another
        if text == str(time):
            return step
        grid = self._grid_of([str(time).strip()], None)
        if not (grid.kept[0] and grid.row_slots[0] < self.count):
            raise InputError(f"the job has no step at {quote(str(time))}")
        self._latest = str(time), (step := int(grid.row_slots[0]))
        return step

    def last_until(self, to: object) -> int:
        """The last step that starts at or before a time, which is read as `to` under `data` is."""
        try:
            last = self._grid_of([], str(to)).declared[1]
        except InputError as error:
            raise InputError(f"--to is {quote(str(to))}", cure=error.cure) from None
        assert last is not None
        if last < 0:
            raise InputError(f"--to is {quote(str(to))}, but the job begins at {self.label(0)}")
        return min(last, self.count - 1)

    def current(self) -> int:
        """The latest step that has begun, by this machine's clock. Where times are plain numbers, all have."""
        grid, zone = self._grid, self._data.timezone
        if grid.clock == "number":
            return self.count
        now = datetime.now(UTC if grid.clock == "utc" else ZoneInfo(zone) if zone else None)
        ticks = np.array([now.replace(tzinfo=None)], "M8[us]").astype(np.int64)
        return int((grid.step.positions(ticks)[0] - grid.origin) // grid.step.size)

    def _grid_of(self, texts: list[str], end: str | None) -> Grid:
        data, rows = self._data.model_copy(update={"end": end, "decimal": "."}), np.zeros(len(texts), np.intp)
        times = read_times(Cells("time", ",", ("time",), rows + 1, texts), time_format(data, None))
        return grid_for(times, rows, rows > 0, data, None)
