"""Searches for the adjacent pair of records that moves the mechanisms' inputs most, by running the real blocks.

Each adjacency has a search that proposes a few changes. A non-linear path is also tried around many levels of y.

- Energy. Impulse responses rank the agents, and give the frequency of each one's peak gain. For the leading agents
  a basis of signals is run through the blocks, and the worst combination is a singular vector.
- Events. An impulse is tried at every step, in the direction of an eigenvector of the responses' Gram matrix.
  Through a non-linear block, such as a clipper, several smaller events can do more, so mixtures are tried too.
"""

from collections.abc import Sequence

import numpy as np

from dpblocks.runner.audit.harness import FINALISTS, AgentChange, Pair, Rig, affordable, chunks, in_turn
from dpblocks.theory.arrays import Array, Indices, Mask, transposed

LONGEST_RECORD = 4096  # steps, without a horizon; more only for a longer delay
LEVELS = 10.0 ** np.arange(-2, 6.1, 0.5)  # in units of rho
TIE = 1e-6  # energies this close count as equal
LATE_ENERGY = 1e-4  # the share of an impulse response's energy that may come after its `memory`
IMPULSES = 128  # a record no longer than this is searched over all signals
ENVELOPES = 8
MOST_STARTS = 2048  # steps at which an impulse is tried; past this, a sample


def worst_pair(rig: Rig, among: Mask | None = None) -> tuple[Pair, int]:
    """The pair, for any agent or one `among` these, and how many were probed: all, unless that is too much work."""
    rng, horizon = np.random.default_rng(rig.seed), rig.path.horizon
    suspects = _suspects(rig, rng)
    suspects = suspects if among is None else suspects[among[suspects]]
    is_static = rig.is_constant and not rig.lag
    longest = 1 if is_static else max(LONGEST_RECORD, 2 * rig.lag) if horizon is None else horizon + 1
    bases = np.zeros((longest, 1))
    if not rig.is_linear:
        levels = LEVELS * np.median(rig.rho)
        level_or_noise = [np.ones(longest), -np.ones(longest), rng.normal(size=longest)]
        bases = np.hstack([bases, *(np.outer(shape, levels) for shape in level_or_noise)])
    trial = min(longest, 32 + rig.lag)
    base = bases[:, [_strongest(rig, bases[:trial], _plain(rig, suspects, trial))[0]]]

    memory = _memory(rig, base, suspects[:FINALISTS])
    steps = longest if horizon is not None else min(longest, max(12 * memory, 3 * rig.period, 64))
    found, probed = list[AgentChange](), 0
    for search, is_own in ((_worst_energy, ~rig.events), (_worst_events, rig.events)):
        if is_own[suspects].any():
            changes, count = search(rig, base[:steps], suspects[is_own[suspects]], memory)
            found, probed = found + changes, probed + count
    found += [] if rig.is_linear else _plain(rig, suspects, steps)  # a clipper may hide the small probes
    level, index = _strongest(rig, bases[:steps], found)
    return Pair(found[index].agent, bases[:steps, level], found[index].values), probed


def _suspects(rig: Rig, rng: np.random.Generator) -> Indices:
    """All the agents, in turn by their stated mu and at random. The order matters only if not all are probed."""
    stated = np.concatenate([rig.plan.guarantee.agents[name] for name in rig.populations])
    return in_turn(np.argsort(-stated, kind="stable"), rng.permutation(len(stated)))


def _plain(rig: Rig, suspects: Indices, steps: int) -> list[AgentChange]:
    return [
        one for agent in suspects[:2] for one in _plain_shapes(rig, agent, steps, np.ones(rig.widths[agent]))
    ]


def _strongest(rig: Rig, bases: Array, changes: Sequence[AgentChange]) -> tuple[int, int]:
    """Which base and which change, together, move the mechanisms most."""
    level, index = np.divmod(np.arange(bases.shape[1] * len(changes)), len(changes))
    agents = np.array([one.agent for one in changes])
    stack = np.stack([one.values for one in changes], axis=1)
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
        if is_checked and not sum(energy[len(energy) // 2 :]) > LATE_ENERGY / 10 * sum(energy):
            break
    arrived = np.cumsum(energy)
    return int(np.argmax(arrived >= (1 - LATE_ENERGY) * arrived[-1])) + 1


def _worst_energy(rig: Rig, base: Array, suspects: Indices, memory: int) -> tuple[list[AgentChange], int]:
    """A few changes that move the mechanisms most around this base, and how many of the suspects were probed."""
    steps, agents = len(base), suspects[: affordable(memory * rig.widths.max(), rig.cost)]
    peaks, frequencies = _peaks(rig, base[:memory], agents)
    ranked = np.argsort(-peaks, kind="stable")
    if rig.is_constant and rig.path.horizon is None:
        ranked = ranked[:FINALISTS]
    else:  # an impulse at the start may say little of the later steps
        ranked = in_turn(ranked, np.arange(len(agents)))
        size = min(steps, IMPULSES) * rig.widths.max()
        ranked = ranked[: affordable(steps * size, rig.cost + size * len(rig.weights) // 16)]
    found = _singular(rig, base, agents[ranked], frequencies[ranked])[:FINALISTS]
    if not rig.is_linear:
        found += [
            one
            for agent, change in found
            for one in _plain_shapes(rig, agent, steps, np.linalg.svd(change, full_matrices=False)[2][0])
        ]
    return found, len(agents)


def _plain_shapes(rig: Rig, agent: int, steps: int, direction: Array) -> list[AgentChange]:
    """A constant, an alternation and an impulse, of both signs and at full size."""
    t = np.arange(steps)
    shapes = [np.ones(steps), (-1.0) ** t, 1.0 * (t == 0)]
    return [rig.adjacent(agent, sign * np.outer(shape, direction)) for shape in shapes for sign in (1, -1)]


def _peaks(rig: Rig, base: Array, agents: Indices) -> tuple[Array, Array]:
    """For each agent, rho squared times its greatest gain squared over frequency, and that frequency."""
    m, size = int(rig.widths.max()), 8 * len(base) if len(base) > 1 else 1
    peaks, frequencies = [], []
    for chunk in chunks(len(agents), m * (rig.cost + size * len(rig.weights))):
        probed = np.repeat(agents[chunk], m)
        impulses = np.tile(np.eye(m), (len(chunk), 1)) * rig.probe_sizes(probed)[:, None]
        response = np.nan_to_num(list(rig.responses(base, probed, impulses[None])), posinf=0, neginf=0)
        spectrum = np.fft.rfft(response, size, axis=0).reshape(-1, len(chunk), m, len(rig.weights))
        grams = np.einsum("faiq,fajq->faij", spectrum, spectrum.conj())
        gains = np.linalg.eigvalsh(np.nan_to_num(grams))[..., -1]
        peaks.append(gains.max(axis=0))
        frequencies.append(2 * np.pi * gains.argmax(axis=0) / size)
    return np.concatenate(peaks), np.concatenate(frequencies)


def _basis(rig: Rig, base: Array, agent: int, frequency: float) -> Array:
    """Orthonormal signals, in columns: slow envelopes on the frequency, and impulses where the gain is largest."""
    steps = len(base)
    if steps <= IMPULSES and not (rig.is_constant and rig.path.horizon is None and steps > 2 * ENVELOPES):
        return np.eye(steps)
    t = np.arange(steps)[:, None]
    envelopes = np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), ENVELOPES - 1)
    columns = [envelopes * np.cos(frequency * t), envelopes * np.sin(frequency * t)]
    if not rig.is_constant:
        steady = np.ones((steps, 1, rig.widths.max())) * rig.probe_sizes(np.array([agent]))
        gains = [(one**2).sum() for one in rig.responses(base, np.array([agent]), steady)]
        columns.append(1.0 * (t == np.argsort(gains)[2 * ENVELOPES - IMPULSES :]))
    return np.linalg.qr(np.hstack(columns))[0]


def _singular(rig: Rig, base: Array, agents: Indices, frequencies: Array) -> list[AgentChange]:
    """Each agent's worst change within its basis, the worst first."""
    m, steps = int(rig.widths.max()), len(base)
    gains, found = [], []
    for chunk in chunks(len(agents), min(steps, IMPULSES) * m * (rig.cost + max(steps, IMPULSES) * m)):
        bases = np.stack([_basis(rig, base, agents[i], frequencies[i]) for i in chunk], axis=1)
        size = bases.shape[2] * m
        signals = (bases[..., None, None] * np.eye(m)).reshape(steps, len(chunk), size, m)
        probed = np.repeat(agents[chunk], size)
        grams = np.zeros((len(chunk), size, size))
        for response in rig.responses(
            base, probed, signals.reshape(steps, -1, m) * rig.probe_sizes(probed)[:, None]
        ):
            by_agent = response.reshape(len(chunk), size, -1)
            grams += by_agent @ transposed(by_agent)
        values, vectors = np.linalg.eigh(np.nan_to_num(grams, posinf=0, neginf=0))
        changes = np.einsum("takm,ak->atm", signals, vectors[..., -1])
        gains += list(values[:, -1])
        found += [rig.adjacent(agent, change) for agent, change in zip(agents[chunk], changes, strict=True)]
    return [found[index] for index in np.argsort(np.negative(gains), kind="stable")]


def _worst_events(rig: Rig, base: Array, suspects: Indices, memory: int) -> tuple[list[AgentChange], int]:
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
