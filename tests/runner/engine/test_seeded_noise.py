import numpy as np
import pytest
from scipy import stats

from dpblocks.blocks.terms import INITIAL
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.kernel import normal_draws
from dpblocks.runner.kernel.codegen import INT, Function

SIGMAS = 4.5  # a false alarm in 150,000 comparisons


def draws(seed=1, block="plant", runs=range(64), steps=range(500), width=32):
    """Of shape (step, channel, run)."""
    return SeededNoise(seed, runs).over(block, steps, width).transpose(1, 2, 0)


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
    assert normal_draws.split_mix(np.arange(1, 6, dtype=np.uint64), np.uint64(1234567)).tolist() == expected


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


@pytest.mark.parametrize("lanes", [1, 2, 4, 8, 16, 32])
def test_a_draw_depends_only_on_its_coordinates(lanes):
    whole = draws(steps=range(INITIAL, 40), width=37)
    assert np.array_equal(SeededNoise(1, [5, 63], lanes)("plant", 11, 4), whole[12, :4, [5, 63]])
    assert np.array_equal(SeededNoise(1, range(64), lanes)("plant", INITIAL, 37).T, whole[0])


def test_the_draws_are_those_of_release_0_1():
    early, late = (
        SeededNoise(1, [0, 70_000])("plant", INITIAL, 3),
        SeededNoise(2**63 - 1, [5])("noise", 10**9, 2),
    )
    assert early == pytest.approx(
        np.array([[-1.07938814, -1.78213871, 0.11449981], [1.57501101, -0.30581287, 0.74641883]]), abs=1e-6
    )
    assert late == pytest.approx(np.array([[-0.37658045, 0.12995172]]), abs=1e-6)


def test_the_polynomials_give_box_mullers_transform_even_on_extreme_words():
    extreme = [0, 1, -1, 2**63 - 1, -(2**63), 2**31, 2**31 - 1, 2**30]
    words = np.r_[extreme, np.random.default_rng(0).integers(-(2**63), 2**63, 200_000)]
    words[-1000:] >>= np.arange(1000) % 63  # the far tails
    code = Function(3)
    source, target, count = code.arguments
    with code.loop(0, count) as word:
        for half, draw in enumerate(normal_draws.box_muller(source.load(INT, word.index))):
            target.store(draw, word.index * 2 + half)
    found = np.empty((len(words), 2), np.float32)
    code.compiled()(words.ctypes.data, found.ctypes.data, len(words))
    uniform = np.square(words.astype(np.float32) * np.float32(2.0**-63)).astype(float)
    radius = np.sqrt(-np.log(uniform + 2.0**-126))
    angle = (words.astype(np.int32).astype(np.float32) * np.float32(np.pi / 2**31)).astype(float)
    exact = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    assert (abs(found - exact) <= 4e-7 * radius[:, None]).all()
    assert 9 < abs(found).max() < 10
