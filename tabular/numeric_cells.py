"""Converts cells to numbers, with either decimal mark. No message quotes a cell, since cells may be private.

Each cell is read by itself, so that no agent's value can change how another's is read.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import repeat
from typing import Literal, TypeAlias

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import TYPED, Cells, Number
from dpblocks.theory.arrays import Array

Mark: TypeAlias = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"])
SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u2019": "'"})
# The decimal mark that is customary with each separator; "" is a file of one column.
USUAL_MARK: dict[str, Mark] = {",": ".", " ": ".", "": ".", TYPED: ".", ";": ","}
MARK_NAMES = {".": "point", ",": "comma"}
AMBIGUOUS = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.ASCII | re.MULTILINE)
SET_DECIMAL = "Set 'decimal' under 'data' to '.' or ','."


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[ '{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{thousands}(?:[{mark}]\d*)?)", re.ASCII)


SPELLINGS: dict[Mark, re.Pattern[str]] = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_number(text: str) -> bool:
    text = plain_number(text)
    return any(spelling.fullmatch(text) for spelling in SPELLINGS.values())


def read_each(
    cells: Cells, mark: Mark | None, cure: str, missing: Collection[str] = (), earlier: Mark | None = None
) -> Array:
    """The values by row and column, with NaN for a missing one. `cure` is for a cell that is no number.

    Without `mark`, only a cell such as 1.234 or 1,234 can be read in two ways. It has decimals if its mark is the
    one customary with the separator, or that of `earlier` tables. Otherwise it is refused.
    """
    absent = MISSING | {text.strip().casefold() for text in missing}
    customary = mark or earlier or USUAL_MARK.get(cells.separator)
    stored, written = stored_numbers(cells), cells
    if (is_stored := ~np.isnan(stored)).any():  # a stored number has no decimal mark
        pairs = zip(cells.texts, is_stored.tolist(), strict=True)
        written = replace(cells, texts=["0" if skip else text for text, skip in pairs])
    values = _quick(written, mark, customary)
    if values is None:
        numbers = {
            text: np.nan if text.casefold() in absent else _one(written, text, mark, earlier, cure)
            for text in dict.fromkeys(written.texts)
        }
        values = np.fromiter(map(numbers.__getitem__, written.texts), np.float64, len(cells.texts))
    values = _without(values, missing, (customary or ".", ".", ","))
    if is_stored.any():
        values[is_stored] = _without(stored[is_stored], missing, (".", ","))
    return _finite(cells, values)


def stored_numbers(cells: Cells) -> Array:
    """The value of each cell that is a `Number`, and NaN for the others. Empty if there is none."""
    texts = cells.texts if cells.separator == TYPED and Number in set(map(type, cells.texts)) else []
    return np.fromiter(map(getattr, texts, repeat("value"), repeat(np.nan)), np.float64, len(texts))


def _without(values: Array, missing: Collection[str], marks: tuple[Mark, ...]) -> Array:
    """NaN for the numbers among `missing`. -999.9 also stands for -999.90, and for the float32 nearest to it."""
    for text in map(plain_number, missing):
        if mark := next((mark for mark in marks if SPELLINGS[mark].fullmatch(text)), None):
            (number,) = _floats([text], mark)
            with np.errstate(over="ignore"):
                narrow = np.isclose(values, float(np.float32(number)), rtol=1e-14, atol=0)
            values[(values == number) | (narrow & np.isfinite(values))] = np.nan
    return values


def _quick(cells: Cells, mark: Mark | None, customary: Mark | None) -> Array | None:
    """The quick way, for the cells that programs write: one decimal mark, no thousands, and no ambiguity."""
    joined = "\n".join(cells.texts)
    used = mark or ("," if "," in joined else ".")
    if not joined.isascii() or joined.encode().translate(None, b"0123456789eE+-\n" + used.encode()):
        return None
    if used != customary and used in joined and AMBIGUOUS.search(joined):
        return None
    texts = joined.replace(",", ".").split("\n") if "," in joined else cells.texts
    if len(texts) != len(cells.texts):
        return None
    try:
        numbers = map(float, texts if all(texts) else [text or "nan" for text in texts])
        return np.fromiter(numbers, np.float64, len(texts))
    except ValueError:
        return None


def _one(cells: Cells, text: str, mark: Mark | None, earlier: Mark | None, cure: str) -> float:
    plain = plain_number(text)
    fitting = [one for one in SPELLINGS if SPELLINGS[one].fullmatch(plain)]
    if not fitting:
        raise not_a_number(cells, text, cure)
    if mark and mark not in fitting:
        cause = f"does not have the decimal {MARK_NAMES[mark]} that 'decimal' names"
        raise cell_error(cells, text, cause, "Use one decimal mark throughout.")
    if not mark and AMBIGUOUS.fullmatch(plain):
        customary = USUAL_MARK.get(cells.separator)
        guesses = {one for one in (earlier, customary if customary and customary in plain else None) if one}
        if len(guesses) != 1:
            raise ambiguous(cells, text, SET_DECIMAL)
        mark = guesses.pop()
    return _floats([plain], mark or fitting[0])[0]


def plain_number(text: str) -> str:
    if text.isascii():
        return text.replace("D", "e").replace("d", "e")  # Fortran's exponent
    # Compatibility forms turn each kind of space into a plain one, but would also read a square as a digit.
    if any(character.isnumeric() and not character.isdecimal() for character in text):
        return text
    return unicodedata.normalize("NFKC", text).translate(SIGNS)


def _floats(texts: Iterable[str], mark: Mark) -> list[float]:
    joined = "\n".join(texts)
    for gap in (" ", "'", "," if mark == "." else "."):
        joined = joined.replace(gap, "")
    return list(map(float, joined.replace(",", ".").splitlines()))


def _finite(cells: Cells, values: Array) -> Array:
    if np.isinf(values).any():
        raise cell_error(cells, cells.texts[int(np.isinf(values).argmax())], "is too large a number")
    return values.reshape(-1, len(cells.names))


def ambiguous(cells: Cells, text: str, cure: str) -> InputError:
    mark = "," if "," in plain_number(text) else "."
    cause = f"is ambiguous: as in 1{mark}234, its {MARK_NAMES[mark]} may mark decimals or thousands"
    return cell_error(cells, text, cause, cure)


def not_a_number(cells: Cells, text: str, cure: str) -> InputError:
    if re.fullmatch(r"[-+]?(inf|infinity|∞)", text.translate(SIGNS), re.IGNORECASE):
        return cell_error(cells, text, "is infinite", "Only finite numbers can be used.")
    return cell_error(cells, text, "is not a number", cure)


def cell_error(cells: Cells, text: str, cause: str, cure: str = "") -> InputError:
    row, column = divmod(cells.texts.index(text), len(cells.names))
    name = cells.names[column]
    return InputError(f"the cell in column {quote(name)} {cause}", cure=cure, place=cells.place(row))
