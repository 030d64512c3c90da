"""Finds the agents whose state an estimator estimates, and the model that it assumes for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpblocks.base.errors import InputError, ModeError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import inside
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.queries import Context, remembered
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import SAME_VALUE


@dataclass(frozen=True)
class AgentModel:
    """A model of one Agent block, with an agent for each slot of its fold. A filter's own model bears its name."""

    name: str
    population: Population
    states: Channels


def estimator(context: Context, name: str) -> Estimator:
    block = context.wiring.blocks[name]
    assert isinstance(block, Estimator)
    return block


def true_model(context: Context, name: str) -> AgentModel:
    return AgentModel(name, queries.population(context, name)[0], queries.layout(context, name, "x"))


def known_input(wiring: Wiring, name: str) -> Port | None:
    """The output that is wired to a filter's port `u`, if any."""
    return wiring.origin(Port(name, "u")) if Port(name, "u") in wiring.drivers else None


def observed_agents(wiring: Wiring, name: str) -> list[str]:
    """The Agent blocks behind a filter's input, in the order in which the input holds them."""
    agents, told = wiring.of_type(Agent), known_input(wiring, name)
    _, stops = wiring.upstream(
        [wiring.drivers[Port(name, "in")]],
        lambda port: port == told or port.block == name or port.block in agents,
    )
    return list(dict.fromkeys(port.block for port in stops if port.block in agents and port != told))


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
    if block.assume is None:
        return [true_model(context, agents) for agents in names]
    with inside("assume"):
        return [_assumed(context, agents, name, block) for agents in names]


def estimated(context: Context, name: str) -> Channels:
    """The channels of an estimator's estimate."""
    return Channels.joined(model.states for model in assumed_models(context, name))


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
    same_input = model.groups[0].B.shape[-1] == truth.groups[0].B.shape[-1]
    if not (
        np.array_equal(model.states, truth.states)
        and np.array_equal(model.measurements, truth.measurements)
        and same_input
    ):
        cure = "For other dimensions, give the filter a whole model: A, C, W and V."
        raise InputError(f"must keep the number and the dimensions of the agents of '{agents}'", cure=cure)
    fold = queries.population(context, agents)[1]
    fold.require_alike(model.kinds())
    return AgentModel(agents, fold.population(model), queries.layout(context, agents, "x"))


believed, true_subject = assumed_models, true_model
