"""Finds the actuator of a regulator: the delays and linear dynamics between its output and the agents' input u.

The actuator's state follows from the past controls alone, so the regulator keeps a copy of it and needs no estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.blocks.block import KNOWN, NOISE, STATE, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.topology.feed_forward import has_state
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.growth import any_grows


@dataclass(frozen=True)
class Actuator:
    """The `system` from a regulator's output to the signals at the agents' u, stacked, and its first state `x0`.

    It holds the `states` of these blocks. `command` is the signal that it is handed, which R weighs. `inexact` names
    the blocks on the way that do more than the system says, such as a Saturation, which it takes for a wire.
    """

    system: System
    x0: Array
    states: Sequence[tuple[str, Channels]]
    command: Port
    inexact: Sequence[str]


def behind(wiring: Wiring, outputs: Sequence[Port]) -> tuple[list[str], list[Port]]:
    """The blocks upstream of some outputs, as far as agents and designed blocks, and the outputs of those."""
    agents = wiring.of_type(Agent)
    return wiring.upstream(
        outputs, lambda port: port.block in agents or wiring.blocks[port.block].is_designed
    )


def actuator_between(context: Context, name: str, controls: Sequence[Port]) -> Actuator | None:
    """None if no block between a regulator and these outputs has a state, or, with a note, if no copy can follow it."""
    wiring, flow, out = context.wiring, privacy_flow(context), Port(name, "out")
    between = [one for one in behind(wiring, controls)[0] if out in behind(wiring, wiring.feeding(one))[1]]
    dynamic = [other for other in between if has_state(wiring.blocks[other])]

    def left_out(why: str) -> Actuator | None:
        if late := [other for other in dynamic if context.size(Port(other, STATE))]:
            context.note(f"The gain of '{name}' does not allow for '{late[0]}', because {why}.")
        return None

    if not dynamic:
        return None
    if any(other in between or out in flow.raw_behind(other) for other in flow.mechanisms):
        return left_out(f"'{name}' stands before the noise")
    linear = {
        other: steps for other in between if len(steps := queries.exact_terms(context, other) or ()) == 1
    }
    passing = [other for other in between if other not in linear]
    if unknown := [other for other in passing if not wiring.blocks[other].follows_input]:
        return left_out(f"'{unknown[0]}' is not known to be linear and time-invariant")

    def terms(other: str) -> Sequence[Terms]:
        if other in linear:
            return linear[other]
        way_in, way_out = wiring.blocks[other].inputs[0], wiring.blocks[other].outputs[0]
        return [{(way_out, way_in): Operator.identity(context.size(Port(other, way_in)))}]

    network = replace(
        context.network(queries.exact_terms),
        terms=terms,
        size=lambda port: 0 if port.block in passing and port.name == STATE else context.size(port),
    )
    view = network.view(controls, lambda port: port == out, lambda port: port.block not in between)
    states, snapshot = view.variables(STATE), view.at(0)
    if not states:
        return left_out("it is not linear and time-invariant")
    system = snapshot.system([snapshot.whole(port) for port in controls], [out])
    if any_grows([system.A], None):
        return left_out("it is unstable, so a copy of its state would drift away")

    command = out
    for other in reversed(between):
        is_wire = other in passing or (wiring.blocks[other].follows_input and other not in dynamic)
        if is_wire and wiring.feeding(other) == [command]:
            command = Port(other, wiring.blocks[other].outputs[0])
    firsts = {port.block: queries.initial(context, port.block) for port in states}
    others = [*sorted(view.stops - {out}), *view.variables(NOISE), *view.variables(KNOWN)]
    return Actuator(
        system,
        np.concatenate([first.mean for first in firsts.values()]),
        [(port.block, queries.layout(context, *port)) for port in states],
        command,
        [*passing, *(port.block for port in others), *(one for one in firsts if firsts[one].spread)],
    )
