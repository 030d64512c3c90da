"""A Kalman filter whose gain differs from run to run: it is told which reports were lost, or it is extended.

At each step the blocks upstream are linearised at the estimate, with the lost reports masked. The measurement
is linearised at the prior, and the dynamics at the updated estimate, as in the textbook extended Kalman filter.
A run's state is its prior estimate, followed by a square-root factor of its covariance for each independent part.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from threading import local
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Moment
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.program.filters import StateReadout
from dpblocks.graphs.program.linearisation import Directions, Linearisation, UpstreamBlock, wrapped
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, Mask, row_norms
from dpblocks.theory.kalman.square_root import Update, update_root
from dpblocks.theory.kalman.time_varying import StepModel, time_update
from dpblocks.theory.tolerances import OVERFLOW

_latest = local()  # each thread's last measurement update, which every output and the next state need


class IndependentParts(NamedTuple):
    """Independent parts of equal sizes: a row of states, of channels and of draws for each."""

    states: Indices
    channels: Indices
    draws: Indices

    def split(self, derivatives: Array, rows: Indices) -> tuple[Array, Array]:
        """The derivatives of some rows by the states and by the draws, with axes (run, part, row, column)."""
        states, draws = self.states.shape[1], self.draws.shape[1]
        own = np.moveaxis(derivatives[:, : states + draws][:, :, rows], 1, -1)
        return own[..., :states], own[..., states:]


class _MeasurementUpdate(NamedTuple):
    """A measurement update. `noises` has each batch's noise factor, and `draws` the draws that it uses."""

    estimate: Array
    innovation: Array
    whitened: Array
    updates: Sequence[Update]
    matrices: Sequence[Array]
    noises: Sequence[Array]
    draws: Sequence[Mask]


@dataclass(frozen=True, eq=False)
class PerRunFilter:
    """`source` is the output that the filter measures, and `known` the one at its port `u`.

    `received` has the channels of that port which mask each output. It is `extended` if any block's code is used.
    `periods` is a full turn for each channel of the input that is an angle, and 0 for the others.
    """

    nodes: Mapping[str, UpstreamBlock]
    source: Port
    known: Port | None
    received: Mapping[Port, Indices]
    batches: Sequence[IndependentParts]
    directions: Directions
    readouts: Mapping[str, StateReadout]
    is_extended: bool
    periods: Array

    def output(self, step: Moment, port: str) -> Array:
        if port == "innovation":
            return self._measured(step).whitened
        matrix, is_prior = self.readouts[port]
        return matrix.apply(self._unpacked(step.state)[0] if is_prior else self._measured(step).estimate)

    def error_variances(self, step: Moment, port: str, L: Array) -> Array | None:
        if port not in self.readouts:
            return None
        matrix, is_prior = self.readouts[port]
        factors = (
            self._unpacked(step.state)[1]
            if is_prior
            else [one.updated for one in self._measured(step).updates]
        )
        weights, total = matrix.T.apply(L), np.zeros((len(step.state), len(L)))
        for parts, factor in zip(self.batches, factors, strict=True):
            total += (row_norms(weights[:, parts.states].swapaxes(0, 1) @ factor) ** 2).sum(axis=1)
        return total

    def update(self, step: Moment) -> Array:
        measured = self._measured(step)
        x, is_lost = _finite(measured.estimate)
        point = self._linearised(step, x, [one.updated for one in measured.updates])
        targets = [Port(name, STATE) for name, node in self.nodes.items() if node.widths[STATE]]
        x, derivatives = point.whole(targets)
        (derivatives, overflowed), factors = _finite(derivatives), []
        for index, parts in enumerate(self.batches):
            (A, process), shared = parts.split(derivatives, parts.states), measured.draws[index]
            own = process.any(axis=(0, 1, 2)) & ~shared
            model = StepModel(A, measured.matrices[index], process[..., own], measured.noises[index], False)
            update = measured.updates[index]
            if process[..., shared].any():  # the measurement tells of the process noise too
                update = _with_columns(update, int(own.sum()))
                process = np.concatenate([process[..., shared], model.process], axis=-1)
                model = model._replace(process=process, is_correlated=True)
            else:
                model = model._replace(
                    process=np.broadcast_to(model.process, (len(x), *model.process.shape[1:]))
                )
            factor, noise_gain, removed = time_update(update, model, None if self.is_extended else model)
            if noise_gain is not None:
                x[:, parts.states] += _times(noise_gain, measured.innovation[:, parts.channels])
            if removed is not None:
                x[:, parts.states] -= _times(removed, x[:, parts.states])
            factors.append(factor.reshape(len(x), factor[0].size))
        x[is_lost | overflowed] = np.nan
        return np.hstack([x, *factors])

    def _unpacked(self, state: Array) -> tuple[Array, list[Array]]:
        sizes = [
            len(self.directions.states),
            *(parts.states.size * parts.states.shape[1] for parts in self.batches),
        ]
        x, *factors = np.split(state, np.cumsum(sizes)[:-1], axis=1)
        shapes = [(len(state), *parts.states.shape, parts.states.shape[1]) for parts in self.batches]
        return x, [factor.reshape(shape) for factor, shape in zip(factors, shapes, strict=True)]

    def _linearised(self, step: Moment, x: Array, factors: Sequence[Array]) -> Linearisation:
        if step.present and not any(
            isinstance(node.block, Agent) and node.owners for node in self.nodes.values()
        ):
            raise InputError(
                "it has a model of its own, so it cannot allow for a missing measurement",
                cure="Let the filter take its model from the wiring.",
            )
        masks = {port: step.inputs["received"][:, at] != 0 for port, at in self.received.items()}
        for name, present in step.present.items():
            masks[Port(name, "y")] = present[None] & masks.get(Port(name, "y"), True)
        std = np.empty_like(x)
        for parts, factor in zip(self.batches, factors, strict=True):
            std[:, parts.states] = row_norms(factor)
        given = {self.known: step.inputs["u"]} if self.known and "u" in step.inputs else {}
        return Linearisation(self.nodes, self.directions, step, x, std, given, masks)

    def _measured(self, step: Moment) -> _MeasurementUpdate:
        arrays = [step.state, step.input, step.inputs.get("received", step.noise), *step.present.values()]
        arrays += step.live.values()
        key, found = (
            (self, step.t, tuple(step.present), tuple(step.live), step.inflation),
            getattr(_latest, "found", None),
        )
        if found is None or found[0] != key or not all(map(np.array_equal, found[1], arrays)):
            found = _latest.found = key, [array.copy() for array in arrays], self._measure(step)
        measured: _MeasurementUpdate = found[2]
        return measured

    def _measure(self, step: Moment) -> _MeasurementUpdate:
        state, is_lost = _finite(np.ascontiguousarray(step.state))
        prior, factors = self._unpacked(state)
        expected, derivatives = self._linearised(step, prior, factors).whole([self.source])
        derivatives, overflowed = _finite(derivatives)
        estimate, innovation = prior.copy(), step.input - expected
        angles = np.flatnonzero(self.periods)
        innovation[:, angles] = wrapped(innovation[:, angles], self.periods[angles])
        whitened, found = np.zeros_like(innovation), []
        for parts, factor in zip(self.batches, factors, strict=True):
            C, noise = parts.split(derivatives, parts.channels)
            draws = noise.any(axis=(0, 1, 2))
            update = update_root(factor, C, noise[..., draws], triangular=True)
            own = np.where(update.whitener.any(axis=-2), innovation[:, parts.channels], 0)
            estimate[:, parts.states] += _times(update.gain, own)
            innovation[:, parts.channels], whitened[:, parts.channels] = own, _times(update.whitener, own)
            found.append((update, C, noise[..., draws], draws))
        estimate[is_lost | overflowed] = np.nan
        return _MeasurementUpdate(estimate, innovation, whitened, *zip(*found, strict=True))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _finite(array: Array) -> tuple[Array, Mask]:
    """The array with zeros for the runs that have diverged, which would stop LAPACK for all; and those runs."""
    flat = array.reshape(len(array), -1)
    is_lost = ~((flat.max(axis=1, initial=0) < OVERFLOW) & (flat.min(axis=1, initial=0) > -OVERFLOW))
    return (np.where(is_lost[:, None], 0, flat).reshape(array.shape) if is_lost.any() else array), is_lost


def _with_columns(update: Update, count: int) -> Update:
    """The update, written on more draws, which the measurement does not use."""

    def wider(factor: Array) -> Array:
        return np.concatenate([factor, np.zeros((*factor.shape[:-1], count))], axis=-1)

    return update._replace(
        innovation=wider(update.innovation), whitened=wider(update.whitened), updated=wider(update.updated)
    )
