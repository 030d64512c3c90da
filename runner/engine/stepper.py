"""Steps a program block by block in plain NumPy. Audits use it, and the tests hold the kernel equal to it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.terms import INITIAL
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array

# From a block's name, a step (INITIAL for the initial state) and a width, to draws of shape (runs, width).
Draw: TypeAlias = Callable[[str, int, int], Array]
# From the value that a block gave at a port, to the value that the diagram gets in its place.
Override: TypeAlias = Callable[[Array], Array]


class Stepper:
    """Some runs of a program. `t` is the next step, and `states` holds each block's state before it."""

    def __init__(self, program: Program, runs: int, draw: Draw) -> None:
        self.program, self.runs, self.draw, self.t = program, runs, draw, 0
        self.states = {
            name: part.start(self._draws(name, INITIAL, part.initial_draws))
            for name, part in program.parts.items()
        }

    def step(self, overrides: Mapping[Port, Override] | None = None) -> dict[Port, Array]:
        """Take one step, and return every output, each of shape (runs, channels)."""
        program, t = self.program, self.t
        noise = {name: self._draws(name, t, part.widths[NOISE]) for name, part in program.parts.items()}
        signals: dict[Port, Array] = {}

        def evaluated(target: Port) -> Array:
            inputs = {port: signals[source] for port, source in sources(program, target).items()}
            return evaluate(program, target, t, self.states[target.block], inputs, noise[target.block])

        for port in program.order:
            signals[port] = evaluated(port)
            if overrides and port in overrides:
                signals[port] = overrides[port](signals[port])
        self.states = {
            name: evaluated(Port(name, STATE)) if state.shape[1] else state
            for name, state in self.states.items()
        }
        self.t += 1
        return signals

    def _draws(self, name: str, step: int, width: int) -> Array:
        return self.draw(name, step, width) if width else np.zeros((self.runs, 0))


def sources(program: Program, target: Port) -> dict[str, Port]:
    """The inputs that an output, or the next STATE, is handed, each with the output that drives it."""
    part, drivers = program.parts[target.block], program.wiring.drivers
    needed = part.block.inputs if target.name == STATE else part.feedthrough(target.name)
    return {port: drivers[Port(target.block, port)] for port in needed if Port(target.block, port) in drivers}


def evaluate(
    program: Program, target: Port, t: int, state: Array, inputs: Mapping[str, Array], noise: Array
) -> Array:
    """A block's output, or its next STATE. What a user's own code returns is checked."""
    part, shape = program.parts[target.block], (len(state), program.width(target))
    if part.is_linear:
        step = part.moment(t, state, inputs, noise)
        values = {STATE: state, NOISE: noise, **inputs}
        total = np.zeros(shape)
        for (to, source), matrix in (step.terms or {}).items():
            if to == target.name:
                total += matrix.apply(np.asarray(values.get(source, step.known)))
        return total
    method = "update" if target.name == STATE else "output"
    locked = {port: _read_only(value) for port, value in inputs.items()}
    with _blaming(program, target.block, method, t):
        step = part.moment(t, _read_only(state), locked, _read_only(noise))
        found: Any = part.block.update(step) if target.name == STATE else part.block.output(step, target.name)
    value = np.asarray(found)
    if value.dtype.kind not in "fiub" or value.shape not in (shape, (1, shape[1])):
        what = (
            f"shape {value.shape}"
            if value.dtype.kind in "fiub"
            else f"{type(found).__name__} ({value.dtype})"
        )
        raise InputError(
            f"'{target.block}': its '{method}' returned {what} at step {t}",
            cure=f"Return real numbers of shape (runs, channels), here {shape}.",
            place=program.wiring.place("blocks", target.block),
        )
    value = value.astype(np.float64, copy=False)
    return value if value.shape == shape else np.broadcast_to(value, shape)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@contextmanager
def _blaming(program: Program, name: str, method: str, t: int) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except DpblocksError:
        with program.wiring.blame(name):
            raise
    except Exception as error:
        raise DpblocksError(
            f"'{name}': its '{method}' failed at step {t}: {type(error).__name__}: {error}",
            place=program.wiring.place("blocks", name),
            block=name,
        ) from error
