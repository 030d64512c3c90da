"""A frozen design on draws of the true agents, against SciPy's Riccati and Lyapunov solvers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import dpblocks as dp
from dpblocks.graphs.compile.true_agents import with_true_agents
from dpblocks.graphs.program.stability import is_unstable
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.runner.monte_carlo.draws import _method, _metric

from support.cases.random_diagrams import random_diagram
from support.cases.small_diagrams import scalar_loop
from support.harness.cli import dpblocks, topologies

N, DESIGNED = 10, 1.05
pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def true_cost(a):
    """The sum of the states is a scalar plant, with the filter and the gain that were designed for DESIGNED."""
    V = N + dp.Privacy(epsilon=1, delta=1e-5).multiplier ** 2
    P, S = (solve_discrete_are(DESIGNED, *rest)[0, 0] for rest in ((N, 1, 1), (1, N, V)))
    K, L = DESIGNED * N * P / (1 + N**2 * P), S / (S + V)
    estimate = np.array([L, 1 - L, 0, L])  # from the sum, the prior, w and v
    step = np.array([[a, 0, 1, 0], [0, 0, 0, 0]]) + np.outer([-N * K, DESIGNED - N * K], estimate)
    A, G, noise = step[:, :2], step[:, 2:], np.diag([N, V])
    if abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    X = solve_discrete_lyapunov(A, G @ noise @ G.T)
    return X[0, 0] + K**2 * (estimate[:2] @ X @ estimate[:2] + L**2 * V)


def study(diagram=None, low=0.8, high=1.6, **settings):
    scenario = dp.Scenario.of(diagram or scalar_loop(), steps=40, burn_in=20, runs=8)
    return scenario.with_settings({"uncertain.a": {"uniform": [low, high]}, **settings})


def drawn(scenario, count):
    with dp.open_log(dp.run(scenario, "log.h5", draws=count, force=True)) as log:
        frame = log.draws()
    return frame["true a"].to_numpy(), frame["value"].to_numpy(), topologies("analyze", "log.h5")["main"]


def test_each_draw_is_exact_and_the_design_is_frozen():
    a, values, facts = drawn(study(), 27)
    assert values == pytest.approx([true_cost(one) for one in a], rel=1e-8)
    assert (np.isinf(values) == (a > 1.5112)).all()
    assert facts["draws"]["unstable"] == pytest.approx(0.111, abs=1 / 27)
    assert facts["draws"]["median"] == np.median(values) and facts["draws"]["q95"] is None
    assert any("It is hidden" in note for note in facts["notes"])
    assert sorted(((a - 0.8) / 0.8 * 27).astype(int)) == list(range(27))

    assert "share unstable" in dpblocks("analyze", "log.h5").out
    with dp.open_log("log.h5") as log:
        assert log.summary()["draws_median"].item() == facts["draws"]["median"]
        assert log.plot().axes[0].get_xlabel() == "true a"


def test_stable_agents_hide_nothing_and_a_normal_draw_has_its_spread():
    a, _, facts = drawn(study(**{"uncertain.a": {"normal": ["a / 2", 0.05]}}), 20)
    assert (a.mean(), a.std()) == pytest.approx((DESIGNED / 2, 0.05), abs=0.015)
    assert facts["draws"]["unstable"] == 0 and not any("hidden" in note for note in facts["notes"])
    with dp.open_log("log.h5") as log:
        picture = log.plot(out="draws.png")
    assert min(panel.get_position().width for panel in picture.axes) > 0.3


def test_derived_parameters_and_subsystems_follow_the_draw():
    Plant = dp.Subsystem(
        "Plant",
        {"agents": scalar_loop().blocks["plant"]},
        ["u -> agents.u", "agents.y -> y"],
        ["u"],
        ["y"],
        {"a": None},
    )
    diagram = replace(scalar_loop().add(plant=Plant(a="pole")), parameters={"a": DESIGNED, "pole": DESIGNED})
    a, values, _ = drawn(study(diagram, pole="a"), 3)
    assert values == pytest.approx([true_cost(one) for one in a], rel=1e-8)


def test_a_draw_may_tell_apart_agents_that_were_alike():
    def loop(spread, **assumed):
        plant = replace(scalar_loop().blocks["plant"], A="0.5 + a * i / 30")
        return replace(scalar_loop(), parameters={"a": spread}).add(
            plant=plant, filter=dp.KalmanFilter(**assumed)
        )

    a, values, _ = drawn(study(loop(0), 0.5, 1), 2)
    assert values == pytest.approx([dp.plan(loop(one, assume={"A": 0.5})).predicted for one in a], rel=1e-8)


def test_a_horizon_is_scored_exactly_and_is_never_unstable():
    short = replace(scalar_loop(), horizon=5)
    a, values, facts = drawn(dp.Scenario.of(short).with_settings({"uncertain.a": {"uniform": [2, 3]}}), 2)
    mismatched = (
        replace(short, parameters={"a": one}).add(filter=dp.KalmanFilter(assume={"A": DESIGNED})) for one in a
    )
    assert values == pytest.approx([dp.plan(one).predicted for one in mismatched], rel=1e-8)
    assert facts["draws"]["method"] == "expected"


def test_a_loop_with_limits_is_simulated_with_the_noise_of_the_study():
    limited = scalar_loop().add(limit=dp.Saturation(lower=-1, upper=1)).rewire("lqr -> limit -> out")
    _, values, facts = drawn(study(limited, DESIGNED, DESIGNED), 1)
    assert facts["draws"]["method"] == "simulated" and values[0] == pytest.approx(facts["mean"], rel=1e-9)
    wide = limited.add(limit=dp.Saturation(lower=-1e9, upper=1e9))
    a, values, _ = drawn(study(wide, 1.0, 2.0, **{"run.runs": 200}), 4)
    assert values[a < 1.4] == pytest.approx([true_cost(one) for one in a[a < 1.4]], rel=0.25)
    assert np.isinf(values[a > 1.52]).all() and (a > 1.52).any()


def test_a_draw_that_remembers_its_first_state_leaves_the_figures_empty():
    constant = dp.Agent(A=1, C="a", W=0, V=1, rho=1)
    diagram = dp.Diagram(
        {
            "plant": constant,
            "noise": dp.GaussianMechanism(),
            "filter": dp.KalmanFilter(assume={"W": 1}),
            "out": dp.Publish(),
        },
        ["plant.y -> noise -> filter -> out"],
        dp.Privacy(epsilon=1, delta=1e-5),
        parameters={"a": 1},
    )
    _, values, facts = drawn(study(diagram, 1.5, 2), 2)
    assert np.isnan(values).all() and facts["draws"]["unstable"] is None
    assert any("no known steady state" in note for note in facts["notes"])


def test_the_steady_state_of_a_periodic_loop_is_its_mean_over_a_period():
    held = (
        scalar_loop()
        .add(hold=dp.SampleHold(period=2), lqr=dp.LQRGain(Q="ones", R=1000))
        .rewire("lqr -> hold -> out")
    )
    program = dp.plan(held).folded
    view = program.score.view(program.network)
    steady = program.score.steady_mean(view, lambda name: program.parts[name].initial, None)
    assert steady == pytest.approx(program.expected_by_step(400)[-2:].mean(), rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_designed_agents_score_what_was_predicted_in_any_diagram(seed):
    plan = dp.plan(random_diagram(seed))
    program = with_true_agents(plan, plan.diagram.parameters)
    assert _metric(program, _method(plan), RunSettings()) == pytest.approx(plan.predicted, rel=1e-7)
    assert plan.diagram.horizon is not None or not is_unstable(program)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--draws", 0], "draws must be a whole number"),
        (["--draws", 2, "--set", "uncertain.a=null"], "needs the section 'uncertain'"),
        (["--draws", 2, "--set", "uncertain.b={normal: [0, 1]}"], "is not under 'parameters'"),
        (["--draws", 2, "--set", "uncertain.a={uniform: [2, 1]}"], "high is below low"),
        (["--draws", 2, "--set", "uncertain.a={beta: [2, 1]}"], "expected {uniform: [low, high]}"),
        (["--draws", 2, "--set", "plant.A=1", "--set", "lqr.R=a"], "changes no agent's model"),
        (["--draws", 4, "--set", "plant.W=a - 1.04"], "in the draw a = "),
        (["--set", "uncertain.a={normal: [1, 1]}"], "there is no --draws"),
    ],
)
def test_bad_input_is_refused(flags, words, tmp_path):
    dp.save(study(), "loop.yaml")
    outcome = dpblocks("run", "loop.yaml", *flags)
    assert outcome.status == 2 and words in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["loop.yaml"]
