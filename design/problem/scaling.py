"""A problem in the solvers' own units.

Measurements are scaled so that the privacy noise has variance 1 and each block of D may have norm 1. Each
agent's state is scaled so that a reference filter's error covariance is the identity, which removes the user's
units. Directions that are known exactly, or that neither the measurements nor the metric see, become zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.design.problem.block_diagonal import ColumnBlocks, Diagonal, times
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.premix import channels_of
from dpblocks.theory.arrays import Array, Mask, covariance_root, symmetric, transposed, triangular_factor
from dpblocks.theory.linalg.detectability import (
    NEARLY_LASTING,
    common_reduction,
    find_reduction,
    plainly_detectable,
)
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.linalg.riccati import diagonals, solve_riccati
from dpblocks.theory.population import Group, Population, joined

KNOWN = 1e-13  # an eigenvalue of a correlation matrix below this is rounding


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The first `blocks.columns` measurements are D's to mix. The rest reach the filter as they are.

    A choice D here is `D @ back` in the problem. `overlaps` is as in `Channels`. For each of D's columns,
    `lasting` tells whether it watches a mode that does not decay, and `spread` is the variance of its error.
    """

    population: Population
    weights: Array
    horizon: int | None
    blocks: ColumnBlocks
    back: Operator
    overlaps: list[Array] | None
    lasting: Mask
    spread: Array

    @property
    def states(self) -> int:
        return int(self.weights.shape[2])

    @property
    def measurements(self) -> int:
        return int(self.population.measurements.sum())

    def matrix(self, name: str, step: int = 0) -> Diagonal:
        return Diagonal([group.at(name, step) for group in self.population.groups])


def poles(group: Group) -> Array:
    """The eigenvalues of each agent's mean A, which are complex in general."""
    A = group.A.mean(axis=0)
    values: Array = A[:, 0] if A.shape[-1] == 1 else np.linalg.eigvals(A)
    return values


def lasting_agents(group: Group) -> Mask:
    """For each agent, whether it has a mode that does not decay."""
    return np.asarray((np.abs(poles(group)) > NEARLY_LASTING).any(axis=1))


def prepare(problem: Problem) -> ScaledProblem:
    """Raises ModeError if the metric sees a mode that does not decay and that no D can reveal."""
    coupled = any(part is not None for part in (problem.premix, problem.given, problem.coupling))
    population, blocks, back, overlaps = _coupled(problem) if coupled else _separate(problem)
    weights = np.broadcast_to(problem.weights[: problem.steps], (problem.steps, *problem.weights.shape[1:]))
    noise = np.sqrt(max(len(blocks), 1))  # between a row for each agent, and one row for all
    groups, scaled_weights, lasting, spread, first = [], [], [], [], 0
    for group in population.groups:
        count, size = len(group), group.A.shape[-1]
        own = weights[:, :, first : first + count * size]
        L = own.reshape(len(own), -1, count, size).swapaxes(1, 2)
        group = _without_idle_modes(group, L, problem.horizon, first)
        lasting.append(np.repeat(lasting_agents(group), group.C.shape[-2]))
        group, roots = _whitened(group, _reference(group, noise, problem.horizon))
        groups.append(group)
        scaled_weights.append(np.stack([times(*pair) for pair in zip(own, roots[:, None], strict=True)]))
        spread.append((diagonals(group.V) + (group.C**2).sum(axis=-1)).mean(axis=0).ravel())
        first += count * size
    L, free = np.concatenate(scaled_weights, axis=2), slice(blocks.columns)
    L = triangular_factor(L) if L.shape[1] > L.shape[2] else L
    watched, variances = np.concatenate(lasting)[free], np.concatenate(spread)[free]
    return ScaledProblem(
        Population(tuple(groups)), L, problem.horizon, blocks, back, overlaps, watched, variances
    )


def _separate(problem: Problem) -> tuple[Population, ColumnBlocks, Operator, None]:
    groups, units = [], []
    for group in problem.population.groups:
        group = _for_every_step(group, problem.steps)
        unit = group.C.any(axis=(0, 2, 3)) / group.rho  # an agent that reports nothing gets columns of zeros
        scale = unit[:, None, None] / problem.multiplier
        groups.append(replace(group, C=group.C * scale, V=group.V * scale**2))
        units.append(np.repeat(unit, group.C.shape[-2]))
    blocks = ColumnBlocks.of(problem.population.measurements)
    return joined(groups), blocks, Operator.diagonal(np.concatenate(units)), None


def _coupled(problem: Problem) -> tuple[Population, ColumnBlocks, Operator, list[Array] | None]:
    """The population as one agent, whose measurements are the channels and then what is given."""
    population, channels = problem.population, channels_of(problem)
    mix = channels.mix / np.repeat(population.rho, population.measurements) / problem.multiplier
    mix = mix if problem.given is None else np.vstack([mix, problem.given])
    A, C, W, V = (
        np.stack([problem.matrix(name, step).dense() for step in range(problem.distinct_steps)])[:, None]
        for name in "ACWV"
    )
    P0, size = problem.matrix("P0").dense()[None], A.shape[-1]
    one = Group(
        A, np.zeros((1, 1, size, 0)), mix @ C, W, mix @ V @ mix.T, P0, np.zeros((1, size)), np.ones(1)
    )
    whole = Population((_for_every_step(one, problem.steps),))
    return whole, ColumnBlocks.of(channels.sizes), Operator.of(channels.back), channels.overlaps


def _for_every_step(group: Group, steps: int) -> Group:
    return replace(group, **{name: np.stack([group.at(name, t) for t in range(steps)]) for name in "ACWV"})


def _without_idle_modes(group: Group, L: Array, horizon: int | None, first: int) -> Group:
    """Project away lasting modes that nothing sees and, in the steady state, marginal ones without noise."""
    A, W, P0 = group.A.copy(), group.W.copy(), group.P0.copy()
    for i in np.flatnonzero(~plainly_detectable(A.mean(axis=0), group.C[0])):
        seeing = [*group.C[:, i]] if horizon is None else [*group.C[:, i], *L[:, i]]
        hidden = common_reduction([*A[:, i]], seeing)
        if hidden.size and horizon is None and hidden.seen_by(L[0, i]):
            row = next(row for row in L[0, i] if hidden.seen_by(row[None]))
            eigenvalue, state = hidden.mode(A[0, i], row)
            raise ModeError("a mode is unseen", eigenvalue=eigenvalue, state=first + i * A.shape[-1] + state)
        P = hidden.lift @ hidden.project
        A[:, i], W[:, i], P0[i] = P @ A[:, i] @ P, P @ W[:, i] @ P.T, P @ P0[i] @ P.T
    if horizon is None:
        noise = transposed(covariance_root(W[0]))
        for i in np.flatnonzero(~plainly_detectable(transposed(A[0]), noise)):
            learnt = find_reduction(A[0, i].T, noise[i], marginal_only=True)
            A[0, i] = A[0, i] @ (learnt.lift @ learnt.project).T
    return replace(group, A=A, W=W, P0=P0)


def _reference(group: Group, noise: float, horizon: int | None) -> Array:
    """At each step, the error covariance of each agent's own filter, with this variance of added noise."""
    R = group.V + noise * np.eye(group.V.shape[-1])
    P = group.P0
    if horizon is None:
        P = solve_riccati(transposed(group.A[0]), transposed(group.C[0]), group.W[0], R[0])
    covariances = np.empty(group.A.shape)
    with np.errstate(all="ignore"):
        for t, (A, C, W) in enumerate(zip(group.A, group.C, group.W, strict=True)):
            K = transposed(np.linalg.solve(C @ P @ transposed(C) + R[t], C @ P))
            kept = np.eye(A.shape[-1]) - K @ C
            covariances[t] = symmetric(kept @ P @ transposed(kept) + K @ R[t] @ transposed(K))
            P = A @ covariances[t] @ transposed(A) + W
            if not np.isfinite(covariances[t]).all():
                cause = f"the error overflows at step {t}, whatever the aggregator"
                raise InputError(cause, cure="Shorten the horizon, or measure the modes that grow.")
    return covariances


def _whitened(group: Group, covariances: Array) -> tuple[Group, Array]:
    """The agents in states z, with x = root z, in which these covariances are projectors; and the roots."""
    spread = np.sqrt(np.maximum(diagonals(covariances), 0))[..., None]
    scale = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariances / scale / transposed(scale))
    size = np.sqrt(np.where(values > KNOWN, values, 0))[..., None, :]
    roots = scale * vectors * size
    inverses = transposed(vectors / scale / np.where(size > 0, size, np.inf))
    onward = np.concatenate([inverses[1:], inverses[-1:]])
    whitened = replace(
        group,
        A=onward @ group.A @ roots,
        C=group.C @ roots,
        W=symmetric(onward @ group.W @ transposed(onward)),
        P0=symmetric(inverses[0] @ group.P0 @ transposed(inverses[0])),
    )
    return whitened, roots
