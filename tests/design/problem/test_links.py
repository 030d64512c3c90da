"""Coupled agents: the block-diagonal plus low-rank form, and the problems posed on plain arrays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solve_discrete_are

from dpblocks import InputError, Privacy
from dpblocks.design import control_problem, evaluate, filtering_problem, optimal_aggregator
from dpblocks.design.gradients.chandrasekhar import Chandrasekhar
from dpblocks.design.gradients.dense import DenseHorizon, DenseSteady
from dpblocks.design.problem.scaling import prepare

from support.cases.design_problems import disturbed, fleet, plain_metric

PRIVACY = Privacy(1, 1e-5)
PAIR = {"A": [[[0.9]], [[0.8]]], "B": 1, "C": 1, "W": 0.01, "V": 0.1, "rho": 1}


@pytest.mark.parametrize(("pole", "feedback"), [(0.95, 0), (None, 0), (1.0, 0), (0.9, 0.3), (None, -0.3)])
def test_the_low_rank_form_gives_the_metric_and_gradient_of_the_whole_system(pole, feedback):
    problem = disturbed(fleet(70), pole, feedback)
    scaled, whole = prepare(problem), prepare(problem, with_links=False)
    assert scaled.links
    D = scaled.blocks.orthonormal(np.random.default_rng(0).normal(size=(4, 70)))
    found = Chandrasekhar(scaled, 10_000)(D)
    assert found.value == pytest.approx(plain_metric(problem, D @ scaled.back.dense()), rel=1e-8)
    assert pytest.approx(DenseSteady(whole)(D).DG, abs=1e-8 * found.value) == found.DG
    timed = replace(problem, horizon=3)
    assert DenseHorizon(prepare(timed))(D).value == pytest.approx(
        plain_metric(timed, D @ scaled.back.dense())
    )


def test_agents_driven_by_their_mean_are_designed_for():
    problem = disturbed(fleet(45), None, feedback=-0.1)
    design = optimal_aggregator(problem, reuse=False, gap=1e-3)
    assert design.gap <= 1e-3
    assert design.value == pytest.approx(plain_metric(problem, design.D), rel=1e-7)


@pytest.mark.parametrize(
    ("agents", "L", "coupling", "optimum"),
    [
        (PAIR, [1, 1], {"G": [[1], [-0.6]]}, 0.5160109),
        (
            PAIR | {"A": [[[0.5]], [[0.9]]], "W": [[[0.01]], [[1]]]},
            [1, 0],
            {"A": sparse.csr_array([[0.0, 1], [0, 0]])},
            1.989539,
        ),
    ],
)
def test_reference_values(agents, L, coupling, optimum):
    design = optimal_aggregator(filtering_problem(agents, L, PRIVACY, coupling=coupling), reuse=False)
    assert optimum * (1 - 1e-4) <= design.lower_bound <= optimum * (1 + 1e-6)
    assert design.value == pytest.approx(optimum, rel=1e-4)


def test_the_lqg_cost_with_a_shared_state_is_that_of_scipy():
    A, B = np.array([[0.9, 0, 1], [0, 0.8, 0.5], [0, 0, 0.7]]), np.array([[1.0], [1], [0]])
    W, Q, D = np.diag([0.01, 0.01, 0.25]), np.diag([1.0, 2, 0]), np.array([[1.0, 0.5]])
    coupling = {"A": A * [0, 0, 1], "G": [[0], [0], [0.5]]}
    P, H = solve_discrete_are(A, B, Q, 1), D @ np.eye(2, 3)
    R = 0.1 * D @ D.T + PRIVACY.multiplier**2
    X = solve_discrete_are(A.T, H.T, W, R)
    S = X - X @ H.T @ H @ X / (H @ X @ H.T + R)
    cost = np.trace(P @ W + (A.T @ P @ A + Q - P) @ S)
    assert evaluate(control_problem(PAIR, Q, 1, PRIVACY, coupling=coupling), D) == pytest.approx(cost)
    long = control_problem(PAIR, Q, 1, PRIVACY, coupling=coupling, horizon=300)
    assert evaluate(long, D) == pytest.approx(cost, rel=0.05)


def test_another_coupling_meets_no_stale_design(tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path))
    problems = [filtering_problem(PAIR, [1, 1], PRIVACY, coupling={"G": [[1], [g]]}) for g in (0.5, 0.6, 0.5)]
    assert [optimal_aggregator(problem).reused for problem in problems] == [False, False, True]


@pytest.mark.parametrize("coupling", [{"E": 1}, {"A": np.ones((2, 3))}, {"G": [[1]]}, {"G": [[np.nan], [1]]}])
def test_a_bad_coupling_is_named(coupling):
    with pytest.raises(InputError, match="coupling"):
        filtering_problem(PAIR, [1, 1], PRIVACY, coupling=coupling)
