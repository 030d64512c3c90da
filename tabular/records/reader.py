"""Reads a table of recorded measurements (long, wide, or a list of events) into one row of y for each step.

Reading is part of the privacy mechanism. Each measured cell is read by itself. No note depends on a measured value,
or counts rows. Where the presence of a row is private too (`absent`, `person`), the steps, their labels and the
notes follow from the `data` section alone. An error names a line and a column, and never a measured value.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.base.notes import Remark
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.cells import Cells, loose
from dpblocks.tabular.containers import Source
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records import revisions
from dpblocks.tabular.records.agent_codes import Assignment, assign, model_names
from dpblocks.tabular.records.block_order import check_flat_order, in_model_order, joined_roster
from dpblocks.tabular.records.dates import TimeFormat, Times, read_times
from dpblocks.tabular.records.duplicates import UnusedColumns, one_row_each
from dpblocks.tabular.records.grid import Grid
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.input_columns import input_columns, inputs_by_step, with_input_columns
from dpblocks.tabular.records.interval import Ticks
from dpblocks.tabular.records.persons import Persons, read_persons, within_limits
from dpblocks.tabular.records.rows import Rows, selected_rows
from dpblocks.tabular.records.service import Service, stated_dates
from dpblocks.tabular.records.timeline import Timeline, grid_for, lay_out, time_format
from dpblocks.theory.arrays import Array, Indices, Mask, starts

ONLY_AGENT = "all"  # the code of the one agent of a table that has no column of codes


class Steps(NamedTuple):
    """Some steps' keys, and their rows of `Records.values` and `Records.idle`."""

    keys: tuple[int, ...]
    values: Array
    idle: Mask


@dataclass(frozen=True, eq=False)
class Records:
    """The steps of a table, in order of time.

    `times` are labels to write out. `keys` ascend, and a step has the same key in every table that is read with
    the `history` of the one before. `values` has axes (step, channel of y), with NaN where nothing was measured.
    `agents` are the codes in the order of the model; a wide table has each agent's first column.
    `idle` has axes (step, agent), and marks the agents that are out of service, whose values are NaN too.
    Under `settles`, `settled` has the steps that become final with this table, which need not all be its own.
    `inputs` has some sources' live values, with axes (step, channel), and NaN where the scenario's stand.
    """

    times: tuple[str, ...]
    keys: tuple[int, ...]
    values: Array
    time_column: str
    notes: tuple[str, ...]
    history: History
    idle: Mask
    settled: Steps
    inputs: Mapping[str, Array] = field(default_factory=dict)

    @property
    def agents(self) -> tuple[str, ...]:
        return self.history.agents

    @property
    def step(self) -> str | None:
        return self.history.step


@dataclass(frozen=True)
class _Parsed:
    """The rows of known agents. `values` has axes (row, column); an event that is only counted has the value 1."""

    times: Times
    who: Assignment
    values: Array
    persons: Persons | None
    unused: UnusedColumns
    inputs: Array

    @property
    def blank(self) -> Mask:
        """The rows that have no value."""
        blank: Mask = np.logical_and.reduce(np.isnan(self.values), axis=1)
        return blank


def read_records(
    source: Source,
    data: DataFormat,
    rosters: Mapping[str, Roster],
    place: Place | None = None,
    history: History | None = None,
) -> Records:
    """Read a file or a pandas frame as `data` describes it, for these Agent blocks. `place` is where `data` is.

    With the `history` of earlier tables, this one may lack some agents and may hold a single step. The steps whose
    key is past `history.last` are new, and follow it with no gap but those that `data.gaps` allows.
    """
    is_by_block = isinstance(data.columns or data.agents, dict)
    data, roster = in_model_order(data, rosters, place), joined_roster(rosters)
    sizes = roster.population.measurements
    _check_fit(data, sizes, history, place)
    known = time_format(data, history, place)
    codes = flat(data.agents) or (model_names(roster) if data.agent else None) or ()
    selected = selected_rows(source, with_input_columns(data), codes, history)
    batches = (_parsed(rows, data, roster, known, history) for rows in selected)
    if data.person:
        line, who, y, final = _events(batches, data, roster, history)
    else:
        (parsed,) = batches
        (line, who, y), final = _measurements(parsed, data, roster, history), None
    key, listed = ("columns", flat(data.columns)) if data.columns else ("agents", who.codes)
    notes = [] if is_by_block else check_flat_order(listed, key, rosters, place)
    if history and list(map(loose, history.agents)) != list(map(loose, who.codes)):
        cause = "'data' does not list the same agents, in the same order, as for the earlier tables"
        raise InputError(cause, place=place)
    open_keys = revisions.unsettled(history, data)
    if data.hides_rows and open_keys and open_keys[0] < line.keys[0] and open_keys[-1] < line.keys[-1]:
        (first,) = line.grid.labels(line.grid.slots_of(np.array(open_keys[:1])))
        raise InputError(
            f"the table starts at {line.labels[0]}, but the steps from {first} are not final yet",
            cure="Give it all the rows of those steps, and set 'from' under 'data' to that time or an earlier one.",
            place=place,
        )
    line = replace(line, history=line.history.model_copy(update={"agents": who.codes}))
    found = records_of(line, y, roster, who.codes, final)
    if data.inputs:
        inputs, on_inputs = inputs_by_step(parsed.inputs, line, data)
        found = replace(found, inputs=inputs, notes=(*found.notes, *on_inputs))
    notes = [*map(Remark, notes), *who.notes, *line.notes, *map(Remark, data.caveats)]
    notes += [*found.notes, *_missing_notes(found, sizes, data)]
    return replace(found, time_column=" ".join(data.time) or "time", notes=tuple(notes))


def records_of(
    line: Timeline, cells: Array, roster: Roster, codes: Sequence[str], final: Array | None = None
) -> Records:
    """The records of the cells on a timeline, after `settles`, `cumulative` and `active`.

    `final` has the cells of the final versions, if they differ because other rows of a person count in them.
    """
    data, history, sizes = line.grid.data, line.grid.history, roster.population.measurements
    service = _service(line.grid, roster, codes)
    latest = revisions.latest(line.keys, cells, history)
    slots, y, notes = line.grid.slots_of(latest.keys), latest.cells, []
    idle = service.idle(slots[:, None])
    if data.cumulative:
        y = revisions.increments(y, slots)

    def steps(keys: tuple[int, ...], values: Array, own_keys: Sequence[int] | Ticks) -> Steps:
        own = idle[np.searchsorted(latest.keys, keys)]
        values = values if len(keys) == len(values) else values[np.searchsorted(own_keys, keys)]
        return Steps(keys, np.where(own.repeat(sizes, axis=1), np.nan, values) if own.any() else values, own)

    is_public = not data.hides_rows and data.duplicates != "sum"  # otherwise a single row could decide it
    if is_public and data.active and not np.isnan(y[idle.repeat(sizes, axis=1)]).all():
        notes.append("Some rows lie outside their agent's dates under 'active', and are left out.")
    own, due = steps(line.keys, y, latest.keys), revisions.settling(line.keys, history, data)
    settled = steps(due, y, latest.keys) if final is None else steps(due, final, line.keys)
    after = line.history.model_copy(
        update={"service": service.dates, **revisions.remembered(latest, history, data)}
    )
    return Records(line.labels, line.keys, own.values, "time", tuple(notes), after, own.idle, settled)


def _service(grid: Grid, roster: Roster, codes: Sequence[str]) -> Service:
    names = model_names(roster) if grid.data.active else None
    return Service(grid, stated_dates(grid.data, codes, names), codes or names or (), len(roster.population))


def place_in_time(
    cells: Cells,
    agents: Indices,
    channels: int,
    data: DataFormat,
    history: History | None,
    place: Place | None = None,
) -> Timeline:
    """The steps of a column of times, whose rows belong to these `agents`.

    The steps end with the last of these times, even if `to` is later.
    """
    times, blank = read_times(cells, time_format(data, history, place)), np.zeros(len(agents), dtype=bool)
    if (data.start or data.end) and not (kept := grid_for(times, agents, blank, data, history).kept).all():
        raise InputError("its time is not between 'from' and 'to'", place=cells.place(kept.argmin()))
    line = lay_out(times, agents, blank, channels, data.model_copy(update={"end": None}), history)
    codes = data.agents if isinstance(data.agents, tuple) else ()
    return line if history else replace(line, history=line.history.model_copy(update={"agents": codes}))


def _check_fit(data: DataFormat, sizes: Indices, history: History | None, place: Place | None) -> None:
    """Compare the description with the model, before the table is opened."""
    needs = {
        "columns": (data.columns, sizes.sum(), "channel(s) of y"),
        "measurements": (data.measurements, sizes.max(), "measurement(s) for an agent"),
        "agents": (data.agents, len(sizes), "agent(s)"),
    }
    raise_together(
        InputError(f"'data: {key}' lists {len(given):,}, but the model has {count:,} {what}", place=place)
        for key, (given, count, what) in needs.items()
        if given and len(given) != count
    )
    if not (data.columns or data.agent) and len(sizes) > 1:
        cause = f"the model has {len(sizes):,} agents, so 'data' needs 'agent', the column of their codes"
        raise InputError(cause, place=place)
    if data.person and (sizes != len(data.measurements or "1")).any():
        cause = (
            f"each event gives {len(data.measurements or '1')} value(s), so each agent needs as many channels"
        )
        raise InputError(cause, place=place)
    if data.person and None in (data.step, data.start, data.end):
        raise InputError(
            "with 'person', 'data' needs 'step', 'from' and 'to': times taken from the rows would show who is there",
            cure="Declare them without looking at the table, such as 'step: 1 day, from: 2025-01-01, to: 2025-06-30'.",
            place=place,
        )
    if history and len(history.agents) != len(sizes):
        cause = f"the earlier tables had {len(history.agents):,} agent(s), but the model has {len(sizes):,}"
        raise InputError(cause, place=place)


def _parsed(
    rows: Rows, data: DataFormat, roster: Roster, known: TimeFormat, history: History | None
) -> _Parsed:
    if data.agent:
        who = assign(rows.cells, roster, flat(data.agents) or (history.agents if history else None), data)
    else:
        columns, firsts = flat(data.columns), starts(roster.population.measurements)
        codes = tuple(columns[first] for first in firsts) if columns else (ONLY_AGENT,)
        who = Assignment(codes, np.zeros(len(rows.cells.lines), np.intp))
    rows = rows.take(kept := np.flatnonzero(who.row_agents >= 0))
    who = replace(who, row_agents=who.row_agents[kept], notes=(*rows.notes, *who.notes))
    values, persons = rows.values(data, history), None
    if data.person:
        old = history.persons if history and history.old_last is not None else b""
        persons = read_persons(rows.cells.only([len(rows.cells.names) - 1]), old)
    values, inputs = np.hsplit(values, [values.shape[1] - len(input_columns(data))])
    return _Parsed(read_times(rows.times, known), who, values, persons, rows.unused, inputs)


def _events(
    batches: Iterable[_Parsed], data: DataFormat, roster: Roster, history: History | None
) -> tuple[Timeline, Assignment, Array, Array | None]:
    """The steps, the agents, y and under `settles` the final y, for a table with one row for each event of a person.

    The steps are laid out from the `data` section before any row is looked at, and only a few numbers are kept of each
    row. Events at steps that are already published counted then, or never will. Each version has counts of its own.
    """
    limits = data.limits
    assert limits is not None
    width, sizes = len(data.measurements or ()), roster.population.measurements
    event = np.dtype(
        [("person", "u8"), ("instant", "i8"), ("step", "i4"), ("agent", "i4"), ("values", "f8", (width,))]
    )
    line, packed = None, bytearray()  # which grows in place, with no second copy
    for batch in batches:
        if line is None:
            none = np.zeros(0, np.intp)
            empty = replace(batch.times, wall=none, offsets=none)
            line, who = lay_out(empty, none, none > 0, int(sizes.sum()), data, history), batch.who
            published = int(np.searchsorted(line.keys, history.last, side="right")) if history else 0
            due = np.searchsorted(line.keys, revisions.settling(line.keys, history, data)).tolist()
            service = _service(line.grid, roster, who.codes)
        grid = grid_for(batch.times, batch.who.row_agents, batch.blank, data, history)
        steps = grid.row_slots - (grid.declared[0] or 0)
        own = np.empty(len(steps), event)
        own["person"], own["instant"], own["agent"] = batch.persons, grid.times.instants, batch.who.row_agents
        own["step"] = steps
        if limits.value:
            own["values"] = np.clip(batch.values, *limits.value)
        counts = grid.kept & ~batch.blank & (steps >= min([published, *due[:1]]))
        if data.active:
            counts &= ~service.idle(grid.row_slots, batch.who.row_agents)
        packed += own[counts].tobytes()
    assert line is not None
    del batch  # and with it the whole file
    events, count = np.frombuffer(packed, event), len(line.keys)

    def counted(events: NDArray[np.void], used: bytes) -> tuple[Array, bytes]:
        def tie_breaks(tied: Indices) -> list[Array | Indices]:
            return [events["instant"][tied], events["agent"][tied], *events["values"][tied].T]

        kept, used = within_limits(events["person"], events["step"], tie_breaks, limits, used)
        values = events["values"][kept] if width else np.ones((len(kept), 1))
        return _added_up(events["step"][kept], events["agent"][kept], values, count, sizes), used

    final, settled = None, line.history.settled_persons
    if due:
        final, settled = counted(events[events["step"] <= due[-1]], settled)
        events = events[events["step"] >= published]
    y, used = counted(events, line.history.persons)
    after = line.history.model_copy(update={"persons": used, "settled_persons": settled})
    return replace(line, history=after), who, y, final


def _added_up(steps: Indices, agents: Indices, values: Array, count: int, sizes: Indices) -> Array:
    """The sum of the events' values for each of `count` steps and each channel. `sizes` are the agents' channels.

    An empty cell adds nothing, so that no row can make a step missing.
    """
    width = int(sizes.sum())
    firsts = steps.astype(np.intp) * width + starts(sizes)[agents]
    y = np.zeros(count * width)
    for column, own in enumerate(values.T):
        used = ~np.isnan(own) & (column < sizes[agents])
        y += np.bincount(firsts[used] + column, own[used], len(y))
    if not np.isfinite(y).all():
        raise InputError("the rows of the table add up to too large a number")
    return y.reshape(-1, width)


def _measurements(
    parsed: _Parsed, data: DataFormat, roster: Roster, history: History | None
) -> tuple[Timeline, Assignment, Array]:
    """The steps, the agents and y, for a table that has no column of persons."""
    sizes, who = roster.population.measurements, parsed.who
    line = lay_out(parsed.times, who.row_agents, parsed.blank, int(sizes.sum()), data, history)
    if data.lists_events:
        rows = np.flatnonzero(line.row_steps >= 0)
        sizes = sizes.sum(keepdims=True) if data.columns else sizes  # a wide row holds all the channels
        y = _added_up(line.row_steps[rows], who.row_agents[rows], parsed.values[rows], len(line.keys), sizes)
    else:
        rows, values = one_row_each(parsed.values, line, who, parsed.unused)
        y = _side_by_side(rows, values, parsed, line, data, roster)
    return line, who, y


def _side_by_side(
    rows: Indices, values: Array, parsed: _Parsed, line: Timeline, data: DataFormat, roster: Roster
) -> Array:
    """The rows' values by step and channel. In a long table, an agent with fewer measurements has the first."""
    sizes, agents = roster.population.measurements, parsed.who.row_agents[rows]
    y = np.full((len(line.keys), int(sizes.sum())), np.nan if data.absent is None else 0.0)
    if data.columns:
        y[line.row_steps[rows]] = values
        return y
    used = np.arange(values.shape[1]) < sizes[agents, None]
    if (surplus := ~used & ~np.isnan(values)).any():
        row, column = np.argwhere(surplus)[0]
        raise InputError(
            f"has a value in column {quote(flat(data.measurements)[column])}, "
            f"but {roster.label(int(agents[row]))} has only {sizes[agents[row]]} measurement(s)",
            cure="Leave that cell empty.",
            place=parsed.times.cells.place(rows[row]),
        )
    row, column = np.nonzero(used)
    y[line.row_steps[rows][row], starts(sizes)[agents][row] + column] = values[used]
    return y


def _missing_notes(records: Records, sizes: Indices, data: DataFormat) -> list[str]:
    empty, expected = np.isnan(records.values), ~records.idle.repeat(sizes, axis=1)
    missing = empty & expected
    if not missing.any() or data.duplicates == "sum":  # there, a single row can decide what is missing
        return []
    silent = np.flatnonzero(np.logical_and.reduceat(empty.all(axis=0) & missing.any(axis=0), starts(sizes)))
    note = f"{missing.sum():,} of {expected.sum():,} measurements are missing"
    if len(silent):
        note += f"; {len(silent):,} agent(s) have none, the first being agent {silent[0] + 1} of the model"
    return [f"{note}."]
