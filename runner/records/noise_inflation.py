"""Raises the noise to keep the guarantee when a filter before the noise changes its gain, as it does after a gap.

Which measurements are missing is public, so the map from an agent's y to the mechanisms' inputs is known up to each
step. In units of the noise and of rho / mu, that map must keep a gain of at most 1 in the agent's adjacency.
`theory/systems/online_gain.py` gives the factor, at each step, by which to raise the noise so that it does.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import STATE
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.mechanism import noise_of
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.time_block import VaryingTerms
from dpblocks.runner.records.varying_system import (
    Matrices,
    Matrix,
    SystemPiece,
    VaryingSystem,
    gathered,
    pattern,
    transpose,
)
from dpblocks.theory.arrays import Array, Indices, Mask, narrowed, starts
from dpblocks.theory.linalg.components import Batch, components
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.systems.online_gain import EnergyGain, GramStep, ImpulseGain
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING

MOST_WORK = 2e9  # multiplications a step, roughly


class NoiseInflation:
    """Follows the paths from the measurements to the mechanisms, step by step. `memory` is all that it carries.

    The paths fall into independent parts. `parts` has that of each state and then of each channel of y, named by its
    first channel, or -1 for a state that no measurement reaches.
    """

    def __init__(self, plan: Plan, filter_name: str) -> None:
        flow, program, rosters = plan.privacy_flow, plan.program, plan.rosters
        self._program, self._filter = program, filter_name
        inputs = {name: program.wiring.drivers[Port(name, "in")] for name in flow.released}
        self._inputs = {name: source for name, source in inputs.items() if source in flow.raw}
        self._view = program.network.view(
            self._inputs.values(),
            lambda port: port.block in rosters and port in flow.raw,
            lambda port: port not in flow.raw,
        )
        for name in self._view.blocks:
            if not program.parts[name].is_linear:
                raise self._refusal(f"'{name}' is not linear")
        drawings = plan.guarantee.drawings
        sigmas = {name: noise_of(program, name) / drawings[name].excess for name in self._inputs}
        for name, sigma in sigmas.items():
            if not sigma.all():
                raise self._refusal(f"'{name}' adds no noise")
        self._system = VaryingSystem.of(self._view, list(self._inputs.values()))
        self._in_sigmas = self._system.matrix(Operator.diagonal(1 / np.concatenate(list(sigmas.values()))))

        agents = [rosters[port.block].population for port in self._view.cuts]
        self._widths = np.concatenate([population.measurements for population in agents])
        self._owners = np.repeat(np.arange(len(self._widths)), self._widths)
        self._events = np.concatenate([population.events for population in agents])
        mu = np.concatenate([plan.guarantee.agents[port.block] for port in self._view.cuts])
        mu *= plan.guarantee.version_share
        self._unseen = mu == 0
        self._missed: Array = np.zeros(len(self._owners))
        self._units = np.concatenate([one.rho for one in agents]) / np.where(self._unseen, np.inf, mu)

        self._states, period = self._system.widths[STATE], self._view.steps(program.horizon)
        self._pieces = [piece for _, piece in self._system.pieces(period, {}, {})]
        self._batches = self._components([pattern(_on_states_and_y(one.next_state)) for one in self._pieces])
        if sum(s.size * (x.shape[1] + s.shape[1]) ** 3 for x, s in self._batches) > MOST_WORK:
            raise self._refusal("too many agents share its states")
        self.parts = np.full(self._states + len(self._owners), -1)
        for x, s in self._batches:
            self.parts[np.hstack([x, s + self._states])] = s[:, :1]
        self._designed = [step for piece in self._pieces for step in self._steps(piece)]
        self.restart(0)

    @property
    def memory(self) -> list[Array]:
        """The first array of each recursion, then the second, and last how long each channel has been missing."""
        return [*(gain.memory[index] for index in range(2) for _, gain in self._gains), self._missed]

    def recall(self, arrays: Sequence[Array], parts: Array | None, steps: int) -> None:
        """Go on from a `memory` after so many steps, and from the `parts` that it had, if they are known.

        Rounding in a designed gain can join two parts, and differs between versions and machines. Where the stored
        parts cannot be told, every X becomes a ball that holds all the stored ones. A larger X is safe, and soon fades.
        """
        *factors, missed = arrays
        if missed.shape != self._missed.shape or not factors:
            raise ValueError("this is not the memory of these channels")
        is_alike = [one.shape for one in arrays] == [one.shape for one in self.memory]
        if is_alike and (self._shapes_tell_parts if parts is None else np.array_equal(parts, self.parts)):
            for index, (_, gain) in enumerate(self._gains):
                gain.memory = factors[index :: len(self._gains)]
        else:
            self.restart(steps)
            stored = [] if self._events.any() else self._by_channel(factors[: len(factors) // 2])
            for index, gain in self._gains:
                gain.cover(max(np.linalg.norm(one, axis=(-2, -1)).max() for one in factors))
                x, s = self._batches[index]
                for (part, recursion), channel in np.ndenumerate(s) if stored else ():
                    gain.memory[0][part, recursion] = narrowed(stored[channel][x[part]])
        self._missed = missed

    @cached_property
    def _extreme_groupings(self) -> list[list[Batch]]:
        """The parts if rounding joins none of them, and if it joins them all. Empty for a large system."""
        if not self._system.is_dense:
            return []
        updates = np.concatenate([_on_states_and_y(piece.next_state) for piece in self._pieces])
        sizes = np.abs(updates).max(axis=0)
        links = Operator.of(sizes > FACTORIZATION_ROUNDING * sizes.max(axis=1, keepdims=True))
        whole = Batch(np.arange(self._states)[None], np.arange(len(self._owners))[None])
        return [self._components([links]), [whole]]

    @property
    def _shapes_tell_parts(self) -> bool:
        """Where rounding has joined only some parts, a memory of the same shapes could be that of other agents."""
        if not self._extreme_groupings:
            return True
        count, finest = (sum(len(s) for _, s in one) for one in (self._batches, self._extreme_groupings[0]))
        return count in (1, finest)

    def _by_channel(self, factors: Sequence[Array]) -> list[Array]:
        """Each channel's X on all the states, if rounding had joined all the parts or none; otherwise nothing."""
        for batches in self._extreme_groupings:
            if [one.shape for one in factors] == [(*s.shape, x.shape[1], x.shape[1]) for x, s in batches]:
                found = np.zeros((len(self._owners), self._states, self._states))
                for (x, s), factor in zip(batches, factors, strict=True):
                    found[s[:, :, None], x[:, None, :], : x.shape[1]] = factor
                return list(found)
        return []

    def restart(self, steps: int) -> None:
        """Start again, and follow the designed blocks through steps at which nothing was missing."""
        self._gains: list[tuple[int, EnergyGain | ImpulseGain]] = []
        self._missed, horizon = np.zeros(len(self._owners)), self._program.horizon
        for index, (_, channels) in enumerate(self._batches):
            designed, events = [one[index] for one in self._designed], self._events[self._owners[channels]]
            inputs = self._own_inputs(channels)
            if not events.all():
                self._gains.append((index, EnergyGain(inputs * ~events[..., None, None], designed)))
            if events.any():
                length = None if horizon is None else horizon + 1
                self._gains.append((index, ImpulseGain(inputs * events[..., None, None], designed, length)))
        for t in range(steps):
            self._step(t, self._designed[t % len(self._designed)], np.ones(len(self._owners), bool), 1.0)

    def advance(
        self, steps: range, present: Mapping[str, Mask], changed: Mapping[str, VaryingTerms]
    ) -> dict[str, Array]:
        """The factor by which to raise each mechanism's noise at these steps. `changed` has the filters' terms."""
        whole = {
            port.block: np.ones((len(steps), self._program.width(port)), bool) for port in self._view.cuts
        }
        here = np.hstack([present.get(name, mask) for name, mask in whole.items()])
        variances = np.empty(len(steps))
        for rows, piece in self._system.pieces(steps, changed, {}):
            own = self._steps(piece)
            for row in range(rows.start, rows.stop):
                variances[row] = self._step(steps[row], own[(row - rows.start) % len(own)], here[row])
        return dict.fromkeys(self._inputs, np.sqrt(variances))

    def _step(self, t: int, steps: Sequence[GramStep], here: Mask, used: float | None = None) -> float:
        """The square of the factor at step t: the one that is needed, unless it is known which was `used`."""
        needs = [1.0]
        for index, gain in self._gains:
            channels = self._batches[index].outputs
            needs.append(gain.needs(t, steps[index], here[channels], self._missed[channels]))
        if not math.isfinite(sum(needs)):
            raise self._refusal("its sensitivity has overflowed")
        variance = used or max(needs)
        for _, gain in self._gains:
            gain.advance(variance)
        self._missed = (self._missed + 1) * ~here
        return variance

    def _own_inputs(self, channels: Indices) -> Array:
        """For each of a batch's channels, columns that span its agent's channels, at the size rho / mu."""
        owners = self._owners[channels]
        is_kin, ranks = owners[:, :, None] == owners[:, None, :], channels - starts(self._widths)[owners]
        columns = ranks[:, None, :, None] == np.arange(ranks.max() + 1)
        inputs: Array = is_kin[..., None] * columns * self._units[owners][..., None, None]
        return inputs

    def _components(self, updates: Sequence[Operator]) -> list[Batch]:
        """The independent parts that have inputs, given [A B]. An agent's channels stay together."""
        states, channels = self._states, len(self._owners)
        first = np.flatnonzero(np.diff(self._owners) == 0)
        kin = Operator.of(sparse.csr_array((np.ones(len(first)), (first, first + 1)), (channels, channels)))
        links = [(update, 0, 0) for update in updates]
        return [
            one for one in components(states, channels, [*links, (kin, states, states)]) if one.outputs.size
        ]

    def _steps(self, piece: SystemPiece) -> list[tuple[GramStep, ...]]:
        """For each step of a piece, or for one if it is constant, each batch's part of the system."""
        output, update = _on_states_and_y(piece.outputs), _on_states_and_y(piece.next_state)
        links = pattern(update)
        rows, columns = links.base.nonzero()
        terms = (
            np.r_[np.flatnonzero(u), np.flatnonzero(v)]
            for u, v in zip(links.left.T, links.right, strict=True)
        )
        if (self.parts[rows] != self.parts[columns]).any() or any(np.ptp(self.parts[one]) for one in terms):
            raise self._refusal("it would then couple agents that the design keeps apart")
        output = self._in_sigmas @ output
        gram, found = transpose(output) @ output, []
        for x, s in self._batches:
            own = np.hstack([x, s + self._states])
            grams, updates = gathered(gram, own, own), gathered(update, x, own)
            # No noise is enough to keep a mu of 0, so nothing of such an agent's part may go out.
            if grams[:, self._unseen[self._owners[s]].any(axis=1)].any():
                raise self._refusal("it could then pass on an agent whose stated mu is 0")
            length = max(len(grams), len(updates))
            found.append([GramStep(grams[t % len(grams)], updates[t % len(updates)]) for t in range(length)])
        return list(zip(*found, strict=True))

    def _refusal(self, reason: str) -> PrivacyError:
        return PrivacyError(
            f"'{self._filter}' stands before the noise, and its gain must change as it starts or when "
            f"a measurement is missing: its sensitivity cannot be bounded, because {reason}",
            cure="Choose a topology with the GaussianMechanism before the filter.",
            place=self._program.wiring.place("blocks", self._filter),
        )


def _on_states_and_y(matrices: Matrices) -> Matrix:
    """[A B] or [C D]."""
    both = matrices[STATE], matrices["u"]
    if isinstance(both[0], Operator):
        return Operator.hstack(both)
    return np.concatenate(
        [np.broadcast_to(one, (max(map(len, both)), *one.shape[1:])) for one in both], axis=2
    )
