"""Takes from a table the rows that `where` and `exclude` keep, and the columns that the `data` section names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from dpblocks.base.errors import InputError, Place, quote
from dpblocks.base.notes import Remark
from dpblocks.tabular.cells import Cells, distinct
from dpblocks.tabular.containers import Source, open_table
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.numeric_cells import read_each
from dpblocks.tabular.records.codes import NONE, find_codes, require_all_digits
from dpblocks.tabular.records.duplicates import UnusedColumns
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import DAY, SECOND
from dpblocks.tabular.records.time_columns import Across, dates_across, hours_across, joined
from dpblocks.tabular.records.timeline import stated_step
from dpblocks.tabular.table import DataTable, Wanted
from dpblocks.theory.arrays import Array, Indices

SET_MISSING = "Write a plain number. If it stands for no measurement, list it under 'data: missing'."


@dataclass(frozen=True)
class Rows:
    """Some rows as text. `cells` has the agent's code if there is one, the measurements, and then the person."""

    times: Cells
    cells: Cells
    notes: tuple[str, ...]
    unused: UnusedColumns

    def take(self, rows: Indices) -> "Rows":
        cells = self.cells.take(rows, range(len(self.cells.names)))
        return replace(self, times=self.times.take(rows, [0]), cells=cells)

    def values(self, data: DataFormat, history: History | None) -> Array:
        """The measurements by row and column. An event that is only counted has the value 1."""
        measured = self.cells.only(range(bool(data.agent), len(self.cells.names) - bool(data.person)))
        if not measured.names:
            return np.ones((len(measured.lines), 1))
        return read_each(
            measured, data.decimal, SET_MISSING, data.missing or (), history.decimal if history else None
        )


def selected_rows(
    source: Source, data: DataFormat, codes: Sequence[str], history: History | None = None
) -> Iterator[Rows]:
    """All the rows at once; but a table of events, which can be very long, in batches. `codes` are the agents'."""
    measured = flat(data.columns) or data.measurements or ()
    names = [*data.time, *filter(None, [data.agent]), *measured, *filter(None, [data.person])]
    tests = [(name, texts, True) for name, texts in data.where.items()]
    tests += [(name, texts, False) for name, texts in data.exclude.items()]
    tested = [name for name, _, _ in tests]
    codes = [*codes, *(text for _, texts, _ in tests for text in texts)]
    table = open_table(source, _wanted([*names, *tested], codes, data, history))

    across, time_columns = _across(table, data)
    in_rows = [*time_columns, *filter(None, [data.agent])] if across else names
    positions = table.positions([*in_rows, *tested])
    if len(set(positions[: len(in_rows)])) < len(in_rows):
        twice = next(name for k, name in enumerate(in_rows) if positions[k] in positions[:k])
        raise InputError(f"'data' uses the column {quote(twice)} twice", place=table.place)
    used = positions[: len(in_rows)] + (across.positions if across else [])
    columns = used + positions[len(in_rows) :]
    if (
        not data.lists_events
        and (both := set(used[-len(measured) :]) & set(positions[len(in_rows) :]))
        and not across
    ):
        cause = f"rows are chosen by the measured column {quote(table.header[min(both)])}, which reveals its values"
        raise InputError(cause, cure="Take it out of 'where' or 'exclude' under 'data'.", place=table.place)
    may_be_empty = bool(data.person) or (data.hides_rows and None not in (data.step, data.start, data.end))
    for cells in table.batches(columns) if data.person else [table.read(columns)]:
        if not len(cells.lines) and not may_be_empty:
            raise table.no_rows
        cells = cells.take(_kept(cells, len(used), tests, data, may_be_empty), range(len(used)))
        times, others, notes = [*range(len(time_columns))], [*range(len(time_columns), len(used))], []
        if across:
            cells = across.unpivoted(cells, data.time[-1] if not times else "time of day", measured[0])
            times, others = [*times, len(in_rows)], [*range(len(times), len(in_rows)), len(in_rows) + 1]
            notes.append(
                Remark(
                    f"The table has no column {quote(measured[0])}, so its times are read across the header."
                )
            )
        yield Rows(joined(cells.only(times)), cells.only(others), tuple(notes), UnusedColumns(table, used))


def _wanted(
    columns: Sequence[str], codes: Sequence[str], data: DataFormat, history: History | None
) -> Wanted:
    """A workbook's times are rounded to the second that it shows, unless the steps are, or may be, shorter."""
    step, old_end = stated_step(data, history), None
    if step:
        drift = 0 if step.unit == "time" and step.size < SECOND else SECOND // 2
    else:
        drift = SECOND // 100 if data.duplicates == "refuse" else SECOND // 2
    if history and history.old_last is not None:
        old_end = datetime.max
        if step and history.clock != "number":
            end = step.ticks(step.positions(np.array([history.old_last + history.first_offset])) + step.size)
            old_end = np.datetime64(int(end[0]) + DAY * (history.clock == "utc"), "us").item()
    return Wanted(columns, codes, data.encoding, data.sheet, data.lists_events, drift, old_end)


def _across(table: DataTable, data: DataFormat) -> tuple[Across | None, Sequence[str]]:
    """The header's times, if they take the place of the one column of measurements; and the other time columns."""
    if data.person or len(data.measurements or ()) != 1 or table.matching(flat(data.measurements)[0]):
        return None, data.time
    present = data.time if table.matching(data.time[-1]) else data.time[:-1]
    across = hours_across(table) if present else dates_across(table)
    return across, present if across else data.time


def _kept(
    cells: Cells,
    first: int,
    tests: Sequence[tuple[str, Sequence[str], bool]],
    data: DataFormat,
    may_be_empty: bool,
) -> Indices:
    """The rows that pass the tests, whose columns start at `first`."""
    keep = np.ones(len(cells.lines), dtype=bool)
    for index, (name, values, wanted) in enumerate(tests, first):
        require_all_digits(column := cells.only([index]))
        texts, _, labels = distinct(column.texts)
        keep &= ((find_codes(texts, values, cells.separator, data) != NONE) == wanted)[labels]
        if not keep.any() and not may_be_empty:
            listed = " or ".join(map(quote, values[:10]))
            cause = (
                f"no row is left that {'has' if wanted else 'does not have'} {listed} in column {quote(name)}"
            )
            cure = f"Check '{'where' if wanted else 'exclude'}' under 'data'."
            raise InputError(cause, cure=cure, place=Place(cells.file))
    return np.flatnonzero(keep)
