"""Wires a filter's estimate of the disturbance to the regulator that reads its estimate of the agents.

A disturbance with memory, such as filtered noise at an Agent's input `d`, is part of the filter's state. The
optimal control law acts on that part too, so the user's one wire `filter -> lqr` implies a second.
"""

from dataclasses import replace

from dpblocks.blocks.block import Block
from dpblocks.blocks.estimator import Estimator
from dpblocks.graphs.topology.measured import known_input, observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring


def disturbance_blocks(wiring: Wiring, estimator: str) -> list[str]:
    """The blocks with a state that drive the input `d` of the agents that an estimator measures."""
    known, measured = known_input(wiring, estimator), observed_agents(wiring, estimator)
    blocks, _ = wiring.upstream(
        [wiring.drivers[Port(name, "d")] for name in measured if Port(name, "d") in wiring.drivers],
        lambda port: port == known or port.block in measured or wiring.blocks[port.block].is_designed,
    )
    return [name for name in blocks if has_state(wiring.blocks[name])]


def has_state(block: Block) -> bool:
    return type(block).states is not Block.states


def with_feed_forward(wiring: Wiring) -> Wiring:
    """The wiring with each regulator's input `disturbance` wired, where its filter has one to give."""
    blocks, drivers = dict(wiring.blocks), dict(wiring.drivers)
    for name, block in wiring.blocks.items():
        target = Port(name, "disturbance")
        if not block.is_designed or target.name not in block.optional_inputs or target in drivers:
            continue
        source = wiring.origin(Port(name, "in"))
        estimator = wiring.blocks[source.block]
        if not isinstance(estimator, Estimator) or source.name not in estimator.estimates:
            continue
        if (extended := estimator.with_disturbance()) and disturbance_blocks(wiring, source.block):
            blocks[source.block] = extended
            drivers[target] = Port(source.block, disturbance_port(estimator, source.name))
    return replace(wiring, blocks=blocks, drivers=dict(sorted(drivers.items())))


def disturbance_port(estimator: Estimator, estimate: str) -> str:
    """The output that estimates the disturbance from the same measurements as this estimate of the agents."""
    return "disturbance_prior" if estimator.estimates[estimate] else "disturbance"
