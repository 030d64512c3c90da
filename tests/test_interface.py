"""A program written against a release keeps working: the interface may only grow."""

import contextlib
import json
from pathlib import Path

import pytest

from support.harness.interface import interface

RELEASED = json.loads((Path(__file__).parent / "formats" / "interface_v1.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("interface")):
        return interface()


def breaks(old, new):
    """The arguments for which a call that worked with the old signature fails, or means something else."""
    places = {name: place for place, (name, _, _) in enumerate(new)}
    broken = [name for name, kind, default in new if default is None and "VAR" not in kind]
    for place, (name, kind, default) in enumerate(old):
        if name not in places or (kind != "KEYWORD_ONLY" and [name, kind] != [*new, [0, 0]][place][:2]):
            return [name]
        if default is None:
            broken = [other for other in broken if other != name]
        elif new[places[name]][2] != default:
            broken.append(name)
    return broken


def test_the_released_interface_is_all_still_there(today):
    signatures = today["signatures"]
    assert [name for name in RELEASED["signatures"] if name not in signatures] == []
    broken = {name: breaks(old, signatures[name]) for name, old in RELEASED["signatures"].items()}
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}
    assert sorted(set(RELEASED["flags"]) - set(today["flags"])) == []
    lost = {command: set(keys) - set(today["json"][command]) for command, keys in RELEASED["json"].items()}
    assert {command: keys for command, keys in lost.items() if keys} == {}


def test_a_changed_signature_would_be_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "None"]]) == []
    assert breaks([a, b], [b, a]) == ["a"]
    assert breaks([a, b], [a]) == ["b"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c"]


def test_the_type_that_the_seir_example_imports_stays_where_it_is():
    from dpblocks.theory.arrays import Array

    assert "float64" in str(Array)
