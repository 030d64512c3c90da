"""Builds a `PerRunFilter` from the wiring: the blocks that it steps, their independent parts, and its first state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Block, Initial
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.site import Realisation
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import assumed_models, estimator, received_ports
from dpblocks.graphs.passes.filter.upstream import (
    derivable_view,
    own_terms,
    upstream_model,
)
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.program.filters import UpstreamModel
from dpblocks.graphs.program.linearisation import Directions, UpstreamBlock
from dpblocks.graphs.program.per_run_filter import IndependentParts, PerRunFilter
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Indices, covariance_root, label_rows
from dpblocks.theory.kalman.time_varying import MOST_COUPLED
from dpblocks.theory.linalg.components import components, gather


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
    periods = _periods(context, name, nodes)
    code = PerRunFilter(
        nodes, source, known, received, batches, directions, model.readouts, is_extended, periods
    )
    mean = np.concatenate(first)
    return Realisation(None, Channels.of(len(mean)), Initial(mean), None, code)


def _periods(context: Context, name: str, nodes: Mapping[str, UpstreamBlock]) -> Array:
    """For each channel of a filter's input, by how much it moves when an angle in y makes a full turn; or 0.

    That is one number only if the channel is made of angles alone, at whatever delays, with weights of one size.
    """
    source = context.wiring.drivers[Port(name, "in")]
    periods, ys = np.zeros(context.size(source)), [Port(one, "y") for one in nodes if len(nodes[one].angles)]
    if not ys:
        return periods
    whole = derivable_view(context, name)
    view = whole.network.view([source], lambda port: port.block in context.rosters, whole.stops.__contains__)
    snapshot = view.at(0)
    system = snapshot.system([snapshot.whole(source)], view.cuts)
    is_angle = np.concatenate(
        [
            np.isin(np.arange(context.size(port)), nodes[port.block].angles if port in ys else [])
            for port in view.cuts
        ]
    )
    responses, reached = [system.D.dense()], system.B
    for _ in range(system.A.shape[0] + 1):
        responses.append((system.C @ reached).dense())
        reached = system.A @ reached
    weights = np.abs(np.stack(responses, axis=1))
    largest = weights[:, :, is_angle].max(axis=(1, 2), initial=0)
    is_pure = ((weights == 0) | (np.isclose(weights, largest[:, None, None], atol=0) & is_angle)).all(
        axis=(1, 2)
    )
    is_pure &= view.period == 1 and not responses[-1].any()
    if (largest[~is_pure] > 0).any():
        context.note(
            f"'{name}' cannot wrap the angles of '{ys[0].block}' where they are smoothed, or mixed with other "
            "channels or by unlike weights. Its estimate there fails when an angle passes pi."
        )
    periods[is_pure] = 2 * np.pi * largest[is_pure]
    return periods


def _batches(model: UpstreamModel, is_extended: bool) -> list[IndependentParts]:
    """The independent parts of the model. A block's own code could couple anything."""
    (channels, draws), states = model.steps[0].measured[NOISE].shape, len(model.mean)
    if is_extended:
        return [IndependentParts(*(np.arange(size)[None] for size in (states, channels, draws)))]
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
            found.append(
                IndependentParts(
                    own_states[chosen], others[chosen, :count], others[chosen, count:] - channels
                )
            )
    return found


def _nodes(context: Context, name: str) -> dict[str, UpstreamBlock]:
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
        node = UpstreamBlock(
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
            if block.linearises:
                node = replace(node, angles=context.rosters[other].angle_channels())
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


def _own_node(context: Context, name: str) -> UpstreamBlock:
    terms, agent = own_terms(context, name), estimator(context, name).own_model
    (channels, draws), states = terms[0]["y", NOISE].shape, assumed_models(context, name)[0].states.width
    assert agent is not None
    return UpstreamBlock(
        agent, terms, {"u": Port(name, "u")}, {"y": channels, STATE: states}, slice(states), slice(draws)
    )
