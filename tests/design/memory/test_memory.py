"""The design of a first stage with memory, against SciPy, finite differences and published figures."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import dpblocks as dp
from dpblocks.design import filtering_problem, optimal_aggregator
from dpblocks.design.memory.lattice import lattice
from dpblocks.design.memory.search import StageSearch
from dpblocks.design.memory.shared_filter import SharedFilter
from dpblocks.design.memory.solve import design_memory
from dpblocks.design.solve import Options

from support.cases.small_diagrams import PRIVACY, RHO, A, K, V, W

THREE = {"A": A[:, None, None], "C": 1, "W": W[:, None, None], "V": V[:, None, None], "rho": RHO}
CART = {"A": [[1, 0.5], [0, 0.9]], "C": np.eye(2), "W": 0.1, "V": 0.3, "rho": 1.5}
FRESH = Options(reuse=False)


def designed(problem, order, options=FRESH, **more):
    return design_memory(problem, optimal_aggregator(problem).D, order, options, **more)


def test_a_lattice_has_orthonormal_states_and_real_or_complex_poles():
    real, ringing = lattice(np.array([[1.0, 0], [0.5, -2]])).update
    for update in (real, ringing):
        assert linalg.solve_discrete_lyapunov(
            update[:, :2], np.outer(update[:, 2], update[:, 2])
        ) == pytest.approx(np.eye(2), abs=1e-12)
    assert sorted(np.linalg.eigvals(real[:, :2]).real) == pytest.approx([0, np.tanh(1)])
    assert np.linalg.eigvals(ringing[:, :2]).imag.all()


@pytest.mark.parametrize(
    ("by_agent", "dense", "horizon"),
    [(True, True, None), (True, True, 5), (False, True, 5), (False, False, None)],
)
def test_the_gradient_is_that_of_finite_differences(by_agent, dense, horizon):
    rng = np.random.default_rng(0)
    problem = filtering_problem([THREE, CART], rng.normal(size=(2, 5)), PRIVACY, horizon=horizon)
    problem = replace(problem, given=rng.normal(size=(1, 5)) / 4)
    search = StageSearch(problem, 2, 2, by_agent=by_agent, dense=dense)
    point = search.start(
        rng.normal(size=(2, 5)) / 4, SharedFilter(np.array([0.7, -0.3]), np.array([0.6, 0, 0.8]))
    )
    for step in 1e-5 * rng.normal(size=(3, len(point))):
        slope = (search.objective(point + step)[0] - search.objective(point - step)[0]) / 2
        assert search.objective(point)[1] @ step == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("search", [True, False])
def test_the_value_is_scipys_and_the_sensitivity_is_one(search):
    found = designed(filtering_problem(THREE, np.ones(3), PRIVACY), 2, search=search)
    F, G, H, J = vars(found.stage).values()
    gramian = linalg.solve_discrete_lyapunov(F.T, H.T @ H)
    assert 1 - 1e-7 < (RHO * np.sqrt(np.diag(G.T @ gramian @ G + J.T @ J))).max() <= 1

    whole, C = np.block([[np.diag(A), np.zeros((3, len(F)))], [G, F]]), np.hstack([J, H])
    R, cross = (J * V) @ J.T + K**2 * np.eye(len(J)), np.vstack([np.zeros((3, len(J))), (G * V) @ J.T])
    P = linalg.solve_discrete_are(whole.T, C.T, linalg.block_diag(np.diag(W), (G * V) @ G.T), R, s=cross)
    error = (P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))[:3, :3].sum()
    assert found.value == pytest.approx(error)
    assert found.value < found.matrix_value


def test_white_agents_gain_nothing_and_keep_the_matrix():
    found = designed(filtering_problem({**THREE, "A": 0}, np.ones(3), PRIVACY), 1)
    assert found.matrix_value * (1 - 1e-4) <= found.value <= found.matrix_value * (1 + 1e-12)


def test_an_oscillator_gets_a_resonant_filter():
    c, s = 0.995 * np.cos(1), 0.995 * np.sin(1)
    agent = {"A": [[c, -s], [s, c]], "C": [[1, 0]], "W": 0.01, "V": 0.01, "rho": 1}
    found = designed(filtering_problem(agent, [1, 0], PRIVACY), 2)
    assert abs(np.angle(np.linalg.eigvals(found.stage.A))) == pytest.approx([1, 1], abs=0.1)
    assert found.value < 0.7 * found.matrix_value


def test_many_agents_share_the_poles_of_the_rows(monkeypatch):
    monkeypatch.setattr("dpblocks.design.memory.solve.MOST_SEARCH_STEPS", 15)
    problem = filtering_problem(
        {**THREE, "A": np.linspace(0.3, 0.8, 60)[:, None, None], "W": 0.1, "V": 0.1, "rho": 1},
        np.ones(60),
        PRIVACY,
    )
    D = optimal_aggregator(problem, max_rows=1).D
    found, shared = (
        design_memory(problem, D, 1, replace(FRESH, max_rows=1), search=one) for one in (True, False)
    )
    assert found.stage.A.shape == (1, 1)
    assert found.value < shared.value < shared.matrix_value


def test_a_design_is_reused_and_ctrl_c_keeps_the_best_so_far():
    def interrupt(progress):
        raise KeyboardInterrupt

    problem = filtering_problem(THREE, [1, 2, 3], PRIVACY)
    cut, first, again = (
        designed(problem, 1, options) for options in (Options(progress=interrupt), None, None)
    )
    assert (cut.interrupted, first.reused, again.reused) == (True, False, True)
    assert first.value < cut.value < cut.matrix_value
    assert all(
        np.array_equal(*pair)
        for pair in zip(vars(first.stage).values(), vars(again.stage).values(), strict=True)
    )


@pytest.mark.parametrize(
    ("scenario", "settings", "best_known"),
    [
        ("lqg", {"plant.adjacency": "events", "mix.memory": 1}, 0.84445),
        ("events", {}, 0.83961),
        ("fleet", {"fleet.adjacency": "events", "mix.memory": 2, "n": 10}, 0.5635),
        ("scalar", {"walkers.adjacency": "events", "mix.memory": 1, "mix.D": "optimal"}, 326.3 + 50),
    ],
)
def test_the_best_known_figures_are_reached(scenario, settings, best_known):
    found = dp.plan(dp.load(scenario, settings).topologies["two_stage" if settings else "memory"])
    assert 0.99 * best_known < found.predicted <= best_known
    assert found.lower_bound is None
