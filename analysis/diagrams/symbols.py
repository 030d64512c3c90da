"""The symbol of each block. The wire that runs straight through it is at y = 0, and its middle at x = 0."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpblocks.analysis import palette
from dpblocks.analysis.diagrams.model import Node, Stroke
from dpblocks.analysis.diagrams.shapes import (
    Bounds,
    Box,
    Line,
    Mark,
    Point,
    Text,
    disc,
    text_width,
    wrapped,
)

PITCH = 20  # between ports
SMALL, NORMAL = 10, 12  # sizes of text
_LEADING = 14
_OUTLINE = Stroke(palette.INK, 1.2)
_TEXT_WIDTH = 150


@dataclass(frozen=True)
class Symbol:
    """The first mark is the outline. `leads` has the last points of the wire at each port, ending on it."""

    marks: tuple[Mark, ...]
    leads: Mapping[str, tuple[Point, ...]]


def symbol_of(node: Node, inputs: Sequence[str], outputs: Sequence[str], level: set[str]) -> Symbol:
    """A block with its ports in this order from the top, and those in `level` at y = 0."""
    left, right = _heights(inputs, level), _heights(outputs, level)
    if node.kind == "Sum" and len(right) == 1 and [len(node.labels.get(port, "")) for port in left] == [1, 1]:
        return _junction(node, left, outputs[0])
    if node.kind == "Gain" and len(left) == len(right) == 1:
        return _triangle(node, inputs[0], outputs[0])
    return _box(node, left, right)


def _heights(ports: Sequence[str], level: set[str]) -> dict[str, int]:
    middle = next((index for index, port in enumerate(ports) if port in level), 0)
    return {port: PITCH * (index - middle) for index, port in enumerate(ports)}


def _box(node: Node, left: Mapping[str, int], right: Mapping[str, int]) -> Symbol:
    labels = {port: "".join(wrapped(label, SMALL, _TEXT_WIDTH, 1)) for port, label in node.labels.items()}
    left_room, right_room = (
        max((text_width(labels[port], SMALL) + 3 for port in side if port in labels), default=0)
        for side in (left, right)
    )
    lines = _description(node)
    inner = max(text_width(*line) for line in lines)
    half_width = math.ceil(max(left_room + inner + right_room + 20, 48) / 2)
    heights = [0, *left.values(), *right.values()]
    is_pill = node.kind == "Publish" and not node.remark
    margin = 16 if is_pill else max(22, _LEADING * len(lines) // 2 + 6)
    top, bottom = min(heights) - margin, max(heights) + margin
    marks: list[Mark] = [
        Box(Bounds(-half_width, top, half_width, bottom), margin if is_pill else 3, _OUTLINE, node.fill)
    ]
    first = (top + bottom - _LEADING * (len(lines) - 1)) / 2
    marks += [
        Text((left_room - right_room) / 2, first + _LEADING * index, *line)
        for index, line in enumerate(lines)
    ]
    leads: dict[str, tuple[Point, ...]] = {}
    for side, sign in ((left, -1), (right, 1)):
        for port, y in side.items():
            leads[port] = ((sign * half_width, y),)
            if port in labels:
                marks.append(
                    Text(sign * (half_width - 4), y, labels[port], SMALL, (1 + sign) / 2, palette.GREY)
                )
    return Symbol((*marks, *_name(node, bottom)), leads)


def _description(node: Node) -> list[tuple[str, float]]:
    """The lines inside a box, and their sizes: the block's type, split into words, and any remark."""
    if node.kind == "Agent" and node.remark:
        return [(word, NORMAL) for word in node.remark.split()]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", node.kind)
    longest = max(text_width(f"{word} ", NORMAL) for word in words.split(" "))
    lines = [(line, NORMAL) for line in wrapped(words, NORMAL, min(max(longest, 75) + 1, _TEXT_WIDTH), 4)]
    return [*lines, (node.remark, SMALL)] if node.remark else [*lines]


def _triangle(node: Node, way_in: str, way_out: str) -> Symbol:
    """A gain. The triangle grows to hold its value, if that is one number."""
    value = "K" if node.gain is None else f"{node.gain:.3g}".replace("-", "\N{MINUS SIGN}")
    half_width = max(20, math.ceil(0.7 * text_width(value, NORMAL)) + 7)
    outline = Line(((-half_width, -20), (half_width, 0), (-half_width, 20)), _OUTLINE, node.fill)
    marks: tuple[Mark, ...] = (outline, Text(5 - half_width, 0, value, NORMAL, align=0), *_name(node, 20))
    return Symbol(marks, {way_in: ((-half_width, 0),), way_out: ((half_width, 0),)})


def _junction(node: Node, left: Mapping[str, int], way_out: str) -> Symbol:
    """A circle, entered from the left and from above or below."""
    ahead, aside = sorted(left, key=lambda port: abs(left[port]))
    radius, sign = 16, 1 if left[aside] > 0 else -1
    marks: tuple[Mark, ...] = (
        disc(0, 0, radius, _OUTLINE, node.fill),
        Text(-8, -2 * sign, node.labels[ahead], SMALL),
        Text(2, 8 * sign, node.labels[aside], SMALL),
        *_name(node, -sign * (radius + 1)),
    )
    leads: dict[str, tuple[Point, ...]] = {
        ahead: ((-radius, 0),),
        aside: ((0, sign * 2 * PITCH), (0, sign * radius)),
        way_out: ((radius, 0),),
    }
    return Symbol(marks, leads)


def _name(node: Node, edge: float) -> list[Text]:
    """The block's name, beyond its lower or its upper edge."""
    lines = wrapped(node.name, NORMAL, _TEXT_WIDTH, 4)
    first = edge + 10 if edge > 0 else edge - 10 - _LEADING * (len(lines) - 1)
    return [Text(0, first + _LEADING * index, line, NORMAL) for index, line in enumerate(lines)]
