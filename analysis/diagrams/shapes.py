"""The three marks that every picture is made of. Lengths are in CSS pixels, and y grows downward."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from dpblocks.analysis import palette
from dpblocks.analysis.diagrams.model import Stroke
from dpblocks.base.errors import visible

if TYPE_CHECKING:
    from matplotlib.ft2font import FT2Font

Point: TypeAlias = tuple[float, float]

FONT = "DejaVu Sans"  # comes with matplotlib, and is wider than the fonts that a browser may use in its place
_UNKNOWN_GLYPH = 1.2  # ems


class Bounds(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float


@dataclass(frozen=True)
class Line:
    """A broken line; with a `fill`, a polygon."""

    points: tuple[Point, ...]
    stroke: Stroke | None
    fill: str | None = None

    @property
    def bounds(self) -> Bounds:
        xs, ys = zip(*self.points, strict=True)
        return Bounds(min(xs), min(ys), max(xs), max(ys))

    def moved(self, dx: float, dy: float) -> Line:
        return replace(self, points=tuple((x + dx, y + dy) for x, y in self.points))


@dataclass(frozen=True)
class Box:
    """A rectangle with round corners, which may meet to make a circle."""

    bounds: Bounds
    radius: float
    stroke: Stroke | None
    fill: str

    def moved(self, dx: float, dy: float) -> Box:
        left, top, right, bottom = self.bounds
        return replace(self, bounds=Bounds(left + dx, top + dy, right + dx, bottom + dy))


@dataclass(frozen=True)
class Text:
    """One line, centred on y. `align` is the fraction of it that lies left of x: 0, 0.5 or 1."""

    x: float
    y: float
    text: str
    size: float
    align: float = 0.5
    colour: str = palette.INK
    bold: bool = False

    @property
    def baseline(self) -> float:
        return self.y + 0.35 * self.size

    @property
    def bounds(self) -> Bounds:
        width = text_width(self.text, self.size, self.bold)
        left, half_height = self.x - self.align * width, 0.58 * self.size
        return Bounds(left, self.y - half_height, left + width, self.y + half_height)

    def moved(self, dx: float, dy: float) -> Text:
        return replace(self, x=self.x + dx, y=self.y + dy)


Mark: TypeAlias = Line | Box | Text


def disc(x: float, y: float, radius: float, stroke: Stroke | None, fill: str) -> Box:
    return Box(Bounds(x - radius, y - radius, x + radius, y + radius), radius, stroke, fill)


def bounds_of(marks: Iterable[Mark]) -> Bounds:
    lefts, tops, rights, bottoms = zip(*(mark.bounds for mark in marks), strict=True)
    return Bounds(min(lefts), min(tops), max(rights), max(bottoms))


def text_width(text: str, size: float, bold: bool = False) -> float:
    return size * sum(_advance(char, bold) for char in text)


def wrapped(text: str, size: float, width: float, lines: int, bold: bool = False) -> list[str]:
    """Text broken into at most so many lines, after a space or a dot or the like where it can be."""
    found, rest = list[str](), visible(text)
    while rest and len(found) < lines:
        used, fits = 0.0, 0
        while fits < len(rest) and (used := used + size * _advance(rest[fits], bold)) <= width:
            fits += 1
        if fits < len(rest) and (piece := re.match(r".{3,}[ ._-]", rest[:fits])):
            fits = piece.end()
        found.append(rest[:fits].strip())
        rest = rest[fits:]
    return [*found[:-1], found[-1] + "\N{HORIZONTAL ELLIPSIS}"] if rest else found


@cache
def _advance(char: str, bold: bool) -> float:
    """A character's width in ems."""
    font = _font(bold)
    if not font.get_char_index(ord(char)):
        return _UNKNOWN_GLYPH
    return font.load_char(ord(char)).linearHoriAdvance / 65536 / 100


@cache
def _font(bold: bool) -> FT2Font:
    from matplotlib import get_data_path
    from matplotlib.ft2font import FT2Font

    font = FT2Font(f"{get_data_path()}/fonts/ttf/DejaVuSans{'-Bold' * bold}.ttf")
    font.set_size(100, 72)
    return font
