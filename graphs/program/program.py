"""A designed diagram at full size, ready to step. It holds only data, so it can be sent to a worker."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpblocks.blocks.block import Block, Initial, Known, Moment, Terms
from dpblocks.graphs.program.interconnect import Form, Network, at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Part:
    """A block, sized and designed.

    `widths` covers its ports, STATE, NOISE (draws a step) and KNOWN. If `is_linear`, `terms` are all that it
    does; otherwise they are None, or an approximation that its own code may use.
    """

    block: Block
    widths: Mapping[str, int]
    initial: Initial
    terms: Sequence[Terms] | None
    is_linear: bool
    known: Known | None
    prepared: Any
    present: Mapping[str, Mask] = field(default_factory=dict)  # see `Moment`

    def feedthrough(self, output: str) -> tuple[str, ...]:
        """The wired inputs that `Block.output` needs for this port."""
        if not self.is_linear or self.terms is None:
            return tuple(port for port in self.block.feedthrough(output) if port in self.widths)
        used = {source for terms in self.terms for target, source in terms if target == output}
        return tuple(port for port in self.block.inputs if port in used)

    @property
    def initial_draws(self) -> int:
        return self.initial.spread.shape[1] if self.initial.spread else 0

    def start(self, draws: Array) -> Array:
        """The state at step 0, given standard normal draws of shape (runs, initial_draws)."""
        mean = np.tile(self.initial.mean, (len(draws), 1))
        return mean + self.initial.spread.apply(draws) if self.initial.spread else mean

    def moment(self, t: int, state: Array, inputs: Mapping[str, Array], noise: Array) -> Moment:
        """The argument of `Block.output` and `Block.update`."""
        terms = at_step(self.terms, t) if self.terms else None
        known = self.known.values(np.array([t])) if self.known else None
        return Moment(t, state, inputs, noise, self.prepared, terms, known, self.present)


@dataclass(frozen=True, eq=False)
class Probe:
    """A linear function of outputs: one form, or one for each step of the horizon."""

    width: int
    steps: Sequence[Form]

    @property
    def ports(self) -> list[Port]:
        return list(dict.fromkeys(port for form in self.steps for port in form))

    def read(self, t: int, signals: Mapping[Port, Array], runs: int) -> Array:
        parts = (matrix.apply(signals[port]) for port, matrix in at_step(self.steps, t).items())
        return sum(parts, np.zeros((runs, self.width)))


@dataclass(frozen=True, eq=False)
class Program:
    """The parts, the order of their outputs within a step, and how to score them.

    A run's metric is the mean, over the scored steps, of the squared length of `residual`. `traces` are the
    signals that a plot shows, by the names that the `Metric` gives them.
    """

    wiring: Wiring
    parts: Mapping[str, Part]
    order: Sequence[Port]
    horizon: int | None
    residual: Probe | None
    traces: Mapping[str, Probe]

    def width(self, port: Port) -> int:
        return self.parts[port.block].widths[port.name]

    @property
    def network(self) -> Network:
        """For composing the linear parts."""
        return Network(self.wiring, lambda name: self.parts[name].terms or (), self.width)
