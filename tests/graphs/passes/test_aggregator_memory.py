"""An Aggregator with memory in a diagram: its guarantee, its simulation and its release."""

from dataclasses import replace

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port

from support.cases.releases import known_noise
from support.cases.small_diagrams import TAIL, A, K, V, W, agents, diagram, plan
from support.cases.varied_diagrams import each_twist, varied_diagram
from support.harness.cli import topologies
from support.oracles.true_mu import true_mu

WIRES = f"plant.y -> mix -> noise -> {TAIL}"
BLOCKS = {"plant": agents(adjacency="events"), "mix": dp.Aggregator(D="optimal", memory=1)}
NOISY = [Port("noise", "out")]


def stage_of(found):
    return {letter: found.arrays()[f"mix/memory_{letter}"] for letter in "ABCD"}


def test_it_hides_events_and_would_break_the_energy_adjacency():
    found = plan(WIRES, **BLOCKS)
    assert 0.999 / K < true_mu(found, 40, NOISY)["plant"].max() <= 1 / K
    assert true_mu(found, 40, NOISY, "energy")["plant"].max() > 1.3 / K
    same = {"mix": dp.StateSpace(**stage_of(found)), "noise": dp.GaussianMechanism(sigma=1.001 * K)}
    assert plan(WIRES, **BLOCKS | same).predicted == pytest.approx(found.predicted, rel=1e-3)
    with pytest.raises(dp.PrivacyError, match="overspent"):
        plan(WIRES, **same)


@pytest.mark.parametrize(
    ("wires", "blocks", "words"),
    [
        (WIRES, {"plant": agents()}, "needs 'adjacency: events', but agent 1"),
        (WIRES, {"mix": dp.Aggregator(D="ones", memory=1)}, "only to 'D: optimal'"),
        (WIRES, {"mix": dp.Aggregator(D="optimal", memory=99)}, "memory"),
        (WIRES.replace("mix", "mix -> late"), {"late": dp.Delay()}, "through 'late'"),
    ],
)
def test_it_is_refused_with_the_reason(wires, blocks, words):
    with pytest.raises(dp.InputError, match=words):
        plan(wires, **BLOCKS | blocks)


KINDS = {"coupling", "individual", "side channel", "delay", "first row", "prior", "integral", "max_rows"}


@pytest.mark.parametrize(
    ("seed", "twists"), [pair for pair in enumerate(each_twist()) if KINDS & set(pair[1].values())]
)
def test_it_is_never_worse_than_the_matrix(seed, twists, monkeypatch):
    monkeypatch.setattr("dpblocks.design.memory.solve.MOST_SEARCH_STEPS", 15)
    wired = varied_diagram(seed, **twists | {"agents": "events"})
    mix = replace(wired.blocks["mix"], memory=1)
    found = dp.plan(replace(wired, blocks={**wired.blocks, "mix": mix}))
    assert found.predicted <= dp.plan(wired).predicted * (1 + 1e-12)
    assert found.lower_bound is None


def test_the_simulated_mean_is_the_expected_one(tmp_path):
    found = topologies("run", "events", "--runs", 200, "--set", "order=1", "--out", tmp_path / "log.h5")
    own = found["memory"]
    assert (
        abs(own["mean"] - own["expected"])
        < 4 * own["stderr"]
        < abs(own["mean"] - found["matrix"]["expected"])
    )


def test_a_daily_release_with_gaps_is_the_textbook_filter_of_the_stage(tmp_path, monkeypatch):
    wired, y = diagram(WIRES, **BLOCKS), np.random.default_rng(0).normal(size=(8, 3))
    y[2, 0] = y[5, 1:] = np.nan
    known_noise(monkeypatch)
    found = [dp.Release(wired, state=tmp_path / "state").step(row, t)["out"][0] for t, row in enumerate(y)]

    # With the measurement noise as a state, the stage's output is a plain measurement of (x, v, s).
    F, G, H, J = stage_of(dp.plan(wired)).values()
    x, P, s, expected = (
        np.zeros(6 + len(F)),
        np.diag(np.r_[1, 1, 1, V, np.zeros(len(F))]),
        np.zeros(len(F)),
        [],
    )
    for row in y:
        here = np.tile(np.diag(~np.isnan(row)), 2)
        C, out = np.hstack([J @ here, H]), H @ s + J @ np.nan_to_num(row)
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + K**2 * np.eye(len(C)))
        x, P, s = x + gain @ (out - C @ x), P - gain @ C @ P, F @ s + G @ np.nan_to_num(row)
        expected.append(x[:3].sum())
        whole = np.block([[np.diag(np.r_[A, 0, 0, 0]), np.zeros((6, len(F)))], [G @ here, F]])
        x, P = whole @ x, whole @ P @ whole.T + np.diag(np.r_[W, V, np.zeros(len(F))])
    assert found == pytest.approx(expected, rel=1e-6)
