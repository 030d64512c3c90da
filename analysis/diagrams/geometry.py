"""The last stage of the layout: the coordinates of each symbol, and the route of each signal.

The vertical wires between two columns get tracks by channel routing, so that few cross and none overlap.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, pairwise

import networkx as nx
import numpy as np

from dpblocks.analysis.diagrams.layering import Item, Joint, Layering, Pin
from dpblocks.analysis.diagrams.model import Net, Panel
from dpblocks.analysis.diagrams.ordering import STEP, stack
from dpblocks.analysis.diagrams.shapes import Mark, Point, Text, bounds_of, text_width
from dpblocks.analysis.diagrams.symbols import SMALL, symbol_of
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Indices

_TRACK = 14  # between vertical wires
_APPROACH = 18  # room for an arrow before a column
_CLEARANCE = 6  # above and below a symbol
_LABEL_RISE = 9


@dataclass(frozen=True)
class Route:
    """A signal's tree of wires. Each branch starts on an earlier one, and ends in an arrow."""

    net: Net
    branches: tuple[tuple[Point, ...], ...]
    junctions: tuple[Point, ...]
    labels: tuple[Text, ...]


@dataclass(frozen=True)
class Geometry:
    """The first mark of each block is its outline. `ports` has the point at which each wire ends.

    `origins` has the point of each block that lies on its row, in the middle of its column.
    """

    blocks: Mapping[str, Sequence[Mark]]
    ports: Mapping[Port, Point]
    routes: Sequence[Route]
    origins: Mapping[str, Point]


def lay_out(panel: Panel) -> Geometry:
    return _Draft(panel).layout()


class _Draft:
    """Heights are fixed first. Then gaps and columns are filled in from the left."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.grid = panel, Layering(panel)
        grid = self.grid
        self.symbols = {
            item: symbol_of(panel.nodes[name], grid.inputs(name), grid.outputs(name), grid.level[name])
            for name, item in grid.blocks.items()
        }
        self.y = stack(grid, self.offset, {item: self.extent(item) for row in grid.rows for item in row})
        for joint in grid.joints:
            for pin in joint.right:
                if pin.port and self.symbols[pin.item].leads[pin.port][1:]:
                    self.stretch(
                        pin, [self.height(other) for other in (*joint.left, *joint.right) if other != pin]
                    )
        self.middles: dict[int, float] = {}
        self.wires: dict[Port, nx.Graph] = defaultdict(nx.Graph)
        self.labels: dict[Port, list[Text]] = defaultdict(list)

    def offset(self, pin: Pin) -> float:
        return self.symbols[pin.item].leads[pin.port][0][1] if pin.port else 0

    def height(self, pin: Pin) -> float:
        return self.y[pin.item] + self.offset(pin)

    def extent(self, item: Item) -> tuple[float, float]:
        if item not in self.symbols:
            return -2 * _LABEL_RISE - 2 if item.returns else -10, 10
        symbol = self.symbols[item]
        _, top, _, bottom = bounds_of(symbol.marks)
        heights = [lead[0][1] for lead in symbol.leads.values()]
        return min([top, *heights]) - _CLEARANCE, max([bottom, *heights]) + _CLEARANCE

    def stretch(self, pin: Pin, arrivals: Sequence[float]) -> None:
        """Let a wire that enters from above or below turn once, not three times, if its column has room."""
        item, now = pin.item, self.height(pin)
        wanted = min(arrivals, key=lambda y: abs(y - now))
        low, high = sorted((now, wanted))
        is_blocked = any(
            self.y[other] + self.extent(other)[0] < high + _CLEARANCE
            and self.y[other] + self.extent(other)[1] > low - _CLEARANCE
            for other in self.y
            if other is not item and other.first <= item.first <= other.last
        )
        if (wanted - now) * self.offset(pin) > 0 and not is_blocked:
            symbol = self.symbols[item]
            (x, _), end = symbol.leads[pin.port]
            lead = ((x, wanted - self.y[item]), end)
            self.symbols[item] = replace(symbol, leads={**symbol.leads, pin.port: lead})

    def lead(self, pin: Pin) -> list[Point]:
        """The last points of the wire at a block's port."""
        return [
            (self.middles[pin.item.first] + x, self.y[pin.item] + y)
            for x, y in self.symbols[pin.item].leads[pin.port]
        ]

    def layout(self) -> Geometry:
        gaps, halves = defaultdict(list), defaultdict[int, float](float)
        for joint in self.grid.joints:
            gaps[joint.gap].append(joint)
        for item, symbol in self.symbols.items():
            halves[item.first] = max(halves[item.first], math.ceil(bounds_of(symbol.marks).right))
        edge = 0.0
        for gap in range(max(halves) + 2):
            start = max([edge + 8, *(self.label(joint) for joint in gaps[gap])])
            risers = arrange(
                [Riser(j.net, [*map(self.height, j.left)], [*map(self.height, j.right)]) for j in gaps[gap]]
            )
            end = start + _TRACK * max((riser.track for riser in risers), default=0) + _APPROACH
            self.middles[gap] = end + halves[gap]
            self.connect(gaps[gap], risers, start)
            edge = end + 2 * halves[gap]
        blocks = {
            name: [mark.moved(self.middles[item.first], self.y[item]) for mark in self.symbols[item].marks]
            for name, item in self.grid.blocks.items()
        }
        ports = {
            Port(name, port): self.lead(Pin(item, port))[-1]
            for name, item in self.grid.blocks.items()
            for port in self.symbols[item].leads
        }
        origins = {name: (self.middles[item.first], self.y[item]) for name, item in self.grid.blocks.items()}
        routes = [self.route(net, ports[net.source]) for net in self.panel.nets]
        return Geometry(blocks, ports, routes, origins)

    def label(self, joint: Joint) -> float:
        """Write a signal's width where it leaves its block. Returns where the gap's vertical wires may start."""
        net, source = joint.net, next((pin for pin in joint.left if pin.port), None)
        if source is None:
            return 0
        ((x, y),) = self.lead(source)
        self.labels[net.source].append(Text(x + 6, y - _LABEL_RISE, net.width, SMALL, align=0))
        end = x + max(math.ceil(text_width(net.width, SMALL)) + 12, 22)
        if net.targets:
            return end
        self.wires[net.source].add_edge((x, y), (end + 12, y))
        return end + 12 + _TRACK

    def connect(self, joints: Sequence[Joint], risers: Sequence[Riser], start: float) -> None:
        """Join all that meets in a gap. The points of a signal at one height are joined from left to right."""
        levels = defaultdict(list)
        for joint in joints:
            for column, pins in ((joint.gap - 1, joint.left), (joint.gap, joint.right)):
                for pin in pins:
                    lead = self.lead(pin) if pin.port else [(self.middles[column], self.height(pin))]
                    nx.add_path(self.wires[joint.net.source], lead)
                    levels[joint.net.source, lead[0][1]].append(lead[0])
                    if (
                        pin.item.returns
                        and pins is joint.right
                        and column == (pin.item.first + pin.item.last) // 2
                    ):
                        x, y = lead[0]
                        self.labels[joint.net.source].append(Text(x, y - _LABEL_RISE, joint.net.width, SMALL))
        for riser in risers:
            points = [(start + _TRACK * riser.track, y) for y in riser.heights]
            nx.add_path(self.wires[riser.net.source], points)
            for point in points:
                levels[riser.net.source, point[1]].append(point)
        for (source, _), points in levels.items():
            nx.add_path(self.wires[source], sorted(points))

    def route(self, net: Net, start: Point) -> Route:
        tree = self.wires[net.source]
        branches: list[list[Point]] = []
        for here, there in nx.dfs_edges(tree, start):
            if not branches or branches[-1][-1] != here:
                branches.append([here])
            branches[-1].append(there)
        junctions = tuple(point for point, degree in tree.degree if degree > 2)
        return Route(
            net, tuple(tuple(_corners(one)) for one in branches), junctions, tuple(self.labels[net.source])
        )


def _corners(points: Sequence[Point]) -> Iterator[Point]:
    yield points[0]
    for (before, point), (_, after) in pairwise(pairwise(points)):
        if before[0] != after[0] and before[1] != after[1]:
            yield point
    yield points[-1]


@dataclass(eq=False)
class Riser:
    """A vertical wire, and the heights at which it is met from the left and from the right."""

    net: Net
    left: list[float]
    right: list[float]
    track: int = 0

    @property
    def heights(self) -> list[float]:
        return sorted({*self.left, *self.right})


def arrange(risers: Sequence[Riser]) -> list[Riser]:
    """The risers that have any length, from left to right and each on a track. Some may be split in two."""
    taken = {y for riser in risers for y in riser.heights}
    vertical = [riser for riser in risers if riser.heights[1:]]
    while not nx.is_directed_acyclic_graph(before := _precedence(vertical)):
        # In a cycle each wire must turn before the next, so one makes a detour at a height that is free.
        whole = vertical.pop(nx.find_cycle(before)[0][0])
        free = _detour(whole, taken)
        taken.add(free)
        vertical += [Riser(whole.net, whole.left, [free]), Riser(whole.net, [free], whole.right)]
    tops, bottoms = (np.array([riser.heights[end] for riser in vertical]) for end in (0, -1))

    def passed(heights: list[float]) -> Indices:
        inside = (tops < np.c_[heights]) & (np.c_[heights] < bottoms)
        return np.asarray(inside.sum(axis=0), dtype=np.intp)

    # crossings[a, b] counts those between a and b if a stands left of b.
    shape = (len(vertical), len(vertical))
    crossings = np.reshape([passed(riser.right) for riser in vertical], shape)
    crossings = crossings + np.reshape([passed(riser.left) for riser in vertical], shape).T
    regret = np.maximum(crossings - crossings.T, 0).astype(float)
    for first, second in before.edges:
        regret[second, first] = regret.size * 1e6
    placed: list[int] = []
    tracks, waiting = np.full(len(vertical), -1), regret.sum(axis=1)
    for _ in vertical:
        index = int(waiting.argmin())
        beside = (tops <= bottoms[index] + STEP) & (tops[index] - STEP <= bottoms)
        vertical[index].track = tracks[index] = int(tracks[beside].max()) + 1
        waiting -= regret[:, index]
        waiting[index] = np.inf
        placed.append(index)
    return [vertical[index] for index in placed]


def _detour(riser: Riser, taken: set[float]) -> float:
    """A height at which no other signal crosses the gap."""
    if through := {*riser.left} & {*riser.right}:
        return min(through)
    middle = STEP * ((riser.left[0] + riser.right[0]) // (2 * STEP))
    return next(y for step in count(0, STEP) for y in (middle + step, middle - step) if y not in taken)


def _precedence(risers: Sequence[Riser]) -> nx.DiGraph:
    """A wire from the left must turn before another leaves at its height. A detour's halves go the other way."""
    leaving = {y: index for index, riser in enumerate(risers) for y in riser.right}
    return nx.DiGraph(
        (other, index) if risers[other].net is riser.net else (index, other)
        for index, riser in enumerate(risers)
        for y in riser.left
        if (other := leaving.get(y, index)) != index
    )
