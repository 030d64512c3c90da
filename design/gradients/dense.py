"""The metric and its gradient from dense Riccati and Lyapunov equations, for any system.

With H = D C, R = D V D' + I, the filter gain K and the updated covariance S, the gradient in M = D'D is -G:

    G = J Lambda J',   J = C S - V D' K',   Lambda = L'L + F' Lambda F,   F = (I - K H) A.

Since D J = K', the search's D G needs no G. On a horizon, Lambda runs backwards and G is the mean over steps.
"""

import numpy as np

from dpblocks.design.gradients.objective import Evaluation, Hyperplane
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, covariance_root
from dpblocks.theory.linalg.riccati import joseph_update, solve_lyapunov, solve_riccati


class DenseSteady:
    """The steady state, at a cost that grows as the cube of the states."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.A, self.C, self.W, self.V = (scaled.matrix(name).dense for name in "ACWV")
        self.weight = scaled.weights[0].T @ scaled.weights[0]

    def __call__(self, D: Array) -> Evaluation:
        H, DV = D @ self.C, D @ self.V
        R = DV @ D.T + np.eye(len(D))
        K, S = joseph_update(solve_riccati(self.A.T, H.T, self.W, R), H, R)
        Lambda = solve_lyapunov((self.A - K @ (H @ self.A)).T, self.weight)
        J = self.C @ S - DV.T @ K.T
        value = float(np.vdot(self.weight, S))
        return Evaluation(value, K.T @ Lambda @ J.T, lambda: _hyperplane(value, D, J @ Lambda @ J.T))


class DenseHorizon:
    """A finite horizon. The agents' matrices stay block-diagonal, so a step costs the square of the states."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.weights = scaled.weights / np.sqrt(len(scaled.weights))
        self.A, self.C, self.W, self.V = (
            [scaled.matrix(name, step) for step in range(len(self.weights))] for name in "ACWV"
        )
        self.P0 = scaled.matrix("P0").dense

    def __call__(self, D: Array) -> Evaluation:
        P, value, identity, steps = self.P0, 0.0, np.eye(len(D)), []
        for A, C, W, V, L in zip(self.A, self.C, self.W, self.V, self.weights, strict=True):
            H, DV = C.after(D), V.after(D)
            K, S = joseph_update(P, H, DV @ D.T + identity)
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

        return Evaluation(value, backwards(False), lambda: _hyperplane(value, D, backwards(True)))


def _hyperplane(value: float, D: Array, G: Array) -> Hyperplane:
    factor = covariance_root(G).T
    return Hyperplane(value + float(np.sum((D @ factor.T) ** 2)), factor)
