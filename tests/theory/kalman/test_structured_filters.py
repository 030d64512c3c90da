"""The batched and the low-rank filters. A lowered dense limit shows that they, and no fallback, answer."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.kalman import filter as kalman
from dpblocks.theory.kalman import types
from dpblocks.theory.kalman.filter import horizon_filter, steady_filter
from dpblocks.theory.linalg.operators import Operator

from support.oracles.textbook_filters import fleet, mixed_agents, model, op, textbook


@pytest.fixture(autouse=True)
def low_dense_limit(monkeypatch):
    monkeypatch.setattr(kalman, "DENSE_LIMIT", 100)


def assert_matches(found, expected, weights, tolerance=1e-8):
    for step, reference in zip(found.steps, expected, strict=True):
        assert_allclose(step.gain.dense(), reference.gain, atol=tolerance)
        if step.noise_gain is not None:
            assert_allclose(step.noise_gain.dense(), reference.noise_gain, atol=tolerance)
        white = step.whitener.dense() @ reference.innovation @ step.whitener.dense().T
        assert_allclose(white @ white, white, atol=tolerance)
        assert np.trace(white) == pytest.approx(np.linalg.matrix_rank(reference.innovation, rtol=1e-11))
    for L in weights:
        for prior in (False, True):
            errors = [
                np.vdot(L.dense() @ (one.prior if prior else one.updated), L.dense()) for one in expected
            ]
            assert found.error([L] * len(expected), prior=prior) == pytest.approx(
                np.mean(errors), rel=tolerance
            )


def assert_both_match(one, rng, steps=30):
    n = one.A.shape[0]
    identity, total = Operator.identity(n), op(np.ones(n))
    weights = [op(rng.standard_normal((2, n))), identity, identity - total.T @ total * (1 / n)]
    expected = textbook([one] * 500, np.eye(n))
    assert_matches(steady_filter(one), expected[-1:], weights)
    assert_matches(horizon_filter([one] * steps, identity), expected[:steps], weights)


def test_independent_agents_beside_aggregated_and_unmeasured_ones():
    rng = np.random.default_rng(0)
    A, W, sizes = mixed_agents(rng, 70, unstable=4)
    own = Operator.block_diagonal([rng.standard_normal((1, 1, size)) for size in sizes]).dense()
    C = np.vstack([own[:60], own[60:66].sum(axis=0), np.zeros(sizes.sum())])[rng.permutation(62)]
    assert_both_match(model(A, C, W, np.diag(rng.uniform(0.5, 2, 62))), rng)


@pytest.mark.parametrize(("channels", "unstable"), [(1, 0), (6, 0), (2, 4), (25, 2)])
def test_agents_that_few_channels_couple(channels, unstable):
    rng = np.random.default_rng(channels)
    A, W, sizes = mixed_agents(rng, 85, unstable)
    assert_both_match(model(A, rng.standard_normal((channels, sizes.sum())), W, 5 * np.eye(channels)), rng)


def test_noiseless_and_duplicated_channels():
    rng = np.random.default_rng(0)
    A, W, sizes = mixed_agents(rng, 85, 1)
    assert_both_match(model(A, rng.standard_normal((2, sizes.sum()))[[0, 1, 1]], W, np.zeros((3, 3))), rng)


@pytest.mark.parametrize("pole", [0.5, 1.0])
def test_a_noisy_sum_that_passes_through_a_filter_of_its_own(pole):
    n, rng = 300, np.random.default_rng(0)
    a, w, _, _ = fleet(n)
    A = np.diag(np.r_[a, pole])
    A[n, :n] = 1
    C, cross = np.r_[np.full(n, 0.3), 1], np.r_[np.zeros(n), 0.3 * 4][:, None]
    assert_both_match(model(A, C, np.diag(np.r_[w, 4]), 0.09 * 4 + 1, cross), rng, steps=12)


def test_a_time_varying_horizon_that_is_replayed(monkeypatch):
    monkeypatch.setattr(types, "KEPT_ENTRIES", 0)
    rng = np.random.default_rng(0)
    for count in (5, 85):
        A, W, sizes = mixed_agents(rng, count, 2)
        n = sizes.sum()
        models = [model(A * (1 + t / 300), rng.standard_normal((3, n)), W * t, np.eye(3)) for t in range(20)]
        assert_matches(horizon_filter(models, W), textbook(models, W.dense()), [op(np.ones(n))])


def copies(a, w, count):
    """Many copies of each agent, summed; and the small model of the sums of the copies."""
    n = len(a) * count
    A, W = Operator.diagonal(np.tile(a, count)), Operator.diagonal(np.tile(w, count))
    return model(A, np.ones(n), W, 1e3), model(np.diag(a), np.ones(len(a)), np.diag(w) * count, 1e3)


def test_ten_thousand_slow_agents_take_little_memory():
    many, few = copies(1 - np.geomspace(1e-6, 0.5, 20), fleet(20)[1], 500)
    tracemalloc.start()
    error = steady_filter(many).error([many.C], prior=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error == pytest.approx(steady_filter(few).error([few.C], prior=False), rel=1e-7)
    assert peak < 30e6


def test_unstable_twins_among_many_agents():
    a, w, _, _ = fleet(200)
    twins = model(Operator.diagonal(np.r_[a, 1.2, 1.2]), np.ones(202), Operator.diagonal(np.r_[w, 1, 2]), 3)
    merged = model(np.diag(np.r_[a, 1.2]), np.ones(201), np.diag(np.r_[w, 3]), 3)
    expected = textbook([merged] * 400, np.diag(np.r_[np.ones(200), 2]))
    found = steady_filter(twins)
    assert found.error([twins.C], prior=True) == pytest.approx(expected[-1].prior.sum(), rel=1e-9)
    with pytest.raises(ModeError) as caught:
        found.error([Operator.identity(202)], prior=True)
    assert caught.value.state >= 200
    error = horizon_filter([twins] * 200, Operator.identity(202)).error([twins.C] * 200, prior=True)
    assert error == pytest.approx(np.mean([step.prior.sum() for step in expected[:200]]), rel=1e-8)


def test_units_change_nothing_but_the_units():
    rng = np.random.default_rng(3)
    A, W, sizes = mixed_agents(rng, 85, 3)
    n = sizes.sum()
    C, x, s = rng.standard_normal((3, n)), 1e6 ** rng.uniform(-1, 1, n), np.array([1e-6, 1, 1e6])
    X, back = Operator.diagonal(x), Operator.diagonal(1 / x)
    one, scaled = model(A, C, W, np.eye(3)), model(X @ A @ back, s[:, None] * C / x, X @ W @ X, np.diag(s**2))
    for before, after in [
        (steady_filter(one), steady_filter(scaled)),
        (horizon_filter([one] * 30, Operator.identity(n)), horizon_filter([scaled] * 30, X @ X)),
    ]:
        assert_allclose(
            after.steps[-1].gain.dense() * s / x[:, None], before.steps[-1].gain.dense(), atol=1e-9
        )


def test_a_hundred_thousand_independent_agents_match_the_closed_form():
    n = 100_000
    a, w, v, _ = fleet(n)
    a, c = a + 0.1, np.ones(n)
    blind = np.flatnonzero(a > 1)[::2]
    c[blind] = 0
    found = steady_filter(model(*map(Operator.diagonal, (a, c, w, v))))
    middle = v * (a**2 - 1) + w
    P = (middle + np.sqrt(middle**2 + 4 * w * v)) / 2
    assert sparse.issparse(found.steps[0].gain.base)
    assert_allclose(found.steps[0].gain.base.diagonal(), c * P / (P + v), rtol=1e-10)
    assert found.error([op(c)], prior=True) == pytest.approx(c @ P, rel=1e-10)
    c[blind[77]] = 1e-3
    with pytest.raises(ModeError) as caught:
        found.error([op(c)], prior=True)
    assert (caught.value.eigenvalue, caught.value.state) == (pytest.approx(a[blind[77]]), blind[77])


def test_too_large_a_problem_is_refused_with_advice():
    n = 50_000
    identity = Operator.identity(n)
    both = model(
        identity * 0.5, Operator.vstack([identity, op(np.ones(n))]), identity, Operator.identity(n + 1)
    )
    with pytest.raises(InputError, match=r"(?s)50,000 states.*fewer channels"):
        steady_filter(both)
