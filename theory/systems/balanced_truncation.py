"""The minimal realisation of a linear system: the fewest states that give the same outputs, to within rounding.

An ordered Schur form splits the system into a stable part and the rest. The stable part is cut down by
square-root balanced truncation, which drops only Hankel singular values at the level of rounding. The rest is
cut down by orthogonal staircase steps, to what is controllable and observable. The result is then checked
against the given system, which is returned as it is if they differ.
"""

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array, row_norms
from dpblocks.theory.systems.minimal_realization import equilibrated, gramian_root
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SAME_VALUE, SOLVER_ROUNDING, SURELY_STABLE

FASTEST_SPLIT = 0.99  # the split lies above this modulus; rounding moves even a sixfold pole at 1 by less
CHECKED_ANGLES = (0.0, 0.03, 0.4, 2.0)
CHECKED_RADIUS = 1.001  # times the largest modulus of a pole, or 1


class Realization(NamedTuple):
    """x(t+1) = A x + B u and y = C x. To keep the response to a first state, give it as a column of B."""

    A: Array
    B: Array
    C: Array


def minimal(system: Realization, *, continuous: bool = False) -> Realization:
    """The system with the fewest states; the very same one if it has none to spare."""
    if not len(system.A):
        return system
    if continuous:  # I + A / rate has the same controllable and observable subspaces as A
        rate = float(abs(np.linalg.eigvals(system.A)).max()) or 1.0
        A, B, C = minimal(system._replace(A=np.eye(len(system.A)) + system.A / rate))
        return Realization((A - np.eye(len(A))) * rate, B, C) if len(A) < len(system.A) else system
    from scipy.linalg import block_diag

    scaled, inputs, outputs = _in_natural_units(system)
    stable, others, radius = _split(scaled)
    parts = _truncated(stable), _dual(_controllable(_dual(_controllable(others))))
    A = block_diag(*(part.A for part in parts))
    B, C = np.vstack([part.B for part in parts]), np.hstack([part.C for part in parts])
    if len(A) < len(system.A) and _agree(scaled, Realization(A, B, C), radius):
        return Realization(A, B * inputs, C * outputs)
    return system


def _in_natural_units(system: Realization) -> tuple[Realization, Array, Array]:
    """The system with its states equilibrated and each input and output of size 1, and the sizes that these had."""
    A, B, C = system
    inputs, outputs = np.ones(B.shape[1]), np.ones((len(C), 1))
    for is_last in (False, False, True):
        by_input, by_output = (
            np.where(sizes > 0, sizes, 1) for sizes in (row_norms(B.T), row_norms(C)[:, None])
        )
        B, C, inputs, outputs = B / by_input, C / by_output, inputs * by_input, outputs * by_output
        if not is_last:
            with np.errstate(divide="ignore", invalid="ignore"):
                A, B, C = (stack[0] for stack in equilibrated(A[None], B[None], C[None]))
    return Realization(A, B, C), inputs, outputs


def _dual(system: Realization) -> Realization:
    return Realization(system.A.T, system.C.T, system.B.T)


def _split(system: Realization) -> tuple[Realization, Realization, float]:
    """A stable system and another, which add up to this one, and the spectral radius."""
    from scipy.linalg import schur, solve_sylvester

    moduli = abs(np.linalg.eigvals(system.A))
    # Splitting in the widest gap keeps together the pieces into which rounding breaks a repeated pole.
    edges = np.sort(
        [FASTEST_SPLIT, SURELY_STABLE, *moduli[(moduli > FASTEST_SPLIT) & (moduli < SURELY_STABLE)]]
    )
    widest = int(np.argmax(np.diff(edges)))
    border = edges[widest : widest + 2].mean()
    T, U, count = schur(system.A, sort=lambda re, im: np.hypot(re, im) < border)
    B, C, first, last = U.T @ system.B, system.C @ U, slice(count), slice(count, None)
    X = np.zeros((count, len(T) - count))
    if X.size:
        X = solve_sylvester(T[first, first], -T[last, last], -T[first, last])
    stable = Realization(T[first, first], B[first] - X @ B[last], C[:, first])
    return stable, Realization(T[last, last], B[last], C[:, last] + C[:, first] @ X), float(moduli.max())


def _truncated(system: Realization) -> Realization:
    """Balanced truncation of a stable system whose inputs and outputs have been scaled to size 1."""
    A, B, C = system
    if not len(A):
        return system
    reached, seen = gramian_root(A[None], B[None])[0], gramian_root(A.T[None], C.T[None])[0]
    if not np.isfinite(reached).all() or not np.isfinite(seen).all():
        return system
    left, values, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    kept = values > FACTORIZATION_ROUNDING * max(float(np.linalg.norm(abs(seen.T) @ abs(reached))), 1)
    forth = (seen @ left[:, kept] / np.sqrt(values[kept])).T
    back = reached @ right[kept].T / np.sqrt(values[kept])
    return Realization(forth @ A @ back, forth @ B, C @ back)


def _controllable(system: Realization) -> Realization:
    """The system restricted to the span of B, AB, AAB and so on."""
    A, B, C = system
    basis, fresh = np.zeros((len(A), 0)), B
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # once is not enough for orthogonality
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > SAME_VALUE]
        basis, fresh = np.hstack([basis, directions]), A @ directions
    return Realization(basis.T @ A @ basis, basis.T @ B, C @ basis) if basis.shape[1] < len(A) else system


def _agree(given: Realization, smaller: Realization, radius: float) -> bool:
    """Whether each entry of the transfer function is the same at some points just outside all the poles."""
    for z in CHECKED_RADIUS * max(radius, 1) * np.exp(1j * np.array(CHECKED_ANGLES)):
        X, Y = (np.linalg.solve(z * np.eye(len(A)) - A, B) for A, B, _ in (given, smaller))
        allowed = SOLVER_ROUNDING * abs(given.C) @ abs(X) + SAME_VALUE * np.linalg.norm(X, axis=0)
        if not (abs(given.C @ X - smaller.C @ Y) <= allowed).all():
            return False
    return True
