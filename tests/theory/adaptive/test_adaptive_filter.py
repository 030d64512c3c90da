"""The adaptive filter on arrays: against the noisy input, against the Kalman filter of a known model, and in gaps."""

import numpy as np
import pytest
from scipy import sparse

from dpblocks.theory.adaptive.filter import AdaptiveBank, NoisyInput


def bank(mixing=((1.0,),), periods=(), noise=None):
    mixing = np.array(mixing, dtype=float)
    noise = np.eye(len(mixing)) if noise is None else noise
    signal = NoisyInput(sparse.csr_array(noise), sparse.csr_array(mixing), {"a": mixing.shape[1]}, True)
    return AdaptiveBank(signal, periods)


def filtered(one, clean, runs, present=None, L=None):
    """The noisy input, the estimates and the variances of L times them, for a signal with axes (step, channel)."""
    z = clean[:, None] + np.random.default_rng(0).normal(size=(len(clean), runs, clean.shape[1]))
    L = np.eye(clean.shape[1]) if L is None else L
    return z, *one.run(0, np.zeros((runs, one.size)), z, {} if present is None else {"a": present}, L)[:2]


def ratio(y, periods=(7,), runs=20, start=0):
    z, estimates, _ = filtered(bank(periods=periods), y[:, None], runs)
    return np.mean((estimates[start:, :, 0].T - y[start:]) ** 2) / np.mean(
        (z[start:, :, 0].T - y[start:]) ** 2
    )


def hard_series(steps):
    t, rng = np.arange(steps), np.random.default_rng(1)
    return {
        "cumulative": np.cumsum(rng.poisson(5, steps)),
        "surge": np.exp(-(((t - steps / 2) / (steps / 20 + 0.5)) ** 2)),
        "step": t >= steps / 2,
        "white": rng.normal(size=steps),
        "walk": np.cumsum(rng.normal(size=steps)),
        "spikes": t % 11 == 1,
        "alternating": (-1.0) ** t,
        "exponential": 1.1**t,
        "bursts": (t // 10 % 4 == 3) * rng.normal(size=steps),
    }


@pytest.mark.parametrize("steps", [2, 5, 20, 150])
def test_it_is_never_much_worse_than_its_input(steps):
    for name, series in hard_series(steps).items():
        for size in (0, 1.5, 3, 5, 30, 1e6):
            assert ratio(size * series.astype(float), runs=max(1500 // steps, 15)) < 1.03, (name, size)


def test_where_the_noise_dwarfs_the_series_it_nears_the_best_moving_average():
    y = np.random.default_rng(2).poisson(20, (800, 1)) / 45
    z, estimates, variances = filtered(bank(periods=(7,)), y, 20)
    means = np.cumsum(z, axis=0) / np.arange(1, 801)[:, None, None]
    errors, best = ((one - y[:, None])[100:] ** 2 for one in (estimates, means))
    assert errors.mean() < 1.6 * best.mean()
    assert 0.93 < np.mean(errors < 1.96**2 * variances[100:]) < 0.98


def test_a_fixed_smoother_would_be_far_worse_on_those_series():
    y = 30.0 * hard_series(150)["step"]
    assert np.mean((np.convolve(y, np.ones(5) / 5)[:150] - y) ** 2) > 5


@pytest.mark.parametrize("W", [0.01, 0.3])
def test_on_a_random_walk_it_nears_the_kalman_filter_and_its_intervals_hold(W):
    y = np.cumsum(np.random.default_rng(2).normal(size=(1500, 8)) * np.sqrt(W), axis=0)
    _, estimates, variances = filtered(bank(np.eye(8)), y, 1)
    errors, best = (estimates[:, 0] - y)[200:], (np.sqrt(W**2 + 4 * W) - W) / 2
    assert best * 0.9 < np.mean(errors**2) < best * 1.35
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * np.sqrt(variances[200:, 0])) < 0.98


@pytest.mark.parametrize("periods", [(7,), (96,), (24, 168), (52.18,)])
def test_it_learns_the_seasons_that_it_is_told_of(periods):
    t = np.arange(int(12 * max(periods)) + 300)
    y = 20 + sum(4 * np.sin(2 * np.pi * t / p) + 3 * np.cos(6 * np.pi * t / p) for p in periods)
    start = len(t) // 2
    assert ratio(y, periods, 3, start) < 0.25 < 0.4 < ratio(y, (), 3, start)


def test_it_is_causal_and_gives_the_same_in_pieces_as_at_once():
    one, rng = bank([[1, 1], [1, 0], [0, 1]], (7,)), np.random.default_rng(3)
    z, present, L = 20 + rng.normal(size=(60, 2, 3)), rng.random((60, 2)) > 0.15, np.ones((1, 3))
    state = np.zeros((2, one.size))
    estimates, variances, last = one.run(0, state, z, {"a": present}, L)
    for t in range(60):
        now = (t, state, z[t : t + 1], {"a": present[t]}, L)
        peeked, (estimate, variance, state) = one.run(*now, learns=False), one.run(*now)
        for found in (estimate, peeked[0]):
            np.testing.assert_allclose(found[0], estimates[t], rtol=1e-10)
        for found in (variance, peeked[1]):
            np.testing.assert_allclose(found[0], variances[t], rtol=1e-8)
    np.testing.assert_allclose(state, last, rtol=1e-8, atol=1e-12)


def test_subtotals_add_up_and_improve_on_their_total():
    mixing, y = np.array([[1.0, 1], [1, 0], [0, 1]]), np.random.default_rng(4).normal(size=(200, 2)) * 1e4
    _, estimates, variances = filtered(bank(mixing), y @ mixing.T, 20)
    np.testing.assert_allclose(estimates[..., 0], estimates[..., 1:].sum(axis=-1), atol=1e-8)
    assert np.mean((estimates - (y @ mixing.T)[:, None]) ** 2) == pytest.approx(
        2 / 3, rel=0.05
    )  # least squares
    assert variances.mean() == pytest.approx(2 / 3, rel=0.01)


def test_the_variance_of_a_sum_allows_for_channels_that_lag_together():
    common = np.cumsum(np.random.default_rng(5).normal(size=600)) * 0.5
    y, L = np.tile(common[:, None], 10), np.vstack([np.ones(10), np.eye(10)])
    _, estimates, variances = filtered(bank(np.eye(10)), y, 3, L=L)
    errors = np.abs(estimates.sum(axis=-1) - y.sum(axis=1)[:, None])
    assert np.mean(errors < 1.96 * np.sqrt(variances[..., 0])) > 0.92
    assert np.mean(errors < 1.96 * np.sqrt(variances[..., 1:].sum(axis=-1))) < 0.85


def test_channels_that_share_their_noise_do_not_average_it_away():
    one = bank([[1.0], [1.0]], noise=np.ones((2, 1)))
    z = np.repeat(1e4 * np.random.default_rng(6).normal(size=(50, 1, 1)), 2, axis=2)
    variances = one.run(0, np.zeros((1, one.size)), z, {}, np.eye(2))[1]
    np.testing.assert_allclose(variances[10:], 1, rtol=0.01)


@pytest.mark.parametrize("pattern", ["random", "small agent gone", "large agent now and then"])
def test_without_channels_of_their_own_missing_agents_are_left_out(pattern):
    rng, y = np.random.default_rng(7), np.tile([0.5, 20, 20, 200.0], (300, 1))
    present = rng.random(y.shape) > {"random": 0.1, "small agent gone": 0}.get(
        pattern, np.array([0, 0, 0, 0.2])
    )
    present[50:, 0] &= pattern != "small agent gone"
    reported = (y * present).sum(axis=1, keepdims=True)
    _, estimates, variances = filtered(bank(np.ones((1, 4))), reported, 10, present)
    errors = (estimates - reported[:, None])[present.any(axis=1)]
    assert np.mean(errors**2) < 0.7
    holds = np.abs(estimates - reported[:, None]) < 1.96 * np.sqrt(variances)
    is_whole = present.all(axis=1)
    assert min(holds[is_whole].mean(), holds[~is_whole & present.any(axis=1)].mean()) > 0.92


@pytest.mark.parametrize("size", [2, 4, 30])
def test_when_an_agent_joins_or_leaves_the_sum_does_not_lag(size):
    y, present = np.full((200, 3), float(size)), np.ones((200, 3), dtype=bool)
    present[:100, 1] = present[150:, 2] = False
    reported = (y * present).sum(axis=1, keepdims=True)
    after = np.r_[100:108, 150:158]
    told, untold = (filtered(bank(np.ones((1, 3))), reported, 60, one)[1] for one in (present, None))
    errors = [np.mean((one - reported[:, None])[after] ** 2) for one in (told, untold)]
    assert errors[0] < 0.8
    assert size > 2 or errors[1] > 1.3 * errors[0]


@pytest.mark.parametrize("sizes", [(2, 3, 5, 8), (50, 100, 400, 20)])
@pytest.mark.parametrize("pattern", ["random", "long"])
def test_in_a_gap_the_interval_holds_the_whole_sum(sizes, pattern):
    rng, mixing = np.random.default_rng(9), np.vstack([np.ones(4), np.eye(4) / 7])
    y = rng.poisson(10 * np.array(sizes), (200, 4)) / 10
    present = rng.random(y.shape) > (0.1 if pattern == "random" else 0)
    present[60:80, 2] &= pattern == "random"
    present[0] = [False, True, True, True]
    _, estimates, variances = filtered(bank(mixing), (y * present) @ mixing.T, 5, present, np.eye(5)[:1])
    assert abs(estimates[0, :, 0].mean() - y[0, 1:].sum()) < 2  # nothing is filled in before a first report
    holds = np.abs(estimates[..., 0] - y.sum(axis=1)[:, None]) < 1.96 * np.sqrt(variances[..., 0])
    assert holds[1:][~present[1:].all(axis=1)].mean() > 0.92


def test_the_forecast_of_an_empty_group_also_goes_into_the_total():
    mixing, present = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]]), np.ones((60, 4), dtype=bool)
    present[30:, :2] = False
    _, estimates, _ = filtered(bank(mixing), 100.0 * present @ mixing.T, 5, present)
    assert np.abs(estimates[:50] - [200, 200, 400]).max() < 5
    assert np.abs(estimates[50:] - [0, 200, 200]).max() < 5


def test_an_agent_with_a_channel_of_its_own_is_filled_in():
    mixing, y = np.vstack([np.ones(3), 0.2 * np.eye(3)]), np.tile([50, 100, 400.0], (200, 1))
    present = np.random.default_rng(8).random(y.shape) > 0.1
    present[:20] = True
    z, estimates, _ = filtered(bank(mixing), (y * present) @ mixing.T, 5, present)
    assert np.mean((estimates[..., 0] - 550) ** 2) < 10 < 1000 < np.mean((z[..., 0] - 550) ** 2)


def test_through_a_gap_it_holds_its_last_estimate_and_its_interval_widens():
    y = 50 + 0.5 * np.arange(120.0)[:, None]
    present = ~np.isin(np.arange(120), [0, *range(100, 110)])[:, None]
    _, estimates, variances = filtered(bank(), y * present, 10, present)
    assert np.abs(estimates[100:110] - estimates[99]).max() < 1e-9
    assert np.mean(np.abs(estimates - y[:, None])[100:110] < 1.96 * np.sqrt(variances[100:110])) > 0.95
    assert not estimates[0].any()
    assert variances[109].mean() > variances[100].mean() > variances[99].mean()


@pytest.mark.parametrize("periods", [(), (7,), (52.18,)])
@pytest.mark.parametrize("shape", ["growing", "falling", "spike"])
def test_a_filling_never_runs_away_and_ends_after_20_steps(shape, periods):
    t = np.arange(120.0)
    y = {"growing": 100 * 1.05**t, "falling": 5000 - 40 * t, "spike": 100 + 900.0 * (t == 89)}[shape][:, None]
    present = (t < 90)[:, None]
    estimates = filtered(bank(periods=periods), y * present, 2, present)[1][..., 0]
    low, high = (95, 1005) if shape == "spike" else (0.7 * y[89], 1.1 * y[89])
    assert low < estimates[90:110].min() and estimates[90:110].max() < high
    assert not estimates[110:].any()


def test_a_filling_keeps_the_season():
    y = np.tile([100.0, 100, 100, 100, 100, 30, 10], 20)[:, None]
    present = (np.arange(140) < 120)[:, None]
    estimates = filtered(bank(periods=(7,)), y * present, 3, present)[1]
    assert np.abs(estimates - y[:, None])[120:].max() < 5
