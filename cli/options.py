"""The arguments that several commands share. Only typer is imported here, to keep --help quick."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dpblocks.base.errors import InputError, quote

if TYPE_CHECKING:
    from dpblocks.graphs.scenario.scenario import Scenario


class SolverName(StrEnum):
    auto = "auto"
    sdp = "sdp"
    direct = "direct"


ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A file, or a bundled name.")]
LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="An HDF5 log written by 'run'.")]
Topologies = Annotated[
    list[str] | None, typer.Option("--topology", metavar="NAME", help="Only this topology. Repeatable.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting: n=1000, privacy.epsilon=0.5. Repeatable."
    ),
]
Sweeps = Annotated[
    list[str] | None,
    typer.Option("--sweep", metavar="KEY=A,B,...", help="Try each value of a setting. Repeat it for a grid."),
]
Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE.py", help="Run this file for its block types.")
]
Solver = Annotated[SolverName, typer.Option(help="How to find an optimal D.")]
Gap = Annotated[float | None, typer.Option(metavar="G", help="The relative gap to prove. [default: 1e-4]")]
Vary = Annotated[
    str | None, typer.Option(metavar="KEY", help="The setting to search for --target: privacy.epsilon, n.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing output file.")]
# Pictures replace earlier ones anyway, but a script that passes --force to every command should work.
UnneededForce = Annotated[bool, typer.Option("--force", hidden=True)]


def open_scenario(
    source: str,
    topologies: list[str] | None,
    settings: list[str] | None,
    plugins: list[Path] | None,
    sweeps: list[str] | None = None,
    *,
    checked: bool = True,
) -> Scenario:
    """The scenario that a command's shared arguments describe. Its cheap checks come before any long design."""
    from dpblocks.cli.output import warn
    from dpblocks.graphs.scenario.includes import bundled
    from dpblocks.graphs.scenario.scenario import load

    if source in bundled() and not Path(source).is_file() and Path(f"{source}.yaml").is_file():
        warn(f"This is the bundled scenario '{source}'. For the file here, write {source}.yaml.")
    scenario = load(source, pairs(settings, "--set"), plugins=plugins or ())
    scenario = scenario.only(topologies) if topologies else scenario
    if sweeps:
        scenario = scenario.with_sweep(pairs(sweeps, "--sweep"))
    if checked:
        scenario.check()
    return scenario


def refuse_settings(scenario: Scenario, section: str, why: str, *, swept: bool = True) -> None:
    """Refuse a setting in a section of the scenario that the command ignores, since it would have no effect.

    Without `swept` its sweeps are let through, as those of a file that is also meant for another command must be.
    """
    for key in (*scenario.settings, *(scenario.sweep if swept else ())):
        changes_rho = key.startswith(("data.limits", "data.person", "data.measurements"))
        if key.startswith(f"{section}.") and not (changes_rho and scenario.data and scenario.data.person):
            raise InputError(f"the setting {quote(key)} has no effect: {why}", cure="Remove it.")


def pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        key, equals, value = text.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise InputError(f"{flag} needs KEY=VALUE, not {text!r}")
        found[key.strip()] = value.strip()
    return found
