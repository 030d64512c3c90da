"""Searches for the adjacent pair of records that moves the mechanisms' inputs most, by running the real blocks.

Each adjacency has a search of its own (`worst_energy`, `worst_events`), which proposes a few changes. A non-linear
path is also tried around many levels of y, and the pair that moves the mechanisms most is kept.
"""

from collections.abc import Sequence

import numpy as np

from dpblocks.runner.audit.harness import FINALISTS, Change, Pair, Rig, chunks, in_turn
from dpblocks.runner.audit.worst_energy import plain_shapes, worst_energy
from dpblocks.runner.audit.worst_events import worst_events
from dpblocks.theory.arrays import Array, Indices

LONGEST = 4096  # steps, without a horizon; more only for a longer delay
LEVELS = 10.0 ** np.arange(-2, 6.1, 0.5)  # in units of rho
TIE = 1e-6  # energies this close count as equal
TAIL = 1e-4  # the share of an impulse response's energy that may come after its `memory`


def worst_pair(rig: Rig) -> tuple[Pair, int]:
    """The pair, and how many agents were probed: all, unless that is too much work."""
    rng, horizon = np.random.default_rng(rig.seed), rig.path.horizon
    suspects = _suspects(rig, rng)
    is_static = rig.is_constant and not rig.lag
    longest = 1 if is_static else max(LONGEST, 2 * rig.lag) if horizon is None else horizon + 1
    bases = np.zeros((longest, 1))
    if not rig.is_linear:
        levels = LEVELS * np.median(rig.rho)
        level_or_noise = [np.ones(longest), -np.ones(longest), rng.normal(size=longest)]
        bases = np.hstack([bases, *(np.outer(shape, levels) for shape in level_or_noise)])
    trial = min(longest, 32 + rig.lag)
    base = bases[:, [_strongest(rig, bases[:trial], _plain(rig, suspects, trial))[0]]]

    memory = _memory(rig, base, suspects[:FINALISTS])
    steps = longest if horizon is not None else min(longest, max(12 * memory, 3 * rig.period, 64))
    found, probed = list[Change](), 0
    for search, is_own in ((worst_energy, ~rig.events), (worst_events, rig.events)):
        if is_own.any():
            changes, count = search(rig, base[:steps], suspects[is_own[suspects]], memory)
            found, probed = found + changes, probed + count
    found += [] if rig.is_linear else _plain(rig, suspects, steps)  # a clipper may hide the small probes
    level, index = _strongest(rig, bases[:steps], found)
    return Pair(found[index].agent, bases[:steps, level], found[index].values), probed


def _suspects(rig: Rig, rng: np.random.Generator) -> Indices:
    """All the agents, in turn by their stated mu and at random. The order matters only if not all are probed."""
    stated = np.concatenate([rig.plan.guarantee.agents[name] for name in rig.populations])
    return in_turn(np.argsort(-stated, kind="stable"), rng.permutation(len(stated)))


def _plain(rig: Rig, suspects: Indices, steps: int) -> list[Change]:
    return [
        one for agent in suspects[:2] for one in plain_shapes(rig, agent, steps, np.ones(rig.widths[agent]))
    ]


def _strongest(rig: Rig, bases: Array, changes: Sequence[Change]) -> tuple[int, int]:
    """Which base and which change, together, move the mechanisms most."""
    level, index = np.divmod(np.arange(bases.shape[1] * len(changes)), len(changes))
    agents, stack = (
        np.array([one.agent for one in changes]),
        np.stack([one.values for one in changes], axis=1),
    )
    energy = np.zeros(len(level))
    for i in chunks(len(level), 2 * rig.cost + len(bases) * rig.widths.max()):
        for response in rig.responses(bases[:, level[i]], agents[index[i]], stack[:, index[i]]):
            energy[i] += (response**2).sum(axis=1)
    # A block may be undefined at some levels. Among near ties the first is taken, which rounds least.
    energy = np.nan_to_num(energy, nan=0, posinf=np.finfo(float).max)
    best = int(np.argmax(energy >= energy.max() * (1 - TIE)))
    return int(level[best]), int(index[best])


def _memory(rig: Rig, base: Array, agents: Indices) -> int:
    """The steps within which nearly all of an impulse's response arrives."""
    impulse = rig.probe_sizes(agents)[None, :, None] * np.cos(np.arange(rig.widths.max()))
    energy: list[float] = []
    for response in rig.responses(base, agents, impulse):
        energy.append(float((response**2).sum()))
        is_checked = len(energy) >= 2 * rig.lag + 16 and len(energy) % 16 == 0
        if is_checked and not sum(energy[len(energy) // 2 :]) > TAIL / 10 * sum(energy):
            break
    arrived = np.cumsum(energy)
    return int(np.argmax(arrived >= (1 - TAIL) * arrived[-1])) + 1
