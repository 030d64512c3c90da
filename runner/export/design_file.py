"""Writes a design for use elsewhere: D, the noise, and the filter and the controller as state-space systems.

Each system NAME is the arrays NAME_A, NAME_B, NAME_C, NAME_D and NAME_x0, with the labels NAME_inputs and
NAME_outputs. It is minimal, unless it varies in time or is the plant.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing, write_all
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.compile.compiler import plan
from dpblocks.graphs.compile.linear_part import MOST_EXPORTED_ENTRIES, linear_part
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import View
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.export.c_code import c_files, require_header_name
from dpblocks.runner.export.controller import Controller, controller_outputs, is_input, labels_of, view_behind
from dpblocks.runner.export.fmu import fmu
from dpblocks.theory.arrays import transposed

SUFFIXES = (".npz", ".mat", ".c", ".fmu")
MOST_PLANT_ENTRIES = 10_000_000  # it is not reduced, so it is much larger than the other systems
LONGEST_NAME = 60  # MATLAB's limit is 63


def export(diagram: Diagram | Plan, path: str | os.PathLike[str], *, force: bool = False) -> list[str]:
    """Write a diagram's design as .npz, .mat, .c or .fmu. Returns notes on any part that the file leaves out."""
    path, notes = Path(path), list[str]()
    check_export_path(path, force)
    designed, suffix = (
        (diagram if isinstance(diagram, Plan) else plan(diagram)).finished(),
        path.suffix.lower(),
    )
    if suffix == ".c":
        source, header = c_files(Controller(designed), path.stem)
        write_all({path: source.encode(), path.with_suffix(".h"): header.encode()}, force)
    elif suffix == ".fmu":
        write_all({path: fmu(Controller(designed), path.stem, notes)}, force)
    else:
        arrays, notes = exported(designed)
        with replacing(path) as draft, draft.open("wb") as file:
            if suffix == ".npz":
                np.savez_compressed(file, **arrays)
            else:
                from scipy.io import savemat

                arrays = {key: _for_matlab(value) for key, value in arrays.items()}
                savemat(file, arrays, oned_as="column", do_compression=True)
    return notes


def check_export_path(path: Path, force: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"a design is exported as {', '.join(SUFFIXES[:-1])} or .fmu, not as {path.name!r}")
    if path.suffix.lower() == ".c":
        require_header_name(path.stem)
        check_destination(path.with_suffix(".h"), force)
    check_destination(path, force)


def exported(designed: Plan) -> tuple[dict[str, Any], list[str]]:
    """The arrays by name, and the notes."""
    program, notes = designed.finished().program, list[str]()
    arrays: dict[str, Any] = {
        "sample_time": designed.diagram.sample_time,
        "time_unit": designed.diagram.time_unit,
    }
    for name, view, outputs in _systems(designed, notes):
        inputs = [*view.cuts, *view.variables(KNOWN)]
        try:
            part = linear_part(program, view, inputs, outputs, reduce=True)
        except InputError as error:
            notes.append(f"The {name} is not exported, because {error.cause}.")
            continue
        labels = labels_of(designed, inputs)
        # A source that several blocks know is still one input.
        distinct = np.array(list(dict.fromkeys(labels)), dtype=str)
        if len(distinct) < len(labels):
            merging = np.array(labels)[:, None] == distinct
            part = replace(part, B=part.B @ merging, D=part.D @ merging)
        arrays |= {f"{name}_{key}": value for key, value in vars(part).items()}
        arrays[f"{name}_inputs"] = distinct
        arrays[f"{name}_outputs"] = np.array(labels_of(designed, outputs), dtype=str)
    for key, array in designed.arrays(MOST_EXPORTED_ENTRIES).items():
        arrays[_variable_name(key, arrays)] = array
    if designed.D_shape and "D" not in arrays:
        notes.append(f"D is not exported, because it has over {MOST_EXPORTED_ENTRIES:,} entries.")
    columns = designed.D_columns if "D" in arrays else None
    for key, array in (
        _plant(designed, notes) | (_column_labels(designed, columns) if columns else {})
    ).items():
        arrays[_variable_name(key, arrays)] = array
    return arrays, notes


def _systems(designed: Plan, notes: list[str]) -> Iterator[tuple[str, View, Sequence[Port]]]:
    """Each system's name, the part of the diagram that it is, and its outputs."""
    program, wiring, flow = designed.program, designed.wiring, designed.privacy_flow
    estimators = wiring.of_type(Estimator)

    def is_outside(port: Port) -> bool:
        """Agents, sources, and blocks that are random or not linear. Their outputs are inputs of a system."""
        part = program.parts[port.block]
        return is_input(designed, port) or not part.is_linear or bool(part.widths[NOISE])

    def part(outputs: Sequence[Port], cut: Callable[[Port], bool] = is_outside) -> View:
        return view_behind(designed, outputs, cut)

    aggregates = list(dict.fromkeys(port for name in flow.mechanisms for port in wiring.feeding(name)))
    first_stage = part(aggregates)
    is_first_stage = not estimators.keys() & set(first_stage.blocks)
    if is_first_stage and first_stage.variables(STATE):
        yield "aggregator", first_stage, aggregates

    if linear := [name for name in estimators if program.parts[name].is_linear]:
        estimates = [Port(name, str(estimators[name].default_output)) for name in linear]
        yield "filter", part(estimates, lambda port: port.block not in linear), estimates

    name, outputs = controller_outputs(designed)
    seen = set[str]()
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


def _plant(designed: Plan, notes: list[str]) -> dict[str, Any]:
    """The agents as sampled, on their own states, with the covariances W and V of their noises."""
    program, outputs = designed.program, [Port(name, "y") for name in designed.rosters]
    view = program.network.view(outputs, lambda port: port.block not in designed.rosters)
    if not outputs or not all(program.parts[name].is_linear for name in view.blocks):
        notes += ["The plant is not exported, because it is not linear."] * bool(outputs)
        return {}
    size = sum(map(program.width, [*view.variables(STATE), *outputs]))
    if len(view.steps(program.horizon)) * size**2 > MOST_PLANT_ENTRIES:
        notes.append(f"The plant is not exported, because it has over {MOST_PLANT_ENTRIES:,} entries.")
        return {}
    part = linear_part(program, view, [*view.cuts, *view.variables(NOISE)], outputs, reduce=False)
    inputs = labels_of(designed, view.cuts)
    (B, w), (D, v) = (np.split(matrix, [len(inputs)], axis=-1) for matrix in (part.B, part.D))
    found = vars(replace(part, B=B, D=D)) | {"W": w @ transposed(w), "V": v @ transposed(v)}
    found |= {"inputs": np.array(inputs, str), "outputs": np.array(labels_of(designed, outputs), str)}
    return {f"plant_{key}": value for key, value in found.items()}


def _column_labels(designed: Plan, columns: Channels) -> dict[str, Any]:
    """The agent and the channel of y that each column of D takes, if its columns are measurements."""
    labels, agents = list[str](), list[str]()
    for segment in columns.segments:
        if segment.fold is None or not Channels((segment,)).matches(
            designed.channels(segment.fold.block, "y")
        ):
            return {}
        roster = designed.rosters[segment.fold.block]
        labels += labels_of(designed, [Port(segment.fold.block, "y")])
        names = [roster.name(agent) or f"agent {agent + 1}" for agent in range(len(roster.population))]
        agents += np.repeat(names, roster.population.measurements).tolist()
    return {"D_inputs": np.array(labels, str), "D_agents": np.array(agents, str)}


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
