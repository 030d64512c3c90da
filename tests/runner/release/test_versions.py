"""`settles`: each step is two measurements, and a correction reaches the second without showing in either."""

import csv
import math
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import dpblocks as dp
from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.runner.release import ledger

from support.cases.releases import known_noise
from support.cases.weekly import SUM, reports, week, weekly
from support.harness.cli import dpblocks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MONTH = {"moving": {"type": "MovingSum", "steps": 4}, "month": {"type": "Publish", "interval": 0.95}}
WITH_MONTH = {"blocks": SUM["blocks"] | MONTH, "wires": [*SUM["wires"], "noise -> moving -> month"]}
MODEL = {"A": 0.9, "C": 1, "W": 1, "V": 1}


def chain(*blocks):
    named = {f"b{at}": block for at, block in enumerate(blocks)} | {"total": SUM["blocks"]["total"]}
    return {"blocks": named, "wires": [" -> ".join(["regions.y", *named])]}


def test_each_version_has_root_two_times_the_noise_and_both_spend_the_budget(tmp_path, monkeypatch):
    calls = known_noise(monkeypatch)
    once, twice = (dp.Release(weekly(tmp_path, settles=k)) for k in (0, 1))
    twice.table(reports(coast=[1, 2], hills=[3, 4]))
    (sigma,) = {sigma for _, sigmas in calls for sigma in sigmas}
    assert sigma == pytest.approx(math.sqrt(2) * 4.224679) and f"sigma = {sigma:.7g}" in twice.statement
    mu = math.hypot(1 / sigma, 1 / sigma)
    assert norm.cdf(mu / 2 - 1 / mu) - math.e * norm.cdf(-mu / 2 - 1 / mu) == pytest.approx(1e-6, rel=1e-5)
    assert twice.guarantee.mu == pytest.approx(mu) == pytest.approx(once.guarantee.mu)
    assert "A correction after that is ignored" in " ".join(twice.statement.split())


def test_a_fixed_sigma_is_charged_for_both_versions(tmp_path):
    fixed = chain({"type": "GaussianMechanism", "sigma": 5})
    assert dp.Release(weekly(tmp_path, diagram=fixed)).guarantee.mu == pytest.approx(1 / 5)
    with pytest.raises(PrivacyError, match=r"mu is 0\.28284"):
        dp.Release(weekly(tmp_path, diagram=fixed, settles=1))


def test_a_correction_reaches_the_final_value_only_within_the_window(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    release = dp.Release(weekly(tmp_path, diagram=WITH_MONTH, settles=2))
    assert list(release.table(reports(coast=[1, 2, 3], hills=[0] * 3)).status) == [
        "final",
        *["provisional"] * 2,
    ]
    late = release.table(reports(coast=[901, 5002, 73, 4], hills=[0] * 4))
    assert late.total.tolist() == [1, 5002, 3, 4] and late.month.tolist() == [1, 5003, 5006, 5010]
    clean = release.table(reports(coast=[1, 5002, 73, 4], hills=[0] * 4))
    assert clean.equals(late) and clean.attrs["notes"] == late.attrs["notes"]
    for _ in range(
        2
    ):  # a table of the new week alone also gives the rows that it revises, even if it is repeated
        last = release.table(reports(4, coast=[5], hills=[0]))
        assert last.total.tolist() == [73, 4, 5] and list(last.status) == ["final", *["provisional"] * 2]
        assert last.month.tolist() == [5076, 5080, 5084]


def test_single_steps_take_corrections_across_processes(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    scenario = weekly(tmp_path, settles=1)

    def step(y, number):
        found = dp.Release(scenario, state=tmp_path / "state").step(y, week(number))
        return found["total"][0], found["total_reported"][0], found["status"]

    assert step([1, None], 0) == step([1, 5000], 0) == (1, 1, "provisional")
    assert step([2, 2], 1) == (4, 2, "provisional")
    assert step([0, 0], 0) == (5001, 2, "final")
    with pytest.raises(InputError, match="began with 'settles: 1'"):
        dp.Release(weekly(tmp_path, settles=2), state=tmp_path / "state")
    with pytest.raises(InputError, match="each step needs its time"):
        dp.Release(scenario).step([1, 2])


def corrections_in_sigmas(tmp_path, correction, steps=300):
    """Each week's final value less its provisional one, in units of the stated noise of that difference."""
    release = dp.Release(weekly(tmp_path, settles=steps))
    first = release.table(reports(coast=[100] * steps, hills=[7] * steps))
    second = release.table(reports(coast=[100 + correction] * steps + [0] * steps, hills=[7] * 2 * steps))
    public = (
        second.drop(columns=["total", "total_low", "total_high"]).to_csv(),
        second.attrs,
        release.statement,
    )
    return (second.total[:steps] - first.total).to_numpy() * release.guarantee.mu / 2, public


@pytest.mark.parametrize("reuses_noise", [False, True])
def test_nothing_shows_whether_a_step_was_corrected(tmp_path, monkeypatch, reuses_noise):
    """Each week is a trial of the best test for a correction of rho. Its advantage may be that of mu, and no more."""
    rng = np.random.default_rng(1)

    def with_noise(signal, sigma):
        return signal + sigma * (np.random.default_rng(2) if reuses_noise else rng).normal(size=len(signal))

    monkeypatch.setattr("dpblocks.runner.release.opendp_noise.with_noise", with_noise)
    (same, public), (corrected, also_public) = (corrections_in_sigmas(tmp_path, size) for size in (0, 1))
    assert public == also_public
    mu, count = 0.2367044, len(same)
    advantage = (corrected > mu / 4).mean() - (same > mu / 4).mean()
    assert (advantage < 2 * norm.cdf(mu / 2) - 1 + 4 * math.sqrt(0.5 / count)) != reuses_noise
    assert (abs(same.std() - 1) < 4 / math.sqrt(2 * count)) != reuses_noise


@pytest.mark.parametrize(
    ("blocks", "regions"),
    [
        ([{"type": "MovingSum", "steps": 2}, SUM["blocks"]["sum"], {"type": "GaussianMechanism"}], None),
        ([SUM["blocks"]["sum"], {"type": "GaussianMechanism"}, {"type": "AdaptiveFilter"}], None),
        ([SUM["blocks"]["sum"], {"type": "GaussianMechanism"}, {"type": "KalmanFilter"}], MODEL),
        ([{"type": "KalmanFilter"}, {"type": "GaussianMechanism"}], MODEL),
    ],
)
def test_each_version_is_a_run_of_its_own(tmp_path, monkeypatch, blocks, regions):
    """The noise gets what a plain release gives it, of the table as first seen and of the corrected one.

    A filter after the noise follows the latest versions.
    """
    calls = known_noise(monkeypatch)
    scenario = weekly(tmp_path, diagram=chain(*blocks), regions=regions, settles=1)
    first, final = [1.0, None, 3, 4], [10.0, 20, 30, 4]

    def plain(coast):
        calls.clear()
        dp.Release(scenario.with_settings({"data.settles": 0})).table(
            reports(coast=coast, hills=[1] * len(coast))
        )
        return np.concatenate([signal for signal, _ in calls])

    release, inputs = dp.Release(scenario, state=tmp_path / "state"), ([], [])
    for count in range(1, 5):
        calls.clear()
        found = release.table(reports(coast=[*final[: count - 1], first[count - 1]], hills=[1] * count))
        for own, (signal, _) in zip(inputs, calls, strict=False):
            own.extend(signal)
    if blocks[-1]["type"] == "GaussianMechanism":
        assert inputs[0] == pytest.approx(plain(first)) and inputs[1] == pytest.approx(plain(final[:3]))
    else:
        pd.testing.assert_frame_equal(found, dp.Release(scenario).table(reports(coast=final, hills=[1] * 4)))


def test_each_version_counts_a_persons_rows_for_itself(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    data = {"person": "id", "limits": {"rows": 1}, "measurements": None, "from": week(0), "settles": 1}

    def totals(last, rows, **changes):
        to = str(pd.Timestamp(week(last)).date() + pd.Timedelta(days=6))
        scenario = weekly(tmp_path, regions={"rho": None}, to=to, **data | changes)
        table = pd.DataFrame([(week(at), "coast", who) for at, who in rows], columns=["week", "region", "id"])
        return dp.Release(scenario, state=tmp_path / "state").table(table, history=True).total.tolist()

    assert totals(0, [(0, "ann")]) == [1]
    # Ann's row was a week early, and Bob's came late.
    assert totals(1, [(0, "bob"), (1, "ann"), (1, "bob"), (1, "cy"), (1, "di")]) == [1, 3]
    with pytest.raises(InputError, match=f"the steps from {week(1)} are not final"):
        totals(2, [], **{"from": week(2)})
    assert totals(3, [(1, "ann"), (1, "bob"), (2, "ann"), (2, "cy")], **{"from": week(1)}) == [1, 1, 1, 0]


def test_with_absent_the_last_row_does_not_decide_what_is_final(tmp_path):
    table = reports(coast=[1, 2], hills=[1])
    with pytest.raises(InputError, match="needs 'to'"):
        dp.Release(weekly(tmp_path, absent=0, settles=1)).table(table)
    found = dp.Release(weekly(tmp_path, absent=0, settles=1, to=week(3))).table(table)
    assert list(found.status) == ["final"] * 3 + ["provisional"]


def test_a_column_may_not_be_named_status(tmp_path):
    diagram = {"blocks": {"n": {"type": "GaussianMechanism"}, "status": {"type": "Publish"}}}
    with pytest.raises(InputError, match="adds the column 'status'"):
        dp.Release(weekly(tmp_path, diagram=diagram | {"wires": ["regions.y -> n -> status"]}, settles=1))


def test_two_years_of_a_weekly_job(tmp_path, monkeypatch):
    """Each report is first 300 too low. Islands joins in week 30, hills leaves after week 70, and week 50 is killed."""
    truth = np.random.default_rng(0).integers(1000, 9000, (104, 3))
    truth[:30, 2] = truth[71:, 1] = 0
    folder, names, active, finals = tmp_path / "job", ["coast", "hills"], {}, {}
    folder.mkdir()
    ledger.start(folder / "ledger", dp.Privacy(1, 1e-6))
    command = shlex.split("release s.yaml --data t.csv --out o.csv --state state --ledger ledger --force")
    save = ledger.Ledger.save
    for now in range(104):
        if now == 30:
            names, active = [*names, "islands"], {"islands": {"from": week(30)}}
        if now == 71:
            active |= {"hills": {"to": week(70)}}
        if now in (0, 30, 51, 71):
            scenario = weekly(folder, names, WITH_MONTH, settles=2, active=active)
            release = dp.Release(scenario, state=folder / "state", ledger=folder / "ledger")
        lines = [
            f"{week(at)},{name},{truth[at, column] - 300 * (at == now)}"
            for at in range(max(now - 1, 0), now + 1)
            for column, name in enumerate(names)
            if truth[at, column]
        ]
        (folder / "t.csv").write_text("\n".join(["week,region,tests", *lines]))
        if now == 50:  # a kill leaves the folder as it is: here with the state saved, and the ledger not yet

            def copying(self, path, folder=folder):
                shutil.copytree(folder, tmp_path / "killed")
                save(self, path)

            with monkeypatch.context() as patch, chdir(folder):
                patch.setattr(ledger.Ledger, "save", copying)
                assert dpblocks(*command).status == 0
            unseen, folder = (folder / "o.csv").read_text(), tmp_path / "killed"
        if now in (49, 50, 103):
            with chdir(folder):
                assert dpblocks(*command).status == 0
                text = Path("o.csv").read_text()
            assert now != 50 or text == unseen
        else:
            text = release.table(folder / "t.csv").to_csv()
        rows = list(csv.DictReader(text.splitlines()))
        assert [row["status"] for row in rows[-3:]] == ["final"] * (now > 1) + ["provisional"] * min(
            now + 1, 2
        )
        assert all(finals.setdefault(row["week"], row) == row for row in rows[:-2])
    assert len(rows) == len(finals) + 2 == 104
    (entry,) = ledger.load(folder / "ledger").releases
    assert (entry.steps, entry.mu) == (104, pytest.approx(0.2367044))
    table = pd.read_csv(folder / "o.csv")
    assert table.total_reported.tolist() == (truth > 0).sum(axis=1).tolist() and not table.total_filled.any()
    assert np.abs(table.total - truth.sum(axis=1))[:-2].max() < 7 * 5.975
    assert table.month.to_numpy() == pytest.approx(table.total.rolling(4, min_periods=1).sum().to_numpy())


def test_a_first_week_that_is_not_over_publishes_and_charges_nothing(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    data = {"person": "id", "limits": {"rows": 1}, "measurements": None, "from": week(0)}
    ledger.start(tmp_path / "ledger", dp.Privacy(1, 1e-6))
    days = pd.date_range(week(0), periods=7).astype(str)
    for count, totals in ((1, []), (7, [7])):
        scenario = weekly(tmp_path, regions={"rho": None}, to=days[count - 1], **data)
        table = pd.DataFrame({"week": days[:count], "region": "coast", "id": range(count)})
        found = dp.Release(scenario, state=tmp_path / "state", ledger=tmp_path / "ledger").table(table)
        assert found.total.tolist() == totals and len(ledger.load(tmp_path / "ledger").releases) == len(
            totals
        )
