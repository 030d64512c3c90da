"""A table of recorded measurements, long or wide, as one row of y for each step.

Measurements are private: every message and note names a line and a column, and never a measured value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.csv_table import MAX_BYTES, Cells, Table, distinct, loose, require_size
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.encoding import decode
from dpblocks.tabular.numeric_cells import read_numbers
from dpblocks.tabular.records.agent_codes import Assignment, assign, is_word, model_names
from dpblocks.tabular.records.dates import SET_DECIMAL, read_times
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import Interval
from dpblocks.tabular.records.timeline import SET_STEP, SET_ZONE, Timeline, lay_out
from dpblocks.theory.arrays import Array, Indices, starts

SET_MISSING = "Write a plain number. If it stands for no measurement, list it under 'data: missing'."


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
    path: str | PathLike[str],
    data: DataFormat,
    roster: Roster,
    place: Place | None = None,
    history: History | None = None,
) -> Records:
    """Read a table as `data` describes it. `place` is where `data` was written.

    With the `history` of earlier tables, this one may lack some agents and may hold a single step. The steps whose
    key is past `history.last` are new, and follow it with no gap but those that `data.gaps` allows.
    """
    sizes = roster.population.measurements
    _check_fit(data, sizes, history, place)
    measured = data.columns or data.measurements or ()
    cells = _read_cells(
        Path(path), data, roster, [*data.time, *([data.agent] if data.agent else []), *measured]
    )
    columns = range(len(cells.names))
    rows = np.arange(len(cells.lines))
    if data.columns:
        who = Assignment(tuple(data.columns[first] for first in starts(sizes)), np.zeros(len(rows), np.intp))
    else:
        stated = data.agents or (history.agents if history else None)
        who = assign(
            cells.take(rows, columns[len(data.time) :]), roster, stated, data.unknown_agents == "drop"
        )
        rows = np.flatnonzero(who.row_agents >= 0)
    if history and list(map(loose, history.agents)) != list(map(loose, who.codes)):
        cause = "'data' does not list the same agents, in the same order, as for the earlier tables"
        raise InputError(cause, place=place)
    agents = who.row_agents[rows]

    value_cells = cells.take(rows, columns[-len(measured) :])
    usual = history.decimal if history else None
    numbers = read_numbers(
        value_cells, data.decimal, usual=usual, missing=data.missing or (), cures=(SET_DECIMAL, SET_MISSING)
    )
    time_cells = _joined(cells.take(rows, columns[: len(data.time)]))
    line, after = place_in_time(time_cells, agents, int(sizes.sum()), data, history, place)
    kept, values = _one_row_each(numbers.values, value_cells, line, who, agents, data)
    if data.columns:
        y = np.full((len(line.keys), len(measured)), np.nan)
        y[line.row_steps[kept]] = values
    else:
        y = _side_by_side(values, value_cells, kept, line, agents, roster)

    notes = [*who.notes, *line.notes, *_missing_notes(y, sizes)]
    if len(kept) < len(rows):
        notes.append(f"{len(rows) - len(kept):,} duplicate row(s) were resolved by '{data.duplicates}'.")
    news = {"agents": after.agents or who.codes, "decimal": numbers.mark or usual}
    return Records(
        line.labels, line.keys, y, " ".join(data.time), tuple(notes), after.model_copy(update=news)
    )


def place_in_time(
    cells: Cells,
    agents: Indices,
    channels: int,
    data: DataFormat,
    history: History | None,
    place: Place | None = None,
) -> tuple[Timeline, History]:
    """The steps of a column of times, whose rows belong to these `agents`, and the history with them added."""
    step = _stated_step(data, history, place)
    times = read_times(
        cells,
        data.dates or (history.dates if history else None),
        data.decimal,
        numbers=step.unit == "number" if step else bool(history and history.clock == "number"),
    )
    line = lay_out(times, agents, channels, data, step, history)
    return line, History(
        agents=history.agents if history else data.agents or (),
        clock=line.clock,
        step=str(line.step) if line.step else None,
        first=history.first if history else line.keys[0],
        last=max(line.keys[-1], history.last) if history else line.keys[-1],
        first_offset=history.first_offset if history else line.first_offset,
        dates=times.order,
        decimal=history.decimal if history else None,
    )


def _check_fit(data: DataFormat, sizes: Indices, history: History | None, place: Place | None) -> None:
    """Hold the description against the model, before the table is opened."""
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
    if history and len(history.agents) != len(sizes):
        cause = f"the earlier tables had {len(history.agents):,} agent(s), but the model has {len(sizes):,}"
        raise InputError(cause, place=place)


def _stated_step(data: DataFormat, history: History | None, place: Place | None) -> Interval | None:
    earlier = Interval.parse(history.step) if history and history.step else None
    if data.step is None:
        return earlier
    step = Interval.parse(data.step)
    if step is None:
        raise InputError(f"{quote(data.step)} is not a step", cure=SET_STEP, place=place)
    if earlier and earlier != step:
        raise InputError(
            f"'data: step' is {step}, but the earlier tables had a step of {earlier}", place=place
        )
    return step


def _read_cells(path: Path, data: DataFormat, roster: Roster, names: Sequence[str]) -> Cells:
    """The named columns, of the rows that `where` keeps."""
    file = str(path)
    try:
        require_size(path.stat().st_size, file)
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", place=Place(file)) from None
    require_size(len(raw), file)
    wanted = [*names, *data.where]
    codes = data.agents or (model_names(roster) if data.agent else None) or ()
    expected = [*wanted, *(text for texts in data.where.values() for text in texts), *codes]
    table = Table.find(decode(raw, file, data.encoding, expected), file, wanted)
    positions = table.positions(wanted)
    if len(set(positions[: len(names)])) < len(names):
        twice = next(name for k, name in enumerate(names) if positions[k] in positions[:k])
        raise InputError(f"'data' uses the column {quote(twice)} twice", place=table.place)
    cells = table.read(positions)
    keep = np.ones(len(cells.lines), dtype=bool)
    for index, (name, allowed) in enumerate(data.where.items(), len(names)):
        texts, _, labels = distinct(cells.column(index))
        keys = set(map(loose, allowed))
        keep &= np.array([loose(text) in keys for text in texts])[labels]
        if not keep.any():
            cause = f"no row is left that has {' or '.join(map(quote, allowed[:10]))} in column {quote(name)}"
            raise InputError(cause, cure="Check 'where' under 'data'.", place=Place(file))
    return cells.take(np.flatnonzero(keep), range(len(names)))


def _joined(cells: Cells) -> Cells:
    """A date and a time of day, from their own columns, as one."""
    if len(cells.names) == 1:
        return cells
    texts = [
        " ".join(parts).strip() for parts in zip(*map(cells.column, range(len(cells.names))), strict=True)
    ]
    return replace(cells, names=(" ".join(cells.names),), texts=texts)


def _one_row_each(
    values: Array, cells: Cells, line: Timeline, who: Assignment, agents: Indices, data: DataFormat
) -> tuple[Indices, Array]:
    """One row for each agent and step that has any, and its values."""
    slots = line.row_steps * len(who.codes) + agents
    order = np.argsort(slots, kind="stable")
    firsts = np.flatnonzero(np.diff(slots[order], prepend=-1))
    kept = order[np.append(firsts[1:], len(order)) - 1 if data.duplicates == "last" else firsts]
    if len(kept) == len(order) or data.duplicates in ("first", "last"):
        return kept, values[kept]
    if data.duplicates == "refuse":
        repeat = int(np.delete(np.arange(len(order)), kept)[0])
        raise _duplicate_error(repeat, slots, len(order) - len(kept), cells, line, who, data)
    with np.errstate(all="ignore"):
        if data.duplicates == "sum":  # a sum that lacks a part is missing
            merged = np.add.reduceat(values[order], firsts)
        else:
            merged = np.add.reduceat(np.nan_to_num(values[order]), firsts)
            merged /= np.add.reduceat(~np.isnan(values[order]), firsts, dtype=np.intp)
    if np.isinf(merged).any():
        place = cells.place(kept[np.isinf(merged).any(axis=1).argmax()])
        raise InputError("this row and its duplicates add up to too large a number", place=place)
    return kept, merged


def _duplicate_error(
    row: int, slots: Indices, count: int, cells: Cells, line: Timeline, who: Assignment, data: DataFormat
) -> InputError:
    step, agent = divmod(int(slots[row]), len(who.codes))
    what = f"time {line.labels[step]}" if line.credible else "one time"
    if data.agent:
        # Where many rows repeat, a column of numbers may not be one of codes at all.
        safe = not who.from_table or is_word(who.codes[agent]) or count <= max(len(slots) // 10, 1)
        what = f"agent {quote(who.codes[agent])} at {what}" if safe else f"one agent at {what}"
    cure = "Remove one, choose rows with 'where', or set 'duplicates' under 'data': first, last, mean or sum."
    if line.clock == "local" and line.step and line.step.unit == "time":
        cure += f"\n{SET_ZONE}"
    first = cells.lines[(slots == slots[row]).argmax()]
    more = f"; there are {count:,} duplicates in all" if count > 1 else ""
    return InputError(f"is a duplicate of line {first}, for {what}{more}", cure=cure, place=cells.place(row))


def _side_by_side(
    values: Array, cells: Cells, rows: Indices, line: Timeline, row_agents: Indices, roster: Roster
) -> Array:
    """A long table's values by step and channel. An agent with fewer measurements has the first columns."""
    sizes, agents = roster.population.measurements, row_agents[rows]
    used = np.arange(values.shape[1]) < sizes[agents, None]
    if (surplus := ~used & ~np.isnan(values)).any():
        row, column = np.argwhere(surplus)[0]
        raise InputError(
            f"has a value in column {quote(cells.names[column])}, "
            f"but {roster.label(int(agents[row]))} has only {sizes[agents[row]]} measurement(s)",
            cure="Leave that cell empty.",
            place=cells.place(rows[row]),
        )
    y = np.full((len(line.keys), int(sizes.sum())), np.nan)
    row, column = np.nonzero(used)
    y[line.row_steps[rows][row], starts(sizes)[agents][row] + column] = values[used]
    return y


def _missing_notes(y: Array, sizes: Indices) -> list[str]:
    missing = np.isnan(y)
    if not missing.any():
        return []
    silent = np.flatnonzero(np.logical_and.reduceat(missing.all(axis=0), starts(sizes)))
    note = f"{missing.sum():,} of {missing.size:,} measurements are missing"
    if len(silent):
        note += f"; {len(silent):,} agent(s) have none, the first being agent {silent[0] + 1} of the model"
    return [f"{note}."]
