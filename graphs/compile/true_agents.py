"""Puts other agents into a frozen design. Every other block keeps the matrices that it was designed with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.channels import Asymmetry, Channels, Fold
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.blocks.site import Site
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.population import Population


@dataclass(frozen=True)
class _AgentSite:
    """The part of a `Site` that an Agent block asks, answered from the frozen program."""

    program: Program
    name: str
    scope: Scope
    agents: Population
    fold: Fold

    def population(self) -> tuple[Population, Fold]:
        return self.agents, self.fold

    def layout(self, port: str = "in") -> Channels:
        return self.program.layout(self.name, port)

    def width(self, port: str = "in") -> int:
        return self.layout(port).width


def with_true_agents(plan: Plan, parameters: Mapping[str, float]) -> Program:
    """The plan's program, with its Agent blocks read again under these values of the parameters.

    It is folded, unless the new values tell apart agents that were alike.
    """
    wiring, rosters = _wiring_under(plan, parameters), {}
    for name, block in wiring.of_type(Agent).items():
        with wiring.blame(name):
            rosters[name] = block.roster(wiring.scopes[name])
            if rosters[name].counts != plan.rosters[name].counts:
                raise InputError("the number of agents cannot be uncertain, since the design is made for it")
    try:
        return _with_rosters(plan.folded, wiring, rosters)
    except Asymmetry:
        return _with_rosters(plan.program, wiring, rosters)


def _wiring_under(plan: Plan, parameters: Mapping[str, float]) -> Wiring:
    """Agents inside a subsystem get their parameters through it, so only then is the whole diagram read again."""
    wiring, written = plan.wiring, plan.diagram.blocks
    if not plan.rosters.keys() <= written.keys():
        return replace(plan.diagram, parameters=parameters).wiring
    blocks = {name: written[name].resolved(parameters) for name in plan.rosters}
    scopes = {name: replace(wiring.scopes[name], parameters=parameters) for name in plan.rosters}
    return replace(wiring, blocks=blocks, scopes=scopes)


def _with_rosters(program: Program, wiring: Wiring, rosters: Mapping[str, Roster]) -> Program:
    parts = dict(program.parts)
    for name, roster in rosters.items():
        block, agents = wiring.blocks[name], roster.population
        fold = program.layout(name, "x").segments[0].fold or Fold(name, np.arange(len(agents)))
        fold.require_alike(agents.kinds())
        site = cast(Site, _AgentSite(program, name, wiring.scopes[name], fold.population(agents), fold))
        with wiring.blame(name):
            terms, initial, prepared = block.matrices(site), block.initial(site), block.prepare(site)
        parts[name] = replace(parts[name], block=block, terms=terms, initial=initial, prepared=prepared)
    return replace(program, parts=parts, rosters=rosters)
