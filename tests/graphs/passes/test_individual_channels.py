"""An Aggregator's `individual` and `missing`."""

import numpy as np
import pytest

import dpblocks as dp

from support.cases.small_diagrams import RHO, TAIL, K, plan, scipy_error

TWO_STAGE = f"plant.y -> mix -> noise -> {TAIL}"


def test_individual_channels_stand_beside_the_optimal_rows():
    plain, found = plan(TWO_STAGE), plan(TWO_STAGE, mix=dp.Aggregator(D="optimal", individual=0.3))
    stack = np.vstack([np.sqrt(0.7) * plain.D, np.sqrt(0.3) * np.diag(1 / RHO)])
    assert pytest.approx(stack) == found.D
    assert found.sigma == pytest.approx(K)
    assert found.predicted == pytest.approx(scipy_error(stack, K))
    assert found.lower_bound == pytest.approx(plain.lower_bound)


def test_the_ends_of_the_range_are_the_two_architectures():
    none, everything = (plan(TWO_STAGE, mix=dp.Aggregator(D="optimal", individual=share)) for share in (0, 1))
    assert none.predicted == pytest.approx(plan(TWO_STAGE).predicted)
    assert everything.predicted == pytest.approx(plan(f"plant.y -> noise -> {TAIL}").predicted)


def test_written_rows_keep_their_scale_and_need_no_model():
    plant = dp.Agent(agents=[{"rho": rho} for rho in RHO])
    found = plan("plant.y -> mix -> noise -> out", plant=plant, mix=dp.Aggregator(D="ones", individual=0.2))
    assert pytest.approx(np.vstack([np.ones(3), np.diag(1 / RHO)])) == found.D
    assert found.sigma == pytest.approx(K * 2 / np.sqrt(0.8))
    unmodelled = plan("plant.y -> mix -> noise -> out", plant=plant, mix=dp.Aggregator(D="ones", missing=0.2))
    assert pytest.approx(np.ones((1, 3))) == unmodelled.D
    assert ["no individual channels" in note for note in unmodelled.notes] == [True]
    with pytest.raises(dp.InputError, match="have no model"):
        plan("plant.y -> mix -> noise -> out", plant=plant)


@pytest.mark.parametrize(("missing", "rows"), [(0.02, 4), (0.001, 1)])
def test_without_a_model_frequent_losses_get_a_small_share(missing, rows):
    blocks = {
        "plant": dp.Agent(count=3, rho=1),
        "filter": dp.AdaptiveFilter(),
        "first": dp.Select(channels=[1]),
    }
    found = plan(
        "plant.y -> mix -> noise -> filter -> first -> out",
        mix=dp.Aggregator(D="ones", missing=missing),
        **blocks,
    )
    assert found.D_shape == (rows, 3)
    assert found.sigma[0] == pytest.approx(K / np.sqrt(0.98 if rows > 1 else 1))


def test_a_million_identical_agents_stay_folded():
    plant = dp.Agent(count=1_000_000, A=0.9, C=1, W=1, V=1, rho=2)
    found = plan(TWO_STAGE, plant=plant, mix=dp.Aggregator(D="optimal", individual=0.5))
    assert found.D_shape == (1_000_001, 1_000_000)
    assert found.guarantee.mu == pytest.approx(1 / K)


def told_filters_error(share, missing, count, multiplier):
    """The mean error in the sum of random walks, by the Riccati recursion over random patterns of loss."""
    rng, runs, errors = np.random.default_rng(0), 40, []
    D = np.vstack([np.sqrt(1 - share) * np.ones(count), np.sqrt(share) * np.eye(count)])
    P = np.tile(np.eye(count), (runs, 1, 1))
    for _ in range(200):
        H = D * (rng.random((runs, 1, count)) >= missing)
        Ht = H.transpose(0, 2, 1)
        P = P - P @ Ht @ np.linalg.solve(H @ P @ Ht + H @ Ht + multiplier**2 * np.eye(count + 1), H @ P)
        errors.append(P.sum() / runs)
        P = P + np.eye(count)
    return np.mean(errors[80:])


@pytest.mark.parametrize("missing", [0.01, 0.1, 0.3])
def test_missing_chooses_a_share_near_the_best(missing):
    plant = dp.Agent(count=12, A=1, C=1, W=1, V=1, rho=2)
    found = plan(TWO_STAGE, plant=plant, mix=dp.Aggregator(D="optimal", missing=missing))
    share = (2 * found.D[1, 0]) ** 2
    errors = [told_filters_error(one, missing, 12, 2 * K) for one in (share, 0, 0.03, 0.1, 0.2, 0.4, 0.7)]
    assert errors[0] < 1.04 * min(errors) < errors[1]
    assert found.lower_bound is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"individual": 1.5}, "individual"),
        ({"missing": 2}, "write 0.02"),
        ({"missing": 0.1, "individual": 0.1}, "Keep one"),
        ({"D": [0, 0, 0], "individual": 0.1}, "sensitivity of 0"),
    ],
)
def test_bad_shares_are_refused(options, message):
    with pytest.raises(dp.InputError, match=message):
        plan(TWO_STAGE, mix=dp.Aggregator(**{"D": "optimal", **options}))
