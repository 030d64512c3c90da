"""Whose reports stand behind each value: how many agents were measured or filled in, and whether none was.

It follows from the wiring and the pattern of gaps alone, so it is public.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dpblocks.blocks.block import STATE, Block
from dpblocks.blocks.estimator import Estimator, FilterBlock, is_estimate
from dpblocks.blocks.library.nonlinear import Ratio
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.program.program import Part
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.records.split import Split
from dpblocks.theory.adaptive.filter import AdaptiveBank
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.linalg.operators import Operator

# The ways from a measurement to a signal: at once, through a block with memory, or through a filter that estimates
# the missing ones by its own model. The way through an AdaptiveFilter has its name, which has no space.
AT_ONCE, MEMORY, MODEL = "at once", "with memory", "by model"
# For each way, a matrix with axes (channel, measurement) that is positive where the measurement reaches the channel.
Routes: TypeAlias = Mapping[str, sparse.csr_array]


class Reach:
    """Traces the signals of a split program back to the measurements. A route may change with the step's `phase`."""

    def __init__(self, split: Split) -> None:
        self.split, self._program = split, split.program
        parts = self._program.parts
        self.period = math.lcm(*(len(one.terms or "-") for one in parts.values() if _is_static(one)))
        self._owners = np.concatenate(list(split.owners.values()))
        self._looped = {
            name for one in (*split.private.groups, *split.post.groups) if one.is_loop for name in one.blocks
        }
        self.routes = cache(self._routes)

    def pairs(self, route: sparse.csr_array) -> tuple[Indices, Indices]:
        """For each entry of a route: its measurement, and a number for the pair of its channel and its agent."""
        rows, columns = route.nonzero()
        return columns, rows.astype(np.intp) * len(self.split.widths) + self._owners[columns]

    def _routes(self, port: Port, phase: int) -> Routes:
        program, name = self._program, port.block
        part, width = program.parts[name], program.width(port)
        block, has_memory = part.block, bool(part.widths[STATE])
        if name in self.split.owners:
            chosen = np.flatnonzero(np.isin(self._owners, self.split.owners[name]))
            return {AT_ONCE: sparse.eye_array(len(self._owners), format="csr")[chosen]}
        if port.name in block.public_outputs or not block.inputs:
            return {}
        way = (
            name
            if isinstance(part.prepared, AdaptiveBank)
            else MODEL
            if isinstance(block, FilterBlock)
            else MEMORY
        )
        if isinstance(block, Estimator) and is_estimate(block, port.name) and not block.own_model:
            observed = observed_agents(program.wiring, name)
            owners = np.concatenate(
                [
                    np.repeat(np.unique(self.split.owners[one]), program.rosters[one].population.states)
                    for one in observed
                ]
            )
            if len(owners) == width:
                kin = sparse.eye_array(len(self.split.widths), format="csr")
                return {MODEL: kin[owners] @ kin[self._owners].T}
        if has_memory and (name in self._looped or not (_keeps_channels(block) or part.is_linear)):
            sources = [
                self.split.owners[one] for one in behind(program, [port]).parts if one in self.split.owners
            ]
            reached = np.isin(self._owners, np.concatenate([[], *sources]))
            return {way: sparse.csr_array(np.ones((width, 1))) @ sparse.csr_array(reached[None])}
        wired = [one for one in block.inputs if Port(name, one) in program.wiring.drivers]
        inputs = wired if has_memory else part.feedthrough(port.name)
        routes = _added(
            (own, self._link(port, one, phase) @ route)
            for one in inputs
            for own, route in self.routes(program.wiring.drivers[Port(name, one)], phase).items()
        )
        if has_memory or isinstance(block, FilterBlock):
            moved = [
                (way, route) for own, route in routes.items() if own == AT_ONCE or way in (MEMORY, MODEL)
            ]
            return _added([*moved, *((own, route) for own, route in routes.items() if own != AT_ONCE)])
        return routes

    def _link(self, port: Port, source: str, phase: int) -> sparse.csr_array:
        """Which channels of a block's input reach each channel of its output."""
        part = self._program.parts[port.block]
        shape = part.widths[port.name], part.widths[source]
        if part.terms and _is_static(part) and not part.block.follows_input:
            if (matrix := at_step(part.terms, phase).get((port.name, source))) is None:
                return sparse.csr_array(shape)
            return _pattern(matrix)
        if shape[0] == shape[1] and _keeps_channels(part.block):
            return sparse.eye_array(shape[0], format="csr")
        if part.is_linear and part.terms:
            return _connected(part, port.name, source)
        return sparse.csr_array(np.ones(shape))


class Reports:
    """The reports over some `steps`. The masks are by Agent block, as a time block has them.

    `states` has each AdaptiveFilter's state before those steps; at step 0 none is needed. An AdaptiveFilter fills in
    some of the missing measurements, and a filter with a model all of them.
    """

    def __init__(
        self,
        reach: Reach,
        steps: range,
        present: Mapping[str, Mask],
        idle: Mapping[str, Mask],
        states: Mapping[str, Array],
    ) -> None:
        self._reach, self._steps, self._states = reach, steps, states
        self._present, self._idle = present, idle
        self.is_complete = not idle and all(mask.all() for mask in present.values())

    def empty(self, port: Port) -> Mask:
        """The values that would be nothing but noise, with axes (step, channel).

        Such a value has agents, and none of them is measured or filled in. After a block with memory, that is known
        only if they are all out of service.
        """
        found = np.zeros((len(self._steps), self._reach.split.program.width(port)), dtype=bool)
        for rows, routes in () if self.is_complete else self._by_phase(port):
            hits = sum(self._heard(way)[rows] @ route.T for way, route in routes.items())
            found[rows] = (hits == 0) & (sum(route.sum(axis=1) for route in routes.values()) > 0)
        return found

    def guessed(self, port: Port) -> Mask:
        """The values that hold a measurement which was filled in, with axes (step, channel)."""
        found = np.zeros((len(self._steps), self._reach.split.program.width(port)), dtype=bool)
        for rows, routes in () if self.is_complete else self._by_phase(port):
            for way in routes.keys() & self._filled.keys():
                found[rows] |= self._filled[way][rows] @ routes[way].T > 0
        return found

    def counts(self, port: Port) -> Array:
        """How many of each value's agents were measured, and how many filled in, with axes (2, step, channel).

        An agent with only some of its channels counts as measured, unless an AdaptiveFilter filled in the others.
        """
        width, agents = self._reach.split.program.width(port), len(self._reach.split.widths)
        found = np.zeros((2, len(self._steps), width))
        for rows, routes in self._by_phase(port):
            pairs = np.unique(self._reach.pairs(sum(routes.values()))[1])
            measured = self._marked(pairs, sum(routes.values()), self._reported[rows])
            filled = np.zeros_like(measured)
            for way in routes.keys() & self._filled.keys():
                filled |= self._marked(pairs, routes[way], self._filled[way][rows]) & ~(
                    measured & (way == MODEL)
                )
            channels = sparse.eye_array(width, format="csr")[pairs // agents]
            found[:, rows] = [(measured & ~filled) @ channels, filled @ channels]
        return found

    def _marked(self, pairs: Indices, route: sparse.csr_array, marks: Mask) -> Mask:
        """The `pairs` of a channel and an agent that a marked measurement joins by this route, at each step."""
        measurements, own = self._reach.pairs(route)
        entries = np.ones(len(own)), (measurements, np.searchsorted(pairs, own))
        return np.asarray(marks @ sparse.csr_array(entries, (route.shape[1], len(pairs))) > 0)

    def _by_phase(self, port: Port) -> Iterator[tuple[slice, Routes]]:
        period = self._reach.period
        for row, t in enumerate(self._steps[:period]):
            if routes := self._reach.routes(port, t % period):
                yield slice(row, None, period), routes

    def _heard(self, way: str) -> Mask:
        """The measurements that give something to a value which they reach in this way."""
        if way in (MEMORY, MODEL):
            return self._serving
        return self._reported | self._filled.get(way, False)

    def _joined(self, masks: Mapping[str, Mask]) -> Mask:
        return np.hstack([masks.get(name, np.zeros_like(one)) for name, one in self._present.items()])

    @cached_property
    def _serving(self) -> Mask:
        return ~self._joined(self._idle)

    @cached_property
    def _reported(self) -> Mask:
        return self._joined(self._present) & self._serving

    @cached_property
    def _filled(self) -> dict[str, Mask]:
        found = {MODEL: ~self._joined(self._present)}
        for name, part in () if self.is_complete else self._reach.split.post.program.parts.items():
            if isinstance(bank := part.prepared, AdaptiveBank):
                own = bank.filled(self._steps, self._states.get(name), self._present, self._idle)
                found[name] = self._joined(own)
        return found


def _pattern(matrix: Operator) -> sparse.csr_array:
    return sparse.csr_array(abs(matrix.dense() if matrix.rank else matrix.base) > 0, dtype=float)


def _connected(part: Part, output: str, source: str) -> sparse.csr_array:
    """For a linear block with memory: the channels of an output and an input that its matrices join in any way."""
    names, terms = (output, source, STATE), part.terms or ()

    def joins(to: str, of: str) -> sparse.csr_array:
        nothing = sparse.csr_array((part.widths[to], part.widths[of]))
        return sum((_pattern(one[to, of]) for one in terms if (to, of) in one), nothing)

    count, labels = connected_components(
        sparse.block_array([[joins(to, of) for of in names] for to in names])
    )
    outputs, inputs, _ = np.split(labels, np.cumsum([part.widths[output], part.widths[source]]))
    members = sparse.eye_array(count, format="csr")
    return members[outputs] @ members[inputs].T


def _is_static(part: Part) -> bool:
    return part.is_linear and not part.widths[STATE]


def _keeps_channels(block: Block) -> bool:
    return bool(block.channelwise or block.follows_input or block.behaves_as(Ratio))


def _added(routes: Iterable[tuple[str, sparse.csr_array]]) -> Routes:
    found: dict[str, sparse.csr_array] = {}
    for way, route in routes:
        found[way] = found[way] + route if way in found else route
    return found
