"""Builds an estimator's linear model from the blocks upstream of it: agents, disturbances, matrices and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Terms, is_library
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.agent import agent_terms
from dpblocks.blocks.moment import joined_initial
from dpblocks.blocks.parameters.matrices import inside, require_shape
from dpblocks.blocks.site import LinearModel
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import assumed_models, estimator, first_states, lossy_outputs
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.program.filters import StateReadout, Upstream, UpstreamModel, upstream_at
from dpblocks.graphs.program.interconnect import Network, View, at_step, on_states
from dpblocks.graphs.topology.feed_forward import disturbance_blocks
from dpblocks.graphs.topology.measured import known_input
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import DENSE_LIMIT
from dpblocks.theory.linalg.operators import Operator


@remembered("its model", "Wire the signal that closes the loop to its input 'u'.", needs_design=True)
def upstream_model(context: Context, name: str) -> UpstreamModel:
    block, agents = estimator(context, name), assumed_models(context, name)
    if block.own_model:
        steps, states = [_own_step(terms) for terms in own_terms(context, name)], [(name, agents[0].states)]
        view, known, inexact = None, None, [name]
    else:
        view = _detached(derivable_view(context, name))
        steps = [upstream_at(view, name, step) for step in view.steps(context.horizon)]
        states = [(port.block, queries.layout(context, *port)) for port in view.variables(STATE)]
        known = queries.joined_known(context, view.blocks)
        inexact = [name] * (block.assume is not None)
        inexact += [other for other in view.blocks if queries.is_approximated(context, other)]
        inexact += [port.block for port in lossy_outputs(context.wiring, name)]

    # Where nothing is assumed, ask the block: a subclass of Agent may start in its own way.
    assumed = agents if block.own_model or block.assume is not None else ()
    mean, root = joined_initial(first_states(context, [other for other, _ in states], assumed))
    chosen = _selection(states, [model.name for model in agents])
    readouts = {"estimate": StateReadout(chosen, False), "prior": StateReadout(chosen, True)}
    if "disturbance" in block.outputs:
        chosen = _selection(states, disturbance_blocks(context.wiring, name))
        readouts |= {
            "disturbance": StateReadout(chosen, False),
            "disturbance_prior": StateReadout(chosen, True),
        }
    obstacle = next(iter(inexact), None)
    return UpstreamModel(steps, states, readouts, mean, root @ root.T, known, obstacle, view, context.horizon)


def _detached(view: View) -> View:
    """A view that holds its blocks' terms and sizes, so that it outlives the compilation."""
    network = view.network
    terms = {name: network.terms(name) for name in view.blocks}
    ports = [*view.cuts, *(Port(name, kind) for name in view.blocks for kind in (STATE, NOISE, KNOWN))]
    ports += [port for port in network.wiring.outputs if port.block in terms]
    sizes = {port: network.size(port) for port in ports}
    return replace(view, network=Network(network.wiring, terms.__getitem__, sizes.__getitem__))


def linear_model(context: Context, name: str, step: int) -> LinearModel:
    """An estimator's model as dense arrays on all the agents, for a user's own filter."""
    model = upstream_model(context, name)
    for layout in (model.channels, queries.layout(context, name, "in")):
        layout.require_unfolded()
    now = at_step(model.steps, step)
    noises, (channels, states) = now.model, now.measured[STATE].shape
    if max(channels, states) > DENSE_LIMIT:
        raise InputError(
            f"its model has {states:,} states and {channels:,} channels; as dense arrays, "
            f"the limit is {DENSE_LIMIT:,} of each"
        )

    def dense(terms: Mapping[str, Operator], source: str) -> Array:
        return terms.get(source, Operator.zeros(terms[STATE].shape[0], 0)).dense()

    A, B, E = (dense(now.next_state, source) for source in (STATE, "u", KNOWN))
    C, D, F = (dense(now.measured, source) for source in (STATE, "u", KNOWN))
    W, V, P0 = noises.W.dense(), noises.V.dense(), model.covariance.dense()
    cross = noises.cross.dense() if noises.cross else np.zeros((states, channels))
    return LinearModel(
        A,
        B,
        C,
        D,
        E,
        F,
        W,
        V,
        cross,
        model.mean,
        P0,
        model.readouts["estimate"].matrix.dense().argmax(axis=1),
    )


def assumed_network(context: Context, name: str) -> Network:
    """The diagram as an estimator takes it to be: linear, and with the parameters that it assumes.

    A link whose losses the estimator is told of is a plain wire here. The losses are applied step by step.
    """
    network, assumed = context.network(queries.design_terms), dict[str, Sequence[Terms]]()
    if estimator(context, name).assume is not None:
        assumed |= {one.name: agent_terms(one.population, one.every) for one in assumed_models(context, name)}
    links = {port.block: port for port in lossy_outputs(context.wiring, name)}

    @cache
    def terms(other: str) -> Sequence[Terms]:
        if link := links.get(other):  # sized only when asked, since its width may await the design of D
            way_in = context.wiring.blocks[other].inputs[0]
            return [{(link.name, way_in): Operator.identity(context.size(link))}]
        return assumed[other] if other in assumed else network.terms(other)

    return replace(network, terms=terms)


def derivable_view(context: Context, name: str) -> View:
    """The blocks behind an estimator's input. InputError unless they have a linear model."""
    network = assumed_network(context, name)
    wiring, told = context.wiring, known_input(context.wiring, name)
    view = network.view([wiring.drivers[Port(name, "in")]], lambda port: port == told)
    if name in view.blocks:
        controls = [Port(model.name, "u") for model in assumed_models(context, name)]
        signal = next(
            (wiring.label(wiring.drivers[port]) for port in controls if port in wiring.drivers), "..."
        )
        raise InputError(
            "its own output acts on what it measures, and it is not told",
            cure=f"Add the wire '{signal} -> {name}.u'.",
        )
    for other in view.blocks:
        if not network.terms(other):
            block = wiring.blocks[other]
            option = "".join(f"{cure}; " for cure in ways_to_approximate(context, other))
            if "received" in wiring.blocks[name].inputs:
                option = (
                    "".join(
                        f"add the wire '{other}.{port} -> {name}.received'; " for port in block.loss_pattern
                    )
                    + option
                )
            # The port u can take this block's output only if that keeps what it is told now.
            is_free = (
                not view.cuts or told in wiring.upstream(wiring.feeding(other), lambda port: port == told)[1]
            )
            as_known = f"; or, if '{other}' carries a known input, wire its output to {name}.u" * is_free
            raise InputError(
                f"its model cannot be derived, because '{other}' upstream is not linear and time-invariant",
                cure=f"Do one of these: {option}give the filter its own A, C, W and V{as_known}.",
            )
    if told and not view.cuts:
        context.note(f"{name}.u is not used, because that signal does not reach what '{name}' measures.")
    return view


def ways_to_approximate(context: Context, name: str) -> list[str]:
    """What would give the design a linear model of a block that has none."""
    block = context.wiring.blocks[name]
    if not (block.can_approximate or is_library(type(block)) or queries.matrices(context, name)):
        return [f"have the class of '{name}' give 'matrices' as well as 'output', for design to use"]
    return [f"set 'approximate: true' on '{name}'"] * block.can_approximate


def own_terms(context: Context, name: str) -> list[Terms]:
    """The terms of the model that an estimator was given whole, checked against its ports."""
    model = assumed_models(context, name)[0]
    group = model.population.groups[0]
    with inside("C"):
        width = context.size(Port(name, "in"))
        require_shape(group.C, width, None, f"its input has {width} channel(s)")
    if Port(name, "u") in context.wiring.drivers:
        if not group.B.shape[-1]:
            raise InputError("its input u is wired, but its model has no B")
        with inside("B"):
            require_shape(
                group.B, None, context.size(Port(name, "u")), "that is the width of the signal at u"
            )
    return agent_terms(model.population)


def _own_step(terms: Terms) -> Upstream:
    next_state, measured = (
        {source: matrix for (to, source), matrix in terms.items() if to == target} for target in (STATE, "y")
    )
    return Upstream(next_state, measured)


def _selection(states: Sequence[tuple[str, Channels]], blocks: Sequence[str]) -> Operator:
    """The matrix that picks the states of some blocks out of a model's."""
    layouts = dict(states)
    chosen = [(name, layouts[name]) for name in blocks if name in layouts]
    return on_states(Operator.identity(sum(layout.folded_width for _, layout in chosen)), chosen, states)
