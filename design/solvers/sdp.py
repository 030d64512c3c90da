"""The paper's semidefinite programme, in a smaller form that inverts neither W nor V.

In scaled units the unknowns are M = D'D, the information Pi <= (V + M^-1)^-1 that a measurement gives, and
the information Omega of the updated estimate. Both of the paper's inequalities compare quadratic forms:

    e' Pi e <= v'v + (e + V^1/2 v)' M (e + V^1/2 v),
    s' (Omega_next - C' Pi C) s <= x' Omega x + w'w,   where s = A x + W^1/2 w.

Each is written in coordinates that keep its entries near 1, whatever the sizes of V and W.
"""

import warnings
from contextlib import suppress
from threading import Thread
from typing import Any

import numpy as np
from scipy import sparse

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.design.gradients.objective import Hyperplane
from dpblocks.design.problem.block_diagonal import BlockDiagonal, spectral
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.scaling import ScaledProblem
from dpblocks.design.solvers.dual_bound import BOUND_ROUNDING, LEAST_MULTIPLIER
from dpblocks.theory.arrays import Array, covariance_root, diagonals, symmetric, transposed
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING

MOST_SDP_COST = 6e11  # reached by about 57 scalar agents, which take some minutes and gigabytes
COST_OF_A_STEP = 3e8
POLL_SECONDS = 0.2


def refuse_if_large(problem: Problem, cure: str) -> None:
    states, measurements = problem.states, int(problem.population.measurements.sum())
    channels = problem.channels + (0 if problem.given is None else len(problem.given))
    varying = problem.steps if any(len(group.V) > 1 for group in problem.population.groups) else 1
    cost = (
        problem.steps * (8.0 * states**6 + COST_OF_A_STEP)
        + varying * 8.0 * min(channels, 2 * measurements) ** 6
    )
    if cost > MOST_SDP_COST:
        steps = "" if problem.horizon is None else f", over {problem.steps:,} steps"
        sizes = f"{states:,} states and {measurements:,} measurements{steps}"
        raise InputError(f"too large for the SDP: the distinct agents have {sizes}", cure=cure)


def solve_sdp(scaled: ScaledProblem) -> tuple[Array, float]:
    """A factor D of the solver's M, and the optimum that it reports. Neither has been checked."""
    import cvxpy as cp

    M = cp.Variable((scaled.blocks.columns,) * 2, symmetric=True)
    constraints = [M >> 0, *_limits(scaled, M)]
    steps, unit = len(scaled.weights), float(np.sum(scaled.weights**2))
    Omegas = [cp.Variable((scaled.states,) * 2, symmetric=True) for _ in range(steps)]
    informations: dict[bytes, Any] = {}
    total = 0
    for t, (Omega, L) in enumerate(zip(Omegas, scaled.weights / np.sqrt(unit), strict=True)):
        V = scaled.matrix("V", t)
        cosine = _sparse([spectral(block, lambda v: (1 + np.maximum(v, 0)) ** -0.5) for block in V.stacks])
        if (key := V.dense.tobytes()) not in informations:
            informations[key] = cp.Variable(V.shape, symmetric=True)
            constraints.append(_measurement(M, informations[key], V, cosine))
        seen = cosine @ _sparse(scaled.matrix("C", t).stacks)
        predicted = Omega - seen.T @ informations[key] @ seen
        if t == 0 and scaled.horizon is not None:
            prior = [np.asarray(np.linalg.inv(P0 + _known(P0)), float) for P0 in scaled.matrix("P0").stacks]
            constraints.append(BlockDiagonal(prior).dense - predicted >> 0)
        else:
            constraints.append(_prediction(scaled, max(t - 1, 0), Omegas[t - 1], predicted))
        X = cp.Variable((len(L), len(L)), symmetric=True)
        constraints.append(cp.bmat([[X, L], [L.T, Omega]]) >> 0)
        total += cp.trace(X)
    reported = _solved(total, constraints) * unit / steps
    values, vectors = np.linalg.eigh(M.value)
    kept = values >= FACTORIZATION_ROUNDING * values[-1]
    return (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T, reported


def overlapping_bound(hyperplane: Hyperplane, overlaps: list[Array]) -> float:
    """The bound of `dual_bound.py` under overlapping constraints, where Y >= G becomes the sum of E_i Y_i E_i' >= G."""
    import cvxpy as cp

    hyperplane = hyperplane.on_first(len(overlaps[0]))
    G = hyperplane.factor.T @ hyperplane.factor
    unit = float(np.trace(G)) or 1.0
    Ys = [cp.Variable((E.shape[1],) * 2, symmetric=True) for E in overlaps]
    covered = cp.sum([E @ Y @ E.T for E, Y in zip(overlaps, Ys, strict=True)])
    _solved(sum(map(cp.trace, Ys)), [covered - G / unit >> 0, *(Y >> 0 for Y in Ys)])
    found = [spectral(Y.value, lambda y: np.maximum(y, 0) + LEAST_MULTIPLIER) for Y in Ys]
    cover = sum(E @ Y @ E.T for E, Y in zip(overlaps, found, strict=True))
    scale = np.linalg.eigvalsh(hyperplane.factor @ np.linalg.solve(cover, hyperplane.factor.T))[-1]
    return max(hyperplane.offset - float(scale * sum(map(np.trace, found))) * (1 + 10 * BOUND_ROUNDING), 0.0)


def _limits(scaled: ScaledProblem, M: Any) -> list[Any]:
    if scaled.overlaps is None:
        sizes = [size for count, size in scaled.blocks.runs for _ in range(count)]
        overlaps = np.split(np.eye(M.shape[0]), np.cumsum(sizes)[:-1], axis=1)
    else:
        overlaps = scaled.overlaps
    return [E.T @ M @ E << np.eye(E.shape[1]) for E in overlaps]


def _measurement(M: Any, information: Any, V: BlockDiagonal, cosine: Any) -> Any:
    """The first inequality, turned by the angle whose tan is V^1/2. Pi is cosine information cosine."""
    sine = _sparse([spectral(block, lambda v: np.sqrt(np.abs(v) / (1 + np.abs(v)))) for block in V.stacks])
    size, free = V.shape[0], M.shape[0]
    turned, first = sparse.hstack([cosine, sine], format="csr")[:free], sparse.eye_array(size, 2 * size)
    return np.eye(2 * size) + turned.T @ (M - np.eye(free)) @ turned - first.T @ information @ first >> 0


def _prediction(scaled: ScaledProblem, step: int, Omega: Any, predicted: Any) -> Any:
    """The second inequality, with (x, w) written as s and a part that leaves s unchanged."""
    changes = []
    for A, W in zip(scaled.matrix("A", step).stacks, scaled.matrix("W", step).stacks, strict=True):
        B = np.concatenate([A, covariance_root(W + _known(A @ transposed(A) + W))], axis=2)
        left, values, right = np.linalg.svd(B)
        size = A.shape[-1]
        inverse = transposed(right[:, :size]) / values[:, None] @ transposed(left)
        changes.append((inverse, transposed(right[:, size:])))
    x, w = (
        sparse.hstack(
            [
                _sparse([np.split(part, 2, axis=1)[half] for part in parts])
                for parts in zip(*changes, strict=True)
            ]
        )
        for half in (0, 1)
    )
    first = sparse.eye_array(scaled.states, 2 * scaled.states)
    return x.T @ Omega @ x + (w.T @ w).toarray() - first.T @ predicted @ first >> 0


def _known(covariance: Array) -> Array:
    """Noise for the states that are known exactly, whose information would be unbounded. They are unobservable."""
    return np.eye(covariance.shape[-1]) * (diagonals(symmetric(covariance)) < 0.5)[:, None]


def _sparse(stacks: Any) -> Any:
    return sparse.csr_array(BlockDiagonal(stacks).dense)


def _solved(objective: Any, constraints: list[Any]) -> float:
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective), constraints)

    def work() -> None:
        with suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, max_threads=1, accept_unknown=True)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the answer is checked, so the solver's own doubts add nothing
        worker = Thread(target=work, daemon=True)  # Clarabel is deaf to Ctrl-C, and this thread is not
        worker.start()
        while worker.is_alive():
            worker.join(POLL_SECONDS)
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise DpblocksError("the SDP solver failed on this problem", cure="Use the direct solver.")
    return float(problem.value)
