"""The loop over a time-varying model, against the covariance form of the Kalman filter."""

import numpy as np
import pytest

from dpblocks.theory.kalman import time_varying
from dpblocks.theory.kalman.time_varying import StepModel, after_fixed_gain, follow

STEPS = 20


def random_model(systems, n, m, is_correlated):
    """Every matrix changes at each step, and single channels go missing."""
    rng, (own, other) = np.random.default_rng(n + m), (n + m, n + m) if is_correlated else (n, m)
    shapes = (n, n), (m, n), (n, own), (m, other)
    A, C, process, noise = (rng.normal(size=(STEPS, systems, *shape)) for shape in shapes)
    measured = rng.random((STEPS, systems, m, 1)) > 0.3
    return StepModel(A / n, C * measured, process, noise * measured, is_correlated)


def assert_is_the_textbook_filter(found, model):
    P = np.eye(model.A.shape[-1])
    for t in range(STEPS):
        A, C, G, H = (matrix[t, -1] for matrix in model[:4])
        S, cross = C @ P @ C.T + H @ H.T, G @ H.T if model.is_correlated else 0
        predictor = (A @ P @ C.T + cross) @ np.linalg.pinv(S)
        assert found.gain[t, -1] == pytest.approx(P @ C.T @ np.linalg.pinv(S), abs=1e-9)
        assert A @ found.gain[t, -1] + found.noise_gain[t, -1] == pytest.approx(predictor, abs=1e-9)
        P = A @ P @ A.T + G @ G.T - predictor @ S @ predictor.T
        assert found.priors[t + 1, -1] @ found.priors[t + 1, -1].T == pytest.approx(P, abs=1e-9)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize(("systems", "n", "m"), [(3, 1, 1), (1, 4, 2), (3, 2, 3)])
def test_one_pass_gives_the_textbook_gains_of_all_the_steps(
    systems, n, m, is_correlated, is_long, monkeypatch
):
    model, passes, update_root = random_model(systems, n, m, is_correlated), [], time_varying.update_root
    monkeypatch.setattr(time_varying, "update_root", lambda *given: passes.append(1) or update_root(*given))
    assert_is_the_textbook_filter(
        follow(np.tile(np.eye(n), (systems, 1, 1)), model, model, is_long=is_long), model
    )
    assert len(passes) == 1


@pytest.mark.parametrize("error", [1.001, np.nan])
def test_a_wrong_guess_changes_nothing(error, monkeypatch):
    model, triangularise = random_model(2, 3, 2, False), time_varying._triangularise

    def spoilt(factors, model):
        triangularise(factors, model)
        factors[4:] *= error

    monkeypatch.setattr(time_varying, "_triangularise", spoilt)
    assert_is_the_textbook_filter(follow(np.tile(np.eye(3), (2, 1, 1)), model, model), model)


@pytest.mark.parametrize("steps", [0, 1, 13])
def test_repeated_squaring_sums_the_error_of_a_fixed_gain(steps):
    one = np.ones((1, 1, 1))
    G = after_fixed_gain(3 * one, StepModel(one, one, one, 2 * one, False), one / 4, steps)
    decay = 0.75 ** (2 * steps)
    assert G.item() ** 2 == pytest.approx(9 * decay + 1.25 * (1 - decay) / (1 - 0.75**2))
