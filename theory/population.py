"""Populations of independent linear Gaussian agents.

Agent i follows x(t+1) = A x + B u + E d + w and reports y = C x + v, with w ~ N(0, W), v ~ N(0, V) and
x(0) ~ N(x0, P0). Two records are adjacent if one agent's y differs, by at most rho in the 2-norm over all
time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpblocks.theory.arrays import Array, Indices, Mask, covariance_root, label_rows, starts
from dpblocks.theory.linalg.operators import Operator

VARYING = ("A", "B", "C", "W", "V", "E")
FIXED = ("P0", "x0", "rho", "events")
LARGE_GROUP = 1000  # joining would copy its broadcast arrays, and save little


@dataclass(frozen=True, eq=False)
class Group:
    """Consecutive agents of equal dimensions. The arrays may be broadcast views, which cost no memory.

    A, B, C, W, V and E have axes (step, agent, row, column), and one step if they do not vary.
    P0, x0, rho and events start with the agent's axis. By default E has no columns, and `events` is 0; it is 1
    for an agent whose rho bounds the sum over time of the size of a change, in place of its 2-norm.
    """

    A: Array
    B: Array
    C: Array
    W: Array
    V: Array
    P0: Array
    x0: Array
    rho: Array
    E: Array = field(default_factory=lambda: np.zeros(0))
    events: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not self.E.size:
            object.__setattr__(self, "E", np.zeros((1, len(self), self.A.shape[-1], 0)))
        if not self.events.size:
            object.__setattr__(self, "events", np.broadcast_to(0.0, len(self)))

    def __len__(self) -> int:
        return len(self.rho)

    def at(self, name: str, step: int) -> Array:
        """One matrix for each agent at this step."""
        values: Array = getattr(self, name)
        if name in FIXED:
            return values
        matrices: Array = values[min(step, len(values) - 1)]
        return matrices

    def take(self, agents: Indices) -> Group:
        varying = {name: getattr(self, name)[:, agents] for name in VARYING}
        return Group(**varying, **{name: getattr(self, name)[agents] for name in FIXED})

    def _own_values(self) -> Array:
        """One row for each agent, holding all its numbers; a single row if every array is broadcast."""
        arrays = [np.moveaxis(getattr(self, name), 1, 0) for name in VARYING]
        arrays += [getattr(self, name) for name in FIXED]
        count = 1 if all(array.strides[0] == 0 or not array.size for array in arrays) else len(self)
        return np.hstack([array[:count].reshape(count, -1) for array in arrays])

    def _form(self) -> tuple[tuple[int, ...], ...]:
        return tuple((len(values), *values.shape[2:]) for values in (getattr(self, name) for name in VARYING))


@dataclass(frozen=True, eq=False)
class Population:
    """Groups of agents, in order. Their states, and their measurements, stand end to end."""

    groups: tuple[Group, ...]

    def __len__(self) -> int:
        return sum(map(len, self.groups))

    @cached_property
    def states(self) -> Indices:
        """The number of states of each agent."""
        return np.repeat([group.A.shape[-1] for group in self.groups], self._counts)

    @cached_property
    def measurements(self) -> Indices:
        """The number of measurements of each agent."""
        return np.repeat([group.C.shape[-2] for group in self.groups], self._counts)

    @cached_property
    def rho(self) -> Array:
        return np.concatenate([group.rho for group in self.groups])

    @property
    def channel_rho(self) -> Array:
        """For each measurement, the rho of its agent."""
        return np.repeat(self.rho, self.measurements)

    @cached_property
    def events(self) -> Mask:
        """Whether each agent has event-level adjacency."""
        return np.concatenate([group.events > 0 for group in self.groups])

    @property
    def x0(self) -> Array:
        return np.concatenate([group.x0.ravel() for group in self.groups])

    @property
    def steps(self) -> int:
        """For how many steps the matrices are given: 1 if none varies."""
        return max(len(getattr(group, name)) for group in self.groups for name in VARYING)

    @cached_property
    def _counts(self) -> Indices:
        return np.array([len(group) for group in self.groups])

    def by_group(self, values: NDArray[Any]) -> Iterator[tuple[Group, NDArray[Any]]]:
        """Each group, with its part of an array that has an entry for each agent."""
        return zip(self.groups, np.split(values, starts(self._counts)[1:]), strict=True)

    def matrix(self, name: str, step: int = 0) -> Operator:
        """The whole population's A, C, W, V or P0, which are block-diagonal, or its B or E, stacked."""
        stacks = [group.at(name, step) for group in self.groups]
        if name in ("B", "E"):
            return Operator.of(
                np.concatenate([stack.reshape(len(stack) * stack.shape[1], -1) for stack in stacks])
            )
        return Operator.block_diagonal(stacks)

    def root(self, name: str, step: int = 0) -> Operator:
        """G with G G' equal to the whole population's W, V or P0."""
        return Operator.block_diagonal([covariance_root(group.at(name, step)) for group in self.groups])

    def kinds(self) -> Indices:
        """One label for each agent, equal where all their numbers are, in order of first appearance."""
        values = [group._own_values() for group in self.groups]
        labels: dict[int, Indices] = {}
        forms = [group._form() for group in self.groups]
        used = 0
        for form in dict.fromkeys(forms):
            members = [index for index, other in enumerate(forms) if other == form]
            found = label_rows(np.vstack([values[index] for index in members])) + used
            cuts = np.cumsum([len(values[index]) for index in members])[:-1]
            labels.update(zip(members, np.split(found, cuts), strict=True))
            used = int(found.max()) + 1
        ordered = label_rows(np.concatenate([labels[index] for index in range(len(values))])[:, None])
        by_group = np.split(ordered, np.cumsum([len(rows) for rows in values])[:-1])
        return np.concatenate(
            [np.broadcast_to(found, len(group)) for found, group in zip(by_group, self.groups, strict=True)]
        )

    def take(self, agents: Indices) -> Population:
        """The population of the chosen agents, in the order given. One may be taken twice."""
        first = starts(self._counts)
        owner = np.searchsorted(first, agents, side="right") - 1
        runs = np.split(np.arange(len(agents)), np.flatnonzero(np.diff(owner)) + 1)
        return joined([self.groups[owner[run[0]]].take(agents[run] - first[owner[run[0]]]) for run in runs])


def joined(groups: Sequence[Group]) -> Population:
    """A population in which small neighbouring groups of one form are joined, to batch the work."""

    def join(run: list[Group]) -> Group:
        if len(run) == 1:
            return run[0]
        varying = {name: np.concatenate([getattr(one, name) for one in run], axis=1) for name in VARYING}
        return Group(
            **varying, **{name: np.concatenate([getattr(one, name) for one in run]) for name in FIXED}
        )

    runs = groupby(enumerate(groups), lambda item: item[0] if len(item[1]) > LARGE_GROUP else item[1]._form())
    return Population(tuple(join([group for _, group in run]) for _, run in runs))
