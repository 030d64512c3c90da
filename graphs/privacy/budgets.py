"""The budget of a diagram, and the stricter ones that groups of agents have by their own `epsilon`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.graphs.privacy.designed import Analysis, ByClass, Designed
from dpblocks.theory.arrays import Indices
from dpblocks.theory.gaussian_dp import Privacy


def budget(design: Designed) -> Privacy:
    """The budget, which a diagram with a mechanism must have."""
    if design.privacy is None:
        cure = "Add 'privacy: {epsilon: ..., delta: ...}'."
        raise InputError("no privacy budget is given", cure=cure, place=design.wiring.place("privacy"))
    return design.privacy


def own_budgets(design: Designed, agents: str) -> Iterator[tuple[Indices, Privacy]]:
    """Each group of an Agent block that has an epsilon of its own: its agents, counted from 0, and its budget."""
    roster, first = design.rosters[agents], 0
    for index, (count, epsilon) in enumerate(zip(roster.counts, roster.epsilons, strict=False)):
        if epsilon is not None:
            with design.wiring.blame(agents):
                if epsilon > (whole := budget(design)).epsilon:
                    raise InputError(
                        f"the epsilon of {roster.label(first)} is {epsilon:g}, above the scenario's {whole.epsilon:g}",
                        cure="The scenario's epsilon holds for everyone. Raise it, and give the others a lower one.",
                        place=design.wiring.place("blocks", agents, "agents", index, "epsilon"),
                    )
                own = _with_epsilon(whole, epsilon)
            yield np.arange(first, first + count), own
        first += count


def strictness(analysis: Analysis) -> ByClass:
    """How many times the scenario's noise each class needs: 1, or more under an epsilon of its own.

    A design that takes each rho to be this much larger keeps every agent's budget.
    """
    found = analysis.by_class(1.0)
    for name, classes in analysis.classes.items():
        for agents, own in own_budgets(analysis.design, name):
            np.maximum.at(
                found[name], classes.of_agent[agents], own.multiplier / budget(analysis.design).multiplier
            )
    return found


@lru_cache(maxsize=4096)
def _with_epsilon(whole: Privacy, epsilon: float) -> Privacy:
    return replace(whole, epsilon=epsilon)
