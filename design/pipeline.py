"""From a simplified problem to a checked D: solve, bound, cut the rows, and recompute the metric."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.design.cache import Solution
from dpblocks.design.gradients.cost_model import Method, paths_for, refuse_if_vast
from dpblocks.design.gradients.objective import Objective
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import filter_error
from dpblocks.design.problem.scaling import ScaledProblem, prepare
from dpblocks.design.solvers import sdp
from dpblocks.design.solvers.direct import LEAK_SHARE, Record, descend
from dpblocks.design.solvers.dual_bound import lower_bound
from dpblocks.design.solvers.rank_reduction import Cut, capped, fewest_rows, ranked
from dpblocks.theory.arrays import Array

DEFAULT_GAP = 1e-4
LOOSE_GAP = 1e-3  # the default when one evaluation costs more than LARGE
LARGE = 2e10
AIM = 0.9  # of the gap, which leaves room to cut rows
CUT_SHARE = 0.01  # of the gap: what cutting rows may add to the metric
CUT_BUDGET = 4e10  # the cost of one try at fewer rows
FEW_ROWS = 4  # up to which each row fewer is worth a search of its own
AGREEMENT = 1e-7  # between two ways to compute one metric


class Solve:
    """One solve. It refuses at once what its solver cannot do."""

    def __init__(self, problem: Problem, solver: str, gap: float | None, max_rows: int | None) -> None:
        refuse_if_vast(problem)
        if solver == "sdp":
            sdp.refuse_if_large(problem, "Use the direct solver, which reaches thousands of agents.")
        self.problem, self.max_rows = problem, max_rows
        self.plant = prepare(problem)
        if self.plant.overlaps is not None:
            cure = "Let each agent reach the optimal aggregator through one sum only, or through none."
            if solver == "direct":
                cause = "the direct solver cannot follow a matrix whose rows share agents in this way"
                raise InputError(cause, cure=f"Use the SDP. Or: {cure}")
            sdp.refuse_if_large(problem, cure)
        self.solver = "sdp" if solver == "sdp" or self.plant.overlaps is not None else "direct"
        self.paths = paths_for(self.plant) if _has_choice(self.plant) else []
        large = bool(self.paths) and self.paths[0].cost > LARGE
        self.gap = gap or (LOOSE_GAP if large else DEFAULT_GAP)

    def run(self, watch: Callable[[Record], None], earlier: Solution | None) -> Solution:
        """Solve, going on from an unfinished solution if there is one. Ctrl-C gives an unfinished one."""
        if not self.paths:
            D = self.problem.normalised(self._any_row())
            value = filter_error(self.problem, self.problem.released(D))
            return Solution(D, value, value, value, self.gap, self.solver, finished=True)
        record = Record(watch, bound=earlier.bound if earlier else 0.0)
        try:
            if self.solver == "sdp":
                path = self._by_sdp(record)
            else:
                path = descend(self.plant, self.paths, AIM * self.gap, record, self._start_from(earlier))
            return self._finish(path, record)
        except KeyboardInterrupt:
            if record.D is None:
                raise
            return self._salvage(record)

    def _by_sdp(self, record: Record) -> Method:
        plant, path = self.plant, self.paths[0]
        objective = Objective(plant, path.evaluator, LEAK_SHARE * self.gap)
        D = sdp.solve_sdp(plant)[0]
        D = D if plant.overlaps is not None else plant.blocks.clipped(D)
        if (tangent := objective(D)) is None:
            raise DpblocksError("the SDP's answer gives no finite error", cure="Use the direct solver.")
        record.offer(objective.released(D), tangent.value)
        if plant.overlaps is not None:
            record.bound = sdp.overlapping_bound(tangent.plane(), plant.overlaps)
        else:
            record.bound = lower_bound(tangent.plane(), plant.blocks, D, tangent.value).value
            if (
                record.gap > AIM * self.gap
            ):  # a bound needs a finer D than a value does; only the bound is kept
                finer = Record(bound=record.bound)
                descend(plant, self.paths, AIM * self.gap / 2, finer, D)
                record.bound = finer.bound
        record.watch(record)
        return path

    def _finish(self, path: Method, record: Record) -> Solution:
        if record.D is None:
            cause = "no aggregator was found whose error can be computed accurately"
            raise DpblocksError(cause, cure="Check that every mode that grows is clearly measured.")
        objective, whole = Objective(self.plant, path.evaluator), Cut(record.D, record.value)
        allowed = record.value * (1 + CUT_SHARE * self.gap)
        effort = int(np.clip(CUT_BUDGET / path.cost, 4, 40))
        cut = fewest_rows(objective, whole, allowed, effort)
        for D, value in self._aligned(path, whole.D, len(cut.D), 10 * effort):
            if value <= allowed:
                return self._solution(D, value, record, uncapped=value)
        if self.max_rows is None or len(cut.D) <= self.max_rows:
            for D, value in self._checked([cut.D, whole.D]):
                if value <= allowed * (1 + AGREEMENT) and len(D) <= (self.max_rows or len(D)):
                    return self._solution(D, value, record, uncapped=value)
        if self.max_rows is None:
            found = list(self._checked([cut.D, whole.D]))
        else:
            tries = int(np.clip(CUT_BUDGET / path.cost / 200, 1, 8))
            found = list(self._checked(capped(objective, whole.D, self.max_rows, 10 * effort, tries)))
        return self._best_of(found, record)

    def _aligned(self, path: Method, D: Array, rows: int, effort: int) -> Iterator[Cut]:
        """Choices of fewer than `rows` rows, the shortest first, if the problem is small and has lasting modes.

        Agents that share such a mode can share a row only if it weighs them exactly as the metric does. A plain
        descent cannot find that row, but the search under a cap, which starts with a leak, can.
        """
        if self.plant.lasting.any() and rows <= FEW_ROWS and path.cost < CUT_BUDGET / 500:
            objective = Objective(self.plant, path.evaluator)
            for count in range(1, rows)[: self.max_rows]:
                yield from self._checked(capped(objective, D, count, effort, tries=1))

    def _salvage(self, record: Record) -> Solution:
        assert record.D is not None
        D = record.D
        if len(D) > (self.max_rows or len(D)):
            D = ranked(Objective(self.plant, self.paths[0].evaluator), D)[0][: self.max_rows]
        if not (found := list(self._checked([D]))):
            raise KeyboardInterrupt
        return replace(self._best_of(found, record), finished=False)

    def _best_of(self, found: list[Cut], record: Record) -> Solution:
        if found:
            D, value = min(found, key=lambda cut: cut.value)
            return self._solution(D, value, record, value if self.max_rows is None else record.value)
        if self.max_rows is None:
            cause = "the filter for the best aggregator is too ill-conditioned to compute"
            raise DpblocksError(cause, cure="Set a horizon, or a shorter one; or give a D of your own.")
        cause = f"with max_rows = {self.max_rows}, no D was found that sees every mode that does not decay"
        raise InputError(cause, cure="Allow more rows.")

    def _solution(self, D: Array, value: float, record: Record, uncapped: float) -> Solution:
        # A bound well above a value that was reached could only come of lost precision, and proves nothing.
        bound = min(record.bound, value) if record.bound <= value * (1 + 10 * AGREEMENT) else 0.0
        return Solution(D, value, bound, uncapped, self.gap, self.solver, finished=True)

    def _checked(self, choices: list[Array]) -> Iterator[Cut]:
        """Each choice whose error is finite, as the problem's D, with that error from the filter itself."""
        for choice in choices:
            D = self.problem.normalised(self.plant.back.T.apply(choice))
            try:
                yield Cut(D, filter_error(self.problem, self.problem.released(D)))
            except InputError:
                continue

    def _start_from(self, earlier: Solution | None) -> Array | None:
        if earlier is None:
            return None
        back = self.plant.back
        if self.problem.premix is None:
            unit = back.apply(np.ones((1, back.shape[1])))
            return earlier.D / np.where(unit > 0, unit, np.inf)
        released = self.problem.released
        return np.asarray(np.linalg.lstsq(released(back.dense()).T, released(earlier.D).T)[0].T, float)

    def _any_row(self) -> Array:
        """When D makes no difference: one row, which releases a single channel."""
        premix = self.problem.premix
        return np.eye(1, self.problem.channels, 0 if premix is None else int(premix.any(axis=1).argmax()))


def _has_choice(plant: ScaledProblem) -> bool:
    """Whether the metric can depend on D."""
    return bool(plant.blocks.columns and plant.weights.any() and plant.back.used_columns().any())
