"""Compares a solver's design with simpler ones in the whole diagram, and keeps the one with the least metric.

A solver sees only the problem that it is given. With integral action, a PID, a Score beside a regulator, or sensors
at several rates, that is a stand-in for the metric. The best matrix may then beat a filter, and the plain sum or input
perturbation a matrix.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import DpblocksError
from dpblocks.base.metrics import MSE
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.aggregator.design import INPUT_PERTURBATION, PLAIN_SUM
from dpblocks.graphs.passes.aggregator.routes import routes_to_noise
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.tolerances import SOLVER_ROUNDING

MOST_COMPARED_CHANNELS = 200  # distinct ones; input perturbation of more takes seconds to evaluate


class Rival(NamedTuple):
    """A wiring to compile, with any baseline in place of its optimal D, and the note to give if it wins."""

    wiring: Wiring
    baseline: str | None
    note: str


def rivals(found: Plan, context: Context) -> Iterator[Rival]:
    """The simpler designs that are not known to be worse than the one found."""
    if found.predicted is None or found.interrupted:
        return
    wiring, worse = found.wiring, f"would give {found.predicted:.7g}, which is worse."
    solved = {name: wiring.of_type(Aggregator)[name] for name in found.designs}
    plain = {name: replace(block, memory=None) for name, block in solved.items() if block.memory}
    if not all(np.isclose(found.designs[name].value, found.predicted, atol=0) for name in plain):
        note = f"'{min(plain)}' is the best matrix: in this diagram its filter {worse}"
        yield Rival(replace(wiring, blocks={**wiring.blocks, **plain}), None, note)

    # Baselines rival one plain matrix, designed with no proof, in a loop whose true model the designer knows.
    has_rates = any(roster.every for roster in found.rosters.values())
    if found.lower_bound is not None or (found.metric == MSE.name and not has_rates) or len(solved) != 1:
        return
    ((name, block),) = solved.items()
    if block.individual or block.missing or block.memory or any(routes_to_noise(context, name).values()):
        return
    if any(one.assume or one.own_model for one in wiring.of_type(Estimator).values()):
        return
    fits = all(found.channels(name).width <= cap for cap in (block.max_rows, context.options.max_rows) if cap)
    is_small = found.distinct_channels <= MOST_COMPARED_CHANNELS
    solvers = "The D from the solver, which minimises only a stand-in for this metric,"
    for baseline in [PLAIN_SUM, INPUT_PERTURBATION] if fits and is_small else [PLAIN_SUM]:
        yield Rival(wiring, baseline, f"'{name}' is {baseline}. {solvers} {worse}")


def best_of(found: Plan, others: list[Rival], compiled: Callable[[Rival], Plan]) -> Plan:
    """The plan with the least predicted metric. A rival must win by more than the solver's rounding."""
    best, least = found, (found.predicted or 0.0) * (1 - SOLVER_ROUNDING)
    for rival in others:
        with suppress(DpblocksError):  # such as a mode that the sum does not observe
            other = compiled(rival)
            if other.predicted is not None and other.predicted < least:
                why = [] if _why_no_bound(other) else _why_no_bound(found)
                best = replace(other, lower_bound=None, notes=(*other.notes, *why, rival.note))
                least = other.predicted
    return best


def _why_no_bound(plan: Plan) -> list[str]:
    return [note for note in plan.notes if note.startswith("No lower bound")]
