"""Wires as users write them: chains such as `plant.y -> mix -> noise`."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from dpblocks.blocks.contract import Block
from dpblocks.blocks.expressions import quote
from dpblocks.theory.errors import InputError, suggest


class Port(NamedTuple):
    block: str
    name: str

    def __str__(self) -> str:
        return f"{self.block}.{self.name}"


class Wire(NamedTuple):
    source: Port
    target: Port


def parse_chain(chain: str, blocks: Mapping[str, Block]) -> list[Wire]:
    """The wires of a chain. In its middle, a named port is the way in or the way out, whichever it can be."""
    if not isinstance(chain, str):
        raise InputError(f"expected a wire such as 'a -> b', found {quote(chain)}")
    links = [link.strip() for link in chain.split("->")]
    if len(links) < 2 or not all(links):
        raise InputError(f"cannot read the wire {quote(chain)}", cure="Write it as 'a -> b.port -> c'.")
    ends = [_split(link, blocks) for link in links]
    wires = []
    for index, ((source, way_out), (target, way_in)) in enumerate(pairwise(ends)):
        if index > 0 and way_out in blocks[source].inputs:
            way_out = None
        if index < len(ends) - 2 and way_in in blocks[target].outputs:
            way_in = None
        wires.append(Wire(_output(source, way_out, blocks[source]), _input(target, way_in, blocks[target])))
    return wires


def parse_signal(text: str, blocks: Mapping[str, Block]) -> Port:
    """The output that a name such as `plant.x` or `filter` stands for."""
    name, port = _split(text.strip(), blocks)
    return _output(name, port, blocks[name])


def signal_name(port: Port, blocks: Mapping[str, Block]) -> str:
    """The shortest name of an output."""
    return port.block if port.name == blocks[port.block].default_output else str(port)


def _split(link: str, blocks: Mapping[str, Block]) -> tuple[str, str | None]:
    if link in blocks:
        return link, None
    name, dot, port = link.rpartition(".")
    name = name if dot else link
    if name not in blocks:
        raise InputError(f"there is no block {quote(name)}", cure=suggest(name, blocks))
    ports = (*blocks[name].inputs, *blocks[name].outputs)
    if port not in ports:
        raise InputError(f"'{name}' has no port {quote(port)}", cure=suggest(port, ports))
    return name, port


def _output(name: str, port: str | None, block: Block) -> Port:
    chosen = port or block.default_output
    if chosen is None or chosen not in block.outputs:
        cause = (
            f"'{name}.{port}' is an input, not an output"
            if port
            else f"say which output of '{name}' is meant"
        )
        raise InputError(cause, cure=_choices(name, block.outputs))
    return Port(name, chosen)


def _input(name: str, port: str | None, block: Block) -> Port:
    if not block.inputs:
        raise InputError(f"'{name}' has no input")
    chosen = port or (block.inputs[0] if len(block.inputs) == 1 else "in")
    if chosen not in block.inputs:
        cause = (
            f"'{name}.{port}' is an output, not an input" if port else f"say which input of '{name}' is meant"
        )
        raise InputError(cause, cure=_choices(name, block.inputs))
    return Port(name, chosen)


def _choices(name: str, ports: tuple[str, ...]) -> str:
    return f"Write {' or '.join(f'{name}.{port}' for port in ports[:10])}." if ports else "It has none."
