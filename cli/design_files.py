"""The files that `design` writes: the optimal D for --save, and the whole design for --export."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dpblocks.base.errors import InputError
from dpblocks.cli import output

if TYPE_CHECKING:
    from dpblocks.graphs.compile.plan import Plan
    from dpblocks.graphs.scenario.scenario import Scenario


def check_destinations(scenario: Scenario, save: Path | None, export: Path | None, force: bool) -> None:
    """Refuse a file that cannot be written before the design, which may take long."""
    from dpblocks.base.files import check_destination

    if save is not None:
        if save.suffix.lower() not in (".npy", ".csv"):
            raise InputError(
                f"--save writes .npy or .csv, not {save.name!r}", cure="For .npz or .mat, use --export."
            )
        check_destination(save, force)
    if export is not None:
        from dpblocks.graphs.compile.export import check_export_path

        check_export_path(export, force)
        _exported_topology(scenario)


def save_aggregator(plans: Sequence[Plan], path: Path) -> None:
    import numpy as np

    from dpblocks.base.files import replacing

    found = [(plan, name) for plan in plans for name in plan.designs]
    if len(found) != 1:
        cure = "Choose one topology with --topology, and no sweep."
        raise InputError(
            f"--save needs exactly one optimal aggregator, and there are {len(found)}", cure=cure
        )
    plan, name = found[0]
    if (D := plan.arrays().get(f"{name}/D")) is None:
        raise InputError(f"'{name}' has memory, so it is not one matrix", cure="Use --export.")
    if D.ndim == 3 and path.suffix.lower() == ".csv":
        raise InputError(
            "this D changes from step to step, and a CSV file holds one matrix", cure="Use .npy."
        )
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, D) if path.suffix.lower() == ".npy" else np.savetxt(file, D, fmt="%.17g", delimiter=",")
    output.warn(f"Wrote {path}. Use it as 'D: {{file: {path}}}'.")


def export_design(plans: Mapping[str, Plan], scenario: Scenario, path: Path) -> None:
    from dpblocks.graphs.compile.export import export

    name = _exported_topology(scenario)
    if name not in plans:
        raise InputError(f"'{name}' does not meet the target, so there is no design to export")
    for note in export(plans[name], path, force=True):
        output.warn(note)
    output.warn(f"Wrote the design of '{name}' to {path}.")


def _exported_topology(scenario: Scenario) -> str:
    """The only topology, or else the only one with an optimal D."""
    from dpblocks.blocks.library.aggregator import Aggregator

    if len(scenario.points()) > 1:
        raise InputError(
            "--export writes one design, and a sweep has several", cure="Fix its values with --set."
        )
    diagrams = scenario.topologies
    optimal = [
        name
        for name, diagram in diagrams.items()
        if any(one.is_optimal for one in diagram.wiring.of_type(Aggregator).values())
    ]
    names = optimal or list(diagrams)
    if len(names) > 1:
        cure = f"Choose with --topology, from: {', '.join(diagrams)}."
        raise InputError("--export writes one design, and there are several topologies", cure=cure)
    return names[0]
