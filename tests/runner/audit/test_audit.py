from dataclasses import replace

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.privacy import mechanism
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.audit.audit import audit_plan

from support.cases.odd_diagrams import ODD, odd_diagram
from support.cases.random_diagrams import random_diagram
from support.cases.small_diagrams import RHO, TAIL, K, diagram
from support.oracles.true_mu import true_mu

RUNS = 2000


def audited(wired, **options):
    return dp.audit(wired, **{"runs": RUNS, **options})["main"]


def holds(result, mu, shortfall=0.01):
    """Whether the interval holds this mu, which a finite record may fall a little short of."""
    return result.interval[0] <= mu <= result.interval[1] * (1 + shortfall)


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_private_topology_passes_and_comes_close(name):
    for result in dp.audit(dp.load(name), runs=RUNS).values():
        assert (result.passed and holds(result, result.mu)) if result.private else result.passed is None


def test_a_thousand_unlike_agents_are_all_probed():
    wired = dp.load("fleet", {"n": 1000}).topologies["input_perturbation"]
    result = audited(wired.rewire("fleet.y -> filter", "total -> noise -> out"))
    assert (result.passed, result.agents_probed) == (True, 1000)
    assert holds(result, result.mu)


@pytest.mark.parametrize("name", ODD)
def test_odd_wirings_pass_and_come_close(name):
    result = audited(odd_diagram(name))
    assert result.passed
    assert holds(result, result.mu)


@pytest.mark.parametrize("seed", range(12))
def test_no_pair_beats_the_stated_mu_of_a_random_non_linear_wiring(seed):
    result = audited(random_diagram(seed, linear=False))
    assert result.passed
    assert result.mu_measured > 0.8 * result.mu


def test_the_pair_is_adjacent_and_belongs_to_the_most_exposed_agent():
    wired = odd_diagram("a gain that varies")
    result, exact = (
        audited(wired),
        true_mu(dp.plan(wired), 12, [Port("out", "out"), Port("out2", "out")])["plant"],
    )
    assert (result.block, result.agent) == ("plant", exact.argmax() + 1)
    assert np.linalg.norm(result.change) == pytest.approx(RHO[exact.argmax()])


def test_a_late_moment_of_a_long_horizon_is_found():
    spike = dp.Gain(K="1 + 4 * exp(-(t - 333) * (t - 333))")
    result = audited(diagram("plant.y -> spike -> total -> noise -> out", spike=spike, horizon=400))
    assert holds(result, result.mu)
    assert np.abs(result.change).argmax() == 333


@pytest.mark.parametrize("name", ["lqg", "surveillance", "time_varying_lqg", "clinics"])
def test_a_mechanism_with_a_fifth_too_little_noise_fails(name):
    """The check would refuse such a design, so it is changed afterwards."""

    def stingy(part):
        if not isinstance(part.block, dp.GaussianMechanism):
            return part
        return replace(
            part, terms=[{**one, ("out", "noise"): one["out", "noise"] * 0.8} for one in part.terms]
        )

    scenario = dp.load(name)
    for found in (dp.plan(one) for one in scenario.topologies.values() if one.private):
        folded = replace(found.folded, parts={key: stingy(part) for key, part in found.folded.parts.items()})
        result = audit_plan(replace(found, folded=folded), RUNS, scenario.run.seed)
        assert result.passed is False and holds(result, result.mu / 0.8)


def test_a_mistake_in_the_analysis_is_caught_even_if_it_blames_the_wrong_agent(monkeypatch):
    honest = mechanism.sensitivity
    monkeypatch.setattr(
        mechanism, "sensitivity", lambda *asked: {"plant": honest(*asked)["plant"] * [1, 0.1, 1]}
    )
    result = audited(diagram("plant.y -> total -> noise -> out"))
    assert (result.passed, result.agent) == (False, 2)
    assert holds(result, 2 / K)


def test_a_path_around_the_noise_fails_though_the_analysis_missed_it():
    leaky = dp.plan(diagram(f"plant.y -> noise -> {TAIL}", "plant.y -> out2", private=False))
    result = audit_plan(replace(leaky, guarantee=replace(leaky.guarantee, private=True, mu=1 / K)), RUNS, 0)
    assert (result.passed, result.mu_measured) == (False, np.inf)


class Claim(dp.Block):
    """Claims a gain of 1, for a function of its input and of its last output."""

    function: object
    gain_bound = 1.0

    def states(self, site):
        return site.width()

    def output(self, step, port):
        return self.function(step.input, step.state)

    def update(self, step):
        return self.output(step, "out")


@pytest.mark.parametrize(
    ("function", "is_true"),
    [
        (lambda y, _: np.tanh(y), True),
        (lambda y, _: np.abs(y), True),
        (lambda y, last: (y + last) / 2, True),
        (lambda y, _: 1.25 * y, False),
        (lambda y, _: np.tanh(1.5 * y), False),
        (lambda y, _: y**2 / 1000, False),
        (lambda y, _: 2 * np.maximum(y - 500, 0), False),
        (lambda y, _: np.round(y / 3) * 3, False),
        (lambda y, last: 0.5 * y - 0.7 * last, False),
        (lambda y, last: 0.1 * y + 0.95 * last, False),
    ],
)
def test_a_users_gain_bound_is_put_to_the_test(function, is_true):
    result = audited(diagram("plant.y -> total -> own -> noise -> out", own=Claim(function=function)))
    assert result.passed is is_true
    assert not is_true or holds(result, result.mu, shortfall=0.03)


def test_the_estimate_scatters_as_its_interval_says_even_at_a_tiny_mu():
    plan = dp.plan(replace(diagram("plant.y -> total -> noise -> out"), privacy=dp.Privacy(1e-3, 1e-9)))
    results = [audit_plan(plan, 500, seed) for seed in range(200)]
    errors = np.array([(one.mu_measured - one.mu) / (np.ptp(one.interval) / 2 / 3.8906) for one in results])
    assert abs(errors.mean()) < 4 / np.sqrt(200)
    assert errors.std() == pytest.approx(1, abs=4 / np.sqrt(400))


def test_nothing_published_reveals_nothing():
    result = audited(diagram("plant.y -> noise -> filter"))
    assert (result.passed, result.mu_measured) == (True, 0)


@pytest.mark.parametrize("runs", [0, 2.5, 10**9])
def test_a_senseless_number_of_runs_is_refused(runs):
    with pytest.raises(dp.InputError, match="runs"):
        audited(diagram("plant.y -> noise -> out"), runs=runs)
