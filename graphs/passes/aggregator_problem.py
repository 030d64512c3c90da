"""Builds the design problem for `D: optimal` from the agents upstream and the goals downstream.

Identical agents stand in it as one agent, their scaled sum: the optimum treats them alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import MAX_ENTRIES
from dpblocks.design.problem.definition import Coupling, Problem
from dpblocks.graphs.passes import privacy_budget, queries
from dpblocks.graphs.passes.aggregator_routes import Served, behind_filter, is_deterministic
from dpblocks.graphs.passes.filter_model import (
    AgentModel,
    assumed_models,
    estimator,
    name_the_mode,
    observed_agents,
    true_model,
)
from dpblocks.graphs.passes.filter_upstream import assumed_network
from dpblocks.graphs.passes.interconnect import View, at_step, on_states, scaled_permutation_inverse
from dpblocks.graphs.passes.objective import Goal
from dpblocks.graphs.passes.privacy_flow import privacy_flow
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.passes.upstream_plant import Plant, surroundings
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, ranges, starts
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population


@dataclass(frozen=True)
class PosedProblem:
    """The solvers' problem for one aggregator, and the maps between its terms and the diagram's.

    `path` leads from the folded measurements of the `agents` to the aggregator's `inputs`. `side` leads to what
    other mechanisms release, in units of their noise. `plant` is the whole system, if the agents are coupled.
    `obstacle` says why the problem is only an idealised form of the diagram's.
    """

    context: Context
    served: Served
    agents: Sequence[AgentModel]
    inputs: Channels
    path: Operator
    side: Operator | None
    plant: Plant | None
    obstacle: str | None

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
        return Problem(
            self._population, weights, float(multiplier), horizon, constant, premix, given, coupling
        )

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
        means = self._everyone.take(self._slots)
        scales = np.split(np.sqrt(counts), np.cumsum([len(group) for group in means.groups])[:-1])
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
        return whole.columns(self._kept)

    def _one_step_earlier(self, weights: Sequence[Operator]) -> tuple[list[Operator], float]:
        """The prior's error is A times the last updated error, plus noise that no D can lessen."""
        (A, G, first), horizon = self._dynamics, self.context.horizon
        later = [at_step(weights, step + 1) for step in range(1 if horizon is None else horizon)]
        earlier = [L @ at_step(A, step) for step, L in enumerate(later)]
        noise = sum((L @ at_step(G, step)).squared_norm() for step, L in enumerate(later))
        if horizon is None:
            return earlier, noise
        return [*earlier, weights[0] * 0.0], (noise + (weights[0] @ first).squared_norm()) / (horizon + 1)


def pose(context: Context, name: str, served: Served) -> PosedProblem:
    """The problem of an aggregator that serves some goals."""
    own = measurement_path(context, name, served.filter)
    if (block := first_dynamic_block(own)) is not None:
        may_approximate = getattr(context.wiring.blocks[block], "approximate", True) is False
        hint = f", or set 'approximate: true' on '{block}'" * may_approximate
        raise InputError(
            f"'D: optimal' needs its input to be a constant matrix times the measurements, and '{block}' is not one",
            cure=f"Move '{block}' after the aggregator, or give D as a matrix{hint}.",
        )
    assumed = {model.name: model for model in assumed_models(context, served.filter)}

    def models(views: Sequence[View]) -> list[AgentModel]:
        names = dict.fromkeys(port.block for view in views for port in view.cuts)
        return [assumed.get(agents) or true_model(context, agents) for agents in names]

    around = surroundings(context, served.filter, models([own]))
    side, left_out = _side_channels(context, name, served, around.plant)
    views = {name: own, **side}
    agents = models(list(views.values()))
    if len(agents) > len(own.cuts):
        around = surroundings(context, served.filter, agents)

    def matrix(other: str) -> Operator:
        source, snapshot = context.wiring.drivers[Port(other, "in")], views[other].at(0)
        return snapshot.matrix(
            snapshot.signal(source), context.size(source), [Port(one.name, "y") for one in agents]
        )

    if not (path := matrix(name)).used_columns().any():
        raise InputError("no measurement reaches it, so 'D: optimal' has nothing to choose from")
    released = [Operator.diagonal(1 / privacy_budget.sigma(context, other)) @ matrix(other) for other in side]
    obstacles = [
        served.obstacle,
        around.obstacle,
        left_out,
        *(_not_as_posed(context, view) for view in views.values()),
    ]
    obstacle = next(filter(None, obstacles), None)
    inputs = queries.layout(context, name, "in")
    return PosedProblem(
        context,
        served,
        agents,
        inputs,
        path,
        Operator.vstack(released) if side else None,
        around.plant,
        obstacle,
    )


def measurement_path(context: Context, name: str, filter_name: str) -> View:
    """The blocks from the agents' measurements to a block's input, as an estimator takes them to be."""
    raw = privacy_flow(context).raw
    return assumed_network(context, filter_name).view(
        [context.wiring.drivers[Port(name, "in")]],
        lambda port: port in raw and port.block in context.rosters,
        lambda port: port not in raw,
    )


def first_dynamic_block(view: View) -> str | None:
    """A block of a view that is not one constant matrix, if there is any."""
    for name in view.blocks:
        terms = view.network.terms(name)
        if len(terms) != 1 or any(STATE in key for key in terms[0]):
            return name
    return None


def _random_inputs(context: Context, path: View) -> list[str]:
    """The blocks that add anything random to a path from the measurements."""
    return sorted(port.block for port in path.stops - set(path.cuts) if not is_deterministic(context, port))


def _not_as_posed(context: Context, path: View) -> str | None:
    """Why a path carries anything but a matrix times y = C x + v, the only thing that the problem knows."""
    blocks = context.wiring.blocks
    if others := _random_inputs(context, path):
        return f"'{others[0]}' is mixed into the measurements"
    for name in path.blocks:
        if not blocks[name].is_static_gain:
            return f"'{name}' acts on the measurements, and is not a matrix"
    for port in path.cuts:
        if not blocks[port.block].behaves_as(Agent):
            return f"'{port.block}' has code of its own"
    return None


def _side_channels(
    context: Context, name: str, served: Served, plant: Plant | None
) -> tuple[dict[str, View], str | None]:
    """The other mechanisms that tell the estimator about the same agents, and why any more had to be left out."""
    mechanisms, blocks = privacy_flow(context).mechanisms, context.wiring.blocks
    coupled = {block for block, _ in plant.states} if plant else set()
    related = {
        agents: seen | (agents in coupled) for agents, seen in privacy_budget.sees(context, name).items()
    }
    side, obstacle = {}, None
    for other in dict.fromkeys(
        source for goal in served.goals for source in behind_filter(context, goal.filter)[0]
    ):
        if other in served.routes:
            continue
        if other in mechanisms:
            path = measurement_path(context, other, served.filter)
            overlaps = any(
                (related[agents] & seen).any() for agents, seen in privacy_budget.sees(context, other).items()
            )
            if not overlaps and not _random_inputs(context, path):
                continue
            is_fixed = not any(
                blocks[block].is_designed for block in path.blocks
            ) and not first_dynamic_block(path)
            if overlaps and is_fixed and mechanisms[other].sigma != 0:
                side[other] = path
                continue
        elif other in related and not related[other].any():
            continue
        obstacle = f"'{served.filter}' also learns from '{other}', which the design of D leaves out"
    return side, obstacle


def _multiplier(context: Context, mechanism: str) -> float:
    fixed = privacy_flow(context).mechanisms[mechanism].sigma
    return privacy_budget.multiplier(context, mechanism) if fixed is None else fixed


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
