"""Removes the unobservable and uncontrollable modes that are not asymptotically stable, from stacks of small systems.

What is left has the same input-output map, and is stable if that map is, so that its norms can be computed.

The answer must not depend on the units of the states. So each state is scaled by its strongest path to the
output, and a mode counts as unobservable only if, in those units, its paths cancel to within a tolerance. A mode
that is only weakly observable stays. A candidate subspace is refined by Gauss-Newton steps, and is removed only if
its residuals then pass that test. Uncontrollable modes are the unobservable ones of the transposed system.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import schur

from dpblocks.theory.arrays import Array, Mask, narrowed, transposed
from dpblocks.theory.linalg.detectability import hidden_modes
from dpblocks.theory.systems.growth import HARMLESS_GROWTH, spectral_radii
from dpblocks.theory.tolerances import EPS, ON_UNIT_CIRCLE, SUMMABLE

MOST_SMITH_STEPS = 60
MOST_REFINEMENTS = 5
MOST_REFINEMENT_WORK = 1e9  # multiplications
LARGEST_ENTRY = 1e20  # entries past this leave no digits with which to judge a cancellation
# Ranks to try for the observability matrix. Each gives only a candidate, which must pass the strict test.
RANK_THRESHOLDS = (1e-8, 1e-6, 1e-4)
FARTHEST_CANDIDATE = 1e-2  # Gauss-Newton would not converge from a candidate this far off


def gramian_root(A: Array, B: Array) -> Array:
    """A square-root factor of each stable system's controllability Gramian, by Smith doubling; NaN if that fails."""
    if A.shape[1] > 2:  # squaring a triangle keeps its eigenvalues, however badly conditioned they are
        power, Z = (np.array(stack) for stack in zip(*map(schur, A), strict=True))
    else:
        power, Z = A, np.eye(A.shape[1])
    root = narrowed(transposed(Z) @ B)
    for _ in range(MOST_SMITH_STEPS):
        root, power = narrowed(np.concatenate([root, power @ root], axis=2)), power @ power
        if not (abs(power) > EPS).any():
            break
    return np.where((abs(power) <= EPS).all(axis=(1, 2), keepdims=True), Z @ root, np.nan)


def decaying_parts(
    A: Array, B: Array, C: Array, tolerance: float, *, negligible: float = 0, steps: int | None = None
) -> tuple[Array, Array, Array, Mask]:
    """A, B and C with the same responses, and whether each A is now stable. Removed states are left as zeros.

    A state may also be removed if it carries less than `negligible` times the response that another does.
    Given `steps`, modes that grow little in that time are not worth removing.
    """
    finite = np.isfinite(np.concatenate([A, B, transposed(C)], axis=2)).all(axis=(1, 2))
    A, B, C = equilibrated(*(np.where(finite[:, None, None], stack, 0) for stack in (A, B, C)))
    radius = spectral_radii(A)
    decays = (radius < SUMMABLE) & finite
    for i in np.flatnonzero(radius >= (HARMLESS_GROWTH ** (1 / steps) if steps else 1 - ON_UNIT_CIRCLE)):
        Q = _kept_directions(A[i], B[i], C[i], tolerance, negligible / tolerance)
        A[i], B[i], C[i] = Q.T @ A[i] @ Q, Q.T @ B[i], C[i] @ Q
        decays[i] = spectral_radii(A[i]) < SUMMABLE
    B[~finite] = C[~finite] = np.nan
    return A, B, C, decays


def _strengths(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Binary logarithms of the strongest path into each state from the input, and from it to the output."""
    links = np.log2(abs(A) / np.maximum(spectral_radii(abs(A)), 1)[..., None, None])  # so that no cycle gains

    def strongest(links: Array, direct: Array) -> Array:
        found: Array = np.log2(abs(direct).max(axis=-1, initial=0))
        for _ in range(A.shape[-1] - 1):
            longer = np.maximum(found, (links + found[..., None, :]).max(axis=-1))
            if not (longer > found + 0.1).any():
                break
            found = longer
        return found

    return strongest(links, B), strongest(transposed(links), transposed(C))


def equilibrated(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Each state scaled by a power of 2, to be as controllable as it is observable; zero if it is not both."""
    reached, seen = _strengths(A, B, C)
    used = np.isfinite(reached + seen)[:, :, None]
    shift = np.where(used, (reached - seen)[:, :, None] / 2, 0).round().astype(np.intc)
    A, B, C = A * used * used.mT, B * used, C * used.mT
    shift *= np.isfinite(np.ldexp(A, shift.mT - shift)).all(axis=(1, 2), keepdims=True)
    return np.ldexp(A, shift.mT - shift), np.ldexp(B, -shift), np.ldexp(C, shift.mT)


def _kept_directions(A: Array, B: Array, C: Array, tolerance: float, floor: float) -> Array:
    """Orthonormal columns, padded with zeros to a square, that leave out the modes to remove."""
    reached, seen = _strengths(A, B, C)
    used = np.flatnonzero(np.isfinite(reached + seen))
    Q = np.zeros_like(A)
    A, B, C, reached, seen = A[np.ix_(used, used)], B[used], C[:, used], reached[used], seen[used]
    boost = np.maximum(np.log2(floor) + (reached + seen).max(initial=-np.inf) - reached - seen, 0)
    kept = _complement(_removable(A, B, C, reached + boost, seen + boost, tolerance))
    Q[used, : kept.shape[1]] = kept
    return Q


def _removable(A: Array, B: Array, C: Array, reached: Array, seen: Array, tolerance: float) -> Array:
    """Independent directions to remove: unobservable ones, uncontrollable ones, or both."""
    unobservable, enough = _unobservable(A, C, np.exp2(seen.round()), tolerance)
    if enough:
        return unobservable
    uncontrollable, enough = _unobservable(A.T, B.T, np.exp2(reached.round()), tolerance)
    if enough:
        return uncontrollable
    # A mode that is both has left and right eigenvectors that are not orthogonal, and must go only once.
    _, cosines, directions = np.linalg.svd(uncontrollable.T @ unobservable)
    return np.hstack([uncontrollable, unobservable @ directions[int((cosines > tolerance).sum()) :].T])


def _unobservable(A: Array, C: Array, units: Array, tolerance: float) -> tuple[Array, bool]:
    """An orthonormal basis of unobservable modes, and whether all the other modes are asymptotically stable."""
    A, C = A * units[:, None] / units, C / units
    best = np.zeros((len(A), 0))
    if not (abs(np.vstack([A, C])) < LARGEST_ENTRY).all() or not units.max() < LARGEST_ENTRY**6 * units.min():
        return best, False
    fewest = _unstable_count(A)
    for guess in _candidates(A, C, tolerance):
        if (found := _confirmed(A, C, guess, tolerance)) is not None:
            basis, rest = found
            if (unstable := _unstable_count(rest.T @ A @ rest)) < fewest:
                best, fewest = basis, unstable
        if not fewest:
            break
    return np.linalg.qr(best / units[:, None]).Q, not fewest


def _unstable_count(A: Array) -> int:
    return int((abs(np.linalg.eigvals(A)) >= 1 - ON_UNIT_CIRCLE).sum())


def _candidates(A: Array, C: Array, tolerance: float) -> Iterator[Array]:
    """Candidates for the unobservable subspace. Near slow poles, Krylov spaces do better than eigenvectors."""
    for floor in (0, tolerance / 10):
        yield hidden_modes(*(np.where(abs(M) > floor, M, 0) for M in (A, C)))
    for threshold in (tolerance, *RANK_THRESHOLDS):
        seen, fresh = np.zeros((0, len(A))), C
        while len(fresh) and len(seen) < len(A):  # the span of C, CA, CAA and so on
            for _ in range(2):
                fresh = fresh - (fresh @ seen.T) @ seen
            _, strengths, directions = np.linalg.svd(fresh, full_matrices=False)
            directions = directions[strengths > threshold]
            seen, fresh = np.vstack([seen, directions]), directions @ A
        if len(seen) < len(A):
            yield _complement(seen.T)


def _complement(basis: Array) -> Array:
    return np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def _confirmed(A: Array, C: Array, basis: Array, tolerance: float) -> tuple[Array, Array] | None:
    """A basis near this one that is invariant and unobservable to within the tolerance, and its complement."""
    size, count = basis.shape
    for _ in range(MOST_REFINEMENTS if count else 0):
        basis, rest = np.hsplit(np.linalg.qr(basis, mode="complete").Q, [count])
        residuals = np.vstack([rest.T @ A @ basis, C @ basis])
        if abs(residuals).max() <= tolerance:
            return basis, rest
        if (
            abs(residuals).max() > FARTHEST_CANDIDATE
            or count == size
            or count * (size - count) ** 3 > MOST_REFINEMENT_WORK
        ):
            break
        # A Gauss-Newton step, which a Schur form of the unobservable block lets us take one column at a time.
        T, U = schur(basis.T @ A @ basis, output="complex")
        effect, shift = np.vstack([rest.T @ A @ rest, C @ rest]), np.eye(len(residuals), size - count)
        step, wanted = np.zeros((size - count, count), dtype=complex), -residuals @ U
        for j in range(count):
            target = wanted[:, j] + shift @ (step[:, :j] @ T[:j, j])
            step[:, j] = np.linalg.lstsq(effect - T[j, j] * shift, target)[0]
        basis = basis + rest @ (step @ U.conj().T).real
    return None
