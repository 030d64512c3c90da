"""Models for the tests of filters and regulators, and the textbook recursions to hold them against."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dpblocks.theory.kalman.filter import FilterModel
from dpblocks.theory.linalg.operators import Operator

KAPPA = {0.05: 1.7563398731, 0.02: 2.0874313608}  # at epsilon = ln 3
EXACT = {0.05: 1.2559236655, 0.02: 1.5425479479}


def op(matrix):
    return matrix if isinstance(matrix, Operator) else Operator.of(np.atleast_2d(matrix))


def model(A, C, W, V, cross=None):
    return FilterModel(op(A), op(C), op(W), op(V), None if cross is None else op(cross))


def covariance(rng, size, rank=None):
    root = rng.standard_normal((size, size if rank is None else rank))
    return root @ root.T


def with_radius(rng, size, radius):
    A = rng.standard_normal((size, size))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


@dataclass
class Textbook:
    gain: np.ndarray
    noise_gain: np.ndarray
    innovation: np.ndarray
    prior: np.ndarray
    updated: np.ndarray


def textbook(models, P):
    steps = []
    for one in models:
        A, C, W, V = (operator.dense() for operator in (one.A, one.C, one.W, one.V))
        cross = np.zeros(C.T.shape) if one.cross is None else one.cross.dense()
        S = C @ P @ C.T + V
        inverse = np.linalg.pinv(S, rcond=1e-12, hermitian=True)
        steps.append(Textbook(P @ C.T @ inverse, cross @ inverse, S, P, P - P @ C.T @ inverse @ C @ P))
        K = (A @ P @ C.T + cross) @ inverse
        P = A @ P @ A.T + W - K @ S @ K.T
        P = (P + P.T) / 2
    return steps


def fleet(n):
    """The diagonals of A, W and V, and rho."""
    i = np.arange(1, n + 1)
    return (
        0.6 + 0.38 * (i * 0.6180339887498949 % 1),
        0.01 + 0.04 * (i * 0.41421356237309515 % 1),
        0.05 + 0.15 * (i * 0.7320508075688772 % 1),
        0.5 + i * 0.2360679774997898 % 1,
    )


def hospitals(delay_variance=0.15, count=3):
    """A, C, W and L of the surveillance example."""
    rates = [(0.1, 0.8, 0.5), (0.5, 0.7, 0.3), (0.15, 0.5, 0.7), (0.3, 0.3, 0.6)]
    kinds = [[[0, 0, 0, 1], [0, 0, 0, r], [0, 0, e, b], [0, 0, 1 - e, 1 - r]] for r, e, b in rates]
    W = block_diag(delay_variance, 0.3 * np.eye(3) - 0.15 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    each = np.eye(4 * count)
    A = block_diag(*np.repeat(kinds, count, axis=0))
    return A, np.kron(each, [[-1, 0, 0, 1], [0, 1, 0, 0]]), np.kron(each, W), np.tile([0, 0, 0, 1], 4 * count)


def mixed_agents(rng, count, unstable=0):
    """Block-diagonal A and W of agents with one, two or three states."""
    sizes = rng.integers(1, 4, count)
    radii = np.r_[rng.uniform(1, 1.2, unstable), rng.uniform(0.3, 0.97, count - unstable)]
    A = [with_radius(rng, size, radius)[None] for size, radius in zip(sizes, radii, strict=True)]
    W = [covariance(rng, size, rng.integers(1, size + 1))[None] for size in sizes]
    return Operator.block_diagonal(A), Operator.block_diagonal(W), sizes
