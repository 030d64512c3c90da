"""Compares an optimal D with the plain sum and input perturbation, where it was designed for a stand-in of the metric.

That is so with integral action, with a PID, and with a Score beside a regulator. The solver compares them only in
the problem that it is given, so here each is put in the whole closed loop.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from dpblocks.base.errors import DpblocksError
from dpblocks.base.metrics import MSE
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes.aggregator.design import INPUT_PERTURBATION, PLAIN_SUM
from dpblocks.graphs.passes.aggregator.routes import routes_to_noise
from dpblocks.theory.tolerances import SOLVER_ROUNDING

MOST_CHANNELS = 200  # distinct measurements; a loop with a channel for each of more takes seconds to evaluate


def unless_a_baseline_is_better(found: Plan, plan_with: Callable[[str], Plan]) -> Plan:
    """The plan with the least predicted metric. `plan_with` compiles the diagram with a baseline as its D."""
    if found.predicted is None or not _is_comparable(found):
        return found
    (name,), best, least = found.designs, found, found.predicted * (1 - SOLVER_ROUNDING)
    caps = (found.wiring.of_type(Aggregator)[name].max_rows, found.context.options.max_rows)
    fits = all(found.channels(name).width <= cap for cap in caps if cap)
    is_small = found.distinct_channels <= MOST_CHANNELS
    no_bound = [note for note in found.notes if note.startswith("No lower bound")]
    for baseline in [PLAIN_SUM, INPUT_PERTURBATION] if fits and is_small else [PLAIN_SUM]:
        with suppress(DpblocksError):  # such as a mode that the sum does not observe
            other = plan_with(baseline)
            if other.predicted is not None and other.predicted < least:
                note = (
                    f"'{name}' is {baseline}. The D from the solver, which minimises only a stand-in for this "
                    f"metric, would give {found.predicted:.7g}, which is worse."
                )
                best, least = replace(other, notes=(*other.notes, *no_bound, note)), other.predicted
    return best


def _is_comparable(found: Plan) -> bool:
    """Whether one plain matrix was designed, with no proof, for a loop whose true model the designer knows."""
    if (
        found.lower_bound is not None
        or found.metric == MSE.name
        or len(found.designs) != 1
        or found.interrupted
    ):
        return False
    (name,) = found.designs
    block = found.wiring.of_type(Aggregator)[name]
    return (
        not (block.individual or block.missing or block.memory)
        and not any(routes_to_noise(found.context, name).values())
        and not any(one.assume or one.own_model for one in found.wiring.of_type(Estimator).values())
    )
