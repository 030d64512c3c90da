"""Who draws each mechanism's noise, and so who must be trusted.

With `colluding: t`, each of the diagram's n agents draws a part of the noise, whether or not its y reaches the
mechanism. An attacker may learn t of the parts, so the guarantee rests on the fraction (n - t) / n of the variance.
Under input perturbation each agent draws all the noise on its own channels, and others have nothing to tell.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.base.errors import InputError
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.terms import NOISE, STATE
from dpblocks.graphs.privacy.designed import Analysis
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import distinct
from dpblocks.theory.linalg.operators import Operator


class Drawing(NamedTuple):
    """How a mechanism's noise is drawn: `by` one "aggregator", by "each" agent for itself, or in "parts"."""

    by: Literal["aggregator", "each", "parts"]
    agents: int
    colluding: int = 0

    @property
    def excess(self) -> float:
        """The whole noise's standard deviation, over that of the noise which the colluders do not know."""
        return math.sqrt(self.agents / (self.agents - self.colluding)) if self.colluding else 1.0


def drawing(analysis: Analysis, name: str) -> Drawing:
    """Who draws a mechanism's noise. No designed matrix is read, so a design may depend on the answer."""
    colluding = analysis.flow.mechanisms[name].colluding
    count = sum(len(roster.population) for roster in analysis.design.rosters.values())
    if _keeps_agents_apart(analysis, analysis.wiring.drivers[Port(name, "in")]):
        return Drawing("each", count)
    if colluding is None:
        return Drawing("aggregator", count)
    if not 0 <= colluding < count:
        raise InputError(
            f"'{name}' has 'colluding: {colluding}', and there are {count:,} agent(s)",
            cure="At least one agent must keep its part of the noise secret.",
            place=analysis.wiring.place("blocks", name, "colluding"),
            block=name,
        )
    return Drawing("parts", count, colluding)


def refuse_joint_terms(analysis: Analysis, name: str) -> None:
    """Raise PrivacyError unless a mechanism's input is a sum of terms, each from one agent's present y."""
    flow = analysis.flow
    for port in flow.raw_behind(name):
        if port.block in analysis.classes:
            continue
        block = analysis.wiring.blocks[port.block]
        if analysis.size(Port(port.block, STATE)):
            fault = "has memory"
        elif analysis.size(Port(port.block, NOISE)):
            fault = "is random"
        elif not (analysis.terms(port.block) or _keeps_agents_apart(analysis, port)):
            fault = "is not linear, and " + (
                "a channel of its input may mix agents" if block.channelwise else "may mix agents"
            )
        else:
            continue
        raise flow.refusal(
            f"'{name}' has 'colluding', so its input must be a sum of terms, each from one agent's present y, "
            f"but '{port.block}' {fault}",
            flow.path_through(port, name),
            f"Move '{port.block}' after the noise, or remove 'colluding' and trust an aggregator.",
        )


def who_is_trusted(
    drawings: Mapping[str, Drawing], run_by: Literal["operator", "parties"] | None = None
) -> str:
    """In words, for a design; or for a release that is `run_by` one operator, or by separate parties."""
    if not drawings:
        return "No one: no measurement is used."
    sentences = []
    for one in dict.fromkeys(drawings.values()):
        names = " and ".join(f"'{name}'" for name, other in drawings.items() if other == one)
        if one.by == "aggregator":
            sentences.append(
                f"For {names}, whoever computes the input and adds the noise sees the measurements."
            )
        elif one.by == "each":
            sentences.append(f"For {names}, each agent adds its own noise, and trusts no one.")
        else:
            sentences.append(
                f"For {names}, the {one.agents:,} agents draw the noise in parts. One server and "
                f"{one.agents - one.colluding:,} of the agents must be honest: the guarantee holds against the "
                f"publisher, the network, the other servers and {one.colluding:,} agent(s), all together."
            )
    operator = "reads every measurement and draws all the noise."
    if run_by == "operator":
        return f"The operator of this release, who {operator}"
    if run_by is None and any(one.by != "aggregator" for one in drawings.values()):
        sentences.append(f"That takes separate parties: a 'release' trusts its operator, who {operator}")
    return " ".join(sentences)


def _keeps_agents_apart(analysis: Analysis, output: Port) -> bool:
    """Whether each channel of an output is shown to depend on one channel of the present y at most."""
    wiring, flow = analysis.wiring, analysis.flow
    blocks, _ = wiring.upstream([output], lambda port: port not in flow.raw or port.block in flow.agents)
    if any(wiring.blocks[name].is_designed for name in blocks):
        return False
    for name in blocks:
        block, steps = wiring.blocks[name], analysis.terms(name)
        if analysis.size(Port(name, STATE)) or not (steps or (block.channelwise and len(block.inputs) == 1)):
            return False
        raw = [port for port in block.inputs if wiring.drivers.get(Port(name, port)) in flow.raw]
        for terms, to in ((terms, to) for terms in distinct(steps) for to in block.outputs):
            if used := [port for port in raw if (to, port) in terms]:
                matrix = Operator.hstack([terms[to, port] for port in used])
                columns = Channels.joined(analysis.design.layout(name, port) for port in used)
                if not _only_scales(matrix, analysis.design.layout(name, to), columns):
                    return False
    return True


def _only_scales(matrix: Operator, rows: Channels, columns: Channels) -> bool:
    """Whether each row of a folded matrix has one entry at most, once it is unfolded."""
    entries = sparse.coo_array(matrix.base, copy=True)
    entries.eliminate_zeros()
    to, source = entries.row, entries.col
    if matrix.rank or len(np.unique(to)) < len(to):
        return False
    # A class's difference must get the same gain as its mean, from the same channel of a class of the same size.
    gains, homes = np.zeros(rows.folded_width), np.full(rows.folded_width, -1)
    gains[to], homes[to] = (
        entries.data,
        np.where(columns.is_difference[source], columns.mean_of(source), source),
    )
    differences = np.flatnonzero(rows.is_difference)
    return (
        np.array_equal(rows.counts[to], columns.counts[source])
        and np.array_equal(rows.is_difference[to], columns.is_difference[source])
        and all(np.array_equal(one[differences], one[rows.mean_of(differences)]) for one in (gains, homes))
    )
