"""The matrices of a small Kalman filter over a whole time block, gaps included, without a loop over its model.

It gives what `OnlineFilter.advance` gives step by step, and keeps that filter's memory up to date. Each entry of
the filter's model has one value if certain agents report and another if any of them is missing, so the models of
all the steps come from one comparison. `gain_sequence` then solves the Riccati recursion.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import Present
from dpblocks.runner.records.missing_data_filter import OnlineFilter
from dpblocks.runner.records.time_block import VaryingTerms
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.kalman.covariance_sequence import Gains, gain_sequence
from dpblocks.theory.kalman.online import is_diffuse
from dpblocks.theory.linalg.operators import Operator


class BulkFilter:
    """For a time-invariant model. `owners` gives the agent of each channel of each Agent block's y."""

    def __init__(self, online: OnlineFilter, owners: Mapping[str, Indices]) -> None:
        self._online, self._owners = online, owners
        sources = online.model(0, {}, {})[0].next_state
        self._states, self._columns, start = sources[STATE].shape[0], {}, 0
        for source, matrix in sources.items():
            self._columns[source] = slice(start, start := start + matrix.shape[1])
        self._complete = self._model({})
        self._empty: Array | None = None
        self._entries: dict[int, Mask] = {}

    def advance(
        self, absent: Mask, readouts: Mapping[Port, Operator]
    ) -> tuple[VaryingTerms, dict[Port, Array]] | None:
        """The terms, and the readouts' error variances, where `absent` has axes (step, agent).

        None, with nothing changed, if these steps need the care that `OnlineFilter` takes over rounding.
        """
        online, models, n = self._online, self._models(absent), self._states
        found: list[Gains] = []
        for (x, s), factor in zip(online.batches, online.memory, strict=True):
            rows = np.hstack([x, n + s])
            uses = (self._complete[rows][..., self._columns[NOISE]] != 0).any(axis=1)
            draws = np.argsort(~uses, axis=1, kind="stable")[:, : uses.sum(axis=1).max()]
            columns = np.hstack([self._columns[STATE].start + x, self._columns[NOISE].start + draws])
            own, size = (..., rows[:, :, None], columns[:, None, :]), x.shape[1]
            gains = gain_sequence(factor, models[own])
            measured = self._complete[own][:, size:]
            if gains is None or is_diffuse(gains.priors, measured[..., :size], measured[..., size:]):
                return None
            found.append(gains)
        online.memory = [gains.priors[-1].copy() for gains in found]
        variances = {port: self._variances(found, port.name, L) for port, L in readouts.items()}
        return self._terms(models, found), variances

    def _model(self, present: Present) -> Array:
        """The matrix from all the sources, side by side, to the next state and the filter's input."""
        upstream = self._online.model(0, present, {})[0]
        rows = (upstream.next_state, upstream.measured)
        return np.block([[own[source].dense() for source in self._columns] for own in rows])

    def _models(self, absent: Mask) -> Array:
        if not len(agents := np.flatnonzero(absent.any(axis=0))):
            return np.broadcast_to(self._complete, (len(absent), *self._complete.shape))
        if self._empty is None:
            self._empty = self._model({name: own < 0 for name, own in self._owners.items()})
        varies = self._empty != self._complete
        empty, complete = self._empty[varies], self._complete[varies]
        for agent in set(agents.tolist()) - self._entries.keys():
            without = self._model({name: own != agent for name, own in self._owners.items()})[varies]
            self._entries[agent] = np.abs(without - empty) < np.abs(without - complete)
        entries = np.array([self._entries[agent] for agent in agents.tolist()]).astype(float)
        is_lost = absent[:, agents] @ entries > 0
        models = np.repeat(self._complete[None], len(absent), axis=0)
        models[:, varies] = np.where(is_lost, empty, complete)
        return models

    def _terms(self, models: Array, found: Sequence[Gains]) -> VaryingTerms:
        """`filter_terms`, for all the steps at once."""
        n, (steps, rows, _) = self._states, models.shape
        gain, noise_gain = np.zeros((2, steps, n, rows - n))
        whitener = np.zeros((steps, rows - n, rows - n))
        for (x, s), gains in zip(self._online.batches, found, strict=True):
            gain[:, x[:, :, None], s[:, None, :]] = gains.update.gain
            noise_gain[:, x[:, :, None], s[:, None, :]] = gains.noise_gain
            whitener[:, s[:, :, None], s[:, None, :]] = gains.update.whitener
        readouts = self._online.readouts
        updated = {port: matrix.dense() for port, (matrix, is_prior) in readouts.items() if not is_prior}
        by_innovation = {port: matrix @ gain for port, matrix in updated.items()}
        by_innovation |= {
            "innovation": whitener,
            STATE: models[:, :n, self._columns[STATE]] @ gain + noise_gain,
        }
        terms: dict[tuple[str, str], Array] = {(to, "in"): matrix for to, matrix in by_innovation.items()}
        for source, at in self._columns.items():
            if source == STATE or (source != NOISE and self._complete[n:, at].any()):
                terms |= {(to, source): -matrix @ models[:, n:, at] for to, matrix in by_innovation.items()}
            if source != NOISE:
                terms[STATE, source] = terms.get((STATE, source), 0) + models[:, :n, at]
        for port, matrix in updated.items():
            terms[port, STATE] += matrix
        return {**terms, **{(port, STATE): one.matrix for port, one in readouts.items() if one.is_prior}}

    def _variances(self, found: Sequence[Gains], port: str, readout: Operator) -> Array:
        matrix, is_prior = self._online.readouts[port]
        L, total = (readout @ matrix).dense(), np.zeros(1)
        for (x, _), gains in zip(self._online.batches, found, strict=True):
            factors = gains.priors[:-1] if is_prior else gains.update.updated
            errors = L[:, x].transpose(1, 0, 2) @ factors
            total = total + np.einsum("tsrk,tsrk->tr", errors, errors)
        return total
