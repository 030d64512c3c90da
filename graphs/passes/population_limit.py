"""Refuses an optimal D for too many distinct agents, before anything of the population's size is computed.

The solver has the same limit, but reaching it takes a minute for millions of agents. This check reads only the
first agents, and passes whenever it is in doubt.
"""

from contextlib import suppress

import networkx as nx
import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.privacy import GaussianMechanism
from dpblocks.blocks.library.static import Multiplier
from dpblocks.blocks.parameters.matrices import Scope, form_of
from dpblocks.design.gradients.cost_model import MOST_STEADY_STATES, TOO_LARGE_CURE
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array


def screen(diagram: Diagram) -> None:
    """Raise a leak, or else refuse a population that is too large. Neither takes time with its size."""
    if diagram.private:
        PrivacyFlow(diagram.wiring).refuse_leaks()
    refuse_vast_populations(diagram.wiring)


def refuse_vast_populations(wiring: Wiring) -> None:
    mechanisms = wiring.of_type(GaussianMechanism)
    noisy = {port for name in mechanisms if mechanisms[name].sigma != 0 for port in wiring.feeding(name)}
    for name, block in wiring.of_type(Aggregator).items():
        source = wiring.drivers[Port(name, "in")]
        _, stops = wiring.upstream([source], lambda port: not wiring.blocks[port.block].channelwise)
        source = stops[0] if stops else source
        agents, states = wiring.blocks[source.block], 0
        if block.is_optimal and Port(name, "out") in noisy and isinstance(agents, Agent):
            with suppress(InputError):  # the usual checks report these
                states = _distinct_states(agents, wiring.scopes[source.block]) * _all_count(wiring, name)
        if states > MOST_STEADY_STATES:
            with wiring.blame(name):
                cause = f"the distinct agents have more states or measurements than the limit of {MOST_STEADY_STATES:,}"
                raise InputError(f"too large to design: {cause}", cure=TOO_LARGE_CURE)


def _all_count(wiring: Wiring, aggregator: str) -> bool:
    """Whether the matrices downstream read all agents alike. The solver leaves out any that the metric ignores."""
    downstream = (wiring.blocks[name] for name in nx.descendants(wiring.graph, aggregator) - {aggregator})
    return all(
        form_of(block.written) in ("each", "ones") for block in downstream if isinstance(block, Multiplier)
    )


def _distinct_states(agents: Agent, scope: Scope) -> int:
    """A lower bound on the states, or measurements, that remain once identical agents are merged."""
    if sum(agents.counts(scope)) <= MOST_STEADY_STATES // 10:  # the usual path is quick enough
        return 0
    digests: dict[int, list[Array]] = {}
    for group in agents.first_groups(scope.constant(), 2 * MOST_STEADY_STATES):
        matrices = [group.at(key, 0).reshape(len(group), -1) for key in "ACWV"]
        columns = [column for matrix in (*matrices, group.rho[:, None]) for column in matrix.T]
        digest = sum(
            (np.sqrt(index + 2) * column for index, column in enumerate(columns)), np.zeros(len(group))
        )
        digests.setdefault(max(group.C.shape[-2:]), []).append(digest)
    return sum(size * len(np.unique(np.concatenate(found))) for size, found in digests.items())
