"""The search under a cap on the rows, against brute force with SciPy's Riccati solver."""

import itertools

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

import dpblocks as dp

PRIVACY = dp.Privacy(1, 1e-5)
GAPS = np.array([[1, -1, 0], [0, 1, -1]])
TRIANGLE = [[2, -1, -1], [0, 3**0.5, -(3**0.5)]]


def predicted(agents, last, **mix):
    blocks = {"plant": agents, "mix": dp.Aggregator(**mix), "noise": dp.GaussianMechanism(), "last": last}
    wires = ["plant.y -> mix -> noise -> filter -> last -> out"]
    wires += ["out -> plant.u", "out -> filter.u"] * isinstance(last, dp.LQRGain)
    return dp.plan(
        dp.Diagram(blocks | {"filter": dp.KalmanFilter(), "out": dp.Publish()}, wires, PRIVACY)
    ).predicted


@pytest.mark.parametrize(
    ("B", "last", "best"),
    [(None, dp.Readout(L=GAPS), 10.979), ({"own": 1}, dp.LQRGain(Q={"square_of": GAPS}, R=1), 16.388)],
)
def test_two_rows_hide_just_the_mode_that_the_metric_ignores(B, last, best):
    cars = dp.Agent(count=3, A=1, B=B, C=1, W=1, V=1, rho=1)
    found = predicted(cars, last, D="optimal", max_rows=2)
    assert found <= predicted(cars, last, D=TRIANGLE) * (1 + 1e-5)
    assert found == pytest.approx(best, abs=5e-4)


@pytest.mark.parametrize(("seed", "rows", "count"), [(0, 1, 6), (2, 2, 3)])
def test_brute_force_finds_nothing_better(seed, rows, count):
    rng = np.random.default_rng(seed)
    A, W, rho = (rng.uniform(*ends, count) for ends in ((0.5, 0.98), (0.2, 2), (0.1, 0.6)))
    L = rng.normal(size=(3, count))

    def error(turns):
        """Each agent's column is a unit vector at an angle; one row has only its first entry."""
        D = np.array([np.cos(turns), np.sin(turns)])[:rows] / rho
        R = D @ D.T + PRIVACY.multiplier**2 * np.eye(rows)
        P = solve_discrete_are(np.diag(A), D.T, np.diag(W), R)
        return np.trace(L @ (P - P @ D.T @ np.linalg.solve(D @ P @ D.T + R, D @ P)) @ L.T)

    turns = np.arange(2 * rows**2) * np.pi / rows**2 + 0.2
    grid = min(itertools.product([0.2], *[turns] * (count - 1)), key=error)
    agents = dp.Agent(
        count=count, C=1, V=1, **{k: {"per_agent": v} for k, v in (("A", A), ("W", W), ("rho", rho))}
    )
    assert predicted(agents, dp.Readout(L=L), D="optimal", max_rows=rows) <= minimize(error, grid).fun * (
        1 + 1e-6
    )
