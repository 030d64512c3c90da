"""Tables whose cells have types: a pandas frame, a Parquet file, or a sheet of a workbook.

Only the columns that are asked for are read, and each of their cells by its value (`cell_values.py`).
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache, partial
from itertools import chain, islice
from typing import Any, TypeAlias

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.cell_values import cell_text, column_texts
from dpblocks.tabular.cells import TYPED, Cells, loose_header
from dpblocks.tabular.table import (
    DataTable,
    RowFilter,
    Wanted,
    header_row,
    no_header,
    require_lines,
    require_size,
)

Batch: TypeAlias = list[list[str]]  # some rows, as a list of cells for each column

BATCH_ROWS = 1 << 17
SHOWS_FRACTIONS = re.compile(r"s\]?[.,]0")
RECALCULATES = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@dataclass(frozen=True)
class TypedTable(DataTable):
    """`read_columns` gives the columns at some ascending positions, for all the rows below the header."""

    read_columns: Callable[[list[int]], Iterator[Batch]]

    def batches(self, columns: Sequence[int]) -> Iterator[Cells]:
        ranks = {index: rank for rank, index in enumerate(sorted(set(columns)))}
        rows = RowFilter(
            self, tuple(self.header[index] for index in ranks), [ranks[index] for index in columns]
        )
        names, line = tuple(self.header[index] for index in columns), self.line + 1
        for batch in self.read_columns(list(ranks)):
            cells = list(chain.from_iterable(zip(*batch, strict=True)))
            found = rows.at_once(cells, line) or rows.row_by_row(
                enumerate(map(list, zip(*batch, strict=True)), line)
            )
            line += len(batch[0])
            yield Cells(self.file, TYPED, names, *found)
        if line == self.line + 1:
            yield Cells(self.file, TYPED, names, *rows.row_by_row([]))


@contextmanager
def unpacking(file: str, kind: str) -> Iterator[None]:
    """Turns a library's failure to read this kind of file into an error that quotes no cell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        cure = "Install it with: pip install 'dpblocks[tables]'. Or save the table as CSV."
        raise InputError(f"is a {kind}, which needs {error.name}", cure=cure, place=Place(file)) from None
    except Exception:  # each library fails in its own ways
        cause = f"is a {kind} that is damaged, cut short or protected by a password"
        raise InputError(cause, cure="Save or download it again.", place=Place(file)) from None


def _unpacked(batches: Iterator[Batch], file: str, kind: str) -> Iterator[Batch]:
    """A packed file's batches, up to the limit on its size."""
    size = 0
    while True:
        with unpacking(file, kind):
            batch = next(batches, None)
        if batch is None:
            return
        size += sum(len("".join(texts)) for texts in batch)
        require_size(size, file, unpacked=True)
        yield batch


def frame_columns(frame: Any, wanted: Wanted) -> tuple[tuple[str, ...], list[Any]]:
    """A frame's header, and its columns as pandas arrays. Each level of its index counts as a column."""
    import pandas as pd

    names, columns = list(map(cell_text, frame.columns)), [column.array for _, column in frame.items()]
    is_numbered = isinstance(frame.index, pd.RangeIndex)
    for level, name in enumerate(frame.index.names):
        if (own := _index_name(name, names, wanted, is_numbered)) is not None:
            names.append(own)
            columns.append(frame.index.get_level_values(level).array)
    return tuple(names), columns


def _index_name(name: object, header: Sequence[str], wanted: Wanted, is_numbered: bool) -> str | None:
    """The name of a pandas index as a column, unless a column has it. An index with no name holds the times.

    Row numbers are not the times of events, since one more row would change all that follow it.
    """
    keys = set(map(loose_header, header))
    if (
        name is None
        and is_numbered
        and (wanted.lists_events or not keys >= set(map(loose_header, wanted.columns[1:])))
    ):
        return None
    own = wanted.columns[0] if name is None else cell_text(name)
    return None if loose_header(own) in keys else own


def frame_table(frame: Any, wanted: Wanted) -> DataTable:
    import pandas as pd

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected the path of a table or a pandas DataFrame, found {type(frame).__name__}")
    if frame.columns.nlevels > 1:
        raise InputError("the frame's columns have several levels", cure="Give each column one name.")
    require_lines(len(frame), "the frame")
    header, columns = frame_columns(frame, wanted)

    def read(positions: list[int]) -> Iterator[Batch]:
        for start in range(0, len(frame), BATCH_ROWS):
            yield [column_texts(columns[index][start : start + BATCH_ROWS]) for index in positions]

    return TypedTable("the frame", 1, header, read)


def parquet_table(raw: bytes, file: str, wanted: Wanted) -> DataTable:
    with unpacking(file, "Parquet file"):
        import pandas as pd
        import pyarrow as pa
        import pyarrow.parquet

        pa.array(pd.array([], "period[D]"))  # makes pandas tell Arrow how it stores periods
        source = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        # The name of each column in the file; or the numbers of a pandas RangeIndex, which is not stored.
        stored: list[str | range] = [
            one.name for one in source.schema_arrow if not pa.types.is_nested(one.type)
        ]
        header = list(map(cell_text, stored))
        for index in (source.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict):
                name, column = index["name"], range(index["start"], index["stop"], index["step"])
            else:
                name, column = None if index == "__index_level_0__" else index, index
            is_whole = isinstance(column, str) or len(column) == source.metadata.num_rows
            if is_whole and (own := _index_name(name, header, wanted, isinstance(column, range))) is not None:
                header.append(own)
                stored.append(column)
    require_lines(source.metadata.num_rows, file)

    def texts(column: Any) -> list[str]:
        is_period = getattr(column.type, "extension_name", "") == "pandas.period"
        if wanted.old_end and (is_period or pa.types.is_duration(column.type)):
            column = column.storage if is_period else column.cast(pa.int64())  # its steps are these counts
        return column_texts(column.to_pandas(integer_object_nulls=True).array)

    def read(positions: list[int]) -> Iterator[Batch]:
        own, start = [stored[index] for index in positions], 0
        names = list(dict.fromkeys(one for one in own if isinstance(one, str)))
        groups = map(source.metadata.row_group, range(source.num_row_groups))
        chunks = (group.column(index) for group in groups for index in range(group.num_columns))
        size = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in names)
        require_size(size, file, unpacked=True)
        for batch in source.iter_batches(BATCH_ROWS, columns=names):
            rows, start = slice(start, start + len(batch)), start + len(batch)
            yield [texts(batch[one]) if isinstance(one, str) else list(map(str, one[rows])) for one in own]

    return TypedTable(
        file, 1, tuple(header), lambda positions: _unpacked(read(positions), file, "Parquet file")
    )


def sheet_tables(raw: bytes, file: str, wanted: Wanted) -> dict[str, Callable[[], DataTable]]:
    """For each sheet of a workbook, by its name, a function that finds its header."""
    with unpacking(file, "workbook"):
        workbook = _Workbook(raw, file, wanted)
    return {sheet.title: partial(workbook.table, sheet) for sheet in workbook.values.worksheets}


class _Workbook:
    """A message's line is the row that the spreadsheet shows."""

    def __init__(self, raw: bytes, file: str, wanted: Wanted) -> None:
        from openpyxl import load_workbook

        self.file, self.wanted = file, wanted
        self.load = partial(load_workbook, io.BytesIO(raw), read_only=True, keep_links=False)
        self.values = self.load(data_only=True)
        # A program that cannot calculate saves no value for a formula, or saves 0 and asks for a calculation.
        recalculates = RECALCULATES.search(zipfile.ZipFile(io.BytesIO(raw)).read("xl/workbook.xml"))
        self.placeholders = (None, 0) if recalculates else (None,)
        self.formulas = cache(self._formulas)

    def table(self, sheet: Any) -> DataTable:
        name = f"{self.file} ({sheet.title})"
        with unpacking(self.file, "workbook"):
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = ((line, list(map(self._text, row))) for line, row in self._rows(sheet))
            _, (line, header) = header_row((row for row in rows if any(row[1])), self.wanted.columns)
        if not header:
            raise no_header(name, self.wanted.columns)

        def read(positions: list[int]) -> Iterator[Batch]:
            rows = islice(self._rows(sheet, positions[-1] + 1), line, None)
            picked = ([self._saved_text(row[index], name) for index in positions] for _, row in rows)
            while batch := list(islice(picked, BATCH_ROWS)):
                yield list(map(list, zip(*batch, strict=True)))

        return TypedTable(name, line, tuple(header), lambda at: _unpacked(read(at), self.file, "workbook"))

    def _rows(self, sheet: Any, width: int | None = None) -> Iterator[tuple[int, Any]]:
        for line, row in enumerate(sheet.iter_rows(max_col=width), 1):
            require_lines(line, self.file)
            yield line, row

    def _formulas(self, title: str) -> set[tuple[int, int]]:
        """The row and column of each formula in a sheet. This reads it again, so it is done only if need be."""
        (sheet := self.load()[title]).reset_dimensions()
        return {
            (line, cell.column) for line, row in self._rows(sheet) for cell in row if cell.data_type == "f"
        }

    def _saved_text(self, cell: Any, name: str) -> str:
        is_doubtful = cell.value in self.placeholders and cell.data_type == "n" and hasattr(cell, "row")
        if is_doubtful and (cell.row, cell.column) in self.formulas(cell.parent.title):
            raise InputError(
                f"cell {cell.coordinate} is a formula that has not been calculated, so it has no saved value",
                cure="Open the workbook in a spreadsheet program, have it recalculate, and save it.",
                place=Place(name, cell.row),
            )
        return self._text(cell)

    def _text(self, cell: Any) -> str:
        value, old_end = cell.value, self.wanted.old_end
        if isinstance(value, str):
            value = " ".join(value.splitlines())
        elif old_end and isinstance(value, timedelta):
            value = timedelta(minutes=round(value.total_seconds() / 60))
        elif old_end and not (isinstance(value, datetime) and value >= old_end):
            pass  # a row that has counted in one step must not move to the next
        elif isinstance(value, datetime | time | timedelta) and not SHOWS_FRACTIONS.search(
            cell.number_format
        ):
            value = _to_the_second(value, self.wanted.drift)
        return cell_text(value)


def _to_the_second(value: datetime | time | timedelta, drift: int) -> datetime | timedelta:
    """A time that is within `drift` microseconds of a whole second, as that second.

    A spreadsheet fills a column down by adding a rounded step, so 24:00:00 becomes 23:59:59.998.
    """
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    past = value.microseconds if isinstance(value, timedelta) else value.microsecond
    error = (past + 500_000) % 1_000_000 - 500_000
    return value - timedelta(microseconds=error) if abs(error) < drift else value
