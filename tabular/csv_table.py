"""Splits text into rows and columns, and finds the header and the separator from the names of the columns.

No message quotes a cell below the header, since cells may be private.
"""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import MAX_REPORTED
from dpblocks.tabular.cells import PADDING, Cells, loose, loose_header, pick_columns
from dpblocks.tabular.plain_rows import plain_cells
from dpblocks.theory.arrays import Indices

MAX_BYTES = 500_000_000
MAX_LINES = 20_000_000
MAX_COLUMNS = 1_000_000
MAX_CELLS = 30_000_000  # of the columns that are used
HEADER_ROWS = 100  # how far down the header may stand
SEPARATORS = (";", "\t", ",", "|", " ")
DECLARATION = re.compile(r'\A\s{0,100}"?sep=([;\t,| ])"?[;,\t ]*$', re.IGNORECASE | re.MULTILINE)
HEADER_CELLS = 100_000  # and how many cells may stand above it
REMARK = re.compile(r"[#*(©`]|[^\W\d].*(: |\.$|( \S+){3})")
CHUNK = 1 << 20
BATCH = 1 << 22  # the characters whose cells are held at once


def require_size(size: int, file: str, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        cause = f"is larger than the limit of {MAX_BYTES // 10**6} MB{' when it is unpacked' * unpacked}"
        raise InputError(cause, place=Place(file))


def require_lines(lines: int, file: str) -> None:
    if lines > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", place=Place(file))


def declared_separator(text: str) -> str | None:
    """The separator that Excel's first line `sep=;` names."""
    found = DECLARATION.match(text)
    return found[1] if found else None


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


def require_room(text: str, file: str) -> None:
    """Refuse too many lines or columns before any is split."""
    require_size(len(text), file)
    require_lines(text.count("\n"), file)
    for number, line in enumerate(islice(lines_of(text), HEADER_ROWS), 1):
        if len(line) >= MAX_COLUMNS and max(map(line.count, ";\t,|")) >= MAX_COLUMNS:
            raise InputError(f"has more than the limit of {MAX_COLUMNS:,} columns", place=Place(file, number))


def require_cells(cells: int, file: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells to read", place=Place(file))


@dataclass
class _Seen:
    """The first line with each number of cells, and the line of a footnote, after which no row may come."""

    widths: dict[int, int] = field(default_factory=dict)
    footnote: int | None = None


@dataclass(frozen=True)
class Table:
    """A table whose header has been found."""

    text: str
    file: str
    separator: str
    line: int
    header: tuple[str, ...]

    @classmethod
    def find(cls, text: str, file: str, names: Sequence[str], separator: str | None = None) -> Table:
        """The header is the first row that has all these names, or else the one with most, under any separator.

        The first, because the rows below it are private, and must not change how the table is split.
        """
        require_room(text, file)
        wanted = set(map(loose_header, names))
        declared = separator or declared_separator(text)
        best, most = None, 0
        for one in (declared,) if declared else SEPARATORS:
            if one == " " and most == len(wanted):  # a title may well hold all the names, between spaces
                break
            for line, cells in _top_rows(text, file, one):
                if best and most == len(wanted) and line >= best.line:
                    break
                found = len(wanted.intersection(map(loose_header, set(cells))))
                if found > most or found == len(wanted):
                    marked = one == " " and cells[0] in ("#", "%")  # numpy.savetxt's mark is no column
                    header = tuple(cell.strip(PADDING) for cell in cells[marked:])
                    best, most = cls(text, file, one, line, header), found
        if best is None:
            listed = ", ".join(map(quote, names[:10]))
            cause = f"has no header with any of the columns {listed}" if text.strip() else "is empty"
            raise InputError(cause, cure="Name the columns in a row above the values.", place=Place(file))
        return best

    @property
    def place(self) -> Place:
        return Place(self.file, self.line)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for index, name in enumerate(self.header):
            positions.setdefault(loose_header(name), []).append(index)
        return positions

    def matching(self, name: str) -> list[int]:
        """The columns that this name could mean."""
        return self._by_name.get(loose_header(name), [])

    def positions(self, names: Sequence[str]) -> list[int]:
        """The one column with each name. Case and spacing count only where they tell columns apart."""
        found, errors = [], list[InputError]()
        for name in names:
            try:
                found.append(self._position(name))
            except InputError as error:
                errors.append(error)
                if len(errors) == MAX_REPORTED:
                    break
        raise_together(errors)
        return found

    def _position(self, name: str) -> int:
        alike = self.matching(name)
        found = [index for index in alike if self.header[index] == name] or alike
        if len(found) > 1:
            cause = f"columns {found[0] + 1} and {found[1] + 1} are both called {quote(name)}"
            raise InputError(cause, cure="Rename or remove one.", place=self.place)
        if not found:
            raise InputError(f"has no column {quote(name)}", cure=self._nearest(name), place=self.place)
        return found[0]

    def _nearest(self, name: str) -> str:
        # A row of values can pass for the header, so nothing that could be a value is offered.
        names = [one[:200] for one in self.header[:10_000] if one]
        words = {loose(one): one for one in names if re.search(r"^\D+$|^[^\W\d]\w*$|[^\W\d]{4}", one)}
        key = loose(name)[:200]
        nearest = get_close_matches(key, words, n=1)
        nearest += [one for one in words if len(key) >= 4 and one.startswith(key)]
        if nearest:
            return f"Did you mean {quote(words[nearest[0]])}?"
        if all(re.match(r"[^\W\d]", one) for one in names):
            return f"Its columns are {', '.join(map(quote, names[:30]))}{', ...' * (len(names) > 30)}."
        return ""

    def read(self, columns: Sequence[int]) -> Cells:
        """These columns of the rows below the header, less comments, a footnote and repeats of the header."""
        rows = self.text.count("\n") - self.line
        require_cells(min(rows * len(columns), len(self.text)), self.file)
        batches = list(self.batches(columns))
        lines = np.concatenate([cells.lines for cells in batches])
        return replace(
            batches[0], lines=lines, texts=list(chain.from_iterable(cells.texts for cells in batches))
        )

    def batches(self, columns: Sequence[int]) -> Iterator[Cells]:
        """The same, a few megabytes at a time. There is at least one batch, but any may be empty."""
        names, seen = tuple(self.header[index] for index in columns), _Seen()
        separator = self.separator if len(self.header) > 1 else ""
        for start, text in self._stretches():
            lines, texts = self._at_once(text, start, columns, seen) or self._row_by_row(
                text, start, columns, seen
            )
            yield Cells(self.file, separator, names, lines, texts)
        # An unquoted decimal comma can push an empty cell off the end of its row.
        if self.separator == "," and len(seen.widths) > 1 and (widest := max(seen.widths)) > len(self.header):
            raise self._misaligned(seen.widths[widest], widest)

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

    def _at_once(
        self, text: str, start: int, columns: Sequence[int], seen: _Seen
    ) -> tuple[Indices, list[str]] | None:
        """What `_row_by_row` gives, if no row is empty, a remark, a header or of another length."""
        width = len(self.header)
        found = (
            self.separator != " "
            and self.header[-1]
            and not seen.footnote
            and plain_cells(text, self.separator, width)
        )
        if not found:
            return None
        texts = pick_columns(found[0], width, columns)
        texts = [cell.strip(PADDING) for cell in texts] if found[1] else texts
        later = ((self.header[index], texts[k :: len(columns)]) for k, index in enumerate(columns) if index)
        if not any(all(cells) and name not in cells for name, cells in later):
            return None
        seen.widths.setdefault(width, start + 1)
        return np.arange(len(texts) // len(columns)) + start + 1, texts

    def _row_by_row(
        self, text: str, start: int, columns: Sequence[int], seen: _Seen
    ) -> tuple[Indices, list[str]]:
        """The line of each row, and its cells in these columns. A row may stop after the last of them."""
        width, needed = self._width, max(columns) + 1
        pick = itemgetter(*columns) if len(columns) > 1 else itemgetter(slice(columns[0], columns[0] + 1))
        header, texts, lines = pick(list(self.header)), list[str](), array("q")
        for line, cells in split_rows(text, self.file, self.separator, start):
            if len(cells) != width or not cells[-1]:
                if cells[0].startswith("#") and len(cells) < width:
                    continue
                if seen.widths and _is_footnote(cells, first_is_used=0 in columns):
                    seen.footnote = seen.footnote or line
                    continue
                if len(cells) < needed or "".join(cells[width:]).strip(PADDING):
                    raise self._misaligned(line, len(cells))
            if seen.footnote:
                raise self._misaligned(seen.footnote, 1)
            if (picked := pick(cells)) != header:
                seen.widths.setdefault(len(cells), line)
                texts += picked
                lines.append(line)
        return np.array(lines, dtype=np.intp), [cell.strip(PADDING) for cell in texts]

    @cached_property
    def _width(self) -> int:
        return max(index for index, name in enumerate(self.header) if name) + 1

    @property
    def no_rows(self) -> InputError:
        return InputError("has no rows below its header", place=self.place)

    def _misaligned(self, line: int, cells: int) -> InputError:
        width = self._width
        cure = (
            "Keep the separators around empty cells, and remove any line that is not a row."
            if cells < width
            else "Put quotes around a cell that holds the separator, such as a number with a decimal comma."
        )
        cause = f"has {cells} cell(s), but the header on line {self.line} has {width}"
        return InputError(cause, cure=cure, place=Place(self.file, line))


def _top_rows(text: str, file: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows among which the header may stand."""
    room = HEADER_CELLS
    with suppress(InputError):  # a wrong separator can make a cell too long
        for line, cells in islice(split_rows(text, file, separator, strict=False), HEADER_ROWS):
            yield line, cells
            if (room := room - len(set(cells))) < 0:
                return


def _is_footnote(cells: Sequence[str], first_is_used: bool) -> bool:
    """Whether the row is a lone remark, and not a name or a date with nothing filled in beside it."""
    remark = REMARK.match(cells[0][:200]) or (
        not first_is_used and cells[0][:1].isalpha() and " " in cells[0]
    )
    return bool(remark) and not "".join(cells[1:]).strip(PADDING)
