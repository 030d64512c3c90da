"""Reads times into whole microseconds ("ticks"): plain numbers, or dates in most written forms.

Each cell is read by itself, given a `TimeFormat`. No message quotes a cell, because in a misaligned row it may be a
measurement.
"""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta, timezone
from itertools import islice
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells, distinct
from dpblocks.tabular.numeric_cells import Mark, is_number, read_each
from dpblocks.tabular.records.interval import LARGEST, ONE_DAY, ONE_MONTH, ONE_WEEK, SECOND, Interval, Ticks
from dpblocks.tabular.records.whole_hours import whole_hours
from dpblocks.theory.arrays import Indices

Order: TypeAlias = Literal["day_first", "month_first"]
Weeks: TypeAlias = Literal["iso", "cdc"]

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
    r"(?:,? |t|_|(?<=[a-z]\d{4}):)(\d\d?)(?:[:h](\d\d)|(?= ?[ap]\.?m))"
    r"(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|(?:utc|gmt)?([-+])(\d\d?)(?::?(\d\d))?)?$"
)
POINTED_TIME = re.compile(r"(?<=[-/.]\d\d[ T]\d\d)\.\d\d(\.\d\d)?(?!\d)")
ISO_DAY = re.compile(r"\d{4}(-?)(?:\d\d\1\d\d|W\d\d\1\d)(?=$|[T ])")
ISO_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
WEEK = re.compile(r"(\d{4})([-/ ]?)(?:w|week) ?(\d\d?)", re.IGNORECASE)
YEAR_CODE = re.compile(r"((?:19|20)\d\d)()([0-5]\d)")  # 202405, with the same groups as WEEK
MONTH_CODE = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)?")  # 202405, or 2024 for the whole year
COMPACT_DATE = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
DAY_NUMBER, MONTH_NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
# Not among them: 2024.01, which is a number, and Jan-24, which may be a month of 2024 or a day of January.
CALENDAR_FORMS = [
    COMPACT_DATE,
    re.compile(r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?"),
    re.compile(r"(?P<year>\d{4})(?:[-/年]|[- ]?m) ?(?P<month>\d\d?)月?"),
    re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])"),
    re.compile(r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})"),
    re.compile(rf"{DAY_NUMBER}[-/ ]?{MONTH_NAME}[-/ ]?(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{MONTH_NAME}[-/ ]?{DAY_NUMBER},? (?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{MONTH_NAME}[-/ ]?(?P<year>\d{{4}})"),
    re.compile(rf"(?P<year>\d{{4}})[-/ ]{MONTH_NAME}(?:[-/ ]{DAY_NUMBER})?"),
]


class CellTime(NamedTuple):
    """What one cell says: a local time, its offset from UTC, and the day, week or months that it names, if any."""

    wall: int
    offset: int = NO_OFFSET
    period: Interval | None = None


@dataclass(frozen=True)
class TimeFormat:
    """What is known of how times are written. With `infer`, what is not known is inferred from the whole column.

    Without it each cell is read by itself, as it must be where the presence of a row is private. `year_code` is what
    the last two digits of 202405 count. With `on_mondays`, a CDC week is put at its Monday, and not at its start.
    """

    are_dates: bool | None = None
    order: Order | None = None
    weeks: Weeks | None = None
    mark: Mark | None = None
    infer: bool = True
    year_code: Literal["week", "month"] | None = None
    on_mondays: bool = False
    # Kept from one batch of rows to the next.
    parsed: dict[object, dict[str, CellTime]] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True)
class Times:
    """Each row's local time (`wall`), and its offset from UTC where that is given.

    `format` is how they were read. `period` is the day, week or months that each cell names, if all name the same.
    """

    cells: Cells
    wall: Ticks
    offsets: Ticks
    format: TimeFormat
    period: Interval | None = None

    @property
    def are_dates(self) -> bool:
        return bool(self.format.are_dates)

    @property
    def instants(self) -> Ticks:
        """The times in UTC, for those that have an offset."""
        return self.wall - np.where(self.offsets == NO_OFFSET, 0, self.offsets)


def read_times(cells: Cells, known: TimeFormat) -> Times:
    """The times in a single column."""
    if not all(cells.texts):
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        raise InputError(cause, cure="Give every row its time.", place=cells.place(cells.texts.index("")))
    if not _are_dates(cells.texts, known):
        no_offsets = np.full(len(cells.texts), NO_OFFSET)
        return Times(cells, _numbers(cells, known.mark), no_offsets, replace(known, are_dates=False))
    hours, past_the_hour = whole_hours(cells.texts)
    texts, first_rows, labels = distinct(hours)
    known = replace(known, are_dates=True)
    if known.infer:
        order = known.order or _order(texts, first_rows, cells)
        known = replace(known, order=order, weeks=known.weeks or _weeks(texts, known))
    parsed = known.parsed.setdefault(known, {})
    for text, row in zip(texts, first_rows.tolist(), strict=True):
        if text not in parsed:
            try:
                parsed[text] = read_time(text, known)
            except ValueError as error:
                raise _unreadable(error, cells, row, known) from None
    found = [parsed[text] for text in texts]
    wall = np.array([one.wall for one in found], np.int64)[labels] + past_the_hour
    offsets = np.array([one.offset for one in found], np.int64)[labels]
    period = found[0].period if found and all(one.period == found[0].period for one in found) else None
    return Times(cells, wall, offsets, known, period)


def is_date(text: str) -> bool:
    """Whether a column's name is a date, with either the day or the month first."""
    for order in get_args(Order) if _are_dates([text], TimeFormat()) else ():
        with suppress(ValueError):
            return bool(read_time(text, TimeFormat(order=order, weeks=_weeks([text], TimeFormat()))))
    return False


def _are_dates(texts: list[str], known: TimeFormat) -> bool:
    """Whether a column holds dates or plain numbers. 20240131 is a date, unless numbers are expected."""
    if known.are_dates is not None and not known.infer:
        return known.are_dates
    sample = list(islice(dict.fromkeys(texts), 200))
    forms = {None: [COMPACT_DATE], "week": [COMPACT_DATE, YEAR_CODE], "month": [COMPACT_DATE, MONTH_CODE]}
    compact = 2 * sum(any(form.fullmatch(text) for form in forms[known.year_code]) for text in sample) > len(
        sample
    )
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


def _weeks(texts: list[str], known: TimeFormat) -> Weeks | None:
    """How weeks are numbered: as the CDC does, if some year has a week 53 that only its calendar has.

    None if there are no weeks, or only ones such as 2024-W05, which ISO 8601 makes dates.
    """
    weeks = [found for text in texts if (found := _week_in(text, known))]
    long_years = [int(found[1]) for found in weeks if found[3] == "53"]
    if any(has_week(year, 53, "cdc") and not has_week(year, 53, "iso") for year in long_years):
        return "cdc"
    return "iso" if any(found[2] == " " or found[0].isdigit() for found in weeks) else None


def _week_in(text: str, known: TimeFormat) -> re.Match[str] | None:
    return WEEK.fullmatch(text) or (YEAR_CODE.fullmatch(text) if known.year_code == "week" else None)


def week_start(year: int, week: int, weeks: Weeks) -> date:
    """ISO's weeks start on Monday, and the CDC's on Sunday. Week 1 is the one that holds 4 January."""
    day = date(year, 1, 4)
    return day + timedelta(weeks=week - 1, days=-((day.weekday() + (weeks == "cdc")) % 7))


def has_week(year: int, week: int, weeks: Weeks) -> bool:
    """A week belongs to the year that holds its fourth day."""
    return 1000 <= year < 9000 and (week_start(year, week, weeks) + timedelta(days=3)).year == year


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text[:100]).lower().lstrip("'").split())


class AmbiguousDateError(ValueError):
    """Either the day or the month may come first."""


def _unreadable(error: ValueError, cells: Cells, row: int, known: TimeFormat) -> InputError:
    if isinstance(error, AmbiguousDateError):
        cause = "its dates are ambiguous: as in 01/02/2024, either the day or the month may come first"
        cure = "Set 'dates: day_first' or 'dates: month_first' under 'data'."
    else:
        order = f" with the {known.order.replace('_', ' ')}" if known.order else ""
        cause = f"the cell in column {quote(cells.names[0])} is not a valid date{order}"
        cure = SET_WEEKS if _week_in(cells.texts[row], known) and known.weeks != "cdc" else TIME_FORMS
    return InputError(cause, cure=cure, place=cells.place(row))


def read_time(text: str, known: TimeFormat) -> CellTime:
    """One date, with or without a time of day. Raises ValueError if it is none."""
    try:
        start, period = _start_and_period(text, known)
    except OverflowError:
        raise ValueError from None
    if not 1000 <= start.year < 9000:
        raise ValueError
    offset = start.utcoffset()
    wall = (start.replace(tzinfo=None) - EPOCH) // TICK
    return CellTime(wall, NO_OFFSET if offset is None else offset // TICK, period)


def _start_and_period(text: str, known: TimeFormat) -> tuple[datetime, Interval | None]:
    text = POINTED_TIME.sub(
        lambda found: found[0].replace(".", ":"), text
    )  # Python reads 10.30 as 10:00:00.3
    if found := ISO_DAY.match(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text), ONE_DAY if found[0] == text else None
    text = WEEKDAY.sub("", _plain(text))
    clock = TIME_OF_DAY.search(text)
    day, period = _period(text[: clock.start()] if clock else text, known)
    if clock is None:
        return datetime.combine(day, time()), period
    hours, minutes, seconds, fraction, half, zone, sign, zone_hours, zone_minutes = clock.groups("")
    hour = int(hours)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    elif hour == 24 and not (minutes + seconds + fraction).strip("0"):
        day, hour = day + timedelta(days=1), 0
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    tzinfo = timezone(-offset if sign == "-" else offset) if zone else None
    time_of_day = time(hour, int(minutes or 0), int(seconds or 0), int(fraction.ljust(6, "0")[:6]))
    return datetime.combine(day, time_of_day, tzinfo), None


def _period(text: str, known: TimeFormat) -> tuple[date, Interval]:
    """The first day and the length of the day, week, month, quarter, year or range of days that a text names."""
    if found := YEAR_LAST.fullmatch(text):
        first, second = int(found[1]), int(found[3])
        # Those who write points put the day first.
        order = known.order or ("day_first" if found[2] == "." or first == second else None)
        if order is None and min(first, second) > 0 and (max(first, second) <= 12 or not known.infer):
            raise AmbiguousDateError
        return date(_year(found[4]), *((second, first) if order == "day_first" else (first, second))), ONE_DAY
    if found := _week_in(text, known):
        year, week, weeks = int(found[1]), int(found[3]), known.weeks or "iso"
        if not has_week(year, week, weeks):
            raise ValueError
        return week_start(year, week, weeks) + timedelta(weeks == "cdc" and known.on_mondays), ONE_WEEK
    for form in [*CALENDAR_FORMS, MONTH_CODE] if known.year_code == "month" else CALENDAR_FORMS:
        if found := form.fullmatch(text):
            year, month, day, quarter = (
                _year(found["year"]),
                *map(found.groupdict().get, ("month", "day", "quarter")),
            )
            if not month:
                return date(year, 3 * int(quarter or 1) - 2, 1), Interval("month", 3 if quarter else 12)
            return date(
                year, MONTH_NUMBERS.get(month) or int(month), int(day or 1)
            ), ONE_DAY if day else ONE_MONTH
    if (found := ISO_RANGE.fullmatch(text)) and found[1] <= found[2]:
        start, end = date.fromisoformat(found[1]), date.fromisoformat(found[2]) + timedelta(days=1)
        if start.day == end.day == 1:
            return start, Interval("month", 12 * (end.year - start.year) + end.month - start.month)
        return start, Interval("day", (end - start).days)
    raise ValueError


def _year(digits: str) -> int:
    """Two digits stand for a year from 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100
