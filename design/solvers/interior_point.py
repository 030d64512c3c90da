"""A primal-dual interior-point method for the design problem in the space of the filter's responses.

Agent i has a matrix w_i (size x channels) that costs c_i + (w_i - a_i)' S_i^-1 (w_i - a_i). The problem is

    minimise   Tr(Z) + the sum of these costs,   subject to   w_i w_i' <= Z   for every agent.

Any matrices g_i, with Y_i > 0 and sum of g_i Y_i^-1 g_i' <= I, prove that the optimum is at least

    the sum of   c_i + 2 <g_i, a_i> - g_i' S_i g_i - Tr(Y_i).

For given Z and Y, the best g_i is (S_i + Z kron Y_i^-1)^-1 a_i. What is left is convex in Z and concave in Y,
and Newton's method follows the central path to its saddle point. Each Y_i is eliminated on its own, so a step
is linear in the agents, and its linear system has one unknown for each entry of Z.

Shared disturbances add the energy of an error e = t - sum of C_i' w_i. Its multiplier is e itself: it moves a_i
to a_i + S_i C_i e, and is one more variable in which the problem is concave.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dpblocks.design.gradients.responses import CHUNK, Costs
from dpblocks.design.problem.block_diagonal import eigen, spectral
from dpblocks.theory.arrays import Array, symmetric, transposed
from dpblocks.theory.tolerances import TINY

MOST_NEWTON_STEPS = 80
MOST_IDLE_STEPS = 8  # steps without a smaller gap, after which rounding has taken over
CENTERING = 0.15  # each step aims at this share of the duality gap
TO_BOUNDARY = 0.9  # the share of the way to a singular matrix that a step may go


class Point:
    """Z and Y, with the g and w that are best for them, and the bounds on the optimum that these prove."""

    def __init__(self, costs: Costs, Z: Array, Y: Array) -> None:
        self.Z, self.Y, self.inverse_Y = Z, Y, spectral(Y, np.reciprocal)
        shape, S, C = costs.centers.shape, costs.compliances, costs.couplings
        a = costs.centers.reshape(len(S), -1, 1)
        coupled = (Z[:, None, :, None] * self.inverse_Y[:, None, :, None, :]).reshape(S.shape)
        self.K = _inverse(S + coupled)
        self.moves = self.K @ (S @ C)  # of g, with e
        self.stiffness = symmetric(np.eye(C.shape[2]) + _summed(C, coupled @ self.moves))
        g = self.K @ a
        error = np.linalg.solve(self.stiffness, costs.target - _summed(C, coupled @ g)[:, 0])
        g += (self.moves @ error)[..., None]
        self.u = g.reshape(shape) @ self.inverse_Y
        self.w = Z @ self.u
        self.loads = symmetric(transposed(self.u) @ self.w)  # w' Z^-1 w, which must be at most I
        self.gram = symmetric(np.tensordot(self.u, g.reshape(shape), ((0, 2), (0, 2))))  # which must be too
        prices = g - (C @ error)[..., None]
        excess = max(float(np.vdot(prices, S @ prices)), 0.0) + float(error @ error)
        self.upper = costs.least + excess + float(np.trace(Z) * eigen(self.loads)[0].max())
        paid = excess + float(np.linalg.eigvalsh(self.gram)[-1] * np.einsum("ijj->", Y))
        # The dual bound, with all multipliers scaled by the best common factor.
        self.lower = costs.least + float(np.vdot(prices, a) + error @ costs.target) ** 2 / paid

    @cached_property
    def D(self) -> Array:
        """The d_i = Z^-1/2 w_i, as (agent, row, channel), scaled so that the largest has norm 1."""
        D: Array = spectral(self.Z, np.sqrt) @ self.u / np.sqrt(eigen(self.loads)[0].max())
        return D


def saddle_point(costs: Costs, tolerance: float, tick: Callable[[], None] = lambda: None) -> Point:
    """The point of least duality gap found, once that is within this share of the optimum."""
    count, size, channels = costs.centers.shape
    scale = float(np.max(np.sum(costs.centers**2, axis=(1, 2))))
    if costs.target.size:  # an agent may matter only for what it tells of the shared disturbances
        scale = max(
            scale, float(costs.target @ costs.target) / max(float(np.sum(costs.couplings**2)), TINY) / count
        )
    X, R = np.eye(size), np.tile(np.eye(channels), (count, 1, 1))  # the slacks of the two constraints
    best = point = Point(costs, scale * X, R * scale * size / count / channels)
    target, idle = np.inf, 0
    for _ in range(MOST_NEWTON_STEPS):
        tick()
        if best.upper - best.lower <= tolerance * best.upper or idle == MOST_IDLE_STEPS:
            break
        now = (np.vdot(point.Z, X) + np.vdot(point.Y, R)) / 2
        target = min(target, CENTERING * max(now, (point.upper - point.lower) / 2))
        try:
            point, X, R = _advanced(costs, point, X, R, target)
        except np.linalg.LinAlgError:
            break
        best, idle = (point, 0) if point.upper - point.lower < best.upper - best.lower else (best, idle + 1)
    return best


def _advanced(costs: Costs, point: Point, X: Array, R: Array, target: float) -> tuple[Point, Array, Array]:
    """One damped Newton step towards Tr(Z X) = sum of Tr(Y R) = target."""
    count, size, channels = point.u.shape
    inverse_Z = spectral(point.Z, np.reciprocal)
    center_X, center_R = target / size * inverse_Z, target / count / channels * point.inverse_Y
    dZ, dY = _newton(point, X, R, inverse_Z, center_X, center_R)
    dX = center_X - X - symmetric(X @ dZ @ inverse_Z)
    dR = center_R - R - symmetric(R @ dY @ point.inverse_Y)
    along = min(_room(point.Z, dZ).min(), 1)
    each = np.minimum(_room(point.Y, dY), along)[:, None, None]
    moved = Point(costs, point.Z + along * dZ, point.Y + each * dY)
    return moved, X + _room(X, dX) * dX, R + _room(R, dR)[:, None, None] * dR


def _newton(
    point: Point, X: Array, R: Array, inverse_Z: Array, center_X: Array, center_R: Array
) -> tuple[Array, Array]:
    """The Newton direction. dZ enters agent i only through dZ u_i, and dY_i through its coordinates."""
    from scipy.linalg import cho_factor, cho_solve

    u, K, (count, size, channels) = point.u, point.K, point.u.shape
    units = _symmetric_units(channels)
    turned = units @ point.inverse_Y[:, None]
    J, U = (
        transposed(part.reshape(count, len(units), -1))
        for part in (point.w[:, None] @ turned, u[:, None] @ units)
    )
    KJ = K @ J
    cross = U - 2 * KJ
    curvature = np.einsum("ikab,lbc,ica->ikl", turned, units, 2 * point.loads + R) - 2 * transposed(J) @ KJ
    inverse = _inverse(symmetric(curvature))
    gradient = np.einsum("kab,iab->ik", units, point.loads - np.eye(channels) + center_R)[..., None]
    carried = cross @ inverse
    known = point.gram - np.eye(size) + center_X
    known -= symmetric(np.tensordot((carried @ gradient).reshape(u.shape), u, ((0, 2), (0, 2))))

    rows, columns = np.triu_indices(size)
    hessian = np.multiply.outer(X[rows, columns], inverse_Z.ravel()) / 2
    hessian += np.multiply.outer(inverse_Z[rows, columns], X.ravel()) / 2
    stride = max(1, CHUNK // K[0].size)
    for part in (slice(first, first + stride) for first in range(0, count, stride)):
        own = 2 * K[part] + carried[part] @ transposed(cross[part])
        own = own.reshape(-1, size, channels, size, channels).transpose(0, 2, 4, 1, 3)[..., rows, columns]
        vectors = transposed(u[part])
        outer = vectors[:, :, None, :, None] * vectors[:, None, :, None, :]
        hessian += own.reshape(-1, len(rows)).T @ outer.reshape(-1, size**2)
    # Eliminate the shared error, which meets both dZ and every dY.
    with_Y = 2 * transposed(J) @ point.moves
    with_Z = (carried @ with_Y - 2 * point.moves).reshape(*u.shape, len(point.stiffness))
    with_Z = np.tensordot(u, with_Z, ((0, 2), (0, 2)))
    with_Z = with_Z[rows, columns] + with_Z[columns, rows]
    stiffness = 2 * point.stiffness - _summed(with_Y, inverse @ with_Y)
    response = np.linalg.solve(stiffness, np.hstack([with_Z.T, _summed(with_Y, inverse @ gradient)]))
    matrix = _packed(hessian.reshape(-1, size, size)) + with_Z @ response[:, :-1]
    step = cho_solve(
        cho_factor(matrix, check_finite=False),
        2 * known[rows, columns] - with_Z @ response[:, -1],
        check_finite=False,
    )
    dZ = np.zeros((size, size))
    dZ[rows, columns] = step
    dZ += dZ.T
    gradient += (
        transposed(cross) @ (dZ @ u).reshape(count, -1, 1) + with_Y @ (response @ np.append(step, 1))[:, None]
    )
    return dZ, np.tensordot((inverse @ gradient)[..., 0], units, 1)


def _packed(upper: Array) -> Array:
    """The matrix of the form dZ[a, c] T[a, b, c, d] dZ[b, d], in the coordinates of `_symmetric_units`.

    `upper` holds T[a, b] for a <= b, and T[b, a] is its transpose.
    """
    size = upper.shape[-1]
    rows, columns = np.triu_indices(size)
    T = np.empty((size,) * 4)
    T[columns, rows], T[rows, columns] = transposed(upper), upper
    T = T[rows, :, columns] + T[columns, :, rows]
    packed: Array = T[:, rows, columns] + T[:, columns, rows]
    return packed


def _symmetric_units(size: int) -> Array:
    """A basis of the symmetric matrices: e_a e_b' + e_b e_a', for a <= b."""
    units = np.eye(size**2).reshape((size,) * 4)[np.triu_indices(size)]
    return units + transposed(units)


def _room(matrix: Array, change: Array) -> Array:
    """The longest step, up to 1, that leaves each matrix safely positive definite."""
    scale = spectral(matrix, lambda values: values**-0.5)
    fall = -eigen(scale @ change @ scale)[0][..., 0]
    return TO_BOUNDARY / np.maximum(fall, TO_BOUNDARY)


def _summed(left: Array, right: Array) -> Array:
    """The sum over the agents of left' right."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))


def _inverse(stack: Array) -> Array:
    return 1 / stack if stack.shape[-1] == 1 else np.asarray(np.linalg.inv(stack), np.float64)
