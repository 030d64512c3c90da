"""A function below the metric that is curved where the tangent plane is flat, and cheap to evaluate.

The metric is convex in the information Pi = D'(D V D' + I)^-1 D as well as in M = D'D, so it lies above its
tangent in Pi, which is `top` - Tr(Gamma Pi). A plane in M proves a gap near the square root of D's true distance
from the optimum; the minimum of this function proves one near that distance itself.
"""

from __future__ import annotations

import numpy as np

from dpblocks.design.gradients.objective import Plane, Tangent
from dpblocks.design.problem.block_diagonal import Diagonal
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.riccati import diagonals


class Minorant:
    """Touches the metric at `rows`, which span all the measurements and at which `plane` touches it too."""

    def __init__(self, plant: ScaledProblem, plane: Plane, rows: Array) -> None:
        self.V = Diagonal([_floor(group.V) for group in plant.population.groups])
        self.variances = np.concatenate([diagonals(stack).ravel() for stack in self.V.stacks])
        offset, g = plane.compressed(len(plant.blocks))
        weights = g @ rows.T @ rows
        noise = self.V.after(weights)
        self.top, self.factor = offset + float(np.vdot(weights, noise)), g + noise

    def __call__(self, D: Array) -> Tangent:
        DV, seen = self.V.after(D), self.factor @ D.T
        h = np.linalg.solve(DV @ D.T + np.eye(len(D)), seen.T).T
        taps = h @ DV
        g = self.factor - taps
        offset = self.top - float(
            np.vdot(taps @ D.T, h)
        )  # valid for any h, however roughly it was solved for
        return Tangent(self.top - float(np.vdot(h, seen)), h.T @ g, lambda: Plane(offset, g))


def _floor(V: Array) -> Array:
    """For each agent, a covariance that is at most that of every step."""
    floor: Array = V[0]
    if (floor != V).any():
        floor = np.linalg.eigvalsh(V).min(axis=(0, 2)).clip(0)[:, None, None] * np.eye(V.shape[-1])
    return floor
