"""Brings times that are spread over several columns into one: a year and a week, say, or dates across the header."""

import re
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.numeric_cells import is_number
from dpblocks.tabular.records.dates import is_date
from dpblocks.tabular.table import DataTable

# What the whole number after a year counts, by a word in its column's name; and how such a time is written.
PARTS_OF_A_YEAR = {
    re.compile(r"week|wk|woche|kw|sem[ae]|settim", re.IGNORECASE): "{} W{}",
    re.compile(r"mon|mois|mes|maand", re.IGNORECASE): "{}-{}",
    re.compile(r"quart|qtr|trim", re.IGNORECASE): "{} Q{}",
}
CLOCK_HEADER = re.compile(r"\D{0,20}?(\d\d?):(\d\d)(?::00)?( ?[ap]m)?(?: ?- ?\d\d?:\d\d)?", re.IGNORECASE)
NUMBERED = re.compile(r"(\D{0,20})(\d\d?)(?:[.,]0)?")
HOURS = re.compile(r"\d\d?(?:[.,]\d+)?")
PARTS_OF_A_DAY = (24, 48, 96)
MINUTES_IN_A_DAY = 24 * 60


def joined(cells: Cells) -> Cells:
    """Several columns as one time: the date, or the year with a week, a month or a month and a day; then the hour."""
    if len(cells.names) == 1:
        return cells
    form = next((form for word, form in PARTS_OF_A_YEAR.items() if word.search(cells.names[1])), None)
    rows = zip(*map(cells.column, range(len(cells.names))), strict=True)
    texts = [
        f"{row[0]} {row[1]}" if len(row) == 2 and ":" in row[1] else _one_time(row, form) for row in rows
    ]
    if None in texts:
        raise InputError(
            f"it is not clear what column {quote(cells.names[1])} counts, after the year",
            cure="Put 'week', 'month' or 'quarter' in its name.",
            place=cells.place(texts.index(None)),
        )
    return replace(cells, names=(" ".join(cells.names),), texts=[text or "" for text in texts])


def _one_time(row: tuple[str, ...], form: str | None) -> str | None:
    day, *rest = (part.removesuffix(".0") for part in row)
    if len(day) == 4 and day.isdecimal() and rest[0]:
        if not rest[0].isdecimal():  # such as Jan, W05 or Q1
            named = rest[0].isalpha()
            day, rest = (" ".join([*rest[:2], day]), rest[2:]) if named else (f"{day} {rest[0]}", rest[1:])
        elif len(rest) > 1:
            day, rest = f"{day}-{rest[0]}-{rest[1]}", rest[2:]
        else:
            return form and form.format(day, rest[0])
    if rest and all(part.isdecimal() for part in rest):
        rest = [":".join(part.zfill(2) for part in [*rest, "0"][: max(len(rest), 2)])]
    return " ".join([day, *rest]).strip()


@dataclass(frozen=True)
class Across:
    """The columns of a table that has times across its header, and the time that each stands for."""

    positions: list[int]
    times: list[str]
    only_numbered: bool = False  # as h1 to h24 are, which may be agents as well as hours

    def unpivoted(self, cells: Cells, time: str, measurement: str) -> Cells:
        """A row for each value. `cells` end with these columns, which become two: the time and the measurement."""
        keys, count = len(cells.names) - len(self.times), len(self.times)
        table = np.array(cells.texts, dtype=object).reshape(-1, len(cells.names))
        rows = np.empty((len(table), count, keys + 2), dtype=object)
        rows[:, :, :keys], rows[:, :, keys], rows[:, :, -1] = (
            table[:, None, :keys],
            self.times,
            table[:, keys:],
        )
        names = (*cells.names[:keys], time, measurement)
        return replace(cells, names=names, lines=np.repeat(cells.lines, count), texts=rows.ravel().tolist())


def dates_across(table: DataTable) -> Across | None:
    """The columns whose names are dates; or else, if there are several, those whose names are numbers."""
    for is_time, least in ((is_date, 1), (is_number, 2)):
        positions = [index for index, name in enumerate(table.header) if is_time(name)]
        if len(positions) >= least:
            return Across(positions, [table.header[index] for index in positions])
    return None


def hours_across(table: DataTable) -> Across | None:
    """The columns whose names are times of day: 0:00, 0:30, ...; 0.0, 0.5, ...; or 24, 48 or 96 such as hh_0, hh_1."""
    clocks = {
        index: found for index, name in enumerate(table.header) if (found := CLOCK_HEADER.fullmatch(name))
    }
    if len(clocks) > 1:
        return _at_minutes(list(clocks), _with_midnight_placed([*map(_minutes, clocks.values())], table))
    hours = {
        index: name.replace(",", ".") for index, name in enumerate(table.header) if HOURS.fullmatch(name)
    }
    minutes = [round(60 * float(name)) for name in hours.values()]
    if any(one % 60 for one in minutes) and not MINUTES_IN_A_DAY % len(minutes):
        step = MINUTES_IN_A_DAY // len(minutes)
        if sorted(minutes) in ([*range(first, first + MINUTES_IN_A_DAY, step)] for first in (0, step)):
            return _at_minutes(list(hours), minutes)
    runs: dict[str, dict[int, int]] = {}
    for index, name in enumerate(table.header):
        if found := NUMBERED.fullmatch(name):
            runs.setdefault(found[1], {})[int(found[2])] = index
    for run in runs.values():
        if len(run) in PARTS_OF_A_DAY and min(run) <= 1 and max(run) - min(run) == len(run) - 1:
            minutes = [*range(0, MINUTES_IN_A_DAY, MINUTES_IN_A_DAY // len(run))]
            return replace(_at_minutes([run[number] for number in sorted(run)], minutes), only_numbered=True)
    return None


def _at_minutes(positions: list[int], minutes: list[int]) -> Across:
    return Across(positions, [f"{one // 60}:{one % 60:02}" for one in minutes])


def _minutes(clock: re.Match[str]) -> int:
    hour, half = int(clock[1]), (clock[3] or "").strip().lower()
    return 60 * (hour % 12 + 12 * (half == "pm") if half else hour) + int(clock[2])


def _with_midnight_placed(minutes: list[int], table: DataTable) -> list[int]:
    """0:00 is the end of the day if its column is beside the latest time, as in 0:30, ..., 23:30, 0:00."""
    if minutes.count(0) != 1 or len(minutes) < 3:
        return minutes
    at, others = minutes.index(0), [one for one in minutes if one]
    beside = minutes[max(at - 1, 0) : at + 2]
    if (min(others) in beside) == (max(others) in beside):
        cause = "is ambiguous: its column for 0:00 may be the start of the day or the end"
        raise InputError(cause, cure="Put the columns in order of time.", place=table.place)
    return minutes if min(others) in beside else [one or MINUTES_IN_A_DAY for one in minutes]
