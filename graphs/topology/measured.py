"""Reads off the wiring which agents a filter measures, and which signal it is told of."""

from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring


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
