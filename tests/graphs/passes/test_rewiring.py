import control
import numpy as np
import pytest
from scipy.optimize import minimize

import dpblocks as dp
from dpblocks.graphs.compile.compiler import best_possible

from support.cases.small_diagrams import RHO, TAIL, A, K, W, agents, diagram, plan, scipy_error
from support.oracles.exact_moments import mean_square_by_step

TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"
LOOP = ("plant.y -> mix -> noise -> filter", "lqr -> out", "lqr -> plant.u", "lqr -> filter.u")


def searched(error):
    """The least error over all D of sensitivity 1, by a general-purpose optimiser."""

    def objective(entries):
        D = entries.reshape(3, 3)
        return error(D / np.linalg.norm(D, axis=0) / RHO)

    return minimize(objective, (np.eye(3) + 1).ravel(), method="BFGS").fun


@pytest.mark.parametrize("port", ["estimate", "prior"])
def test_the_optimal_aggregator_takes_its_objective_from_downstream(port):
    L = [[1, -2, 0.5]]
    found = plan(f"plant.y -> mix -> noise -> filter.{port} -> total -> out", total=dp.Readout(L=L))
    best = searched(lambda D: scipy_error(D, K, L, prior=port == "prior"))
    assert found.predicted == pytest.approx(best, rel=1e-4)
    assert best * (1 - 2e-4) <= found.lower_bound <= best * (1 + 1e-9)
    assert (RHO * np.linalg.norm(found.D, axis=0)).max() == pytest.approx(1)


def test_one_wire_turns_two_stage_into_input_perturbation():
    rewired = diagram(TWO_STAGE).rewire("plant.y -> noise")
    assert "mix" not in rewired.graph
    assert dp.plan(rewired).predicted == pytest.approx(scipy_error(np.eye(3), K * RHO))


def test_fixed_aggregators_chain():
    first, second = np.array([[1, 1, 0], [0, 1, 2.0]]), np.array([[1, 3.0]])
    found = plan(f"plant.y -> a -> b -> noise -> {TAIL}", a=dp.Aggregator(D=first), b=dp.Aggregator(D=second))
    assert pytest.approx(second @ first) == found.D
    assert found.predicted == pytest.approx(scipy_error(second @ first, K * 8))


@pytest.mark.parametrize(
    ("route", "other"),
    [
        ("other -> mix", dp.Aggregator(D=[[1, 2, 0], [0, 1, 1], [3, 0, 1]])),
        ("other -> mix", dp.Aggregator(D="optimal")),
        ("other -> mix", dp.Gain(K=-7)),
        ("other -> mix", dp.Select(channels=[3, 1, 2])),
        ("mix -> other", dp.Gain(K=7)),
        ("mix -> other", dp.Aggregator(D=[[1, 2, 0], [0, 1, 1], [3, 0, 1]])),
    ],
)
def test_a_lossless_stage_beside_the_optimal_one_costs_nothing(route, other):
    found = plan(f"plant.y -> {route} -> noise -> {TAIL}", other=other)
    assert found.predicted == pytest.approx(plan(TWO_STAGE).predicted, rel=2e-4)
    assert found.lower_bound <= found.predicted


def test_an_optimal_aggregator_after_partial_sums_beats_adding_them():
    sums = dp.Aggregator(D=[[1, 1, 0], [0, 0, 1]])
    found = plan(f"plant.y -> sums -> mix -> noise -> {TAIL}", sums=sums)
    assert plan(TWO_STAGE).predicted < found.predicted < scipy_error([1, 1, 1], 2 * K)


def test_an_optimal_aggregator_allows_for_what_another_mechanism_tells():
    found = plan(
        "plant.y -> noise2 -> both.in1",
        "plant.y -> mix -> noise -> both.in2",
        f"both -> {TAIL}",
        both=dp.Concat(),
    )
    best = searched(lambda D: scipy_error(np.vstack([np.diag(1 / RHO), D]), K * np.sqrt(2)))
    assert found.predicted == pytest.approx(best, rel=1e-4)


def test_two_agent_blocks_are_one_population():
    groups = agents().agents
    found = plan(
        "z.y -> both.in1",
        "a.y -> both.in2",
        f"both -> mix -> noise -> {TAIL}",
        z=agents(agents=groups[:1]),
        a=agents(agents=groups[1:]),
        both=dp.Concat(),
    )
    assert found.predicted == pytest.approx(plan(TWO_STAGE).predicted, rel=1e-6)


def test_a_users_own_matrix_is_held_against_the_optimum():
    own = diagram(TWO_STAGE, mix=dp.Aggregator(D="ones"))
    assert best_possible(own) == pytest.approx(plan(TWO_STAGE).lower_bound)


def test_alike_agents_with_unlike_weights_are_kept_apart():
    alike = dp.Agent(A=0.8, C=1, W=0.3, V=0.1, rho=1, count=3)
    apart = dp.Agent(A="0.8 + 1e-12 * i", C=1, W=0.3, V=0.1, rho=1, count=3)
    for L in ([1, 1, -3], {"each": "i"}, np.eye(3)):
        merged, plain = (plan(TWO_STAGE, plant=plant, total=dp.Readout(L=L)) for plant in (alike, apart))
        assert merged.predicted == pytest.approx(plain.predicted, rel=2e-4)


def test_the_lqr_gain_is_python_controls():
    B = np.array([[1, 0], [0.5, 1], [0, 2]])
    found = plan(
        *LOOP,
        "filter -> lqr",
        plant=agents(
            B={"per_agent": list(B)},
            agents=None,
            count=3,
            A={"per_agent": A},
            W={"per_agent": W},
            V=0.1,
            rho=1,
        ),
        lqr=dp.LQRGain(Q={"diag": [1, 2, 3]}, R=2),
    )
    gain, _, _ = control.dlqr(np.diag(A), B, np.diag([1, 2, 3]), 2 * np.eye(2))
    assert found.arrays()["lqr/gain"] == pytest.approx(gain)


@pytest.mark.parametrize("horizon", [None, 6])
def test_control_from_the_prior_costs_more_and_is_predicted_exactly(horizon):
    blocks = {"plant": agents(B=1, x0=2), "lqr": dp.LQRGain(Q="ones", R=1, Q_final=3), "horizon": horizon}
    updated, prior = (plan(*LOOP, f"filter.{port} -> lqr", **blocks) for port in ("estimate", "prior"))
    assert updated.predicted < prior.predicted
    stepped = mean_square_by_step(prior.program, 7).mean() if horizon else prior.expected_by_step(400)[-1]
    assert prior.predicted == pytest.approx(stepped)


def test_identical_unstable_agents_are_steered_through_their_sum():
    def cost(count, scale):
        plant = dp.Agent(A=1.1, B=scale, C=1, W=0.1 * scale, V=0.1 * scale, rho=1, count=count)
        return plan(*LOOP, "filter -> lqr", plant=plant, lqr=dp.LQRGain(Q="ones", R=1)).predicted

    assert cost(5, 1) == pytest.approx(cost(1, 5))


@pytest.mark.parametrize(
    ("wires", "blocks", "message"),
    [
        (
            [TWO_STAGE],
            {"plant": agents(agents=[{"A": 0.5}, {"A": 1.2, "C": 0, "name": "mute"}], W=1, V=1, rho=1)},
            r"mode 1.2 of agent 2 \('mute'\)",
        ),
        (
            [TWO_STAGE],
            {
                "plant": dp.Agent(A=1, C=1, W=1, V=1, rho=1, count=3),
                "mix": dp.Aggregator(D="ones"),
                "total": dp.Readout(L=[1, 0, 0]),
            },
            "mode 1 of .*agent",
        ),
        (
            [*LOOP, "filter -> lqr"],
            {
                "plant": agents(agents=[{"A": 0.5, "B": 1}, {"A": 1.3}], W=1, V=1, rho=1),
                "lqr": dp.LQRGain(Q=1, R=1),
            },
            "mode 1.3 of agent 2.*controlled",
        ),
        (
            [*LOOP[:3], "filter -> lqr"],
            {"plant": agents(B=1), "lqr": dp.LQRGain(Q=1, R=1)},
            r"lqr -> filter\.u",
        ),
        ([f"plant.y -> noise -> clip -> {TAIL}"], {"clip": dp.Saturation(upper=1)}, "approximate: true"),
        ([f"plant.y -> late -> mix -> noise -> {TAIL}"], {"late": dp.Delay()}, "'late' is not one"),
        (["plant.y -> mix -> noise -> out"], {}, "nothing to optimise"),
        ([TWO_STAGE], {"total": dp.Readout(L=[1, 1])}, "is 1x2 but must be 1x3"),
    ],
)
def test_what_cannot_be_derived_is_explained(wires, blocks, message):
    with pytest.raises(dp.InputError, match=message):
        plan(*wires, **blocks)


@pytest.mark.parametrize(
    "wrong",
    [
        dp.KalmanFilter(assume={"A": 0.3, "W": 1}),
        dp.KalmanFilter(A=0.3 * np.eye(3), C=np.eye(3), W=1, V=np.diag([0.1, 0.3, 0.2] + (K * RHO) ** 2)),
    ],
)
def test_a_filter_on_the_wrong_model_has_an_exact_and_larger_error(wrong):
    found = plan(f"plant.y -> noise -> {TAIL}", filter=wrong)
    assert found.expected_by_step(10) == pytest.approx(mean_square_by_step(found.program, 10))
    assert found.predicted == pytest.approx(found.expected_by_step(500)[-1])
    assert found.predicted > 1.05 * scipy_error(np.eye(3), K * RHO)
    assert found.arrays()["filter/gain"] == pytest.approx(
        plan(
            f"plant.y -> noise -> {TAIL}",
            plant=agents(agents=[group | {"A": 0.3, "W": 1} for group in agents().agents]),
        ).arrays()["filter/gain"]
    )


def test_a_known_input_leaves_the_error_as_it_was():
    wires = (f"plant.y -> noise -> {TAIL}", "push -> plant.u")
    blocks = {"plant": agents(B=1), "push": dp.Sine(period=9, amplitude=50)}
    calm = plan(wires[0]).expected_by_step(30)
    assert plan(*wires, "push -> filter.u", **blocks).expected_by_step(30) == pytest.approx(calm)
    assert plan(*wires, **blocks).expected_by_step(30) == pytest.approx(calm)


def test_a_delayed_report_is_filtered_like_the_prior():
    late = plan(f"plant.y -> noise -> late -> {TAIL}", late=dp.Delay())
    assert late.predicted == pytest.approx(scipy_error(np.eye(3), K * RHO, prior=True))


def test_a_saturated_loop_is_designed_but_nothing_false_is_predicted():
    found = plan(
        "plant.y -> mix -> noise -> filter -> lqr -> clip -> out",
        "clip -> plant.u",
        "clip -> filter.u",
        plant=agents(B=1),
        lqr=dp.LQRGain(Q="ones", R=1),
        clip=dp.Saturation(lower=-1, upper=1),
    )
    assert (found.metric, found.predicted, found.lower_bound, found.expected_by_step(5)) == (
        "cost",
        None,
        None,
        None,
    )
    assert "'clip'" in found.notes[0]


def test_an_algebraic_loop_is_refused_with_its_ports_in_order():
    wires = ("one -> add.in1", "add -> half -> add.in2", "add -> out")
    blocks = {"one": dp.Constant(value=1), "add": dp.Sum(), "half": dp.Gain(K=0.5)}
    with pytest.raises(dp.InputError, match="Delay") as refusal:
        plan(*wires, **blocks)
    assert refusal.value.detail == "add.out -> half.in -> half.out -> add.in2 -> add.out"
