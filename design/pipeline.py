"""From a simplified problem to a checked D: choose the solvers, run them, cut the rows, and recompute the metric.

There are three solvers: the direct descent in D, column generation on the filter's responses, and the paper's
SDP. Whatever they find, the result is no worse than a plain sum or input perturbation.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.design.cache import CheckedD
from dpblocks.design.gradients.cost_model import (
    FEW_STATES,
    TOO_LARGE_CURE,
    Method,
    methods_for,
    most_sharing,
    refuse_if_vast,
)
from dpblocks.design.gradients.objective import EVALUATION_ERRORS, Objective
from dpblocks.design.problem import baselines
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import filter_error
from dpblocks.design.problem.merging import separate_parts
from dpblocks.design.problem.scaling import ScaledProblem, all_poles, prepare
from dpblocks.design.solvers import column_generation, sdp
from dpblocks.design.solvers.column_generation import AIM, ColumnGeneration
from dpblocks.design.solvers.direct import REGULARIZATION_SHARE, SEARCHING, Incumbent, descend
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.rank_reduction import Cut, fewest_rows, leading_rows, ranked
from dpblocks.design.solvers.row_cap import capped
from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.tolerances import SAME_VALUE, SOLVER_ROUNDING

DEFAULT_GAP = 1e-4
LOOSE_GAP = 1e-3  # the default for a large problem, such as one whose evaluations exceed LARGE_COST
LARGE_COST = 2e10
CUT_SHARE = 0.01  # of the gap: what cutting rows may always add to the metric
CUT_BUDGET = 4e10  # the cost of one try at fewer rows
MOST_TRIES = 16  # descents under a cap on the rows
FEW_ROWS = 4  # up to which each row fewer is worth a search of its own
SLOW_POLE = 0.997  # from which the descent needs many steps
MOST_PARTS = 300  # that are designed one by one
QUICK_BASIS = 20  # functions, up to which the descent by Galerkin's method is the first choice
SLOW_STATES = 30_000  # from which any Kalman filter takes a second or more
QUICK_SECONDS = 1.5  # for the filters of the plain sums
QUICK_STATES = 500  # up to which a Kalman filter is computed without a noticeable wait


class Solve:
    """Finds the optimal D of one simplified problem. The constructor refuses what the solver cannot do."""

    def __init__(self, problem: Problem, solver: str, gap: float | None, max_rows: int | None) -> None:
        refuse_if_vast(problem)
        if solver == "sdp":
            sdp.refuse_if_large(problem, "Use the direct solver, which reaches thousands of agents.")
        self.problem, self.max_rows, self.asked = problem, max_rows, gap
        self.scaled = prepare(problem, with_links=solver != "sdp")
        if self.scaled.overlaps is not None:
            cure = "Let each agent reach the optimal aggregator through one sum only, or through none."
            if solver == "direct":
                cause = "the direct solver cannot follow a matrix whose rows share agents in this way"
                raise InputError(cause, cure=f"Use the SDP. Or: {cure}")
            sdp.refuse_if_large(problem, cure)
        self.solver = "sdp" if solver == "sdp" or self.scaled.overlaps is not None else "direct"
        self.gap = gap or DEFAULT_GAP
        self._stages = self._chosen_stages() if _has_choice(self.scaled) else []
        self.has_slow_filter = False  # judged by the clock, so it bears only on what follows Ctrl-C
        self._found: list[Cut] = []  # in the problem's terms, each with the metric of its Kalman filter
        self._start: Array | None = None  # the D of an interrupted solve, in scaled units

    @cached_property
    def methods(self) -> list[Method]:
        return methods_for(self.scaled)

    def run(self, watch: Callable[[Incumbent], None], earlier: CheckedD | None) -> CheckedD:
        """Solve, going on from an unfinished solution if there is one. Ctrl-C gives an unfinished one."""
        if not self._stages:
            D = self.problem.normalised(self._any_row())
            value = filter_error(self.problem, self.problem.released(D))
            return CheckedD(D, value, value, value, self.gap, self.solver, finished=True)
        incumbent = Incumbent(watch, bound=earlier.bound if earlier else 0.0)
        self._start = self._in_scaled_units(earlier.D) if earlier else None
        try:
            began = time.monotonic()
            self._found += [
                Cut(D, value)
                for D, value in baselines.sums(self.problem, self._error_of_sum)
                if self._fits(D)
            ]
            self.has_slow_filter = (
                time.monotonic() - began > QUICK_SECONDS or self.problem.states > SLOW_STATES
            )
            for stage in self._stages:
                incumbent.stage = SEARCHING
                self._found += stage(incumbent)
                if self._is_proven(incumbent):
                    break
            if self.problem.channels <= (self.max_rows or np.inf) and (
                self.problem.is_independent
                or self.problem.states <= QUICK_STATES
                or not self._is_proven(incumbent)
            ):
                best = min((cut.value for cut in self._found), default=np.inf)
                if alone := baselines.input_perturbation(self.problem, best * (1 - SAME_VALUE)):
                    self._found.append(Cut(*alone))
        except KeyboardInterrupt:
            self._found += self._salvaged(incumbent)
            if not self._found:
                raise
            return replace(self._solution(incumbent), finished=False)
        return self._solution(incumbent)

    def _chosen_stages(self) -> list[Callable[[Incumbent], list[Cut]]]:
        """The solvers to try in turn, until one proves the gap."""
        scaled = self.scaled
        slowest = np.abs(all_poles(scaled.population)).max()
        if self.solver == "sdp" or not column_generation.applies(scaled):
            is_hard = scaled.horizon is None and scaled.states > FEW_STATES and slowest >= SLOW_POLE
            may_split = self.solver != "sdp" and self.problem.is_independent and self.max_rows is None
            may_split &= scaled.weights.shape[1] <= MOST_PARTS
            if is_hard and may_split and len(parts := separate_parts(self.problem)) > 1:
                return [partial(self._by_parts, parts)]
            if not self.methods:
                sizes = f"{scaled.states:,} states, with a metric of {scaled.weights.shape[1]:,} rows"
                cause = f"too large to design: the distinct agents are slow or unstable, and have {sizes}"
                raise InputError(cause, cure=TOO_LARGE_CURE)
            return [self._by_sdp if self.solver == "sdp" else self._by_descent]
        if scaled.states <= FEW_STATES:
            is_easy = min(most_sharing(scaled), len(scaled.population)) <= FEW_ROWS
        else:
            is_easy = (
                not scaled.links
                and slowest < SLOW_POLE
                and any((method.basis_size or np.inf) <= QUICK_BASIS for method in self.methods)
            )
        return (
            [self._by_descent, self._by_responses] if is_easy else [self._by_responses, self._if_worthwhile]
        )

    def _error_of_sum(self, D: Array) -> float:
        """A plain sum's metric: by Galerkin's method if the descent uses that anyway, else by the Kalman filter."""
        if (
            self._stages[0] == self._by_descent
            and self.methods[0].basis_size
            and not self.scaled.unstable.any()
        ):
            found = Objective(self.scaled, self.methods[0].evaluator)(self._in_scaled_units(D))
            if found:
                return found.value
        return filter_error(self.problem, self.problem.released(D))

    def _by_parts(self, parts: list[tuple[Problem, Indices]], incumbent: Incumbent) -> list[Cut]:
        """Subtotals of separate sets of agents, each designed alone."""
        blocks, value, bound = [], 0.0, 0.0
        for part, columns in parts:
            found = Solve(part, self.solver, self.asked, None).run(lambda _: None, None)
            if not found.finished:
                raise KeyboardInterrupt
            blocks.append(np.zeros((len(found.D), self.problem.channels)))
            blocks[-1][:, columns] = found.D
            value, bound, self.gap = value + found.value, bound + found.bound, max(self.gap, found.aim)
        incumbent.bound = bound
        return [Cut(np.vstack(blocks), value)]

    def _by_responses(self, incumbent: Incumbent) -> list[Cut]:
        solver = ColumnGeneration(self.scaled, incumbent, self.gap, self.asked or LOOSE_GAP)
        with suppress(*EVALUATION_ERRORS), np.errstate(all="ignore"):
            solver.run()
        if solver.best is None:
            return []
        incumbent.enter("removing rows")
        self.gap, whole = solver.gap, solver.whole()
        # Rows are removed while the gap stays proven, at no more than the price of the gap first sought.
        allowed = min(
            incumbent.bound / (1 - (1 + AIM) / 2 * self.gap), whole.value * (1 + (self.asked or DEFAULT_GAP))
        )
        allowed = max(allowed, whole.value * (1 + CUT_SHARE * self.gap))
        with np.errstate(all="ignore"):
            cut = solver.fewest_rows(allowed)
            if not self._fits(cut.D):
                assert self.max_rows is not None
                choices = [solver.with_rows(self.max_rows).D]
                if self.methods and self.methods[0].cost < LARGE_COST / 100:
                    choices += self._capped(self.methods[0], whole.D)
                return list(self._checked(choices))
        incumbent.enter("computing the Kalman filter")
        found = list(self._checked([cut.D]))
        if not found or found[0].value > allowed * (1 + SOLVER_ROUNDING):
            found += self._checked([whole.D])
        return found

    def _if_worthwhile(self, incumbent: Incumbent) -> list[Cut]:
        """The descent as a second try: where it is cheap, or where the first try proved little."""
        most = (
            np.inf
            if incumbent.D is None
            else LARGE_COST
            if incumbent.gap > 10 * LOOSE_GAP
            else LARGE_COST / 100
        )
        return self._by_descent(incumbent) if self.methods and self.methods[0].cost < most else []

    def _by_descent(self, incumbent: Incumbent) -> list[Cut]:
        if self.methods[0].cost > LARGE_COST:
            self.gap = self.asked or LOOSE_GAP
        return self._cut_down(
            descend(self.scaled, self.methods, AIM * self.gap, incumbent, self._start), incumbent
        )

    def _by_sdp(self, incumbent: Incumbent) -> list[Cut]:
        scaled, method = self.scaled, self.methods[0]
        objective = Objective(scaled, method.evaluator, REGULARIZATION_SHARE * self.gap)
        D = sdp.solve_sdp(scaled)[0]
        D = D if scaled.overlaps is not None else scaled.blocks.clipped(D)
        if (evaluation := objective(D)) is None:
            raise DpblocksError("the SDP's answer gives no finite error", cure="Use the direct solver.")
        incumbent.offer(objective.released(D), evaluation.value)
        if scaled.overlaps is not None:
            incumbent.bound = sdp.overlapping_bound(evaluation.hyperplane(), scaled.overlaps)
        else:
            incumbent.bound = lower_bound(evaluation.hyperplane(), scaled.blocks, D, evaluation.value).value
            if incumbent.gap > AIM * self.gap:
                # A bound needs a finer D than a value does. Only the bound is kept.
                finer = Incumbent(bound=incumbent.bound)
                descend(scaled, self.methods, AIM * self.gap / 2, finer, D)
                incumbent.bound = finer.bound
        incumbent.watch(incumbent)
        return self._cut_down(method, incumbent)

    def _cut_down(self, method: Method, incumbent: Incumbent) -> list[Cut]:
        """The best D in the fewest rows, or under the cap."""
        if incumbent.D is None:
            return []
        incumbent.enter("removing rows")
        objective, whole = Objective(self.scaled, method.evaluator), Cut(incumbent.D, incumbent.value)
        allowed = incumbent.value * (1 + CUT_SHARE * self.gap)
        cut = fewest_rows(objective, whole, allowed, _effort(method))
        incumbent.enter("computing the Kalman filter")
        for D, value in self._aligned(method, whole.D, len(cut.D), 10 * _effort(method)):
            if value <= allowed:
                return [Cut(D, value)]
        if self._fits(cut.D):
            for D, value in self._checked([cut.D, whole.D]):
                if value <= allowed * (1 + SOLVER_ROUNDING) and self._fits(D):
                    return [Cut(D, value)]
        return list(
            self._checked([cut.D, whole.D] if self.max_rows is None else self._capped(method, whole.D))
        )

    def _capped(self, method: Method, D: Array) -> list[Array]:
        assert self.max_rows is not None
        tries = int(np.clip(CUT_BUDGET / method.cost / 50, 1, MOST_TRIES))
        return capped(Objective(self.scaled, method.evaluator), D, self.max_rows, 10 * _effort(method), tries)

    def _aligned(self, method: Method, D: Array, rows: int, effort: int) -> Iterator[Cut]:
        """Choices of fewer than `rows` rows, the shortest first, if the problem is small and unstable poles repeat.

        Agents that share such a mode can share a row only if it weighs them exactly as the metric does. A plain
        descent cannot find that row, but one that starts with a regularization can.
        """
        if most_sharing(self.scaled) > 1 and rows <= FEW_ROWS and method.cost < CUT_BUDGET / 500:
            objective = Objective(self.scaled, method.evaluator)
            for count in range(1, rows)[: self.max_rows]:
                yield from self._checked([leading_rows(objective, D, count, effort)])

    def _salvaged(self, incumbent: Incumbent) -> list[Cut]:
        """What an interrupted solve has found, with little further work."""
        D = incumbent.D
        if D is None:
            return []
        if self.problem.states > QUICK_STATES:  # the solver's own figure must do
            D = self.problem.normalised(self.scaled.back.T.apply(D))
            return [Cut(D, incumbent.value)] if self._fits(D) else []
        if not self._fits(D) and self.methods:
            D = ranked(Objective(self.scaled, self.methods[0].evaluator), D)[0]
        return list(self._checked([D[: self.max_rows]]))

    def _is_proven(self, incumbent: Incumbent) -> bool:
        reached = [cut.value for cut in self._found] + [incumbent.value] * (self.max_rows is not None)
        return bool(self._found) and min(reached) * (1 - self.gap) <= incumbent.bound

    def _solution(self, incumbent: Incumbent) -> CheckedD:
        """The best that was found. Among equals, that of fewest rows, and then the latest."""
        if not self._found:
            if self.max_rows is None:
                cause = "no aggregator was found whose Kalman filter can be computed accurately"
                cure = (
                    "Check that every unstable mode is clearly observable; set a horizon, or a shorter one; "
                )
                raise DpblocksError(cause, cure=cure + "or give a D of your own.")
            cause = (
                f"with max_rows = {self.max_rows}, no D was found that keeps the metric's modes detectable"
            )
            raise InputError(cause, cure="Allow more rows.")
        least = min(cut.value for cut in self._found) * (1 + SAME_VALUE)
        D, value = min(
            (cut for cut in reversed(self._found) if cut.value <= least), key=lambda cut: len(cut.D)
        )
        # A bound well above a value that was reached could only come of lost precision, and proves nothing.
        bound = min(incumbent.bound, value) if incumbent.bound <= value * (1 + 10 * SOLVER_ROUNDING) else 0.0
        is_capped = self.max_rows is not None and value > max(
            incumbent.value * (1 + CUT_SHARE * self.gap), bound / (1 - self.gap)
        )
        return CheckedD(
            D, value, bound, incumbent.value if is_capped else value, self.gap, self.solver, finished=True
        )

    def _fits(self, D: Array) -> bool:
        return self.max_rows is None or len(D) <= self.max_rows

    def _checked(self, choices: list[Array]) -> Iterator[Cut]:
        """Each choice whose error is finite, as the problem's D, with that error from the filter itself."""
        for choice in choices:
            D = self.problem.normalised(self.scaled.back.T.apply(choice))
            try:
                yield Cut(D, filter_error(self.problem, self.problem.released(D)))
            except InputError:
                continue

    def _in_scaled_units(self, D: Array) -> Array:
        back = self.scaled.back
        if self.problem.premix is None:
            unit = back.apply(np.ones((1, back.shape[1])))
            return D / np.where(unit > 0, unit, np.inf)
        released = self.problem.released
        return np.asarray(np.linalg.lstsq(released(back.dense()).T, released(D).T)[0].T, float)

    def _any_row(self) -> Array:
        """When D makes no difference: one row, which releases a single channel."""
        premix = self.problem.premix
        return np.eye(1, self.problem.channels, 0 if premix is None else int(premix.any(axis=1).argmax()))


def _effort(method: Method) -> int:
    """How many steps of descent one try at fewer rows may take."""
    return int(np.clip(CUT_BUDGET / method.cost, 4, 40))


def _has_choice(scaled: ScaledProblem) -> bool:
    """Whether the metric can depend on D."""
    return bool(scaled.blocks.columns and scaled.weights.any() and scaled.back.used_columns().any())
