"""Stability margins of a discrete loop L, from its stable closed loop T = L (I + L)^-1.

With the other inputs closed, input i sees the loop T_ii / (1 - T_ii). So a gain k there puts a pole on the unit
circle where T_ii = 1 / (1 - k), the loop's gain is 1 where the real part of T_ii is 1/2, and the distance from -1
is 1 / |1 - T_ii|. The disk margin is 1 / max mu(I/2 - T) (Seiler, Packard and Gahinet, 2020).

A stable response changes little over a small share of the distance to its nearest pole. It is sampled that finely,
and each crossing and peak is then refined.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur, solve_triangular
from scipy.optimize import brentq, minimize, minimize_scalar

from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SOLVER_ROUNDING, TINY

Complex: TypeAlias = NDArray[np.complex128]

GRID_STEP = 0.03  # of the distance to the nearest pole
ANGLE_TOLERANCE = 1e-13
MOST_SCALINGS = 30  # frequencies at which the bound on mu is tightened
LARGEST_LOG_SCALE = 30.0


class InputMargins(NamedTuple):
    """The least and largest stable factor, the phase margin in degrees, and the distance of L from -1.

    The least factor is 0 if any reduction is stable. The phase margin is infinite if the gain never reaches 1.
    """

    gain: tuple[float, float]
    phase: float
    modulus: float


class ClosedLoop:
    """The frequency response of a stable T = C (zI - A)^-1 B."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self._triangle, basis = schur(A, output="complex")
        self._B, self._C = basis.conj().T @ B, C @ basis
        poles, angles = np.diag(self._triangle), [0.0]
        while angles[-1] < math.pi:
            nearest = float(abs(np.exp(1j * angles[-1]) - poles).min())
            # A long delay turns the phase quickly, though its poles are far away.
            angles.append(min(angles[-1] + min(GRID_STEP * nearest, 0.5 / len(A)), math.pi))
        self._angles = np.array(angles)
        self._sampled = np.array([self._at(angle) for angle in angles])

    def margins(self, index: int) -> InputMargins:
        """Those of one input, with the others closed."""

        def T(angle: float) -> complex:
            return complex(self._at(angle, slice(index, index + 1))[0, 0])

        sampled = self._sampled[:, index, index]
        real = [0.0, math.pi, *self._roots(lambda angle: T(angle).imag, sampled.imag)]
        factors = [1 - 1 / value for angle in real if (value := T(angle).real)]
        least = max((factor for factor in factors if SOLVER_ROUNDING < factor < 1), default=0.0)
        largest = min((factor for factor in factors if factor > 1), default=math.inf)
        crossovers = map(T, self._roots(lambda angle: T(angle).real - 0.5, sampled.real - 0.5))
        phases = [180 - abs(float(np.angle(value / (1 - value), deg=True))) for value in crossovers]
        peak = self._peak(lambda angle: abs(1 - T(angle)), np.abs(1 - sampled))
        return InputMargins((least, largest), min(phases, default=math.inf), 1 / peak)

    def disk_margin(self) -> float:
        """The largest a such that all inputs may at once have factors (2 + d) / (2 - d), for any complex |d| < a.

        mu is bounded by diagonal scaling. That is exact for up to three inputs, and errs on the safe side for more.
        """
        half = np.eye(len(self._C)) / 2
        M = half - self._sampled
        bounds, tightened, floor = np.linalg.norm(M, 2, axis=(1, 2)), set[int](), 0.0
        scales = np.zeros(len(half))
        while (worst := int(bounds.argmax())) not in tightened and len(tightened) < MOST_SCALINGS:
            tightened.add(worst)
            bound, scales = _least_scaled_norm(M[worst], scales)
            floor, above = max(floor, bound), bounds > floor
            bounds[above] = np.minimum(
                bounds[above], np.linalg.norm(_scaled(M[above], scales), 2, axis=(1, 2))
            )
        return 1 / self._peak(lambda angle: _least_scaled_norm(half - self._at(angle), scales)[0], bounds)

    def _at(self, angle: float, inputs: slice = slice(None)) -> Complex:
        shifted = np.exp(1j * angle) * np.eye(len(self._triangle)) - self._triangle
        response: Complex = self._C[inputs] @ solve_triangular(
            shifted, self._B[:, inputs], check_finite=False
        )
        return response

    def _roots(self, function: Callable[[float], float], sampled: Array) -> list[float]:
        changes = np.flatnonzero(np.diff(sampled > 0))
        brackets = zip(self._angles[changes], self._angles[changes + 1], strict=True)
        return [
            brentq(function, low, high, xtol=ANGLE_TOLERANCE)
            for low, high in brackets
            if function(low) * function(high) <= 0  # else the sign was rounding
        ]

    def _peak(self, function: Callable[[float], float], sampled: Array) -> float:
        top = int(sampled.argmax())
        low, high = self._angles[max(top - 1, 0)], self._angles[min(top + 1, len(sampled) - 1)]
        found = minimize_scalar(
            lambda angle: -function(angle), bounds=(low, high), options={"xatol": 1e-3 * (high - low)}
        )
        return max(float(sampled[top]), -float(found.fun))


def _scaled(M: Complex, logarithms: Array) -> Complex:
    scaled: Complex = M * np.exp(logarithms[:, None] - logarithms)
    return scaled


def _least_scaled_norm(M: Complex, start: Array) -> tuple[float, Array]:
    """The least 2-norm of D M D^-1 over diagonal D, and the logarithms of that D. The problem is convex in them."""

    def smoothed(logarithms: Array, power: float) -> tuple[float, Array]:
        """The logarithm of a Schatten norm, which has no kink where singular values meet, and its gradient."""
        U, values, Vh = np.linalg.svd(_scaled(M, logarithms))
        top = max(values[0], TINY)
        weights = np.maximum(values / top, TINY) ** power
        gradient = (abs(U) ** 2 - abs(Vh.T) ** 2) @ weights / weights.sum()
        return math.log(top) + math.log(weights.sum()) / power, gradient

    box = [(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)] * len(M)
    for power in (1e2, 1e5) if len(M) > 1 else ():
        start = minimize(smoothed, start, (power,), jac=True, bounds=box, options={"maxiter": 100}).x
    return float(np.linalg.norm(_scaled(M, start), 2)), start
