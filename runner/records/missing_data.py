"""Fits the publishing half of a diagram, the blocks from y to what is published, to a record with gaps.

An agent that lacks any of its measurements is dropped for that step, and its y reads zero, which cannot raise the
sensitivity of a fixed path. The filters are told, and `FilterGains` gives the Kalman filters their gains.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.blocks.estimator import FilterBlock
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind, reached_by_agents, sigma_of
from dpblocks.runner.records.filter_gains import FilterGains
from dpblocks.runner.records.time_block import (
    MOST_STATES,
    TimeBlock,
    terms_over_steps,
)
from dpblocks.theory.arrays import Array, Mask, starts

COARSEST = 0.01  # the spacing of the floats around a signal, in sigmas of its noise
BLOCK_VALUES = 1 << 20  # computed for one time block, which bounds the memory
LONGEST_BLOCK = 4096  # steps
OPERATOR_WIDTH = (
    16  # values allowed for each state of a large filter, whose matrices are sparse or of low rank
)


class Adapter:
    """`half` has the blocks from y to what is published, and computes the outputs in `logged` besides.

    `sigmas` has the designed noise of its mechanisms, and `filters` the Kalman filters whose gains adapt.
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
        self.gains = FilterGains(plan, self.half, self._owners)
        self.filters, self.errors = self.gains.filters, self.gains.errors

    @cached_property
    def components(self) -> list[list[str]]:
        """The blocks after the agents, by strongly connected component, each after those that feed it."""
        names = (name for name in self.half.parts if name not in self.plan.rosters)
        condensed = nx.condensation(nx.DiGraph(self.half.wiring.graph.subgraph(names)))
        return [sorted(condensed.nodes[node]["members"]) for node in nx.topological_sort(condensed)]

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
        is_large = any(self.half.parts[name].widths[STATE] > MOST_STATES for name in self.filters)
        per_step = runs * (linear + widths) + linear * min(
            linear, OPERATOR_WIDTH if is_large else MOST_STATES
        )
        return min(max(BLOCK_VALUES // per_step, 2), LONGEST_BLOCK)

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
        gains = self.gains.advance(steps, absent, present)
        pieces = np.split(y, np.cumsum([len(owners) for owners in self._owners.values()])[:-1], axis=1)
        measured = {
            Port(name, "y"): np.where(mask, piece, 0)
            for (name, mask), piece in zip(present.items(), pieces, strict=True)
        }
        return TimeBlock(steps, measured, present, terms | gains.terms, gains.inflation, gains.variances)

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

    def _require_gaps_are_handled(self, present: Mapping[str, Mask]) -> None:
        lacking = {name for name, mask in present.items() if not mask.all()}
        for name, part in self.half.parts.items():
            is_unaware = isinstance(part.block, FilterBlock) and not part.block.reads_gaps
            if (
                lacking
                and is_unaware
                and name not in self.filters
                and lacking & behind(self.half, self.plan.wiring.feeding(name)).parts.keys()
            ):
                raise InputError(
                    f"a measurement is missing, and '{name}' would take it for a zero",
                    cure="Have its class heed 'step.present' and set 'reads_gaps = True', or use a KalmanFilter.",
                    place=self.plan.wiring.place("blocks", name),
                )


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
