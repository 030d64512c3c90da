"""Shifted steps of Chandrasekhar's recursion.

Let P leave the residual Y M Y' in the Riccati equation, with closed loop F and innovation covariance S. For
any mu inside the unit circle, Z = (I - mu F)^-1 Y satisfies Z = Y E + F Z T, with E = I and T = mu I. Put

    G = (C Z)' S^-1 (C Z)        N^-1 = E' M^-1 E + T' (N^-1 + G) T.

Then P + Z N Z' leaves a residual of the same rank, in which a mode of F at mu is gone and no stable mode has
grown. This is a step of the recursion for the system mapped by z -> (z - mu) / (1 - mu z), which has the same
solution; the plain recursion has mu = 0. A complex mu is taken together with its conjugate, in real numbers:
Z holds the real and the imaginary part, E = [I, 0], and T is the real form of mu.
"""

from __future__ import annotations

import numpy as np

from dpblocks.theory.arrays import Array, symmetric
from dpblocks.theory.kalman.low_rank_covariance import STEADY_RADIUS, BlockPartition
from dpblocks.theory.linalg.components import gather, without_low_rank
from dpblocks.theory.linalg.detectability import Complex
from dpblocks.theory.linalg.operators import Base

REAL_SHIFTS = np.tanh(np.linspace(-8, 8, 81))  # crowded towards -1 and 1, as slow modes are
PLAIN_RUN = 16  # unshifted steps, after which a shift is looked for again
NEARLY_REAL = 1e-4  # a pole this close to the axis would make the real and imaginary parts of Z dependent


class ClosedLoop:
    """F = A - K C, for an A that is `blocks + left @ right`, but for `rows` at the border states."""

    def __init__(
        self, partition: BlockPartition, blocks: Base, rows: Array, left: Array, right: Array, C: Array
    ) -> None:
        self._blocks, self._own = blocks, len(rows) + len(right)
        self._stacks = [
            (gather(without_low_rank(blocks), states, states), states) for states in partition.blocks
        ]
        self._left = np.zeros((partition.size, self._own + len(C)))
        self._left[partition.border, np.arange(len(rows))] = 1
        self._left[:, len(rows) : self._own] = left
        self._right = np.vstack([rows, right, C])

    def close(self, K: Array) -> None:
        np.negative(K, out=self._left[:, self._own :])

    def times(self, columns: Array) -> Array:
        product: Array = self._blocks @ columns + self._left @ (self._right @ columns)
        return product

    def resolved(self, shift: complex, Y: Array) -> tuple[Array, Array]:
        """Z and F Z, by Woodbury's identity."""
        if not shift:
            return Y, self.times(Y)
        mu = shift if shift.imag else shift.real
        inverses = [_inverse(np.eye(states.shape[1]) - mu * A) for A, states in self._stacks]

        def solved(columns: Complex) -> Complex:
            result = columns.astype(np.result_type(mu))
            for inverse, (_, states) in zip(inverses, self._stacks, strict=True):
                own = columns[states]
                result[states] = inverse * own if states.shape[1] == 1 else inverse @ own
            return result

        direct, left = solved(Y), solved(self._left)
        inner = np.linalg.solve(np.eye(len(self._right)) - mu * (self._right @ left), self._right @ direct)
        Z = direct + left @ (mu * inner)
        if shift.imag:
            Z, inner = np.hstack([Z.real, Z.imag]), np.hstack([inner.real, inner.imag])
        return Z, self._blocks @ Z + self._left @ inner


class Shifts:
    """Chooses each mu to shrink Y most, on a model of F fitted to a few recent directions of Y."""

    def __init__(self, scale: Array) -> None:
        self._scale, self._recent = scale[:, None], np.zeros((len(scale), 0))
        self._rng, self._plain_steps = np.random.default_rng(0), 0

    def choose(self, loop: ClosedLoop, Y: Array) -> complex:
        if self._plain_steps:
            self._plain_steps -= 1
            return 0
        F = self._fitted(loop, Y @ self._rng.standard_normal((Y.shape[1], 1)))
        poles = np.linalg.eigvals(F)
        poles = np.where(np.abs(poles.imag) > NEARLY_REAL, poles, poles.real)
        poles = poles / np.maximum(np.abs(poles) ** 2, 1) * STEADY_RADIUS
        shifts = np.concatenate([REAL_SHIFTS, poles[poles.imag > 0]])
        mu, I = shifts[:, None, None], np.eye(len(F))
        left = (F - mu * I) @ np.linalg.solve(I - mu.conj() * F, I[:, :1])
        paired = (F - mu.conj() * I) @ np.linalg.solve(I - mu * F, left)
        # What a step leaves of the residual; a pair counts as two steps.
        rates = np.where(
            shifts.imag, np.linalg.norm(paired, axis=(1, 2)), np.sum(np.abs(left) ** 2, axis=(1, 2))
        )
        if rates.min() > np.clip(np.sum(F[:, 0] ** 2) ** 4, 0.5, 0.95):  # no shift is worth its cost
            self._plain_steps = PLAIN_RUN
        if rates.min() > 0.95:  # Y must grow before it shrinks, and the best shift would be one that idles
            return complex(poles[np.argmax(np.abs(poles))])
        return complex(shifts[np.argmin(rates)])

    def _fitted(self, loop: ClosedLoop, y: Array) -> Array:
        """F on an orthonormal basis whose first vector is y."""
        self._recent = np.hstack([y, self._recent[:, :5]])
        basis = np.linalg.qr(np.hstack([self._recent, loop.times(y)]) / self._scale)[0]
        F: Array = basis.T @ (loop.times(basis * self._scale) / self._scale)
        return F


def shifted_step(shift: complex, signs: Array, G: Array) -> tuple[Array, Array, Array]:
    """N, and the next residual's factor (as a mixture of [Y, F Z]) and core, for M = diag(signs)."""
    t = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]] if shift.imag else [[shift.real]])
    rank, parts = len(signs), len(t)
    E, T = np.eye(rank, parts * rank), np.kron(t, np.eye(rank))
    known = (E.T * signs @ E + T.T @ G @ T).reshape(parts, rank, parts, rank).swapaxes(1, 2)
    X = np.linalg.solve(np.eye(parts**2) - np.kron(t.T, t.T), known.reshape(parts**2, -1))
    X = X.reshape(known.shape).swapaxes(1, 2).reshape(G.shape)
    # The next residual is [Y, F Z] (D - J N J') [Y, F Z]', with J = [E; T] and J' D^-1 J = N^-1.
    D = np.zeros((rank + len(G),) * 2)
    D[:rank, :rank], D[rank:, rank:] = np.diag(signs), np.linalg.inv(X + G)
    kernel = np.linalg.qr(np.vstack([E, T]), mode="complete")[0][:, len(G) :]
    return symmetric(np.linalg.inv(X)), D @ kernel, symmetric(np.linalg.inv(kernel.T @ D @ kernel))


def _inverse(stack: Complex) -> Complex:
    return 1 / stack if stack.shape[-1] == 1 else np.linalg.inv(stack)
