"""Channel routing: the vertical wires between two columns get tracks, so that few cross and none overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import networkx as nx
import numpy as np

from dpblocks.analysis.diagrams.model import Net
from dpblocks.analysis.diagrams.ordering import STEP
from dpblocks.theory.arrays import Indices


@dataclass(eq=False)
class Riser:
    """A vertical wire, and the heights at which it is met from the left and from the right."""

    net: Net
    left: list[float]
    right: list[float]
    track: int = 0

    @property
    def heights(self) -> list[float]:
        return sorted({*self.left, *self.right})


def arrange(risers: Sequence[Riser]) -> list[Riser]:
    """The risers that have any length, from left to right and each on a track. Some may be split in two."""
    taken = {y for riser in risers for y in riser.heights}
    vertical = [riser for riser in risers if riser.heights[1:]]
    while not nx.is_directed_acyclic_graph(before := _precedence(vertical)):
        # In a cycle each wire must turn before the next, so one makes a detour at a height that is free.
        whole = vertical.pop(nx.find_cycle(before)[0][0])
        free = _detour(whole, taken)
        taken.add(free)
        vertical += [Riser(whole.net, whole.left, [free]), Riser(whole.net, [free], whole.right)]
    tops, bottoms = (np.array([riser.heights[end] for riser in vertical]) for end in (0, -1))

    def passed(heights: list[float]) -> Indices:
        inside = (tops < np.c_[heights]) & (np.c_[heights] < bottoms)
        return np.asarray(inside.sum(axis=0), dtype=np.intp)

    # crossings[a, b] counts those between a and b if a stands left of b.
    shape = (len(vertical), len(vertical))
    crossings = np.reshape([passed(riser.right) for riser in vertical], shape)
    crossings = crossings + np.reshape([passed(riser.left) for riser in vertical], shape).T
    regret = np.maximum(crossings - crossings.T, 0).astype(float)
    for first, second in before.edges:
        regret[second, first] = regret.size * 1e6
    placed: list[int] = []
    tracks, waiting = np.full(len(vertical), -1), regret.sum(axis=1)
    for _ in vertical:
        index = int(waiting.argmin())
        beside = (tops <= bottoms[index] + STEP) & (tops[index] - STEP <= bottoms)
        vertical[index].track = tracks[index] = int(tracks[beside].max()) + 1
        waiting -= regret[:, index]
        waiting[index] = np.inf
        placed.append(index)
    return [vertical[index] for index in placed]


def _detour(riser: Riser, taken: set[float]) -> float:
    """A height at which no other signal crosses the gap."""
    if through := {*riser.left} & {*riser.right}:
        return min(through)
    middle = STEP * ((riser.left[0] + riser.right[0]) // (2 * STEP))
    return next(y for step in count(0, STEP) for y in (middle + step, middle - step) if y not in taken)


def _precedence(risers: Sequence[Riser]) -> nx.DiGraph:
    """A wire from the left must turn before another leaves at its height. A detour's halves go the other way."""
    leaving = {y: index for index, riser in enumerate(risers) for y in riser.right}
    return nx.DiGraph(
        (other, index) if risers[other].net is riser.net else (index, other)
        for index, riser in enumerate(risers)
        for y in riser.left
        if (other := leaving.get(y, index)) != index
    )
