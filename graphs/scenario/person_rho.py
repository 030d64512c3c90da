"""Derives each agent's rho from the limits on one person's rows, so that the guarantee covers a whole person.

Adding or removing a person changes y by at most R rows, S of them in one step, each of 2-norm at most v. The privacy
passes bound what a change d_i to one agent reveals by mu |d_i| / rho. A person may be seen by several agents, and by
the triangle inequality the terms then add. So rho must bound the sum of the |d_i|:

- Under `events` that sum is at most R v.
- Under `energy` with one agent it is at most E = v sqrt(k S^2 + r^2), where R = k S + r: the rows bunched together.
- With n agents and no memory before the noise, the inequality can be applied within each step, and E still holds.
- With memory, rows at different steps can be brought together. Then it is min(R v, sqrt(n) E), by Cauchy-Schwarz.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.population import Population
from dpblocks.theory.tolerances import PRODUCT_ROUNDING

if TYPE_CHECKING:
    from dpblocks.tabular.data_format import DataFormat


def with_person_rho(diagram: Diagram, data: DataFormat) -> Diagram:
    """The diagram with a rho for each agent that has none. Mistakes are left for the checks that follow."""
    assert data.limits is not None
    total = data.limits.rows * data.row_size
    safe = with_rho(diagram, total, total)
    with suppress(InputError):
        return with_rho(diagram, _energy_rho(safe, data), total)
    return safe


def require_person_covered(diagram: Diagram, data: DataFormat) -> None:
    """Refuse a rho that was written by hand and is too small, or a wiring for which no rho is enough."""
    assert data.limits is not None
    wiring, populations = diagram.wiring, _populations(diagram.wiring)
    energy = _energy_rho(diagram, data)
    for name, population in populations.items():
        needed = np.where(population.events, data.limits.rows * data.row_size, energy)
        if (short := population.rho < needed * (1 - PRODUCT_ROUNDING)).any():
            with wiring.blame(name):
                raise InputError(
                    f"is {population.rho[short][0]:g}, but 'limits' under 'data' need {needed[short][0]:.15g}",
                    cure="Leave rho out: it follows from the limits.",
                    at=("rho",),
                )
    # A clipped signal's sensitivity is capped for each agent, so it is no longer in proportion to the change.
    is_capped = diagram.horizon is not None or any(one.events.any() for one in populations.values())
    for name in _before_the_noise(wiring) if is_capped and sum(map(len, populations.values())) > 1 else ():
        if wiring.blocks[name].output_span is not None:
            with wiring.blame(name):
                raise InputError(
                    "clips before the noise, so the guarantee for each agent would not cover a person seen by several",
                    cure="Move it after the noise, or clip with 'value' under 'limits'.",
                )


def _energy_rho(diagram: Diagram, data: DataFormat) -> float:
    assert data.limits is not None
    wiring, rows, per_step = diagram.wiring, data.limits.rows, data.limits.per_step
    populations = _populations(wiring).values()
    bunched = math.sqrt(rows // per_step * per_step**2 + (rows % per_step) ** 2)
    if all(wiring.blocks[name].is_static_gain for name in _before_the_noise(wiring)):
        return data.row_size * bunched
    if any(one.events.any() for one in populations):  # the rows may be shared out between the two adjacencies
        return data.row_size * rows
    return data.row_size * min(rows, math.sqrt(sum(map(len, populations))) * bunched)


def _populations(wiring: Wiring) -> dict[str, Population]:
    populations = {}
    for name, block in wiring.of_type(Agent).items():
        with wiring.blame(name):
            populations[name] = block.roster(wiring.scopes[name]).population
    return populations


def _before_the_noise(wiring: Wiring) -> list[str]:
    """The blocks between the agents' y and a mechanism."""
    flow, agents = PrivacyFlow(wiring), wiring.of_type(Agent)
    inputs = [port for name in flow.mechanisms for port in wiring.feeding(name)]
    return wiring.upstream(inputs, lambda port: port not in flow.raw or port.block in agents)[0]


def with_rho(diagram: Diagram, energy: float, events: float) -> Diagram:
    """The diagram with one of these, by its adjacency, as the rho of each agent that has none."""
    blocks = dict(diagram.blocks)
    for name, block in blocks.items():
        if isinstance(block, Agent):
            with suppress(InputError):
                block.resolved(diagram.parameters)
                blocks[name] = block.with_default_rho({"energy": energy, "events": events})
    return replace(diagram, blocks=blocks)
