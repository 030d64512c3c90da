"""Takes some agents out of a diagram, to find the diagram that it was before they were added."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import compress, product
from numbers import Real
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.theory.arrays import Mask

MOST_COUNTS = 4  # parameters that may be a number of agents


def without(diagram: Diagram, rosters: Mapping[str, Roster], gone: Mapping[str, Mask]) -> Iterator[Diagram]:
    """Guesses at the diagram without the agents that are `gone` from each Agent block. The caller must test them.

    They differ in whether written matrices lose these agents' columns, and in which parameters count agents.
    """
    names = {rosters[block].name(int(at)) for block, own in gone.items() for at in np.flatnonzero(own)}
    channels = [own.repeat(rosters[block].population.measurements) for block, own in gone.items()]
    groups = [one for block, own in gone.items() for one in (own, *_by_group(own, rosters[block]))]
    fewer = {len(own): int((~own).sum()) for own in groups if own.any()}
    counts = [key for key, value in diagram.parameters.items() if value in fewer][:MOST_COUNTS]
    matrices: list[list[Mask]] = [[], [*channels, np.concatenate(channels)]]
    for columns, are_counts in product(matrices, product((False, True), repeat=len(counts))):
        lowered = {key: float(fewer[int(diagram.parameters[key])]) for key in compress(counts, are_counts)}
        parameters = {**diagram.parameters, **lowered}
        with suppress(InputError):
            blocks = {
                name: _agents_without(block, _by_group(gone[name], rosters[name]))
                if isinstance(block, Agent) and name in gone
                else _block_without(block, names, columns)
                for name, block in diagram.blocks.items()
            }
            if (guess := replace(diagram, blocks=blocks, parameters=parameters)).wiring:
                yield guess


def _by_group(agents: Mask, roster: Roster) -> list[Mask]:
    return np.split(agents, np.cumsum(roster.counts)[:-1])


def _agents_without(block: Agent, gone: Sequence[Mask]) -> Agent:
    def entries(own: Mapping[str, Any], gone: Mask) -> dict[str, Any]:
        found = {key: _columns_without(own[key], [gone]) for key in ("name", "rho") if key in own}
        return found | ({"count": int((~gone).sum())} if isinstance(own.get("count"), Real) else {})

    if block.agents is None:
        return replace(block, **entries(vars(block), gone[0]))
    kept = [(group, own) for group, own in zip(block.agents, gone, strict=True) if not own.all()]
    for group, own in kept:
        if own.any() and "count" not in group:
            block = replace(block, **entries(vars(block), own))
    return replace(block, agents=[{**group, **entries(group, own)} for group, own in kept])


def _block_without(block: Block, names: Collection[str | None], columns: Sequence[Mask]) -> Block:
    def shrunk(value: Any) -> Any:
        if not (isinstance(value, Mapping) and isinstance(groups := value.get("groups"), Mapping)):
            return _columns_without(value, columns)
        left = {}
        for group, listed in groups.items():
            is_one = not isinstance(listed, list | tuple)
            if members := [one for one in ([listed] if is_one else listed) if str(one) not in names]:
                left[group] = listed if is_one else members
        return {**value, "groups": left}

    return replace(block, **{key.name: shrunk(getattr(block, key.name)) for key in fields(block) if key.init})


def _columns_without(value: Any, choices: Sequence[Mask]) -> Any:
    """A list or a matrix without the entries that are gone, if one of the masks has the length of its rows."""
    if isinstance(value, tuple | list) and value and isinstance(value[0], tuple | list):
        return [_columns_without(row, choices) for row in value]
    for gone in choices:
        if isinstance(value, np.ndarray) and value.shape[-1:] == gone.shape:
            return value[..., ~gone]
        if isinstance(value, tuple | list) and len(value) == len(gone):
            return [entry for entry, is_gone in zip(value, gone, strict=True) if not is_gone]
    return value
