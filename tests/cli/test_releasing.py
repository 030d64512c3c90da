import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.scenario.includes import bundled

from support.harness.cli import dpblocks, topologies

HEADER, *ROWS = bundled()["clinics"].with_suffix(".csv").read_text().splitlines()
RELEASE = ("release", "clinics", "--topology", "two_stage")
OWN = """
version: 1
privacy: {epsilon: 1, delta: 1e-5}
blocks:
  plant: {type: Agent, count: 2, A: 0.5, C: 1, W: 1, V: 1, rho: 1}
  own: {type: Loud}
  noise: {type: GaussianMechanism}
  "=out": {type: Publish}
topologies:
  honest: [plant.y -> noise -> =out]
  loud: [plant.y -> own -> noise -> =out]
  bare: {private: false, wires: [plant.y -> =out]}
data: {time: t, columns: [a, b]}
"""
PLUGIN = """
import dpblocks as dp

class Loud(dp.Block):
    gain_bound = 1

    def output(self, step, port):
        return 2 * step.input
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.yaml").write_text(OWN)
    Path("own.py").write_text(PLUGIN)
    Path("wide.csv").write_text("t,a,b\n1,7654321,5\n2,,6\n")


def days(first, end):
    Path("days.csv").write_text("\n".join([HEADER, *ROWS[6 * first : 6 * end]]))
    return "--data", "days.csv"


def rows_of(name):
    return list(csv.reader(Path(name).read_text().splitlines()))


def test_audit_passes_the_private_topologies_and_reports_the_other():
    found = topologies("audit", "lqg")
    assert [one["passed"] for one in found.values()] == [True, True, None]
    assert found["two_stage"]["mu_measured"] == pytest.approx(found["two_stage"]["mu"], rel=0.01)
    assert "not private" in dpblocks("audit", "lqg", "--runs", 100).out


def test_a_failed_audit_has_exit_status_3_and_still_prints_its_figures():
    outcome = dpblocks("audit", "own.yaml", "--plugin", "own.py", "--json", "--runs", 1000)
    assert (outcome.status, "'loud'" in outcome.err) == (3, True)
    assert [one["passed"] for one in json.loads(outcome.out)["topologies"].values()] == [True, False, None]


def test_release_writes_the_time_and_what_is_published_with_a_statement():
    outcome = dpblocks(*RELEASE, "--data", "clinics.csv", "--out", "visits.csv")
    header, *rows = rows_of("visits.csv")
    assert (outcome.status, header, len(rows), rows[0][0]) == (0, ["day", "out"], 90, "2025-01-01")
    assert outcome.out.strip() == Path("visits.privacy.txt").read_text().strip()
    counts = np.array([float(row.split(",")[2] or "nan") for row in ROWS]).reshape(90, 6)
    totals = np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts).sum(axis=1)
    assert np.abs(np.array(rows)[:, 1].astype(float) - totals)[10:].max() < 80


def test_a_daily_job_repeats_the_days_that_are_out_and_adds_the_new_ones():
    daily = (*RELEASE, "--state", "state.npz", "--out", "o.csv", "--force")
    seen = {}
    for first, end, new in [(0, 19, 19), (19, 20, 1), (10, 22, 2), (0, 22, 0)]:
        facts = topologies(*daily, *days(first, end))["two_stage"]
        assert (facts["rows"], facts["new_rows"], facts["steps"]) == (end - first, new, end)
        assert all(seen.setdefault(day, value) == value for day, value in rows_of("o.csv"))
    again = dp.Release(dp.load("clinics"), "two_stage", state="state.npz").step([0] * 6, "2025-01-21")
    assert again["out"].tolist() == [float(seen["2025-01-21"])]
    assert "2025-01-23" in dpblocks(*daily, *days(23, 24)).err
    assert "another release" in dpblocks(*daily, *days(22, 23), "--set", "privacy.epsilon=1").err


def test_the_state_is_saved_before_anything_is_written(monkeypatch):
    def full_disk(*_):
        raise OSError("no space")

    with monkeypatch.context() as patch:
        patch.setattr("dpblocks.runner.release.output.move_over", full_disk)
        failed = dpblocks(*RELEASE, *days(0, 3), "--state", "s", "--out", "o.csv")
    assert (failed.status, failed.out) == (1, "")
    assert topologies(*RELEASE, *days(0, 3), "--state", "s", "--out", "o.csv")["two_stage"]["new_rows"] == 0


def test_a_header_is_no_formula_and_a_missing_report_is_an_empty_cell():
    own = ("own.yaml", "--plugin", "own.py", "--topology", "honest")
    outcome = dpblocks("release", *own, "--data", "wide.csv", "--out", "o.csv")
    header, _, second = rows_of("o.csv")
    assert (header, second[1]) == (["t", "'=out_1", "'=out_2"], "")
    assert "76543" not in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--topology", "bare"], 3, "private: false"),
        ([], 2, "exactly one topology"),
        (["--topology", "honest", "--seed", "1"], 2, "--seed"),
        (["--topology", "honest", "--out", "own.py"], 2, "exists"),
        (["--topology", "honest", "--out", "wide.csv", "--force"], 2, "would replace"),
        (["--topology", "honest", "--state", "o.csv"], 2, "would replace"),
        (["--topology", "honest", "--state", "own.py"], 2, "not the state"),
        (["--topology", "honest", "--state", "no/folder"], 2, "no folder"),
        (["--topology", "honest", "--data", "absent.csv"], 2, "absent.csv"),
    ],
)
def test_a_refused_release_writes_nothing(arguments, status, cause):
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    outcome = dpblocks(
        "release", "own.yaml", "--plugin", "own.py", "--data", "wide.csv", "--out", "o.csv", *arguments
    )
    assert (outcome.status, cause in outcome.err) == (status, True), outcome.err
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_run_on_a_table_scores_each_topology_and_warns_that_this_is_not_private():
    outcome = dpblocks("run", "clinics", *days(0, 45), "--json")
    found = json.loads(outcome.out)["topologies"]
    assert "not private" in outcome.err
    assert found["two_stage"]["mean"] < found["input_perturbation"]["mean"]
    assert all(abs(one["mean"] - one["expected"]) < 4 * one["stderr"] for one in found.values())
    assert not list(Path().glob("*.h5"))


def test_its_log_is_an_ordinary_one_and_may_hold_a_sweep():
    sweep = ("--topology", "two_stage", "--sweep", "privacy.epsilon=0.1,1", "--runs", 20)
    found = topologies("run", "clinics", *days(0, 15), *sweep, "--out", "log.h5")
    loud, quiet = found["two_stage"]["points"]
    assert loud["mean"] > quiet["mean"]
    assert topologies("analyze", "log.h5") == found


def test_a_daily_job_given_only_today_keeps_the_history_that_it_would_replace():
    daily = (*RELEASE, "--state", "s", "--out", "o.csv", "--force")
    dpblocks(*daily, *days(0, 5))
    before, outcome = rows_of("o.csv"), dpblocks(*daily, *days(5, 6))
    assert (rows_of("o.csv")[:-1], rows_of("o.csv")[-1][0]) == (before, "2025-01-06")
    assert "--no-history" in outcome.err
    dpblocks(*daily, *days(6, 7), "--no-history")
    assert len(rows_of("o.csv")) == 2


def test_a_state_belongs_to_its_selection_of_rows():
    Path("both.csv").write_text("t,sex,a,b\n1,m,1,2\n1,f,5000,5000\n")
    own = ("own.yaml", "--plugin", "own.py", "--topology", "honest", "--data", "both.csv", "--state", "s")
    assert dpblocks("release", *own, "--out", "m.csv", "--set", "data.where={sex: m}").status == 0
    refused = dpblocks("release", *own, "--out", "f.csv", "--set", "data.where={sex: f}")
    assert (refused.status, "'where' under 'data' changed" in refused.err) == (2, True)


def test_rounded_values_are_written_without_more_digits():
    shaped = ("--set", "out.decimals=0", "--set", "out.interval=0.95")
    dpblocks(*RELEASE, *days(0, 3), *shaped, "--out", "o.csv")
    header, *rows = rows_of("o.csv")
    assert header == ["day", "out", "out_low", "out_high"]
    assert all(int(low) < int(value) < int(high) for _, value, low, high in rows)


RANKED = """
privacy: {epsilon: 1, delta: 1e-6}
blocks:
  plant: {type: Agent, count: 6, A: 1, C: 1, W: 0.01, V: 900, x0: 80, rho: 1}
  sum: {type: Aggregator, D: ones}
  noise: {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total: {type: Readout, L: ones}
  out: {type: Publish}
topologies:
  smooth: [plant.y -> sum -> noise -> filter -> total -> out]
  plain: [plant.y -> sum -> noise -> out]
data: {time: day, agent: clinic, measurements: [visits]}
run: {runs: 10}
"""


def test_topologies_are_ranked_by_their_distance_from_the_table_and_by_nothing_else():
    Path("ranked.yaml").write_text(RANKED)
    said = dpblocks("run", "ranked.yaml", *days(0, 30), "--out", "log.h5").out
    found = topologies("analyze", "log.h5")
    assert found["smooth"]["mean"] < found["plain"]["mean"] < found["smooth"]["error"]
    assert "plain beats smooth" in said
    assert "smooth: It is worse than the noisy sum" in said
    with h5py.File("log.h5") as log:
        assert "--data days.csv" in log.attrs["command"]
    unlike = dpblocks("run", "ranked.yaml", *days(0, 30), "--set", "total.L={each: 2}").out
    assert ("beats" in unlike, "not ranked" in unlike) == (False, True)
