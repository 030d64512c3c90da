"""The filter blocks in diagrams, each against a textbook filter written out here."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import dpblocks as dp
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.theory.gaussian_dp import Privacy

from support.cases.releases import known_noise, released, textbook, with_gaps

PRIVACY = Privacy(1, 0.01)
D = np.array([[1.0, 1, 1], [1, -0.5, 0]])
A, W, V = np.diag([0.9, 1.0, 0.5]), np.diag([1.0, 0.5, 2]), 0.3 * np.eye(3)
CHAIN = "plant.y -> mix -> noise -> filter -> total -> out"
LOSSY = ["plant.y -> link -> mix -> noise -> filter -> total -> out", "link.received -> filter.received"]


def diagram(*wires, horizon=None, **blocks):
    groups = [{"A": a, "W": w} for a, w in zip(np.diag(A), np.diag(W), strict=True)]
    blocks = {
        "plant": dp.Agent(agents=groups, C=1, V=0.3, x0=5, P0=4, rho=1),
        "link": dp.Dropout(probability=0.3),
        "mix": dp.Aggregator(D=D),
        "noise": dp.GaussianMechanism(),
        "filter": dp.KalmanFilter(),
        "total": dp.Readout(L="ones"),
        "out": dp.Publish(),
        **blocks,
    }
    used = {word.split(".")[0] for wire in wires for word in wire.split(" -> ")}
    return dp.Diagram({name: blocks[name] for name in used}, list(wires), PRIVACY, horizon=horizon)


def simulated(one, steps=25, runs=3):
    """The plan, and every signal by name with axes (run, step, channel)."""
    plan = dp.plan(one)
    stepper = Stepper(plan.program, runs, SeededNoise(1, range(runs)))
    rows = [stepper.step() for _ in range(steps)]
    return plan, {str(port): np.stack([row[port] for row in rows], axis=1) for port in rows[0]}


def told_filter(z, received, mix, sigma, after_noise=False):
    x, P, estimates = np.full(3, 5.0), 4 * np.eye(3), []
    for row, arrived in zip(z, received, strict=True):
        H = arrived[:, None] * mix if after_noise else mix * arrived
        R = H @ V @ H.T + sigma**2 * np.eye(len(mix))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (row - H @ x), P - K @ H @ P
        estimates.append(x)
        x, P = A @ x, A @ P @ A.T + W
    return np.array(estimates)


@pytest.mark.parametrize("kind", [dp.KalmanFilter, dp.ExtendedKalmanFilter])
@pytest.mark.parametrize(
    ("path", "mix", "hold"),
    [
        ("link -> mix -> noise", D, False),
        ("link -> noise", np.eye(3), False),
        ("mix -> noise -> link", D, True),
    ],
)
def test_a_filter_that_is_told_skips_each_runs_own_lost_reports(kind, path, mix, hold):
    link = dp.Dropout(probability=0.3, hold=hold)
    plan, signals = simulated(
        diagram(f"plant.y -> {path} -> filter -> total -> out", LOSSY[1], link=link, filter=kind())
    )
    assert plan.predicted is None
    assert not np.array_equal(*signals["link.received"][:2])
    for z, received, found in zip(
        *(signals[key] for key in ("noise.out", "link.received", "filter.estimate")), strict=True
    ):
        np.testing.assert_allclose(found, told_filter(z, received, mix, plan.sigma[0], hold), atol=1e-9)


def test_a_told_filter_follows_a_delay_whose_state_holds_the_lost_reports():
    wires = ["plant.y -> link -> mix -> late -> noise -> filter -> total -> out", LOSSY[1]]
    _, signals = simulated(diagram(*wires, late=dp.Delay()), steps=40, runs=200)
    innovations = signals["filter.innovation"][:, 1:]
    assert innovations.var() == pytest.approx(1, abs=4 * np.sqrt(2 / innovations.size))
    assert abs(np.mean(innovations[:, 1:] * innovations[:, :-1])) < 4 / np.sqrt(innovations.size)


def test_a_filter_that_is_not_told_is_offered_the_wire():
    with pytest.raises(dp.InputError, match=r"link\.received -> filter\.received"):
        dp.plan(diagram(LOSSY[0]))


@pytest.mark.parametrize("wires", [["plant.y -> link -> filter", LOSSY[1]], ["plant.y -> filter"]])
def test_a_gain_that_differs_by_run_is_refused_before_the_noise(wires):
    kind = dp.KalmanFilter() if len(wires) > 1 else dp.ExtendedKalmanFilter()
    with pytest.raises(dp.PrivacyError, match="sensitivity"):
        dp.plan(diagram(*wires, "filter -> total -> noise -> out", filter=kind))


def test_lossy_reports_give_the_known_errors():
    scenario = dp.load("lossy")
    for name, known in (("two_stage", 26.2), ("input_perturbation", 73.1)):
        _, signals = simulated(scenario.topologies[name], steps=140, runs=40)
        errors = ((signals["out.out"][..., 0] - signals["sites.x"].sum(axis=-1))[:, 60:] ** 2).mean(axis=1)
        assert errors.mean() == pytest.approx(known, abs=4 * errors.std() / np.sqrt(40))


class CodedLinear(dp.Agent):
    def update(self, step):
        return step.linear("state")

    def output(self, step, port):
        return step.linear(port)


@pytest.mark.parametrize("kind", [dp.Agent, CodedLinear])
def test_the_extended_filter_is_the_linear_one_on_a_linear_plant_in_a_loop(kind):
    blocks = {
        "plant": kind(
            A=[[1, 0.1], [0, 0.9]], B=[[0], [1]], E=[[0.2], [0]], C=[1, 0], W=0.1, V=0.3, rho=1, count=3
        ),
        "gusts": dp.Noise(covariance=1),
        "weather": dp.StateSpace(A=0.9, B=1, C=1),
        "gain": dp.Gain(K=-0.05 * np.ones((1, 6))),
    }
    wires = [
        "gusts -> weather -> plant.d",
        "plant.y -> mix -> noise -> filter -> gain -> out -> plant.u",
        "out -> filter.u",
    ]
    _, linear = simulated(diagram(*wires, horizon=24, **blocks))
    _, extended = simulated(diagram(*wires, filter=dp.ExtendedKalmanFilter(), **blocks))
    for name in ("filter.estimate", "filter.prior"):
        np.testing.assert_allclose(extended[name], linear[name], atol=1e-7)


class Swinging(dp.Agent):
    """x+ = A x + 0.5 sin(x) + pull tanh(the next agent's x) + w, and y = x + 0.05 x^3 + v."""

    pull: float = 0.0

    def update(self, step):
        x = step.state
        return step.linear("state") + 0.5 * np.sin(x) + self.pull * np.tanh(np.roll(x, -1, axis=1))

    def output(self, step, port):
        return step.linear(port) + (0.05 * step.state**3 if port == "y" else 0)


def textbook_extended(z, present, sigma, pull):
    x, P, estimates, variances = np.ones(3), np.eye(3), [], []
    for row, here in zip(z, present, strict=True):
        mix = D * here
        H = mix * (1 + 0.15 * x**2)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + mix @ V @ mix.T + sigma**2 * np.eye(2))
        x, P = x + K @ (row - mix @ (x + 0.05 * x**3)), P - K @ H @ P
        estimates.append(x)
        variances.append(P.sum())
        F = np.diag(0.6 + 0.5 * np.cos(x)) + pull * np.roll(np.eye(3), 1, axis=1) / np.cosh(x) ** 2
        x, P = 0.6 * x + 0.5 * np.sin(x) + pull * np.tanh(np.roll(x, -1)), F @ P @ F.T + 0.2 * np.eye(3)
    return np.array(estimates), np.array(variances)


def swinging(pull, **blocks):
    plant = Swinging(A=0.6, C=1, W=0.2, V=0.3, x0=1, rho=1, count=3, pull=pull)
    return diagram(CHAIN, plant=plant, filter=dp.ExtendedKalmanFilter(), **blocks)


@pytest.mark.parametrize("pull", [0, 0.3])
def test_the_extended_filter_matches_one_with_jacobians_written_by_hand(pull):
    plan, signals = simulated(swinging(pull))
    assert plan.predicted is None
    for z, found in zip(signals["noise.out"], signals["filter.estimate"], strict=True):
        wanted, _ = textbook_extended(z, np.ones((25, 3)), plan.sigma[0], pull)
        np.testing.assert_allclose(found, wanted, atol=1e-6)
        assert (
            np.abs(textbook_extended(z, np.ones((25, 3)), plan.sigma[0], 0.3 - pull)[0] - found).max() > 0.01
        )


def test_the_extended_filter_releases_through_gaps_and_from_a_state_with_its_own_error_bars(
    monkeypatch, tmp_path
):
    known_noise(monkeypatch)
    y = with_gaps(np.random.default_rng(0).normal(1, 1, (8, 3)), (2, 0), (5, slice(None)))
    one = swinging(0.3, out=dp.Publish(interval=0.95))
    rows = [dp.Release(one, state=tmp_path / "state").step(row, time=t) for t, row in enumerate(y)]
    estimates, variances = textbook_extended(np.nan_to_num(y) @ D.T, ~np.isnan(y), dp.plan(one).sigma[0], 0.3)
    np.testing.assert_allclose([row["out"][0] for row in rows], estimates.sum(axis=1), atol=1e-6)
    widths = [row["out_high"][0] - row["out"][0] for row in rows]
    np.testing.assert_allclose(widths, 1.959964 * np.sqrt(variances), rtol=1e-5)


def test_a_run_that_diverges_does_not_spoil_the_others():
    program = dp.plan(swinging(0.3)).program
    sound, broken = (Stepper(program, 2, SeededNoise(1, range(2))) for _ in range(2))
    broken.states["filter"][0, 0] = np.inf
    with np.errstate(all="ignore"):
        found = [
            [one.step() for _ in range(3)][-1][program.wiring.signals.get("filter")]
            for one in (sound, broken)
        ]
    assert np.isnan(found[1][0]).all()
    np.testing.assert_allclose(found[1][1], found[0][1], atol=1e-7)


def test_the_extended_filter_follows_the_epidemic_through_its_peak():
    _, signals = simulated(dp.load("seir").topologies["extended"], steps=91, runs=12)
    infectious = signals["areas.x"][..., 3::5].sum(axis=-1)
    errors = (signals["out.out"][..., 0] - infectious)[:, 20:] ** 2
    assert (infectious[:, 90] < 1.01 * infectious[:, 89]).all()
    assert np.sqrt(errors.mean()) < 14
    assert signals["ekf.innovation"].var() == pytest.approx(1, abs=0.05)


def slope(noise=0.0, P0=100):
    plant = dp.Agent(A=[[1, 1], [0, 1]], C=[1, 0], W=np.diag([1, noise]), V=25, P0=P0, rho=1, count=3)
    return diagram(CHAIN, plant=plant, mix=dp.Aggregator(D="ones"), total=dp.Readout(L={"each": [1, 0]}))


def test_with_no_noise_on_a_slope_the_simulated_filter_starts_from_P0_and_reaches_its_prediction():
    plan, signals = simulated(slope(), steps=60, runs=400)
    F, P, wanted = np.array([[1.0, 1], [0, 1]]), 300 * np.eye(2), []
    for _ in range(1000):
        P = P - np.outer(P[0], P[0]) / (P[0, 0] + 75 + plan.sigma[0] ** 2)
        wanted.append(P[0, 0])
        P = F @ P @ F.T + np.diag([3, 0])
    np.testing.assert_allclose(plan.expected_by_step(100), wanted[:100], rtol=1e-8)
    assert wanted[-1] == pytest.approx(plan.predicted, rel=0.01)
    errors = (signals["out.out"][..., 0] - signals["plant.x"][..., ::2].sum(axis=-1)) ** 2
    assert errors.mean() == pytest.approx(np.mean(wanted[:60]), abs=4 * errors.mean(axis=1).std() / 20)


@pytest.mark.parametrize("one", [slope(noise=1e-4), slope(P0=np.diag([100, 0]))])
def test_the_constant_gain_stays_wherever_it_reaches_its_prediction(one):
    plan = dp.plan(one)
    assert plan.program.parts["filter"].is_linear
    assert plan.expected_by_step(3000)[-1] == pytest.approx(plan.predicted, rel=1e-6)


def test_nothing_is_predicted_where_the_filter_from_P0_has_another_limit():
    plant = dp.Agent(agents=[{"A": 1.1, "P0": 0}, {"A": 1, "P0": 100}], C=1, W=0, V=1, rho=1)
    assert dp.plan(diagram("plant.y -> noise -> filter -> total -> out", plant=plant)).predicted is None


@pytest.mark.parametrize("count", [2, 600])
@pytest.mark.parametrize("W", [0, 1])
def test_a_release_starts_from_P0_however_many_agents_are_coupled(monkeypatch, count, W):
    known_noise(monkeypatch)
    plant = dp.Agent(A=1, C=1, W=W, V=100, P0=1e8, rho=1, count=count)
    one, y = diagram(CHAIN, plant=plant, mix=dp.Aggregator(D="ones")), 5000 + np.arange(6.0)[:, None]
    model = [np.eye(1) * value for value in (1, 1, count * W, count * 100)]
    wanted = textbook(count * y, *model, np.zeros(1), np.eye(1) * count * 1e8, np.eye(1), dp.plan(one).sigma)
    np.testing.assert_allclose(released(one, np.tile(y, count)), wanted, rtol=1e-9)


def test_a_filter_too_large_to_adapt_has_error_bars_until_the_first_gap(monkeypatch):
    known_noise(monkeypatch)
    plant = dp.Agent(A=1, C=1, W=1, V=2, P0=5, rho=1, count=600)
    one = diagram(CHAIN, plant=plant, mix=dp.Aggregator(D="ones"), out=dp.Publish(interval=0.95))
    release = dp.Release(one)
    rows = [release.step(row) for row in with_gaps(np.ones((3, 600)), (1, 0))]
    variance = 1 / (1 / 3000 + 1 / (1200 + dp.plan(one).sigma[0] ** 2))
    assert rows[0]["out_high"] - rows[0]["out"] == pytest.approx(1.959964 * np.sqrt(variance))
    assert np.isnan([rows[1]["out_high"], rows[2]["out_high"]]).all()


@pytest.mark.parametrize("d", [1e-5, 1e-7, 1e-8, 1e-10])
def test_precise_sensors_that_nearly_repeat_each_other_are_both_used(d):
    plant = dp.Agent(A=0.9 * np.eye(3), C=[[1, 1, 1], [1, 1, 1 + d]], W=1, V=d**2, rho=1)
    blocks = {"plant": plant, "filter": dp.KalmanFilter(), "out": dp.Publish()}
    plan = dp.plan(dp.Diagram(blocks, ["plant.y -> filter -> out"], private=False))
    C, R = np.array([[1.0, 1, 1], [0, 0, 1]]), np.diag([0, 2.0])  # their mean, and their difference over d
    P = solve_discrete_are(0.9 * np.eye(3), C.T, np.eye(3), R)
    wanted = np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))
    assert plan.predicted == pytest.approx(wanted, rel=1e-5)


class Steady(dp.Estimator):
    """A user's own steady-state Kalman filter."""

    def prepare(self, site):
        model = site.model()
        P = solve_discrete_are(model.A.T, model.C.T, model.W, model.V)
        return model, P @ model.C.T @ np.linalg.inv(model.C @ P @ model.C.T + model.V)

    def _updated(self, step):
        model, K = step.prepared
        return step.state + (step.input - model.measurement(step.state, step)) @ K.T

    def output(self, step, port):
        return self._updated(step)[:, step.prepared[0].agents]

    def update(self, step):
        return step.prepared[0].next_state(self._updated(step), step)


def test_a_filter_of_ones_own_gets_the_model_an_optimal_D_and_a_regulator():
    blocks = {
        "plant": dp.Agent(agents=[{"A": 1.05}, {"A": 0.8}], B=1, E=1, C=1, W=0.1, V=0.2, rho=1),
        "push": dp.Constant(value=0.5),
        "mix": dp.Aggregator(D="optimal"),
        "lqr": dp.LQRGain(Q=1, R=1),
    }
    wires = [
        "push -> plant.d",
        "plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u",
        "out -> filter.u",
    ]
    (own, found), (library, wanted) = (
        simulated(diagram(*wires, filter=kind(), **blocks)) for kind in (Steady, dp.KalmanFilter)
    )
    assert (own.metric, own.predicted, own.lower_bound) == ("cost", None, None)
    np.testing.assert_allclose(own.D, library.D, atol=1e-9)
    np.testing.assert_allclose(found["out.out"], wanted["out.out"], atol=1e-8)


def test_a_filter_that_does_not_heed_gaps_is_refused_one():
    release = dp.Release(diagram(CHAIN, filter=Steady()))
    release.step([1, 2, 3])
    with pytest.raises(dp.InputError, match="missing"):
        release.step([1, None, 3])


def test_the_adaptive_filter_takes_its_noise_from_the_wiring_and_goes_on_from_a_state(monkeypatch, tmp_path):
    draws = np.random.default_rng(0).normal(size=(40, 3))
    blocks = {
        "plant": dp.Agent(count=3, rho=10),
        "filter": dp.AdaptiveFilter(period=7),
        "out": dp.Publish(interval=0.95),
    }
    one = diagram("plant.y -> noise -> total -> filter -> out", **blocks)
    y = with_gaps(np.full((40, 3), 100), (30, slice(None)))
    known_noise(monkeypatch, draws)
    at_once = released(one, y)
    known_noise(monkeypatch, draws)
    rows = [dp.Release(one, state=tmp_path / "state").step(row, time=t) for t, row in enumerate(y)]
    np.testing.assert_allclose([row["out"] for row in rows], at_once, rtol=1e-12)
    sigma = np.sqrt(3) * dp.plan(one).sigma[0]
    assert rows[0]["out_high"] - rows[0]["out"] == pytest.approx(1.959964 * sigma)
    assert np.mean((at_once[15:] - 300) ** 2) < 0.5 * sigma**2


@pytest.mark.parametrize(
    ("wire", "block", "message"),
    [
        ("noise -> late -> filter", dp.AdaptiveFilter(), "Put 'filter' before 'late'"),
        ("noise -> filter", dp.AdaptiveFilter(period=1), "must be from 2"),
        ("noise -> filter", dp.AdaptiveFilter(period=[7, "week"]), "period"),
        ("noise -> filter", dp.KalmanFilter(), "AdaptiveFilter"),
    ],
)
def test_what_a_filter_cannot_do_with_no_model_is_explained(wire, block, message):
    with pytest.raises(dp.InputError, match=message):
        dp.plan(
            diagram(
                f"plant.y -> {wire} -> out", plant=dp.Agent(count=3, rho=1), late=dp.Delay(), filter=block
            )
        )
