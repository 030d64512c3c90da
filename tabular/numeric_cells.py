"""Cells to numbers, with either decimal mark. No message here quotes a cell, since cells may be private."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.csv_table import Cells
from dpblocks.theory.arrays import Array

Mark: TypeAlias = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"])
SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u2019": "'"})
# The mark that goes without saying beside each separator; "" is a file of one column.
USUAL_MARK: dict[str, Mark] = {",": ".", " ": ".", "": ".", ";": ","}
MARK_NAMES = {".": "point", ",": "comma"}
CURES = (
    "Write it without a thousands separator, or with a fourth decimal: 1234 or 1.2340.",
    "Write a plain number, with no unit or formula.",
)


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[ '{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{thousands}(?:[{mark}]\d*)?)", re.ASCII)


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

    One mark holds for all. It is `mark`, or else the one that some cell needs, or else `usual` or the one
    that goes with the separator. `cures` are for a 1.234 that this leaves open, and for a cell that is no number.
    """
    absent = MISSING | {text.strip().casefold() for text in missing}
    numbers = _quick_numbers(cells, mark, absent) or _any_numbers(cells, mark, usual, absent, cures)
    values = numbers.values
    for sentinel in map(_plain, missing):  # -999 also stands for -999.0
        if one := next(
            (one for one in (numbers.mark or ".", ".") if SPELLINGS[one].fullmatch(sentinel)), None
        ):
            values[np.isin(values, _floats([sentinel], one))] = np.nan
    if np.isinf(values).any():
        raise _error(cells, cells.texts[int(np.isinf(values).argmax())], "is too large a number")
    return Numbers(values.reshape(-1, len(cells.names)), numbers.mark)


def _quick_numbers(cells: Cells, mark: Mark | None, absent: Collection[str]) -> Numbers | None:
    """The quick way, for the cells that programs write: no thousands, and a mark that is beyond doubt."""
    joined = "\n".join(cells.texts)
    used: Mark = "," if "," in joined else "."
    other: Mark = "." if used == "," else ","
    if not joined.isascii() or joined.encode().translate(None, b"0123456789eE+-\n" + used.encode()):
        return None
    if used in joined and mark != used:
        marked = (text for text in cells.texts if used in text and text not in absent)
        if mark or all(map(SPELLINGS[other].fullmatch, marked)):
            return None
        mark = used
    texts = joined.replace(",", ".").split("\n")
    try:
        values = np.array([float(text) if text not in absent else np.nan for text in texts])
    except ValueError:
        return None
    return Numbers(values, mark) if len(values) == len(cells.texts) else None


def _any_numbers(
    cells: Cells, mark: Mark | None, usual: Mark | None, absent: Collection[str], cures: tuple[str, str]
) -> Numbers:
    plain = {text: _plain(text) for text in dict.fromkeys(cells.texts) if text.casefold() not in absent}
    misfits = {one: _first_misfit(plain, one) for one in ([mark] if mark else SPELLINGS)}
    fitting = [one for one, misfit in misfits.items() if misfit is None]
    if not fitting:
        raise _unreadable(cells, plain, misfits, cures[1])
    chosen = fitting[0] if len(fitting) == 1 else _settle(cells, plain, usual, cures[0])
    numbers = dict(zip(plain, _floats(plain.values(), chosen), strict=True))
    values = np.array([numbers.get(text, np.nan) for text in cells.texts])
    return Numbers(values, chosen if len(fitting) == 1 else None)


def _plain(text: str) -> str:
    if text.isascii():
        return text.replace("D", "e").replace("d", "e")  # Fortran's exponent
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
    if not marked:
        return "."
    customary = USUAL_MARK.get(cells.separator)
    guesses = {usual, customary if list(marked) == [customary] else None} - {None}
    if len(guesses) == 1 and (guess := guesses.pop()):
        return guess
    mark, text = marked.popitem()
    cause = f"is ambiguous: as in 1{mark}234, its {MARK_NAMES[mark]} may mark decimals or thousands"
    raise _error(cells, text, cause, cure)


def _floats(texts: Iterable[str], mark: Mark) -> list[float]:
    joined = "\n".join(texts)
    for gap in (" ", "'", "," if mark == "." else "."):
        joined = joined.replace(gap, "")
    return list(map(float, joined.replace(",", ".").splitlines()))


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
