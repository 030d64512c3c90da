"""A Takenaka-Malmquist (Kautz) basis: the orthonormal impulse responses psi_j = E^j b of an all-pass cascade.

Its few poles are chosen greedily, so that it nearly spans the response of every pole that the filter may have.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from dpblocks.design.problem.scaling import ScaledProblem, poles, unstable_agents
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.linalg.detectability import Complex
from dpblocks.theory.linalg.riccati import joseph_update, solve_riccati
from dpblocks.theory.population import Group
from dpblocks.theory.tolerances import EPS, ON_UNIT_CIRCLE, SURELY_STABLE, UNDERFLOW

MOST_POLES = 120
MOST_NOISE = 1e5  # the most privacy noise through which an unstable agent is expected to be observed
NEARLY_REAL = 0.05  # a pole is real if its imaginary part is below this share of its distance from the circle


@dataclass(frozen=True, eq=False)
class Basis:
    """An all-pass system, whose matrix [[E, b], [c, d]] is orthogonal."""

    E: Array
    b: Array
    c: Array
    d: float

    def __len__(self) -> int:
        return len(self.b)

    @cached_property
    def shifts(self) -> Array:
        """For each function, the matrix that convolves a response with it, on coefficients in this basis."""
        size, E = len(self), self.E
        shifts, first = np.zeros((size, size, size)), 0
        # The sum of psi_j E^j solves a Stein equation, one section of the cascade at a time.
        while first < size:
            own = slice(first, first + 1 + int(first + 1 < size and E[first, first + 1] != 0))
            known = np.multiply.outer(self.b[own], np.eye(size)) + E @ np.tensordot(
                E[own, :first], shifts[:first], 1
            )
            stein = np.eye(known.size // size) - np.kron(E[own, own], E)
            shifts[own] = np.linalg.solve(stein, known.reshape(-1, size)).reshape(known.shape)
            first = own.stop
        return shifts

    def followed_by(self, pole: complex) -> Basis:
        """This basis with one more real pole, or one more complex pair."""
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


EMPTY = Basis(np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0)


def likely_poles(scaled: ScaledProblem) -> Complex:
    """Where the filter's poles may lie: those of the agents, and of their own filters under some added noise."""
    found, least = [np.zeros(1)], 1 / len(scaled.blocks)  # the noise when D tells all it can of one agent
    for group in scaled.population.groups:
        own = poles(group).ravel()
        own = own[np.abs(own) <= SURELY_STABLE]
        found += [own, 0.7 * own, filter_poles(group, least)]
        if len(unstable := np.flatnonzero(unstable_agents(group))):
            found += [
                filter_poles(group.take(unstable), noise) for noise in np.geomspace(least, MOST_NOISE, 30)
            ]
    everything = np.concatenate(found).astype(complex)
    inside: Complex = everything[np.abs(everything) < 1 - ON_UNIT_CIRCLE]
    return inside


def filter_poles(group: Group, noise: float) -> Complex:
    """The poles of each agent's own Kalman filter, with this variance of added noise."""
    A, C, W, V = (group.at(name, 0) for name in "ACWV")
    R = V + noise * np.eye(V.shape[-1])
    gain, _ = joseph_update(solve_riccati(transposed(A), transposed(C), W, R), C, R)
    return np.linalg.eigvals(A - A @ gain @ C).ravel()


def growing_bases(candidates: Complex, weights: Array, basis: Basis = EMPTY) -> Iterator[tuple[Basis, float]]:
    """Ever larger bases, each with the largest weighted share of a candidate pole's response that it misses."""
    missed = weights.copy()
    while True:
        pole = complex(candidates[missed.argmax()])
        pole = complex(pole.real) if abs(pole.imag) < NEARLY_REAL * (1 - abs(pole)) else pole
        basis = basis.followed_by(pole)
        for one in {pole, pole.conjugate()}:
            missed *= np.abs((candidates - one) / (1 - one.conjugate() * candidates))
        yield basis, float(missed.max())


def basis_for(candidates: Complex, accuracy: float) -> Basis | None:
    """A basis that misses at most this share of any of these poles' responses. None if it would be too large."""
    bases = islice(growing_bases(candidates, np.ones(len(candidates))), MOST_POLES)
    return next((basis for basis, missed in bases if missed <= accuracy and len(basis) <= MOST_POLES), None)


def against(E: Array, b: Array, A: Array, X: Array) -> Array:
    """The sum over j of (E^j b)[s] A^j X, for stacks A and X, with the axes of b first. By doubling."""
    total: Array = np.multiply.outer(b, X)
    while np.abs(E).max() * np.abs(A).max() > EPS / 200:
        moved = np.tensordot(E, total, 1)
        total = total + (A * moved if A.shape[-1] == 1 else A @ moved)
        E, A = E @ E, A @ A
        A[np.abs(A) < UNDERFLOW] = 0
    return total
