"""Each agent's noise follows its own rho, its own path and its own budget."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpblocks as dp
from dpblocks.graphs.compile.compiler import compile_stored
from dpblocks.runner.audit.audit import audit_plan

from support.cases import small_diagrams
from support.cases.small_diagrams import RHO, TAIL, K, scipy_error
from support.harness.cli import dpblocks, topologies

UNEVEN = dp.Agent(A=0.9, C=1, W=1, V=0.1, agents=[{"count": 18, "rho": 0.5}, {"count": 2, "rho": 5}])
PATHS = {
    "gain": (dp.Gain(K=1), 1),
    "clip": (dp.Saturation(lower=-1000, upper=1000, approximate=True), 1),
    "delay": (dp.Delay(steps=2), 1),
    "hold": (dp.SampleHold(period=4), 2),
    "matrix": (dp.Aggregator(D=-3 * np.eye(20)), 3),
    "dynamics": (dp.StateSpace(A=np.eye(20) / 2, B=np.eye(20), C=np.eye(20)), 2),
}


@pytest.mark.parametrize("kind", PATHS)
def test_a_block_before_the_noise_leaves_each_agent_its_own_rho(kind):
    block, gain = PATHS[kind]
    plan = small_diagrams.plan("plant.y -> block -> noise -> out", plant=UNEVEN, block=block)
    assert_allclose(plan.sigma, np.repeat([0.5, 5], [18, 2]) * gain * K, rtol=1e-5)
    assert_allclose(plan.guarantee.agents["plant"], 1 / K, rtol=1e-5)


def test_a_gain_for_each_agent_changes_nothing_for_the_filter():
    gains = np.array([2, -1, 7])
    plan = small_diagrams.plan(f"plant.y -> each -> noise -> {TAIL}", each=dp.Gain(K=np.diag(gains)))
    assert_allclose(plan.sigma, RHO * abs(gains) * K)
    assert plan.predicted == pytest.approx(scipy_error(np.eye(3), RHO * K))


@pytest.mark.parametrize("plant", [UNEVEN, small_diagrams.agents()])
def test_a_filter_for_each_agent_spends_each_agents_whole_budget(plant):
    plan = small_diagrams.plan("plant.y -> filter -> noise -> out", plant=plant)
    assert_allclose(plan.guarantee.agents["plant"], 1 / K, rtol=1e-5)


@pytest.mark.parametrize("D", [np.repeat(np.eye(2), [18, 2], axis=1), np.eye(20) + np.eye(20, k=19)])
def test_channels_that_mix_agents_have_one_sigma(D):
    plan = small_diagrams.plan("plant.y -> mix -> noise -> out", plant=UNEVEN, mix=dp.Aggregator(D=D))
    assert np.ptp(plan.sigma) == 0


def test_a_stored_sigma_is_kept():
    diagram = small_diagrams.diagram(f"plant.y -> one -> noise -> {TAIL}", one=dp.Gain(K=1))
    plan = compile_stored(diagram, {}, {"noise": np.full(3, 2 * K)})
    assert plan.predicted == pytest.approx(scipy_error(np.eye(3), 2 * K))


STRICT = dp.Privacy(0.3, 0.05).multiplier


def two_groups(*wires, shy, **options):
    groups = [{"name": "open", "count": 3, "rho": 1}, {"name": "shy", "count": 2} | shy]
    return small_diagrams.diagram(*wires, plant=dp.Agent(A=0.9, C=1, W=1, V=0.1, agents=groups), **options)


@pytest.mark.parametrize(
    ("way", "blocks"),
    [
        ("", {}),
        ("one -> ", {"one": dp.Gain(K=1)}),
        ("mix -> ", {}),
        ("mix -> ", {"mix": dp.Aggregator(D="ones")}),
        ("mix -> ", {"mix": dp.Aggregator(D="optimal", individual=0.3)}),
    ],
)
def test_a_stricter_budget_is_designed_for_as_a_larger_rho(way, blocks):
    own, scaled = (
        dp.plan(two_groups(f"plant.y -> {way}noise -> {TAIL}", shy=shy, **blocks))
        for shy in ({"rho": 1, "epsilon": 0.3}, {"rho": STRICT / K})
    )
    assert (own.predicted, own.lower_bound) == pytest.approx((scaled.predicted, scaled.lower_bound))
    assert own.guarantee.groups[1].epsilon == pytest.approx(0.3, rel=1e-4)
    assert own.guarantee.groups[1].epsilon <= 0.3
    assert_allclose(own.guarantee.agents["plant"][:3], scaled.guarantee.agents["plant"][:3])


def test_a_fixed_sigma_leaves_a_strict_group_the_rest_of_its_own_budget():
    wires = "plant.y -> noise -> out", "plant.y -> noise2 -> out2"
    plan = dp.plan(
        two_groups(*wires, shy={"rho": 1, "epsilon": 0.3}, noise2=dp.GaussianMechanism(sigma=2 * STRICT))
    )
    assert plan.guarantee.groups[1].mu == pytest.approx(1 / STRICT)


def test_the_checker_holds_each_agent_to_its_own_budget():
    diagram = two_groups("plant.y -> noise -> out", shy={"rho": 1, "epsilon": 0.3})
    compile_stored(diagram, {}, {"noise": np.array([K, K, K, STRICT, STRICT])})
    with pytest.raises(dp.PrivacyError, match=r"overspent for agent 5 \('shy 2'"):
        compile_stored(diagram, {}, {"noise": np.array([K, K, K, STRICT, 0.999 * STRICT])})


@pytest.mark.parametrize(("epsilon", "message"), [(2, "above the scenario's"), (0, "above 0"), ("x", "'x'")])
def test_a_wrong_epsilon_is_refused(epsilon, message):
    with pytest.raises(dp.InputError, match=message):
        dp.plan(two_groups("plant.y -> noise -> out", shy={"rho": 1, "epsilon": epsilon}))


def test_an_audit_catches_a_strict_group_behind_a_looser_one():
    plan = dp.plan(two_groups("plant.y -> noise -> out", shy={"rho": 1, "epsilon": 0.3}))
    lax = dp.plan(two_groups("plant.y -> noise -> out", shy={"rho": 1, "epsilon": 0.6}))
    assert audit_plan(plan, 2000, 0).passed
    caught = audit_plan(replace(lax, guarantee=plan.guarantee), 2000, 0)
    assert (caught.passed, caught.agent > 3, caught.mu) == (False, True, pytest.approx(1 / STRICT))


def test_an_audit_allows_for_a_strict_group_that_is_left_out():
    wire, mix = "plant.y -> mix -> noise -> out", dp.Aggregator(D=[1, 1, 1, 0, 0])
    assert audit_plan(dp.plan(two_groups(wire, shy={"rho": 1, "epsilon": 0.3}, mix=mix)), 2000, 0).passed


def test_check_and_the_statement_give_each_group_its_figures(tmp_path):
    diagram = two_groups("plant.y -> noise -> out", shy={"rho": 2, "epsilon": 0.3})
    dp.save(diagram, path := tmp_path / "s.yaml")
    groups = topologies("check", path)["main"]["groups"]
    assert [(one["name"], one["rho"]) for one in groups] == [("open", 1), ("shy", 2)]
    assert [one["epsilon"] for one in groups] == pytest.approx([np.log(3), 0.3])
    assert "rho = 2 (energy adjacency), at epsilon = 0.3" in " ".join(dpblocks("check", path).out.split())
    statement = " ".join(dp.Release(diagram).statement.split())
    assert re.search(r"\(shy\): [^.]* rho = 2 \S+ \S+ at mu = \S+ and epsilon = 0.3\.", statement)
