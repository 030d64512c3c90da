"""Writes a design for use elsewhere: D, the noise, and the filter and the controller as state-space systems.

Each system NAME is the arrays NAME_A, NAME_B, NAME_C, NAME_D and NAME_x0, with the labels NAME_inputs and
NAME_outputs. It is minimal, unless it varies in time.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.sources import Source
from dpblocks.graphs.compile.compiler import plan
from dpblocks.graphs.compile.linear_part import MOST_EXPORTED_ENTRIES, channel_labels, linear_part
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port

SUFFIXES = (".npz", ".mat")
LONGEST_NAME = 60  # MATLAB's limit is 63


def export(diagram: Diagram | Plan, path: str | os.PathLike[str], *, force: bool = False) -> list[str]:
    """Write a diagram's design as .npz or .mat. Returns notes on any part that the file's systems leave out."""
    path = Path(path)
    check_export_path(path, force)
    arrays, notes = exported(diagram if isinstance(diagram, Plan) else plan(diagram))
    with replacing(path) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(
                file,
                {key: _for_matlab(value) for key, value in arrays.items()},
                oned_as="column",
                do_compression=True,
            )
    return notes


def check_export_path(path: Path, force: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"a design is exported as {' or '.join(SUFFIXES)}, not as {path.name!r}")
    check_destination(path, force)


def exported(designed: Plan) -> tuple[dict[str, Any], list[str]]:
    """The arrays by name, and the notes."""
    program, notes = designed.finished().program, list[str]()
    arrays: dict[str, Any] = {
        "sample_time": designed.diagram.sample_time,
        "time_unit": designed.diagram.time_unit,
    }
    for name, view, outputs in _systems(designed, notes):
        inputs = {port: program.wiring.label(port) for port in view.cuts}
        known = view.variables(KNOWN)
        try:
            part = linear_part(program, view, [*inputs, *known], outputs, reduce=True)
        except InputError as error:
            notes.append(f"The {name} is not exported, because {error.cause}.")
            continue
        labels = channel_labels(program, inputs) + [
            label for port in known for label in _source_labels(designed, port.block)
        ]
        # A source that several blocks know is still one input.
        distinct = np.array(list(dict.fromkeys(labels)), dtype=str)
        if len(distinct) < len(labels):
            merging = np.array(labels)[:, None] == distinct
            part = replace(part, B=part.B @ merging, D=part.D @ merging)
        arrays |= {f"{name}_{key}": value for key, value in vars(part).items()}
        arrays[f"{name}_inputs"] = distinct
        arrays[f"{name}_outputs"] = np.array(
            channel_labels(program, {port: program.wiring.label(port) for port in outputs}), dtype=str
        )
    for key, array in designed.arrays(MOST_EXPORTED_ENTRIES).items():
        arrays[_variable_name(key, arrays)] = array
    if designed.D_shape and "D" not in arrays:
        notes.append(f"D is not exported, because it has over {MOST_EXPORTED_ENTRIES:,} entries.")
    return arrays, notes


def _source_labels(designed: Plan, name: str) -> list[str]:
    """The channels of a block's known signal. A filter's or a regulator's are those of the sources in its model."""
    block, wiring = designed.wiring.blocks[name], designed.wiring
    known = designed.program.parts[name].known
    if known and known.sources:
        return [label for source in known.sources for label in _source_labels(designed, source)]
    label = wiring.label(Port(name, "out")) if isinstance(block, Source) else f"{name}.known"
    return channel_labels(designed.program, {Port(name, KNOWN): label})


def _systems(designed: Plan, notes: list[str]) -> Iterator[tuple[str, View, Sequence[Port]]]:
    """Each system's name, the part of the diagram that it is, and its outputs."""
    program, wiring, flow = designed.program, designed.wiring, designed.privacy_flow
    estimators = wiring.of_type(Estimator)

    def is_outside(port: Port) -> bool:
        """Agents, sources, and blocks that are random or not linear. Their outputs are inputs of a system."""
        part = program.parts[port.block]
        return (
            port.block in designed.rosters
            or not wiring.feeding(port.block)
            or not part.is_linear
            or bool(part.widths[NOISE])
        )

    def part(outputs: Sequence[Port], cut: Callable[[Port], bool] = is_outside) -> View:
        view = program.network.view(outputs, cut)
        # The measurements come first, whatever the order of the wires.
        return replace(
            view,
            cuts=sorted(
                view.cuts, key=lambda port: port not in flow.raw and port.block not in flow.mechanisms
            ),
        )

    aggregates = list(dict.fromkeys(port for name in flow.mechanisms for port in wiring.feeding(name)))
    first_stage = part(aggregates)
    is_first_stage = not estimators.keys() & set(first_stage.blocks)
    if is_first_stage and first_stage.variables(STATE):
        yield "aggregator", first_stage, aggregates

    if linear := [name for name in estimators if program.parts[name].is_linear]:
        estimates = [Port(name, str(estimators[name].default_output)) for name in linear]
        yield "filter", part(estimates, lambda port: port.block not in linear), estimates

    controls = [Port(name, "u") for name in designed.rosters if Port(name, "u") in wiring.drivers]
    controls = [port for port in controls if _is_feedback(designed, wiring.drivers[port])]
    outputs = list(flow.published)
    published = {wiring.origin(Port(port.block, "in")) for port in outputs}
    outputs += [wiring.origin(port) for port in controls if wiring.origin(port) not in published]
    name, outputs, seen = "controller" if controls else "estimator", list(dict.fromkeys(outputs)), set()
    # Where a block in the middle is outside the system, what it reads is an output, for the user to close the loop.
    while between := [
        other
        for other in dict.fromkeys(port.block for port in part(outputs).cuts)
        if other not in seen and other not in designed.rosters and wiring.feeding(other)
    ]:
        seen.update(between)
        for other in between:
            behind = wiring.upstream(wiring.feeding(other), lambda port: port.block in designed.rosters)[0]
            if other in estimators or any(one in estimators or one in flow.mechanisms for one in behind):
                outputs += [port for port in wiring.feeding(other) if port not in outputs]
                notes.append(
                    f"'{other}' is not described by fixed matrices alone, so the {name} leaves it out. "
                    f"What it reads is an output of the {name}, and what it gives is an input."
                )
    if outputs:
        yield name, part(outputs), outputs


def _is_feedback(designed: Plan, output: Port) -> bool:
    """Whether a signal is feedback from the agents' measurements."""
    _, stops = designed.wiring.upstream([output], lambda port: port.block in designed.rosters)
    return any(port.name == "y" for port in stops)


def _variable_name(key: str, taken: Mapping[str, Any]) -> str:
    """A name that MATLAB accepts, and that is not in use."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", key)[-LONGEST_NAME:]
    name = name if name[0].isalpha() else f"x{name[1:]}"
    numbered = (f"{name}{number}" for number in range(2, len(taken) + 3))
    return next(one for one in (name, *numbered) if one not in taken)


def _for_matlab(value: Any) -> Any:
    """Labels become a cell array, and the step becomes the last axis, as MATLAB's pages are."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)
    return np.moveaxis(value, 0, -1) if np.ndim(value) == 3 else value
