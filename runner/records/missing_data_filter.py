"""The time-varying Kalman filter on a record: it starts from x0 and P0, and allows for missing measurements.

A missing agent's y reads zero, so whatever aggregates it omits its columns. The filter's model at that step is
derived again from the wiring, with that agent's C and V zero. This is done on all the agents, since a missing
one is no longer like the others, and it makes modes observable that otherwise are not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import STATE, Terms
from dpblocks.blocks.channels import Asymmetry, unfold
from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.filters import Readout, Upstream, filter_terms, unfolded_gains, upstream_at
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present, reached_by_agents
from dpblocks.theory.arrays import Array, covariance_root, narrowed, row_norms
from dpblocks.theory.kalman.filter import Filter, FilterStep
from dpblocks.theory.kalman.online import MOST_COUPLED, StepModel, time_update, without_diffuse
from dpblocks.theory.kalman.schedule import GainSchedule
from dpblocks.theory.kalman.square_root import noise_roots, update_root
from dpblocks.theory.linalg.components import Batch, components, gather, scatter
from dpblocks.theory.linalg.operators import Operator


class OnlineFilter:
    """One filter, designed anew at each step. `memory` holds factors of its prior's error covariance, by batch.

    If too many states are coupled, it is not `is_optimal`. It then has the gains that are right if nothing is ever
    missing, which keep their low-rank form, and still leaves missing agents out of its predictions. Its
    `memory` is then one number: 0 for as long as those gains have been right, so that its error is known.
    """

    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self._name, self._design = plan, name, plan.filter(name)
        model = self._design.model
        self._states, self._inputs, self._view = model.channels, plan.channels(name, "in"), model.view
        self.readouts = {
            port: Readout(unfold(matrix, plan.channels(name, port), self._states), is_prior)
            for port, (matrix, is_prior) in model.readouts.items()
        }
        self.selection = self.readouts["estimate"].matrix
        self._unfolded = cache(self._unfolded_terms)
        self._unfolded_gains = lru_cache(1)(lambda gains: unfolded_gains(gains, self._states, self._inputs))
        self._complete = lru_cache(1)(lambda phase: self._modelled(self._upstream(phase, {}, {})))
        covariance = unfold(model.covariance, self._states, self._states)
        self.batches = self._components(covariance)
        self.is_optimal = all(max(x.shape[1], s.shape[1]) <= MOST_COUPLED for x, s in self.batches)
        self._schedule = GainSchedule(model.steps[0].model, model.covariance)
        if not self.is_optimal:
            self.batches = []
        self._first = [covariance_root(gather(covariance, x, x)) for x, _ in self.batches]
        self.memory = list(self._first) if self.is_optimal else [np.zeros(1)]
        self._step = 0
        self._latest: dict[bool, list[Array]] = {}  # the last step's factors, by whether they are the prior's

    @staticmethod
    def suits(plan: Plan, name: str) -> bool:
        """Whether a block is a Kalman filter whose gains all the runs share."""
        block = plan.wiring.blocks[name]
        return (
            isinstance(block, Estimator)
            and block.has_kalman_gains
            and bool(plan.filter(name).realisation.terms)
        )

    @property
    def depth(self) -> int:
        """Greater than that of any filter in its model."""
        return len(self._view.blocks) if self._view else 0

    @property
    def notes(self) -> list[str]:
        note = (
            f"'{self._name}' couples over {MOST_COUPLED} states or channels. It leaves missing agents out, "
            "but keeps the gain that it has when none is missing, which is then not the best."
        )
        return [note] * (not self.is_optimal)

    def catch_up(self, steps: int) -> None:
        """Find the error covariance after so many steps with the designed gain, at which nothing was missing."""
        self.memory = list(self._first) if self.is_optimal else [np.array([float(steps)])]
        for t in range(steps if self.batches else 0):
            upstream, models = self._complete(t % len(self._design.model.steps))
            gains = self._unfolded_gains(at_step(self._design.gains.steps, t))
            predictor = upstream.next_state[STATE] @ gains.gain
            predictor = predictor + gains.noise_gain if gains.noise_gain else predictor
            for index, (batch, model) in enumerate(zip(self.batches, models, strict=True)):
                K, factor = gather(predictor, *batch), self.memory[index]
                noises = [model.process, -K @ model.noise]
                columns = [
                    model.A @ factor - K @ (model.C @ factor),
                    *([sum(noises)] if model.is_correlated else noises),
                ]
                factor = narrowed(np.concatenate(columns, axis=-1))
                self.memory[index], _ = without_diffuse(factor, model.C, model.noise)

    def model(
        self, t: int, present: Present, changed: Mapping[str, Terms]
    ) -> tuple[Upstream, list[StepModel]]:
        """The model at step t, whole and by batch. `changed` has the terms of blocks that are not as designed."""
        if present or (self._view and changed.keys() & set(self._view.blocks)):
            return self._modelled(self._upstream(t, present, changed))
        return self._complete(t % len(self._design.model.steps))

    def advance(self, t: int, present: Present, changed: Mapping[str, Terms]) -> Terms:
        """The filter's terms at step t. Its memory moves on to the next step."""
        (upstream, models), usual = self.model(t, present, changed), self.model(t, {}, {})[1]
        if not self.is_optimal:
            self.memory, self._step = [self.memory[0] + (models is not usual)], t
            scheduled, at = self._scheduled()
            return filter_terms(upstream, self._unfolded_gains(scheduled.steps[at]), self.readouts)
        gains, noise_gains, whiteners, removals = [], [], [], []
        self._latest = {True: list(self.memory), False: []}
        for index, ((x, s), model) in enumerate(zip(self.batches, models, strict=True)):
            update = update_root(self.memory[index], model.C, model.noise)
            self.memory[index], noise_gain, removed = time_update(update, model, usual[index])
            self._latest[False].append(update.updated)
            gains.append((update.gain, x, s))
            whiteners.append((update.whitener, s, s))
            noise_gains += [] if noise_gain is None else [(noise_gain, x, s)]
            removals += [] if removed is None else [(removed, x, x)]
        n, m = self._states.width, self._inputs.width
        step = FilterStep(
            scatter(gains, (n, m)),
            scatter(noise_gains, (n, m)) if noise_gains else None,
            scatter(whiteners, (m, m)),
        )
        terms = filter_terms(upstream, step, self.readouts)
        if not removals:
            return terms
        kept = Operator.identity(n) - scatter(removals, (n, n))
        return {key: kept @ matrix if key[0] == STATE else matrix for key, matrix in terms.items()}

    def variances(self, L: Array, port: str) -> Array | None:
        """The error variance of each row of L times an output, at the last step taken; None if it is unknown."""
        if port not in self.readouts:
            return None
        matrix, is_prior = self.readouts[port]
        weights, total = matrix.T.apply(L), np.zeros(len(L))
        if not self.is_optimal:
            return None if self.memory[0].any() else self._scheduled_variances(weights, is_prior)
        for (x, _), factor in zip(self.batches, self._latest[is_prior], strict=True):
            total += (row_norms(weights[:, x].swapaxes(0, 1) @ factor) ** 2).sum(axis=0)
        return total

    def _scheduled(self) -> tuple[Filter, int]:
        is_steady = self._plan.program.horizon is None
        return self._schedule.reaching(self._step) if is_steady else (self._design.gains, self._step)

    def _scheduled_variances(self, weights: Array, is_prior: bool) -> Array | None:
        gains, at = self._scheduled()
        try:
            rows = self._states.fold_columns(weights)
            return np.array([gains.step_error(Operator.of(row[None]), at, prior=is_prior) for row in rows])
        except (Asymmetry, ModeError):  # the rows tell identical agents apart, or cannot be estimated
            return None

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
            return unfold(matrix, *(self._plan.channels(name, port) for port in (to, source)))

        return [{key: whole(*key, M) for key, M in terms.items()} for terms in self._view.network.terms(name)]

    def _components(self, covariance: Operator) -> list[Batch]:
        n, links = self._states.width, [(covariance, 0, 0)]
        for phase in range(len(self._design.model.steps)):
            model = self._upstream(phase, {}, {}).model
            links += [(model.A, 0, 0), (model.W, 0, 0), (model.C, n, 0), (model.V, n, n)]
            links += [] if model.cross is None else [(model.cross, 0, n)]
        return [batch for batch in components(n, self._inputs.width, links) if batch.states.size]

    def _modelled(self, upstream: Upstream) -> tuple[Upstream, list[StepModel]]:
        model, stacks = upstream.model, []
        for x, s in self.batches:
            cross = None if model.cross is None else gather(model.cross, x, s)
            roots = noise_roots(gather(model.W, x, x), gather(model.V, s, s), cross)
            stacks.append(StepModel(gather(model.A, x, x), gather(model.C, s, x), *roots, cross is not None))
        return upstream, stacks
