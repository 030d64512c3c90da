"""Finds the agents whose state an estimator estimates, and the model that it assumes for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.block import STATE, Initial
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.static import Concat
from dpblocks.blocks.parameters.matrices import inside
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.topology.feed_forward import disturbance_blocks
from dpblocks.graphs.topology.measured import known_input, observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Indices, starts
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SAME_VALUE


@dataclass(frozen=True)
class AgentModel:
    """A model of one Agent block, with an agent for each slot of its fold. A filter's own model bears its name."""

    name: str
    population: Population
    states: Channels
    every: Indices | None = None  # see `agent_terms`


def estimator(context: Context, name: str) -> Estimator:
    block = context.wiring.blocks[name]
    assert isinstance(block, Estimator)
    return block


def true_model(context: Context, name: str) -> AgentModel:
    (population, fold), wiring = queries.population(context, name), context.wiring
    every = wiring.of_type(Agent)[name].rates(population, fold, wiring.scopes[name])
    return AgentModel(name, population, queries.layout(context, name, "x"), every)


def lossy_outputs(wiring: Wiring, name: str) -> list[Port]:
    """The outputs of the links whose losses a filter is told of, in the order of its port `received`.

    It is empty unless that port holds nothing but links' patterns of loss, side by side.
    """
    if Port(name, "received") not in wiring.drivers:
        return []
    found, pending = [], [wiring.origin(Port(name, "received"))]
    while pending:
        port = pending.pop()
        block = wiring.blocks[port.block]
        if port.name in block.loss_pattern:
            found.append(Port(port.block, block.loss_pattern[port.name]))
        elif block.behaves_as(Concat):
            pending += [wiring.origin(Port(port.block, way_in)) for way_in in reversed(block.inputs)]
        else:
            return []
    return found


def received_ports(context: Context, name: str) -> dict[Port, Indices]:
    """The outputs that a filter's port `received` masks, each with its channels of that port.

    They are the links' outputs, wherever those are upstream. Any other signal there masks the filter's own input.
    """
    wiring, source = context.wiring, context.wiring.drivers[Port(name, "in")]
    if Port(name, "received") not in wiring.drivers:
        return {}
    behind, _ = wiring.upstream(
        [source], lambda port: port == known_input(wiring, name) or port.block == name
    )
    ports = lossy_outputs(wiring, name)
    if estimator(context, name).own_model or not ports or not all(port.block in behind for port in ports):
        ports = [source]
    widths = np.array([queries.layout(context, *port).width for port in ports])
    if (given := queries.layout(context, name, "received").width) != widths.sum():
        raise InputError(
            f"its port 'received' has {given} channel(s), and its input has {widths.sum()}",
            cure="Wire it to the output 'received' of a Dropout upstream, and let the filter take its model "
            "from the wiring. Any other signal must have a 1 or a 0 for each channel of the input.",
        )
    for port in ports:
        if (
            port != source
            and port != wiring.origin(Port(name, "in"))
            and context.size(Port(port.block, STATE))
        ):
            raise InputError(
                f"'{port.block}' repeats old reports, and other blocks then mix them with new ones",
                cure=f"Set 'hold: false' on '{port.block}', or wire it straight to the filter.",
            )
    return {
        port: at + np.arange(width) for port, at, width in zip(ports, starts(widths), widths, strict=True)
    }


@remembered("its model")
def assumed_models(context: Context, name: str) -> Sequence[AgentModel]:
    """The estimator's model of each Agent block behind it, in the order of its estimate."""
    block, scope = estimator(context, name), context.wiring.scopes[name]
    if block.own_model:
        model = block.own_model.roster(scope).population
        for port in context.wiring.feeding(name):
            queries.layout(context, *port).require_unfolded()
        return [AgentModel(name, model, Channels.of(int(model.states[0])))]
    names = observed_agents(context.wiring, name)
    if not names:
        raise InputError("no Agent is upstream, so it has no model", cure="Give it its own A, C, W and V.")
    for agents in names:
        if not context.wiring.of_type(Agent)[agents].has_model:
            cure = f"Use an AdaptiveFilter, which needs none, or give '{agents}' its A, C, W and V."
            raise InputError(f"it needs a model, and the agents of '{agents}' have none", cure=cure)
    if block.assume is None:
        return [true_model(context, agents) for agents in names]
    with inside("assume"):
        return [_assumed(context, agents, name, block) for agents in names]


def estimated(context: Context, name: str, output: str = "estimate") -> Channels:
    """The channels of an estimator's estimate of the agents' states, or of the disturbances' states."""
    if output.startswith("disturbance"):
        blocks = disturbance_blocks(context.wiring, name)
        return Channels.joined(queries.layout(context, other, STATE) for other in blocks)
    return Channels.joined(model.states for model in assumed_models(context, name))


def first_states(context: Context, blocks: Iterable[str], models: Iterable[AgentModel]) -> list[Initial]:
    """The first state of each block: by its model if one is given, and else as the block itself says."""
    given = {model.name: model.population for model in models}
    return [
        Initial(given[name].x0, given[name].root("P0")) if name in given else queries.initial(context, name)
        for name in blocks
    ]


def name_the_mode(
    context: Context, error: ModeError, states: Sequence[tuple[str, Channels]], fault: str
) -> InputError:
    """An error that names the agent in whose state a mode lies, given the blocks that the state is made of."""
    index, who = error.state, "its model"
    for name, layout in states:
        if 0 <= index < layout.folded_width:
            who = f"'{name}'"
            if (fold := layout.segments[0].fold) and name in context.rosters:
                slot = int(np.searchsorted(np.cumsum(layout.segments[0].widths), index, side="right"))
                who = f"{context.rosters[name].label(int(fold.slot_agents[slot]))} of '{name}'"
                if fold.is_difference[slot]:
                    who = f"the differences between {who} and the agents identical to it"
        index -= layout.folded_width
    value = complex(error.eigenvalue)
    mode = f"{value.real:.6g}" if abs(value.imag) < SAME_VALUE else f"{value:.6g}"
    return InputError(f"the mode {mode} of {who} does not decay, and {fault}", cure=error.cure)


def _assumed(context: Context, agents: str, name: str, block: Estimator) -> AgentModel:
    real = context.wiring.blocks[agents]
    assert isinstance(real, Agent)
    model = real.assuming(block.assume or {}).roster(context.wiring.scopes[name]).population
    truth = context.rosters[agents].population
    same_input = all(
        getattr(model.groups[0], key).shape[-1] == getattr(truth.groups[0], key).shape[-1] for key in "BE"
    )
    if not (
        np.array_equal(model.states, truth.states)
        and np.array_equal(model.measurements, truth.measurements)
        and same_input
    ):
        cure = "For other dimensions, give the filter a whole model: A, C, W and V."
        raise InputError(f"must keep the number and the dimensions of the agents of '{agents}'", cure=cure)
    fold = queries.population(context, agents)[1]
    fold.require_alike(model.kinds())
    return replace(true_model(context, agents), population=fold.population(model))
