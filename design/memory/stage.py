"""A first stage with memory as a state-space system, and the Kalman filter of the agents behind it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import Filter, FilterModel, horizon_filter, steady_filter
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.induced_norm import input_gains
from dpblocks.theory.tolerances import SOLVER_ROUNDING

LONGEST_RESPONSE = 2**15  # lags


@dataclass(frozen=True, eq=False)
class Stage:
    """s+ = A s + B in, out = C s + D in, from s = 0. Its input is what the problem's D would multiply."""

    A: Array
    B: Array
    C: Array
    D: Array

    @staticmethod
    def static(D: Array) -> Stage:
        return Stage(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @staticmethod
    def of(M: Array, order: int, scale: float = 1.0) -> Stage:
        """The stage whose system matrix is M = [[A, B], [C, D]], with its output scaled."""
        return Stage(
            M[:order, :order], M[:order, order:], scale * M[order:, :order], scale * M[order:, order:]
        )

    def times(self, mix: Array) -> Stage:
        """This stage, followed by a matrix."""
        return Stage(self.A, self.B, mix @ self.C, mix @ self.D)


class Lag(NamedTuple):
    """How the weighted error of the estimate depends on an earlier step's process noise, and on its measurement noise.

    The second is minus the estimator's impulse response. Both have a row for each row of L.
    """

    state: Array
    innovation: Array


@dataclass(frozen=True, eq=False)
class StageFilter:
    """A stage's metric without its constant, and the filter that gives it. The agents' states come first."""

    stage: Stage
    value: float
    models: list[FilterModel]
    weights: list[Operator]
    filter: Filter

    def lags(self, most_rows: int | None = None) -> Iterator[Lag]:
        """The adjoint of the error's dynamics, from lag 0 until it has died out.

        Under a horizon it starts at the last step that counts. Rows of L past `most_rows` are mixed at random.
        """
        last = max((t for t, L in enumerate(self.weights) if L.squared_norm()), default=0)
        L = self.weights[last]
        if most_rows and L.shape[0] > most_rows:
            L = Operator.of(np.random.default_rng(0).normal(size=(most_rows, L.shape[0]))) @ L
        backward = [
            (model.A.T, model.C.T, gains.gain.T, gains.noise_gain and gains.noise_gain.T)
            for model, gains in zip(self.models[: last + 1], self.filter.steps, strict=False)
        ][::-1]
        on_next, energies = np.zeros(L.shape), []
        for lag in range(LONGEST_RESPONSE if len(self.models) == 1 else len(backward)):
            At, Ct, gain, noise_gain = backward[lag % len(backward)]
            on_updated = At.apply(on_next) if lag else L.dense()
            on_innovation = -gain.apply(on_updated) - (noise_gain.apply(on_next) if noise_gain else 0)
            yield Lag(on_next, on_innovation)
            on_next = on_updated + Ct.apply(on_innovation)
            energies.append(np.vdot(on_innovation, on_innovation))
            if lag % 64 == 63 and np.sum(energies[3 * lag // 4 :]) <= SOLVER_ROUNDING * np.sum(energies):
                return


def normalised(problem: Problem, stage: Stage) -> Stage:
    """The stage, scaled to a sensitivity of 1 under the events adjacency."""
    system = System(
        *map(Operator.of, (stage.A, problem.released(stage.B), stage.C, problem.released(stage.D)))
    )
    steps = None if problem.horizon is None else problem.steps
    gains = input_gains([system], problem.population.measurements, steps, "events")
    return stage.times(np.eye(len(stage.D)) / (gains * problem.population.rho).max())


def evaluated(problem: Problem, stage: Stage) -> StageFilter:
    """Solve the Riccati equation of the agents and a stage of sensitivity 1, as a diagram's filter does."""
    order = len(stage.A)
    given = np.zeros((0, problem.released(stage.D).shape[1])) if problem.given is None else problem.given
    from_y = Operator.of(np.vstack([problem.released(stage.D) / problem.multiplier, given]))
    from_s = Operator.of(np.vstack([stage.C / problem.multiplier, np.zeros((len(given), order))]))
    # Rows of the identity that pick out the agents' states, and the stage's.
    x, s = (
        Operator.selection(part, problem.states + order)
        for part in np.split(np.arange(problem.states + order), [problem.states])
    )
    into_s, own = s.T @ Operator.of(problem.released(stage.B)), s.T @ Operator.of(stage.A) @ s
    models = []
    for step in range(problem.distinct_steps):
        A, C, W, V = (problem.matrix(name, step) for name in "ACWV")
        models.append(
            FilterModel(
                x.T @ A @ x + into_s @ C @ x + own,
                from_y @ C @ x + from_s @ s,
                x.T @ W @ x + into_s @ V @ into_s.T,
                from_y @ V @ from_y.T + Operator.identity(from_y.shape[0]),
                into_s @ V @ from_y.T if order else None,
            )
        )
    weights = [Operator.of(L) @ x for L in problem.weights[: problem.steps]]
    models += models[-1:] * (problem.steps - len(models))
    weights += weights[-1:] * (problem.steps - len(weights))
    if problem.horizon is None:
        found = steady_filter(models[0])
    else:
        found = horizon_filter(models, x.T @ problem.matrix("P0") @ x)
    return StageFilter(stage, found.error(weights, prior=False), models, weights, found)
