"""Upper bounds on the gain from each agent's inputs to the whole output of a linear system.

States that are treated alike are summed (see `lumping`). The system is then cut into the part that each agent
drives (see `parts`), and the parts are solved in batches.

- With no states, the gain is the spectral norm of the agent's columns of D, raised by a few ulps.
- Over all time it is the H-infinity norm (see `peak_gain`), once hidden modes are removed. A mode that does
  not decay counts as hidden only if it cancels to within rounding; otherwise the gain is infinite.
- Over a short horizon it is the norm of the matrix from all inputs to all outputs.
- Over a long one, a level exceeds the gain exactly if the bounded-real Riccati recursion, run backward, keeps
  its pivots positive. The recursion is kept in square-root form, and the least such level is searched for.
"""

import math
from collections.abc import Sequence

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import EPS, Array, Indices, Mask, starts, transposed
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.hinf import GAP, peak_gains
from dpblocks.theory.systems.lumping import lumped
from dpblocks.theory.systems.minimal_realization import decaying_parts, narrowed, spectral_norms
from dpblocks.theory.systems.reachable_parts import (
    Columns,
    Parts,
    TooCoupled,
    alike,
    batches,
    group_sums,
    split,
)

MOST_STATES = 600  # that one agent may reach
MOST_WORK = 2e11  # in multiplications, roughly: a minute or two
SHORT_HORIZON = 500  # steps times inputs
CANCELLATION = 2e-13  # what may be left of a mode that counts as hidden


def input_gains(systems: Sequence[System], sizes: Indices, steps: int | None) -> Array:
    """For each consecutive group of `sizes` inputs, a bound on the induced 2-norm to the output, from rest.

    With `steps` None, there is one system and time has no end. Otherwise step t uses
    `systems[t % len(systems)]`. Raises InputError if the agents share too large a state.
    """
    sizes, systems = np.asarray(sizes, dtype=np.intp), systems[:steps]
    if steps is None and len(systems) != 1:
        raise ValueError("a gain over all time needs exactly one system")
    if not systems or not sizes.any():
        return np.zeros(len(sizes))
    with np.errstate(all="ignore"):
        if systems[0].A.shape[1]:
            gains = _dynamic_gains(lumped(systems)[0], sizes, steps)
        else:
            gains = np.max([_static_gains(system.D, sizes) for system in systems], axis=0)
    return np.where(np.isnan(gains), np.inf, gains)


def _static_gains(D: Operator, sizes: Indices) -> Array:
    columns, first, gains = Columns(D), starts(sizes), np.zeros(len(sizes))
    heights = group_sums(columns.heights, sizes)
    for members in alike(sizes, np.frexp(heights)[1]):
        width, height = int(sizes[members[0]]), int(heights[members].max())
        for groups in batches(members, height * (width + D.rank)) if height else ():
            gains[groups] = _nudged_norms(columns.take(first[groups, None] + np.arange(width)))
    return gains


def _nudged_norms(stack: Array) -> Array:
    return spectral_norms(stack) * (1 + EPS * (2 + 2 * math.sqrt(min(stack.shape[1:]))))


def _dynamic_gains(systems: Sequence[System], sizes: Indices, steps: int | None) -> Array:
    gains = np.zeros(len(sizes))
    for parts in _affordable_parts(systems, sizes, steps):
        if not parts.A.size:
            found = np.max([_nudged_norms(D) for D in np.swapaxes(parts.D, 0, 1)], axis=0)
        else:
            found = _endless_gains(parts) if steps is None else _horizon_gains(parts, steps)
        gains[parts.groups] = found[parts.labels]
    return gains


def _affordable_parts(systems: Sequence[System], sizes: Indices, steps: int | None) -> list[Parts]:
    found, work = [], 0.0
    try:
        for parts in split(systems, sizes, MOST_STATES):
            count, _, n, m = parts.B.shape
            work += count * _work(n, m, steps)
            if work > MOST_WORK:
                raise TooCoupled
            found.append(parts)
    except TooCoupled:
        raise InputError(
            f"the sensitivity of {len(sizes):,} agents through {systems[0].A.shape[1]:,} states"
            + ("" if steps is None else f" over {steps:,} steps")
            + " is too costly to bound",
            detail=f"One agent may reach {MOST_STATES} states, and about 150 unlike agents may share theirs.",
            cure="Put the GaussianMechanism before the block with the states, or use fewer agents or steps.",
        ) from None
    return found


def _work(n: int, m: int, steps: int | None) -> float:
    if steps is None or not n:
        return 200.0 * (n + m) ** 3
    if steps * m <= SHORT_HORIZON:
        return float(steps * m) ** 2 * steps * (n + 2 * m) / 4 + steps**2 * m * n**2 / 4
    return 60.0 * steps * ((n + m) ** 3 + 60)


def _endless_gains(parts: Parts) -> Array:
    A, B, C, decays = decaying_parts(parts.A[:, 0], parts.B[:, 0], parts.C[:, 0], CANCELLATION)
    gains = np.full(len(A), np.inf)
    if decays.any():
        gains[decays] = peak_gains(A[decays], B[decays], C[decays], parts.D[decays, 0])
    return gains


def _horizon_gains(parts: Parts, steps: int) -> Array:
    A, B, C, D = parts.A, parts.B, parts.C, parts.D
    if A.shape[1] == 1:  # left in, a hidden mode would amplify rounding
        *constant, _ = decaying_parts(A[:, 0], B[:, 0], C[:, 0], CANCELLATION, steps=steps)
        A, B, C = (stack[:, None] for stack in constant)
    count, _, rows, m = D.shape
    if steps * m > SHORT_HORIZON:
        return _least_levels(A, B, C, D, steps)
    chunks = batches(np.arange(count), steps**2 * m * rows)
    norms = [spectral_norms(_horizon_matrices(A[i], B[i], C[i], D[i], steps)) for i in chunks]
    return np.concatenate(norms) * (1 + GAP)


def _horizon_matrices(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The matrices from the inputs at all steps to the outputs at all steps."""
    count, period, rows, m = D.shape
    matrices, state = np.zeros((count, steps, rows, steps * m)), np.zeros((count, A.shape[2], steps * m))
    for t in range(steps):
        phase, past, now = t % period, slice(0, t * m), slice(t * m, (t + 1) * m)
        matrices[:, t, :, past], matrices[:, t, :, now] = C[:, phase] @ state[..., past], D[:, phase]
        state[..., past], state[..., now] = A[:, phase] @ state[..., past], B[:, phase]
    return matrices.reshape(count, steps * rows, steps * m)


def _least_levels(A: Array, B: Array, C: Array, D: Array, steps: int) -> Array:
    """The least level above each gain. Few small systems try many levels in each pass."""
    count, _, n, m = B.shape
    update, output = np.concatenate([B, A], axis=3), np.concatenate([D, C], axis=3)
    high = _frobenius_norms(update, output, steps) * (1 + GAP)
    open_ = np.flatnonzero((high > 0) & np.isfinite(high))
    update, output = update[open_], output[open_]
    tried = int(np.clip(2000 // (count * (n + m) ** 2), 1, 63))
    ratio = np.sqrt(steps * m) * (1 + 2 * GAP)  # the gain is between high / ratio and high
    while ratio > 1 + GAP and len(open_):
        ratio **= 1 / (tried + 1)
        above = _above_gain(update, output, steps, high[open_, None] / ratio ** np.arange(1, tried + 1))
        high[open_] /= ratio ** np.cumprod(above, axis=1).sum(axis=1)
    return high * (1 + GAP)


def _frobenius_norms(update: Array, output: Array, steps: int) -> Array:
    """Those of the horizon matrices, given [B A] and [D C]."""
    count, period, n, width = update.shape
    root, norms = np.zeros((count, n, n)), np.zeros(count)
    for t in reversed(range(steps)):
        Z = np.concatenate([root @ update[:, t % period], output[:, t % period]], axis=1)
        norms = np.hypot(norms, np.hypot.reduce(Z[..., : width - n].reshape(count, -1), axis=1))
        root = transposed(narrowed(transposed(Z[..., width - n :])))
    return norms


def _above_gain(update: Array, output: Array, steps: int, levels: Array) -> Mask:
    """Whether each of a system's row of levels exceeds its gain, given [B A] and [D C]."""
    _, period, n, width = update.shape
    m, rows = width - n, n + output.shape[2]
    # Z'Z is the worst output energy from here on, over the level squared, as a form in input and state.
    Z, root = np.zeros((*levels.shape, rows + m, width)), np.zeros((*levels.shape, n, n))
    above = np.ones(levels.shape, dtype=bool)
    for t in reversed(range(steps)):
        Z[..., :n, :] = root @ update[:, None, t % period]
        Z[..., n:rows, :] = output[:, None, t % period] / levels[..., None, None]
        for j in range(m):  # maximising over one input adds one row
            products = np.einsum("...i,...ij->...j", Z[..., : rows + j, j], Z[..., : rows + j, j:])
            above &= products[..., 0] < 1
            Z[..., rows + j, j + 1 :] = products[..., 1:] / np.sqrt(1 - products[..., :1])
        root = transposed(narrowed(transposed(Z[..., m:])))
    return above
