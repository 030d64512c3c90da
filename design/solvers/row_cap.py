"""The best D under a cap on its rows. This problem is not convex, so the search starts from many seeded points.

Agents that share an unstable pole cannot all be told apart by a few rows. The metric is then finite only if D hides
just those modes that the metric ignores, and no descent meets that exactly. So each result is projected on it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import orth, schur

from dpblocks.design.gradients.objective import Objective
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.design.solvers.rank_reduction import REGULARIZATIONS, feasible, polished, ranked
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.detectability import SPLIT_RADIUS
from dpblocks.theory.tolerances import SOLVER_ROUNDING, SURELY_STABLE

DRAWS_A_TRY = 16  # starts that are scored for each one that is descended from
TRIAL_SHARE = 16  # a first, short descent gets the effort over this
FINALISTS = 2  # of those, which are then taken to the end
FAINTEST = 1e-10  # a last regularization, after which the projection moves D too little to matter
MOST_PROJECTED_STATES = 500
PROJECTIONS = 20  # rounds, if several poles constrain the same columns


def capped(objective: Objective, D: Array, count: int, effort: int, tries: int) -> list[Array]:
    """Choices of `count` rows, from so many descents. D is the best with no cap."""
    scaled, found = objective.scaled, []
    shared = list(_shared_modes(scaled, count))
    levels = (
        [*REGULARIZATIONS[:-1], FAINTEST] if shared else REGULARIZATIONS if scaled.unstable.any() else [0.0]
    )
    first = replace(objective, regularization=levels[0])
    trials = [
        polished(first, start, effort // TRIAL_SHARE)
        for start in _starts(objective, D, count, tries, levels[0])
    ]
    # The leading rows always go on, since a short descent can misjudge them.
    for start, _ in [trials[0], *sorted(trials[1:], key=lambda cut: cut.value)[:FINALISTS]]:
        for regularization in levels:
            start = polished(replace(objective, regularization=regularization), start, effort).D
        found += [start, _projected(start, shared)] if shared else [start]
    return found


def _starts(objective: Objective, D: Array, count: int, tries: int, regularization: float) -> list[Array]:
    """The most important rows of D, and then the best of many random mixtures of its rows, and some of any rows."""
    rows, importance = ranked(objective, D)
    scaled, random = objective.scaled, np.random.default_rng(0)

    def at_full_size(start: Array) -> Array:
        if scaled.overlaps is not None:
            return feasible(objective, start)
        return scaled.blocks.clipped(feasible(objective, start) / SOLVER_ROUNDING**0.5)

    def value(start: Array) -> float:
        evaluation = replace(objective, regularization=regularization)(start)
        return np.inf if evaluation is None else evaluation.value

    weighted, unguided = rows * np.abs(importance[:, None]) ** 0.25, tries // 3
    draws = random.standard_normal((DRAWS_A_TRY * (tries - 1), count, len(rows))) @ weighted
    # Rotating the rows changes nothing, so starts of one value are taken to be the same.
    by_value = {float(f"{value(start):.6g}"): start for start in map(at_full_size, draws)}
    mixtures = [by_value[key] for key in sorted(by_value)[: tries - 1 - unguided]]
    others = random.standard_normal((tries - 1 - len(mixtures), count, D.shape[1]))
    return [feasible(objective, start) for start in (rows[:count], *mixtures, *others)]


def _shared_modes(scaled: ScaledProblem, count: int) -> Iterator[tuple[Array, Array]]:
    """For each unstable pole with more modes than `count` rows can see: C on its subspace, and what D C must span.

    The metric reads the subspace through L = sum of M_k C A^k. It is finite if the rows of D C span every M_k C.
    """
    if scaled.horizon is not None or not scaled.unstable.any() or scaled.states > MOST_PROJECTED_STATES:
        return
    A, C = (scaled.matrix(name).dense for name in "AC")
    poles = [pole for pole in np.linalg.eigvals(A) if abs(pole) > SURELY_STABLE and pole.imag >= 0]
    while poles:
        pole, before = poles[0], len(poles)
        poles = [other for other in poles if abs(other - pole) > SPLIT_RADIUS]
        if before - len(poles) <= count:
            continue
        T, U, size = schur(A, sort=lambda re, im, pole=pole: abs(complex(re, abs(im)) - pole) <= SPLIT_RADIUS)
        seen, shifted = (C @ U[:, :size])[: scaled.blocks.columns], T[:size, :size] - pole.real * np.eye(size)
        powers = [seen]
        while _rank(np.vstack([*powers, following := powers[-1] @ shifted])) > _rank(np.vstack(powers)):
            powers.append(following)
        M = scaled.weights[0] @ U[:, :size] @ np.linalg.pinv(np.vstack(powers), SOLVER_ROUNDING)
        needed = orth((M.reshape(-1, len(seen)) @ seen).T, SOLVER_ROUNDING).T
        if 0 < len(needed) < _rank(seen):
            yield seen, needed


def _rank(matrix: Array) -> int:
    return int(orth(matrix, SOLVER_ROUNDING).shape[1])


def _projected(D: Array, shared: list[tuple[Array, Array]]) -> Array:
    """A matrix near D whose rows, times each C, span those that are needed."""
    for C, needed in shared * (PROJECTIONS if shared[1:] else 1):
        mixing = needed @ np.linalg.pinv(D @ C, SOLVER_ROUNDING)
        D = D + np.linalg.pinv(mixing) @ (needed - mixing @ D @ C) @ np.linalg.pinv(C, SOLVER_ROUNDING)
    return D
