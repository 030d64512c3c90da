"""`new`, `list` and `schema`: help with writing scenarios."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from dpblocks.base.errors import InputError, suggest
from dpblocks.cli import options, output


def new(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")] = Path("scenario.yaml"),
    example: Annotated[
        str, typer.Option("--from", metavar="NAME", help="The bundled scenario to copy.")
    ] = "starter",
    force: options.Force = False,
) -> None:
    """Write a short, commented scenario to start from."""
    from dpblocks.base.files import write_all
    from dpblocks.graphs.scenario.includes import bundled
    from dpblocks.graphs.scenario.scenario import load

    if example not in bundled():
        raise InputError(f"there is no bundled scenario {example!r}", cure=suggest(example, bundled()))
    scenario = load(bundled()[example])
    path = path if path.suffix or path.is_dir() else path.with_suffix(".yaml")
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


COMMANDS = {"new": new, "list": list_, "schema": schema}
