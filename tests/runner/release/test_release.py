import datetime
import io
import shutil
import sqlite3
import sys
import traceback
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dpblocks as dp
from dpblocks.runner.release import store
from dpblocks.runner.release.guarded_file import locked
from dpblocks.runner.release.opendp_noise import with_noise

from support.cases.releases import known_noise, released, with_gaps
from support.cases.small_diagrams import RHO, TAIL, K, agents, diagram

TWO_STAGE = diagram(f"plant.y -> mix -> noise -> {TAIL}")
Y = np.random.default_rng(0).normal(5, 2, size=(12, 3))
SECRET = 7654321.0


def test_opendp_gives_each_channel_its_own_gaussian_noise():
    """No seed is possible, so the tests allow one false alarm in a billion."""
    signal, sigma = np.tile([100.0, -5, 0], 3000), np.tile([2.0, 0.01, 2], 3000)
    draws = (with_noise(signal, sigma) - signal) / sigma
    assert all(stats.kstest(draws[channel::3], "norm").pvalue > 1e-10 for channel in range(3))
    assert stats.chi2.sf((draws**2).sum(), 9000) > 1e-10
    assert stats.chi2.cdf((draws**2).sum(), 9000) > 1e-10 > stats.chi2.cdf(0.64 * (draws**2).sum(), 9000)


def test_opendp_is_handed_the_signal_and_its_answer_is_published_as_it_is(monkeypatch):
    from dpblocks.runner.release import opendp_noise

    handed = {}

    def gaussian(scale):
        return lambda values: [handed.setdefault(scale, values)[0] + 0.1]

    monkeypatch.setattr(opendp_noise, "_gaussian", gaussian)
    assert released(diagram("plant.y -> noise -> out"), [[1, 2, 3]]).tolist() == [[1.1, 2.1, 3.1]]
    assert handed == {K * rho: [value] for rho, value in zip(RHO, [1, 2, 3], strict=True)}


def test_two_releases_differ_whatever_is_seeded():
    found = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        found.append(released(dp.Scenario.of(TWO_STAGE, seed=1), Y))
    assert (found[0] != found[1]).all()


def test_a_noisy_output_that_feeds_two_blocks_is_drawn_once():
    found = dp.Release(diagram("plant.y -> noise -> out", "noise -> out2")).step(Y[0])
    assert found["out"].tolist() == found["out2"].tolist() != Y[0].tolist()


def test_without_opendp_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp.measurements", None)
    with pytest.raises(dp.InputError, match=r"pip install 'dpblocks\[opendp\]'"):
        dp.Release(TWO_STAGE)


@pytest.mark.parametrize(
    "wires", [f"plant.y -> mix -> noise -> {TAIL}", "plant.y -> filter -> total -> noise -> out"]
)
def test_a_release_that_is_restored_each_day_is_the_unbroken_one(wires, tmp_path, monkeypatch):
    y, draws = with_gaps(Y, (4, 1), (5, 1)), np.random.default_rng(1).normal(size=12)
    known_noise(monkeypatch, draws)
    whole = released(diagram(wires), y)
    calls = known_noise(monkeypatch, draws)
    days = [datetime.date(2025, 2, 25) + datetime.timedelta(day) for day in range(12)]
    for _ in range(2):
        daily = [
            dp.Release(diagram(wires), state=tmp_path / "s").step(row, day)["out"]
            for row, day in zip(y, days, strict=True)
        ]
        assert daily == pytest.approx(whole, rel=1e-9)
        assert len(calls) == 12


def test_a_published_time_gets_the_same_values_whatever_is_measured(tmp_path):
    first, second = (dp.Release(TWO_STAGE, state=tmp_path / "s") for _ in range(2))
    published = first.step(Y[0], time=1)["out"].tolist()
    first.step(Y[0], time=1)["out"][:] = 0
    assert second.step(Y[1], time=1)["out"].tolist() == first.step(Y[2], time=1)["out"].tolist() == published
    assert second.step(Y[1], time=2)["out"] == first.step(Y[3], time=2)["out"]
    assert first.steps == second.steps == 2


@pytest.mark.parametrize(
    ("time", "cause"), [(None, "needs each step's time"), (9, "gap"), (2, "cannot go back"), ("soon", "time")]
)
def test_a_time_that_does_not_follow_is_refused(time, cause, tmp_path):
    release = dp.Release(TWO_STAGE, state=tmp_path / "s")
    for day in (5, 6):
        release.step(Y[0], day)
    with pytest.raises(dp.InputError, match=cause):
        release.step(Y[0], time)
    assert release.steps == 2


def test_times_of_day_need_their_interval_since_a_gap_could_pass_for_it():
    start, quarter = datetime.datetime(2025, 1, 1, 23, 45), datetime.timedelta(minutes=15)
    told, untold = dp.Release(TWO_STAGE, interval="15 min"), dp.Release(TWO_STAGE)
    for step in (0, 1, 2, 1):
        told.step(Y[0], start + step * quarter)
    assert told.steps == 3
    untold.step(Y[0], start)
    with pytest.raises(dp.InputError, match="interval"):
        untold.step(Y[0], start + quarter)


def test_the_state_is_its_owners_alone_and_holds_no_pickle(tmp_path):
    dp.Release(TWO_STAGE, state=tmp_path / "s").step(Y[0], 0)
    assert [(path.name, path.stat().st_mode & 0o777) for path in tmp_path.iterdir()] == [("s", 0o600)]
    with closing(sqlite3.connect(tmp_path / "s")) as database:
        (raw,) = database.execute("SELECT archive FROM state").fetchone()
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        assert all(archive[name].dtype.kind in "fiu" for name in archive)


@pytest.mark.parametrize(
    "changed",
    [
        replace(TWO_STAGE, privacy=dp.Privacy(1, 0.05)),
        replace(TWO_STAGE, horizon=20),
        TWO_STAGE.add(plant=agents(C=2)),
        TWO_STAGE.add(noise=dp.GaussianMechanism(share=0.5)),
        TWO_STAGE.rewire("plant.y -> noise"),
    ],
)
def test_a_changed_diagram_is_refused(changed, tmp_path):
    dp.Release(TWO_STAGE, state=tmp_path / "s").step(Y[0], 0)
    with pytest.raises(dp.InputError, match="another release"):
        dp.Release(changed, state=tmp_path / "s")


def test_the_design_is_kept_and_not_solved_again(tmp_path, monkeypatch):
    calls = known_noise(monkeypatch)
    dp.Release(TWO_STAGE, state=tmp_path / "s").step(Y[0], 0)
    monkeypatch.setattr("dpblocks.graphs.passes.aggregator.design.solve", None)
    dp.Release(dp.Scenario.of(TWO_STAGE, runs=3), state=tmp_path / "s").step(Y[0], 1)
    assert calls[0][0] == pytest.approx(calls[1][0], rel=1e-12)


def test_a_state_that_is_damaged_lost_or_stale_never_means_fresh_noise(tmp_path):
    path = tmp_path / "s"
    release = dp.Release(TWO_STAGE, state=path)
    release.step(Y[0], 0)
    raw = path.read_bytes()
    release.step(Y[1], 1)
    for content, cause in [
        (b"", "damaged"),
        (raw[:-40], "damaged"),
        (raw.replace(b"steps", b"stops"), "damaged"),
        (raw, "older"),
    ]:
        path.write_bytes(content)
        with pytest.raises(dp.InputError, match=cause):
            release.step(Y[1], 1)
    path.unlink()
    with pytest.raises(dp.InputError, match="removed"):
        release.step(Y[1], 1)


def test_two_jobs_cannot_use_one_state_at_once(tmp_path):
    release = dp.Release(TWO_STAGE, state=tmp_path / "s")
    with locked(tmp_path / "s"), pytest.raises(dp.InputError, match="another job"):
        release.step(Y[0], 0)
    assert np.isfinite(release.step(Y[0], 0)["out"]).all()


def test_a_step_that_cannot_be_saved_gives_nothing_and_changes_nothing(tmp_path, monkeypatch):
    known_noise(monkeypatch)
    y, release = with_gaps(Y[:2], (1, 0)), dp.Release(TWO_STAGE, state=tmp_path / "s")
    release.step(y[0], 0)
    before = (tmp_path / "s").read_bytes()

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("no space")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(np, "savez", full_disk)
        release.step(y[1], 1)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
    assert release.step(y[1], 1)["out"] == pytest.approx(released(TWO_STAGE, y)[1])


def test_a_horizon_ends_the_release():
    release = dp.Release(replace(TWO_STAGE, horizon=1))
    for row in Y[:2]:
        release.step(row)
    with pytest.raises(dp.InputError, match="cover 2"):
        release.step(Y[2])


class Fussy(dp.Block):
    gain_bound = 1.0

    def output(self, step, port):
        if step.input.max() == SECRET:
            raise ValueError(f"too large: {step.input.max()}")
        return np.where(step.input == -SECRET, np.nan, step.input)


@pytest.mark.parametrize(
    "y",
    [
        [SECRET, 0, 0],
        [-SECRET, 0, 0],
        [SECRET * 1e12, 0, 0],
        [SECRET * 2e301] * 3,
        [np.inf, SECRET, 0],
        [f"{SECRET}x", 0, 0],
        [SECRET * 1j, 0, 0],
        [SECRET, 0],
    ],
)
def test_no_failure_shows_a_measurement_or_publishes_one(y, recwarn):
    release = dp.Release(diagram("plant.y -> total -> fussy -> noise -> out", fussy=Fussy()))
    with pytest.raises(dp.DpblocksError) as failure:
        release.step(y)
    assert "654" not in "".join(traceback.format_exception(failure.value))
    assert (release.steps, len(recwarn)) == (0, 0)


def test_the_statement_does_not_depend_on_what_was_measured():
    statements = set()
    for y in (Y, 1000 - Y):
        release = dp.Release(TWO_STAGE)
        for row in with_gaps(y, (3, 1)):
            release.step(row)
        statements.add(" ".join(release.statement.split()))
    (statement,) = statements
    assert "epsilon = 1.098613 and delta = 0.05" in statement  # ln 3, rounded up
    assert "12 step(s)" in statement


def test_a_measurement_may_come_by_agent_or_with_none_for_a_missing_one(monkeypatch):
    known_noise(monkeypatch)
    release = dp.Release(diagram("plant.y -> total -> noise -> out"))
    forms = [[[1], [np.nan], [3]], [1, None, 3], np.ma.array([1, 50, 3], mask=[0, 1, 0])]
    assert [release.step(y)["out"].tolist() for y in forms] == [[4]] * 3


def test_a_state_of_format_version_1_goes_on(tmp_path, monkeypatch):
    """It was saved after three steps, with no noise. The values are those that its own version goes on to."""
    known_noise(monkeypatch)

    wired = diagram("plant.y -> filter -> total -> noise -> out")
    kept = Path(__file__).parents[2] / "formats" / "release_state_v1.npz"
    release = dp.Release(wired, state=shutil.copy(kept, tmp_path))
    found = [release.step(row, time)["out"] for time, row in enumerate([[0] * 3] * 3 + [[np.nan, 5, 6]])]
    assert np.ravel(found) == pytest.approx([3.2542729, 5.0258629, 8.2948578, 9.4738478])


def test_a_release_keeps_its_noise_when_a_later_version_finds_that_less_is_enough(tmp_path, monkeypatch):
    calls, path = known_noise(monkeypatch), tmp_path / "s"
    wired = diagram("plant.y -> noise -> out", "plant.y -> total -> noise2 -> out2")
    dp.Release(wired, state=path).step(Y[0], 0)
    with store.opened(path) as file:
        state = file.saved
    for day, factor in ((1, 2), (2, 0.5)):
        sigmas = {name: factor * sigma for name, sigma in state.arrays["sigma"].items()}
        with store.opened(path) as file:
            file.save(replace(state, arrays={**state.arrays, "sigma": sigmas}))
        with pytest.raises(dp.PrivacyError, match="overspent") if factor < 1 else nullcontext():
            dp.Release(wired, state=path).step(Y[0], day)
    assert np.hstack([sigma for _, sigma in calls[2:]]) == pytest.approx(
        2 * np.hstack([s for _, s in calls[:2]])
    )


def test_the_statement_has_each_groups_rho_and_every_caveat():
    blocks = {"battery": dp.Agent(A=0, B=100, C=1, W=1, V=1, rho=7), "total": dp.Readout(L="ones")}
    release = dp.Release(diagram("plant.y -> total -> battery.u", "battery.y -> noise -> out", **blocks))
    statement = " ".join(release.statement.split())
    assert release.guarantee.caveats
    assert all(text in statement for text in (*release.guarantee.caveats, "rho = 7 ", "rho = 0.5 "))


def test_a_state_of_format_version_1_with_no_gap_yet_goes_on_from_its_true_error(tmp_path, monkeypatch):
    """Its steady gain was zero, so it had published 0 three times. A constant level is then found at once."""
    known_noise(monkeypatch)
    kept = Path(__file__).parents[2] / "formats" / "release_state_v1_no_gap.npz"
    wired = TWO_STAGE.add(plant=dp.Agent(count=3, A=1, C=1, W=0, V=1, P0=1e6, rho=1))
    release = dp.Release(wired, state=shutil.copy(kept, tmp_path))
    found = [release.step([1, 2, 3], f"2025-01-0{day}")["out"][0] for day in (3, 4)]
    assert found == pytest.approx([0, 6], abs=1e-4)
    with store.opened(tmp_path / kept.name) as file:
        assert [row.label for row in file.rows().values()] == [f"2025-01-0{day}" for day in (1, 2, 3, 4)]


def test_a_state_of_format_version_2_goes_on(tmp_path, monkeypatch):
    """It was saved after the first three of these steps, with no noise."""
    known_noise(monkeypatch)
    y, kept = with_gaps(Y[:4], (1, 1)), Path(__file__).parents[2] / "formats" / "release_state_v2.npz"
    release = dp.Release(TWO_STAGE, state=shutil.copy(kept, tmp_path))
    found = [release.step(row, time)["out"] for time, row in enumerate([[0] * 3] * 3 + [y[3]])]
    assert np.array(found) == pytest.approx(released(TWO_STAGE, y), rel=1e-2)
