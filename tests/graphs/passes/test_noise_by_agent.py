"""Each agent's noise follows its own rho, its own path and its own budget."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpblocks as dp
from dpblocks.graphs.compile.compiler import compile_stored

from support.cases import small_diagrams
from support.cases.small_diagrams import RHO, TAIL, K, scipy_error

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
