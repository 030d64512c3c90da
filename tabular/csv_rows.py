"""Splits CSV text into rows and cells: all at once with NumPy where it is regular, and otherwise row by row.

No message quotes a cell, since cells may be private.
"""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.cells import PADDING, Cells, pick_columns
from dpblocks.theory.arrays import Indices

REMARK = re.compile(r"[#*(©`]|[^\W\d].*(: |\.$|( \S+){3})")
CHUNK = 1 << 20
BATCH = 1 << 22  # the characters whose cells are held at once
NEWLINE, QUOTE, SPACE, TAB = b'\n" \t'
FIRST_NOT_ASCII = 128


def lines_of(text: str) -> Iterator[str]:
    """The lines, without a second copy of the whole text."""

    def chunks() -> Iterator[io.StringIO]:
        begin = 0
        while begin < len(text):
            end = text.find("\n", begin + CHUNK) + 1 or len(text)
            yield io.StringIO(text[begin:end])
            begin = end

    return chain.from_iterable(chunks())


def split_rows(
    text: str, file: str, separator: str, start: int = 0, *, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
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


@dataclass
class RowReader:
    """Reads some `columns` of the rows below a header, which ends on this `line`. It is for one pass."""

    text: str
    file: str
    separator: str
    line: int
    header: tuple[str, ...]
    columns: Sequence[int]
    lengths: Counter[int] = field(default_factory=Counter)  # how many rows have each number of cells
    first_lines: dict[int, int] = field(default_factory=dict)  # and the first that has it
    has_empty_end: bool = False  # whether the last cell of a full row was empty
    footnote: int | None = None  # the line of a remark, after which no row may come

    def batches(self) -> Iterator[Cells]:
        names = tuple(self.header[index] for index in self.columns)
        for start, text in self._stretches():
            lines, texts = self._at_once(text, start) or self._row_by_row(text, start)
            yield Cells(self.file, self.separator if len(self.header) > 1 else "", names, lines, texts)
        shortest, longest = min(self.lengths, default=0), max(self.lengths, default=0)
        # An unquoted decimal comma can push an empty cell off the end of its row.
        if self.separator == "," and shortest < longest > len(self.header):
            raise self._misaligned(self.first_lines[longest], longest)
        # Where the last column is always filled, a few short rows have more likely lost a cell in the middle.
        short = sum(count for length, count in self.lengths.items() if length < self._width)
        if 0 < 2 * short < self.lengths.total() and not self.has_empty_end:
            raise self._misaligned(self.first_lines[shortest], shortest)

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

    def _at_once(self, text: str, start: int) -> tuple[Indices, list[str]] | None:
        """What `_row_by_row` gives, if no row is empty, a remark, a header or of another length."""
        width, columns = len(self.header), self.columns
        if self.separator == " " or width > self._width or self.footnote:
            return None
        if (found := _plain_cells(text, self.separator, width)) is None:
            return None
        cells, is_padded = found
        texts = pick_columns(cells, width, columns)
        texts = [cell.strip(PADDING) for cell in texts] if is_padded else texts
        later = ((self.header[index], texts[k :: len(columns)]) for k, index in enumerate(columns) if index)
        if not any(all(own) and name not in own for name, own in later):
            return None
        self.lengths[width] += len(cells) // width
        self.first_lines.setdefault(width, start + 1)
        self.has_empty_end |= width - 1 not in columns and not all(cells[width - 1 :: width])
        return np.arange(len(cells) // width) + start + 1, texts

    def _row_by_row(self, text: str, start: int) -> tuple[Indices, list[str]]:
        """The line of each row, and its cells in the columns. A row may stop after the last of them."""
        columns, width, needed = self.columns, self._width, max(self.columns) + 1
        pick = itemgetter(*columns) if len(columns) > 1 else itemgetter(slice(columns[0], columns[0] + 1))
        header, texts, lines = pick(list(self.header)), list[str](), array("q")
        for line, cells in split_rows(text, self.file, self.separator, start):
            if len(cells) != width or not cells[-1]:
                if cells[0].startswith("#") and len(cells) < width:
                    continue
                if self.lengths and _is_footnote(cells, first_is_used=0 in columns):
                    self.footnote = self.footnote or line
                    continue
                if len(cells) < needed or "".join(cells[width:]).strip(PADDING):
                    raise self._misaligned(line, len(cells))
                self.has_empty_end |= len(cells) >= width and not cells[width - 1]
            if self.footnote:
                raise self._misaligned(self.footnote, 1)
            if (picked := pick(cells)) != header:
                self.lengths[len(cells)] += 1
                self.first_lines.setdefault(len(cells), line)
                texts += picked
                lines.append(line)
        return np.array(lines, dtype=np.intp), [cell.strip(PADDING) for cell in texts]

    @cached_property
    def _width(self) -> int:
        """The columns up to the last that has a name."""
        return max(index for index, name in enumerate(self.header) if name) + 1

    def _misaligned(self, line: int, cells: int) -> InputError:
        cure = (
            "Keep the separators around empty cells, and remove any line that is not a row."
            if cells < self._width
            else "Put quotes around a cell that holds the separator, such as a number with a decimal comma."
        )
        cause = f"has {cells} cell(s), but the header on line {self.line} has {self._width}"
        return InputError(cause, cure=cure, place=Place(self.file, line))


def _plain_cells(text: str, separator: str, width: int) -> tuple[list[str], bool] | None:
    """All the cells, row after row, and whether any may have padding at an end.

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
    return text[:-1].replace("\n", separator).split(separator), bool(is_padded)


def _is_footnote(cells: Sequence[str], first_is_used: bool) -> bool:
    """Whether the row is a lone remark, and not a name or a date with nothing filled in beside it."""
    remark = REMARK.match(cells[0][:200]) or (
        not first_is_used and cells[0][:1].isalpha() and " " in cells[0]
    )
    return bool(remark) and not "".join(cells[1:]).strip(PADDING)
