"""The part of a design that follows the noise: its inputs and outputs, and the kernel's instructions for one step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial
from dpblocks.blocks.library.sources import Source
from dpblocks.graphs.compile.linear_part import channel_labels
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import Snapshot, View
from dpblocks.graphs.program.program import Part, Probe, Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import DYNAMICS, Assembly, MemoryMap
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.kernel.tape import Code, Tape
from dpblocks.theory.linalg.operators import Operator

LONGEST_PERIOD = 10_000  # steps whose matrices differ
MOST_STATES_IN_CODE = 100_000
OUTPUTS = "outputs"


class Controller:
    """Everything between the noisy signals and what is published or fed back, as the simulator steps it.

    A step works on one vector of doubles, which begins as `start`. It copies the inputs to `input_rows`, carries out
    the instructions of its phase, and reads `output_rows`. `tapes` has those of each phase, and `phases` the phase of
    each step of the period or the horizon. `inputs` and `outputs` are the labels of the channels.
    """

    def __init__(self, designed: Plan) -> None:
        self.diagram, (_, outputs) = designed.diagram, controller_outputs(designed)
        if not outputs:
            raise InputError(
                "this topology neither publishes nor controls anything, so it has no code to export"
            )
        mechanisms = designed.privacy_flow.mechanisms
        view = view_behind(
            designed, outputs, lambda port: port.block in mechanisms or is_input(designed, port)
        )
        program = _fed_from_outside(designed, view)
        periods = {name: len(part.terms or ()) or 1 for name, part in program.parts.items()}
        steps = math.lcm(*periods.values()) if program.horizon is None else program.horizon + 1
        if min(steps, math.lcm(*periods.values())) > LONGEST_PERIOD:
            name = max(periods, key=lambda name: periods[name])
            raise _refusal(designed, name, f"it has other matrices at over {LONGEST_PERIOD:,} steps")
        wanted = [
            Probe(program.width(port), [{port: Operator.identity(program.width(port))}]) for port in outputs
        ]
        memory = MemoryMap(fused := Fused(program, wanted))
        places = [memory.keep(probe.width) for probe in wanted]

        def write_outputs(tape: Tape, now: Snapshot) -> None:
            for port, rows in zip(outputs, places, strict=True):
                tape.add(Code.COPY, rows, memory.signal(tape, now, port).start)

        assembly = Assembly(memory, steps, {OUTPUTS: write_outputs})
        for name in assembly.called_blocks:
            raise _refusal(designed, name, "it runs code of its own, which cannot be traced")
        self.tapes = [one[DYNAMICS].instructions + one[OUTPUTS].instructions for one in assembly.tapes]
        self.phases, self.horizon = assembly.phases, program.horizon
        self.start = np.zeros(assembly.rows)
        self.start[memory.one] = 1
        for name in fused.variables(STATE):
            self.start[memory.next_state(name)] = program.parts[name].initial.mean
        given = [*view.cuts, *view.variables(KNOWN)]
        rows = np.r_[(np.zeros(0, np.intp), *(fused.places[Port(port.block, KNOWN)] for port in given))]
        labels = labels_of(designed, given)  # a source that several blocks know is still one input
        self.inputs, self.outputs = list(dict.fromkeys(labels)), labels_of(designed, outputs)
        position = {label: index for index, label in enumerate(self.inputs)}
        self.input_rows = np.array([rows, [position[label] for label in labels]], np.intp).T
        self.output_rows = slice(places[0].start, places[-1].stop)


def _fed_from_outside(designed: Plan, view: View) -> Program:
    """A view's blocks as a program. Each block behind a cut only passes on a known signal, which is an input."""
    program = designed.program
    parts = {name: program.parts[name] for name in view.blocks}
    for name, part in parts.items():
        if part.widths[NOISE] or part.initial.spread:
            raise _refusal(designed, name, "it is random, and exported code draws no noise")
        if part.widths[STATE] > MOST_STATES_IN_CODE:
            raise _refusal(designed, name, f"it has over {MOST_STATES_IN_CODE:,} states")
    for name in dict.fromkeys(port.block for port in view.cuts):
        own, *others = (port for port in view.cuts if port.block == name)
        if others:
            raise _refusal(designed, name, f"both {own} and {others[0]} would be inputs")
        width, part = program.width(own), program.parts[name]
        widths = {**part.widths, STATE: 0, NOISE: 0, KNOWN: width}
        terms = [{(own.name, KNOWN): Operator.identity(width)}]
        parts[name] = Part(part.block, widths, Initial(np.zeros(0)), terms, True, None, None)
    order = [port for port in program.order if port.block in view.blocks or port in view.cuts]
    return replace(program, parts=parts, order=order, score=None)


def _refusal(designed: Plan, name: str, reason: str) -> InputError:
    return InputError(
        f"'{name}' cannot be exported as code: {reason}",
        cure="Replace that block, or export the linear parts around it as .npz or .mat.",
        place=designed.wiring.place("blocks", name),
        block=name,
    )


def is_input(designed: Plan, port: Port) -> bool:
    """Whether a signal comes from the agents or from a source, and so from outside any exported system."""
    return port.block in designed.rosters or not designed.wiring.feeding(port.block)


def view_behind(designed: Plan, outputs: Sequence[Port], cut: Callable[[Port], bool]) -> View:
    """The blocks behind some outputs. Of the cuts, the measurements come first, whatever the order of the wires."""
    view, flow = designed.program.network.view(outputs, cut), designed.privacy_flow
    cuts = sorted(view.cuts, key=lambda port: port not in flow.raw and port.block not in flow.mechanisms)
    return replace(view, cuts=cuts)


def controller_outputs(designed: Plan) -> tuple[str, list[Port]]:
    """What is published, and then any other control. The system is a "controller" if it feeds back."""
    wiring, outputs = designed.wiring, designed.privacy_flow.published
    controls = [Port(name, "u") for name in designed.rosters if Port(name, "u") in wiring.drivers]
    controls = [wiring.origin(port) for port in controls if _is_feedback(designed, wiring.drivers[port])]
    published = {wiring.origin(Port(port.block, "in")) for port in outputs}
    others = [port for port in controls if port not in published]
    return "controller" if controls else "estimator", list(dict.fromkeys([*outputs, *others]))


def _is_feedback(designed: Plan, output: Port) -> bool:
    """Whether a signal is feedback from the agents' measurements."""
    _, stops = designed.wiring.upstream([output], lambda port: port.block in designed.rosters)
    return any(port.name == "y" for port in stops)


def labels_of(designed: Plan, ports: Sequence[Port]) -> list[str]:
    """The labels of some signals' channels. A filter's or a regulator's KNOWN has those of the sources in its model."""
    program, wiring, labels = designed.program, designed.wiring, []
    for port in ports:
        known = program.parts[port.block].known
        if port.name != KNOWN:
            labels += channel_labels(program, {port: wiring.label(port)})
        elif known and known.sources:
            labels += labels_of(designed, [Port(source, KNOWN) for source in known.sources])
        elif isinstance(wiring.blocks[port.block], Source):
            labels += labels_of(designed, [Port(port.block, "out")])
        else:
            labels += channel_labels(program, {port: f"{port.block}.known"})
    return labels
