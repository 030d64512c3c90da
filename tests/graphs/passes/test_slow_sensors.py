"""Agents with `every`, against the textbook filter on dense arrays."""

from pathlib import Path

import numpy as np
import pytest

import dpblocks as dp

from support.cases.releases import known_noise, released
from support.cases.small_diagrams import diagram
from support.cases.tracking_loops import loop

POLES, CHAIN = np.array([0.9, 0.9, 0.6, 1.0]), "plant.y -> mix -> noise -> filter -> total -> out"


def slow(every, D="optimal", horizon=None):
    groups = [
        {"A": a, "every": k, "rho": rho} for a, k, rho in zip(POLES, every, [1, 1, 2, 0.5], strict=True)
    ]
    plant = dp.Agent(C=1, W=0.5, V=0.2, agents=groups)
    return diagram(CHAIN, plant=plant, mix=dp.Aggregator(D=D), total=dp.Readout(L="ones"), horizon=horizon)


def textbook(D, sigma, every, y):
    """The estimate of the total, and its error variance, at each step."""
    x, P, found = np.zeros(4), np.eye(4), []
    for t, row in enumerate(y):
        C = D * (t % np.array(every) == 0)
        K = P @ C.T @ np.linalg.inv(C @ (P + 0.2 * np.eye(4)) @ C.T + np.diag(sigma**2))
        x, P = x + K @ C @ (row - x), P - K @ C @ P
        found.append((x.sum(), P.sum()))
        x, P = POLES * x, np.outer(POLES, POLES) * P + 0.5 * np.eye(4)
    return np.array(found).T


def test_the_reference_values():
    two_stage, each = map(dp.plan, dp.load(Path(__file__).with_name("slow_sensors.yaml")).topologies.values())
    assert (two_stage.predicted, each.predicted) == pytest.approx((23.979762, 39.012724), rel=1e-7)
    assert two_stage.lower_bound == pytest.approx(23.979762, rel=1e-4)


@pytest.mark.parametrize("horizon", [None, 11])
@pytest.mark.parametrize("every", [(3, 3, 3, 3), (1, 2, 3, 2)])
def test_the_filter_is_the_periodic_one_and_no_matrix_beats_a_bound(every, horizon):
    plan, rng = dp.plan(slow(every, horizon=horizon)), np.random.default_rng(0)

    def error(D):
        sigma = np.full(len(D), plan.sigma[0] * (np.linalg.norm(D, axis=0) * [1, 1, 2, 0.5]).max())
        return textbook(D, sigma, every, np.zeros((12 if horizon else 240, 4)))[1][-12:].mean()

    assert plan.predicted == pytest.approx(error(plan.D), rel=1e-6)
    assert (plan.lower_bound is None) == (len(set(every)) > 1 and horizon is None)
    others = [np.ones((1, 4)), np.diag([1, 1, 0.5, 2])]
    if plan.lower_bound:
        assert plan.lower_bound == pytest.approx(plan.predicted, rel=1e-3)
        others += list(plan.D * rng.normal(1, 0.05, (5, *plan.D.shape)))
    assert min(map(error, others)) > plan.predicted * (1 - 1e-3)


def test_a_rate_for_each_channel():
    plant = dp.Agent(A=0.9, C=[[1], [1]], W=1, V={"diag": [1, 1e12]}, rho=1, every=[4, 1], count=3)
    alone = dp.Agent(A=0.9, C=1, W=1, V=1, rho=1, every=4, count=3)
    both, one = (
        dp.plan(diagram("plant.y -> noise -> filter -> total -> out", plant=p)) for p in (plant, alone)
    )
    assert both.predicted == pytest.approx(one.predicted, rel=1e-8)


def test_a_tracking_loop_under_a_shared_disturbance_settles_at_what_is_predicted():
    plant = dp.Agent(A={"per_agent": [0.9, 0.6]}, count=2, B=1, E=0.3, C=1, W=0.05, V=0.1, rho=1, every=3)
    plan = dp.plan(loop(plant=plant))
    assert plan.predicted == pytest.approx(plan.expected_by_step(300)[-3:].mean(), rel=1e-7)
    assert plan.lower_bound == pytest.approx(plan.predicted, rel=1e-3)


@pytest.mark.parametrize("between", [np.nan, 1e6])
def test_a_release_ignores_what_stands_between_the_measurements(monkeypatch, between):
    every, y = (1, 2, 3, 2), np.random.default_rng(0).normal(size=(14, 4))
    built = slow(every, "ones")
    known_noise(monkeypatch)
    found = released(built, np.where(np.arange(14)[:, None] % every == 0, y, between))
    assert found[:, 0] == pytest.approx(textbook(np.ones((1, 4)), dp.plan(built).sigma, every, y)[0])


@pytest.mark.parametrize(
    ("every", "cause"),
    [((0,) * 4, "from 1 to"), (([2, 2],) * 4, "2 entries"), ((7, 11, 13, 17), "repeat only")],
)
def test_bad_rates_are_refused(every, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.plan(slow(every))
