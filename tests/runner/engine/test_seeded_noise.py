import numpy as np
import pytest
from scipy import stats

from dpblocks.runner.engine import seeded_noise
from dpblocks.runner.engine.seeded_noise import SeededNoise, Stream

SIGMAS = 4.5  # a false alarm in 150,000 comparisons


def draws(seed=1, block="plant", runs=range(64), steps=range(500), width=32):
    """Of shape (step, channel, run)."""
    out = np.empty((len(steps), width, len(runs), 1))
    Stream(seed, block, runs).fill(out, np.array(steps)[:, None])
    return out[..., 0]


def are_uncorrelated(a, b):
    """In their values and in their squares."""
    scores = np.mean(a * b), np.mean((a**2 - 1) * (b**2 - 1)) / 2
    return max(map(abs, scores)) * np.sqrt(a.size) < SIGMAS


def test_the_mixing_function_is_split_mix():
    state, expected = 1234567, []
    for _ in range(5):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert seeded_noise._split_mix(np.arange(1, 6, dtype=np.uint64), np.uint64(1234567)).tolist() == expected


def test_draws_are_standard_normal_far_into_the_tails():
    sample = draws(steps=range(4000)).ravel()
    tail = [-5, -4.5, -4, -3.5, -3]
    edges = np.r_[-np.inf, tail, stats.norm.ppf(np.linspace(0.002, 0.998, 499)), -np.flip(tail), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * sample.size

    def fit(values):
        return stats.chisquare(np.histogram(values, edges)[0], expected).pvalue

    assert fit(sample) > 1e-4
    assert fit(sample * 1.005) < 1e-4
    assert abs(sample.var() - 1) < SIGMAS * np.sqrt(2 / sample.size)


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "channels", "runs"])
@pytest.mark.parametrize("lag", [1, 2, 16])
def test_neighbours_are_independent(axis, lag):
    sample = np.moveaxis(draws(), axis, 0)
    assert are_uncorrelated(sample[lag:], sample[:-lag])
    assert not are_uncorrelated(sample[lag:], (sample[:-lag] + 0.02 * sample[lag:]) / np.hypot(1, 0.02))


def test_the_corners_of_a_rectangle_of_runs_and_steps_are_independent():
    sample = draws()
    even, odd = sample[0::2], sample[1::2]
    product = even[..., 0::2] * even[..., 1::2] * odd[..., 0::2] * odd[..., 1::2]
    assert abs(product.mean()) * np.sqrt(product.size) < SIGMAS


@pytest.mark.parametrize("other", [{"seed": 2}, {"block": "plant2"}, {"runs": range(64, 128)}])
def test_streams_are_independent(other):
    assert are_uncorrelated(draws(), draws(**other))


def test_a_draw_depends_only_on_its_coordinates(monkeypatch):
    whole = draws(steps=range(-1, 40), width=7)
    assert np.array_equal(SeededNoise(1, [5, 63])("plant", 11, 4), whole[12, :4, [5, 63]])
    assert np.array_equal(SeededNoise(1, [0])("plant", seeded_noise.INITIAL, 7)[0], whole[0, :, 0])
    stretches = np.empty((10, 7, 3, 4))
    Stream(1, "plant", range(3)).fill(stretches, np.arange(40).reshape(4, 10).T)
    assert np.array_equal(stretches.transpose(3, 0, 1, 2).reshape(40, 7, 3), whole[1:, :, :3])
    monkeypatch.setattr(seeded_noise, "PIECE", 130)
    assert np.array_equal(draws(steps=range(-1, 40), width=7), whole)


def test_extreme_words_give_finite_draws():
    words = np.array([0, 1, 2**63 - 1, 2**63, 2**64 - 1], dtype=np.uint64)
    out = np.array(seeded_noise._box_muller(words, np.empty_like(words)))
    assert 9 < abs(out).max() < 10
