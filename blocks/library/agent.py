"""The Agent block: a population whose measurements are private."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from dpblocks.base.errors import InputError, quote, raise_together, suggest
from dpblocks.blocks.block import NOISE, STATE, Block, Initial, Site, Terms
from dpblocks.blocks.channels import Channels, Segment
from dpblocks.blocks.parameters import matrices
from dpblocks.blocks.parameters.expressions import whole_number
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, Scope, inside, over_horizon, require_shape
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import FIXED, VARYING, Group, Population, joined

MAX_AGENTS = 20_000_000
MAX_REPORTED = 10
MODEL_KEYS = (*VARYING, *FIXED)
GROUP_KEYS = (*MODEL_KEYS, "count", "name")


@dataclass(frozen=True)
class Roster:
    """An Agent block's agents, with the size and the name or names of each group as it was written."""

    population: Population
    counts: tuple[int, ...]
    names: tuple[str | tuple[str, ...] | None, ...]

    def name(self, agent: int) -> str | None:
        """The name of an agent, counted from 0. Those that share their group's name are numbered."""
        ends = np.cumsum(self.counts)
        group = int(np.searchsorted(ends, agent, side="right"))
        name, rank = self.names[group], agent - int(ends[group]) + self.counts[group]
        if isinstance(name, tuple):
            return name[rank]
        return name if name is None or self.counts[group] == 1 else f"{name} {rank + 1}"

    def label(self, agent: int) -> str:
        name = self.name(agent)
        return f"agent {agent + 1}" + (f" ({quote(name)})" if name else "")


class Agent(Block):
    """A population of independent agents: x(t+1) = A x + B u + w, y = C x + v.

    The noises w and v have covariances W and V, and x(0) ~ N(x0, P0). Privacy hides any change of at most rho,
    in the 2-norm over all time, to one agent's y. Parameters here are defaults for the groups under `agents`.
    """

    folds: ClassVar[bool] = True

    A: Matrix = None
    B: Matrix = None
    C: Matrix = None
    W: Matrix = None
    V: Matrix = None
    rho: Matrix = None
    x0: Matrix = None
    P0: Matrix = None
    count: int = 1
    agents: Sequence[Mapping[str, Any]] | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        driven = self.B is not None or any(group.get("B") is not None for group in self.agents or ())
        return ("u",) if driven else ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("y", "x")

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return ()

    def check(self) -> None:
        require_between("count", self.count, 1, MAX_AGENTS)
        if self.agents is None:
            return
        if not isinstance(self.agents, tuple) or not self.agents:
            raise InputError(f"expected a list of groups, found {quote(self.agents or None)}", at=("agents",))
        errors = []
        for index, group in enumerate(self.agents):
            if not isinstance(group, Mapping):
                errors.append(InputError(f"expected a mapping, found {quote(group)}", at=("agents", index)))
                continue
            errors += [
                InputError(
                    f"unknown key {quote(key)}", cure=suggest(str(key), GROUP_KEYS), at=("agents", index, key)
                )
                for key in group
                if key not in GROUP_KEYS
            ]
        raise_together(errors[:MAX_REPORTED])

    def assuming(self, changes: Mapping[str, Any]) -> Self:
        """This population with some parameters changed for every agent."""
        groups = [{key: group[key] for key in group if key not in changes} for group in self.agents or ()]
        block = replace(self, **{"agents": groups or None, **changes})
        block.check()
        return block

    def roster(self, scope: Scope) -> Roster:
        """The agents, read and checked."""
        readers = [_GroupReader(self, index, group) for index, group in enumerate(self.agents or ({},))]
        counts = [reader.count(scope) for reader in readers]
        if sum(counts) > MAX_AGENTS:
            raise InputError(f"has {sum(counts):,} agents; the limit is {MAX_AGENTS:,}")
        groups, errors = [], list[InputError]()
        for reader, end, count in zip(readers, np.cumsum(counts), counts, strict=True):
            try:
                groups.append(reader.group(replace(scope, agents=np.arange(end - count, end) + 1)))
            except InputError as error:
                errors.append(error)
            if len(errors) == MAX_REPORTED:
                break
        raise_together(errors)
        names = tuple(reader.names(count) for reader, count in zip(readers, counts, strict=True))
        return Roster(joined(_with_common_input(groups, readers)), tuple(counts), names)

    def width(self, output: str, site: Site) -> Channels:
        population, fold = site.population()
        return Channels((Segment(population.measurements if output == "y" else population.states, fold),))

    def states(self, site: Site) -> Channels:
        return site.layout("x")

    def draws(self, site: Site) -> Channels:
        return Channels.joined([site.layout("x"), site.layout("y")])

    def initial(self, site: Site) -> Initial:
        population, _ = site.population()
        return Initial(population.x0, population.root("P0"))

    def matrices(self, site: Site) -> Sequence[Terms]:
        population, _ = site.population()
        if self.inputs:
            with inside("B"):
                width = site.width("u")
                require_shape(population.groups[0].B, None, width, f"the signal at u has {width} channel(s)")
            site.layout("u").require_unfolded()
        return agent_terms(population)


def agent_terms(population: Population) -> list[Terms]:
    """A population's terms at each step. Its draws are those of w, then those of v."""
    states, measurements = int(population.states.sum()), int(population.measurements.sum())
    steps: list[Terms] = []
    for t in range(population.steps):
        terms = {
            (STATE, STATE): population.matrix("A", t),
            (STATE, NOISE): Operator.hstack([population.root("W", t), Operator.zeros(states, measurements)]),
            ("y", STATE): population.matrix("C", t),
            ("y", NOISE): Operator.hstack([Operator.zeros(measurements, states), population.root("V", t)]),
            ("x", STATE): Operator.identity(states),
        }
        if population.groups[0].B.shape[-1]:
            terms[STATE, "u"] = population.matrix("B", t)
        steps.append(terms)
    return steps


@dataclass(frozen=True)
class _GroupReader:
    block: Agent
    index: int
    own: Mapping[str, Any]

    def value(self, key: str) -> Matrix:
        return self.own[key] if self.own.get(key) is not None else getattr(self.block, key)

    def keys(self, key: str) -> tuple[str | int, ...]:
        return ("agents", self.index, key) if key in self.own else (key,)

    def count(self, scope: Scope) -> int:
        with inside(*self.keys("count")[:-1]):
            with inside("count"):
                count = whole_number(self.value("count"), scope.parameters)
            require_between("count", count, 1, MAX_AGENTS)
        return count

    def names(self, count: int) -> str | tuple[str, ...] | None:
        name = self.own.get("name")
        if isinstance(name, tuple) and len(name) != count:
            raise InputError(f"has {len(name)} names for {count} agent(s)", at=self.keys("name"))
        return tuple(map(str, name)) if isinstance(name, tuple) else None if name is None else str(name)

    def group(self, scope: Scope) -> Group:
        assert scope.agents is not None
        first, last = scope.agents[0], scope.agents[-1]
        who = f"agent {first}" if first == last else f"agents {first} to {last}"
        missing = [key for key in ("A", "C", "W", "V", "rho") if self.value(key) is None]
        if missing:
            at = ("agents", self.index) if self.block.agents else ()
            raise InputError(f"no {' or '.join(missing)} is given for {who}", at=at)
        arrays: dict[str, Array] = {}
        errors = []
        for key in ("A", "C", "B", "W", "V", "x0", "P0", "rho"):
            if ("A" not in arrays and key not in ("A", "rho")) or (key == "V" and "C" not in arrays):
                continue
            try:
                with inside(*self.keys(key)):
                    arrays[key] = self._read(key, scope.constant() if key in FIXED else scope, arrays, who)
            except InputError as error:
                errors.append(error)
        raise_together(errors)
        count = len(scope.agents)
        whole = {key: np.broadcast_to(one, (len(one), count, *one.shape[2:])) for key, one in arrays.items()}
        return Group(**{key: one[0] if key in FIXED else one for key, one in whole.items()})

    def _read(self, key: str, scope: Scope, known: Mapping[str, Array], who: str) -> Array:
        value = self.value(key)
        if key == "rho":
            rho = matrices.read(value, scope)
            require_shape(rho, 1, 1, "it is one number for each agent")
            if (rho <= 0).any():
                raise InputError(f"must be positive for {who}{matrices.where(rho[..., 0, 0] <= 0, scope)}")
            return rho[..., 0, 0]
        if key == "A":
            A = matrices.read(value, scope)
            require_shape(A, None, A.shape[-2], f"it is square for {who}")
            return over_horizon(A, scope, last_unused=True)
        states = known["A"].shape[-1]
        why = f"there are {states} state(s) in {who}"
        if key == "x0":
            zero = value is None or (np.isscalar(value) and value == 0)
            x0 = np.zeros((1, 1, states)) if zero else matrices.read_vector(value, scope, states)
            if x0.shape[-1] != states:
                raise InputError(f"has {x0.shape[-1]} entries but must have {states}: {why}")
            return x0
        if key == "B":
            matrix = (
                np.zeros((1, 1, states, 0)) if value is None else matrices.read(value, scope, (states, 1))
            )
            require_shape(matrix, states, None, why)
        elif key == "C":
            matrix = matrices.read(value, scope, (1, states))
            require_shape(matrix, None, states, why)
        elif key == "V":
            size = known["C"].shape[-2]
            matrix = matrices.read_covariance(value, scope, size, f"there are {size} measurement(s) in {who}")
        else:
            matrix = matrices.read_covariance(1 if value is None else value, scope, states, why)
        return over_horizon(matrix, scope, last_unused=key in ("B", "W"))


def _with_common_input(groups: Sequence[Group], readers: Sequence[_GroupReader]) -> list[Group]:
    """All agents hear the same u; those without a B ignore it."""
    width = next((group.B.shape[-1] for group in groups if group.B.shape[-1]), 0)
    result = []
    for group, reader in zip(groups, readers, strict=True):
        if not group.B.shape[-1]:
            group = replace(group, B=np.broadcast_to(0.0, (*group.B.shape[:-1], width)))
        with inside(*reader.keys("B")):
            require_shape(group.B, None, width, f"all agents share one input, of {width} channel(s)")
        result.append(group)
    return result


BLOCKS = (Agent,)
