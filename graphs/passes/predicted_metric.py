"""The metric before a step is simulated: in the long run, and exactly at each step."""

from collections.abc import Callable, Sequence

import numpy as np

from dpblocks.base.metrics import COST, MSE
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Terms
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.interconnect import View, at_step, combine
from dpblocks.graphs.passes.kalman_design import design_filter, estimation_error
from dpblocks.graphs.passes.metric import goals
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.passes.scoring import Scoring
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import System
from dpblocks.theory.systems.output_variance import Forcing, mean_square_by_step, steady_mean_square

MAX_PERIOD = 10_000


def predicted(context: Context, score: Scoring) -> float | None:
    """The steady-state metric, or its mean over the horizon. None, with a note, where it cannot be derived."""
    view = _view(context, score, queries.design_terms)
    asked = goals(context)
    # Asking each filter also refuses a metric that it cannot estimate.
    errors = [
        goal.constant + estimation_error(context, goal.filter, goal.weights, goal.prior) for goal in asked
    ]
    covers_all = bool(asked) and (score.metric is COST or len(asked) == len(score.residual))
    if covers_all and all(goal.is_exact and design_filter(context, goal.filter).is_exact for goal in asked):
        return float(sum(errors))

    if opaque := [name for name in view.blocks if not view.network.terms(name)]:
        context.note(
            f"No {score.metric.name} is predicted, because '{opaque[0]}' is not linear and time-invariant."
        )
        return None
    if rough := [name for name in view.blocks if queries.is_approximated(context, name)]:
        context.note(
            f"The predicted {score.metric.name} is that of a linear approximation of '{rough[0]}'. "
            "The true one may be far larger; only a simulation shows it."
        )
    if context.horizon is not None:
        value: float | None = float(_by_step(context, score, view, context.horizon + 1).mean())
    else:
        value = _steady(context, score, view)
    if value is None:
        known = queries.joined_known(context, view.blocks)
        why = "a source never settles" if known and known.final is None else "the loop is too large"
        context.note(f"No steady-state {score.metric.name} is predicted, because {why}.")
    elif not np.isfinite(value):
        context.note(f"The {score.metric.name} grows without bound.")
        return None
    return value


def is_conditional_mean(context: Context, score: Scoring | None) -> bool:
    """Whether the metric is the mean square error of filters whose models are the truth."""
    asked = goals(context) if score and score.metric is MSE else []
    return bool(asked) and all(
        goal.is_exact and design_filter(context, goal.filter).is_exact for goal in asked
    )


def expected_by_step(context: Context, score: Scoring, steps: int) -> Array | None:
    """The exact mean of each step's loss, if all that it depends on is linear."""
    view = _view(context, score, queries.exact_terms)
    if not all(view.network.terms(name) for name in view.blocks) or min(view.period, steps) > MAX_PERIOD + 1:
        return None
    return _by_step(context, score, view, steps)


def _view(context: Context, score: Scoring, terms: Callable[[Context, str], Sequence[Terms] | None]) -> View:
    return context.network(terms).view(
        port for rows in score.residual for form in rows.steps for port in form
    )


def _systems(score: Scoring, view: View, step: int) -> tuple[System, System]:
    """From the noise, and from the known signals, to the residual."""
    outputs = [
        (combine([(rows.layout.weights, at_step(rows.steps, step))]), rows.layout.folded_width)
        for rows in score.residual
    ]
    snapshot = view.at(step)
    return snapshot.system(outputs, view.variables(NOISE)), snapshot.system(outputs, view.variables(KNOWN))


def _by_step(context: Context, score: Scoring, view: View, steps: int) -> Array:
    distinct = view.steps(steps - 1, *(len(rows.steps) for rows in score.residual))
    random, driven = zip(*(_systems(score, view, step) for step in distinct), strict=True)
    known = queries.joined_known(context, view.blocks)
    forcing = Forcing([one.B for one in driven], [one.D for one in driven], known.values) if known else None
    mean, spread = queries.joined_initial(
        [queries.initial(context, port.block) for port in view.variables(STATE)]
    )
    return mean_square_by_step(random, mean, spread, steps, forcing)


def _steady(context: Context, score: Scoring, view: View) -> float | None:
    random, driven = _systems(score, view, 0)
    known = queries.joined_known(context, view.blocks)
    if known is None:
        return steady_mean_square(random)
    if known.final is None:
        return None
    return steady_mean_square(
        random, driven.B.apply(known.final[None])[0], driven.D.apply(known.final[None])[0]
    )
