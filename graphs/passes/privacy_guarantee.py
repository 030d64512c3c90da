"""The guarantee of a diagram as a record: its figures, what is hidden for each group of agents, and its caveats."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from dpblocks.blocks.block import NOISE
from dpblocks.blocks.library.agent import Roster
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.privacy_flow import privacy_flow
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices


@dataclass(frozen=True)
class GroupGuarantee:
    """What holds for the agents `first` to `last` (from 1) of an Agent block.

    `rho` is the least and the largest of theirs, and `mu` the largest.
    """

    block: str
    name: str | None
    first: int
    last: int
    adjacency: str
    rho: tuple[float, float]
    mu: float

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
    """What all the published signals, over all time, reveal about any one agent.

    The release is mu-Gaussian differentially private, and so (epsilon, delta)-private with this, the smallest
    epsilon at that delta. `mu` is infinite where there is no guarantee. `caveats` are sentences on what this diagram's
    guarantee assumes or leaves out. They follow from the scenario alone, so they can be published.
    """

    private: bool
    mu: float
    epsilon: float | None
    delta: float | None
    caveats: tuple[str, ...]
    _by_class: Mapping[str, Array] = field(repr=False)
    _classes: Mapping[str, Indices] = field(repr=False)
    _rosters: Mapping[str, Roster] = field(repr=False)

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
        """One for each group as it was written. Unnamed neighbours with the same rho and adjacency are joined."""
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
            for count, names, adjacency in zip(roster.counts, roster.names, roster.adjacencies, strict=True):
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
                )
                first += count


def _kind(group: GroupGuarantee) -> tuple[object, ...]:
    return group.block, group.name, group.adjacency, group.rho


def caveats(context: Context) -> list[str]:
    """What the guarantee of a private diagram assumes or leaves out, beyond what holds of every diagram."""
    return list(
        dict.fromkeys([*_of_agents_inputs(context), *_of_own_blocks(context), *_of_own_outputs(context)])
    )


def _of_agents_inputs(context: Context) -> Iterator[str]:
    """Adjacency is on y, so the analysis never follows a signal through an agent."""
    wiring, flow = context.wiring, privacy_flow(context)
    statuses = flow.statuses(context.private)
    listeners: dict[str, list[str]] = {}
    for name in context.rosters:
        for port in wiring.blocks[name].inputs:
            source = wiring.drivers.get(Port(name, port))
            if source is None:
                continue
            if statuses[source] == "private":
                drivers = ", ".join(f"'{other}'" for other in flow.agents_behind(source))
                yield (
                    f"{name}.{port} is private, and the agents hear it. The guarantee covers only what is published. "
                    "It hides a change to one agent's recorded y with all other records the same, and not what an "
                    f"agent of {drivers} does to later measurements of '{name}' through that input."
                )
            else:
                for origin in _random_origins(context, source):
                    listeners.setdefault(origin, []).append(name)
    for origin, names in listeners.items():
        if sum(len(context.rosters[name].population) for name in set(names)) > 1:
            yield (
                f"The agents share the disturbance '{origin}'. The guarantee holds for each agent's own "
                "measurements, but what is published may reveal that disturbance, and so what it does to every agent."
            )


def _random_origins(context: Context, output: Port) -> list[str]:
    """The random sources behind an output that are independent of the agents, such as the weather."""
    wiring, mechanisms = context.wiring, privacy_flow(context).mechanisms
    blocks, _ = wiring.upstream(
        [output], lambda port: port.block in context.rosters or port.block in mechanisms
    )
    return [name for name in blocks if not wiring.feeding(name) and context.size(Port(name, NOISE))]


def _of_own_blocks(context: Context) -> Iterator[str]:
    """The analysis cannot check what a user's class declares."""
    flow = privacy_flow(context)
    for name in dict.fromkeys(
        port.block for mechanism in flow.released for port in flow.raw_behind(mechanism)
    ):
        block = context.wiring.blocks[name]
        if _is_library(type(block)) or name in context.rosters or block.gain_bound is None:
            continue
        # The bound may also stand in for matrices that are lacking, or periodic.
        if len(queries.exact_terms(context, name) or ()) != 1:
            yield (
                f"The guarantee rests on the gain_bound of {block.gain_bound:g} that '{name}' declares "
                f"(class {type(block).__name__}). It is not proven; 'dpblocks audit' tests it."
            )


def _of_own_outputs(context: Context) -> Iterator[str]:
    """Nor can it check that an output which a user's class calls public ignores the block's private inputs."""
    wiring = context.wiring
    statuses = privacy_flow(context).statuses(context.private)
    for name, block in wiring.blocks.items():
        maker = next(base for base in type(block).__mro__ if "public_outputs" in vars(base))
        if not _is_library(maker) and any(statuses[port] == "private" for port in wiring.feeding(name)):
            for output in block.public_outputs:
                yield (
                    f"The guarantee rests on {name}.{output} depending on no input, as the public_outputs of "
                    f"class {type(block).__name__} declare. It is not proven."
                )


def _is_library(block_type: type) -> bool:
    return block_type.__module__.startswith("dpblocks.blocks.")
