"""The mean square of the output of a linear system driven by unit white noise: at each step, and in steady state.

No covariance is ever formed. The error of a filter that tracks an unstable plant is a small difference of huge
states. A covariance squares that cancellation, while an impulse response or a square-root factor loses only what
a simulation loses. The method depends on the system:

- Small and time-invariant: the energy of the impulse response, after unobservable unstable modes are removed.
- Small and time-varying: a square-root factor of the covariance, propagated forward. A periodic system is lifted.
- Large, with each noise reaching few states: the same, for each distinct part (see `reachable_parts`).
- Large and coupled: the adjoint recursion on the rows of C A^j, at a cost linear in the state for each row.

States that are treated alike are first summed (see `lumping`), so many agents of few kinds count as small.
The mean of the state is simulated apart from the noise, and its square is added.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.theory.arrays import Array, Indices, Mask, narrowed, transposed
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.lumping import lumped
from dpblocks.theory.systems.minimal_realization import decaying_parts, gramian_root
from dpblocks.theory.systems.reachable_parts import BATCH_ENTRIES, TooCoupled, batches, split
from dpblocks.theory.tolerances import SAME_VALUE, SURELY_UNSTABLE

SMALL_SYSTEM = 160  # states; up to this, dense matrices are cheapest
MOST_DENSE = 1500  # states, where nothing cheaper gives the limit
MOST_ADJOINT_WORK = 2e9  # entries of output rows that the adjoint recursion may compute in search of a limit
MOST_LAGS = 50_000

# How nearly unobservable an unstable mode must be, to be removed. Step by step only rounding is forgiven, since a
# faint mode has its true effect. In the limit any trace of one would make the result infinite.
UNOBSERVABLE_BY_STEP = 2e-13
UNOBSERVABLE_IN_LIMIT = 1e-10
NEGLIGIBLE_STATE = 1e-14  # the share of the response below which a state counts as unobservable, in the limit

# A response has died away once it is this far below its peak. What is left of an energy is the square of that.
DECAYED_FOR_ENERGY = 1e-9
DECAYED_FOR_SUM = 1e-13
DECAYED_FOR_EVER = 1e-60  # no later growth of a mode that was kept can bring it back
SMALLEST_PEAK = 1e-4  # of its row's largest: an entry that is only rounding never decays relative to itself


@dataclass(frozen=True)
class Forcing:
    """A known input. B and D are indexed like the systems; `values(steps)` has shape (len(steps), width)."""

    B: Sequence[Operator]
    D: Sequence[Operator]
    values: Callable[[Indices], Array]


def mean_square_by_step(
    systems: Sequence[System], mean: Array, first_factor: Operator, steps: int, forcing: Forcing | None = None
) -> Array:
    """E|output|^2 at each step, where step t uses `systems[t % len(systems)]`.

    The state starts as `mean` plus `first_factor` times white noise. Overflow gives inf or NaN, silently.
    """
    if not steps:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        systems, sums = lumped(systems[:steps])
        if sums is not None:
            mean, first_factor = sums.apply(mean[None])[0], sums @ first_factor
            forcing = forcing and replace(forcing, B=[sums @ B for B in forcing.B])
        size = len(mean)
        total = np.resize([system.D.squared_norm() for system in systems], steps)
        if forcing is None and size <= SMALL_SYSTEM:
            first_factor = Operator.hstack([first_factor, Operator.of(np.reshape(mean, (size, 1)))])
        elif forcing is not None or np.any(mean):
            total += _squared_means(systems, mean, steps, forcing)
        return total + _state_noise(systems, first_factor, steps) if size else total


def steady_mean_square(
    system: System, constant_state: Array | None = None, constant_output: Array | None = None
) -> float | None:
    """The limit of the mean square from rest, with constants added to each next state and output.

    inf if it grows without bound. None if it oscillates for ever, or if the state is coupled, larger than
    MOST_DENSE, and slow or unstable.
    """
    outputs, size = system.C.shape
    constant = np.zeros(size) if constant_state is None else constant_state
    offset = np.zeros(outputs) if constant_output is None else constant_output
    with np.errstate(all="ignore"):
        (system,), sums = lumped([system])
        constant = constant if sums is None else sums.apply(constant[None])[0]
        noise = _steady_noise(system) if size else 0.0
        if noise is None or noise == math.inf:
            return noise
        shift = _steady_shift(system, constant) if np.any(constant) else np.zeros(outputs)
        if shift is None:
            return None
        total = noise + system.D.squared_norm() + float(np.sum((shift + offset) ** 2))
    return None if math.isnan(total) else total


def _squares(stack: Array) -> Array:
    """The sum of squares along the last axis."""
    squares: Array = np.einsum("...i,...i->...", stack, stack)
    return squares


def _delayed_sum(energies: Array) -> Array:
    """The effect at each step of the noise of all earlier steps."""
    return np.concatenate([[0], np.cumsum(energies[:-1])])


def _stacks(A: Operator, B: Operator, C: Operator) -> Iterator[tuple[Array, Array, Array]]:
    """Stacks of small systems whose responses together have the energy of this one's. Raises TooCoupled."""
    if A.shape[0] <= SMALL_SYSTEM:
        return iter([_whole(A, B, C)])
    system = System(A, B, C, Operator.zeros(C.shape[0], B.shape[1]))
    return (
        (parts.A[:, 0], parts.B[:, 0], parts.C[:, 0] * np.sqrt(np.bincount(parts.labels))[:, None, None])
        for parts in split([system], np.ones(B.shape[1], dtype=np.intp), SMALL_SYSTEM // 4)
        if parts.A.size
    )


def _whole(A: Operator, B: Operator, C: Operator) -> tuple[Array, Array, Array]:
    return A.dense()[None], _factor(B)[None], _factor(C.T).T[None]


def _factor(G: Operator) -> Array:
    """S with S S' = G G' and no more columns than rows, found without forming all of G."""
    size, width = G.shape
    if size * width <= BATCH_ENTRIES:
        return narrowed(G.dense())
    factor, columns = np.zeros((size, 0)), G.T
    for batch in batches(np.arange(width), size):
        factor = narrowed(np.hstack([factor, columns.rows(slice(batch[0], batch[-1] + 1)).dense().T]))
    return factor


def _state_noise(systems: Sequence[System], first_factor: Operator, steps: int) -> Array:
    """The part of the mean square that the random part of the state makes."""
    size, outputs = first_factor.shape[0], sum(system.C.shape[0] for system in systems)
    if len(systems) == 1:
        A, B, C = systems[0].A, systems[0].B, systems[0].C
        try:
            driven, free = _stacks(A, B, C), _stacks(A, first_factor, C)
        except TooCoupled:
            return _backward(systems, first_factor, steps)
        return _delayed_sum(_energies(driven, steps)) + _energies(free, steps)
    if size <= SMALL_SYSTEM and steps > 50 * len(systems):
        return _periodic(systems, _factor(first_factor), steps)
    if size <= SMALL_SYSTEM or size <= min(outputs / 4, MOST_DENSE):
        return _forward(systems, _factor(first_factor), steps)[0]
    return _backward(systems, first_factor, steps)


def _energies(stacks: Iterator[tuple[Array, Array, Array]], steps: int) -> Array:
    """The sum of |C A^j B|^2 over all the systems, for each j."""
    energies = np.zeros(steps)
    for stack in stacks:
        A, B, C, _ = decaying_parts(*stack, UNOBSERVABLE_BY_STEP, steps=steps)
        if C.shape[1] > B.shape[2]:  # propagate the narrower side
            A, B, C = transposed(A), transposed(C), transposed(B)
        if not C.size:
            continue
        length = max(min(math.isqrt(steps), BATCH_ENTRIES // A.size), 1)
        rows, power = [C], A
        for _ in range(length - 1):
            rows.append(rows[-1] @ A)
            power = power @ A
        block = np.concatenate(rows, axis=1)
        decayed = DECAYED_FOR_EVER * abs(C).max()
        for first in range(0, steps, length):
            found = _squares(block @ B).sum(axis=0).reshape(length, -1).sum(axis=1)
            energies[first : first + length] += found[: steps - first]
            block = block @ power
            if abs(block).max() <= decayed:
                break
    return energies


def _forward(systems: Sequence[System], factor: Array, steps: int) -> tuple[Array, Array]:
    """The mean squares, and a square-root factor of the last covariance, from one of the first."""
    matrices = [(system.A.dense(), _factor(system.B), _factor(system.C.T).T) for system in systems]
    squares = np.empty(steps)
    for t in range(steps):
        A, B, C = matrices[t % len(matrices)]
        squares[t] = _squares((C @ factor).ravel())
        factor = narrowed(np.hstack([A @ factor, B]))
    return squares, factor


def _periodic(systems: Sequence[System], first_factor: Array, steps: int) -> Array:
    """Lifts a periodic system: seen at one phase of each period, it is time-invariant."""
    period, size = len(systems), len(first_factor)
    within, noise = _forward(systems, np.zeros((size, 0)), period)
    outputs, A = [], np.eye(size)
    for system in systems:
        outputs.append(Operator.of(_factor(system.C.T).T @ A))
        A = system.A.dense() @ A
    lifted = (System(Operator.of(A), Operator.of(noise), C, Operator.zeros(0, 0)) for C in outputs)
    by_phase = [_state_noise([one], Operator.of(first_factor), -(-steps // period)) for one in lifted]
    squares: Array = (np.transpose(by_phase) + within).ravel()[:steps]
    return squares


def _has_decayed(rows: Array, peaks: Array, share: float) -> Mask:
    """Whether every entry of each row is this far below its own peak, which is brought up to date."""
    sizes = abs(rows)
    np.maximum(peaks, sizes, out=peaks)
    floor = SMALLEST_PEAK * peaks.max(axis=1, keepdims=True)
    decayed: Mask = (sizes <= share * np.maximum(peaks, floor)).all(axis=1)
    return decayed


def _backward(systems: Sequence[System], first_factor: Operator, steps: int) -> Array:
    """The adjoint recursion on the output rows of the last period. Shifted by whole periods, they serve every step."""
    period, size = len(systems), first_factor.shape[0]
    adjoints, initial = [(system.A.T, system.B.T) for system in systems], first_factor.T
    last = np.arange(steps - period, steps)[::-1]
    heights = np.array([systems[t % period].C.shape[0] for t in last])
    step_of, row_of = np.repeat(last, heights), np.concatenate([np.arange(height) for height in heights])
    driven, free = np.zeros((2, -(-steps // period) + 1, period))
    for batch in batches(np.arange(len(step_of)), size):
        rows, peaks, owners = np.zeros((0, size)), np.zeros((0, size)), step_of[:0]
        for t in range(step_of[batch[0]], -1, -1):
            if len(rows):
                A, B = adjoints[t % period]
                # The noise of this step first counts in the earliest period that has room for the lag.
                lag, phase = owners - t, owners % period
                np.add.at(driven, (-((phase - lag) // period), phase), _squares(B.apply(rows)))
                rows = A.apply(rows)
            if (joining := batch[step_of[batch] == t]).size:
                new = systems[t % period].C.rows(row_of[joining]).dense()
                rows, peaks = np.vstack([rows, new]), np.vstack([peaks, abs(new)])
                owners = np.concatenate([owners, step_of[joining]])
            if t % period == 0:
                np.add.at(free, np.divmod(owners - t, period), _squares(initial.apply(rows)))
            if t % 8 == 0 and (decayed := _has_decayed(rows, peaks, DECAYED_FOR_SUM)).any():
                rows, peaks, owners = rows[~decayed], peaks[~decayed], owners[~decayed]
            if not len(rows) and t <= step_of[batch[-1]]:
                break
    squares: Array = (np.cumsum(driven, axis=0) + free).ravel()[:steps]
    return squares


def _squared_means(systems: Sequence[System], mean: Array, steps: int, forcing: Forcing | None) -> Array:
    """|E output|^2 at each step. A long run of a small state is cut into time blocks, in a parallel scan."""
    period, size = len(systems), len(mean)

    def simulate(states: Array, inputs: Array | None, length: int) -> tuple[Array, Array]:
        squares = np.empty((len(states), length))
        for t in range(length):
            system = systems[t % period]
            outputs, states = system.C.apply(states), system.A.apply(states)
            if forcing is not None and inputs is not None:
                outputs = outputs + forcing.D[t % period].apply(inputs[:, t])
                states = states + forcing.B[t % period].apply(inputs[:, t])
            squares[:, t] = _squares(outputs)
        return states, squares

    width = forcing.B[0].shape[1] if forcing else 0
    length = period * -(-min(64, max(BATCH_ENTRIES // (width + 1), 1)) // period)
    widest = max(length * (width + 1), *(system.C.shape[0] for system in systems))
    together = max(BATCH_ENTRIES // widest, 1) if size <= SMALL_SYSTEM and steps > 8 * length else 1
    state, squares = np.asarray(mean, dtype=np.float64), np.empty(steps)
    for first in range(0, steps, together * length):
        now = np.arange(first, min(first + together * length, steps))
        count, inputs = -(-len(now) // length), None
        if forcing is not None:
            inputs = np.pad(forcing.values(now), [(0, -len(now) % length), (0, 0)])
            inputs = inputs.reshape(count, length, width)
        origins = [state]
        if count > 1:
            transition = simulate(np.eye(size), None, length)[0]
            for added in simulate(np.zeros((count, size)), inputs, length)[0][:-1]:
                origins.append(origins[-1] @ transition + added)
        ends, found = simulate(np.array(origins), inputs, min(length, len(now)))
        state, squares[now] = ends[-1], found.ravel()[: len(now)]
    return squares


def _steady_noise(system: System) -> float | None:
    A, B, C = system.A, system.B, system.C
    try:
        stacks = _stacks(A, B, C)
    except TooCoupled:
        adjoint = B.T
        energies = _summed_over_lags(A, C, lambda rows: _squares(adjoint.apply(rows)), DECAYED_FOR_ENERGY)
        if energies is not None:
            return float(energies.sum())
        if A.shape[0] > MOST_DENSE:
            return None
        stacks = iter([_whole(A, B, C)])
    total = 0.0
    for stack in stacks:
        *small, decays = decaying_parts(*stack, UNOBSERVABLE_IN_LIMIT, negligible=NEGLIGIBLE_STATE)
        if not decays.all():
            return math.inf
        total += float(np.sum((small[2] @ gramian_root(small[0], small[1])) ** 2))
    return total


def _steady_shift(system: System, constant: Array) -> Array | None:
    """The steady output under a constant input to the state: inf if it diverges, None if it oscillates."""
    if len(constant) > SMALL_SYSTEM:
        shift = _summed_over_lags(system.A, system.C, lambda rows: rows @ constant, DECAYED_FOR_SUM)
        if shift is not None or len(constant) > MOST_DENSE:
            return shift
    stack = system.A.dense()[None], constant[None, :, None], system.C.dense()[None]
    (A,), (B,), (C,), decays = decaying_parts(*stack, UNOBSERVABLE_IN_LIMIT, negligible=NEGLIGIBLE_STATE)
    if decays.all():
        settled: Array = C @ np.linalg.solve(np.eye(len(A)) - A, B[:, 0])
        return settled
    poles = np.linalg.eigvals(A)
    diverges = (abs(poles) > SURELY_UNSTABLE) | (abs(poles - 1) < SAME_VALUE)
    return np.full(len(C), np.inf) if diverges.any() else None


def _summed_over_lags(A: Operator, C: Operator, term: Callable[[Array], Array], share: float) -> Array | None:
    """For each output, the sum over j of a term of its row of C A^j; None if the rows do not decay."""
    (outputs, size), adjoint = C.shape, A.T
    budget = (
        MOST_ADJOINT_WORK if size > MOST_DENSE else 20.0 * size**3 / (A.rank + 10)
    )  # what the dense way costs
    totals = np.zeros(outputs)
    for batch in batches(np.arange(outputs), size):
        rows = C.rows(batch).dense()
        peaks = abs(rows)
        for lag in range(min(int(budget / outputs / size), MOST_LAGS)):
            totals[batch] += term(rows)
            rows = adjoint.apply(rows)
            if lag % 8 == 7 and _has_decayed(rows, peaks, share).all():
                break
            if not np.isfinite(totals[batch]).all():
                return None
        else:
            return None
    return totals
