"""A linear part of a designed diagram as dense state-space matrices, for python-control and for export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.balanced_truncation import Realization, minimal
from dpblocks.theory.systems.lumping import lumped

MOST_EXPORTED_ENTRIES = 100_000_000
MAX_REDUCED_STATES = 1500  # after identical agents are merged; the reduction takes cubic time


@dataclass(frozen=True)
class LinearPart:
    """x(t+1) = A x + B u and y = C x + D u, from x(0) = x0. Matrices that vary have the step as their first axis."""

    A: Array
    B: Array
    C: Array
    D: Array
    x0: Array


def linear_part(
    program: Program, view: View, inputs: Sequence[Port], outputs: Sequence[Port], *, reduce: bool
) -> LinearPart:
    """The system from some variables of a view to some signals. `reduce` makes a constant one minimal."""
    snapshots = map(view.at, view.steps(program.horizon))
    systems = [one.system([one.whole(port) for port in outputs], inputs) for one in snapshots]
    x0 = np.concatenate([[], *(program.parts[port.block].initial.mean for port in view.variables(STATE))])
    if reduce and len(systems) == 1:
        return minimal_part(systems[0], x0)
    _require_room(systems)
    stacks = (np.stack([getattr(system, key).dense() for system in systems]) for key in "ABCD")
    A, B, C, D = (stack[0] if len(systems) == 1 else stack for stack in stacks)
    return LinearPart(A, B, C, D, x0)


def channel_labels(program: Program, names: Mapping[Port, str]) -> list[str]:
    """`name[k]` for each channel, from 0. python-control keeps the dot for itself, so it becomes an underscore."""
    return [
        f"{name.replace('.', '_')}[{index}]"
        for port, name in names.items()
        for index in range(program.width(port))
    ]


def minimal_part(system: System, x0: Array) -> LinearPart:
    """A constant system with the fewest states that give the same outputs from x0."""
    D, start = system.D, Operator.of(x0[:, None])
    system = replace(
        system, B=Operator.hstack([system.B, start]), D=Operator.hstack([D, Operator.zeros(D.shape[0], 1)])
    )
    for _ in range(2):  # merge the states that the outputs treat alike, then those that the inputs do
        (system,), _sums = lumped([system])
        system = System(system.A.T, system.C.T, system.B.T, system.D.T)
    if (states := system.A.shape[0]) > MAX_REDUCED_STATES:
        cause = (
            f"it has {states:,} distinct states, and the limit for a minimal form is {MAX_REDUCED_STATES:,}"
        )
        raise InputError(cause, cure="Use fewer kinds of agents.")
    _require_room([system])
    A, B, C = minimal(Realization(system.A.dense(), system.B.dense(), system.C.dense()))
    return LinearPart(A, B[:, :-1], C, D.dense(), B[:, -1])


def _require_room(systems: Sequence[System]) -> None:
    (states, inputs), outputs = systems[0].B.shape, systems[0].C.shape[0]
    if len(systems) * (states + inputs) * (states + outputs) > MOST_EXPORTED_ENTRIES:
        raise InputError(
            f"its matrices would have over {MOST_EXPORTED_ENTRIES:,} entries", cure="Use fewer agents."
        )
