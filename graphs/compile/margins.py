"""The stability margins of a designed loop, opened at the agents' input `u`.

Only the wire into the agents is cut. A filter that is told the control keeps its copy, as it would if the
actuator's gain or delay were not what the model says.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE
from dpblocks.graphs.compile.compiler import plan
from dpblocks.graphs.compile.linear_part import minimal_part
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.program.stability import controls, is_unstable
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.systems.margins import ClosedLoop, InputMargins
from dpblocks.theory.systems.minimal_realization import decaying_parts
from dpblocks.theory.systems.output_variance import UNOBSERVABLE_IN_LIMIT

MOST_INPUTS = 64  # the response is held at a thousand frequencies or more


@dataclass(frozen=True)
class Margins:
    """The worst margins among the agents' inputs, each opened in turn; `inputs` has each one's own.

    `gain` is the least and the largest stable factor, `phase` is in degrees, and `modulus` is the distance of the
    loop from -1. `disk` is the balanced disk margin, for all the inputs at once. Where there are no margins these
    are None, and the `notes` say why.
    """

    gain: tuple[float, float] | None = None
    phase: float | None = None
    modulus: float | None = None
    disk: float | None = None
    inputs: dict[str, InputMargins] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def facts(self) -> dict[str, Any] | None:
        """What `design --json` gives under `margins`."""
        if not self.inputs:
            return None
        inputs = {name: one._asdict() for name, one in self.inputs.items()}
        return {key: getattr(self, key) for key in ("gain", "phase", "modulus", "disk")} | {"inputs": inputs}


def margins(diagram: Diagram | Plan) -> Margins:
    """The gain, phase, modulus and disk margins of a diagram's loop, at the agents' input `u`."""
    designed = diagram if isinstance(diagram, Plan) else plan(diagram)
    program = designed.folded
    if any(program.layout(*port).is_folded for port in controls(program)):
        program = designed.program
    try:
        return _margins(program)
    except InputError as obstacle:
        return Margins(notes=(f"There are no margins, because {obstacle.cause}.",))


def _margins(program: Program) -> Margins:
    # Agent blocks that get the same signal share one input, as the groups of one block do.
    wiring, inputs = program.wiring, dict[Port, Port]()
    for port in controls(program):
        inputs.setdefault(wiring.origin(port), port)
    network = program.network_within_limits
    opened = wiring.opened({port: inputs[wiring.origin(port)] for port in controls(program)})
    view = replace(network, wiring=opened).view(inputs, lambda port: port in inputs.values())
    if not view.cuts:
        raise InputError("nothing is fed back to the agents' input u")
    inputs = {signal: port for signal, port in inputs.items() if port in view.cuts}
    # A source that only adds to the loop may be anything.
    looped = [name for name in view.blocks if program.rosters.keys() & wiring.upstream_of(name)]
    outside = [name for name in view.blocks if name not in looped]
    for name in looped:
        if not network.terms(name):
            raise InputError(f"'{name}' is not known to be linear and constant")
        if len(network.terms(name)) > 1:
            raise InputError(f"'{name}' varies in time")
    names = [f"{port}[{index}]" for port in inputs.values() for index in range(program.width(port))]
    if len(names) > MOST_INPUTS:
        raise InputError(f"the agents have {len(names):,} inputs, and the limit is {MOST_INPUTS}")

    view = replace(network, wiring=opened).view(
        inputs, lambda port: port in inputs.values(), lambda port: port.block in outside
    )
    snapshot = view.at(0)
    loop = snapshot.system([snapshot.whole(signal) for signal in inputs], list(inputs.values()))
    if loop.D.used_columns().any():
        raise InputError("the agents pass on their input within a step")
    closed = replace(loop, A=loop.A + loop.B @ loop.C, C=-loop.C)
    if is_unstable(program):
        raise InputError("the loop is unstable as it is")
    part = minimal_part(closed, np.zeros(sum(map(program.width, view.variables(STATE)))))
    if not part.A.size:
        raise InputError("nothing that the input u does to the agents comes back to it")
    with np.errstate(all="ignore"):
        (A,), (B,), (C,), decays = decaying_parts(
            part.A[None], part.B[None], part.C[None], UNOBSERVABLE_IN_LIMIT
        )
    if not decays.all():
        raise InputError("the loop has a mode that does not decay")

    response = ClosedLoop(A, B, C)
    each = {name: response.margins(index) for index, name in enumerate(names)}
    gains, phases, moduli = zip(*each.values(), strict=True)
    notes = [
        f"These are the margins within the limits of '{name}'. They say nothing of the loop while it is at a limit."
        for name in looped
        if program.parts[name].within_limits
    ]
    if math.isinf(min(phases)):
        notes.append(
            "The loop's gain is below 1 at every frequency, so no change of phase makes it unstable."
        )
    gain = max(low for low, _ in gains), min(high for _, high in gains)
    return Margins(gain, min(phases), min(moduli), response.disk_margin(), each, tuple(notes))
