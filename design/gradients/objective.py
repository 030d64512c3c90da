"""The metric and its slope at one D, which is all that the search and the bound need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, triangular_factor

NEGLIGIBLE = 1e-11  # of Tr(G)
FAILURES = (ArithmeticError, np.linalg.LinAlgError, InputError)  # of an evaluation


class Plane(NamedTuple):
    """A plane below the metric: f(M) >= offset - Tr(G M) for every feasible M, with G = factor' factor."""

    offset: float
    factor: Array

    def at(self, D: Array) -> float:
        return self.offset - float(np.sum((D @ self.factor.T) ** 2))

    def on_first(self, columns: int) -> Plane:
        """The plane over these measurements, when the others reach the filter as they are."""
        return Plane(self.offset - float(np.sum(self.factor[:, columns:] ** 2)), self.factor[:, :columns])

    def compressed(self, blocks: int) -> Plane:
        """A slightly lower plane of fewer rows. No feasible M has an eigenvalue above the number of blocks."""
        factor = self.factor
        if len(factor) > factor.shape[1]:
            factor = triangular_factor(factor)
        factor = np.linalg.eigh(factor @ factor.T)[1].T @ factor
        sizes = np.einsum("rc,rc->r", factor, factor)
        small = np.cumsum(sizes) <= NEGLIGIBLE * sizes.sum()
        return Plane(self.offset - float(sizes[small].sum()) * blocks, factor[~small])


class Tangent(NamedTuple):
    """The metric f, `pull` = D G = -(df/dD) / 2, and the plane that touches f there, made on demand."""

    value: float
    pull: Array
    plane: Callable[[], Plane]


class Evaluator(Protocol):
    def __call__(self, D: Array, /) -> Tangent:
        """The tangent for a D over all the measurements. Raises ArithmeticError if there is none."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The metric as a function of the columns that are D's to choose.

    A `leak` moves that share of each lasting agent's allowance into rows of its own. No D can then hide a mode
    that does not decay, so the metric is finite and smooth, and it rises by at most that share.
    """

    plant: ScaledProblem
    evaluator: Evaluator
    leak: float = 0.0

    def released(self, D: Array) -> Array:
        """All the rows that D stands for."""
        leaking = np.flatnonzero(self.plant.lasting)
        if not (self.leak and len(leaking)):
            return D
        own = np.zeros((len(leaking), D.shape[1]))
        own[np.arange(len(leaking)), leaking] = np.sqrt(self.leak)
        return np.vstack([D * self._kept(), own])

    def all_rows(self, D: Array) -> Array:
        """All that reaches the filter, over all the measurements."""
        rows, free = self.released(D), D.shape[1]
        if given := self.plant.measurements - free:
            rows = np.block([[rows, np.zeros((len(rows), given))], [np.zeros((given, free)), np.eye(given)]])
        return rows

    def __call__(self, D: Array) -> Tangent | None:
        """None where the metric is infinite, or cannot be computed. The plane spans all the measurements."""
        try:
            with np.errstate(all="ignore"):
                found = self.evaluator(self.all_rows(D))
        except FAILURES:
            return None
        if not (0 <= found.value < np.inf and np.isfinite(found.pull).all()):
            return None
        return found._replace(pull=found.pull[: len(D), : D.shape[1]] * self._kept())

    def _kept(self) -> Array:
        return np.sqrt(1 - self.leak * self.plant.lasting)
