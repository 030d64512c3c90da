"""MovingSum and Ratio in a release: against pandas, statsmodels and Fieller's quadratic, and by their coverage."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpblocks as dp
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.recorded.playback import Playback
from dpblocks.runner.release.columns import Columns

from support.cases.releases import known_noise, with_gaps
from support.cases.small_diagrams import RHO, A, K, V, W, diagram

BARS, Z = dp.Publish(interval=0.95), stats.norm.ppf(0.975)
Y = with_gaps(np.random.default_rng(0).normal(5, 2, size=(20, 3)), (3, 1), (4, 1), 9, 13, 14, 15)


def table_of(wired, y, **options):
    return dp.Release(wired, **options).table(pd.DataFrame(y))


def window(series, steps):
    return (series.rolling(steps, min_periods=1) if steps else series.expanding()).sum()


@pytest.mark.parametrize("steps", [1, 3, None])
def test_a_sum_is_that_of_the_published_values_and_has_their_noise(steps, monkeypatch):
    known_noise(monkeypatch, [np.random.default_rng(1).normal(size=20)])
    blocks = {"week": dp.Publish(lower=14, decimals=0), "moving": dp.MovingSum(steps=steps), "out": BARS}
    table = table_of(diagram("plant.y -> total -> noise -> week", "noise -> moving -> out", **blocks), Y)
    assert table.week.isna().sum() == 4
    assert (table.week == 14).any()
    np.testing.assert_array_equal(table.out, window(table.week.astype(float), steps))

    known_noise(monkeypatch)
    table = table_of(
        diagram("plant.y -> total -> noise -> moving -> out", moving=blocks["moving"], out=BARS), Y
    )
    counts = window(pd.Series(np.where(np.isnan(Y).all(axis=1), np.nan, 1)), steps)
    np.testing.assert_allclose(table.out_high - table.out, Z * K * RHO.max() * np.sqrt(counts))


@pytest.mark.parametrize("port", ["estimate", "prior"])
@pytest.mark.parametrize("steps", [4, None])
def test_a_sum_of_a_kalman_filters_errors_has_the_variance_of_the_joint_gaussian(steps, port, monkeypatch):
    known_noise(monkeypatch)
    y = np.vstack([Y, np.ones((60, 3))])  # long enough for the gain to settle
    wires = "plant.y -> noise -> filter", f"filter.{port} -> total -> moving -> out"
    table = table_of(diagram(*wires, moving=dp.MovingSum(steps=steps), out=BARS), y)
    t, errors = np.arange(len(y)), 0
    for a, w, v, seen in zip(A, W, V + (K * RHO) ** 2, ~np.isnan(y.T), strict=True):
        paths = np.tril(a ** np.abs(t[:, None] - t)) * np.sqrt(np.r_[1, [w] * (len(y) - 1)])
        prior, gains = paths @ paths.T, np.zeros((len(y), len(y)))
        for now in t:
            known = np.flatnonzero(seen[: now + (port == "estimate")])
            covariance = prior[np.ix_(known, known)] + v * np.eye(len(known))
            gains[now, known] = np.linalg.solve(covariance, prior[known, now])
        kept = np.eye(len(y)) - gains
        errors += kept @ prior @ kept.T + v * gains @ gains.T
    sums = np.tri(len(y)) - np.tri(len(y), k=-(steps or len(y)))
    np.testing.assert_allclose(table.out_high - table.out, Z * np.sqrt(np.diag(sums @ errors @ sums.T)))


SHARE = ["first -> ratio.numerator", "total -> ratio.denominator", "ratio -> out"]
OF_SUMS = ["first -> above -> ratio.numerator", "total -> below -> ratio.denominator", "ratio -> out"]
PARTS = {"first": dp.Select(channels=[1]), "ratio": dp.Ratio(), "out": BARS}


def test_a_ratios_interval_is_fiellers_and_is_empty_where_the_denominator_may_be_zero(monkeypatch):
    known_noise(monkeypatch)
    y = np.array([[9.0, 20, 30], [50, -90, 5], [1, 1, 1], [1, -1, 0], [np.nan, 20, 30]])
    wires = "plant.y -> noise -> first", "noise -> total", *SHARE[:2], "ratio -> percent -> out"
    table = table_of(diagram(*wires, percent=dp.Gain(K=100), **PARTS), y)
    np.testing.assert_allclose(table.out, [900 / 59, -5000 / 35, 100 / 3, np.nan, np.nan])
    own, whole = (Z * K * RHO[0]) ** 2, (Z * K) ** 2 * (RHO**2).sum()
    for row, n, d in zip(table.itertuples(), y[:2, 0], y[:2].sum(axis=1), strict=False):
        ends = np.sort(np.roots([d**2 - whole, -2 * (n * d - own), n**2 - own]))
        assert [row.out_low, row.out_high] == pytest.approx(100 * ends)
    assert table.out_low[2:].isna().all()


def coverage(wired, y, truth, runs, start=30):
    """The share of the intervals that hold the truth, and that of intervals a fifth narrower."""
    plan = dp.plan(wired)
    records = SimpleNamespace(values=y, times=[""] * len(y), idle=np.zeros(y.shape, bool), inputs={})
    playback, columns = Playback(plan, records), Columns(plan)
    block = playback.time_block(range(len(y)), {}, "")
    _, post = playback.play(block, SeededNoise(0, range(runs)), {}, "")
    found = columns.finish(*post.columns(block))
    low, high, truth = found.low[start:, :, -1], found.high[start:, :, -1], np.asarray(truth)[start:, None]
    is_known = ~np.isnan(low + truth)
    assert is_known.mean() > 0.85
    distance = np.abs(truth - (low + high) / 2) / ((high - low) / 2)
    return np.mean(distance[is_known] < 1), np.mean(distance[is_known] < 0.8)


def counts(steps, lost):
    rng, t = np.random.default_rng(3), np.arange(steps)[:, None]
    y = 40 + 10 * np.sin(t / [9, 17, 30]) + rng.normal(size=(steps, 3)) * 2
    return y, np.where(rng.random(y.shape) < lost * (t > 0), np.nan, y)


@pytest.mark.parametrize("is_filtered", [False, True])
@pytest.mark.parametrize("kind", ["week", "all", "ratio", "ratio of sums", "week over all"])
def test_intervals_hold_the_tables_own_value(kind, is_filtered):
    whole, y = counts(160, 0.03)
    source, own = ("noise -> smooth", whole) if is_filtered else ("noise", y)
    first, total = pd.Series(own[:, 0]), pd.DataFrame(own).sum(axis=1)
    steps = None if "all" in kind else 7
    blocks = {"smooth": dp.AdaptiveFilter()} if is_filtered else {}
    wires = [f"plant.y -> {source} -> total"]
    if kind in ("week", "all"):
        blocks |= {"below": dp.MovingSum(steps=steps), "out": BARS}
        wires, truth = [*wires, "total -> below -> out"], window(total, steps)
    else:
        blocks |= PARTS | (
            {} if kind == "ratio" else {"above": dp.MovingSum(steps=7), "below": dp.MovingSum(steps=steps)}
        )
        wires += [f"{source.split()[-1]} -> first", *(SHARE if kind == "ratio" else OF_SUMS)]
        truth = first / total if kind == "ratio" else window(first, 7) / window(total, steps)
    held, narrower = coverage(diagram(*wires, **blocks), y, truth, 300 if kind == "all" else 40)
    assert narrower < 0.93 < held < 0.97


def test_after_a_kalman_filter_a_ratio_of_sums_holds_the_states(monkeypatch):
    rng, steps = np.random.default_rng(4), 2500
    x = np.zeros((steps, 3))
    for t in range(1, steps):
        x[t] = A * x[t - 1] + np.sqrt(W) * rng.normal(size=3)
    y = np.where(rng.random(x.shape) < 0.1, np.nan, x + np.sqrt(V) * rng.normal(size=x.shape))
    blocks = PARTS | {"above": dp.MovingSum(steps=3), "below": dp.MovingSum(steps=5), "plus": dp.Sum()}
    wires = "plant.y -> noise -> filter -> first", "filter -> total -> plus.in1", "base -> plus.in2"
    wired = diagram(
        *wires,
        OF_SUMS[0],
        "plus -> below -> ratio.denominator",
        OF_SUMS[2],
        base=dp.Constant(value=60),
        **blocks,
    )
    truth = window(pd.Series(x[:, 0]), 3) / window(pd.Series(x.sum(axis=1) + 60), 5)
    held, narrower = coverage(wired, y, truth, 2)
    assert narrower < 0.93 < held < 0.97


@pytest.mark.parametrize("source", ["noise", "noise -> filter", "noise -> smooth"])
def test_a_release_in_pieces_is_the_same_as_at_once(source, monkeypatch, tmp_path):
    known_noise(monkeypatch)
    blocks = PARTS | {"above": dp.MovingSum(steps=3), "below": dp.MovingSum(), "each": dp.Publish(decimals=0)}
    blocks |= {"sums": BARS} | ({"smooth": dp.AdaptiveFilter()} if "smooth" in source else {})
    last = source.split()[-1]
    wires = f"plant.y -> {source} -> first -> each", f"{last} -> total", "above -> sums", *OF_SUMS
    wired, y = diagram(*wires, **blocks), 10 * Y
    for stop in (1, 2, 10, 14, 20):
        pieces = table_of(wired, y[:stop], state=tmp_path / "s")
    assert pieces.out_low.notna().sum() > 15
    pd.testing.assert_frame_equal(pieces, table_of(wired, y))


@pytest.mark.parametrize(
    ("wires", "reason"),
    [
        (["noise -> above -> below -> out"], "what 'above' does"),
        (
            ["noise -> ratio.numerator", "noise -> above -> ratio.denominator", "ratio -> below -> out"],
            "what 'ratio'",
        ),
        (["noise -> extended -> above -> out"], "'extended' are correlated in time"),
        (
            [
                "noise -> ratio.numerator",
                "noise -> ratio.denominator",
                "ratio -> add.in1",
                "noise -> add.in2",
                "add -> out",
            ],
            "adds a Ratio",
        ),
    ],
)
def test_where_no_interval_is_sound_there_is_a_note(wires, reason):
    blocks = {"above": dp.MovingSum(steps=3), "below": dp.MovingSum(), "ratio": dp.Ratio(), "add": dp.Sum()}
    blocks |= {"extended": dp.ExtendedKalmanFilter(), "out": BARS}
    used = {name: one for name, one in blocks.items() if name in " ".join(wires)}
    table = table_of(diagram("plant.y -> noise", *wires, **used), np.nan_to_num(Y))
    assert table.out_1.notna().all()
    assert table.out_1_low.isna().all()
    assert reason in table.attrs["notes"][-1]


def test_before_the_noise_a_sum_has_its_gain_and_a_ratio_is_refused():
    release = dp.Release(diagram("plant.y -> total -> week -> noise -> out", week=dp.MovingSum(steps=7)))
    assert release._runs.sigmas["noise"] == pytest.approx(7 * K * RHO.max(), rel=1e-4)
    with pytest.raises(dp.PrivacyError):
        dp.plan(diagram("plant.y -> total -> all -> noise -> out", all=dp.MovingSum()))
    with pytest.raises(dp.PrivacyError, match="ratio"):
        wires = "plant.y -> first", "plant.y -> total", *SHARE[:2], "ratio -> noise -> out"
        dp.plan(diagram(*wires, **PARTS))
