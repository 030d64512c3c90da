"""A convex minorant of the metric: tighter than its supporting hyperplane, and cheap to evaluate.

The metric is convex in the information Pi = D'(D V D' + I)^-1 D as well as in M = D'D, so it lies above its
linearisation in Pi, which is `top` - Tr(Gamma Pi). A hyperplane in M proves a gap near the square root of D's
true distance from the optimum; the minimum of this function proves one near that distance itself.
"""

from __future__ import annotations

import numpy as np

from dpblocks.design.gradients.objective import Evaluation, Hyperplane
from dpblocks.design.problem.block_diagonal import BlockDiagonal
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.theory.arrays import Array, diagonals


class Minorant:
    """Touches the metric at `rows`, which span all the measurements and at which `hyperplane` touches it too."""

    def __init__(self, scaled: ScaledProblem, hyperplane: Hyperplane, rows: Array) -> None:
        self.V = BlockDiagonal([_floor(group.V) for group in scaled.population.groups])
        self.variances = np.concatenate([diagonals(stack).ravel() for stack in self.V.stacks])
        offset, g = hyperplane.compressed(len(scaled.blocks))
        weights = g @ rows.T @ rows
        noise = self.V.after(weights)
        self.top, self.factor = offset + float(np.vdot(weights, noise)), g + noise

    def __call__(self, D: Array) -> Evaluation:
        DV, seen = self.V.after(D), self.factor @ D.T
        h = np.linalg.solve(DV @ D.T + np.eye(len(D)), seen.T).T
        taps = h @ DV
        g = self.factor - taps
        offset = self.top - float(np.vdot(taps @ D.T, h))  # valid for any h, however rough
        return Evaluation(self.top - float(np.vdot(h, seen)), h.T @ g, lambda: Hyperplane(offset, g))


def _floor(V: Array) -> Array:
    """For each agent, a covariance that is at most that of every step."""
    floor: Array = V[0]
    if (floor != V).any():
        floor = np.linalg.eigvalsh(V).min(axis=(0, 2)).clip(0)[:, None, None] * np.eye(V.shape[-1])
    return floor
