import h5py
import numpy as np
import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.runner.recorded import job

from support.cases.releases import textbook, with_gaps
from support.cases.small_diagrams import TAIL, A, K, V, W, agents, diagram

Y = with_gaps(np.random.default_rng(0).normal(5, 2, size=(40, 3)), (0, 1), (17, 0))
MODEL = (np.diag(A), np.eye(3), np.diag(W), np.diag(V), np.zeros(3), np.eye(3))
TOPOLOGIES = {
    "two_stage": diagram(f"plant.y -> mix -> noise -> {TAIL}"),
    "inputs": diagram(f"plant.y -> noise -> {TAIL}"),
    "outputs": diagram("plant.y -> filter -> total -> noise -> out"),
    "none": diagram(f"plant.y -> {TAIL}", private=False),
}
LOOP = ("filter -> lqr -> out", "lqr -> plant.u", "lqr -> filter.u")
STEERED = {"plant": agents(B=1), "lqr": dp.LQRGain(Q="ones", R=1)}


def replayed(folder, topologies, y=Y, **options):
    rows = [
        ",".join([str(t), *("" if np.isnan(one) else repr(one) for one in row)])
        for t, row in enumerate(y.tolist())
    ]
    (folder / "y.csv").write_text("\n".join(["t,a,b,c", *rows]))
    dp.save(topologies, folder / "study.yaml", force=True)
    with (folder / "study.yaml").open("a") as file:
        file.write("data: {time: t, columns: [a, b, c]}\n")
    options = {"runs": 400, "burn_in": 5, "seed": 1, "force": True, **options}
    with h5py.File(
        dp.replay(dp.load(folder / "study.yaml"), folder / "y.csv", folder / "log.h5", **options)
    ) as file:
        found = {}
        file["topologies"].visititems(
            lambda name, one: found.update({name: one[()]} if isinstance(one, h5py.Dataset) else {})
        )
        return found


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("replay"), TOPOLOGIES)


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_the_score_is_the_distance_from_the_textbook_filter_on_y(log, name):
    truth = textbook(Y, *MODEL, np.eye(3), 0).sum(axis=1)
    loss = (log[f"{name}/signals/out"][..., 0] - truth) ** 2
    assert log[f"{name}/metrics/mse"] == pytest.approx(loss[:, 5:].mean(axis=1), abs=1e-12)
    assert log[f"{name}/by_step/loss_std"] == pytest.approx(loss.std(axis=0, ddof=1), abs=1e-12)
    assert log[f"{name}/traces/truth"][0, :, 0] == pytest.approx(truth)


@pytest.mark.parametrize("name", ["two_stage", "inputs", "outputs"])
def test_the_mean_agrees_with_the_exact_one(log, name):
    scores, expected = log[f"{name}/metrics/mse"], log[f"{name}/by_step/loss_expected"][5:].mean()
    assert abs(scores.mean() - expected) < 4 * scores.std() / np.sqrt(len(scores)) < 0.2 * expected


def test_the_prediction_is_met_on_a_table_that_follows_the_model(tmp_path):
    rng, x = np.random.default_rng(2), [np.zeros(3)]
    for _ in range(1500):
        x.append(A * x[-1] + np.sqrt(W) * rng.normal(size=3))
    y = np.array(x) + np.sqrt(V) * rng.normal(size=(1501, 3))
    log = replayed(tmp_path, TOPOLOGIES["inputs"], y, runs=2, burn_in=101)
    batches = log["main/by_step/loss_expected"][101:].reshape(14, 100).mean(axis=1)
    allowed = 4 * batches.std(ddof=1) / np.sqrt(14)
    assert abs(batches.mean() - log["main/design/predicted"]) < allowed
    assert abs(batches.mean() - dp.plan(TOPOLOGIES["inputs"]).predicted) > allowed


def test_the_seed_decides_the_numbers_and_the_batches_do_not(log, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "STEP_VALUES", 3000)
    chosen = {"inputs": TOPOLOGIES["inputs"]}
    for name, values in replayed(tmp_path, chosen).items():
        assert name.endswith("facts") or values == pytest.approx(log[name], rel=1e-9), name
    assert replayed(tmp_path, chosen, seed=2, runs=1)["inputs/metrics/mse"][0] != log["inputs/metrics/mse"][0]


def test_a_control_is_scored_against_the_control_without_privacy(tmp_path):
    wired = diagram("plant.y -> mix -> noise -> filter", *LOOP, **STEERED)
    log, gain = replayed(tmp_path, wired, runs=3), dp.plan(wired).arrays()["lqr/gain"]
    assert log["main/traces/truth"][0] == pytest.approx(
        -textbook(Y, *MODEL, np.eye(3), 0, np.ones((3, 1)), gain) @ gain.T
    )


def test_with_no_filter_the_score_is_the_noise(tmp_path):
    log = replayed(tmp_path, diagram("plant.y -> total -> noise -> out"), runs=2)
    assert log["main/by_step/loss_expected"] == pytest.approx((2 * K) ** 2)


def test_a_non_linear_block_leaves_no_exact_mean(tmp_path):
    wired = diagram("plant.y -> noise -> filter -> total -> clip -> out", clip=dp.Saturation(upper=1))
    log = replayed(tmp_path, wired, runs=2)
    assert "main/by_step/loss_expected" not in log
    assert log["main/signals/out"].max() == 1


def test_rounding_that_rivals_the_noise_names_the_step_and_leaves_no_log(tmp_path):
    with pytest.raises(dp.InputError, match=r"at 3\d, .* rounding"):
        replayed(tmp_path, TOPOLOGIES["inputs"], np.outer(2.7 ** np.arange(40), np.ones(3)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.yaml", "y.csv"]


def test_the_error_is_from_the_tables_own_total_wherever_it_has_one(log):
    errors = (log["two_stage/signals/out"][..., 0] - Y.sum(axis=1))[:, 5:] ** 2
    assert log["two_stage/scores/error"] == pytest.approx(np.nanmean(errors, axis=1))


def test_the_noisy_sum_has_the_error_that_is_stated_for_it_and_its_interval_covers():
    wired = diagram("plant.y -> total -> noise -> out", out=dp.Publish(interval=0.9))
    found, count = dp.replay(wired, pd.DataFrame(Y), runs=200).loc["main"], 200 * 38
    assert found.noisy_sum_error == pytest.approx((2 * K) ** 2)
    assert found.error == pytest.approx(found.noisy_sum_error, rel=4 * np.sqrt(2 / count))
    assert found.coverage == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / count))


@pytest.mark.parametrize(("L", "has_truth"), [([1, 0], True), ([0, 1], False)])
def test_a_level_has_a_value_in_the_table_and_a_slope_has_none(L, has_truth):
    plant = dp.Agent(count=3, A=[[1, 1], [0, 1]], C=[2, 0], W=1, V=1, rho=1)
    wired = diagram(f"plant.y -> noise -> {TAIL}", plant=plant, total=dp.Readout(L={"each": L}))
    found = dp.replay(wired, pd.DataFrame(Y), runs=2).loc["main"]
    assert found.noisy_sum_error == pytest.approx((K / 2) ** 2 if has_truth else np.nan, nan_ok=True)
    assert np.isfinite(found.error) == has_truth


def test_a_study_cut_into_many_tasks_gives_the_same_results(log, tmp_path, monkeypatch):
    monkeypatch.setattr("dpblocks.runner.records.schedule.LONGEST_BLOCK", 3)
    for name, values in replayed(tmp_path, {"two_stage": TOPOLOGIES["two_stage"]}).items():
        assert name.endswith("facts") or values == pytest.approx(log[name], rel=1e-9), name
