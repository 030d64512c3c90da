"""The folders import each other in one order, and the manual names all that is public."""

import ast
import re
import subprocess
import sys
from functools import cache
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
    "runner": [
        "log",
        "kernel",
        "engine",
        "export",
        "monte_carlo",
        "audit",
        "records",
        "release",
        "recorded",
        "parties",
    ],
    "analysis": ["results", "plots", "diagrams"],
    "editor": [],
    "cli": [],
}


def imported(path):
    return names_in(ast.parse(path.read_text(encoding="utf-8")))


def names_in(tree):
    for node in ast.walk(tree):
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


@cache
def run_time_imports(path):
    """The dotted names that a file imports, other than for type annotations alone."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [one for one in tree.body if getattr(getattr(one, "test", None), "id", "") != "TYPE_CHECKING"]
    origins = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    return [*origins, *names_in(tree)]


def loaded_by(*modules):
    """The modules of dpblocks that these import, directly or not."""
    found, pending = set(), [f"dpblocks.{name}" for name in modules]
    while pending:
        name = pending.pop()
        path = ROOT.joinpath(*name.split(".")[1:]).with_suffix(".py")
        if name not in found and name.startswith("dpblocks.") and path.is_file():
            found.add(name)
            pending += run_time_imports(path)
    return {name.removeprefix("dpblocks.") for name in found}


POST_PROCESSING = [
    f"runner.release.{name}" for name in ("post_processing", "columns", "subtotals", "statement")
]


def test_post_processing_imports_neither_the_private_stage_nor_a_reader_of_tables():
    banned = ("runner.release.private_stage", "runner.release.opendp_noise", "tabular.")
    assert [name for name in loaded_by(*POST_PROCESSING) if name.startswith(banned)] == []
    control = loaded_by("runner.release.release")
    assert all(any(name.startswith(one) for name in control) for one in banned)


def test_the_private_stage_imports_no_design_no_seeded_noise_and_no_post_processing():
    banned = ("design.", "graphs.passes", "graphs.compile", "runner.kernel", "runner.records.intervals")
    loaded = loaded_by("runner.release.private_stage")
    assert "graphs.privacy.check" in loaded
    assert [name for name in loaded if name.startswith((*banned, *POST_PROCESSING))] == []


# Every file that the privacy checker imports, however indirectly. The guarantee rests on each of them.
CHECKER_MAY_IMPORT = {
    "base": ["errors"],
    "blocks": ["channels", "terms"],
    "graphs.program": ["interconnect"],
    "graphs.topology": ["ports"],
    "theory": ["arrays", "gaussian_dp", "population", "tolerances"],
    "theory.linalg": ["components", "detectability", "operators"],
    "theory.systems": [
        *("growth", "horizon_norm", "induced_norm", "lifting", "lumping"),
        *("minimal_realization", "reachable_parts", "steady_norm"),
    ],
}
# The classes of the values that it is handed, which it names only in annotations.
CHECKER_IS_HANDED = {
    "blocks.block",
    "blocks.library.agent",
    "blocks.library.privacy",
    "graphs.topology.wiring",
}
CHECKER = {f"graphs.privacy.{path.stem}" for path in (ROOT / "graphs/privacy").glob("[!_]*.py")}


def test_the_checker_imports_these_files_and_no_others():
    allowed = {f"{package}.{name}" for package, names in CHECKER_MAY_IMPORT.items() for name in names}
    assert loaded_by(*CHECKER) - CHECKER == allowed
    names = {name for path in (ROOT / "graphs/privacy").glob("*.py") for name in imported(path)}
    named = {
        name.rpartition(".")[0].removeprefix("dpblocks.") for name in names if name.startswith("dpblocks")
    }
    assert named - allowed - CHECKER == CHECKER_IS_HANDED


def test_the_manual_lists_the_files_on_which_the_guarantee_rests():
    page = (ROOT / "docs/explanation/trusted_code.md").read_text(encoding="utf-8")
    listed = {name.replace("/", ".") for name in re.findall(r"`((?!tests)[\w/]+)\.py`", page)}
    assert listed <= loaded_by(*listed)  # each exists
    stages = loaded_by("runner.release.private_stage", "runner.release.output", "tabular.records.reader")
    needed = {name for name in stages if name.startswith(("runner.", "tabular."))}
    assert (needed | loaded_by(*CHECKER) | CHECKER_IS_HANDED) - listed == set()
    assert listed.isdisjoint(loaded_by("design.solve") - loaded_by(*CHECKER, "base.files"))


def test_python_loads_nothing_else_for_the_checker():
    code = "import sys, dpblocks.graphs.privacy.check; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    own = {name.removeprefix("dpblocks.") for name in loaded if name.startswith("dpblocks.")}
    own -= {"base.display"}  # which the top-level package loads
    assert {name for name in own if not (ROOT / name.replace(".", "/")).is_dir()} == loaded_by(*CHECKER)


def test_an_indirect_import_would_be_noticed():
    """The pass that proposes the noise names no solver, but leads to one."""
    path = ROOT / "graphs/passes/noise_calibration.py"
    assert not any(name.startswith("dpblocks.design") for name in imported(path))
    assert "design.solve" in loaded_by("graphs.passes.noise_calibration")


@pytest.mark.parametrize(
    ("folder", "barred"),
    [("runner", ["graphs.passes"]), ("graphs/program", ["design", "graphs.passes"])],
)
def test_what_runs_a_design_imports_nothing_that_finds_one(folder, barred):
    used = {name for path in (ROOT / folder).rglob("*.py") for name in imported(path)}
    assert "dpblocks.graphs.topology.ports.Port" in used
    assert [name for name in used if name.startswith(tuple(f"dpblocks.{one}." for one in barred))] == []
