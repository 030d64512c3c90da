"""Lays a table's rows out in time: finds the step, applies the time zone, and puts the rows on a `Grid`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, Place, quote
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import (
    EPOCH,
    NO_OFFSET,
    TICK,
    YEAR_CODE,
    TimeFormat,
    Times,
    read_times,
    week_start,
)
from dpblocks.tabular.records.grid import FIRST_MONDAY, SET_STEP, Grid, unlike_earlier
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import (
    DAY,
    ONE_DAY,
    ONE_MONTH,
    ONE_WEEK,
    SECOND,
    Interval,
    ascending,
    infer_step,
)
from dpblocks.tabular.records.time_zones import came_twice, local_offsets, on_local_clocks, with_second_passes
from dpblocks.theory.arrays import Indices, Mask

MOST_OFF_GRID = (
    0.1  # the share of the times that may be empty rows off the grid, if the step is to be inferred
)


@dataclass(frozen=True)
class Timeline:
    """The steps of a table; the step of each row, or -1 if it is left out; and the history with these steps added."""

    grid: Grid
    labels: tuple[str, ...]
    keys: tuple[int, ...]
    row_steps: Indices
    history: History
    notes: tuple[str, ...]


def stated_step(data: DataFormat, history: History | None, place: Place | None = None) -> Interval | None:
    """The step under `data`, or else that of the earlier tables."""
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
    weeks = data.weeks or ("cdc" if history and history.weeks == "cdc" else None)
    is_weekly = step.unit == "day" and step.size % 7 == 0 if step else True
    counts_weeks = bool(data.weeks) or (step is not None and is_weekly)
    # A week keeps its key in a release that began with ISO's weeks, or from a state of format 1 or 2.
    on_mondays = history is not None and (
        (history.first + history.first_offset) // DAY % 7 == FIRST_MONDAY
        if is_weekly
        else history.old_weeks == "cdc"
    )
    return TimeFormat(
        step.unit != "number" if step else history.clock != "number" if history else None,
        data.dates or (history.dates if history else None),
        weeks,
        data.decimal,
        infer=not data.hides_rows,
        year_code="month" if step and step.unit == "month" else "week" if counts_weeks else None,
        on_mondays=on_mondays,
    )


def grid_for(times: Times, agents: Indices, blank: Mask, data: DataFormat, history: History | None) -> Grid:
    """The steps for these times. `agents` says whose each row is, and `blank` which rows have no value."""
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
    if history:
        _require_same_weeks(times, history)
    if not (times.are_dates or data.step or data.weeks or data.gaps == "close"):
        _refuse_year_codes(times, history)
    step = step or _inferred(times, blank, history)
    start, end = (
        read_bound(key, text, times, step, data) for key, text in (("from", data.start), ("to", data.end))
    )
    if step is None and (start or end):
        cause = "has only one time, so its step is not known"
        raise InputError(cause, cure=SET_STEP, place=Place(times.cells.file))
    unit = step or Interval("time" if times.are_dates else "number", 1)
    grid = Grid(times, agents, blank, np.zeros_like(blank), unit, step is not None, start, end, data, history)
    return _in_zone(grid, zone) if zone and not unit.follows_calendar else grid


def lay_out(
    times: Times, agents: Indices, blank: Mask, channels: int, data: DataFormat, history: History | None
) -> Timeline:
    """Puts each row in its step. `channels` is the width of y, which limits the number of steps."""
    grid = grid_for(times, agents, blank, data, history)
    times, step = grid.times, grid.step if grid.has_step else None
    slots, notes = grid.slots(channels)
    keys = tuple((grid.starts(slots) + grid.key_shift).tolist())
    row_steps = np.where(grid.kept, np.searchsorted(slots, grid.row_slots), -1)
    first_offset = 0 if step else int(times.wall[0] - grid.instants_of(times)[0])
    earlier = history or History(
        agents=(),
        clock=grid.clock,
        step=None,
        first=keys[0],
        last=keys[-1],
        first_offset=first_offset,
        old_last=None,
    )
    changes = {
        "clock": grid.clock,
        "step": step and str(step),
        "last": max(keys[-1], earlier.last),
        "dates": times.format.order,
        "weeks": times.format.weeks,
    }
    after = earlier.model_copy(update=changes)
    return Timeline(grid, grid.labels(slots), keys, row_steps, after, (*notes, *grid.upgrade_notes()))


def _in_zone(grid: Grid, zone: ZoneInfo) -> Grid:
    """Gives each local time its offset. Where the clocks change, that is the old one, unless the rows tell."""
    data, offsets = grid.data, local_offsets(grid.times, zone)
    times = replace(grid.times, offsets=offsets)
    if data.lists_events:
        return replace(grid, times=times)
    later = local_offsets(grid.times, zone, fold=1)
    skipped, repeated = offsets < later, later < offsets
    if (skipped & ~grid.blank).any():
        raise InputError(
            f"its time never came in {zone}, where the clocks went forward over it",
            cure="Remove the row or its values, or check 'timezone' under 'data'.",
            place=times.cells.place((skipped & ~grid.blank).argmax()),
        )
    if not data.hides_rows:
        may_lack, combines = data.gaps != "refuse", data.duplicates in ("sum", "mean")
        times = with_second_passes(times, later, grid.agents, zone, may_lack=may_lack, combines=combines)
        return replace(grid, times=times, skipped=skipped)
    # To go by the order of private rows would let one row move another. So such a row is refused if it could count.
    for one_pass in (times, replace(times, offsets=later)):
        if (counts := repeated & replace(grid, times=one_pass).is_due).any():
            reason = "with 'absent' the order of the rows may not tell which is meant"
            raise came_twice(times, counts.argmax(), zone, reason)
    return replace(grid, times=times, skipped=skipped | repeated)


def read_bound(
    key: str, text: str | None, times: Times, step: Interval | None, data: DataFormat, section: str = "data"
) -> Times | None:
    """The first instant of `from`, or the last instant of the day, week, month, quarter or year that `to` names."""
    if text is None:
        return None
    cells = Cells(f"'{section}: {key}'", ",", (key,), np.ones(1, np.intp), [text.strip()])
    # A bare year needs no setting here, since the times are known to be dates.
    year_code = "month" if len(cells.texts[0]) == 4 else times.format.year_code
    try:
        bound = read_times(cells, replace(times.format, mark=".", infer=False, year_code=year_code))
    except InputError:
        example = "a date, such as 2024-01-31" if times.are_dates else "a number"
        raise InputError(
            f"'{section}: {key}' is {quote(text)}", cure=f"Write {example}, as the times are."
        ) from None
    period = bound.period if key == "to" else None
    if period:
        bound = replace(bound, wall=period.ticks(period.positions(bound.wall) + period.size))
    if data.timezone and times.are_dates:
        bound = on_local_clocks(bound, zone := ZoneInfo(data.timezone))
        if not (step and step.follows_calendar):
            bound = replace(bound, offsets=local_offsets(bound, zone))
    return replace(bound, wall=bound.wall - 1) if period else bound


def _require_same_weeks(times: Times, history: History) -> None:
    """Numbering the weeks in the other way must not move a published week, which would then go out again."""
    before, now = history.weeks or "iso", times.format.weeks or "iso"
    if times.period != ONE_WEEK or before == now:
        return
    first, last = ((EPOCH + key * TICK + 3 * DAY * TICK).year for key in (history.first, history.last))
    if any(
        abs(week_start(year, 1, "iso") - week_start(year, 1, "cdc")).days > 1
        for year in range(first, last + 1)
    ):
        raise InputError(
            f"this release began with {before.upper()} weeks, and {now.upper()} weeks would move published ones",
            cure="Keep 'weeks' under 'data' as it was, and set 'gaps: close' if the table lacks a week 53.",
            place=Place(times.cells.file),
        )


def _refuse_year_codes(times: Times, history: History | None) -> None:
    """Read as plain numbers, 202052 and 202101 would have 48 steps between them that never were."""
    numbers = ascending(np.append(times.wall, history.last) if history else times.wall) / SECOND
    for_months = "'gaps: close'" if history else "'step: 1 month'"
    are_codes = all(YEAR_CODE.fullmatch(f"{one:.12g}") and 1 <= one % 100 <= 53 for one in numbers)
    if are_codes and len(set(numbers // 100)) > 1 and np.diff(numbers).min() < 40:
        raise InputError(
            "its times are ambiguous: as in 202405, they may be a year with its week or its month",
            cure=f"Under 'data', set 'weeks: iso', 'weeks: cdc' or {for_months}; or 'step: 1' for plain numbers.",
            place=Place(times.cells.file),
        )


def _inferred(times: Times, blank: Mask, history: History | None) -> Interval | None:
    """The step that the rows show. A few rows with no value may lie off it."""
    wall, instants = times.wall, times.instants
    if blank.any():
        every, filled = ascending(instants), ascending(instants[~blank])
        few = len(every) - len(filled) <= max(MOST_OFF_GRID * len(every), 1) and len(filled) > 2
        if few and len(set(np.diff(every).tolist())) > 1:
            wall, instants = wall[~blank], instants[~blank]
    if history:  # of a single time, or else it would have a step
        earlier = history.first + history.first_offset
        wall = np.append(wall, earlier)
        instants = np.append(instants, earlier if times.offsets[0] == NO_OFFSET else history.first)
    step = infer_step(wall, instants, times.are_dates)
    usual = (Interval("number", SECOND), ONE_DAY, ONE_MONTH, times.period)
    plain = step is None or step in usual or (step.unit == "time" and not history)
    if not plain and len(ascending(instants)) == 2:
        cause = "there are only two times so far, so a gap cannot be told from a step"
        raise InputError(cause, cure=SET_STEP, place=Place(times.cells.file))
    return step
