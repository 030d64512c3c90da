"""The steady-state metric over filters whose impulse response lies in a small basis.

The best such filter solves normal equations whose size is the basis times the rows of D, however many the agents
are and however slowly they decay. Its error is a true upper bound. For stable agents its measurement weights w
also give a true plane:

    f(M) >= Var(z) - Var(w y) - Tr(G M),   G = sum of g_j' g_j,   g_j = Cov(z - w y, y at lag j).

The part of g outside the basis is a free response of each agent. Its size is computed, and the plane pays for it.
For a mode that does not decay that part has no bound, so the plane then comes from an `exact` evaluator.
"""

from __future__ import annotations

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, against
from dpblocks.design.gradients.galerkin_unstable import split_lasting
from dpblocks.design.gradients.objective import Evaluator, Plane, Tangent
from dpblocks.design.problem.block_diagonal import Diagonal, times
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.linalg.riccati import solve_lyapunov


class Galerkin:
    def __init__(self, plant: ScaledProblem, basis: Basis, exact: Evaluator | None = None) -> None:
        plant, self.lasting = split_lasting(plant, basis)
        assert exact or not self.lasting
        self.basis, self.blocks, self.L, self.exact = basis, plant.blocks, plant.weights[0], exact
        self.A, self.C, W, V = (plant.matrix(name) for name in "ACWV")
        self.shifts = against(basis.E, basis.b, basis.E[None], np.eye(len(basis))[None])[:, 0]
        covariances, responses, lags, self.overhangs, self.energies = [], [], [], [], []
        for A, C, noise, floor in zip(self.A.stacks, self.C.stacks, W.stacks, V.stacks, strict=True):
            covariances.append(solve_lyapunov(A, noise))
            seen = covariances[-1] @ transposed(C)
            responses.append(against(basis.E, basis.b, A, seen))
            # The autocovariance of y in the basis, with lag 0 halved since both signs of the lag count it.
            lags.append(C @ responses[-1] + np.multiply.outer(basis.b, (floor - C @ seen) / 2))
            self.overhangs.append(against(basis.E.T, basis.c, A, A))
            self.energies.append(solve_lyapunov(A, seen @ transposed(seen)))
        self.variance = float(np.vdot(times(self.L, covariances), self.L))
        self.lags = [Diagonal(stacks) for stacks in zip(*lags, strict=True)]
        self.target = np.stack([times(self.L, stacks) for stacks in zip(*responses, strict=True)])
        self.forms = transposed(self.shifts)
        if self.lasting:
            self.target[:, :, self.lasting.columns] += self.lasting.target
            self.forms = np.concatenate([self.forms, self.lasting.forms / 2])

    def __call__(self, D: Array) -> Tangent:
        from scipy.linalg import cho_factor, cho_solve

        (m, r, p), q, lasting = self.target.shape, len(D), self.lasting
        factor = cho_factor(self._normal(D).T, overwrite_a=True, check_finite=False)
        known = transposed(self.target @ D.T).reshape(m * q, r)
        solved = cho_solve(factor, known, check_finite=False)
        value = self.variance - float(np.vdot(known, solved))
        if lasting:
            conditions = (D[:, lasting.columns] @ lasting.conditions).reshape(m * q, -1)
            moves = cho_solve(factor, conditions, check_finite=False)
            missed = lasting.wanted - conditions.T @ solved
            multipliers = cho_solve(
                cho_factor(conditions.T @ moves, check_finite=False), missed, check_finite=False
            )
            solved += moves @ multipliers
            value += float(np.vdot(multipliers, missed))
        h = transposed(solved.reshape(m, q, r)).reshape(m * r, q)
        g = self._correlations(h, D)
        if lasting:
            weights = (h @ D[:, lasting.columns]).reshape(m, r, -1)
            g[:, lasting.columns] += lasting.correlations(weights, multipliers).reshape(m * r, -1)

        def plane() -> Plane:
            if self.exact:
                return self.exact(D).plane()
            explained = float(np.vdot(h @ D, self.target.reshape(m * r, p) - g))
            return Plane(self.variance * (1 - 1e-13) - explained - self._outside(h @ D), g)

        return Tangent(value, h.T @ g, plane)

    def _normal(self, D: Array) -> Array:
        """The covariance of what is released, filtered by each function of the basis."""
        grams, size = np.stack([lag.after(D) @ D.T for lag in self.lags]), len(self.basis) * len(D)
        if self.lasting:
            first, second = D.T[self.lasting.columns][self.lasting.pairs]
            grams = np.concatenate([grams, first[:, :, None] * second[:, None]])
        half = np.tensordot(self.forms, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        normal: Array = half + half.T
        normal[np.diag_indices(size)] += 1
        return normal

    def _correlations(self, h: Array, D: Array) -> Array:
        """The part of g that lies in the basis."""
        g = self.target.reshape(len(h), -1).copy()
        by_function = h.reshape(len(self.basis), -1)
        for shift, lag in zip(self.shifts, self.lags, strict=True):
            later, earlier = ((matrix @ by_function).reshape(h.shape) for matrix in (shift, shift.T))
            if self.blocks.largest == 1:
                g -= (later + earlier) @ lag.after(D)
            else:
                g -= later @ lag.after(D) + earlier @ lag.T.after(D)
        return g

    def _outside(self, w: Array) -> float:
        """The most that the rest of g adds to Tr(G M), for any feasible M."""
        through = self.C.after(w).reshape(len(self.basis), *self.L.shape)
        state = self.basis.d * self.L
        for b, taken, *stacks in zip(self.basis.b, through, *self.overhangs, strict=True):
            state += times(b * self.L - taken, stacks)
        energy = (times(state, self.energies) * state).sum(axis=0)
        sizes = np.concatenate([np.full(len(stack), stack.shape[1]) for stack in self.energies])
        by_agent = np.bincount(np.repeat(np.arange(len(sizes)), sizes), energy)
        return float(np.sqrt(np.maximum(by_agent, 0)).sum() ** 2)
