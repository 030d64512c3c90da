"""The noise that follows an adapting filter, under the events adjacency, against every impulse."""

from dataclasses import replace

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.noise_inflation import NoiseInflation

from support.cases.releases import known_noise, released, schedule_of, time_block
from support.cases.small_diagrams import agents, diagram

WALKERS = dp.Agent(count=2, A=1, C=1, W=0.05, V=1, rho=1, adjacency="events")
CARTS = dp.Agent(A=[[1, 1], [0, 0.9]], C=np.eye(2), W=0.01, V=1, rho=2, adjacency="events")
STEPS = 70


def whitened_responses(wired, pattern, stop=None):
    """What a change to each measurement does to the mechanism's input, in sigmas; and the sigmas."""
    found = dp.plan(wired)
    schedule, size = schedule_of(found), pattern.size
    units = np.eye(size).reshape(size, *pattern.shape) * ~np.isnan(pattern)
    state, rows, sigmas = np.zeros((size, found.program.width(Port("filter", "state")))), [], []
    for t in range(len(pattern)):
        if t == stop:  # go on from a memory whose parts were other ones
            memory = schedule.gains.memory()
            schedule.gains.recall(memory | {"parts": memory["parts"] + 1}, t)
        block = time_block(schedule, t, pattern[t : t + 1])
        terms = {
            key: M[0] if isinstance(M, np.ndarray) else M.dense() for key, M in block.terms["filter"].items()
        }
        estimate, state = (
            state @ terms[to, "state"].T + units[:, t] @ terms[to, "in"].T for to in ("estimate", "state")
        )
        sigmas.append(found.sigma[0] * block.inflation["noise"][0])
        rows.append(estimate.sum(axis=1) / sigmas[-1])
    return found, np.array(rows).reshape(len(pattern), *pattern.shape), np.array(sigmas)


@pytest.mark.parametrize(
    ("plant", "horizon"),
    [
        (WALKERS, None),
        (WALKERS, STEPS - 1),
        (CARTS, None),
        (agents(adjacency="events", P0=1e4), None),
        (replace(WALKERS, count=1, agents=[{"adjacency": "energy", "rho": 0.3}, {}]), None),
    ],
)
@pytest.mark.parametrize("stop", [None, 18])
def test_no_change_beats_the_stated_mu_and_the_noise_comes_back(plant, horizon, stop):
    wired = diagram(
        "plant.y -> filter -> total -> noise -> out", plant=plant, horizon=horizon, total=dp.Readout(L="ones")
    )
    population = dp.plan(wired).populations["plant"]
    pattern = np.zeros((STEPS, population.measurements.sum()))
    pattern[8:18, -population.measurements[-1] :] = pattern[20, :] = np.nan
    found, G, sigmas = whitened_responses(wired, pattern, stop)
    pieces = np.split(G, np.cumsum(population.measurements)[:-1], axis=2)

    def mu(scale):
        each = []
        for piece, events in zip(pieces, population.events, strict=True):
            piece = piece * scale[:, None, None]
            columns = np.swapaxes(piece, 0, 1) if events else piece.reshape(1, STEPS, -1)
            each.append(np.linalg.norm(columns, 2, axis=(1, 2)).max())
        return population.rho * each / found.guarantee.agents["plant"]

    assert 0.7 < mu(np.ones(STEPS)).max() <= 1 + 1e-9
    assert mu(sigmas / found.sigma[0]).max() > 1.02  # the designed noise would not have been enough
    assert sigmas[-1] == pytest.approx(found.sigma[0], rel=0.02)
    assert sigmas.max() < (25 if stop else 15) * found.sigma[0]


def test_a_daily_job_raises_the_noise_as_one_release_does(tmp_path, monkeypatch):
    wired, calls = (
        diagram("plant.y -> filter -> total -> noise -> out", plant=WALKERS),
        known_noise(monkeypatch),
    )
    y, release = [[1, 2], [None, 2], [None, 1], [3, 1], [2, 2]], dp.Release(wired)
    for t, row in enumerate(y):
        release.step(row)
        dp.Release(wired, state=tmp_path / "state").step(row, t)
    sigmas = np.ravel([sigma for _, sigma in calls])
    assert sigmas[::2] == pytest.approx(sigmas[1::2])
    assert sigmas.max() > 1.5 * dp.plan(wired).sigma[0]


@pytest.mark.parametrize(
    ("model", "L"),
    [
        ({"A": 0, "C": 1, "W": 0}, [[1, 1]]),
        ({"A": 0.9, "C": 1, "W": 0}, [[1, 1]]),
        ({"A": [[0.5, 1], [0, 0.9]], "C": [[1, 0]], "W": np.diag([1, 0])}, [[0, 1, 0, 1]]),
    ],
)
def test_an_agent_with_a_stated_mu_of_0_stays_unseen_though_p0_would_give_it_a_gain(monkeypatch, model, L):
    plant = dp.Agent(**model, V=1, P0=100, rho=1, agents=[{}, {"W": 1}])
    wired = diagram("plant.y -> filter -> total -> noise -> out", plant=plant, total=dp.Readout(L=L))
    known_noise(monkeypatch)
    assert dp.Release(wired).guarantee.agents["plant"][0] == 0
    assert not released(wired, [[1, 0]] * 4).any()
    assert released(wired, [[0, 1]] * 4).any()


def test_an_agent_that_is_left_out_does_not_stop_a_filter_from_adapting(monkeypatch):
    wired = diagram("plant.y -> filter -> total -> noise -> out", total=dp.Readout(L=[[0, 1, 1]]))
    known_noise(monkeypatch)
    assert not released(wired, [[1, 0, 0], [1, np.nan, 0], [np.nan, 0, 0], [1, 0, 0]]).any()


@pytest.mark.parametrize(("crumbs", "is_trusted"), [([], True), ([1], False), ([1, 2], True)])
def test_a_memory_with_no_record_of_its_parts_is_trusted_only_if_its_shapes_tell_them(crumbs, is_trusted):
    A = np.diag([0.5, 0.6, 0.7])
    A[0, crumbs] = 1e-18
    wired = diagram(
        "plant.y -> lag -> total -> noise -> out",
        plant=dp.Agent(count=3, A={"per_agent": [0.5, 0.6, 0.7]}, C=1, W=1, V=1, rho=1),
        lag=dp.StateSpace(A=A, B=np.eye(3), C=np.eye(3)),
        total=dp.Readout(L="ones"),
    )
    inflation = NoiseInflation(dp.plan(wired), "lag")
    inflation.restart(5)
    memory = inflation.memory
    inflation.recall(memory, None, 5)
    assert all(map(np.array_equal, inflation.memory, memory)) == is_trusted
