"""Positions for blocks that the file does not place: the layout of `draw`, spaced for the editor's larger symbols."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from dpblocks.analysis.diagrams.geometry import Geometry, lay_out
from dpblocks.analysis.diagrams.model import panel_of
from dpblocks.graphs.topology.ports import Port

Described: TypeAlias = Mapping[str, Any]  # a block or a topology, as `view` gives it

GRID = 10  # positions are multiples of this
_BETWEEN_COLUMNS = 62
_NEARLY_LEVEL = 40
_TALLER = 1.45  # than a drawing, since the editor shows unwired ports too
_LOOSE_IN_ROW, _LOOSE_WIDTH, _LOOSE_HEIGHT = 6, 180, 140  # for the blocks that no wire touches


def arranged(topologies: Sequence[Described]) -> dict[str, tuple[int, int]]:
    """One layout of all the topologies together, so that a block keeps its place from tab to tab."""
    blocks, drivers = _union(topologies)
    found = _spaced(_drawn(blocks, drivers), blocks, drivers) if drivers else {}
    below = max((y + _LOOSE_HEIGHT for _, y in found.values()), default=0)
    for index, name in enumerate([name for name in blocks if name not in found]):
        row, column = divmod(index, _LOOSE_IN_ROW)
        found[name] = (_LOOSE_WIDTH * column, below + _LOOSE_HEIGHT * row)
    return found


def with_room_for(
    name: str, source: Port, blocks: Mapping[str, Described], positions: Mapping[str, tuple[int, int]]
) -> dict[str, tuple[int, int]]:
    """The positions once a block is in the wire from `source`: level with it, and clear of its neighbours."""
    (x, y), own = positions[name], blocks[name]
    level = _snapped(
        positions[source.block][1]
        + _height(blocks[source.block], source.name)
        - _height(own, own["inputs"][0])
    )
    y = level if abs(level - y) <= _NEARLY_LEVEL else y
    left, top, right, bottom = own["bounds"]
    beside = [
        (at, bounds)
        for other, (at, height) in positions.items()
        if other != name and other in blocks
        if height + (bounds := blocks[other]["bounds"]).bottom > y + top and height + bounds.top < y + bottom
    ]
    own_x = max([x, *(_snapped(at + one.right + _BETWEEN_COLUMNS - left) for at, one in beside if at <= x)])
    push = max(
        [0, *(_snapped(own_x + right + _BETWEEN_COLUMNS - at - one.left) for at, one in beside if at > x)]
    )
    return {other: (at + push * (at > x), height) for other, (at, height) in positions.items()} | {
        name: (own_x, y)
    }


def _height(block: Described, port: str) -> float:
    return float(block["leads"].get(port, [(0, 0)])[0][1])


def _union(topologies: Sequence[Described]) -> tuple[dict[str, Described], dict[Port, Port]]:
    """The largest topology, and of each other the wires that bring in further blocks, on inputs of their own."""
    blocks: dict[str, Described] = {}
    drivers: dict[Port, Port] = {}
    for topology in sorted(topologies, key=lambda one: -len(one["wires"])):
        blocks |= {block["name"]: block for block in topology["blocks"] if block["name"] not in blocks}
        placed = {port.block for wire in drivers.items() for port in wire}
        for source, target in ((wire["source"], wire["target"]) for wire in topology["wires"]):
            if {source.block, target.block} <= placed or source.name not in blocks[source.block]["outputs"]:
                continue
            if target in drivers or target.name not in blocks[target.block]["inputs"]:
                target, block = Port(target.block, str(len(drivers))), blocks[target.block]
                blocks[target.block] = {**block, "inputs": [*block["inputs"], target.name]}
            drivers[target] = source
    return blocks, drivers


def _drawn(blocks: Mapping[str, Described], drivers: Mapping[Port, Port]) -> Geometry:
    wired = {port.block for wire in drivers.items() for port in wire}
    structure = {
        "blocks": [
            {**block, "agents": 1 if block["is_population"] else None}
            for name, block in blocks.items()
            if name in wired
        ],
        "signals": [
            {"name": str(port), "block": port.block, "port": port.name, "width": 1, "status": "noisy"}
            for port in dict.fromkeys(drivers.values())
        ],
        "wires": [
            {"signal": str(source), "block": to.block, "port": to.name} for to, source in drivers.items()
        ],
    }
    return lay_out(panel_of(structure, ""))


def _spaced(
    drawing: Geometry, blocks: Mapping[str, Described], drivers: Mapping[Port, Port]
) -> dict[str, tuple[int, int]]:
    """The drawing's columns, each as wide as its symbols. A wire that is straight there is straight here."""
    found: dict[str, tuple[int, int]] = {}
    edge = 0.0
    for column in sorted({x for x, _ in drawing.origins.values()}):
        names = [name for name, (x, _) in drawing.origins.items() if x == column]
        half_width = max(blocks[name]["bounds"].right for name in names)
        x = _snapped(edge + half_width)
        edge = x + half_width + _BETWEEN_COLUMNS
        heights = {name: _snapped(_TALLER * drawing.origins[name][1]) for name in names}
        for target, source in drivers.items():
            is_straight = drawing.ports[source][1] == drawing.ports[target][1]
            if is_straight and target.block in names and source.block in found:
                out, way_in = (_height(blocks[port.block], port.name) for port in (source, target))
                heights[target.block] = _snapped(found[source.block][1] + out - way_in)
        floor = -float("inf")
        for name in sorted(names, key=heights.__getitem__):
            bounds = blocks[name]["bounds"]
            found[name] = (x, _snapped(max(heights[name], floor - bounds.top)))
            floor = found[name][1] + bounds.bottom + 2 * GRID
    return found


def _snapped(length: float) -> int:
    return GRID * round(length / GRID)
