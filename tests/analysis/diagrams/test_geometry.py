"""What makes a diagram readable, measured on its coordinates."""

from dataclasses import replace
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.analysis.diagrams.geometry import Riser, arrange, lay_out
from dpblocks.analysis.diagrams.model import panel_of
from dpblocks.analysis.diagrams.page import sheet_of
from dpblocks.analysis.diagrams.shapes import Text
from dpblocks.graphs.compile.preview import sketch
from dpblocks.graphs.topology.ports import Port

from support.cases import small_diagrams
from support.cases.random_diagrams import random_diagram
from support.cases.random_drawings import random_structure


def layout_of(diagram):
    return lay_out(panel_of(sketch(diagram).structure, ""))


def segments(route):
    return [pair for branch in route.branches for pair in pairwise(branch)]


def boxes(pairs):
    return np.array([[*np.min(pair, axis=0), *np.max(pair, axis=0)] for pair in pairs]).reshape(-1, 4)


def overlaps(first, second, margin=0.0):
    """Which boxes (left, top, right, bottom) of one list come within the margin of which of the other."""
    a, b = np.reshape(first, (-1, 1, 4)), np.reshape(second, (1, -1, 4))
    return ((a[..., :2] < b[..., 2:] + margin) & (b[..., :2] < a[..., 2:] + margin)).all(axis=-1)


def meetings(layout):
    """For pairs of segments of different signals: which come close, and which cross cleanly."""
    wires = boxes([pair for route in layout.routes for pair in segments(route)])
    owners = np.array([index for index, route in enumerate(layout.routes) for _ in segments(route)])
    foreign = owners[:, None] != owners
    return overlaps(wires, wires, 6) & foreign, overlaps(wires, wires, -6) & foreign


def crossings(layout):
    return meetings(layout)[1].sum() // 2


def faults(layout):
    pairs = [pair for route in layout.routes for pair in segments(route)]
    wires, outlines = boxes(pairs), [marks[0].bounds for marks in layout.blocks.values()]
    texts = [(name, mark) for name, marks in layout.blocks.items() for mark in marks[1:]]
    texts += [(None, label) for route in layout.routes for label in route.labels]
    labels = np.array([text.bounds for _, text in texts])
    is_own = np.array([[owner == name for name in layout.blocks] for owner, _ in texts])
    inner, outer = labels[:, None], np.array(outlines)[None]
    is_inside = ((outer[..., :2] <= inner[..., :2]) & (inner[..., 2:] <= outer[..., 2:])).all(axis=-1)
    close, crossing = meetings(layout)
    found = {
        "slanted or empty wire": any((a[0] == b[0]) == (a[1] == b[1]) for a, b in pairs),
        "wire through a block": overlaps(wires, outlines).any(),
        "blocks overlap": np.triu(overlaps(outlines, outlines, 4), 1).any(),
        "labels overlap": np.triu(overlaps(labels, labels), 1).any(),
        "label on a wire": overlaps(labels, wires, 1.6).any(),
        "label on a block": (overlaps(labels, outlines) & ~(is_own & is_inside)).any(),
        "signals touch": (close & ~crossing).any(),
        "no room for an arrow": any(
            np.abs(np.subtract(*branch[-2:])).sum() < 14 for one in layout.routes for branch in one.branches
        ),
    }
    return [fault for fault, is_found in found.items() if is_found]


def traced(layout):
    """The wiring that a reader gets by following the lines, turning off only at a dot."""
    at = {point: port for port, point in layout.ports.items()}
    wires = set()
    for route in layout.routes:
        first, *others = route.branches
        assert {branch[0] for branch in others} == set(route.junctions)
        for index, branch in enumerate(others, 1):
            earlier = boxes([pair for one in route.branches[:index] for pair in pairwise(one)])
            assert overlaps([*branch[0], *branch[0]], earlier, 0.1).any()
        wires |= {(at[first[0]], at[branch[-1]]) for branch in route.branches if branch[-1] in at}
    return wires


def check(structure):
    panel = panel_of(structure, "")
    layout = lay_out(panel)
    assert faults(layout) == []
    sources = {signal["name"]: Port(signal["block"], signal["port"]) for signal in structure["signals"]}
    assert traced(layout) == {(sources[w["signal"]], Port(w["block"], w["port"])) for w in structure["wires"]}
    for port, point in layout.ports.items():
        assert overlaps([*point, *point], layout.blocks[port.block][0].bounds, 0.1).all()
    for route in layout.routes:
        assert {label.text for label in route.labels} == {route.net.width}
        (x, y), lowest = layout.ports[route.net.source], boxes(segments(route))[:, 3].max()
        for target in route.net.targets:
            if layout.ports[target][0] < x:  # feedback
                assert lowest > max(y, layout.blocks[target.block][0].bounds.bottom)
    return layout


@pytest.mark.parametrize("seed", range(60))
def test_a_random_diagram_is_readable_and_its_main_path_is_straight(seed):
    structure = sketch(random_diagram(seed, linear=seed % 2 == 0)).structure
    layout = check(structure)
    assert crossings(layout) <= 1
    straight = nx.DiGraph()
    for route in layout.routes:
        (x, y) = layout.ports[route.net.source]
        ahead = [
            port for port in route.net.targets if layout.ports[port][1] == y and layout.ports[port][0] > x
        ]
        straight.add_edges_from(((route.net.source.block, y), (port.block, y)) for port in ahead)
    level = layout.ports[Port("plant", "y")][1]
    (published,) = (block["name"] for block in structure["blocks"] if block["type"] == "Publish")
    assert nx.has_path(straight, ("plant", level), (published, level))


@pytest.mark.parametrize(
    ("seed", "size"),
    [*((seed, 1 + seed % 16) for seed in range(160)), (2506, 18), (2361, 23), (0, 60), (1, 60)],
)
def test_a_random_tangle_is_readable(seed, size):
    check(random_structure(seed, size))


@pytest.mark.parametrize("name", ["lqg", "scalar", "surveillance", "seir", "time_varying_lqg"])
def test_bundled_scenarios_have_no_crossing_and_no_needless_bend(name):
    for diagram in dp.load(name).topologies.values():
        layout = check(sketch(diagram).structure)
        assert crossings(layout) == 0
        bends = sum(
            len({*branch[1:-1]} - {*one.junctions}) for one in layout.routes for branch in one.branches
        )
        assert bends == (4 if "lqg" in name else 0)  # a loop that is tapped once cannot do with fewer


def test_many_inputs_fan_in_without_crossing():
    sources = {f"c{index}": dp.Constant(value=index) for index in range(1, 25)}
    wires = [f"c{index} -> join.in{index}" for index in range(1, 25)]
    diagram = dp.Diagram(
        {**sources, "join": dp.Concat(count=24), "out": dp.Publish()}, [*wires, "join -> out"]
    )
    assert crossings(check(sketch(diagram).structure)) == 0


def test_nested_loops_do_not_cross():
    loops = {f"sum{index}": dp.Sum(signs="+-") for index in range(3)}
    loops |= {f"delay{index}": dp.Delay(x0=[0]) for index in range(3)}
    wires = ["step -> sum0.in1 -> sum1.in1 -> sum2.in1 -> delay2 -> delay1 -> delay0 -> out"]
    wires += [f"delay{index} -> sum{index}.in2" for index in range(3)]
    diagram = dp.Diagram({**loops, "step": dp.Step(), "out": dp.Publish()}, wires)
    assert crossings(check(sketch(diagram).structure)) == 0


def test_a_control_input_may_come_from_the_left_inside_a_loop():
    wires = [
        "plant.y -> slow -> slower -> noise -> filter -> lqr -> out",
        "lqr -> join.in1",
        "plant.y -> early -> join.in2",
    ]
    wires += ["join -> late -> plant.u", "early -> filter.u"]
    delays = {name: dp.Delay() for name in ("slow", "slower", "early", "late", "lqr", "noise", "out")}
    blocks = {**delays, "plant": small_diagrams.agents(B=1), "filter": dp.KalmanFilter(), "join": dp.Sum()}
    wiring = dp.Diagram(blocks, wires).wiring
    layout = check(
        {
            "blocks": [
                {"name": name, "type": type(block).__name__, "inputs": block.inputs, "outputs": block.outputs}
                | ({"agents": 3} if name == "plant" else {})
                for name, block in wiring.blocks.items()
            ],
            "signals": [
                {"name": str(port), "block": port.block, "port": port.name, "width": 1, "status": "private"}
                for port in wiring.outputs
            ],
            "wires": [
                {"signal": str(one), "block": to.block, "port": to.name} for to, one in wiring.drivers.items()
            ],
        }
    )
    assert layout.ports[Port("early", "out")] < layout.ports[Port("filter", "u")]


def test_two_wires_that_swap_heights_get_a_detour():
    first, second = Riser("a", [0], [20]), Riser("b", [20], [0])
    arranged = arrange([first, second])
    assert [(riser.net, riser.left, riser.right, riser.track) for riser in arranged] == [
        ("a", [0], [10], 0),
        ("b", [20], [0], 1),
        ("a", [10], [20], 2),
    ]


def test_panels_and_legend_stay_apart_and_on_the_sheet():
    panels = [
        panel_of(random_structure(seed, 5) | {"refusal": "no " * 200}, "title " * 60) for seed in range(3)
    ]
    sheet = sheet_of(panels)
    bounds = np.array([mark.bounds for mark in sheet.marks])
    assert bounds.min() >= 0
    assert (bounds[:, 2:] <= (sheet.width, sheet.height)).all()
    texts = [mark.bounds for mark in sheet.marks if isinstance(mark, Text)]
    assert not any(overlaps(a, b).any() for a, b in combinations(texts, 2))


def test_the_checks_notice_a_spoilt_layout():
    layout = layout_of(small_diagrams.diagram("plant.y -> noise -> filter -> total -> out"))
    first, *others = layout.routes
    (x, y), far = layout.ports[Port("plant", "y")], layout.ports[Port("out", "in")]

    def with_wire(*points):
        return faults(replace(layout, routes=[replace(first, branches=(points,)), *others]))

    assert faults(layout) == []
    assert {"wire through a block", "signals touch", "label on a wire"} <= set(with_wire((x, y), far))
    assert "slanted or empty wire" in with_wire((x, y), (x + 20, y + 20))
    piled = replace(layout, blocks={**layout.blocks, "noise": layout.blocks["plant"]})
    assert {"blocks overlap", "labels overlap", "label on a block"} <= set(faults(piled))
