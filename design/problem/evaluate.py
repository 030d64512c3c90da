"""The metric of a given D, from the same Kalman filter that a simulation uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import ModeError
from dpblocks.design.problem.definition import Problem, require_problem
from dpblocks.design.problem.merging import merged
from dpblocks.design.problem.validation import read_array, require_shape
from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.kalman.filter import FilterModel, horizon_filter, steady_filter
from dpblocks.theory.linalg.detectability import describe
from dpblocks.theory.linalg.operators import Operator


def evaluate(problem: Problem, D: ArrayLike) -> float:
    """The metric of any D, with noise sized by its own sensitivity."""
    require_problem(problem)
    matrix = read_array("D", D, 2)
    require_shape("D", matrix, None, problem.channels, "It has a column for each measurement of each agent.")
    smaller = merged(replace(problem, premix=problem.released(problem.normalised(matrix))))
    assert smaller.problem.premix is not None
    with naming_agents(problem, smaller.states, "D hides it", "Give D rows that tell the agents apart."):
        return problem.constant + filter_error(smaller.problem, smaller.problem.premix)


def filter_error(problem: Problem, released: Array | Operator) -> float:
    """The metric without its constant, when `released @ y` gets the noise for a sensitivity of 1."""
    mix = (released if isinstance(released, Operator) else Operator.of(released)) * (1 / problem.multiplier)
    mix = mix if problem.given is None else Operator.vstack([mix, Operator.of(problem.given)])
    models = []
    for step in range(problem.distinct_steps):
        A, C, W, V = (problem.matrix(name, step) for name in "ACWV")
        models.append(FilterModel(A, mix @ C, W, mix @ V @ mix.T + Operator.identity(mix.shape[0])))
    weights = [Operator.of(L) for L in problem.weights[: problem.steps]]
    if problem.horizon is None:
        return steady_filter(models[0]).error(weights, prior=False)
    models += models[-1:] * (problem.steps - len(models))
    weights += weights[-1:] * (problem.steps - len(weights))
    return horizon_filter(models, problem.matrix("P0")).error(weights, prior=False)


@contextmanager
def naming_agents(
    problem: Problem, states: Indices, reason: str, cure: str, lack: str = "detectable"
) -> Iterator[None]:
    """Restate a ModeError about a simplified problem, whose states stand for these of the problem."""
    try:
        yield
    except ModeError as error:
        state = int(states[error.state])
        agent = int(np.searchsorted(np.cumsum(problem.population.states), state, side="right"))
        who = f"agent {agent + 1}" if agent < len(problem.population) else "the shared state"
        raise ModeError(
            f"{who} is not {lack}: the metric depends on its mode with eigenvalue "
            f"{describe(complex(error.eigenvalue))}, which does not decay, and {reason}",
            eigenvalue=error.eigenvalue,
            state=state,
            cure=cure,
        ) from None
