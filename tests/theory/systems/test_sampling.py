import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import residue

from dpblocks.base.errors import InputError
from dpblocks.theory.systems.sampling import sampled


def van_loan(A, W, h):
    size = len(A)
    whole = expm(np.block([[-A, W], [0 * A, A.T]]) * h)
    return whole[size:, size:].T @ whole[:size, size:]


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_stack_agrees_with_c2d_and_van_loan(size):
    rng = np.random.default_rng(size)
    A, B, G = (rng.normal(size=(4, size, columns)) for columns in (size, 2, size))
    A[0] = np.eye(size, k=1)  # a chain of integrators
    found = sampled({"A": A, "B": B, "W": G @ G.mT}, 0.7)
    for k in range(4):
        discrete = control.c2d(control.ss(A[k], B[k], np.eye(size), 0), 0.7, "zoh")
        assert_allclose(found["A"][k], discrete.A, rtol=1e-11, atol=1e-14)
        assert_allclose(found["B"][k], discrete.B, rtol=1e-11, atol=1e-14)
        assert_allclose(found["W"][k], van_loan(A[k], G[k] @ G[k].T, 0.7), rtol=1e-9, atol=1e-13)


def test_a_double_integrator_has_the_textbook_covariance_and_exact_poles():
    found = sampled({"A": np.eye(2, k=1), "W": np.diag([0, 2.0])}, 3.0)
    assert_allclose(found["W"], 2 * np.array([[9, 4.5], [4.5, 3]]), rtol=1e-13)
    assert found["A"][:, 0].tolist() == [1, 0]
    assert found["A"][1, 1] == 1


def test_a_stiff_model_keeps_its_stationary_covariance():
    """Van Loan's matrix itself overflows here."""
    A, W = np.array([[-1e4, 1], [3, -0.1]]), np.array([[2, 0.5], [0.5, 1]])
    found, stationary = sampled({"A": A, "W": W}, 1.0), solve_continuous_lyapunov(A, -W)
    assert_allclose(found["W"], stationary - found["A"] @ stationary @ found["A"].T, rtol=1e-8)


@pytest.mark.parametrize("A", [[[1000.0]], [[1000.0, 1], [1, 0]]])
def test_an_overflow_is_refused(A):
    with pytest.raises(InputError, match="overflows"):
        sampled({"A": np.array(A), "W": np.eye(len(A))}, 5.0)


@pytest.mark.parametrize("delay", [1e-6, 1e-3, 1, 1e5])
@pytest.mark.parametrize("order", [4, 8, 10])
def test_a_pade_delay_is_sampled_alike_in_any_unit_of_time(order, delay):
    numerator, denominator = control.pade(1, order)
    residues, poles, _ = residue(numerator, [*denominator, 0])
    system = control.ss(control.tf(*control.pade(delay, order)))
    found, x = sampled({"A": system.A, "B": system.B}, delay / 10), np.zeros((order, 1))
    for step in range(40):
        exact = (residues * np.exp(poles * step / 10)).sum().real
        assert (system.C @ x + system.D).item() == pytest.approx(exact, abs=1e-7)
        x = found["A"] @ x + found["B"]


def test_the_covariance_does_not_depend_on_the_states_units():
    A, W, units = np.array([[-1, 2, 0], [-3, -1, 1], [1, 0, -2]]), np.eye(3) + 1, np.array([1e-9, 1, 1e9])
    found = sampled({"A": A * np.outer(units, 1 / units), "W": W * np.outer(units, units)}, 0.5)
    assert_allclose(found["W"] / np.outer(units, units), van_loan(A, W, 0.5), rtol=1e-10)
