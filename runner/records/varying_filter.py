"""The time-varying Kalman filter on a record: it starts from x0 and P0, and allows for missing measurements.

A missing agent's y reads zero, so whatever aggregates it omits its columns. The filter's model at that step is
derived again from the wiring, with that agent's C and V zero. This is done on all the agents, since a missing
one is no longer like the others, and it makes modes observable that otherwise are not.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import NOISE, STATE, Terms
from dpblocks.blocks.channels import Asymmetry, unfold
from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.filters import StateReadout, unfolded_gains
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import reached_by_agents
from dpblocks.runner.records.time_block import VaryingTerms, multiply
from dpblocks.runner.records.varying_system import (
    Matrix,
    SystemPiece,
    VaryingSystem,
    gathered,
    joined,
    pattern,
    transpose,
    used_columns,
)
from dpblocks.theory.arrays import Array, Indices, Mask, covariance_root, product, transposed
from dpblocks.theory.kalman.schedule import GainSchedule
from dpblocks.theory.kalman.square_root import noise_roots
from dpblocks.theory.kalman.time_varying import MOST_COUPLED, StepModel, after_fixed_gain, follow
from dpblocks.theory.linalg.components import Batch, components, gather, scatter
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SOLVER_ROUNDING, SURELY_UNSTABLE

LONG_RECORD = 200_000  # steps times states, from which compiled code saves more than loading Numba costs

PieceTerms = dict[tuple[str, str], Matrix]
CALM_STEPS, MOST_AHEAD = 3, 128  # single steps after which the recursion runs ahead, and how far


class _Ahead(NamedTuple):
    """What some steps will have if nothing is missing. `priors` has the memory before each, and after the last."""

    steps: range
    terms: Mapping[tuple[str, str], Array]
    variances: Array
    priors: Sequence[Array]


class VaryingFilter:
    """One filter. `memory` holds factors of its prior's error covariance, for each batch of independent parts.

    `wanted` has the matrices, by output, whose error variances it gives. `steady` is empty while the gain varies.
    Once that has converged the recursion rests, and `steady` holds the steps since then, and the variances.

    If too many states are coupled, it is not `is_optimal`. It then has the gains that are right if nothing is ever
    missing, which keep their low-rank form, and still leaves missing agents out of its predictions. Its
    `memory` is then one number: 0 for as long as those gains have been right, so that its error is known.
    """

    def __init__(self, plan: Plan, name: str) -> None:
        self._program, self.name, self._design = plan.program, name, plan.filter(name)
        model = self._design.model
        self._states, self._inputs = model.channels, plan.channels(name, "in")
        self.depth = len(model.view.blocks) if model.view else 0  # above that of any filter in its model
        self.wanted: Mapping[Port, Sequence[Operator]] = {}
        self.length = 0  # of the whole record, if that is known
        self._crossed: dict[Port, Array] = {}
        self._readouts = {
            port: StateReadout(unfold(matrix, plan.channels(name, port), self._states), is_prior)
            for port, (matrix, is_prior) in model.readouts.items()
        }
        self._system, self._models = _system_behind(plan, name), lru_cache(2)(self._gathered)
        covariance = unfold(model.covariance, self._states, self._states)
        self._batches = self._components(covariance)
        self.is_optimal = all(max(x.shape[1], s.shape[1]) <= MOST_COUPLED for x, s in self._batches)
        self._schedule = GainSchedule(model.steps[0].model, model.covariance)
        if not self.is_optimal:
            self._batches = []
        self._first = [covariance_root(gather(covariance, x, x)) for x, _ in self._batches]
        self._latest = np.zeros(0)  # the last step's variances
        self._calm = 0  # calls in a row for one step at which nothing was missing
        self._ahead: _Ahead | None = None
        self.restart(0)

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
    def notes(self) -> list[str]:
        note = (
            f"'{self.name}' couples over {MOST_COUPLED} states or channels. It leaves missing agents out, "
            "but keeps the gain that it has when none is missing, which is then not the best."
        )
        return [note] * (not self.is_optimal)

    def cross(self, key: Port, output: str, L: Operator) -> None:
        """Ask for the rows of L, as weights on the states, times the prior's covariance.

        That product comes among the variances, flattened, at `key`.
        """
        self._crossed[key] = (L @ self._readouts[output].matrix).dense()

    def restart(self, steps: int) -> None:
        """Start from P0, and take so many steps with the designed gain, at which nothing was missing."""
        self.memory = list(self._first) if self.is_optimal else [np.array([float(steps)])]
        self.steady = np.zeros(0)
        for t in range(steps if self._batches else 0):
            self._keep_designed_gain(t, 1)

    def take_over(self, old: "VaryingFilter", places: Indices) -> None:
        """Go on from the error of a filter whose states are now at these places. The other states start from P0."""
        if len(old.steady):
            old._keep_designed_gain(0, int(old.steady[0]))
        n, parts = self._states.width, zip(old.memory, old._batches, strict=True)
        kept = scatter([(G @ transposed(G), places[x], places[x]) for G, (x, _) in parts], (n, n))
        is_new = ~np.isin(np.arange(n), places)
        for index, ((x, _), first) in enumerate(zip(self._batches, self._first, strict=True)):
            G = first * is_new[x][..., None]
            self.memory[index] = covariance_root(gather(kept, x, x) + G @ transposed(G))

    def advance(
        self,
        steps: range,
        present: Mapping[str, Mask],
        changed: Mapping[str, VaryingTerms],
        raised: Mapping[Port, Array],
    ) -> tuple[VaryingTerms, dict[Port, Array]]:
        """The filter's terms over a time block, and the wanted variances, NaN where they are unknown.

        `changed` has the terms of other filters, and `raised` the factor on each NOISE, with axes (step, channel).
        """
        weights = self._system.affecting({**self._measured(steps, present), **raised})
        is_designed = not weights and not changed.keys() & self._system.terms.keys()
        sizes = {key: rows.size for key, rows in self._crossed.items()}
        sizes |= {port: own[0].shape[0] for port, own in self.wanted.items()}
        ends = [0, *accumulate(sizes.values())]
        self._calm = self._calm + 1 if is_designed and len(steps) == 1 else 0
        terms: VaryingTerms = self._steady_terms
        if is_designed and terms and len(self.steady) == 1 + ends[-1]:  # an interval may have been added
            self.steady = self.steady.copy()
            self.steady[0] += len(steps)
            variances = self.steady[None, 1:].repeat(len(steps), axis=0)
        elif self._calm > CALM_STEPS and self.is_optimal and self._system.is_dense and not len(self.steady):
            terms, variances = self._next_ahead(steps.start, ends[-1])
        else:
            if len(self.steady):  # the covariance has grown meanwhile, in directions that only a gap shows
                self._keep_designed_gain(0, int(self.steady[0]))
            step = self._followed if self.is_optimal else self._scheduled
            variances = np.full((len(steps), ends[-1]), np.nan)
            pieces = self._system.pieces(steps, changed, weights)
            terms = joined([(rows, step(steps[rows], piece, variances[rows])) for rows, piece in pieces])
            self._rest_if(is_designed and self._has_converged(terms, variances), variances)
        return terms, {port: variances[:, ends[i] : ends[i + 1]] for i, port in enumerate(sizes)}

    def _rest_if(self, has_converged: bool, variances: Array) -> None:
        self.steady = np.r_[0, variances[-1]] if has_converged else np.zeros(0)
        self._latest = variances[-1]

    def _next_ahead(self, t: int, wanted: int) -> tuple[VaryingTerms, Array]:
        """One step with nothing missing. Many cost little more than one, so the next ones are followed with it."""
        ahead = self._ahead
        row = t - ahead.steps.start if ahead and t in ahead.steps else 0
        if not (ahead and row and all(map(np.array_equal, self.memory, (one[row] for one in ahead.priors)))):
            horizon, most = self._program.horizon, min(2 * self._calm, MOST_AHEAD)
            steps = range(t, t + most if horizon is None else min(t + most, horizon + 1))
            rows, piece = next(self._system.pieces(steps, {}, {}))
            variances = np.full((rows.stop, wanted), np.nan)
            terms = {key: np.asarray(M) for key, M in self._followed(steps[rows], piece, variances).items()}
            self._ahead, row = (ahead := _Ahead(steps[rows], terms, variances, self._priors)), 0
        self.memory = [one[row + 1] for one in ahead.priors]
        is_last = row + 1 == len(ahead.steps)
        own = {key: M[row : row + 1] if len(M) > 1 else M for key, M in ahead.terms.items()}
        variances = ahead.variances[row : row + 1]
        self._rest_if(is_last and self._has_converged(own, variances), variances)
        return own, variances

    def _followed(self, steps: range, piece: SystemPiece, variances: Array) -> PieceTerms:
        """The terms over some steps, from the Riccati recursion. It fills in their `variances`."""
        system, n, m, found = self._system, self._states.width, self._inputs.width, []
        models = zip(
            self._batches, self.memory, self._models(piece), self._models(system.designed(steps)), strict=True
        )
        for (x, s), factor, model, usual in models:
            repeated = (_repeated(one, len(steps)) for one in (model, usual))
            found.append((follow(factor, *repeated, is_long=self.length * n >= LONG_RECORD), x, s))
        self.memory = [one.priors[-1].copy() for one, _, _ in found]
        self._priors = [one.priors for one, _, _ in found if self._calm]
        for weights, is_prior, own in self._wanted_rows(steps, variances):
            own[...] = 0
            for one, x, _ in found:
                errors = weights[..., x].swapaxes(1, 2) @ (one.priors[:-1] if is_prior else one.updated)
                own += np.einsum("tsrk,tsrk->tr", errors, errors)
        if self._crossed:
            rows = np.vstack(list(self._crossed.values()))
            products = np.zeros((len(steps), *rows.shape))
            for one, x, _ in found:
                G = one.priors[:-1]
                products[..., x] = (rows[:, x].swapaxes(0, 1) @ G @ G.swapaxes(2, 3)).swapaxes(1, 2)
            variances[:, : rows.size] = products.reshape(len(steps), -1)
        noise_gains = [(one.noise_gain, x, s) for one, x, s in found if one.noise_gain.any()]
        terms = self._terms(
            piece,
            system.scattered([(one.gain, x, s) for one, x, s in found], (n, m)),
            system.scattered(noise_gains, (n, m)) if noise_gains else None,
            system.scattered([(one.whitener, s, s) for one, _, s in found], (m, m)),
        )
        if removals := [(-one.removed, x, x) for one, x, _ in found if one.removed.any()]:
            kept = system.matrix(Operator.identity(n)) + system.scattered(removals, (n, n))
            terms |= {key: kept @ matrix for key, matrix in terms.items() if key[0] == STATE}
        return terms

    def _terms(
        self, piece: SystemPiece, gain: Matrix, noise_gain: Matrix | None, whitener: Matrix
    ) -> PieceTerms:
        """Each output, and the next prior, is what the prior alone gives, plus a matrix times the innovation."""
        terms = {
            (STATE, source): one
            for source, one in piece.next_state.items()
            if source != NOISE and one.shape[-1]
        }
        predictor = terms[STATE, STATE] @ gain
        corrections = {
            "innovation": whitener,
            STATE: predictor if noise_gain is None else predictor + noise_gain,
        }
        for port, (matrix, is_prior) in self._readouts.items():
            terms[port, STATE] = self._system.matrix(matrix)
            corrections |= {} if is_prior else {port: terms[port, STATE] @ gain}
        for source, expected in piece.outputs.items():
            if source != NOISE and used_columns(expected).any():
                for to, correction in corrections.items():
                    term = product(correction, -expected) if self._system.is_dense else correction @ -expected
                    if (to, source) in terms:
                        term += terms[to, source]
                    terms[to, source] = term
        return terms | {(to, "in"): correction for to, correction in corrections.items()}

    def _wanted_rows(self, steps: range, variances: Array) -> Iterator[tuple[Array, bool, Array]]:
        """For each output: its rows on the states at each step, whether it is a prior, and its part of `variances`."""
        end = sum(rows.size for rows in self._crossed.values())
        for port, own in self.wanted.items():
            columns = slice(end, end := end + own[0].shape[0])
            if port.name in self._readouts:
                matrix, is_prior = self._readouts[port.name]
                rows = [matrix.T.apply(at_step(own, t).dense()) for t in (steps if len(own) > 1 else [0])]
                yield np.array(rows), is_prior, variances[:, columns]

    def _scheduled(self, steps: range, piece: SystemPiece, variances: Array) -> PieceTerms:
        """As `_followed`, for a filter that is not `is_optimal`, which takes one step at a time."""
        (t,) = steps
        self.memory = [self.memory[0] + (piece is not self._system.designed(steps))]
        if self._program.horizon is None and len(self._design.model.steps) == 1:
            gains, at = self._schedule.reaching(t)
        else:
            gains, at = self._design.gains, t % len(self._design.gains.steps)
            self.memory[0] += self._program.horizon is None  # a periodic gain is not right at the start
        for weights, is_prior, own in () if self.memory[0].any() else self._wanted_rows(steps, variances):
            # The rows may tell identical agents apart, or hold a mode that cannot be estimated.
            with suppress(Asymmetry, ModeError):
                rows = self._states.fold_columns(weights[0])
                own[0] = [gains.step_error(Operator.of(row[None]), at, prior=is_prior) for row in rows]
        whole = unfolded_gains(gains.steps[at], self._states, self._inputs)
        return self._terms(piece, whole.gain, whole.noise_gain, whole.whitener)

    @property
    def _steady_terms(self) -> Terms:
        """The steady-state terms; none unless the model, the designed gain and what is wanted are constant."""
        part = self._program.parts[self.name]
        periods = [self._system.period, *map(len, self.wanted.values())]
        is_constant = part.is_linear and self._program.horizon is None and max(periods) == 1
        return part.terms[0] if is_constant and part.terms else {}

    @cached_property
    def _is_stable(self) -> bool:
        """An error that grows exponentially would overflow at rest, and must be scaled down step by step."""
        closed_loops = (model.A - predictor @ model.C for model, predictor in self._designed_step(0))
        return all(np.abs(np.linalg.eigvals(F)).max() < SURELY_UNSTABLE for F in closed_loops)

    def _has_converged(self, terms: VaryingTerms, variances: Array) -> bool:
        """Whether the last of these steps had the variances of the one before, and the steady-state gain."""
        before = variances[-2] if len(variances) > 1 else self._latest
        if not self._steady_terms or before.shape != variances[-1].shape:
            return False
        if not np.allclose(before, variances[-1], rtol=FACTORIZATION_ROUNDING, atol=0, equal_nan=True):
            return False
        probes = np.random.default_rng(0).normal(size=(1, 2, self._inputs.width))
        for key in (key for key in self._steady_terms if key[1] == "in"):
            steady, found = (
                multiply(self._steady_terms[key], probes),
                multiply(terms[key], probes, slice(-1, None)),
            )
            floor = FACTORIZATION_ROUNDING * np.abs(steady).max(initial=0)
            if not np.allclose(found, steady, rtol=SOLVER_ROUNDING, atol=floor):
                return False
        return self._is_stable

    def _keep_designed_gain(self, t: int, steps: int) -> None:
        """Move the covariance on by so many steps, each with the designed model and gain of step t."""
        for index, (model, predictor) in enumerate(self._designed_step(t)):
            self.memory[index] = after_fixed_gain(self.memory[index], model, predictor, steps)

    def _designed_step(self, t: int) -> list[tuple[StepModel, Array]]:
        """For each batch, the model at step t, and the designed gain from the input to the next prior."""
        predictor = unfold(
            at_step(self._design.realisation.terms or (), t)[STATE, "in"], self._states, self._inputs
        )
        models = self._models(self._system.designed(range(t, t + 1))) if self._batches else []
        return [
            (model.at(0), gather(predictor, *batch))
            for batch, model in zip(self._batches, models, strict=True)
        ]

    def _measured(self, steps: range, present: Mapping[str, Mask]) -> dict[Port, Array]:
        """1 for each channel of the model's y that was measured, and 0 for the others."""
        missing = {name: ~mask for name, mask in present.items() if not mask.all()}
        if self._design.model.view or not missing:
            return {Port(name, "y"): present[name].astype(np.float64) for name in missing}
        # A model of the filter's own says nothing of the agents, so it can only skip what a missing one spoils.
        wiring = self._program.wiring
        spoilt = reached_by_agents(self._program, wiring.drivers[Port(self.name, "in")], steps, missing)
        if spoilt is None:
            raise InputError(
                f"'{self.name}' has a model of its own and a block with memory before it, "
                "so it cannot allow for a missing measurement",
                cure="Let the filter take its model from the wiring.",
                place=wiring.place("blocks", self.name),
            )
        return {Port(self.name, "y"): (~spoilt).astype(np.float64)}

    def _components(self, covariance: Operator) -> list[Batch]:
        n, links = self._states.width, [(covariance, 0, 0)]
        for _, piece in self._system.pieces(range(len(self._design.model.steps)), {}, {}):
            corners = [(0, 0), (n, 0), (0, 0), (n, n), (0, n)]
            matrices = zip(_covariance_form(piece), corners, strict=True)
            links += [(pattern(matrix), *corner) for matrix, corner in matrices if matrix is not None]
        return [batch for batch in components(n, self._inputs.width, links) if batch.states.size]

    def _gathered(self, piece: SystemPiece) -> list[StepModel]:
        """Each batch's part of the model."""
        models, (A, C, W, V, cross) = [], _covariance_form(piece)
        for x, s in self._batches:
            shared = None if cross is None else gathered(cross, x, s)
            roots = noise_roots(gathered(W, x, x), gathered(V, s, s), shared)
            models.append(StepModel(gathered(A, x, x), gathered(C, s, x), *roots, cross is not None))
        return models


def _covariance_form(piece: SystemPiece) -> list[Matrix]:
    """A, C, W, V, and the covariance between the two noises, which is None if they share no draw."""
    G, H = piece.next_state[NOISE], piece.outputs[NOISE]
    is_correlated = (used_columns(G) & used_columns(H)).any()
    cross = G @ transpose(H) if is_correlated else None
    return [piece.next_state[STATE], piece.outputs[STATE], G @ transpose(G), H @ transpose(H), cross]


def _repeated(model: StepModel, steps: int) -> StepModel:
    if steps == 1:
        return model
    A, C, process, noise = (np.broadcast_to(one, (steps, *one.shape[1:])) for one in model[:4])
    return StepModel(A, C, process, noise, model.is_correlated)


def _system_behind(plan: Plan, name: str) -> VaryingSystem:
    """The blocks behind a filter's input as it assumes them, on all the agents; or else its own model."""
    model = plan.filter(name).model
    if view := model.view:

        @cache
        def unfolded(block: str) -> list[Terms]:
            return [
                {key: unfold(M, *(plan.channels(block, port) for port in key)) for key, M in terms.items()}
                for terms in view.network.terms(block)
            ]

        network = replace(plan.program.network, terms=unfolded)
        return VaryingSystem.of(replace(view, network=network), [plan.wiring.drivers[Port(name, "in")]])
    terms = [
        {
            (to, source): M
            for to, form in ((STATE, step.next_state), ("y", step.measured))
            for source, M in form.items()
        }
        for step in model.steps
    ]
    variables = {source: {Port(name, source): M.shape[1]} for (_, source), M in terms[0].items()}
    return VaryingSystem({name: terms}, {}, variables, [(Port(name, "y"), terms[0]["y", STATE].shape[0])])
