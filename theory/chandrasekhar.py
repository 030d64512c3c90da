"""Kalman filters for many agents that few channels couple, in time and memory linear in the agents.

Steady state. At the open-loop covariance of the agents, the residual of the Riccati equation has low rank,
Y M Y', and Chandrasekhar's recursion keeps it so. Each step here is taken on the system mapped by
z -> (z - mu) / (1 - mu z), which has the same solution. With the closed loop F and the innovation covariance S:

    Z = (I - mu F)^-1 Y       G = (C Z)' S^-1 (C Z)       N = (1 - mu^2) (I + mu^2 M G)^-1 M
    P <- P + Z N Z'           M+ = (I + N G)^-1 N + mu^2 M       Y <- F Z - mu Z M M+^-1

The plain recursion has mu = 0. Choosing mu to shrink Y most takes tens of steps where that takes thousands.

Horizon. The covariance is the open-loop one less a term whose rank grows by the channels at each step, and
which is compressed whenever its width has doubled.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import EPS, Array, symmetric
from dpblocks.theory.decoupling import gather, scatter, without_low_rank
from dpblocks.theory.dense_filter import reduced_steady
from dpblocks.theory.factored import Factored, Layout, Term, compressed, joined
from dpblocks.theory.filter_parts import (
    FilterModel,
    Gains,
    Hidden,
    History,
    Solution,
    map_distinct,
    precision_lost,
)
from dpblocks.theory.modes import Reduction
from dpblocks.theory.operators import Base, Operator
from dpblocks.theory.riccati import RiccatiError, solve_lyapunov

STEADY_RADIUS = 1 - 1e-7  # a slower block has an open-loop covariance too large to subtract from
MOST_STEPS = 2000
MOST_ENTRIES = 250_000_000  # of all the steady covariance's factors


class _Model(NamedTuple):
    """A `FilterModel` in its layout: A is `blocks`, but for `rows` at the states apart."""

    layout: Layout
    blocks: Base
    rows: Array
    C: Array
    W: Factored
    V: Array
    cross: Array | None

    def moved(self, columns: Array) -> Array:
        """A times the columns."""
        product: Array = self.blocks @ columns
        product[self.layout.apart] = self.rows @ columns
        return product

    def border(self, blocks: Base) -> Term:
        """What A P A' has at the states apart, for a P in the blocks."""
        return self.layout.bordering(self.moved(blocks @ self.rows.T))


class _Measured(NamedTuple):
    """What is learnt from a whitened innovation: its covariance with the state, and with the next state."""

    whitener: Array
    now: Array
    later: Array


def low_rank_steady(model: FilterModel, layout: Layout) -> Solution:
    """The steady filter. RiccatiError if the recursion does not settle on an accurate one."""
    laid = _laid_out(model, layout)
    laid, start, reduction = _starting_point(laid)
    with np.errstate(all="ignore"):
        try:
            prior = _settled(laid, start)
        except np.linalg.LinAlgError as error:
            raise _unsettled() from error
    measured = _measure(laid, prior.times(laid.C.T))
    _check_residual(laid, prior, measured)
    hidden = None
    if reduction.size:
        hidden = Hidden(reduction, gather(model.A, layout.apart[None], layout.apart[None]), layout.apart)
    updated = _less(prior, measured.now)
    gains = [_gains(laid, measured)]
    return Solution(np.arange(1), gains, lambda _, is_prior: prior if is_prior else updated, hidden)


def low_rank_horizon(models: Sequence[FilterModel], P0: Operator, layout: Layout) -> Solution:
    """The time-varying filter. InputError, naming the step, if it loses its precision."""
    laid = map_distinct(lambda model: _laid_out(model, layout), models)

    def advance(step: int, prior: Factored) -> Factored:
        return _predicted(laid[step], prior, _measure(laid[step], prior.times(laid[step].C.T)))

    def covariance(step: int, prior: bool) -> Factored:
        P = priors[step]
        return P if prior else _less(P, _measure(laid[step], P.times(laid[step].C.T)).now)

    priors = History(advance, len(models), layout.size * 20 * (len(laid[0].C) + 1))
    P, gains = layout.covariance(P0), []
    for step, model in enumerate(laid):
        priors.record(step, P)
        measured = _measure(model, P.times(model.C.T))
        rounding = EPS * measured.whitener**2 @ (model.C**2 @ P.sizes())
        if not rounding.max(initial=0) < 1e-7:
            raise precision_lost(step)
        gains.append(_gains(model, measured))
        P = _predicted(model, P, measured)
    return Solution(np.arange(1), gains, covariance)


def _laid_out(model: FilterModel, layout: Layout) -> _Model:
    cross = None if model.cross is None else model.cross.dense()
    W = layout.covariance(model.W)
    return _Model(layout, *layout.dynamics(model.A), model.C.dense(), W, model.V.dense(), cross)


def _starting_point(model: _Model) -> tuple[_Model, Factored, Reduction]:
    """The model with its hidden modes stilled, a covariance to start from, and those modes.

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
    steady, reduction = reduced_steady(model.rows[:, apart], model.C[:, apart], driven, white)
    root = steady.prior[0]
    factor = np.zeros((layout.size, root.shape[1]))
    factor[apart] = root
    if reduction.size:
        still = reduction.lift @ reduction.project
        noise.factor[apart] = still @ noise.factor[apart]
        model = model._replace(rows=still @ model.rows, W=Factored(model.W.blocks, (noise,)))
        if model.cross is not None:
            cross = model.cross.copy()
            cross[apart] = still @ cross[apart]
            model = model._replace(cross=cross)
    return model, Factored(blocks, (Term(factor, np.ones(factor.shape[1])),)), reduction


def _settled(model: _Model, start: Factored) -> Factored:
    """Run the shifted recursion until nothing is left of the residual."""
    spread, terms = _spread(model, start), list(start.terms)
    PC = start.times(model.C.T)
    measured = _measure(model, PC)
    (first,) = start.terms
    factor, signs = joined([*_next_terms(model, start, measured), Term(first.factor, -first.signs)])
    (Y, signs), norm = compressed(factor, np.diag(signs), spread)
    floor = 1e-15 * max(norm, 1)
    for _ in range(MOST_STEPS):
        if not Y.size:
            return Factored(start.blocks, tuple(terms))
        loop = _ClosedLoop(model, measured)
        shift = _best_shift(Y / spread[:, None], loop.times(Y) / spread[:, None])
        Z = loop.resolved(shift, Y)
        CZ = model.C @ Z
        G = (measured.whitener @ CZ).T @ (measured.whitener @ CZ)
        M, I = np.diag(signs), np.eye(len(signs))
        N = symmetric((1 - shift**2) * np.linalg.solve(I + shift**2 * M @ G, M))
        following = symmetric(np.linalg.solve(I + N @ G, N) + shift**2 * M)
        values, vectors = np.linalg.eigh(N)
        terms.append(Term(Z @ (vectors * np.sqrt(np.abs(values))), np.sign(values)))
        Y = loop.times(Z) - Z @ (shift * np.linalg.solve(following, M).T)
        (Y, signs), _ = compressed(Y, following, spread, floor)
        PC += Z @ (N @ CZ.T)
        measured = _measure(model, PC)
        if sum(term.factor.size for term in terms) > MOST_ENTRIES:
            break
    raise _unsettled()


class _ClosedLoop:
    """F = A - K C, as the blocks plus `left @ right`."""

    def __init__(self, model: _Model, measured: _Measured) -> None:
        axes = np.zeros((model.layout.size, len(model.rows)))
        axes[model.layout.apart, np.arange(len(model.rows))] = 1
        self._model = model
        self._left = np.hstack([axes, -measured.later])
        self._right = np.vstack([model.rows, measured.whitener @ model.C])

    def times(self, columns: Array) -> Array:
        product: Array = self._model.blocks @ columns + self._left @ (self._right @ columns)
        return product

    def resolved(self, shift: float, columns: Array) -> Array:
        """(I - shift F)^-1 times the columns, by Woodbury's identity."""
        layout, A = self._model.layout, without_low_rank(self._model.blocks)
        stacks = [(np.linalg.inv(np.eye(s.shape[1]) - shift * gather(A, s, s)), s, s) for s in layout.blocks]
        apart = layout.apart[:, None]
        inverse = scatter([*stacks, (np.ones((len(apart), 1, 1)), apart, apart)], A.shape).base
        direct, left = inverse @ columns, inverse @ (shift * self._left)
        capacitance = np.eye(len(self._right)) - self._right @ left
        result: Array = direct + left @ np.linalg.solve(capacitance, self._right @ direct)
        return result


def _best_shift(Y: Array, FY: Array) -> float:
    """The mu in (-1, 1) that makes |(F - mu) Y| least beside |(I - mu F) Y|."""
    away, towards = float(np.linalg.norm(Y - FY)), float(np.linalg.norm(Y + FY))
    return float(np.clip((towards - away) / (towards + away), -STEADY_RADIUS, STEADY_RADIUS))


def _spread(model: _Model, P: Factored) -> Array:
    """A positive size for each state, in its own units."""
    sizes, links = P.sizes() + model.W.sizes(), model.blocks.power(2)
    while True:
        carried = links @ sizes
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
    whitener = measured.whitener
    noise_gain = None if model.cross is None else (model.cross @ whitener.T @ whitener)[None]
    return Gains((measured.now @ whitener)[None], noise_gain, whitener[None])


def _less(P: Factored, factor: Array) -> Factored:
    return Factored(P.blocks, (*P.terms, Term(factor, -np.ones(factor.shape[1]))))


def _next_terms(model: _Model, P: Factored, measured: _Measured) -> list[Term]:
    """The terms of the next prior covariance, the oldest first."""
    moved = [Term(model.moved(factor), signs) for factor, signs in P.terms]
    learnt = Term(measured.later, -np.ones(len(model.C)))
    return [*moved, joined([model.border(P.blocks), *model.W.terms, learnt])]


def _predicted(model: _Model, P: Factored, measured: _Measured) -> Factored:
    blocks = model.blocks @ P.blocks @ model.blocks.T + model.W.blocks
    oldest, *newer = _next_terms(model, P, measured)
    following = Factored(blocks, (oldest, joined(newer)))
    if len(following.terms[1].signs) <= max(len(oldest.signs), 16):
        return following
    factor, signs = joined(following.terms)
    sizes = following.sizes()
    term, _ = compressed(factor, np.diag(signs), np.sqrt(np.where(sizes > 0, sizes, 1)), 1e-15)
    return Factored(blocks, (term,))


def _check_residual(model: _Model, P: Factored, measured: _Measured) -> None:
    """Try the Riccati equation on a few vectors, independently of the recursion's own account."""
    spread = _spread(model, P)[:, None]
    probes = np.random.default_rng(0).standard_normal((len(spread), 2)) / spread
    back = model.blocks.T @ probes + model.rows.T @ probes[model.layout.apart]
    now = P.times(probes)
    following = (
        model.moved(P.times(back)) + model.W.times(probes) - measured.later @ (measured.later.T @ probes)
    )
    if not np.linalg.norm((following - now) / spread) <= 1e-9 * np.sqrt(len(spread)):
        raise _unsettled()


def _unsettled() -> RiccatiError:
    return RiccatiError(
        "the low-rank Riccati recursion does not settle on an accurate solution",
        cure="Merge agents that are nearly alike, add measurement noise, or use a horizon.",
    )
