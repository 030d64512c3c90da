"""Steps one stage of a split program through a record, a time block at a time.

A record is known in advance, so only feedback needs a loop over time. Each group of blocks takes the whole time
block before the next one starts:

- a linear group without a state is a few matrix products on all the steps at once;
- a linear group with a state, if it is small or a single block, has its inputs' share of the next states formed at
  once, which leaves one product a step;
- any other group goes step by step, and so does a loop through both stages.

A stage pauses at each wire that leads to the other stage or comes from it, and `alternate` carries the signal over.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.terms import INITIAL
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import evaluate, sources
from dpblocks.runner.records.split import BlockGroup, StageProgram
from dpblocks.runner.records.time_block import MOST_DENSE_STATES, TimeBlock, applier, multiply
from dpblocks.theory.arrays import Array, Indices, transposed
from dpblocks.theory.linalg.operators import Operator

COARSEST = 0.01  # the spacing of the floats around a signal, in sigmas of its noise
ALL = slice(None)

# From a block's name, some steps and a width, to standard normal draws with axes (step, run, channel).
Draws: TypeAlias = Callable[[str, range, int], Array]
# From a mechanism's name, some steps, its input and its sigma with axes (step, channel), to its output.
Perturb: TypeAlias = Callable[[str, range, Array, Array], Array]
# Outputs, and the blocks' STATE, NOISE and KNOWN. In a linear group, one that is absent is zero.
Values: TypeAlias = dict[Port, Array]


@dataclass
class Crossing:
    """An output at some rows of the time block. The stage that computes it gives the `value`; the other awaits it."""

    port: Port
    rows: slice
    value: Array | None


def alternate(private: Iterator[Crossing], post: Iterator[Crossing]) -> None:
    """Run both stages to the end of a time block. They pause at the same crossings, in the same order."""
    for one, other in zip(private, post, strict=True):
        sender, receiver = (other, one) if one.value is None else (one, other)
        receiver.value = sender.value


class RecordStepper:
    """Some runs of one stage. Only a stage with mechanisms needs `perturb`, which adds their noise."""

    def __init__(self, stage: StageProgram, runs: int, draws: Draws, perturb: Perturb | None = None) -> None:
        self._stage, self._program = stage, stage.program
        self._runs, self._draws, self._perturb = runs, draws, perturb
        self._states = {
            name: part.start(draws(name, range(INITIAL, INITIAL + 1), part.initial_draws)[0])
            for name, part in stage.program.parts.items()
            if part.widths[STATE]
        }

    def memory(self) -> dict[str, Array]:
        """Each block's state before the next step."""
        return {name: np.array(state) for name, state in self._states.items()}

    def recall(self, memory: Mapping[str, Array]) -> None:
        """Go on from a memory, of which this stage reads only its own blocks' entries."""
        self._states = {name: memory[name].reshape(one.shape).copy() for name, one in self._states.items()}

    def step_through(self, block: TimeBlock, values: Values) -> Iterator[Crossing]:
        """Add the stage's signals over a time block to `values`, which starts with any measurements."""
        block = block.restricted(self._program.parts)
        for group in self._stage.groups:
            for name in group.blocks:
                part = self._program.parts[name]
                if name not in self._stage.sigmas and (part.widths[NOISE] or name not in block.terms):
                    values[Port(name, NOISE)] = self._draws(name, block.steps, part.widths[NOISE])
                if name in block.known:
                    values[Port(name, KNOWN)] = block.known[name][:, None]
                elif part.known and name in block.terms:
                    values[Port(name, KNOWN)] = part.known.values(np.asarray(block.steps))[:, None]
            if group.is_shared or (group.blocks and not self._all_at_once(block, group, values)):
                yield from self._step_by_step(block, group, values)
            for port in () if group.is_shared else group.crossing:
                yield from self._cross(port, ALL, values)

    def _cross(self, port: Port, rows: slice, values: Values) -> Iterator[Crossing]:
        """Send a copy of one of this stage's outputs, or receive one of the other's."""
        is_own = port.block in self._program.parts
        yield (crossing := Crossing(port, rows, values[port].copy(order="K") if is_own else None))
        assert crossing.value is not None
        if not is_own:
            values[port] = crossing.value

    def _all_at_once(self, block: TimeBlock, group: BlockGroup, values: Values) -> bool:
        """Step a group through the whole time block, unless it must go step by step."""
        if not all(name in block.terms for name in group.blocks):
            return False
        if group.states:
            is_small = group.size <= MOST_DENSE_STATES and not self._stage.sigmas.keys() & group.blocks
            if group.is_loop and not (is_small and len(block.steps) > 1):
                return False
            self._solve_states(block, group, values)
        for port in group.outputs:
            values[port] = self._value(block, port, values, ALL, self._program)
        return True

    def _solve_states(self, block: TimeBlock, group: BlockGroup, values: Values) -> None:
        """Solve x(t+1) = x(t) F(t) + b(t), where F is the response to unit states and b that to the inputs."""
        states = np.empty((len(block.steps) + 1, self._runs, group.size))
        states[0] = np.hstack([self._states[port.block] for port in group.states])
        if group.is_loop:
            states[1:] = respond(self._program, block, group, values, self._runs)
        else:
            states[1:] = _linear(self._program, block, Port(group.blocks[0], STATE), values, ALL)
        for state, F, following in zip(states, self._transitions(block, group), states[1:], strict=False):
            following += state.dot(F) if isinstance(F, np.ndarray) else F(state)
        for port, at in group.states.items():
            values[port], self._states[port.block] = states[:-1, :, at], states[-1, :, at].copy()

    def _transitions(self, block: TimeBlock, group: BlockGroup) -> Iterable[Array | Callable[[Array], Array]]:
        """F at each step. A single block's is one of its terms, which stays sparse or of low rank if it is large."""
        shape = (len(block.steps), group.size, group.size)
        if group.is_loop:
            units = np.broadcast_to(np.eye(group.size), shape)
            values = {port: units[..., at] for port, at in group.states.items()}
            return respond(self._program, block, group, values, group.size)
        terms = block.terms[group.blocks[0]]
        own = terms[STATE, STATE] if (STATE, STATE) in terms else Operator.zeros(*shape[1:])
        if isinstance(own, Operator):
            return [applier(own)] * shape[0] if group.size > MOST_DENSE_STATES else [own.dense().T] * shape[0]
        return (
            np.broadcast_to(transposed(own), shape)
            if isinstance(own, np.ndarray)
            else [one.apply for one in own]
        )

    def _step_by_step(self, block: TimeBlock, group: BlockGroup, values: Values) -> Iterator[Crossing]:
        parts, shape = self._program.parts, (len(block.steps), self._runs)
        outputs = {port: np.empty((*shape, width)) for port, width in group.outputs.items()}
        wired = {
            source for port, source in self._program.wiring.drivers.items() if port.block in group.blocks
        }
        given = {
            port: one if one.shape[:2] == shape else np.broadcast_to(one, (*shape, one.shape[2]))
            for port, one in values.items()
            if port in wired or port.block in group.blocks
        }
        coded = [name for name in group.blocks if name not in block.terms]
        for row in range(len(block.steps)):
            rows, program = slice(row, row + 1), _told(self._program, coded, block, row)
            now = {port: one[rows] for port, one in given.items()}
            now |= {port: self._states[port.block][None] for port in group.states}
            for port in outputs:
                if port.block in parts:
                    now[port] = self._value(block, port, now, rows, program)
                if group.is_shared and port in group.crossing:
                    yield from self._cross(port, rows, now)
                outputs[port][rows] = now[port]
            self._update(block, group, now, rows, program)
        values |= outputs

    def _update(
        self, block: TimeBlock, group: BlockGroup, now: Values, rows: slice, program: Program
    ) -> None:
        """End one step of a group."""
        for port in group.states:
            following = self._value(block, port, now, rows, program)
            is_shared = following.shape != now[port].shape  # by all the runs
            self._states[port.block] = (
                np.broadcast_to(following, now[port].shape) if is_shared else following
            )[0]

    def _value(self, block: TimeBlock, target: Port, values: Values, rows: slice, program: Program) -> Array:
        """An output or a next STATE, at some rows of the time block. A block with its own code takes one row."""
        name = target.block
        if name in self._stage.sigmas:
            assert self._perturb is not None
            signal = values[program.wiring.drivers[Port(name, "in")]]
            sigma = block.inflation[name][rows, None] * self._stage.sigmas[name]
            require_precision(name, signal, sigma[:, None], block.times[rows])
            return self._perturb(name, block.steps[rows], signal, sigma)
        if name in block.terms:
            return _linear(program, block, target, values, rows)
        return self._by_code(program, target, block.steps[rows.start], values)[None]

    def _by_code(self, program: Program, target: Port, t: int, now: Values) -> Array:
        return evaluate(program, target, t, *self._arguments(target, now))

    def _arguments(self, target: Port, now: Values) -> tuple[Array, dict[str, Array], Array]:
        """The state, the inputs and the noise that a block's own code gets."""
        inputs = {
            port: np.broadcast_to(now[source][0], (self._runs, now[source].shape[2]))
            for port, source in sources(self._program, target).items()
        }
        state = self._states.get(target.block, np.zeros((self._runs, 0)))
        return state, inputs, now[Port(target.block, NOISE)][0]


def _told(program: Program, coded: Sequence[str], block: TimeBlock, row: int) -> Program:
    """The program in which the blocks with their own code know how one step departs from the design."""
    if not coded:
        return program
    present = {name: ~lost[row] for name, lost in block.missing.items() if lost[row].any()}
    inflation = {name: float(one[row]) for name, one in block.inflation.items() if one[row] != 1}
    live = {name: one[row : row + 1] for name, one in block.known.items()}
    idle = {name: mask[row] for name, mask in block.idle.items() if mask[row].any()}
    if not (present or inflation or live or idle):
        return program
    parts = dict(program.parts)
    for name in coded:
        known = parts[name].known
        if known and live:
            known = replace(known, values=partial(_whatever_step, live[name]))
        parts[name] = replace(
            parts[name], known=known, present=present, inflation=inflation, live=live, idle=idle
        )
    return replace(program, parts=parts)


def _whatever_step(value: Array, steps: Indices) -> Array:
    return value


def respond(program: Program, block: TimeBlock, group: BlockGroup, values: Values, runs: int) -> Array:
    """For a linear group: add its outputs to `values`, and return its next states."""
    for port in group.outputs:
        values[port] = _linear(program, block, port, values, ALL)
    following = np.empty((len(block.steps), runs, group.size))
    for port, at in group.states.items():
        following[..., at] = _linear(program, block, port, values, ALL)
    return following


def _linear(program: Program, block: TimeBlock, target: Port, values: Values, rows: slice) -> Array:
    total = None
    for (to, source), matrix in block.terms[target.block].items():
        if to == target.name:
            own = Port(target.block, source)
            if (signal := values.get(program.wiring.drivers.get(own, own))) is not None:
                product = multiply(matrix, signal, rows)
                if total is not None and total.shape == product.shape:
                    total += product
                else:
                    total = product if total is None else total + product
    return np.zeros((len(block.steps[rows]), 1, program.width(target))) if total is None else total


def require_precision(mechanism: str, signal: Array, sigma: Array, times: Sequence[str]) -> None:
    """Refuse a mechanism's input unless floats can hold it and its noise together."""
    if (np.spacing(np.abs(signal)) <= COARSEST * sigma).all():  # the spacing of infinity is NaN
        return
    is_sound = np.isfinite(signal) & ((np.spacing(np.abs(signal)) <= COARSEST * sigma) | (sigma == 0))
    if not is_sound.all():
        raise InputError(
            f"at {times[int(is_sound.all(axis=(1, 2)).argmin())]}, the input of '{mechanism}' is not finite, "
            "or so large that rounding rivals its noise",
            cure="Look for a mistyped measurement, and check that rho is in the units of the measurements.",
        )
