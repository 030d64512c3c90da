from dataclasses import replace

import mpmath
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.graphs.privacy.mechanism import noise_of
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.engine.subprogram import holding
from dpblocks.runner.records import varying_filter, varying_system
from dpblocks.theory.linalg.operators import Operator

from support.cases.random_diagrams import random_diagram
from support.cases.releases import known_noise, released, schedule_of, textbook, time_block, with_gaps
from support.cases.small_diagrams import RHO, TAIL, A, K, V, W, agents, diagram

Y = np.random.default_rng(0).normal(5, 2, size=(30, 3))
GAPS = with_gaps(Y, (0, 1), (7, 0), (8, 0), (8, 2), 15)
MODEL = (np.diag(A), np.eye(3), np.diag(W), np.diag(V), np.zeros(3), np.eye(3))
D = np.array([[1, 2, 3], [0, 1, -1.0]])
TWO_STAGE, AFTER = f"plant.y -> mix -> noise -> {TAIL}", "plant.y -> filter -> total -> noise -> out"
WALKERS = dp.Agent(count=3, A=1, C=1, W=0.5, V=0.9, rho=1)


@pytest.fixture(autouse=True)
def handed(monkeypatch):
    return known_noise(monkeypatch)


def test_the_aggregate_omits_a_missing_agent_and_the_others_still_count(handed):
    found = released(diagram(TWO_STAGE, mix=dp.Aggregator(D=D)), GAPS)
    sigma = K * (RHO * np.linalg.norm(D, axis=0)).max()
    assert np.array([signal for signal, _ in handed]) == pytest.approx(np.nan_to_num(GAPS) @ D.T)
    assert np.array([noise for _, noise in handed]) == pytest.approx(sigma)
    assert found[:, 0] == pytest.approx(textbook(GAPS, *MODEL, D, sigma).sum(axis=1))


def test_input_perturbation_agrees_with_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    peer = KalmanFilter(
        3, 3, design=np.eye(3), transition=np.diag(A), selection=np.eye(3), state_cov=np.diag(W)
    )
    peer["obs_cov"] = np.diag(V + (K * RHO) ** 2)
    peer.bind(GAPS.copy())
    peer.initialize_known(np.zeros(3), np.eye(3))
    found = released(diagram("plant.y -> noise -> filter -> out"), GAPS)
    assert found == pytest.approx(peer.filter().filtered_state.T)


def test_identical_marginal_agents_are_told_apart_by_what_is_missing():
    trend, level = np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.0]])
    plant = dp.Agent(count=3, A=trend, C=level, W={"diag": [4, 0]}, V=2, P0=100, rho=1)
    found = released(diagram(TWO_STAGE, plant=plant, total=dp.Readout(L={"each": [1, 0]})), GAPS)
    model = [np.kron(np.eye(3), one) for one in (trend, level, np.diag([4, 0]), 2)]
    estimates = textbook(GAPS, *model, np.zeros(6), 100 * np.eye(6), np.ones((1, 3)), K)
    assert found[:, 0] == pytest.approx(estimates[:, ::2].sum(axis=1))


@pytest.mark.parametrize("horizon", [None, 29])
def test_the_filter_starts_from_P0_with_no_gap_to_prompt_it(horizon):
    wired = diagram(TWO_STAGE, mix=dp.Aggregator(D=D), plant=agents(P0=1e6), horizon=horizon)
    expected = textbook(Y, *MODEL[:5], 1e6 * np.eye(3), D, dp.plan(wired).sigma)
    assert released(wired, Y)[:, 0] == pytest.approx(expected.sum(axis=1))


def test_a_closed_loop_publishes_its_control():
    wires = ("plant.y -> mix -> noise -> filter -> lqr -> out", "lqr -> plant.u", "lqr -> filter.u")
    wired = diagram(*wires, plant=agents(B=1), lqr=dp.LQRGain(Q="ones", R=1))
    arrays = dp.plan(wired).arrays()
    estimates = textbook(GAPS, *MODEL, arrays["D"], arrays["sigma"], np.ones((3, 1)), arrays["lqr/gain"])
    assert released(wired, GAPS) == pytest.approx(-estimates @ arrays["lqr/gain"].T)


def test_one_missing_channel_keeps_the_agents_others(handed):
    plant = dp.Agent(count=2, A=np.eye(2) / 2, C=np.eye(2), W=1, V=1, rho=1)
    found = released(diagram("plant.y -> noise -> out", plant=plant), [[1, np.nan, 3, 4]])
    assert handed[0][0].tolist() == [1, 0, 3, 4]
    assert found[0] == pytest.approx([1, np.nan, 3, 4], nan_ok=True)


def test_a_precise_measurement_survives_a_vague_prior():
    plant = dp.Agent(A=1, C=1, W=0, V=1e-6, P0=1e12, rho=1e-4)
    found = released(
        diagram("plant.y -> noise -> filter -> out", plant=plant), [[np.nan], [1], [3], [np.nan], [5]]
    )
    assert found[:, 0] == pytest.approx([0, 1, 2, 2, 3])


def test_unseen_differences_that_grow_without_end_do_not_swamp_the_sum():
    y = with_gaps(np.random.default_rng(1).normal(5, 2, size=(260, 3)), (0, 0), (130, 1), (131, 1), (240, 2))
    found = released(diagram(TWO_STAGE, plant=dp.Agent(count=3, A=1.3, C=1, W=0.5, V=0.9, rho=1)), y)
    with mpmath.workdps(120):
        x, P, exact = mpmath.zeros(3, 1), mpmath.eye(3), []
        for row in y:
            H = mpmath.matrix([(1.0 * ~np.isnan(row)).tolist()])
            gain = P * H.T / ((H * P * H.T)[0] + 0.9 * sum(H) + K**2)
            x, P = x + gain * (float(np.nansum(row)) - (H * x)[0]), P - gain * H * P
            exact.append(float(sum(x)))
            x, P = x * 1.3, P * 1.3 * 1.3 + 0.5 * mpmath.eye(3)
    assert found[:, 0] == pytest.approx(exact, abs=1e-4)


def test_a_filter_with_its_own_model_skips_the_channels_that_a_missing_agent_spoils():
    own = dp.KalmanFilter(A=np.diag(A), C=np.eye(3), W=np.diag(W), V=np.diag(V + (K * RHO) ** 2))
    found = released(diagram("plant.y -> noise -> filter -> out", filter=own), GAPS)
    assert found == pytest.approx(textbook(GAPS, *MODEL, np.eye(3), K * RHO))
    with pytest.raises(dp.InputError, match="memory"):
        released(diagram("plant.y -> noise -> late -> filter -> out", filter=own, late=dp.Delay()), GAPS)


def test_too_many_coupled_states_keep_the_designed_gain_and_say_so(monkeypatch):
    monkeypatch.setattr(varying_filter, "MOST_COUPLED", 2)
    monkeypatch.setattr(varying_system, "MOST_DENSE_STATES", 2)
    release = dp.Release(diagram(TWO_STAGE, plant=WALKERS))
    found = [release.step(row)["out"][0] for row in with_gaps(np.full((60, 3), 10), (50, 1))]
    assert found[45:] == pytest.approx([30] * 15)
    assert "not the best" in " ".join(release.statement.split())


def program_at(schedule, program, t, pattern):
    """The program with the matrices that the schedule has at step t, and the channels of y that are present."""
    block = time_block(schedule, t, np.array([pattern]))
    parts = dict(program.parts)
    for name in schedule.gains.filters:
        terms = {
            key: M if isinstance(M, Operator) else Operator.of(M[0]) for key, M in block.terms[name].items()
        }
        parts[name] = replace(parts[name], terms=[terms], is_linear=True)
    for name, factor in block.inflation.items():
        terms = parts[name].terms[0]
        parts[name] = replace(
            parts[name], terms=[{**terms, ("out", "noise"): terms["out", "noise"] * factor[0]}]
        )
    return replace(program, parts=parts), block.present["plant"][0]


def responses(plan, pattern, outputs):
    """With this pattern of gaps, the matrices from all of y and from all the draws to some outputs, and the sigmas."""
    schedule, steps = schedule_of(plan), len(pattern)
    sizes = {name: part.widths["noise"] for name, part in schedule.split.program.parts.items()}
    sizes["plant"] = pattern.shape[1]
    ends = np.cumsum([steps * size for size in sizes.values()])
    pieces = np.split(np.eye(ends[-1] + 1)[:, 1:], ends[:-1], axis=1)
    units = {name: one.reshape(len(one), steps, sizes[name]) for name, one in zip(sizes, pieces, strict=True)}
    stepper = Stepper(schedule.split.program, ends[-1] + 1, lambda name, t, _: units[name][:, t])
    seen, sigmas = [], []
    for t, row in enumerate(pattern):
        stepper.program, here = program_at(schedule, schedule.split.program, t, row)
        signals = stepper.step(holding({Port("plant", "y"): units["plant"][:, t] * here}))
        seen += [signals[port] for port in outputs]
        sigmas.append(noise_of(stepper.program, "noise"))
    values = np.hstack(seen)
    by_block = dict(zip(sizes, np.split((values[1:] - values[0]).T, ends[:-1], axis=1), strict=True))
    return by_block.pop("plant"), np.hstack(list(by_block.values())), np.array(sigmas)


def mu_of_each(G, H, widths, rho):
    whitened = np.linalg.solve(np.linalg.cholesky(H @ H.T), G).reshape(len(G), -1, sum(widths))
    pieces = np.split(whitened, np.cumsum(widths)[:-1], axis=2)
    return rho * np.array([np.linalg.norm(piece.reshape(len(G), -1), 2) for piece in pieces])


BEFORE_THE_NOISE = {
    "unlike agents": diagram(AFTER),
    "random walks": diagram(AFTER, plant=WALKERS),
    "a horizon": diagram(AFTER, plant=WALKERS, horizon=59),
    "the prior": diagram("plant.y -> filter", "filter.prior -> noise -> out", plant=WALKERS),
    "an aggregate": diagram(
        "plant.y -> mix -> filter -> total -> noise -> out", plant=WALKERS, mix=dp.Aggregator(D="ones")
    ),
    "two mechanisms": diagram(AFTER, "plant.y -> noise2 -> out2", plant=WALKERS),
    "two channels each": diagram(
        AFTER,
        plant=dp.Agent(count=2, A=[[1, 1], [0, 1]], C=np.eye(2), W=0.1, V=1, rho=2),
        total=dp.Readout(L={"each": [1, 0]}),
    ),
    "a closed loop": diagram(
        "plant.y -> filter -> lqr -> noise -> out",
        "noise -> plant.u",
        "noise -> filter.u",
        plant=agents(B=1, P0=50),
        lqr=dp.LQRGain(Q="ones", R=1),
    ),
}


@pytest.mark.parametrize("name", BEFORE_THE_NOISE)
@pytest.mark.parametrize("seed", [0, 2])
def test_a_filter_before_the_noise_adapts_and_no_adjacent_pair_beats_the_stated_mu(name, seed):
    plan = dp.plan(BEFORE_THE_NOISE[name])
    population = plan.populations["plant"]
    pattern = np.where(
        np.random.default_rng(seed).random((60, sum(population.measurements))) < 0.1 * seed, np.nan, 0
    )
    pattern[20:32, 0] = np.nan
    G, H, _ = responses(plan, pattern, [Port(one, "out") for one in schedule_of(plan).split.private.sigmas])
    mu = mu_of_each(G, H, population.measurements, population.rho)
    assert (mu <= plan.guarantee.agents["plant"] * (1 + 1e-9)).all()
    assert mu.max() > 0.6 * plan.guarantee.mu


def test_the_designed_noise_would_not_have_been_enough_and_it_comes_back():
    plan = dp.plan(diagram(AFTER, plant=WALKERS))
    G, _, sigmas = responses(plan, with_gaps(np.zeros((80, 3)), np.s_[20:32, 0]), [Port("noise", "out")])
    assert mu_of_each(G, plan.sigma * np.eye(80), [1] * 3, 1)[0] > 2 * plan.guarantee.mu
    assert sigmas[19] == pytest.approx(plan.sigma, rel=0.01)
    assert sigmas[-1] == pytest.approx(plan.sigma, rel=1e-3)


def test_output_perturbation_estimates_a_missing_agent_and_states_the_extra_noise():
    release = dp.Release(diagram(AFTER))
    found = [release.step(row)["out"][0] for row in GAPS]
    assert found == pytest.approx(textbook(GAPS, *MODEL, np.eye(3), 0).sum(axis=1))
    assert "the noise was raised" in " ".join(release.statement.split())


def test_a_changed_sensitivity_that_cannot_be_bounded_is_refused():
    wired = diagram("plant.y -> filter -> total -> clip -> noise -> out", clip=dp.Saturation(upper=100))
    assert np.isfinite(released(wired, Y)).all()
    with pytest.raises(dp.PrivacyError, match="'clip' is not linear"):
        released(wired, GAPS)


@pytest.mark.parametrize("seed", range(25))
def test_in_any_wiring_the_adapted_filter_is_the_conditional_mean(seed):
    """Its error is orthogonal to all that it has seen."""
    plan = dp.plan(random_diagram(seed, optimal=seed % 4 == 0))
    schedule, rng = schedule_of(plan), np.random.default_rng(seed)
    program, steps = plan.program, min(6, (plan.diagram.horizon or 9) + 1)
    total = sum(part.initial_draws + steps * part.widths["noise"] for part in program.parts.values())
    columns = iter(np.eye(total + 1)[1:])
    stepper = Stepper(
        program, total + 1, lambda _, t, width: np.array([next(columns) for _ in range(width)]).T
    )
    (name,), seen = program.wiring.of_type(dp.KalmanFilter), []
    for t in range(steps):
        gaps = np.where(rng.random(program.width(Port("plant", "y"))) < 0.25, np.nan, 0)
        gaps[0] = gaps[0] if t else np.nan
        stepper.program, here = program_at(schedule, program, t, gaps)
        signals = stepper.step({Port("plant", "y"): lambda y, here=here: y * here})
        seen.append(signals[program.wiring.drivers[Port(name, "in")]])
    error, seen = signals[Port("plant", "x")] - signals[Port(name, "estimate")], np.hstack(seen)
    assert error[0] == pytest.approx(0, abs=1e-8)
    assert np.abs(error[1:].T @ (seen[1:] - seen[0])).max() < 1e-7 * np.abs(seen).max() ** 2 + 1e-9
