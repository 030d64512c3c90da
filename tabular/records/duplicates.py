"""Resolves several rows for one agent and step into one, as `duplicates` under `data` says."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import loose
from dpblocks.tabular.numeric_cells import is_number
from dpblocks.tabular.records.agent_codes import Assignment, is_word
from dpblocks.tabular.records.grid import SET_ZONE
from dpblocks.tabular.records.timeline import Timeline
from dpblocks.tabular.table import DataTable
from dpblocks.theory.arrays import Array, Indices

MOST_NAMED = 3  # columns in which two duplicates differ


@dataclass(frozen=True)
class UnusedColumns:
    """The columns of a table other than those that are `used` for times, agents and measurements."""

    table: DataTable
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
    values: Array, line: Timeline, who: Assignment, unused: UnusedColumns
) -> tuple[Indices, Array]:
    """One row for each agent and step that has any, and its values."""
    rule, rows = line.grid.data.duplicates, np.flatnonzero(line.row_steps >= 0)
    slots, blank = line.row_steps * len(who.codes) + who.row_agents, line.grid.blank[rows]
    if rule == "refuse" and blank.any():  # a row with no value says nothing against another
        rows = rows[~(blank & np.isin(slots[rows], slots[rows[~blank]]))]
    rows = rows[np.argsort(slots[rows], kind="stable")]
    firsts = np.flatnonzero(np.diff(slots[rows], prepend=-1))
    kept = rows[np.append(firsts[1:], len(rows))[: len(firsts)] - 1 if rule == "last" else firsts]
    if len(kept) == len(rows) or rule in ("first", "last"):
        return kept, values[kept]
    if rule == "refuse":
        repeats = np.sort(np.delete(rows, firsts))
        raise _duplicate_error(kept[slots[kept] == slots[repeats[0]]][0], repeats, line, who, unused)
    values = values[rows]
    with np.errstate(all="ignore"):
        if rule == "sum":  # a sum that lacks a part is missing
            merged = np.add.reduceat(values, firsts)
        else:
            merged = np.add.reduceat(np.nan_to_num(values), firsts)
            merged /= np.add.reduceat(~np.isnan(values), firsts, dtype=np.intp)
    if np.isinf(merged).any():
        place = line.grid.times.cells.place(kept[np.isinf(merged).any(axis=1).argmax()])
        raise InputError("this row and its duplicates add up to too large a number", place=place)
    return kept, merged


def _duplicate_error(
    first: int, repeats: Indices, line: Timeline, who: Assignment, unused: UnusedColumns
) -> InputError:
    """`repeats` are all the rows that repeat an earlier one, and `first` is the row that the first of them repeats."""
    grid, code = line.grid, who.codes[who.row_agents[first]]
    what = f"time {line.labels[line.row_steps[first]]}" if grid.credible else "one time"
    if grid.data.agent:
        # Where many rows repeat, a column of numbers may not be one of codes at all.
        safe = not who.from_table or is_word(code) or len(repeats) <= max(grid.kept.sum() // 10, 1)
        what = f"agent {quote(code)} at {what}" if safe else f"one agent at {what}"
    lines = grid.times.cells.lines[[first, repeats[0]]]
    cure = "Remove one, choose rows with 'where', or set 'duplicates' under 'data': first, last, mean or sum."
    if names := unused.differing(lines)[:MOST_NAMED]:
        cure = (
            f"The two rows differ in column {' and '.join(map(quote, names))}. Keep one group with 'where' under "
            "'data'. Or add the groups up with 'duplicates: sum', but first 'exclude' any that is a total of the "
            "others. If one row corrects the other, set 'duplicates' to first or last."
        )
    if grid.has_step and grid.may_be_clock_change:
        cure += f"\n{SET_ZONE}"
    more = f"; there are {len(repeats):,} duplicates in all" if len(repeats) > 1 else ""
    place = grid.times.cells.place(repeats[0])
    return InputError(f"is a duplicate of line {lines[0]}, for {what}{more}", cure=cure, place=place)
