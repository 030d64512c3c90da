"""Opens a table, whatever holds it: text, a compressed file, a zip archive, a workbook, Parquet or a pandas frame.

Each is turned into CSV text, so that one reader, with one set of rules and limits, serves them all.
"""

from __future__ import annotations

import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from dpblocks.base.errors import InputError, Place, quote, suggest
from dpblocks.tabular import csv_table
from dpblocks.tabular.cells import loose, loose_header
from dpblocks.tabular.csv_table import Table, require_lines, require_size
from dpblocks.tabular.encoding import decode

Source: TypeAlias = "str | PathLike[str] | Any"  # a path, or a pandas DataFrame

COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
PARQUET_ROWS = 16_384  # converted at a time


@dataclass(frozen=True)
class Wanted:
    """What is known of a table before it is opened: the `columns` to read, and the `codes` that its cells may hold.

    With `others`, columns that are not named may be needed too.
    """

    columns: Sequence[str]
    codes: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    others: bool = False


def open_table(source: Source, wanted: Wanted) -> Table:
    if not isinstance(source, str | PathLike):
        return Table.find(_frame_text(source, wanted), "the frame", wanted.columns, ",")
    file = str(source)
    try:
        require_size(Path(source).stat().st_size, file)
        with open(source, "rb") as stream:
            raw = stream.read(csv_table.MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", place=Place(file)) from None
    require_size(len(raw), file)
    if opener := next((one for mark, one in COMPRESSED.items() if raw.startswith(mark)), None):
        with _unpacking(file, "compressed file"), opener(io.BytesIO(raw)) as stream:
            raw = stream.read(csv_table.MAX_BYTES + 1)
        require_size(len(raw), file, unpacked=True)
    if raw.startswith(b"PK\x03\x04"):
        return _from_archive(raw, file, wanted)
    if wanted.sheet is not None:
        cause = "is not a workbook or a zip archive, so 'sheet' has no effect"
        raise InputError(cause, cure="Remove 'sheet' under 'data'.", place=Place(file))
    return _from_bytes(raw, file, wanted)


def _from_bytes(raw: bytes, file: str, wanted: Wanted) -> Table:
    if raw.startswith(b"PAR1\x15"):
        with _unpacking(file, "Parquet file"):
            text = _joined(_parquet_text(raw, file, wanted), file)
        return Table.find(text, file, wanted.columns, ",")
    return Table.find(decode(raw, file, wanted.encoding, wanted.columns, wanted.codes), file, wanted.columns)


@contextmanager
def _unpacking(file: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        cure = "Install it with: pip install 'dpblocks[tables]'. Or save the table as CSV."
        raise InputError(f"is a {kind}, which needs {error.name}", cure=cure, place=Place(file)) from None
    except Exception:  # each library fails in its own ways, and its message could quote a cell
        cause = f"is a {kind} that is damaged, cut short or protected by a password"
        raise InputError(cause, cure="Save or download it again.", place=Place(file)) from None


def _joined(pieces: Iterable[str], file: str) -> str:
    kept, size = [], 0
    for piece in pieces:
        size += len(piece)
        require_size(size, file, unpacked=True)
        kept.append(piece)
    return "".join(kept)


def _from_archive(raw: bytes, file: str, wanted: Wanted) -> Table:
    with _unpacking(file, "workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    # zipfile never gives more of a member than its stated size.
    require_size(sum(member.file_size for member in archive.infolist()), file, unpacked=True)
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return _from_workbook(raw, file, wanted)
    if "mimetype" in names or "[Content_Types].xml" in names:
        cause = "is an office document, but not an .xlsx workbook"
        raise InputError(cause, cure="Save it as .xlsx or as CSV.", place=Place(file))

    def member(name: str) -> Table:
        with _unpacking(file, "zip archive"):
            content = archive.read(name)
        return _from_bytes(content, f"{file} ({name})", wanted)

    files = [name for name in names if not name.endswith("/") and not Path(name).name.startswith(".")]
    return _chosen({name: partial(member, name) for name in files}, file, wanted)


def _chosen(parts: dict[str, Callable[[], Table]], file: str, wanted: Wanted) -> Table:
    """The sheet or the file that is named, or else the one whose header has most of the columns."""
    if wanted.sheet is not None:
        named = [name for name in parts if loose(wanted.sheet) in (loose(name), loose(Path(name).name))]
        if not named:
            cause = f"has no sheet or file {quote(wanted.sheet)}"
            raise InputError(cause, cure=suggest(wanted.sheet, parts), place=Place(file))
        parts = {name: parts[name] for name in named}
    found: dict[str, tuple[int, Table]] = {}
    errors = []
    for name, part in parts.items():
        try:
            table = part()
            found[name] = (sum(bool(table.matching(column)) for column in wanted.columns), table)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError("is empty", place=Place(file))
    most = max(count for count, _ in found.values())
    best = [name for name, (count, _) in found.items() if count == most]
    if len(best) > 1 and most:
        cause = f"is ambiguous: both {quote(best[0])} and {quote(best[1])} in it have the columns"
        raise InputError(cause, cure="Choose one with 'sheet' under 'data'.", place=Place(file))
    return found[best[0]][1]


def _from_workbook(raw: bytes, file: str, wanted: Wanted) -> Table:
    with _unpacking(file, "workbook"):
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)

    def table(sheet: Any) -> Table:
        with _unpacking(file, "workbook"):
            text = _sheet_text(sheet, file, wanted.decimal or ".")
        return Table.find(text, f"{file} ({sheet.title})", wanted.columns, ",")

    return _chosen({sheet.title: partial(table, sheet) for sheet in book.worksheets}, file, wanted)


def _sheet_text(sheet: Any, file: str, decimal: str) -> str:
    """One line for each row, so that a message's line is the row that the spreadsheet shows."""
    sheet.reset_dimensions()  # some programs state them wrongly
    writer, widths = csv.writer(text := io.StringIO(), lineterminator="\n"), []
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_text(value, decimal) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
        widths.append(max(len(cells), 1))
        require_size(text.tell(), file, unpacked=True)
        require_lines(len(widths), file)
    widest = max(widths, default=0)
    lines = zip(text.getvalue().split("\n"), widths, strict=False)
    return _joined((f"{line}{',' * (widest - width)}\n" for line, width in lines), file)


def _cell_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, timedelta):  # as a spreadsheet stores 24:00
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else " ".join(str(value).splitlines())


def _parquet_text(raw: bytes, file: str, wanted: Wanted) -> Iterator[str]:
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.csv
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
    require_lines(table.metadata.num_rows, file)
    names = [field.name for field in table.schema_arrow if not pa.types.is_nested(field.type)]
    keys = set(map(loose_header, wanted.columns))
    if not wanted.others and keys <= set(map(loose_header, names)):
        names = [name for name in names if loose_header(name) in keys]
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    size = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in names)
    require_size(size, file, unpacked=True)

    def text(column: Any) -> Any:
        if pa.types.is_binary(column.type) or pa.types.is_fixed_size_binary(column.type):
            return pa.array(
                [one and one.decode(errors="backslashreplace") for one in column.to_pylist()], pa.string()
            )
        texts = column.cast(pa.string())
        if pa.types.is_timestamp(column.type):
            return pyarrow.compute.replace_substring_regex(
                texts, r"( 00:00:00)?(\.0+)?$", "", max_replacements=1
            )
        if wanted.decimal and (pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)):
            return pyarrow.compute.replace_substring(texts, ".", wanted.decimal)
        return texts

    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(names)
    yield header.getvalue()
    for batch in table.iter_batches(PARQUET_ROWS, columns=names):
        rows, out = pa.record_batch(list(map(text, batch.columns)), names), io.BytesIO()
        pyarrow.csv.write_csv(rows, out, pyarrow.csv.WriteOptions(include_header=False))
        yield out.getvalue().decode().replace("\r", " ")


def _frame_text(frame: Any, wanted: Wanted) -> str:
    """An index counts as a column. One without a name holds the times, if no column does."""
    import pandas as pd

    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected the path of a table or a pandas DataFrame, found {type(frame).__name__}")
    if frame.columns.nlevels > 1:
        raise InputError("the frame's columns have several levels", cure="Give each column one name.")
    columns = {loose_header(str(name)) for name in frame.columns}
    if list(frame.index.names) == [None] and loose_header(wanted.columns[0]) not in columns:
        frame = frame.rename_axis(wanted.columns[0])
    index = any(name is not None and loose_header(str(name)) not in columns for name in frame.index.names)
    text: str = frame.to_csv(index=index, decimal=wanted.decimal or ".", lineterminator="\n")
    return text.replace("\r", " ")
