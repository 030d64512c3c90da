"""Holds a table's cells as text, and compares names and codes in spite of case, spacing and leading zeros."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from dpblocks.base.errors import InputError, Place
from dpblocks.theory.arrays import Indices

TYPED = "typed"  # in place of a separator, for the cells of a frame, a Parquet file or a workbook
PADDING = " \t\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060"


class Number(str):
    """The spelling of a cell that a typed table stores as a float or a decimal. It is measured by its `value`."""

    __slots__ = ("value",)
    value: float | Decimal


def pick_columns(texts: list[str], width: int, columns: Sequence[int]) -> list[str]:
    """Some columns of cells that are listed row after row."""
    if list(columns) == list(range(width)):
        return texts
    if len(columns) == 1:
        return texts[columns[0] :: width]
    if list(columns) == list(range(1, width)):  # a wide table without its times
        picked = texts.copy()
        del picked[::width]
        return picked
    picked = [""] * (len(texts) // width * len(columns))
    for position, column in enumerate(columns):
        picked[position :: len(columns)] = texts[column::width]
    return picked


@dataclass(frozen=True)
class Cells:
    """Some columns of a table, as trimmed text, row after row."""

    file: str
    separator: str
    names: tuple[str, ...]
    lines: Indices
    texts: list[str]

    def column(self, index: int) -> list[str]:
        return self.texts[index :: len(self.names)]

    def place(self, row: int | np.integer) -> Place:
        return Place(self.file, int(self.lines[row]))

    def only(self, columns: Sequence[int]) -> Cells:
        names = tuple(self.names[index] for index in columns)
        return replace(self, names=names, texts=pick_columns(self.texts, len(self.names), columns))

    def take(self, rows: Indices, columns: Sequence[int]) -> Cells:
        """These rows, which must ascend, and these columns."""
        if len(rows) == len(self.lines):
            return self.only(columns)
        picked = rows[:, None] * len(self.names) + np.array(columns, dtype=np.intp)
        texts = np.array(self.texts, dtype=object)[picked.ravel()].tolist()
        return Cells(
            self.file, self.separator, tuple(self.names[k] for k in columns), self.lines[rows], texts
        )


def loose(name: str) -> str:
    """A header or a code without what retyping or a spreadsheet changes: case, spacing and leading zeros."""
    if name.isascii() and name.isalnum():
        return (name.lstrip("0") or "0") if name.isdigit() else name.lower()
    name = unicodedata.normalize("NFKC", name).casefold().replace("\u2019", "'").strip(PADDING)
    if number := re.fullmatch(r"""(?:'|=")?(\d+)(?:[.,]00?)?"?""", name):
        return number[1].lstrip("0") or "0"
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(name.replace("_", " ").split()))


def loose_header(name: str) -> str:
    """numpy.savetxt puts # before a header, and R turns its spaces into dots."""
    return re.sub(r"(?<!\d)[-.]|[-.](?!\d)", "", loose(name.lstrip("# ")))


def distinct(texts: Sequence[str]) -> tuple[list[str], Indices, Indices]:
    """The different texts in order of appearance, where each first stands, and which of them each text is."""
    index = {text: label for label, text in enumerate(dict.fromkeys(texts))}
    labels = np.fromiter(map(index.__getitem__, texts), np.intp, len(texts))
    return list(index), np.flatnonzero(np.diff(np.maximum.accumulate(labels), prepend=-1)), labels


def is_total(name: str) -> bool:
    return loose(name).rstrip(":") in ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totale")


def refuse_totals(name: str, place: Place) -> None:
    """A spreadsheet's last row often adds up the others, and must not pass for one of them."""
    if is_total(name):
        raise InputError(
            "looks like a row of totals", cure="Remove it, or give it another name.", place=place
        )
