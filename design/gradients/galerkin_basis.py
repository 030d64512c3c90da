"""A Takenaka-Malmquist (Kautz) basis: the orthonormal impulse responses psi_j = E^j b of an all-pass cascade.

Its few poles are chosen greedily, so that it nearly spans the response of every pole that the filter may have.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpblocks.design.problem.scaling import ScaledProblem, poles, unstable_agents
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.linalg.detectability import Complex
from dpblocks.theory.linalg.riccati import joseph_update, solve_riccati
from dpblocks.theory.population import Group
from dpblocks.theory.tolerances import EPS, ON_UNIT_CIRCLE, SURELY_STABLE, UNDERFLOW

MOST_POLES = 120
MOST_NOISE = 1e5  # in which a unstable agent is expected to be seen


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


def likely_poles(scaled: ScaledProblem) -> Complex:
    """Where the filter's poles may lie: those of the agents, and of their own filters under some added noise."""
    found, least = [np.zeros(1)], 1 / len(scaled.blocks)  # the noise when D tells all it can of one agent
    for group in scaled.population.groups:
        own = poles(group).ravel()
        own = own[np.abs(own) <= SURELY_STABLE]
        found += [own, 0.7 * own, _filter_poles(group, least)]
        if len(unstable := np.flatnonzero(unstable_agents(group))):
            found += [
                _filter_poles(group.take(unstable), noise) for noise in np.geomspace(least, MOST_NOISE, 30)
            ]
    everything = np.concatenate(found).astype(complex)
    inside: Complex = everything[np.abs(everything) < 1 - ON_UNIT_CIRCLE]
    return inside


def _filter_poles(group: Group, noise: float) -> Complex:
    A, C, W, V = (group.at(name, 0) for name in "ACWV")
    R = V + noise * np.eye(V.shape[-1])
    gain, _ = joseph_update(solve_riccati(transposed(A), transposed(C), W, R), C, R)
    return np.linalg.eigvals(A - A @ gain @ C).ravel()


def basis_for(candidates: Complex, accuracy: float) -> Basis | None:
    """A basis that misses at most this share of the response of any of these poles. None if it would be too large."""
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


def against(E: Array, b: Array, A: Array, X: Array) -> Array:
    """The sum over j of (E^j b)[s] A^j X, for stacks A and X, with the axes of b first. By doubling."""
    total: Array = np.multiply.outer(b, X)
    while np.abs(E).max() * np.abs(A).max() > EPS / 200:
        moved = np.tensordot(E, total, 1)
        total = total + (A * moved if A.shape[-1] == 1 else A @ moved)
        E, A = E @ E, A @ A
        A[np.abs(A) < UNDERFLOW] = 0
    return total
