"""Terms of the Galerkin normal equations for marginal and unstable modes.

Let w_j be the filter's weight on y at lag j. The error's response to an agent's noise is e_j = e_(j-1) A - w_j C,
from e_0 = L - w_0 C. Along unstable modes it stays bounded only if

    L = sum over j of w_j C A^-j,   and then   e_j = sum over k > 0 of w_(j+k) C A^-k.

The first is a linear condition on w. The second lies in the basis as w does, so its cost is a quadratic form in w.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, against
from dpblocks.design.problem.scaling import ScaledProblem, unstable_agents
from dpblocks.theory.arrays import Array, Indices, ranges, starts
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SURELY_STABLE


@dataclass(frozen=True, eq=False)
class UnstableTerms:
    """The terms in the weights on the measurements `columns`. Below, a column is a place among these.

    `forms` (pair, function, function) is the quadratic term, for the `pairs` of columns that share an agent.
    `target` (function, row of L, column) is the linear term. The weights times `conditions`
    (function, column, mode) must be `wanted` (mode, row of L).
    """

    columns: Indices
    pairs: Indices
    forms: Array
    target: Array
    conditions: Array
    wanted: Array

    def correlations(self, weights: Array, multipliers: Array) -> Array:
        """What the forms and the conditions add to g. Its axes, and those of the weights, are the target's."""
        g: Array = (self.conditions @ multipliers).swapaxes(0, 1)
        np.subtract.at(g, self.pairs[0], self.forms @ np.moveaxis(weights, 2, 0)[self.pairs[1]])
        return np.moveaxis(g, 0, 2)


def split_unstable(scaled: ScaledProblem, basis: Basis) -> tuple[ScaledProblem, UnstableTerms | None]:
    """The scaled without its unstable modes, and their terms if it has any."""
    if not scaled.unstable.any():
        return scaled, None
    population, L = scaled.population, scaled.weights[0].copy()
    groups, found, agents, first = [], [], [], 0
    first_state = starts(population.states)
    for group in population.groups:
        A, C = group.A.copy(), group.C.copy()
        for i in np.flatnonzero(unstable_agents(group)):
            own = L[:, first_state[first + i] :][:, : A.shape[-1]]
            stable, terms = _terms(basis, A[0, i], C[0, i], group.W[0, i], own)
            A[0, i], C[0, i], own[:] = A[0, i] @ stable, C[0, i] @ stable, own @ stable
            found.append(terms)
            agents.append(first + i)
        groups.append(replace(group, A=A, C=C))
        first += len(group)
    columns = ranges(starts(population.measurements)[agents], population.measurements[agents])
    return replace(scaled, population=Population(tuple(groups)), weights=L[None]), _joined(found, columns)


def _terms(basis: Basis, A: Array, C: Array, W: Array, L: Array) -> tuple[Array, UnstableTerms]:
    """For one agent: the projector onto its stable modes, and the terms of its other modes."""
    from scipy.linalg import schur, solve_sylvester

    T, U, count = schur(A, sort=lambda x, y=0: np.hypot(abs(x), y) > SURELY_STABLE)
    modes, m, p = U[:, :count], len(basis), len(C)
    coupling = (
        solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if count < len(A) else None
    )
    share = modes.T if coupling is None else modes.T + coupling @ U[:, count:].T
    stable, inverse = np.eye(len(A)) - modes @ share, np.linalg.inv(T[:count, :count])

    def summed(E: Array, b: Array, A: Array, C: Array) -> Array:
        """The sum over k of E^k b times (C A^k)'."""
        return against(E, b, A.T[None], C.T[None])[..., 0, :, :]

    def flat(blocks: Array) -> Array:
        """As a matrix from the weights to the coefficients of the response, with axes (function, state, weight)."""
        return blocks.swapaxes(1, 2).reshape(m, len(A), m * p)

    growing = flat(share.T @ summed(basis.E.T, basis.E.T, inverse, C @ modes @ inverse))
    # The stable modes' response meets the others' only through its own part in the basis.
    fading = flat(summed(basis.E, np.eye(m), A @ stable, C @ stable))
    free, noisy = summed(basis.E, basis.b, A @ stable, L @ stable), W @ growing
    half = np.tensordot(growing / 2 - fading, noisy, ((0, 1), (0, 1)))
    forms = (half + half.T).reshape(m, p, m, p).transpose(1, 3, 0, 2).reshape(p * p, m, m)
    target = -np.tensordot(noisy, free, ((0, 1), (0, 1))).reshape(m, p, -1).swapaxes(1, 2)
    conditions = summed(basis.E, basis.b, inverse, C @ modes).swapaxes(1, 2)
    pairs = np.indices((p, p)).reshape(2, -1)
    return stable, UnstableTerms(np.arange(p), pairs, forms, target, conditions, (L @ modes).T)


def _joined(parts: list[UnstableTerms], columns: Indices) -> UnstableTerms:
    from scipy.linalg import block_diag

    first = starts(np.array([len(part.columns) for part in parts]))
    return UnstableTerms(
        columns,
        np.hstack([part.pairs + offset for part, offset in zip(parts, first, strict=True)]),
        np.concatenate([part.forms for part in parts]),
        np.concatenate([part.target for part in parts], axis=2),
        np.stack([block_diag(*blocks) for blocks in zip(*(part.conditions for part in parts), strict=True)]),
        np.vstack([part.wanted for part in parts]),
    )
