"""Better coordinates for stacks of small systems: scaled, and without hidden modes that do not decay.

Whether a mode is hidden must not depend on units. So each state is measured by its strongest path to the
output, and a mode counts as unseen only if, in those units, its paths cancel to within a tolerance. A mode
that is merely seen faintly stays. A subspace is guessed, polished, and left out only if its residuals then
pass that test. Unreached modes are the unseen modes of the transposed system.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from dpblocks.theory.arrays import EPS, Array, Mask, transposed, triangular_factor
from dpblocks.theory.linalg.detectability import hidden_modes

DECAYS_BELOW = 1 - 1e-13
MARGINAL_FROM = 1 - 1e-9  # where rounding may have put an eigenvalue of the unit circle
HARMLESS_GROWTH = 1e3
MOST_DOUBLINGS = 60
MOST_POLISHES = 5
WIDEST = 1e20  # entries past this leave no digits with which to judge a cancellation


def spectral_norms(stack: NDArray[Any]) -> Array:
    """The 2-norm of each matrix of a stack; inf where an entry is not finite."""
    scale = abs(stack).max(axis=(1, 2), initial=0)
    usable = (scale > 0) & np.isfinite(scale)
    unit = np.where(usable[:, None, None], stack, 0) / np.where(usable, scale, 1)[:, None, None]
    if min(stack.shape[1:]) <= 1:
        squares = (abs(unit) ** 2).sum(axis=(1, 2))
    else:
        adjoint = np.swapaxes(unit, 1, 2).conj()
        gram = adjoint @ unit if stack.shape[1] > stack.shape[2] else unit @ adjoint
        squares = np.linalg.eigvalsh(gram)[:, -1]
    return np.where(np.isfinite(scale), np.where(usable, scale, 0) * np.sqrt(squares), np.inf)


def narrowed(stack: Array) -> Array:
    """S with S S' equal to G G' for each G of a stack, and no more columns than rows."""
    if stack.shape[-1] <= stack.shape[-2]:
        return stack
    if stack.shape[-2] == 1:
        lengths: Array = np.hypot.reduce(stack, axis=-1, keepdims=True)
        return lengths
    return np.swapaxes(triangular_factor(transposed(stack)), -1, -2)


def gramian_root(A: Array, B: Array) -> Array:
    """S with S S' = A S S' A' + B B' for each stable system of a stack, by doubling; NaN if that fails."""
    if A.shape[1] > 2:  # squaring a triangle keeps its eigenvalues, however badly conditioned they are
        power, Z = (np.array(stack) for stack in zip(*map(schur, A), strict=True))
    else:
        power, Z = A, np.eye(A.shape[1])
    root = narrowed(transposed(Z) @ B)
    for _ in range(MOST_DOUBLINGS):
        root, power = narrowed(np.concatenate([root, power @ root], axis=2)), power @ power
        if not (abs(power) > EPS).any():
            break
    return np.where((abs(power) <= EPS).all(axis=(1, 2), keepdims=True), Z @ root, np.nan)


def decaying_parts(
    A: Array, B: Array, C: Array, tolerance: float, *, negligible: float = 0, steps: int | None = None
) -> tuple[Array, Array, Array, Mask]:
    """A, B and C with the same responses, and whether each A is now stable. Removed states are left as zeros.

    A state also counts as hidden if it carries less than `negligible` of the response that another does.
    Given `steps`, modes that grow little in that time are not worth removing.
    """
    finite = np.isfinite(np.concatenate([A, B, transposed(C)], axis=2)).all(axis=(1, 2))
    A, B, C = _scaled(*(np.where(finite[:, None, None], stack, 0) for stack in (A, B, C)))
    radius = _radius(A)
    decays = (radius < DECAYS_BELOW) & finite
    for i in np.flatnonzero(radius >= (HARMLESS_GROWTH ** (1 / steps) if steps else MARGINAL_FROM)):
        Q = _visible_part(A[i], B[i], C[i], tolerance, negligible / tolerance)
        A[i], B[i], C[i] = Q.T @ A[i] @ Q, Q.T @ B[i], C[i] @ Q
        decays[i] = _radius(A[i]) < DECAYS_BELOW
    B[~finite] = C[~finite] = np.nan
    return A, B, C, decays


def _radius(A: Array) -> Array:
    radius: Array = abs(np.linalg.eigvals(A)).max(axis=-1, initial=0)
    return radius


def _strengths(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Binary logarithms of the strongest path into each state from the input, and from it to the output."""
    links = np.log2(abs(A) / np.maximum(_radius(abs(A)), 1)[..., None, None])  # so that no cycle gains

    def strongest(links: Array, direct: Array) -> Array:
        found: Array = np.log2(abs(direct).max(axis=-1, initial=0))
        for _ in range(A.shape[-1] - 1):
            longer = np.maximum(found, (links + found[..., None, :]).max(axis=-1))
            if not (longer > found + 0.1).any():
                break
            found = longer
        return found

    return strongest(links, B), strongest(transposed(links), transposed(C))


def _scaled(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Each state scaled exactly, to be reached as strongly as it is seen; zero if it is not both."""
    reached, seen = _strengths(A, B, C)
    used = np.isfinite(reached + seen)[:, :, None]
    shift = np.where(used, (reached - seen)[:, :, None] / 2, 0).round().astype(np.intc)
    A, B, C = A * used * used.mT, B * used, C * used.mT
    shift *= np.isfinite(np.ldexp(A, shift.mT - shift)).all(axis=(1, 2), keepdims=True)
    return np.ldexp(A, shift.mT - shift), np.ldexp(B, -shift), np.ldexp(C, shift.mT)


def _visible_part(A: Array, B: Array, C: Array, tolerance: float, floor: float) -> Array:
    """Orthonormal columns, padded with zeros to a square, that leave out the hidden modes."""
    reached, seen = _strengths(A, B, C)
    used = np.flatnonzero(np.isfinite(reached + seen))
    Q = np.zeros_like(A)
    A, B, C, reached, seen = A[np.ix_(used, used)], B[used], C[:, used], reached[used], seen[used]
    boost = np.maximum(np.log2(floor) + (reached + seen).max(initial=-np.inf) - reached - seen, 0)
    kept = _complement(_hidden(A, B, C, reached + boost, seen + boost, tolerance))
    Q[used, : kept.shape[1]] = kept
    return Q


def _hidden(A: Array, B: Array, C: Array, reached: Array, seen: Array, tolerance: float) -> Array:
    """Independent directions to leave out."""
    unseen, enough = _unseen(A, C, np.exp2(seen.round()), tolerance)
    if enough:
        return unseen
    unreached, enough = _unseen(A.T, B.T, np.exp2(reached.round()), tolerance)
    if enough:
        return unreached
    # A mode that is hidden both ways has left and right vectors that meet, and must go only once.
    _, cosines, directions = np.linalg.svd(unreached.T @ unseen)
    return np.hstack([unreached, unseen @ directions[int((cosines > tolerance).sum()) :].T])


def _unseen(A: Array, C: Array, units: Array, tolerance: float) -> tuple[Array, bool]:
    """An orthonormal basis of unseen modes, and whether all that do not decay are among them."""
    A, C = A * units[:, None] / units, C / units
    best = np.zeros((len(A), 0))
    if not (abs(np.vstack([A, C])) < WIDEST).all() or not units.max() < WIDEST**6 * units.min():
        return best, False
    fewest = _lasting(A)
    for guess in _guesses(A, C, tolerance):
        if (found := _confirmed(A, C, guess, tolerance)) is not None:
            basis, rest = found
            if (lasting := _lasting(rest.T @ A @ rest)) < fewest:
                best, fewest = basis, lasting
        if not fewest:
            break
    return np.linalg.qr(best / units[:, None]).Q, not fewest


def _lasting(A: Array) -> int:
    return int((abs(np.linalg.eigvals(A)) >= MARGINAL_FROM).sum())


def _guesses(A: Array, C: Array, tolerance: float) -> Iterator[Array]:
    """Bases that may be unseen. Beside the poles of a slow filter, spans do better than eigenvectors."""
    for crumb in (0, tolerance / 10):
        yield hidden_modes(*(np.where(abs(M) > crumb, M, 0) for M in (A, C)))
    for threshold in (tolerance, 1e-8, 1e-6, 1e-4):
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
    """A basis near this one that is invariant and unseen to within the tolerance, and its complement."""
    size, count = basis.shape
    for _ in range(MOST_POLISHES if count else 0):
        basis, rest = np.hsplit(np.linalg.qr(basis, mode="complete").Q, [count])
        leaks = np.vstack([rest.T @ A @ basis, C @ basis])
        if abs(leaks).max() <= tolerance:
            return basis, rest
        if abs(leaks).max() > 1e-2 or count == size or count * (size - count) ** 3 > 1e9:
            break
        # A Gauss-Newton step, which a Schur form of the hidden block lets us take one column at a time.
        T, U = schur(basis.T @ A @ basis, output="complex")
        effect, shift = np.vstack([rest.T @ A @ rest, C @ rest]), np.eye(len(leaks), size - count)
        step, wanted = np.zeros((size - count, count), dtype=complex), -leaks @ U
        for j in range(count):
            target = wanted[:, j] + shift @ (step[:, :j] @ T[:j, j])
            step[:, j] = np.linalg.lstsq(effect - T[j, j] * shift, target)[0]
        basis = basis + rest @ (step @ U.conj().T).real
    return None
