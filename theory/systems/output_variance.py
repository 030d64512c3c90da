"""The mean square of the output of a linear system that is driven by unit white noise.

No covariance is ever formed. The error of a filter that tracks an unstable plant is a small difference of
huge states; a covariance squares that cancellation, while a response or a square root loses only what a
simulation loses. Where a small system is constant, hidden modes that grow are removed, and nothing is lost.

- Small and constant: the energy of the impulse response, many steps at once, until it has died away.
- Small and varying: a square root of the covariance, forward. A period that repeats often is one step.
- Large, with each noise reaching few states: the same as small, for each distinct part (see `parts`).
- Large and coupled: the output rows go backward, C A^j, at a cost linear in the state for each.

States that are treated alike are first summed (see `lumping`), so many agents of few kinds count as small.
The mean of the state is simulated apart from the noise, and its square is added.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.theory.arrays import Array, Indices, Mask, transposed
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.systems.lumping import lumped
from dpblocks.theory.systems.minimal_realization import MARGINAL_FROM, decaying_parts, gramian_root, narrowed
from dpblocks.theory.systems.reachable_parts import BATCH, TooCoupled, batches, split

SMALL = 160  # states
MOST_DENSE = 1500  # states, where nothing cheaper gives the limit
MOST_WORK = 2e9  # entries of output rows that may be carried back in search of a limit
MOST_LAGS = 50_000
EXACT = 2e-13  # what may be left of a hidden mode: step by step, where a faint mode has its true effect,
MATCHED = 1e-10  # and in the limit, where it would make the result infinite
NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Forcing:
    """A known input. B and D are indexed like the systems; `values(steps)` has shape (len(steps), width)."""

    B: Sequence[Operator]
    D: Sequence[Operator]
    values: Callable[[Indices], Array]


def mean_square_by_step(
    systems: Sequence[System], mean: Array, spread: Operator, steps: int, forcing: Forcing | None = None
) -> Array:
    """E|output|^2 at each step, where step t uses `systems[t % len(systems)]`.

    The state starts as `mean` plus `spread` times white noise. Overflow gives inf or NaN, silently.
    """
    if not steps:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        systems, sums = lumped(systems[:steps])
        if sums is not None:
            mean, spread = sums.apply(mean[None])[0], sums @ spread
            forcing = forcing and replace(forcing, B=[sums @ B for B in forcing.B])
        size = len(mean)
        total = np.resize([system.D.squared_norm() for system in systems], steps)
        if forcing is None and size <= SMALL:
            spread = Operator.hstack([spread, Operator.of(np.reshape(mean, (size, 1)))])
        elif forcing is not None or np.any(mean):
            total += _squared_means(systems, mean, steps, forcing)
        return total + _state_noise(systems, spread, steps) if size else total


def steady_mean_square(
    system: System, constant_state: Array | None = None, constant_output: Array | None = None
) -> float | None:
    """The limit of the mean square from rest, with constants added to each next state and output.

    inf if it grows without bound. None if it oscillates for ever, or if the state is coupled, larger than
    MOST_DENSE, and slow to forget or unstable.
    """
    outputs, size = system.C.shape
    push = np.zeros(size) if constant_state is None else constant_state
    offset = np.zeros(outputs) if constant_output is None else constant_output
    with np.errstate(all="ignore"):
        (system,), sums = lumped([system])
        push = push if sums is None else sums.apply(push[None])[0]
        noise = _steady_noise(system) if size else 0.0
        if noise is None or noise == math.inf:
            return noise
        shift = _steady_shift(system, push) if np.any(push) else np.zeros(outputs)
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
    if A.shape[0] <= SMALL:
        return iter([_whole(A, B, C)])
    system = System(A, B, C, Operator.zeros(C.shape[0], B.shape[1]))
    return (
        (parts.A[:, 0], parts.B[:, 0], parts.C[:, 0] * np.sqrt(np.bincount(parts.labels))[:, None, None])
        for parts in split([system], np.ones(B.shape[1], dtype=np.intp), SMALL // 4)
        if parts.A.size
    )


def _whole(A: Operator, B: Operator, C: Operator) -> tuple[Array, Array, Array]:
    return A.dense()[None], _root(B)[None], _root(C.T).T[None]


def _root(G: Operator) -> Array:
    """S with S S' = G G' and no more columns than rows, found without forming all of G."""
    size, width = G.shape
    if size * width <= BATCH:
        return narrowed(G.dense())
    root, columns = np.zeros((size, 0)), G.T
    for batch in batches(np.arange(width), size):
        root = narrowed(np.hstack([root, columns.rows(slice(batch[0], batch[-1] + 1)).dense().T]))
    return root


def _state_noise(systems: Sequence[System], spread: Operator, steps: int) -> Array:
    """The part of the mean square that the random part of the state makes."""
    size, outputs = spread.shape[0], sum(system.C.shape[0] for system in systems)
    if len(systems) == 1:
        A, B, C = systems[0].A, systems[0].B, systems[0].C
        try:
            driven, free = _stacks(A, B, C), _stacks(A, spread, C)
        except TooCoupled:
            return _backward(systems, spread, steps)
        return _delayed_sum(_energies(driven, steps)) + _energies(free, steps)
    if size <= SMALL and steps > 50 * len(systems):
        return _periodic(systems, _root(spread), steps)
    if size <= SMALL or size <= min(outputs / 4, MOST_DENSE):
        return _forward(systems, _root(spread), steps)[0]
    return _backward(systems, spread, steps)


def _energies(stacks: Iterator[tuple[Array, Array, Array]], steps: int) -> Array:
    """The sum of |C A^j B|^2 over all the systems, for each j."""
    energies = np.zeros(steps)
    for stack in stacks:
        A, B, C, _ = decaying_parts(*stack, EXACT, steps=steps)
        if C.shape[1] > B.shape[2]:  # carry the narrower side
            A, B, C = transposed(A), transposed(C), transposed(B)
        if not C.size:
            continue
        length = max(min(math.isqrt(steps), BATCH // A.size), 1)
        rows, power = [C], A
        for _ in range(length - 1):
            rows.append(rows[-1] @ A)
            power = power @ A
        block = np.concatenate(rows, axis=1)
        faded = 1e-60 * abs(C).max()
        for first in range(0, steps, length):
            found = _squares(block @ B).sum(axis=0).reshape(length, -1).sum(axis=1)
            energies[first : first + length] += found[: steps - first]
            block = block @ power
            if abs(block).max() <= faded:
                break
    return energies


def _forward(systems: Sequence[System], root: Array, steps: int) -> tuple[Array, Array]:
    """The mean squares, and the root of the last covariance, from the root of the first."""
    matrices = [(system.A.dense(), _root(system.B), _root(system.C.T).T) for system in systems]
    squares = np.empty(steps)
    for t in range(steps):
        A, B, C = matrices[t % len(matrices)]
        squares[t] = _squares((C @ root).ravel())
        root = narrowed(np.hstack([A @ root, B]))
    return squares, root


def _periodic(systems: Sequence[System], spread: Array, steps: int) -> Array:
    """Seen at one phase of each period, the system is constant."""
    period, size = len(systems), len(spread)
    within, noise = _forward(systems, np.zeros((size, 0)), period)
    outputs, A = [], np.eye(size)
    for system in systems:
        outputs.append(Operator.of(_root(system.C.T).T @ A))
        A = system.A.dense() @ A
    lifted = (System(Operator.of(A), Operator.of(noise), C, Operator.zeros(0, 0)) for C in outputs)
    by_phase = [_state_noise([one], Operator.of(spread), -(-steps // period)) for one in lifted]
    squares: Array = (np.transpose(by_phase) + within).ravel()[:steps]
    return squares


def _faded(rows: Array, peaks: Array, share: float) -> Mask:
    """Whether every entry of each row is this far below its own peak, which is brought up to date."""
    sizes = abs(rows)
    np.maximum(peaks, sizes, out=peaks)
    floor = 1e-4 * peaks.max(axis=1, keepdims=True)  # rounding leaves crumbs that never fade
    faded: Mask = (sizes <= share * np.maximum(peaks, floor)).all(axis=1)
    return faded


def _backward(systems: Sequence[System], spread: Operator, steps: int) -> Array:
    """Carry back the output rows of the last period. Shifted by whole periods, they serve every step."""
    period, size = len(systems), spread.shape[0]
    adjoints, initial = [(system.A.T, system.B.T) for system in systems], spread.T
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
            if t % 8 == 0 and (faded := _faded(rows, peaks, 1e-13)).any():
                rows, peaks, owners = rows[~faded], peaks[~faded], owners[~faded]
            if not len(rows) and t <= step_of[batch[-1]]:
                break
    squares: Array = (np.cumsum(driven, axis=0) + free).ravel()[:steps]
    return squares


def _squared_means(systems: Sequence[System], mean: Array, steps: int, forcing: Forcing | None) -> Array:
    """|E output|^2 at each step. A long run of a small state is cut into stretches that go side by side."""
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
    length = period * -(-min(64, max(BATCH // (width + 1), 1)) // period)
    widest = max(length * (width + 1), *(system.C.shape[0] for system in systems))
    together = max(BATCH // widest, 1) if size <= SMALL and steps > 8 * length else 1
    state, squares = np.asarray(mean, dtype=np.float64), np.empty(steps)
    for first in range(0, steps, together * length):
        now = np.arange(first, min(first + together * length, steps))
        count, inputs = -(-len(now) // length), None
        if forcing is not None:
            inputs = np.pad(forcing.values(now), [(0, -len(now) % length), (0, 0)])
            inputs = inputs.reshape(count, length, width)
        origins = [state]
        if count > 1:
            leap = simulate(np.eye(size), None, length)[0]
            for added in simulate(np.zeros((count, size)), inputs, length)[0][:-1]:
                origins.append(origins[-1] @ leap + added)
        ends, found = simulate(np.array(origins), inputs, min(length, len(now)))
        state, squares[now] = ends[-1], found.ravel()[: len(now)]
    return squares


def _steady_noise(system: System) -> float | None:
    A, B, C = system.A, system.B, system.C
    try:
        stacks = _stacks(A, B, C)
    except TooCoupled:
        adjoint = B.T
        energies = _summed_over_lags(A, C, lambda rows: _squares(adjoint.apply(rows)), 1e-9)
        if energies is not None:
            return float(energies.sum())
        if A.shape[0] > MOST_DENSE:
            return None
        stacks = iter([_whole(A, B, C)])
    total = 0.0
    for stack in stacks:
        *small, decays = decaying_parts(*stack, MATCHED, negligible=NEGLIGIBLE)
        if not decays.all():
            return math.inf
        total += float(np.sum((small[2] @ gramian_root(small[0], small[1])) ** 2))
    return total


def _steady_shift(system: System, push: Array) -> Array | None:
    """The output at which a constant push on the state leaves the system: inf if it runs away."""
    if len(push) > SMALL:
        shift = _summed_over_lags(system.A, system.C, lambda rows: rows @ push, 1e-12)
        if shift is not None or len(push) > MOST_DENSE:
            return shift
    stack = system.A.dense()[None], push[None, :, None], system.C.dense()[None]
    (A,), (B,), (C,), decays = decaying_parts(*stack, MATCHED, negligible=NEGLIGIBLE)
    if decays.all():
        settled: Array = C @ np.linalg.solve(np.eye(len(A)) - A, B[:, 0])
        return settled
    poles = np.linalg.eigvals(A)
    runs_away = (abs(poles) > 1 + 1e-6) | (abs(poles - 1) < 1 - MARGINAL_FROM)
    return np.full(len(C), np.inf) if runs_away.any() else None


def _summed_over_lags(A: Operator, C: Operator, term: Callable[[Array], Array], share: float) -> Array | None:
    """For each output, the sum over j of a term of its row of C A^j; None if the rows do not fade."""
    (outputs, size), adjoint = C.shape, A.T
    budget = MOST_WORK if size > MOST_DENSE else 20.0 * size**3 / (A.rank + 10)  # what the dense way costs
    totals = np.zeros(outputs)
    for batch in batches(np.arange(outputs), size):
        rows = C.rows(batch).dense()
        peaks = abs(rows)
        for lag in range(min(int(budget / outputs / size), MOST_LAGS)):
            totals[batch] += term(rows)
            rows = adjoint.apply(rows)
            if lag % 8 == 7 and _faded(rows, peaks, share).all():
                break
            if not np.isfinite(totals[batch]).all():
                return None
        else:
            return None
    return totals
