"""Every claim that is made on a random diagram is true, and every claim that is withheld has its reason."""

import re
from functools import cache

import h5py
import numpy as np
import pytest

import dpblocks as dp

from support.cases.varied_diagrams import TWISTS, each_twist, varied_diagram

PLAIN, COUPLED = dict.fromkeys(TWISTS), ("noise at u", "coupling at u")
CASES = {
    **{
        "-".join(f"{k}={v}" for k, v in one.items() if v): (seed, one)
        for seed, one in enumerate(each_twist())
    },
    **{
        f"{twist}, seed={seed}": (seed, PLAIN | {"surroundings": twist})
        for twist in COUPLED
        for seed in range(3)
    },
    **{f"seed={seed}": (seed, {}) for seed in range(100, 120)},
}
SIGMAS = 4.5  # a false alarm in 150,000 comparisons
STEPS = 300


@cache
def planned(case):
    seed, twists = CASES[case]
    return dp.plan(varied_diagram(seed, **twists))


def metric_with(plan, D):
    try:
        return dp.plan(plan.diagram.add(mix=dp.Aggregator(D=D))).predicted or np.inf
    except (dp.InputError, dp.PrivacyError):  # it leaves a random walk unobserved, or overspends
        return np.inf


def least_found(plan, rng):
    """The least metric of a larger D, of a random one, and of a search that flips, drops and shakes columns."""
    best, least = plan.arrays()["mix/D"], plan.predicted
    others = [metric_with(plan, 3 * best), metric_with(plan, rng.normal(size=(2, best.shape[1])))]
    first = plan.diagram.blocks["plant"].agents[0]
    first_group = np.arange(best.shape[1]) < first["count"] * len(first["C"])
    for change in (np.where(first_group, -1, 1), ~first_group, *rng.normal(1, 0.3, size=(2, *best.shape))):
        if (value := metric_with(plan, best * change)) < least:
            best, least = best * change, value
    return min(least, *others)


def names_a_block(plan, claim):
    notes = " ".join(note for note in plan.notes if re.search(claim, note))
    return "grows without bound" in notes or any(f"'{name}'" in notes for name in plan.diagram.blocks)


def test_enough_cases_make_each_claim_and_withhold_it():
    for claim in ("lower_bound", "predicted"):
        made = sum(getattr(planned(case), claim) is not None for case in CASES)
        assert 10 <= made <= len(CASES) - 3, claim


@pytest.mark.parametrize("case", CASES)
def test_no_matrix_beats_a_stated_bound(case):
    plan = planned(case)
    if plan.lower_bound is None:
        assert plan.predicted is None or names_a_block(plan, "No lower bound|lower bound is given")
        return
    assert least_found(plan, np.random.default_rng(0)) >= plan.lower_bound * (1 - 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_predicted_is_the_limit_of_expected(case):
    plan, horizon = planned(case), planned(case).diagram.horizon
    if plan.predicted is None:
        assert names_a_block(plan, "is predicted|no metric|no cost")
    elif horizon is not None:
        assert plan.predicted == pytest.approx(plan.expected_by_step(horizon + 1).mean(), rel=1e-7)
    else:
        # Without process noise the error falls like 1 / t, so it has as far to go as it came since half way.
        # Slow sensors measure at every other step, so steps are taken in pairs.
        half, last = plan.expected_by_step(STEPS).reshape(-1, 2).mean(axis=1)[[STEPS // 4, -1]]
        assert plan.predicted == pytest.approx(last, rel=1e-6, abs=2 * abs(half - last))
        assert abs(half - last) < 0.2 * last + 0.05


@pytest.mark.parametrize("case", [case for case in list(CASES)[::2] if "adaptive" not in case])
def test_simulation_agrees_with_expected(case, tmp_path):
    plan = planned(case)
    steps = 12 if plan.diagram.horizon is None else plan.diagram.horizon + 1
    expected = plan.expected_by_step(steps)
    assert expected is not None or plan.predicted is None
    runs = 10 if expected is None else 3000
    path = dp.run(plan.diagram, tmp_path / "log.h5", runs=runs, steps=steps, burn_in=0, log="none")
    with h5py.File(path) as log:
        (study,) = log["topologies"].values()
        assert list(study.get("metrics", ())) == ([plan.metric] if plan.metric else [])
        if expected is not None:
            values = study["metrics"][plan.metric][()]
            errors = abs(values.mean() - expected.mean() * np.array([1, 1.3])) / values.std() * np.sqrt(runs)
            assert errors[0] < SIGMAS < errors[1]
