import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import dpblocks as dp
from dpblocks.runner.release.subtotals import Rounding, Total, find_sums

from support.cases.releases import known_noise

CELLS = np.eye(4)  # two regions by two kinds
ROWS = np.vstack([np.ones(4), [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], CELLS, [2, 2, 0, 0]])
NAMES = ["ash", "birch", "cedar"]
GROUPS = {"north": NAMES[:2], "=south": NAMES[2:]}


def test_sums_are_found_in_each_way_that_a_total_splits_and_a_multiple_is_no_part():
    found = {(total, *sorted(parts)) for total, parts in find_sums(sparse.csr_array(ROWS))}
    assert found == {(0, 1, 2), (0, 3, 4), (1, 5, 6), (2, 7, 8), (3, 5, 7), (4, 6, 8)}


@pytest.mark.parametrize("decimals", [-1, 0, 2, np.inf])
def test_every_sum_holds_after_the_floor_and_the_rounding_and_the_total_is_not_biased(decimals):
    values = np.random.default_rng(0).normal(10, 30, size=(500, 4)) @ ROWS[:9].T
    found = Rounding(np.zeros(9), np.full(9, decimals), find_sums(sparse.csr_array(ROWS[:9])))(values)
    assert found == pytest.approx(found[:, 5:] @ ROWS[:9].T, abs=1e-9)
    assert found.min() == 0
    if np.isfinite(decimals):
        assert (found == found.round(decimals)).all()
        assert found[:, 0] == pytest.approx(np.maximum(values[:, 0].round(decimals), 0))


def test_the_parts_move_as_little_as_they_can():
    parts = np.array([5.0, -3, 0.5, 9])
    found = Rounding(np.zeros(5), np.full(5, np.inf), [Total(0, [1, 2, 3, 4])])(np.r_[parts.sum(), parts])
    rule = optimize.LinearConstraint(np.ones(4), parts.sum(), parts.sum())
    best = optimize.minimize(
        lambda x: ((x - parts) ** 2).sum(), np.ones(4), bounds=[(0, None)] * 4, constraints=rule
    )
    assert found[1:] == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    "wires",
    [
        ["towns.y -> noise -> areas -> by_area", "noise -> whole -> total"],
        ["towns.y -> areas -> noise -> by_area", "towns.y -> whole -> noise2 -> total"],
    ],
)
def test_named_subtotals_add_up_to_a_total_in_another_block(wires, monkeypatch):
    rng, shaped = np.random.default_rng(1), dp.Publish(interval=0.9, lower=0, decimals=0)
    known_noise(monkeypatch)
    monkeypatch.setattr(
        "dpblocks.runner.release.opendp_noise.with_noise",
        lambda y, sigma: y + sigma * rng.normal(size=len(y)),
    )
    blocks = {
        "towns": dp.Agent(rho=1, agents=[{"name": name} for name in NAMES]),
        "areas": dp.Gain(K={"groups": GROUPS}),
        "whole": dp.Aggregator(D="ones"),
        "noise": dp.GaussianMechanism(),
        "noise2": dp.GaussianMechanism(),
        "by_area": shaped,
        "total": shaped,
    }
    y = pd.DataFrame(rng.poisson(4, size=(400, 3)), columns=NAMES)
    table = dp.Release(dp.Diagram(blocks, wires, dp.Privacy(1, 1e-5))).table(y)
    assert list(table) == [name + end for name in (*GROUPS, "total") for end in ("", "_low", "_high")]
    assert (table["north"] + table["=south"] == table["total"]).all()
    assert table.min().min() == 0
    assert table["north"].between(table["north_low"], table["north_high"]).all()
    assert (y.ash + y.birch).between(table["north_low"], table["north_high"]).mean() > 0.9 - 3 * 0.015
