import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import dpblocks as dp

from support.cases.small_diagrams import TAIL, diagram

MIMO = control.tf([[[1], [2, 1]], [[3], [0]]], [[[1, -0.5], [1, 0.2]], [[1, 0, 0.1], [1]]], dt=0.1)
STABLE = control.ss([[0.5, 0.2], [0, -0.3]], [[1, 0], [1, 2]], [[1, 1]], [[0, 0.5]], dt=True)


@pytest.mark.parametrize("system", [STABLE, MIMO, control.tf([1, 0], [1, -0.9], dt=1), control.tf(3, 1)])
def test_a_system_comes_back_with_the_same_response(system):
    blocks = {"source": dp.Constant(value=[1] * system.ninputs), "block": dp.from_control(system)}
    back = dp.to_control(dp.Diagram(blocks, "source -> block"), outputs=["block"])
    for z in (1j, 2, 0.3 - 1j):
        np.testing.assert_allclose(back(z), system(z), atol=1e-12)


def test_feedback_agrees_with_python_control():
    plant, lag = control.tf(0.5, [1, -0.9], dt=1), control.tf([1, 0], [1, -0.2], dt=1)
    blocks = {
        "r": dp.Step(),
        "error": dp.Sum(signs="+-"),
        "p": dp.from_control(plant),
        "c": dp.from_control(lag),
    }
    loop = dp.to_control(dp.Diagram(blocks, ["r -> error.in1 -> c -> p -> error.in2"]), outputs=["p"])
    assert (loop.input_labels, loop.output_labels) == (["r[0]"], ["p[0]"])
    assert loop(1j) == pytest.approx(control.feedback(plant * lag)(1j))


def test_the_closed_loop_of_the_paper_has_the_predicted_cost():
    designed = dp.plan(dp.load("lqg").topologies["two_stage"])
    loop = dp.to_control(designed, outputs=["plant.x", "lqr"])
    covariance = loop.C @ solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T) @ loop.C.T + loop.D @ loop.D.T
    assert covariance[:10, :10].sum() + np.trace(covariance[10:, 10:]) == pytest.approx(designed.predicted)


def test_a_cut_signal_becomes_the_input():
    built = diagram(f"plant.y -> {TAIL.replace('out', 'noise -> out')}")
    path = dp.to_control(built, inputs=["plant.y"], outputs=["total"])
    assert path.input_labels == ["plant_y[0]", "plant_y[1]", "plant_y[2]"]
    peaks = [rho * abs(gain) for rho, gain in zip((1, 2, 0.5), path(1)[0], strict=True)]
    assert dp.plan(built).sigma == pytest.approx(max(peaks) * built.privacy.multiplier, rel=1e-5)


def test_what_cannot_be_converted_is_named():
    with pytest.raises(dp.InputError, match="not in discrete time"):
        dp.from_control(control.tf(1, [1, 1]))
    with pytest.raises(dp.InputError, match="no state-space form"):
        dp.from_control(control.tf([1, 0, 0], [1, 1], dt=1))
    with pytest.raises(dp.InputError, match="'clip' is not linear"):
        dp.to_control(diagram("plant.y -> noise -> clip -> out", clip=dp.Saturation(upper=1)))
