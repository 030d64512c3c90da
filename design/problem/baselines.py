"""The aggregators that a user would try first, which a design must never be worse than."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.design.problem.definition import Problem
from dpblocks.design.problem.evaluate import filter_error
from dpblocks.theory.arrays import Array, pseudo_inverse, transposed
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import SAME_VALUE

MOST_CHANNELS = 5000  # for which D can have a row for each
MOST_SUMS = 8  # rows of a sum that is weighted like the metric


def sums(problem: Problem, error: Callable[[Array], float]) -> Iterator[tuple[Array, float]]:
    """The plain sum, and sums that weigh the agents by their rho or as the metric does, with their errors.

    A sum under which the error is infinite is left out.
    """
    choices = [np.ones((1, problem.channels))]
    if problem.premix is None:
        choices.append(_over_rho(problem)[None])
        if len(weighed := _like_the_metric(problem)) <= MOST_SUMS:
            choices.append(weighed)
    tried: list[Array] = []
    for D in map(problem.normalised, choices):
        if D.any() and not any(D.shape == E.shape and np.allclose(D, E, SAME_VALUE, 0) for E in tried):
            tried.append(D)
            with suppress(InputError):
                yield D, error(D)


def input_perturbation(problem: Problem, to_beat: float) -> tuple[Array, float] | None:
    """The D that releases each channel alone, with its error, if that is below `to_beat`."""
    if problem.channels > MOST_CHANNELS:
        return None
    with suppress(InputError):
        if problem.premix is not None:
            D = problem.normalised(np.eye(problem.channels))
            return (D, value) if (value := filter_error(problem, problem.released(D))) < to_beat else None
        if (value := filter_error(problem, Operator.diagonal(_over_rho(problem)))) < to_beat:
            return np.diag(_over_rho(problem)), value
    return None


def _over_rho(problem: Problem) -> Array:
    return 1 / problem.population.channel_rho


def _like_the_metric(problem: Problem) -> Array:
    """The D that brings D C nearest to L, at the first step."""
    Cs = [group.C[0] for group in problem.population.groups]
    inverse = Operator.block_diagonal([pseudo_inverse(C @ transposed(C)) @ C for C in Cs])
    return inverse.apply(problem.weights[0][:, : inverse.shape[1]])
