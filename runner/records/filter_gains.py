"""The gains of a diagram's Kalman filters over a record, and the noise that must follow them.

Each filter starts from P0, and has the time-varying gain for the agents that reported: see `VaryingFilter`. A filter
before the noise changes the sensitivity as its gain changes, so `NoiseInflation` raises the noise to match. All of
this follows from the design and from which measurements are missing. None of it is handed a measurement.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.blocks.block import NOISE
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind
from dpblocks.runner.records.noise_inflation import NoiseInflation
from dpblocks.runner.records.time_block import VaryingTerms
from dpblocks.runner.records.varying_filter import VaryingFilter
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.operators import Operator

NOTICEABLE = 1.0005  # a factor on the noise that shows in four digits


class RecordGains(NamedTuple):
    """Over a time block: the filters' terms, their error variances by output, and each mechanism's noise factor."""

    terms: dict[str, VaryingTerms]
    variances: dict[Port, Array]
    inflation: dict[str, Array]


class FilterGains:
    """For the filters in `half`.

    `dropped` counts the steps that agents have missed. `raised` is the most that the noise was multiplied by.
    """

    def __init__(self, plan: Plan, half: Program) -> None:
        flow = plan.privacy_flow
        self._mechanisms = [name for name in flow.mechanisms if name in half.parts]
        names = [
            name for name in plan.wiring.blocks if name in half.parts and VaryingFilter.suits(plan, name)
        ]
        noised = behind(half, [Port(name, "out") for name in self._mechanisms]).parts
        self._early = [name for name in names if name in noised and Port(name, "estimate") in flow.raw]
        filters = [
            VaryingFilter(plan, name) for name in sorted(names, key=lambda name: name not in self._early)
        ]
        self.filters = {one.name: one for one in sorted(filters, key=lambda one: one.depth)}
        self._inflation: NoiseInflation | None = None
        self._refusal: PrivacyError | None = None
        if self._early and plan.guarantee.private:
            try:  # a trial of step 0 raises now what the gains from P0 would raise then
                self._inflation = NoiseInflation(plan, self._early[0])
                self._before_the_noise(range(1), {})
                self.recall({}, 0)
            except PrivacyError as error:  # a changing gain cannot be bounded, so the designed one stays
                self._inflation, self._refusal = None, error
                self.filters = {name: one for name, one in self.filters.items() if name not in self._early}
        self.dropped, self.raised = 0, 1.0

    def track(self, wanted: Mapping[Port, Sequence[Operator]]) -> None:
        """Ask for the error variances of these matrices times the filters' outputs. Call it before `advance`."""
        for name, one in self.filters.items():
            one.wanted = {port: matrices for port, matrices in wanted.items() if port.block == name}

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

    def advance(
        self,
        steps: range,
        absent: Mask,
        present: Mapping[str, Mask],
        factors: Mapping[str, Array] | None = None,
    ) -> RecordGains:
        """Over the next time block. `absent` has axes (step, agent), and `present` says the same by channel.

        `factors` says by how much more some mechanisms' noise was raised, by the parties that drew it.
        """
        if absent.any() and self._refusal:
            raise self._refusal
        found = self._before_the_noise(steps, present)
        found.inflation.update({name: found.inflation[name] * one for name, one in (factors or {}).items()})
        self._add([name for name in self.filters if name not in self._early], steps, present, found)
        self.dropped += int(absent.sum())
        self.raised = max([self.raised, *(float(factors.max()) for factors in found.inflation.values())])
        return found

    def memory(self) -> dict[str, Array]:
        """All that `recall` needs, to go on from here. The keys are those of stored states."""
        kept = {"counts": np.array([self.dropped, self.raised])}
        for i, (name, one) in enumerate(self.filters.items()):
            kept |= {f"{i}.{j}": array for j, array in enumerate(one.memory)} | {f"steady {name}": one.steady}
        if self._inflation:
            kept |= {f"{len(self.filters)}.{j}": array for j, array in enumerate(self._inflation.memory)}
            kept["parts"] = self._inflation.parts.astype(np.float64)
        return kept

    def recall(self, memory: Mapping[str, Array], steps: int) -> None:
        """Go on after so many steps. There is no memory at step 0, and format 1 has none before a gap."""
        dropped, raised = memory["counts"] if steps else (0, 1)
        self.dropped, self.raised = int(dropped), float(raised)
        if self.dropped and self._refusal:  # format 1 let some gains change whose sensitivity has no bound
            raise self._refusal
        for i, (name, one) in enumerate(self.filters.items()):
            one.steady = memory.get(f"steady {name}", np.zeros(0))
            if f"{i}.0" in memory:
                one.memory = [memory[f"{i}.{j}"].reshape(own.shape) for j, own in enumerate(one.memory)]
            else:
                one.restart(steps)
        if self._inflation and (self.dropped or f"{len(self.filters)}.0" in memory):
            count = sum(key.startswith(f"{len(self.filters)}.") for key in memory)
            arrays = [memory[f"{len(self.filters)}.{j}"] for j in range(count)]
            self._inflation.recall(arrays, memory.get("parts"), steps)
        elif self._inflation:
            self._inflation.restart(steps)

    def _before_the_noise(self, steps: range, present: Mapping[str, Mask]) -> RecordGains:
        """The filters before the noise decide the noise, and that decides the filters after it."""
        found = RecordGains({}, {}, {name: np.ones(len(steps)) for name in self._mechanisms})
        self._add([name for name in self.filters if name in self._early], steps, present, found)
        if self._inflation:
            found.inflation.update(self._inflation.advance(steps, present, found.terms))
        return found

    def _add(
        self, names: Sequence[str], steps: range, present: Mapping[str, Mask], found: RecordGains
    ) -> None:
        """Add these filters to what has been `found`, which may change their models."""
        raised = {Port(name, NOISE): factors[:, None] for name, factors in found.inflation.items()}
        for name in names:
            found.terms[name], variances = self.filters[name].advance(steps, present, found.terms, raised)
            found.variances.update(variances)
