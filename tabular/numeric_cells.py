"""Converts cells to numbers, with either decimal mark. No message quotes a cell, since cells may be private.

`read_numbers` infers one decimal mark from all the cells, and is for public files. `read_each` is for measurements:
it reads each cell by itself, so that no agent's value can change how another's is read.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells
from dpblocks.theory.arrays import Array, Mask

Mark: TypeAlias = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "\\n"])
SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u2019": "'"})
# The decimal mark that is customary with each separator; "" is a file of one column.
USUAL_MARK: dict[str, Mark] = {",": ".", " ": ".", "": ".", ";": ","}
MARK_NAMES = {".": "point", ",": "comma"}
AMBIGUOUS = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.ASCII | re.MULTILINE)
SET_DECIMAL = "Set 'decimal' under 'data' to '.' or ','."


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[ '{other}])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|{thousands}(?:[{mark}]\d*)?)", re.ASCII)


SPELLINGS: dict[Mark, re.Pattern[str]] = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_number(text: str) -> bool:
    text = _plain(text)
    return any(spelling.fullmatch(text) for spelling in SPELLINGS.values())


def is_missing(cells: Cells, missing: Collection[str]) -> Mask:
    """By row and column, whether a cell is empty or has a text that stands for no value."""
    absent = MISSING | {text.strip().casefold() for text in missing}
    return np.array([text.casefold() in absent for text in cells.texts], dtype=bool).reshape(
        -1, len(cells.names)
    )


def read_each(
    cells: Cells, mark: Mark | None, cure: str, missing: Collection[str] = (), earlier: Mark | None = None
) -> Array:
    """The values by row and column, with NaN for a missing one. `cure` is for a cell that is no number.

    Without `mark`, only a cell such as 1.234 or 1,234 can be read in two ways. It has decimals if its mark is the
    one customary with the separator, or that of `earlier` tables. Otherwise it is refused.
    """
    absent = MISSING | {text.strip().casefold() for text in missing}
    customary = mark or earlier or USUAL_MARK.get(cells.separator)
    values = _quick(cells, mark, customary, absent)
    if values is None:
        numbers = {
            text: np.nan if text.casefold() in absent else _one(cells, text, mark, earlier, cure)
            for text in dict.fromkeys(cells.texts)
        }
        values = np.fromiter(map(numbers.__getitem__, cells.texts), np.float64, len(cells.texts))
    for sentinel in map(_plain, missing):  # -999 also stands for -999.0
        if one := next((one for one in (customary or ".", ".") if SPELLINGS[one].fullmatch(sentinel)), None):
            values[values == _floats([sentinel], one)[0]] = np.nan
    return _finite(cells, values)


def read_numbers(cells: Cells) -> Array:
    """The values by row and column. All have the decimal mark that some cell needs, or else the customary one."""
    values = _quick(cells, None, USUAL_MARK.get(cells.separator), MISSING)
    if values is None:
        plain = {text: _plain(text) for text in dict.fromkeys(cells.texts) if text.casefold() not in MISSING}
        numbers = dict(zip(plain, _floats(plain.values(), _common_mark(cells, plain)), strict=True))
        values = np.array([numbers.get(text, np.nan) for text in cells.texts])
    return _finite(cells, values)


def _quick(cells: Cells, mark: Mark | None, customary: Mark | None, absent: Collection[str]) -> Array | None:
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
    blanks = {text for text in absent if text in joined}.intersection(cells.texts)
    if blanks:
        texts = ["nan" if cell in blanks else text for cell, text in zip(cells.texts, texts, strict=True)]
    try:
        return np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        return None


def _one(cells: Cells, text: str, mark: Mark | None, earlier: Mark | None, cure: str) -> float:
    plain = _plain(text)
    fitting = [one for one in SPELLINGS if SPELLINGS[one].fullmatch(plain)]
    if not fitting:
        raise _not_a_number(cells, text, cure)
    if mark and mark not in fitting:
        cause = f"does not have the decimal {MARK_NAMES[mark]} that 'decimal' names"
        raise _error(cells, text, cause, "Use one decimal mark throughout.")
    if not mark and AMBIGUOUS.fullmatch(plain):
        customary = USUAL_MARK.get(cells.separator)
        guesses = {one for one in (earlier, customary if customary and customary in plain else None) if one}
        if len(guesses) != 1:
            raise _ambiguous(cells, text, SET_DECIMAL)
        mark = guesses.pop()
    return _floats([plain], mark or fitting[0])[0]


def _common_mark(cells: Cells, plain: dict[str, str]) -> Mark:
    misfits = {
        mark: text
        for mark, spelling in SPELLINGS.items()
        if (text := next((text for text, spelt in plain.items() if not spelling.fullmatch(spelt)), None))
    }
    if len(misfits) == 1:
        return "," if "." in misfits else "."
    if misfits:
        if text := next((text for text in plain if not is_number(text)), None):
            raise _not_a_number(cells, text, "Write a plain number, with no unit or formula.")
        line = cells.lines[cells.texts.index(misfits[","]) // len(cells.names)]
        cause = f"has a decimal comma, but line {line} has a decimal point"
        raise _error(cells, misfits["."], cause, "Use one decimal mark throughout.")
    customary = USUAL_MARK.get(cells.separator)
    for text, spelt in plain.items():
        if AMBIGUOUS.fullmatch(spelt) and not (customary and customary in spelt):
            raise _ambiguous(
                cells, text, "Write it without a thousands separator, or with a fourth decimal: 1.2340."
            )
    return customary or "."


def _plain(text: str) -> str:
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
        raise _error(cells, cells.texts[int(np.isinf(values).argmax())], "is too large a number")
    return values.reshape(-1, len(cells.names))


def _ambiguous(cells: Cells, text: str, cure: str) -> InputError:
    mark = "," if "," in _plain(text) else "."
    cause = f"is ambiguous: as in 1{mark}234, its {MARK_NAMES[mark]} may mark decimals or thousands"
    return _error(cells, text, cause, cure)


def _not_a_number(cells: Cells, text: str, cure: str) -> InputError:
    if re.fullmatch(r"[-+]?(inf|infinity|∞)", text.translate(SIGNS), re.IGNORECASE):
        return _error(cells, text, "is infinite", "Only finite numbers can be used.")
    return _error(cells, text, "is not a number", cure)


def _error(cells: Cells, text: str, cause: str, cure: str = "") -> InputError:
    row, column = divmod(cells.texts.index(text), len(cells.names))
    name = cells.names[column]
    return InputError(f"the cell in column {quote(name)} {cause}", cure=cure, place=cells.place(row))
