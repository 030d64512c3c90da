"""Compares cells with the codes that a scenario lists: its agents, and the values under `where` and `exclude`.

Each cell is compared by itself, and by value: 1.5, 1.50 and 1,5 are one number, true is 1, and a date is its midnight.
"""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from decimal import Decimal

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cell_values import EXACT_INTEGERS, cell_text
from dpblocks.tabular.cells import TYPED, Cells, loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.numeric_cells import AMBIGUOUS, USUAL_MARK, stored_numbers
from dpblocks.tabular.records.dates import NO_OFFSET, TimeFormat, read_times
from dpblocks.theory.arrays import Indices

NONE, SEVERAL = -1, -2
NUMBER = re.compile(r"[-+]?(\d{1,400}([.,]\d{0,400})?|[.,]\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
DURATION = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):(\d\d)(?::(\d\d(?:\.\d{1,9})?))?", re.ASCII)
BYTES = re.compile(r"b'(.+)'|.*\\x[0-9a-f]{2}.*")
DAY = re.compile(r"\d{1,4}[-/. ]+\w+[-/., ]+\d\d?|[A-Za-z]{3}\w*\.? \d\d?,? \d{4}")


def find_codes(texts: Sequence[str], known: Sequence[str], separator: str, data: DataFormat) -> Indices:
    """The index in `known` of each text, or NONE, or SEVERAL.

    The same spelling is looked for first, then one that differs only in case or spacing, and then the same value.
    """
    exact = {code: index for index, code in enumerate(known)}
    found = np.array([exact.get(text, NONE) for text in texts], dtype=np.intp)
    if not (rest := np.flatnonzero(found == NONE).tolist()):
        return found
    mark = "." if separator == TYPED else data.decimal or USUAL_MARK.get(separator)
    # Only a code with a full year is a date, and only then are the cells' dates parsed.
    days = _times([code for code in known if re.search(r"\d{4}", code)], data)
    indices: dict[Hashable, int] = {}
    for index, code in enumerate(known):
        for key in (
            *_keys(code, "," if data.decimal == "," and "," in code else "."),
            *days.get(code, ())[:1],
        ):
            indices[key] = index if indices.get(key, index) == index else SEVERAL
    days = _times([texts[at] for at in rest], data) if days else {}
    for at in rest:
        keys = (*_keys(texts[at], mark), *days.get(texts[at], ()))
        found[at] = next((indices[key] for key in keys if key in indices), NONE)
    return found


def require_all_digits(cells: Cells) -> None:
    """Refuse long ids or codes that have become floats, as a null or a fraction in their column makes them."""
    sizes = np.abs(stored_numbers(cells))
    for index in np.flatnonzero((sizes >= EXACT_INTEGERS) & (sizes <= 2.0**64)).tolist():
        if isinstance(getattr(cells.texts[index], "value", None), float):  # a decimal keeps them
            row, column = divmod(index, len(cells.names))
            raise InputError(
                f"the cell in column {quote(cells.names[column])} is a float that is too large to keep all its digits",
                cure="Store the column as text or as integers; in pandas, read it with dtype='string' or 'Int64'.",
                place=cells.place(row),
            )


def _keys(text: str, mark: str | None) -> Iterator[Hashable]:
    """What a text is compared by. `mark` is the decimal mark in a number such as 1.234, which could be thousands."""
    yield (plain := loose(text))
    if plain in ("true", "false"):
        yield Decimal(plain == "true")
    elif NUMBER.fullmatch(text) and not (AMBIGUOUS.fullmatch(text) and text[-4] != mark):
        yield _number(text)
    elif clock := DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(Decimal, clock.groups("0"))
        yield "seconds", ((24 * days + hours) * 60 + minutes) * 60 + seconds
    elif escaped := BYTES.fullmatch(text):  # as Python prints them
        raw = (escaped[1] or text).encode(errors="replace")
        yield loose(cell_text(re.sub(rb"\\x([0-9a-f]{2})", lambda byte: bytes([int(byte[1], 16)]), raw)))


def _number(text: str) -> Decimal:
    """The float32 nearest to 0.1 is 0.100000001490116 in a workbook's 15 digits, and stands for 0.1."""
    number = Decimal(text.replace(",", "."))
    if abs(value := float(number)) < 2**24 and math.isclose(value, np.float32(value), rel_tol=1e-14):
        return Decimal(str(np.float32(value)))
    return number


def _times(texts: Sequence[str], data: DataFormat) -> dict[str, tuple[Hashable, ...]]:
    """What the texts that are dates are compared by: the instant if there is an offset, and the local time."""
    texts = [text for text in texts if DAY.search(text)]
    if not texts:
        return {}
    cells = Cells("", ",", ("",), np.ones(len(texts), np.intp), texts)
    try:
        times = read_times(cells, TimeFormat(are_dates=True, order=data.dates, infer=False))
    except InputError:  # some are no dates
        half = len(texts) // 2
        return _times(texts[:half], data) | _times(texts[half:], data) if half else {}
    rows = zip(texts, times.wall.tolist(), times.offsets.tolist(), strict=True)
    return {
        text: (("local", wall),) if offset == NO_OFFSET else (("utc", wall - offset), ("local", wall))
        for text, wall, offset in rows
    }
