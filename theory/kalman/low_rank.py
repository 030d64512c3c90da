"""Kalman filters for many agents that few channels couple, in time and memory linear in the agents.

Steady state. At the open-loop covariance of the agents, the residual of the Riccati equation has low rank,
and Chandrasekhar's recursion keeps it so while it shrinks. Its steps are shifted (see `shifts`), so that tens
do the work of thousands.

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
    Hidden,
    Solution,
    precision_lost,
)
from dpblocks.theory.linalg.components import gather, scatter, without_low_rank
from dpblocks.theory.linalg.detectability import Reduction, common_reduction
from dpblocks.theory.linalg.operators import Base, Operator
from dpblocks.theory.linalg.riccati import RiccatiError, solve_lyapunov

MOST_STEPS = 20_000
KEPT_TERMS = 80_000_000  # entries of a steady covariance; 1,000 lightly damped oscillators need most of them


class _Model(NamedTuple):
    """A `FilterModel` in its layout: A is `blocks + left @ right`, but for `rows` at the states apart.

    If some channels nearly repeat each other, C, V and `cross` are for the channels `change` times those.
    """

    layout: BlockPartition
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
        product[self.layout.apart] = self.rows @ columns
        return product

    def border(self, blocks: Base) -> Term:
        """What A P A' has beyond the blocks, for a P in the blocks."""
        across = blocks @ self.right.T
        partner = 2 * self.blocks @ across + self.left @ (self.right @ across)
        used = partner.any(axis=0)
        coupling = symmetrised(self.left[:, used], partner[:, used])
        return joined([self.layout.bordering(self.moved(blocks @ self.rows.T)), coupling])

    @property
    def border_outputs(self) -> Array:
        """All the ways in which the states apart act on anything else."""
        return np.vstack([self.C, self.right])[:, self.layout.apart]


class _Measured(NamedTuple):
    """What is learnt from a whitened innovation: its covariance with the state, and with the next state."""

    whitener: Array
    now: Array
    later: Array


def low_rank_steady(model: FilterModel, layout: BlockPartition) -> Solution:
    """The steady filter. RiccatiError if the recursion does not settle on an accurate one."""
    laid = _laid_out(model, layout)
    start, reduction, uncorrected = _starting_point(laid)
    laid = _stilled(laid, reduction)
    terms = _Terms(laid, start)
    prior = Factored(start.blocks, terms)
    measured = _checked(laid, prior, _spread(laid, start))
    updated = Factored(start.blocks, _Terms(laid, start, _negative(measured.now), terms.kept))
    gains, hidden = [_gains(laid, measured)], _hidden(reduction, model, layout)
    return Solution(
        np.arange(1), gains, lambda _, is_prior: prior if is_prior else updated, hidden, None, uncorrected
    )


def low_rank_horizon(models: Sequence[FilterModel], P0: Operator, layout: BlockPartition) -> Solution:
    """The time-varying filter. InputError, naming the step, if it loses its precision.

    If hidden modes are to blame, they are left out, and only a weight that sees them meets that error.
    """
    laid, apart = map_distinct(lambda model: _laid_out(model, layout), models), layout.apart
    try:
        return _recursion(laid, layout.covariance(P0))
    except InputError as error:
        lost, different = error, distinct(laid)
        split = common_reduction(
            [one.rows[:, apart] for one in different], [one.border_outputs for one in different]
        )
        if not split.size:
            raise

    def whole(step: int, prior: bool) -> Factored:
        raise lost

    first = _stilled(laid[0]._replace(W=layout.covariance(P0)), split).W
    solution = _recursion(map_distinct(lambda model: _stilled(model, split), laid), first)
    return replace(solution, hidden=_hidden(split, models[0], layout), whole=whole)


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
        if not rounding.max(initial=0) < 1e-7:
            raise precision_lost(step)
        gains.append(_gains(model, measured))
        P = _predicted(model, P, measured)
    return Solution(np.arange(1), gains, covariance)


def _laid_out(model: FilterModel, layout: BlockPartition) -> _Model:
    cross = None if model.cross is None else model.cross.dense()
    W, C, V = layout.covariance(model.W), model.C.dense(), model.V.dense()
    std = np.sqrt(W.sizes())
    if (change := separating(C, V, np.where(std > 0, std, std.max() or 1))) is not None:
        C, V, cross = changed_channels(change, C, V, cross)
    return _Model(layout, *layout.dynamics(model.A), C, W, V, cross, change)


def _starting_point(model: _Model) -> tuple[Factored, Reduction, Array]:
    """A covariance to start from, and the hidden modes, which it leaves out.

    The blocks start at their open-loop covariance, and the states apart where they would be if the blocks
    were white noise.
    """
    layout, apart = model.layout, model.layout.apart
    A, W = without_low_rank(model.blocks), without_low_rank(model.W.blocks)
    stacks = [(solve_lyapunov(gather(A, s, s), gather(W, s, s)), s, s) for s in layout.blocks]
    blocks = sparse.csr_array(scatter(stacks, A.shape).base)
    noise = joined(model.W.terms)
    driven = noise.factor[apart] * noise.signs @ noise.factor[apart].T + model.rows @ blocks @ model.rows.T
    white = model.V + model.C @ blocks @ model.C.T
    # What acts on the blocks counts as measured, about as precisely as it is driven.
    sizes = model.right[:, apart] ** 2 @ np.abs(np.diag(driven))
    white = block_diag(white, np.diag(np.where(sizes > 0, sizes, 1)))
    steady, reduction = reduced_steady(model.rows[:, apart], model.border_outputs, driven, white)
    root = steady.prior[0]
    factor = np.zeros((layout.size, root.shape[1]))
    factor[apart] = root
    uncorrected = np.zeros((*steady.uncorrected.shape[:2], layout.size))
    uncorrected[..., apart] = steady.uncorrected
    return Factored(blocks, (Term(factor, np.ones(factor.shape[1])),)), reduction, uncorrected


def _stilled(model: _Model, reduction: Reduction) -> _Model:
    """The model in which nothing moves the hidden modes, which all lie in the states apart."""
    if not reduction.size:
        return model
    still, apart = reduction.lift @ reduction.project, model.layout.apart
    noise, cross = joined(model.W.terms), None if model.cross is None else model.cross.copy()
    for columns in (noise.factor, cross):
        if columns is not None:
            columns[apart] = still @ columns[apart]
    return model._replace(rows=still @ model.rows, W=Factored(model.W.blocks, (noise,)), cross=cross)


def _hidden(reduction: Reduction, model: FilterModel, layout: BlockPartition) -> Hidden | None:
    apart = layout.apart
    return Hidden(reduction, gather(model.A, apart[None], apart[None]), apart) if reduction.size else None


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
    spread, PC = _spread(model, start), start.times(model.C.T)
    measured = _measure(model, PC)
    undone = [Term(factor, -signs) for factor, signs in start.terms]
    factor, signs = joined([*_next_terms(model, start, measured), *undone])
    (Y, signs), norm = compressed(factor, np.diag(signs), spread)
    floor, loop, shifts = (
        1e-15 * max(norm, 1),
        ClosedLoop(model.layout, model.blocks, model.rows, model.left, model.right, model.C),
        Shifts(spread),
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
        (Y, signs), _ = compressed(Y @ mixing[: len(signs)] + FZ @ mixing[len(signs) :], core, spread, floor)
        PC += Z @ (N @ CZ.T)
        measured = _measure(model, PC)
    raise _unsettled()


def _spread(model: _Model, P: Factored) -> Array:
    """A positive size for each state, in its own units."""
    sizes, links = P.sizes() + model.W.sizes(), model.blocks.power(2)
    while True:
        carried = links @ sizes + model.left**2 @ (model.right**2 @ sizes)
        carried[model.layout.apart] = model.rows**2 @ sizes
        filled = np.maximum(sizes, carried)
        if np.count_nonzero(filled) == np.count_nonzero(sizes):
            return np.sqrt(np.where(filled > 0, filled, 1))
        sizes = filled


def _measure(model: _Model, PC: Array) -> _Measured:
    S = symmetric(model.C @ PC + model.V)
    spread = np.sqrt(np.maximum(np.diag(S), 0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(S * np.outer(inverse, inverse))
    kept = values > 1e-13 * len(S)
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
    return [*moved, joined([model.border(P.blocks), *model.W.terms, _negative(measured.later)])]


def _predicted(model: _Model, P: Factored, measured: _Measured) -> Factored:
    blocks = model.blocks @ P.blocks @ model.blocks.T + model.W.blocks
    oldest, *newer = _next_terms(model, P, measured)
    fresh = joined(newer)
    following = Factored(blocks, (oldest, fresh))
    if len(fresh.signs) <= max(len(oldest.signs), 16):
        return following
    factor, signs = joined(following.terms)
    sizes = following.sizes()
    term, _ = compressed(factor, np.diag(signs), np.sqrt(np.where(sizes > 0, sizes, 1)), 1e-15)
    return Factored(blocks, (term,))


def _checked(model: _Model, P: Factored, spread: Array) -> _Measured:
    """The steady measurement, once the Riccati equation has been tried on two vectors, from P alone."""
    probes = np.random.default_rng(0).standard_normal((len(spread), 2)) / spread[:, None]
    back = model.blocks.T @ probes + model.rows.T @ probes[model.layout.apart]
    back += model.right.T @ (model.left.T @ probes)
    try:
        with np.errstate(all="ignore"):
            now, earlier, PC = np.split(P.times(np.hstack([probes, back, model.C.T])), [2, 4], axis=1)
            measured = _measure(model, PC)
    except np.linalg.LinAlgError as error:
        raise _unsettled() from error
    following = model.moved(earlier) + model.W.times(probes) - measured.later @ (measured.later.T @ probes)
    size = np.linalg.norm(now / spread[:, None]) + np.sqrt(len(spread))
    if not np.linalg.norm((following - now) / spread[:, None]) <= 1e-10 * size:
        raise _unsettled()
    return measured


def _unsettled() -> RiccatiError:
    return RiccatiError(
        "the low-rank Riccati recursion does not settle on an accurate solution",
        cure="Merge agents that are nearly alike, add measurement noise, or use a horizon.",
    )
