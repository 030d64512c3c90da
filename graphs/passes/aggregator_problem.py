"""The agents that an optimal aggregator serves, as the solvers want them: one agent for each class, its mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import STATE
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.parameters.matrices import MAX_ENTRIES
from dpblocks.graphs.passes import privacy_budget, queries
from dpblocks.graphs.passes.filter_model import (
    AgentModel,
    believed,
    estimated,
    name_the_mode,
    observed_agents,
    true_subject,
)
from dpblocks.graphs.passes.interconnect import Form, View, at_step
from dpblocks.graphs.passes.metric import Goal
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.passes.sensitivity import exposure
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, ranges, starts
from dpblocks.theory.linalg.operators import Operator, System
from dpblocks.theory.population import Population
from dpblocks.theory.systems.induced_norm import input_gains


@dataclass(frozen=True)
class Cohort:
    """`path` leads from the subjects' folded measurements to the aggregator's `inputs`.

    `side` leads to what other mechanisms release, in units of their noise. It `is_exact` if no model was
    assumed or approximated.
    """

    context: Context
    subjects: Sequence[AgentModel]
    inputs: Channels
    path: Operator
    side: Operator | None
    is_exact: bool

    @cached_property
    def _everyone(self) -> Population:
        return Population(tuple(group for subject in self.subjects for group in subject.population.groups))

    @cached_property
    def _slots(self) -> Indices:
        """The means of the classes that report."""
        widths = self._everyone.measurements
        used = self.path.used_columns() | (self.side.used_columns() if self.side else False)
        is_difference = np.concatenate(
            [subject.states.segments[0].is_difference for subject in self.subjects]
        )
        return np.flatnonzero(np.logical_or.reduceat(used, starts(widths)) & ~is_difference)

    def _channels(self, widths: Indices) -> Indices:
        return ranges(starts(widths)[self._slots], widths[self._slots])

    @cached_property
    def population(self) -> Population:
        # A change in one of c agents moves their scaled sum by 1 / sqrt(c) as much.
        counts = np.concatenate([subject.states.segments[0].counts for subject in self.subjects])[self._slots]
        means = self._everyone.take(self._slots)
        scales = np.split(np.sqrt(counts), np.cumsum([len(group) for group in means.groups])[:-1])
        return Population(
            tuple(
                replace(group, rho=group.rho / scale, B=group.B[..., :0])
                for group, scale in zip(means.groups, scales, strict=True)
            )
        )

    @cached_property
    def _mixing(self) -> Operator:
        return self.path.rows(np.flatnonzero(~self.inputs.is_difference)).columns(
            self._channels(self._everyone.measurements)
        )

    @cached_property
    def _unmixing(self) -> Operator | None:
        """The inverse of a path that only scales and reorders the measurements."""
        entries = sparse.coo_array(self._mixing.base)
        size = entries.shape[0]
        if (
            self._mixing.rank
            or not entries.shape[1] == entries.nnz == len(set(entries.row)) == len(set(entries.col)) == size
        ):
            return None
        return Operator.of(
            sparse.csr_array((1 / entries.data, (entries.col, entries.row)), shape=entries.shape)
        )

    @property
    def premix(self) -> Array | None:
        return None if self._unmixing else _dense(self._mixing)

    @property
    def given(self) -> Array | None:
        if self.side is None:
            return None
        rows = _dense(self.side.columns(self._channels(self._everyone.measurements)))
        return rows[rows.any(axis=1)]

    def on_inputs(self, D: Array) -> Operator:
        """A solver's D, as it acts on the aggregator's folded input."""
        matrix = Operator.of(D) @ self._unmixing if self._unmixing else Operator.of(D)
        return matrix @ Operator.selection(
            np.flatnonzero(~self.inputs.is_difference), self.inputs.folded_width
        )

    def sensitivity(self, D: Array) -> float:
        total = Operator.of(D) if self._unmixing else Operator.of(D) @ self._mixing
        static = System(
            Operator.zeros(0, 0), Operator.zeros(0, total.shape[1]), Operator.zeros(len(D), 0), total
        )
        return float((input_gains([static], self.population.measurements, None) * self.population.rho).max())

    def objective(self, served: Sequence[Goal]) -> tuple[Array, float]:
        """The weights on the updated covariance, with axes (step, row, state), and the rest of the metric."""
        pieces, constant = [], max(goal.constant for goal in served)
        for goal in served:
            weights = [self._on_states(goal, matrix) for matrix in goal.weights]
            if goal.prior:
                weights, extra = self._one_step_earlier(weights)
                constant += extra
            pieces.append(weights)
        steps = range(max(map(len, pieces)))
        return np.stack(
            [_dense(Operator.vstack([at_step(piece, step) for piece in pieces])) for step in steps]
        ), constant

    def name_the_mode(self, error: ModeError) -> InputError:
        error.state = int(self._channels(self._everyone.states)[error.state])
        states = [(subject.name, subject.states) for subject in self.subjects]
        return name_the_mode(
            self.context, error, states, "is unseen in the measurements, yet counts in the metric"
        )

    def _on_states(self, goal: Goal, weights: Operator) -> Operator:
        first, columns = 0, {}
        for name in _estimated_agents(self.context, goal.filter):
            layout = queries.layout(self.context, name, "x")
            columns[name] = weights.columns(slice(first, first + layout.folded_width))
            first += layout.folded_width
        for subject in self.subjects:
            if subject.name not in columns:
                columns[subject.name] = Operator.zeros(weights.shape[0], subject.states.folded_width)
            elif (columns[subject.name].used_columns() & subject.states.is_difference).any():
                subject.states.require_unfolded()  # the metric tells identical agents apart
        whole = Operator.hstack([columns[subject.name] for subject in self.subjects])
        return whole.columns(self._channels(self._everyone.states))

    def _one_step_earlier(self, weights: Sequence[Operator]) -> tuple[list[Operator], float]:
        """The prior's error is A times the last updated error, plus noise that no D can lessen."""
        agents, horizon = self.population, self.context.horizon
        later = [at_step(weights, step + 1) for step in range(1 if horizon is None else horizon)]
        earlier = [L @ agents.matrix("A", step) for step, L in enumerate(later)]
        noise = sum((L @ agents.root("W", step)).squared_norm() for step, L in enumerate(later))
        if horizon is None:
            return earlier, noise
        return [*earlier, weights[0] * 0.0], (noise + (weights[0] @ agents.root("P0")).squared_norm()) / (
            horizon + 1
        )


def static_path(context: Context, name: str) -> View | None:
    """The blocks from the measurements to a block's input, if they are a constant matrix that needs no design."""
    view = _path(context, name)
    blocks = [context.wiring.blocks[other] for other in view.blocks]
    if any(isinstance(block, Aggregator) and block.is_optimal for block in blocks):
        return None
    return view if _obstacle(view) is None else None


def cohort_of(context: Context, name: str, served: Sequence[Goal], side: Sequence[str]) -> Cohort:
    views = {other: _path(context, other) for other in (name, *side)}
    if (obstacle := _obstacle(views[name])) is not None:
        hint = f", or set 'approximate: true' on '{obstacle}'" * hasattr(
            context.wiring.blocks[obstacle], "approximate"
        )
        raise InputError(
            f"'D: optimal' needs its input to be a constant matrix times the measurements, and '{obstacle}' is not one",
            cure=f"Move '{obstacle}' after the aggregator, or give D as a matrix{hint}.",
        )
    names = list(dict.fromkeys(port.block for view in views.values() for port in view.cuts))
    beliefs = {subject.name: subject for subject in believed(context, served[0].filter)}
    subjects = [beliefs.get(agents) or true_subject(context, agents) for agents in names]

    def matrix(other: str) -> Operator:
        source, snapshot = context.wiring.drivers[Port(other, "in")], views[other].at(0)
        form: Form = snapshot.signal(source)
        return snapshot.matrix(form, context.size(source), [Port(agents, "y") for agents in names])

    path = matrix(name)
    if not path.used_columns().any():
        raise InputError("no measurement reaches it, so 'D: optimal' has nothing to choose from")
    released = [Operator.diagonal(1 / privacy_budget.sigma(context, other)) @ matrix(other) for other in side]
    is_exact = all(goal.is_exact for goal in served)
    return Cohort(
        context,
        subjects,
        queries.layout(context, name, "in"),
        path,
        Operator.vstack(released) if side else None,
        is_exact,
    )


def _estimated_agents(context: Context, name: str) -> list[str]:
    names = observed_agents(context.wiring, name)
    if sum(queries.layout(context, agents, "x").width for agents in names) != estimated(context, name).width:
        raise InputError(
            f"'D: optimal' needs the state of '{name}' to be that of the agents", cure="Give D as a matrix."
        )
    return names


def _path(context: Context, name: str) -> View:
    raw = exposure(context).raw
    return context.network(queries.design_terms).view(
        context.wiring.feeding(name),
        lambda port: port in raw and port.block in context.rosters,
        lambda port: port not in raw,
    )


def _obstacle(view: View) -> str | None:
    for name in view.blocks:
        terms = view.network.terms(name)
        if len(terms) != 1 or any(STATE in key for key in terms[0]):
            return name
    return None


def _dense(matrix: Operator) -> Array:
    rows, columns = matrix.shape
    if rows * columns > MAX_ENTRIES // 4:
        cure = "Publish fewer quantities, or give D as a matrix."
        raise InputError(f"'D: optimal' would need a dense {rows:,} x {columns:,} matrix", cure=cure)
    return matrix.dense()
