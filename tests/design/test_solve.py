"""What a user meets around a solve: gaps, caps on the rows, Ctrl-C and refusals."""

from dataclasses import replace

import numpy as np
import pytest

from dpblocks import InputError
from dpblocks.design import cache, evaluate, optimal_aggregator, pipeline
from dpblocks.design.solve import Options, solve
from dpblocks.design.solvers import column_generation, direct
from dpblocks.theory.population import Population

from support.cases.design_problems import agents, fleet, lqg, plain_metric, scalars, total


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path))


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_the_gap_that_is_asked_for_is_proven(gap):
    seen = []
    design = optimal_aggregator(fleet(60), gap=gap, progress=seen.append)
    assert design.gap == pytest.approx(1 - design.lower_bound / design.value)
    assert design.gap <= gap
    assert design.notes == ()
    gaps = [state.gap for state in seen]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] <= gap


def test_a_gap_that_is_not_reached_is_told():
    design = optimal_aggregator(fleet(10), gap=1e-14)
    assert 1e-14 < design.gap < 1e-6
    assert design.notes == (f"The gap of 1e-14 was not reached; the proven gap is {design.gap:.1e}.",)


def test_a_looser_default_for_a_large_problem_is_told(monkeypatch):
    monkeypatch.setattr(pipeline, "LARGE_COST", 0)
    design = optimal_aggregator(fleet(300))
    assert 1e-4 < design.gap <= 1e-3
    assert "The problem is large" in design.notes[0]


def test_a_search_that_runs_out_of_budget_is_told(monkeypatch):
    monkeypatch.setattr(direct, "BUDGET", 0)
    monkeypatch.setattr(column_generation, "SIZES", (1,))
    monkeypatch.setattr(direct, "STEPS_A_ROUND", 1)
    assert "was not reached" in optimal_aggregator(fleet(30)).notes[0]


def test_the_rows_are_few_and_orthogonal():
    design = optimal_aggregator(lqg())
    assert design.D.shape == (4, 10)
    assert design.singular_values == pytest.approx(np.linalg.svd(design.D, compute_uv=False))


@pytest.mark.parametrize("solver", ["direct", "sdp"])
def test_a_cap_on_the_rows_shows_its_cost(solver):
    problem = lqg()
    one, two, many = (optimal_aggregator(problem, solver=solver, max_rows=rows) for rows in (1, 2, 9))
    assert [len(design.D) for design in (one, two, many)] == [1, 2, 4]
    assert one.value > two.value > many.value >= one.lower_bound > many.value * (1 - 1e-4)
    assert one.value == pytest.approx(plain_metric(problem, one.D), rel=1e-6)
    assert f"{100 * (one.value / many.value - 1):.2g}% more" in one.notes[0]
    assert many.notes == ()


def test_one_row_is_better_than_a_plain_sum():
    problem = fleet(100)
    assert optimal_aggregator(problem, max_rows=1).value < 0.95 * evaluate(problem, np.ones(100))


def test_a_cap_that_must_hide_a_growing_mode_is_refused():
    twins = total(scalars([1.1, 1.1], 1, [1, 2], 1))
    with pytest.raises(InputError, match="Allow more rows"):
        optimal_aggregator(replace(twins, weights=np.eye(2)[None]), max_rows=1)


@pytest.mark.parametrize("problem", [fleet(100), lqg()])
def test_ctrl_c_keeps_the_best_so_far_and_the_next_solve_goes_on(problem):
    fresh, resumed = [], []
    whole = optimal_aggregator(problem, reuse=False, progress=fresh.append)
    stopped = optimal_aggregator(problem, progress=interrupt)
    assert stopped.interrupted
    assert "Interrupted" in stopped.notes[0]
    assert stopped.value == pytest.approx(plain_metric(problem, stopped.D))
    assert stopped.lower_bound < whole.value < stopped.value < 1.01 * whole.value
    again = optimal_aggregator(problem, progress=resumed.append)
    assert not (again.reused or again.interrupted)
    assert again.gap <= 1e-4
    assert resumed[0].value < fresh[0].value


def test_ctrl_c_respects_the_cap():
    assert len(optimal_aggregator(fleet(50), max_rows=2, progress=interrupt).D) == 2


@pytest.mark.parametrize(
    ("problem", "solver", "advice"),
    [
        (fleet(100), "sdp", "Use the direct solver"),
        (fleet(20, horizon=2000), "sdp", "Use the direct solver"),
        (fleet(5000, horizon=100), "auto", "with no horizon"),
        (fleet(300_000), "direct", "fewer kinds"),
        (total(scalars(np.linspace(1, 1.1, 2000), 1, 1, 1)), "auto", "not stable"),
    ],
)
def test_too_large_a_problem_is_refused_before_any_work(problem, solver, advice, monkeypatch):
    monkeypatch.setattr(pipeline, "prepare", None)
    with pytest.raises(InputError, match="too large") as caught:
        optimal_aggregator(problem, solver=solver)
    assert advice in str(caught.value)


def test_an_undetectable_agent_and_its_mode_are_named():
    blind = agents([[0.5, 0], [0, 1.25]], [[1, 0]], np.eye(2), 1)
    problem = total(Population((agents(0.9, 1, 1, 1, count=4), blind)))
    with pytest.raises(InputError, match=r"agent 5 is not detectable.*eigenvalue 1\.25"):
        optimal_aggregator(problem)
    unweighed = replace(problem, weights=np.array([[[1.0, 1, 1, 1, 1, 0]]]))
    assert optimal_aggregator(unweighed).gap <= 1e-4
    assert optimal_aggregator(replace(problem, horizon=5)).gap <= 1e-4


def test_a_mode_that_ones_own_aggregator_hides_is_named():
    with pytest.raises(InputError, match=r"agent 2 .*eigenvalue 1\.1.*D hides it"):
        evaluate(total(scalars([0.5, 1.1], 1, 1, 1)), [[1, 0]])


@pytest.mark.parametrize(
    "option", [{"solver": "spd"}, {"gap": 0}, {"gap": float("nan")}, {"max_rows": 0}, {"max_rows": 1.5}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        optimal_aggregator(fleet(2), **option)


def test_ctrl_c_does_not_wait_for_a_slow_filter_and_still_keeps_the_design(monkeypatch):
    monkeypatch.setattr(pipeline, "QUICK_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        solve(fleet(50), Options(progress=interrupt))
    assert len(list(cache.folder().glob("*-unfinished.npz"))) == 1
    assert optimal_aggregator(fleet(50), progress=interrupt).interrupted
