"""Finds the value of a setting at which the simulated metric meets a target.

Every trial has the study's own seed, so the mean is a smooth function of the setting (common random numbers), and
the search for a predicted metric serves. The interval holds the values at which these runs cannot tell the metric
from the target: its ends are where the ends of the metric's own interval meet it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import stdtrit

from dpblocks.design.solve import Options
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.scenario.target import Found, Target, search
from dpblocks.runner.monte_carlo.simulation import metric_by_run, require_models
from dpblocks.theory.arrays import Array

CONFIDENCE = 0.95
END_CLOSENESS = 5e-4  # of the target, at the ends of the interval


def simulated_search(
    scenario: Scenario, topology: str, target: Target, options: Options, show: Callable[[str], None]
) -> tuple[Found, list[float | None]]:
    """What was found, and the ends of its interval. An end that the search does not reach is None."""
    simulated: dict[float, Array] = {}

    def metric(side: int, value: float, point: Scenario, plan: Plan) -> float | None:
        """The mean, or for a side of -1 or 1 that end of its interval."""
        if plan.metric is None:
            return None
        if value not in simulated:
            require_models(plan)
            show(f"{topology}, {target.key}={value:g}")
            simulated[value] = metric_by_run(plan.program, point.run)
        runs = simulated[value]
        if not np.isfinite(mean := float(runs.mean())):
            return None if math.isnan(mean) else mean
        if not side:
            return mean
        reach = stdtrit(len(runs) - 1, (1 + CONFIDENCE) / 2) * runs.std(ddof=1) / math.sqrt(len(runs))
        return mean + side * float(reach)

    found = search(scenario, topology, target, options, partial(metric, 0))
    if found.value is None or len(simulated[found.value]) < 2:
        return found, [None, None]
    there = scenario.with_settings({target.key: found.value})
    rough = target._replace(closeness=END_CLOSENESS)
    ends = [search(there, topology, rough, options, partial(metric, side)).value for side in (-1, 1)]
    # The lower end of the metric meets the target first, so it lies on the side of the values that miss it.
    misses = [value for value, runs in simulated.items() if runs.mean() > target.value]
    falls = min(misses, key=lambda value: abs(value - (found.value or 0))) < found.value
    return found, ends if falls else ends[::-1]
