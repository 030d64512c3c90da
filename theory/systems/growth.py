"""Detects growing modes, whether or not they are controllable and observable.

A growing mode that cancels in exact arithmetic still amplifies rounding errors, and those depend on the data. So a
bound on a sensitivity may not rest on such a cancellation.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import schur

from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.components import diagonal_blocks, gather
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SURELY_STABLE, SURELY_UNSTABLE

HARMLESS_GROWTH = 1e3  # over a whole horizon; rounding errors stay below 1e-12 of the signal
LARGEST_EXAMINED = 2000  # states; a larger coupled block is not examined, and counts as growing
DOUBLINGS = 10  # powers of A are compared at 2^10 and at 2^20 steps


def spectral_radii(A: Array) -> Array:
    """The largest modulus among the eigenvalues of each matrix of a stack; inf if an entry is not finite."""
    finite = np.asarray(np.isfinite(A).all(axis=(-2, -1)))
    moduli = abs(np.linalg.eigvals(np.where(finite[..., None, None], A, 0)))
    return np.where(finite, moduli.max(axis=-1, initial=0), np.inf)


def grows(A: Array, steps: int | None) -> Mask:
    """Whether each system has a growing mode. A has axes (system, step of the period, row, column).

    Over all time, that is exponential growth, or the polynomial growth of three or more integrators in a chain.
    Over some `steps`, it is growth by more than HARMLESS_GROWTH.
    """
    period = A.shape[1]
    with np.errstate(all="ignore"):
        monodromy = A[:, 0]
        for phase in range(1, period):
            monodromy = A[:, phase] @ monodromy
        radii = spectral_radii(monodromy)
        if steps is not None:
            return np.asarray(radii > HARMLESS_GROWTH ** (period / steps))
        found = radii > SURELY_UNSTABLE
        for index in np.flatnonzero(~found & (radii > SURELY_STABLE) & (A.shape[-1] > 2)):
            found[index] = _grows_faster_than_linearly(monodromy[index])
    return found


def any_grows(matrices: Sequence[Operator], steps: int | None) -> bool:
    """Whether one large, sparse system has a growing mode, given its A at each step of the period."""
    for states in diagonal_blocks(matrices):
        if states.shape[1] > LARGEST_EXAMINED:
            return True
        if grows(np.stack([gather(A, states, states) for A in matrices], axis=1), steps).any():
            return True
    return False


def _grows_faster_than_linearly(A: Array) -> bool:
    power, sizes = schur(A)[0], []  # squaring a triangle does not move its eigenvalues
    for _ in range(2 * DOUBLINGS):
        power = power @ power
        sizes.append(abs(power).max())
    return not max(sizes) <= 2 ** (1.5 * DOUBLINGS) * max(sizes[:DOUBLINGS])
