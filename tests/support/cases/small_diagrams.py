"""Building blocks for tests: three unlike agents, and the usual stages."""

import numpy as np

import dpblocks as dp

PRIVACY = dp.Privacy(epsilon=np.log(3), delta=0.05)
K = PRIVACY.multiplier
A, W, V, RHO = (
    np.array([0.9, 0.7, 0.5]),
    np.array([0.2, 0.1, 0.3]),
    np.array([0.1, 0.3, 0.2]),
    np.array([1, 2, 0.5]),
)
TAIL = "filter -> total -> out"


def agents(**more):
    groups = [{"A": a, "W": w, "V": v, "rho": rho} for a, w, v, rho in zip(A, W, V, RHO, strict=True)]
    return dp.Agent(**{"C": 1, "agents": groups, **more})


def diagram(*wires, horizon=None, private=True, **blocks):
    usual = {
        "plant": agents(),
        "mix": dp.Aggregator(D="optimal"),
        "noise": dp.GaussianMechanism(),
        "noise2": dp.GaussianMechanism(),
        "filter": dp.KalmanFilter(),
        "total": dp.Readout(L={"each": 1}),
        "out": dp.Publish(),
        "out2": dp.Publish(),
    }
    return dp.Diagram(usual | blocks, wires, PRIVACY, horizon, private=private)


def plan(*wires, **options):
    return dp.plan(diagram(*wires, **options))


def scipy_error(D, sigma, L=(1, 1, 1), prior=False):
    """The steady-state error of the three agents' filter behind D and this noise, by SciPy."""
    from scipy.linalg import solve_discrete_are

    D, L = np.atleast_2d(D), np.atleast_2d(L)
    R = D @ np.diag(V) @ D.T + np.diag(np.broadcast_to(sigma, len(D)) ** 2)
    P = solve_discrete_are(np.diag(A), D.T, np.diag(W), R)
    S = P if prior else P - P @ D.T @ np.linalg.solve(D @ P @ D.T + R, D @ P)
    return np.trace(L @ S @ L.T)


def scalar_loop(count=10):
    """LQG control of the sum of unstable agents, whose pole is the parameter a."""
    return dp.Diagram(
        {
            "plant": dp.Agent(count=count, A="a", B=1, C=1, W=1, V=1, rho=1),
            "mix": dp.Aggregator(D="ones"),
            "noise": dp.GaussianMechanism(),
            "filter": dp.KalmanFilter(),
            "lqr": dp.LQRGain(Q="ones", R=1),
            "out": dp.Publish(),
        },
        ["plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u", "out -> filter.u"],
        dp.Privacy(epsilon=1, delta=1e-5),
        parameters={"a": 1.05},
    )
