import json
import subprocess
import sys

import jsonschema
import pytest
from ruamel.yaml import YAML

from dpblocks.blocks.library import LIBRARY
from dpblocks.graphs.scenario.includes import bundled

from support.cases.scenario_files import altered
from support.harness.cli import dpblocks, topologies


def test_new_writes_a_scenario_that_runs_and_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dpblocks("new", "mine.yaml").status == 0
    found = topologies("run", "mine.yaml", "--runs", 8)
    assert found["two_stage"]["mean"] < found["input_perturbation"]["mean"]
    assert dpblocks("new", "mine.yaml", "--from", "lqg").status == 2
    assert "meters" in (tmp_path / "mine.yaml").read_text()
    assert dpblocks("new", "mine.yaml", "--from", "lqg", "--force").status == 0
    assert topologies("design", "mine.yaml")["two_stage"]["metric"] == "cost"


def test_new_copies_an_examples_table_too(tmp_path):
    assert dpblocks("new", tmp_path / "mine.yaml", "--from", "clinics").status == 0
    assert topologies(
        "run", tmp_path / "mine.yaml", "--data", tmp_path / "clinics.csv", "--out", tmp_path / "log.h5"
    )


def test_list_describes_scenarios_and_blocks():
    listed = json.loads(dpblocks("list", "--json").out)
    assert listed["scenarios"]["lqg"]["topologies"] == ["two_stage", "input_perturbation", "no_privacy"]
    assert set(listed["blocks"]) >= {*LIBRARY, "SEIR"}
    assert (listed["blocks"]["Agent"]["inputs"][0], listed["blocks"]["Agent"]["outputs"]) == ("u", ["y", "x"])
    steps = listed["blocks"]["Delay"]["parameters"]["steps"]
    assert (steps["required"], steps["default"], steps["kind"]) == (False, 1, "integer")
    assert "estimate prior innovation" in dpblocks("list").out
    assert "Q_final" in dpblocks("list", "LQRGain").out
    assert "'Saturation'?" in dpblocks("list", "saturate").err


def test_every_parameter_of_the_library_is_explained():
    blocks = json.loads(dpblocks("list", "--json").out)["blocks"]
    parameters = [(name, *entry) for name in LIBRARY for entry in blocks[name]["parameters"].items()]
    assert [(name, key) for name, key, about in parameters if not about["meaning"]] == []


def test_list_explains_parameters_from_docstrings_inherited_ones_too(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dpblocks as dp\n"
        "class Base(dp.Block):\n"
        "    'Clips.\\n\\nParameters:\\n    low, high: The limits,\\n        both included.'\n"
        "    low: float\n"
        "    high: float = 2.0\n"
        "class Mine(Base):\n"
        "    'Clips more.\\n\\nParameters:\\n    high: The ceiling.'\n"
    )
    plugin = ("--plugin", tmp_path / "mine.py")
    text = " ".join(dpblocks("list", "Mine", *plugin).out.split())
    assert text.endswith(
        "low (number, required) The limits, both included. high (number, default 2.0) The ceiling."
    )
    assert '"The ceiling."' in dpblocks("schema", *plugin).out


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(dpblocks("schema").out)
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def test_the_schema_admits_every_good_file(validator, request):
    for path in [*bundled().values(), request.config.rootpath / "tests/formats/scenario_v1.yaml"]:
        validator.validate(YAML(typ="safe", pure=True).load(path))


@pytest.mark.parametrize(
    "change",
    [("rho", "rhoo"), ("runs", "rnus"), ("{each: 1}", "{eahc: 1}"), (", D: {each: 1}", ""), ("wires", "w")],
)
def test_the_schema_catches_mistakes(validator, change):
    assert not validator.is_valid(YAML(typ="safe", pure=True).load(altered(change)))


def test_help_imports_nothing_heavy():
    code = "import sys; from dpblocks.cli.main import main; main(['--help']); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "typer" in modules
    assert not {"numpy", "scipy", "h5py", "networkx", "matplotlib", "pydantic"} & set(modules)
