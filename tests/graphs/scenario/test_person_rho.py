"""The rho that follows from `limits` covers a whole person, by brute force over the rows that they could have."""

from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

import dpblocks as dp

from support.cases.scenario_files import refusal, written

STEPS = 5
DELAYS = "{type: StateSpace, A: [[0, 1], [0, 0]], B: [[0, 1, 0], [0, 0, 1]], C: [1, 0], D: [1, 0, 0]}"
# What each first stage does to y, which has the axes (step, agent).
STAGES = {
    "{type: Aggregator, D: ones}": lambda y: y.sum(axis=1),
    "{type: Aggregator, D: [[1, -2, 0], [1, 1, 1]]}": lambda y: y @ np.array([[1, -2, 0], [1, 1, 1]]).T,
    DELAYS: lambda y: sum(np.convolve(y[:, lag], np.eye(3)[lag]) for lag in range(3)),
}


def text(
    stage="{type: Aggregator, D: ones}", limits="{rows: 4, rows_per_step: 1}", agent="", data="", top=""
):
    return f"""
privacy: {{epsilon: 1, delta: 1e-6}}
blocks:
  clinics: {{type: Agent, agents: [{{name: a}}, {{name: b}}, {{name: c}}]{agent}}}
  mix: {stage}
  noise: {{type: GaussianMechanism}}
  out: {{type: Publish}}
wires: [clinics.y -> mix -> noise -> out]
data: {{time: t, agent: who, person: id, limits: {limits}{data}}}
{top}"""


def planned(folder, *arguments, **options):
    return dp.plan(dp.load(written(folder, text(*arguments, **options))).topologies["main"])


def largest_change(stage, rows, per_step):
    largest = 0
    for cells in combinations_with_replacement(product(range(STEPS), range(3)), rows):
        if max(Counter(step for step, _ in cells).values()) <= per_step:
            y = np.zeros((STEPS, 3))
            np.add.at(y, tuple(zip(*cells, strict=True)), 1)
            largest = max(largest, np.linalg.norm(STAGES[stage](y)))
    return largest


@pytest.mark.parametrize("adjacency", ["energy", "events"])
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(("rows", "per_step"), [(3, 1), (3, 2), (2, 2)])
def test_no_person_exceeds_the_stated_mu(tmp_path, stage, rows, per_step, adjacency):
    plan = planned(
        tmp_path, stage, f"{{rows: {rows}, rows_per_step: {per_step}}}", f", adjacency: {adjacency}"
    )
    true_mu = largest_change(stage, rows, per_step) / plan.sigma[0]
    assert true_mu <= plan.guarantee.mu * (1 + 1e-9)
    if stage != DELAYS and adjacency == "energy":
        assert true_mu == pytest.approx(plan.guarantee.mu)


def test_with_memory_the_rho_of_a_single_agent_would_not_do(tmp_path):
    """Delays bring three rows of three days and three agents into one step."""
    assert largest_change(DELAYS, 3, 1) == 3
    error = refusal(written(tmp_path, text(DELAYS, "{rows: 3, rows_per_step: 1}", ", rho: sqrt(3)")))
    assert "rho: is 1.73205, but 'limits' under 'data' need 3" in str(error)


@pytest.mark.parametrize(
    ("options", "rho"),
    [
        ({}, 2),
        ({"agent": ", adjacency: events"}, 4),
        ({"limits": "{rows: 4}"}, 4),
        ({"limits": "{rows: k, rows_per_step: 2}", "top": "parameters: {k: 5}"}, 3),
        ({"limits": "{rows: 4, rows_per_step: 1, value: [-30, 10]}", "data": ", measurements: y"}, 60),
        ({"agent": ", rho: 7"}, 7),
    ],
)
def test_rho_follows_from_the_limits(tmp_path, options, rho):
    assert planned(tmp_path, **options).sigma == pytest.approx(rho * dp.Privacy(1, 1e-6).multiplier)


def test_a_cap_for_each_agent_does_not_pass_for_a_cap_on_a_person(tmp_path):
    clip = "{type: Saturation, lower: 0, upper: 1}"
    assert "clips before the noise" in str(refusal(written(tmp_path, text(clip, top="horizon: 1"))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": "null"}, "'person' needs 'limits'"),
        ({"limits": "{rows: 0}"}, "data.limits.rows: input should be greater"),
        ({"limits": "{row: 3}"}, "Did you mean 'rows'"),
        ({"data": ", measurements: y"}, "needs 'value: [low, high]'"),
        ({"limits": "{rows: 1, value: [0, 5]}"}, "no effect without 'measurements'"),
        ({"limits": "{rows: 1, value: [5, 0]}", "data": ", measurements: y"}, "low below high"),
        ({"data": ", duplicates: mean"}, "does not go with 'person'"),
        ({"data": ", gaps: close"}, "would show which steps"),
    ],
)
def test_one_mistake_in_the_limits_gets_one_message(tmp_path, options, words):
    (error,) = refusal(written(tmp_path, text(**options))).each()
    assert words in str(error)
