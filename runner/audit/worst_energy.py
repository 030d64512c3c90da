"""Searches for the worst change of 2-norm rho, under the energy adjacency.

Impulse responses rank the agents, and give the frequency at which each has its peak gain. For the leading agents, a
basis of signals is run through the blocks, and the combination that moves the mechanisms most is a singular vector.
"""

import numpy as np

from dpblocks.runner.audit.harness import FINALISTS, Change, Rig, affordable, chunks, in_turn
from dpblocks.theory.arrays import Array, Indices, transposed

IMPULSES = 128  # a record no longer than this is searched over all signals
ENVELOPES = 8


def worst_energy(rig: Rig, base: Array, suspects: Indices, memory: int) -> tuple[list[Change], int]:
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
            for one in plain_shapes(rig, agent, steps, np.linalg.svd(change, full_matrices=False)[2][0])
        ]
    return found, len(agents)


def plain_shapes(rig: Rig, agent: int, steps: int, direction: Array) -> list[Change]:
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


def _singular(rig: Rig, base: Array, agents: Indices, frequencies: Array) -> list[Change]:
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
