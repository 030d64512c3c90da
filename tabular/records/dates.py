"""Reads a column of times into whole microseconds ("ticks"), and writes ticks back as numbers or ISO dates.

No message quotes a cell, because in a misaligned row it may be a measurement.
"""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.csv_table import Cells, distinct
from dpblocks.tabular.numeric_cells import Mark, is_number, read_numbers
from dpblocks.theory.arrays import Indices

Ticks: TypeAlias = NDArray[np.int64]  # microseconds since 1970, or millionths of a plain number
Order: TypeAlias = Literal["day_first", "month_first"]

SECOND = 10**6
DAY = 86_400 * SECOND
LARGEST = 3 * 10**12  # so that the ticks between any two numbers fit in 64 bits
EPOCH = datetime(1970, 1, 1)
TICK = timedelta(microseconds=1)
NO_OFFSET = np.iinfo(np.int64).min
SET_DECIMAL = "Set 'decimal' under 'data' to '.' or ','."
TIME_FORMS = "Write times as numbers, as 2024-01-31 or as 2024-01-31 18:00, and remove any row of totals."

MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
TIME_OF_DAY = re.compile(
    r"(?:,? |t|_)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|(?:utc|gmt)?([-+])(\d\d?)(?::?(\d\d))?)?$"
)
COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)[.日]?)?")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ](\d{4})")
NAMED_MONTH = re.compile(
    r"(?:(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?)?([a-z]{3,9})\.?[-/ ]?(?:(\d\d?)(?:st|nd|rd|th)?,? )?(\d{4}|\d\d)"
)


@dataclass(frozen=True)
class Times:
    """Each row's time as the clock on the wall showed it, and that clock's lead over UTC where it is given."""

    cells: Cells
    wall: Ticks
    offsets: Ticks
    are_dates: bool
    order: Order | None = None


def read_times(cells: Cells, order: Order | None, mark: Mark | None, *, numbers: bool) -> Times:
    """The times in a single column. With `numbers`, 20240131 is not taken for a date."""
    texts, first_rows, labels = distinct(cells.texts)
    if "" in texts:
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        raise InputError(cause, cure="Give every row its time.", place=cells.place(cells.texts.index("")))
    sample = texts[:200]
    compact = not numbers and 2 * sum(bool(COMPACT_DATE.fullmatch(text)) for text in sample) > len(sample)
    if not compact and 2 * sum(map(is_number, sample)) > len(sample):
        return Times(cells, _numbers(cells, mark), np.full(len(labels), NO_OFFSET), are_dates=False)
    reader = _DateReader(cells, order or _order(texts, first_rows, cells))
    moments = [reader.moment(text, row) for text, row in zip(texts, first_rows.tolist(), strict=True)]
    offsets = np.array([NO_OFFSET if (lead := one.utcoffset()) is None else lead // TICK for one in moments])
    zoned_epoch = EPOCH.replace(tzinfo=UTC)
    wall = np.array([(one - (zoned_epoch if one.tzinfo else EPOCH)) // TICK for one in moments])
    wall += np.where(offsets == NO_OFFSET, 0, offsets)
    return Times(cells, wall[labels], offsets[labels], are_dates=True, order=reader.order)


def _numbers(cells: Cells, mark: Mark | None) -> Ticks:
    values = read_numbers(cells, mark, cures=(SET_DECIMAL, TIME_FORMS)).values[:, 0]
    usable = np.abs(values) < LARGEST
    if not usable.all():
        cause = f"the time in column {quote(cells.names[0])} is missing, or past the limit of {LARGEST:.0e}"
        raise InputError(cause, cure="Number the steps, or write dates.", place=cells.place(usable.argmin()))
    whole = np.floor(values)
    ticks: Ticks = whole.astype(np.int64) * SECOND + np.rint((values - whole) * SECOND).astype(np.int64)
    return ticks


def _order(texts: list[str], rows: Indices, cells: Cells) -> Order | None:
    """Whether the day or the month comes first, if any date shows it."""
    evidence: dict[Order, int] = {}
    for text, row in zip(texts, rows.tolist(), strict=True):
        if text[4:5] != "-" or not text[:4].isdigit():
            found = YEAR_LAST.match(WEEKDAY.sub("", _plain(text)))
            if found and (int(found[1]) > 12) != (int(found[3]) > 12):
                evidence.setdefault("day_first" if int(found[1]) > 12 else "month_first", row)
    if len(evidence) == 2:
        raise InputError(
            f"has the month before the day, but line {cells.lines[evidence['day_first']]} has the day first",
            cure="Write all the dates alike, at best as 2024-01-31.",
            place=cells.place(evidence["month_first"]),
        )
    return next(iter(evidence), None)


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:100]).lower().split())


class _DateReader:
    def __init__(self, cells: Cells, order: Order | None) -> None:
        self.cells, self.order = cells, order
        self.days: dict[str, date] = {}

    def moment(self, text: str, row: int) -> datetime:
        try:
            try:
                # Python takes any character after a date to begin a time of day.
                if not (len(text) <= 10 or text[10] in "T " or text[8] == "T"):
                    raise ValueError
                moment = datetime.fromisoformat(text)
            except ValueError:
                moment = self._written(WEEKDAY.sub("", _plain(text)), row)
            if not 1000 <= moment.year < 9000:
                raise ValueError
        except (ValueError, KeyError, OverflowError):
            order = f" with the {self.order.replace('_', ' ')}" if self.order else ""
            raise InputError(
                f"the cell in column {quote(self.cells.names[0])} is not a valid date{order}",
                cure=TIME_FORMS,
                place=self.cells.place(row),
            ) from None
        return moment

    def _written(self, text: str, row: int) -> datetime:
        clock = TIME_OF_DAY.search(text)
        written = text[: clock.start()] if clock else text
        day = self.days.get(written) or self.days.setdefault(written, self._day(written, row))
        if clock is None:
            return datetime(day.year, day.month, day.day)
        hours, minutes, seconds, fraction, half, zone, sign, zone_hours, zone_minutes = clock.groups("")
        hour = int(hours)
        if half and hour <= 12:
            hour = hour % 12 + 12 * (half == "p")
        elif hour == 24 and not (minutes + seconds + fraction).strip("0"):
            day, hour = day + timedelta(days=1), 0
        lead = zone and timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        fields = hour, int(minutes), int(seconds or 0), int(fraction.ljust(6, "0")[:6])
        tzinfo = None if isinstance(lead, str) else timezone(-lead if sign == "-" else lead)
        return datetime(day.year, day.month, day.day, *fields, tzinfo)

    def _day(self, text: str, row: int) -> date:
        if found := YEAR_LAST.fullmatch(text):
            first, second = int(found[1]), int(found[3])
            # Those who write points put the day first.
            order = self.order or ("day_first" if found[2] == "." or first == second else None)
            if order is None and 0 < min(first, second) <= max(first, second) <= 12:
                raise InputError(
                    "its dates are ambiguous: as in 01/02/2024, either the day or the month may come first",
                    cure="Set 'dates: day_first' or 'dates: month_first' under 'data'.",
                    place=self.cells.place(row),
                )
            return date(_year(found[4]), *((second, first) if order == "day_first" else (first, second)))
        if found := YEAR_FIRST.fullmatch(text) or COMPACT_DATE.fullmatch(text):
            if found[3] is None and "." in text:  # a number
                raise ValueError
            return date(int(found[1]), int(found[2]), int(found[3] or 1))
        if found := MONTH_AND_YEAR.fullmatch(text):
            return date(int(found[2]), int(found[1]), 1)
        if found := QUARTER.fullmatch(text):
            return date(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1)
        # Jan-24 may be a month of 2024 or a day of January.
        if (found := NAMED_MONTH.fullmatch(text)) and (found[1] or found[3] or len(found[4]) == 4):
            return date(_year(found[4]), MONTH_NUMBERS[found[2]], int(found[1] or found[3] or 1))
        raise ValueError


def _year(digits: str) -> int:
    """Two digits stand for a year from 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def number_text(ticks: int) -> str:
    whole, part = divmod(abs(ticks), SECOND)
    return "-" * (ticks < 0) + (f"{whole}.{part:06}".rstrip("0") if part else str(whole))


def date_texts(wall: Ticks, offsets: Ticks, sample: str) -> tuple[str, ...]:
    """ISO dates in the style of the text `sample`, with as many digits as they need."""
    colons = re.search(r"\d:\d\d(:\d\d)?", sample)
    coarsest = 0 if colons is None else 2 if colons[1] else 1
    units = (("D", DAY), ("m", 60 * SECOND), ("s", SECOND), ("ms", 1000), ("us", 1))[coarsest:]
    unit = next(unit for unit, size in units if not (wall % size).any())
    texts: list[str] = wall.astype("M8[us]").astype(f"M8[{unit}]").astype(str).tolist()
    if unit == "D":
        return tuple(texts)
    between = "T" if re.search(r"\dT\d", sample) else " "
    endings = {NO_OFFSET: ""} | ({0: "Z"} if sample.endswith("Z") else {})
    for offset in set(offsets.tolist()) - set(endings):
        hours, minutes = divmod(abs(offset) // (60 * SECOND), 60)
        endings[offset] = f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
    pairs = zip(texts, offsets.tolist(), strict=True)
    return tuple(text.replace("T", between) + endings[offset] for text, offset in pairs)
