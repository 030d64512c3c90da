"""Reads the matrices that multiply a signal: aggregators, readouts, gains and cost weights.

Identical agents are folded into their mean and one difference (see `channels`), so each matrix is returned as it
acts on the folded channels.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.channels import Channels, Fold, Segment
from dpblocks.blocks.parameters.matrices import (
    Matrix,
    Scope,
    form_of,
    inside,
    over_horizon,
    read,
    read_covariance,
    require_shape,
)
from dpblocks.theory.arrays import EPS, Array, Indices, Mask, covariance_root, transposed
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class SignalMatrix:
    """A matrix on folded channels at each step (one, if it is constant), and the layout of its rows."""

    steps: tuple[Operator, ...]
    rows: Channels

    def at(self, step: int) -> Operator:
        return self.steps[step % len(self.steps)]


def read_map(value: Matrix, scope: Scope, columns: Channels, *, last_unused: bool = False) -> SignalMatrix:
    """A matrix that multiplies a signal."""
    form = form_of(value)
    if form == "groups":
        return _groups(value, scope, columns, last_unused)
    if form == "each":
        with inside("each"):
            matrix = _each(value["each"], scope, columns)
    elif form == "ones":
        matrix = (np.sqrt(columns.counts) * ~columns.is_difference)[None, None]
    else:
        matrix = read(value, scope, (1, columns.width))[:, 0]
        repeats = matrix.shape[-1] and columns.width % matrix.shape[-1] == 0
        cure = "To use a matrix M once for each agent, write {each: M}." if repeats else ""
        require_shape(matrix, None, columns.width, f"its input has {columns.width} channel(s)", cure)
        matrix = columns.fold_columns(matrix)
    return _plain(over_horizon(matrix, scope, last_unused=last_unused))


def read_multiple(value: Matrix, scope: Scope, layout: Channels) -> SignalMatrix:
    """A number, as that multiple of the identity."""
    identity = Operator.identity(layout.folded_width)
    return SignalMatrix(tuple(identity * factor for factor in read(value, scope).ravel()), layout)


def read_weight(value: Matrix, scope: Scope, columns: Channels, *, last_unused: bool = False) -> SignalMatrix:
    """A square-root factor of a cost's weight: M with M'M equal to the weight, and as few rows as its rank."""
    form = form_of(value)
    if form == "ones":
        return read_map(value, scope, columns)
    if form == "square_of":
        with inside(form):
            return read_map(value[form], scope, columns, last_unused=last_unused)
    if form == "number":
        identity = Operator.identity(columns.folded_width)
        return SignalMatrix(
            tuple(identity * np.sqrt(q) for q in read_covariance(value, scope, 1).ravel()), columns
        )
    if form != "per_step":  # a wrong shape is reported before anything of the signal's size is formed
        require_shape(
            read(value, scope), columns.width, columns.width, f"the signal has {columns.width} channel(s)"
        )
    weight = over_horizon(read_covariance(value, scope, columns.width)[:, 0], scope, last_unused=last_unused)
    # Folding both sides before factoring keeps equal columns exactly equal.
    return _plain(_thin_factor(columns.fold_columns(transposed(columns.fold_columns(weight)))))


def _plain(matrix: Array) -> SignalMatrix:
    return SignalMatrix(tuple(map(Operator.of, matrix)), Channels.of(matrix.shape[1]))


def _thin_factor(weight: Array) -> Array:
    """A square-root factor with full row rank. The rank is found by an SVD, with the columns scaled to length 1."""
    factor = transposed(covariance_root(weight))
    lengths = np.linalg.norm(factor, axis=-2, keepdims=True)
    scale = np.where(lengths > 0, lengths, 1)
    _, values, rows = np.linalg.svd(factor / scale)
    rank = max(int((values > np.sqrt(EPS)).sum(axis=-1).max()), 1)
    if rank == factor.shape[-1]:
        return factor
    # The SVD leaves each row's sign open. Fixing it makes the factor of all ones the sum, and not its negative.
    kept = rows[:, :rank]
    signs = np.sign(np.take_along_axis(kept, np.abs(kept).argmax(axis=-1, keepdims=True), axis=-1))
    short: Array = values[:, :rank, None] * signs * kept * lengths
    return short


def _groups(value: Matrix, scope: Scope, columns: Channels, last_unused: bool) -> SignalMatrix:
    """One named row for each group. It adds up the group's agents, each multiplied by the row `each`.

    With `channels`, the names of an agent's channels, a group has a row for each of those.
    """
    with inside("groups"):
        members = _group_members(value["groups"], columns)
        widths = np.concatenate([segment.agent_widths for segment in columns.segments])
        if len(value) == 1 and widths.max() > 1:
            cause = f"an agent has {widths.max()} channels here, so it is not clear what to add up"
            cure = "Give the row to take from each agent, as 'each: [1, 0]', or name them, as 'channels: [a, b]'."
            raise InputError(cause, cure=cure)
    names = tuple(map(str, value["groups"]))
    if "channels" in value:
        with inside("channels"):
            return _groups_by_channel(names, members, value["channels"], widths, columns)
    in_group = columns.fold_columns(np.repeat(members, widths, axis=1).astype(np.float64)) != 0
    with inside("each"):
        row = _each(value.get("each", 1), scope, columns)
        require_shape(row, 1, None, "each group is one row")
    steps = tuple(map(Operator.of, over_horizon(row * in_group, scope, last_unused=last_unused)))
    return SignalMatrix(steps, _named(names))


def _groups_by_channel(
    groups: Sequence[str], members: Mask, channels: Any, widths: Indices, columns: Channels
) -> SignalMatrix:
    """The rows are named GROUP_CHANNEL, or after the channels alone if there is one group."""
    if not isinstance(channels, list | tuple) or set(widths[widths > 0].tolist()) != {len(channels)}:
        raise InputError(
            f"expected a name for each of an agent's {widths.max()} channel(s), found {quote(channels)}"
        )
    rows = np.kron(members[:, widths > 0], np.eye(len(channels))).astype(np.float64)
    names = tuple(f"{group}_" * (len(groups) > 1) + str(one) for group in groups for one in channels)
    return SignalMatrix((Operator.of(columns.fold_columns(rows)),), _named(names))


def _named(names: tuple[str, ...]) -> Channels:
    return Channels((Segment(np.array([len(names)]), names=names),))


def _group_members(groups: Any, signal: Channels) -> Mask:
    """The agents that each group lists: a mask with axes (group, agent), over the signal's segments in turn.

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


def _each(content: Matrix, scope: Scope, columns: Channels) -> Array:
    pieces = [_each_in_segment(content, scope, segment) for segment in columns.segments]
    steps = max(map(len, pieces))
    return np.concatenate([np.broadcast_to(piece, (steps, *piece.shape[1:])) for piece in pieces], axis=-1)


def _each_in_segment(content: Matrix, scope: Scope, segment: Segment) -> Array:
    layout, present = Channels((segment,)), segment.widths > 0
    if segment.fold is None:  # the channels belong to no agent, so the matrix's own width divides them
        width = read(content, replace(scope, agents=np.ones(1, dtype=np.intp))).shape[-1]
        if layout.width % width:
            raise InputError(
                f"has {width} columns, which do not divide its input's {layout.width} channel(s)"
            )
        numbers = np.arange(layout.width // width) + 1
        matrix = read(content, replace(scope, agents=numbers))
        return _side_by_side(np.broadcast_to(matrix, (len(matrix), len(numbers), *matrix.shape[2:])))

    widths, agents = segment.widths[present], segment.fold.slot_agents[present]
    numbers = np.flatnonzero(segment.agent_widths) + 1
    matrix = read(content, replace(scope, agents=numbers), (1, int(widths[0])))
    for width, agent in zip(
        widths[widths != matrix.shape[-1]], agents[widths != matrix.shape[-1]], strict=True
    ):
        require_shape(matrix, None, int(width), f"agent {agent + 1} has {width} channel(s) here")
    if matrix.shape[1] > 1:
        return layout.fold_columns(_side_by_side(matrix))
    return _side_by_side(matrix * segment.fold.scales[present, None, None])


def _side_by_side(by_agent: Array) -> Array:
    return np.moveaxis(by_agent, 1, 2).reshape(len(by_agent), by_agent.shape[2], -1)
