"""Delays, actuators, limits, a cross weight and inputs of the agents' own, against python-control and SciPy."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_are

import dpblocks as dp
from dpblocks.graphs.compile.compiler import compile_stored
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import Assembly, MemoryMap
from dpblocks.runner.engine.fusing import Fused

from support.cases import small_diagrams, tracking_loops
from support.cases.small_diagrams import A, K, V, W
from support.oracles.exact_moments import mean_square_by_step, responses

B = np.array([[1.0], [0.5], [-1.0]])
N = np.array([[0.3], [-0.2], [0.5]])
LOOP = "plant.y -> mix -> noise -> filter -> lqr -> out"
LAG = dp.StateSpace(A=[[0.6, 0.2], [0, 0.3]], B=[[0], [1]], C=[1, 0.5], D=0.1, x0=[1, -2])
LINKS = {
    "delay": (dp.Delay(steps=2, x0=3), ([[0, 0], [1, 0]], [[1], [0]], [[0, 1]], [[0]])),
    "lag": (LAG, (LAG.A, LAG.B, [LAG.C], [[LAG.D]])),
    "integrator": (dp.StateSpace(A=1, B=1, C=0.5), ([[1]], [[1]], [[0.5]], [[0]])),
}


def loop(*wires, horizon=None, lqr=(), **blocks):
    plant = small_diagrams.agents(B="1 - (i - 1)**2 / 2", x0=1)
    usual = {"plant": plant, "lqr": dp.LQRGain(**{"Q": 1, "R": 2, **dict(lqr)})}
    wires = wires or ("out -> plant.u", "out -> filter.u")
    return small_diagrams.diagram(LOOP, *wires, horizon=horizon, **usual | blocks)


def textbook_cost(A, B, Q, R, W, C, V, N=None):
    """The LQG cost and gain, for an estimate that uses the present measurement."""
    gain, P, _ = control.dlqr(A, B, Q, R, *([] if N is None else [N]))
    prior = solve_discrete_are(A.T, C.T, W, V)
    S = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + V, C @ prior)
    return np.trace(P @ W) + np.trace(gain.T @ (R + B.T @ P @ B) @ gain @ S), gain


def test_a_delay_of_three_steps_has_the_cost_of_the_augmented_problem():
    blocks = {"plant": dp.Agent(count=10, A=1.05, B=1, C=1, W=1, V=1, rho=1), "link": dp.Delay(steps=3)}
    built = loop("out -> link -> plant.u", "link -> filter.u", lqr={"Q": "ones", "R": 1}, **blocks)
    plan = dp.plan(replace(built, privacy=dp.Privacy(1, 1e-5)))
    assert plan.predicted == pytest.approx(64.028345, rel=1e-7)
    assert plan.lower_bound == pytest.approx(64.028345, rel=2e-4)


@pytest.mark.parametrize("told", ["link", "out"])
@pytest.mark.parametrize("kind", LINKS)
def test_the_gain_allows_for_a_linear_actuator(kind, told):
    link, (Aa, Ba, Ca, Da) = LINKS[kind][0], map(np.array, LINKS[kind][1])
    plan = dp.plan(loop("out -> link -> plant.u", f"{told} -> filter.u", link=link))
    size, D = len(Aa), plan.D
    whole = np.block([[np.diag(A), B @ Ca], [np.zeros((size, 3)), Aa]]), np.vstack([B @ Da, Ba])
    gain, P, _ = control.dlqr(*whole, np.diag([1, 1, 1, *[0] * size]), 2)
    arrays = plan.arrays()
    assert_allclose(np.hstack([arrays["lqr/gain"], arrays["lqr/actuator_gain"]]), gain, rtol=1e-7)
    error = small_diagrams.scipy_error(D, K, np.sqrt(2 + whole[1].T @ P @ whole[1]) * gain[:, :3])
    assert plan.predicted == pytest.approx(np.diag(P)[:3] @ W + error, rel=1e-7)
    assert plan.predicted == pytest.approx(plan.expected_by_step(300)[-1], rel=1e-7)
    assert plan.lower_bound == pytest.approx(plan.predicted, rel=2e-4)


@pytest.mark.parametrize("lqr", [{}, {"cross": N}, {"cross": N, "Q_final": 3}])
def test_under_a_horizon_the_cost_is_that_of_the_stepped_blocks(lqr):
    plan = dp.plan(loop("out -> link -> plant.u", "link -> filter.u", link=LAG, horizon=5, lqr=lqr))
    assert plan.predicted == pytest.approx(mean_square_by_step(plan.program, 6).mean(), rel=1e-9)
    assert plan.lower_bound == pytest.approx(plan.predicted, rel=2e-4)


@pytest.mark.parametrize("lqr", [{}, {"integral": 0.3}, {"cross": 0.5}, {"cross": -1, "integral": 0.3}])
def test_a_reference_is_reached_through_an_actuator(lqr):
    plant = dp.Agent(count=3, A="0.5 + i / 10", B=1, E=1, C=1, W=0.1, V=0.1, rho=1)
    built = tracking_loops.loop("out -> link -> plant.u", plant=plant, link=LAG, lqr=lqr)
    plan = dp.plan(built)
    assert responses(plan.program, 120)[Port("plant", "x")][-1, 0].sum() == pytest.approx(5, rel=1e-6)
    assert plan.predicted == pytest.approx(plan.expected_by_step(300)[-1], rel=1e-7)


@pytest.mark.parametrize(
    ("wires", "link", "note"),
    [
        (
            ["out -> link -> plant.u"],
            dp.StateSpace(A=1.01, B=1, C=0.01),
            "does not allow for 'link'.*unstable",
        ),
        (["out -> noise2 -> link -> plant.u"], dp.Delay(), "does not allow for 'link'.*before the noise"),
        (["out -> link -> plant.u"], dp.SampleHold(period=2), "does not allow for 'link'.*time-invariant"),
        (["out -> clip -> link -> plant.u"], dp.Delay(), "No LQG cost is predicted.*'clip'"),
        (["out -> sum.in1", "hum -> sum.in2", "sum -> link -> plant.u"], dp.Delay(), "No lower bound.*'hum'"),
    ],
)
def test_what_a_copy_cannot_follow_is_named_and_leaves_no_bound(wires, link, note):
    blocks = {"clip": dp.Saturation(upper=1), "sum": dp.Sum(), "hum": dp.Noise(), "link": link}
    plan = dp.plan(loop(*wires, "link -> filter.u", noise2=dp.GaussianMechanism(sigma=1), **blocks))
    assert plan.lower_bound is None
    assert re.search(note, "\n".join(plan.notes)), plan.notes


def test_a_release_that_began_without_the_actuators_state_keeps_its_gain():
    built = loop("out -> link -> plant.u", "link -> filter.u", link=dp.Delay(), mix=dp.Aggregator(D="ones"))
    old, new = (compile_stored(built, {}, {}, {"lqr": np.zeros((1, size))}).arrays() for size in (0, 1))
    assert_allclose(old["lqr/gain"], control.dlqr(np.diag(A), B, np.eye(3), 2)[0])
    assert_allclose(new["lqr/actuator_gain"], dp.plan(built).arrays()["lqr/actuator_gain"])


@pytest.mark.parametrize(
    ("Q", "cross", "matrices"),
    [
        (1, N, (np.eye(3), N)),
        ({"diag": [1, 2, 3]}, {"each": "i / 5"}, (np.diag([1, 2, 3]), [[0.2], [0.4], [0.6]])),
        ("ones", {"each": -0.7}, (np.ones((3, 3)), np.full((3, 1), -0.7))),
    ],
)
def test_a_cross_weight_gives_python_controls_gain_and_cost(Q, cross, matrices):
    plan = dp.plan(loop(lqr={"Q": Q, "cross": cross}))
    noise = plan.D @ np.diag(V) @ plan.D.T + K**2 * np.eye(len(plan.D))
    cost, gain = textbook_cost(np.diag(A), B, matrices[0], 2, np.diag(W), plan.D, noise, matrices[1])
    assert_allclose(plan.arrays()["lqr/gain"], gain, rtol=1e-7)
    assert (plan.predicted, plan.expected_by_step(200)[-1]) == pytest.approx((cost, cost), rel=1e-7)
    assert plan.lower_bound == pytest.approx(cost, rel=2e-4)


def test_under_a_horizon_a_cross_weight_gives_the_riccati_recursion():
    gains, P = dp.plan(loop(horizon=4, lqr={"cross": N})).arrays()["lqr/gain"], np.eye(3)
    for step in reversed(range(4)):
        gain = np.linalg.solve(2 + B.T @ P @ B, B.T @ P * A + N.T)
        P = np.eye(3) + np.outer(A, A) * P - (B.T @ P * A + N.T).T @ gain
        assert_allclose(gains[step], gain, rtol=1e-8)


def test_the_platoon_has_the_cost_of_its_trucks_written_out():
    plans = {name: dp.plan(one) for name, one in dp.load("platoon").topologies.items()}
    plan = plans["input_perturbation"]
    trucks = [control.ss([[0, 1], [0, -0.02 * i]], [[0], [1]], [1, 0], 0).sample(0.5) for i in range(1, 5)]
    A, B = (block_diag(*(getattr(one, key) for one in trucks)) for key in "AB")
    F = np.pad(plan.diagram.blocks["lqr"].Q["square_of"], ((0, 0), (0, 4)))
    A, B = np.block([[A, B], [np.zeros((4, 12))]]), np.eye(12)[:, 8:]
    P = F.T @ F
    for _ in range(500):  # the platoon's position is free, so there is no stabilising solution
        gain = np.linalg.solve(4 * np.eye(4) + B.T @ P @ B, B.T @ P @ A)
        P = F.T @ F + A.T @ P @ (A - B @ gain)
    assert_allclose(plan.arrays()["lqr/gain"], gain[:, :8], atol=1e-7)
    assert plan.predicted == pytest.approx(plan.expected_by_step(400)[-1], rel=1e-6)
    assert plans["two_stage"].predicted < plan.predicted


def test_own_inputs_follow_the_shared_ones():
    groups = [{"count": 2, "B": {"own": [1, "i"]}}, {"B": 5}, {}, {"B": {"own": 7}}]
    plant = dp.Agent(A=0.5, C=1, W=1, V=1, rho=1, agents=groups)
    plan = dp.plan(loop(plant=plant, mix=dp.Aggregator(D="ones")))
    expected = [[0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 2, 0], [5, 0, 0, 0, 0, 0], [0] * 6, [0, 0, 0, 0, 0, 7]]
    assert_allclose(plan.populations["plant"].matrix("B").dense(), expected)


def saturated(*wires, horizon=None, first=10, **lqr):
    """A loop with no noise, whose reference is at `first` for 60 steps. Controls within 1 can hold 2 at most."""
    blocks = {
        "plant": dp.Agent(count=4, A=0.6, B=0.25, E=0.1, C=1, W=0, V=0, P0=0, rho=1),
        "wanted": dp.Table(values=[first] * 60 + [1] * 140),
        "forecast": dp.Constant(value=-0.5),
        "lqr": dp.LQRGain(track={"each": 1}, Q=1, R=1, **lqr),
        "clip": dp.Saturation(lower=-1, upper=1),
        "link": dp.Delay(steps=2),
    }
    fixed = ["plant.x -> lqr", "wanted -> lqr.reference", "forecast -> plant.d"]
    return dp.Diagram(blocks, [*fixed, *wires], horizon=horizon, private=False)


def stepped(built, steps=200):
    """The agents' total and the control, by the blocks' own code."""
    signals = responses(dp.plan(built).program, steps)
    return signals[Port("plant", "x")][:, 0].sum(axis=1), signals[Port("lqr", "out")][:, 0, 0]


@pytest.mark.parametrize("way", ["plant.u", "link -> plant.u"])
def test_with_limits_the_integral_does_not_wind_up(way):
    def recovery(wire, **lqr):
        total, _ = stepped(saturated(wire, **lqr))
        return np.flatnonzero(abs(total - 1) > 0.1).max() - 59

    never_limited = recovery(f"lqr -> {way}", first=2, integral=0.1)
    assert recovery(f"lqr -> {way}", integral=0.1, lower=-1, upper=1) <= never_limited + 1 < 13
    assert recovery(f"lqr -> clip -> {way}", integral=0.1) > 70


def test_limits_that_are_never_met_change_nothing_and_claim_nothing():
    free, limited = (saturated("lqr -> link -> plant.u", integral=0.1, upper=one) for one in (None, 100))
    assert_allclose(stepped(limited, 70), stepped(free, 70), atol=1e-12)
    plan = dp.plan(loop(lqr={"lower": -100}))
    assert (plan.predicted, plan.lower_bound) == (None, None)
    assert any("No LQG cost is predicted, because 'lqr'" in note for note in plan.notes)


@pytest.mark.parametrize("horizon", [None, 69])
def test_the_kernel_steps_the_limits_as_the_block_does(horizon, tmp_path):
    built = saturated("lqr -> link -> plant.u", horizon=horizon, integral=0.1, lower=0.5, upper=1)
    plan = dp.plan(built)
    assert plan.channels("lqr").is_folded
    assert Assembly(MemoryMap(Fused(plan.program)), 70, {}).calls == 0
    with dp.open_log(dp.run(built, tmp_path / "log.h5", steps=70, runs=2, log=["lqr"])) as log:
        logged = log.signal("lqr").values[0, :, 0]
    assert_allclose(logged, stepped(built, 70)[1], atol=1e-12)
    assert (logged.min(), logged.max()) == (0.5, 1)


@pytest.mark.parametrize(
    ("lqr", "message"),
    [
        ({"lower": 1, "upper": 0}, "upper: must be at least 'lower'"),
        ({"lower": [1, 2]}, "lower: has 2 entries, but there are 1"),
        ({"cross": 1}, "cross: is 1x1 but must be 3x1"),
        ({"cross": 5 * N}, "cost could be negative"),
        ({"cross": N, "Q": "ones"}, "cost could be negative"),
        ({"R": {"own": 1}}, "for the whole of an Agent's B"),
    ],
)
def test_mistakes_are_named(lqr, message):
    with pytest.raises(dp.InputError, match=message):
        dp.plan(loop(lqr=lqr))
