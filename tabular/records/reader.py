"""Reads a table of recorded measurements (long, wide, or a list of events) into one row of y for each step.

Reading is part of the privacy mechanism. Each measured cell is read by itself. No note depends on a measured value,
or counts rows. Where the presence of a row is private too (`absent`, `person`), the steps, their labels and the
notes follow from the `data` section alone. An error names a line and a column, and never a measured value.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.cells import Cells, loose
from dpblocks.tabular.containers import Source
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.agent_codes import Assignment, assign, model_names
from dpblocks.tabular.records.block_order import check_flat_order, in_model_order, joined_roster
from dpblocks.tabular.records.dates import TimeFormat, Times, read_times
from dpblocks.tabular.records.duplicates import UnusedColumns, one_row_each
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.persons import Persons, read_persons, within_limits
from dpblocks.tabular.records.rows import Rows, selected_rows
from dpblocks.tabular.records.timeline import Timeline, grid_for, lay_out, time_format
from dpblocks.theory.arrays import Array, Indices, Mask, starts

ONLY_AGENT = "all"  # the code of the one agent of a table that has no column of codes


@dataclass(frozen=True, eq=False)
class Records:
    """The steps of a table, in order of time.

    `times` are labels to write out. `keys` ascend, and a step has the same key in every table that is read with
    the `history` of the one before. `values` has axes (step, channel of y), with NaN where nothing was measured.
    `agents` are the codes in the order of the model; a wide table has each agent's first column.
    """

    times: tuple[str, ...]
    keys: tuple[int, ...]
    values: Array
    time_column: str
    notes: tuple[str, ...]
    history: History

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
    batches = (
        _parsed(rows, data, roster, known, history) for rows in selected_rows(source, data, codes, history)
    )
    if data.person:
        line, who, y = _events(batches, data, sizes, history)
    else:
        (parsed,) = batches
        line, who, y = _measurements(parsed, data, roster, history)
    key, listed = ("columns", flat(data.columns)) if data.columns else ("agents", who.codes)
    notes = [] if is_by_block else check_flat_order(listed, key, rosters, place)
    if history and list(map(loose, history.agents)) != list(map(loose, who.codes)):
        cause = "'data' does not list the same agents, in the same order, as for the earlier tables"
        raise InputError(cause, place=place)
    notes += [*who.notes, *line.notes, *data.caveats, *_missing_notes(y, sizes, data)]
    after = line.history.model_copy(update={"agents": who.codes})
    return Records(line.labels, line.keys, y, " ".join(data.time) or "time", tuple(notes), after)


def place_in_time(
    cells: Cells,
    agents: Indices,
    channels: int,
    data: DataFormat,
    history: History | None,
    place: Place | None = None,
) -> tuple[Timeline, History]:
    """The steps of a column of times, whose rows belong to these `agents`, and the history with them added.

    The steps end with the last of these times, even if `to` is later.
    """
    times, blank = read_times(cells, time_format(data, history, place)), np.zeros(len(agents), dtype=bool)
    if (data.start or data.end) and not (kept := grid_for(times, agents, blank, data, history).kept).all():
        raise InputError("its time is not between 'from' and 'to'", place=cells.place(kept.argmin()))
    line = lay_out(times, agents, blank, channels, data.model_copy(update={"end": None}), history)
    codes = data.agents if isinstance(data.agents, tuple) else ()
    return line, line.history if history else line.history.model_copy(update={"agents": codes})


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
    return _Parsed(read_times(rows.times, known), who, values, persons, rows.unused)


def _events(
    batches: Iterable[_Parsed], data: DataFormat, sizes: Indices, history: History | None
) -> tuple[Timeline, Assignment, Array]:
    """The steps, the agents and y, for a table with one row for each event of a person.

    The steps are laid out from the `data` section before any row is looked at, and only a few numbers are kept of each
    row. Events at steps that are already published counted then, or never will.
    """
    assert data.limits is not None
    width = len(data.measurements or ())
    event = np.dtype(
        [("person", "u8"), ("instant", "i8"), ("step", "i4"), ("agent", "i4"), ("values", "f8", (width,))]
    )
    line, packed = None, bytearray()  # which grows in place, with no second copy
    for batch in batches:
        if line is None:
            none = np.zeros(0, np.intp)
            empty = replace(batch.times, wall=none, offsets=none)
            line, who = lay_out(empty, none, none > 0, int(sizes.sum()), data, history), batch.who
            published = np.searchsorted(line.keys, history.last, side="right") if history else 0
        grid = grid_for(batch.times, batch.who.row_agents, batch.blank, data, history)
        steps = grid.row_slots - (grid.declared[0] or 0)
        own = np.empty(len(steps), event)
        own["person"], own["instant"], own["agent"] = batch.persons, grid.times.instants, batch.who.row_agents
        own["step"] = steps
        if data.limits.value:
            own["values"] = np.clip(batch.values, *data.limits.value)
        packed += own[grid.kept & ~batch.blank & (steps >= published)].tobytes()
    assert line is not None
    del batch  # and with it the whole file
    events = np.frombuffer(packed, event)

    def tie_breaks(tied: Indices) -> list[Array | Indices]:
        return [events["instant"][tied], events["agent"][tied], *events["values"][tied].T]

    used = history.persons if history else b""
    kept, used = within_limits(events["person"], events["step"], tie_breaks, data.limits, used)
    values = events["values"][kept] if width else np.ones((len(kept), 1))
    y = _added_up(events["step"][kept], events["agent"][kept], values, len(line.keys), sizes)
    return replace(line, history=line.history.model_copy(update={"persons": used})), who, y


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


def _missing_notes(y: Array, sizes: Indices, data: DataFormat) -> list[str]:
    missing = np.isnan(y)
    if not missing.any() or data.duplicates == "sum":  # there, a single row can decide what is missing
        return []
    silent = np.flatnonzero(np.logical_and.reduceat(missing.all(axis=0), starts(sizes)))
    note = f"{missing.sum():,} of {missing.size:,} measurements are missing"
    if len(silent):
        note += f"; {len(silent):,} agent(s) have none, the first being agent {silent[0] + 1} of the model"
    return [f"{note}."]
