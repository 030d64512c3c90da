"""The direct solver: Burer and Monteiro's method for the convex problem in M = D'D.

It descends in the factor D, which has few rows, and adds rows until the dual bound proves the gap.

Near the end, the bound comes from a convex `Minorant` of the metric, which is cheap to evaluate.
The metric is convex in the information Pi = D'(D V D' + I)^-1 D as well as in M = D'D, so it lies above its
linearisation in Pi, which is `top` - Tr(Gamma Pi). A hyperplane in M proves a gap near the square root of D's
true distance from the optimum; the minimum of this function proves one near that distance itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.gradients.cost_model import Method, first_rows, step_cost
from dpblocks.design.gradients.objective import EVALUATION_ERRORS, Evaluation, Hyperplane, Objective
from dpblocks.design.problem.block_diagonal import BlockDiagonal
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.stiefel_lbfgs import Search
from dpblocks.theory.arrays import Array, diagonals
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING

SEARCHING = "searching"
STEPS_A_ROUND = 10
MOST_ROUNDS = 300
BUDGET = 3e13  # the cost, as `cost_model` counts it, after which the search gives up
PATIENCE = 20  # rounds in which the gap must fall by a fifth
MINORANT_STEPS = 30  # between two bounds
MOST_MINORANT_ROUNDS = 30
FIRST_REGULARIZATION = 1e-3  # large enough to keep the first steps well conditioned
REGULARIZATION_SHARE = 0.1  # of the gap, at the end
IDLE_ROW = 1e-3  # a row is idle if its importance is below this share of its part of the gap


@dataclass(eq=False)
class Incumbent:
    """The best D so far, in scaled units, and the best lower bound. `watch` hears of each round."""

    watch: Callable[[Incumbent], None] = lambda incumbent: None
    D: Array | None = None
    value: float = np.inf
    bound: float = 0.0
    stage: str = SEARCHING

    def enter(self, stage: str) -> None:
        self.stage = stage
        self.watch(self)

    def offer(self, D: Array, value: float) -> None:
        if value < self.value:
            self.D, self.value = D, value

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.value if self.value > 0 else 0.0


def descend(
    scaled: ScaledProblem, methods: list[Method], gap: float, incumbent: Incumbent, start: Array | None = None
) -> Method:
    """Descend until the gap is proven, or no method gets further. Returns the last method that worked."""
    worked = methods[0]
    regularization = max(FIRST_REGULARIZATION, REGULARIZATION_SHARE * gap) * bool(scaled.unstable.any())
    for method in methods:
        try:
            objective = Objective(scaled, method.evaluator, regularization)
            search = Search(objective, _first_guess(objective) if start is None else start)
        except EVALUATION_ERRORS:
            continue
        search = _converge(search, gap, incumbent, method.cost, last=method is methods[-1])
        worked, start, regularization = method, search.D, search.objective.regularization
        if incumbent.gap <= gap:
            break
    return worked


def _converge(search: Search, gap: float, incumbent: Incumbent, cost: float, *, last: bool) -> Search:
    scaled, gaps = search.objective.scaled, [np.inf] * PATIENCE
    below: Search | None = None
    incumbent.offer(search.objective.released(search.D), search.value)
    for _ in range(int(np.clip(BUDGET / STEPS_A_ROUND / cost, 3, MOST_ROUNDS))):
        objective, before = search.objective, search.value
        moving = search.advance(STEPS_A_ROUND)
        incumbent.offer(objective.released(search.D), search.value)
        try:
            hyperplane = search.evaluation.hyperplane()
        except EVALUATION_ERRORS:
            break
        bound = lower_bound(hyperplane, scaled.blocks, search.D, incumbent.value * (1 - gap))
        incumbent.bound = max(incumbent.bound, bound.value)
        # The minorant waits until the metric has nearly stopped falling, and longer if that is as cheap.
        spare = int(cost / step_cost(scaled, search.rows) / 2)
        settled = (0.3 if spare > 2 else 0.003) * max(gap, objective.regularization) * before
        if incumbent.gap > gap and before - search.value < settled:
            below = below or _on_minorant(search, hyperplane, bound.rows)
            below = below and _tighten(below, incumbent, gap, int(np.clip(spare, 2, MOST_MINORANT_ROUNDS)))
        incumbent.watch(incumbent)
        gaps.append(incumbent.gap)
        if incumbent.gap <= gap or incumbent.gap > 0.8 * gaps[-1 - PATIENCE]:
            break
        misfit = search.value - hyperplane.at(objective.all_rows(search.D))
        if not last and misfit > max(0.3 * gap * search.value, before - search.value):
            break  # this method is too rough to prove the gap
        D, regularization = search.D, objective.regularization
        if incumbent.gap < 3 * regularization:
            regularization = max(regularization / 20, REGULARIZATION_SHARE * gap)
        if not moving or _short_of_rows(search, incumbent.gap):
            D = _widened(search, bound.rows)
        if len(D) > search.rows or regularization < objective.regularization:
            try:
                search = Search(replace(objective, regularization=regularization), D)
            except ArithmeticError:
                break
        elif not moving:
            break
    return search


def _on_minorant(search: Search, hyperplane: Hyperplane, favoured: Array) -> Search | None:
    """A search for the minimum of the minorant that touches the metric where this search stands."""
    scaled = search.objective.scaled
    minorant = Minorant(scaled, hyperplane, search.objective.all_rows(search.D))
    scaled = replace(scaled, variances=minorant.variances[: scaled.blocks.columns])
    try:
        return Search(Objective(scaled, minorant), _widened(search, favoured))
    except ArithmeticError:
        return None


def _tighten(below: Search, incumbent: Incumbent, gap: float, rounds: int) -> Search | None:
    """Raise the bound by descending a minorant. Returns its search if that may yet prove the gap."""
    wanted = incumbent.value * (1 - gap)
    for _ in range(rounds):
        moving = below.advance(MINORANT_STEPS)
        bound = lower_bound(below.evaluation.hyperplane(), below.blocks, below.D, min(wanted, below.value))
        incumbent.bound = max(incumbent.bound, bound.value)
        # If even the minimum is too low, it is enough to have come fairly near it.
        if not moving or incumbent.gap <= gap or below.value - bound.value < wanted - below.value:
            return None
    return below if below.value > incumbent.value * (1 - 0.8 * gap) else None


def _first_guess(objective: Objective) -> Array:
    """The rows that the gradient at a random D favours, with a little of that D to keep them independent."""
    blocks, rows = objective.scaled.blocks, first_rows(objective.scaled)
    noise = blocks.orthonormal(np.random.default_rng(0).standard_normal((rows, blocks.columns)))
    evaluation = objective(noise)
    if evaluation is None:
        raise ArithmeticError("the metric is not finite at the start")
    size = np.sqrt(blocks.means((evaluation.DG**2).sum(axis=0)))
    return blocks.orthonormal(evaluation.DG / np.where(size > 0, size, 1) + 0.3 * noise)


def _short_of_rows(search: Search, gap: float) -> bool:
    """Whether even the least row matters, at the accuracy that has been reached."""
    least = np.linalg.eigvalsh(search.evaluation.DG @ search.D.T)[0]
    return bool(least > IDLE_ROW * min(gap, 0.1) * search.value / search.rows)


def _widened(search: Search, favoured: Array) -> Array:
    """D with small new rows, along what the hyperplane favours and D lacks."""
    D, blocks = search.D, search.blocks
    count = min(max(4, len(D) // 2), blocks.columns - len(D))
    if count <= 0:
        return D
    spanned = np.linalg.qr(D.T)[0]
    lacking = favoured - (favoured @ spanned) @ spanned.T
    values, vectors = np.linalg.eigh(lacking @ lacking.T)
    fresh = (vectors[:, values > FACTORIZATION_ROUNDING][:, ::-1][:, :count]).T @ lacking
    return blocks.clipped(np.vstack([D, 0.1 * fresh / np.abs(fresh).max(axis=1, keepdims=True)]))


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
