"""The optimal D of agents that share a disturbance or drive each other, against SciPy on the whole system."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import minimize

import dpblocks as dp
from dpblocks.graphs.compile.compiler import best_possible
from dpblocks.theory.population import Population

from support.cases.small_diagrams import RHO, TAIL, A, K, V, W, agents, diagram, plan

TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"
LOOP = ("plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u", "out -> filter.u")
WEATHER = {"gusts": dp.Noise(covariance=0.5), "weather": dp.StateSpace(A=0.8, B=1, C=1)}
E = np.array([1, -0.7, 0.4])
WHOLE_A = np.block([[np.diag(A), E[:, None]], [np.zeros((1, 3)), 0.8]])
WHOLE_W = block_diag(np.diag(W), 0.5)


def under_weather(**more):
    return agents(agents=[group | {"E": e} for group, e in zip(agents().agents, E, strict=True)], **more)


def least_error(L, prior=False):
    """Over all D of sensitivity 1, by a general-purpose optimiser."""

    def error(entries):
        D = entries.reshape(3, 3)
        D = D / np.linalg.norm(D, axis=0) / RHO
        C, R = np.hstack([D, np.zeros((3, 1))]), D @ np.diag(V) @ D.T + K**2 * np.eye(3)
        P = solve_discrete_are(WHOLE_A.T, C.T, WHOLE_W, R)
        return np.trace(L @ (P if prior else P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)) @ L.T)

    return minimize(error, (np.eye(3) + 0.5).ravel(), method="BFGS").fun


@pytest.mark.parametrize(
    ("groups", "wire", "blocks", "optimum"),
    [
        (
            [{"A": 0.9, "B": 1, "W": 0.01}, {"A": 0.8, "B": -0.6, "W": 0.01}],
            "weather -> plant.u",
            {"weather": dp.Noise()},
            0.5160109,
        ),
        (
            [{"A": 0.5, "B": 1, "W": 0.01}, {"A": 0.9, "B": 0, "W": 1}],
            "plant.x -> link -> plant.u",
            {"link": dp.Gain(K=[[0, 1]]), "total": dp.Readout(L=[1, 0])},
            1.989539,
        ),
    ],
    ids=["a shared disturbance", "one drives the other"],
)
def test_two_coupled_agents_reach_the_known_optimum(groups, wire, blocks, optimum):
    usual = diagram(TWO_STAGE, wire, plant=dp.Agent(C=1, V=0.1, rho=1, agents=groups), **blocks)
    coupled = dp.Diagram(usual.blocks, usual.wires, dp.Privacy(1, 1e-5))
    found = dp.plan(coupled)
    assert (found.predicted, found.lower_bound) == pytest.approx((optimum, optimum), rel=1e-6)
    assert best_possible(coupled.add(mix=dp.Aggregator(D=np.eye(2)))) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("port", ["estimate", "prior"])
def test_a_disturbance_with_memory_is_part_of_the_problem(port):
    wires = (f"plant.y -> mix -> noise -> filter.{port} -> total -> out", "gusts -> weather -> plant.d")
    found, best = (
        plan(*wires, plant=under_weather(), **WEATHER),
        least_error(np.array([[1, 1, 1, 0]]), port == "prior"),
    )
    assert found.predicted == pytest.approx(best, rel=1e-4)
    assert best * (1 - 2e-4) <= found.lower_bound <= best * (1 + 1e-8)


def test_the_lqg_cost_under_a_disturbance_with_memory_is_the_least_of_the_whole_system():
    found = plan(
        *LOOP,
        "gusts -> weather -> plant.d",
        plant=under_weather(B=1),
        lqr=dp.LQRGain(Q="ones", R=2),
        **WEATHER,
    )
    B, q = np.array([[1], [1], [1], [0]]), np.array([[1, 1, 1, 0]])
    P = solve_discrete_are(WHOLE_A, B, q.T @ q, 2)
    best = np.trace(P @ WHOLE_W) + least_error(B.T @ P @ WHOLE_A / np.sqrt(2 + B.T @ P @ B))
    assert found.predicted == pytest.approx(best, rel=1e-4)
    assert best * (1 - 2e-4) <= found.lower_bound <= best * (1 + 1e-8)
    assert found.expected_by_step(300)[-1] == pytest.approx(found.predicted)


def test_a_shared_disturbance_leaves_identical_agents_folded(monkeypatch):
    def planned(count):
        kinds = [
            {"A": 0.9, "E": 1 / count, "count": count},
            {"A": 0.5, "E": -0.5 / count, "count": 2 * count},
        ]
        plant = dp.Agent(C=1, W=0.1 / count, V=0.2, rho=1, agents=kinds)
        return plan(TWO_STAGE, "gusts -> weather -> plant.d", plant=plant, **WEATHER)

    many, few = planned(500_000), planned(2)
    assert many.distinct_channels == 2
    assert many.lower_bound == pytest.approx(many.predicted, rel=1e-4)
    monkeypatch.setattr(Population, "kinds", lambda self: np.arange(len(self)))
    assert planned(2).predicted == pytest.approx(few.predicted, rel=1e-4)


def test_another_population_under_the_same_disturbance_counts_as_a_side_channel():
    wires = (
        "plant.y -> mix -> noise -> both.in1",
        "others.y -> noise2 -> both.in2",
        f"both -> {TAIL}",
        "gusts -> weather -> plant.d",
        "weather -> others.d",
    )
    blocks = {
        "plant": under_weather(),
        "others": dp.Agent(A=0.3, E=2, C=1, W=0.1, V=0.1, rho=0.2),
        "both": dp.Concat(),
    }
    found = plan(*wires, **blocks, **WEATHER)
    assert found.designs["mix"].value == pytest.approx(found.predicted)
    assert found.lower_bound == pytest.approx(found.predicted, rel=1e-4)


def test_two_optimal_aggregators_under_one_disturbance_are_designed_with_no_bound():
    found = plan(
        "plant.y -> mix -> noise -> both.in1",
        "walks.y -> mix2 -> noise2 -> both.in2",
        f"both -> {TAIL}",
        "gusts -> weather -> plant.d",
        "weather -> walks.d",
        plant=under_weather(),
        walks=dp.Agent(count=2, A=1, E=1, C=1, W="i", V=1, rho=1),
        mix2=dp.Aggregator(D="optimal"),
        both=dp.Concat(),
        **WEATHER,
    )
    assert found.predicted == pytest.approx(found.expected_by_step(300)[-1])
    assert found.lower_bound is None
