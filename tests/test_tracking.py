"""The bundled `tracking` scenario, with a tenth of its loads and the same loop gains."""

import numpy as np
import pytest

import dpblocks as dp

from support.cases.tracking_loops import loop

SMALL = {"n": 30, "loads.B": "30 / (30 + 60 * i / n)", "loads.E": "2 / (30 + 60 * i / n)"}
WRONG_B = {"filter.assume": {"B": "39 / (30 + 60 * i / n)"}}


def offsets(path, settings):
    """For each controller, the mean distance from the reference and its standard error; and the summary."""
    with dp.open_log(dp.run(dp.load("tracking", SMALL | settings), path, runs=200, workers=1)) as log:
        means = [
            np.asarray(log.signal("drawn", topology=name))[:, 250:, 0].mean(axis=1) for name in ("lqg", "pid")
        ]
        return np.mean(means, axis=1) - 60, np.std(means, axis=1) / np.sqrt(200), log.summary()


def test_both_controllers_settle_on_the_reference(tmp_path):
    offset, error, summary = offsets(tmp_path / "log.h5", {})
    assert (abs(offset) < 4 * error).all()
    lqg = summary.loc["lqg"]
    assert abs(lqg["mean"] - lqg["expected"]) < 4 * lqg["stderr"]
    assert lqg["expected"] == pytest.approx(lqg["predicted"], rel=1e-6)


def test_a_wrong_b_leaves_the_filters_bias_unless_the_weather_is_a_random_walk(tmp_path):
    offset, error, _ = offsets(tmp_path / "biased.h5", WRONG_B)
    assert (abs(offset) < 0.01 * 60).all()
    assert abs(offset[0]) > 4 * error[0]
    offset, error, _ = offsets(tmp_path / "unbiased.h5", WRONG_B | {"weather.A": 1})
    assert (abs(offset) < 4 * error).all()


def test_an_optimal_aggregate_may_be_lost_on_its_way_to_a_filter_that_is_told():
    whole = loop()
    lossy = loop(
        "noise -> link -> filter", "link.received -> filter.received", link=dp.Dropout(probability=0.3)
    )
    np.testing.assert_allclose(dp.plan(lossy).D, dp.plan(whole).D, atol=1e-3)


def test_a_source_that_never_settles_is_named():
    plan = dp.plan(loop("wave -> weather", wave=dp.Sine(period=24)))
    assert any("'wave' never settles" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("wire", "advised"), [("out -> clip -> plant.u", True), ("wanted -> clip -> plant.d", False)]
)
def test_the_filters_u_is_advised_only_where_it_can_take_the_signal(wire, advised):
    with pytest.raises(dp.InputError, match="'clip' upstream") as caught:
        dp.plan(loop(wire, clip=dp.Saturation(upper=1)))
    assert ("filter.u" in caught.value.cure) == advised
