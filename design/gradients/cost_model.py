"""Which way to evaluate the metric, what it costs, and what is too large.

Costs are rough counts of multiplications, with an allowance for each call into NumPy. They depend on the problem
alone, never on a clock, so that the same problem always gives the same design.
"""

from __future__ import annotations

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
from dpblocks.design.problem.scaling import ScaledProblem, lasting_agents, poles
from dpblocks.theory.linalg.detectability import NEARLY_LASTING
from dpblocks.theory.population import Population

CALL = 1e5  # what one call into NumPy costs
SMALL = 40  # states, up to which the dense path needs no rival
MOST_STATES = 200_000
MOST_DENSE_STATES = 2000
MOST_LASTING_STATES = 1500
MOST_ENTRIES = 4e8  # held at once
MOST_COST = 1.5e12  # of one evaluation
ACCURACIES = (1e-4, 1e-6)  # of the Galerkin bases
ACCURACIES_BESIDE_EXACT = (1e-2, 1e-4)  # a plane needs a finer basis than a value does

_SMALLER = (
    "Round the agents' numbers so that they fall into fewer kinds, since identical agents count as one; "
    "or give the aggregator a D of your own, such as a sum."
)


@dataclass(frozen=True, eq=False)
class Method:
    """A way to evaluate the metric, and the cost of one evaluation."""

    cost: float
    build: Callable[[], Evaluator]

    @cached_property
    def evaluator(self) -> Evaluator:
        return self.build()


def first_rows(plant: ScaledProblem) -> int:
    """How many rows the search starts with. It adds more if it needs them."""
    columns, rank = plant.blocks.columns, plant.weights.shape[1]
    # Agents that share a pole that does not decay can be told apart only by a row each.
    lasting = np.concatenate([poles(group).ravel() for group in plant.population.groups])
    lasting = lasting[np.abs(lasting) > NEARLY_LASTING]
    sharing = (np.abs(lasting - lasting[:, None]) < 0.01).sum(axis=1).max(initial=0)
    rows = 6 + 4 * rank + 2 * plant.blocks.largest + int(min(sharing, plant.lasting.sum()))
    return columns if columns <= 1.25 * rows else rows


def step_cost(plant: ScaledProblem, rows: int) -> float:
    """The cost of a step of the search, apart from evaluating the metric."""
    return 100 * CALL * len(plant.blocks.runs) + plant.measurements * rows * (10 * rows + 2000)


def refuse_if_vast(problem: Problem) -> None:
    """Refuse, from the sizes alone, a merged problem that no path could hold."""
    population = problem.population
    states = int(max(problem.states, population.measurements.sum()))
    if problem.horizon is not None:
        most = min(MOST_DENSE_STATES, int(np.sqrt(MOST_ENTRIES / problem.steps / 4)))
        where = f"over a horizon of {problem.horizon:,}"
    elif problem.premix is not None or problem.given is not None:
        most, where = MOST_DENSE_STATES, "beside another aggregator or mechanism"
    elif problem.coupling is not None:
        most, where = MOST_DENSE_STATES, "for coupled agents"
    else:
        most, where = MOST_STATES, "in the steady state"
    if states > most:
        cause = (
            f"the distinct agents have {states:,} states or measurements, and the limit {where} is {most:,}"
        )
        shorter = "" if problem.horizon is None else " The steady state, with no horizon, allows far more."
        raise InputError(f"too large to design: {cause}", cure=_SMALLER + shorter)
    lasting = _lasting_states(population)
    if problem.horizon is None and lasting > MOST_LASTING_STATES:
        cause = f"the distinct agents that are not stable have {lasting:,} states"
        raise InputError(
            f"too large to design: {cause}, and the limit is {MOST_LASTING_STATES:,}", cure=_SMALLER
        )


def paths_for(plant: ScaledProblem) -> list[Method]:
    """The paths to try, cheapest first. Each takes over if the one before it can get no further."""
    N, p, rows = plant.states, plant.measurements, first_rows(plant)
    if plant.horizon is not None:
        step = 40 * CALL + N**2 * (16 * rows + 1500)
        paths = [Method(len(plant.weights) * step, partial(DenseHorizon, plant))]
    else:
        dense = Method(400 * CALL + 200 * N**3 + 4 * p**2 * N, partial(DenseSteady, plant))
        paths = [dense] if max(N, p) <= MOST_DENSE_STATES else []
        if N > SMALL and len(plant.population) > 1:
            rows += int(plant.lasting.sum())  # those of the leak
            paths += _chandrasekhar(plant, rows, dense.cost if paths else MOST_COST)
            paths += _galerkin(plant, rows, min(paths, key=lambda path: path.cost, default=None))
    paths = sorted((path for path in paths if path.cost <= MOST_COST), key=lambda path: path.cost)
    if not paths:
        cause = f"{N:,} states that are slow or unstable, with a metric of {plant.weights.shape[1]:,} rows"
        raise InputError(f"too large to design: the distinct agents have {cause}", cure=_SMALLER)
    return paths


def _chandrasekhar(plant: ScaledProblem, q: int, most: float) -> list[Method]:
    N, r, groups = plant.states, plant.weights.shape[1], plant.population.groups
    lasting = _lasting_states(plant.population)
    moduli = np.abs(np.concatenate([poles(group).ravel() for group in groups]))
    # The filter is no slower than the slowest stable mode, or than an unstable one reflected. A marginal one
    # is quickened by being measured.
    moduli = np.minimum(moduli, 1 / np.maximum(moduli, 1))
    steps = 14 / -np.log(np.clip(np.where(moduli > 1 - 1e-6, 0.98, moduli).max(), 0.5, None))
    step = 30 * CALL * len(groups) + N * ((q + lasting) * (2 * q + lasting + 100) + r * (8 * q + 500)) + q**3
    most_steps = int(min(10 * most / step, MOST_ENTRIES / (8 * r * N)))
    return [Method(steps * step, partial(Chandrasekhar, plant, most_steps))] if steps < most_steps else []


def _galerkin(plant: ScaledProblem, q: int, exact: Method | None) -> list[Method]:
    """A path for each accuracy. With lasting modes, the bound of each round needs the exact path as well."""
    N, p, r, population = plant.states, plant.measurements, plant.weights.shape[1], plant.population
    lasting, paths = int(plant.lasting.sum()), []
    if lasting and (exact is None or q**3 > exact.cost):
        return []
    candidates = likely_poles(plant)
    for accuracy in ACCURACIES_BESIDE_EXACT if lasting else ACCURACIES:
        if (basis := basis_for(candidates, accuracy)) is None:
            break
        m, held = len(basis), np.sum((population.states + population.measurements) ** 2)
        cost = (
            10 * m * CALL * len(population.groups) + m * p * q * (2 * q + 4 * m * r + 100) + (m * q) ** 3 / 2
        )
        cost += (150 + 4 * _lasting_states(population)) * (m * q) ** 2
        if 4 * (m * q) ** 2 + m * held + 4 * m * r * N < MOST_ENTRIES:
            own = exact if lasting else None
            build = partial(Galerkin, plant, basis, own.evaluator if own else None)
            paths.append(Method(cost + (own.cost / 10 if own else 0), build))
    return paths


def _lasting_states(population: Population) -> int:
    return sum(int(lasting_agents(group).sum()) * group.A.shape[-1] for group in population.groups)
