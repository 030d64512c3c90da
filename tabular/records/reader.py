"""Reads a table of recorded measurements (long, wide, or a list of events) into one row of y for each step.

Reading is part of the privacy mechanism. Each measured cell is read by itself. No note depends on a measured value,
or counts rows. Where the presence of a row is private too (`absent`, `person`), the steps, their labels and the
notes follow from the `data` section alone. An error names a line and a column, and never a measured value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.containers import Source
from dpblocks.tabular.csv_table import Cells, loose
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.numeric_cells import is_missing, read_each
from dpblocks.tabular.records.agent_codes import Assignment, assign, model_names
from dpblocks.tabular.records.block_order import check_flat_order, in_model_order, joined_roster
from dpblocks.tabular.records.dates import TimeFormat, Times, read_times
from dpblocks.tabular.records.duplicates import one_row_each
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.persons import Persons, read_persons, within_limits
from dpblocks.tabular.records.rows import Rows, selected_rows
from dpblocks.tabular.records.timeline import Timeline, lay_out, time_format
from dpblocks.theory.arrays import Array, Indices, starts

SET_MISSING = "Write a plain number. If it stands for no measurement, list it under 'data: missing'."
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
    """Each row's time, agent, values and person."""

    times: Times
    who: Assignment
    values: Array
    persons: Persons


def read_records(
    source: Source,
    data: DataFormat,
    rosters: Mapping[str, Roster] | Roster,
    place: Place | None = None,
    history: History | None = None,
    *,
    pattern_only: bool = False,
) -> Records:
    """Read a file or a pandas frame as `data` describes it, for these Agent blocks. `place` is where `data` is.

    With the `history` of earlier tables, this one may lack some agents and may hold a single step. The steps whose
    key is past `history.last` are new, and follow it with no gap but those that `data.gaps` allows.
    With `pattern_only` no value is read: each cell that holds one counts as 1.
    """
    rosters = {"agents": rosters} if isinstance(rosters, Roster) else rosters
    is_by_block = isinstance(data.columns or data.agents, dict)
    data, roster = in_model_order(data, rosters, place), joined_roster(rosters)
    sizes = roster.population.measurements
    _check_fit(data, sizes, history, place)
    notes = (
        check_flat_order(flat(data.columns), "columns", rosters, place)
        if data.columns and not is_by_block
        else []
    )

    known = time_format(data, history, place)
    codes = flat(data.agents) or (model_names(roster) if data.agent else None) or ()
    batches = selected_rows(source, data, codes)
    parsed = _joined([_parsed(rows, data, roster, known, history, pattern_only) for rows in batches])
    who, values = parsed.who, parsed.values
    if history and list(map(loose, history.agents)) != list(map(loose, who.codes)):
        raise InputError(
            "'data' does not list the same agents, in the same order, as for the earlier tables", place=place
        )
    if data.agent and not is_by_block:
        notes += check_flat_order(who.codes, "agents", rosters, place)

    blank = np.logical_and.reduce(np.isnan(values), axis=1)
    line = lay_out(parsed.times, who.row_agents, blank, int(sizes.sum()), data, history)
    rows, after = np.flatnonzero(line.row_steps >= 0), line.history.model_copy(update={"agents": who.codes})
    if data.limits:
        rows, used = _within_limits(rows[~blank[rows]], parsed, line, data, history)
        after = after.model_copy(update={"persons": used})
    if data.lists_events:
        y = _added_up(rows, parsed, line, data, sizes)
    else:
        rows, values = one_row_each(rows, values, parsed.times.cells, line, who, data)
        y = _side_by_side(rows, values, parsed, line, data, roster)
    notes += [*who.notes, *line.notes, *data.caveats, *_missing_notes(y, sizes, data)]
    return Records(line.labels, line.keys, y, " ".join(data.time), tuple(notes), after)


def place_in_time(
    cells: Cells,
    agents: Indices,
    channels: int,
    data: DataFormat,
    history: History | None,
    place: Place | None = None,
) -> tuple[Timeline, History]:
    """The steps of a column of times, whose rows belong to these `agents`, and the history with them added."""
    times = read_times(cells, time_format(data, history, place))
    line = lay_out(times, agents, np.zeros(len(agents), dtype=bool), channels, data, history)
    if (line.row_steps < 0).any():
        raise InputError(
            "its time is not between 'from' and 'to'", place=cells.place(line.row_steps.argmin())
        )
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
    rows: Rows,
    data: DataFormat,
    roster: Roster,
    known: TimeFormat,
    history: History | None,
    pattern_only: bool,
) -> _Parsed:
    if data.agent:
        who = assign(rows.cells, roster, flat(data.agents) or (history.agents if history else None), data)
        rows = rows.take(kept := np.flatnonzero(who.row_agents >= 0))
        who = replace(who, row_agents=who.row_agents[kept])
    else:
        columns = flat(data.columns)
        codes = (
            tuple(columns[first] for first in starts(roster.population.measurements))
            if columns
            else (ONLY_AGENT,)
        )
        who = Assignment(codes, np.zeros(len(rows.cells.lines), np.intp))
    cells = rows.cells
    measured = range(bool(data.agent), len(cells.names) - bool(data.person))
    if pattern_only:
        values = np.where(is_missing(cells.only(measured), data.missing or ()), np.nan, 1.0)
    elif measured:
        earlier = history.decimal if history else None
        values = read_each(cells.only(measured), data.decimal, SET_MISSING, data.missing or (), earlier)
    else:
        values = np.ones((len(cells.lines), 1))
    if data.limits and data.limits.value:
        values = np.clip(values, *data.limits.value)
    times = read_times(rows.times, known)
    who = replace(who, notes=(*rows.notes, *who.notes))
    if not data.person:
        return _Parsed(times, who, values, np.zeros(0, np.uint64))
    # The text is let go of, so that a long table of events is held as numbers only.
    times = replace(times, cells=replace(times.cells, texts=[]))
    return _Parsed(times, who, values, read_persons(cells.only([len(cells.names) - 1])))


def _joined(batches: Sequence[_Parsed]) -> _Parsed:
    first = batches[0]
    if len(batches) == 1:
        return first
    cells = replace(first.times.cells, lines=np.concatenate([one.times.cells.lines for one in batches]))
    wall, offsets = (
        np.concatenate([getattr(one.times, key) for one in batches]) for key in ("wall", "offsets")
    )
    return _Parsed(
        replace(first.times, cells=cells, wall=wall, offsets=offsets),
        replace(first.who, row_agents=np.concatenate([one.who.row_agents for one in batches])),
        np.concatenate([one.values for one in batches]),
        np.concatenate([one.persons for one in batches]),
    )


def _within_limits(
    rows: Indices, parsed: _Parsed, line: Timeline, data: DataFormat, history: History | None
) -> tuple[Indices, bytes]:
    """The events that count. Those at steps that are already published counted then, or never will."""
    assert data.limits is not None
    if history:
        rows = rows[line.row_steps[rows] >= np.searchsorted(line.keys, history.last, side="right")]

    def tie_breaks(tied: Indices) -> list[Array | Indices]:
        return [
            parsed.times.wall[rows[tied]],
            parsed.who.row_agents[rows[tied]],
            *parsed.values[rows[tied]].T,
        ]

    used = history.persons if history else b""
    kept, used = within_limits(parsed.persons[rows], line.row_steps[rows], tie_breaks, data.limits, used)
    return np.sort(rows[kept]), used


def _added_up(rows: Indices, parsed: _Parsed, line: Timeline, data: DataFormat, sizes: Indices) -> Array:
    """The events' sum for each step and channel. An empty cell adds nothing, so that no row can empty a step."""
    width, agents = int(sizes.sum()), parsed.who.row_agents[rows]
    firsts = line.row_steps[rows] * width + starts(sizes)[agents]
    y = np.zeros(len(line.keys) * width)
    for column, values in enumerate(parsed.values[rows].T):
        used = ~np.isnan(values) & (bool(data.columns) | (column < sizes[agents]))
        y += np.bincount(firsts[used] + column, values[used], len(y))
    if not np.isfinite(y).all():
        raise InputError("its rows add up to too large a number", place=Place(parsed.times.cells.file))
    return y.reshape(-1, width)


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
