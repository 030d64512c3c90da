"""Better coordinates for stacks of small systems: scaled, and without hidden modes that do not decay.

Whether a mode is hidden must not depend on units. So each state is measured by its strongest path to the
output, and a mode counts as unseen only if, in those units, its paths cancel to within a tolerance. A mode that
is merely seen faintly stays. Unreached modes are the unseen modes of the transposed system.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import schur

from dpblocks.theory.arrays import EPS, Array, Mask, transposed
from dpblocks.theory.modes import hidden_modes

DECAYS_BELOW = 1 - 1e-13
MARGINAL_FROM = 1 - 1e-9  # where rounding may have put an eigenvalue of the unit circle
HARMLESS_GROWTH = 1e3
MOST_DOUBLINGS = 60


def spectral_norms(stack: NDArray[np.inexact]) -> Array:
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
    return transposed(np.linalg.qr(transposed(stack), mode="r"))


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
    """Each state scaled, without rounding, to be reached as strongly as it is seen; zero if it is not both."""
    reached, seen = _strengths(A, B, C)
    used = np.isfinite(reached + seen)[:, :, None]
    shift = np.where(used, (reached - seen)[:, :, None] / 2, 0).round().astype(np.intc)
    A = np.ldexp(A * used * transposed(used), transposed(shift) - shift)
    return A, np.ldexp(B * used, -shift), np.ldexp(C * transposed(used), transposed(shift))


def _visible_part(A: Array, B: Array, C: Array, tolerance: float, floor: float) -> Array:
    """Orthonormal columns, padded with zeros to a square, that leave out the hidden modes."""
    reached, seen = _strengths(A, B, C)
    used = np.flatnonzero(np.isfinite(reached + seen))
    Q = np.zeros_like(A)
    A, B, C, reached, seen = A[np.ix_(used, used)], B[used], C[:, used], reached[used], seen[used]
    boost = np.maximum(np.log2(floor) + (reached + seen).max() - reached - seen, 0)
    unseen = _unseen(A, C, np.exp2(np.round(seen + boost)), tolerance)
    unreached = _unseen(A.T, B.T, np.exp2(np.round(reached + boost)), tolerance)
    # A mode may be hidden both ways. The others are those whose left and right vectors meet.
    _, cosines, directions = np.linalg.svd(unreached.T @ unseen)
    only_unseen = unseen @ directions[int((cosines > tolerance).sum()) :].T
    hidden = np.hstack([unreached, only_unseen])
    kept = np.linalg.qr(hidden, mode="complete")[0][:, hidden.shape[1] :]
    Q[used, : kept.shape[1]] = kept
    return Q


def _unseen(A: Array, C: Array, units: Array, tolerance: float) -> Array:
    """An orthonormal basis of the unseen modes that do not decay, or of none if there is any doubt."""
    A, C = A * units[:, None] / units, C / units
    _, strengths, rows = np.linalg.svd(C, full_matrices=False)
    basis = hidden_modes(A, (strengths[:, None] * rows)[strengths > tolerance])
    moved = A @ basis
    leaks = (
        abs(moved - basis @ (basis.T @ moved)).max(initial=0) / abs(A).max(),
        abs(C @ basis).max(initial=0),
    )
    return np.linalg.qr(basis / units[:, None])[0] if max(leaks) <= tolerance else basis[:, :0]
