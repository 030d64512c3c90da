import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.signal import cont2discrete

import dpblocks as dp
from dpblocks.runner.export.design_file import export, exported

from support.cases.small_diagrams import TAIL, agents, diagram
from support.cases.tracking_loops import loop
from support.harness.cli import dpblocks


def stepped(arrays, name, signals):
    """What a system gives, with plain NumPy, and what was logged for its outputs."""

    def logged(labels):
        pairs = (label.rstrip("]").split("[") for label in labels)
        return np.column_stack([signals[signal][:, int(channel)] for signal, channel in pairs])

    x, outputs = arrays[f"{name}_x0"], []
    for t, u in enumerate(logged(arrays[f"{name}_inputs"])):
        A, B, C, D = (M if M.ndim == 2 else M[t] for M in (arrays[f"{name}_{key}"] for key in "ABCD"))
        outputs.append(C @ x + D @ u)
        x = A @ x + B @ u
    return np.array(outputs), logged(arrays[f"{name}_outputs"])


def simulated(built, path, steps=120):
    with dp.open_log(dp.run(built, path, runs=1, steps=steps, log="all", workers=1)) as log:
        return {name.replace(".", "_"): np.asarray(log.signal(name))[0] for name in dp.plan(built).signals}


CLIPPED = loop("lqr -> clip -> out", clip=dp.Saturation(upper=0.5), lqr={"integral": 0.1})
WITH_MEMORY = {"plant": agents(adjacency="events"), "mix": dp.Aggregator(D="optimal", memory=1)}
CASES = {
    "tracking": (loop(lqr={"integral": 0.1}), ["filter", "controller"]),
    "horizon": (loop(horizon=6, mix=dp.Aggregator(D="ones")), ["filter", "controller"]),
    "forecast": (loop("forecast -> weather", forecast=dp.Sine(period=9)), ["filter", "controller"]),
    "one_source_twice": (loop("wanted -> plant.d"), ["filter", "controller"]),
    "clipped": (CLIPPED, ["filter", "controller"]),
    "paper": (dp.load("lqg").topologies["two_stage"], ["filter", "controller"]),
    "no_privacy": (dp.load("lqg").topologies["no_privacy"], ["filter", "controller"]),
    "noise_last": (dp.load("demand_response").topologies["output_perturbation"], ["filter", "controller"]),
    "memory": (
        diagram(f"plant.y -> mix -> noise -> {TAIL}", **WITH_MEMORY),
        ["aggregator", "filter", "estimator"],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_system_gives_the_logged_signals(tmp_path, case):
    built, systems = CASES[case]
    export(built, tmp_path / "design.npz")
    arrays = np.load(tmp_path / "design.npz")
    assert [key[:-3] for key in arrays if key.endswith("_x0")] == [*systems, "plant"]
    signals = simulated(built, tmp_path / "log.h5", built.horizon + 1 if built.horizon else 120)
    for name in systems:
        found, logged = stepped(arrays, name, signals)
        assert_allclose(found, logged, atol=1e-8 * abs(logged).max())


def test_a_block_that_is_left_out_is_named():
    arrays, notes = exported(dp.plan(CLIPPED))
    assert list(arrays["controller_outputs"]) == ["out[0]", "lqr[0]"]
    assert [note[:6] for note in notes] == ["'clip'"]


@pytest.mark.parametrize("coolers", [150, 20_000])
def test_three_kinds_of_load_need_three_states_in_matlab(tmp_path, coolers):
    arguments = (
        "design",
        "demand_response",
        "--set",
        f"coolers={coolers}",
        "--export",
        tmp_path / "design.mat",
    )
    assert dpblocks(*arguments).status == 0
    found = loadmat(tmp_path / "design.mat")
    assert found["controller_A"].shape == found["filter_A"].shape == (3, 3)
    assert (found["controller_x0"].shape, found["D"].shape[1]) == ((3, 1), coolers + 150)
    assert found["controller_outputs"][0, 0][0] == "out[0]"
    assert dpblocks(*arguments).status == 2


def test_the_sampled_plant_and_the_columns_of_d_are_labelled():
    rooms = [{"name": "hall", "A": -0.5}, {"name": "flat", "count": 2, "A": -2}]
    plant = dp.Agent(continuous=True, B=3, C=[[1], [2]], W=0.1, V=0.2, rho=1, agents=rooms)
    built = diagram(
        f"plant.y -> mix -> noise -> {TAIL}", "heat -> plant.u", plant=plant, heat=dp.Constant(value=1)
    )
    arrays, notes = exported(dp.plan(dp.Diagram(built.blocks, built.wires, built.privacy, sample_time=0.3)))
    poles = np.array([-0.5, -2, -2])
    A, B, *_ = cont2discrete((np.diag(poles), np.full((3, 1), 3), np.eye(3), np.zeros((3, 1))), 0.3)
    assert_allclose(np.hstack([arrays["plant_A"], arrays["plant_B"]]), np.hstack([A, B]), atol=1e-12)
    assert_allclose(arrays["plant_W"], np.diag(0.1 * np.expm1(0.6 * poles) / (2 * poles)), atol=1e-12)
    assert_allclose(arrays["plant_V"], 0.2 * np.eye(6), atol=1e-12)
    assert list(arrays["plant_inputs"]) == ["heat[0]"]
    assert list(arrays["D_inputs"]) == list(arrays["plant_outputs"]) == [f"plant_y[{k}]" for k in range(6)]
    assert list(arrays["D_agents"]) == ["hall", "hall", "flat 1", "flat 1", "flat 2", "flat 2"]
    assert notes == []
