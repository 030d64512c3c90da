"""Rescales a problem for the solvers, so that the user's units have no effect on them.

Measurements are scaled so that the privacy noise has variance 1 and each block of D may have norm 1. Each
agent's state is scaled so that a reference filter's error covariance is the identity. Directions that are known
exactly, or that are unobservable and absent from the metric, become zero.

Throughout `design`, "unstable" means not asymptotically stable, so it includes modes on the unit circle.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.design.problem.block_diagonal import BlockDiagonal, ColumnBlocks, times
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.links import Link, Links, split_links
from dpblocks.design.problem.premix import channels_of
from dpblocks.theory.arrays import (
    Array,
    Indices,
    Mask,
    covariance_root,
    diagonals,
    label_rows,
    starts,
    symmetric,
    transposed,
    triangular_factor,
)
from dpblocks.theory.linalg.detectability import (
    common_reduction,
    find_reduction,
    plainly_detectable,
)
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.linalg.riccati import RiccatiError, joseph_update, solve_riccati
from dpblocks.theory.population import Group, Population, joined
from dpblocks.theory.tolerances import SURELY_STABLE, TINY

LEAST_CORRELATION_EIGENVALUE = 1e-13  # an eigenvalue of a correlation matrix below this is rounding
# The share of its typical variance that a coupled state gets as noise in the reference filter.
LEAST_NOISE = 1e-2


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """The first `blocks.columns` measurements are D's to mix. The rest reach the filter as they are.

    A choice D here is `D @ back` in the problem. `overlaps` is as in `MixedChannels`. For each of D's columns,
    `unstable` tells whether its agent is unstable, and `variances` gives the variance of its error.
    `links` holds what coupled agents add to the block-diagonal A, W and P0 of the population.
    """

    population: Population
    weights: Array
    horizon: int | None
    blocks: ColumnBlocks
    back: Operator
    overlaps: list[Array] | None
    unstable: Mask
    variances: Array
    links: Links = field(default_factory=dict)

    @property
    def states(self) -> int:
        return int(self.weights.shape[2])

    @property
    def measurements(self) -> int:
        return int(self.population.measurements.sum())

    def matrix(self, name: str, step: int = 0) -> BlockDiagonal:
        links = self.links.get(name)
        link = links[min(step, len(links) - 1)] if links else None
        return BlockDiagonal([group.at(name, step) for group in self.population.groups], link)


def poles(group: Group) -> Array:
    """The eigenvalues of each agent's mean A, which are complex in general."""
    A = group.A.mean(axis=0)
    values: Array = A[:, 0] if A.shape[-1] == 1 else np.linalg.eigvals(A)
    return values


def all_poles(population: Population) -> Array:
    return np.concatenate([poles(group).ravel() for group in population.groups])


def unstable_agents(group: Group) -> Mask:
    """For each agent, whether it has a mode that does not decay."""
    return np.asarray((np.abs(poles(group)) > SURELY_STABLE).any(axis=1))


def prepare(problem: Problem, *, with_links: bool = True) -> ScaledProblem:
    """The problem in the solvers' units. Raises ModeError if the metric has a mode that no D makes detectable."""
    if with_links and (split := split_links(problem)) is not None:
        with suppress(RiccatiError):  # an agent is detectable only through the others
            return _scaled(problem, *_separate(replace(problem, population=split[0])), split[1])
    return _scaled(problem, *(_separate(problem) if problem.is_independent else _coupled(problem)), {})


def _scaled(
    problem: Problem,
    population: Population,
    blocks: ColumnBlocks,
    back: Operator,
    overlaps: list[Array] | None,
    links: Links,
) -> ScaledProblem:
    floor = LEAST_NOISE * _typical_variances(problem) if links else None
    changes = []
    weights = np.broadcast_to(problem.weights[: problem.steps], (problem.steps, *problem.weights.shape[1:]))
    noise = np.sqrt(max(len(blocks), 1))  # between a row for each agent, and one row for all
    groups, scaled_weights, unstable, variances, first = [], [], [], [], 0
    for group in population.groups:
        count, size = len(group), group.A.shape[-1]
        own = weights[:, :, first : first + count * size]
        L = own.reshape(len(own), -1, count, size).swapaxes(1, 2)
        if floor is None:
            group = modelled = _without_idle_modes(group, L, problem.horizon, first)
        else:  # a state with no noise of its own may be driven by others, and must not be scaled to zero
            extra = floor[first : first + count * size].reshape(count, size, 1) * np.eye(size)
            modelled = replace(group, W=group.W + extra, P0=group.P0 + extra)
            if not group.C.size:  # a shared state, which may be unstable
                modelled = replace(modelled, A=0 * group.A)
        unstable.append(np.repeat(unstable_agents(group), group.C.shape[-2]))
        group, bases, inverses = _whitened(group, _reference(modelled, noise, problem.horizon))
        changes.append((bases, inverses))
        groups.append(group)
        scaled_weights.append(np.stack([times(*pair) for pair in zip(own, bases[:, None], strict=True)]))
        variances.append((diagonals(group.V) + (group.C**2).sum(axis=-1)).mean(axis=0).ravel())
        first += count * size
    L, free = np.concatenate(scaled_weights, axis=2), slice(blocks.columns)
    L = triangular_factor(L) if L.shape[1] > L.shape[2] else L
    by_column = np.concatenate(unstable)[free], np.concatenate(variances)[free]
    links = {name: _changed(name, own, changes) for name, own in links.items()}
    return ScaledProblem(
        Population(tuple(groups)), L, problem.horizon, blocks, back, overlaps, *by_column, links
    )


def _typical_variances(problem: Problem) -> Array:
    """A rough positive variance for each state of a coupled system, in its own units."""
    A, W = problem.matrix("A"), problem.matrix("W")
    variances = np.abs(W.base.diagonal() + np.einsum("ik,ki->i", W.left, W.right))
    while not variances.all():
        carried = A.base**2 @ variances + A.left**2 @ (A.right**2 @ variances)
        filled = carried if carried[variances == 0].any() else 1
        variances = np.where(variances > 0, variances, filled)
    return np.asarray(variances)


def _changed(name: str, links: list[Link], changes: list[tuple[Array, Array]]) -> list[Link]:
    """The links of A, W or P0 in the scaled states, given each group's T and its inverse at every step."""
    steps, changed = len(changes[0][0]), []
    for step in range(1 if name == "P0" else steps):
        left, right = links[min(step, len(links) - 1)]
        onward = [
            transposed(inverses[0 if name == "P0" else min(step + 1, steps - 1)]) for _, inverses in changes
        ]
        before = [bases[step] for bases, _ in changes] if name == "A" else onward
        changed.append(Link(times(left.T, onward).T, times(right, before)))
    return changed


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
    mix = channels.mix / population.channel_rho / problem.multiplier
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
    """Project away undetectable modes and, in the steady state, marginal ones that no noise drives."""
    A, W, P0 = group.A.copy(), group.W.copy(), group.P0.copy()
    for alike in _doubtful(A, group.C):
        for agents in [alike] if horizon is None else alike[:, None]:
            i = agents[0]
            seeing = [*group.C[:, i]] if horizon is None else [*group.C[:, i], *L[:, i]]
            reduction = common_reduction([*A[:, i]], seeing)
            if reduction.size and horizon is None and (seen := reduction.seen_by(L[0, agents])).any():
                i = agents[seen.argmax()]
                eigenvalue, state = reduction.mode(
                    A[0, i], L[0, i, reduction.seen_by(L[0, i, :, None]).argmax()]
                )
                state += first + int(i) * A.shape[-1]
                raise ModeError("a mode is undetectable", eigenvalue=eigenvalue, state=state)
            P = reduction.lift @ reduction.project
            A[:, agents] = P @ A[:, agents] @ P
            W[:, agents] = P @ W[:, agents] @ P.T
            P0[agents] = P @ P0[agents] @ P.T
    if horizon is None:
        noise = transposed(covariance_root(W))
        noise = noise / np.maximum(np.abs(noise).max(axis=-1, keepdims=True), TINY)  # only its range matters
        for agents in _doubtful(transposed(A), noise):
            learnt = find_reduction(A[0, agents[0]].T, noise[0, agents[0]], marginal_only=True)
            A[0, agents] = A[0, agents] @ (learnt.lift @ learnt.project).T
    return replace(group, A=A, W=W, P0=P0)


def _doubtful(A: Array, C: Array) -> list[Indices]:
    """The agents that may not be detectable, in sets that have the same A and C at every step."""
    labels = label_rows(np.hstack([np.moveaxis(stack, 1, 0).reshape(A.shape[1], -1) for stack in (A, C)]))
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    order, begins = np.argsort(labels, kind="stable"), starts(counts)
    doubtful = np.flatnonzero(~plainly_detectable(A[:, first].mean(axis=0), C[0, first]))
    return [order[begins[label] :][: counts[label]] for label in doubtful]


def _reference(group: Group, noise: float, horizon: int | None) -> Array:
    """At each step, the error covariance of each agent's own filter, with this variance of added noise."""
    R = group.V + noise * np.eye(group.V.shape[-1])
    P = group.P0
    if horizon is None:
        P = solve_riccati(transposed(group.A[0]), transposed(group.C[0]), group.W[0], R[0])
    covariances = np.empty(group.A.shape)
    with np.errstate(all="ignore"):
        for t, (A, C, W) in enumerate(zip(group.A, group.C, group.W, strict=True)):
            covariances[t] = joseph_update(P, C, R[t])[1]
            P = A @ covariances[t] @ transposed(A) + W
            if not np.isfinite(covariances[t]).all():
                cause = f"the error overflows at step {t}, whatever the aggregator"
                raise InputError(cause, cure="Shorten the horizon, or measure the modes that grow.")
    return covariances


def _whitened(group: Group, covariances: Array) -> tuple[Group, Array, Array]:
    """The agents in states z, with x = T z, in which these covariances are projectors; the T, and their inverses."""
    std = np.sqrt(np.maximum(diagonals(covariances), 0))[..., None]
    scale = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(covariances / scale / transposed(scale))
    size = np.sqrt(np.where(values > LEAST_CORRELATION_EIGENVALUE, values, 0))[..., None, :]
    bases = scale * vectors * size
    inverses = transposed(vectors / scale / np.where(size > 0, size, np.inf))
    onward = np.concatenate([inverses[1:], inverses[-1:]])
    whitened = replace(
        group,
        A=onward @ group.A @ bases,
        C=group.C @ bases,
        W=symmetric(onward @ group.W @ transposed(onward)),
        P0=symmetric(inverses[0] @ group.P0 @ transposed(inverses[0])),
    )
    return whitened, bases, inverses
