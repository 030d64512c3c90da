"""A tracking loop of a few unlike agents under a shared disturbance, and its matrices written out by hand."""

import numpy as np

import dpblocks as dp

from support.cases.small_diagrams import PRIVACY

POLES, B, E = np.array([0.9, 0.9, 0.7, 1.0]), np.array([1, 1, 0.5, 0.2]), np.array([0.3, 0.3, -0.4, 0.1])
GUSTS, W, R = 0.5, 0.05, 4.0


def loop(*wires, pole=0.8, horizon=None, lqr=(), **blocks):
    """Two identical agents, a fast one and a random walk. `pole` is the disturbance's."""
    groups = [{"A": a, "B": b, "E": e} for a, b, e in zip(POLES, B, E, strict=True)]
    usual = {
        "plant": dp.Agent(C=1, W=W, V=0.1, rho=1, x0=1, agents=groups),
        "gusts": dp.Noise(covariance=GUSTS),
        "weather": dp.StateSpace(A=pole, B=1, C=1, x0=2),
        "wanted": dp.Step(at=2, after=5),
        "mix": dp.Aggregator(D="optimal"),
        "noise": dp.GaussianMechanism(),
        "filter": dp.KalmanFilter(),
        "lqr": dp.LQRGain(**{"track": {"each": 1}, "Q": 1, "R": R, **dict(lqr)}),
        "out": dp.Publish(),
    }
    chains = [
        "gusts -> weather -> plant.d",
        "plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u",
        "out -> filter.u",
        "wanted -> lqr.reference",
    ]
    built = dp.Diagram(usual | blocks, chains, PRIVACY, horizon)
    return built.rewire(*wires) if wires else built


def augmented(pole, integral):
    """A, B and Q for the state (agents, disturbance, running sum)."""
    A = np.diag([*POLES, pole, 1])
    A[:4, 4], A[5, :4] = E, 1
    Q = np.diag([0, 0, 0, 0, 0, integral or 0.0])
    Q[:4, :4] = 1
    size = 6 if integral else 5
    return A[:size, :size], np.r_[B, 0, 0][:size, None], Q[:size, :size]
