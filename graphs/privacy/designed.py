"""What the checker reads of a designed diagram. It sees nothing of how the design was found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from dpblocks.blocks.terms import KNOWN, NOISE, Terms
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.program.interconnect import Network
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, Mask, map_distinct
from dpblocks.theory.gaussian_dp import Privacy
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.systems.induced_norm import KnownGains

if TYPE_CHECKING:
    from dpblocks.blocks.block import Block
    from dpblocks.blocks.channels import Channels
    from dpblocks.blocks.library.agent import Roster
    from dpblocks.graphs.topology.wiring import Wiring

# For each Agent block, one number for each class of identical agents.
ByClass: TypeAlias = Mapping[str, Array]


class Designed(Protocol):
    """A diagram with its matrices: at full size, or with identical agents folded (see `blocks/channels.py`)."""

    @property
    def wiring(self) -> Wiring: ...

    @property
    def horizon(self) -> int | None: ...

    @property
    def privacy(self) -> Privacy | None:
        """The budget."""

    @property
    def private(self) -> bool:
        """Whether it must keep to the budget."""

    @property
    def rosters(self) -> Mapping[str, Roster]:
        """All the agents of each Agent block, with their rho and their adjacency."""

    @property
    def folded(self) -> Designed | None:
        """The folded design that this one claims to be the full size of, if any."""

    def block(self, name: str) -> Block:
        """The block that runs under this name."""

    def layout(self, name: str, port: str) -> Channels:
        """The channels of a block's port, or of its STATE or NOISE."""

    def exact_terms(self, name: str) -> Sequence[Terms] | None:
        """The matrices by which a block steps; None if it runs code of its own."""


class Classes:
    """The classes of identical agents in one Agent block. At full size, each agent is a class of its own.

    `of_agent` gives each agent's class, and `first` each class's first agent. `counts`, `rho`, `events` (its
    adjacency) and `widths` (the channels of one agent) have an entry for each class.
    """

    def __init__(self, roster: Roster, y: Channels) -> None:
        agents, fold = roster.population, y.segments[0].fold
        self.of_agent: Indices = fold.classes if fold else np.arange(len(agents))
        self.first: Indices = fold.first_agents if fold else self.of_agent
        self.counts: Indices = fold.counts if fold else np.ones(len(agents), dtype=np.intp)
        firsts = agents.take(self.first) if fold and fold.is_folded else agents
        self.rho: Array = firsts.rho
        self.events: Mask = firsts.events
        self.widths: Indices = firsts.measurements


class Analysis:
    """A design, and what has been worked out about it so far."""

    def __init__(self, design: Designed, gains: KnownGains | None = None) -> None:
        self.gains = gains or KnownGains()
        self.design, self.wiring, self.horizon = design, design.wiring, design.horizon
        self.steps = None if self.horizon is None else self.horizon + 1
        self.flow = PrivacyFlow(self.wiring)
        self.network = Network(self.wiring, self.terms, self.size)
        self._terms: dict[str, Sequence[Terms]] = {}
        self.influences: dict[str, Any] = {}  # see `sensitivity.py`

    @cached_property
    def classes(self) -> Mapping[str, Classes]:
        design = self.design
        return {name: Classes(design.rosters[name], design.layout(name, "y")) for name in self.flow.agents}

    def terms(self, name: str) -> Sequence[Terms]:
        """A linear block's terms that can carry a change: those from its inputs and its state. Else none."""

        def carrying(terms: Terms) -> Terms:
            return {
                (to, source): _as_it_unfolds(
                    matrix, *(self.design.layout(name, port) for port in (to, source))
                )
                for (to, source), matrix in terms.items()
                if source not in (NOISE, KNOWN)
            }

        if name not in self._terms:
            self._terms[name] = map_distinct(carrying, self.design.exact_terms(name) or ())
        return self._terms[name]

    def size(self, port: Port) -> int:
        return self.design.layout(*port).folded_width

    def by_class(self, value: float = 0.0) -> dict[str, Array]:
        """For each Agent block, an array that holds this value for each of its classes."""
        return {name: np.full(len(classes.first), value) for name, classes in self.classes.items()}


def _as_it_unfolds(matrix: Operator, rows: Channels, columns: Channels) -> Operator:
    """A folded matrix without the entries that unfolding drops, which are no part of what runs.

    Only entries between means are kept, and those between the differences of classes of equal size.
    """
    if not (rows.is_folded or columns.is_folded):
        return matrix
    down, across = (layout.counts * layout.is_difference for layout in (rows, columns))
    if sparse.issparse(matrix.base):
        base = sparse.coo_array(matrix.base, copy=True)
        base.data *= down[base.row] == across[base.col]
    else:
        base = matrix.base * (down[:, None] == across)
    kinds = np.unique(down) if matrix.rank else [0]
    left = np.hstack([matrix.left * (down == kind)[:, None] for kind in kinds])
    return Operator.of(base, left, np.vstack([matrix.right * (across == kind) for kind in kinds]))


def worst(by_class: ByClass) -> float:
    """The largest value. One that is not a number counts as infinite."""
    values = [float(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).max()) for sizes in by_class.values()]
    return max(values, default=0.0)
