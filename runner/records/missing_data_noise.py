"""Raises the noise to keep the guarantee when a filter before the noise changes its gain, as it does after a gap.

Which measurements are missing is public, so the map from an agent's y to the mechanisms' inputs is known up to each
step. In units of the noise and of rho / mu, that map must keep a gain of at most 1 in the agent's adjacency.
`theory/systems/online_gain.py` gives the factor, at each step, by which to raise the noise so that it does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dpblocks.base.errors import PrivacyError
from dpblocks.blocks.block import NOISE, Terms
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present, sigma_of
from dpblocks.theory.arrays import Array, Indices, starts
from dpblocks.theory.linalg.components import Batch, components, gather
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.online_gain import EnergyGain, ImpulseGain, Step

MOST_WORK = 2e9  # multiplications a step, roughly


class NoiseInflation:
    """Follows the paths from the measurements to the mechanisms, step by step. `memory` is all that it carries."""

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
        self._targets = []
        for name, source in self._inputs.items():
            sigma = sigma_of(program.parts[name])
            if not sigma.all():
                raise self._refusal(f"'{name}' adds no noise")
            self._targets.append(({source: Operator.diagonal(1 / sigma)}, len(sigma)))

        agents = [rosters[port.block].population for port in self._view.cuts]
        self._widths = np.concatenate([population.measurements for population in agents])
        self._owners = np.repeat(np.arange(len(self._widths)), self._widths)
        self._events = np.concatenate([population.events for population in agents])
        mu = np.concatenate([plan.guarantee.agents[port.block] for port in self._view.cuts])
        self._unseen = mu == 0
        self._units = np.concatenate([one.rho for one in agents]) / np.where(self._unseen, np.inf, mu)

        systems = [self._system(t, {}) for t in self._view.steps(program.horizon)]
        self._states = systems[0].A.shape[0]
        self._batches = self._components(systems)
        if sum(s.size * (x.shape[1] + s.shape[1]) ** 3 for x, s in self._batches) > MOST_WORK:
            raise self._refusal("too many agents share its states")
        # The component of each state and channel, or -1 for a state that no measurement reaches.
        self._labels = np.full(self._states + len(self._owners), -1)
        for x, s in self._batches:
            self._labels[np.hstack([x, s + self._states])] = s[:, :1]
        self._designed = [self._steps(system) for system in systems]
        self._latest: tuple[list[Terms], list[Step]] = ([], [])
        self.catch_up(0)

    @property
    def memory(self) -> list[Array]:
        """The first array of each recursion, then the second, and last how long each channel has been missing."""
        return [*(gain.memory[index] for index in range(2) for _, gain in self._gains), self._missed]

    @memory.setter
    def memory(self, arrays: Sequence[Array]) -> None:
        for index, (_, gain) in enumerate(self._gains):
            gain.memory = list(arrays[index : -1 : len(self._gains)])
        self._missed = arrays[-1]

    def catch_up(self, steps: int) -> None:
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
            self._needs(t, at_step(self._designed, t), np.ones(len(self._owners)))
            for _, gain in self._gains:
                gain.advance(1.0)

    def advance(
        self, t: int, present: Present, changed: Mapping[str, Terms]
    ) -> tuple[float, dict[str, Terms]]:
        """The factor by which to raise the noise at step t, and the mechanisms' terms with it."""
        terms = [
            changed.get(name) or at_step(self._view.network.terms(name), t) for name in self._view.blocks
        ]
        if list(map(id, terms)) != list(map(id, self._latest[0])):
            self._latest = terms, self._steps(self._system(t, changed))
        here = np.concatenate(
            [present.get(port.block, np.ones(self._program.width(port), bool)) for port in self._view.cuts]
        )
        variance = self._needs(t, self._latest[1], here.astype(np.float64))
        if not np.isfinite(variance):
            raise self._refusal("its sensitivity has overflowed")
        for _, gain in self._gains:
            gain.advance(variance)
        self._missed, factor = np.where(here, 0, self._missed + 1), float(np.sqrt(variance))
        noises = {name: at_step(self._program.parts[name].terms or (), t) for name in self._inputs}
        return factor, {
            name: {**own, ("out", NOISE): own["out", NOISE] * factor} for name, own in noises.items()
        }

    def _needs(self, t: int, steps: Sequence[Step], here: Array) -> float:
        needs = [1.0]
        for index, gain in self._gains:
            channels = self._batches[index].outputs
            needs.append(gain.needs(t, steps[index], here[channels], self._missed[channels]))
        return float(np.max(needs))

    def _own_inputs(self, channels: Indices) -> Array:
        """For each of a batch's channels, columns that span its agent's channels, at the size rho / mu."""
        owners = self._owners[channels]
        is_kin, ranks = owners[:, :, None] == owners[:, None, :], channels - starts(self._widths)[owners]
        columns = ranks[:, None, :, None] == np.arange(ranks.max() + 1)
        inputs: Array = is_kin[..., None] * columns * self._units[owners][..., None, None]
        return inputs

    def _system(self, t: int, changed: Mapping[str, Terms]) -> System:
        designed = self._view.network
        network = replace(
            designed, terms=lambda name: [changed[name]] if name in changed else designed.terms(name)
        )
        return replace(self._view, network=network).at(t).system(self._targets, self._view.cuts)

    def _components(self, systems: Sequence[System]) -> list[Batch]:
        """The independent parts that have inputs. An agent's channels stay together."""
        states, channels = self._states, len(self._owners)
        first = np.flatnonzero(np.diff(self._owners) == 0)
        kin = Operator.of(sparse.csr_array((np.ones(len(first)), (first, first + 1)), (channels, channels)))
        links = [link for system in systems for link in ((system.A, 0, 0), (system.B, 0, states))]
        return [
            one for one in components(states, channels, [*links, (kin, states, states)]) if one.outputs.size
        ]

    def _steps(self, system: System) -> list[Step]:
        """Each batch's part of a system."""
        output, update = Operator.hstack([system.C, system.D]), Operator.hstack([system.A, system.B])
        rows, columns = update.base.nonzero()
        terms = (
            np.r_[np.flatnonzero(u), np.flatnonzero(v)]
            for u, v in zip(update.left.T, update.right, strict=True)
        )
        if (self._labels[rows] != self._labels[columns]).any() or any(
            np.ptp(self._labels[one]) for one in terms
        ):
            raise self._refusal("it would then couple agents that the design keeps apart")
        gram, both = output.T @ output, [np.hstack([x, s + self._states]) for x, s in self._batches]
        steps = [
            Step(gather(gram, own, own), gather(update, x, own))
            for (x, _), own in zip(self._batches, both, strict=True)
        ]
        # No noise is enough to keep a mu of 0, so nothing of such an agent's part may go out.
        for (_, channels), step in zip(self._batches, steps, strict=True):
            if step.gram[self._unseen[self._owners[channels]].any(axis=1)].any():
                raise self._refusal("it could then pass on an agent whose stated mu is 0")
        return steps

    def _refusal(self, reason: str) -> PrivacyError:
        return PrivacyError(
            f"'{self._filter}' stands before the noise, and its gain must change as it starts or when "
            f"a measurement is missing: its sensitivity cannot be bounded, because {reason}",
            cure="Choose a topology with the GaussianMechanism before the filter.",
            place=self._program.wiring.place("blocks", self._filter),
        )
