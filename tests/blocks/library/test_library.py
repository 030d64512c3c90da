import numpy as np
import pytest
from scipy.signal import dlsim

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port

from support.oracles.exact_moments import responses

RAMP = np.array([[1, -1], [2, -2], [3, -3], [4, -4], [5, -5.0]])


def stepped(*wires, **blocks):
    """The signal at `out`, with axes (step, run, channel); run 0 has no noise."""
    diagram = dp.Diagram({"ramp": dp.Table(values=RAMP), "out": dp.Publish(), **blocks}, wires)
    return responses(dp.plan(diagram).program, 5)[Port("out", "out")]


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (dp.Constant(value=[1, 2]), [[1, 2]] * 5),
        (dp.Step(at=2, before=-1, after=3), [[-1], [-1], [3], [3], [3]]),
        (dp.Sine(period=4, amplitude=2), [[0], [2], [0], [-2], [0]]),
        (dp.Table(values=[7, 8]), [[7], [8], [8], [8], [8]]),
        (dp.Table(values=[[7, 1], [8, 2]], repeat=True), [[7, 1], [8, 2]] * 2 + [[7, 1]]),
    ],
)
def test_sources(block, expected):
    assert stepped("source -> out", source=block)[:, 0] == pytest.approx(np.array(expected), abs=1e-12)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (dp.Gain(K=2), 2 * RAMP),
        (dp.Gain(K=[2, 1]), RAMP[:, :1]),
        (dp.Select(channels=[2, 1, 2]), RAMP[:, [1, 0, 1]]),
        (dp.Delay(), np.vstack([[0, 0], RAMP[:-1]])),
        (dp.Delay(steps=2, x0=[9, 8]), np.vstack([[9, 8], [9, 8], RAMP[:-2]])),
        (dp.MovingSum(steps=1), RAMP),
        (dp.MovingSum(steps=3), np.array([RAMP[max(t - 2, 0) : t + 1].sum(axis=0) for t in range(5)])),
        (dp.MovingSum(), RAMP.cumsum(axis=0)),
        (dp.SampleHold(period=3), RAMP[[0, 0, 0, 3, 3]]),
        (dp.Saturation(lower=-2, upper=3), np.clip(RAMP, -2, 3)),
        (dp.Dropout(probability=0), RAMP),
        (dp.Dropout(probability=1, hold=True), 0 * RAMP),
    ],
)
def test_blocks_with_one_input(block, expected):
    assert stepped("ramp -> block -> out", block=block)[:, 0] == pytest.approx(expected)


def test_state_space_agrees_with_scipy():
    rng = np.random.default_rng(0)
    A, B, C, D, x0 = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (1, 3), (1, 2), 3])
    found = stepped("ramp -> block -> out", block=dp.StateSpace(A=A, B=B, C=C, D=D, x0=x0))[:, 0]
    assert found == pytest.approx(dlsim((A, B, C, D, 1), RAMP, x0=x0)[1])


def test_a_loop_through_a_delay_finds_its_width_and_accumulates():
    found = stepped(
        "add -> delay -> add.in1", "ramp -> add.in2", "add -> out", add=dp.Sum(), delay=dp.Delay()
    )
    assert found[:, 0] == pytest.approx(np.cumsum(RAMP, axis=0))


def test_noise_has_its_covariance_and_is_drawn_once_for_all_readers():
    covariance = np.array([[4, 2], [2, 1.0]])
    found = stepped(
        "hiss -> both.in1",
        "hiss -> both.in2",
        "both -> out",
        hiss=dp.Noise(covariance=covariance),
        both=dp.Concat(),
    )[0]
    assert found.T @ found == pytest.approx(np.tile(covariance, (2, 2)))


def test_dropout_loses_whole_reports_at_its_rate():
    plant = dp.Agent(A=0, C=[[1], [1]], W=1, V=1, rho=1, count=3)
    diagram = dp.Diagram({"plant": plant, "lose": dp.Dropout(probability=0.3)}, "plant.y -> lose")
    part, runs = dp.plan(diagram).program.parts["lose"], 20_000
    draws = np.random.default_rng(0).normal(size=(runs, part.widths["noise"]))
    kept = part.block.output(part.moment(0, np.zeros((runs, 0)), {"in": np.ones((runs, 6))}, draws), "out")
    assert np.array_equal(kept[:, ::2], kept[:, 1::2])
    tolerance = 4 * np.sqrt(0.21 / runs)
    assert kept.mean(axis=0) == pytest.approx(0.7, abs=tolerance)
    assert (kept[:, 0] * kept[:, 2]).mean() != pytest.approx(0.7, abs=tolerance)


def test_a_users_blocks_take_a_few_lines():
    class RunningMax(dp.Block):
        floor: float = 0

        def states(self, site):
            return site.width()

        def output(self, step, port):
            return np.maximum(np.maximum(step.state, step.input), self.floor)

        def update(self, step):
            return self.output(step, "out")

    class Swap(dp.Block):
        def matrices(self, site):
            return [{("out", "in"): [[0, 1], [1, 0]]}]

    found = stepped("ramp -> swap -> top -> out", swap=Swap(), top=RunningMax(floor="1 + 1"))[:, 0]
    assert found.tolist() == [[2, 2], [2, 2], [2, 3], [2, 4], [2, 5]]


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (dp.Select(channels=[0]), "count from 1 to 2"),
        (dp.Select(agents=[1]), "Use 'channels'"),
        (dp.Delay(x0=[1, 2, 3]), "must have 2"),
        (dp.Delay(steps=0.5), "whole number"),
        (dp.StateSpace(A=1, B=1, C=1), "B: is 1x1 but must be 1x2"),
        (dp.Saturation(lower=1, upper=0), "at least 1"),
        (dp.Aggregator(D="optimum"), "Did you mean 'optimal'"),
        (dp.KalmanFilter(), "no Agent is upstream"),
        (dp.KalmanFilter(W=1), "assume"),
    ],
)
def test_a_misused_block_says_why(block, message):
    with pytest.raises(dp.InputError, match=message):
        stepped("ramp -> block -> out", block=block)
