"""Linear-quadratic regulators, computed as the Kalman filter of the transposed system.

The filter of (A', B', Q, R) has the cost matrix P for its prior covariance, so a regulator has the filter's
methods and limits: many agents with few inputs take linear time. Modes that the cost never sees are first
replaced by modes that vanish at once, which changes no cost. In steady state they are left in place if a
stabilising solution exists, so that the gain is the usual one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import ModeError
from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.kalman.filter import (
    DENSE_LIMIT,
    Filter,
    FilterModel,
    FilterStep,
    horizon_filter,
    steady_filter,
)
from dpblocks.theory.kalman.low_rank_covariance import spectral_radii
from dpblocks.theory.kalman.types import distinct, map_distinct
from dpblocks.theory.linalg.components import diagonal_blocks, gather, scatter
from dpblocks.theory.linalg.detectability import (
    NEARLY_LASTING,
    Reduction,
    clean_product,
    common_reduction,
    describe,
    find_reduction,
)
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.linalg.riccati import pseudo_inverse


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = -gain @ x. Acting on an estimate whose error is e costs |error_weight @ e|^2 more at that step."""

    gains: tuple[Operator, ...]
    error_weights: tuple[Operator, ...]
    _dual: Filter

    def value(self, G: Operator, step: int = 0) -> float:
        """Tr(G' P G): the cost from this step on of a state with second moment G G', without noise."""
        last = len(self.gains) - 1
        return self._dual.step_error(G.T, last - step if last else 0, prior=True)


def steady_regulator(A: Operator, B: Operator, Q_root: Operator, R: ArrayLike) -> Regulator:
    """The regulator of least average x'Qx + u'Ru, with Q = Q_root' Q_root."""
    states = _lasting_states([A])
    if len(states):
        own, seen = gather(A, states[None], states[None])[0], _dense_columns(Q_root, states)
        unseen = find_reduction(own, seen)
        if unseen.size and (
            find_reduction(own, seen, marginal_only=True).size
            or find_reduction(own.T, B.rows(states).dense().T).size
        ):
            A = _stilled(A, states, unseen)
    dual = steady_filter(FilterModel(A.T, B.T, Q_root.T @ Q_root, _weight(R)))
    try:
        dual.step_error(Operator.identity(A.shape[0]), 0, prior=True)
    except ModeError as error:
        raise ModeError(
            f"the cost sees a mode (eigenvalue {describe(error.eigenvalue)}) that does not decay "
            "and that the input cannot steer",
            eigenvalue=error.eigenvalue,
            state=error.state,
            cure="Let the input reach that mode, leave it out of Q, or set a horizon.",
        ) from None
    gain, weight = _law(dual.steps[0], A)
    return Regulator((gain,), (weight,), dual)


def horizon_regulator(
    As: Sequence[Operator], Bs: Sequence[Operator], Q_roots: Sequence[Operator], Rs: Sequence[ArrayLike]
) -> Regulator:
    """The regulator over steps 0..T. Q_roots[T] is the final weight; As[T], Bs[T] and Rs[T] are not used."""
    T, (size, inputs) = len(Q_roots) - 1, Bs[0].shape
    As = _without_unseen(As[:T], Q_roots)
    Qs = map_distinct(lambda root: root.T @ root, Q_roots)
    transposes = (map_distinct(lambda operator: operator.T, operators) for operators in (As, Bs[:T]))
    models = [
        FilterModel(*step) for step in zip(*transposes, Qs[:T], map_distinct(_weight, Rs[:T]), strict=True)
    ]
    nothing, still = Operator.zeros(inputs, size), Operator.zeros(size, size)
    end = FilterModel(still, nothing, still, Operator.identity(inputs))
    dual = horizon_filter([*reversed(models), end], Qs[T])
    laws = [*(_law(dual.steps[T - 1 - step], As[step]) for step in range(T)), (nothing, nothing)]
    return Regulator(tuple(gain for gain, _ in laws), tuple(weight for _, weight in laws), dual)


def _law(step: FilterStep, A: Operator) -> tuple[Operator, Operator]:
    """The gain, and (R + B'PB)^(1/2) times it."""
    gain = step.gain.T @ A
    whitener = step.whitener.dense()
    return gain, Operator.of(whitener @ pseudo_inverse(whitener.T @ whitener)) @ gain


def _without_unseen(As: Sequence[Operator], Q_roots: Sequence[Operator]) -> Sequence[Operator]:
    """Rounding would otherwise lend those modes a cost, which grows as they do."""
    different = distinct(As)
    states = _lasting_states(different) if As else np.arange(0)
    if not len(states):
        return As
    own = [gather(A, states[None], states[None])[0] for A in different]
    unseen = common_reduction(own, [_dense_columns(root, states) for root in distinct(Q_roots)])
    return map_distinct(lambda A: _stilled(A, states, unseen), As) if unseen.size else As


def _lasting_states(As: Sequence[Operator]) -> Indices:
    """The states of the blocks with a mode that may not decay; none if they are too many to examine."""
    blocks = diagonal_blocks(As)
    if any(states.shape[1] > DENSE_LIMIT for states in blocks):
        return np.arange(0)
    lasting = np.concatenate(
        [states[spectral_radii(As, states) > NEARLY_LASTING].ravel() for states in blocks]
    )
    return np.sort(lasting) if len(lasting) <= DENSE_LIMIT else np.arange(0)


def _stilled(A: Operator, states: Indices, unseen: Reduction) -> Operator:
    """A, but sending the unseen modes of the blocks at these states to zero."""
    others = np.ones(A.shape[0])
    others[states] = 0
    own = clean_product(unseen.lift, clean_product(unseen.project, gather(A, states[None], states[None])))
    return Operator.diagonal(others) @ A + scatter([(own, states[None], states[None])], A.shape)


def _dense_columns(operator: Operator, columns: Indices) -> Array:
    """These columns, without the rows that are zero in them."""
    chosen = operator.columns(columns)
    return chosen.rows(np.flatnonzero(chosen.T.used_columns())).dense()


def _weight(R: ArrayLike) -> Operator:
    return Operator.of(np.atleast_2d(np.asarray(R, dtype=np.float64)))
