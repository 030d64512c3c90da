"""The fused engine against plain block-by-block stepping."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.engine import batching, fusing, products
from dpblocks.runner.engine.fusing import Fused
from dpblocks.runner.monte_carlo import job

from support.cases.random_diagrams import random_diagram
from support.cases.small_diagrams import TAIL, agents, diagram
from support.cases.studies import by_reference, simulated


def assert_equal_to_reference(study, folder, runs, steps):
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


def cut(study, runs, steps):
    return batching.batching(Fused(dp.plan(study).program), runs, steps)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_random_diagrams(seed, linear, tmp_path):
    study = random_diagram(seed, linear=linear)
    assert_equal_to_reference(study, tmp_path, 3, 12 if study.horizon is None else study.horizon + 1)


@pytest.mark.parametrize("seed", range(12, 24))
def test_random_diagrams_taken_for_large_ones(seed, tmp_path, monkeypatch):
    """Sparse and thin factors, narrow stages, many batches, and legs and segments of a few steps."""
    for module, name, value in [
        (products, "ALWAYS_DENSE", 0),
        (products, "_cost", lambda _: 0),
        (fusing, "LARGE", 0),
        (fusing, "NARROWING", 1),
        (batching, "STEP_VALUES", 1),
        (batching, "MOST_STEP_VALUES", 100),
        (batching, "CHUNK_VALUES", 200),
        (job, "SEGMENT", 5),
    ]:
        monkeypatch.setattr(module, name, value)
    study = random_diagram(seed, linear=seed % 3 > 0)
    assert_equal_to_reference(study, tmp_path, 7, 12 if study.horizon is None else study.horizon + 1)


@pytest.mark.parametrize("seed", [seed for seed in range(24, 33) if random_diagram(seed).horizon is None])
def test_random_diagrams_in_stretches(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_VALUES", 1)
    monkeypatch.setattr(batching, "STRETCH", 4)
    monkeypatch.setattr(batching, "LONG", 10)
    study, runs = random_diagram(seed), 1 + seed % 3
    assert 1 < cut(study, runs, 141).stretches < 141 / 4
    assert_equal_to_reference(study, tmp_path, runs, 141)


def test_a_periodic_block_and_a_marginal_plant_in_stretches(tmp_path):
    plant = dp.Agent(count=2, A=[[1, 1], [0, 1]], C=[1, 0], W=[[0.25, 0.5], [0.5, 1]], V=1, rho=1)
    study = diagram(
        "plant.y -> mix -> noise -> filter -> total -> hold -> out",
        plant=plant,
        mix=dp.Aggregator(D={"each": 1}),
        total=dp.Readout(L={"each": [1, 0]}),
        hold=dp.SampleHold(period=3),
    )
    assert cut(study, 1, 700).stretches > 1
    assert_equal_to_reference(study, tmp_path, 1, 700)


def test_an_unstable_plant_is_not_leapt():
    study = diagram(f"plant.y -> noise -> {TAIL}", plant=dp.Agent(A=1.01, C=1, W=1, V=1, rho=1))
    assert cut(study, 1, 2000).stretches == 1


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
    assert Fused(dp.plan(study).program).next_state(0).dense is None
    assert_equal_to_reference(study, tmp_path, 2, 5)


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
