"""The folders import each other in one order, and the manual names all that is public."""

import ast
import re
from pathlib import Path

import pytest

import dpblocks

ROOT = Path(__file__).parent.parent
# Each folder with its sub-packages. Either may import only from those before it.
ORDER = {
    "base": [],
    "theory": ["linalg", "kalman", "adaptive", "systems"],
    "design": ["problem", "gradients", "solvers", "memory"],
    "blocks": ["parameters", "library"],
    "tabular": ["parameters", "records"],
    "graphs": ["topology", "program", "privacy", "passes", "compile", "scenario"],
    "runner": ["log", "kernel", "engine", "monte_carlo", "audit", "records", "release", "recorded"],
    "analysis": ["style", "results", "plots", "diagrams"],
    "editor": [],
    "cli": [],
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def out_of_order(path, name):
    """Whether the module at this path, from the root, may not import this dotted name."""
    folder, package = path.parts[:2]
    other, inner = [*name.split("."), "", ""][1:3]
    if other != folder:
        return other not in [*list(ORDER)[: list(ORDER).index(folder)], "scenarios"]
    order = ORDER[folder]
    return package in order and inner in order and order.index(inner) > order.index(package)


@pytest.mark.parametrize("folder", ORDER)
def test_a_package_imports_only_from_those_before_it(folder):
    paths = [path.relative_to(ROOT) for path in (ROOT / folder).rglob("*.py")]
    assert {path.parts[1] for path in paths if path.parts[2:]} == set(ORDER[folder])
    used = {(path, name) for path in paths for name in imported(ROOT / path) if name.startswith("dpblocks")}
    assert sorted((str(path), name) for path, name in used if out_of_order(path, name)) == []


def test_an_import_from_a_later_package_would_be_noticed():
    path = Path("graphs/passes/metric/metric.py")
    assert out_of_order(path, "dpblocks.graphs.compile.plan.Plan")
    assert out_of_order(path, "dpblocks.runner.log.format")
    assert not out_of_order(path, "dpblocks.graphs.topology.ports.Port")


def test_every_public_name_is_there_and_documented():
    """A name counts only as a whole word of code, so that `run` is not found in "running" or in prose."""
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))
    named = set(re.findall(r"(?:`|\bdp\.|\bdpblocks\.)(\w+)(?=[`(.):])", manual))
    assert [name for name in dpblocks.__all__ if not getattr(dpblocks, name).__doc__] == []
    assert [name for name in dpblocks.__all__ if name not in named] == []
