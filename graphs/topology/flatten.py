"""Builds a checked Wiring from the blocks and wires as written: expands subsystems, and finds each input's driver.

All the mistakes are collected and reported together.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from dpblocks.base.errors import (
    DpblocksError,
    InputError,
    KeyPath,
    Place,
    SeveralErrors,
    nearest_place,
    quote,
    raise_together,
)
from dpblocks.blocks.block import Block
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.graphs.topology.chains import Broken, check_name, mentioned, parse_chain
from dpblocks.graphs.topology.feed_forward import with_feed_forward
from dpblocks.graphs.topology.ports import Port, signal_name
from dpblocks.graphs.topology.subsystem import Instance, require_few_blocks
from dpblocks.graphs.topology.wiring import Wiring, blaming


class _Inlet(Block):
    """Stands for a subsystem's input, where the wires inside it start."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return ()


class _Outlet(Block):
    """Stands for a subsystem's output, where the wires inside it end."""

    @property
    def outputs(self) -> tuple[str, ...]:
        return ()


def check_wiring(
    blocks: Mapping[str, Block], chains: Sequence[str], scope: Scope, lines: Mapping[KeyPath, Place]
) -> Wiring:
    require_few_blocks(blocks)
    netlist = _Netlist(places={path: place for path, place in lines.items() if path[:1] != ("wires",)})
    netlist.add("", blocks, chains, scope, lines)
    drivers = netlist.drivers()
    raise_together(netlist.errors)
    if netlist.doubtful:
        raise SeveralErrors(())  # whoever marked a block as Broken reports why
    names = sorted(name for name, block in netlist.blocks.items() if not isinstance(block, Instance))
    if not drivers:
        cure = "Add 'wires', such as [plant.y -> noise -> out]."
        raise InputError("nothing is wired", cure=cure, place=nearest_place(lines, ("wires",)))
    wiring = Wiring(
        {name: netlist.blocks[name] for name in names},
        dict(sorted(drivers.items())),
        {name: netlist.scopes[name] for name in names},
        netlist.places,
        netlist.aliases(),
    )
    wiring = with_feed_forward(wiring)
    _ = wiring.schedule
    return wiring


@dataclass
class _Netlist:
    """Blocks by their full names. A subsystem's port is both the target of one wire and the source of others."""

    places: dict[KeyPath, Place]
    blocks: dict[str, Block] = field(default_factory=dict)
    scopes: dict[str, Scope] = field(default_factory=dict)
    wires: dict[Port, Port] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)  # named by a faulty chain, so perhaps wired after all
    errors: list[DpblocksError] = field(default_factory=list)

    def add(
        self,
        owner: str,
        written: Mapping[str, Block],
        chains: Sequence[str],
        scope: Scope,
        lines: Mapping[KeyPath, Place],
    ) -> None:
        """Add the top of the diagram, or the inside of the subsystem `owner`."""
        prefix = f"{owner}." if owner else ""
        named = {name for chain in chains for name in mentioned(chain, written)}
        blocks = {
            name: self._resolved(prefix, name, block, scope)
            for name, block in written.items()
            if name in named
        }
        for name, block in blocks.items():
            self.blocks[prefix + name], self.scopes[prefix + name] = block, scope
            if isinstance(block, Instance):
                self._open(prefix + name, block, scope)
        boundary: dict[str, Block] = {}
        if owner:
            boundary = dict.fromkeys(self.blocks[owner].inputs, _Inlet())
            boundary |= dict.fromkeys(self.blocks[owner].outputs, _Outlet())
        visible = {**written, **blocks, **boundary}

        def full(port: Port) -> Port:
            return Port(owner, port.block) if port.block in boundary else Port(prefix + port.block, port.name)

        for index, chain in enumerate(chains):
            place, before = nearest_place(lines, ("wires", index)), len(self.errors)
            with self._gathering(place):
                for source, target in parse_chain(chain, visible):
                    self._connect(full(source), full(target), place)
            names = mentioned(chain, visible)
            if len(self.errors) > before or any(isinstance(visible[name], Broken) for name in names):
                self.doubtful |= {owner if name in boundary else prefix + name for name in names}

    def drivers(self) -> dict[Port, Port]:
        """The output behind each input, through the ports of subsystems. Missing wires go to `errors`."""
        drivers = {}
        for name, block in self.blocks.items():
            for port in () if isinstance(block, Instance | Broken) else block.inputs:
                end = self._behind(Port(name, port))
                if self._is_output(end):
                    drivers[Port(name, port)] = end
                elif port not in block.optional_inputs or (end.block != name and self._is_outlet(end)):
                    self._unwired(end)
        return drivers

    def aliases(self) -> dict[str, Port]:
        """The names by which the outputs of subsystems are known outside."""
        instances = {name: block for name, block in self.blocks.items() if isinstance(block, Instance)}
        ports = [Port(name, port) for name, block in instances.items() for port in block.outputs]
        return {
            alias: end
            for port in ports
            if self._is_output(end := self._behind(port))
            for alias in (str(port), signal_name(port, instances))
        }

    def _resolved(self, prefix: str, name: str, block: Block, scope: Scope) -> Block:
        with self._gathering(None), blaming(prefix + str(name), self.places):
            check_name(name, forbidden=("/", ".", "->"))
            if not isinstance(block, Block):
                cure = "Call it, to make one." if callable(block) else ""
                raise InputError(f"expected a block, found {quote(block)}", cure=cure)
            return block.resolved(scope.parameters)
        return Broken()

    def _open(self, name: str, instance: Instance, scope: Scope) -> None:
        definition = instance.definition
        for path, place in definition.places.items():
            if path[:1] == ("blocks",) and path[1:]:
                self.places["blocks", f"{name}.{path[1]}", *path[2:]] = place
        with blaming(name, self.places):
            blocks, parameters = instance.opened(scope.parameters)
        self.add(name, blocks, definition.wires, replace(scope, parameters=parameters), definition.places)

    def _connect(self, source: Port, target: Port, place: Place | None) -> None:
        if self.wires.setdefault(target, source) != source:
            both = " and ".join(signal_name(port, self.blocks) for port in (self.wires[target], source))
            cure = "Remove one wire, or join the signals with a Sum or a Concat."
            self.errors.append(InputError(f"{target} is driven twice, by {both}", cure=cure, place=place))
        elif place:
            self.places["wires", *target] = place

    def _behind(self, port: Port) -> Port:
        path = {port: None}
        while port in self.wires:
            port = self.wires[port]
            if port in path:
                raise InputError(
                    "algebraic loop: these ports are wired only to each other",
                    detail=" -> ".join(map(str, [port, *reversed(path)])),
                    path=[port, *reversed(path)],
                    cure="Put a Delay in the loop.",
                    place=nearest_place(self.places, ("wires", *port)),
                )
            path[port] = None
        return port

    def _is_output(self, port: Port) -> bool:
        block = self.blocks[port.block]
        return not isinstance(block, Instance) and port.name in block.outputs

    def _is_outlet(self, port: Port) -> bool:
        return port.name in self.blocks[port.block].outputs

    def _unwired(self, port: Port) -> None:
        if port.block not in self.doubtful:
            wire = (
                f"'... -> {port.name}' inside its subsystem" if self._is_outlet(port) else f"'... -> {port}'"
            )
            place = nearest_place(self.places, ("blocks", port.block))
            self.errors.append(
                InputError(f"nothing is wired to {port}", place=place, cure=f"Add a wire {wire}.")
            )

    @contextmanager
    def _gathering(self, place: Place | None) -> Iterator[None]:
        try:
            yield
        except InputError as raised:
            for error in raised.each():
                error.place = error.place or place
                self.errors.append(error)
