"""The solver on the filter's responses: its bound against the SDP and a descent, and the hard families."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from dpblocks.design import evaluate, optimal_aggregator
from dpblocks.design.gradients.dense import DenseSteady
from dpblocks.design.gradients.objective import Objective
from dpblocks.design.problem.scaling import prepare
from dpblocks.design.solvers import column_generation
from dpblocks.design.solvers.column_generation import ColumnGeneration
from dpblocks.design.solvers.direct import Incumbent
from dpblocks.design.solvers.sdp import solve_sdp
from dpblocks.design.solvers.stiefel_lbfgs import Search

from support.cases.design_problems import disturbed, family, fleet, lqg, plain_metric, random_problem

SMALL = {
    "walks": lambda: family("walks", 5, rho=np.linspace(0.05, 0.2, 5)),
    "trends": lambda: family("trends", 3, rho=[0.1, 0.2, 0.3]),
    "seasons": lambda: family("seasons", 2, rho=[0.1, 0.2]),
    "oscillators": lambda: family("oscillators", 3),
    "planar walks": lambda: family("planar walks", 3, rho=0.1),
    "lqg": lqg,
    "mixed, stable": lambda: random_problem(1, radii=(0.3, 0.97)),
    "mixed, marginal": lambda: random_problem(2, radii=(0.8, 1.0)),
    "mixed, unstable": lambda: random_problem(3, radii=(0.8, 1.1, 1.4)),
}


def by_responses(problem, gap=1e-4):
    scaled, incumbent = prepare(problem), Incumbent()
    assert column_generation.applies(scaled)
    ColumnGeneration(scaled, incumbent, gap, gap).run()
    return scaled, incumbent


@pytest.mark.parametrize("kind", SMALL)
def test_the_optimum_of_the_sdp_lies_between_the_bound_and_the_value(kind, monkeypatch):
    problem = SMALL[kind]()
    scaled, found = by_responses(problem, 1e-3)
    optimum = solve_sdp(scaled)[1]
    assert found.bound <= optimum * (1 + 1e-6) <= found.value * (1 + 2e-6)
    assert found.gap <= 1e-3
    kalman = evaluate(problem, found.D @ scaled.back.dense()) - problem.constant
    assert found.bound <= kalman <= found.value * (1 + 1e-7)

    monkeypatch.setattr(column_generation, "SIZES", (2,))
    rough = by_responses(problem)[1]
    assert 0 < rough.bound <= optimum < rough.value / (1 + 1e-4)


@pytest.mark.parametrize("pole", [None, 0.95, 1.0])
@pytest.mark.parametrize("kind", ["slow", "walks"])
def test_under_a_shared_disturbance_no_descent_beats_the_bound(kind, pole):
    n = 18 if pole else 65  # a small W is stored densely, which loses its low rank
    problem = disturbed(family(kind, n, rho=np.linspace(0.1, 0.3, n)), pole)
    scaled, found = by_responses(problem)
    dense = prepare(problem, with_links=False)
    search = Search(Objective(dense, DenseSteady(dense)), np.vstack([found.D, 0.01 * np.eye(n)]) / 1.0001)
    search.advance(20)
    assert found.bound <= search.value <= found.value * (1 + 2e-4)
    assert found.gap <= 1e-4
    assert search.value == pytest.approx(plain_metric(problem, search.D @ scaled.back.dense()), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "n", "most_rows", "best_known"),
    [
        ("walks", 100, 1, 7.515043),
        ("walks", 3000, 4, np.inf),
        ("slow", 1000, 4, 50.46),
        ("trends", 100, 2, 9.1185),
        ("drag", 200, 4, np.inf),
        ("seasons", 100, 3, np.inf),
    ],
)
def test_hard_families_get_a_proven_gap_in_few_rows(kind, n, most_rows, best_known):
    problem = family(kind, n)
    design = optimal_aggregator(problem, reuse=False)
    assert design.gap <= 1e-4
    assert len(design.D) <= most_rows
    assert design.value <= min(best_known * (1 + 1e-7), evaluate(problem, np.ones(n)) * (1 + 1e-8))
    assert 1 - 1e-12 < problem.sensitivity(design.D) <= 1


def test_the_value_for_walks_is_that_of_their_aggregate():
    """D x is a walk of as many states as D has rows, and the total is a combination of them."""
    problem = family("walks", 1000)
    design, group = optimal_aggregator(problem, reuse=False), problem.population.groups[0]
    D = design.D / problem.multiplier
    mixture = np.linalg.lstsq(D.T, np.ones(1000))[0]
    assert mixture @ D == pytest.approx(1, abs=1e-9)
    W, V = (D * stack.ravel() @ D.T for stack in (group.W, group.V))
    P = solve_discrete_are(np.eye(len(D)), np.eye(len(D)), W, V + np.eye(len(D)))
    assert design.value == pytest.approx(mixture @ (P - W) @ mixture, rel=1e-7)
    assert design.value < 0.99 * 51.28776  # the plain sum


def test_subtotals_of_separate_sets_are_designed_one_by_one(monkeypatch):
    problem = replace(family("walks", 150), weights=1.0 * (np.arange(150) % 3 == np.arange(3)[:, None])[None])
    together = optimal_aggregator(problem, reuse=False)
    monkeypatch.setattr(column_generation, "MOST_ROWS_OF_L", 2)
    alone = optimal_aggregator(problem, reuse=False)
    assert alone.gap <= 1e-4
    assert len(alone.D) == 3
    assert alone.value == pytest.approx(evaluate(problem, alone.D), rel=1e-8)
    assert max(alone.lower_bound, together.lower_bound) <= min(alone.value, together.value)


def test_a_cap_on_the_rows_of_walks_is_kept_and_priced():
    one, two = (optimal_aggregator(family("walks", 1000), reuse=False, max_rows=rows) for rows in (1, 2))
    assert (len(one.D), len(two.D)) == (1, 2)
    assert one.value == pytest.approx(51.28776, rel=1e-6)
    assert two.lower_bound < two.value < one.value
    assert "With max_rows = 1" in one.notes[0]


@pytest.mark.parametrize(
    ("problem", "rows"),
    [(fleet(30), 1), (replace(fleet(12), weights=np.diag(np.linspace(1, 2, 12))[None], multiplier=0.1), 12)],
)
def test_if_every_solver_fails_the_better_of_sum_and_input_perturbation_is_returned(
    problem, rows, monkeypatch
):
    def fail(*_):
        raise ArithmeticError

    monkeypatch.setattr(DenseSteady, "__call__", fail)
    monkeypatch.setattr(ColumnGeneration, "run", fail)
    design, n = optimal_aggregator(problem, reuse=False), problem.channels
    rivals = [plain_metric(problem, D) for D in (np.ones((1, n)), np.diag(1 / problem.population.rho))]
    assert design.value <= min(rivals) * (1 + 1e-8)
    assert (len(design.D), design.lower_bound, design.gap) == (rows, 0, 1)
    assert "No lower bound could be proven" in design.notes[0]
