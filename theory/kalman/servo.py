"""LQR with reference tracking, integral action and disturbance feed-forward (the servo problem).

The plant is z(t+1) = A z + B u + E k, where k is a known signal, and the tracking error is e = T z - r. The control law

    u = -K z - Kq q + N r + Nk k,    q(t+1) = q + e

takes K and Kq from the LQR of the plant augmented with q, for the cost e'Qe + q'Qq q + u'Ru.

- In steady state, N makes e = 0 and q = 0 an equilibrium for a constant r, with the least u'Ru. Where the inputs
  cannot reach r, the equilibrium is the nearest in the least-squares sense. Under a horizon there is no
  equilibrium, and N is the LQR gain on r as a constant state.
- Nk is found in the same way, for a constant k. With nothing to track, it is the LQR gain on k as a constant state.
- Disturbance states are part of z, so K feeds them forward. Those that are not asymptotically stable, such as
  a random walk, have no finite cost to go. Their gain is still the limit of the finite-horizon one, and comes
  from two Sylvester equations in the closed loop.
- A cross term 2 e'Nu in the cost is removed by a change of the control (see `Cross`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.arrays import Array, Indices, covariance_root, starts
from dpblocks.theory.kalman.low_rank_covariance import spectral_radii
from dpblocks.theory.kalman.lqr import LQRSolution, deflated, horizon_regulator, stabilising_regulator
from dpblocks.theory.linalg.components import diagonal_blocks, gather, scatter
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SOLVER_ROUNDING, SURELY_STABLE, SURELY_UNSTABLE

LEAST_PIVOT = 1e-8  # of its column; smaller than usual, since pivoting on a dense row would fill the factors


class Cross(NamedTuple):
    """A cost e'Qe + u'Ru + 2 e'Nu, written as |`Q` e|^2 + v'Rv with v = u + `gain` e, where `gain` is R^-1 N'."""

    gain: Operator
    Q: Operator


@dataclass(frozen=True)
class ServoStep:
    """The problem at one step. `Q` and `integral` are square-root factors of the weights on e and on q.

    `track` is T. Without it there is no reference and no integrator, and Q weighs z. `E` is None if there is
    no known signal.
    """

    A: Operator
    B: Operator
    track: Operator | None
    Q: Operator
    integral: Operator | None
    R: Array
    E: Operator | None = None
    cross: Cross | None = None

    @property
    def sizes(self) -> Indices:
        """The lengths of z, q, r and k."""
        tracked, known = self.track.shape[0] if self.track else 0, self.E.shape[1] if self.E else 0
        return np.array([self.A.shape[0], tracked if self.integral else 0, tracked, known])

    def augmented(self) -> tuple[Operator, Operator, Operator]:
        """A, B and the factor of the state's weight, for the state (z, q, r, k) with r and k constant.

        With a cross term, they are for the control v.
        """
        if self.track is None and self.E is None and self.cross is None:
            return self.A, self.B, self.Q
        z, q, r, k, error = self._signals()
        A, weights = z.T @ self.A @ z + r.T @ r, [(self.cross or self).Q @ error]
        if self.cross:
            A = A - z.T @ self.B @ (self.cross.gain @ error)
        if self.E:
            A = A + z.T @ self.E @ k + k.T @ k
        if self.integral:
            A, weights = A + q.T @ (q + error), [*weights, self.integral @ q]
        return A, z.T @ self.B, Operator.vstack(weights)

    def law(self, gain: Operator, whitener: Operator) -> tuple[Operator, Operator]:
        """The gain of u and its error weight, from that of the augmented problem and M with M'M = (R + B'PB)^-1."""
        if self.cross:
            gain = gain + self.cross.gain @ self._signals()[-1]
        return gain, Operator.of(np.linalg.inv(whitener.dense()).T) @ gain

    def _signals(self) -> tuple[Operator, ...]:
        """z, q, r, k and e, as matrices on the augmented state."""
        z, q, r, k = (Operator.selection(part, int(self.sizes.sum())) for part in _parts(self.sizes))
        return z, q, r, k, self.track @ z - r if self.track else z


@dataclass(frozen=True)
class Servo:
    """A solution on the state (z, q, r, k), whose gain is [K, Kq, -N, -Nk].

    In steady state, a constant r adds |`holding_cost` r|^2 to the cost of each step, and `reaches` says whether
    e is then 0 for every r. `lqr` has the cost to go of (z, 0), where that is finite and there is no integrator.
    """

    sizes: Indices
    gains: Sequence[Operator]
    error_weights: Sequence[Operator]
    lqr: LQRSolution | None
    holding_cost: Array | None = None
    reaches: bool = True

    def split(self, matrix: Operator) -> list[Operator]:
        """A matrix's columns for z, q, r and k."""
        return [matrix.columns(part) for part in _parts(self.sizes)]


def horizon_servo(steps: Sequence[ServoStep]) -> Servo:
    """The solution over steps 0..T. Only the weights of the last step count."""
    augmented = {id(step): step for step in steps}
    matrices = {key: step.augmented() for key, step in augmented.items()}
    As, Bs, weights = zip(*(matrices[id(step)] for step in steps), strict=True)
    lqr = horizon_regulator(As, Bs, weights, [step.R for step in steps])
    gains, error_weights = list(lqr.gains), list(lqr.error_weights)
    for t, step in enumerate(steps[:-1]):
        if step.cross:
            gains[t], error_weights[t] = step.law(gains[t], lqr.dual.steps[-2 - t].whitener)
    return Servo(steps[0].sizes, gains, error_weights, None if steps[0].integral else lqr)


def steady_servo(problem: ServoStep, exogenous: Indices) -> Servo:
    """The steady-state solution. `exogenous` lists the disturbance states, which no other state or input drives."""
    plant = _deflated_plant(problem, exogenous)
    modes, F, decaying = _persistent_modes(plant, exogenous)
    E = decaying.apply(plant.apply(modes.T)).T
    settling = replace(problem, A=plant)
    if len(F):
        settling = replace(problem, A=decaying @ plant @ decaying, E=problem.E and decaying @ problem.E)
    whole, B, weights = settling.augmented()
    states, tracked = int(problem.sizes[:2].sum()), problem.sizes[1]
    whole, B = whole.rows(slice(states)), B.rows(slice(states))
    if problem.integral:  # a running sum that has no weight is left out, as an unobservable mode is
        factor, q = problem.integral.dense(), Operator.selection(np.arange(states - tracked, states), states)
        unweighted = Operator.of(np.eye(tracked) - np.linalg.pinv(factor) @ factor)
        whole = whole if np.linalg.matrix_rank(factor) == tracked else whole - q.T @ unweighted @ (q @ whole)
    A, C = whole.columns(slice(states)), weights.columns(slice(states))
    lqr = stabilising_regulator(A, B, C, problem.R)
    if not (problem.track or problem.E or problem.cross or len(F)):
        return Servo(problem.sizes, lqr.gains, lqr.error_weights, lqr)

    gain, holding_cost, reaches = lqr.gains[0], None, True
    loop = _ClosedLoop(A - B @ gain, B, C, gain, problem.R, lqr.dual.steps[0].whitener.dense())
    if len(F):
        E, modes = (np.pad(matrix, ((0, tracked), (0, 0))) for matrix in (E, modes))
        gain = gain + Operator.of(loop.disturbance_gain(E, F)) @ Operator.of(modes.T)
    from_reference, from_known = (
        [matrix.columns(part).dense() for matrix in (whole, weights)] for part in _parts(problem.sizes)[2:]
    )
    if problem.track:
        N, holding_cost, reaches = loop.reference_gain(*from_reference)
        gain = Operator.hstack([gain, Operator.of(-N)])
    if problem.E:
        if problem.track:
            on_known = -loop.reference_gain(*from_known)[0]
        else:
            on_known = loop.disturbance_gain(from_known[0], np.eye(problem.E.shape[1]))
        gain = Operator.hstack([gain, Operator.of(on_known)])
    gain, error_weight = problem.law(gain, lqr.dual.steps[0].whitener)
    finite = None if problem.integral or len(F) else lqr
    return Servo(problem.sizes, [gain], [error_weight], finite, holding_cost, reaches)


def _deflated_plant(problem: ServoStep, exogenous: Indices) -> Operator:
    """A without the marginal modes that the cost observes neither directly nor through the integrator."""
    observed = Operator.vstack([problem.Q, problem.integral]) if problem.integral else problem.Q
    observed = observed @ problem.track if problem.track else observed
    if not len(exogenous):
        return deflated(problem.A, problem.B, observed)
    # The disturbance may drive every agent. Setting its columns aside keeps the agents' diagonal blocks apart.
    is_exogenous = np.isin(np.arange(problem.A.shape[0]), exogenous)
    own, driven = (
        problem.A @ Operator.diagonal(mask.astype(np.float64)) for mask in (~is_exogenous, is_exogenous)
    )
    return deflated(own, problem.B, observed) + driven


@dataclass(frozen=True)
class _ClosedLoop:
    """The LQR loop with a further input v: u = -K x + v. `whitener` is M with M'M = (R + B'PB)^-1.

    From M'^-1 v to the weighted state and control, the loop is all-pass. Both feed-forward gains use this.
    """

    A: Operator
    B: Operator
    C: Operator
    K: Operator
    R: Array
    whitener: Array

    def disturbance_gain(self, E: Array, F: Array) -> Array:
        """The gain on a disturbance s that follows s(t+1) = F s, and adds E s to the next state."""
        inverse = np.asarray(np.linalg.inv(F), dtype=np.float64)
        X = _stein(self.A, inverse, E @ inverse).T  # the state's forced response to s, as rows
        weighted_control = self.K.apply(X) @ self.R
        gradient = self.C.T.apply(self.C.apply(X)) + self.K.T.apply(weighted_control)
        costate = _stein(self.A.T, F, gradient.T)
        return self.whitener.T @ self.whitener @ (self.B.T.apply((costate @ F).T) - weighted_control).T

    def reference_gain(self, into_state: Array, into_cost: Array) -> tuple[Array, Array, bool]:
        """N, the weighted error and control that hold a unit reference, and whether that error is 0."""
        inputs = len(self.R)
        drive = np.hstack([self.B.dense() @ self.whitener.T, into_state])
        X = _stein(self.A, np.eye(drive.shape[1]), drive).T  # the equilibria, as rows
        error, control = self.C.apply(X).T, -self.K.apply(X).T
        error[:, inputs:] += into_cost
        control[:, :inputs] += self.whitener.T
        control = covariance_root(self.R).T @ control
        # The first columns of [error; control] are orthonormal, so an absolute tolerance decides the rank.
        left, values, right = np.linalg.svd(error[:, :inputs], full_matrices=len(error) < inputs)
        rank = int((values > SOLVER_ROUNDING).sum())
        v = -right[:rank].T @ (left[:, :rank].T @ error[:, inputs:] / values[:rank, None])
        v -= right[rank:].T @ (control[:, :inputs] @ right[rank:].T).T @ control[:, inputs:]
        both = np.vstack([v, np.eye(v.shape[1])])
        reaches = np.linalg.norm(error @ both) <= SOLVER_ROUNDING * np.linalg.norm(
            abs(error) @ abs(both) + abs(into_cost)
        )
        return self.whitener.T @ v, np.vstack([error, control]) @ both, bool(reaches)


def _parts(sizes: Indices) -> list[Indices]:
    return [np.arange(first, first + size) for first, size in zip(starts(sizes), sizes, strict=True)]


def _persistent_modes(A: Operator, exogenous: Indices) -> tuple[Array, Array, Operator]:
    """The disturbance modes that do not decay: an orthonormal basis, their dynamics, and the projection off them."""
    from scipy.linalg import schur

    size = A.shape[0]
    if not len(exogenous):
        return np.zeros((size, 0)), np.zeros((0, 0)), Operator.identity(size)
    own = A.rows(exogenous).columns(exogenous)
    found = [
        states[spectral_radii([own], states) >= SURELY_STABLE].ravel() for states in diagonal_blocks([own])
    ]
    states = exogenous[np.concatenate(found)][None]
    T, U, stable = schur(gather(A, states, states)[0], sort=lambda re, im: np.hypot(re, im) < SURELY_STABLE)
    modes = np.zeros((size, len(T) - stable))
    modes[states[0]] = U[:, stable:]
    F = T[stable:, stable:]
    # The mean modulus, unlike the largest, is not raised when rounding splits a repeated eigenvalue.
    if len(F) and abs(np.linalg.det(F)) ** (1 / len(F)) > SURELY_UNSTABLE:
        eigenvalue, state = max(np.linalg.eigvals(F), key=abs), int(abs(modes).max(axis=1).argmax())
        cure = "Give the disturbance no eigenvalue outside the unit circle, or set a horizon."
        raise ModeError("the disturbance grows exponentially", eigenvalue=eigenvalue, state=state, cure=cure)
    projection = scatter([((U[:, stable:] @ U[:, stable:].T)[None], states, states)], A.shape)
    return modes, F, Operator.identity(size) - projection


def _stein(M: Operator, F: Array, Z: Array) -> Array:
    """Y with Y - M Y F = Z, for a large M and a small F: Bartels-Stewart on the Schur form of F alone."""
    from scipy.linalg import schur
    from scipy.sparse.linalg import splu

    @cache
    def solver(value: complex) -> Any:
        # The low-rank part of M borders its sparse part, so that the matrix stays sparse.
        scale = abs(M.right).max(axis=1, initial=0)[:, None]
        corner = sparse.eye_array(M.shape[0]) - value * sparse.csr_array(M.base)
        bordered = [[corner, -value * M.left * scale.T], [M.right / scale, -np.eye(M.rank)]]
        matrix = sparse.block_array(bordered, format="csc") if M.rank else corner.tocsc()
        try:
            return splu(matrix.astype(complex), permc_spec="NATURAL", diag_pivot_thresh=LEAST_PIVOT).solve
        except RuntimeError:  # exactly singular
            cause = "the closed loop keeps a pole on the unit circle, so there is no feed-forward gain"
            raise InputError(cause, cure="Use fewer kinds of agents, or set a horizon.") from None

    def times(vector: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(M.apply(vector[None])[0])

    T, U = schur(F, output="complex")
    Y = Z @ U
    for j, value in enumerate(np.diag(T)):
        wanted, y = Y[:, j] + times(Y[:, :j] @ T[:j, j]), np.zeros(len(Y), dtype=complex)
        for _ in range(2):  # the second pass refines, and makes up for small pivots
            y += solver(value)(np.pad(wanted - y + value * times(y), (0, M.rank)))[: len(y)]
        Y[:, j] = y
    return np.asarray((Y @ U.conj().T).real)
