"""The direct solver: descend in D itself, and add rows, until the lower bound is near."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.gradients.cost_model import Method, first_rows, step_cost
from dpblocks.design.gradients.objective import FAILURES, Objective, Plane
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.minorant import Minorant
from dpblocks.design.solvers.stiefel_lbfgs import Search
from dpblocks.theory.arrays import Array

STEPS_A_ROUND = 10
MOST_ROUNDS = 300
BUDGET = 3e13  # the cost, as `paths` counts it, after which the search gives up
PATIENCE = 20  # rounds in which the gap must fall by a fifth
MINORANT_STEPS = 30  # between two bounds
MOST_MINORANT_ROUNDS = 30
FIRST_LEAK = 1e-3
LEAK_SHARE = 0.1  # of the gap


@dataclass(eq=False)
class Record:
    """The best rows so far, in the plant's units, and the best lower bound. `watch` hears of each round."""

    watch: Callable[[Record], None] = lambda record: None
    D: Array | None = None
    value: float = np.inf
    bound: float = 0.0

    def offer(self, D: Array, value: float) -> None:
        if value < self.value:
            self.D, self.value = D, value

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.value if self.value > 0 else 0.0


def descend(
    plant: ScaledProblem, paths: list[Method], gap: float, record: Record, start: Array | None = None
) -> Method:
    """Improve the record until its gap is reached, or no path gets further. Returns the last path that worked."""
    worked, leak = paths[0], max(FIRST_LEAK, LEAK_SHARE * gap) * bool(plant.lasting.any())
    for path in paths:
        try:
            objective = Objective(plant, path.evaluator, leak)
            search = Search(objective, _first_guess(objective) if start is None else start)
        except FAILURES:
            continue
        search = _converge(search, gap, record, path.cost, last=path is paths[-1])
        worked, start, leak = path, search.D, search.objective.leak
        if record.gap <= gap:
            break
    return worked


def _converge(search: Search, gap: float, record: Record, cost: float, *, last: bool) -> Search:
    plant, gaps = search.objective.plant, [np.inf] * PATIENCE
    below: Search | None = None
    record.offer(search.objective.released(search.D), search.value)
    for _ in range(int(np.clip(BUDGET / STEPS_A_ROUND / cost, 3, MOST_ROUNDS))):
        objective, before = search.objective, search.value
        moving = search.advance(STEPS_A_ROUND)
        record.offer(objective.released(search.D), search.value)
        try:
            plane = search.tangent.plane()
        except FAILURES:
            break
        bound = lower_bound(plane, plant.blocks, search.D, record.value * (1 - gap))
        record.bound = max(record.bound, bound.value)
        # The minorant waits until the metric has nearly stopped falling, and longer if that is as cheap.
        spare = int(cost / step_cost(plant, search.rows) / 2)
        settled = (0.3 if spare > 2 else 0.003) * max(gap, objective.leak) * before
        if record.gap > gap and before - search.value < settled:
            below = below or _on_minorant(search, plane, bound.rows)
            below = below and _tighten(below, record, gap, int(np.clip(spare, 2, MOST_MINORANT_ROUNDS)))
        record.watch(record)
        gaps.append(record.gap)
        if record.gap <= gap or record.gap > 0.8 * gaps[-1 - PATIENCE]:
            break
        misfit = search.value - plane.at(objective.all_rows(search.D))
        if not last and misfit > max(0.3 * gap * search.value, before - search.value):
            break  # this path is too rough to prove the gap
        D, leak = search.D, objective.leak
        if record.gap < 3 * leak:
            leak = max(leak / 20, LEAK_SHARE * gap)
        if not moving or _short_of_rows(search, record.gap):
            D = _widened(search, bound.rows)
        if len(D) > search.rows or leak < objective.leak:
            try:
                search = Search(replace(objective, leak=leak), D)
            except ArithmeticError:
                break
        elif not moving:
            break
    return search


def _on_minorant(search: Search, plane: Plane, favoured: Array) -> Search | None:
    """A search for the minimum of the minorant that touches the metric where this search stands."""
    plant = search.objective.plant
    minorant = Minorant(plant, plane, search.objective.all_rows(search.D))
    plant = replace(plant, spread=minorant.variances[: plant.blocks.columns])
    try:
        return Search(Objective(plant, minorant), _widened(search, favoured))
    except ArithmeticError:
        return None


def _tighten(below: Search, record: Record, gap: float, rounds: int) -> Search | None:
    """Raise the bound by descending a minorant. Returns its search if that may yet prove the gap."""
    wanted = record.value * (1 - gap)
    for _ in range(rounds):
        moving = below.advance(MINORANT_STEPS)
        bound = lower_bound(below.tangent.plane(), below.blocks, below.D, min(wanted, below.value))
        record.bound = max(record.bound, bound.value)
        # If even the minimum is too low, it is enough to have come fairly near it.
        if not moving or record.gap <= gap or below.value - bound.value < wanted - below.value:
            return None
    return below if below.value > record.value * (1 - 0.8 * gap) else None


def _first_guess(objective: Objective) -> Array:
    """The rows that the slope at a random D favours, with a little of that D to keep them independent."""
    blocks, rows = objective.plant.blocks, first_rows(objective.plant)
    noise = blocks.orthonormal(np.random.default_rng(0).standard_normal((rows, blocks.columns)))
    tangent = objective(noise)
    if tangent is None:
        raise ArithmeticError("the metric is not finite at the start")
    size = np.sqrt(blocks.means((tangent.pull**2).sum(axis=0)))
    return blocks.orthonormal(tangent.pull / np.where(size > 0, size, 1) + 0.3 * noise)


def _short_of_rows(search: Search, gap: float) -> bool:
    """Whether even the least row matters, at the accuracy that has been reached."""
    least = np.linalg.eigvalsh(search.tangent.pull @ search.D.T)[0]
    return bool(least > 1e-3 * min(gap, 0.1) * search.value / search.rows)


def _widened(search: Search, favoured: Array) -> Array:
    """D with small new rows, along what the plane favours and D lacks."""
    D, blocks = search.D, search.blocks
    count = min(max(4, len(D) // 2), blocks.columns - len(D))
    if count <= 0:
        return D
    spanned = np.linalg.qr(D.T)[0]
    lacking = favoured - (favoured @ spanned) @ spanned.T
    values, vectors = np.linalg.eigh(lacking @ lacking.T)
    fresh = (vectors[:, values > 1e-12][:, ::-1][:, :count]).T @ lacking
    return blocks.clipped(np.vstack([D, 0.1 * fresh / np.abs(fresh).max(axis=1, keepdims=True)]))
