"""Searches for the worst events: changes whose sizes, summed over the steps, are rho.

An impulse is tried at every step and in every channel, and the best direction at each step is an eigenvector of the
responses' Gram matrix. Through linear blocks one impulse is the worst case. Through others, such as a clipper, several
smaller events can do more, so mixtures of them are tried too.
"""

import numpy as np

from dpblocks.runner.audit.harness import FINALISTS, Change, Rig, affordable, chunks
from dpblocks.theory.arrays import Array, Indices, transposed

MOST_STARTS = 2048  # steps at which an impulse is tried; past this, a sample


def worst_events(rig: Rig, base: Array, suspects: Indices, memory: int) -> tuple[list[Change], int]:
    """A few changes that move the mechanisms most around this base, and how many of the suspects were probed."""
    starts = _starts(rig, base, suspects[0], memory)
    length = min(len(base), 2 * memory) if rig.is_constant else len(base)
    agents = suspects[: affordable(length * len(starts) * rig.widths.max(), rig.cost)]
    gains, directions = _impulses(rig, base[:length], agents, starts)
    found = []
    for index in np.argsort(-gains.max(axis=1), kind="stable")[:FINALISTS]:
        ranked = np.argsort(-gains[index], kind="stable")
        direction = directions[index, ranked[0]] if gains[index].any() else np.ones(rig.widths.max())
        for shape in _shapes(len(base), starts[ranked], memory):
            change = np.outer(shape, direction)
            found += [rig.adjacent(agents[index], sign * change) for sign in (1, -1)]
    return found, len(agents)


def _starts(rig: Rig, base: Array, agent: int, memory: int) -> Indices:
    """The steps at which to try an impulse. Through constant, linear blocks, the first is as good as any."""
    if rig.is_constant:
        return np.zeros(1, dtype=np.intp)
    count = len(base) if rig.path.horizon is not None else min(len(base), max(rig.period, 16))
    if count <= MOST_STARTS:
        return np.arange(count)
    steady = np.ones((len(base), 1, rig.widths.max())) * rig.probe_sizes(np.array([agent]))
    gains = [(one**2).sum() for one in rig.responses(base, np.array([agent]), steady)]
    largest = np.maximum(np.argsort(gains[:count])[-MOST_STARTS // 4 :, None] - [0, memory - 1], 0)
    return np.union1d(np.linspace(0, count - 1, MOST_STARTS // 2).astype(np.intp), largest)


def _impulses(rig: Rig, base: Array, agents: Indices, starts: Indices) -> tuple[Array, Array]:
    """For each agent and start, the most energy that an impulse gives, and that impulse's direction."""
    m, last = int(rig.widths.max()), int(starts[-1]) + 1
    who, when = np.repeat(agents, len(starts)), np.tile(starts, len(agents))
    grams = np.zeros((len(who), m, m))
    for chunk in chunks(len(who), m * (rig.cost + last * m)):
        impulses = np.zeros((last, len(chunk), m, m))
        impulses[when[chunk], np.arange(len(chunk))] = rig.probe_sizes(who[chunk])[:, None, None] * np.eye(m)
        for response in rig.responses(base, np.repeat(who[chunk], m), impulses.reshape(last, -1, m)):
            by_trial = response.reshape(len(chunk), m, -1)
            grams[chunk] += by_trial @ transposed(by_trial)
    values, vectors = np.linalg.eigh(np.nan_to_num(grams, posinf=0, neginf=0))
    return values[:, -1].reshape(len(agents), -1), vectors[..., -1].reshape(len(agents), -1, m)


def _shapes(steps: int, ranked: Indices, memory: int) -> Array:
    """One event at the best step. Then several: in a row, of alternating sign, far apart, and at the best steps."""
    t, shapes = np.arange(steps), []
    for count in np.unique(
        np.minimum(np.sqrt(2) ** np.arange(2 * np.log2(steps) + 1), steps).round().astype(int)
    ):
        first = min(ranked[0], steps - count)
        run = (first <= t) & (t < first + count)
        apart = np.isin(t, (ranked[0] + memory * np.arange(count)) % steps)
        shapes += [run, run * (-1.0) ** (t - first), apart, np.isin(t, ranked[:count])]
    stack = np.array(shapes, dtype=np.float64)
    return stack[np.sort(np.unique(stack, axis=0, return_index=True)[1])]
