"""The optimal aggregator of a problem: reused if it is known, and otherwise solved and kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache as once
from numbers import Integral, Real
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, suggest
from dpblocks.design import cache
from dpblocks.design.cache import CheckedD
from dpblocks.design.pipeline import DEFAULT_GAP, Solve
from dpblocks.design.problem.definition import Problem, require_problem
from dpblocks.design.problem.evaluate import naming_agents
from dpblocks.design.problem.merging import Simplified
from dpblocks.design.problem.premix import simplified
from dpblocks.design.solvers.direct import SEARCHING, Incumbent
from dpblocks.theory.arrays import Array, triangular_factor

SOLVERS = ("auto", "sdp", "direct")
_UNDETECTABLE = (
    "is unobservable in its measurements",
    "Measure that mode, leave it out of the metric, or set a horizon.",
)


@dataclass(frozen=True)
class Progress:
    """Where a solve stands: the rows of its best D so far, that D's metric, the bound and the relative gap."""

    rows: int
    value: float
    lower_bound: float
    gap: float
    stage: str = SEARCHING

    def __str__(self) -> str:
        proven = (
            "" if math.isnan(self.gap) else ", no bound yet" if self.gap >= 1 else f", gap {self.gap:.1e}"
        )
        return f"{self.stage}, {self.rows} row{'s' * (self.rows != 1)}, metric {self.value:.7g}{proven}"


@dataclass(frozen=True)
class Options:
    """How to solve. With `reuse` off, the cache of designs is neither read nor written.

    If the caller `needs_filter` next, and that would be slow, Ctrl-C is raised again once the best D is stored.
    """

    solver: str = "auto"
    gap: float | None = None
    max_rows: int | None = None
    reuse: bool = True
    progress: Callable[[Progress], None] | None = None
    needs_filter: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            cure = suggest(str(self.solver), SOLVERS)
            raise InputError(f"unknown solver {self.solver!r:.60}", cure=cure, at=("solver",))
        if self.gap is not None and not (isinstance(self.gap, Real) and 0 < self.gap < 1):
            cause = f"gap must be a number above 0 and below 1, not {self.gap!r:.60}"
            raise InputError(cause, cure="It is relative: 1e-3 means 0.1%.", at=("gap",))
        rows: object = self.max_rows
        if rows is not None and (isinstance(rows, bool) or not isinstance(rows, Integral) or int(rows) < 1):
            raise InputError(f"max_rows must be a whole number from 1, not {rows!r:.60}", at=("max_rows",))


@dataclass(frozen=True, eq=False)
class Design:
    """An aggregator D of sensitivity 1, and its metric `value`, recomputed from D.

    No aggregator, of any number of rows, has a metric below `lower_bound`, and `gap` is 1 - lower_bound / value.
    D's rows are orthogonal, and their lengths are its `singular_values`, which fall. `notes` are for the user.
    """

    D: Array
    value: float
    lower_bound: float
    gap: float
    singular_values: Array
    solver: str
    reused: bool
    interrupted: bool
    notes: tuple[str, ...]


def optimal_aggregator(
    problem: Problem,
    *,
    solver: str = "auto",
    gap: float | None = None,
    max_rows: int | None = None,
    reuse: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Design:
    """The best D for a `filtering_problem` or a `control_problem`, with a proven bound on the optimum."""
    require_problem(problem)
    return solve(problem, Options(solver, gap, max_rows, reuse, progress, needs_filter=False))


def solve(problem: Problem, options: Options | None = None) -> Design:
    """The optimal aggregator. After Ctrl-C, the best so far, with `interrupted` set."""
    options = options or Options()
    with _threads().limit(limits=1):  # more threads would change the last bits, and these products are small
        smaller = simplified(problem)
        rows = options.max_rows and int(options.max_rows)
        key = cache.key_of(smaller.problem, rows) if options.reuse else ""
        known = list(cache.stored(key, smaller.problem.channels)) if options.reuse else []
        if serving := [solution for solution in known if _serves(solution, options, problem.constant)]:
            best = min(serving, key=lambda solution: _gap(solution.value, solution.bound, problem.constant))
            return _design(problem, smaller, best, options, reused=True)

        def watch(incumbent: Incumbent) -> None:
            if options.progress and incumbent.D is not None:
                value, bound = incumbent.value, min(incumbent.bound, incumbent.value)
                figures = (problem.constant + value, problem.constant + bound)
                options.progress(
                    Progress(
                        len(incumbent.D), *figures, _gap(value, bound, problem.constant), incumbent.stage
                    )
                )

        with naming_agents(problem, smaller.states, *_UNDETECTABLE):
            solver = Solve(smaller.problem, options.solver, options.gap and float(options.gap), rows)
            solution = solver.run(watch, next((one for one in known if not one.finished), None))
        if options.reuse:
            cache.store(key, solution)
        if not solution.finished and options.needs_filter and solver.has_slow_filter:
            raise KeyboardInterrupt
        return _design(problem, smaller, solution, options, reused=False)


def _serves(solution: CheckedD, options: Options, constant: float) -> bool:
    """Whether a stored solution answers the request. Without a stated gap any does, and a note gives its own."""
    if not solution.finished or options.solver not in ("auto", solution.solver):
        return False
    return (
        options.gap is None
        or min(solution.aim, _gap(solution.uncapped, solution.bound, constant)) <= options.gap
    )


def _gap(value: float, bound: float, constant: float) -> float:
    return max(value - bound, 0.0) / abs(value + constant) if value + constant else 0.0


def _design(
    problem: Problem, smaller: Simplified, solution: CheckedD, options: Options, reused: bool
) -> Design:
    rotation = np.linalg.svd(triangular_factor(smaller.lift(solution.D).T), full_matrices=False)[2]
    D = smaller.lift(rotation @ solution.D)
    # The first entry that is about the largest is made positive, so that rounding does not break a tie.
    leading = (np.abs(D) >= 0.999 * np.abs(D).max(axis=1, keepdims=True)).argmax(axis=1)
    D = problem.normalised(D * np.where(D[np.arange(len(D)), leading] < 0, -1, 1)[:, None] + 0.0)
    return Design(
        D=D,
        value=problem.constant + solution.value,
        lower_bound=problem.constant + solution.bound,
        gap=_gap(solution.value, solution.bound, problem.constant),
        singular_values=np.linalg.norm(D, axis=1),
        solver=solution.solver,
        reused=reused,
        interrupted=not solution.finished,
        notes=_notes(solution, options, problem.constant, reused),
    )


def _notes(solution: CheckedD, options: Options, constant: float, reused: bool) -> tuple[str, ...]:
    gap, wanted = _gap(solution.uncapped, solution.bound, constant), options.gap or DEFAULT_GAP
    notes = []
    if not solution.finished:
        onward = " Designing again tries to improve on it." if options.reuse else ""
        proven = f"at a gap of {gap:.1e}" if solution.bound > 0 else "with no lower bound yet"
        notes.append(f"Interrupted: this is the best D so far, {proven}.{onward}")
    elif solution.bound <= 0 < gap:
        notes.append("No lower bound could be proven, so this D may be far from the best.")
    elif gap > max(wanted, solution.aim):
        notes.append(
            f"The gap of {max(wanted, solution.aim):g} was not reached; the proven gap is {gap:.1e}."
        )
    elif gap > wanted:
        why = (
            "This design was reused, and its gap is" if reused else "The problem is large, so the gap is only"
        )
        notes.append(f"{why} {gap:.1e}. Ask for a gap of {wanted:g} to solve further.")
    if solution.value > solution.uncapped:
        value, free = constant + solution.value, constant + solution.uncapped
        notes.append(
            f"With max_rows = {options.max_rows} the metric is {value:.7g}, against {free:.7g} "
            f"with no cap: {100 * (value / free - 1):.2g}% more."
        )
    return tuple(notes)


@once
def _threads() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
