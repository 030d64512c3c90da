"""Lets a time-varying Kalman filter use its steady-state gain for as long as the two are the same.

Without gaps the gain converges, and solving the Riccati recursion any further is wasted. The covariance is then left
as it is, and the steps are counted. At the next gap it is brought up to date by repeated squaring: it may still have
grown, in directions that the gain does not depend on until an agent is missing.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dpblocks.blocks.block import STATE, Terms
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.missing_data_filter import OnlineFilter
from dpblocks.runner.records.time_block import VaryingTerms, multiply
from dpblocks.theory.arrays import Array, narrowed
from dpblocks.theory.kalman.online import without_diffuse
from dpblocks.theory.linalg.components import gather
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SOLVER_ROUNDING, SURELY_UNSTABLE


class SteadyGain:
    """`terms` are the filter's steady-state ones. `rows` has the size of each of its error variances, by output.

    `memory` is empty while the gain varies. Otherwise it holds the steps counted, and then the steady variances.
    """

    def __init__(self, online: OnlineFilter, terms: Terms, rows: Mapping[Port, int]) -> None:
        self._online, self.terms, self._rows = online, terms, rows
        self.memory = np.zeros(0)
        self._before = {port: np.zeros((0, size)) for port, size in rows.items()}  # for single steps

    def take(self, steps: int, has_gap: bool) -> dict[Port, Array] | None:
        """The error variances at so many more steps with the steady gain. None if the filter must take them itself."""
        if not len(self.memory):
            return None
        counted, *variances = np.split(self.memory, np.cumsum([1, *self._rows.values()])[:-1])
        if has_gap or len(self.memory) != 1 + sum(self._rows.values()):  # or an interval has been added since
            self._catch_up(int(counted[0]))
            self.memory = np.zeros(0)
            return None
        self.memory = np.concatenate([counted[:1] + steps, *variances])
        return {port: np.tile(one, (steps, 1)) for port, one in zip(self._rows, variances, strict=True)}

    def watch(self, terms: VaryingTerms, variances: Mapping[Port, Array]) -> None:
        """Look at the end of some steps without a gap, which the filter took itself."""
        latest = [np.vstack([one, variances[port][-2:]])[-2:] for port, one in self._before.items()]
        self._before = {port: two[-1:] for port, two in zip(self._rows, latest, strict=True)}
        if not all(
            len(two) == 2 and np.allclose(two[0], two[1], rtol=FACTORIZATION_ROUNDING, atol=0, equal_nan=True)
            for two in latest
        ):
            return
        for key in (key for key in self.terms if key[1] == "in"):
            probes = np.random.default_rng(0).normal(size=(1, 2, self.terms[key].shape[1]))
            steady, found = multiply(self.terms[key], probes), multiply(terms[key], probes, slice(-1, None))
            floor = FACTORIZATION_ROUNDING * np.abs(steady).max(initial=0)
            if not np.allclose(found, steady, rtol=SOLVER_ROUNDING, atol=floor):
                return
        if self._can_catch_up:
            self.memory = np.concatenate([[0.0], *(two[-1] for two in latest)])

    @cached_property
    def _error_dynamics(self) -> list[tuple[Array, Array]]:
        """For each batch, F and N in next error = F error + N noise."""
        found = []
        for batch, model in zip(self._online.batches, self._online.model(0, {}, {})[1], strict=True):
            K = gather(self.terms[STATE, "in"], *batch)
            noises = [model.process, -K @ model.noise]
            N = noises[0] + noises[1] if model.is_correlated else np.concatenate(noises, axis=-1)
            found.append((model.A - K @ model.C, N))
        return found

    @cached_property
    def _can_catch_up(self) -> bool:
        """An error that grows exponentially would overflow, and must be scaled down step by step."""
        return all(np.abs(np.linalg.eigvals(F)).max() < SURELY_UNSTABLE for F, _ in self._error_dynamics)

    def _catch_up(self, steps: int) -> None:
        online, factors = self._online, []
        if not online.is_optimal:  # it keeps no covariance
            return
        for factor, (F, N), model in zip(
            online.memory, self._error_dynamics, online.model(0, {}, {})[1], strict=True
        ):
            for bit in range(steps.bit_length()):
                if steps >> bit & 1:
                    factor = narrowed(np.concatenate([F @ factor, N], axis=-1))
                F, N = F @ F, narrowed(np.concatenate([F @ N, N], axis=-1))
            factors.append(without_diffuse(factor, model.C, model.noise)[0])
        online.memory = factors
