"""The `Site` where a block asks for its sizes and its design, and what an estimator is told there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from dpblocks.blocks.moment import Initial, Known, Moment
from dpblocks.blocks.terms import Terms
from dpblocks.theory.arrays import Array, Indices

if TYPE_CHECKING:
    from dpblocks.blocks.channels import Channels, Fold
    from dpblocks.blocks.parameters.matrices import Scope
    from dpblocks.blocks.signal_matrices import SignalMatrix
    from dpblocks.theory.adaptive.filter import NoisyInput
    from dpblocks.theory.population import Population


class Site(Protocol):
    """A block's place in a diagram. The designed values come from passes over the whole graph."""

    @property
    def scope(self) -> Scope: ...

    def layout(self, port: str = "in") -> Channels:
        """The channels at one of this block's ports, or of its STATE or NOISE."""

    def width(self, port: str = "in") -> int:
        """The number of those channels."""

    def sized_input(self) -> Channels:
        """The channels of any input whose size does not depend on this block's own."""

    def population(self) -> tuple[Population, Fold]:
        """An Agent block's agents, one for each slot of its fold."""

    def aggregation(self) -> SignalMatrix:
        """An Aggregator's designed matrix, with any individual channels."""

    def aggregation_memory(self) -> Terms:
        """The terms of this Aggregator's designed filter that involve its state; none if it has no state."""

    def sigma(self) -> Array:
        """A mechanism's noise, for each folded channel."""

    def estimated(self, output: str = "estimate") -> Channels:
        """The states that this filter estimates."""

    def model(self, step: int = 0) -> LinearModel:
        """The linear system behind this estimator's input. It varies with the step only under a horizon."""

    def sources(self) -> Known | None:
        """The known signals that act on that system."""

    def noisy_input(self) -> NoisyInput:
        """The privacy noise on this block's input, and the matrix from the agents' y to it."""

    def estimator(self) -> Realisation:
        """A filter's terms or code, as designed for its model."""

    def regulator_widths(self) -> tuple[int, int]:
        """How many controls this regulator sets, and how many outputs it tracks."""

    def actuator(self) -> tuple[Array, Array]:
        """The first state and the input matrix of the actuator that a regulator's gains allow for; empty if none."""

    def control_law(self) -> Sequence[Terms]:
        """A regulator's optimal control law."""


@dataclass(frozen=True)
class LinearModel:
    """The linear system behind an estimator's input, as dense arrays.

        x(t+1) = A x + B u + E k + w        in = C x + D u + F k + v

    w and v have covariances W and V, and `cross` is E[w v']. V includes the privacy noise. The first state has
    mean x0 and covariance P0. u is the signal at the port `u`, and k holds the sources upstream (`step.known`).
    x holds the state of every block upstream; `agents` lists the entries that are the agents' states.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    F: Array
    W: Array
    V: Array
    cross: Array
    x0: Array
    P0: Array
    agents: Indices

    def measurement(self, x: Array, step: Moment) -> Array:
        """C x + D u + F k, for states of shape (runs, states)."""
        return x @ self.C.T + _known_part(self.D, self.F, step)

    def next_state(self, x: Array, step: Moment) -> Array:
        """A x + B u + E k, for states of shape (runs, states)."""
        return x @ self.A.T + _known_part(self.B, self.E, step)


def _known_part(from_u: Array, from_sources: Array, step: Moment) -> Array:
    total = np.zeros((1, len(from_u)))
    if from_u.any():
        total = total + step.inputs["u"] @ from_u.T
    if from_sources.any():
        total = total + np.asarray(step.known) @ from_sources.T
    return total


class FilterCode(Protocol):
    """Steps a filter whose gain is worked out as it runs."""

    def output(self, step: Moment, port: str) -> Array: ...

    def update(self, step: Moment) -> Array: ...

    def error_variances(self, step: Moment, port: str, L: Array) -> Array | None: ...


@dataclass(frozen=True)
class Realisation:
    """A designed filter. If it has `code`, that steps it, and any `terms` are those that it tends to."""

    terms: Sequence[Terms] | None
    states: Channels
    initial: Initial
    known: Known | None
    code: FilterCode | None = None
