"""The direct solver: descend in D itself, and add rows, until the lower bound is near."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.bound import lower_bound
from dpblocks.design.paths import Path, first_rows
from dpblocks.design.plant import Plant
from dpblocks.design.search import Search
from dpblocks.design.tangent import Objective
from dpblocks.theory.arrays import Array

STEPS_A_ROUND = 10
MOST_ROUNDS = 300
BUDGET = 3e13  # the cost, as `paths` counts it, after which the search gives up
PATIENCE = 20  # rounds in which the gap must fall by a fifth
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


def descend(plant: Plant, paths: list[Path], gap: float, record: Record, start: Array | None = None) -> Path:
    """Improve the record until its gap is reached, or no path gets further. Returns the last path that worked."""
    worked = paths[0]
    for path in paths:
        objective = Objective(plant, path.evaluator, max(FIRST_LEAK, LEAK_SHARE * gap))
        try:
            search = Search(objective, _first_guess(objective) if start is None else start)
        except ArithmeticError:
            continue
        rounds = int(np.clip(BUDGET / STEPS_A_ROUND / path.cost, 3, MOST_ROUNDS))
        worked, start = path, _converge(search, gap, record, rounds)
        if record.gap <= gap:
            break
    return worked


def _converge(search: Search, gap: float, record: Record, rounds: int) -> Array:
    plant, gaps = search.objective.plant, [np.inf] * PATIENCE
    record.offer(search.objective.released(search.D), search.value)
    for _ in range(rounds):
        moving = search.advance(STEPS_A_ROUND)
        objective = search.objective
        record.offer(objective.released(search.D), search.value)
        bound = lower_bound(search.tangent.plane(), plant.blocks, search.D, record.value * (1 - gap))
        record.bound = max(record.bound, bound.value)
        record.watch(record)
        gaps.append(record.gap)
        if record.gap <= gap or record.gap > 0.8 * gaps[-1 - PATIENCE]:
            break
        D, leak = search.D, objective.leak
        if plant.lasting.any() and record.gap < 3 * leak:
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
    return search.D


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
