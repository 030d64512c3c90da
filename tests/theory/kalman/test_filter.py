import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_are

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.arrays import covariance_root
from dpblocks.theory.kalman.filter import horizon_filter, steady_filter
from dpblocks.theory.kalman.square_root import update_root
from dpblocks.theory.linalg.operators import Operator

from support.oracles.textbook_filters import (
    EXACT,
    KAPPA,
    covariance,
    fleet,
    hospitals,
    model,
    op,
    textbook,
    with_radius,
)

VELOCITY = np.array([[1.0, 1], [0, 1]])


def steady_error(one, L, prior=False):
    return steady_filter(one).error([op(L)], prior=prior)


def walk_prior(W, V):
    return (W + np.sqrt(W**2 + 4 * W * V)) / 2


def random_model(rng, states, channels, correlated):
    joint = covariance(rng, states + channels)
    A, C = with_radius(rng, states, rng.uniform(0.5, 1.3)), rng.standard_normal((channels, states))
    cross = joint[:states, states:] if correlated else None
    return model(A, C, joint[:states, :states], joint[states:, states:], cross)


def assert_step(step, expected, tolerance=1e-8):
    assert_allclose(step.gain.dense(), expected.gain, atol=tolerance)
    if step.noise_gain is not None:
        assert_allclose(step.noise_gain.dense(), expected.noise_gain, atol=tolerance)
    whitener = step.whitener.dense()
    assert_allclose(whitener @ expected.innovation @ whitener.T, np.eye(len(whitener)), atol=tolerance)


def test_the_gain_is_the_filter_gain_not_the_predictor_gain():
    step = steady_filter(model(0, 1, 1, 1)).steps[0]
    assert step.gain.dense().item() == pytest.approx(0.5)
    assert step.noise_gain is None


@pytest.mark.parametrize("seed", range(12))
def test_random_models_match_the_textbook(seed):
    rng = np.random.default_rng(seed)
    states, channels = rng.integers(1, 7), rng.integers(1, 5)
    models = [random_model(rng, states, channels, seed % 2) for _ in range(6)]
    P0, L = covariance(rng, states, 1), rng.standard_normal((2, states))
    found, expected = horizon_filter(models, op(P0)), textbook(models, P0)
    for step, reference in zip(found.steps, expected, strict=True):
        assert_step(step, reference)
    for prior in (False, True):
        errors = [np.trace(L @ (one.prior if prior else one.updated) @ L.T) for one in expected]
        assert found.error([op(L)] * 6, prior=prior) == pytest.approx(np.mean(errors), rel=1e-9)
    steady, limit = steady_filter(models[0]), textbook(models[:1] * 600, np.eye(states))[-1]
    assert_step(steady.steps[0], limit)
    assert steady.error([op(L)], prior=False) == pytest.approx(np.trace(L @ limit.updated @ L.T), rel=1e-8)


def test_the_nile_series_is_filtered_as_statsmodels_does():
    from statsmodels.datasets import nile
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow = nile.load().data["volume"].to_numpy()
    peer = UnobservedComponents(flow, "local level")
    peer.ssm.initialize_known(np.zeros(1), np.array([[1e7]]))
    peer.ssm.tolerance = 0
    result = peer.filter([15099.0, 1469.1])
    found = horizon_filter([model(1, 1, 1469.1, 15099)] * len(flow), op(1e7))
    level = [0.0]
    for step, measurement in zip(found.steps, flow, strict=True):
        level.append(level[-1] + step.gain.dense().item() * (measurement - level[-1]))
    assert_allclose(level[1:], result.filtered_state[0], rtol=1e-10)
    assert found.error([op(1)] * 100, prior=False) == pytest.approx(result.filtered_state_cov.mean())
    assert steady_error(model(1, 1, 1469.1, 15099), 1) == pytest.approx(result.filtered_state_cov[0, 0, -1])


@pytest.mark.parametrize(
    ("prior", "summed", "apart"), [(True, 650.07297, 6235.0118), (False, 600.07297, 6185.0118)]
)
def test_the_scalar_example(prior, summed, apart):
    I, ones, noise = np.eye(100), np.ones(100), (50 * KAPPA[0.05]) ** 2
    assert steady_error(model(I, ones, 0.5 * I, 90 + noise), ones, prior) == pytest.approx(summed, rel=1e-7)
    assert steady_error(model(I, I, 0.5 * I, (0.9 + noise) * I), ones, prior) == pytest.approx(
        apart, rel=1e-7
    )


@pytest.mark.parametrize(
    ("delay", "k", "expected"),
    [
        (0.15, KAPPA[0.02], 776.99970),
        (0.15, 0, 35.339436),
        (0.15, EXACT[0.02], 440.86445),
        (1e-4, KAPPA[0.02], 771.18893),
        (0, KAPPA[0.02], 771.18504),
    ],
)
def test_surveillance_with_each_agent_apart(delay, k, expected):
    A, C, W, L = hospitals(delay)
    assert steady_error(model(A, C, W, (0.4 + 3 * k**2) * np.eye(24)), L) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("n", "apart", "summed"),
    [
        (10, 0.8962154, None),
        (20, 1.8446899, None),
        (100, 9.5919107, 4.886128),
        (300, 29.213903, 13.09355),
        (1000, 97.821634, 41.36361),
    ],
)
def test_the_fleet(n, apart, summed):
    a, w, v, rho = fleet(n)
    A, W, k = Operator.diagonal(a), Operator.diagonal(w), KAPPA[0.05]
    own = model(A, Operator.identity(n), W, Operator.diagonal(v + (k * rho) ** 2))
    assert steady_error(own, np.ones(n)) == pytest.approx(apart, rel=1e-6)
    if summed:
        mixed = model(A, np.ones(n), W, v.sum() + (k * rho.max()) ** 2)
        assert steady_error(mixed, np.ones(n)) == pytest.approx(summed, rel=1e-6)


def test_the_time_varying_example():
    V = np.diag([0.1, 0.3, 0.2] + (KAPPA[0.05] * np.array([1, 2, 0.5])) ** 2)
    models = [
        model(
            np.diag([1 + t / 20, 0.9 - t / 10, 0.5]),
            np.diag([1, 1, 1 - t % 2]),
            np.diag([1, 2, 3]) * (2 + t) / 20,
            V,
        )
        for t in range(6)
    ]
    found = horizon_filter(models, op(np.diag([1, 2, 3])))
    assert found.error([op([1, 1, 1])] * 6, prior=False) == pytest.approx(2.5522976, rel=1e-7)


def summed_hospitals():
    """The hospitals summed by kind; and the same with one agent standing for each sum."""
    (A, C, W, L), (A1, C1, W1, L1) = hospitals(), hospitals(count=1)
    D, V = np.kron(np.kron(np.eye(4), np.ones(3)), np.eye(2)), 14 * np.eye(8)
    return model(A, D @ C, W, V), L, model(A1, C1, 3 * W1, V), L1


def test_summing_identical_unstable_agents_leaves_their_total_estimable():
    whole, L, merged, L1 = summed_hospitals()
    A, C, W, V = (operator.dense() for operator in (merged.A, merged.C, merged.W, merged.V))
    P = solve_discrete_are(A.T, C.T, W, V)
    found = steady_filter(whole)
    assert found.error([op(L)], prior=True) == pytest.approx(L1 @ P @ L1, rel=1e-9)
    assert_allclose(L @ found.steps[0].gain.dense(), L1 @ P @ C.T @ np.linalg.inv(C @ P @ C.T + V), atol=1e-9)


def test_an_unseen_mode_is_named_only_if_it_is_asked_for():
    found = steady_filter(model(np.diag([0.5, 1.2, 1.1, 1.1]), [1, 1, 1, 3], np.eye(4), 1))
    assert found.error([op([[1, 0, 0, 0], [0, 5, 2, 6]])], prior=False) > 0
    with pytest.raises(ModeError, match=r"eigenvalue 1\.1\)") as caught:
        found.error([op([0, 1, 1, 3.001])], prior=False)
    assert (caught.value.eigenvalue, caught.value.state) == (pytest.approx(1.1), 2)


def test_the_mode_that_is_named_is_the_one_that_is_seen():
    found = steady_filter(model(np.diag([1.5, 1.0, 0.5]), [0, 0, 1], np.eye(3), 1))
    with pytest.raises(ModeError) as caught:
        found.error([op([0, 1, 1])], prior=True)
    assert (caught.value.eigenvalue, caught.value.state) == (1, 1)


@pytest.mark.parametrize("steps", [60, 400, 1500])
def test_hidden_growth_does_not_spoil_a_long_horizon(steps):
    whole, L, merged, L1 = summed_hospitals()
    found, expected = (
        horizon_filter([whole] * steps, op(np.eye(48))),
        textbook([merged] * steps, 3 * np.eye(16)),
    )
    error = np.mean([L1 @ step.updated @ L1 for step in expected])
    assert found.error([op(L)] * steps, prior=False) == pytest.approx(error, rel=1e-9)
    assert_allclose(L @ found.steps[-1].gain.dense(), L1 @ expected[-1].gain, atol=1e-9)


def test_on_a_horizon_a_hidden_mode_has_an_error_too():
    one, P0 = model(1.3 * np.eye(2), [1, 1], np.diag([1, 2]), 1), np.diag([5.0, 1])
    found, expected = horizon_filter([one] * 35, op(P0)), textbook([one] * 35, P0)
    assert found.error([op([1, 0])] * 35, prior=True) == pytest.approx(
        np.mean([s.prior[0, 0] for s in expected])
    )
    assert_step(found.steps[-1], expected[-1], 1e-6)


def test_an_error_that_rounding_has_swamped_names_the_step():
    together = model(1.3 * np.eye(2), [0, 0], np.ones((2, 2)) + 1e-3 * np.eye(2), 1)
    with pytest.raises(InputError, match=r"by step \d+"):
        horizon_filter([together] * 1500, op(np.eye(2))).error([op([1, 0])] * 1500, prior=False)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-9])
def test_a_weakly_seen_mode_is_estimated(gap):
    import mpmath

    a = [1.1, 1.1 + gap, 0.5]
    with mpmath.workdps(60):
        A, C, P = mpmath.diag(a), mpmath.ones(1, 3), mpmath.eye(3)
        for _ in range(500):
            P = A * (P - P * C.T * C * P / ((C * P * C.T)[0] + 1)) * A + mpmath.eye(3)
        total, first = float((C * P * C.T)[0]), float(P[0, 0])
    found = steady_filter(model(np.diag(a), [1, 1, 1], np.eye(3), 1))
    assert found.error([op([1, 1, 1])], prior=True) == pytest.approx(total, rel=1e-5)
    assert found.error([op([1, 0, 0])], prior=True) == pytest.approx(first, rel=1e-5)


def measurement_update(P, C, V):
    P, C, V = (np.atleast_2d(np.asarray(matrix, dtype=float)) for matrix in (P, C, V))
    update = update_root(covariance_root(P), C, covariance_root(V))
    return update.gain, update.updated @ update.updated.T


def test_a_vague_prior_and_a_sharp_measurement():
    found = horizon_filter([model(1, 1, 0, 1e-6)] * 3, op(1e12))
    P, x, online = np.array([[1e12]]), 0.0, 0.0
    for step, y, expected in zip(found.steps, [1, 3, 5], [1, 2, 3], strict=True):
        gain, P = measurement_update(P, np.eye(1), [[1e-6]])
        x, online = x + step.gain.dense().item() * (y - x), online + gain.item() * (y - online)
        assert (x, online) == pytest.approx((expected, expected), rel=1e-9)
    assert P.item() == pytest.approx(1e-6 / 3)


def test_two_sharp_measurements_of_one_vague_state_are_weighed():
    gain, P = measurement_update([[1e12]], [[1], [1]], np.diag([1e-6, 3e-6]))
    assert_allclose(gain, [[0.75, 0.25]], atol=1e-6)
    assert P.item() == pytest.approx(0.75e-6, rel=1e-6)


def test_no_measurement_changes_nothing():
    gain, P = measurement_update([[2, 1], [1, 3]], np.zeros((0, 2)), np.zeros((0, 0)))
    assert gain.shape == (2, 0)
    assert_allclose(P, [[2, 1], [1, 3]])


@pytest.mark.parametrize(
    "one",
    [
        model(VELOCITY, [1, 0], np.diag([0, 1]), 1),
        model(VELOCITY, [1, 0], [[0.25, 0.5], [0.5, 1]], 2),
        model(VELOCITY, [1, 0], np.diag([0, 1]), 0),
        model(VELOCITY, [[1, 0], [1, 0]], np.eye(2), np.zeros((2, 2))),
        model(VELOCITY, [[1, 0], [1, 0], [0, 1]], np.eye(2), block_diag(np.ones((2, 2)), 0)),
        model(0.9, 1, 1, 0),
        model(2, 1, 0, 1),
        model(np.diag([2, 0.5, 1.5]), [1, 1, 1], np.diag([0, 1, 0]), 1),
        model(0.5, 1, 4, 1, cross=2),
    ],
)
def test_singular_noises(one):
    size = one.A.shape[0]
    limit, L = textbook([one] * 200, np.eye(size))[-1], op(np.eye(size))
    for found in (steady_filter(one), horizon_filter([one] * 200, L)):
        assert_allclose(found.steps[-1].gain.dense(), limit.gain, atol=1e-8)
        last = len(found.steps) - 1
        assert found.step_error(L, last, prior=True) == pytest.approx(np.trace(limit.prior), abs=1e-8)
        assert found.step_error(L, last, prior=False) == pytest.approx(np.trace(limit.updated), abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_marginal_modes_without_noise_are_in_the_end_known(seed):
    T = np.random.default_rng(seed).standard_normal((4, 4))
    A, W = block_diag(np.eye(3) + np.eye(3, k=1), 0.8), np.diag([0, 0, 0, 1])
    back = np.linalg.inv(T)
    found = steady_filter(model(T @ A @ back, np.array([1, 0, 0, 1]) @ back, T @ W @ T.T, 1))
    P = solve_discrete_are([[0.8]], [[1]], [[1]], [[1]]).item()
    assert_allclose(back @ found.steps[0].gain.dense()[:, 0], [0, 0, 0, P / (P + 1)], atol=1e-8)


def test_a_noiseless_channel_is_used_although_it_is_in_the_end_predicted_exactly():
    found = steady_filter(model(1.5 * VELOCITY, [1, 0], np.zeros((2, 2)), 0))
    loop = 1.5 * VELOCITY @ (np.eye(2) - found.steps[0].gain.dense() @ [[1, 0]])
    assert np.abs(np.linalg.eigvals(loop)).max() < 1
    assert found.error([op(np.eye(2))], prior=True) == pytest.approx(0, abs=1e-12)


def test_a_very_slow_filter():
    assert steady_error(model(1, 1, 1e-14, 1), 1, prior=True) == pytest.approx(walk_prior(1e-14, 1), rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_units_change_nothing_but_the_units(seed):
    rng = np.random.default_rng(seed)
    one, L, _, _ = summed_hospitals()
    x, s = 1e6 ** rng.uniform(-1, 1, 48), 1e6 ** rng.uniform(-1, 1, 8)
    if seed < 2:
        x[:], s[:] = 1e6 ** (2 * seed - 1), 1e6 ** (1 - 2 * seed)
    A, C, W, V = (operator.dense() for operator in (one.A, one.C, one.W, one.V))
    scaled = model(x[:, None] * A / x, s[:, None] * C / x, np.outer(x, x) * W, np.outer(s, s) * V)
    for before, after in [
        (steady_filter(one), steady_filter(scaled)),
        (horizon_filter([one] * 90, op(np.eye(48))), horizon_filter([scaled] * 90, op(np.diag(x**2)))),
    ]:
        count = len(before.steps)
        assert after.error([op(L / x)] * count, prior=False) == pytest.approx(
            before.error([op(L)] * count, prior=False), rel=1e-8
        )
        assert_allclose(
            after.steps[-1].gain.dense() * s / x[:, None], before.steps[-1].gain.dense(), atol=1e-6
        )
