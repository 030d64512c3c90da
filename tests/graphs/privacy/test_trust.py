"""Noise that the agents draw in parts, and the sentence on who is trusted."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.graphs.compile.compiler import compile_diagram, compile_stored
from dpblocks.graphs.scenario.scenario import Scenario

from support.cases.random_diagrams import random_diagram
from support.harness.cli import dpblocks, topologies

PRIVACY = dp.Privacy(epsilon=1, delta=1e-6)
BLOCKS = {
    "plant": dp.Agent(A=0.5, C=1, W=1, V=1, rho=1, count=6),
    "others": dp.Agent(A=0.5, C=1, W=1, V=1, rho=1, count=2),
    "sum": dp.Aggregator(D="ones"),
    "again": dp.Aggregator(D="ones"),
    "clip": dp.Saturation(lower=-9, upper=9),
    "twice": dp.Gain(K=2),
    "mean": dp.Gain(K=np.full((6, 6), 1 / 6)),
    "some": dp.Select(agents=[1, 2]),
    "late": dp.Delay(),
    "lose": dp.Dropout(probability=0.1),
    "filter": dp.KalmanFilter(),
    "trusting": dp.GaussianMechanism(),
    "out": dp.Publish(),
    "out2": dp.Publish(),
}


def diagram(*wires, **noise):
    blocks = BLOCKS | {"noise": dp.GaussianMechanism(**noise)}
    used = {word.split(".")[0] for wire in wires for word in wire.split()}
    return dp.Diagram({name: blocks[name] for name in blocks if name in used}, wires, privacy=PRIVACY)


def plan(*wires, **noise):
    return compile_diagram(diagram(*wires, **noise)).finished()


@pytest.mark.parametrize(("colluding", "cost"), [(0, 1.3743746), (1, 1.462093), (2, 1.570779)])
def test_the_cost_on_lqg(colluding, cost):
    found = topologies("design", "lqg", "--set", f"noise.colluding={colluding}")
    assert found["two_stage"]["predicted"] == pytest.approx(cost, rel=2e-6)
    assert found["two_stage"]["lower_bound"] == pytest.approx(cost, rel=1e-4)
    assert found["input_perturbation"]["predicted"] == pytest.approx(2.1711106, rel=1e-6)


@pytest.mark.parametrize(
    ("path", "sigma"),
    [
        ("sum", np.sqrt(6 / 4)),
        ("clip -> sum", np.sqrt(6 / 4)),
        ("twice -> clip -> sum", 2 * np.sqrt(6 / 4)),
        ("some -> sum", np.sqrt(6 / 4)),
        ("mean", np.sqrt(1 / 4)),
        ("some", 1),
        ("twice -> clip", 2),
    ],
)
def test_the_whole_noise_makes_up_for_the_parts_that_are_known(path, sigma):
    found = plan(f"plant.y -> {path} -> noise -> out", colluding=2)
    assert found.arrays()["noise/sigma"] == pytest.approx(sigma * PRIVACY.multiplier)
    assert found.guarantee.mu == pytest.approx(1 / PRIVACY.multiplier)


def test_all_the_agents_draw_and_each_mechanism_has_its_own_colluders():
    found = plan("plant.y -> sum -> noise -> out", "others.y -> again -> trusting -> out2", colluding=2)
    assert found.arrays()["noise/sigma"] == pytest.approx(np.sqrt(8 / 6) * PRIVACY.multiplier)
    assert found.arrays()["trusting/sigma"] == pytest.approx(PRIVACY.multiplier)


def test_a_fixed_sigma_is_the_whole_and_spends_what_its_secret_part_costs():
    found = plan("plant.y -> sum -> noise -> out", "plant.y -> trusting -> out2", colluding=3, sigma=20)
    left = PRIVACY.multiplier**-2 - 2 / 20**2
    assert found.arrays()["noise/sigma"] == pytest.approx(20)
    assert found.arrays()["trusting/sigma"] == pytest.approx(left**-0.5)


def test_the_check_refuses_the_noise_of_a_trusted_aggregator():
    stored = {"noise": np.array([PRIVACY.multiplier * 1.001])}
    compile_stored(diagram("plant.y -> sum -> noise -> out", colluding=0), {}, stored)
    with pytest.raises(PrivacyError, match="overspent"):
        compile_stored(diagram("plant.y -> sum -> noise -> out", colluding=1), {}, stored)


@pytest.mark.parametrize(
    ("path", "fault"),
    [
        ("late -> sum", "'late' has memory"),
        ("filter -> sum", "'filter' has memory"),
        ("sum -> clip", "'clip' is not linear"),
        ("mean -> clip -> sum", "'clip' is not linear"),
        ("lose -> sum", "'lose' is random"),
    ],
)
def test_an_input_that_no_agent_can_compute_alone_is_refused(path, fault):
    plan(f"plant.y -> {path} -> noise -> out")
    with pytest.raises(PrivacyError, match=fault):
        plan(f"plant.y -> {path} -> noise -> out", colluding=0)


@pytest.mark.parametrize(("colluding", "words"), [(6, "6 agent"), (-1, "at least 0"), (1.5, "whole")])
def test_bad_numbers_of_colluders(colluding, words):
    with pytest.raises(InputError, match=words):
        plan("plant.y -> sum -> noise -> out", colluding=colluding)


def test_random_diagrams_keep_their_mu_by_more_noise_or_are_refused():
    outcomes = []
    for seed in range(25):
        trusting = random_diagram(seed, linear=seed % 3 > 0)
        names = list(trusting.wiring.of_type(dp.GaussianMechanism))
        try:
            parts = dp.plan(trusting.add(**dict.fromkeys(names, dp.GaussianMechanism(colluding=1))))
        except (InputError, PrivacyError) as error:
            assert "colluding" in str(error)
            outcomes.append("refused")
            continue
        plain = dp.plan(trusting)
        assert parts.guarantee.mu == pytest.approx(plain.guarantee.mu)
        for name, (by, count, _) in parts.guarantee.drawings.items():
            ratio = parts.arrays()[f"{name}/sigma"] / plain.arrays()[f"{name}/sigma"]
            assert ratio**2 == pytest.approx(count / (count - 1) if by == "parts" else 1)
            outcomes.append(by)
    assert set(outcomes) == {"refused", "parts", "each"}


def test_the_audit_measures_what_the_colluders_see():
    (found,) = dp.audit(diagram("plant.y -> sum -> noise -> out", colluding=4), runs=20_000).values()
    assert found.passed
    assert found.interval[0] < found.mu < found.interval[1] < 1.1 * found.mu


def test_check_and_the_statement_say_who_is_trusted():
    plain, parts = (topologies("check", "lqg", *more) for more in ([], ["--set", "noise.colluding=1"]))
    assert "sees the measurements" in plain["two_stage"]["trusted"]
    assert "trusts no one" in plain["input_perturbation"]["trusted"]
    assert plain["no_privacy"]["trusted"] is None
    assert "One server and 9 of the agents" in parts["two_stage"]["trusted"]
    assert "Trusted in two_stage" in dpblocks("check", "lqg").out
    statement = dp.Release(Scenario.of(diagram("plant.y -> sum -> noise -> out", colluding=1))).statement
    assert "Trusted: The operator" in statement
    assert "in parts" not in statement
