import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import dpblocks as dp
from dpblocks.graphs.compile.python_control import agents_from_control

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


@pytest.mark.parametrize(("pole", "dt"), [(1.1, 1), (1, 1), (0.5, 1), (0, 0), (2, 0), (-300, 0)])
def test_a_pole_that_entries_share_is_realised_once(pole, dt):
    shared, own = [1, -pole], np.convolve([1, -pole], [1, 0.25])
    system = control.tf([[[1], [2]], [[3], [6]]], [[shared, own], [shared, own]], dt)
    block = dp.from_control(system)
    assert np.sort(np.linalg.eigvals(block.A)) == pytest.approx(sorted([pole, -0.25]), abs=1e-9)
    np.testing.assert_allclose(control.ss(block.A, block.B, block.C, block.D)(1j), system(1j), rtol=1e-9)


def test_a_continuous_system_is_sampled_as_c2d_does():
    system = control.tf([[[1], [2, 1]]], [[[1, 0.5, 4], [1, 3]]])
    blocks = {"r": dp.Constant(value=[1, 1]), "g": dp.from_control(system)}
    back = dp.to_control(dp.Diagram(blocks, "r -> g", sample_time=0.2), outputs=["g"])
    assert back(1j)[0] == pytest.approx([control.c2d(system[0, k], 0.2)(1j) for k in range(2)])


@pytest.mark.parametrize("disturbances", [1, ["weather"]])
def test_systems_become_agents(disturbances):
    systems = [control.ss(-a, [[1, 2]], 3, 0, inputs=["request", "weather"]) for a in (0.1, 0.4)]
    plant = agents_from_control(systems, disturbances=disturbances, count=2, W=1, V=1, rho=1)
    blocks = {"plant": plant, "u": dp.Step(), "d": dp.Step()}
    back = dp.to_control(
        dp.Diagram(blocks, ["u -> plant.u", "d -> plant.d"], sample_time=3), ["u", "d"], ["plant.y"]
    )
    expected = np.vstack([control.c2d(system, 3)(2) for system in systems])
    np.testing.assert_allclose(back(2)[:, :2], np.repeat(expected, 2, axis=0))


def test_a_diagram_with_no_input_converts():
    blocks = {"s": dp.StateSpace(A=0.5, B=1, C=1, x0=1), "g": dp.Gain(K=0.2), "out": dp.Publish()}
    system = dp.to_control(dp.Diagram(blocks, ["s -> g -> s", "s -> out"]))
    assert control.initial_response(system, T=np.arange(3), X0=1).outputs.ravel() == pytest.approx(
        [1, 0.7, 0.49]
    )


def test_the_minimal_form_has_the_states_that_matter():
    designed = dp.plan(dp.load("demand_response").topologies["two_stage"])
    whole, small = (dp.to_control(designed, ["noise"], minimal=minimal) for minimal in (False, True))
    assert (whole.nstates, small.nstates) == (300, 3)
    np.testing.assert_allclose(small(0.5j), whole(0.5j), rtol=1e-9)


def test_what_cannot_be_converted_is_named():
    with pytest.raises(dp.InputError, match="neither continuous nor discrete"):
        dp.from_control(control.tf(1, [1, 1], dt=None))
    with pytest.raises(dp.InputError, match="D must be 0"):
        agents_from_control(STABLE)
    with pytest.raises(dp.InputError, match=r"sample time of 0\.1, but a step here lasts 2"):
        dp.plan(
            dp.Diagram({"r": dp.Constant(value=[1, 1]), "g": dp.from_control(MIMO)}, "r -> g", sample_time=2)
        )
    with pytest.raises(dp.InputError, match="no state-space form"):
        dp.from_control(control.tf([1, 0, 0], [1, 1], dt=1))
    with pytest.raises(dp.InputError, match="'clip' is not linear"):
        dp.to_control(diagram("plant.y -> noise -> clip -> out", clip=dp.Saturation(upper=1)))
