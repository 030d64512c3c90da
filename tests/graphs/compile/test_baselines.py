import numpy as np
import pytest

import dpblocks as dp
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.compiler import compile_diagram

from support.cases.tracking_loops import loop


def random_loop(seed, D="optimal", **changes):
    """Strong integral action on unlike agents, two of each, where the solver's D is often beaten."""
    rng = np.random.default_rng(seed)
    groups = [{"A": rng.uniform(0, 0.9), "B": rng.normal(), "E": rng.normal() / 5} for _ in range(3)]
    plant = dp.Agent(count=2, C=1, W=0.5, V=0.1, rho=2, agents=groups)
    lqr = {"track": np.repeat(rng.normal(size=3), 2), "integral": 2}
    return loop(**{"plant": plant, "mix": dp.Aggregator(D=D), "lqr": lqr} | changes)


def swapped(plan):
    return any("stand-in" in note for note in plan.notes)


def test_the_optimal_d_is_never_worse_than_the_sum_or_input_perturbation():
    plans = [dp.plan(random_loop(seed)) for seed in range(4)]
    for seed, plan in enumerate(plans):
        for D in ("ones", np.eye(6)):
            assert plan.predicted <= dp.plan(random_loop(seed, D)).predicted * (1 + 1e-6)
        assert plan.predicted == pytest.approx(dp.plan(random_loop(seed, plan.D)).predicted)
        assert np.linalg.norm(plan.D, axis=0).max() * 2 == pytest.approx(1)  # sensitivity 1
        assert plan.designed_matrices["mix"] == pytest.approx(plan.D)
        assert plan.lower_bound is None
    assert any(map(swapped, plans))


def test_a_cap_on_the_rows_is_kept():
    for seed in range(4):
        assert len(compile_diagram(random_loop(seed), Options(max_rows=2)).D) <= 2


def test_a_design_on_an_assumed_model_does_not_look_at_the_truth():
    wrong = dp.KalmanFilter(assume={"V": 0.11})
    assert not any(swapped(dp.plan(random_loop(seed, filter=wrong))) for seed in range(4))
