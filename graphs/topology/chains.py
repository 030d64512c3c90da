"""Parses chains of wires such as `plant.y -> mix -> noise`, and checks the names in them."""

import re
from collections.abc import Collection, Mapping

from dpblocks.base.errors import InputError, nearest_name, quote, raise_together, suggest
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.agent_group import INPUT_MATRICES
from dpblocks.graphs.topology.ports import Port, Wire

MAX_NAME = 200


class Broken(Block):
    """Stands in for a block whose mistakes are already reported, so that its wires add none."""


def check_name(name: object, forbidden: tuple[str, ...]) -> None:
    """Refuse a name that could not be written in a wire or stored in a log."""
    if not isinstance(name, str) or not name.strip(". ") or name != name.strip() or not name.isprintable():
        raise InputError(
            f"{quote(name)} cannot be a name", cure="Use printable text, with no space at an end."
        )
    if len(name) > MAX_NAME:
        raise InputError(f"this name is too long; the limit is {MAX_NAME} characters")
    for mark in forbidden:
        if mark in name.replace("\N{RIGHTWARDS ARROW}", "->"):
            raise InputError(f"a name cannot hold '{mark}'", cure="Rename it.")


def parse_chain(chain: str, blocks: Mapping[str, Block]) -> list[Wire]:
    """The wires of a chain. In `a -> b.port -> c`, the port is either the input or the output of b."""
    if not isinstance(chain, str):
        raise InputError(f"expected a wire such as 'a -> b', found {quote(chain)}")
    links = _links(chain)
    if len(links) < 2 or not all(links):
        raise InputError(f"cannot read the wire {quote(chain)}", cure="Write it as 'a -> b.port -> c'.")
    wires, errors = list[Wire](), []
    source: Port | None = None
    for index, link in enumerate(links):
        before, source = source, None
        try:
            name, port = _split(link, blocks)
            block, is_first, is_last = blocks[name], index == 0, index == len(links) - 1
            if isinstance(block, Broken):
                continue
            if not is_first:
                target = _input(name, port if is_last or port in block.inputs else None, block)
                wires += [Wire(before, target)] if before else []
            if not is_last:
                source = _output(name, port if is_first or port in block.outputs else None, block)
        except InputError as error:
            errors.append(error)
    raise_together(errors)
    return wires


def mentioned(chain: object, blocks: Collection[str]) -> set[str]:
    """The blocks that a chain names, or probably means to, even if it cannot be read."""
    names: set[str | None] = set()
    for link in _links(str(chain)):
        name = link if link in blocks else link.partition(".")[0]
        if name in blocks:
            names.add(name)
        else:
            names |= {
                nearest_name(name, blocks),
                *(word for word in re.findall(r"\w+", link) if word in blocks),
            }
    return {name for name in names if name is not None}


def _links(chain: str) -> list[str]:
    return [link.strip() for link in chain.replace("\N{RIGHTWARDS ARROW}", "->").split("->")]


def _split(link: str, blocks: Mapping[str, Block]) -> tuple[str, str | None]:
    if link in blocks:
        return link, None
    name, dot, port = link.rpartition(".")
    name = name if dot else link
    if name not in blocks:
        cure = "Write each arrow as '->'." if ">" in link else suggest(name, blocks)
        raise InputError(f"there is no block {quote(name)}", cure=cure)
    ports = (*blocks[name].inputs, *blocks[name].outputs)
    if port not in ports and not isinstance(blocks[name], Broken):
        matrix = INPUT_MATRICES.get(port) if isinstance(blocks[name], Agent) else None
        cure = f"Give it the matrix {matrix}." if matrix else suggest(port, ports)
        raise InputError(f"'{name}' has no port {quote(port)}", cure=cure)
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
