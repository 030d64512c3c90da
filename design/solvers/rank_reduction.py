"""Rank reduction: the fewest rows of D that keep the metric.

Rows are ranked by their importance, the eigenvalues of D G D', and not by their singular values: a faint row may
be all that sees an unstable mode, and a strong one may carry only agents that do not matter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.objective import Objective
from dpblocks.design.solvers.stiefel_lbfgs import Search
from dpblocks.theory.arrays import Array, triangular_factor

STEPS_A_ROUND = 4
# A continuation, which leads to rows that keep shared unstable modes detectable.
REGULARIZATIONS = 1e-3, 1e-6, 0.0
LEAST_FALL = 1e-10  # the relative fall in a round below which a descent ends


class Cut(NamedTuple):
    D: Array
    value: float


def ranked(objective: Objective, D: Array) -> tuple[Array, Array]:
    """Rows with the same D'D, the most important first, and their importance."""
    D = triangular_factor(D) if len(D) > D.shape[1] else D
    evaluation = objective(D)
    importance, rotation = np.linalg.eigh(D @ D.T if evaluation is None else evaluation.DG @ D.T)
    return rotation[:, ::-1].T @ D, importance[::-1]


def fewest_rows(objective: Objective, whole: Cut, allowed: float, effort: int) -> Cut:
    """The fewest rows found whose metric is at most `allowed`, with up to `effort` steps for each try."""
    rows, importance = ranked(objective, whole.D)
    best, too_few, stride = Cut(rows, whole.value), 0, 1
    lost = np.cumsum(importance[::-1])[::-1]
    count = int((lost > 10 * (allowed - whole.value)).sum())
    while len(best.D) - too_few > 1:
        count = min(max(count, too_few + 1), len(best.D) - 1)
        cut = polished(objective, rows[:count], effort, allowed)
        if cut.value <= allowed:
            best, count = cut, max(count - stride, (count + too_few) // 2)
        else:
            too_few, count = count, min(count + stride, (count + len(best.D)) // 2)
        stride *= 2
    return best


def leading_rows(objective: Objective, D: Array, count: int, effort: int) -> Array:
    """The most important rows of D, after a descent that goes through the regularizations."""
    rows = feasible(objective, ranked(objective, D)[0][:count])
    for regularization in REGULARIZATIONS if objective.scaled.unstable.any() else REGULARIZATIONS[-1:]:
        rows = polished(replace(objective, regularization=regularization), rows, effort).D
    return rows


def polished(objective: Objective, D: Array, effort: int, allowed: float | None = None) -> Cut:
    """D after a descent, which ends once the metric is `allowed`, or falls too slowly to get there."""
    if objective.scaled.overlaps is not None:
        D = feasible(objective, D)
        evaluation = objective(D)
        return Cut(D, np.inf if evaluation is None else evaluation.value)
    try:
        search = Search(objective, D)
    except ArithmeticError:
        return Cut(D, np.inf)
    for _ in range(effort // STEPS_A_ROUND):
        before = search.value
        if (allowed is not None and before <= allowed) or not search.advance(STEPS_A_ROUND):
            break
        needed = LEAST_FALL * before if allowed is None else (search.value - allowed) / 6
        if before - search.value < needed:
            break
    return Cut(search.D, search.value)


def feasible(objective: Objective, D: Array) -> Array:
    """D scaled to a sensitivity of 1."""
    scaled = objective.scaled
    if scaled.overlaps is None:
        largest = np.sqrt(max(np.linalg.eigvalsh(gram).max() for gram in scaled.blocks.inner(D, D)))
    else:
        largest = max(np.linalg.norm(D @ block, 2) for block in scaled.overlaps)
    return D / (float(largest) or 1.0)
