import math
from itertools import product

import mpmath
import numpy as np
import pytest
from dp_accounting import gaussian_mechanism
from hypothesis import given
from hypothesis import strategies as st

from dpblocks.base.errors import InputError
from dpblocks.theory.gaussian_dp import Privacy, epsilon_at, log_delta

LN3 = math.log(3)
EPSILONS = [1e-12, 1e-6, 1e-2, 1, 30, 1000, 1e6]
DELTAS = [1e-300, 1e-30, 1e-12, 1e-5, 0.05, 0.5, 0.9, 1 - 1e-12]


def true_delta(mu, epsilon):
    with mpmath.workdps(80):
        mu, epsilon = mpmath.mpf(mu), mpmath.mpf(epsilon)
        return mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu)


@pytest.mark.parametrize(
    ("epsilon", "delta", "calibration", "multiplier"),
    [
        (LN3, 0.05, "kappa", 1.7563398731),
        (LN3, 0.02, "kappa", 2.0874313608),
        (LN3, 1e-5, "kappa", 3.9959656734),
        (LN3, 0.05, "exact", 1.2559236655),
        (LN3, 0.02, "exact", 1.5425479479),
        (LN3, 1e-5, "exact", 3.4246623979),
        (1000, 1e-5, "exact", 0.0245817834),
        (1, 1e-300, "exact", 36.8654978941),
    ],
)
def test_reference_multipliers(epsilon, delta, calibration, multiplier):
    assert Privacy(epsilon, delta, calibration).multiplier == pytest.approx(multiplier, abs=2e-10)


def check_private_and_tight(epsilon, delta):
    privacy = Privacy(epsilon, delta)
    mu = 1 / privacy.multiplier
    assert true_delta(mu * (1 + 1e-12), epsilon) <= delta < true_delta(mu * (1 + 3e-12), epsilon)
    assert privacy.admits(mu * (1 + 1e-12))
    assert not privacy.admits(mu * (1 + 3e-12))
    assert log_delta(mu, epsilon) <= math.log(delta)
    assert epsilon_at(mu, delta) <= epsilon
    assert true_delta(mu, epsilon_at(mu, delta)) <= delta
    kappa = Privacy(epsilon, delta, "kappa").multiplier
    assert privacy.admits(1 / kappa)
    assert true_delta(1 / kappa, epsilon) <= delta


@pytest.mark.parametrize(("epsilon", "delta"), list(product(EPSILONS, DELTAS)))
def test_extremes_end_on_the_private_side(epsilon, delta):
    check_private_and_tight(epsilon, delta)


@given(st.floats(-12, 6), st.floats(-2, 2.47))
def test_any_budget_ends_on_the_private_side(log_epsilon, log_log_delta):
    check_private_and_tight(10**log_epsilon, 10 ** -(10**log_log_delta))


@given(st.floats(-10, 3), st.floats(0, 30))
def test_delta_errs_upward_by_little(log_mu, ratio):
    mu = 10**log_mu
    epsilon = mu * (ratio + mu / 2)
    assert 1 <= math.exp(log_delta(mu, epsilon)) / true_delta(mu, epsilon) < 1 + 1e-7


@pytest.mark.parametrize(("epsilon", "delta"), list(product([0.1, 1, 8], [1e-9, 1e-3])))
def test_agrees_with_dp_accounting(epsilon, delta):
    sigma = gaussian_mechanism.get_sigma_gaussian(epsilon, delta)
    assert Privacy(epsilon, delta).multiplier == pytest.approx(sigma, rel=1e-8)
    assert epsilon_at(0.5, delta) == pytest.approx(
        gaussian_mechanism.get_epsilon_gaussian(2, delta), rel=1e-8
    )


def test_no_signal_and_no_noise():
    assert (log_delta(0, 1), epsilon_at(0, 1e-5)) == (-math.inf, 0)
    assert (log_delta(math.inf, 1), epsilon_at(math.inf, 1e-5)) == (0, math.inf)
    assert epsilon_at(0.01, 0.05) == 0
    assert epsilon_at(0.01, 0) == math.inf
    assert log_delta(1e-3, 1) > -math.inf
    admitted = [Privacy(1, 0.5).admits(mu) for mu in (0, math.inf, math.nan, -1)]
    assert admitted == [True, False, False, False]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *product(["epsilon", "delta"], [0, -1, math.nan, math.inf, True, np.True_, "0.1", None, 10**400]),
        ("delta", 1),
        ("epsilon", 1e-320),
        ("calibration", "exactly"),
        ("calibration", ["exact"]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_settings_are_named(key, value):
    with pytest.raises(InputError, match=key) as caught:
        Privacy(**{"epsilon": 1, "delta": 0.1, "calibration": "kappa", key: value})
    assert caught.value.at == (key,)


def test_numpy_numbers_become_floats():
    privacy = Privacy(np.int64(1), np.float32(0.5))
    assert (type(privacy.epsilon), type(privacy.delta)) == (float, float)
