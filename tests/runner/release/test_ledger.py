import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.release import ledger
from dpblocks.runner.release.guarded_file import locked

from support.cases.small_diagrams import diagram
from support.harness.cli import dpblocks

SUM = replace(diagram("plant.y -> total -> noise -> out"), privacy=dp.Privacy(1, 1e-6))
Y = [1, 2, 3]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dpblocks("ledger", "book", "--epsilon", 1.5, "--delta", 1e-6).status == 0


def shown():
    return json.loads(dpblocks("ledger", "book", "--json").out)


def test_the_total_is_that_of_dp_accounting_and_what_is_left_can_be_spent_exactly():
    from dp_accounting import GaussianDpEvent, pld

    peer = pld.PLDAccountant(value_discretization_interval=1e-3)
    for privacy in (dp.Privacy(1, 1e-6), dp.Privacy(0.3, 1e-3)):
        dp.Release(replace(SUM, privacy=privacy), ledger="book").step(Y)
        peer.compose(GaussianDpEvent(privacy.multiplier))
    assert shown()["spent"]["epsilon"] == pytest.approx(peer.get_epsilon(1e-6), rel=1e-3)
    left = shown()["left"]["epsilon"]
    with pytest.raises(dp.PrivacyError, match="past its cap"):
        dp.Release(replace(SUM, privacy=dp.Privacy(left * 1.001, 1e-6)), ledger="book").step(Y)
    dp.Release(replace(SUM, privacy=dp.Privacy(left * (1 - 1e-9), 1e-6)), ledger="book").step(Y)
    assert shown()["spent"]["epsilon"] == pytest.approx(1.5)


def test_a_release_that_goes_on_is_charged_once_and_a_stale_copy_of_its_state_again():
    untimed = dp.Release(replace(SUM, privacy=dp.Privacy(0.1, 1e-6)), ledger="book")
    for day in range(3):
        untimed.step(Y)
        dp.Release(SUM, state="s", ledger="book" if day != 1 else None).step(Y, day)
        if day == 1:
            shutil.copy("s", "stale")
    assert [entry["steps"] for entry in shown()["releases"]] == [0, 3]
    dp.Release(SUM, state="stale", ledger="book").step(Y, 2)
    assert len(shown()["releases"]) == 3


def test_nothing_is_charged_if_the_state_cannot_be_saved(monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        dp.Release(SUM, state="s", ledger="book").step(Y, 0)
    assert shown()["releases"] == []


def test_nothing_is_published_while_another_job_holds_the_ledger(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "PATIENCE", 0)
    release = dp.Release(SUM, ledger="book")
    with locked(tmp_path / "book"), pytest.raises(dp.InputError, match="another job"):
        release.step(Y)
    assert release.steps == 0


def test_the_command_refuses_past_the_cap_with_status_3_and_writes_nothing(tmp_path):
    release = ("release", "clinics", "--topology", "two_stage", "--data", "clinics.csv", "--ledger", "book")
    assert dpblocks(*release, "--set", "privacy.epsilon=1.5", "--out", "a.csv").status == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert dpblocks(*release, "--out", "b.csv", "--state", "s").status == 3
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert "Spent: epsilon 1.5 " in dpblocks("ledger", "book").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["book", "--epsilon", 9, "--delta", 0.1], "exists"),
        (["new", "--epsilon", 1], "both"),
        (["absent"], "no ledger"),
        (["cut"], "damaged"),
    ],
)
def test_a_ledger_is_never_replaced_or_taken_for_empty(arguments, cause, tmp_path):
    (tmp_path / "cut").write_text((tmp_path / "book").read_text()[:-20])
    outcome = dpblocks("ledger", *arguments)
    assert (outcome.status, cause in outcome.err, shown()["cap"]["epsilon"]) == (2, True, 1.5)


def test_a_state_remembers_its_ledger_so_that_an_older_copy_is_charged_again():
    dp.Release(SUM, state="s", ledger="book").step(Y, 0)
    shutil.copy("s", "older")
    dp.Release(SUM, state="s").step(Y, 1)
    assert [entry["steps"] for entry in shown()["releases"]] == [2]
    shutil.copy("older", "s")
    dp.Release(SUM, state="s").step(Y, 1)
    assert [entry["steps"] for entry in shown()["releases"]] == [2, 2]


def test_a_ledger_may_move_with_its_state_or_without_but_is_never_lost_or_swapped(tmp_path):
    dp.Release(SUM, state="s", ledger="book").step(Y, 0)
    ledger.start(tmp_path / "other", dp.Privacy(9, 1e-6))
    with pytest.raises(dp.InputError, match=r"charged to the ledger .*book, and not to .*other"):
        dp.Release(SUM, state="s", ledger="other").step(Y, 1)
    (tmp_path / "far").mkdir()
    for day, (name, given) in enumerate([("s", None), ("book", "far/book")], 1):
        shutil.move(name, "far")
        dp.Release(SUM, state="far/s", ledger=given).step(Y, day)
    shutil.move("far", "near")
    dp.Release(SUM, state="near/s").step(Y, 3)
    shutil.move("near/book", "book")
    with pytest.raises(dp.InputError, match="book, which is not there"):
        dp.Release(SUM, state="near/s").step(Y, 4)
    dp.Release(SUM, state="near/s", ledger="book").step(Y, 4)
    assert [entry["steps"] for entry in shown()["releases"]] == [5]
    assert ledger.load(tmp_path / "other").releases == ()


def test_a_release_with_no_state_is_charged_once_with_times_or_without():
    release = dp.Release(SUM, ledger="book")
    for time in (None, None, 5, 6, 5):
        release.step(Y, time)
    assert [entry["steps"] for entry in shown()["releases"]] == [4]
