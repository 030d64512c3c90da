"""Post-processing of sums whose noise separate parties drew, and raised at some steps."""

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.release.publisher import Publisher

PRIVACY = dp.Privacy(epsilon=1, delta=1e-6)


def published(after, sums, factors):
    blocks = {
        "plant": dp.Agent(A=0.9, C=1, W=1, V=2, P0=3, rho=1),
        "noise": dp.GaussianMechanism(sigma=5),
        "out": dp.Publish(interval=0.9),
    }
    wires = [" -> ".join(["plant.y", "noise", *after, "out"])]
    plan = dp.plan(dp.Diagram(blocks | after, wires, privacy=PRIVACY))
    publisher = Publisher(plan, lambda steps: ({"noise": sums[steps, None]}, {"noise": factors[steps]}))
    values, variances = publisher.advance(0, np.zeros((len(sums), 1)), [""] * len(sums), None)
    return values[:, 0], variances[:, 0]


SUMS, FACTORS = np.array([3.0, -1, 8, 2, 5]), np.array([1, 2, 1, 1.5, 1])


def test_a_plain_sum_gets_no_more_noise_and_the_variance_of_its_step():
    assert np.allclose(published({}, SUMS, FACTORS), [SUMS, 25 * FACTORS**2])


@pytest.mark.parametrize(
    "after",
    [
        {"filter": dp.KalmanFilter()},
        {"clip": dp.Saturation(lower=-99, upper=99, approximate=True), "filter": dp.ExtendedKalmanFilter()},
    ],
)
def test_a_kalman_filter_follows_the_noise(after):
    x, P, expected = 0, 3, []
    for z, factor in zip(SUMS, FACTORS, strict=True):
        K = P / (P + 2 + 25 * factor**2)
        expected.append((x := x + K * (z - x), P := (1 - K) * P))
        x, P = 0.9 * x, 0.81 * P + 1
    assert np.transpose(published(after, SUMS, FACTORS)) == pytest.approx(np.array(expected))


def test_an_adaptive_filter_follows_the_noise():
    rng, after = np.random.default_rng(0), {"filter": dp.AdaptiveFilter()}
    truth, is_raised = np.cumsum(8 * rng.normal(size=3000)), rng.random(3000) < 0.2
    draws = 5 * rng.normal(size=3000)

    def coverage(factor, told):
        sums = truth + np.where(is_raised, factor, 1) * draws
        values, variances = published(after, sums, np.where(is_raised, told, 1.0))
        return np.mean((np.abs(values - truth) < 1.645 * np.sqrt(variances))[is_raised])

    assert coverage(3, 3) == pytest.approx(coverage(1, 1), abs=4 * np.sqrt(0.09 / is_raised.sum()))
    assert coverage(3, 1) < 0.7
