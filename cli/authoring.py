"""`new`, `list` and `schema`: help with writing scenarios."""

from __future__ import annotations

import json
import shlex
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from dpblocks.base.errors import InputError, suggest
from dpblocks.base.files import require_suffix
from dpblocks.cli import options, output


def new(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")] = Path("scenario.yaml"),
    example: Annotated[
        str | None,
        typer.Option("--from", metavar="NAME", help="The bundled scenario to copy. [default: starter]"),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Write a scenario that publishes its total.")
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="The table's times. Repeat it for a year and a week."),
    ] = None,
    agent: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The agents' codes, in a long table.")
    ] = None,
    value: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="The values to add up. Repeatable.")
    ] = None,
    person: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The person's id, if each row is one event.")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Publish a column for each of its values, and the total."),
    ] = None,
    missing: Annotated[
        float | None, typer.Option(metavar="P", help="Fill in lost reports, of which you expect this share.")
    ] = None,
    epsilon: Annotated[float | None, typer.Option(metavar="E", help="The budget's epsilon.")] = None,
    delta: Annotated[float | None, typer.Option(metavar="D", help="The budget's delta.")] = None,
    rho: Annotated[
        float | None, typer.Option(metavar="R", help="The largest change to hide. [default: 1]")
    ] = None,
    period: Annotated[
        list[float] | None,
        typer.Option(metavar="P", help="The steps in a season. Repeatable. [default: by the step]"),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="data.KEY=VALUE", help="More on how to read the table. Repeatable."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Write a short, commented scenario to start from, or one that publishes the total of a table."""
    path = path if path.suffix or path.is_dir() else path.with_suffix(".yaml")
    require_suffix(path, "a scenario", ".yaml", ".yml", ".txt")
    needed = {"--time": time, "--epsilon": epsilon, "--delta": delta}
    if data is None:
        flags: dict[str, object] = needed | {
            "--agent": agent,
            "--value": value,
            "--person": person,
            "--rho": rho,
        }
        flags |= {"--period": period, "--set": settings, "--by": by, "--missing": missing}
        if given := [flag for flag, one in flags.items() if one is not None]:
            raise InputError(f"{given[0]} needs --data, the table")
        _copy_example(example or "starter", path, force)
        return
    if example is not None:
        raise InputError("--from does not go with --data")
    if time is None or epsilon is None or delta is None:
        raise InputError(f"--data needs {' and '.join(flag for flag, one in needed.items() if one is None)}")
    from dpblocks.graphs.scenario.from_table import TableFlags, write_for_table

    keys = options.pairs(settings, "--set")
    request = TableFlags(
        data, time, epsilon, delta, agent, value or (), person, rho, period or (), keys, by, missing
    )
    for note in write_for_table(request, path, force):
        output.warn(f"Note: {note}")
    files = shlex.join([str(path), "--data", str(data)])
    output.say(f"Wrote {path}. Compare its topologies, and then publish with one:")
    output.say(f"  dpblocks run {files}\n  dpblocks release {files} --topology two_stage --out total.csv")


def _copy_example(example: str, path: Path, force: bool) -> None:
    from dpblocks.base.files import write_all
    from dpblocks.graphs.scenario.includes import bundled
    from dpblocks.graphs.scenario.scenario import load

    if example not in bundled():
        raise InputError(f"there is no bundled scenario {example!r}", cure=suggest(example, bundled()))
    scenario = load(bundled()[example])
    beside = {path.with_name(name): raw for name, raw in scenario.files.items()}
    if (table := bundled()[example].with_suffix(".csv")).exists():
        beside[path.with_name(table.name)] = table.read_bytes()
    write_all(beside | {path: scenario.text.encode()}, force)
    output.say(f"Wrote {path}. Try: dpblocks run {path}")


def list_(
    name: Annotated[str | None, typer.Argument(metavar="[TYPE]", help="A block type to describe.")] = None,
    plugins: options.Plugins = None,
    as_json: options.Json = False,
) -> None:
    """List the bundled scenarios, and the blocks with their ports and parameters."""
    from dpblocks.graphs.scenario.catalogue import block_facts, scenario_facts

    blocks = block_facts(plugins or ())
    if name is not None and name not in blocks:
        raise InputError(f"there is no block type {name!r}", cure=suggest(name, blocks))
    if name is not None:
        output.print_json({"blocks": {name: blocks[name]}}) if as_json else _describe(name, blocks[name])
    elif as_json:
        output.print_json({"scenarios": scenario_facts(), "blocks": blocks})
    else:
        rows = [(key, facts["description"]) for key, facts in scenario_facts().items()]
        output.print_table(("scenario", "description"), rows)
        output.say()
        keys = ("inputs", "outputs", "parameters")
        table = [(key, *(" ".join(facts[part]) or "-" for part in keys)) for key, facts in blocks.items()]
        output.print_table(("block", *keys), table)
        output.say("\n'dpblocks list TYPE' explains a block and each of its parameters.")


def schema(plugins: options.Plugins = None, as_json: options.Json = True) -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from dpblocks.graphs.scenario.catalogue import block_types
    from dpblocks.graphs.scenario.schema import json_schema

    classes = {name: kind for name, kind in block_types(plugins or ()).items() if isinstance(kind, type)}
    print(json.dumps(json_schema(classes), indent=2))


def _describe(name: str, facts: Mapping[str, Any]) -> None:
    output.say(f"{name}\n\n{facts['description']}\n")
    for key in ("inputs", "outputs"):
        ports = [port + " (optional)" * (port in facts.get(f"optional_{key}", ())) for port in facts[key]]
        output.say(f"{key.capitalize()}: {', '.join(ports) or 'none'}")
    if facts["parameters"]:
        output.say("\nParameters:")
    for key, about in facts["parameters"].items():
        default = "optional" if about["default"] is None else f"default {json.dumps(about['default'])}"
        notes = [about["kind"]] * (about["kind"] != "other") + ["required" if about["required"] else default]
        output.say(f"  {key} ({', '.join(notes)})")
        if about["meaning"]:
            output.say(
                textwrap.fill(about["meaning"], 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
            )
