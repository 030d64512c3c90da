"""The even grid of a table's steps: which step each row is in, which steps are published, and their labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import NO_OFFSET, SET_WEEKS, YEAR_CODE, Times, has_week
from dpblocks.tabular.records.history import Clock, History
from dpblocks.tabular.records.interval import (
    DAY,
    HOUR,
    MINUTE,
    ONE_WEEK,
    SECOND,
    Interval,
    Ticks,
    ascending,
    commonest,
)
from dpblocks.tabular.records.time_labels import date_texts, number_text, week_texts
from dpblocks.tabular.records.time_zones import offsets_at
from dpblocks.theory.arrays import Indices, Mask

MAX_STEPS = 10_000_000
MAX_VALUES = 100_000_000  # steps times channels
JITTER = 0.1  # the part of a stated step by which a time may miss it
FIRST_MONDAY = 4  # in days since 1970 began
SET_STEP = "Set 'step' under 'data', such as 'step: 1 day', 'step: 15 min' or 'step: 1'."
SET_ZONE = "If the clocks changed, set 'timezone' under 'data', such as 'timezone: Europe/Berlin'."
GAP_CURE = (
    "Add the rows, or set 'gaps' under 'data': 'missing' counts such steps, 'close' leaves them out. "
    "If no row means that nothing was counted, set 'absent: 0'."
)


class Unfinished(InputError):
    """The only step of a table is not over, so there is nothing to publish yet."""


def unlike_earlier(times: Times) -> InputError:
    cause = "its times are not of the same kind as those of the earlier tables"
    cure = "Keep to numbers, to local times, or to times with an offset or a 'timezone'."
    return InputError(cause, cure=cure, place=times.cells.place(0) if len(times.wall) else None)


@dataclass(frozen=True)
class Grid:
    """A position is a time in the step's unit (ticks, days or months). A slot is a number of steps from the origin.

    `start` and `end` hold the one time of `from` and `to`. The rows in `blank` have no value, so one that is off the
    grid is left out, as are those in `skipped`.
    """

    times: Times
    agents: Indices
    blank: Mask
    skipped: Mask
    step: Interval
    has_step: bool  # False if there is only one time so far; a step of one tick then stands in
    start: Times | None
    end: Times | None
    data: DataFormat
    history: History | None

    @cached_property
    def clock(self) -> Clock:
        if not self.times.are_dates:
            return "number"
        given = self.times.offsets != NO_OFFSET
        bounds = {bool(bound.offsets[0] != NO_OFFSET) for bound in (self.start, self.end) if bound}
        if self.step.follows_calendar or not (given.any() or any(bounds)):
            return "local"
        if given.any() and not given.all():
            raise InputError(
                f"its time has no offset from UTC, but that on line {self.times.cells.lines[given.argmax()]} has",
                cure="Set 'timezone' under 'data' for the times that have none.",
                place=self.times.cells.place(given.argmin()),
            )
        if not (given.all() and all(bounds)):
            cause = "of its times and 'from' and 'to', some have an offset from UTC and some do not"
            cure = "Set 'timezone' under 'data', such as UTC or Europe/Berlin."
            raise InputError(cause, cure=cure, place=Place(self.times.cells.file))
        return "utc"

    def instants_of(self, times: Times) -> Ticks:
        if self.history and not self.step.follows_calendar and self.history.clock != self.clock:
            raise unlike_earlier(self.times)
        return times.instants if self.clock == "utc" else times.wall

    def position_of(self, bound: Times) -> int:
        return int(self.step.positions(self.instants_of(bound))[0])

    @cached_property
    def positions(self) -> Ticks:
        return self.step.positions(self.instants_of(self.times))

    @cached_property
    def credible(self) -> bool:
        """Whether the column surely holds times, so that a message may show one; numbers could be measurements."""
        if self.times.are_dates:
            return True
        unique, ranks = np.unique(self.positions, return_inverse=True)
        pairs = len(ascending(ranks + len(unique) * self.agents))
        regular = np.abs(np.diff(unique) - self.step.size) <= JITTER * self.step.size
        return 2 * pairs >= len(ranks) and 2 * regular.sum() >= max(len(regular), 1)

    @cached_property
    def slack(self) -> int:
        return int(JITTER * self.step.size) if self.data.step and not self.step.follows_calendar else 0

    @cached_property
    def origin(self) -> int:
        if self.history:
            offset = self.history.first_offset if self.step.follows_calendar else 0
            return int(self.step.positions(np.array([self.history.first + offset]))[0])
        if self.start and self.data.hides_rows:
            return self.position_of(self.start)
        if self.data.lists_events:
            return FIRST_MONDAY - (self.times.format.weeks == "cdc") if self.step.unit == "day" else 0
        phases = ascending(self.positions) % self.step.size
        phase = commonest(phases)
        jitters = (phases != phase).any() and min(phase, self.step.size - phase) <= self.slack
        return 0 if jitters else phase

    @cached_property
    def key_shift(self) -> int:
        """A key is when its step starts; but a lone first time got its key before the step was known."""
        return self.history.first - int(self.starts(np.zeros(1, np.int64))[0]) if self.history else 0

    def starts(self, slots: Ticks) -> Ticks:
        return self.step.ticks(self.origin + slots * self.step.size)

    def nearest_slots(self, positions: Ticks) -> Ticks:
        return (positions - self.origin + self.step.size // 2) // self.step.size

    @cached_property
    def row_slots(self) -> Ticks:
        """An event belongs to the step in which it falls, and any other row to the nearest step."""
        if self.data.lists_events:
            return (self.positions - self.origin) // self.step.size
        return self.nearest_slots(self.positions)

    def slots_of(self, keys: Ticks) -> Ticks:
        return self.nearest_slots(self.step.positions(keys - self.key_shift))

    def first_slot(self, bound: Times) -> int:
        """The first that starts at or after a time."""
        return -((self.origin - self.position_of(bound)) // self.step.size)

    def last_slot(self, bound: Times) -> int:
        """The last that starts at or before a time."""
        return (self.position_of(bound) - self.origin) // self.step.size

    @cached_property
    def declared(self) -> tuple[int | None, int | None]:
        """The first and the last slot that `from` and `to` allow."""
        last = self.last_slot(self.end) - bool(self.held_back) if self.end else None
        return self.first_slot(self.start) if self.start else None, last

    @cached_property
    def held_back(self) -> tuple[str, ...]:
        """A note, if `to` ends inside a step of events. That step would be published for good with part of them.

        Like a date, `to` lasts to the end of the whole number, hour or minute that it names. One that is the start
        of a still shorter step names that step.
        """
        if not (self.end and self.data.lists_events):
            return ()
        slot, to = self.last_slot(self.end), int(self.instants_of(self.end)[0])
        start, following = self.starts(np.array([slot, slot + 1])).tolist()
        if self.times.are_dates:
            lasts = HOUR if to == start else SECOND if to % MINUTE else MINUTE
        else:
            lasts = SECOND if to == start or not to % SECOND else 1
        is_out = self.last_published is not None and slot <= self.last_published
        if is_out or to + (1 if self.end.period else lasts) >= following:
            return ()
        (label,) = replace(self, end=None, start=self.start or self.end).labels(np.array([slot]))
        return (f"The step of {label} is not over at 'to', so it is held back until 'to' reaches its end.",)

    @cached_property
    def in_range(self) -> Mask:
        """The rows between `from` and `to`."""
        first, last = self.declared
        inside = ~self.skipped
        inside &= True if first is None else self.row_slots >= first
        inside &= True if last is None else self.row_slots <= last
        return inside

    @property
    def is_due(self) -> Mask:
        """The rows in range whose step is not yet published."""
        published = self.last_published
        return self.in_range if published is None else self.in_range & (self.row_slots > published)

    @cached_property
    def kept(self) -> Mask:
        """The rows that belong to a step. One with a value whose time is off the grid is refused."""
        kept = self.in_range
        if (refused := kept & self.are_no_weeks(self.row_slots)).any():
            cause = "its time is no week of that year"
            raise InputError(cause, cure=SET_WEEKS, place=self.times.cells.place(refused.argmax()))
        if self.data.lists_events:
            return kept
        off_grid = np.abs(self.positions - self.origin - self.row_slots * self.step.size) > self.slack
        if (refused := kept & off_grid & ~self.blank).any():
            length = f" of {self.step}" if self.credible or self.data.step else ""
            cure = f"Correct it, or else: {SET_STEP}" + (f" {SET_ZONE}" if self.may_be_clock_change else "")
            place = self.times.cells.place(refused.argmax())
            raise InputError(f"its time falls between the steps{length}", cure=cure, place=place)
        on_grid: Mask = kept & ~off_grid
        return on_grid

    def are_no_weeks(self, slots: Ticks) -> Mask:
        """Where `weeks` is set but 202052 is counted as a number, the unpublished slots such as 202054."""
        weeks, published = self.data.weeks, self.last_published
        if self.times.are_dates or not weeks:
            return np.zeros(len(slots), dtype=bool)
        numbers = self.starts(slots) // SECOND
        codes = ascending(numbers[(numbers >= 190_000) & (numbers < 210_000)]).tolist()
        invalid = np.isin(numbers, [code for code in codes if not has_week(code // 100, code % 100, weeks)])
        return invalid if published is None else invalid & (slots > published)

    @property
    def may_be_clock_change(self) -> bool:
        return self.step.unit == "time" and self.clock == "local"

    @cached_property
    def last_published(self) -> int | None:
        if self.history is None:
            return None
        return int(self.slots_of(np.array([self.history.last]))[0])

    def slots(self, channels: int) -> tuple[Ticks, tuple[str, ...]]:
        """The slots that become steps, and a note on the gaps between them."""
        present, published = ascending(self.row_slots[self.kept]), self.last_published
        filled = self.data.gaps == "missing" or self.data.hides_rows
        first, last = self.extent(present, filled)
        start = first if published is None else min(first, published + 1)
        count = last - start + 1 if filled else len(present)
        if count > MAX_STEPS or count * channels > MAX_VALUES:
            raise InputError(
                f"would pass the limit of {MAX_STEPS:,} steps, or of {MAX_VALUES:,} steps times channels",
                cure="Look for a mistyped time, or split the table.",
                place=Place(self.times.cells.file),
            )
        slots = np.arange(start, last + 1) if filled else present
        slots = slots[~self.are_no_weeks(slots)]
        if self.data.hides_rows:
            return slots, self.held_back
        # What earlier tables covered is no gap.
        before = first - 1 if published is None else published
        chain = np.concatenate([[before], present[present > before], [max(last, before) + 1]])
        gaps = np.flatnonzero(np.diff(chain) > 1)
        if len(gaps) and self.data.gaps == "refuse":
            raise self.gap_error(chain, gaps)
        if not len(gaps) or self.data.duplicates == "sum":
            return slots, ()
        fate = "count as missing" if filled else "are left out"
        length = f" of {self.step}" if self.credible else ""
        return slots, (f"There are {len(gaps):,} gap(s) in time; their steps{length} {fate}.",)

    def extent(self, present: Ticks, filled: bool) -> tuple[int, int]:
        """The first and the last slot: as declared, or else those of the rows."""
        (first, last), place = self.declared, Place(self.times.cells.file)
        if last is not None and self.held_back and (not len(present) if first is None else first == last + 1):
            raise Unfinished(self.held_back[0])
        if first is not None and last is not None and first > last:
            raise InputError("there is no step between 'from' and 'to'", cure="Check them under 'data'.")
        if not len(present) and (first is None or last is None or not filled):
            raise InputError(
                "no row is left between 'from' and 'to'", cure="Check them under 'data'.", place=place
            )
        published = self.last_published
        if self.data.hides_rows and first is not None and published is not None and first > published + 1:
            (due,) = self.labels(np.array([published + 1]))
            cause = f"'from' skips steps: the release goes on at {due}"
            raise InputError(cause, cure="Set 'from' to that time or an earlier one.", place=place)
        return int(present[0]) if first is None else first, int(present[-1]) if last is None else last

    def gap_error(self, chain: Ticks, gaps: Indices) -> InputError:
        gap = gaps[0]
        before, after = chain[gap : gap + 2]
        first, last = self.labels(np.array([before + 1, after - 1]))
        # A number with no neighbour may be a stray measurement, which its side of the gap would give away.
        show_first = self.times.are_dates or (
            self.credible if gap > 1 or self.history else self.start is not None
        )
        show_first |= not gap and self.history is not None
        show_last = self.times.are_dates or (self.credible and after + 1 in chain[:-1])
        what = "one or more steps"
        if show_first and show_last and first != last:
            what = f"{first} to {last} ({after - before - 1:,} steps of {self.step})"
        elif show_first or show_last:
            what = f"{'' if self.times.are_dates else 'time '}{first if show_first else last}"
        cures, more = [GAP_CURE], ""
        if self.may_be_clock_change and (after - before - 1) * self.step.size in (HOUR, HOUR // 2):
            cures.insert(0, SET_ZONE)
        if first.endswith("W53"):
            cures.insert(0, SET_WEEKS)
        if len(gaps) > 1:
            more = f"; there are {len(gaps):,} gaps in all"
            cures += [] if self.data.step else [f"If the steps are longer than they seem: {SET_STEP}"]
        following = np.flatnonzero((self.row_slots == after) & self.kept)
        return InputError(
            f"there is a gap in time {'before this row' if len(following) else 'at its end'}: no rows for {what}{more}",
            cure="\n".join(cures),
            place=self.times.cells.place(following[0]) if len(following) else Place(self.times.cells.file),
        )

    def labels(self, slots: Ticks) -> tuple[str, ...]:
        """Numbers, or ISO dates. These are in the style of the table's own, unless its rows are private."""
        starts = self.starts(slots)
        if not self.times.are_dates:
            return tuple(map(number_text, starts.tolist()))
        if self.labels_weeks:
            return week_texts(starts - DAY * self.keep_early_label(starts), self.times.format.weeks or "iso")
        if self.data.hides_rows or not self.kept.any():
            bound = self.start or self.end
            offset = NO_OFFSET if self.clock == "local" else bound.offsets[0] if bound else 0
            sample = "0:00" if self.has_step else ""
            return self.plain_labels(starts, np.full(len(starts), offset), sample)
        rows = np.flatnonzero(self.kept)
        order = rows[np.argsort(self.instants_of(self.times)[rows], kind="stable")]
        # A step takes after its earliest row, and one with no rows after the step before it.
        present, firsts = np.unique(self.row_slots[order], return_index=True)
        models = order[firsts[np.maximum(np.searchsorted(present, slots, side="right") - 1, 0)]]
        offsets, sample = self.times.offsets[models], self.times.cells.texts[order[0]]
        is_month = self.step.unit == "month" and len(sample) <= 7
        if not self.step.follows_calendar or is_month or len(ascending(self.times.wall[rows])) > len(present):
            return self.plain_labels(starts, offsets, sample)
        wall = starts + self.times.wall[models] - self.starts(self.row_slots[models])
        overrun = np.maximum(wall // DAY + 1 - self.step.ticks(self.step.positions(starts) + 1) // DAY, 0)
        return date_texts(wall - overrun * DAY, offsets, sample)

    @property
    def labels_weeks(self) -> bool:
        return (
            bool(self.times.format.weeks) and (self.step if self.has_step else self.times.period) == ONE_WEEK
        )

    def keep_early_label(self, starts: Ticks) -> Mask:
        """The CDC weeks that a state of format 1 or 2 published from their Sundays, with the number before theirs."""
        if not (self.history and self.history.old_last is not None and self.history.old_weeks == "cdc"):
            return np.zeros(len(starts), dtype=bool)
        early: Mask = (starts // DAY % 7 == FIRST_MONDAY - 1) & (
            starts + self.key_shift <= self.history.old_last
        )
        return early

    def upgrade_notes(self) -> Iterator[str]:
        """How this release differs from one that began today. No note depends on the rows."""
        if self.history is None or self.last_published is None:
            return
        end, weeks = self.declared[1], self.times.format.weeks
        if end is not None and end < self.last_published:
            to, last = self.labels(np.array([end, self.last_published]))
            yield f"'to' ends with {to}, but the steps up to {last} are published already, and stay as they are."
        if self.history.old_last is None:
            return
        old_last = np.array([self.history.old_last - self.key_shift])
        if self.labels_weeks and self.keep_early_label(old_last)[0]:
            (label,), (right,) = week_texts(old_last - DAY, "cdc"), week_texts(old_last, "cdc")
            yield (
                f"An earlier dpblocks numbered these weeks one too low: its last, {label}, is the CDC's {right}. "
                f"They keep their labels and values. Later weeks have the CDC's numbers, so no row is {right}."
            )
        elif self.labels_weeks and weeks == "cdc" and self.data.lists_events and self.times.format.on_mondays:
            yield "This release began with weeks from Monday to Sunday, and keeps them. The CDC's start on Sunday."
        elif weeks and YEAR_CODE.fullmatch(number_text(self.history.last)):
            yield (
                "This release began by counting weeks such as 202052 as plain numbers, and keeps those labels. "
                "Any published row such as 202054 is no week, and holds only noise. No more are added."
            )

    def plain_labels(self, starts: Ticks, offsets: Ticks, sample: str) -> tuple[str, ...]:
        """The start of each step, with no time of day for a step of days or months."""
        if self.step.follows_calendar:
            unit = "M8[M]" if self.step.unit == "month" else "M8[D]"
            return tuple(starts.astype("M8[us]").astype(unit).astype(str).tolist())
        if self.data.timezone:
            offsets = offsets_at(starts, ZoneInfo(self.data.timezone))
        return date_texts(starts + np.where(offsets == NO_OFFSET, 0, offsets), offsets, sample)
