"""No guarantee rests on a cancellation, or on a figure that floats cannot hold."""

import numpy as np
import pytest

import dpblocks as dp

from support.cases.releases import known_noise
from support.cases.small_diagrams import K, diagram

BOTH_WAYS = ["plant.y -> tenth -> ten -> diff.in1", "plant.y -> diff.in2"]


def wired(*wires, rho=1, ten=10, **blocks):
    usual = {
        "plant": dp.Agent(rho=rho),
        "tenth": dp.Gain(K=0.1),
        "ten": dp.Gain(K=ten),
        "diff": dp.Sum(signs="+-"),
        "late": dp.Delay(steps=3),
        "clip": dp.Saturation(lower=-1, upper=1),
    }
    return diagram(*wires, **usual | blocks)


def through(*gains, **more):
    blocks = {f"g{index}": dp.Gain(K=K) for index, K in enumerate(gains)}
    return wired(" -> ".join(["plant.y", *blocks, "noise", "out"]), **blocks, **more)


CANCEL, OVERFLOW, UNDERFLOW = "cancel or underflow", "overflows", "underflow"
REFUSED = {
    "two paths": (wired(*BOTH_WAYS, "diff -> noise -> out"), CANCEL),
    "nearly": (wired(*BOTH_WAYS, "diff -> noise -> out", ten=10 + 1e-9), CANCEL),
    "then a delay": (wired(*BOTH_WAYS, "diff -> late -> noise -> out"), CANCEL),
    "then a clipper": (wired(*BOTH_WAYS, "diff -> clip -> noise -> out"), CANCEL),
    "a tiny sigma": (
        wired(*BOTH_WAYS, "diff -> noise -> out", noise=dp.GaussianMechanism(sigma=1e-15)),
        CANCEL,
    ),
    "two matrices": (through([[0.1], [1]], [[10, -1]]), CANCEL),
    "two states": (
        wired("plant.y -> g -> noise -> out", g=dp.StateSpace(A=np.eye(2) / 2, B=[[0.1], [1]], C=[[10, -1]])),
        CANCEL,
    ),
    "a product that underflows": (through(1e-200, 1e-200), UNDERFLOW),
    "an underflow, amplified": (
        through(1e-200, 1e-200, 1e280, noise=dp.GaussianMechanism(sigma=1e-130)),
        UNDERFLOW,
    ),
    "a tiny rho": (through(rho=1e-320), UNDERFLOW),
    "a tiny rho and gain": (through(1e-200, rho=1e-200), UNDERFLOW),
    "a huge gain": (through(1e308), OVERFLOW),
    "a huge rho": (through(rho=1e308), OVERFLOW),
    "a huge rho and gain": (through(1e200, rho=1e200), OVERFLOW),
    "an overflow on the way": (through(1e200, 1e200, 1e-300, 1e-100), OVERFLOW),
    "a huge rho, and a filter": (
        wired("plant.y -> noise -> filter -> out", plant=dp.Agent(A=0.5, C=1, W=1, V=1, rho=1e308)),
        OVERFLOW,
    ),
}


@pytest.mark.parametrize("start", [dp.plan, dp.Release])
@pytest.mark.parametrize("case", REFUSED)
def test_neither_a_design_nor_a_release_accepts(case, start):
    refused, words = REFUSED[case]
    with pytest.raises(dp.PrivacyError, match=words):
        start(refused)


@pytest.mark.parametrize(
    ("accepted", "sigma"),
    [
        (wired(*BOTH_WAYS, "diff -> noise -> out", ten=10.001), 1e-4 * K),
        (wired(*BOTH_WAYS, "diff -> noise -> out", noise=dp.GaussianMechanism(sigma=1)), 1),
        (through(1e-100, rho=1e-30), 1e-130 * K),
        (through(1e100, 1e-120, rho=1e30), 1e10 * K),
        (wired("plant.y -> clip -> noise -> out", rho=1e12, horizon=3), 4 * K),
        (wired("plant.y -> late -> noise -> out", horizon=2), 0),
    ],
)
def test_noise_that_covers_the_rounding_is_accepted(accepted, sigma):
    assert dp.plan(accepted).sigma == pytest.approx([sigma], rel=1e-6, abs=0)


def test_a_gain_of_zero_publishes_the_same_bits_for_any_measurement():
    release = dp.Release(through(0))
    assert len({release.step([y])["out"].tobytes() for y in (3.0, -3.0, 1e300, 0.0)}) == 1


def test_a_release_stops_at_a_measurement_whose_rounding_outlives_a_cancellation(monkeypatch):
    """At 1e13 the difference is 1e9, whose own spacing is far below sigma. That of each path is not."""
    draws, release = (
        known_noise(monkeypatch),
        dp.Release(wired(*BOTH_WAYS, "diff -> noise -> out", ten=10.001)),
    )
    release.step([1e9])
    with pytest.raises(dp.InputError, match="rounding rivals its noise"):
        release.step([1e13])
    assert len(draws) == 1


def test_a_clipper_or_unlike_units_stop_no_release():
    assert np.isfinite(dp.Release(wired("plant.y -> clip -> noise -> out")).step([1e300])["out"]).all()
    plant = dp.Agent(agents=[{"rho": 1e-9}, {"rho": 1e9}])
    assert np.isfinite(dp.Release(through(plant=plant)).step([1, 1e18])["out"]).all()
    assert np.isfinite(dp.Release(through([[1, 1]], plant=plant)).step([1e12, 1e12])["out"]).all()
