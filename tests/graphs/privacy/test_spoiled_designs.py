"""The checker trusts no pass: a frozen design that is spoiled is refused, or gets the mu that it really has."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.graphs.privacy.check import check
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.release import release
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population
from dpblocks.theory.systems import induced_norm

from support.cases.random_diagrams import random_diagram
from support.cases.releases import known_noise
from support.cases.small_diagrams import TAIL, K, plan
from support.oracles.true_mu import true_mu

Y, X = Port("plant", "y"), Port("plant", "x")
D = np.array([[1, 1, 0.3, 0.3, 0.3], [0.2, 0.2, -0.4, -0.4, -0.4]])


def twins(count=2):
    """Two classes of identical agents, so that the design is folded."""
    kinds = [{"count": count, "A": 0.9, "rho": 1}, {"count": count + 1, "A": 0.5, "rho": 2}]
    return dp.Agent(C=1, W=0.2, V=0.1, agents=kinds)


@cache
def designed(name):
    smooth = dp.StateSpace(A=0.5, B=1, C=1, D=1)
    wires, more = {
        "two_stage": (f"plant.y -> mix -> noise -> {TAIL}", {"mix": dp.Aggregator(D=D)}),
        "inputs": (f"plant.y -> noise -> {TAIL}", {}),
        "outputs": ("plant.y -> filter -> total -> noise -> out", {}),
        "smoothed": ("plant.y -> total -> smooth -> noise -> out", {"smooth": smooth}),
        "summed": (
            "plant.y -> total -> smooth -> noise -> out",
            {"smooth": replace(smooth, A=1), "horizon": 4},
        ),
    }[name]
    return plan(wires, plant=twins(), **more)


def with_part(program, name, **changes):
    return replace(program, parts={**program.parts, name: replace(program.parts[name], **changes)})


def with_term(program, name, key, change):
    """The program with one matrix of a block changed, at every step."""
    steps = [{**one, key: Operator.of(change(one[key].dense().copy()))} for one in program.parts[name].terms]
    return with_part(program, name, terms=steps)


def with_block(program, name, block):
    wiring = replace(program.wiring, blocks={**program.wiring.blocks, name: block})
    return replace(with_part(program, name, block=block), wiring=wiring)


def with_wire(program, target, source):
    return replace(
        program, wiring=replace(program.wiring, drivers={**program.wiring.drivers, target: source})
    )


def with_agents(program, **changes):
    """The program with some of the agents' arrays changed, each by a function."""
    name, roster = next(iter(program.rosters.items()))
    groups = [
        replace(group, **{key: change(np.array(getattr(group, key))) for key, change in changes.items()})
        for group in roster.population.groups
    ]
    return replace(
        program, rosters={**program.rosters, name: replace(roster, population=Population(tuple(groups)))}
    )


def times(where, factor):
    def change(array):
        array[where] *= factor
        return array

    return change


def noise(change):
    return lambda program: with_term(program, "noise", ("out", NOISE), change)


def gain(name, change):
    return lambda program: with_term(program, name, ("out", "in"), change)


def one_more_publish(program):
    wired = with_wire(program, Port("more", "in"), Y)
    return with_block(
        replace(wired, parts={**wired.parts, "more": program.parts["out"]}), "more", dp.Publish()
    )


def later_without_noise(program):
    (terms,) = program.parts["noise"].terms
    return with_part(program, "noise", terms=[terms, {**terms, ("out", NOISE): terms["out", NOISE] * 0}])


def without_draws(program):
    (terms,) = program.parts["noise"].terms
    return with_part(program, "noise", terms=[{("out", "in"): terms["out", "in"]}])


class Quiet(dp.GaussianMechanism):
    def output(self, step, port):
        return step.input


class Renamed(dp.GaussianMechanism):
    pass


OVERSPENT, NOT_GAUSSIAN, BARE = "overspent", "independent Gaussian noise", "plant.y without noise"
SPOILS = {
    "smaller sigma": ("two_stage", noise(lambda M: M * (1 - 1e-9)), OVERSPENT),
    "smaller sigma after a filter": ("outputs", noise(lambda M: M * 0.999), OVERSPENT),
    "smaller sigma on the last channel": ("inputs", noise(times((-1, -1), 0.99)), f"{OVERSPENT}|{NOT_GAUSSIAN}"),
    "smaller sigma on the last row of D": ("two_stage", noise(times((-1, -1), 0.5)), OVERSPENT),
    "no noise on one channel": ("two_stage", noise(times((-1, -1), 0)), "mu is inf"),
    "sigma that is no number": ("two_stage", noise(times((0, 0), np.nan)), "not finite"),
    "infinite sigma": ("two_stage", noise(times((0, 0), np.inf)), "not finite"),
    "negative sigma": ("two_stage", noise(lambda M: -M), NOT_GAUSSIAN),
    "one draw for all channels": ("inputs", noise(lambda M: np.outer(np.diag(M), np.eye(len(M))[0])), NOT_GAUSSIAN),
    "noise at every other step": ("two_stage", later_without_noise, NOT_GAUSSIAN),
    "no draws": ("two_stage", without_draws, NOT_GAUSSIAN),
    "a mechanism that amplifies": ("two_stage", gain("noise", lambda M: 2 * M), NOT_GAUSSIAN),
    "a mechanism that mixes": ("two_stage", gain("noise", np.ones_like), NOT_GAUSSIAN),
    "no mechanism": ("two_stage", lambda one: with_block(one, "noise", dp.Gain(K=1)), BARE),
    "a subclass for a mechanism": ("two_stage", lambda one: with_block(one, "noise", Renamed()), BARE),
    "another block than is wired": ("two_stage", lambda one: with_part(one, "noise", block=Quiet()), "not the block"),
    "larger D": ("two_stage", gain("mix", lambda M: M * (1 + 1e-9)), OVERSPENT),
    "one larger column of D": ("two_stage", gain("mix", times(np.s_[:, 0], 1.1)), OVERSPENT),
    "D that is no number": ("two_stage", gain("mix", times((0, 0), np.nan)), "not finite"),
    "D that overflows": ("two_stage", gain("mix", lambda M: M * 1e308), "overflows|overspent"),
    "D with a row less": ("two_stage", gain("mix", lambda M: M[1:]), "wrong shape"),
    "a wire past the noise": ("two_stage", lambda one: with_wire(one, Port("filter", "in"), Port("mix", "out")), BARE),
    "a wire from x": ("inputs", lambda one: with_wire(one, Port("total", "in"), X), "true state"),
    "x into the noise": ("inputs", lambda one: with_wire(one, Port("noise", "in"), X), "true state"),
    "a wire to no input": ("two_stage", lambda one: with_wire(one, Port("mix", "more"), Y), "not an input"),
    "one more Publish": ("two_stage", one_more_publish, BARE),
    "larger rho": ("two_stage", lambda one: with_agents(one, rho=lambda rho: rho * 1.01), OVERSPENT),
    "one twin with a larger rho": ("inputs", lambda one: with_agents(one, rho=times(1, 2)), "agent 2|folds agents"),
    "rho that is no number": ("outputs", lambda one: with_agents(one, rho=times(0, np.nan)), "rho|folds"),
    "a smaller budget": ("inputs", lambda one: replace(one, privacy=dp.Privacy(1, 0.05)), OVERSPENT),
    "a slower filter": ("smoothed", lambda one: with_term(one, "smooth", (STATE, STATE), times(0, 1.1)), OVERSPENT),
    "an unstable filter": ("outputs", lambda one: with_term(one, "filter", (STATE, STATE), times(..., 9)), "unstable"),
    "a longer horizon": ("summed", lambda one: replace(one, horizon=5), OVERSPENT),
    "no horizon": ("summed", lambda one: replace(one, horizon=None), "integrating"),
}  # fmt: skip


@pytest.mark.parametrize("size", ["folded", "program"])
@pytest.mark.parametrize("how", SPOILS)
def test_a_spoiled_design_is_refused(how, size):
    name, spoil, words = SPOILS[how]
    program = getattr(designed(name), size)
    assert check(program).mu == pytest.approx(1 / K)
    with pytest.raises(dp.PrivacyError, match=words):
        check(spoil(program))


@pytest.mark.parametrize("how", SPOILS)
def test_a_release_of_a_spoiled_design_does_not_start(how, monkeypatch):
    name, spoil, words = SPOILS[how]
    found, draws = replace(designed(name)), known_noise(monkeypatch)
    monkeypatch.setattr(release, "compile_diagram", lambda *_: found)
    vars(found)["program"] = spoil(found.program)
    with pytest.raises(dp.DpblocksError, match=f"{words}|{NOT_GAUSSIAN}"):
        dp.Release(found.diagram).step(np.ones(5))
    assert not draws


def test_the_same_release_starts_if_nothing_is_spoiled(monkeypatch):
    found, draws = replace(designed("two_stage")), known_noise(monkeypatch)
    monkeypatch.setattr(release, "compile_diagram", lambda *_: found)
    dp.Release(found.diagram).step(np.ones(5))
    assert len(draws) == 1


def test_a_leak_carries_its_path():
    with pytest.raises(dp.PrivacyError) as raised:
        check(with_wire(designed("two_stage").program, Port("total", "in"), Port("mix", "out")))
    assert raised.value.path == (Y, ("mix", "out"), ("total", "out"), ("out", "out"))


def test_a_folded_entry_that_never_runs_cannot_lower_mu():
    """Unfolding drops what leads from a difference to a mean. Here that would cancel each agent's column."""

    def cancelling(L):
        L[:, [1, 3]] = -L[:, [0, 2]] / np.sqrt([1, 2])
        return 2 * L

    spoiled = gain("total", cancelling)(designed("smoothed").folded)
    for program in (spoiled, spoiled.unfolded(), replace(spoiled.unfolded(), folded=None)):
        assert check(replace(program, private=False)).mu == pytest.approx(2 / K)


def test_the_folded_form_is_only_a_hint():
    honest = designed("two_stage")
    quiet = noise(lambda M: M * 100)(honest.folded)
    assert check(replace(honest.program, folded=quiet)).mu == pytest.approx(1 / K)


def test_each_channel_has_its_own_noise():
    """Agent i has mu = rho_i |column i of diag(1 / sigma) D|."""
    program, sigma = designed("two_stage").program, np.array([50.0, 7.0])
    expected = np.linalg.norm(D / sigma[:, None], axis=0) * [1, 1, 2, 2, 2]
    assert check(noise(lambda _: np.diag(sigma))(program)).agents["plant"] == pytest.approx(expected)


def shaken(program, rng):
    """Every matrix before the noise, every sigma and every rho, changed at random. It may then overspend."""
    flow = PrivacyFlow(program.wiring)
    before = {port.block for name in flow.released for port in flow.raw_behind(name)} - set(program.rosters)
    for name in sorted(before):
        for key in program.parts[name].terms[0]:
            low, high = (0.5, 1) if key == (STATE, STATE) else (0.5, 1.5)
            program = with_term(
                program, name, key, lambda M, ends=(low, high): M * rng.uniform(*ends, M.shape)
            )
    for name in flow.released:
        program = with_term(program, name, ("out", NOISE), lambda M: M * rng.uniform(0.5, 1.5, len(M)))
    return replace(with_agents(program, rho=lambda rho: rho * rng.uniform(0.5, 1.5, len(rho))), private=False)


@pytest.mark.parametrize("seed", range(200, 220))
def test_a_random_design_changed_at_random_has_the_mu_that_brute_force_finds(seed):
    program = shaken(dp.plan(random_diagram(seed)).program, np.random.default_rng(seed))
    seen = [Port(name, "out") for name in PrivacyFlow(program.wiring).released]
    steps = 20 if program.horizon is None else program.horizon + 1
    true = true_mu(SimpleNamespace(program=program, rosters=program.rosters), steps, seen)["plant"]
    stated = check(program).agents["plant"]
    assert (true <= stated * (1 + 1e-7)).all()
    assert true == pytest.approx(stated, rel=0.15 if program.horizon is None else 1e-5)


@pytest.mark.parametrize("name", ["clinics", "lossy", "starter"])
def test_a_bundled_design_has_one_mu_at_either_size_and_no_noise_to_spare(name):
    for diagram in (one for one in dp.load(name).topologies.values() if one.private):
        found = dp.plan(diagram)
        for agents, mu in found.guarantee.agents.items():
            assert np.array_equal(check(found.program).agents[agents], mu)
            alone = check(replace(found.program, folded=None, private=False))
            assert alone.agents[agents] == pytest.approx(mu, rel=1e-7)
        mechanism = PrivacyFlow(found.program.wiring).released[0]
        with pytest.raises(dp.PrivacyError, match=OVERSPENT):
            check(with_term(found.program, mechanism, ("out", NOISE), lambda M: M * 0.999))


@pytest.fixture
def norms(monkeypatch):
    """The number of classes in each norm that is computed."""
    honest, found = induced_norm.input_gains, []

    def counting(systems, sizes, *rest):
        found.append(len(sizes))
        return honest(systems, sizes, *rest)

    monkeypatch.setattr(induced_norm, "input_gains", counting)
    return found


def test_ten_thousand_agents_cost_one_norm_of_two_classes_to_design_and_one_to_check(norms):
    found = plan("plant.y -> filter -> total -> noise -> out", plant=twins(5000))
    assert norms == [2]
    assert np.array_equal(check(found.program).agents["plant"], found.guarantee.agents["plant"])
    assert norms == [2, 2]


def test_a_remembered_norm_serves_no_other_system():
    program, gains = designed("smoothed").program, induced_norm.KnownGains()
    check(program, gains)
    with pytest.raises(dp.PrivacyError, match=OVERSPENT):
        check(SPOILS["a slower filter"][1](program), gains)
