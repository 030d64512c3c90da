"""The gains of a time-invariant model's Kalman filter from its initial covariance, for as long as they are wanted.

They are those of `horizon_filter`, so they keep its low-rank form for large populations. The horizon is doubled
whenever it runs out, until the gains have stopped changing.
"""

from threading import Lock

from dpblocks.base.errors import InputError
from dpblocks.theory.kalman.filter import DENSE_LIMIT, Filter, FilterModel, FilterStep, horizon_filter
from dpblocks.theory.kalman.low_rank_covariance import spectral_radii
from dpblocks.theory.linalg.components import diagonal_blocks, gather
from dpblocks.theory.linalg.detectability import find_reduction
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SAME_VALUE, SURELY_UNSTABLE

FIRST_STEPS = 32
MOST_ENTRIES = 100_000_000  # of all the gains that are kept

_growing = Lock()  # batches of runs share a schedule; a lock of its own could not be sent to a worker


class GainSchedule:
    def __init__(self, model: FilterModel, P0: Operator) -> None:
        self._model, self._P0 = model, P0
        self._filter: Filter | None = None
        self._is_settled = False

    def at(self, t: int) -> FilterStep:
        gains, step = self.reaching(t)
        return gains.steps[step]

    def reaching(self, t: int) -> tuple[Filter, int]:
        """A filter over a horizon, and the step of it that holds at t."""
        with _growing:
            while self._filter is None or (t >= len(self._filter.steps) and not self._is_settled):
                self._filter = self._longer(self._filter)
            return self._filter, min(t, len(self._filter.steps) - 1)

    def reaches_steady_state(self) -> bool:
        """False if an unstable mode is known exactly at first and has no noise. Its variance then stays 0."""
        uncertain = self._model.W + self._P0
        for states in diagonal_blocks([self._model.A, uncertain]):
            if states.shape[1] > DENSE_LIMIT:
                return bool((uncertain.base.diagonal() > 0).all())
            growing = states[spectral_radii([self._model.A], states) > SURELY_UNSTABLE]
            for A, P in zip(
                *(gather(one, growing, growing) for one in (self._model.A, uncertain)), strict=True
            ):
                if find_reduction(A.T, P).size > find_reduction(A.T, P, marginal_only=True).size:
                    return False
        return True

    def _longer(self, known: Filter | None) -> Filter:
        steps = 2 * len(known.steps) if known else FIRST_STEPS
        if known and steps * known.steps[-1].gain.base.size > MOST_ENTRIES:
            raise InputError(
                f"its gain still varies after {len(known.steps):,} steps, and no more gains can be kept",
                cure="Give every state some process noise, or use fewer steps.",
            )
        found = horizon_filter([self._model] * steps, self._P0, is_partial=True)
        last, earlier = found.steps[-1].gain, found.steps[steps // 2].gain
        self._is_settled = (last - earlier).squared_norm() <= SAME_VALUE**2 * last.squared_norm()
        return found
