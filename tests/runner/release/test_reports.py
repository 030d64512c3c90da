"""Whose reports a published value holds: its counts, its empty cells, what is filled in, and how that is scored."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.runner.release.publisher import Publisher

from support.cases.releases import known_noise

NAN = np.nan
COUNTED = dp.Publish(counts=True, decimals=0)
BLOCKS = {
    "shops": dp.Agent(rho=0.001, agents=[{"count": 3, "name": ["a", "b", "c"]}]),
    "walks": dp.Agent(count=3, A=1, C=1, W=1, V=1e-6, P0=1e6, rho=0.001),
    "sum": dp.Aggregator(D="ones"),
    "asked": dp.Aggregator(D="ones", individual=0.1),
    "areas": dp.Aggregator(D={"groups": {"west": ["a", "b"], "east": ["c"]}}),
    "turns": dp.Aggregator(D={"per_step": [[[1, 0, 0]], [[0, 0, 1]]] * 3}),
    "noise": dp.GaussianMechanism(),
    "filter": dp.AdaptiveFilter(),
    "plain": dp.AdaptiveFilter(forecast=False),
    "kalman": dp.KalmanFilter(),
    "lag": dp.StateSpace(A={"diag": [0.5, 0.5]}, B=np.eye(2), C=np.zeros((2, 2)), D=np.eye(2)),
    "first": dp.Select(channels=[1]),
    "out": COUNTED,
}


@pytest.fixture(autouse=True)
def no_noise(monkeypatch):
    known_noise(monkeypatch)


def diagram(chain, **own):
    blocks = {name: (BLOCKS | own)[name] for name in chain.replace(".y", "").split(" -> ")}
    return dp.Diagram(blocks, [chain], dp.Privacy(1, 1e-5), horizon=5 if "turns" in blocks else None)


def rows(chain, y, idle=None):
    """Each step's values, then the numbers reported, then the numbers filled in."""
    times = list(map(str, range(len(y))))
    return Publisher(dp.plan(diagram(chain))).advance(0, np.array(y, float), times, None, idle)[0]


@pytest.mark.parametrize(
    ("chain", "last"),
    [
        ("shops.y -> sum -> noise -> out", [30, 2, 0]),
        ("shops.y -> sum -> noise -> filter -> out", [30, 2, 0]),
        ("shops.y -> asked -> noise -> filter -> first -> out", [70, 2, 1]),
        ("shops.y -> asked -> noise -> plain -> first -> out", [70, 2, 1]),
        ("shops.y -> areas -> noise -> out", [30, NAN, 2, 0, 0, 0]),
        ("shops.y -> areas -> noise -> filter -> out", [30, 40, 2, 0, 0, 1]),
        ("shops.y -> areas -> noise -> plain -> out", [30, NAN, 2, 0, 0, 0]),
        ("shops.y -> areas -> noise -> filter -> sum -> out", [70, 2, 1]),
        ("shops.y -> turns -> noise -> out", [NAN, 0, 0]),
        ("walks.y -> noise -> kalman -> sum -> out", [70, 2, 1]),
        ("walks.y -> noise -> kalman -> out", [10, 20, 40, 1, 1, 0, 0, 0, 1]),
    ],
)
def test_each_value_counts_the_agents_behind_it(chain, last):
    found = rows(chain, [[10, 20, 40]] * 5 + [[10, 20, NAN]])
    assert found[-1] == pytest.approx(last, abs=0.01, nan_ok=True)


@pytest.mark.parametrize("path", ["noise", "noise -> filter", "noise -> lag"])
def test_an_agent_out_of_service_is_not_missing_and_is_never_filled_in(path):
    idle = np.zeros((9, 3), bool)
    idle[:3, 0] = idle[6:, 2] = True
    found = rows(f"shops.y -> areas -> {path} -> out", [[10, 20, 40]] * 9, idle)
    expected = [[20, 40, 1, 1, 0, 0], [30, 40, 2, 1, 0, 0], [30, NAN, 2, 0, 0, 0]]
    assert found == pytest.approx(np.repeat(expected, 3, axis=0), abs=0.01, nan_ok=True)


def test_filling_in_follows_a_first_report_for_20_steps_also_through_a_state(tmp_path):
    y = np.tile([10.0, 20, NAN], (28, 1))
    y[3:6, 2] = 40
    wired = diagram("shops.y -> areas -> noise -> filter -> out")
    steps = [dp.Release(wired, state=tmp_path / "s", interval=1).step(y[0], 0)]
    release = dp.Release(wired, state=tmp_path / "s", interval=1)
    steps += [release.step(y[t], t) for t in range(1, 28)]
    assert [one["out_filled"][1] for one in steps] == [0] * 6 + [1] * 20 + [0] * 2
    assert [one["out"][1] for one in steps] == pytest.approx([NAN] * 3 + [40] * 23 + [NAN] * 2, nan_ok=True)


def test_counts_may_be_asked_for_later_and_whole_numbers_come_as_integers(tmp_path):
    y, chain = pd.DataFrame({"a": [1.2, 2, 3], "b": 5.0, "c": 7.0}), "shops.y -> sum -> noise -> out"
    first = dp.Release(diagram(chain, out=dp.Publish()), state=tmp_path / "s").table(y[:2])
    assert first.out.dtype == "float64"
    found = dp.Release(diagram(chain), state=tmp_path / "s").table(y)
    assert found.dtypes.tolist() == ["int64", "Int64", "Int64"]
    assert found.to_dict("list") == {
        "out": [13, 14, 15],
        "out_reported": [None, None, 3],
        "out_filled": [None, None, 0],
    }
    assert list(dp.Release(diagram(chain, out=dp.Publish()), state=tmp_path / "s").table(y)) == ["out"]


def test_a_frame_with_gaps_warns_at_the_callers_line_before_anything_is_spent():
    release = dp.Release(diagram("shops.y -> sum -> noise -> out"))
    y = pd.DataFrame({"a": [1, 2, 3, NAN], "b": 5.0, "c": 7.0})
    with warnings.catch_warnings(action="error"):
        release.table(y[:2])
        with pytest.raises(UserWarning):
            release.table(y)
    assert release.steps == 2
    with pytest.warns(UserWarning, match="1 of 12 measurements are missing") as caught:
        found = release.table(y)
    assert ([one.filename for one in caught], found.attrs["notes"]) == ([__file__], (str(caught[0].message),))


@pytest.mark.parametrize(
    ("path", "words"),
    [("filter", "4 of 20 steps, which are filled in"), ("plain", "4 of 20 steps, which are empty")],
)
def test_a_replay_scores_what_is_published_and_says_what_it_leaves_out(path, words):
    y = pd.DataFrame({"a": 10.4, "b": [20.0, NAN] * 10, "c": [40.0] * 16 + [NAN] * 4})
    with pytest.warns(UserWarning) as caught:
        found = dp.replay(diagram(f"shops.y -> areas -> noise -> {path} -> out"), y, runs=2, burn_in=0)
    assert found.error.item() == pytest.approx(0.4**2)  # the rounding of west, with and without b
    assert any(words in str(one.message) for one in caught)


def test_a_missing_channel_leaves_the_other_and_cannot_raise_the_sensitivity(monkeypatch):
    calls = known_noise(monkeypatch)
    D = np.array([[1, -1], [1, -0.9]])  # which a change to both channels at once hardly moves
    wired = diagram(
        "ward.y -> mix -> noise -> out", ward=dp.Agent(measurements=2, rho=1), mix=dp.Aggregator(D=D)
    )
    for y in ([5, NAN], [6, NAN]):
        dp.Release(wired).step(y)
    (before, sigma), (after, _) = calls
    assert before.tolist() == [5, 5]
    assert np.linalg.norm((after - before) / sigma) < dp.plan(wired).guarantee.mu


def test_a_replay_names_a_block_that_it_cannot_score():
    blocks = {name: BLOCKS[name] for name in ("shops", "sum", "noise", "out")}
    blocks |= {"moving": dp.MovingSum(steps=2), "month": dp.Publish()}
    wired = dp.Diagram(
        blocks, ["shops.y -> sum -> noise -> out", "noise -> moving -> month"], dp.Privacy(1, 1e-5)
    )
    with pytest.warns(UserWarning, match="do not include 'month'"):
        dp.replay(wired, pd.DataFrame({"a": [1, 2, 3], "b": 5, "c": 9}), runs=2)
