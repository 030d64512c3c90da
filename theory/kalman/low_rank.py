"""Kalman filters for many agents that few channels couple, in time and memory linear in the agents.

Steady state. At the open-loop covariance of the agents, the residual of the Riccati equation has low rank,
and Chandrasekhar's recursion keeps it so while it shrinks. Its steps are shifted (see `low_rank_shifts`),
as in the ADI method, so that tens do the work of thousands.

Horizon. The covariance is the open-loop one less a term whose rank grows by the channels at each step, and
which is compressed whenever its width has doubled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import (
    EPS,
    Array,
    distinct,
    map_distinct,
    symmetric,
)
from dpblocks.theory.kalman.dense import reduced_steady
from dpblocks.theory.kalman.low_rank_covariance import (
    BlockPartition,
    Factored,
    Term,
    compressed,
    joined,
    symmetrised,
)
from dpblocks.theory.kalman.low_rank_shifts import ClosedLoop, Shifts, shifted_step
from dpblocks.theory.kalman.square_root import changed_channels, separating
from dpblocks.theory.kalman.types import (
    Checkpointed,
    FilterModel,
    Gains,
    Solution,
    UndetectableModes,
    precision_lost,
)
from dpblocks.theory.linalg.components import gather, scatter, without_low_rank
from dpblocks.theory.linalg.detectability import Reduction, common_reduction
from dpblocks.theory.linalg.operators import Base, Operator
from dpblocks.theory.linalg.riccati import RiccatiError, solve_lyapunov
from dpblocks.theory.tolerances import SOLVER_ROUNDING

MOST_STEPS = 20_000
NEGLIGIBLE = 1e-15  # an eigenvalue of a term, beside the variances; a few units in the last place
REDUNDANT = 1e-13  # an eigenvalue of the innovations' correlations that is rounding, for each channel
WORST_RESIDUAL = 1e-10  # of the Riccati equation; beyond it the dense solver is tried
KEPT_TERMS = 80_000_000  # entries of a steady covariance; 1,000 lightly damped oscillators need most of them


class _Model(NamedTuple):
    """A `FilterModel` in its partition: A is `blocks + left @ right`, but for `rows` at the border states.

    If some channels nearly repeat each other, C, V and `cross` are for the channels `change` times those.
    """

    partition: BlockPartition
    blocks: Base
    rows: Array
    left: Array
    right: Array
    C: Array
    W: Factored
    V: Array
    cross: Array | None
    change: Array | None

    def moved(self, columns: Array) -> Array:
        """A times the columns."""
        product: Array = self.blocks @ columns
        if len(self.right):
            product += self.left @ (self.right @ columns)
        product[self.partition.border] = self.rows @ columns
        return product

    def beyond_blocks(self, blocks: Base) -> Term:
        """What A P A' has beyond the blocks, for a P in the blocks."""
        across = blocks @ self.right.T
        partner = 2 * self.blocks @ across + self.left @ (self.right @ across)
        used = partner.any(axis=0)
        coupling = symmetrised(self.left[:, used], partner[:, used])
        return joined([self.partition.bordering(self.moved(blocks @ self.rows.T)), coupling])

    @property
    def border_outputs(self) -> Array:
        """All the ways in which the border states act on anything else."""
        return np.vstack([self.C, self.right])[:, self.partition.border]


class _Measured(NamedTuple):
    """What is learnt from a whitened innovation: its covariance with the state, and with the next state."""

    whitener: Array
    now: Array
    later: Array


def low_rank_steady(model: FilterModel, partition: BlockPartition) -> Solution:
    """The steady filter. RiccatiError if the recursion does not settle on an accurate one."""
    parted = _partitioned(model, partition)
    start, reduction, uncorrected = _starting_point(parted)
    parted = _deflated(parted, reduction)
    terms = _Terms(parted, start)
    prior = Factored(start.blocks, terms)
    measured = _checked(parted, prior, _scale(parted, start))
    updated = Factored(start.blocks, _Terms(parted, start, _negative(measured.now), terms.kept))
    gains, undetectable = [_gains(parted, measured)], _undetectable_modes(reduction, model, partition)
    return Solution(
        np.arange(1),
        gains,
        lambda _, is_prior: prior if is_prior else updated,
        undetectable,
        None,
        uncorrected,
    )


def low_rank_horizon(models: Sequence[FilterModel], P0: Operator, partition: BlockPartition) -> Solution:
    """The time-varying filter. InputError, naming the step, if it loses its precision.

    If undetectable modes are to blame, they are left out, and only a weight that sees them meets that error.
    """
    parted, border = map_distinct(lambda model: _partitioned(model, partition), models), partition.border
    try:
        return _recursion(parted, partition.covariance(P0))
    except InputError as error:
        lost, different = error, distinct(parted)
        split = common_reduction(
            [one.rows[:, border] for one in different], [one.border_outputs for one in different]
        )
        if not split.size:
            raise

    def whole(step: int, prior: bool) -> Factored:
        raise lost

    first = _deflated(parted[0]._replace(W=partition.covariance(P0)), split).W
    solution = _recursion(map_distinct(lambda model: _deflated(model, split), parted), first)
    return replace(solution, undetectable=_undetectable_modes(split, models[0], partition), whole=whole)


def _recursion(models: Sequence[_Model], P: Factored) -> Solution:
    def measure(step: int, prior: Factored) -> _Measured:
        return _measure(models[step], prior.times(models[step].C.T))

    def advance(step: int, prior: Factored) -> Factored:
        return _predicted(models[step], prior, measure(step, prior))

    def covariance(step: int, is_prior: bool) -> Factored:
        prior = priors[step]
        return (
            prior if is_prior else Factored(prior.blocks, (*prior.terms, _negative(measure(step, prior).now)))
        )

    priors = Checkpointed(advance, len(models), 20 * models[0].C.size)
    gains = []
    for step, model in enumerate(models):
        priors.record(step, P)
        measured = measure(step, P)
        rounding = EPS * measured.whitener**2 @ (model.C**2 @ P.sizes())
        if not rounding.max(initial=0) < SOLVER_ROUNDING:
            raise precision_lost(step)
        gains.append(_gains(model, measured))
        P = _predicted(model, P, measured)
    return Solution(np.arange(1), gains, covariance)


def _partitioned(model: FilterModel, partition: BlockPartition) -> _Model:
    cross = None if model.cross is None else model.cross.dense()
    W, C, V = partition.covariance(model.W), model.C.dense(), model.V.dense()
    std = np.sqrt(W.sizes())
    if (change := separating(C, V, np.where(std > 0, std, std.max() or 1))) is not None:
        C, V, cross = changed_channels(change, C, V, cross)
    return _Model(partition, *partition.dynamics(model.A), C, W, V, cross, change)


def _starting_point(model: _Model) -> tuple[Factored, Reduction, Array]:
    """A covariance to start from, and the undetectable modes, which it leaves out.

    The blocks start at their open-loop covariance, and the border states where they would be if the blocks
    were white noise.
    """
    partition, border = model.partition, model.partition.border
    A, W = without_low_rank(model.blocks), without_low_rank(model.W.blocks)
    stacks = [(solve_lyapunov(gather(A, s, s), gather(W, s, s)), s, s) for s in partition.blocks]
    blocks = sparse.csr_array(scatter(stacks, A.shape).base)
    noise = joined(model.W.terms)
    driven = noise.factor[border] * noise.signs @ noise.factor[border].T + model.rows @ blocks @ model.rows.T
    white = model.V + model.C @ blocks @ model.C.T
    # What acts on the blocks counts as measured, about as precisely as it is driven.
    sizes = model.right[:, border] ** 2 @ np.abs(np.diag(driven))
    white = block_diag(white, np.diag(np.where(sizes > 0, sizes, 1)))
    steady, reduction = reduced_steady(model.rows[:, border], model.border_outputs, driven, white)
    root = steady.prior[0]
    factor = np.zeros((partition.size, root.shape[1]))
    factor[border] = root
    uncorrected = np.zeros((*steady.uncorrected.shape[:2], partition.size))
    uncorrected[..., border] = steady.uncorrected
    return Factored(blocks, (Term(factor, np.ones(factor.shape[1])),)), reduction, uncorrected


def _deflated(model: _Model, reduction: Reduction) -> _Model:
    """The model with its undetectable modes deflated, so that nothing moves them. They all lie in the border."""
    if not reduction.size:
        return model
    deflation, border = reduction.lift @ reduction.project, model.partition.border
    noise, cross = joined(model.W.terms), None if model.cross is None else model.cross.copy()
    for columns in (noise.factor, cross):
        if columns is not None:
            columns[border] = deflation @ columns[border]
    return model._replace(rows=deflation @ model.rows, W=Factored(model.W.blocks, (noise,)), cross=cross)


def _undetectable_modes(
    reduction: Reduction, model: FilterModel, partition: BlockPartition
) -> UndetectableModes | None:
    border = partition.border
    return (
        UndetectableModes(reduction, gather(model.A, border[None], border[None]), border)
        if reduction.size
        else None
    )


@dataclass(eq=False)
class _Terms:
    """The terms of a steady covariance. If they are too many to keep, each reading runs the recursion again."""

    model: _Model
    start: Factored
    last: Term | None = None
    kept: list[Term] | None = None

    def __iter__(self) -> Iterator[Term]:
        if self.kept is None:
            found, entries = list[Term](), 0
            for term in chain(self.start.terms, _increments(self.model, self.start)):
                entries += term.factor.size
                found = [*found, term] if entries <= KEPT_TERMS else []
                yield term
            self.kept = found or None
        else:
            yield from self.kept
        if self.last:
            yield self.last


def _increments(model: _Model, start: Factored) -> Iterator[Term]:
    """What each step of the shifted recursion adds, until nothing is left of the residual."""
    scale, PC = _scale(model, start), start.times(model.C.T)
    measured = _measure(model, PC)
    undone = [Term(factor, -signs) for factor, signs in start.terms]
    factor, signs = joined([*_next_terms(model, start, measured), *undone])
    (Y, signs), norm = compressed(factor, np.diag(signs), scale)
    floor, loop, shifts = (
        NEGLIGIBLE * max(norm, 1),
        ClosedLoop(model.partition, model.blocks, model.rows, model.left, model.right, model.C),
        Shifts(scale),
    )
    for _ in range(MOST_STEPS):
        if not Y.size:
            return
        loop.close(measured.later @ measured.whitener)
        shift = shifts.choose(loop, Y)
        Z, FZ = loop.resolved(shift, Y)
        CZ = model.C @ Z
        white = measured.whitener @ CZ
        N, mixing, core = shifted_step(shift, signs, white.T @ white)
        values, vectors = np.linalg.eigh(N)
        yield Term(Z @ (vectors * np.sqrt(np.abs(values))), np.sign(values))
        (Y, signs), _ = compressed(Y @ mixing[: len(signs)] + FZ @ mixing[len(signs) :], core, scale, floor)
        PC += Z @ (N @ CZ.T)
        measured = _measure(model, PC)
    raise _unsettled()


def _scale(model: _Model, P: Factored) -> Array:
    """A positive scale for each state: roughly its standard deviation."""
    sizes, links = P.sizes() + model.W.sizes(), model.blocks.power(2)
    while True:
        carried = links @ sizes + model.left**2 @ (model.right**2 @ sizes)
        carried[model.partition.border] = model.rows**2 @ sizes
        filled = np.maximum(sizes, carried)
        if np.count_nonzero(filled) == np.count_nonzero(sizes):
            return np.sqrt(np.where(filled > 0, filled, 1))
        sizes = filled


def _measure(model: _Model, PC: Array) -> _Measured:
    S = symmetric(model.C @ PC + model.V)
    scale = np.sqrt(np.maximum(np.diag(S), 0))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(S * np.outer(inverse, inverse))
    kept = values > REDUNDANT * len(S)
    whitener = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T * inverse
    now = PC @ whitener.T
    later = model.moved(now)
    return _Measured(whitener, now, later if model.cross is None else later + model.cross @ whitener.T)


def _gains(model: _Model, measured: _Measured) -> Gains:
    whitener = measured.whitener if model.change is None else measured.whitener @ model.change
    noise_gain = None if model.cross is None else (model.cross @ measured.whitener.T @ whitener)[None]
    return Gains((measured.now @ whitener)[None], noise_gain, whitener[None])


def _negative(factor: Array) -> Term:
    return Term(factor, -np.ones(factor.shape[1]))


def _next_terms(model: _Model, P: Factored, measured: _Measured) -> list[Term]:
    """The terms of the next prior covariance, the oldest first."""
    moved = [Term(model.moved(factor), signs) for factor, signs in P.terms]
    return [*moved, joined([model.beyond_blocks(P.blocks), *model.W.terms, _negative(measured.later)])]


def _predicted(model: _Model, P: Factored, measured: _Measured) -> Factored:
    blocks = model.blocks @ P.blocks @ model.blocks.T + model.W.blocks
    oldest, *newer = _next_terms(model, P, measured)
    fresh = joined(newer)
    following = Factored(blocks, (oldest, fresh))
    if len(fresh.signs) <= max(len(oldest.signs), 16):
        return following
    factor, signs = joined(following.terms)
    sizes = following.sizes()
    term, _ = compressed(factor, np.diag(signs), np.sqrt(np.where(sizes > 0, sizes, 1)), NEGLIGIBLE)
    return Factored(blocks, (term,))


def _checked(model: _Model, P: Factored, scale: Array) -> _Measured:
    """The steady measurement, once the Riccati equation has been tried on two vectors, from P alone."""
    probes = np.random.default_rng(0).standard_normal((len(scale), 2)) / scale[:, None]
    back = model.blocks.T @ probes + model.rows.T @ probes[model.partition.border]
    back += model.right.T @ (model.left.T @ probes)
    try:
        with np.errstate(all="ignore"):
            now, earlier, PC = np.split(P.times(np.hstack([probes, back, model.C.T])), [2, 4], axis=1)
            measured = _measure(model, PC)
    except np.linalg.LinAlgError as error:
        raise _unsettled() from error
    following = model.moved(earlier) + model.W.times(probes) - measured.later @ (measured.later.T @ probes)
    size = np.linalg.norm(now / scale[:, None]) + np.sqrt(len(scale))
    if not np.linalg.norm((following - now) / scale[:, None]) <= WORST_RESIDUAL * size:
        raise _unsettled()
    return measured


def _unsettled() -> RiccatiError:
    return RiccatiError(
        "the low-rank Riccati recursion does not settle on an accurate solution",
        cure="Merge agents that are nearly alike, add measurement noise, or use a horizon.",
    )
