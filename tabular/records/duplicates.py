"""Resolves several rows for one agent and step into one, as `duplicates` under `data` says."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells, loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.numeric_cells import is_number
from dpblocks.tabular.records.agent_codes import Assignment, is_word
from dpblocks.tabular.records.grid import SET_ZONE
from dpblocks.tabular.records.timeline import Timeline
from dpblocks.tabular.table import Table
from dpblocks.theory.arrays import Array, Indices

MOST_NAMED = 3  # columns in which two duplicates differ


@dataclass(frozen=True)
class UnusedColumns:
    """The columns of a table other than those that are `used` for times, agents and measurements."""

    table: Table
    used: Sequence[int]

    def differing(self, lines: Indices) -> list[str]:
        """The names of those in which two lines differ. Columns of words come alone, since numbers may be values."""
        columns, rows = sorted(set(range(len(self.table.header))) - set(self.used)), []
        with suppress(InputError):  # these columns need not be readable
            for cells in self.table.batches(columns) if columns else ():
                for row in np.flatnonzero(np.isin(cells.lines, lines)):
                    rows.append(cells.texts[row * len(columns) : (row + 1) * len(columns)])
                if len(rows) == 2:
                    pairs = zip(cells.names, *rows, strict=True)
                    found = {name: pair for name, *pair in pairs if len(set(map(loose, pair))) == 2}
                    words = [name for name, pair in found.items() if not all(map(is_number, pair))]
                    return words or list(found)
        return []


def one_row_each(
    rows: Indices,
    values: Array,
    cells: Cells,
    line: Timeline,
    who: Assignment,
    data: DataFormat,
    unused: UnusedColumns,
) -> tuple[Indices, Array]:
    """Of these rows, one for each agent and step that has any, and its values."""
    if data.duplicates == "refuse":
        rows = _without_empty_repeats(rows, values, line.row_steps * len(who.codes) + who.row_agents)
    slots = line.row_steps[rows] * len(who.codes) + who.row_agents[rows]
    order = np.argsort(slots, kind="stable")
    firsts = np.flatnonzero(np.diff(slots[order], prepend=-1))
    kept = order[
        np.append(firsts[1:], len(order))[: len(firsts)] - 1 if data.duplicates == "last" else firsts
    ]
    if len(kept) == len(order) or data.duplicates in ("first", "last"):
        return rows[kept], values[rows[kept]]
    if data.duplicates == "refuse":
        repeats = np.delete(np.arange(len(order)), kept)
        raise _duplicate_error(rows, slots, repeats, cells, line, who, data, unused)
    values = values[rows[order]]
    with np.errstate(all="ignore"):
        if data.duplicates == "sum":  # a sum that lacks a part is missing
            merged = np.add.reduceat(values, firsts)
        else:
            merged = np.add.reduceat(np.nan_to_num(values), firsts)
            merged /= np.add.reduceat(~np.isnan(values), firsts, dtype=np.intp)
    if np.isinf(merged).any():
        place = cells.place(rows[kept[np.isinf(merged).any(axis=1).argmax()]])
        raise InputError("this row and its duplicates add up to too large a number", place=place)
    return rows[kept], merged


def _without_empty_repeats(rows: Indices, values: Array, slots: Indices) -> Indices:
    """A row with no value says nothing against another row for the same agent and step."""
    blank = np.isnan(values[rows]).all(axis=1)
    return rows[~(blank & np.isin(slots[rows], slots[rows[~blank]]))] if blank.any() else rows


def _duplicate_error(
    rows: Indices,
    slots: Indices,
    repeats: Indices,
    cells: Cells,
    line: Timeline,
    who: Assignment,
    data: DataFormat,
    unused: UnusedColumns,
) -> InputError:
    step, agent = divmod(int(slots[repeats[0]]), len(who.codes))
    what = f"time {line.labels[step]}" if line.credible else "one time"
    if data.agent:
        # Where many rows repeat, a column of numbers may not be one of codes at all.
        safe = not who.from_table or is_word(who.codes[agent]) or len(repeats) <= max(len(slots) // 10, 1)
        what = f"agent {quote(who.codes[agent])} at {what}" if safe else f"one agent at {what}"
    lines = cells.lines[rows[[(slots == slots[repeats[0]]).argmax(), repeats[0]]]]
    cure = "Remove one, choose rows with 'where', or set 'duplicates' under 'data': first, last, mean or sum."
    if names := unused.differing(lines)[:MOST_NAMED]:
        cure = (
            f"The two rows differ in column {' and '.join(map(quote, names))}. Keep one group with 'where' under "
            "'data'. Or add the groups up with 'duplicates: sum', but first 'exclude' any that is a total of the "
            "others. If one row corrects the other, set 'duplicates' to first or last."
        )
    if line.history.clock == "local" and line.step and line.step.unit == "time":
        cure += f"\n{SET_ZONE}"
    more = f"; there are {len(repeats):,} duplicates in all" if len(repeats) > 1 else ""
    place = cells.place(rows[repeats[0]])
    return InputError(f"is a duplicate of line {lines[0]}, for {what}{more}", cure=cure, place=place)
