"""Finds which signals carry private data, by reachability in the diagram's graph, and refuses leaks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import networkx as nx

from dpblocks.base.errors import PrivacyError
from dpblocks.graphs.topology.ports import Port

if TYPE_CHECKING:
    from dpblocks.blocks.library.privacy import GaussianMechanism
    from dpblocks.graphs.topology.wiring import Wiring


@dataclass(frozen=True)
class PrivacyFlow:
    """Which outputs of a diagram are computed from the agents' signals, with and without noise on the way.

    Adjacency is on y, so nothing flows through an Agent from its inputs to y. Every other block is taken to pass all
    its inputs to all its outputs, but for those that it declares as `public_outputs`. Whatever is computed from
    noisy signals alone is post-processing, and costs no privacy.
    """

    wiring: Wiring

    @cached_property
    def agents(self) -> list[str]:
        return [name for name, block in self.wiring.blocks.items() if block.privacy_role == "agent"]

    @cached_property
    def mechanisms(self) -> dict[str, GaussianMechanism]:
        blocks = self.wiring.blocks.items()
        return {
            name: cast("GaussianMechanism", one) for name, one in blocks if one.privacy_role == "mechanism"
        }

    @cached_property
    def flow(self) -> nx.DiGraph:
        """An edge from each output to each output that is computed from it."""
        flow = nx.DiGraph()
        flow.add_nodes_from(self.wiring.outputs)
        for target, source in self.wiring.drivers.items():
            block = self.wiring.blocks[target.block]
            if block.privacy_role != "agent":
                outputs = (port for port in block.outputs if port not in block.public_outputs)
                flow.add_edges_from((source, Port(target.block, port)) for port in outputs)
        return flow

    @cached_property
    def raw_flow(self) -> nx.DiGraph:
        """The graph `flow` without the mechanisms."""
        return self.flow.subgraph(port for port in self.flow if port.block not in self.mechanisms).copy()

    def agent_outputs(self, *, measured: bool) -> list[Port]:
        agents = set(self.agents)
        return [
            port for port in self.wiring.outputs if port.block in agents and (port.name == "y") == measured
        ]

    @cached_property
    def raw(self) -> set[Port]:
        """The outputs computed from measurements without noise."""
        return _reached(self.raw_flow, self.agent_outputs(measured=True))

    @cached_property
    def from_state(self) -> set[Port]:
        """The outputs computed from the true state, which no noise protects."""
        return _reached(self.flow, self.agent_outputs(measured=False))

    @cached_property
    def published(self) -> list[Port]:
        blocks = self.wiring.blocks
        return [port for port in self.wiring.outputs if blocks[port.block].privacy_role == "publish"]

    @cached_property
    def released(self) -> list[str]:
        """The mechanisms whose output reaches a Publish block."""
        behind = _reached(self.flow.reverse(copy=False), self.published)
        return [name for name in self.mechanisms if Port(name, "out") in behind]

    def statuses(self, private: bool) -> dict[Port, str]:
        """Each output's status: "private", "noisy", "public" (independent of the agents) or "published".

        A signal is other than private only where the diagram's guarantee covers it.
        """
        noisy = _reached(self.flow, (Port(name, "out") for name in self.mechanisms))
        uncovered = (
            Port(name, "out") for name in self.mechanisms if not private or name not in self.released
        )
        secret = self.raw | self.from_state | _reached(self.flow, uncovered)
        status = dict.fromkeys(self.wiring.outputs, "public") | dict.fromkeys(noisy, "noisy")
        return status | dict.fromkeys(self.published, "published") | dict.fromkeys(secret, "private")

    def path(self, output: Port) -> list[Port]:
        """A shortest path from an agent's signal to this output, which must be private."""
        measured = output not in self.from_state
        flow = self.raw_flow if measured else self.flow
        _, path = nx.multi_source_dijkstra(flow, self.agent_outputs(measured=measured), output)
        return list(path)

    def raw_behind(self, mechanism: str) -> list[Port]:
        """The outputs on the noiseless paths from the measurements to a mechanism."""
        source = self.wiring.drivers[Port(mechanism, "in")]
        if source not in self.raw:
            return []
        return sorted(_reached(self.raw_flow.reverse(copy=False), [source]) & self.raw)

    def agents_behind(self, output: Port) -> list[str]:
        """The Agent blocks from whose signals an output is computed."""
        blocks = {port.block for port in _reached(self.flow.reverse(copy=False), [output])}
        return [name for name in self.agents if name in blocks]

    def refusal(self, cause: str, path: list[Port], cure: str) -> PrivacyError:
        """An error that shows a path, placed at the wire by which it ends."""
        name = path[-1].block
        wires = [
            port for port, source in self.wiring.drivers.items() if port.block == name and source == path[-2]
        ]
        detail = " -> ".join(map(self.wiring.label, path))
        place = self.wiring.place("wires", *wires[0])
        return PrivacyError(cause, detail=detail, cure=cure, place=place, block=name, path=path)

    def path_into(self, mechanism: str) -> list[Port]:
        """A shortest path from an agent's signal through a mechanism, or its one wire if none reaches it."""
        source = self.wiring.drivers[Port(mechanism, "in")]
        is_private = source in self.raw or source in self.from_state
        return [*(self.path(source) if is_private else [source]), Port(mechanism, "out")]

    def path_through(self, output: Port, mechanism: str) -> list[Port]:
        """A path from an agent's y through one of the outputs in `raw_behind` a mechanism, and on through it."""
        onward = nx.shortest_path(self.raw_flow, output, self.wiring.drivers[Port(mechanism, "in")])[1:]
        return [*self.path(output), *onward, Port(mechanism, "out")]

    def refuse_leaks(self) -> None:
        """Raise PrivacyError if anything private would be published."""
        for port in self.published:
            if port in self.from_state:
                path = self.path(port)
                cause = f"'{port.block}' would publish the true state {path[0]}, which no noise protects"
                cure = f"Start from {path[0].block}.y, or mark the topology 'private: false'."
                raise self.refusal(cause, path, cure)
            if port in self.raw:
                path = self.path(port)
                cure = "Put a GaussianMechanism on this path, or mark the topology 'private: false'."
                raise self.refusal(f"'{port.block}' would publish {path[0]} without noise", path, cure)

    def refuse_unknown_sensitivity(self, mechanism: str) -> None:
        """Raise PrivacyError unless all that lies between the agents and a mechanism has a bounded gain."""
        source = self.wiring.drivers[Port(mechanism, "in")]
        if source in self.from_state:
            path = self.path_into(mechanism)
            cause = (
                f"'{mechanism}' cannot size its noise: the true state {path[0]} has no bounded sensitivity"
            )
            raise self.refusal(cause, path, f"Start from {path[0].block}.y.")
        for port in self.raw_behind(mechanism):
            block = self.wiring.blocks[port.block]
            if not (block.privacy_role == "agent" or block.gives_matrices or block.gain_bound is not None):
                raise self.refusal(
                    f"'{mechanism}' cannot size its noise: the sensitivity of '{port.block}' is unknown",
                    self.path_through(port, mechanism),
                    f"Move '{port.block}' after the noise, or have its class declare a 'gain_bound'.",
                )


def _reached(flow: nx.DiGraph, sources: Iterable[Port]) -> set[Port]:
    return {port for layer in nx.bfs_layers(flow, list(sources)) for port in layer}
