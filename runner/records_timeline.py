"""Laying the rows' times out on even steps, and naming the times that are missing or do not fit."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.graphs.data_format import DataFormat
from dpblocks.runner.records_history import Clock, History
from dpblocks.runner.records_steps import HOUR, Step, commonest, infer_step
from dpblocks.runner.records_times import DAY, NO_OFFSET, SECOND, Ticks, Times
from dpblocks.runner.records_zones import offsets_at, on_local_clocks, with_offsets
from dpblocks.theory.arrays import Indices
from dpblocks.theory.errors import InputError, Place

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
    step: Step | None
    clock: Clock
    first_offset: int
    credible: bool
    notes: tuple[str, ...]


def lay_out(
    times: Times, agents: Indices, channels: int, data: DataFormat, step: Step | None, history: History | None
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
    grid = _Grid(times, agents, step or Step("time" if times.are_dates else "number", 1), data, history)
    slots, notes = grid.slots(channels)
    keys = grid.keys(slots)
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


def _inferred(times: Times, history: History | None) -> Step | None:
    wall, instants = times.wall, _instants(times)
    if history:  # of a single time, or else it would have a step
        earlier = history.first + history.first_offset
        wall = np.append(wall, earlier)
        instants = np.append(instants, earlier if times.offsets[0] == NO_OFFSET else history.first)
    step = infer_step(wall, instants, times.are_dates)
    plain = step is None or str(step) in ("1", "1 day", "1 month") or (step.unit == "time" and not history)
    if not plain and len(np.unique(instants)) == 2:
        cause = "there are only two times so far, so a gap cannot be told from a step"
        raise InputError(cause, cure=SET_STEP, place=Place(times.cells.file))
    return step


@dataclass(frozen=True)
class _Grid:
    """A slot is a number of steps from the origin."""

    times: Times
    agents: Indices
    step: Step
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
        pairs = len(np.unique(ranks + len(unique) * self.agents))
        regular = np.abs(np.diff(unique) - self.step.size) <= JITTER * self.step.size
        return 2 * pairs >= len(ranks) and 2 * regular.sum() >= max(len(regular), 1)

    def position_of(self, key: int) -> int:
        assert self.history is not None
        offset = self.history.first_offset if key == self.history.first and self.step.follows_calendar else 0
        return int(self.step.positions(np.array([key + offset]))[0])

    @cached_property
    def slack(self) -> int:
        return int(JITTER * self.step.size) if self.data.step and not self.step.follows_calendar else 0

    @cached_property
    def origin(self) -> int:
        if self.history:
            return self.position_of(self.history.first)
        phase = commonest(np.unique(self.positions) % self.step.size)
        return 0 if min(phase, self.step.size - phase) <= self.slack else phase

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
        present = np.unique(self.row_slots)
        last = int(self.slot_of(np.array([self.position_of(self.history.last)]))[0]) if self.history else None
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
        return slots, (f"The steps in {len(gaps):,} gap(s) in time have no rows, and {fate}.",)

    def gap_error(self, chain: Ticks, gaps: Indices) -> InputError:
        before, after = chain[gaps[0] : gaps[0] + 2]
        first, last = self.labels(np.array([before + 1, after - 1]))
        # A number at either end may be a stray measurement, which the far side of the gap would give away.
        shown = [first, last] if self.times.are_dates or 0 < gaps[0] < len(chain) - 2 else []
        shown = shown or [first if gaps[0] or self.history else last]
        if not self.credible and not self.history:
            what = "one or more steps"
        elif len(shown) == 1 or first == last:
            what = shown[0] if self.times.are_dates else f"time {shown[0]}"
        else:
            what = f"{first} to {last} ({after - before - 1:,} steps of {self.step})"
        more = f"; there are {len(gaps):,} gaps in all" if len(gaps) > 1 else ""
        an_hour = self.may_be_clock_change and (after - before - 1) * self.step.size in (HOUR, HOUR // 2)
        return InputError(
            f"there is a gap in time before this row: no rows for {what}{more}",
            cure=f"{SET_ZONE}\n{GAP_CURE}" if an_hour else GAP_CURE,
            place=self.times.cells.place((self.row_slots == after).argmax()),
        )

    def starts(self, slots: Ticks) -> Ticks:
        return self.step.ticks(self.origin + slots * self.step.size)

    def keys(self, slots: Ticks) -> Ticks:
        keys = self.starts(slots)
        if self.history:  # a lone first time got its key before the step was known
            keys[slots == 0] = self.history.first
        return keys

    def labels(self, slots: Ticks) -> tuple[str, ...]:
        """Numbers, or ISO dates in the style of the table's own."""
        starts = self.starts(slots)
        if not self.times.are_dates:
            return tuple(map(_number_text, starts.tolist()))
        order = np.argsort(self.instants, kind="stable")
        # A step takes after its earliest row, and one with no rows after the step before it.
        present, firsts = np.unique(self.row_slots[order], return_index=True)
        models = order[firsts[np.maximum(np.searchsorted(present, slots, side="right") - 1, 0)]]
        offsets, sample = self.times.offsets[models], self.times.cells.texts[order[0]]
        if not self.step.follows_calendar:
            if self.data.timezone:
                offsets = offsets_at(starts, ZoneInfo(self.data.timezone))
            return _date_texts(starts + np.where(offsets == NO_OFFSET, 0, offsets), offsets, sample)
        months = self.step.unit == "month"
        if len(np.unique(self.times.wall)) > len(present) or (months and len(sample) <= 7):
            return tuple(starts.astype("M8[us]").astype("M8[M]" if months else "M8[D]").astype(str).tolist())
        wall = starts + self.times.wall[models] - self.starts(self.row_slots[models])
        overrun = np.maximum(wall // DAY + 1 - self.step.ticks(self.step.positions(starts) + 1) // DAY, 0)
        return _date_texts(wall - overrun * DAY, offsets, sample)


def _number_text(ticks: int) -> str:
    whole, part = divmod(abs(ticks), SECOND)
    return "-" * (ticks < 0) + (f"{whole}.{part:06}".rstrip("0") if part else str(whole))


def _date_texts(wall: Ticks, offsets: Ticks, sample: str) -> tuple[str, ...]:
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
