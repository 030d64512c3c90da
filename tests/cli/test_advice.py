"""Advice can be followed, and nothing stands before the cause of an error."""

import numpy as np
import pytest

import dpblocks as dp

from support.cases import small_diagrams
from support.harness.cli import dpblocks, topologies


def test_a_horizon_that_is_set_cuts_the_files_steps_short():
    assert topologies("design", "lqg", "--topology", "no_privacy", "--set", "horizon=3")["no_privacy"][
        "predicted"
    ]
    run = dp.load("lqg", {"horizon": 30}).run
    assert (run.steps, run.burn_in) == (31, 0)
    with pytest.raises(dp.InputError, match="the horizon covers only 31 steps"):
        dp.load("lqg", {"horizon": 30, "run.steps": 400})


class Rounding(dp.Block):
    approximate: bool = True
    gain_bound: float = 1.0

    def output(self, step, port):
        return np.round(step.input)


class RoundingWithMatrices(Rounding):
    def matrices(self, site):
        return [{("out", "in"): np.eye(site.width())}]


@pytest.mark.parametrize("way", ["noise -> own", "own -> mix -> noise"])
def test_a_block_of_ones_own_is_told_to_give_matrices(way):
    wire = f"plant.y -> {way} -> {small_diagrams.TAIL}"
    with pytest.raises(dp.InputError) as caught:
        small_diagrams.plan(wire, own=Rounding())
    assert "give 'matrices' as well as 'output'" in caught.value.cure
    assert "approximate" not in caught.value.cure
    small_diagrams.plan(wire, own=RoundingWithMatrices())


def test_a_caveat_is_stated_by_check_and_is_no_cause_of_an_error():
    small = ("tracking", "--topology", "pid", "--set", "n=2")
    assert "share the disturbance" in dpblocks("check", *small).out
    designed = dpblocks("design", *small).out
    assert "has a caveat" in designed
    assert "share the disturbance" not in designed
    failed = dpblocks("design", *small, "--target", 1, "--vary", "privacy.epsilon")
    assert "'pid' is not known to be linear" in failed.err
    assert "share the disturbance" not in failed.err
