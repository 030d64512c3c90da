import ast
from pathlib import Path

import pytest

import dpblocks

ROOT = Path(__file__).parent.parent
ORDER = ["theory", "design", "blocks", "graphs", "runner", "analysis", "cli"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    allowed = {*ORDER[: ORDER.index(folder) + 1], "scenarios"}
    paths = list((ROOT / folder).rglob("*.py"))
    used = {(path.name, name) for path in paths for name in imported(path) if name.startswith("dpblocks")}
    assert used
    assert [(file, name) for file, name in used if name.split(".")[1] not in allowed] == []


def test_every_public_name_is_there_and_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))
    assert [
        name for name in dpblocks.__all__ if not getattr(dpblocks, name).__doc__ or name not in manual
    ] == []
