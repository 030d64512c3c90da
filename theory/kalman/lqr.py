"""The linear-quadratic regulator (LQR), computed by duality as the Kalman filter of the transposed system.

The prior covariance of the filter of (A', B', Q, R) is the regulator's cost-to-go matrix P. So a regulator has
the filter's methods and limits: many agents with few inputs take time linear in their number.

Modes that are not asymptotically stable and that the cost does not observe are first deflated, that is, moved
to the eigenvalue 0. This changes no cost. In steady state they stay in place if the Riccati equation has a
stabilising solution, so that the gain is the textbook one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import ModeError
from dpblocks.theory.arrays import Array, Indices, distinct, map_distinct, pseudo_inverse
from dpblocks.theory.kalman.filter import (
    DENSE_LIMIT,
    Filter,
    FilterModel,
    FilterStep,
    horizon_filter,
    steady_filter,
)
from dpblocks.theory.kalman.low_rank_covariance import spectral_radii
from dpblocks.theory.kalman.marginal_reduction import find_marginal_reduction
from dpblocks.theory.linalg.components import diagonal_blocks, gather, scatter
from dpblocks.theory.linalg.detectability import (
    Reduction,
    clean_product,
    common_reduction,
    describe,
    find_reduction,
)
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SURELY_STABLE

# Modes that are not asymptotically stable. From here they are deflated agent by agent, as a dense search is too slow.
MANY_MODES = 500


@dataclass(frozen=True, eq=False)
class LQRSolution:
    """The control law u = -gain x, with one entry for each step, or a single one in steady state.

    An error weight is (R + B'PB)^(1/2) times the gain. Acting on an estimate whose error is e adds
    |error_weight e|^2 to that step's cost.
    """

    gains: tuple[Operator, ...]
    error_weights: tuple[Operator, ...]
    dual: Filter

    def value(self, G: Operator, step: int = 0) -> float:
        """Tr(G' P G): the cost to go from this step, without noise, of a state with second moment G G'."""
        last = len(self.gains) - 1
        return self.dual.step_error(G.T, last - step if last else 0, prior=True)


def lqg_constant(
    solution: LQRSolution, noises: Sequence[Operator], start: tuple[Array, Operator] | None = None
) -> float:
    """The mean cost per step when the state is known exactly: the part of the LQG cost that no filter affects.

    `noises` holds a square-root factor of the process noise's covariance: one, or one for each step. Under a
    horizon, `start` is the mean of the first state and a factor of its covariance.
    """
    if start is None:
        return solution.value(noises[0])
    steps = len(solution.gains)
    total = solution.value(Operator.of(start[0][:, None])) + solution.value(start[1])
    return (total + sum(solution.value(noises[t % len(noises)], t + 1) for t in range(steps - 1))) / steps


def steady_regulator(A: Operator, B: Operator, Q_root: Operator, R: ArrayLike) -> LQRSolution:
    """The regulator of least average x'Qx + u'Ru, with Q = Q_root' Q_root."""
    return stabilising_regulator(deflated(A, B, Q_root), B, Q_root, R)


def deflated(A: Operator, B: Operator, Q_root: Operator) -> Operator:
    """A without the modes that the cost does not observe, if they rule out a stabilising Riccati solution."""
    outputs = Q_root.shape[0]
    if outputs < MANY_MODES < A.shape[0]:
        observed_system = FilterModel(A, Q_root, Operator.zeros(*A.shape), Operator.identity(outputs))
        if shared := find_marginal_reduction(observed_system, MANY_MODES):
            marginal, stable = (
                lift @ project for lift, project in zip(shared.lift, shared.project, strict=True)
            )
            return (marginal + stable) @ A
    states = _unstable_blocks([A])
    if not len(states):
        return A
    own, observed = gather(A, states[None], states[None])[0], _dense_columns(Q_root, states)
    unobservable = find_reduction(own, observed)
    if unobservable.size and (
        find_reduction(own, observed, marginal_only=True).size
        or find_reduction(own.T, B.rows(states).dense().T).size
    ):
        return _without(A, states, unobservable)
    return A


def stabilising_regulator(A: Operator, B: Operator, Q_root: Operator, R: ArrayLike) -> LQRSolution:
    """`steady_regulator` for an A that is already deflated. ModeError if (A, B) is not stabilisable."""
    dual = steady_filter(FilterModel(A.T, B.T, Q_root.T @ Q_root, _weight(R)))
    try:
        dual.step_error(Operator.identity(A.shape[0]), 0, prior=True)
    except ModeError as error:
        raise ModeError(
            f"the cost sees a mode (eigenvalue {describe(error.eigenvalue)}) that does not decay "
            "and that the input cannot control",
            eigenvalue=error.eigenvalue,
            state=error.state,
            cure="Let the input reach that mode, leave it out of Q, or set a horizon.",
        ) from None
    gain, weight = _law(dual.steps[0], A)
    return LQRSolution((gain,), (weight,), dual)


def horizon_regulator(
    As: Sequence[Operator], Bs: Sequence[Operator], Q_roots: Sequence[Operator], Rs: Sequence[ArrayLike]
) -> LQRSolution:
    """The regulator over steps 0..T. Q_roots[T] is the final weight; As[T], Bs[T] and Rs[T] are not used."""
    T, (size, inputs) = len(Q_roots) - 1, Bs[0].shape
    As = _deflated_on_horizon(As[:T], Q_roots)
    Qs = map_distinct(lambda root: root.T @ root, Q_roots)
    transposes = (map_distinct(lambda operator: operator.T, operators) for operators in (As, Bs[:T]))
    models = [
        FilterModel(*step) for step in zip(*transposes, Qs[:T], map_distinct(_weight, Rs[:T]), strict=True)
    ]
    no_gain, zero = Operator.zeros(inputs, size), Operator.zeros(size, size)
    end = FilterModel(zero, no_gain, zero, Operator.identity(inputs))
    dual = horizon_filter([*reversed(models), end], Qs[T])
    laws = [*(_law(dual.steps[T - 1 - step], As[step]) for step in range(T)), (no_gain, no_gain)]
    return LQRSolution(tuple(gain for gain, _ in laws), tuple(weight for _, weight in laws), dual)


def _law(step: FilterStep, A: Operator) -> tuple[Operator, Operator]:
    """The gain and the error weight, from a step of the dual filter."""
    gain = step.gain.T @ A
    whitener = step.whitener.dense()
    return gain, Operator.of(whitener @ pseudo_inverse(whitener.T @ whitener)) @ gain


def _deflated_on_horizon(As: Sequence[Operator], Q_roots: Sequence[Operator]) -> Sequence[Operator]:
    """Each A without the unstable modes that no Q observes. Rounding would give them a cost that grows."""
    different = distinct(As)
    states = _unstable_blocks(different) if As else np.arange(0)
    if not len(states):
        return As
    own = [gather(A, states[None], states[None])[0] for A in different]
    unobservable = common_reduction(own, [_dense_columns(root, states) for root in distinct(Q_roots)])
    return map_distinct(lambda A: _without(A, states, unobservable), As) if unobservable.size else As


def _unstable_blocks(As: Sequence[Operator]) -> Indices:
    """The states of the diagonal blocks that may not be asymptotically stable; none if too many to examine."""
    blocks = diagonal_blocks(As)
    if any(states.shape[1] > DENSE_LIMIT for states in blocks):
        return np.arange(0)
    found = np.concatenate([states[spectral_radii(As, states) > SURELY_STABLE].ravel() for states in blocks])
    return np.sort(found) if len(found) <= DENSE_LIMIT else np.arange(0)


def _without(A: Operator, states: Indices, modes: Reduction) -> Operator:
    """A with these modes, of the blocks at these states, moved to the eigenvalue 0."""
    others = np.ones(A.shape[0])
    others[states] = 0
    own = clean_product(modes.lift, clean_product(modes.project, gather(A, states[None], states[None])))
    return Operator.diagonal(others) @ A + scatter([(own, states[None], states[None])], A.shape)


def _dense_columns(operator: Operator, columns: Indices) -> Array:
    """Some columns of a matrix, without the rows that are zero in them."""
    chosen = operator.columns(columns)
    return chosen.rows(np.flatnonzero(chosen.T.used_columns())).dense()


def _weight(R: ArrayLike) -> Operator:
    return Operator.of(np.atleast_2d(np.asarray(R, dtype=np.float64)))
