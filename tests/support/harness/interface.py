"""The public interface as plain data: names, arguments, attributes, flags and JSON keys.

To freeze a release, run this file there and keep what it prints in tests/formats/.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile

from typer.main import get_command

import dpblocks
import dpblocks.design
from dpblocks.cli.main import app, main

# Those that the manual names, of the objects that the public functions return.
ATTRIBUTES = {
    "plan": "metric predicted lower_bound notes guarantee D sigma singular_values arrays expected_by_step signals",
    "guarantee": "private mu epsilon delta agents",
    "scenario": "topologies run sweep description with_settings with_sweep only points of",
    "diagram": "blocks wires privacy horizon parameters private add wire rewire graph schedule",
    "drawing": "save svg dot mermaid",
    "log": "path name description topologies points finding summary differences signal signals metrics design "
    "plot draw report to_csv compare close",
}
COMMANDS = [
    "check scalar",
    "design lqg --topology two_stage",
    "design scalar --sweep n=2,3",
    "run scalar --runs 4 --steps 20 --burn-in 5 --out a.h5",
    "run scalar --runs 4 --steps 20 --burn-in 5 --seed 7 --out b.h5",
    "analyze a.h5",
    "compare a.h5 b.h5",
    "draw scalar",
    "audit starter --topology two_stage",
    "list Gain",
    "release clinics --data clinics.csv --topology two_stage --out o.csv",
    "run clinics --data clinics.csv --runs 2 --out c.h5",
]


def arguments(function):
    """Each argument's name, kind and default, or None if it must be given."""
    found = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else _default(one)] for one in found]


def _default(argument):
    is_plain = isinstance(argument.default, bool | int | float | str | tuple | None)
    return repr(argument.default) if is_plain else "..."


def signatures():
    found = {}
    for module in (dpblocks, dpblocks.design):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            found[key] = arguments(value) if name not in ("Site", "Scenario", "Design") else []
            if name == "Release":
                found |= {f"{key}.step": arguments(value.step)}
    return found


def attributes():
    scenario = dpblocks.load("scalar")
    diagram = scenario.topologies["two_stage"]
    plan = dpblocks.plan(diagram)
    with dpblocks.open_log("a.h5") as log:
        objects = {"plan": plan, "guarantee": plan.guarantee, "scenario": scenario, "diagram": diagram}
        objects |= {"drawing": dpblocks.draw(plan), "log": log}
        values = {
            f"{kind}.{name}": getattr(objects[kind], name)
            for kind, names in ATTRIBUTES.items()
            for name in names.split()
        }
    fields = {f"Design.{field.name}": [] for field in dataclasses.fields(dpblocks.design.Design)}
    return fields | {key: arguments(one) if inspect.isroutine(one) else [] for key, one in values.items()}


def flags():
    commands = get_command(app).commands
    return sorted(
        f"{name} {flag}"
        for name, command in commands.items()
        for option in command.params
        for flag in option.opts
        if flag.startswith("-")
    )


def key_paths(node, path=""):
    if isinstance(node, dict):
        return {found for key, one in node.items() for found in key_paths(one, f"{path}/{key}")} | {path}
    if isinstance(node, list):
        return {found for one in node for found in key_paths(one, path)} | {path}
    return {path}


def printed(command):
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main(command.split())
    return out.getvalue()


def interface():
    """It writes files in the current folder."""
    printed("new mine.yaml --from clinics")
    keys = {command: sorted(key_paths(json.loads(printed(f"{command} --json")))) for command in COMMANDS}
    return {"signatures": signatures() | attributes(), "flags": flags(), "json": keys}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(json.dumps(interface(), indent=1))
