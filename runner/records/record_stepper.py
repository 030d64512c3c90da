"""Steps the blocks between the measurements and what is published through a record, a time block at a time.

A record is known in advance, so only feedback needs a loop over time. The blocks are grouped into the strongly
connected components of the wiring, and each group takes the whole time block before the next one starts:

- a linear group without a state is a few matrix products on all the steps at once;
- a linear group with a state, if it is small or a single block, has its inputs' share of the next states formed at
  once, which leaves one product a step;
- any other group goes step by step, as in `Stepper`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.blocks.library.adaptive import AdaptiveFilter
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import INITIAL
from dpblocks.runner.engine.stepper import evaluate, sources
from dpblocks.runner.records.missing_data import Adapter
from dpblocks.runner.records.time_block import MOST_STATES, TimeBlock, multiply, present_at
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.linalg.operators import Operator

# From a block's name, some steps and a width, to standard normal draws with axes (step, run, channel).
Draws: TypeAlias = Callable[[str, range, int], Array]
# From a mechanism's name, some steps, its input and its sigma with axes (step, channel), to its output.
Perturb: TypeAlias = Callable[[str, range, Array, Array], Array]
# Outputs, and the blocks' STATE, NOISE and KNOWN. In a linear group, one that is absent is zero.
Values: TypeAlias = dict[Port, Array]


class Stepped(NamedTuple):
    """Every output, and the error variances of the readouts. Both have axes (step, run, channel)."""

    signals: Mapping[Port, Array]
    variances: Mapping[Port, Array]

    def joined(self, ports: Sequence[Port]) -> Array:
        """Some outputs side by side."""
        signals = [self.signals[port] for port in ports]
        shape = np.broadcast_shapes(*(one.shape[:2] for one in signals))
        return np.concatenate([np.broadcast_to(one, (*shape, one.shape[2])) for one in signals], axis=2)


@dataclass(frozen=True)
class Group:
    """Some blocks: their outputs in the order of evaluation, and their states with each one's columns.

    Unless it `is_loop`, it is one block that does not feed itself.
    """

    blocks: Sequence[str]
    outputs: Sequence[Port]
    states: Mapping[Port, slice]
    is_loop: bool

    @staticmethod
    def of(program: Program, blocks: Sequence[str]) -> "Group":
        states, start = {}, 0
        for name in blocks:
            if width := program.parts[name].widths[STATE]:
                states[Port(name, STATE)] = slice(start, start := start + width)
        is_loop = len(blocks) > 1 or any(program.wiring.graph.has_edge(name, name) for name in blocks)
        return Group(blocks, [port for port in program.order if port.block in blocks], states, is_loop)

    @property
    def size(self) -> int:
        return max((at.stop for at in self.states.values()), default=0)

    def split(self, states: Array) -> Values:
        return {port: states[..., at] for port, at in self.states.items()}

    def respond(self, program: Program, block: TimeBlock, values: Values, runs: int) -> Array:
        """For linear blocks: add their outputs to `values`, and return their next states."""
        for port in self.outputs:
            values[port] = _linear(program, block, port, values, slice(None))
        following = np.empty((len(block.steps), runs, self.size))
        for port, at in self.states.items():
            following[..., at] = _linear(program, block, port, values, slice(None))
        return following


class RecordStepper:
    """Some runs of an adapter's half. `states` holds each block's state before the next step."""

    def __init__(self, adapter: Adapter, runs: int, draws: Draws, perturb: Perturb) -> None:
        self._runs, self._draws, self._perturb = runs, draws, perturb
        self._half, self._sigma, self._readouts = adapter.half, adapter.sigmas, adapter.errors.readouts
        self._groups = [Group.of(adapter.half, blocks) for blocks in adapter.components]
        self.states = {
            name: part.start(draws(name, range(INITIAL, INITIAL + 1), part.initial_draws)[0])
            for name, part in self._half.parts.items()
            if part.widths[STATE]
        }

    def advance(self, block: TimeBlock) -> Stepped:
        values = {port: y[:, None] for port, y in block.y.items()}
        variances = {port: one[:, None] for port, one in block.variances.items()}
        for group in self._groups:
            for name in group.blocks:
                part = self._half.parts[name]
                if name not in block.inflation and (part.widths[NOISE] or name not in block.terms):
                    values[Port(name, NOISE)] = self._draws(name, block.steps, part.widths[NOISE])
                if part.known:
                    values[Port(name, KNOWN)] = part.known.values(np.asarray(block.steps))[:, None]
            is_linear = all(name in block.terms for name in group.blocks)
            if is_linear and not group.size:
                for port in group.outputs:
                    values[port] = self._value(block, port, values, slice(None))
            elif (
                is_linear
                and (group.size <= MOST_STATES or not group.is_loop)
                and not block.inflation.keys() & group.blocks
            ):
                self._by_transitions(block, group, values)
            elif not group.is_loop and self._is_bank(group.blocks[0]):
                self._by_bank(block, group.blocks[0], values, variances)
            else:
                self._step_by_step(block, group, values, variances)
        return Stepped(values, variances)

    def _by_transitions(self, block: TimeBlock, group: Group, values: Values) -> None:
        """Solve x(t+1) = x(t) F(t) + b(t), where F is the response to unit states and b that to the inputs."""
        states = np.empty((len(block.steps) + 1, self._runs, group.size))
        states[0] = np.hstack([self.states[port.block] for port in group.states])
        if group.is_loop:
            states[1:] = group.respond(self._half, block, values, self._runs)
        else:
            states[1:] = _linear(self._half, block, Port(group.blocks[0], STATE), values, slice(None))
        moves = zip(states, self._transitions(block, group), states[1:], strict=False)
        for state, transition, following in moves:
            following += (
                transition.apply(state) if isinstance(transition, Operator) else state.dot(transition)
            )
        values |= group.split(states[:-1])
        for port in group.outputs:
            values[port] = _linear(self._half, block, port, values, slice(None))
        self.states |= {port.block: state.copy() for port, state in group.split(states[-1]).items()}

    def _transitions(self, block: TimeBlock, group: Group) -> Array | Sequence[Operator]:
        """F at each step. A single block's is one of its terms, which stays sparse or of low rank if it is large."""
        shape = (len(block.steps), group.size, group.size)
        if group.is_loop:
            units = np.broadcast_to(np.eye(group.size), shape)
            return group.respond(self._half, block, group.split(units), group.size)
        terms = block.terms[group.blocks[0]]
        own = terms[STATE, STATE] if (STATE, STATE) in terms else Operator.zeros(*shape[1:])
        if isinstance(own, Operator):
            return [own] * shape[0] if group.size > MOST_STATES else np.broadcast_to(own.dense().T, shape)
        return np.broadcast_to(transposed(own), shape) if isinstance(own, np.ndarray) else own

    def _is_bank(self, name: str) -> bool:
        block, readout = self._half.parts[name].block, self._readouts.get(Port(name, "out"), [None])
        return block.behaves_as(AdaptiveFilter) and len(readout) == 1

    def _by_bank(self, block: TimeBlock, name: str, values: Values, variances: Values) -> None:
        """An AdaptiveFilter takes many steps in one call, which saves copying its large state at each."""
        part, port = self._half.parts[name], Port(name, "out")
        shape = (len(block.steps), self._runs, part.widths["in"])
        inputs = np.broadcast_to(values[self._half.wiring.drivers[Port(name, "in")]], shape)
        present = {agents: mask for agents, mask in block.present.items() if not mask.all()}
        L = self._readouts[port][0].dense() if port in self._readouts else None
        values[port], found, self.states[name] = part.prepared.run(
            block.steps.start, self.states[name], inputs, present, L
        )
        if L is not None:
            variances[port] = found

    def _step_by_step(self, block: TimeBlock, group: Group, values: Values, variances: Values) -> None:
        half, shape = self._half, (len(block.steps), self._runs)
        coded = [name for name in group.blocks if name not in block.terms]
        asked = [port for port in self._readouts if port.block in coded]
        variances |= {port: np.empty((*shape, self._readouts[port][0].shape[0])) for port in asked}
        outputs = {port: np.empty((*shape, half.width(port))) for port in group.outputs}
        wired = {source for name in group.blocks for source in half.wiring.feeding(name)} - outputs.keys()
        given = {
            port: np.broadcast_to(one, (*shape, one.shape[2]))
            for port, one in values.items()
            if port in wired or port.block in group.blocks
        }
        has_gap = ~np.all([mask.all(axis=1) for mask in block.present.values()], axis=0)
        for row, t in enumerate(block.steps):
            rows, program = slice(row, row + 1), half
            if has_gap[row]:
                told = {
                    name: replace(half.parts[name], present=present_at(block.present, row)) for name in coded
                }
                program = replace(half, parts={**half.parts, **told})
            now = {port: one[rows] for port, one in given.items()}
            now |= {port: self.states[port.block][None] for port in group.states}
            for port in group.outputs:
                now[port] = outputs[port][rows] = self._value(block, port, now, rows, program)
            for port in asked:
                variances[port][row] = self._error_variances(program, port, t, now)
            self.states |= {
                port.block: np.broadcast_to(self._value(block, port, now, rows, program), now[port].shape)[0]
                for port in group.states
            }
        values |= outputs

    def _value(
        self, block: TimeBlock, target: Port, values: Values, rows: slice, program: Program | None = None
    ) -> Array:
        """An output or a next STATE, at some rows of the time block. A block with its own code takes one row."""
        name, program = target.block, program or self._half
        if name in block.inflation:
            signal = values[program.wiring.drivers[Port(name, "in")]]
            return self._perturb(
                name, block.steps[rows], signal, block.inflation[name][rows, None] * self._sigma[name]
            )
        if name in block.terms:
            return _linear(program, block, target, values, rows)
        return evaluate(program, target, block.steps[rows.start], *self._handed(target, values))[None]

    def _handed(self, target: Port, now: Values) -> tuple[Array, dict[str, Array], Array]:
        """The state, the inputs and the noise that a block's own code gets."""
        inputs = {
            port: np.broadcast_to(now[source][0], (self._runs, now[source].shape[2]))
            for port, source in sources(self._half, target).items()
        }
        state = self.states.get(target.block, np.zeros((self._runs, 0)))
        return state, inputs, now[Port(target.block, NOISE)][0]

    def _error_variances(self, program: Program, port: Port, t: int, now: Values) -> Array | float:
        part = program.parts[port.block]
        assert isinstance(part.block, FilterBlock)
        step = part.moment(t, *self._handed(Port(port.block, STATE), now))
        found = part.block.error_variances(step, port.name, at_step(self._readouts[port], t).dense())
        return np.nan if found is None else found


def _linear(program: Program, block: TimeBlock, target: Port, values: Values, rows: slice) -> Array:
    total = None
    for (to, source), matrix in block.terms[target.block].items():
        own = Port(target.block, source)
        if to == target.name and (signal := values.get(program.wiring.drivers.get(own, own))) is not None:
            product = multiply(matrix, signal, rows)
            total = product if total is None else total + product
    return np.zeros((len(block.steps[rows]), 1, program.width(target))) if total is None else total
