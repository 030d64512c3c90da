"""Translates a fused program into tapes for the kernel: one for each phase, and each section of a step.

Linear blocks become sparse and low-rank products. A non-linear block of the library is traced into instructions,
if its code is elementwise. Any other block is called from Python, on the whole batch, between two parts of a tape.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpblocks.blocks.block import KNOWN, NOISE, STATE, is_library
from dpblocks.graphs.program.interconnect import Form, Snapshot, at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.engine.stepper import sources
from dpblocks.runner.kernel.tape import DRAW_COST, SPILL, Code, Instruction, Tape, packed
from dpblocks.runner.kernel.tracing import TracedMoment, Tracer

INPUTS, DYNAMICS = "inputs", "dynamics"  # the sections that draw and load, and that compute stages and states

# Writes a further section of a step, which may read every variable.
Observer: TypeAlias = Callable[[Tape, Snapshot], None]


class Call(NamedTuple):
    """An output or the next STATE of a block that runs in Python: where its inputs are, and its result goes."""

    target: Port
    inputs: Mapping[str, slice]
    result: slice


class TapeSegment(NamedTuple):
    """A packed tape, and the call that follows it."""

    words: NDArray[np.int64]  # kept alive for the kernel, which has only the address
    address: int
    call: Call | None


class MemoryMap:
    """The rows of the kernel's memory: the variables, then those `kept` from step to step, then scratch.

    A step starts by copying `next_states` to the states, so that after it all its variables can still be read.
    `check` sums the outputs of the non-linear blocks, so that one which turns NaN is noticed.
    """

    def __init__(self, fused: Fused) -> None:
        self.fused, self.windows = fused, 0
        self.kept = slice(fused.size + SPILL, fused.size + SPILL)
        self.next_states, self.one, self.check = self.keep(fused.states), self.keep(1), self.keep(1)
        self.keys = {name: self.keep(2) for name in fused.variables(NOISE)}
        self.known_window = self.window()

    def keep(self, count: int) -> slice:
        self.kept = slice(self.kept.start, self.kept.stop + count)
        return slice(self.kept.stop - count, self.kept.stop)

    def window(self) -> int:
        self.windows += 1
        return self.windows - 1

    def next_state(self, name: str) -> slice:
        at = self.fused.places[Port(name, STATE)]
        return slice(self.next_states.start + at.start, self.next_states.start + at.stop)

    def compute(self, tape: Tape, form: Form, rows: slice) -> None:
        places = self.fused.places
        tape.product(rows, [(places[port].start, matrix) for port, matrix in sorted(form.items())])

    def signal(self, tape: Tape, now: Snapshot, port: Port) -> slice:
        """The rows of an output, which is computed into scratch unless it is a stage."""
        if port in self.fused.places:
            return self.fused.places[port]
        self.compute(tape, now.signal(port), rows := tape.scratch(self.fused.program.width(port)))
        return rows


class Assembly:
    """The `tapes` of a program for so many steps, by phase and section. `cost` is a step's, without observers."""

    def __init__(self, memory: MemoryMap, steps: int, observers: Mapping[str, Observer]) -> None:
        self.memory, self.fused = memory, memory.fused
        firsts, self.phases = self.fused.phases(steps)
        self.tapes: list[dict[str, Tape]] = []
        self._calls: list[dict[int, list[Call]]] = []  # by phase, and by their place in the dynamics
        self._segments: dict[tuple[int, Sequence[str]], list[TapeSegment]] = {}
        known = (self.fused.program.parts[name].known for name in self.fused.variables(KNOWN))
        self.known = [source for source in known if source]
        self._write_inputs(inputs := Tape(memory.kept.stop))
        for t in firsts.tolist():
            now, tapes = self.fused.at(t), {name: Tape(memory.kept.stop) for name in (DYNAMICS, *observers)}
            self._calls.append(self._write_dynamics(tapes[DYNAMICS], now))
            for name, observer in observers.items():
                observer(tapes[name], now)
            self.tapes.append({INPUTS: inputs, **tapes})
        self.rows = max(tape.rows for tapes in self.tapes for tape in tapes.values())
        self.cost = 1 + inputs.cost + max(tapes[DYNAMICS].cost for tapes in self.tapes)
        self.called_blocks = [call.target.block for calls in self._calls[0].values() for call in calls]
        self.calls = len(self.called_blocks)

    def segments(self, phase: int, sections: Sequence[str]) -> list[TapeSegment]:
        """Some sections of a step, joined, and cut at each call."""
        if (phase, sections) in self._segments:
            return self._segments[phase, sections]
        lines: list[Instruction] = []
        parts: list[tuple[NDArray[np.int64], Call | None]] = []
        for name in sections:
            own, done = self.tapes[phase][name].instructions, 0
            for place, calls in self._calls[phase].items() if name == DYNAMICS else ():
                for call in calls:
                    parts.append((packed(lines + own[done:place]), call))
                    lines, done = [], place
            lines += own[done:]
        parts.append((packed(lines), None))
        found = [TapeSegment(words, words.ctypes.data, call) for words, call in parts]
        return self._segments.setdefault((phase, sections), found)  # another thread may be using its own

    def _write_inputs(self, tape: Tape) -> None:
        """Draw the noise and load the known signals, in the order of their rows: NOISE spills into later rows."""
        for name, rows in self.fused.variables(NOISE).items():
            tape.add(
                Code.NOISE, rows, self.memory.keys[name].start, cost=DRAW_COST * (rows.stop - rows.start)
            )
        if known := list(self.fused.variables(KNOWN).values()):
            tape.add(Code.LOAD, slice(known[0].start, known[-1].stop), self.memory.known_window)

    def _write_dynamics(self, tape: Tape, now: Snapshot) -> dict[int, list[Call]]:
        fused, memory, program = self.fused, self.memory, self.fused.program
        tape.add(Code.COPY, slice(0, fused.states), memory.next_states.start)
        targets = {port: fused.places[port] for port in fused.stages}
        targets |= {Port(name, STATE): memory.next_state(name) for name in fused.variables(STATE)}
        calls: dict[int, list[Call]] = {}
        for target, rows in targets.items():
            if program.parts[target.block].is_linear:
                memory.compute(tape, now.target(target), rows)
            else:
                inputs = {
                    key: memory.signal(tape, now, port) for key, port in sources(program, target).items()
                }
                if not self._trace(tape, call := Call(target, inputs, rows), now.step):
                    calls.setdefault(len(tape.instructions), []).append(call)
                if target.name != STATE:
                    tape.add_up(memory.check, rows)
            tape.free_scratch()
        return calls

    def _trace(self, tape: Tape, call: Call, t: int) -> bool:
        """Write a library block's code on the tape, if it can be traced. A user's code may be anything."""
        name, places = call.target.block, self.fused.places
        part, tracer = self.fused.program.parts[name], Tracer(tape, self.memory.one.start)
        if not is_library(type(part.block)) or (part.known and not part.terms):
            return False
        own: dict[str, Any] = {
            kind: tracer.signal(places.get(Port(name, kind), slice(0, 0))) for kind in (STATE, NOISE, KNOWN)
        }
        inputs: dict[str, Any] = {key: tracer.signal(rows) for key, rows in call.inputs.items()}
        any_step: Any = object()  # the tape serves every step, so code that reads t cannot be traced
        terms = at_step(part.terms, t) if part.terms else None
        step = TracedMoment(any_step, own[STATE], inputs, own[NOISE], part.prepared, terms, own[KNOWN])
        written = len(tape.instructions)
        try:
            is_update = call.target.name == STATE
            result = part.block.update(step) if is_update else part.block.output(step, call.target.name)
            tape.combine(call.result, (tracer.rows(result), 1.0))
        except Exception:
            del tape.instructions[written:]
            return False
        return True
