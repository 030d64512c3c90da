"""A table in CSV text: finds its separator and header from the names of the columns, and splits it into cells.

Regular text is split all at once with NumPy, and the rest row by row. No message quotes a cell, since cells may be
private.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Self

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.cells import PADDING, Cells
from dpblocks.tabular.table import (
    HEADER_ROWS,
    DataTable,
    Row,
    RowFilter,
    header_row,
    no_header,
    require_cells,
    require_lines,
    require_size,
)
from dpblocks.theory.arrays import Indices

SEPARATORS = (";", "\t", ",", "|", " ")
DECLARATION = re.compile(r'\A\s{0,100}"?sep=([;\t,| ])"?[;,\t ]*$', re.IGNORECASE | re.MULTILINE)
MAX_COLUMNS = 1_000_000
CHUNK = 1 << 20
BATCH = 1 << 22  # the characters whose cells are held at once
NEWLINE, QUOTE, SPACE, TAB = b'\n" \t'
FIRST_NOT_ASCII = 128


@dataclass(frozen=True)
class TextTable(DataTable):
    text: str
    separator: str

    @classmethod
    def find(cls, text: str, file: str, names: Sequence[str]) -> Self:
        """The header is the first row that has all these names, or else the one with most, under any separator."""
        require_room(text, file)
        declared, found = declared_separator(text), list[tuple[int, int, str, list[str]]]()
        for separator in (declared,) if declared else SEPARATORS:
            first = min((one[1] for one in found if not one[0]), default=None)  # no later line can win
            lacking, (line, cells) = header_row(_top_rows(text, file, separator, first), names)
            if separator == " " and first:
                # A title may well hold all the names, between spaces. It is no header unless rows follow it.
                if not lacking and line < first:
                    _require_title(text, file, (line, cells))
            elif cells:
                found.append((lacking, line, separator, cells))
        if not found:
            raise no_header(file, names) if text.strip() else InputError("is empty", place=Place(file))
        _, line, separator, cells = min(found, key=lambda one: (one[0], 0 if one[0] else one[1]))
        marked = separator == " " and cells[0] in ("#", "%")  # numpy.savetxt's mark is no column
        return cls(file, line, tuple(cell.strip(PADDING) for cell in cells[marked:]), text, separator)

    def read(self, columns: Sequence[int]) -> Cells:
        rows = self.text.count("\n") - self.line
        require_cells(min(rows * len(columns), len(self.text)), self.file)  # before any is split
        return super().read(columns)

    def batches(self, columns: Sequence[int]) -> Iterator[Cells]:
        names, rows = tuple(self.header[index] for index in columns), RowFilter(self, self.header, columns)
        for start, text in self._stretches():
            yield Cells(
                self.file,
                self.separator if len(self.header) > 1 else "",
                names,
                *self._split(text, start, rows),
            )
        rows.require_aligned(self.separator)

    def _split(self, text: str, start: int, rows: RowFilter) -> tuple[Indices, list[str]]:
        cells = self.separator != " " and _plain_cells(text, self.separator, len(self.header))
        if cells and (found := rows.at_once(cells, start + 1)):
            return found
        lines, texts = rows.row_by_row(split_rows(text, self.file, self.separator, start))
        return lines, [cell.strip(PADDING) for cell in texts]

    def _stretches(self) -> Iterator[tuple[int, str]]:
        """The text below the header in pieces that end between rows, each with the number of lines before it."""
        text, line = self.text, self.line
        begin = sum(map(len, islice(lines_of(text), line)))
        while True:
            end = text.find("\n", begin + BATCH) + 1 or len(text)
            quotes = text.count('"', begin, end)
            while quotes % 2 and (closing := text.find('"', end, end + csv.field_size_limit())) >= 0:
                further = text.find("\n", closing) + 1 or len(text)
                quotes, end = quotes + text.count('"', end, further), further
            yield line, text[begin:end].removesuffix("\n") + "\n"
            if end == len(text):
                return
            line, begin = line + text.count("\n", begin, end), end


def declared_separator(text: str) -> str | None:
    """The separator that Excel's first line `sep=;` names."""
    found = DECLARATION.match(text)
    return found[1] if found else None


def require_room(text: str, file: str) -> None:
    """Refuse too many lines or columns before any is split."""
    require_size(len(text), file)
    require_lines(text.count("\n"), file)
    for number, line in enumerate(islice(lines_of(text), HEADER_ROWS), 1):
        if len(line) >= MAX_COLUMNS and max(map(line.count, ";\t,|")) >= MAX_COLUMNS:
            raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns", place=Place(file, number))


def lines_of(text: str) -> Iterator[str]:
    """The lines, without a second copy of the whole text."""

    def chunks() -> Iterator[io.StringIO]:
        begin = 0
        while begin < len(text):
            end = text.find("\n", begin + CHUNK) + 1 or len(text)
            yield io.StringIO(text[begin:end])
            begin = end

    return chain.from_iterable(chunks())


def split_rows(text: str, file: str, separator: str, start: int = 0, *, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, each with its last line, given that `start` lines come before the text."""
    lines = lines_of(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    elif strict and '" ' in text:
        after_quote = re.compile(f'" +(?=[{separator}]|$)')
        lines = (after_quote.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = start
    try:
        for cells in reader:
            line = start + reader.line_num
            if "".join(cells).strip(PADDING):
                yield line, cells
    except csv.Error:
        raise InputError(
            "has a quotation mark that is not closed where its cell ends, or a cell of over 131,072 characters",
            cure='Inside a quoted cell, write a quotation mark twice: "".',
            place=Place(file, line + 1),
        ) from None


def _top_rows(text: str, file: str, separator: str, last: int | None = None) -> Iterator[Row]:
    with suppress(InputError):  # a wrong separator can make a cell too long
        rows = split_rows(text, file, separator, strict=False)
        yield from takewhile(lambda row: last is None or row[0] <= last, rows)


def _require_title(text: str, file: str, title: Row) -> None:
    """Refuse a title that could be the header of a table with spaces: one of its rows would be taken for a header."""
    below = next((cells for line, cells in _top_rows(text, file, " ") if line > title[0]), [])
    if len(below) == len(title[1]) - (title[1][0] in ("#", "%")) and re.search(r"\d", "".join(below)):
        cause = "is ambiguous: this line may be a title, or a header with spaces between its columns"
        raise InputError(
            cause, cure="Remove the title, or add a first line 'sep= '.", place=Place(file, title[0])
        )


def _plain_cells(text: str, separator: str, width: int) -> list[str] | None:
    """All the cells, row after row, trimmed.

    None unless each line has `width` cells, and quotes only enclose whole cells that need none.
    """
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    ends = np.flatnonzero((codes == ord(separator)) | (codes == NEWLINE))
    rows = text.count("\n")
    if len(ends) != rows * width or (codes[ends[width - 1 :: width]] != NEWLINE).any():
        return None
    firsts, lasts = np.append(0, ends[:-1] + 1), ends - 1
    if (lasts - firsts).max() >= csv.field_size_limit():
        return None
    if quotes := text.count('"'):
        quoted = (codes[firsts] == QUOTE) & (codes[lasts] == QUOTE) & (firsts < lasts)
        if 2 * np.count_nonzero(quoted) != quotes:
            return None
        text, firsts, lasts = text.replace('"', ""), firsts + quoted, lasts - quoted
    edges = np.append(codes[firsts], codes[lasts])
    is_padded = ((edges == SPACE) | (edges == TAB) | (edges >= FIRST_NOT_ASCII)).any()
    cells = text[:-1].replace("\n", separator).split(separator)
    return [cell.strip(PADDING) for cell in cells] if is_padded else cells
