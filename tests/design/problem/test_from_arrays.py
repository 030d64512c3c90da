"""The public API on plain arrays."""

from pathlib import Path

import numpy as np
import pytest

import dpblocks as dp
from dpblocks import design
from dpblocks.design import control_problem, evaluate, filtering_problem, optimal_aggregator

from support.cases.design_problems import LQG_A, LQG_B

PRIVACY = dp.Privacy(np.log(3), 0.05, "kappa")
WALK = {"A": 1, "C": 1, "W": 0.5, "V": 0.9, "rho": 50}


def drifting():
    t = np.arange(6.0).reshape(6, 1, 1, 1)
    return [
        {"A": 1 + 0.05 * t, "B": 1, "C": 1, "W": 0.1 + t / 20, "V": 0.1, "rho": 1, "x0": 2},
        {"A": 0.9 - 0.1 * t, "B": 0.5, "C": 1, "W": 0.2 + t / 10, "V": 0.3, "rho": 2, "x0": -1, "P0": 2},
        {"A": 0.5, "C": 1 - t % 2, "W": 0.3 + 0.15 * t, "V": 0.2, "rho": 0.5, "x0": 1, "P0": 3},
    ]


def test_every_public_name_is_documented():
    page = (Path(__file__).parents[3] / "docs" / "explanation" / "aggregator.md").read_text(encoding="utf-8")
    assert [name for name in design.__all__ if name not in page or not getattr(design, name).__doc__] == []


def test_a_million_like_agents_are_summed():
    found = optimal_aggregator(filtering_problem(WALK | {"count": 10**6}, np.ones(10**6), PRIVACY))
    assert found.value == pytest.approx(968_579.09 - 500_000, rel=1e-7)
    assert found.D.shape == (1, 10**6)
    assert np.allclose(found.D, 1 / 50)


def test_the_lqg_example():
    agents = {"A": LQG_A[:, None, None], "B": LQG_B[:, None], "C": 1, "W": 0.02, "V": 0.1, "rho": 1}
    problem = control_problem(agents, np.ones((10, 10)), 1, PRIVACY)
    assert optimal_aggregator(problem).value == pytest.approx(1.3743746, rel=1e-5)
    assert evaluate(problem, np.eye(10)) == pytest.approx(2.1711106, rel=1e-7)


def test_the_time_varying_examples():
    filtering = filtering_problem(drifting(), [1, 1, 1], PRIVACY, horizon=5)
    control = control_problem(drifting(), np.ones((3, 3)), 1, PRIVACY, horizon=5)
    for problem, best, apart in [(filtering, 2.0565478, 2.5522976), (control, 4.2576205, 4.4690735)]:
        assert optimal_aggregator(problem).value == pytest.approx(best, rel=1e-5)
        assert evaluate(problem, np.diag([1, 0.5, 2])) == pytest.approx(apart, rel=1e-7)


def test_weights_that_vary_match_a_diagram():
    random = np.random.default_rng(0)
    roots = random.normal(size=(4, 3, 2))
    Q, R, final = roots @ roots.swapaxes(1, 2), random.uniform(1, 2, (4, 1, 1)), np.diag([1.0, 0, 3])
    agents = [
        {"A": [[1, 1], [0, 1]], "B": [[0], [1]], "C": [[1, 0]], "W": 0.1, "V": 1, "rho": 1, "x0": [1, 2]},
        {"A": 1.2, "B": 1, "C": 1, "W": 1, "V": 0, "rho": 2},
    ]
    blocks = {
        "scaled": dp.Agent(agents=agents),
        "mix": dp.Aggregator(D="optimal"),
        "noise": dp.GaussianMechanism(),
        "filter": dp.KalmanFilter(),
        "lqr": dp.LQRGain(Q={"per_step": Q.tolist()}, R={"per_step": R.tolist()}, Q_final=final),
        "out": dp.Publish(),
    }
    wires = ["scaled.y -> mix -> noise -> filter -> lqr -> out", "lqr -> scaled.u", "lqr -> filter.u"]
    drawn = dp.plan(dp.Diagram(blocks, wires, privacy=PRIVACY, horizon=3))
    problem = control_problem(agents, Q, R, PRIVACY, horizon=3, Q_final=final)
    assert evaluate(problem, drawn.D) == pytest.approx(drawn.predicted, rel=1e-9)
    assert optimal_aggregator(problem).value == pytest.approx(drawn.predicted, rel=1e-4)


def test_an_unstabilisable_agent_and_its_mode_are_named():
    agents = [WALK | {"A": 0.5, "B": 1, "count": 2}, WALK | {"A": 1.3}]
    with pytest.raises(dp.InputError, match=r"agent 3 is not stabilisable.*eigenvalue 1\.3"):
        control_problem(agents, 1, 1, PRIVACY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [0.5, 0.6]}, r"A must be 1 x 1, not 1 x 2\n.*values\[:, None, None\]"),
        ({"A": [[1, 2], [3]]}, "A has rows of unequal lengths"),
        ({"A": 1j}, "A must hold finite real numbers"),
        ({"V": np.nan}, "V must hold finite real numbers"),
        ({"W": -1}, "W has a negative eigenvalue"),
        ({"C": [[1], [1]], "V": [[1, 1], [0, 1]]}, "V is not symmetric"),
        ({"rho": 0}, "rho must be positive"),
        ({"rho": [1, 2], "count": 3}, "rho is given for 2 agents, and there are 3"),
        ({"count": 0}, "count must be a whole number"),
        ({"A": np.ones((3, 1, 1, 1))}, "A is given for 3 steps\nSet a horizon"),
        ({"x0": [1, 2]}, "x0 must be 1 x 1"),
        ({"rh0": 1}, "Did you mean 'rho'"),
    ],
)
def test_a_bad_field_is_named(change, message):
    with pytest.raises(dp.InputError, match=message) as caught:
        filtering_problem([WALK, WALK | change], [1, 1], PRIVACY)
    assert str(caught.value).startswith("agents[1]: ")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filtering_problem([], 1, PRIVACY), "agents must be a dict"),
        (lambda: filtering_problem({"A": 1}, 1, PRIVACY), "C, W, V, rho must be given"),
        (lambda: filtering_problem(WALK, [1, 1], PRIVACY), "L must be 1 x 1"),
        (lambda: filtering_problem(WALK, 1, 1.7), "privacy must be"),
        (lambda: filtering_problem(WALK, 1, PRIVACY, horizon=-1), "horizon must be"),
        (lambda: control_problem(WALK, 1, 1, PRIVACY), "no agent has a B"),
        (lambda: control_problem(WALK | {"B": 1}, 1, 0, PRIVACY), "R must be positive definite"),
        (lambda: control_problem(WALK | {"B": 1}, 1, 1, PRIVACY, Q_final=1), "Q_final needs a horizon"),
        (lambda: evaluate(filtering_problem(WALK, 1, PRIVACY), [1, 1]), "D must be 1 x 1"),
        (lambda: optimal_aggregator(WALK), "expected a problem"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()
