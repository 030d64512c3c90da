"""Cells to numbers, with either decimal mark. No message here quotes a cell, since cells may be private."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dpblocks.blocks.expressions import quote
from dpblocks.graphs.tables import Cells
from dpblocks.theory.arrays import Array
from dpblocks.theory.errors import InputError

Mark: TypeAlias = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"])
SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u2019": "'", "d": "e", "D": "e"}
)
# The mark that goes without saying beside each separator; "" is a file of one column.
USUAL_MARK: dict[str, Mark] = {",": ".", " ": ".", "": ".", ";": ","}
MARK_NAMES = {".": "point", ",": "comma"}
CURES = (
    "Write it without a thousands separator, or with a fourth decimal: 1234 or 1.2340.",
    "Write a plain number, with no unit or formula.",
)


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[ '{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    number = rf"(?:(?:\d+|{thousands})(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[-+]?{number}(?:[eE][-+]?\d+)?", re.ASCII)


SPELLINGS: dict[Mark, re.Pattern[str]] = {".": _spelling(".", ","), ",": _spelling(",", ".")}


class Numbers(NamedTuple):
    """The values by row and column, NaN where missing, and the decimal mark if a cell or the caller gave it."""

    values: Array
    mark: Mark | None


def is_number(text: str) -> bool:
    text = _plain(text)
    return any(spelling.fullmatch(text) for spelling in SPELLINGS.values())


def read_numbers(
    cells: Cells,
    mark: Mark | None = None,
    *,
    usual: Mark | None = None,
    missing: Collection[str] = (),
    cures: tuple[str, str] = CURES,
) -> Numbers:
    """All the cells as finite numbers.

    One mark holds for all. It is `mark`, or else the one that some cell needs, or else `usual`, or else the
    usual one for the separator. `cures` are for a 1.234 that this leaves open, and for a cell that is no number.
    """
    absent = MISSING | {text.strip().casefold() for text in missing}
    distinct = dict.fromkeys(cells.texts)
    # Rewriting cell by cell is slow, and nearly all cells are plain ASCII.
    plain = {text: text if text.isascii() and "d" not in text.lower() else _plain(text) for text in distinct}
    plain = {text: spelt for text, spelt in plain.items() if text.casefold() not in absent}
    marks = [mark] if mark else list(SPELLINGS)
    misfits = {one: _first_misfit(plain, one) for one in marks}
    fitting = [one for one in marks if misfits[one] is None]
    if not fitting:
        raise _unreadable(cells, plain, misfits, cures[1])
    chosen = fitting[0]
    if len(fitting) == 2:
        chosen = _settle(cells, plain, usual, cures[0])
    numbers = dict(zip(plain, _floats(plain.values(), chosen), strict=True))
    values = np.array([numbers.get(text, np.nan) for text in cells.texts]).reshape(-1, len(cells.names))
    for sentinel in missing:  # -999 also stands for -999.0
        with suppress(ValueError):
            values[values == float(sentinel.replace(",", "."))] = np.nan
    if np.isinf(values).any():
        raise _error(cells, cells.texts[int(np.isinf(values).argmax())], "is too large a number")
    return Numbers(values, chosen if len(fitting) == 1 else None)


def _plain(text: str) -> str:
    # Compatibility forms turn each kind of space into a plain one, but would also read a square as a digit.
    if any(character.isnumeric() and not character.isdecimal() for character in text):
        return text
    return unicodedata.normalize("NFKC", text).translate(SIGNS)


def _first_misfit(plain: dict[str, str], mark: Mark) -> str | None:
    fits = SPELLINGS[mark].fullmatch
    return next((text for text, spelt in plain.items() if not fits(spelt)), None)


def _settle(cells: Cells, plain: dict[str, str], usual: Mark | None, cure: str) -> Mark:
    """The mark, when every cell can be read with both."""
    marked = {
        mark: text for mark in SPELLINGS if (text := next((t for t, s in plain.items() if mark in s), None))
    }
    if usual or not marked:
        return usual or "."
    if list(marked) == [USUAL_MARK.get(cells.separator)]:
        return next(iter(marked))
    mark, text = marked.popitem()
    cause = f"is ambiguous: as in 1{mark}234, its {MARK_NAMES[mark]} may mark decimals or thousands"
    raise _error(cells, text, cause, cure)


def _floats(texts: Iterable[str], mark: Mark) -> Iterable[float]:
    joined = "\n".join(texts)
    for gap in (" ", "'", "," if mark == "." else "."):
        joined = joined.replace(gap, "")
    return map(float, joined.replace(",", ".").splitlines())


def _unreadable(
    cells: Cells, plain: dict[str, str], misfits: dict[Mark, str | None], cure: str
) -> InputError:
    text = next((text for text in plain if not is_number(text)), None)
    if text is not None:
        if re.fullmatch(r"[-+]?(inf|infinity|∞)", text.translate(SIGNS), re.IGNORECASE):
            return _error(cells, text, "is infinite", "Only finite numbers can be used.")
        return _error(cells, text, "is not a number", cure)
    (mark, text), *others = misfits.items()
    assert text is not None
    cause = f"does not have the decimal {MARK_NAMES[mark]} that 'decimal' names"
    if others:
        line = cells.lines[cells.texts.index(str(others[0][1])) // len(cells.names)]
        cause = f"has a decimal comma, but line {line} has a decimal point"
    return _error(cells, text, cause, "Use one decimal mark throughout.")


def _error(cells: Cells, text: str, cause: str, cure: str = "") -> InputError:
    row, column = divmod(cells.texts.index(text), len(cells.names))
    name = cells.names[column]
    return InputError(f"the cell in column {quote(name)} {cause}", cure=cure, place=cells.place(row))
