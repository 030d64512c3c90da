"""Scores a frozen design on draws of the uncertain agents: exactly where the diagram is linear, else by simulation."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.moment import side_by_side
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.true_agents import with_true_agents
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.program.stability import agents_grow, is_unstable
from dpblocks.graphs.scenario.run_settings import RunSettings
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.scenario.uncertain import sampled
from dpblocks.runner.monte_carlo.simulation import metric_by_run
from dpblocks.theory.arrays import Array

MAX_DRAWS = 1_000_000
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


@dataclass(frozen=True, eq=False)
class Draws:
    """Each draw's parameters, and its metric: infinite if it is unstable, and NaN if it is not established.

    `method` is "steady state", "expected" (the exact mean over some steps) or "simulated".
    """

    parameters: Mapping[str, Array]
    metrics: Array
    method: str
    notes: tuple[str, ...]

    def facts(self) -> dict[str, Any]:
        """One draw with no metric leaves all the figures empty, since those of the others could flatter the design."""
        figures = {"unstable": np.isinf(self.metrics).mean()} | {
            key: np.quantile(self.metrics, share, method="inverted_cdf") for key, share in QUANTILES.items()
        }
        found = dict.fromkeys(figures) if np.isnan(self.metrics).any() else figures
        return {"count": len(self.metrics), "method": self.method, **found}


def scored_draws(scenario: Scenario, plan: Plan, count: int, show: Callable[[float], None]) -> Draws:
    """The plan of one of the scenario's topologies, on so many draws. The seed decides them."""
    parameters = sampled(scenario.contents.uncertain, count, scenario.run.seed)

    def program_at(values: Mapping[str, float]) -> Program:
        try:
            return with_true_agents(plan, scenario.parameters_with(values))
        except InputError as raised:
            for error in raised.each():
                error.cause += f" (in the draw {_described(values)})"
            raise

    def drawn(index: int) -> dict[str, float]:
        return {name: float(values[index]) for name, values in parameters.items()}

    for name, value in drawn(0).items():
        if value != plan.diagram.parameters[name] and _has_same_agents(program_at({name: value}), plan):
            cure = "Only Agent blocks are drawn. Use it in their model, or remove it from 'uncertain'."
            raise InputError(f"the uncertain '{name}' changes no agent's model", cure=cure)

    method, metrics, hidden = _method(plan), np.full(count, math.inf), None
    for index in range(count):
        program = program_at(drawn(index))
        is_endless = program.horizon is None
        if not (is_endless and is_unstable(program)):
            metrics[index] = _metric(program, method, scenario.run)
            if is_endless and hidden is None and agents_grow(program):
                hidden = drawn(index)
        show((index + 1) / count)

    def notes() -> Iterator[str]:
        if hidden:
            yield (
                f"In some draws, such as {_described(hidden)}, a mode of the agents grows that "
                "reaches neither the metric nor the control. It is hidden, and does not count as unstable."
            )
        if (unknown := np.flatnonzero(np.isnan(metrics))).size:
            why = "lose precision. Try fewer steps" if method == "simulated" else "have no known steady state"
            yield (
                f"The draws give no figures, because {len(unknown):,} of {count:,}, "
                f"such as {_described(drawn(unknown[0]))}, {why}."
            )
        if method == "simulated":
            yield (
                "The draws are simulated, since the diagram is not linear. One counts as unstable if a run diverges, "
                "or if the loop is linear within its limits and grows there. Slow growth may go unseen."
            )

    return Draws(parameters, metrics, method, tuple(notes()))


def _method(plan: Plan) -> str:
    program = plan.folded
    assert program.score
    if program.expected_by_step(1) is None:
        return "simulated"
    is_steady = program.horizon is None and plan.predicted is not None and math.isfinite(_steady(program))
    return "steady state" if is_steady else "expected"


def _metric(program: Program, method: str, run: RunSettings) -> float:
    if method == "simulated":
        return float(metric_by_run(program if program.folded else program.unfolded(), run).mean())
    if method == "steady state":
        return _steady(program)
    first, end = (run.burn_in, run.steps) if program.horizon is None else (0, program.horizon + 1)
    losses = program.expected_by_step(end)
    return math.nan if losses is None else float(np.where(np.isnan(losses), np.inf, losses)[first:].mean())


def _steady(program: Program) -> float:
    """NaN where it is not established."""
    assert program.score
    view, parts = program.score.view(program.network), program.parts
    known = side_by_side({name: parts[name].known for name in view.blocks})
    if not all(map(program.exact_terms, view.blocks)) or (known and known.final is None):
        return math.nan
    value = program.score.steady_mean(view, lambda name: parts[name].initial, known)
    return math.nan if value is None else value


def _has_same_agents(program: Program, plan: Plan) -> bool:
    """Whether the models are those that were designed for. A user's own class may read a parameter in any way."""
    return all(program.block(name).behaves_as(Agent) for name in plan.rosters) and all(
        np.array_equal(array, getattr(designed, key))
        for name, roster in program.rosters.items()
        for group, designed in zip(roster.population.groups, plan.populations[name].groups, strict=True)
        for key, array in vars(group).items()
        if key != "rho"
    )


def _described(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
