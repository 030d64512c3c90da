"""Gains of stacks of stable, time-invariant systems over all time: the H-infinity norm, and that from an impulse.

The H-infinity norm is found by level sets (Bruinsma and Steinbuch, 1990).
A level is a singular value of the frequency response exactly at the eigenvalues, on the unit circle, of a
symplectic pencil. If the gain exceeds the level anywhere, it does so midway between two neighbouring
crossings. So the level is raised to just above the best gain found, until no midpoint exceeds it.

No tolerance decides which eigenvalues are on the circle: the angles of all that are near it are tried, and a
false crossing only adds a trial. The pencil is formed in balanced coordinates, where it is well conditioned.
Gains are evaluated in the given coordinates, and a bound on the rounding in that is added.
"""

import numpy as np

from dpblocks.theory.arrays import Array, spectral_norms, transposed
from dpblocks.theory.systems.growth import spectral_radii
from dpblocks.theory.systems.minimal_realization import gramian_root
from dpblocks.theory.tolerances import EPS, PRODUCT_ROUNDING

GAP = 2e-9  # relative: how far a bound may lie above the true norm
MOST_LEVELS = 60
FEWEST_ANGLES = 16
NEAR_CIRCLE = 1e-3  # every eigenvalue this close to the unit circle is tried; rounding moves one far less
SHIFT = -0.4142  # any point well off the circle that is unlikely to be an eigenvalue


def hinf_norms(A: Array, B: Array, C: Array, D: Array) -> Array:
    """An upper bound on the largest gain over all frequencies of each system; inf if none is found."""
    small_A, small_B, small_C, hankel = _balanced(A, B, C)
    poles = np.linalg.eigvals(small_A)
    slowest = np.take_along_axis(poles, np.argsort(-abs(poles))[:, :FEWEST_ANGLES], axis=1)
    trials = np.hstack([np.tile([0, 1, np.pi], (len(A), 1)), abs(np.angle(slowest))])
    best, angle = _best_of(A, B, C, D, trials)
    # Both floors are below the norm. They keep the level positive and the pencil regular.
    level = np.maximum(best, np.maximum(spectral_norms(D), hankel / 2)) * (1 + GAP)
    open_ = np.flatnonzero((level > 0) & (hankel > 0) & np.isfinite(level))
    for _ in range(MOST_LEVELS):
        if not len(open_):
            break
        root = np.sqrt(level[open_, None, None])
        trials = _midpoints(small_A[open_], small_B[open_] / root, small_C[open_] / root, D[open_] / root**2)
        gain, at = _best_of(A[open_], B[open_], C[open_], D[open_], trials)
        higher = gain > level[open_] / (1 + GAP / 2)
        open_ = open_[higher]
        level[open_], angle[open_] = gain[higher] * (1 + GAP), at[higher]
    level[open_] = np.inf
    rounding = _rounding(A, B, C, angle)
    return np.where(np.isfinite(hankel), level + rounding, np.inf)


def _balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """Balanced A, B and C, without states below rounding, and the largest Hankel singular value."""
    reachable, observable = gramian_root(A, B), gramian_root(transposed(A), transposed(C))
    product = transposed(observable) @ reachable
    finite = np.isfinite(product).all(axis=(1, 2))
    product[~finite] = reachable[~finite] = observable[~finite] = 0
    U, values, Vt = np.linalg.svd(product, full_matrices=False)
    noise = 8 * EPS * (transposed(abs(observable)) @ abs(reachable)).max(axis=(1, 2))
    kept = values > np.maximum(noise, PRODUCT_ROUNDING * values[:, 0])[:, None]
    order = max(int(kept.sum(axis=1).max()), 1)
    weights = (kept / np.sqrt(np.where(kept, values, 1)))[:, None, :order]
    left = transposed(observable @ U[..., :order] * weights)
    right = reachable @ transposed(Vt[:, :order]) * weights
    # The bases are biorthogonal only to rounding, and what is left over would move a slow pole.
    left = np.linalg.solve(left @ right + np.eye(order) * ~kept[:, None, :order], left)
    return left @ A @ right, left @ B, C @ right, np.where(finite, values[:, 0], np.inf)


def _midpoints(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Angles between those at which a singular value of the response may cross 1."""
    count, n, m = B.shape
    Bt, Ct, Dt = transposed(B), transposed(C), transposed(D)
    x, costate, u = slice(0, n), slice(n, 2 * n), slice(2 * n, None)
    M, N = np.zeros((2, count, 2 * n + m, 2 * n + m))
    M[:, x, x], M[:, x, u], N[:, x, x] = A, B, np.eye(n)
    M[:, costate, x], M[:, costate, costate], M[:, costate, u] = -Ct @ C, np.eye(n), -Ct @ D
    M[:, u, x], M[:, u, u] = -Dt @ C, np.eye(m) - Dt @ D
    N[:, costate, costate], N[:, u, costate] = transposed(A), Bt
    inverses = np.linalg.eigvals(np.linalg.solve(M - SHIFT * N, N)[:, : 2 * n, : 2 * n])  # 1 / (z - SHIFT)
    with np.errstate(divide="ignore"):
        distance = abs(np.log(abs(1 + SHIFT * inverses)) - np.log(abs(inverses)))
    distance[inverses.imag < 0] = np.inf  # its conjugate stands for it
    angles = abs(np.angle((1 + SHIFT * inverses) * inverses.conj()))
    wanted = max(FEWEST_ANGLES, int((distance < NEAR_CIRCLE).sum(axis=1).max()))
    nearest = np.take_along_axis(angles, np.argsort(distance)[:, :wanted], axis=1)
    edges = np.sort(np.hstack([np.tile([0, np.pi], (count, 1)), nearest]))
    middles: Array = (edges[:, 1:] + edges[:, :-1]) / 2
    return middles


def _best_of(A: Array, B: Array, C: Array, D: Array, angles: Array) -> tuple[Array, Array]:
    """The largest gain among each system's row of angles, and its angle."""
    gains = np.empty_like(angles)
    for trial, z in enumerate(np.exp(1j * angles.T)):
        response = C @ np.linalg.solve(z[:, None, None] * np.eye(A.shape[1]) - A, B) + D
        gains[:, trial] = spectral_norms(response)
    where = np.arange(len(A)), gains.argmax(axis=1)
    return gains[where], angles[where]


def _rounding(A: Array, B: Array, C: Array, angle: Array) -> Array:
    """How far the response at this angle moves, to first order, when every entry is rounded."""
    identity = np.eye(A.shape[1])
    resolvent = np.linalg.inv(np.exp(1j * angle)[:, None, None] * identity - A)
    before, after = abs(resolvent @ B), abs(C @ resolvent)
    return EPS * spectral_norms(after @ (identity + abs(A)) @ before + abs(C) @ before + after @ abs(B))


def impulse_factors(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """S'B for each system of a stack, and for each of its columns a first-order bound on the rounding error.

    S S' is the observability Gramian, so the largest gain from an impulse is the spectral norm of [S'B; D].
    An error E in A changes the response by C (zI - A)^-1 E (zI - A)^-1 B. The first factor counts with its
    H-infinity norm, which is at most the H2 norm of (A / g, C) over sqrt(1 - g^2), for any g between the spectral
    radius and 1.
    """
    At, Ct, n = transposed(A), transposed(C), A.shape[-1]
    factors = transposed(gramian_root(At, Ct)) @ B
    g = np.maximum((1 + spectral_radii(A)) / 2, 1 - 0.5 / n)
    onward = _frobenius(gramian_root(At / g[:, None, None], Ct)) / np.sqrt(1 - g * g)
    lengths = np.hypot.reduce(B, axis=1)
    excited = _frobenius(gramian_root(A, B / np.where(lengths > 0, lengths, 1)[:, None]))
    return factors, (2 * EPS * onward * (1 + _frobenius(A)) * excited)[:, None] * lengths


def _frobenius(stack: Array) -> Array:
    norms: Array = np.hypot.reduce(stack.reshape(len(stack), -1), axis=1)
    return norms
