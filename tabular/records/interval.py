"""Units of time, and a table's sampling interval: parsed from `step`, or inferred from its times."""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ticks: TypeAlias = NDArray[np.int64]  # microseconds since 1970, or millionths of a plain number
Unit: TypeAlias = Literal["number", "time", "day", "month"]

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
LARGEST = 3 * 10**12  # so that the ticks between any two numbers fit in 64 bits
# Largest first within each unit. Days and months follow the calendar, whatever the clocks do.
UNITS: dict[str, tuple[Unit, int]] = {
    "": ("number", SECOND),
    "year": ("month", 12),
    "month": ("month", 1),
    "week": ("day", 7),
    "day": ("day", 1),
    "hour": ("time", HOUR),
    "min": ("time", MINUTE),
    "s": ("time", SECOND),
    "ms": ("time", SECOND // 1000),
}
ALIASES = {"y": "year", "w": "week", "d": "day", "h": "hour", "minute": "min", "second": "s", "sec": "s"}
DAILY_SLACK = 3 * HOUR


@dataclass(frozen=True)
class Interval:
    """A length of time: `size` calendar months, calendar days, microseconds, or millionths of a plain number."""

    unit: Unit
    size: int

    @classmethod
    def parse(cls, text: str) -> Interval | None:
        found = re.fullmatch(r"(\d{1,13}(?:\.\d{1,20})?(?:e-?\d\d?)?)? ?([a-z]*)", text.strip().lower())
        if not found or not found[0]:
            return None
        name = found[2] if found[2] in UNITS else found[2].removesuffix("s")
        if (known := UNITS.get(ALIASES.get(name, name))) is None:
            return None
        size = Decimal(found[1] or 1) * known[1]
        if not 1 <= size < LARGEST * SECOND or (known[0] in ("day", "month") and size % 1):
            return None
        return cls(known[0], round(size))

    def __str__(self) -> str:
        choices = [(name, size) for name, (unit, size) in UNITS.items() if unit == self.unit]
        name, size = next((one for one in choices if self.size % one[1] == 0), choices[-1])
        plural = "s" if self.size != size and len(name) > 2 and name != "min" else ""
        return f"{Decimal(self.size) / size:f} {name}{plural}".strip()

    @property
    def follows_calendar(self) -> bool:
        return self.unit in ("day", "month")

    def positions(self, ticks: Ticks) -> Ticks:
        """Times counted in this step's unit."""
        if self.unit == "month":
            return ticks.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        return ticks // DAY if self.unit == "day" else ticks

    def ticks(self, positions: Ticks) -> Ticks:
        """The time at which each position begins."""
        if self.unit == "month":
            return positions.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
        return positions * DAY if self.unit == "day" else positions


ONE_DAY, ONE_WEEK, ONE_MONTH = Interval("day", 1), Interval("day", 7), Interval("month", 1)


def ascending(values: Ticks) -> Ticks:
    """The different values in order. np.unique hashes them, which takes many times as long."""
    values = np.sort(values)
    return np.compress(np.append(True, values[1:] != values[:-1])[: len(values)], values)


def commonest(values: Ticks) -> int:
    """The smallest of the most frequent values."""
    unique, counts = np.unique(values, return_counts=True)
    return int(unique[counts.argmax()])


def infer_step(wall: Ticks, instants: Ticks, are_dates: bool) -> Interval | None:
    """The step that two or more times show. Times about a day apart are daily, and one in each month is monthly."""
    wall, instants = ascending(wall), ascending(instants)
    if len(instants) < 2:
        return None
    if not are_dates:
        return Interval("number", _spacing(instants))
    days, spacing = ascending(wall // DAY), _spacing(instants)
    near_days = abs(spacing - max(round(spacing / DAY), 1) * DAY) <= DAILY_SLACK
    irregular = len(instants) == 2 or (np.diff(instants) % spacing).any()
    once_a_day = len(days) == len(wall) and spacing > 12 * HOUR
    if len(days) == 1 or not (spacing % DAY == 0 or (irregular and (near_days or once_a_day))):
        return Interval("time", spacing)
    months = ONE_MONTH.positions(days * DAY)
    day_of_month = days - ONE_MONTH.ticks(months) // DAY
    month_ends = ONE_MONTH.positions((days + 1) * DAY) > months
    if len(ascending(months)) == len(days) and ((day_of_month == day_of_month.max()) | month_ends).all():
        return Interval("month", _spacing(months))
    return Interval("day", _spacing(days))


def _spacing(positions: Ticks) -> int:
    """The usual distance; or the shortest, where it is common and the others are gaps in it."""
    distances = np.diff(positions)
    shortest = int(distances.min())
    if not (distances % shortest).any() and (distances == shortest).mean() >= 0.25:
        return shortest
    return commonest(distances)
