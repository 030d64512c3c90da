"""Looks for a leak in diagrams that may have other mistakes, so that the leak is the first thing reported."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from dpblocks.base.errors import InputError, KeyPath, Place
from dpblocks.blocks.block import Block
from dpblocks.blocks.parameters.fields import required_parameters
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.topology.chains import Broken, parse_chain
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port, Wire
from dpblocks.graphs.topology.subsystem import Instance
from dpblocks.graphs.topology.wiring import Wiring


class Misconfigured(Broken):
    """Stands in for a block of a known type whose parameters are at fault."""

    block_type: Any


def refuse_leaks(diagrams: Iterable[Diagram]) -> None:
    """Raise PrivacyError for the first private diagram that would publish something private."""
    for diagram in diagrams:
        if diagram.private:
            try:
                wiring = diagram.wiring
            except InputError:
                wiring = _as_far_as_wired(diagram)
            PrivacyFlow(wiring).refuse_leaks()


def _as_far_as_wired(diagram: Diagram) -> Wiring:
    """The wires that are beyond doubt, between blocks whose type is known. Leaving wires out invents no leak."""
    blocks = {
        name: _usable(block, diagram.parameters)
        for name, block in diagram.blocks.items()
        if isinstance(block, Block)
    }
    sources: dict[Port, set[Port]] = {}
    places: dict[KeyPath, Place] = {}
    for index, chain in enumerate(diagram.wires):
        for source, target in _sound_wires(chain, blocks):
            sources.setdefault(target, set()).add(source)
            if place := diagram.places.get(("wires", index)):
                places["wires", *target] = place
    plain = {name: block for name, block in blocks.items() if not isinstance(block, Instance)}
    drivers = {
        target: source
        for target, (source, *others) in sources.items()
        if not others and source.block in plain and target.block in plain
    }
    return Wiring(plain, drivers, {}, places, {})


def _usable(block: Block, parameters: Mapping[str, float]) -> Block:
    """A block with a faulty parameter passes signals on as the default one of its type does."""
    if isinstance(block, Instance):
        return block
    if not isinstance(block, Misconfigured):
        with suppress(InputError):
            return block.resolved(parameters)
    block_type: type[Block] = block.block_type if isinstance(block, Misconfigured) else type(block)
    return block_type(**dict.fromkeys(required_parameters(block_type)))


def _sound_wires(chain: object, blocks: Mapping[str, Block]) -> Iterator[Wire]:
    """The wires of each short piece of a chain that makes sense by itself. A middle link needs both neighbours."""
    links = re.split("->|\N{RIGHTWARDS ARROW}", chain) if isinstance(chain, str) else []
    for first in range(len(links) - 1):
        for length in (2, 3):
            with suppress(InputError):
                yield from parse_chain("->".join(links[first : first + length]), blocks)
