"""The mechanisms' noise in parts, on a grid of integers, so that shares modulo 2⁶⁴ add up exactly.

With `colluding: t`, each of the n agents draws a part of variance s, where s n is the designed variance, and
s (n - t) that which the guarantee needs. Without it, each channel belongs to one agent, who draws all its noise.

Rounding moves each of q channels by at most half a spacing g. So over T steps two adjacent inputs drift apart by at
most g sqrt(T q), and g is chosen to make that negligible beside the noise. The parts are then many thousands of
spacings wide, and their sum differs from one discrete Gaussian by less than a float can hold (Kairouz, Liu and
Steinke, 2021, Theorem 11).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.runner.parties.messages import Words
from dpblocks.runner.parties.terms import AgentTerms
from dpblocks.runner.records.split import Split
from dpblocks.theory.arrays import Array, Indices, Mask

MU_FROM_ROUNDING = 0.99e-6  # at most; and that part of mu, if mu is under 1
NOISE_REACH = 40  # standard deviations, for which the range leaves room


class NoiseParts:
    """For the channels of all the mechanisms, side by side.

    `spacing` is each channel's grid, and `largest` the largest term that an agent can send on it.
    """

    def __init__(self, split: Split, terms: AgentTerms, servers: int, steps: int) -> None:
        sigmas, guarantee = split.private.sigmas, split.plan.guarantee
        _require_drawn_by_agents(split, servers)
        ends = np.cumsum([len(one) for one in sigmas.values()]).tolist()
        self._spans = {
            name: slice(end - len(sigmas[name]), end) for name, end in zip(sigmas, ends, strict=True)
        }
        self._servers, self.width = servers, int(ends[-1])
        self._owners = None if servers else terms.owners()
        if self._owners is not None and (self._owners < 0).any():
            raise InputError("under input perturbation, each channel of the noise must be one agent's own")
        summed, sent = (
            (len(split.widths), self.width) if self._owners is None else (1, np.bincount(self._owners).max())
        )

        needed = np.concatenate([one / guarantee.drawings[name].excess for name, one in sigmas.items()])
        drift = MU_FROM_ROUNDING * min(guarantee.mu or 1, 1) / math.sqrt(steps * sent)
        self.spacing: Array = np.exp2(np.floor(np.log2(drift * needed)))  # a power of 2 divides exactly
        whole = np.concatenate(list(sigmas.values())) / self.spacing
        self._scales: Array = whole / math.sqrt(summed)
        room = 2.0**63 - NOISE_REACH * whole * math.sqrt(servers or 1)
        if (room <= 2.0**62).any():
            raise InputError("the noise of this job does not fit in 64 bits", cure="Give it fewer steps.")
        self.largest: Array = np.floor(room / summed) * self.spacing

    def channels(self, agent: int) -> Indices:
        """Those on which an agent reports."""
        return np.arange(self.width) if self._owners is None else np.flatnonzero(self._owners == agent)

    def noisy(self, agent: int, terms: Array) -> tuple[Words, Mask]:
        """An agent's terms on its channels, on the grid and with its parts; and the steps that had to be clipped."""
        clipped, own = np.clip(terms, -self.largest, self.largest), self.channels(agent)
        on_grid = np.rint(clipped / self.spacing).astype(np.int64)[:, own]
        noise = discrete_gaussian(np.broadcast_to(self._scales[own], on_grid.shape))
        return on_grid.view(np.uint64) + noise, (clipped != terms).any(axis=1)

    def in_place_of(self, absent: int) -> Words:
        """The parts that one server draws for so many agents that are not in a step's set."""
        return discrete_gaussian(self._scales * math.sqrt(absent))

    def received(self, sums: Words, absent: Mask) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each mechanism's noisy sum of terms, and the factor on its sigma. The arguments have a row for each step.

        With m of n agents absent, the sum has n - m + k m parts, since each of the k servers has stood in for them.
        """
        values = sums.view(np.int64) * self.spacing
        factors = np.sqrt(1 + max(self._servers - 1, 0) * absent.mean(axis=1))
        return {name: values[:, at] for name, at in self._spans.items()}, dict.fromkeys(self._spans, factors)


def _require_drawn_by_agents(split: Split, servers: int) -> None:
    drawings, wiring = split.plan.guarantee.drawings, split.program.wiring
    for name, sigma in split.private.sigmas.items():
        place = wiring.place("blocks", name)
        if name not in drawings or not sigma.all():
            raise InputError(
                f"in a job, '{name}' must add noise to measurements, on every channel", place=place
            )
        if drawings[name].by == "aggregator":
            cure = "Give it 'colluding: 1', so that the agents draw its noise in parts."
            raise InputError(
                f"'{name}' needs a trusted aggregator, and a job has none", cure=cure, place=place
            )
    ways = {one.by for one in drawings.values()}
    if len(ways) > 1:
        raise InputError("a job cannot yet have both input perturbation and a mechanism with 'colluding'")
    if ways == {"each"} and servers:
        raise InputError("under input perturbation there are no servers", cure="Leave out --server.")
    if ways == {"parts"} and servers < 2:
        cause = "with 'colluding', a job needs two servers or more: one alone would see every agent's term"
        raise InputError(cause, cure="Name each with --server.")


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
    sampler: Callable[[list[int]], list[int]] = measurements.make_gaussian(
        space, metrics.l2_distance(T=float), scale
    )
    return sampler
