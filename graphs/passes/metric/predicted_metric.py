"""Computes the metric before any simulation: its steady-state value, or its mean over the horizon.

There are two routes to the steady state. Where the metric is shown to be a weighted error of exact Kalman filters,
their Riccati equations give it. Otherwise it is the output variance of the whole closed loop, which must be linear.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dpblocks.base.errors import ModeError
from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.aggregator.objective import Goal, GoalSum
from dpblocks.graphs.passes.filter.filter_model import estimator, name_the_mode
from dpblocks.graphs.passes.filter.kalman_design import design_filter, filter_obstacle
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.program.interconnect import View, at_step, on_states
from dpblocks.graphs.program.scoring import Scoring
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator

SLOWEST_MODE_STEPS = 500
MOST_PERIODIC_ENTRIES = 70_000_000  # of the dense matrices of one period


def predicted(context: Context, score: Scoring, asked: GoalSum) -> float | None:
    """The steady-state metric, or its mean over the horizon. None, with a note, where it is not established."""
    # This also refuses a metric that depends on an undetectable mode.
    exact = [goal for goal in asked.goals if estimator(context, goal.filter).is_exact]
    # A periodic filter's covariances need not have settled with its gains, so the closed loop gives its error.
    is_periodic = context.horizon is None and any(roster.every for roster in context.rosters.values())
    errors = [] if is_periodic else [_estimation_error(context, goal) for goal in exact]
    constants = [goal.constant for goal in asked.goals if goal.constant is not None]
    if not is_periodic and not why_not_riccati(context, asked) and len(constants) == len(asked.goals):
        return float(sum(errors) + sum(constants))

    view, label = score.view(context.network(queries.design_terms)), score.metric.label
    none = f"No {label} is predicted, because"
    if opaque := [name for name in view.blocks if not view.network.terms(name)]:
        context.note(f"{none} '{opaque[0]}' is not known to be linear and time-invariant.")
        return None
    value = _steady(context, score, view) if context.horizon is None else _over_horizon(context, score, view)
    if rough := [name for name in view.blocks if queries.is_approximated(context, name)]:
        guide = (
            ""
            if isinstance(value, str)
            else f" If it were, the {label} would be {value:.4g}; the true one may be far larger."
        )
        context.note(f"{none} '{rough[0]}' is not known to be linear and time-invariant.{guide}")
        return None
    if isinstance(value, str):
        context.note(f"{none} {value}.")
        return None
    return value


def why_not_riccati(context: Context, asked: GoalSum) -> str | None:
    """Why the metric is not a constant plus what the filters' Riccati equations give; None if it is."""
    if asked.obstacle or not asked.goals:
        return asked.obstacle or "the metric is not the error of an estimate"
    for goal in asked.goals:
        if (block := filter_obstacle(context, goal.filter)) == goal.filter:
            return f"'{block}' is not the Kalman filter of the true system"
        if block:
            return f"the model of '{goal.filter}' only approximates '{block}'"
    return None


def _estimation_error(context: Context, goal: Goal) -> float:
    """The mean of Tr(L S L'), where S is the covariance that the filter's Riccati equation gives."""
    design = design_filter(context, goal.filter)
    weights = [on_states(L, goal.states, design.model.states) for L in goal.weights]
    with context.wiring.blame(goal.filter):
        try:
            return design.gains.error(
                [at_step(weights, t) for t in range(len(design.gains.steps))], prior=goal.prior
            )
        except ModeError as error:
            fault = "the filter's input does not observe it, yet it counts in the metric"
            raise name_the_mode(context, error, design.model.states, fault) from None


def _over_horizon(context: Context, score: Scoring, view: View) -> float | str:
    """The mean over the horizon, or why there is none."""
    assert context.horizon is not None
    initial, known = partial(queries.initial, context), partial(queries.known, context)
    value = float(score.mean_by_step(view, context.horizon + 1, initial, known).mean())
    return value if np.isfinite(value) else "it grows without bound"


def _steady(context: Context, score: Scoring, view: View) -> float | str:
    """The limit of the metric from the diagram's own first state, or why it has none that is known."""
    size = sum(map(context.size, [*view.variables(STATE), *view.variables(NOISE)]))
    if view.period > 1 and view.period * size**2 > MOST_PERIODIC_ENTRIES:
        name = max(view.blocks, key=lambda name: len(view.network.terms(name)))
        return f"'{name}' varies in time, and the diagram is too large to follow over a period"
    sources = {port.block: queries.known(context, port.block) for port in view.variables(KNOWN)}
    if unsettled := [name for name, known in sources.items() if known and known.final is None]:
        # A filter or a regulator only repeats the signal of a source.
        return f"'{min(unsettled, key=lambda name: len(context.wiring.feeding(name)))}' never settles"
    value = score.steady_mean(
        view, partial(queries.initial, context), queries.joined_known(context, view.blocks)
    )
    if value is None:
        return "the loop oscillates for ever, or is too large and too slow to settle"
    if np.isnan(value):
        slowest = _slowest(score.systems(view, 0)[0].A, view.variables(STATE), context)
        return f"a mode of '{slowest}' that does not decay remembers how the run began"
    return value if np.isfinite(value) else "it grows without bound"


def _slowest(A: Operator, states: Sequence[Port], context: Context) -> str:
    """The block that holds most of the slowest mode, by power iteration."""
    vector = np.random.default_rng(0).normal(size=(1, A.shape[0]))
    for _ in range(SLOWEST_MODE_STEPS):
        vector = A.apply(vector)
        vector /= np.linalg.norm(vector) or 1.0
    ends = np.cumsum([context.size(port) for port in states])
    return states[int(np.searchsorted(ends, abs(vector).argmax(), side="right"))].block
