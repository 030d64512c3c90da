"""The search for the worst adjacent pair, from the blocks' behaviour alone.

Impulse responses rank the agents, and give each its loudest frequency. For the leading agents, a basis of
signals is run through the blocks, and the combination that moves the mechanisms most is a singular vector.
A non-linear path is also tried around many levels of y, and with plain shapes at their full size.
"""

from collections.abc import Sequence

import numpy as np

from dpblocks.runner.audit.harness import Pair, Rig
from dpblocks.theory.arrays import Array, Indices, transposed

WORK = 3e8  # for each stage, in the units of Rig.cost
ENTRIES = 8_000_000  # held at once
LONGEST = 4096  # steps, without a horizon; more only for a longer delay
IMPULSES = 128  # a record no longer than this is searched over all signals
ENVELOPES = 8
FINALISTS = 4
LEVELS = 10.0 ** np.arange(-2, 6.1, 0.5)  # in units of rho


def worst_pair(rig: Rig) -> tuple[Pair, int]:
    """The pair, and how many agents were probed: all, unless that is too much work."""
    rng, horizon = np.random.default_rng(rig.seed), rig.path.horizon
    suspects = _suspects(rig, rng)
    is_static = rig.is_constant and not rig.lag
    longest = 1 if is_static else max(LONGEST, 2 * rig.lag) if horizon is None else horizon + 1
    bases = np.zeros((longest, 1))
    if not rig.is_linear:
        levels = LEVELS * np.median(rig.rho)
        level_or_wobble = [np.ones(longest), -np.ones(longest), rng.normal(size=longest)]
        bases = np.hstack([bases, *(np.outer(shape, levels) for shape in level_or_wobble)])
    trial = min(longest, 32 + rig.lag)
    plain = [one for agent in suspects[:2] for one in _plain(rig, agent, trial, np.ones(rig.widths[agent]))]
    base = bases[:, [_loudest(rig, bases[:trial], plain)[0]]]

    memory = _memory(rig, base, suspects[:FINALISTS])
    steps = longest if horizon is not None else min(longest, max(12 * memory, 64))
    base, bases = base[:steps], bases[:steps]
    agents = suspects[: _affordable(rig, memory * rig.widths.max(), rig.cost)]
    peaks, frequencies = _peaks(rig, base[:memory], agents)
    ranked = np.argsort(-peaks, kind="stable")
    if rig.is_constant and horizon is None:
        ranked = ranked[:FINALISTS]
    else:  # an impulse at the start may say little of the later steps
        ranked = _in_turn(ranked, np.arange(len(agents)))
        size = min(steps, IMPULSES) * rig.widths.max()
        ranked = ranked[: _affordable(rig, steps * size, rig.cost + size * len(rig.weights) // 16)]
    found = _singular(rig, base, agents[ranked], frequencies[ranked])[:FINALISTS]
    if not rig.is_linear:
        found += [
            one
            for agent, change in found
            for one in _plain(rig, agent, steps, np.linalg.svd(change, full_matrices=False)[2][0])
        ]
    level, index = _loudest(rig, bases, found)
    agent, change = found[index]
    return Pair(agent, bases[:, level], change), len(agents)


def _suspects(rig: Rig, rng: np.random.Generator) -> Indices:
    """All the agents, in turn by their stated mu and at random. The order matters only if not all are probed."""
    stated = np.concatenate([rig.plan.guarantee.agents[name] for name in rig.populations])
    return _in_turn(np.argsort(-stated, kind="stable"), rng.permutation(len(stated)))


def _in_turn(first: Indices, second: Indices) -> Indices:
    both = np.column_stack([first, second]).ravel()
    return both[np.sort(np.unique(both, return_index=True)[1])]


def _affordable(rig: Rig, run_steps: int, cost: int) -> int:
    return int(max(WORK // (run_steps * cost), FINALISTS))


def _chunks(count: int, entries_each: int) -> list[Indices]:
    return np.array_split(np.arange(count), min(count, count * int(entries_each) // ENTRIES + 1))


def _sized(rig: Rig, agent: int, change: Array) -> tuple[int, Array]:
    """The change on the agent's own channels, at the size rho."""
    own = np.zeros((len(change), rig.widths.max()))
    own[:, : rig.widths[agent]] = change[:, : rig.widths[agent]]
    own[0, 0] += not own.any()
    return int(agent), own * rig.rho[agent] / np.linalg.norm(own)


def _plain(rig: Rig, agent: int, steps: int, direction: Array) -> list[tuple[int, Array]]:
    t = np.arange(steps)
    shapes = [np.ones(steps), (-1.0) ** t, 1.0 * (t == 0)]
    return [_sized(rig, agent, sign * np.outer(shape, direction)) for shape in shapes for sign in (1, -1)]


def _loudest(rig: Rig, bases: Array, changes: Sequence[tuple[int, Array]]) -> tuple[int, int]:
    """Which base and which change, together, move the mechanisms most."""
    level, index = np.divmod(np.arange(bases.shape[1] * len(changes)), len(changes))
    agents, stack = np.array([agent for agent, _ in changes]), np.stack([one for _, one in changes], axis=1)
    energy = np.concatenate(
        [
            np.sum(
                [
                    (one**2).sum(axis=1)
                    for one in rig.responses(bases[:, level[i]], agents[index[i]], stack[:, index[i]])
                ],
                axis=0,
            )
            for i in _chunks(len(level), 2 * rig.cost + len(bases) * rig.widths.max())
        ]
    )
    # A block may be undefined at some levels. Among near ties the first is taken, which rounds least.
    energy = np.nan_to_num(energy, nan=0, posinf=np.finfo(float).max)
    best = int(np.argmax(energy >= energy.max() * (1 - 1e-6)))
    return int(level[best]), int(index[best])


def _nudge(rig: Rig, agents: Indices) -> Array:
    """The size of a probe: small, where the response may depend on it."""
    return rig.rho[agents] * (1.0 if rig.is_linear else 0.1)


def _memory(rig: Rig, base: Array, agents: Indices) -> int:
    """The steps within which nearly all of an impulse's response arrives."""
    impulse = _nudge(rig, agents)[None, :, None] * np.cos(np.arange(rig.widths.max()))
    energy: list[float] = []
    for response in rig.responses(base, agents, impulse):
        energy.append(float((response**2).sum()))
        is_checked = len(energy) >= 2 * rig.lag + 16 and len(energy) % 16 == 0
        if is_checked and not sum(energy[len(energy) // 2 :]) > 1e-5 * sum(energy):
            break
    arrived = np.cumsum(energy)
    return int(np.argmax(arrived >= 0.9999 * arrived[-1])) + 1


def _peaks(rig: Rig, base: Array, agents: Indices) -> tuple[Array, Array]:
    """For each agent, rho squared times its greatest gain squared over frequency, and that frequency."""
    m, size = int(rig.widths.max()), 8 * len(base) if len(base) > 1 else 1
    peaks, frequencies = [], []
    for chunk in _chunks(len(agents), m * (rig.cost + size * len(rig.weights))):
        probed = np.repeat(agents[chunk], m)
        impulses = np.tile(np.eye(m), (len(chunk), 1)) * _nudge(rig, probed)[:, None]
        response = np.nan_to_num(list(rig.responses(base, probed, impulses[None])), posinf=0, neginf=0)
        spectrum = np.fft.rfft(response, size, axis=0).reshape(-1, len(chunk), m, len(rig.weights))
        grams = np.einsum("faiq,fajq->faij", spectrum, spectrum.conj())
        gains = np.linalg.eigvalsh(np.nan_to_num(grams))[..., -1]
        peaks.append(gains.max(axis=0))
        frequencies.append(2 * np.pi * gains.argmax(axis=0) / size)
    return np.concatenate(peaks), np.concatenate(frequencies)


def _basis(rig: Rig, base: Array, agent: int, frequency: float) -> Array:
    """Orthonormal signals, in columns: slow envelopes on the frequency, and impulses where the path is loudest."""
    steps = len(base)
    if steps <= IMPULSES and not (rig.is_constant and rig.path.horizon is None and steps > 2 * ENVELOPES):
        return np.eye(steps)
    t = np.arange(steps)[:, None]
    envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), ENVELOPES - 1)
    columns = [envelopes * np.cos(frequency * t), envelopes * np.sin(frequency * t)]
    if not rig.is_constant:
        steady = np.ones((steps, 1, rig.widths.max())) * _nudge(rig, np.array([agent]))
        heard = [(one**2).sum() for one in rig.responses(base, np.array([agent]), steady)]
        columns.append(1.0 * (t == np.argsort(heard)[2 * ENVELOPES - IMPULSES :]))
    return np.linalg.qr(np.hstack(columns))[0]


def _singular(rig: Rig, base: Array, agents: Indices, frequencies: Array) -> list[tuple[int, Array]]:
    """Each agent's worst change within its basis, the worst first."""
    m, steps = int(rig.widths.max()), len(base)
    gains, found = [], []
    for chunk in _chunks(len(agents), min(steps, IMPULSES) * m * (rig.cost + max(steps, IMPULSES) * m)):
        bases = np.stack([_basis(rig, base, agents[i], frequencies[i]) for i in chunk], axis=1)
        size = bases.shape[2] * m
        signals = (bases[..., None, None] * np.eye(m)).reshape(steps, len(chunk), size, m)
        probed = np.repeat(agents[chunk], size)
        grams = np.zeros((len(chunk), size, size))
        for response in rig.responses(
            base, probed, signals.reshape(steps, -1, m) * _nudge(rig, probed)[:, None]
        ):
            by_agent = response.reshape(len(chunk), size, -1)
            grams += by_agent @ transposed(by_agent)
        values, vectors = np.linalg.eigh(np.nan_to_num(grams, posinf=0, neginf=0))
        changes = np.einsum("takm,ak->atm", signals, vectors[..., -1])
        gains += list(values[:, -1])
        found += [_sized(rig, agent, change) for agent, change in zip(agents[chunk], changes, strict=True)]
    return [found[index] for index in np.argsort(np.negative(gains), kind="stable")]
