"""Certified upper bounds on the gain from each agent's inputs to the 2-norm of a linear system's whole output.

The input is measured in one of three norms:

- "energy", the 2-norm over all time. The gain is the H-infinity norm.
- "events", the sum over time of each step's 2-norm. The output's norm is convex, so the worst input is one impulse,
  and the gain is an H2 norm.
- "peak", the largest entry. It gives a bound only over a horizon.

With no states, the first two are the spectral norm of the agent's columns of D. Otherwise, states that are treated
alike are summed (`lumping`), the system is cut into the part that each agent drives (`reachable_parts`), and the
parts are solved in batches: by `horizon_norm`, or by `steady_norm`, after `lifting` if periodic.

A growing mode gives an infinite gain even if it cancels (`growth`). So does a mode on the unit circle, unless it
cancels to within rounding.
"""

import math
import pickle
from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import Literal, TypeAlias

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import Array, Indices, distinct, spectral_norms, starts
from dpblocks.theory.linalg.components import without_low_rank
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems import horizon_norm
from dpblocks.theory.systems.growth import any_grows, grows, spectral_radii
from dpblocks.theory.systems.lifting import fewer_channels, lifted
from dpblocks.theory.systems.lumping import lumped
from dpblocks.theory.systems.minimal_realization import decaying_parts
from dpblocks.theory.systems.reachable_parts import (
    BATCH_ENTRIES,
    ColumnSets,
    DrivenParts,
    TooCoupled,
    alike,
    batches,
    group_sums,
    split,
)
from dpblocks.theory.systems.steady_norm import GAP, hinf_norms, impulse_factors
from dpblocks.theory.tolerances import EPS, SURELY_STABLE

Norm: TypeAlias = Literal["energy", "events", "peak"]

MOST_REACHED_STATES = 600  # that one agent may reach
MOST_NORM_WORK = 2e11  # in multiplications, roughly: a minute or two
LONGEST_LIFTED_PERIOD = 1500  # that is lifted; a day of minutes fits
CANCELLATION = 2e-13  # what may be left of a mode on the unit circle that counts as cancelled

_OVER_HORIZON = {
    "energy": horizon_norm.energy_gains,
    "events": horizon_norm.impulse_gains,
    "peak": horizon_norm.peak_gains,
}


class TooCostly(InputError):
    """A gain that would take too long to bound."""


class KnownGains:
    """Remembers the gains of systems with a state, by a hash of all that they depend on, so none can be stale."""

    def __init__(self) -> None:
        self._known: dict[bytes, Array] = {}

    def of(self, systems: Sequence[System], sizes: Indices, steps: int | None, norm: Norm) -> Array:
        """What `input_gains` gives."""
        if not systems or not systems[0].A.shape[1]:
            return input_gains(systems, sizes, steps, norm)
        key = blake2b(pickle.dumps((systems, sizes, steps, norm))).digest()
        if key not in self._known:
            self._known[key] = input_gains(systems, sizes, steps, norm)
        return self._known[key].copy()


def input_gains(systems: Sequence[System], sizes: Indices, steps: int | None, norm: Norm = "energy") -> Array:
    """For each consecutive group of `sizes` inputs, a bound on the gain from that norm to the output, from rest.

    Step t uses `systems[t % len(systems)]`. With `steps` None, time has no end.
    """
    sizes, systems = np.asarray(sizes, dtype=np.intp), systems[:steps]
    if not systems or not sizes.any():
        return np.zeros(len(sizes))
    if norm == "peak" and (steps is None or sizes.max() > horizon_norm.SHORT_HORIZON):
        return np.full(len(sizes), np.inf)
    with np.errstate(all="ignore"):
        if systems[0].A.shape[1]:
            gains = _dynamic_gains(systems, sizes, steps, norm)
        elif norm == "peak" and steps:
            repeats = np.bincount(np.arange(steps) % len(systems))
            squares = [_column_norms(one.D, sizes, horizon_norm.box_norms) ** 2 for one in systems]
            gains = np.sqrt(repeats @ np.array(squares))
        else:
            gains = np.max([_column_norms(one.D, sizes, _rounded_up) for one in distinct(systems)], axis=0)
    return np.where(np.isnan(gains), np.inf, gains)


def _column_norms(D: Operator, sizes: Indices, norms: Callable[[Array], Array]) -> Array:
    """A norm of each group of columns."""
    columns, first, gains = ColumnSets(D), starts(sizes), np.zeros(len(sizes))
    heights = group_sums(columns.heights, sizes)
    for members in alike(sizes, np.frexp(heights)[1]):
        width, height = int(sizes[members[0]]), int(heights[members].max())
        for groups in batches(members, height * (width + D.rank)) if height else ():
            gains[groups] = norms(columns.take(first[groups, None] + np.arange(width)))
    return gains


def _rounded_up(stack: Array) -> Array:
    """Spectral norms, raised by their rounding error."""
    return spectral_norms(stack) * (1 + EPS * (2 + 2 * math.sqrt(min(stack.shape[1:]))))


def _dynamic_gains(systems: Sequence[System], sizes: Indices, steps: int | None, norm: Norm) -> Array:
    unique = distinct(systems)
    position = {id(system): index for index, system in enumerate(unique)}
    phases = [position[id(system)] for system in systems]
    smaller, sums = lumped(unique)
    # Summing states would hide growth in their differences.
    if sums is None or any_grows([without_low_rank(system.A.base) for system in systems], steps):
        smaller = unique
    if norm == "events" and steps is None and len(systems) == 1 and _is_shared_and_stable(smaller[0], sizes):
        return _shared_impulse_gains(smaller[0], sizes)
    gains = np.zeros(len(sizes))
    try:
        for parts in _affordable_parts(smaller, sizes, len(systems), steps, norm):
            found = []
            for i in batches(np.arange(len(parts.A)), _entries(parts, len(systems), steps)):
                A, B, C, D = (M[i][:, phases] for M in (parts.A, parts.B, parts.C, parts.D))
                found.append(_part_gains(A, B, C, D, steps, norm))
            gains[parts.groups] = np.concatenate(found)[parts.labels]
    except TooCoupled:
        raise TooCostly(
            f"the sensitivity of {len(sizes):,} agents through {smaller[0].A.shape[1]:,} states"
            + ("" if steps is None else f" over {steps:,} steps")
            + " is too costly to bound",
            detail=f"One agent may reach {MOST_REACHED_STATES} states, and about 150 unlike agents may share theirs.",
            cure="Put the GaussianMechanism before the block with the states, or use fewer agents or steps.",
        ) from None
    return gains


def _is_shared_and_stable(system: System, sizes: Indices) -> bool:
    """Whether many agents drive a few stable states, so that one Gramian serves them all."""
    n = system.A.shape[0]
    is_small = n <= min(MOST_REACHED_STATES, len(sizes) - 1) and n * max(system.D.shape) <= 10 * BATCH_ENTRIES
    return is_small and bool(spectral_radii(system.A.dense()) < SURELY_STABLE)


def _shared_impulse_gains(system: System, sizes: Indices) -> Array:
    A, B, C = (M.dense()[None] for M in (system.A, system.B, system.C))
    A, B, C, _ = decaying_parts(A, B, C, CANCELLATION)
    (factor,), (errors,) = impulse_factors(A, B, C)
    if not np.isfinite(factor).all():
        return np.full(len(sizes), np.inf)
    gains = _column_norms(Operator.vstack([Operator.of(factor), system.D]), sizes, _rounded_up)
    return gains * (1 + GAP) + np.bincount(np.repeat(np.arange(len(sizes)), sizes), errors, len(sizes))


def _affordable_parts(
    systems: Sequence[System], sizes: Indices, period: int, steps: int | None, norm: Norm
) -> list[DrivenParts]:
    found, work = [], 0.0
    for parts in split(systems, sizes, MOST_REACHED_STATES):
        count, _, n, m = parts.B.shape
        work += count * _work(n, m, period, steps, norm)
        if work > MOST_NORM_WORK:
            raise TooCoupled
        found.append(parts)
    return found


def _work(n: int, m: int, period: int, steps: int | None, norm: Norm) -> float:
    if not n:
        return 200.0 * m**3
    if steps is None:
        lifting = (
            0.0
            if period == 1
            else float(period) ** 2 * m * (n + m) * (n + 30 * period * m * (norm == "energy"))
        )
        return 200.0 * (n + m) ** 3 + lifting + 200.0 * period**2
    if norm == "events":
        return 10.0 * steps * ((n + m) ** 3 + 60)
    if steps * m <= horizon_norm.SHORT_HORIZON:
        return float(steps * m) ** 2 * steps * (n + 2 * m) / 4 + steps**2 * m * n**2 / 4
    return 60.0 * steps * ((n + m) ** 3 + 60) * (norm == "energy")


def _entries(parts: DrivenParts, period: int, steps: int | None) -> int:
    """The memory that one part takes, once its period is written out or lifted."""
    n, (rows, m) = parts.A.shape[-1], parts.D.shape[-2:]
    return int(period * (n + rows) * (n + m * (period if steps is None else 1)) // 8)


def _part_gains(A: Array, B: Array, C: Array, D: Array, steps: int | None, norm: Norm) -> Array:
    if not A.size and norm != "peak":
        return np.asarray(np.max([_rounded_up(one) for one in np.swapaxes(D, 0, 1)], axis=0))
    if steps is None:
        return _steady_gains(A, B, C, D, norm)
    gains = _OVER_HORIZON[norm](A, B, C, D, steps)
    if not A.size:
        return gains
    scale = math.sqrt(steps * B.shape[-1]) if norm == "peak" else 1.0  # the 2-norm of the largest input
    return scale * horizon_norm.with_rounding(gains / scale, A, B, C, D, steps)


def _steady_gains(A: Array, B: Array, C: Array, D: Array, norm: Norm) -> Array:
    count, period, _, m = D.shape
    gains, bounded = np.full(count, np.inf), np.flatnonzero(~grows(A, None))
    if not len(bounded):
        return gains
    A, B, C, D = lifted(A[bounded], B[bounded], C[bounded], D[bounded], period)
    A, B, C, stable = decaying_parts(A, B, C, CANCELLATION)
    stable &= np.isfinite(D).all(axis=(1, 2))
    if not stable.any():
        return gains
    A, B, C, D = A[stable], B[stable], C[stable], D[stable]
    if norm == "events":
        factors, errors = impulse_factors(A, B, C)
        Z, phases = np.concatenate([factors, D], axis=1), [slice(t * m, (t + 1) * m) for t in range(period)]
        each = [spectral_norms(Z[..., now]) * (1 + GAP) + errors[:, now].sum(axis=1) for now in phases]
        gains[bounded[stable]] = np.max(each, axis=0)
    elif period == 1:
        gains[bounded[stable]] = hinf_norms(A, B, C, D)
    else:
        B, C, D, dropped = fewer_channels(B, C, D)
        if len(A) * _work(A.shape[-1], B.shape[-1], 1, None, norm) > MOST_NORM_WORK / 10:
            raise TooCoupled
        gains[bounded[stable]] = hinf_norms(A, B, C, D) + dropped
    return gains
