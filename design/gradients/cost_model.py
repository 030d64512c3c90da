"""Which way to evaluate the metric, what it costs, and what is too large.

Costs are rough counts of multiplications, with an allowance for each call into NumPy. They depend on the problem
alone, never on a clock, so that the same problem always gives the same design.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.gradients.chandrasekhar import Chandrasekhar
from dpblocks.design.gradients.dense import DenseHorizon, DenseSteady
from dpblocks.design.gradients.galerkin import Galerkin
from dpblocks.design.gradients.galerkin_basis import basis_for, likely_poles
from dpblocks.design.gradients.objective import Evaluator
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.links import split_links
from dpblocks.design.problem.scaling import ScaledProblem, all_poles, poles, unstable_agents
from dpblocks.theory.arrays import Array
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SURELY_STABLE

CALL = 1e5  # what one call into NumPy costs
FEW_STATES = 40  # states, up to which the dense method needs no rival
MOST_STEADY_STATES = 200_000
MOST_DENSE_STATES = 2000
MOST_UNSTABLE_POLES = 1500  # distinct ones, each of which the Kalman filter must follow
CLOSE_POLES = 0.01
MOST_HELD_ENTRIES = 4e8  # held at once
MOST_COST = 1.5e12  # of one evaluation
ACCURACIES = (1e-4, 1e-6)  # of the Galerkin bases
ACCURACIES_BESIDE_EXACT = (1e-2, 1e-4)  # a hyperplane needs a finer basis than a value does

TOO_LARGE_CURE = (
    "Round the agents' numbers so that they fall into fewer kinds, since identical agents count as one; "
    "or give the aggregator a D of your own, such as a sum."
)


@dataclass(frozen=True, eq=False)
class Method:
    """A way to evaluate the metric, and the cost of one evaluation."""

    cost: float
    build: Callable[[], Evaluator]
    basis_size: int | None = None  # for Galerkin's method

    @cached_property
    def evaluator(self) -> Evaluator:
        return self.build()


def most_sharing(scaled: ScaledProblem) -> int:
    """The largest number of unstable poles that lie close together."""
    values, counts = np.unique(_unstable_poles(scaled.population).round(4), return_counts=True)
    return max((int(counts[np.abs(values - value) < CLOSE_POLES].sum()) for value in values), default=0)


def first_rows(scaled: ScaledProblem) -> int:
    """How many rows the search starts with. It adds more if it needs them."""
    columns, rank = scaled.blocks.columns, scaled.weights.shape[1]
    # A descent can tell agents that share an unstable pole apart only by a row each.
    rows = 6 + 4 * rank + 2 * scaled.blocks.largest + min(most_sharing(scaled), int(scaled.unstable.sum()))
    return columns if columns <= 1.25 * rows else rows


def step_cost(scaled: ScaledProblem, rows: int) -> float:
    """The cost of a step of the search, apart from evaluating the metric."""
    return 100 * CALL * len(scaled.blocks.runs) + scaled.measurements * rows * (10 * rows + 2000)


def refuse_if_vast(problem: Problem) -> None:
    """Refuse, from the sizes alone, a merged problem that no method could hold."""
    population = problem.population
    states = int(max(problem.states, population.measurements.sum()))
    if problem.horizon is not None:
        most = min(MOST_DENSE_STATES, int(np.sqrt(MOST_HELD_ENTRIES / problem.steps / 4)))
        where = f"over a horizon of {problem.horizon:,}"
    elif problem.premix is not None or problem.given is not None:
        most, where = MOST_DENSE_STATES, "beside another aggregator or mechanism"
    elif problem.coupling is not None and problem.states > MOST_DENSE_STATES and not split_links(problem):
        most, where = MOST_DENSE_STATES, "for agents with so many links between them"
    else:
        most, where = MOST_STEADY_STATES, "in the steady state"
    if states > most:
        cause = (
            f"the distinct agents have {states:,} states or measurements, and the limit {where} is {most:,}"
        )
        shorter = "" if problem.horizon is None else " The steady state, with no horizon, allows far more."
        raise InputError(f"too large to design: {cause}", cure=TOO_LARGE_CURE + shorter)
    if problem.horizon is None and states > MOST_UNSTABLE_POLES:
        unstable = len(np.unique(_unstable_poles(population).round(6)))
        if unstable > MOST_UNSTABLE_POLES:
            cause = f"the agents have {unstable:,} different poles that are not stable"
            raise InputError(
                f"too large to design: {cause}, and the limit is {MOST_UNSTABLE_POLES:,}", cure=TOO_LARGE_CURE
            )


def methods_for(scaled: ScaledProblem) -> list[Method]:
    """The methods to try, cheapest first. Each takes over if the one before it can get no further."""
    N, p, rows = scaled.states, scaled.measurements, first_rows(scaled)
    if scaled.horizon is not None:
        step = 40 * CALL + N**2 * (16 * rows + 1500)
        methods = [Method(len(scaled.weights) * step, partial(DenseHorizon, scaled))]
    else:
        dense = Method(400 * CALL + 200 * N**3 + 4 * p**2 * N, partial(DenseSteady, scaled))
        methods = [dense] if max(N, p) <= MOST_DENSE_STATES else []
        if N > FEW_STATES and len(scaled.population) > 1:
            rows += int(scaled.unstable.sum())  # those of the regularization
            methods += _chandrasekhar(scaled, rows, dense.cost if methods else MOST_COST)
            methods += _galerkin(scaled, rows, min(methods, key=lambda method: method.cost, default=None))
    return sorted((method for method in methods if method.cost <= MOST_COST), key=lambda method: method.cost)


def _chandrasekhar(scaled: ScaledProblem, q: int, most: float) -> list[Method]:
    N, r, groups = scaled.states, scaled.weights.shape[1], scaled.population.groups
    linked = sum(len(links[0].right) for links in scaled.links.values())
    unstable = _unstable_states(scaled.population) + linked
    moduli = np.abs(np.concatenate([poles(group).ravel() for group in groups if group.C.size]))
    # The filter is no slower than the slowest stable mode, or than an unstable one reflected. A marginal one
    # is quickened by being measured.
    moduli = np.minimum(moduli, 1 / np.maximum(moduli, 1))
    steps = 14 / -np.log(np.clip(np.where(moduli > SURELY_STABLE, 0.98, moduli).max(), 0.5, None))
    step = (
        30 * CALL * len(groups) + N * ((q + unstable) * (2 * q + unstable + 100) + r * (8 * q + 500)) + q**3
    )
    most_steps = int(min(10 * most / step, MOST_HELD_ENTRIES / (8 * r * N)))
    return [Method(steps * step, partial(Chandrasekhar, scaled, most_steps))] if steps < most_steps else []


def _galerkin(scaled: ScaledProblem, q: int, exact: Method | None) -> list[Method]:
    """A method for each accuracy. With unstable modes, the bound of each round needs the exact method as well."""
    N, p, r, population = scaled.states, scaled.measurements, scaled.weights.shape[1], scaled.population
    unstable, methods = int(scaled.unstable.sum()), []
    if scaled.links or (unstable and (exact is None or q**3 > exact.cost)):
        return []
    candidates = likely_poles(scaled)
    for accuracy in ACCURACIES_BESIDE_EXACT if unstable else ACCURACIES:
        if (basis := basis_for(candidates, accuracy)) is None:
            break
        m, held = len(basis), np.sum((population.states + population.measurements) ** 2)
        cost = (
            10 * m * CALL * len(population.groups) + m * p * q * (2 * q + 4 * m * r + 100) + (m * q) ** 3 / 2
        )
        cost += (150 + 4 * _unstable_states(population)) * (m * q) ** 2
        if 4 * (m * q) ** 2 + m * held + 4 * m * r * N < MOST_HELD_ENTRIES:
            own = exact if unstable else None
            build = partial(Galerkin, scaled, basis, own.evaluator if own else None)
            methods.append(Method(cost + (own.cost / 10 if own else 0), build, m))
    return methods


def _unstable_states(population: Population) -> int:
    return sum(int(unstable_agents(group).sum()) * group.A.shape[-1] for group in population.groups)


def _unstable_poles(population: Population) -> Array:
    values = all_poles(population)
    return values[np.abs(values) > SURELY_STABLE]
