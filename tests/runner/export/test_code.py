"""Exported C and FMUs give the control that a simulation logged."""

import ctypes
import re
import shutil
import subprocess
import zipfile
from functools import cache

import numpy as np
import pytest
from fmpy import read_model_description, simulate_fmu
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

import dpblocks as dp

from support.cases.tracking_loops import loop
from support.harness.cli import dpblocks

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
SUM = dp.Aggregator(D="ones")
CASES = {
    "lqg": lambda: dp.load("lqg").topologies["two_stage"],
    "tracking_lqg": lambda: dp.load("tracking", {"n": 30}).topologies["lqg"],
    "tracking_pid": lambda: dp.load("tracking", {"blocks.pid.upper": 0.05}).topologies["pid"],
    "limits": lambda: loop(
        "lqr -> clip -> out", clip=dp.Saturation(upper=0.5), lqr={"integral": 0.1}, mix=SUM
    ),
    "anti_windup": lambda: loop(lqr={"integral": 0.1, "lower": -0.4, "upper": 0.5}, mix=SUM),
    "horizon": lambda: loop(horizon=6, mix=SUM),
    "held": lambda: loop("lqr -> hold -> out", hold=dp.SampleHold(period=3), mix=SUM),
    "forecast": lambda: loop("forecast -> weather", forecast=dp.Sine(period=9), mix=SUM),
    "one_source_twice": lambda: loop("wanted -> plant.d", mix=SUM),
    "dense": lambda: dp.load("fleet", {"n": 20}).topologies["input_perturbation"],
    "noise_last": lambda: dp.load("demand_response").topologies["output_perturbation"],
}


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """A case's plan, and a function from labels to their logged values, with axes (step, channel)."""

    @cache
    def run(case):
        plan = dp.plan(CASES[case]())
        steps = 150 if plan.diagram.horizon is None else plan.diagram.horizon + 1
        path = dp.run(plan.diagram, tmp_path_factory.mktemp("log") / "log.h5", runs=1, steps=steps, log="all")
        with dp.open_log(path) as log:
            signals = {name.replace(".", "_"): np.asarray(log.signal(name))[0] for name in plan.signals}

        def values(labels):
            pairs = (label.rstrip("]").split("[") for label in labels)
            return np.column_stack([signals[signal][:, int(channel)] for signal, channel in pairs])

        return plan, values

    return run


def compiled(path):
    """The labels in the header, and a function that steps the compiled code through some inputs."""
    subprocess.run([*STRICT, "-o", path.with_suffix(".so"), path], check=True)
    library, header = ctypes.CDLL(str(path.with_suffix(".so"))), path.with_suffix(".h").read_text()
    name, rows = re.search(r"} (\w+)_state;", header)[1], int(re.search(r"memory\[(\d+)]", header)[1])
    inputs, outputs = (re.findall(rf" {side}\[\d+]  (.*)", header) for side in ("inputs", "outputs"))

    def run(values):
        state, found = np.full(rows + 1, np.nan), np.empty((len(values), len(outputs)))
        getattr(library, f"{name}_init")(state.ctypes)
        for given, result in zip(np.ascontiguousarray(values), found, strict=True):
            getattr(library, f"{name}_step")(state.ctypes, given.ctypes, result.ctypes)
        return found

    return inputs, outputs, run


def assert_matches(found, wanted):
    assert np.ptp(wanted) > 0.01
    assert_allclose(found, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_c_gives_the_logged_outputs(logged, tmp_path, case):
    plan, values = logged(case)
    assert dp.export(plan, tmp_path / "ctrl.c") == []
    inputs, outputs, run = compiled(tmp_path / "ctrl.c")
    assert inputs[0] == "noise[0]"
    assert_matches(run(values(inputs)), values(outputs))
    if case in ("limits", "tracking_pid", "anti_windup"):
        assert 0.05 < np.mean(values(outputs) == values(outputs).max()) < 0.99  # the limit is met, and left
    if case == "horizon":
        assert np.isnan(run(np.ones((9, len(inputs))))[:, 0]).tolist() == [False] * 7 + [True] * 2
    if case in ("tracking_lqg", "forecast", "one_source_twice"):
        dp.export(plan, tmp_path / "ctrl.npz")
        assert inputs == list(np.load(tmp_path / "ctrl.npz")["controller_inputs"])


@pytest.mark.parametrize("case", list(CASES)[:4])
def test_the_fmu_is_valid_and_gives_the_logged_outputs(logged, tmp_path, case):
    (plan, values), path = logged(case), str(tmp_path / "my unit.fmu")
    assert dp.export(plan, path) == []
    assert validate_fmu(path) == []
    model, h = read_model_description(path), plan.diagram.sample_time
    inputs, outputs = (
        [v for v in model.modelVariables if v.causality == side] for side in ("input", "output")
    )
    given, wanted = (values([v.name for v in side]) for side in (inputs, outputs))
    zipfile.ZipFile(path).extractall(tmp_path / "unit")
    subprocess.run([*STRICT, "-o", tmp_path / "again.so", tmp_path / "unit/sources/fmi2.c"], check=True)
    unit = FMU2Slave(guid=model.guid, unzipDirectory=str(tmp_path / "unit"), modelIdentifier="my_unit")
    unit.instantiate()
    for pieces in (1, 3):  # an importer may take shorter steps, and set the inputs between samples
        unit.setupExperiment(startTime=0.1)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        before, after = [], []
        for t, row in enumerate(given):
            for piece in range(pieces):
                unit.setReal([v.valueReference for v in inputs], row + 100 * piece)
                before.append(unit.getReal([v.valueReference for v in outputs]))
                unit.doStep(0.1 + (t + piece / pieces) * h, h / pieces)
                after.append(unit.getReal([v.valueReference for v in outputs]))
        assert_matches(np.array([before, after]), np.array([wanted.repeat(pieces, axis=0)] * 2))
        unit.reset()
    unit.freeInstance()
    table = np.rec.fromarrays(
        [h * np.arange(len(given)), *given.T], names=["time", *(v.name for v in inputs)]
    )
    result = simulate_fmu(path, input=table, stop_time=20 * h, output_interval=h)
    assert_matches(result[outputs[0].name][1:21], wanted[:20, 0])  # FMPy records a step's outputs at its end


def test_without_a_compiler_the_fmu_has_its_sources(logged, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    (note,) = dp.export(logged("limits")[0], tmp_path / "unit.fmu")
    assert "only its sources" in note
    assert validate_fmu(str(tmp_path / "unit.fmu")) == []


class Squash(dp.Block):
    def output(self, step, port):
        return np.tanh(step.input)


@pytest.mark.parametrize("suffix", [".c", ".fmu"])
@pytest.mark.parametrize("block", [Squash(), dp.Dropout(probability=0.1)])
def test_what_cannot_be_exported_is_refused_by_name(tmp_path, block, suffix):
    with pytest.raises(dp.InputError, match="'odd' cannot be exported"):
        dp.export(loop("lqr -> odd -> out", odd=block, mix=SUM), tmp_path / f"ctrl{suffix}")
    assert not list(tmp_path.iterdir())


def test_a_users_text_stays_text(tmp_path):
    text = 'é*/ ??/<&"\\'
    built = loop("sollwärt -> lqr.reference", sollwärt=dp.Constant(value=1), mix=SUM)
    built = dp.Diagram(built.blocks, built.wires, built.privacy, time_unit=text)
    dp.export(built, tmp_path / "2nd-try.c")
    assert compiled(tmp_path / "2nd-try.c")[0] == ["noise[0]", "sollw<U+00E4>rt[0]"]
    assert dp.export(built, tmp_path / "unit.fmu") == []
    model = read_model_description(str(tmp_path / "unit.fmu"))
    assert model.modelVariables[1].name == "sollwärt[0]"
    assert text in model.description


def test_the_command_replaces_no_header_unasked(tmp_path):
    (tmp_path / "ctrl.h").write_text("mine")
    assert "ctrl.h exists" in dpblocks("design", "lqg", "--export", tmp_path / "ctrl.c").err
    assert "cannot portably include" in dpblocks("design", "lqg", "--export", tmp_path / 'a"b.c').err
    assert dpblocks("design", "lqg", "--export", tmp_path / "ctrl.c", "--force").status == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ctrl.c", "ctrl.h"]
