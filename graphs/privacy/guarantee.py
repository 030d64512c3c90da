"""The guarantee of a diagram as a record: its figures, what is hidden for each group of agents, and its caveats."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import TYPE_CHECKING

from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.gaussian_dp import epsilon_at

if TYPE_CHECKING:
    from dpblocks.blocks.library.agent import Roster
    from dpblocks.graphs.privacy.trust import Drawing


@dataclass(frozen=True)
class GroupGuarantee:
    """What holds for the agents `first` to `last` (from 1) of an Agent block.

    `rho` is the least and the largest of theirs, and `mu` the largest. `budget` is their own epsilon, if they have one.
    """

    block: str
    name: str | None
    first: int
    last: int
    adjacency: str
    rho: tuple[float, float]
    mu: float
    delta: float | None = None
    budget: float | None = None

    @property
    def epsilon(self) -> float | None:
        """The smallest epsilon that this mu gives at the scenario's delta; None where there is no guarantee."""
        return epsilon_at(self.mu, self.delta) if self.delta is not None and math.isfinite(self.mu) else None

    @property
    def label(self) -> str:
        who = f"agent {self.first}" if self.first == self.last else f"agents {self.first:,} to {self.last:,}"
        return f"{who} of '{self.block}'" + (f" ({self.name})" if self.name else "")

    @property
    def hidden(self) -> str:
        """The changes that are hidden, in words."""
        rho = " to ".join(dict.fromkeys(f"{end:.7g}" for end in self.rho))
        size = (
            "sizes, summed over the steps, are" if self.adjacency == "events" else "2-norm, over all time, is"
        )
        return f"any change to one agent's measurements whose {size} at most rho = {rho} ({self.adjacency} adjacency)"


@dataclass(frozen=True)
class Guarantee:
    """What all the published signals, over all time, reveal about any one agent, which is the unit of privacy.

    The release is mu-Gaussian differentially private, and so (epsilon, delta)-private with this, the smallest
    epsilon at that delta. `mu` is infinite where there is no guarantee. `caveats` are sentences on what this diagram's
    guarantee assumes or leaves out. They follow from the scenario alone, so they can be published.
    `drawings` says who draws the noise, for each mechanism between the measurements and what is published.
    """

    private: bool
    mu: float
    epsilon: float | None
    delta: float | None
    caveats: tuple[str, ...]
    drawings: Mapping[str, Drawing] = field(repr=False)
    _by_class: Mapping[str, Array] = field(repr=False)
    _classes: Mapping[str, Indices] = field(repr=False)
    _rosters: Mapping[str, Roster] = field(repr=False)
    _versions: int = field(default=1, repr=False)

    @property
    def version_share(self) -> float:
        """The part of each mu that one run of the diagram spends: below 1 if each step is measured twice."""
        return float(self._versions**-0.5)

    @property
    def agents(self) -> dict[str, Array]:
        """For each Agent block, the mu of each of its agents."""
        return {name: mu[self._classes[name]] for name, mu in self._by_class.items()}

    @property
    def adjacency(self) -> str | None:
        """The agents' adjacency: "energy", "events", or "mixed" if they differ. None if there are no agents."""
        found = {adjacency for roster in self._rosters.values() for adjacency in roster.adjacencies}
        return "mixed" if len(found) > 1 else next(iter(found), None)

    @cached_property
    def groups(self) -> tuple[GroupGuarantee, ...]:
        """One for each group as it was written. Unnamed neighbours of one rho, adjacency and budget are joined."""
        groups: list[GroupGuarantee] = []
        for group in self._written_groups():
            if groups and not group.name and _kind(groups[-1]) == _kind(group):
                groups[-1] = replace(groups[-1], last=group.last, mu=max(group.mu, groups[-1].mu))
            else:
                groups.append(group)
        return tuple(groups)

    def _written_groups(self) -> Iterator[GroupGuarantee]:
        for block, mu in self.agents.items():
            roster, first = self._rosters[block], 0
            written = zip_longest(roster.counts, roster.names, roster.adjacencies, roster.epsilons)
            for count, names, adjacency, budget in written:
                own = slice(first, first + count)
                name, rho = (
                    None if isinstance(names, tuple) and count > 1 else names,
                    roster.population.rho[own],
                )
                yield GroupGuarantee(
                    block,
                    name[0] if isinstance(name, tuple) else name,
                    first + 1,
                    first + count,
                    adjacency,
                    (float(rho.min()), float(rho.max())),
                    float(mu[own].max()),
                    self.delta,
                    budget,
                )
                first += count


def _kind(group: GroupGuarantee) -> tuple[object, ...]:
    return group.block, group.name, group.adjacency, group.rho, group.budget
