import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.linalg.tests import test_solvers

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.linalg.riccati import RiccatiError, solve_lyapunov, solve_riccati

from support.oracles.textbook_filters import covariance, with_radius

DAREX = [
    case[:4] for case in test_solvers.TestSolveDiscreteAre.cases if not any(map(np.iscomplexobj, case[:4]))
]


def residual(A, B, Q, R, X):
    return np.abs(A.T @ X @ A - X + Q - A.T @ X @ B @ np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)).max()


@pytest.mark.parametrize("case", DAREX)
def test_the_darex_examples_are_solved_as_well_as_scipy_solves_them(case):
    A, B, Q, R = map(np.atleast_2d, case)
    X, peer = solve_riccati(*case), solve_discrete_are(*case)
    size = max(np.abs(peer).max(), np.abs(Q).max())
    assert residual(A, B, Q, R, X) <= max(10 * residual(A, B, Q, R, peer), 1e-12 * size)
    assert_allclose(X, peer, atol=1e-5 * size)


@pytest.mark.parametrize("seed", range(20))
def test_random_equations_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 8), rng.integers(1, 3)
    A, B, joint = with_radius(rng, n, 1.2), rng.standard_normal((n, m)), covariance(rng, n + m, m + 1)
    if seed % 4 == 0:
        joint[n] = joint[:, n] = 0  # an input that is free
    Q, R, S = joint[:n, :n], joint[n:, n:], joint[:n, n:]
    peer = solve_discrete_are(A, B, Q, R, s=S)
    x, u = 1e6 ** rng.uniform(-1, 1, (n, 1)), 1e6 ** rng.uniform(-1, 1, (m, 1))
    scaled = solve_riccati(A * x.T / x, B * u.T / x, Q * x * x.T, R * u * u.T, S * x * u.T)
    for X in (solve_riccati(A, B, Q, R, S), scaled / x / x.T):
        assert_allclose(X, peer, atol=1e-9 * np.abs(peer).max())


def test_a_batch_may_mix_easy_and_hard_equations():
    a, q, r = np.array([[0.5, 2, 2, 1, 0.9, 1], [1, 0, 1, 1, 0, 0], [1, 1, 0, 1e12, 0, 1]])
    middle = r * (a**2 - 1) + q
    X = solve_riccati(a.reshape(2, 3, 1, 1), [[1]], q.reshape(2, 3, 1, 1), r.reshape(2, 3, 1, 1))
    assert X.shape == (2, 3, 1, 1)
    assert_allclose(X.ravel(), (middle + np.sqrt(middle**2 + 4 * q * r)) / 2, rtol=1e-9, atol=1e-12)


def test_a_duplicated_free_input():
    A, B = np.array([[1.0, 1], [0, 1.1]]), np.array([[0.3], [1]])
    X = solve_riccati(A, np.hstack([B, 2 * B]), np.eye(2), np.zeros((2, 2)))
    assert_allclose(X, solve_discrete_are(A, B, np.eye(2), 0), rtol=1e-10)


@pytest.mark.parametrize("a", [1, 1.1, 3])
@pytest.mark.parametrize("B", [[[1], [1]], [[0.1], [0.7]], [[1], [0]]])
def test_an_equation_without_a_solution_is_refused(a, B):
    with pytest.raises(RiccatiError):
        solve_riccati(a * np.eye(2), B, np.eye(2), 1)


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        solve_riccati(np.nan, 1, 1, 1)


def test_lyapunov_matches_scipy_in_any_units():
    rng = np.random.default_rng(0)
    A = np.array([with_radius(rng, 5, radius) for radius in (0.1, 0.9, 0.9999)])
    Q, x = covariance(rng, 5, 2), 1e6 ** rng.uniform(-1, 1, (5, 1))
    peer = [solve_discrete_lyapunov(one, Q) for one in A]
    assert_allclose(solve_lyapunov(A, Q), peer, rtol=1e-8)
    assert_allclose(solve_lyapunov(A * x / x.T, Q * x * x.T) / x / x.T, peer, rtol=1e-8)


def test_lyapunov_where_the_powers_grow_before_they_decay():
    import mpmath

    U = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
    A = U @ (0.97 * np.eye(4) + np.eye(4, k=1)) @ U.T
    with mpmath.workdps(50):
        power, X = mpmath.matrix(A), mpmath.eye(4)
        for _ in range(14):
            power, X = power * power, X + power * X * power.T
    assert_allclose(solve_lyapunov(A, np.eye(4)), np.array(X.tolist(), dtype=float), rtol=1e-7)


@pytest.mark.parametrize("a", [1, -1.5])
def test_lyapunov_names_a_mode_that_does_not_decay(a):
    with pytest.raises(ModeError) as caught:
        solve_lyapunov(np.diag([0.5, a]), np.eye(2))
    assert (caught.value.eigenvalue, caught.value.state) == (a, 1)
