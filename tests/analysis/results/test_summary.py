import h5py
import numpy as np
import pytest
from scipy import stats

import dpblocks as dp

from support.cases.logs import copied, pair, run
from support.cases.small_diagrams import TAIL, diagram
from support.harness.cli import topologies


def test_the_summary_is_that_of_the_logged_signals(logs):
    found = topologies("analyze", logs("pair"))
    with h5py.File(logs("pair")) as file:
        signals = {name: file[f"topologies/{name}/signals"] for name in found}
        errors = {
            name: ((own["out"][:, 20:, 0] - own["plant.x"][:, 20:].sum(axis=2)) ** 2).mean(axis=1)
            for name, own in signals.items()
        }
    for name, own in errors.items():
        assert (found[name]["mean"], found[name]["stderr"]) == pytest.approx((own.mean(), stats.sem(own)))
        assert found[name]["interval"] == pytest.approx(stats.ttest_1samp(own, 0).confidence_interval())
        assert found[name]["expected"] == pytest.approx(
            dp.plan(pair()[name]).expected_by_step(60)[20:].mean()
        )
        assert (found[name]["metric"], found[name]["runs"], found[name]["agrees"]) == ("mse", 30, True)
    paired, reference = (
        found["plain"]["differences"]["summed"],
        stats.ttest_rel(errors["plain"], errors["summed"]),
    )
    assert paired["p_value"] == pytest.approx(reference.pvalue)
    assert paired["interval"] == pytest.approx(reference.confidence_interval())
    assert paired["ratio"] == pytest.approx(errors["plain"].mean() / errors["summed"].mean())


def test_the_innovations_are_those_of_the_logged_signal(logs):
    found = topologies("analyze", logs("pair"))["plain"]["filters"]["filter"]
    with dp.open_log(logs("pair")) as log:
        e = log.signal("filter.innovation", "plain").values[:, 30:]
    assert found["size"] == pytest.approx((e**2).mean())
    assert found["autocorrelation"][1] == pytest.approx((e[:, 2:] * e[:, :-2]).mean() / (e**2).mean())


def test_a_wrong_model_shows_and_a_right_one_does_not(logs, tmp_path):
    for one in topologies("analyze", logs("mismatched")).values():
        assert one["consistent"] is False and one["filters"]["filter"]["size"] < 1
        assert one["agrees"]
        assert "Its model is wrong" in one["notes"][0]
    right = run(
        dp.Scenario.of(pair()).with_sweep({"run.seed": list(range(8))}),
        tmp_path / "a.h5",
        runs=300,
        seed=None,
    )
    with dp.open_log(right) as log:
        assert log.summary()[["consistent", "agrees"]].all(axis=None)


def test_a_right_filter_that_is_starting_up_is_not_called_wrong(tmp_path):
    plant = dp.Agent(A=0.9, C=1, W=0.1, V=0.1, rho=1, P0=1000)
    path = run(diagram(f"plant.y -> noise -> {TAIL}", plant=plant), tmp_path / "a.h5", steps=6, burn_in=0)
    found = topologies("analyze", path)["main"]
    assert found["filters"]["filter"]["size_p"] < 1e-6 and found["consistent"] is None
    assert "Raise run.burn_in" in found["notes"][0] and "starting up" in found["notes"][1]


def test_the_settling_time_is_that_of_the_exact_loss(logs):
    found = topologies("analyze", logs("pair"))["plain"]
    excess = abs(dp.plan(pair()["plain"]).expected_by_step(60) / found["predicted"] - 1)
    assert excess[found["settling_time"] - 1] > 0.05 >= excess[found["settling_time"] :].max()


def test_a_mean_far_from_the_expected_one_is_flagged(logs, tmp_path):
    with h5py.File(path := copied(logs("pair"), tmp_path), "r+") as file:
        file["topologies/plain/metrics/mse"][:] *= 2
    found = topologies("analyze", path)
    assert (found["summed"]["agrees"], found["plain"]["agrees"]) == (True, False)
    assert "than chance allows" in found["plain"]["notes"][0]


@pytest.mark.parametrize("name", ["thinned", "unlogged"])
def test_the_summary_does_not_depend_on_what_is_logged(logs, name):
    for ours, theirs in zip(
        *(topologies("analyze", logs(one)).values() for one in (name, "pair")), strict=True
    ):
        assert [ours[key] for key in ("mean", "stderr", "runs")] == pytest.approx(
            [theirs[key] for key in ("mean", "stderr", "runs")]
        )


@pytest.mark.parametrize(
    "name, topology, absent, present",
    [
        ("one run", "plain", "stderr interval agrees", "mean expected consistent"),
        ("no metric", "main", "metric predicted expected mean stderr consistent", "runs"),
        ("non-linear", "main", "expected agrees", "mean stderr consistent"),
        ("horizon", "two_stage", "settling_time", "predicted mean agrees consistent"),
        ("diverged", "lost", "mean stderr interval consistent", "failed_runs"),
        ("diverged", "sound", "", "mean agrees"),
        ("running away", "lost", "agrees", "mean runaway_runs"),
    ],
)
def test_what_cannot_be_known_is_null(logs, name, topology, absent, present):
    found = topologies("analyze", logs(name))[topology]
    assert [key for key in absent.split() if found[key] is not None] == []
    assert [key for key in present.split() if not found[key]] == []


@pytest.mark.parametrize(
    "name, words",
    [
        ("lqg", ["two_stage beats input_perturbation: its LQG cost is 3", "no_privacy is not private"]),
        ("grid", ["two_stage beats input_perturbation at"]),
        ("one run", ["In this one run"]),
        ("no metric", ["There is no metric"]),
        ("non-linear", ["The MSE of main is"]),
        ("diverged", ["The MSE of sound is", "lost diverged or lost precision in 5 of 5 runs"]),
        ("running away", ["The MSE of sound is", "lost diverged"]),
    ],
)
def test_the_finding(logs, name, words):
    with dp.open_log(logs(name)) as log:
        sentences = log.finding().splitlines()
    assert [sentence[: len(start)] for sentence, start in zip(sentences, words, strict=True)] == words


def test_no_winner_is_named_without_evidence(tmp_path):
    plain = pair()["plain"]
    other_noise = diagram(f"plant.y -> noise2 -> {TAIL}")
    with dp.open_log(run({"a": plain, "b": other_noise, "c": plain}, tmp_path / "a.h5")) as log:
        assert "beats" not in log.finding() and "cannot tell" in log.finding()
    with dp.open_log(run({"a": plain, "c": plain}, tmp_path / "b.h5")) as log:
        assert log.finding() == "a and c have the same MSE."


def test_a_win_under_a_weaker_guarantee_says_so(tmp_path):
    careful = diagram(f"plant.y -> noise -> {TAIL}", noise=dp.GaussianMechanism(sigma=30))
    with dp.open_log(run({"usual": pair()["summed"], "careful": careful}, tmp_path / "a.h5")) as log:
        assert "usual beats careful" in log.finding()
        assert f"Their guarantees differ: epsilon {np.ceil(np.log(3) * 1000) / 1000}" in log.finding()
