"""The compiled kernel against plain block-by-block stepping."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library.pid import PID
from dpblocks.runner.engine import batch as batching
from dpblocks.runner.engine import fusing
from dpblocks.runner.kernel import interpreter, tape
from dpblocks.runner.monte_carlo import job, simulation

from support.cases.random_diagrams import random_diagram
from support.cases.small_diagrams import agents, diagram
from support.cases.studies import by_reference, prepared, simulated
from support.cases.varied_diagrams import varied_diagram


def assert_equal_to_reference(study, folder, runs, steps):
    steps = steps if study.horizon is None else study.horizon + 1
    signals, loss = by_reference(dp.plan(study), runs, steps)
    found = simulated(study, folder, runs=runs, steps=steps, burn_in=2, log="all", workers=1)
    for name, signal in signals.items():
        assert found[f"signals/{name}"] == pytest.approx(signal, abs=1e-9 * (1 + abs(signal).max())), name
    if loss is not None:
        (metric,) = (values for name, values in found.items() if name.startswith("metrics/"))
        assert metric == pytest.approx(loss[:, 2:].mean(axis=1), rel=1e-7)
        assert found["by_step/loss_mean"] == pytest.approx(loss.mean(axis=0), rel=1e-6, abs=1e-9)
        if runs > 1:
            assert found["by_step/loss_std"] == pytest.approx(loss.std(axis=0, ddof=1), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_random_diagrams(seed, linear, tmp_path):
    study = random_diagram(seed, linear=linear)
    assert_equal_to_reference(study, tmp_path, 3, 12)


@pytest.mark.parametrize("seed", range(12, 24))
def test_random_diagrams_taken_for_large_ones(seed, tmp_path, monkeypatch):
    """Dense products, all stages or none, many batches, and tasks and segments of a few steps."""
    for module, name, value in [
        (tape, "DENSE_FROM", 0),
        (fusing, "ROW_COST", (-1e9, 1e9)[seed % 2]),
        (interpreter, "TILE_VALUES", 100),
        (batching, "BATCH_VALUES", 1),
        (batching, "BLOCK_COST", 1),
        (simulation, "TASK_COST", 1),
        (job, "SEGMENT", 5),
    ]:
        monkeypatch.setattr(module, name, value)
    study = random_diagram(seed, linear=seed % 3 > 0)
    assert_equal_to_reference(study, tmp_path, 7, 12)


@pytest.mark.parametrize("seed", range(16))
def test_diagrams_outside_the_papers_model(seed, tmp_path):
    assert_equal_to_reference(varied_diagram(seed), tmp_path, 3, 12)


@pytest.mark.parametrize("runs", [1, 2, 5, 16, 33, 70])
def test_any_number_of_runs(runs, tmp_path):
    assert_equal_to_reference(dp.load("lqg").topologies["two_stage"], tmp_path, runs, 6)


def test_a_periodic_block_and_a_marginal_plant(tmp_path):
    plant = dp.Agent(count=2, A=[[1, 1], [0, 1]], C=[1, 0], W=[[0.25, 0.5], [0.5, 1]], V=1, rho=1)
    study = diagram(
        "plant.y -> mix -> noise -> filter -> total -> hold -> out",
        plant=plant,
        mix=dp.Aggregator(D={"each": 1}),
        total=dp.Readout(L={"each": [1, 0]}),
        hold=dp.SampleHold(period=3),
    )
    assert_equal_to_reference(study, tmp_path, 1, 700)


@pytest.mark.parametrize(
    ("name", "settings", "topology"),
    [
        ("fleet", {"n": 400, "mix.D": "{each: 1}"}, "two_stage"),
        ("fleet", {"n": 100}, "two_stage"),
        ("scalar", {"n": 3000}, "two_stage"),
        ("scalar", {"n": 3000}, "input_perturbation"),
    ],
)
def test_large_populations_keep_their_structure(name, settings, topology, tmp_path):
    study = dp.load(name, settings).topologies[topology]
    assert prepared(study).assembly.cost < 300 * settings["n"]
    assert_equal_to_reference(study, tmp_path, 2, 5)


@pytest.mark.parametrize(
    "block",
    [
        dp.Saturation(lower=-0.3, upper=0.5),
        dp.Saturation(upper=0.1),
        dp.Dropout(probability=0.3),
        dp.Dropout(probability=0.3, hold=True),
        dp.Dropout(probability=0),
        dp.SampleHold(period=3),
        PID(P=0.5, I=0.4, D=0.2, lower=-0.6, upper=0.4),
        PID(I=0.4, lower=-0.2),
    ],
    ids=repr,
)
def test_the_librarys_nonlinear_blocks_run_inside_the_kernel(block, tmp_path):
    study = diagram("plant.y -> noise -> filter -> own -> total -> out", own=block)
    assert prepared(study).assembly.calls == 0
    assert_equal_to_reference(study, tmp_path, 5, 20)


def test_a_subclass_keeps_its_own_code(tmp_path):
    class Softer(dp.Saturation):
        def output(self, step, port):
            return super().output(step, port) * (step.t % 2)

    study = diagram("plant.y -> noise -> filter -> own -> total -> out", own=Softer(upper=0.1))
    assert prepared(study).assembly.calls == 1
    assert_equal_to_reference(study, tmp_path, 40, 5)


class Jitter(dp.Block):
    """Has a state, draws, two inputs and two outputs, one of which breaks a loop."""

    inputs = ("in", "back")
    outputs = ("out", "held")

    def width(self, output, site):
        return 1

    def states(self, site):
        return 1

    def draws(self, site):
        return 3

    def feedthrough(self, output):
        return ("in",) if output == "out" else ()

    def output(self, step, port):
        return step.state if port == "held" else np.tanh(step.input) + step.noise[:, 2:] + step.t

    def update(self, step):
        return np.sin(step.inputs["back"] + step.state) + step.noise[:, :1]


def test_a_users_block_between_fused_parts(tmp_path):
    wires = "plant.y -> noise -> filter -> total -> own -> out", "own.held -> half -> own.back"
    study = diagram(
        *wires,
        "own.held -> plant.u",
        "own.held -> filter.u",
        plant=agents(B=1),
        own=Jitter(),
        half=dp.Gain(K=0.5),
    )
    assert_equal_to_reference(study, tmp_path, 4, 9)
