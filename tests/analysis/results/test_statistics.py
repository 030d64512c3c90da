import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.tsa.stattools import acf

from dpblocks.analysis.results.statistics import (
    FALSE_ALARMS,
    Estimate,
    agreement,
    consistency,
    paired_ratio,
    settling,
)

LAGS = np.arange(1, 5)


def innovations_test(e):
    """The test of innovations e, of shape (runs, steps)."""
    products = np.stack([(e[:, lag:] * e[:, :-lag]).mean(axis=1) for lag in LAGS], axis=1)
    return consistency((e**2).mean(axis=1), products, e.shape[1], e.shape[1] - LAGS)


def test_an_estimate_agrees_with_scipy():
    samples = np.random.default_rng(0).normal(0.3, 2, 17)
    estimate, reference = Estimate.of(samples), stats.ttest_1samp(samples, 0.1)
    assert estimate.stderr == pytest.approx(stats.sem(samples))
    assert estimate.interval() == pytest.approx(tuple(reference.confidence_interval()))
    assert estimate.p_value(0.1) == pytest.approx(reference.pvalue)


def test_one_sample_has_no_spread_and_huge_samples_do_not_overflow():
    alone = Estimate.of(np.array([2.0]))
    assert (alone.mean, alone.stderr, alone.interval(), alone.p_value()) == (2, None, None, None)
    huge = Estimate.of(np.array([1e308, 1.5e308]))
    assert (huge.mean, huge.stderr) == pytest.approx((1.25e308, 0.25e308))


def test_the_interval_of_a_paired_ratio_covers_the_truth():
    random, trials = np.random.default_rng(1), 1000
    shared = random.gamma(8, size=(trials, 100))
    tops, bottoms = shared + random.gamma(2, size=shared.shape), 2 * shared + 4
    ends = np.array([paired_ratio(top, bottom).interval() for top, bottom in zip(tops, bottoms, strict=True)])

    def coverage(truth):
        return np.mean((ends[:, 0] < truth) & (truth < ends[:, 1]))

    assert coverage(0.5) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))
    assert coverage(0.53) < 0.2
    assert paired_ratio(np.ones(3), np.zeros(3)) is None


def test_skewed_metrics_raise_few_false_alarms():
    estimates = [Estimate.of(runs) for runs in np.random.default_rng(2).chisquare(1, (4000, 30))]
    assert sum(agreement(one, 1.0) < FALSE_ALARMS for one in estimates) <= 10  # 4 are due
    assert sum(one.p_value(1.0) < FALSE_ALARMS for one in estimates) > 30
    assert agreement(Estimate(1.0, 0.01, 100), 1.1) < FALSE_ALARMS


def test_a_geometric_decay_settles_when_the_closed_form_says():
    curve = 2 * (1 + 50 * 0.9 ** np.arange(200))
    step = int(np.ceil(np.log(0.05 / 50) / np.log(0.9)))
    assert settling(curve, 2.0).step == step
    assert settling(curve).step == step
    assert settling(curve[: step - 1], 2.0) is None


def test_a_noisy_or_cycling_curve_settles_within_a_wider_band():
    steps = np.arange(400)
    decay = 1 + 50 * 0.9**steps
    for wander in (0.03 * np.random.default_rng(3).normal(size=400), 0.1 * (-1) ** steps):
        found = settling(decay + wander, None if wander[0] != 0.1 else 1.0)
        assert 0.1 < found.band < 0.6
        assert 40 < found.step < 66


@pytest.mark.parametrize(
    "curve",
    [
        1.0 + np.arange(100),
        1.1 ** np.arange(100),
        np.r_[np.ones(50), np.full(50, np.inf)],
        np.ones(4),
        np.random.default_rng(4).chisquare(1, 500),
    ],
    ids=["growing", "unstable", "diverged", "short", "one run"],
)
def test_no_settling_time_is_made_up(curve):
    assert settling(curve) is None


def test_the_autocorrelation_agrees_with_statsmodels():
    e = signal.lfilter([1], [1, -0.4], np.random.default_rng(5).normal(size=5000))
    e -= e.mean()
    assert innovations_test(e[None]).autocorrelation == pytest.approx(acf(e, True, 4)[1:])


@pytest.mark.parametrize("runs, steps", [(1, 200), (3, 6), (40, 30)])
def test_white_noise_raises_no_more_alarms_than_is_due(runs, steps):
    trials = 600
    found = [innovations_test(e) for e in np.random.default_rng(6).normal(size=(trials, runs, steps))]
    most = 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)
    assert np.mean([one.size_p < 0.05 for one in found]) < most
    assert np.mean([one.whiteness_p < 0.05 for one in found]) < most
    assert sum(min(one.size_p, one.whiteness_p) < FALSE_ALARMS / 2 for one in found) <= 2


def test_a_wrong_size_and_a_colour_are_each_noticed():
    e = np.random.default_rng(7).normal(size=(50, 400))
    large, coloured = innovations_test(1.05 * e), innovations_test(signal.lfilter([1], [1, -0.05], e))
    assert large.size_p < 1e-6 < large.whiteness_p
    assert coloured.whiteness_p < 1e-6 < coloured.size_p


def test_an_exact_cycle_settles_when_its_start_has_faded():
    steps = np.arange(400)
    curve = (1 + 0.25 * np.sin(steps * np.pi / 10)) * np.where(steps < 30, 0.4, 1)
    assert settling(curve, is_exact=True).step == 30
