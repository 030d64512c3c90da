"""The ends of a wire: a block's name, and the name of one of its ports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from dpblocks.blocks.block import Block


class Port(NamedTuple):
    block: str
    name: str

    def __str__(self) -> str:
        return f"{self.block}.{self.name}"


class Wire(NamedTuple):
    source: Port
    target: Port


def signal_name(port: Port, blocks: Mapping[str, Block]) -> str:
    """The shortest name of an output."""
    return port.block if port.name == blocks[port.block].default_output else str(port)
