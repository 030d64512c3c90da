import control
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems import lumping, output_variance, reachable_parts
from dpblocks.theory.systems.output_variance import Forcing, mean_square_by_step, steady_mean_square

from support.oracles.linear_systems import (
    filter_gain,
    hospitals,
    in_other_units,
    matrices_of,
    random_system,
    system_of,
)

pytestmark = pytest.mark.filterwarnings("error")
seeds = st.integers(0, 2**32)


def by_covariances(systems, mean, spread, steps, forcing=None, number=float):
    def exact(matrix):
        return matrix if number is float else np.vectorize(number, otypes=[object])(matrix)

    matrices = [[exact(matrix) for matrix in matrices_of(system)] for system in systems]
    mean, P, squares = exact(mean), exact(spread.dense()) @ exact(spread.dense()).T, []
    for t in range(steps):
        phase = t % len(systems)
        A, B, C, D = matrices[phase]
        output, mean = C @ mean, A @ mean
        if forcing:
            value = forcing.values(np.array([t]))[0]
            output, mean = output + forcing.D[phase].dense() @ value, mean + forcing.B[phase].dense() @ value
        squares.append(float(output @ output + np.sum(C @ P * C) + np.sum(D * D)))
        P = A @ P @ A.T + B @ B.T
    return squares


def tracked(A, C, W, V, L, K):
    """A plant beside its filter, with the error of the updated estimate as the output."""
    G, H = np.linalg.cholesky(W), np.linalg.cholesky(V)
    loop = np.block([[A, 0 * A], [A @ K @ C, A - A @ K @ C]])
    rest = L - L @ K @ C
    return system_of(
        loop, linalg.block_diag(G, A @ K @ H), np.hstack([rest, -rest]), np.hstack([0 * L, -L @ K @ H])
    )


def tracked_hospital(kind):
    A, C, W, V, L = list(hospitals())[kind]
    K, S = filter_gain(A, C, W, V)
    return tracked(A, C, W, V, L, K), (L @ S @ L.T).item()


@pytest.mark.parametrize("route", ["small", "large"])
@given(
    seeds, st.integers(0, 4), st.sampled_from([1, 2, 3, 9]), st.sampled_from([1, 7, 40, 600]), st.booleans()
)
def test_every_step_matches_the_covariance_recursion(route, seed, states, period, steps, forced):
    rng = np.random.default_rng(seed)
    radius = rng.choice([0.3, 0.7] if steps > 40 else [0.5, 1, 1.2])
    systems = [
        random_system(rng, states, rng.integers(0, 4), rng.integers(0, 4), radius) for _ in range(period)
    ]
    mean, spread = rng.normal(size=states), Operator.of(rng.normal(size=(states, rng.integers(0, 6))))
    table = rng.normal(size=(steps, 2))
    B = [Operator.of(rng.normal(size=(states, 2))) for _ in systems]
    D = [Operator.of(rng.normal(size=(system.C.shape[0], 2))) for system in systems]
    forcing = Forcing(B, D, table.__getitem__) if forced else None
    with pytest.MonkeyPatch.context() as patch:
        if route == "large":
            patch.setattr(output_variance, "SMALL_SYSTEM", 0)
            patch.setattr(output_variance, "MOST_DENSE", 0)
            patch.setattr(reachable_parts, "BATCH_ENTRIES", 10)
        found = mean_square_by_step(systems, mean, spread, steps, forcing)
    truth = by_covariances(systems, mean, spread, steps, forcing)
    assert found == pytest.approx(truth, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize("period", [1, 90])
def test_tracking_an_unstable_plant_keeps_its_digits(period):
    system, _ = tracked_hospital(2)
    start = np.r_[np.ones(4), np.zeros(4)], Operator.of(np.eye(8, 4))
    with mpmath.workdps(60):
        truth = by_covariances([system], *start, 90, number=mpmath.mpf)
    assert mean_square_by_step([system] * period, *start, 90) == pytest.approx(truth, rel=1e-6)
    assert by_covariances([system], *start, 90) != pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("kind", range(4))
def test_a_matched_filter_settles_at_the_riccati_value(kind):
    system, truth = tracked_hospital(kind)
    assert steady_mean_square(system) == pytest.approx(truth, rel=1e-9)
    assert steady_mean_square(in_other_units(system, np.tile([1e6, 1, 1e-6, 1], 2))) == pytest.approx(truth)
    found = mean_square_by_step([system], np.ones(8), Operator.of(np.eye(8, 4)), 1_000_000)
    assert found[-1] == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("noise", [1, 1e8])
def test_chains_of_integrators_are_hidden_by_their_filter(order, noise):
    A, C, W, V = np.eye(order) + np.eye(order, k=1), np.eye(1, order), np.eye(order), noise * np.eye(1)
    K, S = filter_gain(A, C, W, V)
    assert steady_mean_square(tracked(A, C, W, V, C, K)) == pytest.approx(S[0, 0], rel=1e-6)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("noise", [1e-4, 1e4, 1e8])
def test_a_slow_filter_of_summed_agents_of_mixed_kinds(copies, noise):
    hospital, seen, *_ = next(hospitals())
    A = linalg.block_diag(hospital, np.eye(3) + np.eye(3, k=1), [[0.6, 0.8], [-0.8, 0.6]])
    C, L, V = linalg.block_diag(seen, np.eye(1, 3), np.eye(1, 2)), np.ones((1, 9)), noise * np.eye(4)
    K, S = filter_gain(A, C, copies * np.eye(9), V)
    A, C, K = np.kron(np.eye(copies), A), np.tile(C, copies), np.tile(K, (copies, 1)) / copies
    system = tracked(A, C, np.eye(len(A)), V, np.tile(L, copies), K)
    assert steady_mean_square(system) == pytest.approx(S.sum(), rel=1e-5)


def test_a_mismatched_filter_loses_an_unstable_plant():
    system = system_of([[1.2, 0], [0.6, 0.6 + 1e-7]], np.eye(2), [[1, -1]])
    assert steady_mean_square(system) == np.inf
    found = mean_square_by_step([system], np.zeros(2), Operator.zeros(2, 0), 5000)
    assert found[200] > 1e10
    assert not np.isfinite(found[-1])


def test_a_million_steps_of_a_forced_random_walk():
    steps, one = 1_000_000, Operator.identity(1)
    forcing = Forcing([one], [one * 0], lambda t: np.ones((len(t), 1)))
    t = np.arange(steps)
    found = mean_square_by_step([system_of(1, 2, 1)], np.array([3.0]), one, steps, forcing)
    np.testing.assert_allclose(found, (3.0 + t) ** 2 + 1 + 4 * t, rtol=1e-10)


def test_an_unstable_state_that_nothing_moves_stays_at_zero():
    system = system_of(np.diag([0.5, 3]), [[1], [0]], [[1, 1]])
    found = mean_square_by_step([system], np.zeros(2), Operator.zeros(2, 1), 1_000_000)
    assert (found[-1], steady_mean_square(system)) == pytest.approx((4 / 3, 4 / 3))


@given(seeds, st.integers(1, 8), st.sampled_from([0.1, 0.9, 0.9999]))
def test_the_limit_agrees_with_python_control(seed, states, radius):
    rng = np.random.default_rng(seed)
    system, push, offset = (
        random_system(rng, states, 2, 3, radius),
        rng.normal(size=states),
        rng.normal(size=3),
    )
    A, B, C, D = matrices_of(system)
    noise = np.trace(C @ control.dlyap(A, B @ B.T, method="scipy") @ C.T + D @ D.T)
    shift = control.dcgain(control.ss(A, push[:, None], C, offset[:, None], dt=True))
    assert steady_mean_square(system) == pytest.approx(noise, rel=1e-7)
    assert steady_mean_square(system, push, offset) == pytest.approx(noise + np.sum(shift**2), rel=1e-7)


def test_limits_that_do_not_exist():
    assert steady_mean_square(system_of(1, 1, 1)) == np.inf
    assert steady_mean_square(system_of(1, 0, 1, 2)) == 4
    assert steady_mean_square(system_of(1, 0, 1), np.ones(1)) == np.inf
    assert steady_mean_square(system_of(-1, 0, 1), np.ones(1)) is None


def test_a_crumb_of_rounding_does_not_reveal_an_unstable_state():
    assert steady_mean_square(system_of(np.diag([0.5, 2]), np.eye(2), [[1, 1e-17]])) == pytest.approx(4 / 3)
    assert steady_mean_square(system_of(np.diag([0.5, 2]), np.eye(2), [[1, 1e-9]])) == np.inf


@pytest.fixture
def no_lumping(monkeypatch):
    monkeypatch.setattr(lumping, "FEWEST_TO_LUMP", np.inf)


def test_many_unstable_agents_each_with_its_own_filter(no_lumping):
    copies = 1000
    kinds, truths = zip(*map(tracked_hospital, range(4)), strict=True)
    A, B, C, D = (np.repeat(stack, copies, axis=0) for stack in zip(*map(matrices_of, kinds), strict=True))
    A, B = Operator.block_diagonal([A]), Operator.block_diagonal([B])
    system = System(A, B, Operator.of(np.hstack(C)), Operator.of(np.hstack(D)))
    assert steady_mean_square(system) == pytest.approx(copies * sum(truths), rel=1e-9)
    found = mean_square_by_step([system], np.zeros(A.shape[0]), Operator.identity(A.shape[0]), 400)
    assert found[-1] == pytest.approx(copies * sum(truths), rel=1e-9)


def coupled(n, pole=0.5):
    """The mean of the states has the pole `pole - 0.3`, and the output is sqrt(n) times that mean."""
    A = Operator.of(pole * sparse.eye_array(n), np.ones((n, 1)), np.full((1, n), -0.3 / n))
    return System(A, Operator.identity(n), Operator.of(np.full((1, n), n**-0.5)), Operator.zeros(1, n))


@pytest.mark.parametrize("period", [1, 3])
def test_a_large_coupled_state(period, no_lumping):
    n, small = 20_000, system_of(0.2, 1, 1)
    found = mean_square_by_step([coupled(n)] * period, np.full(n, n**-0.5), Operator.identity(n) * 2, 100)
    assert found == pytest.approx(by_covariances([small], np.ones(1), Operator.identity(1) * 2, 100))
    assert steady_mean_square(coupled(n), np.full(n, n**-0.5)) == pytest.approx(1 / 0.96 + 1 / 0.64)


def test_a_coupled_state_that_grows_is_decided_only_if_it_is_small_enough(no_lumping):
    assert steady_mean_square(coupled(200, 2)) == np.inf
    assert steady_mean_square(coupled(2000, 2)) is None
