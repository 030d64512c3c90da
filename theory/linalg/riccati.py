"""Discrete Riccati and Lyapunov equations on dense arrays, one or a stack at a time.

Both are solved by doubling, which takes 2^k steps of the recursion in k rounds. Doubling needs an invertible
R, and a Q that observes every unstable mode. Where it fails, Newton's method takes over from the gain of a nearby
regular problem, and after that SciPy's QZ method. No answer leaves without a check of its residual.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import InputError, ModeError
from dpblocks.theory.arrays import EPS, Array, Indices, Mask, diagonals, pseudo_inverse, symmetric, transposed
from dpblocks.theory.tolerances import OVERFLOW, TINY, UNDERFLOW

MOST_DOUBLINGS = 64
MOST_NEWTON_STEPS = 100
GOOD_RESIDUAL = 1e-13  # needs no polish
WORST_RESIDUAL = 1e-8  # beyond this, or the error below, the equation is refused
WORST_ERROR = 1e-5  # as one Newton step estimates it
ROUNDING_STEP = 1e-6  # a Newton step this small that does not shrink is rounding
NEGLIGIBLE_POWER = 1e-10  # doubling ends when the powers of A are this small, since they enter squared
LEAST_TERMS = 1e-3  # in units that make X near 1, smaller terms count as this size
MOST_ROUNDING_SHARE = 1e-3  # the share of R + B'XB that may be rounding


class RiccatiError(InputError):
    """An equation with no solution that floating point can find."""


def solve_riccati(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, S: ArrayLike | None = None
) -> Array:
    """The stabilising X = A'XA - (A'XB + S)(R + B'XB)^+ (B'XA + S') + Q. Leading axes are a batch.

    Where Q misses a mode on the unit circle, X is the largest solution, which leaves that mode in place.
    """
    shape, stacks = _flattened(A, B, Q, R, np.zeros(np.shape(B)[-2:]) if S is None else S)
    given = _Equation(*stacks)
    if not given.A.size:
        return np.zeros(shape)
    with np.errstate(all="ignore"):
        equation, unit = given.scaled()
        X = _doubling(equation)
        residual = equation.residual(X)
        for method, enough in ((_newton, GOOD_RESIDUAL), (_qz, WORST_RESIDUAL)):
            poor = np.flatnonzero(residual > enough)
            if len(poor):
                other = method(equation.take(poor), X[poor])
                left = equation.take(poor).residual(other)
                better = left < residual[poor]
                X[poor[better]], residual[poor[better]] = other[better], left[better]
        doubtful = np.flatnonzero(residual > GOOD_RESIDUAL)
        wrong = len(doubtful) and (equation.take(doubtful).uncertainty(X[doubtful]) > WORST_ERROR).any()
    if wrong or (residual > WORST_RESIDUAL).any():
        raise RiccatiError(
            "the Riccati equation has no stabilising solution that can be computed accurately",
            cure="Check that every mode that does not decay is clearly observable, or controllable.",
        )
    return (X * unit[:, :, None] * unit[:, None, :]).reshape(shape)


def solve_lyapunov(A: ArrayLike, Q: ArrayLike) -> Array:
    """The X = A X A' + Q of a stable A. Leading axes are a batch."""
    shape, (A, Q) = _flattened(A, Q)
    if not A.size:
        return np.zeros(shape)
    with np.errstate(all="ignore"):
        X = _power_sum(A, Q)
        poor = np.flatnonzero(_lyapunov_residual(A, Q, X) > GOOD_RESIDUAL)
        for index in poor:
            X[index] = _lyapunov_by_schur(A[index], Q[index])
    return X.reshape(shape)


def joseph_update(P: Array, C: Array, R: Array) -> tuple[Array, Array]:
    """The Kalman gain and the updated covariance, in Joseph's form, for stacks with positive definite R.

    This is for the inner loops of a design. `kalman.square_root` is slower, and allows singular matrices.
    """
    CP = C @ P
    K = transposed(np.linalg.solve(CP @ transposed(C) + R, CP).astype(np.float64, copy=False))
    S = P - K @ CP
    return K, symmetric(S - (S @ transposed(C) - K @ R) @ transposed(K))


def typical_variances(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """Rough positive variances for the states and outputs of a stack of filters, which follow their units."""
    links, taps = A**2, C**2
    states = _propagated(links, np.abs(diagonals(W)))
    outputs = np.abs(diagonals(V)) + _times(taps, states)
    if not states.all():  # a state without noise is sized by how well it is measured
        precision = np.divide(1, outputs, out=np.zeros_like(outputs), where=outputs > 0)
        information = _propagated(transposed(links), _times(transposed(taps), precision))
        states = np.where(states > 0, states, 1 / np.where(information > 0, information, 1))
        outputs = np.abs(diagonals(V)) + _times(taps, states)
    return states, np.where(outputs > 0, outputs, 1)


class _Equation(NamedTuple):
    """A stack of Riccati equations, along one leading axis."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array

    def take(self, chosen: Indices) -> _Equation:
        return _Equation(*(stack[chosen] for stack in self))

    def scaled(self) -> tuple[_Equation, Array]:
        """The equations in units that make X near 1, and those units: powers of two, which round nothing."""
        A, B, Q, R, S = self
        variances = typical_variances(transposed(A), transposed(B), Q, R)
        x, u = (np.exp2(np.round(np.log2(variance) / 2))[:, :, None] for variance in variances)
        xt, ut = transposed(x), transposed(u)
        scaled = _Equation(A * x / xt, B * x / ut, symmetric(Q / x / xt), symmetric(R / u / ut), S / x / ut)
        return scaled, x[:, :, 0]

    def gain(self, X: Array, previous: Array | None = None) -> Array:
        """The best gain for X. Along inputs that cost nothing and do nothing, it stays `previous`."""
        BX = transposed(self.B) @ X
        weight, target = self.R + BX @ self.B, BX @ self.A + transposed(self.S)
        inverse = pseudo_inverse(np.where(np.isfinite(weight), weight, 0))
        K = inverse @ target if previous is None else previous
        return K + inverse @ (target - weight @ K)

    def closed(self, K: Array) -> tuple[Array, Array]:
        """The dynamics and the cost of a step under u = -K x."""
        return self.A - self.B @ K, symmetric(self.Q + (transposed(K) @ self.R - 2 * self.S) @ K)

    def relative(self, difference: Array, X: Array) -> Array:
        """The size of a difference beside the terms of each equation."""
        std = np.sqrt(np.abs(diagonals(X)))
        terms = std + _times(np.abs(transposed(self.A)), std) + np.sqrt(np.abs(diagonals(self.Q)))
        return _relative(difference, terms + LEAST_TERMS)

    def residual(self, X: Array) -> Array:
        F, cost = self.closed(self.gain(X))
        # Rounding can control a mode that B does not reach, with an X so large that R is lost beside it.
        terms = _times(np.abs(transposed(self.B)), np.sqrt(np.abs(diagonals(X)))) ** 2
        weight = np.abs(diagonals(self.R + transposed(self.B) @ X @ self.B))
        lost = ((EPS * terms > MOST_ROUNDING_SHARE * weight) & (diagonals(self.R) > 0)).any(axis=1)
        return np.where(lost, np.inf, self.relative(transposed(F) @ X @ F + cost - X, X))

    def uncertainty(self, X: Array) -> Array:
        """How far a Newton step would move X. A slow closed loop makes this far more than the residual."""
        return self.relative(_cost_of(self, self.gain(X), X) - X, X)


def _doubling(equation: _Equation) -> Array:
    """The stabilising solutions by the structure-preserving doubling algorithm; NaN where it finds none."""
    A, B, Q, R, S = equation
    size = A.shape[-1]
    inverse = pseudo_inverse(R)
    regular = np.einsum("kij,kji->k", inverse, R) > R.shape[-1] - 0.5
    A, G, H = A - B @ inverse @ transposed(S), B @ inverse @ transposed(B), Q - S @ inverse @ transposed(S)
    X = np.full(A.shape, np.nan)
    active = np.flatnonzero(regular)
    A, G, H = A[active], G[active], H[active]
    for _ in range(MOST_DOUBLINGS):
        if not len(active):
            break
        solved = _solved(np.eye(size) + G @ H, np.concatenate([A, G], axis=-1))
        onward = solved[..., :size]
        H = symmetric(H + transposed(A) @ (H @ onward))
        G = symmetric(G + A @ solved[..., size:] @ transposed(A))
        A = _flushed(A @ onward)
        remainder = np.abs(A).max(axis=(1, 2))
        done = remainder < NEGLIGIBLE_POWER
        going = ~done & (remainder < OVERFLOW)
        if not going.all():
            X[active[done]] = H[done]
            active, A, G, H = active[going], A[going], G[going], H[going]
    return X


def _newton(equation: _Equation, start: Array) -> Array:
    """Hewer's iteration: the cost of a stabilising gain, then the best gain for that cost, and so on."""
    A, B, Q, R, S = equation
    regular = _Equation(A, B, Q + np.eye(Q.shape[-1]), R + np.eye(R.shape[-1]), S)
    K = equation.gain(start)
    X = _cost_of(equation, K, np.zeros_like(start))
    lost = np.flatnonzero(~_finite(X))
    if len(lost):
        K[lost] = regular.take(lost).gain(_doubling(regular.take(lost)))
        X[lost] = _cost_of(equation.take(lost), K[lost], np.zeros_like(X[lost]))
    active = np.flatnonzero(_finite(X))
    last = np.full(len(X), np.inf)
    for _ in range(MOST_NEWTON_STEPS):
        if not len(active):
            break
        part = equation.take(active)
        K[active] = part.gain(X[active], K[active])
        better = _cost_of(part, K[active], X[active])
        change = part.relative(better - X[active], X[active])
        useful = np.isfinite(change) & ((change < last[active]) | (change > ROUNDING_STEP))
        X[active[useful]], last[active] = better[useful], change
        active = active[useful & (change > 8 * EPS)]
    return X


def _cost_of(equation: _Equation, K: Array, guess: Array) -> Array:
    """The cost matrix of a gain, found as a correction to a guess so that rounding is corrected too."""
    F, cost = equation.closed(K)
    return symmetric(guess + _power_sum(transposed(F), transposed(F) @ guess @ F + cost - guess))


def _qz(equation: _Equation, start: Array) -> Array:
    """SciPy's solutions where they stabilise. They cover indefinite weights."""
    from scipy.linalg import solve_discrete_are

    X = np.full(start.shape, np.nan)
    for index, (A, B, Q, R, S) in enumerate(zip(*equation, strict=True)):
        with suppress(np.linalg.LinAlgError, ValueError):
            X[index] = solve_discrete_are(A, B, Q, R, s=S)
    X[~_finite(_cost_of(equation, equation.gain(X), X))] = np.nan
    return X


def _power_sum(A: Array, Q: Array) -> Array:
    """The sum of A^k Q A'^k over all k, by doubling; NaN where the powers of A do not vanish."""
    X = np.full(Q.shape, np.nan)
    active = np.arange(len(A))
    for _ in range(MOST_DOUBLINGS):
        if not len(active):
            break
        Q = Q + A @ Q @ transposed(A)
        A = _flushed(A @ A)
        remainder = np.abs(A).max(axis=(1, 2))
        done = remainder < NEGLIGIBLE_POWER**2
        going = ~done & (remainder < OVERFLOW)
        if not going.all():
            X[active[done]] = Q[done]
            active, A, Q = active[going], A[going], Q[going]
    return X


def _lyapunov_residual(A: Array, Q: Array, X: Array) -> Array:
    std = np.sqrt(np.abs(diagonals(X)))
    terms = std + _times(np.abs(A), std)
    terms = np.where(terms > 0, terms, np.sqrt(np.abs(X).max(axis=(1, 2)))[:, None] + TINY)
    return _relative(A @ X @ transposed(A) + Q - X, terms)


def _lyapunov_by_schur(A: Array, Q: Array) -> Array:
    """The slower way, column by column in Schur form, for an A whose powers grow before they decay."""
    from scipy.linalg import matrix_balance, schur, solve_triangular

    values, vectors = np.linalg.eig(A)
    worst = int(np.argmax(np.abs(values)))
    if abs(values[worst]) >= 1 - 4 * EPS:
        raise ModeError(
            f"a mode of modulus {abs(values[worst]):.6g} does not decay, so there is no steady state",
            eigenvalue=complex(values[worst]),
            state=int(np.argmax(np.abs(vectors[:, worst]))),
        )
    balanced, (unit, _) = matrix_balance(A, permute=False, separate=True)
    T, U = schur(balanced, output="complex")
    Y = U.conj().T @ (Q / np.outer(unit, unit)) @ U
    for j in reversed(range(len(A))):
        known = Y[:, j] + T @ (Y[:, j + 1 :] @ T[j, j + 1 :].conj())
        Y[:, j] = solve_triangular(np.eye(len(A)) - T[j, j].conj() * T, known)
    X: Array = (U @ Y @ U.conj().T).real * np.outer(unit, unit)
    return X


def _flattened(*matrices: ArrayLike) -> tuple[tuple[int, ...], list[Array]]:
    """The shape of the answer, and the matrices as float stacks along one common axis."""
    arrays = [np.atleast_2d(np.asarray(matrix, dtype=np.float64)) for matrix in matrices]
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("a matrix of the equation holds NaN or infinity")
    batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    count = int(np.prod(batch))
    stacks = [np.broadcast_to(a, batch + a.shape[-2:]).reshape(count, *a.shape[-2:]) for a in arrays]
    return batch + arrays[0].shape[-2:], stacks


def _propagated(links: Array, sizes: Array) -> Array:
    """Sizes carried along the links: a few steps, and then only to entries that are still zero."""
    for step in range(links.shape[-1] - 1):
        carried = _times(links, sizes)
        grown = np.maximum(sizes, carried) if step < 3 else np.where(sizes > 0, sizes, carried)
        if (grown == sizes).all():
            break
        sizes = grown
    return sizes


def _relative(difference: Array, terms: Array) -> Array:
    size: Array = np.abs(difference / terms[:, :, None] / terms[:, None, :]).max(axis=(1, 2))
    return np.where(np.isnan(size), np.inf, size)


def _solved(matrices: Array, right: Array) -> Array:
    """Solutions of a stack of systems; NaN for the singular ones."""
    if matrices.shape[-1] == 1:
        return right / matrices
    try:
        return np.linalg.solve(matrices, right).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices)[0] == 0
        result = np.full(right.shape, np.nan)
        result[~singular] = np.linalg.solve(matrices[~singular], right[~singular])
        return result


def _times(matrices: Array, vectors: Array) -> Array:
    product: Array = np.einsum("...ij,...j->...i", matrices, vectors)
    return product


def _flushed(stack: Array) -> Array:
    """Set to zero the entries whose products would be subnormal, which processors handle slowly."""
    stack[np.abs(stack) < UNDERFLOW] = 0
    return stack


def _finite(stack: Array) -> Mask:
    return np.asarray(np.isfinite(stack).all(axis=(1, 2)))
