"""Cuts the blocks between the measurements and what is published into two stages, at the noise.

The private stage has the Agent blocks, the mechanisms, and every block that reads a private signal. Post-processing
has all the others. So a wire from the first to the second carries a mechanism's output, or an output that its block
declares public. Wires may also lead back, such as a control that a filter before the noise must know.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.privacy.mechanism import noise_of
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind
from dpblocks.theory.arrays import Array, Mask, starts

if TYPE_CHECKING:
    from dpblocks.graphs.compile.plan import Plan


@dataclass(frozen=True)
class BlockGroup:
    """Blocks that are stepped together: a feedback loop, or else one block that does not feed itself.

    `outputs` has the widths of the outputs, in the order of evaluation. Those in `crossing` pass between the stages,
    and may be the other stage's. A loop `is_shared` if both stages have blocks in it. `states` has the columns of
    each block's state within the group's.
    """

    blocks: Sequence[str]
    outputs: Mapping[Port, int]
    states: Mapping[Port, slice]
    is_loop: bool
    crossing: Sequence[Port]
    is_shared: bool

    @staticmethod
    def of(
        program: Program, blocks: Sequence[str], own: Collection[str], wires: Collection[Port]
    ) -> BlockGroup:
        """One stage's part of these blocks: those that are its `own`, and the outputs on the crossing `wires`."""
        kept, states, start = [name for name in blocks if name in own], {}, 0
        for name in kept:
            if width := program.parts[name].widths[STATE]:
                states[Port(name, STATE)] = slice(start, start := start + width)
        crossing = [port for port in program.order if port.block in blocks and port in wires]
        outputs = {one: program.width(one) for one in program.order if one.block in kept or one in crossing}
        is_loop = len(blocks) > 1 or any(program.wiring.graph.has_edge(name, name) for name in blocks)
        return BlockGroup(kept, outputs, states, is_loop, crossing, 0 < len(kept) < len(blocks))

    @property
    def size(self) -> int:
        return max((at.stop for at in self.states.values()), default=0)


@dataclass(frozen=True)
class StageProgram:
    """A `program` with one stage's blocks alone, its `groups` in the order of stepping, and its mechanisms' noise."""

    program: Program
    groups: Sequence[BlockGroup]
    sigmas: Mapping[str, Array]


class Split:
    """`program` has the blocks of both stages, `private` and `post`. It also computes the outputs in `logged`.

    `widths` has the number of measurements of each agent, and `owners` the agent of each channel of each Agent block.
    A topology that is marked `private: false` has no private signal, so there the measurements themselves cross.
    """

    def __init__(self, plan: Plan, logged: Collection[Port] = ()) -> None:
        wiring, agents = plan.program.wiring, plan.program.rosters
        flow = PrivacyFlow(wiring)
        self.plan, self.published = plan, flow.published
        if not self.published:
            raise InputError("this topology publishes nothing", cure="Wire a signal to a Publish block.")
        if not agents:
            raise InputError("this topology has no Agent block, so it takes no measurements")
        if any(port in flow.from_state for port in self.published):
            raise InputError("this topology publishes from the true state, which a record does not hold")
        needed = behind(plan.program, self.published)
        inputs = {name: wiring.feeding(name) for name in needed.parts if name not in agents}
        used = {*self.published, *logged}.union(*inputs.values())
        self.program = replace(needed, order=[port for port in needed.order if port in used])

        secret = flow.raw | flow.from_state if plan.program.private else set()
        post = {name for name in inputs if name not in flow.mechanisms and secret.isdisjoint(inputs[name])}
        crossing = {
            port for name in inputs for port in inputs[name] if (port.block in post) != (name in post)
        }
        loops = nx.condensation(nx.DiGraph(wiring.graph.subgraph(inputs)))
        components = [[name] for name in agents]
        components += [sorted(loops.nodes[node]["members"]) for node in nx.topological_sort(loops)]

        def stage(own: Collection[str]) -> StageProgram:
            groups = (
                BlockGroup.of(self.program, blocks, inputs.keys() & own, crossing) for blocks in components
            )
            sigmas = {name: noise_of(needed, name) for name in flow.mechanisms if name in own}
            return StageProgram(
                _only(self.program, own), [group for group in groups if group.outputs], sigmas
            )

        self.private, self.post = stage({*agents, *inputs} - post), stage(post)
        populations = [roster.population for roster in agents.values()]
        self.widths = np.concatenate([one.measurements for one in populations])
        ends = np.cumsum([one.measurements.sum() for one in populations])
        owners = np.split(np.repeat(np.arange(len(self.widths)), self.widths), ends[:-1])
        self.owners = dict(zip(agents, owners, strict=True))
        self._spans = dict(zip(agents, map(slice, [0, *ends.tolist()], ends.tolist()), strict=True))
        self._channels = int(ends[-1])

    def absent(self, y: Array) -> Mask:
        """The pattern of gaps in y, which is public, with axes (step, channel)."""
        return np.isnan(y)

    def by_channel(self, marked: Mask) -> Mask:
        """A mask with axes (step, agent) or (step, channel), in the second form."""
        return np.repeat(marked, self.widths, axis=1) if marked.shape[1] < self._channels else marked

    def by_agent(self, marked: Mask) -> Mask:
        """The agents that have a marked channel, with axes (step, agent)."""
        found: Mask = np.logical_or.reduceat(marked, starts(self.widths), axis=1)
        return found

    def marks(self, absent: Mask, idle: Mask | None) -> tuple[dict[str, Mask], dict[str, Mask]]:
        """A time block's `present` and `idle`, from masks of the agents or of their channels."""
        present = ~self.by_channel(absent)
        if idle is None:
            return {name: present[:, at] for name, at in self._spans.items()}, {}
        idle = self.by_channel(idle)
        resting = {name: idle[:, at] for name, at in self._spans.items() if idle[:, at].any()}
        return {name: present[:, at] | idle[:, at] for name, at in self._spans.items()}, resting


def measured(y: Array, present: Mapping[str, Mask]) -> dict[Port, Array]:
    """Each Agent block's y, with axes (step, 1, channel).

    A channel that is not `present` reads zero. That can only shorten a change to an agent's measurements, at each
    step, so the change stays among those for which the sensitivity of a fixed path was checked.
    """
    signals, start = {}, 0
    for name, mask in present.items():
        signals[Port(name, "y")] = np.where(mask, y[:, start : (start := start + mask.shape[1])], 0)[:, None]
    return signals


def _only(program: Program, names: Collection[str]) -> Program:
    """The program of the named blocks alone, with the wires into them."""
    wiring = replace(
        program.wiring,
        blocks={name: block for name, block in program.wiring.blocks.items() if name in names},
        drivers={port: source for port, source in program.wiring.drivers.items() if port.block in names},
    )
    parts = {name: part for name, part in program.parts.items() if name in names}
    order = [port for port in program.order if port.block in names]
    return replace(program, wiring=wiring, parts=parts, order=order, rosters={}, filters={}, folded=None)
