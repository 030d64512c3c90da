"""A plan as plain data, for JSON output, logs and pictures."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import Roster
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.static import Gain, Sum
from dpblocks.blocks.parameters.expressions import number
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.privacy.trust import who_is_trusted
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.gaussian_dp import epsilon_at
from dpblocks.theory.tolerances import SAME_VALUE


def guarantee_facts(plan: Plan) -> dict[str, Any]:
    """The guarantee. `mu` and `epsilon` are None where there is none."""
    guarantee = plan.guarantee
    mu = guarantee.mu if math.isfinite(guarantee.mu) else None
    return {
        "private": guarantee.private,
        "mu": mu,
        "delta": guarantee.delta,
        "epsilon": guarantee.epsilon,
        "adjacency": guarantee.adjacency,
        "trusted": who_is_trusted(guarantee.drawings) if guarantee.private else None,
        "caveats": list(guarantee.caveats),
    }


def group_facts(plan: Plan) -> list[dict[str, Any]]:
    """The guarantee of each group as it was written. `rho` is the least among its agents, and so holds for them all."""
    keys = ("block", "name", "first", "last", "adjacency", "epsilon")
    return [
        {key: getattr(group, key) for key in keys} | {"rho": group.rho[0], "mu": group.mu}
        for group in (plan.guarantee.groups if plan.guarantee.private else ())
    ]


def agent_facts(plan: Plan, most: int | None = None) -> dict[str, list[dict[str, Any]]]:
    """Each Agent block's guarantee, for runs of neighbouring agents (from 1) that have the same one.

    Past `most` runs, neighbouring runs are joined, and given the weakest guarantee among them.
    """
    delta, facts = plan.guarantee.delta, {}
    for name, mu in plan.guarantee.agents.items():
        firsts = np.flatnonzero(np.r_[True, ~np.isclose(mu[1:], mu[:-1], rtol=SAME_VALUE, atol=0)])
        firsts = firsts[:: math.ceil(len(firsts) / most) if most else 1]
        largest = np.maximum.reduceat(mu, firsts).tolist()
        facts[name] = [
            {
                "first": first + 1,
                "last": last,
                "mu": value,
                "epsilon": epsilon_at(value, delta) if delta else None,
            }
            for first, last, value in zip(
                firsts.tolist(), [*firsts[1:].tolist(), len(mu)], largest, strict=True
            )
        ]
    return facts


def design_facts(plan: Plan) -> dict[str, Any]:
    """The design's figures, without its arrays. The bound and the gap appear only where they apply."""
    facts: dict[str, Any] = {"metric": plan.metric, "predicted": plan.predicted}
    if plan.lower_bound is not None and plan.predicted is not None:
        facts |= bound_facts(plan.predicted, plan.lower_bound)
    if plan.designs:
        facts["solver"] = ", ".join(sorted({design.solver for design in plan.designs.values()}))
    return facts | {"notes": list(plan.notes)}


def bound_facts(predicted: float, lower_bound: float) -> dict[str, float]:
    return {"lower_bound": lower_bound, "gap": max(1 - lower_bound / predicted, 0.0) if predicted else 0.0}


def structure(plan: Plan) -> dict[str, Any]:
    """The blocks and wires, with each wire's width and status. Drawing it needs no block's code."""
    signals = plan.signals.values()
    return structure_of(
        plan.wiring, plan.rosters, {signal.port: (signal.width, signal.status) for signal in signals}
    )


def structure_of(
    wiring: Wiring, rosters: Mapping[str, Roster], outputs: Mapping[Port, tuple[int | str, str]]
) -> dict[str, Any]:
    """The blocks and wires, given each output's width and status. A width that is not yet designed is a symbol."""
    blocks = [
        {
            "name": name,
            "type": type(block).__name__,
            "inputs": list(block.inputs),
            "outputs": list(block.outputs),
        }
        | ({"agents": len(rosters[name].population)} if name in rosters else {})
        | symbol_facts(block, wiring.scopes[name].parameters)
        for name, block in wiring.blocks.items()
    ]
    signals = [
        {"name": wiring.label(port), "block": port.block, "port": port.name, "width": width, "status": status}
        for port, (width, status) in outputs.items()
    ]
    wires = [
        {"signal": wiring.label(source), "block": target.block, "port": target.name}
        for target, source in wiring.drivers.items()
    ]
    return {"blocks": blocks, "signals": signals, "wires": wires}


def symbol_facts(block: Block, parameters: Mapping[str, float]) -> dict[str, Any]:
    """What a drawing writes in a block's symbol: a Sum's signs, a scalar Gain's value, an Aggregator's memory."""
    if isinstance(block, Gain):
        with suppress(InputError):
            return {"gain": number(block.K, parameters)}
    if isinstance(block, Aggregator) and block.memory:
        return {"memory": block.memory}
    return {"signs": block.signs} if isinstance(block, Sum) else {}
