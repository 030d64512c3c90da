"""Stable filters in normalised lattice form (Gray and Markel, 1975), whose states are orthonormal.

The state equation s+ = E s + b y has [E b] equal to the first r rows of a product of r plane rotations. Any angles
give a stable E, and any real or complex stable poles come from some angles. The impulse responses of the r states and
of y itself are orthonormal, so the filter c'[s; y] has the H2 norm |c|.
"""

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array

# A parameter p stands for the reflection coefficient tanh(p). This keeps a real pole 1e-5 inside the unit circle.
LARGEST_PARAMETER = 6.0


class Lattice(NamedTuple):
    """[E b] for each filter of a stack, and its derivatives, with axes (parameter, filter, row, column)."""

    update: Array
    derivatives: Array

    def gradient(self, by_update: Array) -> Array:
        """A gradient in [E b], as one in the parameters."""
        gradient: Array = np.einsum("kfij,fij->fk", self.derivatives, by_update)
        return gradient


def lattice(parameters: Array) -> Lattice:
    """The lattices of some parameters, with axes (filter, section). With one section, the pole is tanh(parameter)."""
    count, order = parameters.shape
    cosines, sines = np.tanh(parameters), 1 / np.cosh(parameters)
    # The product comes first, and then its derivative in each parameter.
    products = np.tile(np.eye(order + 1), (order + 1, count, 1, 1))
    for k in reversed(range(order)):
        c, s = cosines[:, k], sines[:, k]
        rotations = np.tile(np.array([[c, s], [s, -c]]).transpose(2, 0, 1), (order + 1, 1, 1, 1))
        rotations[k + 1] = (s * np.array([[s, -c], [-c, -s]])).transpose(2, 0, 1)
        rows = rotations @ products[:, :, k : k + 2]
        products[k + 1] = 0
        products[:, :, k : k + 2] = rows
    return Lattice(products[0, :, :order], products[1:, :, :order])
