"""A Kalman filter on a record with missing measurements.

A missing agent's y reads zero, so whatever aggregates it omits its columns. The filter's model at that step is
derived again from the wiring, with that agent's C and V zero. This is done on all the agents, since a missing
one is no longer like the others, and it shows modes that the designed filter never sees.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Terms
from dpblocks.blocks.channels import unfold
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import assumed_models
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.passes.kalman_design import (
    Upstream,
    derivable_view,
    design_filter,
    filter_terms,
    upstream_at,
)
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present, reached_by_agents
from dpblocks.theory.arrays import Array, transposed
from dpblocks.theory.kalman.filter import FilterStep
from dpblocks.theory.kalman.square_root import (
    narrowed,
    noise_roots,
    predict_root,
    root_of,
    row_norms,
    update_root,
)
from dpblocks.theory.linalg.components import Batch, components, gather, scatter
from dpblocks.theory.linalg.operators import Operator

MOST_COUPLED = 500  # states or channels; a step costs their cube
DIFFUSE = 1e6  # a spread this many times that of the innovation is as good as infinite


@dataclass(frozen=True)
class _Stacks:
    """One step's model of a batch of independent components, with roots of the two noises."""

    A: Array
    C: Array
    process: Array
    noise: Array
    is_correlated: bool


class OnlineFilter:
    """One filter, redesigned at each step. `memory` holds roots of its prior's error covariance, by batch.

    If too many states are coupled, it is not `is_optimal`: it follows the model, but keeps its designed gain.
    """

    def __init__(self, plan: Plan, name: str) -> None:
        context = plan.context
        self._plan, self._name, self._design = plan, name, design_filter(context, name)
        self._states, self._inputs = self._design.realisation.states, queries.layout(context, name, "in")
        self._selection = unfold(
            self._design.model.selection, queries.layout(context, name, "estimate"), self._states
        )
        has_own_model = assumed_models(context, name)[0].name == name
        self._view = None if has_own_model else derivable_view(context, name)
        self._unfolded = cache(self._unfolded_terms)
        self._designed = lru_cache(1)(self._designed_gains)
        self._complete = lru_cache(1)(lambda phase: self._modelled(self._upstream(phase, {}, {})))
        covariance = unfold(self._design.model.covariance, self._states, self._states)
        self._batches = self._components(covariance)
        self.is_optimal = all(max(x.shape[1], s.shape[1]) <= MOST_COUPLED for x, s in self._batches)
        if not self.is_optimal:
            self._batches = []
        self._first = [root_of(gather(covariance, x, x)) for x, _ in self._batches]
        self.memory = list(self._first)

    @property
    def depth(self) -> int:
        """Greater than that of any filter in its model."""
        return len(self._view.blocks) if self._view else 0

    def catch_up(self, steps: int) -> None:
        """Follow the error of the designed filter through steps at which nothing was missing."""
        self.memory = list(self._first)
        for t in range(steps if self._batches else 0):
            upstream, models = self._complete(t % len(self._design.model.steps))
            gains = self._designed(t % len(self._design.gains.steps))
            pull = upstream.next_state[STATE] @ gains.gain
            pull = pull + gains.noise_gain if gains.noise_gain else pull
            for index, (batch, model) in enumerate(zip(self._batches, models, strict=True)):
                K, root = gather(pull, *batch), self.memory[index]
                noises = [model.process, -K @ model.noise]
                columns = [
                    model.A @ root - K @ (model.C @ root),
                    *([sum(noises)] if model.is_correlated else noises),
                ]
                self.memory[index], _ = _forgetting(narrowed(np.concatenate(columns, axis=-1)), model)

    def advance(self, t: int, present: Present, changed: Mapping[str, Terms]) -> Terms:
        """The filter's terms at step t. `changed` has the terms of other blocks that are not as designed."""
        complete = upstream, models = self._complete(t % len(self._design.model.steps))
        if present or (self._view and changed.keys() & set(self._view.blocks)):
            upstream, models = self._modelled(self._upstream(t, present, changed))
        if not self.is_optimal:
            return filter_terms(upstream, self._designed(t % len(self._design.gains.steps)), self._selection)
        gains, noise_gains, whiteners, forgotten = [], [], [], []
        for index, ((x, s), model) in enumerate(zip(self._batches, models, strict=True)):
            update = update_root(self.memory[index], model.C, model.noise)
            noise_gain = update.noise_gain(model.process) if model.is_correlated else None
            root = predict_root(update, model.A, model.process, noise_gain)
            self.memory[index], lost = _forgetting(root, complete[1][index])
            gains.append((update.gain, x, s))
            whiteners.append((update.whitener, s, s))
            noise_gains += [] if noise_gain is None else [(noise_gain, x, s)]
            forgotten += [] if lost is None else [(lost, x, x)]
        n, m = self._states.width, self._inputs.width
        step = FilterStep(
            scatter(gains, (n, m)),
            scatter(noise_gains, (n, m)) if noise_gains else None,
            scatter(whiteners, (m, m)),
        )
        terms = filter_terms(upstream, step, self._selection)
        if not forgotten:
            return terms
        kept = Operator.identity(n) - scatter(forgotten, (n, n))
        return {key: kept @ matrix if key[0] == STATE else matrix for key, matrix in terms.items()}

    def _upstream(self, t: int, present: Present, changed: Mapping[str, Terms]) -> Upstream:
        if self._view is None:
            own = at_step(self._design.model.steps, t)
            kept = Operator.diagonal(self._whole_channels(t, present))
            return replace(own, measured={source: kept @ matrix for source, matrix in own.measured.items()})
        masks = {name: Operator.diagonal(mask.astype(float)) for name, mask in present.items()}

        def terms(name: str) -> Sequence[Terms]:
            now = changed[name] if name in changed else at_step(self._unfolded(name), t)
            return [
                {key: masks[name] @ M if name in masks and key[0] == "y" else M for key, M in now.items()}
            ]

        network = replace(self._plan.program.network, terms=terms)
        return upstream_at(replace(self._view, network=network), self._name, t)

    def _whole_channels(self, t: int, present: Present) -> Array:
        """A model of the filter's own says nothing of the agents, so it can only skip what a missing one spoils."""
        if not present:
            return np.ones(self._inputs.width)
        program = self._plan.program
        missing = {name: ~mask for name, mask in present.items()}
        spoilt = reached_by_agents(program, program.wiring.drivers[Port(self._name, "in")], t, missing)
        if spoilt is None:
            raise InputError(
                f"'{self._name}' has a model of its own and a block with memory before it, "
                "so it cannot allow for a missing measurement",
                cure="Let the filter take its model from the wiring.",
                place=program.wiring.place("blocks", self._name),
            )
        return (~spoilt).astype(float)

    def _unfolded_terms(self, name: str) -> list[Terms]:
        assert self._view is not None

        def whole(to: str, source: str, matrix: Operator) -> Operator:
            return unfold(matrix, *(queries.layout(self._plan.context, name, port) for port in (to, source)))

        return [{key: whole(*key, M) for key, M in terms.items()} for terms in self._view.network.terms(name)]

    def _designed_gains(self, phase: int) -> FilterStep:
        step = self._design.gains.steps[phase]
        return FilterStep(
            unfold(step.gain, self._states, self._inputs),
            step.noise_gain and unfold(step.noise_gain, self._states, self._inputs),
            unfold(step.whitener, self._inputs, self._inputs),
        )

    def _components(self, covariance: Operator) -> list[Batch]:
        n, links = self._states.width, [(covariance, 0, 0)]
        for phase in range(len(self._design.model.steps)):
            model = self._upstream(phase, {}, {}).model
            links += [(model.A, 0, 0), (model.W, 0, 0), (model.C, n, 0), (model.V, n, n)]
            links += [] if model.cross is None else [(model.cross, 0, n)]
        return [batch for batch in components(n, self._inputs.width, links) if batch.states.size]

    def _modelled(self, upstream: Upstream) -> tuple[Upstream, list[_Stacks]]:
        model, stacks = upstream.model, []
        for x, s in self._batches:
            cross = None if model.cross is None else gather(model.cross, x, s)
            roots = noise_roots(gather(model.W, x, x), gather(model.V, s, s), cross)
            stacks.append(_Stacks(gather(model.A, x, x), gather(model.C, s, x), *roots, cross is not None))
        return upstream, stacks


def _forgetting(root: Array, model: _Stacks) -> tuple[Array, Array | None]:
    """The root with its diffuse, unseen directions scaled down, and the matrix that was taken from the identity.

    Left to grow, they would swamp the others in rounding. The estimate along them means nothing, and shrinks too.
    """
    spread = np.hypot(row_norms(model.C @ root), row_norms(model.noise))
    weights = np.abs(model.C) * np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)[..., None]
    if (weights @ row_norms(root)[..., None]).max(initial=0) < 10 * DIFFUSE:
        return root, None
    directions, sizes, _ = np.linalg.svd(root, full_matrices=False)
    excess = (weights @ np.abs(directions)).max(axis=1) * sizes / DIFFUSE
    kept = 1 / np.maximum(excess, 1)
    lost = (directions * (1 - kept)[:, None, :]) @ transposed(directions)
    return directions * (sizes * kept)[:, None, :], lost
