"""Finds the agents that the matrix form {groups: {NAME: [agent, ...]}} lists, among those of a signal."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.channels import Channels, Fold
from dpblocks.blocks.parameters.matrices import inside
from dpblocks.theory.arrays import Mask


def group_members(groups: Any, signal: Channels) -> Mask:
    """A mask with axes (group, agent), over the agents of the signal's segments in turn.

    An entry is an agent's name, the name that several agents share, an Agent block's name, or an agent's number
    from 1. Numbers are not allowed where names are numbers too, since one could be taken for the other.
    """
    if not isinstance(groups, Mapping) or not groups:
        raise InputError(f"expected entries such as 'north: [a, b]', found {quote(groups or None)}")
    folds = [segment.fold for segment in signal.segments if segment.fold]
    if len(folds) < len(signal.segments):
        cure = "Put it before the agents' channels are mixed, or write the matrix itself."
        raise InputError("needs a signal whose channels each belong to one agent", cure=cure)
    present = np.concatenate([segment.agent_widths > 0 for segment in signal.segments])
    known = _agents_by_name(folds)
    numbered = 0 if any(name.isdecimal() for name in known) else len(present)
    members = np.zeros((len(groups), len(present)), dtype=bool)
    for row, (name, entries) in zip(members, groups.items(), strict=True):
        with inside(str(name)):
            for entry in entries if isinstance(entries, list | tuple | range | np.ndarray) else [entries]:
                agents = _agents_of(entry, known, numbered)
                if not present[agents].any():
                    raise InputError(f"{quote(entry)} is not in its input")
                row[agents] = True
            if not row.any():
                raise InputError("lists no agent")
    return members


def _agents_by_name(folds: Sequence[Fold]) -> dict[str, list[range]]:
    """The runs of agents that each name stands for."""
    known: dict[str, list[range]] = defaultdict(list)
    blocks, first = {}, 0
    for fold in folds:
        blocks[fold.block] = [range(first, first + len(fold.classes))]
        for count, name in fold.groups:
            if isinstance(name, tuple):
                for agent, own in enumerate(name, first):
                    known[own].append(range(agent, agent + 1))
            elif name is not None:
                known[name].append(range(first, first + count))
            first += count
    return blocks | known


def _agents_of(entry: object, known: Mapping[str, list[range]], numbered: int) -> list[int]:
    if runs := known.get(str(entry)):
        return [agent for run in runs for agent in run]
    shared, _, rank = str(entry).rpartition(" ")  # 'van 2' is the second of the agents that are called 'van'
    if shared in known and rank.isdecimal() and 1 <= int(rank[:10]) <= len(known[shared][0]):
        return [known[shared][0][int(rank) - 1]]
    if isinstance(entry, Integral) and not isinstance(entry, bool) and numbered:
        if not 1 <= int(entry) <= numbered:
            raise InputError(f"there is no agent {quote(entry)}; they count from 1 to {numbered:,}")
        return [int(entry) - 1]
    cure = f"{suggest(str(entry), list(known)[:1000])} An agent gets its 'name' under 'agents' in its block."
    raise InputError(f"there is no agent called {quote(entry)}", cure=cure)
