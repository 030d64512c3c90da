import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, subspace_angles

from dpblocks.theory.linalg.detectability import hidden_modes

from support.oracles.textbook_filters import hospitals, with_radius


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def summed(A, C, count):
    return np.kron(np.eye(count), A), np.kron(np.ones(count), C)


def summed_hospitals():
    A, C, _, _ = hospitals()
    return A, np.kron(np.kron(np.eye(4), np.ones(3)), np.eye(2)) @ C


CASES = {
    "walks": (*summed([[1]], [[1]], 100), 99),
    "constant velocity": (*summed(jordan(1, 2), [[1, 0]], 5), 8),
    "constant acceleration": (*summed(jordan(1, 3), [[1, 0, 0]], 3), 6),
    "velocity alone": (jordan(1, 2), np.array([[0, 1]]), 1),
    "oscillators": (*summed(rotation(0.7), [[1, 0]], 3), 4),
    "stable twins": (*summed(jordan(0.999, 2), [[1, 0]], 3), 0),
    "half stable twins": (*summed([[1, 1], [0, 0.99]], [[1, 0]], 3), 2),
    "hospitals": (*summed_hospitals(), 6),
    "walks in a fleet": (np.diag(np.r_[np.linspace(0.6, 0.9999, 60), 1, 1]), np.ones((1, 62)), 1),
    "many kinds": (*summed(np.diag(np.linspace(1, 1.3, 12)), np.ones((1, 12)), 3), 24),
    "nearly twins": (np.diag([1.1, 1.1 + 1e-7]), np.ones((1, 2)), 0),
    "nothing measured": (block_diag(jordan(-1, 2), 0.5, 2), np.zeros((0, 4)), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_hidden_subspace_in_any_coordinates_and_units(name):
    A, C, count = CASES[name]
    H = hidden_modes(A, C)
    assert H.shape == (len(A), count)
    assert_allclose(H.T @ H, np.eye(count), atol=1e-12)
    assert_allclose(C @ H, 0, atol=1e-10)
    assert_allclose(A @ H, H @ (H.T @ A @ H), atol=1e-10)
    rng = np.random.default_rng(0)
    for _ in range(4):
        x, s = 1e6 ** rng.uniform(-1, 1, (len(A), 1)), 1e6 ** rng.uniform(-1, 1, (len(C), 1))
        U = np.linalg.qr(rng.standard_normal(A.shape))[0]
        for T, back in [(np.diagflat(x), np.diagflat(1 / x)), (U, U.T), (x * U, U.T / x.T)]:
            found = hidden_modes(T @ A @ back, s * C @ back)
            assert found.shape == H.shape
            assert not count or subspace_angles(back @ found, H).max() < 1e-3


def test_a_weakly_seen_unstable_mode_is_seen():
    A, C, U = np.diag([0.5, 1.2]), np.array([[1, 1e-9]]), rotation(1)
    assert hidden_modes(A, C).size == hidden_modes(U @ A @ U.T, C @ U.T).size == 0
    assert hidden_modes(U @ A @ U.T, np.array([[1, 0]]) @ U.T).shape == (2, 1)


@pytest.mark.parametrize("seed", range(30))
def test_a_planted_subspace_is_found(seed):
    rng = np.random.default_rng(seed)
    seen, lasting = rng.integers(1, 9), rng.integers(1, 4)
    own = [jordan(rng.choice([1, -1, 1.2]), lasting), 1.1 * rotation(1)][seed % 2]
    A = block_diag(with_radius(rng, seen, 1.3), with_radius(rng, 2, 0.9), own)
    A[seen:, :seen] = rng.standard_normal((len(A) - seen, seen))
    C = np.pad(rng.standard_normal((1, seen)), ((0, 0), (0, len(A) - seen)))
    U = np.linalg.qr(rng.standard_normal(A.shape))[0]
    found = hidden_modes(U @ A @ U.T, C @ U.T)
    assert found.shape[1] == len(own)
    assert subspace_angles(found, U[:, -len(own) :]).max() < 1e-7
