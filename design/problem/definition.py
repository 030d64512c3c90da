"""The design problem that all solvers take: the agents, the metric and the privacy noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import EPS, Array, starts, transposed
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population


@dataclass(frozen=True, eq=False)
class Coupling:
    """The dynamics x+ = A x + w of agents that drive each other or share a disturbance, with Cov(w) = W.

    The state is that of the agents in order, and then any shared states, which no agent measures. These are the
    whole matrices, and replace the agents' own. `A` and `W` have one entry, or one for each step.
    """

    A: Sequence[Operator]
    W: Sequence[Operator]
    P0: Operator


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose D of sensitivity 1 so that the filter of `D premix y` plus noise has the least error.

    The noise has a standard deviation of `multiplier`. The metric is `constant` plus Tr(L S L'), where S is
    the covariance of the updated estimate: its steady state, or its mean over the steps 0..`horizon`.
    `weights` holds L, with axes (step, row, state) and one step if it does not vary.
    `given @ y` plus white noise of variance 1 reaches the filter as well.
    """

    population: Population
    weights: Array
    multiplier: float
    horizon: int | None = None
    constant: float = 0.0
    premix: Array | None = None
    given: Array | None = None
    coupling: Coupling | None = None

    @property
    def states(self) -> int:
        """The size of the whole state, shared states included."""
        return int(self.weights.shape[-1])

    @property
    def distinct_steps(self) -> int:
        """For how many steps the model is given: 1 if it is constant."""
        coupled = max(len(self.coupling.A), len(self.coupling.W)) if self.coupling else 1
        return min(max(self.population.steps, coupled), self.steps)

    @property
    def is_independent(self) -> bool:
        """Whether the agents meet only in D and in the metric."""
        return self.premix is None and self.given is None and self.coupling is None

    def matrix(self, name: str, step: int = 0) -> Operator:
        """The whole system's A, B, C, W, V or P0."""
        if self.coupling is None or name == "V":
            return self.population.matrix(name, step)
        if name in ("B", "C"):
            own = Operator.selection(np.arange(self.population.states.sum()), self.states)
            matrix = self.population.matrix(name, step)
            return matrix @ own if name == "C" else own.T @ matrix
        matrices = {"A": self.coupling.A, "W": self.coupling.W, "P0": [self.coupling.P0]}[name]
        return matrices[min(step, len(matrices) - 1)]

    @property
    def steps(self) -> int:
        """How many steps are scored; 1 in the steady state."""
        return 1 if self.horizon is None else self.horizon + 1

    @property
    def channels(self) -> int:
        """How many columns D has."""
        return int(self.population.measurements.sum()) if self.premix is None else len(self.premix)

    def released(self, D: Array) -> Array:
        """The matrix from the measurements to what is released."""
        return D if self.premix is None else D @ self.premix

    def sensitivity(self, D: Array) -> float:
        """The most by which one agent can move what D releases."""
        released, sizes = self.released(D), self.population.measurements
        first, largest = starts(sizes), 0.0
        for size in np.unique(sizes[sizes > 0]):
            agents = np.flatnonzero(sizes == size)
            blocks = released.T[first[agents, None] + np.arange(size)]
            blocks *= self.population.rho[agents, None, None]
            scale = float(np.abs(blocks).max(initial=0)) or 1.0
            blocks /= scale
            grams = blocks @ transposed(blocks)
            fresh = np.append(True, (grams[1:] != grams[:-1]).any(axis=(1, 2)))  # like agents stand in runs
            largest = max(largest, scale * float(np.sqrt(np.linalg.eigvalsh(grams[fresh]).max())))
        return largest

    def normalised(self, D: Array) -> Array:
        """D with a sensitivity that falls short of 1 by rounding alone. A zero D stays zero."""
        margin = 32 * EPS
        while (size := self.sensitivity(D)) > 0:
            D = D / (size * (1 + margin))
            if self.sensitivity(D) <= 1 - 16 * EPS:
                break
            margin *= 4
        return D


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        cure = "Pose one with filtering_problem or control_problem. For a diagram, use dpblocks.plan."
        raise InputError(f"expected a problem, found {type(problem).__name__}", cure=cure)
