"""Designs a first stage with memory, starting from the optimal matrix, and keeps it in the cache of designs.

1. One filter is fitted for all the rows of that matrix (`shared_filter`).
2. From there, all the poles and weights are searched together (`search`), as far as the problem's size allows.

Each result is checked by the Kalman filter that a diagram uses, and kept only if it lowers the metric. The problem is
not convex, so nothing bounds the distance from the optimum. Work is counted, not timed, so the result is repeatable.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dpblocks.base.errors import InputError
from dpblocks.design import cache
from dpblocks.design.gradients.cost_model import CALL
from dpblocks.design.memory.search import StageSearch
from dpblocks.design.memory.shared_filter import SharedFilter, estimator_spectrum, fitted
from dpblocks.design.memory.stage import Stage, StageFilter, evaluated, normalised
from dpblocks.design.problem.definition import Problem
from dpblocks.design.solve import Options, Progress
from dpblocks.theory.arrays import Array
from dpblocks.theory.systems.growth import spectral_radii
from dpblocks.theory.systems.induced_norm import MOST_REACHED_STATES
from dpblocks.theory.tolerances import SOLVER_ROUNDING, SURELY_STABLE

MOST_FITS = 12
LEAST_FIT_GAIN = 1e-4  # fitting ends once a round gains less than this share of the error
EXTRA_ROWS = 2  # beyond those of the matrix: a filter lowers the noise, so more rows can pay
SPARE_ROW = 1e-5  # a row that is worth less than this share of the error is dropped
SEARCH_COST = 1.5e11  # for the search, in multiplications: about ten seconds
RICCATI_COST = 1e9  # the overhead of one solve by the low-rank Riccati solver
FEWEST_STEPS, MOST_SEARCH_STEPS = 15, 1000
FULL_SEARCH = 500  # steps that must be affordable, for each agent to get poles of its own


@dataclass(frozen=True, eq=False)
class MemoryDesign:
    """A stage of sensitivity 1 under the events adjacency, its metric, and that of the matrix it started from."""

    stage: Stage
    value: float
    matrix_value: float
    interrupted: bool = False
    reused: bool = False


class _Method(NamedTuple):
    by_agent: bool
    dense: bool
    steps: int


def design_memory(
    problem: Problem, D: Array, order: int, options: Options | None = None, *, search: bool = True
) -> MemoryDesign:
    """The best stage found whose entries are filters of this order. It is never worse than D, of sensitivity 1.

    Without `search`, it is one filter shared by the rows of D. After Ctrl-C, it is the best so far.
    """
    options = options or Options()
    if order * len(D) > MOST_REACHED_STATES:
        raise InputError(
            f"a filter of order {order} for each of {len(D):,} rows has over {MOST_REACHED_STATES} states",
            cure="Lower 'memory', or set 'max_rows'.",
        )
    facts = repr((cache.key_of(problem, options.max_rows), order, search)).encode() + D.tobytes()
    key = hashlib.sha256(facts).hexdigest()[:40]
    for stored in cache.stored(key, 1) if options.reuse else ():
        stage, values = _unpacked(stored.D, problem.channels), (stored.value, stored.uncapped)
        return MemoryDesign(stage, problem.constant + values[0], problem.constant + values[1], reused=True)
    with threadpool_limits(1):  # more threads would change the last bits
        best = _Best(problem, D, options)
        matrix_value, interrupted = best.found.value, False
        try:
            shared = _fit_shared_filter(best, D, order)
            if search and (method := _method(best, order)):
                _search(best, D, shared, method)
        except KeyboardInterrupt:
            interrupted = True
    stage, value = best.found.stage, best.found.value
    if options.reuse and not interrupted:
        cache.store(
            key, cache.CheckedD(_packed(stage), value, 0.0, matrix_value, 0.0, "memory", finished=True)
        )
    return MemoryDesign(stage, problem.constant + value, problem.constant + matrix_value, interrupted)


class _Best:
    """The best stage so far, and how many `rows` the search may use."""

    def __init__(self, problem: Problem, D: Array, options: Options) -> None:
        self.problem, self._options = problem, options
        self.found = evaluated(problem, Stage.static(D))
        self.rows = max(
            min(len(D) + EXTRA_ROWS, problem.channels, options.max_rows or problem.channels), len(D)
        )

    def offer(self, stage: Stage, allowed: float | None = None) -> bool:
        """Keep a stage if its metric can be computed, and is lower than the best, or than `allowed`."""
        found: StageFilter | None = None
        with suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            found = evaluated(self.problem, normalised(self.problem, stage))
        if found is None or not found.value < (allowed or self.found.value * (1 - SOLVER_ROUNDING)):
            return False
        self.found = found
        self.show(len(stage.D), found.value)
        return True

    def show(self, rows: int, value: float) -> None:
        if self._options.progress:
            self._options.progress(Progress(rows, self.problem.constant + value, np.nan, np.nan))


def _fit_shared_filter(best: _Best, D: Array, order: int) -> SharedFilter:
    shared = SharedFilter.wire(order)
    for _ in range(MOST_FITS):
        before, spectrum = best.found.value, estimator_spectrum(best.found, shared)
        if spectrum is None or not best.offer((trial := fitted(spectrum, shared)).after(D)):
            break
        shared = trial
        if best.found.value > before * (1 - LEAST_FIT_GAIN):
            break
    return shared


def _method(best: _Best, order: int) -> _Method | None:
    """The search that is affordable, if any. It needs a limit for each agent on its own columns, so no premix."""
    problem, rows = best.problem, best.rows
    if problem.premix is not None or not best.found.value or order * rows > MOST_REACHED_STATES:
        return None
    outputs = rows + (0 if problem.given is None else len(problem.given))

    def dense_work(states: int) -> float:
        size = problem.states + states + outputs
        return (
            150 * size**3 + 400 * CALL
            if problem.horizon is None
            else problem.steps * (15 * size**3 + 15 * CALL)
        )

    if (steps := SEARCH_COST / dense_work(order * problem.channels)) >= FULL_SEARCH:
        return _Method(True, True, int(min(steps, MOST_SEARCH_STEPS)))
    work = dense = dense_work(order * rows)
    if problem.horizon is None and problem.coupling is None:
        # The Riccati solver is linear in the stable agents' states, and cubic in the others.
        groups = problem.population.groups
        unstable = sum((spectral_radii(one.A[0]) > SURELY_STABLE).sum() * one.A.shape[-1] for one in groups)
        lags, width = sum(1 for _ in best.found.lags()), problem.weights.shape[1] + outputs * (order + 1)
        each_lag = 30 * problem.states * outputs * width + 50 * CALL
        work = min(dense, RICCATI_COST + lags * each_lag + 300 * float(unstable + order * rows) ** 3)
    steps = min(SEARCH_COST / work, MOST_SEARCH_STEPS)
    return _Method(False, work == dense, int(steps)) if steps >= FEWEST_STEPS else None


def _search(best: _Best, D: Array, shared: SharedFilter, method: _Method) -> None:
    search = StageSearch(
        best.problem, len(shared.parameters), best.rows, by_agent=method.by_agent, dense=method.dense
    )
    latest = search.start(D, shared)

    def watch(parameters: Array, value: float) -> None:
        latest[:] = parameters
        best.show(best.rows, min(value, best.found.value))

    before = best.found.value
    try:
        search.descend(latest.copy(), method.steps, watch)
    finally:
        is_better = best.offer(search.stage(latest))
    if is_better:
        _drop_spare_rows(best, min(best.found.value * (1 + SPARE_ROW), before), method.by_agent)


def _drop_spare_rows(best: _Best, allowed: float, by_agent: bool) -> None:
    """Drop the rows of least energy while the metric stays under `allowed`. The states are orthonormal."""
    while len((stage := best.found.stage).D) > 1:
        rho = best.problem.population.channel_rho
        if by_agent:  # the rows share their states, so they can be rotated
            weights = np.hstack([stage.C * np.repeat(rho, len(stage.A) // len(rho)), stage.D * rho])
            smaller = stage.times(np.linalg.svd(weights, full_matrices=False).U[:, :-1].T)
        else:
            energies = np.hstack([stage.D * rho, (stage.B * rho).reshape(len(stage.D), -1)]) ** 2
            rows = np.arange(len(stage.D)) != energies.sum(axis=1).argmin()
            states = np.repeat(rows, len(stage.A) // len(rows))
            smaller = Stage(
                stage.A[states][:, states], stage.B[states], stage.C[rows][:, states], stage.D[rows]
            )
        if not best.offer(smaller, allowed):
            return


def _packed(stage: Stage) -> Array:
    """One column, as the cache stores a D: the number of states, and then [[A, B], [C, D]]."""
    return np.append(len(stage.A), np.block([[stage.A, stage.B], [stage.C, stage.D]]))[:, None]


def _unpacked(column: Array, channels: int) -> Stage:
    states = int(column[0, 0])
    return Stage.of(column[1:].reshape(-1, states + channels), states)
