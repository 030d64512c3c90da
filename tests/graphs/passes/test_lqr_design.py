import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpblocks as dp
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.graphs.topology.ports import Port

from support.cases.small_diagrams import PRIVACY
from support.cases.tracking_loops import R, augmented, loop
from support.oracles.exact_moments import mean_square_by_step, responses

OWN_D = dp.Aggregator(D=[[1, 1, 1, 1], [0, 0, -1, 1]])


def whole_gain(plan):
    arrays = plan.arrays()
    keys = ("lqr/gain", "lqr/disturbance_gain", "lqr/integral_gain")
    return np.concatenate([arrays[key] for key in keys if key in arrays], axis=-1)


def settled(built, signal="plant.x"):
    """The mean of a signal after a long time."""
    system = dp.to_control(built, outputs=[signal])
    column = system.input_labels.index("wanted[0]")
    x = np.zeros(system.nstates)
    for _ in range(3000):
        x = system.A @ x + system.B[:, column] * 5
    return system.C @ x + system.D[:, column] * 5


@pytest.mark.parametrize("integral", [None, 0.3])
def test_the_gains_are_python_controls_on_the_augmented_system(integral):
    K, _, _ = control.dlqr(*augmented(0.8, integral), R)
    assert_allclose(whole_gain(dp.plan(loop(mix=OWN_D, lqr={"integral": integral}))), K, rtol=1e-7)


@pytest.mark.parametrize("integral", [None, 0.3])
@pytest.mark.parametrize(
    "F", [[[1]], [[1, 1], [0, 1]], [[0.6, 0.8], [-0.8, 0.6]], [[1, 1], [0, 0.5]], [[0, 1], [0, 1]]]
)
def test_a_disturbance_that_never_decays_gets_the_limit_of_the_riccati_recursion(F, integral):
    A, B, Q = augmented(0, integral)
    A, B, Q = (np.insert(M, [5] * (len(F) - 1), 0, axis=0) for M in (A, B, Q))
    A, Q = (np.insert(M, [5] * (len(F) - 1), 0, axis=1) for M in (A, Q))
    A[4 : 4 + len(F), 4 : 4 + len(F)], P = F, Q
    for _ in range(4000):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    weather = dp.StateSpace(A=F, B=np.ones((len(F), 1)), C=np.eye(len(F))[:1])
    plan = dp.plan(loop(mix=OWN_D, weather=weather, lqr={"integral": integral}))
    assert_allclose(whole_gain(plan), K, rtol=1e-6)


def test_a_large_population_has_the_gain_of_its_classes():
    """3,000 agents that differ only in W are too many for a dense equation, and behave as three sums."""
    groups = [{"A": a, "B": b / 1000} for a, b in ((0.9, 1), (0.7, 2), (0.5, -1))]
    plant = dp.Agent(count=1000, C=1, W="1 + i / 3000", V=1, rho=1, agents=groups)
    blocks = {"plant": plant, "lqr": dp.LQRGain(track={"each": 1}, Q=2, R=3, integral=0.1)}
    arrays = dp.plan(dp.Diagram(blocks, "plant.x -> lqr -> plant.u", private=False)).arrays()
    Q = np.diag([0, 0, 0, 0.1]) + 2 * np.pad(np.ones((3, 3)), (0, 1))
    K, _, _ = control.dlqr(np.diag([0.9, 0.7, 0.5]), [[1], [2], [-1]], Q, 3, integral_action=np.ones((1, 3)))
    assert_allclose(arrays["lqr/gain"], np.repeat(K[:, :3], 1000, axis=1), rtol=1e-7)
    assert_allclose(arrays["lqr/integral_gain"], K[:, 3:], rtol=1e-7)


@pytest.mark.parametrize("model", [{"A": [[1]], "B": [[1]]}, {"A": [[1, 1], [0, 0.9]], "B": [[0], [1]]}])
def test_thousands_of_agents_that_do_not_settle_have_the_gain_of_their_mean(model):
    def arrays(count):
        position = np.eye(len(model["A"]))[0]
        plant = dp.Agent(count=count, C=position, W="1 + i / 3000", V=1, rho=1, **model)
        blocks = {"plant": plant, "lqr": dp.LQRGain(track={"each": position / count}, Q=2, R=3, integral=0.1)}
        wires = ["plant.x -> lqr -> plant.u", "wanted -> lqr.reference"]
        return dp.plan(dp.Diagram(blocks | {"wanted": dp.Step()}, wires, private=False)).arrays()

    one, many = arrays(1), arrays(3000)
    assert_allclose(many["lqr/gain"], np.tile(one["lqr/gain"], 3000) / 3000, rtol=1e-6)
    assert_allclose(many["lqr/reference_gain"], one["lqr/reference_gain"], rtol=1e-6)


def stable_agents(**more):
    return dp.Agent(
        **{"count": 3, "A": "0.5 + i / 10", "B": 1, "E": 1, "C": 1, "W": 0.1, "V": 0.1, "rho": 1} | more
    )


@pytest.mark.parametrize("integral", [None, 0, 0.3])
def test_the_reference_is_reached(integral):
    built = loop(plant=stable_agents(), mix=dp.Aggregator(D="ones"), lqr={"integral": integral, "R": 100})
    assert settled(built).sum() == pytest.approx(5, rel=1e-8)
    if integral:
        assert settled(built, "lqr.integral") == pytest.approx(0, abs=1e-8)


def test_two_inputs_hold_one_output_with_the_least_effort():
    plant = stable_agents(A=0.5, B=[1, 2])
    built = loop(plant=plant, mix=dp.Aggregator(D="ones"), lqr={"R": {"diag": [1, 8]}, "integral": 0.1})
    gain, inverse = np.array([6, 12]), np.array([1, 1 / 8])
    assert_allclose(settled(built, "out"), 5 * inverse * gain / (gain**2 @ inverse), rtol=1e-7)


def test_a_reference_out_of_reach_is_met_by_least_squares_and_said():
    blocks = {
        "plant": stable_agents(count=2),
        "wanted": dp.Constant(value=[5, 0]),
        "mix": dp.Aggregator(D="ones"),
    }
    plan = dp.plan(loop(**blocks, lqr={"track": None}))
    gain = 1 / (1 - np.array([0.6, 0.7]))
    assert_allclose(settled(plan), gain * 5 * gain[0] / (gain @ gain), rtol=1e-7)
    assert any("cannot hold every reference" in note for note in plan.notes)


def test_a_wrong_b_leaves_only_the_filters_bias_and_a_constant_disturbance_absorbs_that():
    def offset(pole, integral):
        wrong = {
            "plant": stable_agents(),
            "mix": dp.Aggregator(D="ones"),
            "filter": dp.KalmanFilter(assume={"B": 1.3}),
        }
        built = loop(pole=pole, lqr={"integral": integral}, **wrong)
        return settled(built, "filter").sum() - 5, settled(built).sum() - 5

    assert offset(0.8, 0.3)[0] == pytest.approx(0, abs=1e-8)
    assert abs(offset(0.8, 0.3)[1]) < abs(offset(0.8, None)[1])
    assert abs(offset(0.8, 0.3)[1]) > 1e-3
    assert offset(1, 0.3) == pytest.approx((0, 0), abs=1e-8)


@pytest.mark.parametrize("estimate", ["filter", "filter.prior"])
def test_the_bound_holds_for_tracking_and_the_cost_is_the_closed_loops(estimate):
    wire, plant = f"{estimate} -> lqr", stable_agents(E="2 - i")
    plan = dp.plan(loop(wire, plant=plant))
    assert plan.predicted == pytest.approx(plan.expected_by_step(400)[-1], rel=1e-8)
    assert plan.lower_bound == pytest.approx(plan.predicted, rel=2e-4)
    for D in np.random.default_rng(0).normal(size=(4, 2, 3)):
        assert dp.plan(loop(wire, plant=plant, mix=dp.Aggregator(D=D))).predicted > plan.lower_bound


@pytest.mark.parametrize("integral", [None, 0.3])
@pytest.mark.parametrize("reference", [True, False])
def test_a_horizon_has_the_textbook_gains_and_the_cost_of_brute_force(integral, reference):
    built = loop(horizon=5, mix=OWN_D, lqr={"integral": integral})
    if not reference:
        built = dp.Diagram(built.blocks, built.wires[:-1], PRIVACY, 5)
    plan, (A, B, Q) = dp.plan(built), augmented(0.8, integral)
    P = Q
    for step in reversed(range(5)):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
        assert_allclose(whole_gain(plan)[step], K, rtol=1e-8, atol=1e-12)
    assert plan.predicted == pytest.approx(mean_square_by_step(plan.program, 6).mean(), rel=1e-9)


def test_on_a_horizon_no_other_reference_gain_is_cheaper():
    """With no noise and a constant reference, the controls solve a least-squares problem."""
    plant = dp.Agent(A=0.8, B=1, C=1, W=0, V=0, P0=0, rho=1)
    blocks = {"plant": plant, "r": dp.Constant(value=3), "lqr": dp.LQRGain(Q=1, R=4)}
    built = dp.Diagram(blocks, ["plant.x -> lqr -> plant.u", "r -> lqr.reference"], horizon=4, private=False)
    effect = np.tril(0.8 ** np.subtract.outer(np.arange(4), np.arange(4)))
    best = np.linalg.solve(effect.T @ effect + 4 * np.eye(4), effect.T @ np.full(4, 3))
    assert_allclose(responses(dp.plan(built).program, 4)[Port("lqr", "out")][:, 0, 0], best)


def forecast(wire="forecast -> plant.d", **changes):
    """The loop with a known disturbance, which has the value of the reference."""
    usual = {
        "plant": stable_agents(E="2 - i / 2"),
        "mix": dp.Aggregator(D="ones"),
        "forecast": dp.Constant(value=5),
    }
    return loop(wire, **usual | changes)


@pytest.mark.parametrize("integral", [None, 0.3])
@pytest.mark.parametrize("wire", ["forecast -> plant.d", "forecast -> weather"])
@pytest.mark.parametrize("plant", [stable_agents(E="2 - i / 2"), stable_agents(A=0.7)])
def test_a_known_disturbance_is_fed_forward_and_leaves_no_offset(plant, wire, integral):
    built = forecast(wire, plant=plant, lqr={"integral": integral, "R": 100})
    scored = built.add(total=dp.Readout(L="ones"), error=dp.Score()).wire(
        "plant.x -> total -> error", "wanted -> error.target"
    )
    calm = scored.add(forecast=dp.Constant(value=0))
    assert dp.plan(scored).predicted == pytest.approx(dp.plan(calm).predicted, rel=1e-7)


@pytest.mark.parametrize("horizon", [None, 300])
def test_with_nothing_to_track_a_known_disturbance_has_the_gain_of_a_constant_state(horizon):
    blocks = {"plant": stable_agents(E="i"), "forecast": dp.Sine(period=50), "lqr": dp.LQRGain(Q=1, R=R)}
    wires = ["plant.x -> lqr -> plant.u", "forecast -> plant.d"]
    found = dp.plan(dp.Diagram(blocks, wires, horizon=horizon, private=False)).arrays()["lqr/source_gain"]
    A, B, Q = np.diag([0.6, 0.7, 0.8, 1]), np.array([[1], [1], [1], [0]]), np.diag([1.0, 1, 1, 0])
    A[:3, 3], P = [1, 2, 3], Q
    for _ in range(300):
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A - B @ K)
    assert found.flat[0] == pytest.approx(-K[0, 3], rel=1e-7)


def test_the_bound_holds_under_a_known_disturbance():
    plan = dp.plan(forecast(mix=dp.Aggregator(D="optimal")))
    assert plan.predicted == pytest.approx(plan.expected_by_step(400)[-1], rel=1e-8)
    assert plan.predicted * (1 - 2e-4) < plan.lower_bound < dp.plan(forecast()).predicted


def test_with_an_integrator_d_is_that_of_the_cost_without_it():
    plant = stable_agents(B="i", E="2 - i")
    without, with_it = (dp.plan(loop(plant=plant, lqr={"integral": integral})) for integral in (None, 0.001))
    assert_allclose(with_it.D, without.D, atol=1e-6)


def test_a_coupling_between_agents_enters_the_gain():
    blocks = {"plant": stable_agents(E="i / 10"), "link": dp.Gain(K=[1, 0, -2]), "lqr": dp.LQRGain(Q=1, R=1)}
    plan = dp.plan(
        dp.Diagram(blocks, ["plant.x -> link -> plant.d", "plant.x -> lqr -> plant.u"], private=False)
    )
    A = np.diag([0.6, 0.7, 0.8]) + np.outer([0.1, 0.2, 0.3], [1, 0, -2])
    K, P, _ = control.dlqr(A, np.ones((3, 1)), np.eye(3), 1)
    assert_allclose(plan.arrays()["lqr/gain"], K, rtol=1e-8)
    assert plan.predicted == pytest.approx(0.1 * np.trace(P))


class Timid(dp.LQRGain):
    def matrices(self, site):
        return [{key: matrix * 0.5 for key, matrix in terms.items()} for terms in super().matrices(site)]


@pytest.mark.parametrize(
    ("wires", "changes", "culprit"),
    [
        ([], {"lqr": {"integral": 0.1}}, "'lqr' integrates"),
        (["lqr -> half -> out"], {"half": dp.Gain(K=0.5)}, "'half'"),
        (["filter -> late -> lqr"], {"late": dp.Delay()}, "'late'"),
        (["gusts -> lqr.reference"], {}, "'gusts'"),
        (["plant.y -> link -> plant.d"], {"link": dp.Gain(K=[0.05, 0, 0])}, "'plant'"),
        ([], {"filter": dp.KalmanFilter(assume={"E": 0.5})}, "'filter'"),
    ],
)
def test_no_bound_is_claimed_where_a_premise_fails(wires, changes, culprit):
    plan = dp.plan(loop(*wires, plant=stable_agents(), **changes))
    assert plan.lower_bound is None
    assert any(note.startswith("No lower bound") and culprit in note for note in plan.notes), plan.notes
    assert plan.predicted == pytest.approx(plan.expected_by_step(600)[-1], rel=1e-6)


def test_the_running_sum_is_no_part_of_the_reported_cost():
    built = loop(plant=stable_agents(), mix=dp.Aggregator(D="ones"), lqr={"integral": 3})
    named = built.add(total=dp.Readout(L="ones"), error=dp.Score(), effort=dp.Score(weight=R)).wire(
        "plant.x -> total -> error", "wanted -> error.target", "out -> effort"
    )
    assert dp.plan(built).predicted == pytest.approx(dp.plan(named).predicted)


def test_a_subclass_gets_the_cost_of_its_own_law():
    built = loop(plant=stable_agents()).add(lqr=Timid(track={"each": 1}, Q=1, R=R))
    plan = dp.plan(built)
    assert plan.lower_bound is None
    assert plan.predicted == pytest.approx(plan.expected_by_step(400)[-1], rel=1e-8)


def test_a_users_law_is_held_to_the_cost():
    class Idle(Regulator):
        def output(self, step, port):
            return np.zeros((len(step.input), 1))

    plant = dp.Agent(A=0.5, B=1, C=1, W=0, V=0, P0=0, x0=2, rho=1)
    plan = dp.plan(
        dp.Diagram({"plant": plant, "law": Idle(Q=3, R=1)}, "plant.x -> law -> plant.u", private=False)
    )
    assert plan.metric == "cost"
    assert_allclose(mean_square_by_step(plan.program, 2), [12, 3])


@pytest.mark.parametrize(
    ("wires", "changes", "message"),
    [
        ([], {"wanted": dp.Constant(value=[1, 2])}, "reference has 2 channel.*tracks 1"),
        ([], {"lqr": {"track": None}}, "Say what to track"),
        ([], {"pole": 1.1}, "mode 1.1 of 'weather'"),
        (["gusts -> lqr.disturbance"], {}, "must come from the filter"),
        ([], {"lqr": {"integral": -1}}, "integral.*negative"),
        (
            [],
            {"lqr": {"track": np.eye(4)[2:], "integral": 1}, "wanted": dp.Constant(value=[1, 2])},
            "running sum would grow",
        ),
    ],
)
def test_mistakes_are_named(wires, changes, message):
    with pytest.raises(dp.InputError, match=message):
        dp.plan(loop(*wires, mix=OWN_D, **changes))


def test_a_disturbance_wired_as_a_control_is_the_cause_that_is_given():
    plant = dp.Agent(count=300, A=0.8, B=[0.2, 0.01], C=1, W=0.002, V=0.01, rho=1)
    blocks = dict(loop().blocks) | {"plant": plant, "both": dp.Concat(), "lqr": dp.LQRGain(Q="ones", R=100)}
    wires = [
        "plant.y -> mix -> noise -> filter -> lqr -> out -> both.in1 -> plant.u",
        "gusts -> both.in2",
        "out -> filter.u",
    ]
    with pytest.raises(dp.InputError, match="'gusts' is a disturbance") as caught:
        dp.plan(dp.Diagram(blocks, wires, PRIVACY))
    assert "plant.d" in caught.value.cure
