"""Designs one scalar filter f for all the rows of D, at a cost that is linear in the number of agents.

The stage is f(z) D with |f|_2 = 1, so it has the sensitivity of D. If the estimator applies h to what is released,
it applies w = h f to D y, and the privacy noise costs the integral of |w|^2 / |f|^2. Holding w, the best f of any
order has |f|^2 proportional to |w| (Le Ny and Mohammady, 2018). Here the best f of order r is fitted by L-BFGS.
Alternating that fit with the Kalman filter, which is the best w for f, lowers the error at each round.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from dpblocks.design.memory.lattice import LARGEST_PARAMETER, lattice
from dpblocks.design.memory.stage import Stage, StageFilter
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.detectability import Complex
from dpblocks.theory.tolerances import TINY

MOST_TARGETS = 8  # rows of L; more are replaced by this many random mixtures
BANDS = 120  # of equal width, and as many again where the estimator listens most


class Spectrum(NamedTuple):
    """The integral of |w|^2 over each of some bands of frequency, which add up to 1, and a point z in each."""

    points: Complex
    weights: Array


@dataclass(frozen=True, eq=False)
class SharedFilter:
    """f = taps' [s; y] for the state s of a lattice. The taps have length 1."""

    parameters: Array
    taps: Array

    @staticmethod
    def wire(order: int) -> SharedFilter:
        return SharedFilter(np.zeros(order), np.eye(order + 1)[-1])

    def after(self, D: Array) -> Stage:
        """f(z) D, with r states for each row."""
        update, rows = lattice(self.parameters[None]).update[0], np.eye(len(D))
        A, B = np.kron(rows, update[:, :-1]), np.kron(D, update[:, -1:])
        return Stage.of(np.block([[A, B], [np.kron(rows, self.taps[:-1]), self.taps[-1] * D]]), len(A))

    def response(self, points: Complex) -> Complex:
        return _basis(lattice(self.parameters[None]).update[0], points)[1] @ self.taps


def estimator_spectrum(found: StageFilter, current: SharedFilter) -> Spectrum | None:
    """The spectrum of w, for a stage with the `current` filter. None if the estimate ignores the stage's output."""
    response = np.array([lag.innovation[:, : len(found.stage.D)] for lag in found.lags(MOST_TARGETS)])
    size = max(4 * len(response), 16 * BANDS)
    power = np.zeros(size // 2 + 1)
    for target in np.swapaxes(response, 0, 1):
        power += (abs(np.fft.rfft(target, size, axis=0)) ** 2).sum(axis=1)
    angles = 2 * np.pi * np.arange(len(power)) / size
    power *= abs(current.response(np.exp(1j * angles))) ** 2
    if not 0 < power.sum() < np.inf:
        return None
    power = power / power.sum() + TINY
    power[0] /= 2  # the other frequencies stand for their negatives too
    progress = angles / np.pi + np.cumsum(np.sqrt(power)) / np.sqrt(power).sum()
    bands = np.unique((BANDS * progress).astype(int), return_inverse=True)[1]
    weights = np.bincount(bands, power)
    return Spectrum(np.exp(1j * np.bincount(bands, power * angles) / weights), weights / weights.sum())


def fitted(spectrum: Spectrum, current: SharedFilter) -> SharedFilter:
    """The minimum-phase filter of the same order that lets the least noise through w, from a few starts."""
    order, (points, weights) = len(current.parameters), spectrum

    def objective(values: Array) -> tuple[float, Array]:
        form, taps = lattice(values[None, :order]), values[order:]
        resolvents, basis = _basis(form.update[0], points)
        f = basis @ taps
        terms = weights / abs(f) ** 2
        by_f = -2 * terms / terms.sum() / f
        by_update = ((taps[:-1] @ resolvents).T * by_f) @ basis
        by_taps = (by_f @ basis).real + 2 * taps / (taps @ taps)
        return float(np.log(terms.sum() * (taps @ taps))), np.append(
            form.gradient(by_update.real[None]), by_taps
        )

    bounds = [(-LARGEST_PARAMETER, LARGEST_PARAMETER)] * order + [(None, None)] * (order + 1)
    results = [
        minimize(objective, np.append(one.parameters, one.taps), jac=True, method="L-BFGS-B", bounds=bounds)
        for one in _starts(spectrum, current)
    ]
    best = min(results, key=lambda result: np.nan_to_num(result.fun, nan=np.inf)).x
    return _minimum_phase(best[:order], best[order:], points)


def _starts(spectrum: Spectrum, current: SharedFilter) -> list[SharedFilter]:
    """The current filter; or for a first fit, filters that peak at 0, at pi, and at the mean frequency of w."""
    order = len(current.parameters)
    if current.parameters.any():
        return [current]
    centre = float(np.arctanh(np.clip(spectrum.weights @ spectrum.points.real, -0.999, 0.999)))
    poles: list[list[float]] = [[0.5], [1.5], [3.0], [-1.5], [centre, -1.0], [centre, -2.5], [2.5, -0.5, 0.5]]
    taps = np.append(np.full(order, 0.1 / order), 1)
    return [SharedFilter(np.pad(one, (0, order - len(one))), taps) for one in poles if len(one) <= order]


def _minimum_phase(parameters: Array, taps: Array, points: Complex) -> SharedFilter:
    """The filter of the same gain whose zeros are inside the unit circle, so that it delays nothing."""
    update = lattice(parameters[None]).update[0]
    zeros = np.linalg.eigvals(update[:, :-1] - np.outer(update[:, -1], taps[:-1]) / taps[-1])
    if len(outside := zeros[abs(zeros) > 1]):
        basis = _basis(update, points)[1]
        f = (
            basis
            @ taps
            * np.prod((1 - outside.conj() * points[:, None]) / (points[:, None] - outside), axis=1)
        )
        taps = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), np.append(f.real, f.imag))[0]
    return SharedFilter(parameters, taps / np.linalg.norm(taps) * np.sign(taps[-1]))


def _basis(update: Array, points: Complex) -> tuple[Complex, Complex]:
    """(zI - E)^-1 at each point, and the responses of the states and of the input itself."""
    shifted: Complex = points[:, None, None] * np.eye(len(update), dtype=complex) - update[:, :-1]
    resolvents = np.linalg.inv(shifted)
    return resolvents, np.column_stack([resolvents @ update[:, -1], np.ones(len(points))])
