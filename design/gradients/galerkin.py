"""The steady-state metric by Galerkin's method: over filters whose impulse response lies in a small basis.

The best such filter solves normal equations whose size is the basis times the rows of D, however many the agents
are and however slowly they decay. Its error is an upper bound on the metric. For stable agents, its weights w
on the measurements also give a hyperplane below the metric, where z = L x:

    f(M) >= Var(z) - Var(w y) - Tr(G M),   G = sum of g_j' g_j,   g_j = Cov(z - w y, y at lag j).

The part of g outside the basis is a free response of each agent. Its energy is computed, and lowers the offset.
For an unstable mode that energy is infinite, so the hyperplane then comes from an `exact` evaluator.

Marginal and unstable modes add terms to the normal equations (`UnstableTerms`).
Let w_j be the filter's weight on y at lag j. The error's response to an agent's noise is e_j = e_(j-1) A - w_j C,
from e_0 = L - w_0 C. Along unstable modes it stays bounded only if

    L = sum over j of w_j C A^-j,   and then   e_j = sum over k > 0 of w_(j+k) C A^-k.

The first is a linear condition on w. The second lies in the basis as w does, so its cost is a quadratic form in w.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, against
from dpblocks.design.gradients.objective import Evaluation, Evaluator, Hyperplane
from dpblocks.design.problem.block_diagonal import BlockDiagonal, times
from dpblocks.design.problem.scaling import ScaledProblem, unstable_agents
from dpblocks.theory.arrays import Array, Indices, entries_of, starts, transposed
from dpblocks.theory.linalg.riccati import solve_lyapunov
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SURELY_STABLE

VARIANCE_ROUNDING = 1e-13  # the share of Var(z) that the offset gives up, since most of it cancels


class Galerkin:
    def __init__(self, scaled: ScaledProblem, basis: Basis, exact: Evaluator | None = None) -> None:
        scaled, self.unstable = split_unstable(scaled, basis)
        assert exact or not self.unstable
        self.basis, self.blocks, self.L, self.exact = basis, scaled.blocks, scaled.weights[0], exact
        self.A, self.C, W, V = (scaled.matrix(name) for name in "ACWV")
        self.shifts = basis.shifts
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
        self.lags = [BlockDiagonal(stacks) for stacks in zip(*lags, strict=True)]
        self.target = np.stack([times(self.L, stacks) for stacks in zip(*responses, strict=True)])
        self.forms = transposed(self.shifts)
        if self.unstable:
            self.target[:, :, self.unstable.columns] += self.unstable.target
            self.forms = np.concatenate([self.forms, self.unstable.forms / 2])

    def __call__(self, D: Array) -> Evaluation:
        from scipy.linalg import cho_factor, cho_solve

        (m, r, p), q, unstable = self.target.shape, len(D), self.unstable
        factor = cho_factor(self._normal(D).T, overwrite_a=True, check_finite=False)
        known = transposed(self.target @ D.T).reshape(m * q, r)
        solved = cho_solve(factor, known, check_finite=False)
        value = self.variance - float(np.vdot(known, solved))
        if unstable:
            conditions = (D[:, unstable.columns] @ unstable.conditions).reshape(m * q, -1)
            moves = cho_solve(factor, conditions, check_finite=False)
            missed = unstable.wanted - conditions.T @ solved
            multipliers = cho_solve(
                cho_factor(conditions.T @ moves, check_finite=False), missed, check_finite=False
            )
            solved += moves @ multipliers
            value += float(np.vdot(multipliers, missed))
        h = transposed(solved.reshape(m, q, r)).reshape(m * r, q)
        g = self._correlations(h, D)
        if unstable:
            weights = (h @ D[:, unstable.columns]).reshape(m, r, -1)
            g[:, unstable.columns] += unstable.correlations(weights, multipliers).reshape(m * r, -1)

        def hyperplane() -> Hyperplane:
            if self.exact:
                return self.exact(D).hyperplane()
            explained = float(np.vdot(h @ D, self.target.reshape(m * r, p) - g))
            return Hyperplane(self.variance * (1 - VARIANCE_ROUNDING) - explained - self._outside(h @ D), g)

        return Evaluation(value, h.T @ g, hyperplane)

    def _normal(self, D: Array) -> Array:
        """The covariance of what is released, filtered by each function of the basis."""
        grams, size = np.stack([lag.after(D) @ D.T for lag in self.lags]), len(self.basis) * len(D)
        if self.unstable:
            first, second = D.T[self.unstable.columns][self.unstable.pairs]
            grams = np.concatenate([grams, first[:, :, None] * second[:, None]])
        one_sided = np.tensordot(self.forms, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        normal: Array = one_sided + one_sided.T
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


@dataclass(frozen=True, eq=False)
class UnstableTerms:
    """The terms in the weights on the measurements `columns`. Below, a column is a place among these.

    `forms` (pair, function, function) is the quadratic term, for the `pairs` of columns that share an agent.
    `target` (function, row of L, column) is the linear term. The weights times `conditions`
    (function, column, mode) must be `wanted` (mode, row of L).
    """

    columns: Indices
    pairs: Indices
    forms: Array
    target: Array
    conditions: Array
    wanted: Array

    def correlations(self, weights: Array, multipliers: Array) -> Array:
        """What the forms and the conditions add to g. Its axes, and those of the weights, are the target's."""
        g: Array = (self.conditions @ multipliers).swapaxes(0, 1)
        np.subtract.at(g, self.pairs[0], self.forms @ np.moveaxis(weights, 2, 0)[self.pairs[1]])
        return np.moveaxis(g, 0, 2)


def split_unstable(scaled: ScaledProblem, basis: Basis) -> tuple[ScaledProblem, UnstableTerms | None]:
    """The problem without its unstable modes, and their terms if it has any."""
    if not scaled.unstable.any():
        return scaled, None
    population, L = scaled.population, scaled.weights[0].copy()
    groups, found, agents = [], [], []
    first_state = starts(population.states)
    for group, members in population.by_group(np.arange(len(population))):
        A, C = group.A.copy(), group.C.copy()
        for i in np.flatnonzero(unstable_agents(group)):
            own = L[:, first_state[members[i]] :][:, : A.shape[-1]]
            stable, terms = _terms(basis, A[0, i], C[0, i], group.W[0, i], own)
            A[0, i], C[0, i], own[:] = A[0, i] @ stable, C[0, i] @ stable, own @ stable
            found.append(terms)
            agents.append(members[i])
        groups.append(replace(group, A=A, C=C))
    columns = entries_of(np.array(agents), population.measurements)
    return replace(scaled, population=Population(tuple(groups)), weights=L[None]), _joined(found, columns)


def _terms(basis: Basis, A: Array, C: Array, W: Array, L: Array) -> tuple[Array, UnstableTerms]:
    """For one agent: the projector onto its stable modes, and the terms of its other modes."""
    from scipy.linalg import schur, solve_sylvester

    T, U, count = schur(A, sort=lambda x, y=0: np.hypot(abs(x), y) > SURELY_STABLE)
    modes, m, p = U[:, :count], len(basis), len(C)
    coupling = (
        solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if count < len(A) else None
    )
    share = modes.T if coupling is None else modes.T + coupling @ U[:, count:].T
    stable, inverse = np.eye(len(A)) - modes @ share, np.linalg.inv(T[:count, :count])

    def summed(E: Array, b: Array, A: Array, C: Array) -> Array:
        """The sum over k of E^k b times (C A^k)'."""
        return against(E, b, A.T[None], C.T[None])[..., 0, :, :]

    def flat(blocks: Array) -> Array:
        """The blocks as a map from the weights to the response's coefficients: (function, state, weight)."""
        return blocks.swapaxes(1, 2).reshape(m, len(A), m * p)

    growing = flat(share.T @ summed(basis.E.T, basis.E.T, inverse, C @ modes @ inverse))
    # The stable modes' response meets the others' only through its own part in the basis.
    fading = flat(summed(basis.E, np.eye(m), A @ stable, C @ stable))
    free, noisy = summed(basis.E, basis.b, A @ stable, L @ stable), W @ growing
    one_sided = np.tensordot(growing / 2 - fading, noisy, ((0, 1), (0, 1)))
    forms = (one_sided + one_sided.T).reshape(m, p, m, p).transpose(1, 3, 0, 2).reshape(p * p, m, m)
    target = -np.tensordot(noisy, free, ((0, 1), (0, 1))).reshape(m, p, -1).swapaxes(1, 2)
    conditions = summed(basis.E, basis.b, inverse, C @ modes).swapaxes(1, 2)
    pairs = np.indices((p, p)).reshape(2, -1)
    return stable, UnstableTerms(np.arange(p), pairs, forms, target, conditions, (L @ modes).T)


def _joined(parts: list[UnstableTerms], columns: Indices) -> UnstableTerms:
    from scipy.linalg import block_diag

    first = starts(np.array([len(part.columns) for part in parts]))
    return UnstableTerms(
        columns,
        np.hstack([part.pairs + offset for part, offset in zip(parts, first, strict=True)]),
        np.concatenate([part.forms for part in parts]),
        np.concatenate([part.target for part in parts], axis=2),
        np.stack([block_diag(*blocks) for blocks in zip(*(part.conditions for part in parts), strict=True)]),
        np.vstack([part.wanted for part in parts]),
    )
