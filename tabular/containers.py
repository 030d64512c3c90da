"""Opens a table, whatever holds it: text, a compressed file, a zip archive, a workbook, Parquet or a pandas frame."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from dpblocks.base.errors import InputError, Place, quote, suggest
from dpblocks.tabular import table as limits
from dpblocks.tabular.cells import loose
from dpblocks.tabular.encoding import decode
from dpblocks.tabular.table import DataTable, Wanted, require_size
from dpblocks.tabular.text_table import TextTable
from dpblocks.tabular.typed_table import frame_table, parquet_table, sheet_tables, unpacking

Source: TypeAlias = "str | PathLike[str] | Any"  # a path, or a pandas DataFrame

COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


def open_table(source: Source, wanted: Wanted) -> DataTable:
    if not isinstance(source, str | PathLike):
        return frame_table(source, wanted)
    file = str(source)
    try:
        require_size(Path(source).stat().st_size, file)
        with open(source, "rb") as stream:
            raw = stream.read(limits.MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", place=Place(file)) from None
    require_size(len(raw), file)
    if opener := next((one for mark, one in COMPRESSED.items() if raw.startswith(mark)), None):
        with unpacking(file, "compressed file"), opener(io.BytesIO(raw)) as stream:
            raw = stream.read(limits.MAX_BYTES + 1)
        require_size(len(raw), file, unpacked=True)
    if raw.startswith(b"PK\x03\x04"):
        return _from_archive(raw, file, wanted)
    if wanted.sheet is not None:
        cause = "is not a workbook or a zip archive, so 'sheet' has no effect"
        raise InputError(cause, cure="Remove 'sheet' under 'data'.", place=Place(file))
    return _from_bytes(raw, file, wanted)


def _from_bytes(raw: bytes, file: str, wanted: Wanted) -> DataTable:
    if raw.startswith(b"PAR1\x15"):
        return parquet_table(raw, file, wanted)
    text = decode(raw, file, wanted.encoding, wanted.columns, wanted.codes)
    return TextTable.find(text, file, wanted.columns)


def _from_archive(raw: bytes, file: str, wanted: Wanted) -> DataTable:
    with unpacking(file, "workbook or zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    # zipfile never gives more of a member than its stated size.
    require_size(sum(member.file_size for member in archive.infolist()), file, unpacked=True)
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return _chosen(sheet_tables(raw, file, wanted), file, wanted)
    if "mimetype" in names or "[Content_Types].xml" in names:
        cause = "is an office document, but not an .xlsx workbook"
        raise InputError(cause, cure="Save it as .xlsx or as CSV.", place=Place(file))

    def member(name: str) -> DataTable:
        with unpacking(file, "zip archive"):
            content = archive.read(name)
        return _from_bytes(content, f"{file} ({name})", wanted)

    files = [name for name in names if not name.endswith("/") and not Path(name).name.startswith(".")]
    return _chosen({name: partial(member, name) for name in files}, file, wanted)


def _chosen(parts: dict[str, Callable[[], DataTable]], file: str, wanted: Wanted) -> DataTable:
    """The sheet or the file that is named, or else the one whose header has most of the columns."""
    if wanted.sheet is not None:
        named = [name for name in parts if loose(wanted.sheet) in (loose(name), loose(Path(name).name))]
        if not named:
            cause = f"has no sheet or file {quote(wanted.sheet)}"
            raise InputError(cause, cure=suggest(wanted.sheet, parts), place=Place(file))
        parts = {name: parts[name] for name in named}
    found: dict[str, tuple[int, DataTable]] = {}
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
