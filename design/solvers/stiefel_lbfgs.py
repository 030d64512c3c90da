"""Limited-memory BFGS over matrices whose blocks of columns are orthonormal.

The point is D above a few rows of slack, which are not released, so that a block of D may have any norm up to 1.
The Hessian is roughly Y + e X, where Y is an agent's multiplier, X the variance of its error, and e the
importance of the row, an eigenvalue of D G D'. These span many decades, so the search is preconditioned by them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from dpblocks.design.gradients.objective import Objective, Tangent
from dpblocks.design.problem.block_diagonal import eigen, times
from dpblocks.theory.arrays import Array, symmetric, transposed

MEMORY = 12
MOST_BACKTRACKS = 12
LEAST_MULTIPLIER = 0.01  # of the mean; an agent whose limit does not bind has none


class Search:
    """A descent from D. Raises ArithmeticError if the metric there is not finite."""

    def __init__(self, objective: Objective, D: Array) -> None:
        self.objective, self.blocks, self.rows = objective, objective.plant.blocks, len(D)
        self._spread = self.blocks.means(objective.plant.spread)
        self._point = self.blocks.with_slack(D)
        tangent = objective(self.D)
        if tangent is None:
            raise ArithmeticError("the metric is not finite at the start")
        self.tangent = tangent
        self._gradient = self._slope(self._point, tangent)
        self._history: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)

    @property
    def D(self) -> Array:
        return self._point[: self.rows]

    @property
    def value(self) -> float:
        return self.tangent.value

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
        if not slope < -1e-15 * self.value:
            return False
        length = min(1.0, 1 / float(np.abs(direction).max()))
        for _ in range(MOST_BACKTRACKS):
            point = self.blocks.orthonormal(self._point + length * direction)
            tangent = self.objective(point[: self.rows])
            rise = np.inf if tangent is None else tangent.value - self.value
            if tangent is not None and rise <= 1e-4 * length * slope:
                self._move(point, tangent)
                return True
            length *= max(0.1, -slope * length / (2 * (rise - slope * length)))
        return False

    def _move(self, point: Array, tangent: Tangent) -> None:
        gradient = self._slope(point, tangent)
        step, change = point - self._point, gradient - self._gradient
        curvature = float(np.vdot(step, change))
        if curvature > 0:
            self._history.append((step, change, curvature))
        self._point, self.tangent, self._gradient = point, tangent, gradient

    def _slope(self, point: Array, tangent: Tangent) -> Array:
        gradient = np.zeros_like(point)
        gradient[: self.rows] = -2 * tangent.pull
        return self._along(point, gradient)

    def _along(self, point: Array, X: Array) -> Array:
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
        return self._along(self._point, v)

    def _preconditioner(self) -> Callable[[Array], Array]:
        """The inverse of the rough Hessian, among the moves that keep the blocks orthonormal."""
        pull, rotation = self.tangent.pull, np.eye(len(self._point))
        importance = np.zeros(len(rotation))
        importance[: self.rows], rotation[: self.rows, : self.rows] = np.linalg.eigh(pull @ self.D.T)
        multipliers = self.blocks.means(np.sqrt(np.einsum("rc,rc->c", pull, pull)))
        multipliers += LEAST_MULTIPLIER * multipliers.mean()
        inverse = 1 / (multipliers + np.abs(importance)[:, None] * self._spread)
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
