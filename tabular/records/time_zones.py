"""Converts between local times and UTC, including the hours that daylight saving time skips or repeats."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.tabular.records.dates import EPOCH, NO_OFFSET, TICK, Times
from dpblocks.tabular.records.interval import DAY, MINUTE, Ticks, ascending
from dpblocks.theory.arrays import Indices

WRITE_OFFSETS = "Write the times of that hour with their offsets, as in 2024-10-27 02:30+01:00."


def offsets_at(instants: Ticks, zone: tzinfo) -> Ticks:
    """The zone's offset from UTC at each instant."""
    return _by_minute(instants, lambda time: time.replace(tzinfo=UTC).astimezone(zone))


def local_offsets(times: Times, zone: tzinfo, fold: int = 0) -> Ticks:
    """Each time's own offset, or else the zone's. Where the clocks change, `fold` 0 gives the old and 1 the new."""
    offsets = _by_minute(times.wall, lambda time: time.replace(tzinfo=zone, fold=fold))
    return np.where(times.offsets == NO_OFFSET, offsets, times.offsets)


def _by_minute(ticks: Ticks, localized: Callable[[datetime], datetime]) -> Ticks:
    """The offset of each time once it is `localized`: found for each day, and each minute only where it changes."""

    def at_starts(periods: Ticks, length: int) -> Ticks:
        unique = ascending(periods)
        starts = (localized(EPOCH + TICK * (one * length)) for one in unique.tolist())
        offsets = [(start.utcoffset() or timedelta()) // TICK for start in starts]
        return np.array(offsets, dtype=np.int64)[np.searchsorted(unique, periods)]

    offsets = at_starts(ticks // DAY, DAY)
    changing = offsets != at_starts(ticks // DAY + 1, DAY)
    offsets[changing] = at_starts(ticks[changing] // MINUTE, MINUTE)
    return offsets


def on_local_clocks(times: Times, zone: tzinfo) -> Times:
    """Times that have an offset, as the zone's clocks showed them."""
    given = times.offsets != NO_OFFSET
    wall, offsets = times.wall.copy(), times.offsets.copy()
    instants = wall[given] - offsets[given]
    offsets[given] = offsets_at(instants, zone)
    wall[given] = instants + offsets[given]
    return replace(times, wall=wall, offsets=offsets)


def came_twice(times: Times, row: int | np.integer, zone: tzinfo, reason: str, cure: str = "") -> InputError:
    cause = f"its time came twice in {zone}, where the clocks went back, and {reason}"
    return InputError(cause, cure=f"{WRITE_OFFSETS} {cure}".strip(), place=times.cells.place(row))


def with_second_passes(
    times: Times, later: Ticks, agents: Indices, zone: tzinfo, *, may_lack: bool, combines: bool
) -> Times:
    """Gives some rows of an hour that came twice their `later` offset, by their order. Only for public rows.

    With `may_lack`, a time that has only one row stays in the first pass, and leaves a gap in the second. If the
    reader `combines` an agent's rows for one step, more than two cannot be shared out.
    """
    repeated = np.flatnonzero(later < times.offsets)
    by_time: dict[tuple[int, int], list[int]] = {}
    for row in repeated.tolist():
        by_time.setdefault((agents[row], times.wall[row]), []).append(row)
    for rows in by_time.values():
        if len(rows) == 1 and not may_lack:
            cure = "Or set 'gaps: missing' under 'data', to count the second pass as missing."
            raise came_twice(times, rows[0], zone, "it has only one row", cure)
        if len(rows) > 2 and combines:
            raise came_twice(times, rows[0], zone, "it has more than two rows")
    if not (pairs := [rows for rows in by_time.values() if len(rows) > 1]):
        return times
    plain = np.delete(np.arange(len(agents)), repeated)
    plain = plain[np.argsort(agents[plain], kind="stable")]
    moves = set(np.sign(np.diff(times.wall[plain]))[np.diff(agents[plain]) == 0].tolist()) - {0}
    if len(moves) != 1:
        raise came_twice(times, repeated[0], zone, "the rows are not in order of time")
    second, offsets = [rows[-1 if moves == {1} else 0] for rows in pairs], times.offsets.copy()
    offsets[second] = later[second]
    return replace(times, offsets=offsets)
