"""Whether a designed diagram has a growing mode, and whether that mode matters."""

from typing import NamedTuple

import numpy as np

from dpblocks.blocks.block import STATE
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.growth import spectral_radii
from dpblocks.theory.systems.output_variance import SMALL_SYSTEM, steady_mean_square
from dpblocks.theory.tolerances import SURELY_UNSTABLE


class Growth(NamedTuple):
    """Whether a growing mode `reaches` the metric or the control, or there are only `hidden` ones."""

    reaches: bool
    hidden: bool


def controls(program: Program) -> list[Port]:
    """The agents' inputs u."""
    return [port for name in program.rosters if (port := Port(name, "u")) in program.wiring.drivers]


def growth(program: Program) -> Growth:
    """The exponential growth of the diagram within its limits. Other blocks that are not linear count as absent.

    A loop through such a block cannot be judged, and neither is then found.
    """
    network, wiring = program.network_within_limits, program.wiring
    signals = [wiring.drivers[port] for port in controls(program)]
    rows = [[{port: Operator.identity(program.width(port))}] for port in signals]
    rows += [list(one.steps) for one in (program.score.residual if program.score else ())]
    ports = [port for steps in rows for form in steps for port in form]
    view = network.view(ports, silent=lambda port: not network.terms(port.block))
    size = sum(map(program.width, view.variables(STATE)))
    if not size or any(program.rosters.keys() & wiring.upstream_of(port.block) for port in view.stops):
        return Growth(False, False)

    # A periodic system is judged over a whole period.
    A, seen = Operator.identity(size), []
    for step in view.steps(None, *map(len, rows)):
        forms = [form for steps in rows if (form := at_step(steps, step))]
        system = view.at(step).system([(form, next(iter(form.values())).shape[0]) for form in forms], [])
        seen.append(system.C @ A)
        A = system.A @ A
    if size <= SMALL_SYSTEM and spectral_radii(A.dense()) <= SURELY_UNSTABLE:
        return Growth(False, False)

    # A random state excites every mode, and the damping lets those on the unit circle decay.
    start, anywhere = np.random.default_rng(0).normal(size=(2, 1, size))
    damped = A * (1 / SURELY_UNSTABLE)

    def grows(C: Operator) -> bool:
        return (
            steady_mean_square(System(damped, Operator.of(start.T), C, Operator.zeros(C.shape[0], 1)))
            == np.inf
        )

    reaches = grows(Operator.vstack(seen))
    return Growth(reaches, not reaches and (size <= SMALL_SYSTEM or grows(Operator.of(anywhere))))
