"""Riemannian L-BFGS on a product of Stiefel manifolds: matrices whose blocks of columns are orthonormal.

The point is D above a few rows of slack, which are not released, so that a block of D may have any norm up to 1.
The Hessian is roughly Y + e X, where Y is an agent's multiplier, X the variance of its error, and e the
importance of the row, an eigenvalue of D G D'. These span many decades, so the search is preconditioned by them.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from dpblocks.design.gradients.objective import Evaluation, Objective
from dpblocks.design.problem.block_diagonal import eigen, times
from dpblocks.theory.arrays import EPS, Array, symmetric, transposed

MEMORY = 12
MOST_BACKTRACKS = 12
ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
LEAST_MULTIPLIER = 0.01  # of the mean; an agent whose limit does not bind has none


class Search:
    """A descent from D. Raises ArithmeticError if the metric there is not finite."""

    def __init__(self, objective: Objective, D: Array) -> None:
        self.objective, self.blocks, self.rows = objective, objective.scaled.blocks, len(D)
        self._variances = self.blocks.means(objective.scaled.variances)
        self._point = self.blocks.with_slack(D)
        evaluation = objective(self.D)
        if evaluation is None:
            raise ArithmeticError("the metric is not finite at the start")
        self.evaluation = evaluation
        self._gradient = self._gradient_at(self._point, evaluation)
        self._history: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)

    @property
    def D(self) -> Array:
        return self._point[: self.rows]

    @property
    def value(self) -> float:
        return self.evaluation.value

    def advance(self, steps: int) -> bool:
        """Take some steps. False if the metric can fall no further."""
        for _ in range(steps):
            if not self._step():
                if not self._history:
                    return False
                self._history.clear()
        return True

    def _step(self) -> bool:
        if not self._gradient.any():
            return False
        direction = self._direction()
        slope = float(np.vdot(direction, self._gradient))
        if not slope < -4 * EPS * self.value:
            return False
        length = min(1.0, 1 / float(np.abs(direction).max()))
        for _ in range(MOST_BACKTRACKS):
            point = self.blocks.orthonormal(self._point + length * direction)
            evaluation = self.objective(point[: self.rows])
            rise = np.inf if evaluation is None else evaluation.value - self.value
            if evaluation is not None and rise <= ARMIJO * length * slope:
                self._move(point, evaluation)
                return True
            length *= max(0.1, -slope * length / (2 * (rise - slope * length)))
        return False

    def _move(self, point: Array, evaluation: Evaluation) -> None:
        gradient = self._gradient_at(point, evaluation)
        step, change = point - self._point, gradient - self._gradient
        curvature = float(np.vdot(step, change))
        if curvature > 0:
            self._history.append((step, change, curvature))
        self._point, self.evaluation, self._gradient = point, evaluation, gradient

    def _gradient_at(self, point: Array, evaluation: Evaluation) -> Array:
        gradient = np.zeros_like(point)
        gradient[: self.rows] = -2 * evaluation.DG
        return self._projected(point, gradient)

    def _projected(self, point: Array, X: Array) -> Array:
        """The part of X that keeps the blocks orthonormal, to first order."""
        return X - times(point, [symmetric(block) for block in self.blocks.inner(point, X)])

    def _direction(self) -> Array:
        precondition, v, shares = self._preconditioner(), -self._gradient, []
        for step, change, curvature in reversed(self._history):
            shares.append(np.vdot(step, v) / curvature)
            v -= shares[-1] * change
        v = precondition(v)
        if self._history:
            _, change, curvature = self._history[-1]
            v *= curvature / np.vdot(change, precondition(change))
        else:
            v /= 2
        for (step, change, curvature), share in zip(self._history, reversed(shares), strict=True):
            v += (share - np.vdot(change, v) / curvature) * step
        return self._projected(self._point, v)

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of the rough Hessian, among the moves that keep the blocks orthonormal."""
        DG, rotation = self.evaluation.DG, np.eye(len(self._point))
        importance = np.zeros(len(rotation))
        importance[: self.rows], rotation[: self.rows, : self.rows] = np.linalg.eigh(DG @ self.D.T)
        multipliers = self.blocks.means(np.sqrt(np.einsum("rc,rc->c", DG, DG)))
        multipliers += LEAST_MULTIPLIER * multipliers.mean()
        inverse = 1 / (multipliers + np.abs(importance)[:, None] * self._variances)
        point = rotation.T @ self._point
        normal = point * inverse
        couplings = [eigen(block) for block in self.blocks.inner(point, normal)]

        def precondition(v: Array) -> Array:
            free = (rotation.T @ v) * inverse
            forces = map(_lyapunov, couplings, self.blocks.inner(point, free))
            result: Array = rotation @ (free - times(normal, list(forces)))
            return result

        return precondition


def _lyapunov(B: tuple[Array, Array], X: Array) -> Array:
    """The symmetric F with B F + F B = X + X', for a B given by its eigenvalues and vectors."""
    values, U = B
    if X.shape[-1] == 1:
        return X / values[:, :, None]
    turned = transposed(U) @ (X + transposed(X)) @ U
    F: Array = U @ (turned / (values[:, :, None] + values[:, None, :])) @ transposed(U)
    return F
