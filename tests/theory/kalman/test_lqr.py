import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.kalman.filter import horizon_filter, steady_filter
from dpblocks.theory.kalman.lqr import horizon_regulator, steady_regulator
from dpblocks.theory.linalg.operators import Operator

from support.oracles.textbook_filters import (
    EXACT,
    KAPPA,
    covariance,
    fleet,
    mixed_agents,
    model,
    op,
    with_radius,
)


def backwards(As, Bs, roots, Rs):
    """The gains and the cost matrices of the textbook recursion."""
    Ks, Ps = [np.zeros(Bs[0].T.shape)], [roots[-1].T @ roots[-1]]
    for A, B, root, R in reversed(list(zip(As, Bs, roots, Rs, strict=True))[:-1]):
        Ks.insert(0, np.linalg.solve(R + B.T @ Ps[0] @ B, B.T @ Ps[0] @ A))
        Ps.insert(0, root.T @ root + A.T @ Ps[0] @ (A - B @ Ks[0]))
    return Ks, Ps


def steady(A, B, root, R):
    return steady_regulator(op(A), op(B), op(root), R)


def assert_matches_control(A, B, root, R):
    found = steady(A, B, root, R)
    A, B, root = (op(matrix).dense() for matrix in (A, B, root))
    K, P, _ = control.dlqr(A, B, root.T @ root, R)
    L, size = found.error_weights[0].dense(), np.abs(P).max()
    assert_allclose(found.gains[0].dense(), K, atol=1e-8 * np.abs(K).max())
    assert L.shape == K.shape
    assert_allclose(L.T @ L, root.T @ root + A.T @ P @ A - P, atol=1e-8 * size)
    assert found.value(Operator.identity(len(A))) == pytest.approx(np.trace(P), rel=1e-8)
    assert found.value(op(np.ones((len(A), 1)))) == pytest.approx(P.sum(), rel=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_the_gain_is_that_of_python_control(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 12), rng.integers(1, 4)
    B, root = rng.standard_normal((n, m)), rng.standard_normal((rng.integers(1, n + 1), n))
    assert_matches_control(with_radius(rng, n, 1.2), B, root, covariance(rng, m) + np.eye(m))


def test_an_unstable_mode_that_the_cost_misses_is_stabilised_as_python_control_does():
    assert_matches_control(np.diag([0.5, 1.3]), [[1], [1]], [1, 0], np.eye(1))


@pytest.mark.parametrize(("k", "cost"), [(KAPPA[0.05], 2.1711106), (EXACT[0.05], 1.5109631), (0, 0.4890772)])
def test_the_lqg_example(k, cost):
    A, I = np.diag([1.1, 0.85, 0.84, 0.7, 0.75, 0.9, 0.8, 1.05, 0.99, 1]), np.eye(10)
    found = steady(A, np.eye(3)[[1, 2, 0, 1, 2, 0, 1, 2, 0, 1]], np.ones(10), np.eye(3))
    floor = found.value(op(np.sqrt(0.02) * I))
    error = steady_filter(model(A, I, 0.02 * I, (0.1 + k**2) * I)).error(found.error_weights, prior=False)
    assert (floor, floor + error) == pytest.approx((0.2141834, cost), rel=1e-6)


def test_the_time_varying_example():
    As = [op(np.diag([1 + t / 20, 0.9 - t / 10, 0.5])) for t in range(6)]
    Ws = [np.diag([1, 2, 3]) * (2 + t) / 20 for t in range(6)]
    V, P0 = np.diag([0.1, 0.3, 0.2] + (KAPPA[0.05] * np.array([1, 2, 0.5])) ** 2), np.diag([1, 2, 3])
    found = horizon_regulator(As, [op([[1], [0.5], [0]])] * 6, [op([1, 1, 1])] * 6, [np.eye(1)] * 6)
    floor = found.value(op([[2], [-1], [1]])) + found.value(op(np.sqrt(P0)))
    floor = (floor + sum(found.value(op(np.sqrt(Ws[t])), t + 1) for t in range(5))) / 6
    models = [model(As[t], np.diag([1, 1, 1 - t % 2]), Ws[t], V) for t in range(6)]
    error = horizon_filter(models, op(P0)).error(found.error_weights, prior=False)
    assert (floor, floor + error) == pytest.approx((3.1689045, 4.4690735), rel=1e-7)


@pytest.mark.parametrize("T", [0, 1, 5])
def test_a_horizon_matches_the_backward_recursion(T):
    rng = np.random.default_rng(T)
    As, Bs, roots = (rng.standard_normal((T + 1, *shape)) for shape in [(4, 4), (4, 2), (3, 4)])
    Rs = [covariance(rng, 2) for _ in As]
    found = horizon_regulator(*([op(matrix) for matrix in matrices] for matrices in (As, Bs, roots)), Rs)
    Ks, Ps = backwards(As, Bs, roots, Rs)
    for t in range(T + 1):
        L = found.error_weights[t].dense()
        expected = roots[t].T @ roots[t] + As[t].T @ Ps[t + 1] @ As[t] - Ps[t] if t < T else 0
        assert_allclose(found.gains[t].dense(), Ks[t], atol=1e-9)
        assert_allclose(L.T @ L, expected, atol=1e-8)
        assert found.value(op(np.eye(4)), t) == pytest.approx(np.trace(Ps[t]))


@pytest.mark.parametrize("count", [2, 7, 60])
@pytest.mark.parametrize("A", [np.array([[1.3]]), np.array([[1.0]]), np.array([[1.0, 1], [0, 1]])])
def test_identical_agents_are_steered_as_their_sum(A, count):
    B, root, R = np.eye(len(A))[:, -1:], np.eye(len(A))[:1], np.eye(1)
    K, P, _ = control.dlqr(A, count * B, root.T @ root, R)
    whole = op(np.kron(np.eye(count), A)), op(np.tile(B, (count, 1))), op(np.tile(root, count))
    for found in (steady_regulator(*whole, R), horizon_regulator(*([one] * 200 for one in (*whole, R)))):
        assert_allclose(found.gains[0].dense(), np.tile(K, count), rtol=1e-8)
        assert found.value(Operator.identity(count * len(A))) == pytest.approx(count * np.trace(P), rel=1e-8)


@pytest.mark.parametrize(
    ("A", "B", "root"),
    [
        (np.diag([1, 0.5, 1.2]), [[1], [1], [1]], [[0, 1, 0]]),
        (np.diag([1.2, 0.5, 1.1]), [[0], [1], [1]], [[0, 1, 0]]),
        (np.eye(2), [[0], [1]], [[1, -1]]),
    ],
)
def test_without_a_stabilising_solution_the_gain_is_the_limit_from_zero(A, B, root):
    Ks, _ = backwards(*([np.array(matrix, dtype=float)] * 80 for matrix in (A, B, root, [[1]])))
    assert_allclose(steady(A, B, root, 1).gains[0].dense(), Ks[0], atol=1e-10)


def test_a_mode_that_cannot_be_controlled_is_named():
    with pytest.raises(ModeError, match=r"1\.2\).*cannot control") as caught:
        steady(np.diag([0.5, 1.1, 1.2]), [[1], [1], [0]], [1, 1, 1], 1)
    assert caught.value.state == 2
    with pytest.raises(ModeError):
        steady(1.1 * np.eye(3), np.ones((3, 1)), np.eye(3), 1)


def test_an_input_may_be_free():
    assert steady(2, 4, 1, 0).gains[0].dense().item() == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(4))
def test_units_change_nothing_but_the_units(seed):
    rng = np.random.default_rng(seed)
    A, B = (
        block_diag(1.2, 1.2, with_radius(rng, 3, 1.1)),
        np.vstack([[1, 2], [1, 2], rng.standard_normal((3, 2))]),
    )
    root, x, u = np.ones((1, 5)), 1e6 ** rng.uniform(-1, 1, (5, 1)), 1e6 ** rng.uniform(-1, 1, (2, 1))
    before, after = (
        steady(A, B, root, np.eye(2)),
        steady(x * A / x.T, x * B / u.T, root / x.T, np.diagflat(u**-2)),
    )
    assert_allclose(after.gains[0].dense() * x.T / u, before.gains[0].dense(), rtol=1e-7)
    assert after.value(op(x)) == pytest.approx(before.value(op(np.ones((5, 1)))), rel=1e-8)


@pytest.mark.parametrize("rows", [1, 3, None])
@pytest.mark.parametrize("unstable", [0, 3])
def test_many_agents_in_low_rank_form(rows, unstable, monkeypatch):
    monkeypatch.setattr("dpblocks.theory.kalman.filter.DENSE_LIMIT", 100)
    rng = np.random.default_rng(1)
    A, _, sizes = mixed_agents(rng, 85, unstable)
    n, R = sizes.sum(), np.diag([1.0, 3])
    B, root = rng.standard_normal((n, 2)), rng.standard_normal((rows, n)) if rows else np.eye(n)
    assert_matches_control(A, B, root, R)
    found = horizon_regulator(*([one] * 40 for one in (A, op(B), op(root), R)))
    Ks, Ps = backwards(*([one] * 40 for one in (A.dense(), B, root, R)))
    for t in (0, 20, 38):
        assert_allclose(found.gains[t].dense(), Ks[t], atol=1e-7)
        assert found.value(Operator.identity(n), t) == pytest.approx(np.trace(Ps[t]), rel=1e-7)


def test_ten_thousand_agents_two_of_them_unstable_twins():
    a = np.r_[1.1, 1.1, np.tile(fleet(20)[0], 500)]
    found = steady(Operator.diagonal(a), np.ones((len(a), 1)), np.ones(len(a)), 1e6)
    K, _, _ = control.dlqr(np.diag(a[1:22]), np.r_[2, [500] * 20][:, None], np.ones((21, 21)), 1e6)
    assert_allclose(found.gains[0].dense()[0, 1:22], K[0], rtol=1e-7)


def test_too_large_a_problem_is_refused(monkeypatch):
    monkeypatch.setattr("dpblocks.theory.kalman.marginal_reduction.MOST_OBSERVABLE", 50)  # to give up sooner
    with pytest.raises(InputError, match="too large"):
        steady(Operator.diagonal(np.linspace(1, 1.1, 5000)), np.ones((5000, 1)), np.ones(5000), 1)
