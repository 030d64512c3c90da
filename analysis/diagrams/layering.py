"""The first stages of a Sugiyama layout: cut the loops, assign columns, and join blocks into straight rows.

A signal that passes a column takes a lane there, as a block does. So wires turn only in the gaps between
columns, and none can meet a block. Gap g lies to the left of column g.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx

from dpblocks.analysis.diagrams.model import Net, Node, Panel
from dpblocks.graphs.topology.ports import Port


@dataclass(eq=False)
class Item:
    """A block, or a signal's lane through columns `first` to `last`, which runs leftward if it `returns`."""

    first: int
    last: int
    owner: Node | Net
    returns: bool = False


class Pin(NamedTuple):
    """Where a wire meets an item: at a block's port, or at a lane."""

    item: Item
    port: str = ""


@dataclass(eq=False)
class Joint:
    """The pins on the two sides of a gap that carry one signal."""

    gap: int
    net: Net
    left: list[Pin] = field(default_factory=list)
    right: list[Pin] = field(default_factory=list)


class Layering:
    """`rows` are in a first order from the top. `level` has the ports that lie on their block's row."""

    def __init__(self, panel: Panel) -> None:
        self._nodes = panel.nodes
        self._nets = {target: net for net in panel.nets for target in net.targets}
        acyclic = _graph(panel.nodes, self._nets, _cuts(panel.nodes, self._nets))
        self._stream = _stream(panel.nodes, acyclic)
        columns = _columns(acyclic, self._stream)
        # A wire that was cut may still have come to run from left to right.
        self.feedback = {
            port for port, net in self._nets.items() if columns[port.block] <= columns[net.source.block]
        }
        self._forward = _graph(panel.nodes, self._nets, self.feedback)
        self.blocks = {name: Item(columns[name], columns[name], node) for name, node in panel.nodes.items()}
        self._onward: dict[Port, Item] = {}
        self._returns: list[Item] = []
        self.joints = [joint for net in panel.nets for joint in self._lay(net)]
        self.level: dict[str, set[str]] = defaultdict(set)
        self._next: dict[Item, Item] = {}
        self.main_path = self._main_path()
        self._straighten()
        self.rows = self._rows()

    def inputs(self, name: str) -> list[str]:
        """A block's inputs, from the top. Feedback comes from below."""
        return sorted(self._nodes[name].inputs, key=lambda port: Port(name, port) in self.feedback)

    def outputs(self, name: str) -> list[str]:
        """A block's outputs, from the top. One that only feeds back goes below."""
        onward = {source for other in self._forward[name] for source, _ in self._feeds(other)}
        return sorted(self._nodes[name].outputs, key=lambda port: Port(name, port) not in onward)

    def _lay(self, net: Net) -> list[Joint]:
        """Give a signal one lane onward and one back, as far as its targets need."""
        source = self.blocks[net.source.block]
        reach = [self.blocks[target.block].first for target in net.targets] or [source.first + 1]
        start, end = min(*reach, source.first + 1), max(*reach, source.first + 1)
        joints = {gap: Joint(gap, net) for gap in range(start, end + 1)}
        joints[source.first + 1].left.append(Pin(source, net.source.name))
        for target in net.targets:
            block = self.blocks[target.block]
            joints[block.first].right.append(Pin(block, target.name))
        back, onward = Item(start, source.first, net, returns=True), Item(source.first + 1, end - 1, net)
        for lane in (back, onward):
            for column in range(lane.first, lane.last + 1):
                joints[column].right.append(Pin(lane))
                joints[column + 1].left.append(Pin(lane))
        if back.first <= back.last:
            self._returns.append(back)
        if onward.first <= onward.last:
            self._onward[net.source] = onward
        return list(joints.values())

    def _feeds(self, name: str) -> list[tuple[Port, Port]]:
        """The forward wires into a block, as (source, target)."""
        targets = (Port(name, port) for port in self._nodes[name].inputs)
        return [(self._nets[target].source, target) for target in targets if target not in self.feedback]

    def _best_feeds(self, name: str) -> list[tuple[Port, Port]]:
        return sorted(self._feeds(name), key=lambda wire: self._importance(wire[0].block), reverse=True)

    def _importance(self, name: str) -> tuple[bool, int]:
        return name in self._stream, self.blocks[name].first

    def _main_path(self) -> list[str]:
        """The longest way from the agents to what is published."""
        ends = [name for name in self._stream if self._nodes[name].kind == "Publish"] or self._stream
        path = [max(ends, key=self._importance)]
        while (feeds := self._best_feeds(path[-1])) and feeds[0][0].block in self._stream:
            path.append(feeds[0][0].block)
        return path[::-1]

    def _straighten(self) -> None:
        """Join each block to one item on its left. The main path chooses first, and then the longer branches."""
        ahead: dict[str, int] = {}
        for name in reversed(list(nx.topological_sort(self._forward))):
            ahead[name] = 1 + max((ahead[other] for other in self._forward[name]), default=0)
        others = sorted(self._nodes, key=lambda name: (name not in self._stream, -ahead[name]))
        for name in dict.fromkeys([*self.main_path, *others]):
            block = self.blocks[name]
            for source, target in self._best_feeds(name):
                origin = self.blocks[source.block]
                before = origin if origin.last + 1 == block.first else self._onward[source]
                if before.last + 1 == block.first and before not in self._next:
                    self._next[before] = block
                    self.level[name].add(target.name)
                    if before is origin:
                        self.level[source.block].add(source.name)
                    break
        for source, lane in self._onward.items():
            if self._next.setdefault(self.blocks[source.block], lane) is lane:
                self.level[source.block].add(source.name)

    def _rows(self) -> list[list[Item]]:
        """Walking upstream, first input first, meets the rows in an order with few crossings."""
        upstream = nx.DiGraph()
        upstream.add_nodes_from(self.blocks[name] for name in (self.main_path[-1], *self._nodes))
        for name, block in self.blocks.items():
            for source, _ in self._feeds(name):
                origin = self.blocks[source.block]
                lanes = [self._onward[source]] if origin.last + 1 < block.first else []
                nx.add_path(upstream, [block, *lanes, origin])
        followers = set(self._next.values())
        rows = [[item] for item in nx.dfs_postorder_nodes(upstream) if item not in followers]
        for row in rows:
            while row[-1] in self._next:
                row.append(self._next[row[-1]])
        return rows + [[lane] for lane in sorted(self._returns, key=lambda lane: lane.last - lane.first)]


def _graph(nodes: Mapping[str, Node], nets: Mapping[Port, Net], without: set[Port]) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(
        sorted(nodes, key=lambda name: (not nodes[name].is_population, bool(nodes[name].inputs)))
    )
    graph.add_edges_from((net.source.block, port.block) for port, net in nets.items() if port not in without)
    return graph


def _cuts(nodes: Mapping[str, Node], nets: Mapping[Port, Net]) -> set[Port]:
    """The inputs at which loops are cut: control inputs first, and then wherever a walk from the agents returns."""
    parts = nx.strongly_connected_components(_graph(nodes, nets, set()))
    loop = {name: index for index, part in enumerate(parts) for name in part}
    controls = {
        port
        for port, net in nets.items()
        if loop[net.source.block] == loop[port.block]
        and (nodes[port.block].is_population or (port.name == "u" and nodes[port.block].inputs[1:]))
    }
    finished = {name: time for time, name in enumerate(nx.dfs_postorder_nodes(_graph(nodes, nets, controls)))}
    return controls | {
        port for port, net in nets.items() if finished[net.source.block] <= finished[port.block]
    }


def _stream(nodes: Mapping[str, Node], forward: nx.DiGraph) -> dict[str, None]:
    """The agents and all that follows them; without agents, the longest path and all that follows it."""
    roots = [name for name, node in nodes.items() if node.is_population] or nx.dag_longest_path(forward)[:1]
    reached = {name for layer in nx.bfs_layers(forward, roots) for name in layer}
    return dict.fromkeys(name for name in nodes if name in reached)


def _columns(forward: nx.DiGraph, stream: Mapping[str, None]) -> dict[str, int]:
    """The stream goes as far left as it can, and what feeds it from the side stands next to where it enters."""
    order: Sequence[str] = list(nx.topological_sort(forward))
    columns: dict[str, int] = {}

    def follow(name: str) -> None:
        columns[name] = 1 + max((columns[one] for one in forward.pred[name] if one in columns), default=-1)

    for name in order:
        if name in stream:
            follow(name)
    for name in reversed(order):
        if name not in columns and (fed := [columns[one] for one in forward[name] if one in columns]):
            columns[name] = min(fed) - 1
    for name in order:
        if name not in columns:
            follow(name)
    first = min(columns.values())
    return {name: column - first for name, column in columns.items()}
