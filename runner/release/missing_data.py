"""Adapts the publishing half of a diagram to a record: its filters start from P0, and skip missing measurements.

An agent that lacks any of its measurements is dropped for that step, and its y reads zero. Each Kalman filter gets
the time-varying gain for the agents that reported. If a filter stands before the noise, the noise is raised to
match. All of this follows from the model and from which measurements are missing, so it is public.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.blocks.block import NOISE, STATE, Terms
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.filter_model import known_input
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind, reached_by_agents, sigma_of
from dpblocks.runner.release.bulk_filter import BulkFilter
from dpblocks.runner.release.intervals import ErrorModel
from dpblocks.runner.release.missing_data_filter import OnlineFilter
from dpblocks.runner.release.missing_data_noise import NoiseInflation
from dpblocks.runner.release.time_block import (
    MOST_STATES,
    TimeBlock,
    VaryingTerms,
    present_at,
    terms_over_steps,
)
from dpblocks.theory.arrays import Array, Mask, starts

COARSEST = 0.01  # the spacing of the floats around a signal, in sigmas of its noise
NOTICEABLE = 1.0005  # a factor on the noise that shows in four digits
BLOCK_VALUES = 1 << 20  # computed for one time block, which bounds the memory
LONGEST_BLOCK = 4096  # steps


class Adapter:
    """`half` has the blocks from y to what is published, and computes the outputs in `logged` besides.

    `sigmas` has the designed noise of its mechanisms, and `filters` the Kalman filters whose gains adapt.
    `dropped` counts the steps that agents have missed. `raised` is the most that the noise was multiplied by.
    """

    def __init__(self, plan: Plan, logged: Collection[Port] = ()) -> None:
        flow = plan.privacy_flow
        self.plan, self.published = plan, flow.published
        if not self.published:
            raise InputError("this topology publishes nothing", cure="Wire a signal to a Publish block.")
        if not plan.rosters:
            raise InputError("this topology has no Agent block, so it takes no measurements")
        if any(port in flow.from_state for port in self.published):
            raise InputError("this topology publishes from the true state, which a record does not hold")
        half = behind(plan.program, self.published)
        used = {*self.published, *logged}.union(
            *(plan.wiring.feeding(name) for name in half.parts if name not in plan.rosters)
        )
        self.half = replace(half, order=[port for port in half.order if port in used])
        self.sigmas = {name: sigma_of(half.parts[name]) for name in flow.mechanisms if name in half.parts}
        self.widths = np.concatenate([agents.measurements for agents in plan.populations.values()])
        ends = np.cumsum([agents.measurements.sum() for agents in plan.populations.values()])
        owners = np.split(np.repeat(np.arange(len(self.widths)), self.widths), ends[:-1])
        self._owners = dict(zip(plan.rosters, owners, strict=True))
        self._choose_filters()
        self.errors = ErrorModel(plan, list(self.filters))
        self._bulk = self._bulk_filters()
        self.dropped, self.raised = 0, 1.0

    @property
    def notes(self) -> list[str]:
        notes = [note for one in self.filters.values() for note in one.notes if self.dropped]
        if self._refusal:
            notes.append(
                f"'{self._early[0]}' stands before the noise, and keeps its steady-state gain from the first step. "
                "Its first estimates are good only if the agents' x0 is."
            )
        if self._inflation:
            so_far = f": the noise was raised by a factor of up to {self.raised:.4g}" * (
                self.raised > NOTICEABLE
            )
            notes.append(
                f"'{self._early[0]}' stands before the noise, and its gain varies as it starts and after a gap. "
                f"The noise follows it, to keep the guarantee{so_far}."
            )
        return notes

    def require_within_horizon(self, steps: int) -> None:
        if self.half.horizon is not None and steps > self.half.horizon + 1:
            raise InputError(
                f"there would be {steps:,} steps, and the design and its guarantee cover {self.half.horizon + 1:,}",
                cure="Use a longer 'horizon', or none.",
            )

    def block_steps(self, runs: int) -> int:
        """How long a time block should be for so many runs."""
        parts = self.half.parts.values()
        linear = sum(part.widths[STATE] + part.widths[NOISE] for part in parts if part.is_linear)
        linear += sum(self.half.parts[name].widths[STATE] for name in self.filters)
        widths = sum(part.widths[port] for part in parts for port in part.block.outputs)
        per_step = runs * (linear + widths) + min(linear, 8 * MOST_STATES) ** 2
        return min(max(BLOCK_VALUES // per_step, 1), LONGEST_BLOCK)

    def adapt(self, first: int, y: Array) -> TimeBlock:
        """The time block from step `first`, for y with axes (step, channel). Call it for each block in turn."""
        steps, absent = range(first, first + len(y)), self.absent(y)
        present = self.present(absent)
        self._require_gaps_are_handled(present)
        terms = {
            name: terms_over_steps(part.terms, steps)
            for name, part in self.half.parts.items()
            if part.is_linear and part.terms and name not in self.filters
        }
        variances: dict[Port, Array] = {}
        for name, bulk in self._bulk.items():
            readouts = {port: own[0] for port, own in self.errors.readouts.items() if port.block == name}
            if found := bulk.advance(absent, readouts):
                terms[name] = found[0]
                variances |= found[1]
        inflation = {name: np.ones(len(steps)) for name in self.sigmas}
        if remaining := [name for name in self.filters if name not in terms]:
            terms |= self._step_by_step(remaining, steps, present, variances, inflation)
        self.dropped += int(absent.sum())
        pieces = np.split(y, np.cumsum([len(owners) for owners in self._owners.values()])[:-1], axis=1)
        measured = {
            Port(name, "y"): np.where(mask, piece, 0)
            for (name, mask), piece in zip(present.items(), pieces, strict=True)
        }
        return TimeBlock(steps, measured, present, terms, inflation, variances)

    def absent(self, y: Array) -> Mask:
        """Which agents are dropped, with axes (step, agent)."""
        found: Mask = np.logical_or.reduceat(np.isnan(y), starts(self.widths), axis=1)
        return found

    def present(self, absent: Mask) -> dict[str, Mask]:
        """The channels of the other agents, for each Agent block."""
        return {name: ~absent[:, owners] for name, owners in self._owners.items()}

    def unmeasured(self, block: TimeBlock) -> Mask:
        """The published values that missing agents alone would reach, and that hold nothing but noise."""
        missing, found = {name: ~mask for name, mask in block.present.items()}, []
        for port in self.published:
            lost = kept = None
            if any(mask.any() for mask in missing.values()):
                lost = reached_by_agents(self.half, port, block.steps, missing)
                kept = reached_by_agents(self.half, port, block.steps, block.present)
            nothing = np.zeros((len(block.steps), self.half.width(port)), dtype=bool)
            found.append(nothing if lost is None or kept is None else lost & ~kept)
        return np.hstack(found)

    def memory(self) -> dict[str, Array]:
        """All that `recall` needs, to go on from here."""
        kept = {
            f"{i}.{j}": np.array(array)
            for i, follower in enumerate(self._followers)
            for j, array in enumerate(follower.memory)
        }
        return kept | {"counts": np.array([self.dropped, self.raised])}

    def recall(self, memory: Mapping[str, Array], steps: int) -> None:
        """Go on after so many steps. A state of format 1 has no covariances before its first gap."""
        self.dropped, self.raised = int(memory["counts"][0]), float(memory["counts"][1])
        for i, follower in enumerate(self._followers):
            if f"{i}.0" in memory or (self.dropped and follower is self._inflation):
                own = enumerate(follower.memory)
                follower.memory = [memory[f"{i}.{j}"].reshape(array.shape) for j, array in own]
            else:
                follower.catch_up(steps)

    @property
    def _followers(self) -> list[OnlineFilter | NoiseInflation]:
        return [*self.filters.values(), *([self._inflation] if self._inflation else [])]

    def _choose_filters(self) -> None:
        """The filters that adapt. One before the noise does so only if its changing sensitivity can be bounded."""
        plan, half = self.plan, self.half
        names = [name for name in plan.wiring.blocks if name in half.parts and OnlineFilter.suits(plan, name)]
        noised = behind(half, [Port(name, "out") for name in self.sigmas]).parts
        self._early = [
            name for name in names if name in noised and Port(name, "estimate") in plan.privacy_flow.raw
        ]
        self._inflation: NoiseInflation | None = None
        self._refusal: PrivacyError | None = None
        if self._early and plan.guarantee.private:
            try:
                self._inflation = NoiseInflation(plan, self._early[0])
            except PrivacyError as error:
                self._refusal = error
        adapting = [
            *(() if self._refusal else self._early),
            *(one for one in names if one not in self._early),
        ]
        filters = [(name, OnlineFilter(plan, name)) for name in adapting]
        self.filters = dict(sorted(filters, key=lambda entry: entry[1].depth))

    def _bulk_filters(self) -> dict[str, BulkFilter]:
        """The small, time-invariant filters, unless the gain of one filter decides another's, or the noise."""
        wiring = self.plan.wiring
        for name in self.filters:
            told = known_input(wiring, name)
            modelled, _ = wiring.upstream([wiring.drivers[Port(name, "in")]], lambda port: port == told)  # noqa: B023
            if self._inflation or self.filters.keys() & modelled:
                return {}
        return {
            name: BulkFilter(online, self._owners)
            for name, online in self.filters.items()
            if online.is_optimal
            and max(self.half.parts[name].widths[port] for port in (STATE, "in")) <= MOST_STATES
            and len(self.plan.filter(name).model.steps) == 1
            and all(len(own) == 1 for port, own in self.errors.readouts.items() if port.block == name)
        }

    def _require_gaps_are_handled(self, present: Mapping[str, Mask]) -> None:
        if not (lacking := {name for name, mask in present.items() if not mask.all()}):
            return
        if self._refusal:
            raise self._refusal
        for name, part in self.half.parts.items():
            is_unaware = isinstance(part.block, FilterBlock) and not part.block.reads_gaps
            if (
                is_unaware
                and name not in self.filters
                and lacking & behind(self.half, self.plan.wiring.feeding(name)).parts.keys()
            ):
                raise InputError(
                    f"a measurement is missing, and '{name}' would take it for a zero",
                    cure="Have its class heed 'step.present' and set 'reads_gaps = True', or use a KalmanFilter.",
                    place=self.plan.wiring.place("blocks", name),
                )

    def _step_by_step(
        self,
        names: Collection[str],
        steps: range,
        present: Mapping[str, Mask],
        variances: dict[Port, Array],
        inflation: Mapping[str, Array],
    ) -> dict[str, VaryingTerms]:
        """These filters' terms. It fills in their `variances`, and the `inflation` of the noise."""
        readouts = {port: own for port, own in self.errors.readouts.items() if port.block in names}
        variances |= {port: np.empty((len(steps), own[0].shape[0])) for port, own in readouts.items()}
        by_step: list[dict[str, Terms]] = []
        for row, t in enumerate(steps):
            now, changed = present_at(present, row), dict[str, Terms]()
            # The filters before the noise decide the noise, and that decides the filters after it.
            for is_early in (True, False):
                for name in names:
                    if (name in self._early) == is_early:
                        changed[name] = self.filters[name].advance(t, now, changed)
                if is_early and self._inflation:
                    factor, noises = self._inflation.advance(t, now, changed)
                    self.raised, changed = max(self.raised, factor), changed | noises
                    for name in noises:
                        inflation[name][row] = factor
            for port, own in readouts.items():
                found = self.filters[port.block].variances(at_step(own, t).dense(), port.name)
                variances[port][row] = np.nan if found is None else found
            by_step.append(changed)
        return {name: terms_over_steps([one[name] for one in by_step], range(len(steps))) for name in names}


def require_precision(mechanism: str, signal: Array, sigma: Array, times: Sequence[str]) -> None:
    """Refuse a mechanism's input, with axes (step, run, channel), unless floats can hold it and its noise together."""
    sigma = sigma[:, None]
    is_sound = np.isfinite(signal) & ((np.spacing(np.abs(signal)) <= COARSEST * sigma) | (sigma == 0))
    if not is_sound.all():
        raise InputError(
            f"at {times[int(is_sound.all(axis=(1, 2)).argmin())]}, the input of '{mechanism}' is not finite, "
            "or so large that rounding rivals its noise",
            cure="Look for a mistyped measurement, and check that rho is in the units of the measurements.",
        )
