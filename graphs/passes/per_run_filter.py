"""A Kalman filter whose gain differs from run to run: it is told which reports were lost, or it is extended.

At each step the blocks upstream are linearised at the estimate, with the lost reports masked. The measurement
is linearised at the prior, and the dynamics at the updated estimate, as in the textbook extended Kalman filter.
A run's state is its prior estimate, followed by a square-root factor of its covariance for each independent part.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from threading import local
from typing import NamedTuple

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block, Initial, Moment
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Realisation
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import assumed_models, estimator, received_ports
from dpblocks.graphs.passes.filter_upstream import (
    Readout,
    UpstreamModel,
    derivable_view,
    own_terms,
    upstream_model,
)
from dpblocks.graphs.passes.linearisation import Directions, Linearisation, Node
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, Mask, covariance_root, label_rows, row_norms
from dpblocks.theory.kalman.online import MOST_COUPLED, StepModel, time_update
from dpblocks.theory.kalman.square_root import Update, update_root
from dpblocks.theory.linalg.components import components, gather
from dpblocks.theory.tolerances import OVERFLOW

_latest = local()  # each thread's last measurement update, which every output and the next state need


class Parts(NamedTuple):
    """Independent parts of equal sizes: a row of states, of channels and of draws for each."""

    states: Indices
    channels: Indices
    draws: Indices

    def split(self, derivatives: Array, rows: Indices) -> tuple[Array, Array]:
        """The derivatives of some rows by the states and by the draws, with axes (run, part, row, column)."""
        states, draws = self.states.shape[1], self.draws.shape[1]
        own = np.moveaxis(derivatives[:, : states + draws][:, :, rows], 1, -1)
        return own[..., :states], own[..., states:]


class _Measured(NamedTuple):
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
    """

    nodes: Mapping[str, Node]
    source: Port
    known: Port | None
    received: Mapping[Port, Indices]
    batches: Sequence[Parts]
    directions: Directions
    readouts: Mapping[str, Readout]
    is_extended: bool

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
        return Linearisation(self.nodes, self.directions, step.t, x, std, given, masks)

    def _measured(self, step: Moment) -> _Measured:
        arrays = [step.state, step.input, step.inputs.get("received", step.noise), *step.present.values()]
        key, found = (self, step.t, tuple(step.present)), getattr(_latest, "found", None)
        if found is None or found[0] != key or not all(map(np.array_equal, found[1], arrays)):
            found = _latest.found = key, [array.copy() for array in arrays], self._measure(step)
        measured: _Measured = found[2]
        return measured

    def _measure(self, step: Moment) -> _Measured:
        state, is_lost = _finite(np.ascontiguousarray(step.state))
        prior, factors = self._unpacked(state)
        expected, derivatives = self._linearised(step, prior, factors).whole([self.source])
        derivatives, overflowed = _finite(derivatives)
        estimate, innovation = prior.copy(), step.input - expected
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
        return _Measured(estimate, innovation, whitened, *zip(*found, strict=True))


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


def require_no_feedthrough(model: UpstreamModel) -> None:
    """A filter that steps by its own code is handed u only for its next state."""
    if any("u" in step.measured and step.measured["u"].used_columns().any() for step in model.steps):
        raise InputError(
            "the signal at its port u reaches its input within the same step",
            cure="Subtract that signal from the input, before the filter.",
        )


def per_run_filter(context: Context, name: str) -> Realisation:
    model, block = upstream_model(context, name), estimator(context, name)
    for layout in (model.channels, queries.layout(context, name, "in")):
        layout.require_unfolded()
    require_no_feedthrough(model)
    received = received_ports(context, name)
    if block.own_model:
        nodes, source, known = {name: _own_node(context, name)}, Port(name, "y"), Port(name, "u")
        received = dict(zip([source], received.values(), strict=False))
    else:
        view = derivable_view(context, name)
        nodes, source = _nodes(context, name), context.wiring.drivers[Port(name, "in")]
        known = next(iter(view.cuts), None)  # type: ignore[assignment]
    is_extended = any(node.coded for node in nodes.values())
    batches = _batches(model, is_extended)
    directions = Directions(
        np.zeros(len(model.mean), np.intp), np.zeros(model.steps[0].measured[NOISE].shape[1], np.intp)
    )
    first = [model.mean]
    for states, channels, draws in batches:
        if max(states.shape[1], channels.shape[1]) > MOST_COUPLED:
            raise InputError(
                f"each run needs its own covariance of {states.shape[1]:,} coupled states and "
                f"{channels.shape[1]:,} channels; the limit is {MOST_COUPLED} of each",
                cure="Use fewer agents, or a KalmanFilter with nothing wired to 'received'.",
            )
        directions.states[states] = np.arange(states.shape[1])
        directions.draws[draws] = states.shape[1] + np.arange(draws.shape[1])
        first.append(covariance_root(gather(model.covariance, states, states)).ravel())
    code = PerRunFilter(nodes, source, known, received, batches, directions, model.readouts, is_extended)
    mean = np.concatenate(first)
    return Realisation(None, Channels.of(len(mean)), Initial(mean), None, code)


def _batches(model: UpstreamModel, is_extended: bool) -> list[Parts]:
    """The independent parts of the model. A block's own code could couple anything."""
    (channels, draws), states = model.steps[0].measured[NOISE].shape, len(model.mean)
    if is_extended:
        return [Parts(*(np.arange(size)[None] for size in (states, channels, draws)))]
    links = [(model.covariance, 0, 0)]
    for step in model.steps:
        for row, matrices in ((0, step.next_state), (states, step.measured)):
            links += [(matrices[STATE], row, 0), (matrices[NOISE], row, states + channels)]
    found = []
    for own_states, others in components(states, channels + draws, links):
        counts = (others < channels).sum(axis=1)
        labels = label_rows(counts[:, None])
        for label in range(labels.max() + 1):
            chosen, count = labels == label, counts[labels == label][0]
            found.append(Parts(own_states[chosen], others[chosen, :count], others[chosen, count:] - channels))
    return found


def _nodes(context: Context, name: str) -> dict[str, Node]:
    view, block, wiring = derivable_view(context, name), estimator(context, name), context.wiring
    nodes, states, draws = {}, 0, 0
    for other in view.blocks:
        own = wiring.blocks[other]
        sources = {
            port: wiring.drivers[Port(other, port)]
            for port in own.inputs
            if Port(other, port) in wiring.drivers
        }
        layouts = {key: queries.layout(context, other, key) for key in (*own.outputs, STATE, NOISE, KNOWN)}
        for layout in layouts.values():
            layout.require_unfolded()
        widths = {key: layout.width for key, layout in layouts.items()}
        node = Node(
            own,
            view.network.terms(other),
            sources,
            widths,
            slice(states, states := states + widths[STATE]),
            slice(draws, draws := draws + widths[NOISE]),
            queries.known(context, other),
        )
        if isinstance(own, Agent):
            owners = {key: _owners(layout) for key, layout in layouts.items()}
            node = replace(node, block=own.assuming(block.assume) if block.assume else own, owners=owners)
        # Code that turns its draws into something else, as a Dropout does, has no useful derivative.
        if block.linearises and not own.is_designed and (isinstance(own, Agent) or not widths[NOISE]):
            with wiring.blame(other):
                node = replace(node, coded=_coded(own), prepared=node.block.prepare(context.site(other)))
        nodes[other] = node
    return nodes


def _coded(block: Block) -> frozenset[str]:
    outputs = block.outputs if type(block).output is not Block.output else ()
    return frozenset([*outputs, *[STATE] * (type(block).update is not Block.update)])


def _owners(layout: Channels) -> Indices:
    widths = [segment.agent_widths for segment in layout.segments]
    return np.concatenate([np.repeat(np.arange(len(own)), own) for own in widths])


def _own_node(context: Context, name: str) -> Node:
    terms, agent = own_terms(context, name), estimator(context, name).own_model
    (channels, draws), states = terms[0]["y", NOISE].shape, assumed_models(context, name)[0].states.width
    assert agent is not None
    return Node(
        agent, terms, {"u": Port(name, "u")}, {"y": channels, STATE: states}, slice(states), slice(draws)
    )
