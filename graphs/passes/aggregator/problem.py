"""Builds the design problem for `D: optimal` from the agents upstream and the goals downstream.

Identical agents stand in it as one agent, their scaled sum: the optimum treats them alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.matrices import MAX_ENTRIES
from dpblocks.design.problem.definition import Coupling, Problem
from dpblocks.design.problem.slow_sensors import at_rates
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.coupling import CoupledSystem
from dpblocks.graphs.passes.aggregator.objective import Goal
from dpblocks.graphs.passes.aggregator.routes import Served
from dpblocks.graphs.passes.filter.filter_model import AgentModel, estimator, name_the_mode
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.privacy.budgets import strictness
from dpblocks.graphs.program.interconnect import at_step, on_states, scaled_permutation_inverse
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.theory.arrays import Array, Indices, ranges, starts
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population


@dataclass(frozen=True)
class PosedProblem:
    """The solvers' problem for one aggregator, and the maps between its terms and the diagram's.

    `path` leads from the folded measurements of the `agents` to the aggregator's `inputs`. `side` leads to what
    other mechanisms release, in units of their noise. `plant` is the whole system, if the agents are coupled.
    `obstacle` says why the problem is only an idealised form of the diagram's. If the estimator `has_other_channels`
    that the problem lacks, the errors of agents that do not report here are left to those.
    """

    context: Context
    served: Served
    agents: Sequence[AgentModel]
    inputs: Channels
    path: Operator
    side: Operator | None
    plant: CoupledSystem | None
    obstacle: str | None
    has_other_channels: bool

    @cached_property
    def problem(self) -> Problem:
        multiplier = np.sum([_multiplier(self.context, name) ** -2.0 for name in self.served.routes]) ** -0.5
        weights, constant = self._objective()
        premix = None if self._unmixing else _dense(self._mixing)
        given = None
        if self.side is not None:
            given = _dense(self.side.columns(self._measurements))
            given = given[given.any(axis=1)]
        coupling = None
        if self.plant:
            A, G, first = self._dynamics
            coupling = Coupling(A, [one @ one.T for one in G], first @ first.T)
        horizon = self.context.horizon
        problem = Problem(
            self._population, weights, float(multiplier), horizon, constant, premix, given, coupling
        )
        return at_rates(problem, self.every) if self.every.max() > 1 else problem

    @cached_property
    def every(self) -> Indices:
        """The steps from one measurement to the next, for each of the problem's measurements."""
        own = [
            np.ones(one.population.measurements.sum(), np.intp) if one.every is None else one.every
            for one in self.agents
        ]
        return np.concatenate(own)[self._measurements]

    def on_inputs(self, D: Array) -> Operator:
        """A solver's D, as it acts on the aggregator's folded input."""
        matrix = Operator.of(D) @ self._unmixing if self._unmixing else Operator.of(D)
        return matrix @ Operator.selection(
            np.flatnonzero(~self.inputs.is_difference), self.inputs.folded_width
        )

    def on_measurements(self, rows: Operator) -> Operator:
        """A matrix on the aggregator's folded input, as it acts on the problem's measurements."""
        return rows @ self.path.columns(self._measurements)

    def name_the_mode(self, error: ModeError) -> InputError:
        error.state = int(self._kept[error.state])
        return name_the_mode(
            self.context, error, self._states, "no measurement observes it, yet it counts in the metric"
        )

    @cached_property
    def _everyone(self) -> Population:
        return Population(tuple(group for model in self.agents for group in model.population.groups))

    @cached_property
    def _slots(self) -> Indices:
        """The means of the classes that report."""
        used = self.path.used_columns() | (self.side.used_columns() if self.side else False)
        is_difference = np.concatenate([model.states.segments[0].is_difference for model in self.agents])
        return np.flatnonzero(
            np.logical_or.reduceat(used, starts(self._everyone.measurements)) & ~is_difference
        )

    def _channels(self, widths: Indices) -> Indices:
        return ranges(starts(widths)[self._slots], widths[self._slots])

    @cached_property
    def _measurements(self) -> Indices:
        return self._channels(self._everyone.measurements)

    @cached_property
    def _states(self) -> Sequence[tuple[str, Channels]]:
        return self.plant.states if self.plant else [(model.name, model.states) for model in self.agents]

    @cached_property
    def _kept(self) -> Indices:
        """Which of the folded states the problem has: those of the agents that report, then any that act on them."""
        names, layouts = zip(*self._states, strict=True)
        first = dict(zip(names, starts(np.array([layout.folded_width for layout in layouts])), strict=True))
        of_agents = np.concatenate(
            [first[model.name] + np.arange(model.states.folded_width) for model in self.agents]
        )
        own = of_agents[self._channels(self._everyone.states)]
        shared = np.setdiff1d(np.flatnonzero(~Channels.joined(layouts).is_difference), own)
        return np.concatenate([own, shared]) if self.plant else own

    @cached_property
    def _population(self) -> Population:
        # A change in one of c agents moves their scaled sum by 1 / sqrt(c) as much.
        counts = np.concatenate([model.states.segments[0].counts for model in self.agents])[self._slots]
        factors = strictness(self.context.analysis)
        by_slot = [
            factors[one.name][queries.population(self.context, one.name)[1].slot_classes]
            for one in self.agents
        ]
        means, strict = self._everyone.take(self._slots), np.concatenate(by_slot)[self._slots]
        scales = np.split(np.sqrt(counts) / strict, np.cumsum([len(group) for group in means.groups])[:-1])
        return Population(
            tuple(
                replace(group, rho=group.rho / scale, B=group.B[..., :0], E=group.E[..., :0])
                for group, scale in zip(means.groups, scales, strict=True)
            )
        )

    @cached_property
    def _dynamics(self) -> tuple[list[Operator], list[Operator], Operator]:
        """A at each step, a square-root factor of W at each step, and one of P0, on the problem's states."""
        if self.plant:
            kept = self._kept
            A = [one.rows(kept).columns(kept) for one in self.plant.A]
            return A, [one.rows(kept) for one in self.plant.G], self.plant.first.rows(kept)
        agents, steps = self._population, range(self._population.steps)
        return [agents.matrix("A", t) for t in steps], [agents.root("W", t) for t in steps], agents.root("P0")

    @cached_property
    def _mixing(self) -> Operator:
        return self.path.rows(np.flatnonzero(~self.inputs.is_difference)).columns(self._measurements)

    @cached_property
    def _unmixing(self) -> Operator | None:
        """The inverse of a path that only scales and reorders the measurements."""
        return scaled_permutation_inverse(self._mixing)

    def _objective(self) -> tuple[Array, float]:
        """The weights on the updated covariance, with axes (step, row, state), and the rest of the metric."""
        pieces, constant = [], max(goal.constant or 0.0 for goal in self.served.goals)
        for goal in self.served.goals:
            weights = [self._on_states(goal, matrix) for matrix in goal.weights]
            if goal.prior:
                weights, extra = self._one_step_earlier(weights)
                constant += extra
            pieces.append(weights)
        steps = range(max(map(len, pieces)))
        stacks = [_dense(Operator.vstack([at_step(piece, step) for piece in pieces])) for step in steps]
        return np.stack(stacks), constant

    def _on_states(self, goal: Goal, weights: Operator) -> Operator:
        columns = goal.states
        if estimator(self.context, goal.filter).own_model:
            columns = _agents_of_own_model(self.context, goal.filter, weights.shape[1])
        whole = on_states(weights, columns, self._states)
        used = np.split(
            whole.used_columns(), np.cumsum([layout.folded_width for _, layout in self._states])[:-1]
        )
        for (_, layout), is_used in zip(self._states, used, strict=True):
            if (is_used & layout.is_difference).any():
                layout.require_unfolded()  # the metric tells identical agents apart
        whole = whole.columns(self._kept)
        if self.has_other_channels:
            return whole @ Operator.diagonal(
                1.0 * (np.arange(len(self._kept)) < self._population.states.sum())
            )
        return whole

    def _one_step_earlier(self, weights: Sequence[Operator]) -> tuple[list[Operator], float]:
        """The prior's error is A times the last updated error, plus noise that no D can lessen."""
        (A, G, first), horizon = self._dynamics, self.context.horizon
        later = [at_step(weights, step + 1) for step in range(1 if horizon is None else horizon)]
        earlier = [L @ at_step(A, step) for step, L in enumerate(later)]
        noise = sum((L @ at_step(G, step)).squared_norm() for step, L in enumerate(later))
        if horizon is None:
            return earlier, noise
        return [*earlier, weights[0] * 0.0], (noise + (weights[0] @ first).squared_norm()) / (horizon + 1)


def _multiplier(context: Context, mechanism: str) -> float:
    fixed = privacy_flow(context).mechanisms[mechanism].sigma
    return noise_calibration.multiplier(context, mechanism) if fixed is None else fixed


def _agents_of_own_model(context: Context, name: str, width: int) -> list[tuple[str, Channels]]:
    """The agents' states, which an estimator's own model must have the size of."""
    states = [
        (agents, queries.layout(context, agents, "x")) for agents in observed_agents(context.wiring, name)
    ]
    for _, layout in states:
        layout.require_unfolded()
    if sum(layout.width for _, layout in states) != width:
        raise InputError(
            f"'D: optimal' needs the state of '{name}' to be that of the agents", cure="Give D as a matrix."
        )
    return states


def _dense(matrix: Operator) -> Array:
    rows, columns = matrix.shape
    if rows * columns > MAX_ENTRIES // 4:
        cure = "Publish fewer quantities, or give D as a matrix."
        raise InputError(f"'D: optimal' would need a dense {rows:,} x {columns:,} matrix", cure=cure)
    return matrix.dense()
