import shlex
from importlib import import_module
from pathlib import Path

import h5py
import pytest

import dpblocks as dp

from support.cases.studies import differences
from support.harness.cli import dpblocks, topologies

QUICK = ["run", "lqg", "--runs", 4, "--steps", 12, "--burn-in", 2]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names():
    return sorted(path.name for path in Path().iterdir())


def test_two_stage_beats_input_perturbation_and_analyze_says_the_same():
    found = topologies("run", "lqg")
    assert names() == ["lqg.h5"]
    assert found == topologies("analyze", "lqg.h5")
    assert found["two_stage"]["mean"] < found["input_perturbation"]["mean"]
    for one in found.values():
        assert (one["metric"], one["runs"]) == ("cost", 200)
        assert abs(one["mean"] - one["expected"]) < 4 * one["stderr"]


def test_a_log_is_replaced_only_by_force():
    assert [dpblocks(*QUICK).status for _ in range(2)] == [0, 0]
    assert names() == ["lqg-2.h5", "lqg.h5"]
    before = Path("lqg.h5").read_bytes()
    refused = dpblocks(*QUICK, "--out", "lqg.h5", "--seed", 5)
    assert refused.status == 2 and "--force" in refused.err
    assert dpblocks(*QUICK, "--out", "lqg.h5", "--seed", 5, "--resume").status == 2
    assert "finished already" in dpblocks(*QUICK, "--out", "lqg.h5", "--resume").err
    assert Path("lqg.h5").read_bytes() == before
    assert dpblocks(*QUICK, "--out", "lqg.h5", "--seed", 5, "--force").status == 0
    with h5py.File("lqg.h5") as log:
        assert log.attrs["seed"] == 5
    assert names() == ["lqg-2.h5", "lqg.h5"]


def test_few_steps_shorten_the_burn_in_and_say_so():
    outcome = dpblocks("run", "lqg", "--steps", 40, "--runs", 2)
    assert outcome.status == 0 and "so it is 20" in outcome.err
    assert topologies("analyze", "lqg.h5")["two_stage"]["burn_in"] == 20


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--runs", 0], "runs"),
        (["--steps", -1], "steps"),
        (["--steps", 10, "--burn-in", 10], "none of the 10 steps"),
        (["--seed", -1], "seed"),
        (["--log", "plant.z"], "no signal"),
        (["--log-every", 0], "log_every"),
        (["--precision", "half"], "float64 or float32"),
        (["--workers", 0], "workers"),
        (["--workers", 2, "--scheduler", "unused"], "exclude each other"),
        (["--replay", 200], "from 0 to 199"),
        (["--topology", "three_stage"], "no topology"),
        (["--sweep", "privacy.epsilon=1,-1"], "epsilon"),
        (["--gap", -1], "gap"),
        (["--out", "absent/log.h5"], "no folder"),
        (["--out", "."], "is a folder"),
        (["--data", "table.csv", "--resume"], "--resume needs --out"),
        (["--runs", 10**8, "--steps", 10**8], "the log needs"),
    ],
)
def test_bad_input_leaves_no_file(flags, words):
    outcome = dpblocks("run", "lqg", *flags)
    assert outcome.status == 2 and words in outcome.err
    assert (outcome.out, names()) == ("", [])


def test_a_leak_is_refused_and_leaves_no_file():
    outcome = dpblocks("run", "lqg", "--set", "topologies.no_privacy.private=true")
    assert (outcome.status, names()) == (3, [])


@pytest.mark.parametrize(
    ("flags", "signals"),
    [([], ["filter", "lqr", "plant.x"]), (["--log", "none"], []), (["--log", "mix,out"], ["out"])],
)
def test_the_chosen_signals_are_logged_where_they_exist(flags, signals):
    assert dpblocks(*QUICK, *flags).status == 0
    with h5py.File("lqg.h5") as log:
        assert list(log["topologies/input_perturbation/signals"]) == signals


def test_a_sweep_gives_a_list_of_points():
    points = topologies(*QUICK, "--sweep", "privacy.epsilon=0.5,1", "--sweep", "run.seed=1,2")["two_stage"][
        "points"
    ]
    assert [tuple(point["settings"].values()) for point in points] == [(0.5, 1), (0.5, 2), (1, 1), (1, 2)]
    assert len({point["mean"] for point in points}) == 4


def test_run_after_design_solves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path / "cache"))
    assert dpblocks("design", "lqg").status == 0
    monkeypatch.setattr(import_module("dpblocks.design.solve"), "Solve", None)
    assert dpblocks(*QUICK).status == 0
    with pytest.raises(TypeError):
        dpblocks(*QUICK, "--set", "privacy.epsilon=2")


def test_a_replay_has_a_name_of_its_own_and_every_signal():
    assert topologies(*QUICK, "--replay", 3)["two_stage"]["runs"] == 1
    with h5py.File("lqg-run-3.h5") as log:
        assert log["topologies/two_stage/signals/filter.innovation"].shape == (1, 12, 4)


def test_runs_that_fail_give_no_mean_and_status_1():
    outcome = dpblocks("run", "surveillance", "--steps", 200, "--runs", 10, "--json")
    assert outcome.status == 1 and "at step 1" in outcome.out and '"mean": null' in outcome.out


def test_a_topology_without_privacy_runs_alone():
    assert "no_privacy is not private." in dpblocks(*QUICK, "--topology", "no_privacy").out


def assert_its_command_gives_the_same_bits(path):
    with h5py.File(path) as log:
        program, *command = shlex.split(log.attrs["command"])
    assert program == "dpblocks" and dpblocks(*command, "--out", "again.h5").status == 0
    assert differences(path, "again.h5") == []


@pytest.mark.parametrize(
    "command",
    [
        "lqg --steps 9 --runs 3 --seed 4 --log lqr,plant.y --log-every 2 --precision float32 --set plant.V=1e-5",
        "lqg --steps 9 --topology no_privacy --replay 70 --compress --sweep plant.W=1,ln(3)",
        "scalar --set n=3 --set 'mix.D=[[2, 2, 2]]' --runs 2 --log none --gap 0.01 --workers 2",
        f"clinics --runs 2 --data {shlex.quote(str(Path(__file__).parents[2] / 'scenarios/clinics.csv'))}",
    ],
    ids=["settings", "replay", "matrix", "data"],
)
def test_the_stored_command_reproduces_the_study(command):
    assert dpblocks("run", *shlex.split(command), "--out", "first.h5").status == 0
    assert_its_command_gives_the_same_bits("first.h5")


def test_so_does_that_of_a_study_run_from_python():
    scenario = dp.load("scalar", {"n": 2}).only("two_stage")
    assert_its_command_gives_the_same_bits(
        dp.run(scenario, "first.h5", runs=3, steps=7, burn_in=0, log=["noise"], replay=1)
    )


def test_it_runs_where_nothing_can_be_cached(monkeypatch):
    Path("file").touch()
    monkeypatch.setenv("DPBLOCKS_CACHE", "file/cache")
    assert dpblocks(*QUICK).status == 0 and names() == ["file", "lqg.h5"]
