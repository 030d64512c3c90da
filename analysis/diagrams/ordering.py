"""The vertical stages of a Sugiyama layout: crossing reduction by sifting, then heights by a linear program."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dpblocks.analysis.diagrams.layering import Item, Joint, Layering, Pin
from dpblocks.analysis.diagrams.model import Net
from dpblocks.theory.arrays import Indices
from dpblocks.theory.tolerances import SAME_VALUE

STEP = 10  # all heights are multiples of this, so wires that do not meet keep this far apart
_EFFORT = 5e7  # comparisons of a pin with a wire; counting them, not seconds, keeps the picture repeatable


def stack(
    grid: Layering, offset: Callable[[Pin], float], extents: Mapping[Item, tuple[float, float]]
) -> dict[Item, int]:
    """The height of each item's row. `offset` is a pin's height within its item, and `extents` its top and bottom."""
    row_of = {item: index for index, row in enumerate(grid.rows) for item in row}
    order = _sifted(_CrossingScore(grid, row_of, offset), len(grid.rows))
    columns = defaultdict(list)
    for item in (item for index in order for item in grid.rows[index]):
        for column in range(item.first, item.last + 1):
            columns[column].append(item)

    # Each rule (a, b, d) says that a + d <= b. The unknowns are the rows, then each joint's top and bottom.
    rules = [
        (row_of[upper], row_of[lower], np.ceil((extents[upper][1] - extents[lower][0]) / STEP))
        for items in columns.values()
        for upper, lower in pairwise(items)
    ]
    costs = [0.1 / len(order)] * len(order)  # a slight preference for the top settles ties
    for joint in grid.joints:
        top, bottom = len(costs), len(costs) + 1
        costs += [-1, 1]
        for pin in (*joint.left, *joint.right):
            rules += [
                (top, row_of[pin.item], -offset(pin) / STEP),
                (row_of[pin.item], bottom, offset(pin) / STEP),
            ]
    above, below, distances = map(np.array, zip(*rules, strict=True))
    unknowns = sparse.eye_array(len(costs), format="csr")
    limits = [(0, None)] * len(order) + [(None, None)] * (2 * len(grid.joints))
    # Differences bounded by whole numbers: the simplex method ends at whole numbers.
    heights = linprog(
        costs, unknowns[above] - unknowns[below], -distances, bounds=limits, method="highs-ds"
    ).x
    return {item: STEP * round(heights[row]) for item, row in row_of.items()}


class _CrossingScore:
    """Scores an order of the rows: feedback above its blocks is ruled out, then crossings count, then length."""

    def __init__(self, grid: Layering, row_of: Mapping[Item, int], offset: Callable[[Pin], float]) -> None:
        pins = [(joint, pin) for joint in grid.joints for pin in (*joint.left, *joint.right)]
        sizes = [len(joint.left) + len(joint.right) for joint in grid.joints]
        self.rows = np.array([row_of[pin.item] for _, pin in pins])
        offsets = np.array([offset(pin) for _, pin in pins])
        self.offsets = offsets / (2 * np.abs(offsets).max() + 1)
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.main = row_of[grid.blocks[grid.main_path[0]]]

        # Pair each joint that turns with each pin of the other joints in its gap.
        owners = np.repeat(np.arange(len(sizes)), sizes)
        gaps = np.array([joint.gap for joint, _ in pins])
        turning = np.array([_turns(joint) for joint in grid.joints])
        met = [
            np.flatnonzero((gaps == joint.gap) & (owners != index) & turning[index])
            for index, joint in enumerate(grid.joints)
        ]
        self.pins = np.concatenate(met)
        self.joints = np.repeat(np.arange(len(met)), [len(found) for found in met])
        others = owners[self.pins]
        keys = np.minimum(self.joints, others) * len(sizes) + np.maximum(self.joints, others)
        distinct, pairs = np.unique(keys, return_inverse=True)
        # A pin's wire is crossed only if the joint stands on the pin's side of the pin's own joint.
        is_left = np.array([side is j.left for j in grid.joints for side in (j.left, j.right) for _ in side])
        self.cases, self.pairs = 2 * pairs + (is_left[self.pins] == (self.joints < others)), len(distinct)

        returns = [
            (row_of[lane], row_of[grid.blocks[port.block]])
            for lane in row_of
            if lane.returns and isinstance(net := lane.owner, Net)
            for port in (net.source, *(target for target in net.targets if target in grid.feedback))
        ]
        self.lanes, self.ends = np.array(returns, dtype=np.intp).reshape(-1, 2).T

    def __call__(self, ranks: Indices) -> float:
        if (ranks[self.lanes] < ranks[self.ends]).any():
            return np.inf
        y = ranks[self.rows] + self.offsets
        tops, bottoms = np.minimum.reduceat(y, self.starts), np.maximum.reduceat(y, self.starts)
        met = y[self.pins]
        crossed = (tops[self.joints] < met) & (met < bottoms[self.joints])
        counts = np.bincount(self.cases[crossed], minlength=2 * self.pairs)
        crossings = np.minimum(counts[::2], counts[1::2]).sum()
        return float(crossings + 0.02 * (bottoms - tops).sum() + 0.001 * ranks[self.main])


def _turns(joint: Joint) -> bool:
    return not (len(joint.left) == len(joint.right) == 1 and joint.left == joint.right)


def _sifted(crossings: _CrossingScore, count: int) -> list[int]:
    """Move one row at a time to its best place, until none gains or the effort is spent."""
    order = list(range(count))
    best, tries = crossings(np.arange(count)), _EFFORT / (len(crossings.pins) + len(crossings.rows) + 2000)
    settled = row = 0
    while settled < count and (tries := tries - count) > 0:
        rest = [other for other in order if other != row]
        settled += 1
        for place in range(count):
            candidate = [*rest[:place], row, *rest[place:]]
            if (score := crossings(np.argsort(candidate))) < best - SAME_VALUE:
                order, best, settled = candidate, score, 1
        row = (row + 1) % count
    return order
