"""The publishing half on a record: the designed blocks until a measurement is missing, and adapted from then on.

All that is worked out here follows from the model and from which measurements are missing, so it is public.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Terms
from dpblocks.blocks.library.agent import Roster
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present, behind, reached_by_agents, sigma_of
from dpblocks.runner.release.missing_data_filter import MOST_COUPLED, OnlineFilter
from dpblocks.runner.release.missing_data_noise import NoiseInflation
from dpblocks.theory.arrays import Array, Mask, starts
from dpblocks.theory.population import Population

COARSEST = 0.01  # the spacing of the floats around a signal, in sigmas of its noise


@dataclass(frozen=True)
class Adapted:
    """One step's blocks, and the y to hand them, which is zero where an agent is dropped."""

    program: Program
    y: Mapping[Port, Array]
    present: Present

    def unmeasured(self, output: Port, t: int) -> Mask:
        """The channels of an output that missing agents alone would reach, which hold nothing but noise."""
        here = {port.block: self.present.get(port.block, np.ones(len(y), bool)) for port, y in self.y.items()}
        lost = reached_by_agents(self.program, output, t, {name: ~mask for name, mask in here.items()})
        kept = reached_by_agents(self.program, output, t, here)
        return np.zeros(self.program.width(output), bool) if lost is None or kept is None else lost & ~kept

    def require_precision(self, mechanism: str, signal: Array, time: str) -> Array:
        """The mechanism's sigma, provided that floats can hold its input and the noise together."""
        sigma = sigma_of(self.program.parts[mechanism])
        if not (
            np.isfinite(signal) & ((np.spacing(np.abs(signal)) <= COARSEST * sigma) | (sigma == 0))
        ).all():
            raise InputError(
                f"at {time}, the input of '{mechanism}' is not finite, or so large that rounding rivals its noise",
                cure="Look for a mistyped measurement, and check that rho is in the units of the measurements.",
            )
        return sigma


class Adapter:
    """`dropped` counts the steps that agents have missed; `raised` is the most that the noise was multiplied by."""

    def __init__(self, plan: Plan) -> None:
        flow = plan.privacy_flow
        self.plan, self.published = plan, flow.published
        if not self.published:
            raise InputError("this topology publishes nothing", cure="Wire a signal to a Publish block.")
        if not plan.rosters:
            raise InputError("this topology has no Agent block, so it takes no measurements")
        if any(port in flow.from_state for port in self.published):
            raise InputError("this topology publishes from the true state, which a record does not hold")
        self.half = behind(plan.program, self.published)
        self.mechanisms = [name for name in flow.mechanisms if name in self.half.parts]
        filters = [name for name in plan.program.wiring.of_type(KalmanFilter) if name in self.half.parts]
        noised = behind(self.half, [Port(name, "out") for name in self.mechanisms]).parts
        self._early = [name for name in filters if name in noised and Port(name, "estimate") in flow.raw]
        self._late = [name for name in filters if name not in self._early]
        rosters = plan.rosters.values()
        self.roster = Roster(
            Population(tuple(group for one in rosters for group in one.population.groups)),
            tuple(count for one in rosters for count in one.counts),
            tuple(name for one in rosters for name in one.names),
        )
        self.dropped, self.raised = 0, 1.0

    @property
    def notes(self) -> list[str]:
        notes = [
            f"'{name}' couples over {MOST_COUPLED} states or channels. It leaves missing agents out, "
            "but keeps its designed gain, which is then not the best."
            for name, tracker in (self._trackers.items() if self.dropped else ())
            if not tracker.is_optimal
        ]
        if self.raised > 1.0005:
            notes.append(
                f"'{self._early[0]}' stands before the noise, and adapts to missing measurements. To keep the "
                f"guarantee, the noise was raised at some steps, by a factor of up to {self.raised:.4g}."
            )
        return notes

    def require_within_horizon(self, steps: int) -> None:
        if self.half.horizon is not None and steps > self.half.horizon + 1:
            raise InputError(
                f"there would be {steps:,} steps, and the design and its guarantee cover {self.half.horizon + 1:,}",
                cure="Use a longer 'horizon', or none.",
            )

    def at(self, t: int, y: Array) -> Adapted:
        """Call it for each step in turn. An agent with NaN in any of its channels is dropped for the step."""
        widths = self.roster.population.measurements
        absent = np.logical_or.reduceat(np.isnan(y), starts(widths))
        here, rosters = ~np.repeat(absent, widths), self.plan.rosters
        ends = np.cumsum([roster.population.measurements.sum() for roster in rosters.values()])[:-1]
        measured = dict(
            zip((Port(name, "y") for name in rosters), np.split(np.where(here, y, 0), ends), strict=True)
        )
        present = {
            name: mask for name, mask in zip(rosters, np.split(here, ends), strict=True) if not mask.all()
        }
        if present and not self.dropped:
            for follower in self._followers:
                follower.catch_up(t)
        self.dropped += int(absent.sum())
        changed = self._changed(t, present) if self.dropped else {}
        parts = {name: replace(self.half.parts[name], terms=[terms]) for name, terms in changed.items()}
        return Adapted(replace(self.half, parts={**self.half.parts, **parts}), measured, present)

    def memory(self) -> dict[str, Array]:
        """All that `recall` needs, to go on from here."""
        followers = self._followers if self.dropped else ()
        kept = {
            f"{i}.{j}": one for i, follower in enumerate(followers) for j, one in enumerate(follower.memory)
        }
        return kept | {"counts": np.array([self.dropped, self.raised])}

    def recall(self, memory: Mapping[str, Array]) -> None:
        self.dropped, self.raised = int(memory["counts"][0]), float(memory["counts"][1])
        for i, follower in enumerate(self._followers if self.dropped else ()):
            follower.memory = [memory[f"{i}.{j}"].reshape(one.shape) for j, one in enumerate(follower.memory)]

    @cached_property
    def _trackers(self) -> dict[str, OnlineFilter]:
        trackers = [(name, OnlineFilter(self.plan, name)) for name in (*self._early, *self._late)]
        return dict(sorted(trackers, key=lambda entry: entry[1].depth))

    @cached_property
    def _headroom(self) -> NoiseInflation | None:
        return (
            NoiseInflation(self.plan, self._early[0]) if self._early and self.plan.guarantee.private else None
        )

    @property
    def _followers(self) -> list[OnlineFilter | NoiseInflation]:
        return [*self._trackers.values(), *([self._headroom] if self._headroom else [])]

    def _changed(self, t: int, present: Present) -> dict[str, Terms]:
        """The filters before the noise decide the noise, and that decides the filters after it."""
        changed: dict[str, Terms] = {}
        for stage in (self._early, self._late):
            for name, tracker in self._trackers.items():
                if name in stage:
                    changed[name] = tracker.advance(t, present, changed)
            if stage is self._early and self._headroom:
                factor, noises = self._headroom.advance(t, present, changed)
                self.raised, changed = max(self.raised, factor), changed | noises
        return changed
