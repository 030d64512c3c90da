"""What a block is given as it runs: its first state, any signal fixed in advance, and the arguments of one step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dpblocks.blocks.terms import KNOWN, NOISE, STATE, Terms
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class Initial:
    """The state at step 0: `mean`, plus any square-root factor `spread` times standard normal draws."""

    mean: Array
    spread: Operator | None = None


@dataclass(frozen=True)
class Known:
    """A signal fixed in advance: its `values` at some steps, one row each, and its `final` value if it settles.

    One that only repeats the known signals of other blocks, as a filter's does, names them as its `sources`.
    """

    width: int
    values: Callable[[Indices], Array]
    final: Array | None = None
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class Moment:
    """The arguments of a block at step `t`. Arrays have shape (runs, channels), and must not be written to.

    `output` gets the inputs that feed through to the port; `update` gets them all. Both get the same `noise`.
    On recorded data, `present` marks the channels of y that were measured, for each Agent block that lacks any.
    Likewise `idle` marks those of agents that are out of service. They read zero, and are not missing.
    `inflation` has the factor on each mechanism's sigma that is not as designed. If any source is given live values,
    `live` has every block's `known` signal.
    """

    t: int
    state: Array
    inputs: Mapping[str, Array]
    noise: Array
    prepared: Any = None
    terms: Terms | None = None
    known: Array | None = None
    present: Mapping[str, Mask] = field(default_factory=dict)
    inflation: Mapping[str, float] = field(default_factory=dict)
    live: Mapping[str, Array] = field(default_factory=dict)
    idle: Mapping[str, Mask] = field(default_factory=dict)

    @property
    def input(self) -> Array:
        """The signal at the port `in`."""
        return self.inputs["in"]

    def linear(self, target: str) -> Array:
        """An output port or the next STATE, by the block's matrices."""
        values = {STATE: self.state, NOISE: self.noise, KNOWN: self.known, **self.inputs}
        terms = (self.terms or {}).items()
        parts = [matrix.apply(np.asarray(values[source])) for (to, source), matrix in terms if to == target]
        total = sum(parts[1:], parts[0])
        return np.broadcast_to(total, (len(self.state), total.shape[1]))


def joined_initial(firsts: Sequence[Initial]) -> tuple[Array, Operator]:
    """The mean of some initial states, stacked, and a square-root factor of their covariance."""
    mean = np.concatenate([np.zeros(0), *(first.mean for first in firsts)])
    columns, row = [Operator.zeros(len(mean), 0)], 0
    for first in firsts:
        if first.spread:
            columns.append(Operator.selection(row + np.arange(len(first.mean)), len(mean)).T @ first.spread)
        row += len(first.mean)
    return mean, Operator.hstack(columns)


def side_by_side(signals: Mapping[str, Known | None]) -> Known | None:
    """The known signals of some blocks, by name, as one."""
    given = {name: signal for name, signal in signals.items() if signal}
    if not given:
        return None
    finals = [signal.final for signal in given.values() if signal.final is not None]
    final = np.concatenate(finals) if len(finals) == len(given) else None
    width = sum(signal.width for signal in given.values())
    return Known(width, partial(_stacked_values, list(given.values())), final, tuple(given))


def _stacked_values(signals: Sequence[Known], steps: Indices) -> Array:
    return np.hstack([signal.values(steps) for signal in signals])
