"""A Kalman filter's model, from all that lies upstream of it, and its gains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Initial, Realisation, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.library.agent import agent_terms
from dpblocks.blocks.library.kalman import KalmanFilter
from dpblocks.blocks.parameters.matrices import inside, require_shape
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter_model import AgentModel, believed, known_input, name_the_mode
from dpblocks.graphs.passes.interconnect import Network, View, at_step, combine
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.kalman.filter import Filter, FilterModel, FilterStep, horizon_filter, steady_filter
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
class FilterDesign:
    """`states` lists the blocks whose states it tracks, and `selection` picks the estimate out of them.

    It `is_exact` if its model is the truth, so that its own covariance is its real error.
    """

    realisation: Realisation
    upstream: Sequence[Upstream]
    covariance: Operator
    states: Sequence[tuple[str, Channels]]
    selection: Operator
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
def design_filter(context: Context, name: str) -> FilterDesign:
    block, subjects = context.wiring.blocks[name], believed(context, name)
    assert isinstance(block, KalmanFilter)
    if block.own_model:
        upstream, states = _own_upstream(context, name, subjects[0]), [(name, subjects[0].states)]
        known, is_exact = None, False
    else:
        view = derivable_view(context, name, subjects)
        upstream = [upstream_at(view, name, step) for step in view.steps(context.horizon)]
        states = [(port.block, queries.layout(context, *port)) for port in view.variables(STATE)]
        known = queries.joined_known(context, view.blocks)
        is_exact = block.assume is None and not any(
            queries.is_approximated(context, other) for other in view.blocks
        )

    models = {subject.name: subject.population for subject in subjects}
    mean, root = queries.joined_initial(
        [
            Initial(models[other].x0, models[other].root("P0"))
            if other in models
            else queries.initial(context, other)
            for other, _ in states
        ]
    )
    covariance, distinct = root @ root.T, [step.model for step in upstream]
    if context.horizon is None:
        gains = steady_filter(distinct[0])
    else:
        gains = horizon_filter([at_step(distinct, step) for step in range(context.horizon + 1)], covariance)
    selection = _selection(states, subjects)
    terms = [filter_terms(at_step(upstream, step), one, selection) for step, one in enumerate(gains.steps)]
    realisation = Realisation(terms, Channels.joined(layout for _, layout in states), Initial(mean), known)
    return FilterDesign(realisation, upstream, covariance, states, selection, gains, is_exact)


def estimation_error(context: Context, name: str, weights: Sequence[Operator], prior: bool) -> float:
    """The mean of Tr(L S L') by the filter's own account."""
    design = design_filter(context, name)
    steps = range(len(design.gains.steps))
    with context.wiring.blame(name):
        try:
            return design.gains.error(
                [at_step(weights, step) @ design.selection for step in steps], prior=prior
            )
        except ModeError as error:
            fault = "is unseen in the filter's input, yet counts in the metric"
            raise name_the_mode(context, error, design.states, fault) from None


def derivable_view(context: Context, name: str, subjects: Sequence[AgentModel]) -> View:
    network = context.network(queries.design_terms)
    if getattr(context.wiring.blocks[name], "assume", None) is not None:
        assumed, real = {subject.name: agent_terms(subject.population) for subject in subjects}, network.terms
        network = replace(network, terms=lambda other: assumed[other] if other in assumed else real(other))
    view = upstream_view(network, name)
    if name in view.blocks:
        steered = [subject.name for subject in subjects if context.wiring.feeding(subject.name)]
        signal = context.wiring.label(context.wiring.feeding(steered[0])[0]) if steered else "..."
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


def _own_upstream(context: Context, name: str, subject: AgentModel) -> list[Upstream]:
    group = subject.population.groups[0]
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
        for terms in agent_terms(subject.population)
    ]


def _selection(states: Sequence[tuple[str, Channels]], subjects: Sequence[AgentModel]) -> Operator:
    ends = np.cumsum([layout.folded_width for _, layout in states])
    spans = {
        name: np.arange(end - layout.folded_width, end)
        for (name, layout), end in zip(states, ends, strict=True)
    }
    return Operator.selection(np.concatenate([spans[subject.name] for subject in subjects]), int(ends[-1]))
