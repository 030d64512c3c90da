"""A diagram's structure, checked: who drives whom, and in what order a step runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import networkx as nx

from dpblocks.blocks.contract import Block
from dpblocks.blocks.matrices import Scope
from dpblocks.blocks.mechanisms import Publish
from dpblocks.graphs.wires import Port, parse_chain, signal_name
from dpblocks.theory.errors import DpblocksError, InputError, KeyPath, Place, raise_together

BlockType = TypeVar("BlockType", bound=Block)


@dataclass(frozen=True, eq=False)
class Wiring:
    """The wired blocks, by name, with their number parameters worked out, and the output that drives each input.

    `places` has the paths ("blocks", name, ...) and ("wires", block, input).
    """

    blocks: Mapping[str, Block]
    drivers: Mapping[Port, Port]
    scopes: Mapping[str, Scope]
    places: Mapping[KeyPath, Place]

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

    def label(self, output: Port) -> str:
        return signal_name(output, self.blocks)

    def place(self, *path: str | int) -> Place | None:
        return _nearest(self.places, path)

    @contextmanager
    def blame(self, name: str) -> Iterator[None]:
        """Give errors raised here, and not yet placed, this block's name and line."""
        with _blaming(name, self.places):
            yield


def check_wiring(
    written: Mapping[str, Block], chains: Sequence[str], scope: Scope, lines: Mapping[KeyPath, Place]
) -> Wiring:
    """Check the structure, and report all its mistakes together."""
    errors: list[DpblocksError] = []
    blocks = dict(written)
    for name, block in written.items():
        try:
            with _blaming(name, lines):
                blocks[name] = block.resolved(scope.parameters)
        except InputError as error:
            errors.append(error)
    raise_together(errors)

    drivers: dict[Port, Port] = {}
    places = {path: place for path, place in lines.items() if path[:1] != ("wires",)}
    for index, chain in enumerate(chains):
        place = _nearest(lines, ("wires", index))
        try:
            for source, target in parse_chain(chain, blocks):
                if drivers.setdefault(target, source) != source:
                    both = " and ".join(signal_name(port, blocks) for port in (drivers[target], source))
                    cure = "Remove one wire, or join the signals with a Sum or a Concat."
                    raise InputError(f"{target} is driven twice, by {both}", cure=cure)
                if place:
                    places["wires", *target] = place
        except InputError as error:
            error.place = place
            errors.append(error)
    raise_together(errors)

    wired = sorted({port.block for wire in drivers.items() for port in wire})
    if not wired:
        raise InputError("nothing is wired", place=_nearest(lines, ("wires",)))
    wiring = Wiring(
        {name: blocks[name] for name in wired},
        dict(sorted(drivers.items())),
        dict.fromkeys(wired, scope),
        places,
    )
    raise_together(
        InputError(
            f"nothing is wired to {name}.{port}",
            place=wiring.place("blocks", name),
            cure=f"Add a wire '... -> {name}.{port}'.",
        )
        for name, block in wiring.blocks.items()
        for port in block.inputs
        if Port(name, port) not in drivers and port not in block.optional_inputs
    )
    _ = wiring.schedule
    return wiring


def _nearest(places: Mapping[KeyPath, Place], path: KeyPath) -> Place | None:
    return next((places[path[:size]] for size in range(len(path), -1, -1) if path[:size] in places), None)


@contextmanager
def _blaming(name: str, places: Mapping[KeyPath, Place]) -> Iterator[None]:
    try:
        yield
    except DpblocksError as raised:
        for error in raised.each():
            if error.block is None:
                keys = "".join(f" #{key + 1}" if isinstance(key, int) else f", {key}" for key in error.at)
                error.block, error.cause = name, f"'{name}'{keys}: {error.cause}"
                error.place = error.place or _nearest(places, ("blocks", name, *error.at))
        raise
