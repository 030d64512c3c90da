"""Whether a designed diagram has a mode that grows exponentially, and which signals that mode reaches.

The diagram is taken within its limits. A loop through any other block that is not linear cannot be judged, and no
growth is then found.
"""

from collections.abc import Sequence

import numpy as np

from dpblocks.blocks.block import STATE
from dpblocks.graphs.program.interconnect import Form, at_step
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.growth import spectral_radii
from dpblocks.theory.systems.output_variance import SMALL_SYSTEM, steady_mean_square
from dpblocks.theory.tolerances import SURELY_UNSTABLE


def controls(program: Program) -> list[Port]:
    """The agents' inputs u."""
    return [port for name in program.rosters if (port := Port(name, "u")) in program.wiring.drivers]


def is_unstable(program: Program) -> bool:
    """Whether a growing mode reaches the metric or the control."""
    residual = [rows.steps for rows in program.score.residual] if program.score else []
    signals = [program.wiring.drivers[port] for port in controls(program)]
    return _grows(
        program, [*residual, *([{port: Operator.identity(program.width(port))}] for port in signals)]
    )


def agents_grow(program: Program) -> bool:
    """Whether a growing mode reaches the agents' state."""
    rng, states = np.random.default_rng(1), [Port(name, "x") for name in program.rosters]
    return _grows(program, [[{x: Operator.of(rng.normal(size=(1, program.width(x)))) for x in states}]])


def _grows(program: Program, watched: Sequence[Sequence[Form]]) -> bool:
    """Each entry of `watched` is a linear function of outputs, with a form for each step of its period."""
    network, wiring = program.network_within_limits, program.wiring
    ports = [port for steps in watched for form in steps for port in form]
    view = network.view(ports, silent=lambda port: not network.terms(port.block))
    size = sum(map(program.width, view.variables(STATE)))
    if not size or any(program.rosters.keys() & wiring.upstream_of(port.block) for port in view.stops):
        return False

    A, seen = Operator.identity(size), []
    for step in view.steps(None, *map(len, watched)):  # a periodic system is judged over a whole period
        forms = [form for steps in watched if (form := at_step(steps, step))]
        system = view.at(step).system([(form, next(iter(form.values())).shape[0]) for form in forms], [])
        seen.append(system.C @ A)
        A = system.A @ A
    if size <= SMALL_SYSTEM and spectral_radii(A.dense()) <= SURELY_UNSTABLE:
        return False
    # A random state excites every mode, and the damping lets those on the unit circle decay.
    start, C = Operator.of(np.random.default_rng(0).normal(size=(size, 1))), Operator.vstack(seen)
    return (
        steady_mean_square(System(A * (1 / SURELY_UNSTABLE), start, C, Operator.zeros(C.shape[0], 1)))
        == np.inf
    )
