"""The steady-state SDP for scalar agents with C = 1 and L = ones, written out in CVXPY with no help from dpblocks."""

import cvxpy as cp
import numpy as np


def printed_sdp(A, W, V, rho, multiplier):
    """As the paper prints it, with one privacy inequality for each agent."""
    Pi, V = cp.Variable((len(A),) * 2, PSD=True), np.diag(V)
    limits = [
        cp.bmat([[np.array([[(multiplier * own) ** -2 + 1 / V[i, i]]]), E.T], [E, V - V @ Pi @ V]]) >> 0
        for i, (own, E) in enumerate(zip(rho, np.eye(len(A))[:, :, None], strict=True))
    ]
    return _optimum(A, W, Pi, limits)


def smaller_sdp(A, W, V, rho, multiplier):
    """With one privacy inequality for all."""
    Pi, N = (cp.Variable((len(A),) * 2, PSD=True) for _ in range(2))
    inverse = np.diag(1 / V)
    limits = [
        cp.bmat([[inverse - Pi, inverse], [inverse, inverse + N]]) >> 0,
        cp.diag(N) <= (multiplier * rho) ** -2,
    ]
    return _optimum(A, W, Pi, limits)


def _optimum(A, W, Pi, limits):
    A, Xi, L = np.diag(A), np.diag(1 / W), np.ones((1, len(A)))
    X, Omega = cp.Variable((1, 1)), cp.Variable(A.shape, symmetric=True)
    error = cp.bmat([[X, L], [L.T, Omega]]) >> 0
    riccati = cp.bmat([[Pi - Omega + Xi, Xi @ A], [A.T @ Xi, Omega + A.T @ Xi @ A]]) >> 0
    return cp.Problem(cp.Minimize(cp.trace(X)), [error, riccati, *limits]).solve(solver=cp.CLARABEL)
