"""The gains of a diagram's Kalman filters over a record, and the noise that must follow them.

Each filter starts from P0, and has the time-varying gain for the agents that reported. `OnlineFilter` finds it step
by step; `BulkFilter` and `SteadyGain` are quicker ways to the same gain. A filter before the noise changes the
sensitivity as its gain changes, so `NoiseInflation` raises the noise to match.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.blocks.block import STATE, Terms
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.measured import known_input
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.records.bulk_filter import BulkFilter
from dpblocks.runner.records.missing_data_filter import OnlineFilter
from dpblocks.runner.records.missing_data_noise import NoiseInflation
from dpblocks.runner.records.steady_gain import SteadyGain
from dpblocks.runner.records.time_block import (
    MOST_STATES,
    VaryingTerms,
    present_at,
    terms_by_step,
    terms_over_steps,
)
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.linalg.operators import Operator

NOTICEABLE = 1.0005  # a factor on the noise that shows in four digits


class Gains(NamedTuple):
    """Over a time block: the filters' terms, their error variances by output, and each mechanism's noise factor."""

    terms: dict[str, VaryingTerms]
    variances: dict[Port, Array]
    inflation: dict[str, Array]


class FilterGains:
    """For the filters in `half`. `owners` gives the agent of each channel of each Agent block's y.

    `dropped` counts the steps that agents have missed. `raised` is the most that the noise was multiplied by.
    """

    def __init__(self, plan: Plan, half: Program, owners: Mapping[str, Indices]) -> None:
        flow = plan.privacy_flow
        self._mechanisms = [name for name in flow.mechanisms if name in half.parts]
        names = [name for name in plan.wiring.blocks if name in half.parts and OnlineFilter.suits(plan, name)]
        noised = behind(half, [Port(name, "out") for name in self._mechanisms]).parts
        self._early = [name for name in names if name in noised and Port(name, "estimate") in flow.raw]
        self._inflation: NoiseInflation | None = None
        self._refusal: PrivacyError | None = None
        if self._early and plan.guarantee.private:
            try:
                self._inflation = _tried_inflation(plan, self._early)
            except PrivacyError as error:  # a changing gain cannot be bounded, so the designed one stays
                self._refusal = error
        late = [name for name in names if name not in self._early]
        filters = [
            (name, OnlineFilter(plan, name)) for name in (late if self._refusal else self._early + late)
        ]
        self.filters = dict(sorted(filters, key=lambda entry: entry[1].depth))
        self.dropped, self.raised = 0, 1.0
        self._bulk: dict[str, BulkFilter] = {}
        self._steady: dict[str, SteadyGain] = {}
        self._plan, self._half, self._owners, self._late = plan, half, owners, late

    def track(self, wanted: Mapping[Port, list[Operator]]) -> None:
        """Ask for the error variances of these matrices times the filters' outputs. Call it once, before the rest."""
        plan, half, owners, late, self._wanted = self._plan, self._half, self._owners, self._late, wanted
        if not (self._inflation and late) and not any(
            _models_another(plan, name, self.filters) for name in self.filters
        ):
            for name, online in self.filters.items():
                part, readouts = half.parts[name], self._readouts([name])
                if len(plan.filter(name).model.steps) > 1 or any(len(own) > 1 for own in readouts.values()):
                    continue
                if online.is_optimal and max(part.widths[STATE], part.widths["in"]) <= MOST_STATES:
                    self._bulk[name] = BulkFilter(online, owners)
                if part.is_linear and part.terms and half.horizon is None and not self._inflation:
                    rows = {port: own[0].shape[0] for port, own in readouts.items()}
                    self._steady[name] = SteadyGain(online, part.terms[0], rows)

    @property
    def notes(self) -> list[str]:
        notes = [note for one in self.filters.values() for note in one.notes if self.dropped]
        if self._refusal:
            notes.append(
                f"'{self._early[0]}' stands before the noise, and keeps its steady-state gain from the first step. "
                "Its first estimates are good only if the agents' x0 is."
            )
        if self._inflation:
            so_far = f": the noise was raised by a factor of up to {self.raised:.4g}"
            notes.append(
                f"'{self._early[0]}' stands before the noise, and its gain varies as it starts and after a gap. "
                f"The noise follows it, to keep the guarantee{so_far * (self.raised > NOTICEABLE)}."
            )
        return notes

    def require_learning(self, plan: Plan) -> None:
        """Refuse a filter that is held to a steady-state gain which ignores the measurements."""
        for name in self._early if self._refusal and plan.diagram.horizon is None else ():
            if not (design := plan.filter(name)).gains.removes(design.model.covariance):
                raise InputError(
                    f"'{name}' stands before the noise, and its steady-state gain would never correct x0",
                    cure="Put the GaussianMechanism before the filter, or give every state some process noise.",
                    place=plan.wiring.place("blocks", name),
                )

    def advance(self, steps: range, absent: Mask, present: Mapping[str, Mask]) -> Gains:
        """Over the next time block. `absent` has axes (step, agent), and `present` says the same by channel."""
        if (has_gap := bool(absent.any())) and self._refusal:
            raise self._refusal
        found = Gains({}, {}, {name: np.ones(len(steps)) for name in self._mechanisms})
        for name, steady in self._steady.items():
            if (variances := steady.take(len(steps), has_gap)) is not None:
                found.terms[name] = steady.terms
                found.variances.update(variances)
        varying = [name for name in self.filters if name not in found.terms]
        for name in self._bulk.keys() & varying:
            readouts = {port: own[0] for port, own in self._readouts([name]).items()}
            if at_once := self._bulk[name].advance(absent, readouts):
                found.terms[name] = at_once[0]
                found.variances.update(at_once[1])
        if (remaining := [name for name in varying if name not in found.terms]) or self._inflation:
            self._step_by_step(remaining, steps, present, found)
        for name in () if has_gap else self._steady.keys() & varying:
            self._steady[name].watch(found.terms[name], found.variances)
        self.dropped += int(absent.sum())
        return found

    def memory(self) -> dict[str, Array]:
        """All that `recall` needs, to go on from here."""
        kept = {
            f"{i}.{j}": array
            for i, follower in enumerate(self._followers)
            for j, array in enumerate(follower.memory)
        }
        kept |= {f"steady {name}": steady.memory for name, steady in self._steady.items()}
        return kept | {"counts": np.array([self.dropped, self.raised])}

    def recall(self, memory: Mapping[str, Array], steps: int) -> None:
        """Go on after so many steps. There is no memory at step 0, and format 1 has none before a gap."""
        dropped, raised = memory["counts"] if steps else (0, 1)
        self.dropped, self.raised = int(dropped), float(raised)
        for i, follower in enumerate(self._followers):
            if f"{i}.0" in memory or (self.dropped and follower is self._inflation):
                own = enumerate(follower.memory)
                follower.memory = [memory[f"{i}.{j}"].reshape(array.shape) for j, array in own]
            else:
                follower.catch_up(steps)
        for name, steady in self._steady.items():
            steady.memory = memory.get(f"steady {name}", np.zeros(0))

    @property
    def _followers(self) -> list[OnlineFilter | NoiseInflation]:
        return [*self.filters.values(), *([self._inflation] if self._inflation else [])]

    def _readouts(self, names: Collection[str]) -> dict[Port, list[Operator]]:
        return {port: own for port, own in self._wanted.items() if port.block in names}

    def _step_by_step(
        self, names: Sequence[str], steps: range, present: Mapping[str, Mask], found: Gains
    ) -> None:
        """Add these filters, and the noise, to what has been `found`."""
        readouts = self._readouts(names)
        found.variances.update(
            {port: np.empty((len(steps), own[0].shape[0])) for port, own in readouts.items()}
        )
        known = {name: terms_by_step(one, len(steps)) for name, one in found.terms.items() if self._inflation}
        by_step: list[dict[str, Terms]] = []
        for row, t in enumerate(steps):
            now, changed = present_at(present, row), {name: one[row] for name, one in known.items()}
            # The filters before the noise decide the noise, and that decides the filters after it.
            for is_early in (True, False):
                for name in names:
                    if (name in self._early) == is_early:
                        changed[name] = self.filters[name].advance(t, now, changed)
                if is_early and self._inflation:
                    factor, noises = self._inflation.advance(t, now, changed)
                    self.raised, changed = max(self.raised, factor), changed | noises
                    for name in noises:
                        found.inflation[name][row] = factor
            for port, own in readouts.items():
                variances = self.filters[port.block].variances(at_step(own, t).dense(), port.name)
                found.variances[port][row] = np.nan if variances is None else variances
            by_step.append(changed)
        for name in names:
            found.terms[name] = terms_over_steps([one[name] for one in by_step], range(len(steps)))


def _tried_inflation(plan: Plan, early: Sequence[str]) -> NoiseInflation:
    """The inflation for these filters. A trial of step 0 raises now what their gains from P0 would raise then."""
    inflation, changed = NoiseInflation(plan, early[0]), dict[str, Terms]()
    for name in early:
        changed[name] = OnlineFilter(plan, name).advance(0, {}, changed)
    inflation.advance(0, {}, changed)
    inflation.catch_up(0)
    return inflation


def _models_another(plan: Plan, name: str, filters: Collection[str]) -> bool:
    """Whether a filter's model holds one of these filters, whose gain then decides its own."""
    told = known_input(plan.wiring, name)
    modelled, _ = plan.wiring.upstream([plan.wiring.drivers[Port(name, "in")]], lambda port: port == told)
    return any(other in filters for other in modelled)
