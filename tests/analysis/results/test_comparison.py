import json

import h5py
import numpy as np
import pytest

import dpblocks as dp

from support.cases.logs import copied, pair, run
from support.harness.cli import dpblocks

SIGNAL = "topologies/plain/signals/plant.x"


def compared(*arguments):
    outcome = dpblocks("compare", *arguments, "--json")
    found = json.loads(outcome.out)
    assert outcome.status == (0 if found["same"] else 1) == dpblocks("compare", *arguments).status
    return found


def test_a_study_repeats_itself(logs, tmp_path):
    found = compared(logs("pair"), run(pair(), tmp_path / "a.h5", log="all"))
    assert found["same"] and found["compared"] > 10 and found["scenario"] == found["differences"] == []
    assert compared(logs("diverged"), logs("diverged"))["same"]


def test_one_changed_value_is_found_and_a_tolerance_forgives_it(logs, tmp_path):
    with h5py.File(path := copied(logs("thinned"), tmp_path), "r+") as file:
        before = file[SIGNAL][2, 3, 1]
        file[SIGNAL][2, 3, 1] = before * (1 + 1e-6)
    (found,) = compared(logs("thinned"), path)["differences"]
    assert (found["topology"], found["item"]) == ("plain", "signals/plant.x")
    assert found["detail"] == "1 of 81, from run 2, step 21, channel 1"
    assert found["largest"] == pytest.approx(abs(before) * 1e-6)
    for flags in (["--rtol", 2e-6], ["--atol", 1e-4], ["--topology", "summed"]):
        assert compared(logs("thinned"), path, *flags)["same"]


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_no_tolerance_forgives_a_value_that_is_not_finite(logs, tmp_path, value):
    with h5py.File(path := copied(logs("pair"), tmp_path), "r+") as file:
        file[SIGNAL][0, 0, 0] = value
    assert not compared(logs("pair"), path, "--rtol", 1, "--atol", 1e300)["same"]
    assert compared(path, path)["same"]


def test_the_scenarios_are_compared_by_what_is_in_force(tmp_path):
    text = dp.load("scalar").text
    edited = tmp_path / "edited.yaml"
    edited.write_text("# a comment\n" + text.replace("n: 100", "n: 7").replace("seed: 1", "seed: 9"))
    first = run(dp.load("scalar", {"n": 7}), tmp_path / "a.h5")
    assert compared(first, run(dp.load(edited), tmp_path / "b.h5"))["scenario"] == []
    found = compared(first, run(dp.load(edited, {"walkers.W": 2}), tmp_path / "c.h5", seed=2))
    assert [tuple(one.values()) for one in found["scenario"]] == [
        ("blocks.walkers.W", 0.5, 2),
        ("run.seed", 1, 2),
    ]
    assert {"metrics/mse", "signals/out", "predicted"} == {one["item"] for one in found["differences"]}


def test_a_changed_file_is_named(tmp_path):
    scenario = tmp_path / "a.yaml"
    scenario.write_text(dp.load("scalar").text.replace("W: 0.5", "W: {file: w.csv}"))
    paths = []
    for value in (1, 2):
        (tmp_path / "w.csv").write_text(f"{value}\n")
        paths.append(run(dp.load(scenario), tmp_path / f"{value}.h5"))
    assert [one["key"] for one in compared(*paths)["scenario"]] == ["file w.csv"]


@pytest.mark.parametrize(
    "other, detail",
    [
        ("unlogged", "only in the first log"),
        ("thinned", "shape (30, 60, 3) against (3, 9, 3)"),
        ("epsilon", "only in the second log"),
    ],
)
def test_what_only_one_log_holds_is_a_difference(logs, other, detail):
    assert detail in [one["detail"] for one in compared(logs("pair"), logs(other))["differences"]]


def test_points_are_matched_in_any_order(logs, tmp_path):
    path = run(dp.Scenario.of(pair()).with_sweep({"privacy.epsilon": [0.25, 1, 2]}), tmp_path / "a.h5")
    with dp.open_log(logs("epsilon")) as first, dp.open_log(path) as second:
        found = first.compare(second)
    assert found and [one.key for one in found.scenario] == ["sweep.privacy.epsilon"]
