"""Each agent's dates of service, from `active` under `data`. They are public, and no row of the table bears on them."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.tabular.cells import loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import NO_OFFSET
from dpblocks.tabular.records.grid import Grid
from dpblocks.tabular.records.history import Dates
from dpblocks.tabular.records.interval import Ticks
from dpblocks.tabular.records.timeline import read_bound
from dpblocks.theory.arrays import Indices, Mask

ALWAYS = -(2**63), 2**63 - 1


def stated_dates(data: DataFormat, codes: Sequence[str], names: Sequence[str] | None) -> dict[int, Dates]:
    """`active`, by the agent's position. An agent is known by its code, or else by its name in the model."""
    labels = [*enumerate(names or ()), *enumerate(codes)] if data.active else []
    known = {loose(label): at for at, label in labels} | {label: at for at, label in labels}
    found: dict[int, Dates] = {}
    for code, service in data.active.items():
        agent = known.get(code, known.get(loose(code)))
        if agent is None and code not in data.exclude.get(data.agent or "", ()):
            cure = suggest(code, codes[:1000]) if codes else "Give each agent a 'name'."
            raise InputError(f"'data: active' has {quote(code)}, which is no agent's code", cure=cure)
        if agent in found:
            raise InputError(f"'data: active' has the agent {quote(code)} twice", cure="Keep one.")
        if agent is not None:
            found[agent] = service.start, service.end
    return found


class Service:
    """The first and the last slot of a grid at which each agent is in service."""

    def __init__(self, grid: Grid, dates: Mapping[int, Dates], codes: Sequence[str], agents: int) -> None:
        self._grid, self._codes, self.dates = grid, codes, dict(dates)
        self._first, self._last = self._slots(dates, agents)
        if grid.history and grid.history.service != self.dates:
            self._require_same_past(*self._slots(grid.history.service, agents))

    def idle(self, slots: Ticks, agents: Indices | slice = slice(None)) -> Mask:
        """Whether these agents are out of service at these slots."""
        return (slots < self._first[agents]) | (slots > self._last[agents])

    def _slots(self, dates: Mapping[int, Dates], agents: int) -> tuple[Ticks, Ticks]:
        first, last = (np.full(agents, end) for end in ALWAYS)
        slot = cache(self._slot)
        for agent, own in dates.items():
            if own is None:
                last[agent] = ALWAYS[0]
                continue
            first[agent], last[agent] = slot("from", own[0]), slot("to", own[1])
            if self._grid.has_step and first[agent] > last[agent]:
                cause = f"there is no step between 'from' and 'to' of {quote(self._codes[agent])}"
                raise InputError(cause, cure="Check them under 'data: active'.")
        return first, last

    def _slot(self, key: str, text: str | None) -> int:
        grid = self._grid
        bound = read_bound(key, text, grid.times, grid.step, grid.data, "data: active")
        if bound is None:
            return ALWAYS[key == "to"]
        if not grid.step.follows_calendar and (bound.offsets[0] != NO_OFFSET) != (grid.clock == "utc"):
            cause = f"of the table's times and {quote(text)} under 'data: active', only one has an offset from UTC"
            raise InputError(cause, cure="Set 'timezone' under 'data', such as UTC or Europe/Berlin.")
        return grid.first_slot(bound) if key == "from" else grid.last_slot(bound)

    def _require_same_past(self, first: Ticks, last: Ticks) -> None:
        """A history's first step has slot 0."""
        published = self._grid.last_published
        assert published is not None

        def so_far(first: Ticks, last: Ticks) -> Ticks:
            first, last = np.maximum(first, 0), np.minimum(last, published)
            return np.where(first <= last, [first, last], -1)

        for agent in np.flatnonzero((so_far(first, last) != so_far(self._first, self._last)).any(axis=0))[:1]:
            latest, following = self._grid.labels(np.array([published, published + 1]))
            raise InputError(
                f"the service of {quote(self._codes[agent])} would change at a step that is published",
                cure=f"Under 'data: active', an agent may join with a 'from' of {following} or later, "
                f"and leave with a 'to' of {latest} or later. Dates that have passed must stay.",
            )
