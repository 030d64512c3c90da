"""The metric of a first stage with memory, and its analytic gradient in the stage's matrices.

Write M = [[A, B], [C, D]] for the stage, with its output in units of the noise. Let z be the error in predicting the
stage's state and input, e+ the next prior error, r the weighted error of the estimate, and K and Kp the filter's and
the predictor's gains. The gains are optimal, so only the direct effect of M counts:

    d/d[A B] = 2 Lambda Cov(e+, z), on the stage's states
    d/d[C D] = -2 Kp' Lambda Cov(e+, z) - 2 K'L' Cov(r, z)

Lambda solves the adjoint Lyapunov equation of the error's dynamics. The metric here leaves out its constant.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dpblocks.design.memory.stage import Stage, evaluated
from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array, symmetric
from dpblocks.theory.linalg.riccati import solve_lyapunov, solve_riccati


class _Step(NamedTuple):
    """One step of the Kalman filter: its error, and what the adjoint needs. `direct` is the gradient through r."""

    value: float
    next_prior: Array
    closed_loop: Array
    weight: Array
    predictor: Array
    next_with_z: Array
    direct: Array


class ByCovariances:
    """The metric and its gradient from whole covariances, with or without a horizon, at a cost cubic in the states."""

    def __init__(self, problem: Problem, order: int) -> None:
        self._is_steady, self._n, self._order = problem.horizon is None, problem.states, order
        self._P0 = block_diag(problem.matrix("P0").dense(), np.zeros((order, order)))
        given = np.zeros((0, problem.channels)) if problem.given is None else problem.given
        self._given = np.hstack([np.zeros((len(given), order)), given])
        self._models = []
        for step in range(problem.steps):
            A, C, W, V = (problem.matrix(name, step).dense() for name in "ACWV")
            L = problem.weights[min(step, len(problem.weights) - 1)] / np.sqrt(problem.steps)
            into_z = np.block([[np.zeros((order, len(A))), np.eye(order)], [C, np.zeros((len(C), order))]])
            A, L = (np.pad(M, ((0, 0), (0, order))) for M in (A, L))
            self._models.append((A, into_z, W, block_diag(np.zeros((order, order)), V), L))

    def __call__(self, M: Array) -> tuple[float, Array]:
        """Raises InputError or LinAlgError if the Riccati equation has no stabilising solution."""
        update, output = M[: self._order], np.vstack([M[self._order :], self._given])
        if self._is_steady:
            steps = [self._step(0, self._steady_prior(update, output), update, output)]
            adjoint = solve_lyapunov(steps[0].closed_loop.T, steps[0].weight)
        else:
            steps, adjoint = [], np.zeros_like(self._P0)
            for t in range(len(self._models)):
                steps.append(self._step(t, steps[-1].next_prior if t else self._P0, update, output))
        gradient = np.zeros((len(update) + len(output), M.shape[1]))
        for step in reversed(steps):
            onward = adjoint @ step.next_with_z
            gradient += 2 * np.vstack([onward[self._n :], step.direct - step.predictor.T @ onward])
            adjoint = step.closed_loop.T @ adjoint @ step.closed_loop + step.weight
        return sum(step.value for step in steps), gradient[: len(M)]

    def _steady_prior(self, update: Array, output: Array) -> Array:
        A, into_z, W, V, _ = self._models[0]
        noise = block_diag(W, update @ V @ update.T)
        cross = np.pad(update @ V @ output.T, ((self._n, 0), (0, 0)))
        R = output @ V @ output.T + np.eye(len(output))
        return solve_riccati(np.vstack([A, update @ into_z]).T, (output @ into_z).T, noise, R, cross)

    def _step(self, t: int, P: Array, update: Array, output: Array) -> _Step:
        A, into_z, W, V, L = self._models[t]
        with_z, H = P @ into_z.T, output @ into_z
        Z = into_z @ with_z + V
        innovation_with_z = output @ Z
        precision = np.linalg.inv(innovation_with_z @ output.T + np.eye(len(output)))
        open_with_z = np.vstack([A @ with_z, update @ Z])
        predictor, LK = open_with_z @ output.T @ precision, L @ with_z @ output.T @ precision
        closed_loop, residual = np.vstack([A, update @ into_z]) - predictor @ H, L - LK @ H
        # Joseph's form, in which every term is a covariance.
        from_v = -predictor @ output
        from_v[self._n :] += update
        next_prior = closed_loop @ P @ closed_loop.T + from_v @ V @ from_v.T + predictor @ predictor.T
        next_prior[: self._n, : self._n] += W
        value = np.vdot(residual @ P, residual) + np.vdot(LK @ output @ V, LK @ output) + np.vdot(LK, LK)
        return _Step(
            float(value),
            symmetric(next_prior),
            closed_loop,
            residual.T @ residual,
            predictor,
            open_with_z - predictor @ innovation_with_z,
            -LK.T @ (L @ with_z - LK @ innovation_with_z),
        )


class ByResponses:
    """The steady-state metric and its gradient from impulse responses, at a cost linear in the states and lags.

    The adjoint gives the weight of each earlier noise in r. Driving the error's dynamics with those weights then gives
    Cov(r, z) at every lag, and no covariance matrix is formed.
    """

    def __init__(self, problem: Problem, order: int) -> None:
        self._problem, self._order = problem, order
        self._C, self._V = problem.matrix("C"), problem.matrix("V")

    def __call__(self, M: Array) -> tuple[float, Array]:
        problem, n, order = self._problem, self._problem.states, self._order
        found = evaluated(problem, Stage.of(M, order, problem.multiplier))
        (model,), (gains,), lags = found.models, found.filter.steps, list(found.lags())
        assert model.cross and gains.noise_gain
        on_state, on_innovation = (np.stack(part) for part in zip(*lags, strict=True))
        a, b = (part.reshape(-1, part.shape[-1]) for part in (on_state, on_innovation))
        process = (model.W.apply(a) + model.cross.apply(b)).reshape(on_state.shape)
        measurement = (model.cross.T.apply(a) + model.V.apply(b)).reshape(on_innovation.shape)
        errors = np.zeros_like(on_state)
        for lag in range(len(lags) - 1, 0, -1):
            innovation = model.C.apply(errors[lag]) + measurement[lag]
            updated = errors[lag] - gains.gain.apply(innovation)
            errors[lag - 1] = model.A.apply(updated) + process[lag] - gains.noise_gain.apply(innovation)
        e, on_M = errors.reshape(a.shape), np.hstack([a[:, n:], b])
        on_y = on_M @ (M[:, order:] if problem.given is None else np.vstack([M[:, order:], problem.given]))
        z = np.hstack([e[:, n:], self._C.apply(e[:, :n]) + self._V.apply(on_y)])
        return found.value, 2 * on_M[:, : len(M)].T @ z
