import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.topology.ports import Port

from support.cases.odd_diagrams import ODD, odd_diagram
from support.cases.small_diagrams import PRIVACY, RHO, TAIL, K, agents, plan, scipy_error
from support.oracles.true_mu import true_mu


class Square(dp.Block):
    def output(self, step, port):
        return step.input**2


class Squash(dp.Block):
    gain_bound = 2.0

    def output(self, step, port):
        return np.tanh(2 * step.input)


def test_a_mechanism_on_y_gives_each_agent_its_own_noise():
    found = plan(f"plant.y -> noise -> {TAIL}")
    assert found.sigma == pytest.approx(K * RHO)
    assert found.guarantee.agents["plant"] == pytest.approx([1 / K] * 3)
    assert found.guarantee.epsilon == pytest.approx(PRIVACY.epsilon)
    assert found.guarantee.epsilon <= PRIVACY.epsilon
    assert found.predicted == pytest.approx(scipy_error(np.eye(3), K * RHO))


def test_anywhere_else_it_uses_one_sigma_and_some_agents_are_safer():
    D = np.array([[1, 2, 3], [0, 1, -1.0]])
    found = plan(f"plant.y -> mix -> noise -> {TAIL}", mix=dp.Aggregator(D=D))
    each = RHO * np.linalg.norm(D, axis=0)
    assert found.sigma == pytest.approx([K * each.max()] * 2)
    assert found.guarantee.agents["plant"] == pytest.approx(each / each.max() / K)
    assert found.predicted == pytest.approx(scipy_error(D, found.sigma))


@pytest.mark.parametrize(
    ("wires", "path"),
    [
        ([f"plant.y -> mix -> {TAIL}"], "plant.y -> mix -> filter -> total -> out"),
        ([f"plant.y -> noise -> {TAIL}", "plant.y -> out2"], "plant.y -> out2"),
        (["plant.y -> noise -> add.in1", "plant.y -> add.in2", "add -> out"], "plant.y -> add -> out"),
        (["plant.x -> noise -> out"], "plant.x -> noise -> out"),
        (["plant.y -> delay -> out"], "plant.y -> delay -> out"),
        (["plant.y -> add.in1", "hiss -> add.in2", "add -> out"], "plant.y -> add -> out"),
        ([f"plant.y -> noise -> {TAIL}", "plant.y -> filter.u"], "plant.y -> filter -> total -> out"),
        (["plant.y -> square -> noise -> out"], "plant.y -> square -> noise"),
        (["plant.y -> stale -> noise -> out"], "plant.y -> stale -> noise"),
        (["plant.y -> total -> integrate -> noise -> out"], "plant.y -> total -> integrate -> noise"),
    ],
)
def test_leaks_are_refused_with_their_path(wires, path):
    blocks = {
        "add": dp.Sum(),
        "delay": dp.Delay(),
        "hiss": dp.Noise(covariance=100, channels=3),
        "square": Square(),
        "stale": dp.Dropout(probability=0.1, hold=True),
        "integrate": dp.StateSpace(A=1, B=1, C=1),
    }
    with pytest.raises(dp.PrivacyError) as refusal:
        plan(*wires, **blocks)
    assert refusal.value.detail == path
    assert refusal.value.cure


def test_a_subclass_of_the_mechanism_earns_no_trust():
    class Quiet(dp.GaussianMechanism):
        def output(self, step, port):
            return step.input

    with pytest.raises(dp.PrivacyError, match="without noise"):
        plan("plant.y -> noise -> out", noise=Quiet())


def test_a_topology_marked_not_private_claims_nothing():
    found = plan(f"plant.y -> {TAIL}", private=False)
    assert (found.guarantee.private, found.guarantee.mu, found.guarantee.epsilon) == (False, np.inf, None)
    assert found.signals["out"].status == "private"


def test_what_is_computed_from_noisy_signals_is_free():
    found = plan("plant.y -> noise -> square -> out", "noise -> noise2 -> out2", square=Square())
    assert found.guarantee.mu == pytest.approx(1 / K)
    assert [found.signals[name].status for name in ("plant.y", "square", "out")] == [
        "private",
        "noisy",
        "published",
    ]


def test_an_unpublished_mechanism_is_not_called_publishable():
    found = plan(
        "plant.y -> noise -> out",
        "plant.y -> noise2",
        noise=dp.GaussianMechanism(share=1),
        noise2=dp.GaussianMechanism(sigma=1e-3),
    )
    assert found.guarantee.mu == pytest.approx(1 / K)
    assert found.signals["noise2"].status == "private"


def two_mechanisms(first, second):
    return plan(
        "plant.y -> noise -> out",
        "plant.y -> noise2 -> out2",
        noise=dp.GaussianMechanism(**first),
        noise2=dp.GaussianMechanism(**second),
    )


@pytest.mark.parametrize(
    ("first", "second", "shares"),
    [({}, {}, (0.5, 0.5)), ({"share": 0.1}, {"share": 0.9}, (0.1, 0.9)), ({"share": 0.3}, {}, (0.3, 0.7))],
)
def test_shares_split_mu_squared(first, second, shares):
    found = two_mechanisms(first, second)
    assert found.sigma == pytest.approx(np.concatenate([K * RHO / np.sqrt(share) for share in shares]))
    assert found.guarantee.mu == pytest.approx(1 / K)
    assert found.guarantee.epsilon <= PRIVACY.epsilon


def test_a_fixed_sigma_spends_what_it_must_and_leaves_the_rest():
    found = two_mechanisms({"sigma": 4 * K}, {})
    assert found.guarantee.agents["plant"] == pytest.approx(np.sqrt(RHO**2 / 16 + 0.75) / K)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"share": 0.5}, {"share": 0.500001}),
        ({"share": 1}, {}),
        ({"sigma": 1}, {"share": 0.1}),
        ({"sigma": 0}, {"share": 0.1}),
    ],
)
def test_an_overspent_budget_is_refused(first, second):
    with pytest.raises(dp.PrivacyError, match="budget"):
        two_mechanisms(first, second)


def test_mechanisms_on_different_agents_each_get_the_whole_budget():
    found = plan(
        "plant.y -> own -> noise -> both.in1",
        "plant.y -> rest -> mix -> noise2 -> both.in2",
        f"both -> {TAIL}",
        own=dp.Select(agents=1),
        rest=dp.Select(agents={"from": 2, "to": 3}),
        both=dp.Concat(),
    )
    assert found.guarantee.agents["plant"] == pytest.approx([1 / K] * 3)
    D = found.arrays()["mix/D"]
    whole = np.vstack([[1, 0, 0], np.hstack([np.zeros((len(D), 1)), D])])
    assert found.predicted == pytest.approx(scipy_error(whole, K))
    assert found.predicted * (1 - 1e-4) <= found.lower_bound <= found.predicted


def test_mechanisms_on_different_channels_of_one_agent_compose_by_the_spectral_norm():
    found = plan(
        "plant.y -> first -> noise -> out",
        "plant.y -> second -> noise2 -> out2",
        plant=dp.Agent(A=np.eye(2) / 2, C=np.eye(2), W=1, V=1, rho=1, count=3),
        first=dp.Aggregator(D={"each": [1, 0]}),
        second=dp.Aggregator(D={"each": [0, 1]}),
        noise=dp.GaussianMechanism(sigma=2),
        noise2=dp.GaussianMechanism(sigma=4),
    )
    assert found.guarantee.mu == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("block", "gain"),
    [
        (dp.Delay(steps=3), 1),
        (dp.Gain(K=-3), 3),
        (dp.StateSpace(A=0.5 * np.eye(3), B=np.eye(3), C=np.eye(3)), 2),
        (dp.Saturation(upper=1), 1),
        (dp.Dropout(probability=0.3), 1),
        (dp.SampleHold(period=4), 2),
        (Squash(), 2 * np.sqrt(3)),
    ],
)
def test_sensitivity_through_a_block_and_a_sum(block, gain):
    found = plan("plant.y -> block -> total -> noise -> out", block=block)
    assert found.sigma == pytest.approx([K * RHO.max() * gain], rel=1e-6)


def test_branches_that_cancel_or_add_are_counted_exactly():
    def sigma(signs):
        wires = ("plant.y -> total -> add.in1", "total -> half -> add.in2", "add -> noise -> out")
        return plan(*wires, half=dp.Gain(K=0.5), add=dp.Sum(signs=signs)).sigma[0]

    assert (sigma("++"), sigma("+-")) == pytest.approx((3 * K, K))


def test_an_integrator_has_a_bound_over_a_horizon():
    found = plan("plant.y -> total -> sum -> noise -> out", sum=dp.StateSpace(A=1, B=1, C=1, D=1), horizon=9)
    assert found.sigma[0] == pytest.approx(K * 2 * np.linalg.norm(np.tril(np.ones((10, 10))), 2), rel=1e-6)


def test_a_non_linear_block_in_a_private_loop_is_refused():
    wires = ("plant.y -> add.in1", "add -> clip -> delay -> add.in2", "add -> noise -> out")
    with pytest.raises(dp.PrivacyError, match="loop"):
        plan(*wires, add=dp.Sum(), clip=dp.Saturation(upper=1), delay=dp.Delay())


def test_output_perturbation_in_closed_loop_starts_at_y():
    found = plan(
        "plant.y -> filter -> lqr -> noise -> out",
        "noise -> plant.u",
        "noise -> filter.u",
        plant=agents(B=1),
        lqr=dp.LQRGain(Q="ones", R=1),
    )
    arrays = found.arrays()
    gain, control, A = np.diag(arrays["filter/gain"]), arrays["lqr/gain"][0], np.array([0.9, 0.7, 0.5])
    peak = np.abs(control) * gain / (1 - (1 - gain) * A)
    assert found.sigma[0] == pytest.approx(K * (RHO * peak).max(), rel=1e-6)
    assert found.predicted == pytest.approx(found.expected_by_step(500)[-1])


@pytest.mark.parametrize("horizon", [11, None])
@pytest.mark.parametrize("name", ODD)
def test_the_guarantee_of_an_odd_wiring_is_that_found_by_brute_force(name, horizon):
    found = dp.plan(odd_diagram(name, horizon))
    noisy = [Port(mechanism, "out") for mechanism in found.privacy_flow.released]
    # Fifty steps come close to the worst case over all time, but cannot reach it.
    steps, shortfall = (12, 1e-6) if found.diagram.horizon else (50, 0.03)
    for block, mu in true_mu(found, steps, noisy).items():
        assert found.guarantee.agents[block] == pytest.approx(mu, rel=shortfall)
        assert (mu <= found.guarantee.agents[block] * (1 + 1e-9)).all()


def test_a_subclass_that_steps_differently_inherits_no_gain_bound():
    class Loud(dp.Saturation):
        def output(self, step, port):
            return 10 * super().output(step, port)

    with pytest.raises(dp.PrivacyError, match="sensitivity of 'loud' is unknown"):
        plan("plant.y -> loud -> noise -> out", loud=Loud(upper=1))


def test_a_gain_bound_may_be_a_parameter_but_must_be_a_number():
    class Scaled(dp.Block):
        gain_bound: float

        def output(self, step, port):
            return self.gain_bound * step.input

    class Worded(Squash):
        gain_bound = "two"

    wires = "plant.y -> block -> noise -> out"
    assert plan(wires, block=Scaled(gain_bound=3)).sigma == pytest.approx([3 * K * RHO.max()] * 3)
    with pytest.raises(dp.PrivacyError, match="no finite 'gain_bound'"):
        plan(wires, block=Worded())


def test_noise_outside_the_guarantee_does_not_hide_what_the_agents_hear():
    found = plan(
        "plant.y -> noise -> out",
        "plant.y -> total -> noise2 -> plant.u",
        plant=agents(B=1),
        noise=dp.GaussianMechanism(share=1),
        noise2=dp.GaussianMechanism(sigma=1e-3),
    )
    assert any("plant.u is private" in note for note in found.notes)
