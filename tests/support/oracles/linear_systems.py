"""Small linear systems, and brute-force answers about them, for the tests of norms and moments."""

import numpy as np
from scipy import linalg, sparse

from dpblocks.theory.linalg.operators import Operator, System


def system_of(A, B, C, D=None):
    A, B, C = (np.atleast_2d(np.asarray(matrix, dtype=float)) for matrix in (A, B, C))
    D = np.zeros((len(C), B.shape[1])) if D is None else np.atleast_2d(D)
    return System(*map(Operator.of, (A, B, C, D)))


def matrices_of(system):
    return [operator.dense() for operator in (system.A, system.B, system.C, system.D)]


def random_system(rng, states, inputs, outputs, radius=0.9):
    A = rng.normal(size=(states, states))
    A *= radius / abs(np.linalg.eigvals(A)).max(initial=1e-9)
    shapes = (states, inputs), (outputs, states), (outputs, inputs)
    return system_of(A, *(rng.normal(size=shape) for shape in shapes))


def in_other_units(system, units):
    A, B, C, D = matrices_of(system)
    return system_of(A * units[:, None] / units, B * units[:, None], C / units, D)


def filter_gain(A, C, W, V):
    """The steady gain, and the covariance of the updated estimate."""
    P = linalg.solve_discrete_are(A.T, C.T, W, V)
    K = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    return K, P - K @ C @ P


def hospitals():
    """A, C, W, V and L of each of the four kinds of hospital in the paper's surveillance example."""
    C, L = np.array([[-1.0, 0, 0, 1], [0, 1, 0, 0]]), np.array([[0.0, 0, 0, 1]])
    W = linalg.block_diag(0.15, linalg.toeplitz([0.3, -0.15, 0]))
    for tau, beta, theta in [(0.2, 0.5, 0.1), (0.3, 0.3, 0.5), (0.5, 0.7, 0.15), (0.7, 0.6, 0.3)]:
        A = np.array([[0, 0, 0, 1], [0, 0, 0, theta], [0, 0, 1 - tau, beta], [0, 0, tau, 1 - theta]])
        yield A, C, W, 0.4 * np.eye(2), L


def summed_walkers(n, variance):
    """n random walks, and last a filter that predicts their sum from its report, which has this variance."""
    P = (n + np.sqrt(n * n + 4 * n * variance)) / 2
    K, last = P / (P + variance), np.eye(1, n + 1, n)
    error = np.append(np.ones(n), -1)[None]
    A = Operator.of(sparse.eye_array(n + 1), K * last.T, error)
    B = Operator.diagonal(np.append(np.ones(n), K * np.sqrt(variance)))
    return System(A, B, Operator.of(error), Operator.zeros(1, n + 1)), P
