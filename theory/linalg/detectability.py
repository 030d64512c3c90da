"""Finds the undetectable modes of a pair (A, C), which are unobservable and not asymptotically stable.

It gives the Kalman decomposition that removes them. The states are first put in units that do not depend on the
given ones. A Schur form then isolates each cluster of eigenvalues on or outside the unit circle. A cluster grows
until its invariant subspace is well conditioned, which gathers the pieces into which rounding splits a defective
eigenvalue. Within a cluster a staircase shrinks the kernel of C until it is invariant, so that no rank is ever
decided on a long Krylov sequence. Applied to (A', B'), it finds the modes that are not stabilisable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpblocks.theory.arrays import Array, Mask, transposed, triangular_factor
from dpblocks.theory.tolerances import (
    EPS,
    FACTORIZATION_ROUNDING,
    ON_UNIT_CIRCLE,
    PRODUCT_ROUNDING,
    SOLVER_ROUNDING,
    SURELY_STABLE,
    TINY,
)

Complex: TypeAlias = NDArray[Any]

CLEAR_RANK = 3e-3  # the least relative singular value with which the quick Hautus test passes
LOOSEST_RANK = 1e-8  # a relative singular value above this always counts, however ill-conditioned the cluster
GROUNDING = 1e-9  # makes the Laplacian of the balancing problem invertible
# A cluster is complete when LAPACK's `trsen` gives it this conditioning and separation, or the rest is far off.
LEAST_CONDITIONING, LEAST_SEPARATION, FAR = 1e-5, 5e-7, 0.05
# The pieces of a split eigenvalue lie on a small circle, so their squared deviations from the mean sum to zero.
SPLIT_MOMENT, WIDEST_SPLIT = 1e-13, 0.02
SPLIT_RADIUS = 1e-4  # among several eigenvalues, those this close are pieces of one
SHOWN_DIGITS = 5


@dataclass(frozen=True, eq=False)
class Reduction:
    """A state split as x = lift z + undetectable h, with z = project x and h = coordinates x.

    The columns of `undetectable` span the undetectable subspace, which is invariant, so z evolves alone.
    `unit` is a natural size for each state.
    """

    undetectable: Array
    coordinates: Array
    lift: Array
    project: Array
    unit: Array

    @property
    def size(self) -> int:
        """How many modes are undetectable."""
        return int(self.undetectable.shape[1])

    def slack(self) -> Array:
        """A bound on the error of each entry of `undetectable`."""
        return np.where(self.undetectable != 0, SOLVER_ROUNDING * self.unit[:, None], 0.0)

    def seen_by(self, L: Array) -> Mask:
        """For each matrix of a stack, whether it depends on an undetectable mode."""
        return np.asarray((np.abs(L @ self.undetectable) > np.abs(L) @ self.slack()).any(axis=(-2, -1)))

    def kept_by(self, A: Array) -> Mask:
        """For each matrix of a stack, whether it leaves the undetectable subspace invariant."""
        bound = np.abs(self.project) @ np.abs(A) @ np.abs(self.undetectable)
        return np.asarray(
            (np.abs(self.project @ A @ self.undetectable) <= FACTORIZATION_ROUNDING * bound).all(
                axis=(-2, -1)
            )
        )

    def mode(self, A: Array, row: Array | None = None) -> tuple[complex, int]:
        """The largest undetectable eigenvalue (that `row` observes), and the state in which its mode is largest."""
        values, vectors = np.linalg.eig(clean_product(self.coordinates, A, self.undetectable))
        shapes = self.undetectable @ vectors
        seen = np.ones(len(values))
        if row is not None:
            seen = np.abs(row @ shapes) / np.maximum(np.abs(row) @ self.slack() @ np.abs(vectors), TINY**2)
        best = np.lexsort((seen, np.abs(values).round(6), seen > 1))[-1]
        return complex(values[best]), int(np.argmax(np.abs(shapes[:, best])))


def hidden_modes(A: ArrayLike, C: ArrayLike) -> Array:
    """An orthonormal basis, in columns, of the undetectable subspace."""
    A, C = (np.atleast_2d(np.asarray(matrix, dtype=np.float64)) for matrix in (A, C))
    undetectable = find_reduction(A, C).undetectable
    # Taking the large rows first keeps the small ones accurate.
    order = np.argsort(-np.abs(undetectable).max(axis=1, initial=0))
    basis: Array = np.linalg.qr(undetectable[order])[0][np.argsort(order)]
    return basis


def find_reduction(A: Array, C: Array, *, marginal_only: bool = False) -> Reduction:
    """Split off the undetectable modes, or only those of them that lie on the unit circle."""
    if not len(A) or plainly_detectable(A[None], C[None])[0]:
        return _reduction(np.zeros((len(A), 0)), np.ones(len(A)))
    unit, C = _natural_units(A, C[C.any(axis=1)])
    return _reduction(_undetectable_basis(A * unit / unit[:, None], C, marginal_only), unit)


def common_reduction(As: Sequence[Array], Cs: Sequence[Array]) -> Reduction:
    """The modes of the mean A that no C detects, if every A keeps their subspace; otherwise none."""
    found = find_reduction(np.mean(As, axis=0), np.unique(np.vstack(Cs), axis=0))
    if found.size and len(As) > 1 and not all(found.kept_by(A) for A in As):
        return _reduction(found.undetectable[:, :0], found.unit)
    return found


def plainly_detectable(A: Array, C: Array) -> Mask:
    """For each pair of two stacks, True if it is surely detectable. Quick, and False when in doubt."""
    size = A.shape[-1]
    if size == 1:
        return np.asarray((np.abs(A[:, 0, 0]) < 1 - ON_UNIT_CIRCLE) | C.any(axis=(1, 2)))
    if C.shape[1] >= size:  # rows that each see one state, and together all
        alone = np.count_nonzero(C, axis=2) == 1
        if ((C != 0) & alone[:, :, None]).any(axis=1).all():
            return np.ones(len(A), dtype=bool)
    values = np.linalg.eigvals(A)
    item, which = np.nonzero(np.abs(values) > SURELY_STABLE)
    plain = np.ones(len(A), dtype=bool)
    if len(item) and size <= 12:  # the Hautus test
        A, C = A[item], _unit_rows(C[item])
        weight = _visibility(A, C)
        weight = np.where(weight > 0, weight, 1)[:, None, :]
        shifted = A * transposed(weight) / weight - values[item, which, None, None] * np.eye(size)
        singular = np.linalg.svd(np.concatenate([shifted, _unit_rows(C / weight)], axis=1), compute_uv=False)
        item = item[singular[:, -1] <= CLEAR_RANK * np.maximum(singular[:, 0], 1)]
    plain[item] = False
    return plain


def clean_product(*factors: Array) -> Array:
    """A product of matrices or stacks, with exact zeros where its terms cancel to within rounding."""
    product, bound = factors[0], np.abs(factors[0])
    for factor in factors[1:]:
        product, bound = product @ factor, bound @ np.abs(factor)
    return np.where(np.abs(product) > PRODUCT_ROUNDING * bound, product, 0)


def describe(eigenvalue: complex) -> str:
    """An eigenvalue as a message gives it."""
    real = abs(eigenvalue.imag) < 10.0**-SHOWN_DIGITS * abs(eigenvalue)
    return f"{eigenvalue.real:.5g}" if real else f"{eigenvalue.real:.5g} +/- {abs(eigenvalue.imag):.5g}j"


def _reduction(basis: Array, unit: Array) -> Reduction:
    """The split for a basis in natural units. Echelon form keeps unrelated states separate."""
    size, count = basis.shape
    if not count:
        return Reduction(basis, basis.T, np.eye(size), np.eye(size), unit)
    from scipy.linalg import qr

    order = qr(basis.T, mode="r", pivoting=True)[1]
    pivots, others = np.sort(order[:count]), np.sort(order[count:])
    undetectable = np.linalg.solve(basis[pivots].T, basis.T).T
    undetectable[np.abs(undetectable) < FACTORIZATION_ROUNDING] = 0
    project = np.eye(size)[others]
    project[:, pivots] = -undetectable[others]
    lift = np.linalg.solve(project @ project.T, project).T
    coordinates = np.eye(size)[pivots] - lift[pivots] @ project
    return Reduction(
        undetectable * unit[:, None], coordinates / unit, lift * unit[:, None], project / unit, unit
    )


def _natural_units(A: Array, C: Array) -> tuple[Array, Array]:
    """Units in which every state is equally visible, and C in those units with rows of size 1."""
    size = len(A)
    links = np.zeros((size + len(C),) * 2)
    links[:size, :size], links[size:, :size] = np.abs(A), np.abs(C)
    np.fill_diagonal(links, 0)
    # Bringing the logarithms of all entries nearest to zero removes every trace of the given units.
    logs = np.log(links, out=np.zeros_like(links), where=links > 0)
    edges = (links > 0).astype(np.float64) + (links > 0).T
    laplacian = np.diag(edges.sum(axis=1) + GROUNDING) - edges
    unit = np.exp(np.linalg.solve(laplacian, logs.sum(axis=1) - logs.sum(axis=0)))[:size]
    weight = _visibility(A * unit / unit[:, None], _unit_rows(C * unit))
    seen = weight > 0
    unit[seen] /= weight[seen]
    unit[~seen] *= np.abs(A * unit / unit[:, None])[np.ix_(~seen, seen)].max(initial=0) or 1
    return unit, _unit_rows(C * unit)


def _visibility(A: Array, C: Array) -> Array:
    """How strongly each state reaches the output, by its best path; zero if by none."""
    links = np.abs(A) * (1 - np.eye(A.shape[-1]))
    cycles = np.sqrt((links * transposed(links)).max(axis=(-2, -1), keepdims=True))
    links /= np.maximum(cycles, 1)
    weight: Array = np.abs(C).max(axis=-2, initial=0)
    for step in range(A.shape[-1] - 1):
        carried = (weight[..., :, None] * links).max(axis=-2)
        grown = np.maximum(weight, carried) if step < 4 else np.where(weight > 0, weight, carried)
        if (grown == weight).all():
            break
        weight = grown
    return weight


def _unit_rows(C: Array) -> Array:
    largest = np.abs(C).max(axis=-1, keepdims=True)
    return C / np.where(largest > 0, largest, 1)


def _undetectable_basis(A: Array, C: Array, marginal_only: bool) -> Array:
    from scipy.linalg import rsf2csf, schur

    if len(C) > len(A):
        C = triangular_factor(C)
    T, U = schur(A)
    if np.diag(T, -1).any():
        T, U = rsf2csf(T, U)
    norm = max(float(np.abs(A).max()), 1.0)
    found = [np.zeros((len(A), 0))]
    for block, basis, separation in _clusters(T, U):
        tolerance = min(EPS * np.sqrt(len(A)) * (1000 + 100 * norm / separation), LOOSEST_RANK)
        kernel = _unobservable(block / norm, C @ basis, tolerance)
        if kernel.shape[1]:
            found.append(basis @ kernel @ _not_stable(kernel.conj().T @ block @ kernel, marginal_only))
    vectors = np.hstack(found)
    if not np.iscomplexobj(vectors) or not vectors.size:
        return vectors.real
    # Conjugate clusters span the same real subspace.
    real: Array = np.linalg.svd(np.hstack([vectors.real, vectors.imag]), full_matrices=False)[0]
    return real[:, : vectors.shape[1]]


def _clusters(T: Complex, U: Complex) -> Iterator[tuple[Complex, Complex, float]]:
    """For each cluster that may not be stable: A on its invariant subspace, a basis, and its separation."""
    from scipy.linalg import get_lapack_funcs

    reorder = get_lapack_funcs("trsen", (T,))
    values = np.diag(T)
    waiting = np.abs(values) > SURELY_STABLE
    found: list[tuple[Mask, tuple[Complex, Complex, float]]] = []
    while waiting.any():
        members, radius = np.arange(len(T)) == np.argmax(waiting), 1 - SURELY_STABLE
        while True:
            members, gap = _linked(values, members, radius)
            for earlier, _ in found:
                members = members | earlier if (members & earlier).any() else members
            count = int(members.sum())
            work = max(1, 2 * count * (len(T) - count))
            ordered, basis, *_, conditioning, separation, _ = reorder(
                members, T, U, job="B", lwork=work, **({} if np.iscomplexobj(T) else {"liwork": work})
            )
            if (conditioning > LEAST_CONDITIONING and separation > LEAST_SEPARATION) or gap > FAR:
                break
            radius = 2 * gap
        cluster = (ordered[:count, :count].copy(), basis[:, :count].copy(), min(separation, 1) + EPS)
        found = [entry for entry in found if not (entry[0] & members).any()] + [(members, cluster)]
        waiting &= ~members
    return (cluster for _, cluster in found)


def _linked(values: Complex, members: Mask, radius: float) -> tuple[Mask, float]:
    """The members and all that hops within the radius reach from them; and the distance to the rest."""
    distance, fresh = np.full(len(values), np.inf), members
    while fresh.any():
        distance = np.minimum(distance, np.abs(values[:, None] - np.unique(values[fresh])).min(axis=1))
        fresh = (distance <= radius) & ~members
        members = members | fresh
    return members, float(distance[~members].min(initial=np.inf))


def _unobservable(A: Complex, C: Complex, tolerance: float) -> Complex:
    """An orthonormal basis of the largest invariant subspace in the kernel of C."""
    basis, output = np.eye(len(A)), C
    while output.size:
        _, singular, right = np.linalg.svd(output)
        rank = int((singular > tolerance).sum())
        if not rank:
            break
        # A direction that was barely seen is known less well, and so is what drives it.
        tolerance = min(max(tolerance, 20 * EPS / singular[rank - 1]), LOOSEST_RANK)
        seen, basis = basis @ right[:rank].conj().T, basis @ right[rank:].conj().T
        output = seen.conj().T @ A @ basis
    return basis


def _not_stable(A: Complex, marginal_only: bool) -> Complex:
    """A basis of the modes that do not decay, judging a split eigenvalue by the mean of its pieces."""
    from scipy.linalg import get_lapack_funcs, schur

    T, U = schur(A, output="complex")
    values = np.diag(T)
    deviations = values - values.mean()
    moduli = np.full(len(A), abs(values.mean()))
    width = float(np.abs(deviations).max())
    if abs(np.sum(deviations**2)) > SPLIT_MOMENT * len(A) or width > WIDEST_SPLIT:  # more than one eigenvalue
        for index in range(len(A)):
            pieces, _ = _linked(values, np.arange(len(A)) == index, min(width / 10, SPLIT_RADIUS))
            moduli[index] = abs(values[pieces].mean())
    wanted = np.abs(moduli - 1) <= ON_UNIT_CIRCLE if marginal_only else moduli >= 1 - ON_UNIT_CIRCLE
    if wanted.all() or not wanted.any():
        return np.eye(len(A))[:, wanted]
    basis: Complex = get_lapack_funcs("trsen", (T,))(wanted, T, U, job="N")[1]
    return basis[:, : wanted.sum()]
