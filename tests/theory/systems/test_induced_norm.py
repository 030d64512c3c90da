import control
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, signal, sparse

from dpblocks.base.errors import InputError
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems import horizon_norm as horizon_module
from dpblocks.theory.systems.induced_norm import input_gains

from support.oracles.linear_systems import (
    filter_gain,
    hospitals,
    in_other_units,
    matrices_of,
    random_system,
    system_of,
)

seeds = st.integers(0, 2**32)


def gain(system, steps=None):
    return input_gains([system], np.array([system.B.shape[1]]), steps)[0]


def assert_bounds(found, truth, slack=2e-8):
    assert np.all(found >= np.multiply(truth, 1 - 1e-15))
    assert np.all(found <= np.multiply(truth, 1 + slack))


def groups_of(sizes):
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def static(D):
    return System(Operator.zeros(0, 0), Operator.zeros(0, D.shape[1]), Operator.zeros(D.shape[0], 0), D)


def searched_peak(A, B, C, D):
    def response(angle):
        z = np.exp(1j * np.asarray(angle))[..., None, None]
        return np.linalg.norm(C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D, 2, axis=(-2, -1))

    grid = np.unique(np.r_[np.linspace(0, np.pi, 400), abs(np.angle(np.linalg.eigvals(A))).round(12)])
    values = response(grid)
    best = values.max()
    for k in np.argsort(-values)[:3]:
        bounds = grid[max(k - 1, 0)] - grid[k], grid[min(k + 1, len(grid) - 1)] - grid[k]
        found = optimize.minimize_scalar(
            lambda offset, k=k: -response(grid[k] + offset), bounds=bounds, options={"xatol": 1e-13}
        )
        best = max(best, -found.fun)
    return best


def horizon_norm(systems, columns, steps):
    width = len(columns)
    state, rows = np.zeros((systems[0].A.shape[0], steps * width)), []
    for t in range(steps):
        A, B, C, D = matrices_of(systems[t % len(systems)])
        now = np.eye(width, steps * width, t * width)
        rows.append(C @ state + D[:, columns] @ now)
        state = A @ state + B[:, columns] @ now
    return np.linalg.norm(np.vstack(rows), 2) if width else 0


@given(seeds, st.sampled_from([0.02, 0.5]), st.integers(0, 3), st.sampled_from([1, 1e-200, 1e200]))
def test_static_gains_are_spectral_norms(seed, density, rank, scale):
    rng = np.random.default_rng(seed)
    sizes, rows = rng.integers(0, 4, 60), rng.choice([1, 5, 120])
    base = sparse.random_array((rows, sizes.sum()), density=density, rng=rng)
    D = Operator.of(base, rng.normal(size=(rows, rank)), rng.normal(size=(rank, sizes.sum())))
    truth = [np.linalg.norm(D.dense()[:, group], 2) if len(group) else 0 for group in groups_of(sizes)]
    assert_bounds(input_gains([static(D * scale)], sizes, None) / scale, truth, slack=2e-14)


def test_static_gains_of_a_large_centring_matrix():
    n = 100_000
    D = Operator.of(sparse.eye_array(n), np.ones((n, 1)), np.full((1, n), -1 / n))
    assert_bounds(input_gains([static(D)], np.ones(n, dtype=int), None), np.sqrt(1 - 1 / n), slack=1e-14)


def test_a_static_gain_that_varies_counts_its_worst_step():
    systems = [static(Operator.of(np.array(D))) for D in ([[1, 5]], [[3, 0], [4, 1]], [[9, 9]])]
    assert_bounds(input_gains(systems, np.array([1, 1]), 2), [5, 5])


@given(seeds, st.integers(1, 7), st.sampled_from([0.3, 0.9, 0.9999]))
def test_peak_gains_match_a_search_in_any_units(seed, states, radius):
    rng = np.random.default_rng(seed)
    system = random_system(rng, states, 3, rng.integers(1, 4), radius)
    A, B, C, D = matrices_of(system)
    truth = [searched_peak(A, B[:, :2], C, D[:, :2]), 0, searched_peak(A, B[:, 2:], C, D[:, 2:])]
    for one in (system, in_other_units(system, 10 ** rng.uniform(-30, 30, states))):
        assert_bounds(input_gains([one], np.array([2, 0, 1]), None), truth)


def test_peak_gain_agrees_with_python_control():
    system = random_system(np.random.default_rng(1), 5, 2, 2)
    peer = control.norm(control.ss(*matrices_of(system), dt=True), "inf", tol=1e-9, method="scipy")
    assert gain(system) == pytest.approx(peer, rel=1e-7)


@pytest.mark.parametrize("pole", [0, 0.5, -0.5, 1 - 1e-7, -1 + 1e-7])
@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
def test_one_pole(pole, scale):
    assert_bounds(gain(system_of(pole, scale, scale)), scale**2 / (1 - abs(pole)))


def test_a_resonance_that_a_grid_misses():
    r, angle = 1 - 1e-7, 1.2345678
    system = system_of([[2 * r * np.cos(angle), -r * r], [1, 0]], [[1e-6], [0]], [[0, 1]])
    assert_bounds(gain(system), 1e-6 / ((1 - r * r) * np.sin(angle)), slack=1e-7)


@pytest.mark.parametrize("taps", [[0, 0, 1], [1, 0, -1], [1, 0, 0, 0, -1], [1] * 40, [1, -1] * 5])
def test_delay_lines(taps):
    n = len(taps) - 1
    system = system_of(np.eye(n, k=-1), np.eye(n, 1), [taps[1:]], taps[0])
    assert_bounds(gain(system), np.abs(taps).sum())


def test_an_all_pass_filter():
    assert_bounds(gain(system_of(0.9, 1, 1 - 0.81, -0.9)), 1)


@pytest.mark.parametrize(("order", "cutoff"), [(4, 0.2), (6, 0.05), (8, 0.05), (5, 0.01)])
def test_badly_conditioned_filters_with_ripple_err_upward(order, cutoff):
    A, B, C, D = signal.tf2ss(*signal.cheby1(order, 1, cutoff))
    with mpmath.workdps(40):
        points = [mpmath.expj(angle) for angle in np.linspace(0, np.pi * cutoff, 300)]
        top, bottom = list(C[0]), [1, *-A[0]]
        truth = max(abs(np.polyval(top, z) / np.polyval(bottom, z) + D[0, 0]) for z in points)
    assert_bounds(gain(system_of(A, B, C, D)), float(truth), slack=2e-3)


@pytest.mark.parametrize(
    "system",
    [
        system_of(1, 1, 1),
        system_of(-1, 1, 1),
        system_of([[0.6, 0.8], [-0.8, 0.6]], [[1], [0]], [[1, 0]]),
        system_of(np.diag([0.5, 2]), [[1], [1]], [[1, 1e-40]]),
        system_of(np.diag([0.5, 1]), [[1], [1e-40]], [[1, 1]]),
        system_of([[0.5, 0], [1e-30, 2]], [[1], [0]], [[1, 1]]),
        system_of(np.diag([2, 2 + 1e-10]), [[1], [1]], [[1, -1]]),
        system_of(np.diag([2, 2]), [[1], [1]], [[1, -1 + 1e-10]]),
        system_of(np.nan, 1, 1),
        system_of(0.5, np.inf, 1),
    ],
)
def test_a_mode_that_does_not_decay_counts_however_faint(system):
    assert gain(system) == np.inf


def test_only_the_agent_that_reaches_an_unstable_mode_has_no_bound():
    system = system_of(np.diag([0.5, 2, 3]), np.eye(3), [[1, 1, 0]])
    assert input_gains([system], np.ones(3, dtype=int), None) == pytest.approx([2, np.inf, 0])


@pytest.mark.parametrize("A", [[[1.0]], [[-1.0]], [[1, 1], [0, 1]], [[0.6, 0.8], [-0.8, 0.6]]])
@pytest.mark.parametrize("copies", [2, 5])
def test_marginal_differences_of_identical_agents_cancel_in_a_sum(A, copies):
    A = np.array(A)
    C, L = np.ones((1, len(A))), np.eye(1, len(A))
    K, _ = filter_gain(A, C, np.eye(len(A)), np.eye(1))
    one = system_of(A - A @ K @ C, A @ K, L)
    B = np.tile(A @ K, (copies, 1)) / copies
    F = np.kron(np.eye(copies), A) - B @ np.tile(C, copies)
    full = system_of(F, B, np.tile(L, copies))
    assert gain(full) == pytest.approx(gain(one), rel=1e-8)
    assert gain(full, 400) == pytest.approx(gain(one, 400), rel=1e-8)
    assert gain(system_of(F, B, np.eye(1, len(F)))) == pytest.approx(gain(one) / copies, rel=1e-8)
    assert gain(system_of(F, np.eye(len(F), len(A)), np.eye(len(F)))) == np.inf


def filters_side_by_side(A, B, C, D):
    """Each stack has one matrix for each agent. The outputs are summed."""
    A, B = Operator.block_diagonal([A]), Operator.block_diagonal([B])
    return System(A, B, Operator.of(np.hstack(C)), Operator.of(np.hstack(D)))


@pytest.mark.parametrize("copies", [3, 2000])
def test_output_perturbation_on_surveillance(copies):
    filters = []
    for A, C, W, V, L in hospitals():
        K, _ = filter_gain(A, C, W, V)
        filters.append((A - A @ K @ C, A @ K, L - L @ K @ C, L @ K))
    system = filters_side_by_side(*(np.repeat(stack, copies, axis=0) for stack in zip(*filters, strict=True)))
    assert np.sqrt(3) * input_gains([system], np.full(4 * copies, 2), None).max() == pytest.approx(19.31947)


def test_thousands_of_distinct_agents():
    poles = np.linspace(-0.99, 0.99, 5000)
    ones = np.ones((len(poles), 1, 1))
    system = filters_side_by_side(poles[:, None, None], ones, ones, 0 * ones)
    assert_bounds(input_gains([system], np.ones(len(poles), dtype=int), None), 1 / (1 - abs(poles)))
    truth = [horizon_norm([system_of(pole, 1, 1)], [0], 12) for pole in poles[::500]]
    assert_bounds(input_gains([system], np.ones(len(poles), dtype=int), 12)[::500], truth)


def test_a_state_coupled_through_a_low_rank_term():
    rng, n = np.random.default_rng(0), 80
    A = Operator.of(sparse.diags_array(rng.uniform(0, 0.9, n)), np.ones((n, 1)), np.full((1, n), -0.5 / n))
    C = Operator.of(sparse.eye_array(n), rng.normal(size=(n, 2)), rng.normal(size=(2, n)))
    system = System(A, Operator.of(np.eye(n, 2)), C, Operator.zeros(n, 2))
    assert (A.rank, C.rank) == (1, 2)
    assert_bounds(gain(system), searched_peak(*matrices_of(system)))
    assert_bounds(gain(system, 9), horizon_norm([system], [0, 1], 9))


@pytest.mark.parametrize("n", [400, 20_000])
def test_too_large_a_shared_state_is_refused(n):
    A = Operator.of(sparse.diags_array(np.linspace(0, 0.5, n)), np.ones((n, 1)), np.full((1, n), 0.1 / n))
    system = System(A, Operator.identity(n), Operator.of(np.ones((1, n))), Operator.zeros(1, n))
    with pytest.raises(InputError, match="Put the GaussianMechanism before"):
        input_gains([system], np.ones(n, dtype=int), None)


@pytest.mark.parametrize("short", [0, 500])
@given(seeds, st.integers(1, 4), st.integers(1, 25), st.sampled_from([0.5, 1, 1.4]))
def test_horizon_gains_match_the_whole_matrix(short, seed, period, steps, radius):
    rng = np.random.default_rng(seed)
    states, sizes = rng.integers(1, 5), np.array([1, 0, 3])
    systems = [random_system(rng, states, 4, rng.integers(1, 4), radius) for _ in range(period)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(horizon_module, "SHORT_HORIZON", short)
        found = input_gains(systems, sizes, steps)
    assert_bounds(found, [horizon_norm(systems, group, steps) for group in groups_of(sizes)])


@pytest.mark.filterwarnings("error")
@given(seeds)
def test_no_horizon_gains_more_than_all_time_even_with_wild_entries(seed):
    rng = np.random.default_rng(seed)
    entries = [0, 0, 0, 0, 1, -1, 0.5, -0.5, 1e-17, 1e-200, 1e200]
    system = system_of(*(rng.choice(entries, shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)]))
    assert gain(system, 40) <= gain(system) * (1 + 1e-8)


def test_a_running_sum_over_a_long_horizon():
    steps = 3000
    assert_bounds(gain(system_of(1, 1, 1, 1), steps), 1 / (2 * np.sin(np.pi / (4 * steps + 2))))


def test_growth_over_a_horizon_is_finite_until_it_overflows():
    truth = np.linalg.norm(linalg.toeplitz(1.5 ** np.arange(600), np.zeros(600)), 2)
    assert_bounds(gain(system_of(1.5, 1, 1.5, 1), 600), truth)
    assert gain(system_of(1.5, 1, 1), 2000) == gain(system_of(1e3, 1, 1), 200) == np.inf


def impulse_norm(systems, columns, starts, steps):
    """The largest norm of the response to an impulse at one of the first steps, by simulation."""
    norms = [0]
    for start in range(starts if len(columns) else 0):
        _, B, _, D = matrices_of(systems[start % len(systems)])
        state, rows = B[:, columns], [D[:, columns]]
        for t in range(start + 1, steps):
            A, _, C, _ = matrices_of(systems[t % len(systems)])
            state, rows = A @ state, [*rows, C @ state]
        norms.append(np.linalg.norm(np.vstack(rows), 2))
    return max(norms)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("steps", [None, 9])
def test_gains_from_events_are_those_of_the_worst_impulse(seed, steps):
    rng = np.random.default_rng(seed)
    states, sizes = 1 + seed % 4, np.array([1, 0, 3, 1])
    systems = [random_system(rng, states, 5, 2, 0.5 if seed < 6 else 0.2) for _ in range(1 + seed // 6 * 2)]
    truth = [impulse_norm(systems, group, steps or 3, steps or 90) for group in groups_of(sizes)]
    assert_bounds(input_gains(systems, sizes, steps, "events"), truth)


@pytest.mark.parametrize("pole", [0, -0.5, 1 - 1e-7])
@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
def test_the_h2_norm_of_one_pole(pole, scale):
    found = input_gains([system_of(pole, scale, scale)], np.array([1]), None, "events")
    assert_bounds(found, scale**2 / np.sqrt((1 - pole) * (1 + pole)), slack=1e-7)


@pytest.mark.parametrize(("order", "cutoff"), [(4, 0.2), (6, 0.05), (8, 0.05), (5, 0.01)])
def test_h2_norms_of_badly_conditioned_filters_err_upward(order, cutoff):
    A, B, C, D = signal.tf2ss(*signal.cheby1(order, 1, cutoff))
    with mpmath.workdps(80):
        power, gramian = mpmath.matrix(A), mpmath.matrix(C).T * mpmath.matrix(C)
        for _ in range(17):
            gramian, power = gramian + power.T * gramian * power, power * power
        truth = float(mpmath.sqrt(gramian[0, 0] + D[0, 0] ** 2))
    assert_bounds(input_gains([system_of(A, B, C, D)], np.array([1]), None, "events"), truth, slack=0.05)


def test_three_integrators_grow_even_if_they_cancel():
    def cancelled(count):
        A = np.kron(np.eye(2), np.eye(count) + np.eye(count, k=-1))
        return system_of(A, np.tile(np.eye(count, 1), (2, 1)), np.kron([1, -1], np.eye(count)[-1]), 1)

    assert (gain(cancelled(2)), gain(cancelled(3))) == pytest.approx((1, np.inf))
