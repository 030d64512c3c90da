import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpblocks as dp

from support.cases.releases import known_noise, with_gaps
from support.cases.small_diagrams import RHO, TAIL, A, K, V, W, diagram

Y = with_gaps(np.random.default_rng(0).normal(5, 2, size=(20, 3)), (3, 1), (4, 1), 9)
BARS, Z = dp.Publish(interval=0.9), stats.norm.ppf(0.95)


@pytest.fixture(autouse=True)
def no_noise(monkeypatch):
    known_noise(monkeypatch)


def deviations(release):
    table = release.table(pd.DataFrame(Y))
    assert (table.out_high - table.out).to_numpy() == pytest.approx(table.out - table.out_low, nan_ok=True)
    return (table.out_high - table.out).to_numpy() / Z


def statsmodels_variances(noise):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    peer = KalmanFilter(
        3, 3, design=np.eye(3), transition=np.diag(A), selection=np.eye(3), state_cov=np.diag(W)
    )
    peer["obs_cov"] = np.diag(V + noise**2)
    peer.bind(Y.copy())
    peer.initialize_known(np.zeros(3), np.eye(3))
    return peer.filter().filtered_state_cov.sum(axis=(0, 1))


def test_a_kalman_filters_interval_is_that_of_statsmodels():
    release = dp.Release(diagram(f"plant.y -> noise -> {TAIL}", out=BARS))
    expected = np.sqrt(statsmodels_variances(K * RHO))
    assert deviations(release) == pytest.approx(expected)
    assert f"standard error of {expected[-1]:.3g}," in " ".join(release.statement.split())


def test_noise_after_a_filter_adds_to_its_error_as_it_was_raised(monkeypatch):
    calls = known_noise(monkeypatch)
    found = deviations(dp.Release(diagram("plant.y -> filter -> total -> noise -> out", out=BARS)))
    ((_, sigmas),) = calls
    assert np.ptp(sigmas) > 0.1
    assert found**2 == pytest.approx(statsmodels_variances(0) + sigmas**2)


def test_the_noise_alone_gives_an_interval_for_the_sum_of_those_who_reported():
    found = deviations(dp.Release(diagram("plant.y -> noise -> total -> out", out=BARS)))
    expected = np.where(np.isnan(Y).all(axis=1), np.nan, K * np.linalg.norm(RHO))
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("wires", "blocks", "reason"),
    [
        (["plant.y -> total -> noise -> clip -> out"], {"clip": dp.Saturation(lower=0)}, "what 'clip' does"),
        ([f"plant.y -> noise -> {TAIL}"], {"filter": dp.KalmanFilter(assume={"W": 9})}, "assumes another"),
        (
            ["plant.y -> noise -> filter -> both.in1", "noise -> both.in2", "both -> total -> out"],
            {"both": dp.Sum()},
            "may be correlated",
        ),
    ],
)
def test_where_a_premise_fails_there_is_no_interval_and_the_block_is_named(wires, blocks, reason):
    release = dp.Release(diagram(*wires, out=BARS, **blocks))
    table = release.table(pd.DataFrame(np.nan_to_num(Y)))
    assert table.out.notna().all()
    assert table.out_low.isna().all()
    assert reason in table.attrs["notes"][-1]
    assert reason in " ".join(release.statement.split())


def test_an_interval_can_be_added_to_a_release_that_is_under_way(tmp_path):
    wired = diagram(f"plant.y -> noise -> {TAIL}")
    first = dp.Release(wired, state=tmp_path / "s").table(pd.DataFrame(Y[:5]))
    later = dp.Release(wired.add(out=BARS), state=tmp_path / "s").table(pd.DataFrame(Y))
    assert later.out[:5].tolist() == first.out.tolist()
    assert later.out_low.notna().all()


@pytest.mark.parametrize("is_selected", [False, True])
def test_channels_added_for_missing_reports_are_neither_published_nor_summed(is_selected):
    blocks = {
        "shops": dp.Agent(rho=1e-3, agents=[{"count": 3, "name": ["a", "b", "c"]}]),
        "mix": dp.Aggregator(D={"groups": {"west": ["a", "b"], "east": ["c"]}}, missing=0.1),
        "noise": dp.GaussianMechanism(),
        "filter": dp.AdaptiveFilter(),
        "parts": dp.Publish(),
        "sum": dp.Aggregator(D="ones"),
        "total": BARS,
    } | ({"rows": dp.Select(channels=[1, 2])} if is_selected else {})
    last = "rows" if is_selected else "filter"
    wires = [
        f"shops.y -> mix -> noise -> filter -> {'rows -> ' * is_selected}parts",
        f"{last} -> sum -> total",
    ]
    y = pd.DataFrame({"a": [10.0] * 19 + [np.nan], "b": 20.0, "c": 40.0})
    release = dp.Release(dp.Diagram(blocks, wires, dp.Privacy(1, 1e-5)))
    table = release.table(y)
    assert list(table) == ["west", "east", "total", "total_low", "total_high"]
    assert table.total.to_numpy() == pytest.approx([70] * 19 + [70 if is_selected else 60], abs=0.1)
    assert (table.total_low <= table.total).all()


def test_a_filter_before_the_noise_cannot_reveal_the_table_through_its_error():
    class Wary(dp.Estimator):
        gain_bound = 1.0

        def output(self, step, port):
            return np.clip(step.input, -100, 100)

        def error_variances(self, step, port, L):
            return 1 + step.input**2 @ (L**2).T

    release = dp.Release(diagram("plant.y -> wary -> total -> noise -> out", wary=Wary(), out=BARS))
    assert np.isnan(release.step([1, 2, 3])["out_low"]).all()
    assert "may be private" in " ".join(release.statement.split())
