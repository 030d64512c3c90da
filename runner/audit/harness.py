"""Runs the real blocks between the measurements and the noise on records that differ in one agent's y."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Draw, Stepper, evaluate
from dpblocks.runner.engine.subprogram import behind, holding
from dpblocks.theory.arrays import Array, Indices, starts

NO_NOISE = 1e-60  # stands for a sigma of zero
SEARCH_WORK = 3e8  # for each stage of a search, in the units of Rig.cost
HELD_ENTRIES = 8_000_000  # held at once
FINALISTS = 4  # agents whose changes are compared at the end


class AgentChange(NamedTuple):
    """What is added to one agent's y, with axes (step, channel)."""

    agent: int
    values: Array


@dataclass(frozen=True)
class Pair:
    """Two adjacent records. In one, all of y is at `base` (by step); the other adds `change` to one agent's.

    `change` has axes (step, channel), and the size rho in the agent's adjacency. Agents are counted through all
    the Agent blocks.
    """

    agent: int
    base: Array
    change: Array


class Rig:
    """`inputs` drives each mechanism behind what is published. `cost` is roughly the work of one run's step."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self.seed, whole = plan, seed, plan.program
        self.published = plan.privacy_flow.published
        self.half = behind(whole, self.published)
        self.inputs = {
            name: whole.wiring.drivers[Port(name, "in")]
            for name in plan.privacy_flow.mechanisms
            if name in self.half.parts
        }
        self.path = behind(whole, self.inputs.values(), self.inputs)
        self.excess = {name: one.excess for name, one in plan.guarantee.drawings.items()}
        self.weights = np.concatenate([np.zeros(0), *(1 / self._sigma(name) for name in self.inputs)])
        self.populations = plan.populations
        self.widths = np.concatenate(
            [np.zeros(0, np.intp), *(p.measurements for p in self.populations.values())]
        )
        self.rho = np.concatenate([np.zeros(0), *(one.rho for one in self.populations.values())])
        self.events = np.concatenate([np.zeros(0, bool), *(one.events for one in self.populations.values())])
        self._first = starts(self.widths)
        parts = self.path.parts.values()
        self.is_linear = all(part.is_linear for part in parts)
        self.period = math.lcm(*(len(part.terms or [{}]) for part in parts))
        self.is_constant = self.is_linear and self.period == 1
        # No response can start later than this, since a block can delay it only by filling its states.
        self.lag = sum(
            -(-part.widths[STATE] // min(part.widths[port] for port in part.block.outputs))
            for part in parts
            if part.widths[STATE]
        )
        self.cost = cost_of(self.path) + int(self.widths.sum()) + len(self.weights)

    def public_draws(self, runs: int) -> Draw:
        """Draws that all the runs share, since only the mechanisms' noise is secret."""
        noise = SeededNoise(self.seed, [0])
        return lambda name, t, width: np.broadcast_to(noise(name, t, width), (runs, width))

    def adjacent(self, agent: int, change: Array) -> AgentChange:
        """A change of this shape on the agent's own channels, as large as its adjacency allows."""
        own = np.zeros((len(change), self.widths.max()))
        own[:, : self.widths[agent]] = change[:, : self.widths[agent]]
        own[0, 0] += not own.any()
        size = np.linalg.norm(own, axis=1).sum() if self.events[agent] else np.linalg.norm(own)
        return AgentChange(int(agent), own * self.rho[agent] / size)

    def probe_sizes(self, agents: Indices) -> Array:
        """The size of a probe: small, where the response may depend on it."""
        return self.rho[agents] * (1.0 if self.is_linear else 0.1)

    def measurements(self, levels: Array, agents: Indices, changes: Array) -> dict[Port, Array]:
        """One step's y in some runs: each at a level, and the last ones with a change to one agent each."""
        y = np.repeat(levels[:, None], int(self.widths.sum()), axis=1)
        run, channel = np.nonzero(np.arange(changes.shape[1]) < self.widths[agents, None])
        y[len(y) - len(agents) + run, self._first[agents[run]] + channel] += changes[run, channel]
        ends = np.cumsum([one.measurements.sum() for one in self.populations.values()])
        pieces = np.split(y, ends[:-1], axis=1)
        return {Port(name, "y"): piece for name, piece in zip(self.populations, pieces, strict=True)}

    def responses(self, bases: Array, agents: Indices, changes: Array) -> Iterator[Array]:
        """Step by step, how far each change moves the mechanisms' inputs, in sigmas, with their outputs held.

        `changes` has axes (step, run, channel), and is zero after its end. `bases` has (step, run or 1).
        """
        count, runs = bases.shape[1], len(agents)
        stepper = Stepper(self.path, count + runs, self.public_draws(count + runs))
        for t, base in enumerate(bases):
            levels = np.concatenate([base, np.broadcast_to(base, runs)])
            y = self.measurements(levels, agents, changes[t] if t < len(changes) else 0 * changes[0])
            seen = self.joined(stepper.step(holding(y)), self.inputs)
            yield (seen[count:] - seen[:count]) * self.weights

    def joined(self, signals: Mapping[Port, Array], ports: Mapping[str, Port]) -> Array:
        """One signal for each mechanism, side by side."""
        return np.hstack([signals[ports[name]] for name in self.inputs])

    def who(self, agent: int) -> tuple[str, int]:
        """An agent's block, and its number there, from 1."""
        for name, population in self.populations.items():
            if agent < len(population):
                return name, agent + 1
            agent -= len(population)
        raise IndexError(agent)

    def _sigma(self, name: str) -> Array:
        """What the mechanism does with draws of 1. It only guides the search; the experiment measures the noise."""
        ones = np.ones((1, self.half.parts[name].widths[NOISE]))
        moved = evaluate(self.half, Port(name, "out"), 0, ones[:, :0], {"in": 0 * ones}, ones)
        sigma: Array = np.maximum(np.abs(moved[0]) / self.excess.get(name, 1), NO_NOISE)
        return sigma


def affordable(run_steps: int, cost: int) -> int:
    """How many agents can be probed, if each takes so many steps of a run."""
    return int(max(SEARCH_WORK // (run_steps * cost), FINALISTS))


def chunks(count: int, entries_each: int) -> list[Indices]:
    return np.array_split(np.arange(count), min(count, count * int(entries_each) // HELD_ENTRIES + 1))


def in_turn(first: Indices, second: Indices) -> Indices:
    """Two orders of the same items, interleaved, with each item once."""
    both = np.column_stack([first, second]).ravel()
    return both[np.sort(np.unique(both, return_index=True)[1])]


def cost_of(program: Program) -> int:
    """The work of one run's step, in passes over one number. A dense product does many entries in that time."""
    total = 0
    for part in program.parts.values():
        total += part.widths[STATE] + sum(part.widths[port] for port in part.block.outputs)
        for matrix in (part.terms or [{}])[0].values():
            dense = matrix.left.size + matrix.right.size
            total += (
                matrix.base.nnz + dense // 16
                if sparse.issparse(matrix.base)
                else (matrix.base.size + dense) // 16
            )
    return total


def shared_draws(rig: Rig, runs: range) -> Draw:
    """Each run's own privacy noise. Steppers that take a step together get the same.

    The observer subtracts the parts that colluding agents drew, so only the others are left.
    """
    public, noise = rig.public_draws(len(runs)), SeededNoise(rig.seed, runs)

    def own(name: str, t: int, width: int) -> Array:
        return noise(name, t, width) / rig.excess.get(name, 1)

    latest = {name: lru_cache(maxsize=1)(own) for name in rig.inputs}
    return lambda name, t, width: latest.get(name, public)(name, t, width)
