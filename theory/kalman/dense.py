"""Dense Kalman filters for batches of small or middling systems, in steady state and over a horizon.

In steady state, two kinds of mode are removed before the algebraic Riccati equation is solved. Undetectable modes
have no steady covariance, and no other mode depends on them. Modes on the unit circle that no noise drives are in
the end known exactly, but an iteration approaches that too slowly. If a mode is so weakly observable that its
variance swamps the others, the equation is solved again in coordinates that have that mode along an axis.

Over a horizon, the Riccati recursion runs on square-root factors. If cancellation shows that an undetectable mode
is growing, it runs again with those modes last, where triangular factors keep them from touching the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import (
    EPS,
    Array,
    Indices,
    Mask,
    covariance_root,
    diagonals,
    distinct,
    label_rows,
    map_distinct,
    narrowed,
    pseudo_inverse,
    row_norms,
    symmetric,
    transposed,
    triangular_factor,
)
from dpblocks.theory.kalman.square_root import (
    Update,
    changed_channels,
    noise_roots,
    predict_root,
    separating,
    update_root,
)
from dpblocks.theory.kalman.types import (
    BlockFactors,
    Checkpointed,
    Gains,
    Solution,
    Stacks,
    UndetectableModes,
    precision_lost,
)
from dpblocks.theory.linalg.detectability import (
    Reduction,
    clean_product,
    common_reduction,
    find_reduction,
    plainly_detectable,
)
from dpblocks.theory.linalg.riccati import (
    RiccatiError,
    solve_riccati,
    typical_variances,
)
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, ON_UNIT_CIRCLE, SOLVER_ROUNDING

SOME_CANCELLATION = 1e3  # the terms of an innovation over its standard deviation; variances lose the square
FATAL_CANCELLATION = 1e11  # the same ratio, at which five digits are left
LARGEST_STD = 1e120  # factors are clipped here, so that their squares do not overflow
SMALL_VARIANCE = 1e-6  # of a typical one; below it, a computed variance does not set the scale of its row
DITHER = 1e-10  # of typical variances: a process noise that makes a noiseless channel useful, and changes nothing else


class Steady(NamedTuple):
    """The steady filters of a batch. `prior` and `updated` are factors of the covariances.

    For `uncorrected`, see `Solution`.
    """

    gains: Gains
    prior: Array
    updated: Array
    uncorrected: Array

    def lifted(self, lift: Array, project: Array) -> Steady:
        return Steady(
            _lifted(self.gains, lift), lift @ self.prior, lift @ self.updated, self.uncorrected @ project
        )


def reduced_steady(A: Array, C: Array, W: Array, V: Array) -> tuple[Steady, Reduction]:
    """The steady filter of one system, as a batch of one, right for all but the undetectable modes."""
    reduction = find_reduction(A, C)
    return _steady_without(Stacks(A[None], C[None], W[None], V[None]), reduction), reduction


def steady_solutions(model: Stacks) -> Iterator[Solution]:
    """The steady filters of a batch, in groups that have the same undetectable modes."""
    for items, reduction in _reductions(model.A, model.C, marginal_only=False):
        part = model.take(items) if len(items) < len(model.A) else model
        steady = _steady_without(part, reduction)
        covariances = BlockFactors(steady.updated), BlockFactors(steady.prior)
        undetectable = _undetectable_modes(reduction, part.A)
        yield Solution(items, [steady.gains], _constant(*covariances), undetectable, None, steady.uncorrected)


def horizon_solutions(models: Sequence[Stacks], P0: Array) -> Iterator[Solution]:
    """The time-varying filters of a batch, in groups that have the same undetectable modes."""
    run = _Recursion(models, P0)
    risky = run.cancellation.max(axis=0) > SOME_CANCELLATION
    if not risky.any():
        yield Solution(np.arange(len(P0)), run.gains, run.covariance)
        return
    if not risky.all():
        items = np.flatnonzero(~risky)
        run = _Recursion(_taken(models, items), P0[items])
        yield Solution(items, run.gains, run.covariance)
    dynamics = [stack[risky] for model in distinct(models) for stack in (model.A, model.C)]
    for alike in _groups(label_rows(_flat(*dynamics))):
        items = np.flatnonzero(risky)[alike]
        yield _split_solution(items, _taken(models, items), P0[items])


def _steady_without(model: Stacks, reduction: Reduction | None) -> Steady:
    if reduction is None or not reduction.size:
        return _detectable_steady(model)
    steady = _detectable_steady(_changed(model, reduction.project, reduction.lift))
    return steady.lifted(reduction.lift, reduction.project)


def _detectable_steady(model: Stacks) -> Steady:
    try:
        prior = _steady_root(model)
    except RiccatiError:
        prior = np.stack([_lone_root(model.take(np.array([item]))) for item in range(len(model.A))])
    else:
        for item in np.flatnonzero(_cancellation(model, prior) > SOME_CANCELLATION):
            with suppress(RiccatiError):
                prior[item] = _rotated_root(model.take(np.array([item])))
    process, noise = noise_roots(model.W, model.V, model.cross)
    update = update_root(prior, model.C, noise)
    gains = _gains(update, process, model)
    exact = np.flatnonzero(_rank(update) < model.C.shape[1] - 0.5)
    if len(exact):
        _trust_exact_channels(gains, exact, model.take(exact), _rank(update)[exact])
    return Steady(gains, prior, update.updated, _uncorrected(model, gains))


def _undriven(model: Stacks) -> Iterator[tuple[Indices, Reduction | None]]:
    """Groups of a batch, each with the modes on the unit circle that no noise drives, as left eigenvectors."""
    A, W = model.A, model.W
    if model.cross is not None:  # the part of the noise that is measured drives nothing
        explained = model.cross @ pseudo_inverse(model.V)
        A, W = _less(A, explained @ model.C), _less(W, explained @ transposed(model.cross))
    return _reductions(transposed(A), W, marginal_only=True)


def _uncorrected(model: Stacks, gains: Gains) -> Array:
    found = [(items, known.undetectable.T) for items, known in _undriven(model) if known is not None]
    rows = np.zeros((len(model.A), max((len(own) for _, own in found), default=0), model.A.shape[-1]))
    for items, own in found:
        rows[items, : len(own)] = own
        # A noiseless channel may have been given a gain that does correct some of these modes.
        corrections = clean_product(own, gains.gain[items])
        for item, correction in zip(items, corrections, strict=True) if corrections.any() else ():
            directions, sizes, _ = np.linalg.svd(correction)
            rows[item, : len(own)] = directions.T @ own
            rounding = SOLVER_ROUNDING * np.linalg.norm(own) * np.linalg.norm(gains.gain[item])
            rows[item, : np.count_nonzero(sizes > rounding)] = 0
    return rows


def _lone_root(model: Stacks) -> Array:
    with suppress(RiccatiError):
        root = _steady_root(model)
        if _cancellation(model, root)[0] <= SOME_CANCELLATION:
            return np.asarray(root[0])
    return _rotated_root(model)


def _rotated_root(model: Stacks) -> Array:
    """The prior's factor of one system, solved along the singular vectors of its observability matrix."""
    states, outputs = (np.sqrt(variances[0]) for variances in typical_variances(*model[:4]))
    A, rows = model.A[0] * states / states[:, None], [model.C[0] * states / outputs[:, None]]
    A = A / max(float(np.abs(np.linalg.eigvals(A)).max()), 1.0)
    for _ in range(min(len(A), 100)):
        rows.append(rows[-1] @ A)
    axes = np.linalg.svd(triangular_factor(np.vstack(rows)))[2]
    lift = states[:, None] * axes.T
    root: Array = lift @ _steady_root(_changed(model, axes / states, lift))[0]
    return root


def _steady_root(model: Stacks) -> Array:
    """Factors of the steady prior covariances of detectable systems."""
    root = np.zeros(model.A.shape)
    if (change := separating(model.C, model.V, np.sqrt(typical_variances(*model[:4])[0]))) is not None:
        C, V, cross = changed_channels(change, model.C, model.V, model.cross)
        model = model._replace(C=C, V=V, cross=cross)
    for items, known in _undriven(model):
        part = model.take(items)
        if known is not None:
            part = _changed(part, known.lift.T, known.project.T)
        P = solve_riccati(transposed(part.A), transposed(part.C), part.W, part.V, part.cross)
        found = (
            _root_above(P, SMALL_VARIANCE * typical_variances(*part[:4])[0])
            if P.shape[-1] > 1
            else covariance_root(P)
        )
        root[items, :, : found.shape[-1]] = found if known is None else known.project.T @ found
    return root


def _root_above(P: Array, floor: Array) -> Array:
    """Factors of computed covariances. A variance far under the floor is rounding, with wild correlations."""
    scale = np.sqrt(np.maximum(diagonals(P), floor))[:, :, None]
    values, vectors = np.linalg.eigh(P / scale / transposed(scale))
    values[values < 8 * EPS * P.shape[-1]] = 0
    root: Array = scale * vectors * np.sqrt(values)[:, None, :] * P.any(axis=2, keepdims=True)
    return root


def _trust_exact_channels(gains: Gains, items: Indices, model: Stacks, rank: Array) -> None:
    """Where a noiseless channel is in the end predicted exactly, take the limit of gains that still use it.

    Any gain is then optimal in steady state, but only such a one removes the initial error.
    """
    states, _ = typical_variances(*model[:4])
    disturbed = model._replace(W=model.W + DITHER * states[:, :, None] * np.eye(states.shape[1]))
    process, noise = noise_roots(*disturbed[2:])
    used = np.flatnonzero(_rank(update_root(covariance_root(disturbed.W), model.C, noise)) > rank + 0.5)
    with suppress(RiccatiError):
        part = disturbed.take(used)
        limit = _gains(update_root(_steady_root(part), part.C, noise[used]), process[used], part)
        gains.gain[items[used]] = limit.gain
        if gains.noise_gain is not None:
            gains.noise_gain[items[used]] = limit.noise_gain


def _reductions(A: Array, C: Array, *, marginal_only: bool) -> Iterator[tuple[Indices, Reduction | None]]:
    """Groups of a batch, each with the reduction that all its systems need, or None."""
    plain = plainly_detectable(A, C) if A.shape[-1] else np.ones(len(A), dtype=bool)
    doubtful = np.flatnonzero(~plain)
    for alike in _groups(label_rows(_flat(A[doubtful], C[doubtful]) != 0)):
        items = doubtful[alike]
        first = find_reduction(A[items[0]], C[items[0]], marginal_only=marginal_only)
        shared = np.zeros(len(items), dtype=bool)
        if (
            first.size and len(items) > 1
        ):  # systems with the same zeros tend to have the same undetectable modes
            shared = _suits(first, A[items], C[items], marginal_only)
            if shared.any():
                yield items[shared], first
        others = items[~shared]
        for same in _groups(label_rows(_flat(A[others], C[others]))):
            item, own = others[same[0]], first
            if item != items[0]:
                own = find_reduction(A[item], C[item], marginal_only=marginal_only)
            if own.size:
                yield others[same], own
            else:
                plain[others[same]] = True
    if plain.any():
        yield np.flatnonzero(plain), None


def _suits(reduction: Reduction, A: Array, C: Array, marginal_only: bool) -> Mask:
    """For each system, whether the reduction surely removes its undetectable modes and no others."""
    is_unobserved = (
        np.abs(C @ reduction.undetectable)
        <= FACTORIZATION_ROUNDING * np.abs(C) @ np.abs(reduction.undetectable)
    ).all(axis=(1, 2))
    moduli = np.abs(np.linalg.eigvals(clean_product(reduction.coordinates, A, reduction.undetectable)))
    is_removed = (moduli >= 1 - ON_UNIT_CIRCLE) & ((moduli <= 1 + ON_UNIT_CIRCLE) | (not marginal_only))
    suits: Mask = is_unobserved & reduction.kept_by(A) & is_removed.all(axis=1)
    if reduction.lift.size:
        rest = clean_product(reduction.project, A, reduction.lift), clean_product(C, reduction.lift)
        suits &= plainly_detectable(*rest)
    return suits


class _Recursion:
    """The square-root filter of a batch, run over all its steps."""

    def __init__(self, models: Sequence[Stacks], P0: Array) -> None:
        self._models = models
        self._noises = map_distinct(lambda model: noise_roots(model.W, model.V, model.cross), models)
        self._priors = Checkpointed(lambda step, root: self._step(step, root)[2], len(models), P0.size)
        self.gains: list[Gains] = []
        self.cancellation = np.zeros((len(models), len(P0)))
        root = narrowed(covariance_root(P0))
        for step in range(len(models)):
            self._priors.record(step, root)
            overflow = np.abs(root).max(axis=(1, 2), initial=0) >= LARGEST_STD
            update, gains, root = self._step(step, root)
            self.gains.append(gains)
            # A noiseless channel may be predicted exactly, and then all of it cancels.
            noisy = self._noises[step][1].any(axis=2)
            lost = np.minimum(update.cancellation, np.where(noisy, np.inf, FATAL_CANCELLATION))
            lost = lost.max(axis=1, initial=0)
            self.cancellation[step] = np.maximum(lost, 2 * SOME_CANCELLATION * overflow)

    def _step(self, step: int, root: Array) -> tuple[Update, Gains, Array]:
        model, (process, noise) = self._models[step], self._noises[step]
        update = update_root(root, model.C, noise)
        gains = _gains(update, process, model)
        following = predict_root(update, model.A, process, gains.noise_gain)
        # An undetectable mode that overflowed would spoil the others.
        return update, gains, np.clip(following, -LARGEST_STD, LARGEST_STD)

    def covariance(self, step: int, prior: bool) -> BlockFactors:
        root = self._priors[step]
        return BlockFactors(
            root if prior else update_root(root, self._models[step].C, self._noises[step][1]).updated
        )


def _split_solution(items: Indices, models: Sequence[Stacks], P0: Array) -> Solution:
    """The filter of systems with the same A and C, in coordinates that end with their undetectable modes."""
    different = distinct(models)
    split = common_reduction([model.A[0] for model in different], [model.C[0] for model in different])
    forth, back = np.vstack([split.project, split.coordinates]), np.hstack([split.lift, split.undetectable])
    seen = len(split.project)

    def changed(model: Stacks) -> Stacks:
        result = _changed(model, forth, back)
        result.A[:, :seen, seen:] = result.C[:, :, seen:] = 0
        return result

    run = _Recursion(map_distinct(changed, models), clean_product(forth, P0, forth.T))
    fatal = run.cancellation.max(axis=1) > FATAL_CANCELLATION
    if fatal.any():
        raise precision_lost(int(np.argmax(fatal)))
    return Solution(
        items,
        [_lifted(gains, back) for gains in run.gains],
        lambda step, prior: BlockFactors(split.lift @ run.covariance(step, prior).stack[:, :seen]),
        _undetectable_modes(split, models[0].A),
        lambda step, prior: BlockFactors(back @ run.covariance(step, prior).stack),
    )


def _changed(model: Stacks, forth: Array, back: Array) -> Stacks:
    """The model of the state `forth` x, of which x is `back` times."""
    cross = None if model.cross is None else clean_product(forth, model.cross)
    W = symmetric(clean_product(forth, model.W, forth.T))
    return Stacks(clean_product(forth, model.A, back), clean_product(model.C, back), W, model.V, cross)


def _gains(update: Update, process: Array, model: Stacks) -> Gains:
    return Gains(update.gain, None if model.cross is None else update.noise_gain(process), update.whitener)


def _lifted(gains: Gains, lift: Array) -> Gains:
    return Gains(
        lift @ gains.gain, None if gains.noise_gain is None else lift @ gains.noise_gain, gains.whitener
    )


def _undetectable_modes(reduction: Reduction | None, A: Array) -> UndetectableModes | None:
    return UndetectableModes(reduction, A, np.arange(A.shape[-1])) if reduction and reduction.size else None


def _constant(updated: BlockFactors, prior: BlockFactors) -> Callable[[int, bool], BlockFactors]:
    return lambda _, is_prior: prior if is_prior else updated


def _cancellation(model: Stacks, root: Array) -> Array:
    """How many times larger than its standard deviation the terms of an innovation are, at worst, in each system."""
    terms = row_norms(np.abs(model.C) @ np.abs(root))
    std = np.sqrt(row_norms(model.C @ root) ** 2 + np.abs(diagonals(model.V)))
    worst: Array = np.divide(terms, std, out=np.zeros_like(terms), where=std > 0).max(axis=1, initial=0)
    return worst


def _rank(update: Update) -> Array:
    """The rank of each innovation covariance, to within rounding."""
    rank: Array = np.sum(update.whitened**2, axis=(1, 2))
    return rank


def _less(whole: Array, part: Array) -> Array:
    return np.where(np.abs(whole - part) > FACTORIZATION_ROUNDING * np.abs(whole), whole - part, 0)


def _taken(models: Sequence[Stacks], items: Indices) -> list[Stacks]:
    return map_distinct(lambda model: model.take(items), models)


def _flat(*stacks: Array) -> Array:
    return np.hstack([stack.reshape(len(stack), stack.shape[1] * stack.shape[2]) for stack in stacks])


def _groups(labels: Indices) -> list[Indices]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))[:-1]
