import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dpblocks.theory.systems.balanced_truncation import Realization, minimal

ROTATION = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
MODES = [np.array([[0.5]]), np.array([[1.2]]), np.array([[1, 1.0], [0, 1]]), ROTATION, 0.9 * ROTATION]


def impulse_response(system, steps=60):
    return np.array([system.C @ np.linalg.matrix_power(system.A, t) @ system.B for t in range(steps)])


@pytest.mark.parametrize("seed", range(20))
def test_exactly_the_uncontrollable_and_unobservable_states_go(seed):
    """The Kalman decomposition, hidden by a change of coordinates and of units."""
    rng = np.random.default_rng(seed)
    parts = [block_diag(*(MODES[k] for k in rng.permutation(5)[: rng.integers(1, 4)])) for _ in range(3)]
    kept, uncontrollable = len(parts[0]), len(parts[1])
    A = block_diag(*parts)
    B, C = rng.normal(size=(len(A), 2)), rng.normal(size=(2, len(A)))
    B[kept : kept + uncontrollable] = C[:, kept + uncontrollable :] = 0
    T = np.linalg.qr(rng.normal(size=A.shape)).Q * 10.0 ** rng.integers(-3, 4, size=(len(A), 1))
    units = np.array([1e-6, 1e3])
    found = minimal(Realization(T @ A @ np.linalg.inv(T), T @ B * units, C @ np.linalg.inv(T)))
    assert len(found.A) == kept
    exact = impulse_response(Realization(parts[0], B[:kept], C[:, :kept]))
    assert_allclose(impulse_response(found) / units, exact, atol=1e-6 * abs(exact).max())


def test_a_weak_mode_stays():
    system = Realization(
        np.diag([0.5, 1.1, 0.2]), np.array([[1], [1e-3], [1e-4]]), np.array([[1, 1e-3, 1e-4]])
    )
    assert minimal(system) is system


def test_units_do_not_hide_a_mode():
    system = Realization(np.diag([0.5, 1.0]), np.array([[1e-15], [1]]), np.array([[1, 1e-15]]))
    assert minimal(system) is system


def test_many_close_poles_need_few_states():
    system = Realization(np.diag(np.linspace(0.85, 0.95, 200)), np.ones((200, 1)), np.ones((1, 200)))
    found = minimal(system)
    assert len(found.A) < 12
    assert_allclose(impulse_response(found), impulse_response(system), rtol=1e-9)
