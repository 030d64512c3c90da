"""Converts between local times and UTC, including the hours that daylight saving time skips or repeats."""

from dataclasses import replace
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.tabular.records.dates import EPOCH, NO_OFFSET, TICK, Ticks, Times
from dpblocks.theory.arrays import Indices

WRITE_OFFSETS = "Write the times with their offsets, as in 2024-10-27 02:30+01:00."


def offsets_at(instants: Ticks, zone: ZoneInfo) -> Ticks:
    """The zone's lead over UTC at each instant."""
    epoch = EPOCH.replace(tzinfo=UTC)
    unique, labels = np.unique(instants, return_inverse=True)
    leads = [(epoch + TICK * one).astimezone(zone).utcoffset() or timedelta() for one in unique.tolist()]
    return np.array([lead // TICK for lead in leads], dtype=np.int64)[labels]


def on_local_clocks(times: Times, zone: ZoneInfo) -> Times:
    """Times that have an offset, as the zone's clocks showed them."""
    given = times.offsets != NO_OFFSET
    wall, offsets = times.wall.copy(), times.offsets.copy()
    instants = wall[given] - offsets[given]
    offsets[given] = offsets_at(instants, zone)
    wall[given] = instants + offsets[given]
    return replace(times, wall=wall, offsets=offsets)


def with_offsets(times: Times, zone: ZoneInfo, agents: Indices) -> Times:
    """Every time with its offset in this zone."""
    rows = np.flatnonzero(times.offsets == NO_OFFSET)
    unique, labels = np.unique(times.wall[rows], return_inverse=True)
    moments = [EPOCH + TICK * one for one in unique.tolist()]
    before, after = (
        np.array([(zone.utcoffset(one) or timedelta()) // TICK for one in some], dtype=np.int64)[labels]
        for some in (moments, [one.replace(fold=1) for one in moments])
    )
    if (before < after).any():
        raise InputError(
            f"its time never came in {zone.key}, where the clocks went forward over it",
            cure="Remove the row, or check 'timezone' under 'data'.",
            place=times.cells.place(rows[(before < after).argmax()]),
        )
    offsets = times.offsets.copy()
    offsets[rows] = before
    if (twice := before > after).any():
        second = _second_pass(times, rows[twice], agents, zone)
        offsets[rows[twice][second]] = after[twice][second]
    return replace(times, offsets=offsets)


def _second_pass(times: Times, repeated: Indices, agents: Indices, zone: ZoneInfo) -> list[bool]:
    """Which rows of an hour that came twice belong to its second pass. Only the order of the rows can tell."""
    plain = np.delete(np.arange(len(agents)), repeated)
    plain = plain[np.argsort(agents[plain], kind="stable")]
    moves = set(np.sign(np.diff(times.wall[plain]))[np.diff(agents[plain]) == 0].tolist()) - {0}
    pairs: dict[tuple[int, int], list[int]] = {}
    for row in repeated.tolist():
        pairs.setdefault((agents[row], times.wall[row]), []).append(row)
    lone = next((rows[0] for rows in pairs.values() if len(rows) == 1), None)
    if lone is not None or len(moves) != 1:
        why = "the rows are not in order of time" if lone is None else "it has only one row"
        raise InputError(
            f"its time came twice in {zone.key}, where the clocks went back, and {why}",
            cure=WRITE_OFFSETS + ("" if lone is None else " Or add a row with no values for the other pass."),
            place=times.cells.place(repeated[0] if lone is None else lone),
        )
    later = {rows[-1 if moves == {1} else 0] for rows in pairs.values()}
    return [row in later for row in repeated.tolist()]
