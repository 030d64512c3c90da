"""To and from python-control: its systems as blocks or as agents, and a linear diagram as its StateSpace."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.dynamics import StateSpace
from dpblocks.blocks.library.static import Gain
from dpblocks.graphs.compile.compiler import plan
from dpblocks.graphs.compile.linear_part import channel_labels, linear_part
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.systems import balanced_truncation


def from_control(system: Any, x0: Any = None) -> Block:
    """A block for a StateSpace or a TransferFunction of python-control.

    A continuous system is sampled exactly at the diagram's `sample_time`. Of a discrete one, one sample is one step.
    """
    system, x0 = _state_space(system, x0)
    if not system.nstates:
        return Gain(K=system.D)
    return StateSpace(A=system.A, B=system.B, C=system.C, D=system.D, x0=x0, **_timebase(system))


def agents_from_control(systems: Any, *, disturbances: int | Sequence[str] = 0, **parameters: Any) -> Agent:
    """An Agent block from a system of python-control, or from a list with one for each group of agents.

    The system's outputs are the measurements y, and its inputs the control u. Those that `disturbances` names, or
    the last so many, are the disturbance d instead. The other keywords are the block's: W, V, rho, count and so on.
    """
    if clash := sorted(parameters.keys() & {"A", "B", "C", "E", "continuous", "dt", "agents"}):
        raise InputError(f"{clash[0]} comes from the system, so it cannot be given too")
    if not isinstance(systems, list | tuple):
        return Agent(**_agent_model(systems, disturbances), **parameters)
    return Agent(agents=[_agent_model(system, disturbances) for system in systems], **parameters)


def to_control(
    diagram: Diagram | Plan,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] | None = None,
    *,
    minimal: bool = False,
) -> Any:
    """A linear, constant diagram as a discrete StateSpace of python-control.

    Its inputs are the signals named in `inputs`, which are cut from their blocks; then the sources; then each
    block's standard normal draws. Its outputs are the signals named, by default what is published. Its states are
    the blocks' own, or with `minimal` the fewest that give the same outputs.

    `inputs` may also name a block's input, such as "plant.u". Only the wire into it is then cut, and the signal
    still reaches the other blocks that read it.
    """
    control, designed = _control(), diagram if isinstance(diagram, Plan) else plan(diagram)
    program, wiring = designed.program, designed.program.wiring
    if outputs is None:
        outputs = [name for name, signal in designed.signals.items() if signal.status == "published"]
    cut = _ports({**{str(port): port for port in wiring.drivers}, **wiring.signals}, inputs)
    watched = _ports(wiring.signals, outputs)
    if not watched:
        raise InputError("nothing is published", cure="Name some signals in 'outputs'.")
    opened = wiring.opened({port: port for port in cut if port in wiring.drivers})
    view = replace(program.network, wiring=opened).view(watched, cut.__contains__)
    for name in view.blocks:
        if not program.parts[name].is_linear or len(program.parts[name].terms or ()) != 1:
            cure = "Cut it off by naming its output in 'inputs'."
            raise InputError(
                f"'{name}' is not linear and constant", cure=cure, place=wiring.place("blocks", name)
            )
    columns = {port: wiring.label(port) for port in cut}
    columns |= {port: port.block for port in sorted(view.variables(KNOWN))}
    columns |= {port: f"{port.block}.noise" for port in sorted(view.variables(NOISE))}
    rows = {port: wiring.label(port) for port in watched}
    part = linear_part(program, view, list(columns), list(rows), reduce=minimal)
    labels = {"inputs": channel_labels(program, columns), "outputs": channel_labels(program, rows)}
    if not minimal:
        labels["states"] = channel_labels(program, {port: port.block for port in view.variables(STATE)})
    B, D = part.B, part.D
    if not labels["inputs"]:  # python-control cannot hold every system that has no input
        B, D, labels["inputs"] = np.zeros((len(B), 1)), np.zeros((len(D), 1)), ["unused"]
    step = designed.diagram.sample_time
    return control.ss(part.A, B, part.C, D, dt=True if step == 1 else step, **labels)


def _control() -> ModuleType:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed", cure="pip install 'dpblocks[control]'") from None
    module: ModuleType = control
    return module


def _state_space(system: Any, x0: Any = None) -> tuple[Any, Any]:
    """A system as a StateSpace, and a first state in its coordinates."""
    control = _control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(f"expected a StateSpace or a TransferFunction, found {type(system).__name__}")
    try:
        if isinstance(system, control.TransferFunction) and not system.issiso():
            return _realised(system, x0)
        return control.ss(system), x0
    except ValueError as error:
        raise InputError(f"this system has no state-space form: {error}") from None


def _realised(system: Any, x0: Any) -> tuple[Any, Any]:
    """A minimal realisation of a matrix of transfer functions, for which python-control would need Slycot.

    Realising each entry apart repeats the poles that they share, and no feedback can stabilise the copies.
    """
    control, rows, columns = _control(), system.noutputs, system.ninputs
    entries = (control.ss(system[row, column]) for row in range(rows) for column in range(columns))
    whole = (
        np.kron(np.eye(rows), np.ones((1, columns)))
        * control.append(*entries)
        * np.tile(np.eye(columns), (rows, 1))
    )
    A, B, C = whole.A, whole.B, whole.C
    # A first state that is given for the entries' own states keeps its meaning.
    if x0 is None or np.size(x0) != len(A):
        A, B, C = balanced_truncation.minimal(
            balanced_truncation.Realization(A, B, C), continuous=system.isctime()
        )
    return control.ss(A, B, C, whole.D, dt=system.dt, inputs=system.input_labels), x0


def _timebase(system: Any) -> dict[str, Any]:
    if system.isctime(strict=True):
        return {"continuous": True}
    if not system.isdtime(strict=True):
        raise InputError(
            "this system is neither continuous nor discrete", cure="Give it dt=0 or a sample time."
        )
    return {} if system.dt is True else {"dt": float(system.dt)}


def _agent_model(system: Any, disturbances: int | Sequence[str]) -> dict[str, Any]:
    system, _ = _state_space(system)
    if not system.nstates or system.D.any():
        cure = "Give it a strictly proper model, for example with a sensor's lag."
        raise InputError(
            "an agent's measurement cannot depend on its input directly, so D must be 0", cure=cure
        )
    labels = list(system.input_labels)
    if isinstance(disturbances, int | np.integer):
        if not 0 <= disturbances <= len(labels):
            raise InputError(
                f"the system has {len(labels)} input(s), so {disturbances} cannot be disturbances"
            )
        disturbances = labels[len(labels) - disturbances :]
    d = []
    for label in [disturbances] if isinstance(disturbances, str) else disturbances:
        if label not in labels:
            raise InputError(f"the system has no input {quote(label)}", cure=suggest(str(label), labels))
        d.append(labels.index(label))
    u = [index for index in range(len(labels)) if index not in d]
    driven = {key: system.B[:, columns] for key, columns in (("B", u), ("E", d)) if columns}
    return {"A": system.A, "C": system.C, **driven, **_timebase(system)}


def _ports(known: Mapping[str, Port], names: Sequence[str]) -> list[Port]:
    listed = [names] if isinstance(names, str) else names
    for name in listed:
        if name not in known:
            raise InputError(f"there is no signal {quote(name)}", cure=suggest(name, known))
    return [known[name] for name in listed]
