"""Finds the header and the separator of CSV text from the names of the columns, and holds the limits on a table.

No message quotes a cell below the header, since cells may be private.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together
from dpblocks.blocks.library.agent import MAX_REPORTED
from dpblocks.tabular.cells import PADDING, Cells, loose, loose_header
from dpblocks.tabular.csv_rows import RowReader, lines_of, split_rows

MAX_BYTES = 500_000_000
MAX_LINES = 20_000_000
MAX_COLUMNS = 1_000_000
MAX_CELLS = 30_000_000  # of the columns that are used
HEADER_ROWS = 100  # how far down the header may stand
SEPARATORS = (";", "\t", ",", "|", " ")
DECLARATION = re.compile(r'\A\s{0,100}"?sep=([;\t,| ])"?[;,\t ]*$', re.IGNORECASE | re.MULTILINE)
HEADER_CELLS = 100_000  # and how many cells may stand above it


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
        return RowReader(self.text, self.file, self.separator, self.line, self.header, columns).batches()

    @property
    def no_rows(self) -> InputError:
        return InputError("has no rows below its header", place=self.place)


def _top_rows(text: str, file: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows among which the header may stand."""
    room = HEADER_CELLS
    with suppress(InputError):  # a wrong separator can make a cell too long
        for line, cells in islice(split_rows(text, file, separator, strict=False), HEADER_ROWS):
            yield line, cells
            if (room := room - len(set(cells))) < 0:
                return
