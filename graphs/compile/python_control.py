"""To and from python-control: its discrete systems as blocks, and a linear diagram as its StateSpace."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block
from dpblocks.blocks.library.dynamics import StateSpace
from dpblocks.blocks.library.static import Gain
from dpblocks.graphs.compile.compiler import plan
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.program import Program
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port

MAX_ENTRIES = 100_000_000


def from_control(system: Any, x0: Any = None) -> Block:
    """A block for a discrete StateSpace or TransferFunction of python-control. One sample is one step."""
    control = _control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(f"expected a StateSpace or a TransferFunction, found {type(system).__name__}")
    if isinstance(system, control.TransferFunction) and not system.issiso():
        system = _entry_by_entry(system)
    try:
        system = control.ss(system)
    except ValueError as error:
        raise InputError(f"this system has no state-space form: {error}") from None
    if not system.nstates:
        return Gain(K=system.D)
    if not system.isdtime(strict=True):
        raise InputError("this system is not in discrete time", cure="Sample it first: system.sample(dt).")
    return StateSpace(A=system.A, B=system.B, C=system.C, D=system.D, x0=x0)


def to_control(
    diagram: Diagram | Plan, inputs: Sequence[str] = (), outputs: Sequence[str] | None = None
) -> Any:
    """A linear, constant diagram as a discrete StateSpace of python-control.

    Its inputs are the signals named in `inputs`, which are cut from their blocks; then the sources; then each
    block's standard normal draws. Its outputs are the signals named, by default what is published.
    """
    control, designed = _control(), diagram if isinstance(diagram, Plan) else plan(diagram)
    program, wiring = designed.program, designed.program.wiring
    if outputs is None:
        outputs = [name for name, signal in designed.signals.items() if signal.status == "published"]
    cut, watched = _ports(program, inputs), _ports(program, outputs)
    if not watched:
        raise InputError("nothing is published", cure="Name some signals in 'outputs'.")
    view = program.network.view(watched, cut.__contains__)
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
    states = {port: port.block for port in view.variables(STATE)}
    labels = [_labels(program, names) for names in (states, columns, rows)]
    if (len(labels[0]) + len(labels[1])) * (len(labels[0]) + len(labels[2])) > MAX_ENTRIES:
        raise InputError(f"its matrices would have over {MAX_ENTRIES:,} entries", cure="Use fewer agents.")
    step = view.at(0)
    system = step.system([step.whole(port) for port in rows], list(columns))
    matrices = (matrix.dense() for matrix in (system.A, system.B, system.C, system.D))
    return control.ss(*matrices, dt=True, states=labels[0], inputs=labels[1], outputs=labels[2])


def _control() -> ModuleType:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed", cure="pip install 'dpblocks[control]'") from None
    module: ModuleType = control
    return module


def _entry_by_entry(system: Any) -> Any:
    """python-control needs Slycot to convert a matrix of transfer functions."""
    control, rows, columns = _control(), system.noutputs, system.ninputs
    apart = control.append(
        *(control.ss(system[row, column]) for row in range(rows) for column in range(columns))
    )
    return np.kron(np.eye(rows), np.ones((1, columns))) * apart * np.tile(np.eye(columns), (rows, 1))


def _ports(program: Program, names: Sequence[str]) -> list[Port]:
    known = program.wiring.signals
    listed = [names] if isinstance(names, str) else names
    for name in listed:
        if name not in known:
            raise InputError(f"there is no signal {quote(name)}", cure=suggest(name, known))
    return [known[name] for name in listed]


def _labels(program: Program, names: dict[Port, str]) -> list[str]:
    """python-control keeps the dot for itself."""
    return [
        f"{name.replace('.', '_')}[{index}]"
        for port, name in names.items()
        for index in range(program.width(port))
    ]
