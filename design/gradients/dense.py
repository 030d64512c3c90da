"""The metric and its slope from whole covariance matrices, for any plant.

With H = D C, R = D V D' + I, the filter gain K and the updated covariance S, the slope in M = D'D is -G:

    G = J Lambda J',   J = C S - V D' K',   Lambda = L'L + F' Lambda F,   F = (I - K H) A.

Since D J = K', the search's D G needs no G. On a horizon, Lambda runs backwards and G is the mean over steps.
"""

from __future__ import annotations

import numpy as np

from dpblocks.design.gradients.objective import Plane, Tangent
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, covariance_root, symmetric
from dpblocks.theory.linalg.riccati import solve_lyapunov, solve_riccati


class DenseSteady:
    """The steady state, at a cost that grows as the cube of the states."""

    def __init__(self, plant: ScaledProblem) -> None:
        self.A, self.C, self.W, self.V = (plant.matrix(name).dense for name in "ACWV")
        self.weight = plant.weights[0].T @ plant.weights[0]

    def __call__(self, D: Array) -> Tangent:
        H, DV = D @ self.C, D @ self.V
        R = DV @ D.T + np.eye(len(D))
        K, S = _update(solve_riccati(self.A.T, H.T, self.W, R), H, R)
        Lambda = solve_lyapunov((self.A - K @ (H @ self.A)).T, self.weight)
        J = self.C @ S - DV.T @ K.T
        value = float(np.vdot(self.weight, S))
        return Tangent(value, K.T @ Lambda @ J.T, lambda: _plane(value, D, J @ Lambda @ J.T))


class DenseHorizon:
    """A finite horizon. The agents' matrices stay block-diagonal, so a step costs the square of the states."""

    def __init__(self, plant: ScaledProblem) -> None:
        self.weights = plant.weights / np.sqrt(len(plant.weights))
        self.A, self.C, self.W, self.V = (
            [plant.matrix(name, step) for step in range(len(self.weights))] for name in "ACWV"
        )
        self.P0 = plant.matrix("P0").dense

    def __call__(self, D: Array) -> Tangent:
        P, value, identity, steps = self.P0, 0.0, np.eye(len(D)), []
        for A, C, W, V, L in zip(self.A, self.C, self.W, self.V, self.weights, strict=True):
            H, DV = C.after(D), V.after(D)
            K, S = _update(P, H, DV @ D.T + identity)
            value += float(np.vdot(L @ S, L))
            steps.append((H, K, C.T.after(S) - K @ DV))
            P = W.added_to(A.around(S))

        def backwards(whole: bool) -> Array:
            """G, or else D G."""
            total, ahead = np.zeros((D.shape[1] if whole else len(D), D.shape[1])), np.zeros_like(P)
            for (H, K, Jt), A, L in zip(steps[::-1], self.A[::-1], self.weights[::-1], strict=True):
                Lambda = A.T.around(ahead) + L.T @ L
                KL = K.T @ Lambda
                total += (Jt.T @ Lambda if whole else KL) @ Jt
                Lambda -= H.T @ KL
                ahead = Lambda - (Lambda @ K) @ H
            return total

        return Tangent(value, backwards(False), lambda: _plane(value, D, backwards(True)))


def _update(P: Array, H: Array, R: Array) -> tuple[Array, Array]:
    """The gain and the updated covariance, in Joseph's form, which survives a vague prior."""
    HP = H @ P
    K = np.linalg.solve(HP @ H.T + R, HP).T.astype(np.float64, copy=False)
    S = P - K @ HP
    return K, symmetric(S - (S @ H.T - K @ R) @ K.T)


def _plane(value: float, D: Array, G: Array) -> Plane:
    factor = covariance_root(symmetric(G)).T
    return Plane(value + float(np.sum((D @ factor.T) ** 2)), factor)
