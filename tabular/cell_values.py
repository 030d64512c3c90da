"""Gives each cell of a typed table one spelling, which depends on the cell's value and on nothing else.

One more row can change the type of a whole column: integers become floats beside a null, and dates become
timestamps beside a time of day. So neither the type nor the other cells may matter. 1, 1.0 and Decimal("1.00") are
all "1", and a date is spelt as its midnight is. From there on, all tables are read by the same rules.
"""

import math
from datetime import datetime, time, timedelta
from decimal import Decimal
from itertools import repeat
from typing import Any
from uuid import UUID

import numpy as np

from dpblocks.tabular.cells import PADDING, Number

EXACT_INTEGERS = 2**53  # a float holds every integer below this
FLOATS = (float, np.floating)
UUID_BYTES = 16
MANY = 1000  # cells, from which it pays to spell a column's values once each


class _Binary(str):
    __slots__ = ("raw",)
    raw: bytes


def cell_text(value: Any) -> str:
    """The spelling of one value. A null of any kind is empty."""
    if isinstance(value, str):
        return str.strip(value, PADDING)
    if isinstance(value, int):
        return str(value)
    if isinstance(value, FLOATS):
        return _float_text(float(value))
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return cell_text(value.astype(f"{value.dtype.kind}8[us]").item())
    if isinstance(value, datetime):
        text = datetime.isoformat(value, " ")
        return text.replace("+00:00", "Z") if str(value.tzinfo) == "UTC" else text.removesuffix(" 00:00:00")
    if isinstance(value, timedelta):
        return _duration_text(timedelta(value.days, value.seconds, value.microseconds))
    if isinstance(value, time) and value.tzinfo is None:
        return _duration_text(datetime.combine(datetime.min, value) - datetime.min)
    if isinstance(value, Decimal):
        return _decimal_text(value)
    if isinstance(value, bytes | UUID):
        cell = _Binary(_bytes_text(value) if isinstance(value, bytes) else value)
        cell.raw = value if isinstance(value, bytes) else value.bytes
        return cell
    if isinstance(value, complex | np.complexfloating) and not value.imag:
        return cell_text(value.real)
    return str(value).strip(PADDING)  # such as a date, a pandas Period or a NumPy integer


def column_texts(column: Any) -> list[str]:
    """`cell_text` of each value in a pandas array, by a quicker way where its type has one."""
    import pandas as pd

    dtype = column.dtype
    if dtype.kind in "iu" and not column.isna().any():
        return list(map(str, column.to_numpy().tolist()))
    if isinstance(dtype, pd.StringDtype):
        return list(map(str.strip, column.to_numpy(object, na_value="").tolist(), repeat(PADDING)))
    if len(column) >= MANY and isinstance(column, pd.arrays.DatetimeArray):
        return _timestamp_texts(column)
    if len(column) >= MANY and (
        dtype.kind in "fm" or isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype)
    ):
        labels, values = column.factorize()  # a null has the label -1
        texts = [*map(cell_text, values.astype(object)), ""]
        return list(map(texts.__getitem__, labels.tolist()))
    # A categorical's astype could pass its integers through floats.
    return list(
        map(cell_text, column if isinstance(column, pd.Categorical) else column.astype(object).tolist())
    )


def former_spellings(cell: str) -> list[str]:
    """How the earlier versions may have printed this cell. A release that they began knows it by one of these."""
    if isinstance(cell, _Binary):
        return [repr(cell.raw), cell.raw.decode(errors="backslashreplace").replace("\r", " ").strip(PADDING)]
    if isinstance(cell, Number):
        printed = str(cell.value)
        return [printed, printed.replace(".", ","), np.format_float_scientific(float(cell.value), trim="-")]
    return []


def _float_text(value: float) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else repr(value)
    cell = Number(int(value) if value.is_integer() and abs(value) < EXACT_INTEGERS else value)
    cell.value = value
    return cell


def _decimal_text(value: Decimal) -> str:
    if not value.is_finite() or abs(value.adjusted()) > 300:  # past the range of a float
        return "" if value.is_nan() else str(value)
    text = f"{value:f}" if value else "0"
    cell = Number(text.rstrip("0").removesuffix(".") if "." in text else text)
    cell.value = value
    return cell


def _bytes_text(value: bytes) -> str:
    """Text as that text, 16 other bytes as a UUID, and the rest in hexadecimal."""
    text = value.decode(errors="surrogateescape")
    if text.isprintable():
        return text.strip(PADDING)
    return str(UUID(bytes=value)) if len(value) == UUID_BYTES else f"0x{value.hex()}"


def _duration_text(value: timedelta) -> str:
    """As on a clock that runs past 24 hours: 9:30, 24:00 or 0:00:01.500000."""
    minutes, rest = divmod(abs(value), timedelta(minutes=1))
    return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}{str(rest)[4:] if rest else ''}"


def _timestamp_texts(column: Any) -> list[str]:
    wall = column.tz_localize(None).to_numpy().astype("M8[us]")
    is_whole = np.array_equal(seconds := wall.astype("M8[s]"), wall, equal_nan=True)
    joined = b"\n".join((seconds if is_whole else wall).astype("S").tolist()).decode().replace("NaT", "")
    texts = (joined if is_whole else joined.replace(".000000", "")).replace("T", " ").split("\n")
    if column.tz is None:
        for row in np.flatnonzero(wall == wall.astype("M8[D]")).tolist():
            texts[row] = texts[row].removesuffix(" 00:00:00")
        return texts
    offsets = (wall - column.tz_convert(None).to_numpy().astype("M8[us]")).view(np.int64)
    _, firsts, labels = np.unique(offsets, return_index=True, return_inverse=True)
    endings = [cell_text(column[first])[19:].lstrip(".0123456789") for first in firsts.tolist()]
    return [text + endings[label] for text, label in zip(texts, labels.tolist(), strict=True)]
