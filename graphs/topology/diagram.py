"""A diagram: named blocks, the wires between them, and the privacy to keep."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real

import networkx as nx

from dpblocks.base.display import Displayed
from dpblocks.base.errors import InputError, KeyPath, Place, quote
from dpblocks.blocks.block import Block
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.graphs.topology.chains import parse_chain
from dpblocks.graphs.topology.flatten import check_wiring
from dpblocks.graphs.topology.ports import Wire
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.gaussian_dp import Privacy

MAX_HORIZON = 100_000
MAX_UNIT_LENGTH = 40


def check_horizon(horizon: int) -> int:
    if not isinstance(horizon, Integral) or not 0 <= horizon <= MAX_HORIZON:
        raise InputError(
            f"the horizon must be a whole number from 0 to {MAX_HORIZON:,}; found {quote(horizon)}"
        )
    return int(horizon)


def check_sample_time(length: object) -> float:
    if isinstance(length, bool) or not isinstance(length, Real) or not 0 < float(length) < math.inf:
        raise InputError(f"the sample time must be a number above 0; found {quote(length)}")
    return float(length)


def check_time_unit(unit: object) -> str:
    if not isinstance(unit, str) or not unit.isprintable() or len(unit) > MAX_UNIT_LENGTH:
        raise InputError(f"the time unit must be a short label, such as 's' or 'min'; found {quote(unit)}")
    return unit


@dataclass(frozen=True, eq=False)
class Diagram(Displayed):
    """One topology. It is immutable: each method returns a new diagram.

    A block that no wire touches is not part of it. `places` maps paths such as ("blocks", "plant", "A") and
    ("wires", 2) to lines of the file that it came from. `sample_time` is the length of a step, and `time_unit`
    a label for it, such as "min".
    """

    blocks: Mapping[str, Block] = field(default_factory=dict)
    wires: Sequence[str] = ()
    privacy: Privacy | None = None
    horizon: int | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    private: bool = True
    places: Mapping[KeyPath, Place] = field(default_factory=dict, repr=False)
    sample_time: float = 1.0
    time_unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", dict(self.blocks))
        object.__setattr__(self, "wires", (self.wires,) if isinstance(self.wires, str) else tuple(self.wires))
        object.__setattr__(self, "parameters", dict(self.parameters))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", check_horizon(self.horizon))
        object.__setattr__(self, "sample_time", check_sample_time(self.sample_time))
        check_time_unit(self.time_unit)

    def add(self, **blocks: Block) -> Diagram:
        """A copy with these blocks too. One that has an existing name takes that block's place."""
        places = {
            path: place
            for path, place in self.places.items()
            if path[:1] != ("blocks",) or path[1:2] == () or path[1] not in blocks
        }
        return replace(self, blocks={**self.blocks, **blocks}, places=places)

    def wire(self, *chains: str) -> Diagram:
        """A copy with these wires too."""
        return replace(self, wires=(*self.wires, *chains))

    def rewire(self, *chains: str, private: bool | None = None) -> Diagram:
        """A copy with these wires in place of those that drove the same inputs. Blocks left idle drop out."""
        old, new = self._parsed(self.wires), self._parsed(chains)
        taken = {wire.target for wire in new}
        wires = [wire for wire in old if wire.target not in taken] + new
        were_used = {wire.source.block for wire in old}
        while idle := were_used & {wire.target.block for wire in wires} - {
            wire.source.block for wire in wires
        }:
            wires = [wire for wire in wires if wire.target.block not in idle]
        return replace(
            self,
            wires=[f"{wire.source} -> {wire.target}" for wire in wires],
            private=self.private if private is None else private,
            places={path: place for path, place in self.places.items() if path[:1] != ("wires",)},
        )

    @cached_property
    def wiring(self) -> Wiring:
        """The blocks and wires, checked."""
        return check_wiring(
            self.blocks,
            self.wires,
            Scope(self.parameters, self.horizon, sample_time=self.sample_time),
            self.places,
        )

    @property
    def graph(self) -> nx.MultiDiGraph:
        """A node for each block and an edge for each wire. It may have feedback."""
        return self.wiring.graph

    @property
    def schedule(self) -> nx.DiGraph:
        """The DAG of ports that depend on each other within a step."""
        return self.wiring.schedule

    def _parsed(self, chains: Sequence[str]) -> list[Wire]:
        return [wire for chain in chains for wire in parse_chain(chain, self.blocks)]
