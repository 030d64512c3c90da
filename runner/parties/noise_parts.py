"""The mechanisms' noise in parts, on a grid of integers, so that shares modulo 2⁶⁴ add up exactly.

With `colluding: t`, each of a mechanism's n agents draws a part of variance s, where s n is the designed variance, and
s (n - t) that which the guarantee needs. Without it, each channel belongs to one agent, who draws all its noise.

Rounding moves each of q channels by at most half a spacing g. So over T steps two adjacent inputs drift apart by at
most g sqrt(T q), and g is chosen to make that negligible beside the noise. The parts are then many thousands of
spacings wide, and their sum differs from one discrete Gaussian by less than a float can hold (Kairouz, Liu and
Steinke, 2021, Theorem 11).
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.parties.messages import Words
from dpblocks.runner.parties.terms import AgentTerms
from dpblocks.runner.records.split import Split
from dpblocks.theory.arrays import Array, Indices, Mask

MU_FROM_ROUNDING = 0.99e-6  # at most; and that part of mu, if mu is under 1
NOISE_REACH = 40  # standard deviations, for which the range leaves room


class Mechanism(NamedTuple):
    """Its `channels` among those of all the mechanisms, and the agents that draw a part on them."""

    channels: slice
    members: Mask


class NoiseParts:
    """`spacing` is each channel's grid, and `largest` the largest term that an agent can send on it.

    `colluding` is the least t of the mechanisms; None under input perturbation.
    """

    def __init__(self, split: Split, terms: AgentTerms, servers: int, steps: int) -> None:
        sigmas, flow = split.private.sigmas, split.plan.privacy_flow
        allowed = {name: flow.mechanisms[name].colluding for name in sigmas}
        self.colluding = None if None in allowed.values() else min(t or 0 for t in allowed.values())
        if self.colluding is None and any(t is not None for t in allowed.values()):
            raise InputError("a job cannot yet have a mechanism with 'colluding' and another without it")
        self._owners = terms.owners() if self.colluding is None else None
        self._servers, self._mechanisms, self.width = servers, dict[str, Mechanism](), 0
        parts, needed = [], []
        for name, sigma in sigmas.items():
            channels, members = slice(self.width, self.width + len(sigma)), np.zeros(len(split.widths), bool)
            for block in flow.agents_behind(Port(name, "out")):
                members[split.owners[block]] = True
            self._require_usable(split, name, sigma, channels)
            count = 1 if self.colluding is None else int(members.sum())
            parts.append(sigma / math.sqrt(count))
            needed.append(parts[-1] * math.sqrt(count - (allowed[name] or 0)))
            self._mechanisms[name], self.width = Mechanism(channels, members), channels.stop

        sent = self.width if self._owners is None else np.bincount(self._owners).max()
        drift = MU_FROM_ROUNDING * min(split.plan.guarantee.mu or 1, 1) / math.sqrt(steps * sent)
        self.spacing: Array = np.exp2(np.floor(np.log2(drift * np.concatenate(needed))))  # so division is exact
        self._scales = np.concatenate(parts) / self.spacing
        summed = len(split.widths) if self._owners is None else 1
        room = 2.0**63 - NOISE_REACH * self._scales * math.sqrt(summed * max(servers, 1))
        self.largest: Array = np.floor(room / summed) * self.spacing
        if (room <= 2.0**62).any():
            raise InputError("the noise of this job does not fit in 64 bits", cure="Give it fewer steps.")

    def channels(self, agent: int) -> Indices:
        """Those on which an agent reports."""
        return np.arange(self.width) if self._owners is None else np.flatnonzero(self._owners == agent)

    def noisy(self, agent: int, terms: Array) -> tuple[Words, Mask]:
        """An agent's terms on its channels, on the grid and with its parts; and the steps that had to be clipped."""
        clipped, own = np.clip(terms, -self.largest, self.largest), self.channels(agent)
        scales = self._scales * np.sqrt(self._by_channel(lambda members: members[agent]))
        on_grid = np.rint(clipped / self.spacing).astype(np.int64)[:, own]
        noise = discrete_gaussian(np.broadcast_to(scales[own], on_grid.shape))
        return on_grid.view(np.uint64) + noise, (clipped != terms).any(axis=1)

    def in_place_of(self, absent: Mask) -> Words:
        """The parts that one server draws for the agents that are not in a step's set."""
        return discrete_gaussian(self._scales * np.sqrt(self._by_channel(lambda members: members[absent].sum())))

    def received(self, sums: Words, absent: Mask) -> tuple[Mapping[str, Array], Mapping[str, Array]]:
        """Each mechanism's noisy sum of terms, and the factor on its sigma. The arguments have a row for each step.

        With m of n agents absent, the sum has n - m + k m parts, since each of the k servers has stood in for them.
        """
        values, extra = sums.view(np.int64) * self.spacing, max(self._servers - 1, 0)
        signals = {name: values[:, one.channels] for name, one in self._mechanisms.items()}
        factors = {
            name: np.sqrt(1 + extra * absent[:, one.members].mean(axis=1))
            for name, one in self._mechanisms.items()
        }
        return signals, factors

    def _by_channel(self, count: Callable[[Mask], float]) -> Array:
        counts = np.empty(self.width)
        for channels, members in self._mechanisms.values():
            counts[channels] = count(members)
        return counts

    def _require_usable(self, split: Split, name: str, sigma: Array, channels: slice) -> None:
        place = split.program.wiring.place("blocks", name)
        if not sigma.all() or split.program.wiring.drivers[Port(name, "in")] not in split.plan.privacy_flow.raw:
            raise InputError(f"in a job, '{name}' must add noise to measurements, on every channel", place=place)
        if self._owners is not None and (self._owners[channels] < 0).any():
            raise InputError(
                f"'{name}' needs a trusted aggregator: not each of its channels is one agent's own",
                cure="Give it 'colluding: 1', so that the agents draw its noise in parts.",
                place=place,
            )


def discrete_gaussian(scales: Array) -> Words:
    """Integers around zero from OpenDP, each at its own scale, modulo 2⁶⁴."""
    noise = np.zeros(scales.shape, np.int64)
    for scale in np.unique(scales[scales > 0]).tolist():
        chosen = scales == scale
        noise[chosen] = _sampler(scale)([0] * int(chosen.sum()))
    return noise.view(np.uint64)


@lru_cache(maxsize=16_384)
def _sampler(scale: float) -> Callable[[list[int]], list[int]]:
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")  # where OpenDP keeps its Gaussian
    space = domains.vector_domain(domains.atom_domain(T="i64"))
    sampler: Callable[[list[int]], list[int]] = measurements.make_gaussian(space, metrics.l2_distance(T=float), scale)
    return sampler
