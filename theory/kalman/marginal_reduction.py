"""Removes the unobservable part of many agents' marginal and unstable modes, exactly.

Ten thousand random walks behind four channels have four observable modes. In general, if the agents share the
eigenvalues that are not asymptotically stable, the observable subspace of those modes is small. Each agent's state
is split into that part and its stable part (a Schur form and a Sylvester equation), and the block Arnoldi process
finds the subspace. The stable parts are kept as they are, one for each agent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpblocks.theory.arrays import Array, Indices, label_rows, row_norms
from dpblocks.theory.kalman.low_rank_covariance import (
    LARGEST_BLOCK,
    STEADY_RADIUS,
    spectral_radii,
    without_hubs,
)
from dpblocks.theory.kalman.types import FilterModel
from dpblocks.theory.linalg.components import diagonal_blocks, gather, scatter
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import (
    FACTORIZATION_ROUNDING,
    PRODUCT_ROUNDING,
    SOLVER_ROUNDING,
    SURELY_STABLE,
)

MOST_OBSERVABLE = 1500  # modes; a longer Arnoldi process would cost as much as it could save
WORTHWHILE = 0.7  # the largest share of the modes that may remain
ILL_SEPARATED = 1e5  # an entry of the Sylvester solution that shows a repeated eigenvalue cut in two
WIDE_CIRCLE = 1 - 1e-3  # holds the pieces into which rounding splits an eigenvalue of multiplicity up to five


@dataclass(frozen=True, eq=False)
class MarginalReduction:
    """The state is `to_marginal` x, `to_stable` x in split coordinates, and `basis` spans what is observable.

    `basis` has orthonormal rows. The reduced state is `basis` times the marginal part, followed by the stable part.
    """

    A: Operator
    to_marginal: Operator
    from_marginal: Operator
    to_stable: Operator
    from_stable: Operator
    basis: Array

    @property
    def project(self) -> list[Operator]:
        """The two groups of rows of the matrix from the state to the reduced one."""
        return [Operator.of(self.to_marginal.T.apply(self.basis)), self.to_stable]

    @property
    def lift(self) -> list[Operator]:
        """The two groups of columns of a right inverse of that matrix."""
        return [Operator.of(self.from_marginal.apply(self.basis).T), self.from_stable]

    def covariance(self, P: Operator) -> Operator:
        rows = self.project
        return _from_blocks([[left @ P @ right.T for right in rows] for left in rows])

    def columns(self, L: Operator) -> Operator:
        """A matrix that acts on the state, as it acts on the reduced one."""
        return _from_blocks([[L @ part for part in self.lift]])

    def model(self, model: FilterModel) -> FilterModel:
        own, left, right = without_hubs(model.A)
        rows, columns = self.project, self.lift
        marginal, stable = (one @ own @ other for one, other in zip(rows, columns, strict=True))
        marginal = _without_rounding(marginal, np.abs(marginal.dense()).max(initial=0))
        zeros = Operator.zeros(marginal.shape[0], stable.shape[0])
        A = Operator.of(
            _from_blocks([[marginal, zeros], [zeros.T, stable]]).base,
            np.hstack([part.apply(left.T) for part in rows]).T,
            np.hstack([part.T.apply(right) for part in columns]),
        )
        cross = model.cross and _from_blocks([[part @ model.cross] for part in rows])
        C = [model.C @ part for part in columns]
        C[0] = _without_rounding(C[0], row_norms(C[0].dense())[:, None])
        return FilterModel(A, _from_blocks([C]), self.covariance(model.W), model.V, cross)

    def seen_by(self, L: Operator) -> tuple[int, int] | None:
        """A row of L that depends on an unobservable mode, and the system, of which there is only one."""
        # A row that depends on any of these modes depends on a random mixture of them.
        mixtures = np.random.default_rng(0).standard_normal((2, self.basis.shape[1]))
        outside = mixtures - mixtures @ self.basis.T @ self.basis
        weights = L @ self.from_marginal
        seen = np.abs(weights.apply(outside)).max(axis=0) > SOLVER_ROUNDING * row_norms(
            weights.apply(mixtures).T
        )
        return (int(np.argmax(seen)), 0) if seen.any() else None

    def mode(self, L: Operator, row: int, system: int) -> tuple[complex, int]:
        """An eigenvalue of the agent whose unobservable part counts most in that row, and a state of that agent."""
        weights = (L.rows(slice(row, row + 1)) @ self.from_marginal).dense()
        outside = self.from_marginal.apply(weights - weights @ self.basis.T @ self.basis)
        state, own = int(np.abs(outside).argmax()), without_hubs(self.A)[0]
        block = next(
            states[at] for states in diagonal_blocks([own]) if (at := (states == state).any(axis=1)).any()
        )
        values = np.linalg.eigvals(gather(own, block, block)[0])
        return complex(values[np.lexsort((values.real, np.abs(values).round(6)))[-1]]), state


def find_marginal_reduction(model: FilterModel, fewest: int) -> MarginalReduction | None:
    """None unless there are at least `fewest` such modes, and many of them are unobservable."""
    (own, _, right), size = without_hubs(model.A), model.A.shape[0]
    forth, back, is_marginal = [], [], np.zeros(size, dtype=bool)
    for states in diagonal_blocks([own]):
        if states.shape[1] > LARGEST_BLOCK:
            return None
        coordinates = np.tile(np.eye(states.shape[1]), (len(states), 1, 1))
        chosen = np.flatnonzero(spectral_radii([own], states) > STEADY_RADIUS)
        if len(chosen):
            coordinates[chosen], counts = _split(gather(own, states[chosen], states[chosen]))
            is_marginal[states[chosen]] = np.arange(states.shape[1]) < counts[:, None]
        forth.append((np.linalg.inv(coordinates).astype(np.float64), states, states))
        back.append((coordinates, states, states))
    marginal, stable = np.flatnonzero(is_marginal), np.flatnonzero(~is_marginal)
    if len(marginal) < fewest:
        return None
    to_split, from_split = scatter(forth, (size, size)), scatter(back, (size, size))
    to_marginal, from_marginal = to_split.rows(marginal), from_split.columns(marginal)
    # Whatever acts on other states through the hubs is kept, as if it were measured.
    outputs = np.vstack([model.C.dense(), right])
    lengths = row_norms(outputs)
    outputs = from_marginal.T.apply(outputs[lengths > 0] / lengths[lengths > 0, None])
    most = min(int(WORTHWHILE * len(marginal)), MOST_OBSERVABLE)
    basis = _observable_rows(to_marginal @ own @ from_marginal, outputs, most)
    if basis is None:
        return None
    return MarginalReduction(
        model.A, to_marginal, from_marginal, to_split.rows(stable), from_split.columns(stable), basis
    )


def _split(A: Array) -> tuple[Array, Indices]:
    """For each matrix, a basis in which it is block diagonal with the stable modes last, and how many come before."""
    from scipy.linalg import schur, solve_sylvester

    labels, size = label_rows(A.reshape(len(A), -1)), A.shape[-1]
    different = A[np.unique(labels, return_index=True)[1]]
    bases, counts = np.tile(np.eye(size), (len(different), 1, 1)), np.full(len(different), size)
    for item in np.flatnonzero((np.abs(np.linalg.eigvals(different)) <= SURELY_STABLE).any(axis=1)):
        for radius in (SURELY_STABLE, WIDE_CIRCLE):
            T, U, count = schur(different[item], sort=lambda re, im, radius=radius: np.hypot(re, im) > radius)
            if not 0 < count < size:
                break
            X = solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
            if np.abs(X).max() < ILL_SEPARATED:
                U[:, count:] += U[:, :count] @ X
                bases[item], counts[item] = U, count
                break
    return bases[labels], counts[labels]


def _observable_rows(A: Operator, C: Array, most: int) -> Array | None:
    """Orthonormal rows that span C, C A, C A^2, ...; None if there are more than `most`."""
    basis, fresh, tolerance, onward = np.zeros((0, A.shape[0])), C, FACTORIZATION_ROUNDING, A.T
    while len(fresh):
        size = max(float(row_norms(fresh).max()), 1.0)
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        _, values, rows = np.linalg.svd(fresh, full_matrices=False)
        values, rows = values[values > tolerance * size], rows[values > tolerance * size]
        if len(basis) + len(rows) > most:
            return None
        # A direction that barely stood out is known less well, and so is all that follows from it.
        tolerance = min(max(tolerance, PRODUCT_ROUNDING * size / values.min(initial=np.inf)), SOLVER_ROUNDING)
        rows = rows - rows @ basis.T @ basis
        basis, fresh = np.vstack([basis, rows]), onward.apply(rows)
    # Rounding would let noise into modes that have none.
    return np.where(
        np.abs(basis) > FACTORIZATION_ROUNDING * np.abs(basis).max(axis=1, keepdims=True), basis, 0
    )


def _without_rounding(matrix: Operator, size: Array | float) -> Operator:
    """Arnoldi's zeros, made exact. The test for detectability takes its units from the entries that are not zero."""
    entries = matrix.dense()
    return Operator.of(np.where(np.abs(entries) > FACTORIZATION_ROUNDING * size, entries, 0))


def _from_blocks(blocks: list[list[Operator]]) -> Operator:
    return Operator.vstack([Operator.hstack(row) for row in blocks])
