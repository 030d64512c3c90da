"""Scenario files as people save them, and files past the limits."""

import json
import os
from pathlib import Path

import pytest
from ruamel.yaml import YAML

import dpblocks as dp
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.scenario.yaml_document import parse

from support.cases.scenario_files import TEXT, altered, predicted, refusal, written

TREE = YAML(typ="safe", pure=True).load(TEXT)


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "  \n\n").encode(),
        TEXT.replace("  ", "\N{NO-BREAK SPACE} ").replace("->", "\N{RIGHTWARDS ARROW}").encode(),
        f"# A title\n---\n{TEXT}...\n".encode(),
        altered(("V: 0.25", "V: 0,25"), ("version: 1\n", ""), ("{each: 1}", "{each:1}")).encode(),
        altered(("[[0.9, 0.1], [0, 0.5]]", "[[0.9,0.1], [0,0.5]]"), ("count: n", "count: 02")).encode(),
        json.dumps(TREE, indent="\t").encode(),
        json.dumps(TREE, separators=(",", ":")).encode(),
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, raw):
    other = written(tmp_path, raw, "other.yaml")
    assert predicted(other) == predicted(written(tmp_path))
    assert dp.load(other).description == "Zwei Zähler."


@pytest.mark.parametrize("name", bundled())
def test_the_tree_is_that_of_a_full_yaml_reader(name):
    text = bundled()[name].read_text(encoding="utf-8")
    assert parse(text, name).tree == YAML(typ="safe", pure=True).load(text)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("epsilon: 1,", "epsilon: 0,5,", 3, "decimal comma"),
        ("[0.9, 0.1]", "[0,9, 0,1]", 9, "decimal comma"),
        ("[0.9, 0.1]", "[0,9; 0,1]", 9, "decimal comma"),
        ("C: [1, 0]", "C: [1,05]", 10, "decimal comma"),
        ("C: [1, 0]", "C: [1; 0]", 10, "semicolons"),
        ("C: [1, 0]", "C: [1 0]", 10, "spaces"),
        ("V: 0.25", "V: 2,500", 12, "thousands"),
        ("version: 1", "My study\nversion: 1", 1, "title"),
        ("    rho", "\trho", 13, "tabs"),
        ("    rho", "   rho", 13, "indentation"),
        ("C: [1, 0]", "C: [1, 0", 11, "from line 10"),
        ("Zwei", "Note: zwei", 2, "quotes"),
        ("V: 0.25", "V: !!python/object/apply:os.getcwd []", 12, "tags"),
        ("V: 0.25", "V: *missing", 12, "anchor"),
        ("V: 0.25", "V: .nan", 12, "'.nan'"),
        ("run:", "---\nrun:", 23, "second document"),
        ("version: 1", "version: 2", 1, "Upgrade"),
    ],
)
def test_an_ambiguous_or_broken_form_is_named(tmp_path, old, new, line, words):
    first = refusal(written(tmp_path, altered((old, new)))).each()[0]
    assert (first.place.line, words in str(first)) == (line, True), str(first)


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(30))
TOWER = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [[[[*a{n}]]]]\n" for n in range(300))


@pytest.mark.parametrize(
    "text",
    [
        LAUGHS,
        TOWER,
        "a: " + "[" * 100_000,
        TEXT + "#" * 2_000_000,
        altered(("n: 2", "n: 1e12")),
        altered(("steps: 20", "steps: 1e15")),
        altered(("runs: 4", "runs: 1e15")),
        altered(("n: 2", "n: " + "1 + " * 1000 + "1")),
        TEXT + "horizon: 1e9",
        TEXT + f"sweep: {{n: {[*range(1, 200)]}, privacy.epsilon: {[*range(1, 200)]}}}",
    ],
    ids=range(10),
)
def test_input_past_a_limit_is_refused_with_the_limit(tmp_path, text):
    message = str(refusal(written(tmp_path, text)))
    assert any(words in message for words in ("limit", "must be from", "may have", "from 0 to")), message


@pytest.mark.parametrize("value", ["9**9**9", "__import__('os').getcwd()", "9" * 5000, "1e999"], ids=range(4))
def test_an_expression_is_never_run(tmp_path, value):
    assert refusal(written(tmp_path, altered(("V: 0.25", f"V: {value}")))).place.line == 12


@pytest.mark.parametrize(
    ("raw", "words"), [(b"", "is empty"), (b"- 1\n", "expected keys"), (b"\x89HDF\r\n\x1a\n\0\0", "HDF5")]
)
def test_another_kind_of_file(tmp_path, raw, words):
    assert words in str(refusal(written(tmp_path, raw)))


def test_a_pipe_or_a_folder_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "not a file" in str(refusal(written(tmp_path, altered(("V: 0.25", "V: {file: pipe}")))))
    assert "not a file" in str(refusal(tmp_path))


def test_version_1_opens_whole():
    scenario = dp.load(Path(__file__).parents[2] / "formats" / "scenario_v1.yaml")
    assert sorted(scenario.files) == ["scenario_v1_parts.yaml", "scenario_v1_variance.csv"]
    assert (scenario.run.log, scenario.run.log_every, scenario.data.agent) == (
        ("plant.x", "stage"),
        2,
        "meter",
    )
    assert [values for values, _ in scenario.points()] == [{"half": 1}, {"half": 2}]
    plans = {name: dp.plan(diagram) for name, diagram in scenario.topologies.items()}
    assert plans["summed"].sigma == pytest.approx(2 * dp.Privacy(0.5, 0.05, "kappa").multiplier)
    assert plans["no_privacy"].predicted < plans["two_stage"].predicted < plans["summed"].predicted
    assert [plan.signals["plant.x"].width for plan in plans.values()] == [10] * 3


@pytest.mark.parametrize("anchored", ["{}", "[[{}]]", "{{? {}: 1}}"], ids=["text", "nested", "key"])
def test_many_aliases_of_a_long_text_are_refused_wherever_yaml_is_read(tmp_path, anchored):
    value = f"[&a {anchored.format('x' * 20_000)}{', *a' * 5000}]"
    (tmp_path / "library.yaml").write_text(f"subsystems: {value}")
    for text, settings in [
        (f"{TEXT}layout: {value}", {}),
        (f"{TEXT}include: library.yaml", {}),
        (TEXT, {"description": value}),
    ]:
        (tmp_path / "s.yaml").write_text(text)
        with pytest.raises(dp.InputError, match="too much text, with aliases written out"):
            dp.load(tmp_path / "s.yaml", settings)
    assert len(parse(value.replace(", *a", "", 4990), "few").tree) == 11
