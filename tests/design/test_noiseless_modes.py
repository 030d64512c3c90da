"""An optimal D shows the agents that have no process noise well enough for a run to reach the prediction."""

import numpy as np
import pytest

import dpblocks as dp

from support.cases.small_diagrams import TAIL, K, plan

CONSTANT, NOISY = {"A": 1, "W": 0}, {"A": 0.5, "W": 1}


def planned(*groups):
    plant = dp.Agent(C=1, V=1, rho=1, P0=100, agents=groups)
    return plan(f"plant.y -> mix -> noise -> {TAIL}", plant=plant, total=dp.Readout(L="ones"))


@pytest.mark.parametrize(
    "noiseless",
    [[CONSTANT], [{"A": [[0, 1], [-1, 0]], "C": [1, 0], "W": 0}], [CONSTANT | {"count": 4, "V": "i"}]],
)
def test_beside_noisy_agents_the_error_falls_to_theirs(noiseless):
    found, alone = planned(*noiseless, NOISY), planned(NOISY).predicted
    assert (found.predicted, found.lower_bound) == pytest.approx((alone, alone), rel=1e-4)
    assert found.expected_by_step(150)[-1] == pytest.approx(alone, rel=0.15)
    assert found.guarantee.mu == pytest.approx(1 / K)


def test_unlike_constants_are_learnt_nearly_as_fast_as_from_their_sum():
    V = np.array([1, 3, 0.2])
    found = planned(*(CONSTANT | {"V": v} for v in V))
    assert found.predicted == found.lower_bound == 0
    assert found.expected_by_step(100)[-1] <= 1.2 * (V.sum() + K**2) / 100
