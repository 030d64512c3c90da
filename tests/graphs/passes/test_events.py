"""The events adjacency, and the bounds for samplers, clipping and growing modes, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port

from support.cases.odd_diagrams import ODD, odd_diagram
from support.cases.random_diagrams import random_diagram
from support.cases.small_diagrams import RHO, TAIL, A, K, V, W, agents, diagram, plan
from support.oracles.true_mu import true_mu

EVENTS = agents(adjacency="events")
SMOOTH = dp.StateSpace(A=0.8, B=1, C=0.8, D=1)  # the impulse response is 0.8^t
SMOOTH_H2, SMOOTH_PEAK = 1 / np.sqrt(1 - 0.64), 5


def with_events(wired, every=1):
    """The same diagram with the events adjacency, for all the agents or for every second group."""
    blocks = dict(wired.blocks)
    for name, block in wired.blocks.items():
        if isinstance(block, dp.Agent) and every == 1:
            blocks[name] = replace(block, adjacency="events")
        elif isinstance(block, dp.Agent):
            kinds = ["events", "energy"]
            groups = [{**group, "adjacency": kinds[i % 2]} for i, group in enumerate(block.agents)]
            blocks[name] = replace(block, agents=groups)
    return replace(wired, blocks=blocks)


def brute_force(found, steps, adjacency=None):
    return true_mu(found, steps, [Port(name, "out") for name in found.privacy_flow.released], adjacency)


def gain(*wires, **blocks):
    return plan(*wires, **blocks).sigma[0] / K


@pytest.mark.parametrize("seed", range(200, 230))
def test_no_impulse_beats_the_stated_mu_of_a_random_wiring_and_one_comes_close(seed):
    found = dp.plan(with_events(random_diagram(seed, optimal=seed % 4 == 0), 1 + seed % 3 // 2))
    horizon, events = found.diagram.horizon, found.populations["plant"].events
    mu, stated = brute_force(found, horizon + 1 if horizon else 16)["plant"], found.guarantee.agents["plant"]
    assert (mu <= stated * (1 + 1e-9)).all()
    assert mu[events] == pytest.approx(stated[events], rel=0.01)


@pytest.mark.parametrize("horizon", [11, None])
@pytest.mark.parametrize("name", ODD)
def test_the_guarantee_of_an_odd_wiring_is_that_of_its_worst_impulse(name, horizon):
    found = dp.plan(with_events(odd_diagram(name, horizon)))
    for block, mu in brute_force(found, 12 if found.diagram.horizon else 30).items():
        assert (mu <= found.guarantee.agents[block] * (1 + 1e-9)).all()
        assert found.guarantee.agents[block] == pytest.approx(mu, rel=1e-4)


def test_the_same_noise_does_not_hide_a_change_that_is_spread_over_time():
    wires = "plant.y -> total -> smooth -> noise -> out"
    found = plan(wires, plant=EVENTS, smooth=SMOOTH)
    assert found.sigma[0] == pytest.approx(K * RHO.max() * SMOOTH_H2)
    assert brute_force(found, 60, "energy")["plant"].max() > 2.5 * found.guarantee.mu
    with pytest.raises(dp.PrivacyError, match="overspent"):
        plan(wires, smooth=SMOOTH, noise=dp.GaussianMechanism(sigma=found.sigma[0]))


def test_output_perturbation_needs_less_noise():
    prior = np.array([linalg.solve_discrete_are(a, 1, w, v).item() for a, w, v in zip(A, W, V, strict=True)])
    first = prior / (prior + V)
    h2 = first / np.sqrt(1 - ((1 - first) * A) ** 2)
    wires = "plant.y -> filter -> total -> noise -> out"
    assert gain(wires, plant=EVENTS) == pytest.approx((RHO * h2).max())
    assert plan(wires, plant=EVENTS).predicted < plan(wires).predicted


def test_agents_that_differ_only_in_adjacency_get_their_own_mu_and_statement():
    groups = [{"count": 3, "adjacency": "events", "name": "shops"}, {"count": 2}, {"rho": 0.5}]
    plant = dp.Agent(A=0.5, C=1, W=1, V=1, rho=1, agents=groups)
    found = plan("plant.y -> total -> smooth -> noise -> out", plant=plant, smooth=SMOOTH).guarantee
    assert found.agents["plant"] * K == pytest.approx([SMOOTH_H2 / SMOOTH_PEAK] * 3 + [1, 1, 0.5])
    assert found.adjacency == "mixed"
    assert [(one.first, one.last, one.adjacency, one.rho[1]) for one in found.groups] == [
        (1, 3, "events", 1),
        (4, 5, "energy", 1),
        (6, 6, "energy", 0.5),
    ]
    assert "shops" in found.groups[0].label
    assert "summed" in found.groups[0].hidden


class Average(dp.Block):
    """The mean of this input and the last output, whose gain is 1 for energy."""

    gain_bound = 1.0

    def states(self, site):
        return site.width()

    def output(self, step, port):
        return (step.input + step.state) / 2

    def update(self, step):
        return self.output(step, "out")


@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        ("clip -> smooth", SMOOTH_H2),  # a block with no state leaves an event an event
        ("lose -> clip -> smooth", SMOOTH_H2),
        ("average -> smooth", SMOOTH_PEAK),  # one with a state may spread it
        ("smooth -> clip", SMOOTH_H2),
        ("smooth -> clip -> again", SMOOTH_H2 * SMOOTH_PEAK),
    ],
)
def test_a_gain_bound_is_in_the_2_norm(chain, expected):
    blocks = {"clip": dp.Saturation(upper=1), "lose": dp.Dropout(probability=0.2), "average": Average()}
    wires = f"plant.y -> total -> {chain} -> noise -> out"
    wired = diagram(wires, plant=EVENTS, smooth=SMOOTH, again=SMOOTH, **blocks)
    assert dp.plan(wired).sigma[0] == pytest.approx(K * RHO.max() * expected)
    assert dp.audit(wired, runs=200)["main"].passed


def moving_sum(length):
    n = length - 1
    return dp.StateSpace(A=np.eye(n, k=-1), B=np.eye(n, 1), C=np.ones((1, n)), D=1)


@pytest.mark.parametrize(("period", "plant", "expected"), [(7, None, 7), (7, EVENTS, 7**0.5), (90, None, 90)])
def test_a_total_for_each_period_counts_each_step_once(period, plant, expected):
    blocks = {"sum": moving_sum(period), "hold": dp.SampleHold(period=period), "plant": plant or agents()}
    assert gain("plant.y -> total -> sum -> hold -> noise -> out", **blocks) == pytest.approx(2 * expected)


def test_a_long_period_is_exact_and_a_longer_one_is_still_bounded():
    def held(period):
        return gain(
            "plant.y -> total -> f -> hold -> noise -> out", f=SMOOTH, hold=dp.SampleHold(period=period)
        )

    assert held(365) == pytest.approx(2 * SMOOTH_H2 * np.sqrt(365))
    assert held(2000) == pytest.approx(2 * SMOOTH_PEAK * np.sqrt(2000))


@pytest.mark.parametrize("plant", [agents(), EVENTS])
@pytest.mark.parametrize(
    "wires",
    [
        ["total -> smooth -> two -> three -> noise"],
        ["total -> three -> smooth -> noise"],
        ["total -> add.in1", "total -> three -> add.in2", "add -> noise"],
        ["total -> add.in1", "add -> two -> half -> delay -> add.in2", "add -> noise"],
    ],
)
def test_samplers_anywhere_agree_with_brute_force(wires, plant):
    blocks = {"two": dp.SampleHold(period=2), "three": dp.SampleHold(period=3), "add": dp.Sum(signs="+-")}
    blocks |= {"smooth": SMOOTH, "half": dp.Gain(K=0.5), "delay": dp.Delay(), "plant": plant}
    found = plan("plant.y -> total", *wires, "noise -> out", **blocks)
    assert 0.98 * found.guarantee.mu < brute_force(found, 90)["plant"].max() <= found.guarantee.mu


HOMES = dp.Agent(count=3, A=1, C=1, W=1, V=1, rho=1000)
PAIRS = dp.Agent(count=3, A=1, C=[[1], [1]], W=1, V=1, rho=1000)


@pytest.mark.parametrize(
    ("chain", "plant", "horizon", "expected"),
    [
        ("clip -> sum", HOMES, 24, 2 * 5),
        ("sum -> clip", HOMES, 24, 2 * 5),
        ("clip -> sum", PAIRS, 24, 2 * 2 * 5),
        ("clip -> first", PAIRS, 24, 2 * 5),
        ("clip -> sum -> hold", HOMES, 24, 2 * 5),
        ("clip -> sum -> running", HOMES, 24, 2 * np.linalg.norm(np.arange(1, 26))),
        ("sum -> running -> clip", HOMES, 24, 2 * 5),
        ("clip -> sum", replace(HOMES, rho=3), 24, 3),
        ("clip -> sum", HOMES, None, 1000),
        ("clip -> sum", replace(HOMES, rho=19, adjacency="events"), None, np.sqrt(9 * 2**2 + 1)),
    ],
)
def test_clipping_caps_a_change_and_the_audit_reaches_the_cap(chain, plant, horizon, expected):
    blocks = {"clip": dp.Saturation(lower=-1, upper=1), "sum": dp.Aggregator(D="ones"), "plant": plant}
    blocks |= {"first": dp.Gain(K={"each": [1, 0]}), "hold": dp.SampleHold(period=5)}
    wired = diagram(
        f"plant.y -> {chain} -> noise -> out",
        running=dp.StateSpace(A=1, B=1, C=1, D=1),
        horizon=horizon,
        **blocks,
    )
    assert dp.plan(wired).sigma[0] == pytest.approx(K * expected)
    if expected == 2 * 5 or plant.adjacency == "events":
        result = dp.audit(wired, runs=1000)["main"]
        assert result.passed
        assert result.mu_measured > 0.85 * result.mu


def near_cancel(pole, miss, zero_first):
    zero, grow = dp.StateSpace(A=0, B=1, C=-pole - miss, D=1), dp.StateSpace(A=pole, B=1, C=pole, D=1)
    return {"first": zero, "second": grow} if zero_first else {"first": grow, "second": zero}


@pytest.mark.parametrize("horizon", [None, 300])
@pytest.mark.parametrize("plant", [agents(), EVENTS])
@pytest.mark.parametrize(
    ("pole", "miss", "zero_first"), [(1.2, 1e-13, True), (-1.5, 0, True), (1.08, 0, False)]
)
def test_a_growing_mode_is_refused_even_if_it_cancels(pole, miss, zero_first, plant, horizon):
    blocks = near_cancel(pole, miss, zero_first)
    with pytest.raises(dp.PrivacyError, match="unstable"):
        plan("plant.y -> total -> first -> second -> noise -> out", plant=plant, horizon=horizon, **blocks)


def test_a_cancelled_mode_that_has_no_time_to_grow_is_accepted():
    wires = "plant.y -> total -> first -> second -> noise -> out"
    assert gain(wires, horizon=20, **near_cancel(1.2, 1e-13, True)) == pytest.approx(2)
    assert gain(wires, **near_cancel(1.0, 0, True)) == pytest.approx(2)


@pytest.mark.parametrize("noises", [0.1, "0.1 * i"])
@pytest.mark.parametrize("count", [3, 40])
def test_a_filter_whose_unobservable_modes_grow_is_refused_before_the_noise(count, noises):
    def filtered(pole):
        plant = dp.Agent(count=count, A=pole, C=1, W=noises, V=1, rho=1)
        return plan(
            "plant.y -> mix -> filter -> total -> noise -> out", plant=plant, mix=dp.Aggregator(D="ones")
        )

    assert filtered(1).guarantee.mu == pytest.approx(1 / K)
    with pytest.raises(dp.PrivacyError, match="unstable"):
        filtered(1.1)


def test_an_agent_that_an_optimal_matrix_leaves_out_spends_nothing_behind_it():
    wires = (f"plant.y -> mix -> noise -> {TAIL}", "plant.y -> third -> noise2 -> out2")
    found = plan(*wires, total=dp.Readout(L=[1, 1, 0]), third=dp.Select(agents=[3]))
    assert found.guarantee.agents["plant"] == pytest.approx([1 / K] * 3)
    assert found.arrays()["noise/sigma"] == pytest.approx(K)
