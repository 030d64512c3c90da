"""The Kalman filter of a model that repeats, as when sensors measure at their own rates.

Its gains are the limit of those from P0: the Riccati recursion runs over ever more periods until they repeat.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import Filter, FilterModel, FilterStep, horizon_filter
from dpblocks.theory.linalg.operators import Operator

FIRST_STEPS, MOST_STEPS = 64, 8192
SETTLED = (
    1e-5  # the gains' relative change over the later half of the steps; what is left is about its square
)


def periodic_filter(models: Sequence[FilterModel], P0: Operator) -> Filter:
    """The gains at each step of the period."""
    period = len(models)
    half = period * max(FIRST_STEPS // (2 * period), 1)
    while 2 * half <= MOST_STEPS:
        steps = (found := horizon_filter(list(models) * (2 * half // period), P0)).steps
        earlier, last = _probed(steps[half - period : half]), _probed(steps[-period:])
        if (
            np.abs(last - earlier) <= SETTLED * np.abs(last).max(axis=0) + SETTLED**2 * np.abs(last).max()
        ).all():
            return replace(found, steps=steps[-period:], first=len(steps) - period)
        half *= 4 if 8 * half <= MOST_STEPS else 2
    raise InputError(
        f"its periodic gain has not settled after {half:,} steps",
        cure="Give every state that does not decay some process noise, or set a horizon.",
    )


def _probed(steps: Sequence[FilterStep]) -> Array:
    """What the gains make of a few fixed innovations, with a column for each state."""
    innovations = np.random.default_rng(0).normal(size=(3, steps[0].gain.shape[1]))
    return np.vstack([step.gain.apply(innovations) for step in steps])
