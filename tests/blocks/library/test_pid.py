import control
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.library.pid import PID
from dpblocks.graphs.topology.ports import Port

from support.oracles.exact_moments import responses


def response(block, error, sample_time=0.5):
    diagram = dp.Diagram({"e": dp.Table(values=error), "pid": block}, "e -> pid", sample_time=sample_time)
    return responses(dp.plan(diagram).program, len(error))[Port("pid", "out")][:, 0]


@pytest.mark.parametrize("gains", [(2, 0, 0), (0, 3, 0), (0, 0, 1), (2, 3, 0), (2, 3, 1.5)])
def test_without_limits_it_is_the_sampled_transfer_function(gains):
    (P, I, D), s = gains, control.tf("s")
    blocks = {"e": dp.Step(), "pid": PID(P=P, I=I, D=D, Tf=0.3 if D else None)}
    found = dp.to_control(dp.Diagram(blocks, "e -> pid", sample_time=0.5), outputs=["pid"])
    integral, derivative = (
        control.c2d(1 / s, 0.5, "euler"),
        control.c2d(s / (0.3 * s + 1), 0.5, "backward_diff"),
    )
    assert (found.nstates, found.dt) == (bool(I) + bool(D), 0.5)
    for z in (1j, 2, -0.5):
        assert found(z) == pytest.approx(P + I * integral(z) + D * derivative(z))


@pytest.mark.parametrize("gains", [{"P": 2}, {"I": 3}, {"D": 1}, {"P": 2, "I": 3, "D": 1}])
def test_its_own_code_agrees_with_its_matrices(gains):
    error = np.random.default_rng(0).normal(size=(12, 2))
    blocks = {"e": dp.Constant(value=[1, 1]), "pid": PID(**gains)}
    linear = dp.to_control(dp.Diagram(blocks, "e -> pid", sample_time=0.5), outputs=["pid"])
    expected = control.forced_response(linear, U=error.T).outputs.T
    assert response(PID(**gains, upper=1e9), error) == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_leaves_a_limit_as_soon_as_the_error_turns(sign):
    error = sign * np.array([1.0] * 20 + [-0.5] * 2)
    found = sign * response(PID(P=1, I=1, lower=-2, upper=2), error)[:, 0]
    assert found == pytest.approx([1, 1.5, *[2] * 18, 0.5, 0.25])
    assert (
        sign * response(PID(P=1, I=1), error)[-1, 0] > 2
    )  # a clipped copy of this would still be at the limit


def test_a_pure_integrator_breaks_an_algebraic_loop():
    blocks = {"r": dp.Step(), "e": dp.Sum(signs="+-"), "pid": PID(I=0.5, upper=5)}
    program = dp.plan(dp.Diagram(blocks, ["r -> e.in1 -> pid -> e.in2"])).program
    assert responses(program, 3)[Port("pid", "out")][:, 0, 0] == pytest.approx([0, 0.5, 0.75])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({}, "needs a P"), ({"P": 1, "Tf": 1}, "no effect"), ({"P": 1, "lower": 1, "upper": 0}, "at least 1")],
)
def test_mistakes_are_named(parameters, message):
    with pytest.raises(dp.InputError, match=message):
        response(PID(**parameters), [1])
