"""Lays a table's rows out in time: finds the step, applies the time zone, and puts the rows on a `Grid`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, Place, quote
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import DAY, NO_OFFSET, TimeFormat, Times, read_times
from dpblocks.tabular.records.grid import SET_STEP, Grid, unlike_earlier
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import Interval, ascending, infer_step
from dpblocks.tabular.records.time_zones import never_came, on_local_clocks, with_offsets, with_second_passes
from dpblocks.theory.arrays import Indices, Mask

STRAYS = (
    0.1  # the largest share of the times that may be empty rows off the grid, if the step is to be inferred
)


@dataclass(frozen=True)
class Timeline:
    """The steps of a table; the step of each row, or -1 if it is left out; and the history with these steps added.

    `credible` says that the times are surely times, so that a message may show them.
    """

    labels: tuple[str, ...]
    keys: tuple[int, ...]
    row_steps: Indices
    step: Interval | None
    history: History
    credible: bool
    notes: tuple[str, ...]


def stated_step(data: DataFormat, history: History | None, place: Place | None = None) -> Interval | None:
    earlier = Interval.parse(history.step) if history and history.step else None
    if data.step is None:
        return earlier
    step = Interval.parse(data.step)
    if step is None:
        raise InputError(f"{quote(data.step)} is not a step", cure=SET_STEP, place=place)
    if earlier and earlier != step:
        raise InputError(
            f"'data: step' is {step}, but the earlier tables had a step of {earlier}", place=place
        )
    return step


def time_format(data: DataFormat, history: History | None, place: Place | None = None) -> TimeFormat:
    """What the settings and the earlier tables say of how times are written."""
    step = stated_step(data, history, place)
    return TimeFormat(
        step.unit != "number" if step else history.clock != "number" if history else None,
        data.dates or (history.dates if history else None),
        data.weeks or ("cdc" if history and history.weeks == "cdc" else None),
        data.decimal,
        infer=not data.hides_rows,
    )


def grid_for(times: Times, agents: Indices, blank: Mask, data: DataFormat, history: History | None) -> Grid:
    """`agents` says whose each row is, and `blank` which rows have no value."""
    zone = ZoneInfo(data.timezone) if data.timezone and times.are_dates else None
    if zone:
        times = on_local_clocks(times, zone)
    step = stated_step(data, history)
    if history and (history.clock != "number") != times.are_dates:
        raise unlike_earlier(times)
    if step and (step.unit != "number") != times.are_dates:
        kind = "dates" if times.are_dates else "plain numbers"
        cause = f"its times are {kind}, which a step of {step} does not fit"
        raise InputError(cause, cure=SET_STEP, place=times.cells.place(0))
    step = step or _inferred(times, blank, history)
    skipped = np.zeros(len(agents), dtype=bool)
    if zone and not (step and step.follows_calendar):
        times, skipped = _in_zone(times, zone, agents, blank, data)
    start, end = (
        _bound(key, text, times, step, data) for key, text in (("from", data.start), ("to", data.end))
    )
    if step is None and (start or end):
        raise InputError(
            "has only one time, so its step is not known", cure=SET_STEP, place=Place(times.cells.file)
        )
    unit = step or Interval("time" if times.are_dates else "number", 1)
    return Grid(times, agents, blank, skipped, unit, step is not None, start, end, data, history)


def lay_out(
    times: Times, agents: Indices, blank: Mask, channels: int, data: DataFormat, history: History | None
) -> Timeline:
    grid = grid_for(times, agents, blank, data, history)
    times, step = grid.times, grid.step if grid.has_step else None
    slots, notes = grid.slots(channels)
    keys = tuple((grid.starts(slots) + grid.key_shift).tolist())
    row_steps = np.where(grid.kept, np.searchsorted(slots, grid.row_slots), -1)
    first_offset = 0 if step else int(times.wall[0] - grid.instants_of(times)[0])
    earlier = history or History(
        agents=(), clock=grid.clock, step=None, first=keys[0], last=keys[-1], first_offset=first_offset
    )
    news = {
        "clock": grid.clock,
        "step": step and str(step),
        "last": max(keys[-1], earlier.last),
        "dates": times.order,
        "weeks": times.weeks,
    }
    credible = data.lists_events or grid.credible  # events have no duplicates to name
    return Timeline(
        grid.labels(slots), keys, row_steps, step, earlier.model_copy(update=news), credible, notes
    )


def _in_zone(
    times: Times, zone: ZoneInfo, agents: Indices, blank: Mask, data: DataFormat
) -> tuple[Times, Mask]:
    """The times with their offsets, and the empty rows to leave out because the clocks skipped their time."""
    times, skipped, later = with_offsets(times, zone)
    if data.lists_events:  # each is read by itself: as if the clocks had not yet changed
        return times, np.zeros_like(skipped)
    if (skipped & ~blank).any():
        raise never_came(times, int((skipped & ~blank).argmax()), zone)
    return with_second_passes(times, later, agents, zone, data.gaps != "refuse" or data.hides_rows), skipped


def _bound(key: str, text: str | None, times: Times, step: Interval | None, data: DataFormat) -> Times | None:
    """The time of `from`, or the last instant of the day or the month that `to` names."""
    if text is None:
        return None
    cells = Cells(f"'data: {key}'", ",", (key,), np.ones(1, np.intp), [text.strip()])
    try:
        bound = read_times(cells, TimeFormat(times.are_dates, times.order, times.weeks, ".", infer=False))
    except InputError:
        example = "a date, such as 2024-01-31" if times.are_dates else "a number"
        raise InputError(
            f"'data: {key}' is {quote(text)}", cure=f"Write {example}, as the times are."
        ) from None
    if not times.are_dates:
        return bound
    if key == "to" and ":" not in text and bound.offsets[0] == NO_OFFSET and not bound.wall[0] % DAY:
        period = Interval("month", 1) if len(text) <= 7 and "W" not in text.upper() else Interval("day", 1)
        bound = replace(bound, wall=period.ticks(period.positions(bound.wall) + 1) - 1)
    if data.timezone:
        bound = on_local_clocks(bound, zone := ZoneInfo(data.timezone))
        return bound if step and step.follows_calendar else with_offsets(bound, zone)[0]
    return bound


def _inferred(times: Times, blank: Mask, history: History | None) -> Interval | None:
    wall, instants = times.wall, times.instants
    if blank.any():
        every, filled = ascending(instants), ascending(instants[~blank])
        few = len(every) - len(filled) <= max(STRAYS * len(every), 1) and len(filled) > 2
        if few and len(set(np.diff(every).tolist())) > 1:
            wall, instants = wall[~blank], instants[~blank]
    if history:  # of a single time, or else it would have a step
        earlier = history.first + history.first_offset
        wall = np.append(wall, earlier)
        instants = np.append(instants, earlier if times.offsets[0] == NO_OFFSET else history.first)
    step = infer_step(wall, instants, times.are_dates)
    plain = step is None or str(step) in ("1", "1 day", "1 month") or (step.unit == "time" and not history)
    if not plain and len(ascending(instants)) == 2:
        cause = "there are only two times so far, so a gap cannot be told from a step"
        raise InputError(cause, cure=SET_STEP, place=Place(times.cells.file))
    return step
