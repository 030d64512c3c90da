"""The energy of the impulse responses of stable systems, from the observability Gramian.

With Q = A'QA + C'C, an impulse u gives an output of energy u'(B'QB + D'D)u. So the largest gain from an impulse is
the spectral norm of [S'B; D], where Q = S S'. For one input, that is the H2 norm.
"""

import numpy as np

from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.systems.growth import spectral_radii
from dpblocks.theory.systems.minimal_realization import gramian_root
from dpblocks.theory.tolerances import EPS


def impulse_factors(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """S'B for each system of a stack, and for each of its columns a first-order bound on the rounding error.

    An error E in A changes the response by C (zI - A)^-1 E (zI - A)^-1 B. The first factor counts with its
    H-infinity norm, which is at most the H2 norm of (A / g, C) over sqrt(1 - g^2), for any g between the spectral
    radius and 1.
    """
    At, Ct, n = transposed(A), transposed(C), A.shape[-1]
    factors = transposed(gramian_root(At, Ct)) @ B
    g = np.maximum((1 + spectral_radii(A)) / 2, 1 - 0.5 / n)
    onward = _frobenius(gramian_root(At / g[:, None, None], Ct)) / np.sqrt(1 - g * g)
    lengths = np.hypot.reduce(B, axis=1)
    excited = _frobenius(gramian_root(A, B / np.where(lengths > 0, lengths, 1)[:, None]))
    return factors, (2 * EPS * onward * (1 + _frobenius(A)) * excited)[:, None] * lengths


def _frobenius(stack: Array) -> Array:
    norms: Array = np.hypot.reduce(stack.reshape(len(stack), -1), axis=1)
    return norms
