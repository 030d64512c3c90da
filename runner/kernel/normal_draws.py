"""The kernel's standard normal draws: SplitMix64's mixing function, then the Box-Muller transform.

The mixing function (Steele, Lea and Flood, 2014) turns a draw's coordinates into 64 bits, and the transform turns those
into two draws, with tails to 9 sigma. Its logarithm, sine and cosine are polynomials in single precision, so that a
whole vector of draws takes a few dozen instructions.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from dpblocks.runner.kernel.codegen import INT32, SINGLE, Value
from dpblocks.theory.arrays import Array

PAIR_BITS = 28  # of a counter, which number a step's pairs of draws; the step has the rest
GOLDEN, FIRST_SHIFT = 0x9E3779B97F4A7C15, 30
ROUNDS = ((0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31))  # each is a multiplier and a shift

_MANTISSA_BITS, _SIGN_BIT = 23, 1 << 31
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


def split_mix(position: Any, key: Any) -> Any:
    """The output at this position of the SplitMix64 generator that starts from `key`.

    It serves the kernel's values and NumPy's arrays of uint64 alike.
    """
    word = position * GOLDEN + key
    return mix(word ^ (word >> FIRST_SHIFT))


def mix(word: Any) -> Any:
    for multiplier, shift in ROUNDS:
        word = word * multiplier
        word = word ^ (word >> shift)
    return word


def box_muller(word: Value) -> tuple[Value, Value]:
    """Two draws from each word. Its high bits give the radius, and its low bits the angle."""
    uniform = word.to(SINGLE) * 2.0**-63
    radius = _negative_log(uniform * uniform + 2.0**-126).sqrt()
    angle = (word.to(INT32).to(SINGLE) * (math.pi / 2**31)).bits_as(INT32)
    # With x = pi/2 - |angle|, which lies within a quarter turn of 0: cos(angle) = sin(x), |sin(angle)| = cos(x).
    x = (angle & (_SIGN_BIT - 1)).bits_as(SINGLE).times_plus(-1, math.pi / 2)
    square, reach = x * x, (0, (math.pi / 2) ** 2)
    sine = x * _polynomial(square, lambda s: np.sinc(np.sqrt(s) / np.pi), reach, 4)
    cosine = _polynomial(square, lambda s: np.cos(np.sqrt(s)), reach, 4)
    signed_radius = (radius.bits_as(INT32) ^ (angle & _SIGN_BIT)).bits_as(SINGLE)
    return radius * sine, signed_radius * cosine


def _negative_log(value: Value) -> Value:
    """Writes the value as (1 + f) 2^exponent, with 1 + f within a factor of sqrt(2) of 1."""
    bits = value.bits_as(INT32)
    exponent = (bits - _ROOT_HALF_BITS).signed_shift(_MANTISSA_BITS)
    f = (bits - (exponent << _MANTISSA_BITS)).bits_as(SINGLE) - 1
    ratio = _polynomial(f, lambda f: -np.log1p(f) / f, (math.sqrt(0.5) - 1, math.sqrt(2) - 1), 8)
    return exponent.to(SINGLE).times_plus(-math.log(2), f * ratio)


def _polynomial(x: Value, exact: Callable[[Array], Array], reach: tuple[float, float], degree: int) -> Value:
    """A function's Chebyshev interpolant on an interval, by Horner's rule. The degrees reach single precision."""
    fit = Chebyshev.interpolate(exact, degree, reach).convert(kind=Polynomial)
    *lower, highest = np.asarray(fit.coef, np.float64).tolist()
    total = x.times_plus(highest, lower.pop())
    for coefficient in reversed(lower):
        total = total.times_plus(x, coefficient)
    return total
