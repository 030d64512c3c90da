"""Puts each row's time on an even grid of steps, and reports gaps and times that are off the grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import DAY, NO_OFFSET, Ticks, Times, date_texts, number_text
from dpblocks.tabular.records.history import Clock, History
from dpblocks.tabular.records.interval import HOUR, Interval, ascending, commonest, infer_step
from dpblocks.tabular.records.time_zones import offsets_at, on_local_clocks, with_offsets
from dpblocks.theory.arrays import Indices

MAX_STEPS = 10_000_000
MAX_VALUES = 100_000_000  # steps times channels
JITTER = 0.1  # the part of a stated step by which a time may miss it
SET_STEP = "Set 'step' under 'data', such as 'step: 1 day', 'step: 15 min' or 'step: 1'."
SET_ZONE = "If the clocks changed, set 'timezone' under 'data', such as 'timezone: Europe/Berlin'."
GAP_CURE = "Add the rows, or set 'gaps' under 'data': 'missing' counts such steps, 'close' leaves them out."


@dataclass(frozen=True)
class Timeline:
    """The steps of a table, and the step of each row."""

    labels: tuple[str, ...]
    keys: tuple[int, ...]
    row_steps: Indices
    step: Interval | None
    clock: Clock
    first_offset: int
    credible: bool
    notes: tuple[str, ...]


def lay_out(
    times: Times,
    agents: Indices,
    channels: int,
    data: DataFormat,
    step: Interval | None,
    history: History | None,
) -> Timeline:
    """`agents` says whose each row is. `step` is the stated one, which the history's agrees with."""
    zone = ZoneInfo(data.timezone) if data.timezone and times.are_dates else None
    if zone:
        times = on_local_clocks(times, zone)
    if history and (history.clock != "number") != times.are_dates:
        raise _unlike_earlier(times)
    if step and (step.unit != "number") != times.are_dates:
        kind = "dates" if times.are_dates else "plain numbers"
        cause = f"its times are {kind}, which a step of {step} does not fit"
        raise InputError(cause, cure=SET_STEP, place=times.cells.place(0))
    step = step or _inferred(times, history)
    if zone and not (step and step.follows_calendar):
        times = with_offsets(times, zone, agents)
    grid = _Grid(times, agents, step or Interval("time" if times.are_dates else "number", 1), data, history)
    slots, notes = grid.slots(channels)
    keys = grid.starts(slots) + grid.key_shift
    first_offset = 0 if step else int(times.wall[0] - grid.instants[0])
    row_steps = np.searchsorted(slots, grid.row_slots)
    labels = grid.labels(slots)
    return Timeline(
        labels, tuple(keys.tolist()), row_steps, step, grid.clock, first_offset, grid.credible, notes
    )


def _unlike_earlier(times: Times) -> InputError:
    cause = "its times are not of the same kind as those of the earlier tables"
    cure = "Keep to numbers, to local times, or to times with an offset or a 'timezone'."
    return InputError(cause, cure=cure, place=times.cells.place(0))


def _instants(times: Times) -> Ticks:
    return times.wall - np.where(times.offsets == NO_OFFSET, 0, times.offsets)


def _inferred(times: Times, history: History | None) -> Interval | None:
    wall, instants = times.wall, _instants(times)
    if history:  # of a single time, or else it would have a step
        earlier = history.first + history.first_offset
        wall = np.append(wall, earlier)
        instants = np.append(instants, earlier if times.offsets[0] == NO_OFFSET else history.first)
    step = infer_step(wall, instants, times.are_dates)
    plain = step is None or str(step) in ("1", "1 day", "1 month") or (step.unit == "time" and not history)
    if not plain and len(ascending(instants)) == 2:
        cause = "there are only two times so far, so a gap cannot be told from a step"
        raise InputError(cause, cure=SET_STEP, place=Place(times.cells.file))
    return step


@dataclass(frozen=True)
class _Grid:
    """A slot is a number of steps from the origin."""

    times: Times
    agents: Indices
    step: Interval
    data: DataFormat
    history: History | None

    @cached_property
    def clock(self) -> Clock:
        if not self.times.are_dates:
            return "number"
        given = self.times.offsets != NO_OFFSET
        if self.step.follows_calendar or not given.any():
            return "local"
        if not given.all():
            raise InputError(
                f"its time has no offset from UTC, but that on line {self.times.cells.lines[given.argmax()]} has",
                cure="Set 'timezone' under 'data' for the times that have none.",
                place=self.times.cells.place(given.argmin()),
            )
        return "utc"

    @cached_property
    def instants(self) -> Ticks:
        if self.history and not self.step.follows_calendar and self.history.clock != self.clock:
            raise _unlike_earlier(self.times)
        return _instants(self.times) if self.clock == "utc" else self.times.wall

    @cached_property
    def positions(self) -> Ticks:
        return self.step.positions(self.instants)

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
        phases = ascending(self.positions) % self.step.size
        phase = commonest(phases)
        jitters = (phases != phase).any() and min(phase, self.step.size - phase) <= self.slack
        return 0 if jitters else phase

    @cached_property
    def key_shift(self) -> int:
        """A key is when its step starts; but a lone first time got its key before the step was known."""
        return self.history.first - int(self.starts(np.zeros(1, np.int64))[0]) if self.history else 0

    def slot_of(self, positions: Ticks) -> Ticks:
        return (positions - self.origin + self.step.size // 2) // self.step.size

    @cached_property
    def row_slots(self) -> Ticks:
        slots = self.slot_of(self.positions)
        astray = np.abs(self.positions - self.origin - slots * self.step.size) > self.slack
        if astray.any():
            length = f" of {self.step}" if self.credible or self.data.step else ""
            cure = f"Correct it, or else: {SET_STEP}" + (f" {SET_ZONE}" if self.may_be_clock_change else "")
            place = self.times.cells.place(astray.argmax())
            raise InputError(f"its time falls between the steps{length}", cure=cure, place=place)
        return slots

    @property
    def may_be_clock_change(self) -> bool:
        return self.step.unit == "time" and self.clock == "local"

    def slots(self, channels: int) -> tuple[Ticks, tuple[str, ...]]:
        """The slots that become steps, and a note on the gaps between them."""
        present = ascending(self.row_slots)
        last = None
        if self.history:
            last = int(self.slot_of(self.step.positions(np.array([self.history.last - self.key_shift])))[0])
        start = int(present[0]) if last is None else min(int(present[0]), last + 1)
        count = int(present[-1]) - start + 1 if self.data.gaps == "missing" else len(present)
        if count > MAX_STEPS or count * channels > MAX_VALUES:
            raise InputError(
                f"would pass the limit of {MAX_STEPS:,} steps, or of {MAX_VALUES:,} steps times channels",
                cure="Look for a mistyped time, or split the table.",
                place=Place(self.times.cells.file),
            )
        # What earlier tables covered is no gap.
        chain = present if last is None else np.append(last, present[present > last])
        gaps = np.flatnonzero(np.diff(chain) > 1)
        if len(gaps) and self.data.gaps == "refuse":
            raise self.gap_error(chain, gaps)
        filled = self.data.gaps == "missing"
        slots = np.arange(start, start + count) if filled else present
        if not len(gaps):
            return slots, ()
        fate = "count as missing" if filled else "are left out"
        length = f" of {self.step}" if self.credible else ""
        return slots, (f"There are {len(gaps):,} gap(s) in time; their steps{length} {fate}.",)

    def gap_error(self, chain: Ticks, gaps: Indices) -> InputError:
        gap = gaps[0]
        before, after = chain[gap : gap + 2]
        first, last = self.labels(np.array([before + 1, after - 1]))
        # A number with no neighbour may be a stray measurement, which its side of the gap would give away.
        show_first = self.times.are_dates or (self.credible if gap else self.history is not None)
        show_last = self.times.are_dates or (self.credible and after + 1 in chain)
        what = "one or more steps"
        if show_first and show_last and first != last:
            what = f"{first} to {last} ({after - before - 1:,} steps of {self.step})"
        elif show_first or show_last:
            what = f"{'' if self.times.are_dates else 'time '}{first if show_first else last}"
        cures, more = [GAP_CURE], ""
        if self.may_be_clock_change and (after - before - 1) * self.step.size in (HOUR, HOUR // 2):
            cures.insert(0, SET_ZONE)
        if len(gaps) > 1:
            more = f"; there are {len(gaps):,} gaps in all"
            cures += [] if self.data.step else [f"If the steps are longer than they seem: {SET_STEP}"]
        return InputError(
            f"there is a gap in time before this row: no rows for {what}{more}",
            cure="\n".join(cures),
            place=self.times.cells.place((self.row_slots == after).argmax()),
        )

    def starts(self, slots: Ticks) -> Ticks:
        return self.step.ticks(self.origin + slots * self.step.size)

    def labels(self, slots: Ticks) -> tuple[str, ...]:
        """Numbers, or ISO dates in the style of the table's own."""
        starts = self.starts(slots)
        if not self.times.are_dates:
            return tuple(map(number_text, starts.tolist()))
        order = np.argsort(self.instants, kind="stable")
        # A step takes after its earliest row, and one with no rows after the step before it.
        present, firsts = np.unique(self.row_slots[order], return_index=True)
        models = order[firsts[np.maximum(np.searchsorted(present, slots, side="right") - 1, 0)]]
        offsets, sample = self.times.offsets[models], self.times.cells.texts[order[0]]
        if not self.step.follows_calendar:
            if self.data.timezone:
                offsets = offsets_at(starts, ZoneInfo(self.data.timezone))
            return date_texts(starts + np.where(offsets == NO_OFFSET, 0, offsets), offsets, sample)
        months = self.step.unit == "month"
        if len(ascending(self.times.wall)) > len(present) or (months and len(sample) <= 7):
            return tuple(starts.astype("M8[us]").astype("M8[M]" if months else "M8[D]").astype(str).tolist())
        wall = starts + self.times.wall[models] - self.starts(self.row_slots[models])
        overrun = np.maximum(wall // DAY + 1 - self.step.ticks(self.step.positions(starts) + 1) // DAY, 0)
        return date_texts(wall - overrun * DAY, offsets, sample)
