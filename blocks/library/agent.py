"""The Agent block: a population whose measurements are private."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dpblocks.base.errors import InputError, quote, raise_together, suggest
from dpblocks.blocks.block import NOISE, STATE, Block, Initial, Site, Terms
from dpblocks.blocks.channels import Channels, Fold, Segment
from dpblocks.blocks.parameters.agent_group import (
    INPUT_MATRICES,
    MAX_PERIOD,
    MODEL_KEYS,
    GroupReader,
    with_common_inputs,
)
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, Scope, inside, require_shape
from dpblocks.theory.arrays import Indices, label_rows, starts
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Group, Population, joined

MAX_AGENTS = 20_000_000
MAX_REPORTED = 10
GROUP_KEYS = (
    *MODEL_KEYS,
    "count",
    "name",
    "continuous",
    "dt",
    "adjacency",
    "measurements",
    "epsilon",
    "angles",
    "every",
)


@dataclass(frozen=True)
class Roster:
    """An Agent block's agents as arrays, with each written group's count, names, adjacency, epsilon and angles.

    `every` has each group's steps between measurements, by channel. It is empty if all measure at every step.
    """

    population: Population
    counts: tuple[int, ...]
    names: tuple[str | tuple[str, ...] | None, ...]
    adjacencies: tuple[str, ...] = ()
    epsilons: tuple[float | None, ...] = ()
    angles: tuple[tuple[int, ...], ...] = ()
    every: tuple[tuple[int, ...], ...] = ()

    def kinds(self) -> Indices:
        """One label for each agent, equal where their models, budgets and rates are, in order of first appearance."""
        kinds = self.population.kinds()
        for by_group in (self.epsilons, self.every):
            if len(labels := {one: label for label, one in enumerate(by_group)}) > 1:
                own = np.repeat([labels[one] for one in by_group], self.counts)
                kinds = label_rows(np.column_stack([kinds, own]))
        return kinds

    def channel_rates(self) -> Indices:
        """`every` for each channel of the whole y."""
        own = [np.tile(one, count) for one, count in zip(self.every, self.counts, strict=False)]
        return np.concatenate(own) if own else np.ones(self.population.measurements.sum(), np.intp)

    def angle_channels(self) -> Indices:
        """The channels of the whole y that are angles, counted from 0."""
        firsts = np.split(starts(self.population.measurements), np.cumsum(self.counts)[:-1])
        own = (
            np.add.outer(first, np.array(one, np.intp))
            for first, one in zip(firsts, self.angles, strict=True)
        )
        return np.concatenate([channels.ravel() for channels in own])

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
    """A population of agents, each a linear system whose measurement y is private.

        x(t+1) = A x + B u + E d + w,    y = C x + v

    All agents receive the same control u and the same disturbance d. The noises w and v are Gaussian, white, and
    independent between agents. The outputs y and x hold all the agents' signals, one agent after another.
    Agents with no A, C, W and V have no model: their data can be released, but they cannot be simulated.

    Parameters:
        A: The state matrix.
        B: The input matrix. With it, the block has the input `u`. `{own: M}` gives each agent inputs of its own,
            through M. They stand in u one agent after another, behind any that agents share.
        C: The measurement matrix.
        W: The covariance of the process noise w. A number means that variance for each state.
        V: The covariance of the measurement noise v.
        rho: The largest change to one agent's y that privacy must hide. It is required, unless it follows
            from `limits` under `data`.
        x0: The mean of the state at step 0. By default, 0.
        P0: The covariance of the state at step 0. By default, the identity.
        count: The number of agents, or of agents in each group. In expressions, `i` numbers them from 1.
        agents: A list of groups. Each may have a `name`, and its own value of any other parameter.
        E: The disturbance matrix. With it, the block has the input `d`, which is no part of the control or of
            its cost.
        continuous: If true, A, B and E are those of dx/dt, and W is an intensity. They are sampled exactly at
            the scenario's `sample_time`, with u and d held. V stays the covariance of one sample.
        dt: The sample time that discrete matrices were made for. If the scenario sets another, it is refused.
        adjacency: How rho measures a change. `energy` takes its 2-norm over all time. `events` takes the sum
            over time of its size at each step, and so promises less for the same rho.
        measurements: The number of values that an agent with no model reports at each step. By default, 1.
        epsilon: A budget of their own, at the scenario's delta. It may be no larger than the scenario's epsilon.
        angles: The channels of one agent's y, counted from 1, that are angles in radians. An ExtendedKalmanFilter
            wraps their innovations to within pi.
        every: With k, they measure at steps 0, k, 2k and so on, and y is 0 in between. A list gives k for each
            channel of one agent's y.
    """

    folds: ClassVar[bool] = True
    privacy_role = "agent"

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
    E: Matrix = None
    continuous: bool = False
    dt: float | None = None
    adjacency: str = "energy"
    measurements: int | None = None
    epsilon: float | None = None
    angles: Sequence[int] | None = None
    every: Matrix = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(port for port, key in INPUT_MATRICES.items() if self._is_given(key))

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("y", "x")

    @cached_property
    def has_model(self) -> bool:
        """False if no part of a model is given. Such agents have no states and no matrices."""
        return any(self._is_given(key) for key in MODEL_KEYS if key != "rho")

    def _is_given(self, key: str) -> bool:
        groups = self.agents if isinstance(self.agents, tuple) else ()
        return getattr(self, key) is not None or any(
            isinstance(group, Mapping) and group.get(key) is not None for group in groups
        )

    def require_model(self, purpose: str, cure: str = "") -> None:
        """Refuse agents with no model. `purpose` completes the sentence "so they cannot ..."."""
        if not self.has_model:
            cure = cure or "Give them A, C, W and V."
            raise InputError(f"these agents have no model, so they cannot {purpose}", cure=cure)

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
        """A copy with some parameters changed for every agent."""
        groups = [{key: group[key] for key in group if key not in changes} for group in self.agents or ()]
        block = replace(self, **{"agents": groups or None, **changes})
        block.check()
        return block

    def with_default_rho(self, by_adjacency: Mapping[str, float]) -> Self:
        """A copy with a rho for each group that has none, chosen by the group's adjacency."""
        if self.rho is not None:
            return self
        if self.agents is None:
            return replace(self, rho=by_adjacency[self._readers()[0].adjacency])
        groups = [
            {**one.own, "rho": by_adjacency[one.adjacency]} if one.value("rho") is None else one.own
            for one in self._readers()
        ]
        return replace(self, agents=groups)

    def _readers(self) -> list[GroupReader]:
        return [GroupReader(self, index, group) for index, group in enumerate(self.agents or ({},))]

    def counts(self, scope: Scope) -> list[int]:
        """The number of agents in each group."""
        counts = [reader.whole("count", scope, MAX_AGENTS) for reader in self._readers()]
        if sum(counts) > MAX_AGENTS:
            raise InputError(f"has {sum(counts):,} agents; the limit is {MAX_AGENTS:,}")
        return counts

    def first_groups(self, scope: Scope, most: int) -> Iterator[Group]:
        """The arrays of the first so many agents, at a cost that does not depend on how many follow."""
        first = 1
        for reader, count in zip(self._readers(), self.counts(scope), strict=True):
            if first <= most:
                yield reader.group(replace(scope, agents=np.arange(first, min(first + count, most + 1))))
            first += count

    def roster(self, scope: Scope) -> Roster:
        """The agents, read and checked."""
        readers, counts = self._readers(), self.counts(scope)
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
        adjacencies = tuple(reader.adjacency for reader in readers)
        epsilons = tuple(reader.epsilon(scope) for reader in readers)
        angles = tuple(
            reader.angles(group.C.shape[-2]) for reader, group in zip(readers, groups, strict=True)
        )
        population = joined(with_common_inputs(groups, readers))
        every = self._every([group.C.shape[-2] for group in groups], scope)
        return Roster(population, tuple(counts), names, adjacencies, epsilons, angles, every)

    def _every(self, widths: Sequence[int], scope: Scope) -> tuple[tuple[int, ...], ...]:
        if not self._is_given("every"):
            return ()
        every = tuple(one.every(width, scope) for one, width in zip(self._readers(), widths, strict=True))
        if (period := math.lcm(*(one for own in every for one in own))) > MAX_PERIOD:
            cause = f"its rates repeat only after {period:,} steps, and the limit is {MAX_PERIOD:,}"
            raise InputError(cause, cure="Under 'every', choose numbers with common factors.")
        return every if period > 1 else ()

    def rates(self, population: Population, fold: Fold, scope: Scope) -> Indices | None:
        """`every` for each channel of a folded population's y; None if all measure at every step."""
        if not self._is_given("every"):
            return None
        ends = np.cumsum([count for count, _ in fold.groups])
        widths = population.measurements[~fold.is_difference][fold.classes[ends - 1]]
        every, groups = self._every(widths.tolist(), scope), np.searchsorted(ends, fold.slot_agents, "right")
        return np.concatenate([every[group] for group in groups]) if every else None

    def width(self, output: str, site: Site) -> Channels:
        population, fold = site.population()
        return Channels((Segment(population.measurements if output == "y" else population.states, fold),))

    def states(self, site: Site) -> Channels:
        return site.layout("x")

    def draws(self, site: Site) -> Channels:
        return Channels.joined([site.layout("x"), site.layout("y")] if self.has_model else [])

    def initial(self, site: Site) -> Initial:
        population, _ = site.population()
        return Initial(population.x0, population.root("P0"))

    def matrices(self, site: Site) -> Sequence[Terms] | None:
        if not self.has_model:
            return None
        population, fold = site.population()
        for port in self.inputs:
            key, width = INPUT_MATRICES[port], site.width(port)
            with inside(key):
                matrix = getattr(population.groups[0], key)
                require_shape(matrix, None, width, f"the signal at {port} has {width} channel(s)")
            site.layout(port).require_unfolded()
        return agent_terms(population, self.rates(population, fold, site.scope))


def agent_terms(population: Population, every: Indices | None = None) -> list[Terms]:
    """The matrices of a whole population at each step. Its standard normal draws make w, then v.

    With `every`, each channel of y is 0 except at multiples of its entry. A constant model then has one period.
    """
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
        for port, key in INPUT_MATRICES.items():
            if getattr(population.groups[0], key).shape[-1]:
                terms[STATE, port] = population.matrix(key, t)
        steps.append(terms)
    if every is None:
        return steps
    found: list[Terms] = []
    for t, own in enumerate(steps if len(steps) > 1 else steps * int(np.lcm.reduce(every))):
        measuring = Operator.diagonal(1.0 * (t % every == 0))
        found.append({**own, **{("y", source): measuring @ own["y", source] for source in (STATE, NOISE)}})
    return found


BLOCKS = (Agent,)
