import numpy as np
import pytest

from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.systems.induced_norm import input_gains
from dpblocks.theory.systems.lumping import lumped
from dpblocks.theory.systems.output_variance import Forcing, mean_square_by_step, steady_mean_square

from support.oracles.linear_systems import matrices_of, summed_walkers, system_of


def test_the_sums_follow_the_smaller_systems():
    rng = np.random.default_rng(0)
    systems = [
        system_of(
            np.kron(np.eye(30), rng.normal(size=(3, 3))), rng.normal(size=(90, 2)), np.tile([1, 0, 0], 30)
        )
        for _ in range(2)
    ]
    smaller, sums = lumped(systems)
    S = sums.dense()
    assert S.shape == (3, 90)
    for (A, B, C, _), (a, b, c, _) in zip(map(matrices_of, systems), map(matrices_of, smaller), strict=True):
        np.testing.assert_allclose(np.vstack([a, c]) @ S, np.vstack([S @ A, C]))
        np.testing.assert_allclose(b, S @ B)


def test_a_difference_too_faint_for_the_probes_still_keeps_states_apart():
    C = np.vstack([np.ones(40), 1e-30 * np.eye(1, 40)])
    assert lumped([system_of(2 * np.eye(40), np.eye(40), C)])[1] is None


def test_very_many_walkers_and_a_slow_filter_of_their_sum():
    n = 100_000
    system, P = summed_walkers(n, 1e9)
    assert steady_mean_square(system) == pytest.approx(P, rel=1e-10)
    start = np.ones(n + 1), Operator.identity(n + 1)
    found = mean_square_by_step([system], *start, 50_000)
    assert found[[0, -1]] == pytest.approx([(n - 1) ** 2 + n + 1, P], rel=1e-10)

    drift = Forcing([Operator.of(np.eye(n + 1, 1))], [Operator.zeros(1, 1)], lambda t: np.ones((len(t), 1)))
    lag = (P + 1e9) / P
    assert mean_square_by_step([system], *start, 5000, drift)[-1] == pytest.approx(P + lag**2, rel=1e-9)
    assert steady_mean_square(system, np.eye(1, n + 1)[0]) == pytest.approx(P + lag**2, rel=1e-9)
    assert input_gains([system], np.ones(n + 1, dtype=int), None)[:n] == pytest.approx(np.full(n, lag))
