"""A filter's gains over a record are the textbook's, however many steps are taken at once."""

import numpy as np
import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.runner.records import schedule, varying_filter, varying_system
from dpblocks.runner.records.time_block import MOST_DENSE_STATES

from support.cases.releases import known_noise, released, textbook, with_gaps
from support.cases.small_diagrams import TAIL, K, agents, diagram

RNG = np.random.default_rng(0)
Y = RNG.normal(5, 2, size=(24, 3))
GAPS = np.where(RNG.random(Y.shape) < 0.25, np.nan, Y)
TWO_STAGE, BARS = f"plant.y -> mix -> noise -> {TAIL}", dp.Publish(interval=0.9)
LOOP = ("plant.y -> mix -> noise -> filter -> lqr -> out", "lqr -> plant.u", "lqr -> filter.u")
TRENDS = dp.Agent(count=3, A=[[1, 1], [0, 1]], C=[1, 0], W=0.1, V=1, P0=1e4, rho=1)
WIRINGS = {
    "inputs": diagram(f"plant.y -> noise -> {TAIL}", out=BARS),
    "trends": diagram(TWO_STAGE, plant=TRENDS, total=dp.Readout(L={"each": [1, 0]}), out=BARS),
    "a prior": diagram("plant.y -> mix -> noise -> filter", "filter.prior -> total -> out", out=BARS),
    "a control": diagram(*LOOP, plant=agents(B=1), lqr=dp.LQRGain(Q="ones", R=1)),
    "correlated noise": diagram(
        f"plant.y -> lag -> noise -> {TAIL}",
        lag=dp.StateSpace(A=0.5, B=[1, 1, 1], C=1, D=[1, 0, 1]),
        out=BARS,
    ),
    "a filter on each side": diagram(
        "plant.y -> first -> total -> noise -> filter -> out", first=dp.KalmanFilter(), out=BARS
    ),
    "a model of its own": diagram(
        "plant.y -> total -> noise -> filter -> out", filter=dp.KalmanFilter(A=1, C=1, W=1, V=4), out=BARS
    ),
}


@pytest.fixture(autouse=True)
def no_noise(monkeypatch):
    known_noise(monkeypatch)


def published(wired, y):
    return dp.Release(wired).table(pd.DataFrame(y)).to_numpy()


@pytest.mark.parametrize("name", WIRINGS)
@pytest.mark.parametrize(
    "limit", [("MOST_DENSE_STATES", 0), ("STACK_VALUES", 200)], ids=["operators", "short stacks"]
)
def test_all_the_steps_at_once_give_what_one_at_a_time_gives(name, limit, monkeypatch):
    at_once = published(WIRINGS[name], GAPS)
    monkeypatch.setattr(varying_system, *limit)
    assert at_once == pytest.approx(published(WIRINGS[name], GAPS), rel=1e-9)


def test_a_filter_too_large_for_dense_matrices_follows_the_textbook():
    n = MOST_DENSE_STATES + 2
    y = with_gaps(np.random.default_rng(1).normal(5, 2, size=(12, n)), (3, 0), (4, 7))
    found = published(diagram(TWO_STAGE, plant=dp.Agent(count=n, A=1, C=1, W=0.5, V=0.9, rho=1)), y)
    model = [np.eye(n) * one for one in (1, 1, 0.5, 0.9)]
    expected = textbook(y, *model, np.zeros(n), np.eye(n), np.ones((1, n)), K)
    assert found[:, 0] == pytest.approx(expected.sum(axis=1))


def test_a_steady_gain_hands_the_grown_covariance_back_at_a_gap(monkeypatch):
    """The differences between random walks grow unobserved, and matter once an agent is missing."""
    y, counts = with_gaps(RNG.normal(5, 2, size=(150, 3)), (140, 0), (141, 1)), []
    catch_up = varying_filter.after_fixed_gain
    monkeypatch.setattr(schedule, "LONGEST_BLOCK", 10)
    monkeypatch.setattr(
        varying_filter, "after_fixed_gain", lambda *given: counts.append(given[-1]) or catch_up(*given)
    )
    found = published(diagram(TWO_STAGE, plant=dp.Agent(count=3, A=1, C=1, W=0.5, V=0.9, rho=1), out=BARS), y)
    model = [np.eye(3) * one for one in (1, 1, 0.5, 0.9)]
    assert counts[0] >= 100
    assert found[:, 0] == pytest.approx(
        textbook(y, *model, np.zeros(3), np.eye(3), np.ones((1, 3)), K).sum(axis=1)
    )


@pytest.mark.parametrize("W", [0, 1])
def test_a_vague_start_follows_the_first_measurements(W):
    plant = dp.Agent(count=2, A=1, C=1, W=W, V=100, P0=1e8, rho=1)
    assert published(diagram(TWO_STAGE, plant=plant), np.full((4, 2), 5000.0)) == pytest.approx(10_000, abs=1)


def test_a_constant_level_before_the_noise_is_refused_and_not_published_as_zero():
    plant = dp.Agent(count=2, A=1, C=1, W=0, V=1, P0=1e6, rho=1)
    with pytest.raises(dp.InputError, match="never correct x0"):
        dp.Release(diagram("plant.y -> filter -> total -> noise -> out", plant=plant))


def test_a_filter_that_is_not_told_of_gaps_is_refused_at_the_first():
    class Echo(dp.Estimator):
        def output(self, step, port):
            return step.input

        def update(self, step):
            return step.state

    release = dp.Release(diagram(f"plant.y -> noise -> {TAIL}", filter=Echo()))
    assert release.step([1, 2, 3])["out"] == pytest.approx([6])
    with pytest.raises(dp.InputError, match="take it for a zero"):
        release.step([1, None, 3])


def with_state():
    link = ("link.received -> filter.received", f"plant.y -> link -> mix -> noise -> {TAIL}")
    pid = ("plant.y -> noise -> filter -> total -> pid -> out", "pid -> plant.u", "pid -> filter.u")
    score = (TWO_STAGE, "total -> score", "plant.x -> whole -> score.target")
    return {
        "extended": diagram(TWO_STAGE, filter=dp.ExtendedKalmanFilter(), out=BARS),
        "received": diagram(*link, link=dp.Dropout(probability=1e-12), out=BARS),
        "pid": diagram(*pid, plant=agents(B=-1), pid=dp.PID(P=0.1, I=0.01, upper=1)),
        "score": diagram(*score, score=dp.Score(), whole=dp.Readout(L="ones")),
        "missing": diagram(TWO_STAGE, mix=dp.Aggregator(D="optimal", missing=0.1)),
        "memory": diagram(
            TWO_STAGE, mix=dp.Aggregator(D="optimal", memory=1), plant=agents(adjacency="events")
        ),
        "adaptive": diagram(
            "plant.y -> mix -> noise -> filter -> out",
            plant=dp.Agent(count=3, rho=1),
            mix=dp.Aggregator(D="ones"),
            filter=dp.AdaptiveFilter(period=3),
            out=BARS,
        ),
    }


@pytest.mark.parametrize("name", with_state())
def test_each_kind_of_block_goes_on_from_a_state_and_can_be_replayed(name, tmp_path):
    wired, table = with_state()[name], pd.DataFrame(with_gaps(Y[:10], (2, 1), (6, 0)))
    days = [dp.Release(wired, state=tmp_path / "s").table(table[a:b]) for a, b in ((0, 3), (3, 10))]
    assert pd.concat(days).to_numpy() == pytest.approx(published(wired, table), rel=1e-7, nan_ok=True)
    assert dp.replay(wired, table, runs=2)["mean"].item() > 0


@pytest.mark.parametrize("horizon", [None, 39])
def test_single_steps_whose_gains_are_followed_ahead_match_the_textbook(monkeypatch, tmp_path, horizon):
    known_noise(monkeypatch)
    blocks = {
        "plant": dp.Agent(count=2, A="0.5 * i", C=1, W=0.1, V=1, P0=9, rho=1),
        "sum": dp.Aggregator(D="ones"),
        "noise": dp.GaussianMechanism(sigma=5),
        "filter": dp.KalmanFilter(),
        "out": dp.Publish(),
    }
    wires, privacy = ["plant.y -> sum -> noise -> filter -> out"], dp.Privacy(1, 1e-6)
    diagram = dp.Diagram(blocks, wires, privacy=privacy, horizon=horizon)
    y, eye = with_gaps(np.random.default_rng(0).normal(size=(40, 2)), (7, 0), (20, 1)), np.eye(2)
    expected = textbook(y, np.diag([0.5, 1]), eye, 0.1 * eye, eye, np.zeros(2), 9 * eye, np.ones((1, 2)), 5)
    assert released(diagram, y) == pytest.approx(expected)
    # Another job publishes step 7, whose gap the first must not overlook.
    first, other = (dp.Release(diagram, state=tmp_path / "state") for _ in range(2))
    found = [(other if t == 7 else first).step(y[t], t)["out"] for t in range(12)]
    assert found == pytest.approx(expected[:12])
