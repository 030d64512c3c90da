"""Converts between local times and UTC, including the hours that daylight saving time skips or repeats."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.tabular.records.dates import DAY, EPOCH, NO_OFFSET, SECOND, TICK, Ticks, Times
from dpblocks.tabular.records.interval import ascending
from dpblocks.theory.arrays import Indices, Mask

MINUTE = 60 * SECOND
WRITE_OFFSETS = "Write the times with their offsets, as in 2024-10-27 02:30+01:00."


def offsets_at(instants: Ticks, zone: ZoneInfo) -> Ticks:
    """The zone's offset from UTC at each instant."""
    epoch = EPOCH.replace(tzinfo=UTC)
    return _by_minute(instants, lambda since: (epoch + since).astimezone(zone).utcoffset())


def _by_minute(ticks: Ticks, offset: Callable[[timedelta], timedelta | None]) -> Ticks:
    """`offset` at each time. It is called for each day, and for each minute only on days when the clocks change."""

    def at_starts(periods: Ticks, length: int) -> Ticks:
        unique = ascending(periods)
        offsets = [(offset(TICK * (one * length)) or timedelta()) // TICK for one in unique.tolist()]
        return np.array(offsets, dtype=np.int64)[np.searchsorted(unique, periods)]

    offsets = at_starts(ticks // DAY, DAY)
    changing = offsets != at_starts(ticks // DAY + 1, DAY)
    offsets[changing] = at_starts(ticks[changing] // MINUTE, MINUTE)
    return offsets


def on_local_clocks(times: Times, zone: ZoneInfo) -> Times:
    """Times that have an offset, as the zone's clocks showed them."""
    given = times.offsets != NO_OFFSET
    wall, offsets = times.wall.copy(), times.offsets.copy()
    instants = wall[given] - offsets[given]
    offsets[given] = offsets_at(instants, zone)
    wall[given] = instants + offsets[given]
    return replace(times, wall=wall, offsets=offsets)


def with_offsets(times: Times, zone: ZoneInfo) -> tuple[Times, Mask, Ticks]:
    """Every time with its offset in this zone; the rows whose time the clocks skipped; and `later` offsets.

    A time that came twice is taken to be in its first pass. `later` has the offset that the second would give it.
    """
    naive = times.offsets == NO_OFFSET
    first = np.where(
        naive, _by_minute(times.wall, lambda since: zone.utcoffset(EPOCH + since)), times.offsets
    )
    later = _by_minute(times.wall, lambda since: zone.utcoffset((EPOCH + since).replace(fold=1)))
    return (
        replace(times, offsets=first),
        naive & (first < later),
        np.where(naive, np.minimum(first, later), first),
    )


def never_came(times: Times, row: int, zone: ZoneInfo) -> InputError:
    return InputError(
        f"its time never came in {zone.key}, where the clocks went forward over it",
        cure="Remove the row or its values, or check 'timezone' under 'data'.",
        place=times.cells.place(row),
    )


def with_second_passes(times: Times, later: Ticks, agents: Indices, zone: ZoneInfo, may_lack: bool) -> Times:
    """Moves some rows of an hour that came twice to its second pass. Only the order of the rows can tell which.

    With `may_lack`, a time that has only one row stays in the first pass, and leaves a gap in the second.
    """
    repeated = np.flatnonzero(later < times.offsets)
    by_time: dict[tuple[int, int], list[int]] = {}
    for row in repeated.tolist():
        by_time.setdefault((agents[row], times.wall[row]), []).append(row)
    pairs = [rows for rows in by_time.values() if len(rows) > 1]
    if not may_lack and len(pairs) < len(by_time):
        raise InputError(
            f"its time came twice in {zone.key}, where the clocks went back, and it has only one row",
            cure=f"{WRITE_OFFSETS} Or set 'gaps: missing' under 'data', to count the second pass as missing.",
            place=times.cells.place(next(rows[0] for rows in by_time.values() if len(rows) == 1)),
        )
    if not pairs:
        return times
    plain = np.delete(np.arange(len(agents)), repeated)
    plain = plain[np.argsort(agents[plain], kind="stable")]
    moves = set(np.sign(np.diff(times.wall[plain]))[np.diff(agents[plain]) == 0].tolist()) - {0}
    if len(moves) != 1:
        raise InputError(
            f"its time came twice in {zone.key}, where the clocks went back, and the rows are not in order of time",
            cure=WRITE_OFFSETS,
            place=times.cells.place(repeated[0]),
        )
    second, offsets = [rows[-1 if moves == {1} else 0] for rows in pairs], times.offsets.copy()
    offsets[second] = later[second]
    return replace(times, offsets=offsets)
