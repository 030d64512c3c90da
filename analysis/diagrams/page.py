"""The finished picture: titled panels one above another, and a legend, on a white sheet."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dpblocks.analysis import palette
from dpblocks.analysis.diagrams.geometry import lay_out
from dpblocks.analysis.diagrams.model import STROKES, Panel, Stroke
from dpblocks.analysis.diagrams.shapes import Bounds, Box, Line, Mark, Point, Text, bounds_of, disc, wrapped
from dpblocks.analysis.diagrams.symbols import NORMAL, SMALL

_MARGIN = 16
_TITLE = 14


class Sheet(NamedTuple):
    width: int
    height: int
    marks: Sequence[Mark]


def sheet_of(panels: Sequence[Panel]) -> Sheet:
    marks: list[Mark] = []
    y = _MARGIN

    def add(part: Sequence[Mark], space: int) -> None:
        nonlocal y
        left, top, _, bottom = bounds_of(part)
        marks.extend(mark.moved(_MARGIN - math.floor(left), y - math.floor(top)) for mark in part)
        y += math.ceil(bottom - top) + space

    for panel in panels:
        body = _body(panel)
        left, _, right, _ = bounds_of(body)
        room = max(right - left, 400)
        heading = [
            *(Text(0, 0, line, _TITLE, 0, bold=True) for line in wrapped(panel.title, _TITLE, room, 3, True)),
            *(
                Text(0, 0, line, NORMAL, 0, palette.VERMILLION)
                for line in wrapped(panel.refusal, NORMAL, room, 4)
            ),
        ]
        if heading:
            add([line.moved(0, 18 * index) for index, line in enumerate(heading)], 12)
        add(body, 22)
    add(_legend(panels), _MARGIN)
    width = math.ceil(bounds_of(marks).right) + _MARGIN
    return Sheet(width, y, [Box(Bounds(0, 0, width, y), 0, None, palette.PAPER), *marks])


def _body(panel: Panel) -> list[Mark]:
    layout = lay_out(panel)
    marks: list[Mark] = []
    for route in layout.routes:
        stroke = STROKES[route.net.status]
        for branch in route.branches:
            marks += _arrow(branch, stroke)
        marks += [disc(x, y, 2.4 + stroke.width / 2, None, stroke.colour) for x, y in route.junctions]
        marks += route.labels
    return marks + [mark for symbol in layout.blocks.values() for mark in symbol]


def _arrow(points: Sequence[Point], stroke: Stroke) -> list[Mark]:
    (x0, y0), (x, y) = points[-2:]
    length = 6 + 1.3 * stroke.width
    scale = length / math.hypot(x - x0, y - y0)
    dx, dy = scale * (x - x0), scale * (y - y0)
    head = ((x, y), (x - dx + 0.45 * dy, y - dy - 0.45 * dx), (x - dx - 0.45 * dy, y - dy + 0.45 * dx))
    return [Line((*points[:-1], (x - 0.8 * dx, y - 0.8 * dy)), stroke), Line(head, None, stroke.colour)]


def _legend(panels: Sequence[Panel]) -> list[Mark]:
    nets = [net for panel in panels for net in panel.nets]
    marks: list[Mark] = []
    x = 0.0
    for status, stroke in STROKES.items():
        if any(net.status == status for net in nets):
            marks += [Line(((x, 0), (x + 27, 0)), stroke), Text(x + 33, 0, status, SMALL, 0)]
            x = math.ceil(marks[-1].bounds.right) + 18
    key = "numbers: channels"
    if symbols := sorted({net.width for net in nets if not net.width.isdigit()}):
        key += f"; {', '.join(symbols)}: not yet designed"
    return [*marks, Text(x, 0, key, SMALL, 0, palette.GREY)]
