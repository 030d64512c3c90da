"""Looks for a leak in diagrams that may have other mistakes, so that the leak is the first thing reported."""

from collections.abc import Iterable
from contextlib import suppress

from dpblocks.base.errors import InputError, KeyPath, Place
from dpblocks.graphs.passes.privacy_flow import Exposure
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port, parse_chain
from dpblocks.graphs.topology.subsystem import Instance
from dpblocks.graphs.topology.wiring import Wiring


def refuse_leaks(diagrams: Iterable[Diagram]) -> None:
    """Raise PrivacyError for the first private diagram that would publish something private."""
    for diagram in diagrams:
        if diagram.private:
            try:
                wiring = diagram.wiring
            except InputError:
                wiring = _as_far_as_wired(diagram)
            Exposure(wiring).refuse_leaks()


def _as_far_as_wired(diagram: Diagram) -> Wiring:
    """The wires that are beyond doubt, between blocks that have no mistake. Leaving wires out invents no leak."""
    blocks = {}
    for name, block in diagram.blocks.items():
        with suppress(InputError):
            blocks[name] = block.resolved(diagram.parameters)
    sources: dict[Port, set[Port]] = {}
    places: dict[KeyPath, Place] = {}
    for index, chain in enumerate(diagram.wires):
        with suppress(InputError):
            for source, target in parse_chain(chain, blocks):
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
