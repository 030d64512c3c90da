"""The metric f and its gradient at one D, which is all that the search and the bound need.

f is convex in M = D'D, and its gradient in M is -G, with G positive semidefinite. So df/dD = -2 D G.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, triangular_factor

DROPPED_TRACE = 1e-11  # the share of Tr(G) that is dropped from its factor, and paid for in the offset
EVALUATION_ERRORS = (ArithmeticError, np.linalg.LinAlgError, InputError)


class Hyperplane(NamedTuple):
    """A hyperplane below the metric: f(M) >= offset - Tr(G M) for every feasible M, with G = factor' factor."""

    offset: float
    factor: Array

    def at(self, D: Array) -> float:
        return self.offset - float(np.sum((D @ self.factor.T) ** 2))

    def on_first(self, columns: int) -> Hyperplane:
        """The hyperplane over these measurements, when the others reach the filter as they are."""
        return Hyperplane(
            self.offset - float(np.sum(self.factor[:, columns:] ** 2)), self.factor[:, :columns]
        )

    def compressed(self, blocks: int) -> Hyperplane:
        """A slightly lower hyperplane of fewer rows. No feasible M has an eigenvalue above the number of blocks."""
        factor = self.factor
        if len(factor) > factor.shape[1]:
            factor = triangular_factor(factor)
        factor = np.linalg.eigh(factor @ factor.T)[1].T @ factor
        sizes = np.einsum("rc,rc->r", factor, factor)
        small = np.cumsum(sizes) <= DROPPED_TRACE * sizes.sum()
        return Hyperplane(self.offset - float(sizes[small].sum()) * blocks, factor[~small])


class Evaluation(NamedTuple):
    """The metric f, the product D G = -(df/dD) / 2, and the supporting hyperplane, which is made on demand."""

    value: float
    DG: Array
    hyperplane: Callable[[], Hyperplane]


class Evaluator(Protocol):
    def __call__(self, D: Array, /) -> Evaluation:
        """Evaluate a D over all the measurements. Raises ArithmeticError if the metric is not finite."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The metric as a function of the columns that are D's to choose.

    `regularization` moves that share of each unstable agent's budget into rows of its own. Every D then keeps
    the system detectable, so the metric is finite and smooth, and it rises by at most that share.
    """

    scaled: ScaledProblem
    evaluator: Evaluator
    regularization: float = 0.0

    def released(self, D: Array) -> Array:
        """D, with the rows that the regularization adds."""
        unstable = np.flatnonzero(self.scaled.unstable)
        if not (self.regularization and len(unstable)):
            return D
        own = np.zeros((len(unstable), D.shape[1]))
        own[np.arange(len(unstable)), unstable] = np.sqrt(self.regularization)
        return np.vstack([D * self._kept(), own])

    def all_rows(self, D: Array) -> Array:
        """All that reaches the filter, over all the measurements."""
        rows, free = self.released(D), D.shape[1]
        if given := self.scaled.measurements - free:
            rows = np.block([[rows, np.zeros((len(rows), given))], [np.zeros((given, free)), np.eye(given)]])
        return rows

    def __call__(self, D: Array) -> Evaluation | None:
        """The metric at D; None if it is infinite or cannot be computed. Its hyperplane spans all the measurements."""
        try:
            with np.errstate(all="ignore"):
                found = self.evaluator(self.all_rows(D))
        except EVALUATION_ERRORS:
            return None
        if not (0 <= found.value < np.inf and np.isfinite(found.DG).all()):
            return None
        return found._replace(DG=found.DG[: len(D), : D.shape[1]] * self._kept())

    def _kept(self) -> Array:
        return np.sqrt(1 - self.regularization * self.scaled.unstable)
