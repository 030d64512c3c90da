"""Reads a table of recorded measurements (long, wide, or a list of events) into one row of y for each step.

Reading is part of the privacy mechanism. Each measured cell is read by itself. No note depends on a measured value,
or counts rows. Where the presence of a row is private too (`absent`, `person`), the steps, their labels and the
notes follow from the `data` section alone. An error names a line and a column, and never a measured value.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.cells import Cells, loose
from dpblocks.tabular.containers import Source
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.agent_codes import Assignment, model_names
from dpblocks.tabular.records.block_order import check_flat_order, in_model_order, joined_roster
from dpblocks.tabular.records.dates import read_times
from dpblocks.tabular.records.duplicates import one_row_each
from dpblocks.tabular.records.events import added_up, read_events
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.parsing import Parsed, Parser
from dpblocks.tabular.records.rows import selected_rows
from dpblocks.tabular.records.timeline import Timeline, grid_for, lay_out, time_format
from dpblocks.theory.arrays import Array, Indices, starts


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


def read_records(
    source: Source,
    data: DataFormat,
    rosters: Mapping[str, Roster],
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
    is_by_block = isinstance(data.columns or data.agents, dict)
    data, roster = in_model_order(data, rosters, place), joined_roster(rosters)
    sizes = roster.population.measurements
    _check_fit(data, sizes, history, place)
    parser = Parser(data, roster, time_format(data, history, place), history, pattern_only)
    codes = flat(data.agents) or (model_names(roster) if data.agent else None) or ()
    batches = map(parser.parse, selected_rows(source, data, codes))
    if data.person:
        line, who, y = read_events(batches, data, sizes, history)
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


def _measurements(
    parsed: Parsed, data: DataFormat, roster: Roster, history: History | None
) -> tuple[Timeline, Assignment, Array]:
    """The steps, the agents and y, for a table that has no column of persons."""
    sizes, who = roster.population.measurements, parsed.who
    line = lay_out(parsed.times, who.row_agents, parsed.blank, int(sizes.sum()), data, history)
    rows = np.flatnonzero(line.row_steps >= 0)
    if data.lists_events:
        sizes = sizes.sum(keepdims=True) if data.columns else sizes  # a wide row holds all the channels
        y = added_up(line.row_steps[rows], who.row_agents[rows], parsed.values[rows], len(line.keys), sizes)
    else:
        rows, values = one_row_each(rows, parsed.values, parsed.times.cells, line, who, data)
        y = _side_by_side(rows, values, parsed, line, data, roster)
    return line, who, y


def _side_by_side(
    rows: Indices, values: Array, parsed: Parsed, line: Timeline, data: DataFormat, roster: Roster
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
