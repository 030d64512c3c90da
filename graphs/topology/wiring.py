"""A diagram's checked structure: the output that drives each input, and the order of evaluation within a step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import networkx as nx

from dpblocks.base.errors import DpblocksError, InputError, KeyPath, Place, nearest_place
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.publish import Publish
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.graphs.topology.ports import Port, signal_name

BlockType = TypeVar("BlockType", bound=Block)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The wired blocks, by name, with their number parameters worked out, and the output that drives each input.

    `places` has the paths ("blocks", name, ...) and ("wires", block, input). `aliases` name the outputs of
    subsystems, whose blocks stand here under dotted names.
    """

    blocks: Mapping[str, Block]
    drivers: Mapping[Port, Port]
    scopes: Mapping[str, Scope]
    places: Mapping[KeyPath, Place]
    aliases: Mapping[str, Port]

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        graph = nx.MultiDiGraph()
        graph.add_nodes_from((name, {"block": block}) for name, block in self.blocks.items())
        for target, source in self.drivers.items():
            graph.add_edge(source.block, target.block, output=source.name, input=target.name)
        return graph

    @cached_property
    def schedule(self) -> nx.DiGraph:
        return self.schedule_with(lambda port: self.blocks[port.block].feedthrough(port.name))

    def schedule_with(self, feedthrough: Callable[[Port], Iterable[str]]) -> nx.DiGraph:
        """The same-step dependencies between ports. A loop among them is refused."""
        schedule = nx.DiGraph()
        schedule.add_nodes_from(self.outputs)
        schedule.add_edges_from((source, target) for target, source in self.drivers.items())
        for output in self.outputs:
            inputs = (Port(output.block, name) for name in feedthrough(output))
            schedule.add_edges_from((port, output) for port in inputs if port in self.drivers)
        if not nx.is_directed_acyclic_graph(schedule):
            loop = [port for port, _ in nx.find_cycle(schedule)]
            raise InputError(
                "algebraic loop: these ports depend on each other within one step",
                detail=" -> ".join(map(str, [*loop, loop[0]])),
                path=[*loop, loop[0]],
                cure="Put a Delay in the loop, or use a KalmanFilter's 'prior' output.",
                place=self.place("wires", *next(port for port in loop if port in self.drivers)),
            )
        return schedule

    def in_order(self, schedule: nx.DiGraph) -> tuple[Port, ...]:
        """The outputs, each after all that it depends on."""
        return tuple(
            port for port in nx.lexicographical_topological_sort(schedule) if port not in self.drivers
        )

    @cached_property
    def outputs(self) -> tuple[Port, ...]:
        return tuple(Port(name, port) for name, block in self.blocks.items() for port in block.outputs)

    def of_type(self, block_type: type[BlockType]) -> dict[str, BlockType]:
        return {name: block for name, block in self.blocks.items() if isinstance(block, block_type)}

    def feeding(self, name: str) -> list[Port]:
        """The outputs that drive a block, in the order of its inputs."""
        inputs = (Port(name, port) for port in self.blocks[name].inputs)
        return [self.drivers[port] for port in inputs if port in self.drivers]

    def origin(self, port: Port) -> Port:
        """The output that drives an input, looking through Publish blocks, which change nothing."""
        source = self.drivers[port]
        while type(self.blocks[source.block]) is Publish:
            source = self.drivers[Port(source.block, "in")]
        return source

    def upstream(self, outputs: Iterable[Port], stop: Callable[[Port], bool]) -> tuple[list[str], list[Port]]:
        """The blocks behind some outputs, and the outputs at which the walk was stopped.

        Both are in the order met, first input first, so that neither depends on names or on the file's order.
        """
        blocks, stops = dict[str, None](), dict[Port, None]()
        pending = list(outputs)[::-1]
        while pending:
            port = pending.pop()
            if stop(port):
                stops[port] = None
            elif port.block not in blocks:
                blocks[port.block] = None
                pending += self.feeding(port.block)[::-1]
        return list(blocks), list(stops)

    def upstream_of(self, name: str) -> set[str]:
        """A block, and all the blocks behind it."""
        return {name, *nx.ancestors(self.graph, name)}

    def opened(self, inputs: Mapping[Port, Port]) -> Wiring:
        """A copy in which these inputs lose their wires, and each reads a variable at which a view must be cut."""
        return replace(self, drivers={**self.drivers, **inputs})

    def label(self, output: Port) -> str:
        return signal_name(output, self.blocks)

    @cached_property
    def signals(self) -> Mapping[str, Port]:
        """The output that each name such as `plant.x` or `filter` stands for."""
        names = {name: port for port in self.outputs for name in (str(port), self.label(port))}
        return {**names, **self.aliases}

    def place(self, *path: str | int) -> Place | None:
        return nearest_place(self.places, path)

    def blame(self, name: str) -> AbstractContextManager[None]:
        """Add this block's name and line to any error raised inside, unless it already names a block."""
        return blaming(name, self.places)


@contextmanager
def blaming(name: str, places: Mapping[KeyPath, Place]) -> Iterator[None]:
    try:
        yield
    except DpblocksError as raised:
        for error in raised.each():
            if error.block is None:
                keys = "".join(f" #{key + 1}" if isinstance(key, int) else f", {key}" for key in error.at)
                error.block, error.cause = name, f"'{name}'{keys}: {error.cause}"
                error.place = error.place or nearest_place(places, ("blocks", name, *error.at))
        raise
