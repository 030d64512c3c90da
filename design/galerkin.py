"""The steady-state metric of stable agents, over filters whose impulse response lies in a small basis.

The basis psi_j = E^j b is orthonormal and has m poles, chosen so that every agent's response nearly lies in it.
The best such filter solves normal equations of size m times the rows of D, however many the agents are and
however slowly they decay. Its error is a true upper bound. Its measurement weights w also give a true plane:

    f(M) >= Var(z) - Var(w y) - Tr(G M),   G = sum of g_j' g_j,   g_j = Cov(z - w y, y at lag j).

The part of g outside the basis is a free response of each agent. Its size is computed, and the plane pays for it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpblocks.design.diagonal import Diagonal, times
from dpblocks.design.plant import Plant, poles
from dpblocks.design.tangent import Plane, Tangent
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.riccati import solve_lyapunov, solve_riccati

MOST_POLES = 120


@dataclass(frozen=True, eq=False)
class Basis:
    """An all-pass system, whose matrix [[E, b], [c, d]] is orthogonal."""

    E: Array
    b: Array
    c: Array
    d: float

    def __len__(self) -> int:
        return len(self.b)

    def followed_by(self, pole: complex) -> Basis:
        """With one more real pole, or one more complex pair."""
        if pole.imag == 0:
            s = np.sqrt(1 - pole.real**2)
            section = np.array([[pole.real, s], [s, -pole.real]])
        else:
            k2 = abs(pole) ** 2
            k1 = -2 * pole.real / (1 + k2)
            c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
            section = np.array([[-k1, -k2 * c1, c1 * c2], [c1, -k1 * k2, k1 * c2], [0, c2, k2]])
        E, b, c, d = section[:-1, :-1], section[:-1, -1], section[-1, :-1], section[-1, -1]
        both = np.block([[self.E, np.zeros((len(self), len(b)))], [np.outer(b, self.c), E]])
        return Basis(both, np.append(self.b, b * self.d), np.append(d * self.c, c), d * self.d)


def basis_for(plant: Plant, accuracy: float) -> Basis | None:
    """A basis that misses at most this share of any likely pole's response. None if it would be too large."""
    open_loop, closed_loop = [], []
    for group in plant.population.groups:
        A, C, W, V = (group.at(name, 0) for name in "ACWV")
        R = V + np.eye(V.shape[-1]) / len(plant.blocks)  # the most that D can tell of one agent
        CP = C @ solve_riccati(transposed(A), transposed(C), W, R)
        F = A - A @ transposed(np.linalg.solve(CP @ transposed(C) + R, CP)) @ C
        open_loop.append(poles(group).ravel())
        closed_loop.append(np.linalg.eigvals(F).ravel())
    slow = np.concatenate(open_loop)
    candidates = np.concatenate([[0], slow, 0.7 * slow, *closed_loop]).astype(complex)
    basis, missed = Basis(np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0), np.ones(len(candidates))
    while missed.max() > accuracy:
        if len(basis) >= MOST_POLES:
            return None
        pole = complex(candidates[missed.argmax()])
        pole = complex(pole.real) if abs(pole.imag) < 0.05 * (1 - abs(pole)) else pole
        basis = basis.followed_by(pole)
        for one in {pole, pole.conjugate()}:
            missed *= np.abs((candidates - one) / (1 - one.conjugate() * candidates))
    return basis


class Galerkin:
    def __init__(self, plant: Plant, basis: Basis) -> None:
        self.basis, self.blocks, self.L = basis, plant.blocks, plant.weights[0]
        self.A, self.C, W, V = (plant.matrix(name) for name in "ACWV")
        self.shifts = _against(basis.E, basis.b, basis.E[None], np.eye(len(basis))[None])[:, 0]
        covariances, responses, lags, self.overhangs, self.energies = [], [], [], [], []
        for A, C, noise, floor in zip(self.A.stacks, self.C.stacks, W.stacks, V.stacks, strict=True):
            covariances.append(solve_lyapunov(A, noise))
            seen = covariances[-1] @ transposed(C)
            responses.append(_against(basis.E, basis.b, A, seen))
            # The autocovariance of y in the basis, with lag 0 halved since both signs of the lag count it.
            lags.append(C @ responses[-1] + np.multiply.outer(basis.b, (floor - C @ seen) / 2))
            self.overhangs.append(_against(basis.E.T, basis.c, A, A))
            self.energies.append(solve_lyapunov(A, seen @ transposed(seen)))
        self.variance = float(np.vdot(times(self.L, covariances), self.L))
        self.lags = [Diagonal(stacks) for stacks in zip(*lags, strict=True)]
        self.target = np.stack([times(self.L, stacks) for stacks in zip(*responses, strict=True)])

    def __call__(self, D: Array) -> Tangent:
        from scipy.linalg import cho_factor, cho_solve

        (m, r, p), q = self.target.shape, len(D)
        grams = np.stack([lag.after(D) @ D.T for lag in self.lags])
        half = np.tensordot(self.shifts, grams, (0, 0)).transpose(1, 2, 0, 3).reshape(m * q, m * q)
        normal = half + half.T
        normal[np.diag_indices(m * q)] += 1
        known = transposed(self.target @ D.T).reshape(m * q, r)
        solved = cho_solve(cho_factor(normal.T, overwrite_a=True, check_finite=False), known)
        value = self.variance - float(np.vdot(known, solved))
        h = transposed(solved.reshape(m, q, r)).reshape(m * r, q)
        g = self._correlations(h, D)
        pull = h.T @ g

        def plane() -> Plane:
            explained = float(np.vdot(h @ D, self.target.reshape(m * r, p) - g))
            return Plane(self.variance * (1 - 1e-13) - explained - self._outside(h @ D), g)

        return Tangent(value, pull, plane)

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


def _against(E: Array, b: Array, A: Array, X: Array) -> Array:
    """The sum over j of (E^j b)[s] A^j X, for stacks A and X, with s as the first axis. By doubling."""
    total: Array = np.multiply.outer(b, X)
    while np.abs(E).max() * np.abs(A).max() > 1e-18:
        moved = np.tensordot(E, total, 1)
        total = total + (A * moved if A.shape[-1] == 1 else A @ moved)
        E, A = E @ E, A @ A
        A[np.abs(A) < 1e-100] = 0  # subnormal numbers are slow
    return total
