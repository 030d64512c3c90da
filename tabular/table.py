"""What all tables share, whatever holds them: a header, the rules on which rows count, and the limits on size.

No message quotes a cell below the header, since cells may be private.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from operator import itemgetter
from typing import TypeAlias

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import MAX_REPORTED
from dpblocks.tabular.cells import PADDING, Cells, loose, loose_header, pick_columns
from dpblocks.theory.arrays import Indices

Row: TypeAlias = tuple[int, list[str]]  # a row's line, and its cells

MAX_BYTES = 500_000_000
MAX_LINES = 20_000_000
MAX_CELLS = 30_000_000  # of the columns that are used
HEADER_ROWS = 100  # how far down the header may stand
HEADER_CELLS = 100_000  # and how many cells may stand above it
REMARK = re.compile(r"[#*(©`]|[^\W\d].*(: |\.$|( \S+){3})")


@dataclass(frozen=True)
class Wanted:
    """What is known of a table before it is opened: the `columns` to read, and the `codes` that its cells may hold.

    The first column is that of the times. `lists_events` is true if each row is one event. `drift` is the part of a
    second, in microseconds, that is rounded off a workbook's times. `old_end` is set if the table continues a
    release from a state of format 1 or 2. It is where that state's steps end; they keep the reading that they had.
    """

    columns: Sequence[str]
    codes: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    lists_events: bool = False
    drift: int = 0
    old_end: datetime | None = None


def require_size(size: int, file: str, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        cause = f"is larger than the limit of {MAX_BYTES // 10**6} MB{' when it is unpacked' * unpacked}"
        raise InputError(cause, place=Place(file))


def require_lines(lines: int, file: str) -> None:
    if lines > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", place=Place(file))


def require_cells(cells: int, file: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells to read", place=Place(file))


def header_row(rows: Iterable[Row], names: Sequence[str]) -> tuple[int, Row]:
    """The first row that has all these names, or else the first with most of them; and how many it lacks.

    The first, because the rows below it are private, and must not change how the table is read.
    """
    wanted, room = set(map(loose_header, names)), HEADER_CELLS
    fewest, best = len(wanted), (0, list[str]())
    for line, cells in islice(rows, HEADER_ROWS):
        if (lacking := len(wanted.difference(map(loose_header, set(cells))))) < fewest:
            fewest, best = lacking, (line, cells)
        if not fewest or (room := room - len(set(cells))) < 0:
            break
    return fewest, best


def no_header(file: str, names: Sequence[str]) -> InputError:
    cause = f"has no header with any of the columns {', '.join(map(quote, names[:10]))}"
    return InputError(cause, cure="Name the columns in a row above the values.", place=Place(file))


@dataclass(frozen=True)
class DataTable(ABC):
    """A table whose `header` has been found on this `line`."""

    file: str
    line: int
    header: tuple[str, ...]

    @abstractmethod
    def batches(self, columns: Sequence[int]) -> Iterator[Cells]:
        """These columns of the rows below the header, a few megabytes at a time.

        There is at least one batch, but any may be empty.
        """

    def read(self, columns: Sequence[int]) -> Cells:
        """These columns of all the rows below the header."""
        lines, texts = [], list[str]()
        for cells in self.batches(columns):
            lines.append(cells.lines)
            texts += cells.texts
            require_cells(len(texts), self.file)
        return replace(cells, lines=np.concatenate(lines), texts=texts)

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

    @property
    def no_rows(self) -> InputError:
        return InputError("has no rows below its header", place=self.place)


@dataclass
class RowFilter:
    """Picks some `columns` from the rows below a header, in one pass.

    It leaves out empty rows, comments, a footnote and repeats of the header, and refuses a row of the wrong length.
    Whether a row is left out depends on that row alone. Other rows can only cause a refusal.
    """

    table: DataTable
    header: tuple[str, ...]
    columns: Sequence[int]
    lengths: Counter[int] = field(default_factory=Counter)  # how many rows have each number of cells
    first_lines: dict[int, int] = field(default_factory=dict)  # and the first that has it
    has_empty_end: bool = False  # whether the last cell of a full row was empty
    footnote: int | None = None  # the line of a remark, after which no row may come

    @cached_property
    def width(self) -> int:
        """The columns up to the last that has a name."""
        return max((index for index, name in enumerate(self.header) if name), default=0) + 1

    def at_once(self, cells: list[str], first_line: int) -> tuple[Indices, list[str]] | None:
        """A quick `row_by_row` for the trimmed cells of full rows, one to a line. None if any may be left out."""
        width, columns = len(self.header), self.columns
        if width > self.width or self.footnote:
            return None
        # A row is kept if it has a cell after its first, and differs from the header. A few columns may show that.
        later = {self.header[index]: cells[index::width] for index in islice(filter(None, columns), 16)}
        is_filled = any(map(all, later.values())) or all(map(any, zip(*later.values(), strict=True)))
        if not is_filled or all(name in own for name, own in later.items()):
            return None
        self.lengths[width] += len(cells) // width
        self.first_lines.setdefault(width, first_line)
        self.has_empty_end |= width - 1 not in columns and not all(cells[width - 1 :: width])
        return np.arange(len(cells) // width) + first_line, pick_columns(cells, width, columns)

    def row_by_row(self, rows: Iterable[Row]) -> tuple[Indices, list[str]]:
        """The line of each row that counts, and its cells in the columns. A row may stop after the last of them."""
        columns, width, needed = self.columns, self.width, max(self.columns) + 1
        pick = itemgetter(*columns) if len(columns) > 1 else itemgetter(slice(columns[0], columns[0] + 1))
        header, texts, lines = pick(list(self.header)), list[str](), array("q")
        for line, cells in rows:
            if len(cells) != width or not cells[-1]:
                if not any(cells) or (cells[0].startswith("#") and len(cells) < width):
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
        return np.array(lines, dtype=np.intp), texts

    def require_aligned(self, separator: str) -> None:
        """After the last row: refuse a few rows that are longer or shorter than the others."""
        shortest, longest = min(self.lengths, default=0), max(self.lengths, default=0)
        # An unquoted decimal comma can push an empty cell off the end of its row.
        if separator == "," and shortest < longest > len(self.header):
            raise self._misaligned(self.first_lines[longest], longest)
        # Where the last column is always filled, a few short rows have more likely lost a cell in the middle.
        short = sum(count for length, count in self.lengths.items() if length < self.width)
        if 0 < 2 * short < self.lengths.total() and not self.has_empty_end:
            raise self._misaligned(self.first_lines[shortest], shortest)

    def _misaligned(self, line: int, cells: int) -> InputError:
        cure = (
            "Keep the separators around empty cells, and remove any line that is not a row."
            if cells < self.width
            else "Put quotes around a cell that holds the separator, such as a number with a decimal comma."
        )
        cause = f"has {cells} cell(s), but the header on line {self.table.line} has {self.width}"
        return InputError(cause, cure=cure, place=Place(self.table.file, line))


def _is_footnote(cells: Sequence[str], first_is_used: bool) -> bool:
    """Whether the row is a lone remark, and not a name or a date with nothing filled in beside it."""
    remark = REMARK.match(cells[0][:200]) or (
        not first_is_used and cells[0][:1].isalpha() and " " in cells[0]
    )
    return bool(remark) and not "".join(cells[1:]).strip(PADDING)
