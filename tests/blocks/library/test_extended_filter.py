"""An extended filter does as well at any bearing, and at any origin of its coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Stepper

from support.cases import small_diagrams

I = np.eye(2)


class Target(dp.Agent):
    """Seen by range and bearing from a radar at (`radar`, `radar`)."""

    radar: float = 0.0

    def output(self, step, port):
        if port != "y":
            return step.linear(port)
        x, noise = (step.state - self.radar).reshape(len(step.state), -1, 2), step.linear(port) - step.state
        polar = np.stack([np.hypot(x[..., 0], x[..., 1]), np.arctan2(x[..., 1], x[..., 0])], axis=-1)
        return polar.reshape(noise.shape) + noise


def planned(x0, way="", block=None, **options):
    plant = Target(A=I, C=I, W=0.25 * I, V=np.diag([1, 1e-4]), x0=x0, P0=0.01, rho=0.001, **options)
    wire = f"plant.y -> {way}noise -> filter -> out"
    return small_diagrams.plan(
        wire, plant=plant, filter=dp.ExtendedKalmanFilter(), block=block or dp.Gain(K=1)
    )


def errors(plan, mirrored=False):
    """The estimate's errors. In a mirrored run the draws move the agents the opposite way."""
    program, rng, found = plan.program, np.random.default_rng(0), []
    states = program.width(Port("plant", "x"))

    def draws(name, t, count):
        signs = np.where((np.arange(count) < states) & mirrored & (name == "plant"), -1, 1)
        return signs * rng.normal(size=(3, count))

    stepper = Stepper(program, 3, draws)
    for _ in range(15):
        signals = stepper.step()
        found.append(signals[Port("out", "out")] - signals[Port("plant", "x")])
    return np.array(found)


@pytest.mark.parametrize(
    ("way", "block", "count"),
    [("", None, 2), ("block -> ", dp.Gain(K=-3), 1), ("block -> ", dp.Delay(x0=[100, 0]), 1)],
)
def test_a_bearing_near_pi_is_as_good_as_one_near_zero(way, block, count):
    usual = errors(planned([100, 0], way, block, count=count))
    behind = errors(planned([-100, 0], way, block, count=count, angles=[2]), mirrored=True)
    assert_allclose(behind, -usual, atol=1e-5)
    assert abs(errors(planned([-100, 0], way, block, count=count))).max() > 10 * abs(usual).max()


def test_the_origin_does_not_matter():
    near, far = (errors(planned([radar + 10, radar], radar=radar)) for radar in (0, 5e6))
    assert_allclose(far, near, atol=1e-4)


def test_angles_that_cannot_be_wrapped_get_a_note():
    plan = planned([100, 0], "block -> ", dp.Gain(K=[[1, 1], [0, 1]]), angles=[2])
    assert any("cannot wrap the angles of 'plant'" in note for note in plan.notes)
    with pytest.raises(dp.InputError, match="angles: expected channels of one agent's y, from 1 to 2"):
        planned([100, 0], angles=[0])
