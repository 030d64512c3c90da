"""A floor and rounding for published columns, such that subtotals still add up to their totals.

A total is floored and rounded first, since it is the more accurate figure. Its parts are then moved as little as
possible (a Euclidean projection on the simplex, by Michelot's method), and rounded by largest remainders. An empty
part has no agent that was measured or filled in, so it counts as 0.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SAME_VALUE


class Total(NamedTuple):
    """The column `total` is the sum of the columns `parts`."""

    total: int
    parts: list[int]


def find_sums(rows: sparse.csr_array) -> list[Total]:
    """The sums among columns that are these rows times one vector, smallest total first.

    A part has the same entries as its total, on fewer positions. A total may split in several ways.
    """
    pattern, squares = rows.astype(bool).astype(float), rows.power(2)
    sizes, norms = np.diff(pattern.indptr), squares.sum(axis=1)
    supports = [frozenset(own.tolist()) for own in np.split(pattern.indices, pattern.indptr[1:-1])]
    within: dict[int, set[int]] = {}
    for total in sorted(np.flatnonzero(sizes > 1).tolist(), key=lambda index: sizes[index]):
        row = rows[[total]].toarray()[0]
        misfit = norms - 2 * (rows @ row) + pattern @ row**2
        is_part = (misfit <= FACTORIZATION_ROUNDING * norms) & (sizes > 0) & (sizes < sizes[total])
        within[total] = set(np.flatnonzero(is_part).tolist())
    sums = []
    for total, parts in within.items():
        largest = sorted(parts.difference(*(within.get(part, ()) for part in parts)))
        sums += [Total(total, one) for one in _partitions(supports[total], largest, supports)]
    return sums


def _partitions(
    whole: frozenset[int], parts: list[int], supports: Sequence[frozenset[int]]
) -> Iterator[list[int]]:
    """Sets of parts that cover the whole without overlap, found greedily, until each part has been tried."""
    untried = parts
    while untried:
        chosen, covered = [], set[int]()
        for part in (*untried, *parts):
            if covered.isdisjoint(supports[part]):
                chosen.append(part)
                covered |= supports[part]
        if covered == whole:
            yield chosen
        untried = sorted(set(untried).difference(chosen if covered == whole else untried[:1]))


class Rounding:
    """For each column, its floor (or -inf) and its digits after the point (or inf), and the sums to keep."""

    def __init__(self, floors: Array, decimals: Array, sums: Sequence[Total]) -> None:
        self.decimals, self.floors = decimals.copy(), rounded(floors, decimals, "up")
        self._sums: dict[int, list[list[int]]] = {}
        for total, parts in sums:  # a total cannot be finer than its parts, or below the sum of their floors
            if len(set(self.decimals[parts])) == 1:
                self._sums.setdefault(total, []).append(parts)
                self.decimals[total] = min(self.decimals[total], self.decimals[parts[0]])
                least = max(self.floors[total], self.floors[parts].sum())
                self.floors[total] = rounded(np.array(least), self.decimals[total], "up")

    @cached_property
    def changes_values(self) -> bool:
        return bool(self._sums or np.isfinite([self.floors, self.decimals]).any())

    def __call__(self, values: Array) -> Array:
        """Floor and round some values, which have the columns as their last axis."""
        result = np.maximum(rounded(values, self.decimals), self.floors)
        settled: set[int] = set()

        def add_up(total: int) -> None:
            for parts in () if total in settled else self._sums.get(total, ()):
                for part in parts:
                    add_up(part)
                if total not in settled and settled.issuperset(parts):
                    exact = rounded(np.nansum(result[..., parts], axis=-1), self.decimals[total])
                    result[..., total] = np.where(np.isnan(result[..., total]), np.nan, exact)
                    settled.add(total)

        def share_out(total: int) -> None:
            for parts in self._sums.get(total, ()):
                for part in parts:
                    add_up(part)
                free = [part for part in parts if part not in settled]
                if free:
                    rest = result[..., total] - np.nansum(
                        result[..., sorted(set(parts) - set(free))], axis=-1
                    )
                    shares = _shares(values[..., free], rest, self.floors[free], self.decimals[free[0]])
                    result[..., free] = np.where(np.isnan(shares), result[..., free], shares)
                settled.update(free)
                for part in free:
                    share_out(part)

        for total in reversed(self._sums):
            add_up(total)
            if total not in settled:
                settled.add(total)
                share_out(total)
        return result + 0.0  # never -0


def rounded(values: Array, decimals: Array, direction: str = "nearest") -> Array:
    """Round to the "nearest", "down" or "up", keeping `decimals` digits after the point, or all if that is inf."""
    scale = 10.0 ** np.abs(np.where(np.isfinite(decimals), decimals, 0))
    units = np.where(decimals < 0, values / scale, values * scale)
    whole = np.rint(units)
    with np.errstate(invalid="ignore"):
        if direction != "nearest":  # 0.07 * 100 is not quite 7, and must not become 8
            moved = np.floor(units) if direction == "down" else np.ceil(units)
            whole = np.where(np.abs(units - whole) <= SAME_VALUE, whole, moved)
    return np.where(np.isfinite(decimals), np.where(decimals < 0, whole * scale, whole / scale), values)


def _shares(parts: Array, total: Array, floors: Array, decimals: Array) -> Array:
    """The nearest rounded parts that add up to the total, with none below its floor. An empty part stays empty."""
    free: Mask = ~np.isnan(parts)
    floors = np.where(free, floors, np.nan)
    while True:
        excess = np.nansum(np.where(free, parts, floors), axis=-1) - total
        moved = parts - (excess / np.maximum(free.sum(axis=-1), 1))[..., None]
        if not (sunk := free & (moved < floors)).any():
            break
        free &= ~sunk
    shares = np.where(free, moved, floors)
    if not np.isfinite(decimals):
        return shares
    unit, below = 10.0**-decimals, rounded(shares, decimals, "down")
    ranks = np.argsort(np.argsort(below - shares, axis=-1, kind="stable"), axis=-1)
    lacking = np.rint((total - np.nansum(below, axis=-1)) / unit)
    return rounded(below + unit * (ranks < lacking[..., None]), decimals)
