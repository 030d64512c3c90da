"""What a picture of a diagram shows, whatever its format: blocks, signals, and the look of each status."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from dpblocks.analysis import palette
from dpblocks.graphs.topology.ports import Port


class Stroke(NamedTuple):
    colour: str
    width: float
    dashes: tuple[float, ...] = ()


# Each differs from the others in its line too, so that a print without colour loses nothing.
STROKES = {
    "private": Stroke(palette.VERMILLION, 1.6, (5, 2.5)),
    "noisy": Stroke(palette.BLUE, 1.4),
    "public": Stroke(palette.GREY, 1.6, (1.6, 2.4)),
    "published": Stroke(palette.GREEN, 3.2),
}
_TINTS = {"private": "#FBEBE0", "noisy": "#E0EEF6", "published": "#DEF3EC"}


@dataclass(frozen=True)
class Node:
    """A block, with the ports that are drawn. `labels` has those that are named, and `remark` a line of text."""

    name: str
    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    labels: Mapping[str, str]
    is_population: bool
    remark: str
    fill: str
    gain: float | None = None


@dataclass(frozen=True)
class Net:
    """A signal and the inputs that it drives. What is published may drive none."""

    source: Port
    targets: tuple[Port, ...]
    width: str
    status: str


@dataclass(frozen=True)
class Panel:
    """One diagram. `refusal` says why it may not be run."""

    title: str
    nodes: Mapping[str, Node]
    nets: tuple[Net, ...]
    refusal: str


def panel_of(structure: Mapping[str, Any], title: str) -> Panel:
    """Read `plan_json.structure`. Ports without a wire are left out."""
    targets = defaultdict(list)
    for wire in structure["wires"]:
        targets[wire["signal"]].append(Port(wire["block"], wire["port"]))
    publishers = {block["name"] for block in structure["blocks"] if block["type"] == "Publish"}
    nets = tuple(
        Net(Port(one["block"], one["port"]), tuple(targets[one["name"]]), str(one["width"]), one["status"])
        for one in structure["signals"]
        if targets[one["name"]] or one["block"] in publishers or one["status"] == "published"
    )
    drawn = {port for net in nets for port in (net.source, *net.targets)}
    statuses = {net.source.block: net.status for net in nets}
    nodes = {
        block["name"]: node_of(block, drawn, statuses.get(block["name"])) for block in structure["blocks"]
    }
    return Panel(title, nodes, nets, structure.get("refusal", ""))


def node_of(block: Mapping[str, Any], drawn: set[Port], status: str | None) -> Node:
    """A block of a structure, with those of its ports that are `drawn`. `status` is that of its output."""
    name, kind, agents = block["name"], block["type"], block.get("agents")
    inputs, outputs = (
        tuple(port for port in block[side] if Port(name, port) in drawn) for side in ("inputs", "outputs")
    )
    labels = {
        port: port for side in (inputs, outputs) for port in side if side[1:] or port not in ("in", "out")
    }
    labels |= dict(zip(inputs, block.get("signs", "").replace("-", "\N{MINUS SIGN}"), strict=False))
    remark, fill = "", palette.PAPER
    if agents is not None:
        remark, fill = f"{agents:,} agent{'s' * (agents != 1)}", _TINTS["private"]
    elif status == "population":  # in the editor, which does not wait for the agents to be counted
        fill = _TINTS["private"]
    elif block.get("memory"):
        remark = f"memory {block['memory']}"
    elif kind == "GaussianMechanism":
        fill = _TINTS["noisy"]
    elif kind == "Publish" and status == "private":
        remark, fill = "unprotected", _TINTS["private"]
    elif status == "published":
        fill = _TINTS["published"]
    return Node(name, kind, inputs, outputs, labels, agents is not None, remark, fill, block.get("gain"))
