"""A target that is met by simulation, a sweep of which one point fails, and names that promise another format."""

import json
from pathlib import Path

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.cli.designing import _print_aggregator

from support.cases.small_diagrams import scalar_loop
from support.harness.cli import dpblocks, topologies

SEARCH = ("--target", 30, "--vary", "privacy.epsilon")


@pytest.fixture(autouse=True)
def loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    limited = scalar_loop().add(limit=dp.Saturation(lower=-1.5, upper=1.5)).rewire("lqr -> limit -> out")
    study = dp.Scenario.of({"linear": scalar_loop(), "limited": limited}, steps=60, burn_in=20, runs=200)
    dp.save(study, "loop.yaml")


def test_the_interval_of_a_simulated_target_holds_the_exact_value():
    exact = dp.meet_target(scalar_loop(), 30, "privacy.epsilon")
    assert exact.plan.predicted == pytest.approx(30, rel=1e-4)
    found = topologies("run", "loop.yaml", *SEARCH)
    low, high = found["linear"]["target"]["interval"]
    assert low < exact.value < high < 1.3 * low

    limited = found["limited"]
    value, (low, high) = limited["settings"]["privacy.epsilon"], limited["target"]["interval"]
    assert limited["predicted"] is None and 29.99 < limited["mean"] <= 30 and low < value < high
    assert limited["epsilon"] == pytest.approx(value, rel=1e-6)
    at_end = topologies("run", "loop.yaml", "--topology", "limited", "--set", f"privacy.epsilon={high}")
    assert at_end["limited"]["interval"][1] == pytest.approx(30, rel=1e-3)
    assert "is met at privacy.epsilon" in dpblocks("analyze", "loop.h5").out


def test_a_target_that_one_topology_misses_leaves_the_other():
    tight = ("--set", "limit.lower=-0.01", "--set", "limit.upper=0.01", "--runs", 1)
    found = topologies("run", "loop.yaml", *SEARCH, *tight)
    assert found["limited"]["settings"] == {"privacy.epsilon": None} and found["linear"]["mean"] <= 30
    outcome = dpblocks("run", "loop.yaml", *SEARCH, *tight, "--topology", "limited", "--out", "none.h5")
    assert outcome.status == 2 and "is not met" in outcome.err and not list(Path().glob("none.h5*"))


@pytest.mark.parametrize("command", [("design",), ("run", "--runs", 4)])
@pytest.mark.parametrize(
    ("sweep", "status", "words"), [("plant.B=0,1,2", 0, "control"), ("noise.sigma=0.1,5,6", 3, "sigma")]
)
def test_a_point_that_fails_leaves_the_others(command, sweep, status, words):
    outcome = dpblocks(*command, "loop.yaml", "--topology", "linear", "--sweep", sweep, "--json")
    failed, *others = json.loads(outcome.out)["topologies"]["linear"]["points"]
    assert outcome.status == status and failed["predicted"] is None and words in failed["failure"]
    assert [point["predicted"] > 0 for point in others] == [True, True]
    key, _, values = sweep.partition("=")
    alone = dpblocks(
        *command, "loop.yaml", "--topology", "linear", "--sweep", f"{key}={values.split(',')[0]}"
    )
    assert alone.status == (status or 2) and not alone.out


def test_a_log_with_cases_left_out_can_be_read_in_every_way():
    study = dp.load("loop.yaml", {"run.runs": 4}).with_sweep({"topologies.limited.blocks.plant.B": [0, 1]})
    with pytest.warns(RuntimeWarning, match="There is no result at .*plant.B = 0"):
        path = dp.run(study.with_settings({"uncertain.a": {"normal": [1, 0.1]}}), "gaps.h5", draws=1)
    with dp.open_log(path) as log:
        assert len(log.points) == 2 and len(log.summary()) == 3 and "linear" in log.finding()
        page = log.report("page.html", topology="linear").read_text(encoding="utf-8")
    assert "There is no result at" in page and "each draw of the uncertain agents" in page
    with pytest.warns(RuntimeWarning), pytest.raises(dp.PrivacyError):
        dp.run(
            dp.Scenario.of(scalar_loop(), runs=2, steps=5).with_sweep({"noise.sigma": [0.1, 5]}), "leak.h5"
        )


def test_check_states_the_guarantee_though_a_point_fails():
    dp.save(dp.Scenario.of(scalar_loop()).with_sweep({"plant.C": [1, [[1, 2]]]}), "swept.yaml")
    outcome = dpblocks("check", "swept.yaml")
    assert outcome.status == 2 and "yes" in outcome.out and "The sweep fails at plant.C" in outcome.err


def test_a_name_that_promises_another_format_is_refused():
    assert dpblocks("run", "loop.yaml", "--runs", 2, "--out", "eps0.5").status == 0
    for command in (
        "export eps0.5 --out t.tex",
        "run loop.yaml --out t.tex",
        "new t.tex",
        "report eps0.5 --out t.tex",
        "plot eps0.5 --out t.tex",
        "draw loop.yaml --out t.tex",
        "design loop.yaml --save t.tex",
        "release clinics --data clinics.csv --topology two_stage --out t.tex",
    ):
        outcome = dpblocks(*command.split())
        assert outcome.status == 2 and "t.tex" in outcome.err, command
    assert not list(Path().glob("t.*"))


def test_the_columns_of_a_printed_D_stay_apart(capsys):

    _print_aggregator("main", {"D": np.array([[0.5, -1.313e-17, -1.313e-117]])})
    assert capsys.readouterr().out.split()[-3:] == ["0.5", "-1.313e-17", "-1.313e-117"]
