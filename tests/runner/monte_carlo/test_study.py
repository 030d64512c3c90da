"""What a study finds, and what it must not depend on."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.monte_carlo import job, simulation

from support.cases.small_diagrams import TAIL, diagram
from support.cases.studies import contents, differences, simulated

SIGMAS = 4.0  # a false alarm in 16,000 comparisons
BUNDLED = [
    "lqg",
    "scalar",
    "surveillance",
    "fleet",
    "time_varying_filter",
    "time_varying_lqg",
    "traffic",
    "demand_response",
]


def score(values, expected):
    return abs(values.mean() - expected) / values.std(ddof=1) * np.sqrt(len(values))


@pytest.mark.parametrize("name", BUNDLED)
def test_each_bundled_mean_agrees_with_the_exact_one(name, tmp_path):
    scenario = dp.load(name, {"n": 20} if name in ("scalar", "fleet") else {})
    with h5py.File(
        dp.run(scenario, tmp_path / "log.h5", runs=max(scenario.run.runs, 600), log="none")
    ) as log:
        assert list(log["topologies"]) == sorted(scenario.topologies)
        for study in log["topologies"].values():
            (metric,) = (values[()] for values in study["metrics"].values())
            expected = study["by_step/loss_expected"][scenario.run.burn_in :].mean()
            assert score(metric, expected) < SIGMAS < score(metric, 1.25 * expected)
            assert study["by_step/loss_mean"][scenario.run.burn_in :].mean() == pytest.approx(metric.mean())


@pytest.mark.parametrize(("runs", "steps"), [(10, 10), (7, 13)], ids=["axes alike", "axes unlike"])
def test_the_cost_can_be_recomputed_from_the_signals(runs, steps, tmp_path):
    path = dp.run(dp.load("lqg"), tmp_path / "log.h5", runs=runs, steps=steps, burn_in=4)
    with h5py.File(path) as log:
        for study in log["topologies"].values():
            x, u = study["signals/plant.x"][()], study["signals/lqr"][()]
            assert x.shape == (runs, steps, 10)
            loss = x.sum(axis=2) ** 2 + (u**2).sum(axis=2)
            assert study["metrics/cost"][()] == pytest.approx(loss[:, 4:].mean(axis=1))
            assert study["by_step/control_mean"][()] == pytest.approx(u.mean(axis=0))
            assert study["by_step/control_std"][()] == pytest.approx(u.std(axis=0, ddof=1))
            assert study["traces/control"][()] == pytest.approx(u[:5])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("lqg", [2.53494373, 1.62204997, 0.959719035, -0.0284418789, 4.09192316]),
        ("surveillance", [508.833701, 856.033457, 1.21812378, 0.0227917274, 1436.32433]),
        ("time_varying_lqg", [7.35220481, 2.06577223, 0.83803168, 0.197838074, 4.85805394]),
    ],
)
def test_a_seed_gives_the_runs_of_release_0_1(name, values, tmp_path):
    path = dp.run(dp.load(name).only("input_perturbation"), tmp_path / "log.h5", runs=100)
    found = contents(path, "topologies/input_perturbation")
    (metric,) = (found[key] for key in found if key.startswith("metrics/"))
    figures = [*metric[[0, 99]], *found["innovations/filter"][99, :2], found["by_step/loss_std"][-1]]
    assert figures == pytest.approx(values, rel=1e-6, abs=1e-6)


def test_the_error_can_be_recomputed_from_the_signals(tmp_path):
    with h5py.File(
        dp.run(dp.load("surveillance"), tmp_path / "log.h5", runs=9, log=["out", "hospitals.x"])
    ) as log:
        for study in log["topologies"].values():
            error = study["signals/out"][:, 30:, 0] - study["signals/hospitals.x"][:, 30:, 3::4].sum(axis=2)
            assert study["metrics/mse"][()] == pytest.approx((error**2).mean(axis=1))


@pytest.fixture(scope="module")
def lqg():
    return dp.load("lqg", {"run.runs": 150, "run.steps": 90, "run.burn_in": 20, "run.log": "all"}).only(
        "two_stage"
    )


@pytest.fixture(scope="module")
def whole(lqg, tmp_path_factory):
    return dp.run(lqg, tmp_path_factory.mktemp("whole") / "log.h5", workers=1)


@pytest.mark.parametrize("workers", [2, 3])
def test_no_bit_depends_on_the_workers_or_the_tasks(workers, lqg, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "TASK_COST", 1)
    monkeypatch.setattr(job, "SEGMENT", 10)
    assert differences(whole, dp.run(lqg, tmp_path / "log.h5", workers=workers)) == []


def test_no_bit_depends_on_the_design_cache_but_all_on_the_seed(lqg, whole, tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path / "cache"))
    for name in ("solved.h5", "cached.h5"):
        assert differences(whole, dp.run(lqg, tmp_path / name)) == []
    assert "topologies/two_stage/metrics/cost" in differences(
        whole, dp.run(lqg, tmp_path / "other.h5", seed=2)
    )


@pytest.mark.parametrize("compress", [False, True])
def test_thinning_changes_no_bit_of_what_is_kept(compress, lqg, whole, tmp_path):
    thin = {"log": ["lqr", "plant.y"], "log_runs": 70, "log_every": 7, "compress": compress}
    path = dp.run(lqg, tmp_path / "log.h5", **thin)
    kept, everything = (contents(one, "topologies/two_stage") for one in (path, whole))
    for name in ("signals/lqr", "signals/plant.y"):
        assert np.array_equal(kept[name], everything[name][:70, ::7])
    assert not [name for name in differences(path, whole) if not ("/signals/" in name or "/logged_" in name)]
    with h5py.File(path) as log:
        signal = log["topologies/two_stage/signals/lqr"]
        assert (signal.compression == "gzip") == compress
        assert signal.attrs["privacy"] == "publishable"
        assert [list(signal.dims[axis][0]) for axis in (0, 1)] == [list(range(70)), list(range(0, 90, 7))]


def test_single_precision_rounds_only_the_signals(lqg, whole, tmp_path):
    found, exact = contents(dp.run(lqg, tmp_path / "log.h5", precision="float32")), contents(whole)
    for name, values in exact.items():
        assert np.array_equal(found[name], values.astype(np.float32) if "/signals/" in name else values)


@pytest.mark.parametrize("run", [0, 77, 149])
def test_a_replay_is_that_run_of_the_study(run, lqg, whole, tmp_path):
    alone = contents(dp.run(lqg, tmp_path / "log.h5", replay=run, log="none"), "topologies/two_stage")
    study = contents(whole, "topologies/two_stage")
    assert alone["run"].tolist() == [run]
    for name in study:
        if name.startswith(("signals/", "metrics/", "innovations/")):
            assert np.array_equal(alone[name], study[name][run : run + 1]), name


def test_a_run_is_the_same_in_a_study_of_another_size(lqg, whole, tmp_path):
    name = "topologies/two_stage/signals/plant.x"
    longer = contents(dp.run(lqg, tmp_path / "log.h5", runs=2, steps=400))[name]
    assert longer[:, :90] == pytest.approx(contents(whole)[name][:2], abs=1e-10)


def test_topologies_meet_the_same_plant_in_any_order_of_the_file(tmp_path):
    one, other = diagram(f"plant.y -> mix -> noise -> {TAIL}"), diagram(f"plant.y -> noise -> {TAIL}")
    shuffled = replace(
        one,
        blocks=dict(reversed(one.blocks.items())),
        wires=[TAIL, "noise -> filter", "plant.y -> mix -> noise"],
    )
    path = dp.run({"a": one, "b": other, "c": shuffled}, tmp_path / "log.h5", runs=3, steps=9, log="all")
    a, b, c = (contents(path, f"topologies/{name}") for name in "abc")
    assert a["signals/plant.y"] == pytest.approx(b["signals/plant.y"], abs=1e-13)
    assert all(np.array_equal(a[name], c[name]) for name in a)


def test_one_draw_a_step_and_independent_blocks(tmp_path):
    wires = "plant.y -> noise -> out", "noise -> copy", "plant.y -> noise2 -> out2"
    found = simulated(diagram(*wires, copy=dp.Gain(K=1)), tmp_path, runs=50, steps=50, log="all")
    assert np.array_equal(found["signals/out"], found["signals/copy"])
    first, second, copy = (
        (found[f"signals/{name}"] - found["signals/plant.y"]) / found["design/blocks/noise/sigma"]
        for name in ("out", "out2", "copy")
    )
    assert score((first * second).ravel(), 0) < SIGMAS < score((first * copy).ravel(), 0)
    assert score(first.ravel() ** 2, 1) < SIGMAS


def test_singular_covariances_are_sampled(tmp_path):
    plant = dp.Agent(A=[[1, 1], [0, 1]], C=[1, 0], W=[[0.25, 0.5], [0.5, 1]], V=0, P0=[[1, 1], [1, 1]], rho=1)
    study = diagram(f"plant.y -> noise -> {TAIL}", plant=plant, total=dp.Readout(L=[1, 0]))
    found = simulated(study, tmp_path, runs=400, steps=30, log="all")
    x = found["signals/plant.x"]
    w = x[:, 1:] - x[:, :-1] @ [[1, 0], [1, 1]]
    assert x[:, 0, 0] == pytest.approx(x[:, 0, 1], abs=1e-7)
    assert 2 * w[..., 0] == pytest.approx(w[..., 1], abs=1e-7)
    assert found["signals/plant.y"] == pytest.approx(x[..., :1])
    assert (
        max(
            score(w[..., 1].ravel() ** 2, 1),
            score(found["metrics/mse"], found["by_step/loss_expected"].mean()),
        )
        < SIGMAS
    )


@pytest.mark.parametrize(("runs", "steps"), [(200, 101), (1, 301)])
def test_innovation_statistics_are_those_of_the_signal(runs, steps, tmp_path):
    found = simulated(diagram(f"plant.y -> noise -> {TAIL}"), tmp_path, runs=runs, steps=steps, log="all")
    e = found["signals/filter.innovation"][:, steps // 2 :]
    direct = [(e[:, lag:] * e[:, : e.shape[1] - lag]).mean(axis=(1, 2)) for lag in range(5)]
    assert found["innovations/filter"] == pytest.approx(np.transpose(direct))


def test_the_innovations_of_a_filter_that_skips_reports_count_only_those_received(tmp_path):
    wires, link = (
        (f"plant.y -> noise -> link -> {TAIL}", "link.received -> filter.received"),
        dp.Dropout(probability=0.3),
    )
    right, wrong = (
        simulated(
            diagram(*wires, link=link, filter=dp.KalmanFilter(assume=assume)), tmp_path, runs=60, steps=60
        )
        for assume in (None, {"W": 100})
    )
    assert score(right["innovations/filter"][:, 0], 1) < SIGMAS < score(wrong["innovations/filter"][:, 0], 1)


def test_redundant_channels_do_not_shrink_the_innovations(tmp_path):
    twice = diagram("plant.y -> noise -> both.in1", "noise -> both.in2", f"both -> {TAIL}", both=dp.Concat())
    sizes = simulated(twice, tmp_path, runs=100, steps=100)["innovations/filter"][:, 0]
    assert score(sizes, 1) < SIGMAS < score(sizes, 0.9)


def test_diagrams_without_a_metric_or_an_exact_mean(tmp_path):
    plain = dp.Diagram({"wave": dp.Sine(period=4), "out": dp.Publish()}, ["wave -> out"], private=False)
    found = simulated(plain, tmp_path, runs=2, steps=300)
    assert found["signals/out"][1, -4:, 0] == pytest.approx([0, 1, 0, -1], abs=1e-12)
    assert not [name for name in found if name.startswith(("metrics", "by_step"))]
    clipped = diagram("plant.y -> noise -> filter -> total -> clip -> out", clip=dp.Saturation(upper=0))
    found = simulated(clipped, tmp_path, runs=2, steps=9)
    assert "by_step/loss_expected" not in found and found["metrics/mse"].min() > 0


def test_a_long_runs_exact_mean_is_extended_only_if_it_has_settled(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "SETTLING_STEPS", 300)
    slow = dp.Agent(A=0.999, C=1, W=1e-4, V=1, rho=1)
    for study in (diagram(f"plant.y -> noise -> {TAIL}", **blocks) for blocks in ({}, {"plant": slow})):
        found = simulated(study, tmp_path, runs=1, steps=1000)
        assert found["by_step/loss_expected"] == pytest.approx(
            dp.plan(study).expected_by_step(1000), rel=1e-12
        )
        assert found["step"].tolist() == list(range(1000))


def test_a_sweep_is_its_points_in_one_log_and_solves_each_problem_once(lqg, whole, tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path / "cache"))
    path = dp.run(
        lqg.with_sweep({"privacy.epsilon": [0.5, "ln(3)"], "run.seed": [7, 1]}), tmp_path / "log.h5"
    )
    alone, last = contents(whole, "topologies"), contents(path, "points/3/topologies")
    assert all(np.array_equal(alone[name], last[name]) for name in alone)
    predicted = [
        contents(path, f"points/{point}/topologies/two_stage/design")["predicted"] for point in range(4)
    ]
    assert predicted[0] == predicted[1] > predicted[2] == predicted[3]
    assert len([file for file in (tmp_path / "cache").rglob("*") if file.is_file()]) == 2


def test_many_unlike_guarantees_are_kept_whole_and_summed_up_by_the_weakest(tmp_path):
    scenario = dp.load("fleet", {"n": 250, "mix.D": "{each: 1}"}).only("two_stage")
    with h5py.File(dp.run(scenario, tmp_path / "log.h5", runs=1, steps=2, burn_in=0)) as log:
        mu = log["topologies/two_stage/mu/fleet"][()]
        spans = json.loads(log["topologies/two_stage/facts"][()])["agents"]["fleet"]
    rho = 0.5 + np.arange(1, 251) * 0.2360679774997898 % 1
    assert mu / mu.max() == pytest.approx(rho / rho.max())
    assert len(spans) <= 100 and spans[-1]["last"] == 250
    assert all(span["mu"] == mu[span["first"] - 1 : span["last"]].max() for span in spans)
