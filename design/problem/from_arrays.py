"""The paper's filtering and control problems, posed on plain arrays."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import InputError
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import naming_agents
from dpblocks.design.problem.validation import (
    Agents,
    read_array,
    read_coupling,
    read_covariance,
    read_population,
    require_shape,
    require_steps,
)
from dpblocks.theory.arrays import Array
from dpblocks.theory.gaussian_dp import Privacy
from dpblocks.theory.kalman.lqr import horizon_regulator, lqg_constant, steady_regulator
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population, joined

MOST_WEIGHED_STATES = 5000  # under a dense Q


def filtering_problem(
    agents: Agents,
    L: ArrayLike,
    privacy: Privacy,
    *,
    horizon: int | None = None,
    coupling: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem of estimating L x with the least mean square error. L may have a leading axis of steps.

    `coupling` adds its `A` to the dynamics, and its `G` times white noise to the process noise.
    """
    problem = _unweighted(read_population(agents, horizon), privacy, horizon, coupling)
    weights = read_array("L", L, 3)
    require_shape("L", weights, None, problem.states, "It has a column for each state of each agent.")
    require_steps("L", weights, horizon)
    return replace(problem, weights=weights)


def control_problem(
    agents: Agents,
    Q: ArrayLike,
    R: ArrayLike,
    privacy: Privacy,
    *,
    horizon: int | None = None,
    Q_final: ArrayLike | None = None,
    coupling: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem of control with the least mean of x'Qx + u'Ru. Q and R may have a leading axis of steps."""
    problem = _unweighted(_with_common_input(read_population(agents, horizon)), privacy, horizon, coupling)
    size, inputs = problem.states, problem.population.groups[0].B.shape[-1]
    if size > MOST_WEIGHED_STATES:
        cause = f"Q would weigh {size:,} states, and the limit on plain arrays is {MOST_WEIGHED_STATES:,}"
        raise InputError(cause, cure="Use a diagram, whose LQRGain takes Q as {square_of: M}.")
    Qs, Rs = read_covariance("Q", Q, 3, size), read_covariance("R", R, 3, inputs)
    require_steps("Q", Qs, horizon)
    require_steps("R", Rs, horizon)
    try:
        np.linalg.cholesky(Rs)
    except np.linalg.LinAlgError:
        raise InputError("R must be positive definite") from None
    if Q_final is not None and horizon is None:
        raise InputError("Q_final needs a horizon")
    if horizon is None:
        return _steady(problem, Qs[0], Rs[0])
    return _on_horizon(
        problem, Qs, Rs, Qs[-1] if Q_final is None else read_covariance("Q_final", Q_final, 2, size)
    )


def _steady(problem: Problem, Q: Array, R: Array) -> Problem:
    cure = "Let the input reach that mode, leave it out of Q, or set a horizon."
    with naming_agents(problem, np.arange(len(Q)), "the input cannot control it", cure, lack="stabilisable"):
        regulator = steady_regulator(problem.matrix("A"), problem.matrix("B"), _root(Q), R)
    weights = regulator.error_weights[0].dense()[None]
    return replace(problem, weights=weights, constant=lqg_constant(regulator, [_factor(problem, "W")]))


def _on_horizon(problem: Problem, Qs: Array, Rs: Array, Q_final: Array) -> Problem:
    steps, given = problem.steps, problem.distinct_steps

    def by_step(make: Callable[[int], Operator], given: int) -> list[Operator]:
        return [make(step) for step in range(given)] * (steps // given)

    As = by_step(lambda step: problem.matrix("A", step), given)
    Bs = by_step(lambda step: problem.matrix("B", step), given)
    noises = by_step(lambda step: _factor(problem, "W", step), given)
    roots = [*by_step(lambda step: _root(Qs[step]), len(Qs))[:-1], _root(Q_final)]
    regulator = horizon_regulator(As, Bs, roots, list(Rs) * (steps // len(Rs)))
    x0 = np.pad(problem.population.x0, (0, problem.states - len(problem.population.x0)))
    constant = lqg_constant(regulator, noises, (x0, _factor(problem, "P0")))
    weights = np.stack([weight.dense() for weight in regulator.error_weights])
    return replace(problem, weights=weights, constant=constant)


def _factor(problem: Problem, name: str, step: int = 0) -> Operator:
    """A square-root factor of the whole W or P0."""
    if problem.coupling is None:
        return problem.population.root(name, step)
    return _root(problem.matrix(name, step).dense()).T


def _root(Q: Array) -> Operator:
    """A factor of Q with as few rows as its rank."""
    from scipy.linalg.lapack import dpstrf

    size = np.sqrt(np.maximum(np.diag(Q), 0))
    scale = np.where(size > 0, size, 1)
    factor, pivots, rank, _ = dpstrf(Q / np.outer(scale, scale))
    root = np.zeros((max(rank, 1), len(Q)))
    root[:rank, pivots - 1] = np.triu(factor)[:rank]
    return Operator.of(root * size)


def _with_common_input(population: Population) -> Population:
    """The population, with a B of zeros for the agents that have none."""
    widths = {group.B.shape[-1] for group in population.groups} - {0}
    if len(widths) != 1:
        cause = "the agents' B differ in their columns" if widths else "no agent has a B"
        raise InputError(
            cause, cure="All agents hear one input u, and B has a column for each of its entries."
        )
    inputs = widths.pop()
    return joined(
        [
            group if group.B.size else replace(group, B=np.zeros((*group.B.shape[:-1], inputs)))
            for group in population.groups
        ]
    )


def _unweighted(
    population: Population, privacy: Privacy, horizon: int | None, coupling: Mapping[str, Any] | None
) -> Problem:
    if not isinstance(privacy, Privacy):
        raise InputError(f"privacy must be a dpblocks.Privacy(epsilon, delta), not {privacy!r:.60}")
    whole = None if coupling is None else read_coupling(population, coupling)
    states = int(population.states.sum()) if whole is None else whole.P0.shape[0]
    return Problem(population, np.zeros((1, 1, states)), privacy.multiplier, horizon, coupling=whole)
