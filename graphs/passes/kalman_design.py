"""Builds an estimator's linear model from the blocks upstream of it, and designs the Kalman filter of that model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial, Known, Realisation, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import LinearModel
from dpblocks.blocks.library.agent import agent_terms
from dpblocks.blocks.parameters.matrices import inside, require_shape
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import (
    AgentModel,
    assumed_models,
    estimator,
    known_input,
    name_the_mode,
)
from dpblocks.graphs.passes.interconnect import Network, View, at_step, combine
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import (
    DENSE_LIMIT,
    Filter,
    FilterModel,
    FilterStep,
    horizon_filter,
    steady_filter,
)
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class Upstream:
    """What a filter's input comes from, at one step: the next state and the input, by their sources.

    The sources are STATE, NOISE (standard normal), and "u" and KNOWN where the filter has them.
    """

    next_state: Mapping[str, Operator]
    measured: Mapping[str, Operator]

    @property
    def model(self) -> FilterModel:
        G, H = self.next_state[NOISE], self.measured[NOISE]
        correlated = (G.used_columns() & H.used_columns()).any()
        return FilterModel(
            self.next_state[STATE], self.measured[STATE], G @ G.T, H @ H.T, G @ H.T if correlated else None
        )


@dataclass(frozen=True)
class UpstreamModel:
    """The linear system behind an estimator's input, on folded channels.

    `states` lists the blocks whose states it holds, and `selection` picks the agents' states out of them. The first
    state has this `mean` and `covariance`. `obstacle` names a block that makes the model differ from the truth.
    """

    steps: Sequence[Upstream]
    states: Sequence[tuple[str, Channels]]
    selection: Operator
    mean: Array
    covariance: Operator
    known: Known | None
    obstacle: str | None

    @property
    def channels(self) -> Channels:
        return Channels.joined(layout for _, layout in self.states)


@dataclass(frozen=True)
class FilterDesign:
    """The Kalman filter of an estimator's model."""

    model: UpstreamModel
    realisation: Realisation
    gains: Filter
    is_exact: bool


def upstream_view(network: Network, name: str) -> View:
    told = known_input(network.wiring, name)
    return network.view([network.wiring.drivers[Port(name, "in")]], lambda port: port == told)


def upstream_at(view: View, name: str, step: int) -> Upstream:
    snapshot = view.at(step)
    source = view.network.wiring.drivers[Port(name, "in")]
    sources = {kind: view.variables(kind) for kind in (STATE, NOISE, KNOWN)} | {"u": list(view.cuts)}
    sources = {kind: ports for kind, ports in sources.items() if ports or kind in (STATE, NOISE)}
    form, rows = snapshot.signal(source), view.network.size(source)
    return Upstream(
        {kind: snapshot.next_state(ports) for kind, ports in sources.items()},
        {kind: snapshot.matrix(form, rows, ports) for kind, ports in sources.items()},
    )


def filter_terms(upstream: Upstream, gains: FilterStep, selection: Operator) -> Terms:
    """One step of the filter. Its state is the prior."""
    states, channels = gains.gain.shape
    identity = Operator.identity(states)
    innovation = {
        source: -matrix
        for source, matrix in upstream.measured.items()
        if source != NOISE and matrix.used_columns().any()
    }
    innovation["in"] = Operator.identity(channels)
    updated = combine([(identity, {STATE: identity}), (gains.gain, innovation)])
    told = {source: matrix for source, matrix in upstream.next_state.items() if source not in (STATE, NOISE)}
    parts = [(upstream.next_state[STATE], updated), (identity, told)]
    if gains.noise_gain:
        parts.append((gains.noise_gain, innovation))
    targets = {
        "estimate": combine([(selection, updated)]),
        "prior": {STATE: selection},
        "innovation": combine([(gains.whitener, innovation)]),
        STATE: combine(parts),
    }
    return {(target, source): matrix for target, form in targets.items() for source, matrix in form.items()}


@remembered("its model", "Wire the signal that closes the loop to its input 'u'.", needs_design=True)
def upstream_model(context: Context, name: str) -> UpstreamModel:
    block, agents = estimator(context, name), assumed_models(context, name)
    if block.own_model:
        steps, states = _own_upstream(context, name, agents[0]), [(name, agents[0].states)]
        known, inexact = None, [name]
    else:
        view = derivable_view(context, name)
        steps = [upstream_at(view, name, step) for step in view.steps(context.horizon)]
        states = [(port.block, queries.layout(context, *port)) for port in view.variables(STATE)]
        known = queries.joined_known(context, view.blocks)
        inexact = [name] * (block.assume is not None)
        inexact += [other for other in view.blocks if queries.is_approximated(context, other)]

    models = {model.name: model.population for model in agents}
    mean, root = queries.joined_initial(
        [
            Initial(models[other].x0, models[other].root("P0"))
            if other in models
            else queries.initial(context, other)
            for other, _ in states
        ]
    )
    selection = _selection(states, agents)
    return UpstreamModel(steps, states, selection, mean, root @ root.T, known, next(iter(inexact), None))


def filter_obstacle(context: Context, name: str) -> str | None:
    """The block that keeps an estimator from being the Kalman filter of the true system; None if it is that."""
    return upstream_model(context, name).obstacle if estimator(context, name).is_exact else name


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
    cross = noises.cross.dense() if noises.cross else np.zeros((states, channels))
    agents = model.selection.dense().argmax(axis=1)
    return LinearModel(
        A,
        B,
        C,
        D,
        E,
        F,
        noises.W.dense(),
        noises.V.dense(),
        cross,
        model.mean,
        model.covariance.dense(),
        agents,
    )


@remembered("its gain", needs_design=True)
def design_filter(context: Context, name: str) -> FilterDesign:
    model = upstream_model(context, name)
    distinct = [step.model for step in model.steps]
    if context.horizon is None:
        gains = steady_filter(distinct[0])
    else:
        steps = range(context.horizon + 1)
        gains = horizon_filter([at_step(distinct, step) for step in steps], model.covariance)
    terms = [
        filter_terms(at_step(model.steps, step), one, model.selection) for step, one in enumerate(gains.steps)
    ]
    realisation = Realisation(terms, model.channels, Initial(model.mean), model.known)
    return FilterDesign(model, realisation, gains, filter_obstacle(context, name) is None)


def estimation_error(context: Context, name: str, weights: Sequence[Operator], prior: bool) -> float:
    """The mean of Tr(L S L') by the filter's own account."""
    design = design_filter(context, name)
    steps = range(len(design.gains.steps))
    with context.wiring.blame(name):
        try:
            return design.gains.error(
                [at_step(weights, step) @ design.model.selection for step in steps], prior=prior
            )
        except ModeError as error:
            fault = "is unseen in the filter's input, yet counts in the metric"
            raise name_the_mode(context, error, design.model.states, fault) from None


def assumed_network(context: Context, name: str) -> Network:
    """The diagram as an estimator takes it to be: linear, and with the parameters that it assumes."""
    network = context.network(queries.design_terms)
    if estimator(context, name).assume is None:
        return network
    assumed = {model.name: agent_terms(model.population) for model in assumed_models(context, name)}
    return replace(network, terms=lambda other: assumed[other] if other in assumed else network.terms(other))


def derivable_view(context: Context, name: str) -> View:
    """The blocks behind an estimator's input. InputError unless they have a linear model."""
    network = assumed_network(context, name)
    view = upstream_view(network, name)
    if name in view.blocks:
        driven = [model.name for model in assumed_models(context, name) if context.wiring.feeding(model.name)]
        signal = context.wiring.label(context.wiring.feeding(driven[0])[0]) if driven else "..."
        raise InputError(
            "its own output steers what it measures, and it is not told",
            cure=f"Add the wire '{signal} -> {name}.u'.",
        )
    for other in view.blocks:
        if not network.terms(other):
            option = f"set 'approximate: true' on '{other}'; " * hasattr(
                context.wiring.blocks[other], "approximate"
            )
            raise InputError(
                f"its model cannot be derived, because '{other}' upstream is not linear and time-invariant",
                cure=f"Do one of these: {option}give the filter its own A, C, W and V; "
                f"or, if '{other}' carries a known input, wire its output to {name}.u.",
            )
    if known_input(context.wiring, name) and not view.cuts:
        context.note(f"{name}.u is not used, because that signal does not reach what '{name}' measures.")
    return view


def _own_upstream(context: Context, name: str, model: AgentModel) -> list[Upstream]:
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
    return [
        Upstream(
            *(
                {source: matrix for (to, source), matrix in terms.items() if to == target}
                for target in (STATE, "y")
            )
        )
        for terms in agent_terms(model.population)
    ]


def _selection(states: Sequence[tuple[str, Channels]], agents: Sequence[AgentModel]) -> Operator:
    ends = np.cumsum([layout.folded_width for _, layout in states])
    spans = {
        name: np.arange(end - layout.folded_width, end)
        for (name, layout), end in zip(states, ends, strict=True)
    }
    return Operator.selection(np.concatenate([spans[model.name] for model in agents]), int(ends[-1]))
