"""Reads a column of times into whole microseconds ("ticks"): plain numbers, or dates in most written forms.

No message quotes a cell, because in a misaligned row it may be a measurement.
"""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta, timezone
from itertools import islice
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells, distinct
from dpblocks.tabular.numeric_cells import Mark, is_number, read_each
from dpblocks.tabular.records.whole_hours import whole_hours
from dpblocks.theory.arrays import Indices

Ticks: TypeAlias = NDArray[np.int64]  # microseconds since 1970, or millionths of a plain number
Order: TypeAlias = Literal["day_first", "month_first"]
Weeks: TypeAlias = Literal["iso", "cdc"]

SECOND = 10**6
DAY = 86_400 * SECOND
LARGEST = 3 * 10**12  # so that the ticks between any two numbers fit in 64 bits
EPOCH = datetime(1970, 1, 1)
TICK = timedelta(microseconds=1)
NO_OFFSET = np.iinfo(np.int64).min
SET_WEEKS = "If the weeks are the CDC's (MMWR), set 'weeks: cdc' under 'data'."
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
WEEK = re.compile(r"(\d{4})([-/ ]?)(?:w|week) ?(\d\d?)", re.IGNORECASE)
COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)[.日]?)?")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ](\d{4})")
NAMED_MONTH = re.compile(
    r"(?:(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?)?([a-z]{3,9})\.?[-/ ]?(?:(\d\d?)(?:st|nd|rd|th)?,? )?(\d{4}|\d\d)"
)


@dataclass(frozen=True)
class TimeFormat:
    """What is known of how times are written. With `infer`, what is not known is inferred from the whole column.

    Without it each cell is read by itself, as it must be where the presence of a row is private.
    """

    are_dates: bool | None = None
    order: Order | None = None
    weeks: Weeks | None = None
    mark: Mark | None = None
    infer: bool = True
    # Each text's local time and offset, kept from one batch of rows to the next.
    parsed: dict[object, dict[str, tuple[int, int]]] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True)
class Times:
    """Each row's local time (`wall`), and its offset from UTC where that is given.

    `weeks` is set if the times are to be written out as weeks of the year.
    """

    cells: Cells
    wall: Ticks
    offsets: Ticks
    are_dates: bool
    order: Order | None = None
    weeks: Weeks | None = None

    @property
    def instants(self) -> Ticks:
        """The times in UTC, for those that have an offset."""
        return self.wall - np.where(self.offsets == NO_OFFSET, 0, self.offsets)


def read_times(cells: Cells, known: TimeFormat) -> Times:
    """The times in a single column."""
    if not all(cells.texts):
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        raise InputError(cause, cure="Give every row its time.", place=cells.place(cells.texts.index("")))
    if not _are_dates(cells, known):
        return Times(
            cells, _numbers(cells, known.mark), np.full(len(cells.texts), NO_OFFSET), are_dates=False
        )
    hours, past_the_hour = whole_hours(cells.texts)
    texts, first_rows, labels = distinct(hours)
    if known.infer:
        known = replace(known, order=known.order or _order(texts, first_rows, cells))
        known = replace(known, weeks=known.weeks or _weeks(texts))
    reader = _DateReader(cells, known)
    parsed = known.parsed.setdefault((known.order, known.weeks), {})
    for text, row in zip(texts, first_rows.tolist(), strict=True):
        if text not in parsed:
            moment = reader.moment(text, row)
            offset = moment.utcoffset()
            parsed[text] = (
                (moment.replace(tzinfo=None) - EPOCH) // TICK,
                NO_OFFSET if offset is None else offset // TICK,
            )
    wall, offsets = np.array([parsed[text] for text in texts], np.int64).reshape(-1, 2).T
    weeks = known.weeks or ("iso" if known.infer and reader.has_loose_weeks else None)
    return Times(cells, wall[labels] + past_the_hour, offsets[labels], True, known.order, weeks)


def is_date(text: str) -> bool:
    """Whether a column's name is a date, with either the day or the month first."""
    cells = Cells("", ",", ("",), np.ones(1, np.intp), [text])
    for order in get_args(Order) if _are_dates(cells, TimeFormat()) and re.search(r"\d", text) else ():
        with suppress(InputError):
            return read_times(cells, TimeFormat(order=order)).are_dates
    return False


def _are_dates(cells: Cells, known: TimeFormat) -> bool:
    """Whether they are dates or plain numbers. 20240131 is a date, unless numbers are expected."""
    if known.are_dates is not None and not known.infer:
        return known.are_dates
    sample = list(islice(dict.fromkeys(cells.texts), 200))
    compact = 2 * sum(bool(COMPACT_DATE.fullmatch(text)) for text in sample) > len(sample)
    return (compact and known.are_dates is not False) or 2 * sum(map(is_number, sample)) <= len(sample)


def _numbers(cells: Cells, mark: Mark | None) -> Ticks:
    values = read_each(cells, mark, TIME_FORMS)[:, 0]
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


def _weeks(texts: list[str]) -> Weeks | None:
    """ "cdc" if some year has a week 53 that only the CDC's calendar gives it."""
    years = [int(found[1]) for text in texts if text.endswith("53") and (found := WEEK.fullmatch(text))]
    has_extra_week = any(
        weeks_in(year, "cdc") > weeks_in(year, "iso") for year in years if 1000 <= year < 9000
    )
    return "cdc" if has_extra_week else None


def first_monday(year: int, weeks: Weeks) -> date:
    """The Monday of week 1, which is the week of 4 January. An ISO week starts on Monday, the CDC's on Sunday."""
    day = date(year, 1, 4 if weeks == "iso" else 5)
    return day - timedelta(days=day.weekday())


def weeks_in(year: int, weeks: Weeks) -> int:
    return (first_monday(year + 1, weeks) - first_monday(year, weeks)).days // 7


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:100]).lower().split())


class _DateReader:
    def __init__(self, cells: Cells, known: TimeFormat) -> None:
        self.cells, self.order, self.weeks, self.infer = cells, known.order, known.weeks, known.infer
        self.has_loose_weeks = False  # weeks that are not written as ISO 8601 has it, so may not be ISO's
        self.days: dict[str, date] = {}

    def moment(self, text: str, row: int) -> datetime:
        try:
            if found := WEEK.fullmatch(text):
                return self._week(found)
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
                cure=SET_WEEKS if WEEK.fullmatch(text) else TIME_FORMS,
                place=self.cells.place(row),
            ) from None
        return moment

    def _week(self, found: re.Match[str]) -> datetime:
        year, week, weeks = int(found[1]), int(found[3]), self.weeks or "iso"
        if not (1000 <= year < 9000 and 1 <= week <= weeks_in(year, weeks)):
            raise ValueError
        self.has_loose_weeks |= found[2] == " "
        return datetime.combine(first_monday(year, weeks) + timedelta(weeks=week - 1), time())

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
            if order is None and min(first, second) > 0 and (max(first, second) <= 12 or not self.infer):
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
