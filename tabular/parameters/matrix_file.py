"""Reads `{file: ...}`: a matrix, saved as a table of numbers or as an array."""

import re
from itertools import islice

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.tabular.cells import PADDING, Cells, refuse_totals
from dpblocks.tabular.encoding import decode
from dpblocks.tabular.numeric_cells import MISSING, is_number
from dpblocks.tabular.parameters.array_file import is_mat, read_mat, read_npy
from dpblocks.tabular.parameters.numbers import read_numbers
from dpblocks.tabular.table import HEADER_ROWS, Row, require_cells, require_size
from dpblocks.tabular.text_table import declared_separator, lines_of, require_room, split_rows
from dpblocks.theory.arrays import Array

WORD = re.compile(r"[^\W\d_]{2}|(?<![\d.,])[^\W\d_]")  # any letter but that of an exponent
COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|NV\b|##)|%|```)")  # but not a spreadsheet's #DIV/0!
ONE_COLUMN = re.compile(r"[-+\u2212]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+([eE][-+]?\d+)?)?")
DECLARE = "Add a first line 'sep=,' if commas separate columns; otherwise write decimal points."


def read_matrix(raw: bytes, file: str, variable: str | None = None, parameter: str = "") -> Array:
    """The finite numbers in a file. A table has two axes; a .npy or .mat file may have up to three.

    `variable` and `parameter` choose among the matrices of a .mat file, as in `read_mat`.
    """
    require_size(len(raw), file)
    if is_mat(raw, file):
        return read_mat(raw, file, variable, parameter)
    if variable is not None:
        raise InputError(
            "is not a .mat file, so 'variable' has no effect", cure="Remove it.", place=Place(file)
        )
    if raw.startswith(np.lib.format.MAGIC_PREFIX):
        return read_npy(raw, file)
    text = decode(raw, file)
    require_room(text, file)
    declared = declared_separator(text)
    separator = declared or _separator(text, file)
    cell_ends = [f"{digit} " for digit in range(10)] if separator == " " else [separator]
    require_cells(sum(map(text.count, cell_ends)), file)
    rows = [
        (line, [cell.strip(PADDING) for cell in cells])
        for line, cells in split_rows(text, file, separator, strict=False)
        if not COMMENT.match(cells[0])
    ]
    cells = _numeric_part(rows[1:] if declared else rows, file, separator)
    values = read_numbers(cells)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        cause = f"has no number in column {cells.names[column]}"
        raise InputError(cause, cure="A matrix needs every entry; write 0 for zero.", place=cells.place(row))
    return values


def _separator(text: str, file: str) -> str:
    """The separator, judged by the lines that end in a number: a title may hold any punctuation."""
    lines = [
        (number, re.sub(r'"[^"]*"', "0.0", line[:2000].strip(" \n")))
        for number, line in enumerate(islice(lines_of(text), 10 * HEADER_ROWS), 1)
        if re.search(r"\d", line) and not COMMENT.match(line)
    ]
    sample = [(number, line) for number, line in lines if not WORD.search(line)] or lines[-1:]
    joined = "\n".join(line for _, line in sample)
    for separator in ";|":
        if separator in joined:
            return separator
    if re.search(r"[^,\s] *\t", joined):
        return " " if re.search(r"\d {2,}[-\d]", joined) else "\t"
    if "," not in joined:
        return " "
    place = Place(file, next(number for number, line in sample if "," in line))
    if re.search(r"\d +[-+\u2212]?\d", joined) and not WORD.search(joined):
        if all(is_number(cell.strip()) for cell in re.split("[,\n]", joined)):
            raise InputError("is ambiguous: commas or spaces may separate columns", cure=DECLARE, place=place)
        return " "
    if all(re.fullmatch(ONE_COLUMN, line) for _, line in sample):
        # No whole number is written 05, and two columns have a comma in every row.
        if re.search(r",0\d", joined) or joined.count(",") < len(sample):
            return " "
        # Nobody means 1.0 and 0.1 by the rows of an identity.
        pattern = {line for _, line in sample}
        if not (pattern <= {"0,0", "0,1", "1,0", "1,1"} and pattern not in ({"0,1"}, {"1,1"})):
            cause = "is ambiguous: a row such as 1,5 may be two numbers, or one with a decimal comma"
            raise InputError(cause, cure=DECLARE, place=place)
    return ","


def _is_label(cell: str) -> bool:
    """Words, as against a number, a mistyped number or a missing one."""
    if cell.casefold() in MISSING or cell.casefold() in ("inf", "infinity"):
        return False
    return bool(re.match(r"[(\[*]*[^\W\d]|.* [^\W\d]{3}", cell[:200]))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _numeric_part(rows: list[Row], file: str, separator: str) -> Cells:
    """The rows without titles, the names of rows and columns, and empty columns on either side."""
    while rows and all(map(_is_label, _filled(rows[-1][1]))):
        if len(rows) > 1 and len(_filled(rows[-2][1])) == 1 and " " not in "".join(rows[-1][1]):
            break  # in a single column, one word is more likely a bad entry than a footnote
        rows.pop()
    if not rows:
        raise InputError("holds no numbers", place=Place(file))
    last = rows[-1][1]
    left = next(index for index, cell in enumerate(last) if cell)
    named_rows = _is_label(last[left]) and len(_filled(last)) > 1
    top = 0
    while top < len(rows) - 1 and _is_title(rows[top][1], last, named_rows):
        top += 1
    # pandas and R leave the corner empty, above the names or numbers of the rows.
    if top < len(rows) - 1 and not rows[top][1][0] and last[0] and (named_rows or _counts(rows[top][1][1:])):
        top, named_rows = top + 1, True
    elif top and not rows[top - 1][1][0] and last[0] and len(_filled(rows[top - 1][1])) == len(last) - 1:
        named_rows = True
    elif named_rows and not all(_is_label("".join(cells[left : left + 1])) for _, cells in rows[top:]):
        named_rows = False
    if named_rows:
        refuse_totals(last[left], Place(file, rows[-1][0]))
    cells = _rectangle(rows[top:], file, separator, named_rows)
    heading = rows[top - 1][1] if top else []
    if len(heading) == len(last) > 1 and all(heading) and not any(row[-1] for _, row in rows[top:]):
        cause = f"column {len(heading)} has a name but no numbers"
        raise InputError(cause, cure="Fill it in or remove it.", place=Place(file, rows[top - 1][0]))
    return cells


def _is_title(cells: list[str], last: list[str], named_rows: bool) -> bool:
    filled = _filled(cells)
    if all(map(_is_label, filled)):
        return True
    if named_rows:
        return _is_label(filled[0]) and sum(map(is_number, filled)) < len(_filled(last)) - 2
    # A whole row of numbers with words in its first cell is a damaged entry, and must not vanish.
    is_prose = " " in filled[0] and not all(map(is_number, filled[1:]))
    return _is_label(filled[0]) and (is_prose or len(filled) != len(_filled(last)))


def _counts(cells: list[str]) -> bool:
    """Whether these are the names that pandas gives to columns."""
    return bool(cells) and cells == [str(index) for index in range(len(cells))]


def _rectangle(rows: list[Row], file: str, separator: str, named_rows: bool) -> Cells:
    left = min(next(index for index, cell in enumerate(cells) if cell) for _, cells in rows) + named_rows
    ends = [len(cells) - next(index for index, cell in enumerate(cells[::-1]) if cell) for _, cells in rows]
    right = max(ends)
    if right <= left:
        raise InputError("holds no numbers", place=Place(file))
    for line, cells in rows:
        if len(cells) < right:
            cause = f"has {len(cells)} cell(s), but line {rows[ends.index(right)][0]} has {right}"
            raise InputError(cause, cure="Give every row the same length.", place=Place(file, line))
    floats_below = len(rows) > 1 and all("." in cell for _, cells in rows[1:] for cell in cells[left:right])
    first = rows[0][1][left:right]
    if (
        (_counts(first) or (named_rows and _counts(["0", *first])))
        and floats_below
        and len(rows) != len(first)
    ):
        raise InputError(
            "is ambiguous: this row may hold entries, or the numbers of the columns",
            cure="Remove it (in pandas, to_csv(header=False, index=False)), or write its first entry as 0.0.",
            place=Place(file, rows[0][0]),
        )
    require_cells(len(rows) * (right - left), file)
    names = tuple(str(index + 1) for index in range(left, right))
    texts = [cell for _, cells in rows for cell in cells[left:right]]
    return Cells(file, separator, names, np.array([line for line, _ in rows]), texts)
