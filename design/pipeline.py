"""From a simplified problem to a checked D: solve, bound, cut the rows, and recompute the metric."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.design.cache import Solution
from dpblocks.design.gradients.cost_model import Method, methods_for, refuse_if_vast
from dpblocks.design.gradients.objective import Objective
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import filter_error
from dpblocks.design.problem.scaling import ScaledProblem, prepare
from dpblocks.design.solvers import sdp
from dpblocks.design.solvers.direct import REGULARIZATION_SHARE, Incumbent, descend
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.rank_reduction import Cut, capped, fewest_rows, ranked
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SOLVER_ROUNDING

DEFAULT_GAP = 1e-4
LOOSE_GAP = 1e-3  # the default when one evaluation costs more than LARGE
LARGE = 2e10
AIM = 0.9  # of the gap, which leaves room to cut rows
CUT_SHARE = 0.01  # of the gap: what cutting rows may add to the metric
CUT_BUDGET = 4e10  # the cost of one try at fewer rows
FEW_ROWS = 4  # up to which each row fewer is worth a search of its own


class Solve:
    """One solve. It refuses at once what its solver cannot do."""

    def __init__(self, problem: Problem, solver: str, gap: float | None, max_rows: int | None) -> None:
        refuse_if_vast(problem)
        if solver == "sdp":
            sdp.refuse_if_large(problem, "Use the direct solver, which reaches thousands of agents.")
        self.problem, self.max_rows = problem, max_rows
        self.scaled = prepare(problem)
        if self.scaled.overlaps is not None:
            cure = "Let each agent reach the optimal aggregator through one sum only, or through none."
            if solver == "direct":
                cause = "the direct solver cannot follow a matrix whose rows share agents in this way"
                raise InputError(cause, cure=f"Use the SDP. Or: {cure}")
            sdp.refuse_if_large(problem, cure)
        self.solver = "sdp" if solver == "sdp" or self.scaled.overlaps is not None else "direct"
        self.methods = methods_for(self.scaled) if _has_choice(self.scaled) else []
        large = bool(self.methods) and self.methods[0].cost > LARGE
        self.gap = gap or (LOOSE_GAP if large else DEFAULT_GAP)

    def run(self, watch: Callable[[Incumbent], None], earlier: Solution | None) -> Solution:
        """Solve, going on from an unfinished solution if there is one. Ctrl-C gives an unfinished one."""
        if not self.methods:
            D = self.problem.normalised(self._any_row())
            value = filter_error(self.problem, self.problem.released(D))
            return Solution(D, value, value, value, self.gap, self.solver, finished=True)
        incumbent = Incumbent(watch, bound=earlier.bound if earlier else 0.0)
        try:
            if self.solver == "sdp":
                method = self._by_sdp(incumbent)
            else:
                method = descend(
                    self.scaled, self.methods, AIM * self.gap, incumbent, self._start_from(earlier)
                )
            return self._finish(method, incumbent)
        except KeyboardInterrupt:
            if incumbent.D is None:
                raise
            return self._salvage(incumbent)

    def _by_sdp(self, incumbent: Incumbent) -> Method:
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
            if (
                incumbent.gap > AIM * self.gap
            ):  # a bound needs a finer D than a value does; only the bound is kept
                finer = Incumbent(bound=incumbent.bound)
                descend(scaled, self.methods, AIM * self.gap / 2, finer, D)
                incumbent.bound = finer.bound
        incumbent.watch(incumbent)
        return method

    def _finish(self, method: Method, incumbent: Incumbent) -> Solution:
        if incumbent.D is None:
            cause = "no aggregator was found whose error can be computed accurately"
            raise DpblocksError(cause, cure="Check that every mode that grows is clearly measured.")
        objective, whole = Objective(self.scaled, method.evaluator), Cut(incumbent.D, incumbent.value)
        allowed = incumbent.value * (1 + CUT_SHARE * self.gap)
        effort = int(np.clip(CUT_BUDGET / method.cost, 4, 40))
        cut = fewest_rows(objective, whole, allowed, effort)
        for D, value in self._aligned(method, whole.D, len(cut.D), 10 * effort):
            if value <= allowed:
                return self._solution(D, value, incumbent, uncapped=value)
        if self.max_rows is None or len(cut.D) <= self.max_rows:
            for D, value in self._checked([cut.D, whole.D]):
                if value <= allowed * (1 + SOLVER_ROUNDING) and len(D) <= (self.max_rows or len(D)):
                    return self._solution(D, value, incumbent, uncapped=value)
        if self.max_rows is None:
            found = list(self._checked([cut.D, whole.D]))
        else:
            tries = int(np.clip(CUT_BUDGET / method.cost / 200, 1, 8))
            found = list(self._checked(capped(objective, whole.D, self.max_rows, 10 * effort, tries)))
        return self._best_of(found, incumbent)

    def _aligned(self, method: Method, D: Array, rows: int, effort: int) -> Iterator[Cut]:
        """Choices of fewer than `rows` rows, the shortest first, if the problem is small and has unstable modes.

        Agents that share such a mode can share a row only if it weighs them exactly as the metric does. A plain
        descent cannot find that row, but the search under a cap, which starts with a regularization, can.
        """
        if self.scaled.unstable.any() and rows <= FEW_ROWS and method.cost < CUT_BUDGET / 500:
            objective = Objective(self.scaled, method.evaluator)
            for count in range(1, rows)[: self.max_rows]:
                yield from self._checked(capped(objective, D, count, effort, tries=1))

    def _salvage(self, incumbent: Incumbent) -> Solution:
        assert incumbent.D is not None
        D = incumbent.D
        if len(D) > (self.max_rows or len(D)):
            D = ranked(Objective(self.scaled, self.methods[0].evaluator), D)[0][: self.max_rows]
        if not (found := list(self._checked([D]))):
            raise KeyboardInterrupt
        return replace(self._best_of(found, incumbent), finished=False)

    def _best_of(self, found: list[Cut], incumbent: Incumbent) -> Solution:
        if found:
            D, value = min(found, key=lambda cut: cut.value)
            return self._solution(D, value, incumbent, value if self.max_rows is None else incumbent.value)
        if self.max_rows is None:
            cause = "the filter for the best aggregator is too ill-conditioned to compute"
            raise DpblocksError(cause, cure="Set a horizon, or a shorter one; or give a D of your own.")
        cause = f"with max_rows = {self.max_rows}, no D was found that sees every mode that does not decay"
        raise InputError(cause, cure="Allow more rows.")

    def _solution(self, D: Array, value: float, incumbent: Incumbent, uncapped: float) -> Solution:
        # A bound well above a value that was reached could only come of lost precision, and proves nothing.
        bound = min(incumbent.bound, value) if incumbent.bound <= value * (1 + 10 * SOLVER_ROUNDING) else 0.0
        return Solution(D, value, bound, uncapped, self.gap, self.solver, finished=True)

    def _checked(self, choices: list[Array]) -> Iterator[Cut]:
        """Each choice whose error is finite, as the problem's D, with that error from the filter itself."""
        for choice in choices:
            D = self.problem.normalised(self.scaled.back.T.apply(choice))
            try:
                yield Cut(D, filter_error(self.problem, self.problem.released(D)))
            except InputError:
                continue

    def _start_from(self, earlier: Solution | None) -> Array | None:
        if earlier is None:
            return None
        back = self.scaled.back
        if self.problem.premix is None:
            unit = back.apply(np.ones((1, back.shape[1])))
            return earlier.D / np.where(unit > 0, unit, np.inf)
        released = self.problem.released
        return np.asarray(np.linalg.lstsq(released(back.dense()).T, released(earlier.D).T)[0].T, float)

    def _any_row(self) -> Array:
        """When D makes no difference: one row, which releases a single channel."""
        premix = self.problem.premix
        return np.eye(1, self.problem.channels, 0 if premix is None else int(premix.any(axis=1).argmax()))


def _has_choice(scaled: ScaledProblem) -> bool:
    """Whether the metric can depend on D."""
    return bool(scaled.blocks.columns and scaled.weights.any() and scaled.back.used_columns().any())
