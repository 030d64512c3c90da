"""How a signal's channels divide among agents, and how identical agents are folded.

An orthogonal change of basis turns c identical agents into their sum over sqrt(c) and c - 1 differences. If the
diagram treats the agents alike, the differences are independent copies of one system. So design and analysis
keep two slots for the class, its mean and one difference, and cost the same for any c. Only simulation unfolds.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import Array, Indices, Mask, label_rows, ranges, starts
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Population


class Asymmetry(Exception):
    """The diagram tells apart agents that were folded together. Compilation restarts with these finer classes."""

    def __init__(self, classes: Mapping[str, Indices]) -> None:
        super().__init__()
        self.classes = classes


@dataclass(frozen=True, eq=False)
class Fold:
    """The class of each agent of one Agent block, numbered in order of first appearance.

    `groups` has the number of agents and the name, or names, of each group as the block was written.
    """

    block: str
    classes: Indices
    groups: tuple[tuple[int, str | tuple[str, ...] | None], ...] = ()

    @cached_property
    def counts(self) -> Indices:
        return np.bincount(self.classes)

    @cached_property
    def first_agents(self) -> Indices:
        """The first agent of each class."""
        return np.searchsorted(np.maximum.accumulate(self.classes), np.arange(len(self.counts)))

    @cached_property
    def slot_classes(self) -> Indices:
        return np.repeat(np.arange(len(self.counts)), np.minimum(self.counts, 2))

    @cached_property
    def is_difference(self) -> Mask:
        """For each slot; a class's difference follows its mean."""
        repeated: Mask = np.diff(self.slot_classes, prepend=-1) == 0
        return repeated

    @property
    def slot_agents(self) -> Indices:
        """An agent that stands for each slot."""
        return self.first_agents[self.slot_classes]

    @property
    def scales(self) -> Array:
        """What a value common to all the agents of a class becomes in each slot."""
        return np.where(self.is_difference, 0.0, np.sqrt(self.counts[self.slot_classes]))

    @property
    def is_folded(self) -> bool:
        return len(self.counts) < len(self.classes)

    def require_alike(self, values: Array | Indices | Mask) -> None:
        """Split the classes unless `values`, one row for each agent, is constant within each."""
        rows = values.reshape(len(self.classes), -1)
        if (rows != rows[self.first_agents[self.classes]]).any():
            raise Asymmetry({self.block: label_rows(np.column_stack([self.classes, rows]))})

    def population(self, agents: Population) -> Population:
        """The folded population, which has one agent for each slot."""
        if not self.is_folded:
            return agents
        slots = agents.take(self.slot_agents)
        scales = np.split(self.scales, np.cumsum([len(group) for group in slots.groups])[:-1])
        return Population(
            tuple(
                replace(
                    group,
                    B=group.B * scale[:, None, None],
                    E=group.E * scale[:, None, None],
                    x0=group.x0 * scale[:, None],
                )
                for group, scale in zip(slots.groups, scales, strict=True)
            )
        )


@dataclass(frozen=True, eq=False)
class Segment:
    """Consecutive channels: `widths` for each slot of a fold, or one width that belongs to no agent."""

    widths: Indices
    fold: Fold | None = None
    names: tuple[str, ...] | None = None  # of the channels, if they belong to no agent

    @property
    def counts(self) -> Indices:
        """The size of each slot's class."""
        return self.fold.counts[self.fold.slot_classes] if self.fold else np.ones(1, dtype=np.intp)

    @property
    def is_difference(self) -> Mask:
        return self.fold.is_difference if self.fold else np.zeros(1, dtype=bool)

    @property
    def agent_widths(self) -> Indices:
        """The width of each agent when unfolded."""
        return self.widths[~self.is_difference][self.fold.classes] if self.fold else self.widths

    def homes(self) -> Indices:
        """For each unfolded channel, the folded channel of its class's mean."""
        if self.fold is None:
            return np.arange(self.widths[0])
        return ranges(starts(self.widths)[~self.is_difference][self.fold.classes], self.agent_widths)


@dataclass(frozen=True, eq=False)
class Channels:
    """The channels of a signal, a state or a step's draws."""

    segments: tuple[Segment, ...]

    @staticmethod
    def of(width: int | Channels) -> Channels:
        return width if isinstance(width, Channels) else Channels((Segment(np.array([width])),))

    @staticmethod
    def joined(layouts: Iterable[Channels]) -> Channels:
        return Channels(
            tuple(segment for layout in layouts for segment in layout.segments) or Channels.of(0).segments
        )

    @cached_property
    def folded_width(self) -> int:
        return sum(int(segment.widths.sum()) for segment in self.segments)

    @cached_property
    def width(self) -> int:
        """The number of channels that the user sees."""
        return int(self.counts[~self.is_difference].sum())

    @property
    def names(self) -> tuple[str | None, ...] | None:
        """The name of each channel that the user sees, if any has one."""
        if not any(segment.names for segment in self.segments):
            return None
        return tuple(name for one in self.segments for name in one.names or [None] * Channels((one,)).width)

    @cached_property
    def is_difference(self) -> Mask:
        """For each folded channel."""
        return self.by_channel([segment.is_difference for segment in self.segments]).astype(bool)

    @cached_property
    def counts(self) -> Indices:
        """The size of each folded channel's class."""
        return self.by_channel([segment.counts for segment in self.segments]).astype(np.intp)

    @cached_property
    def is_folded(self) -> bool:
        return bool(self.is_difference.any())

    @property
    def weights(self) -> Operator:
        """Scales folded channels so that their mean square is that of the unfolded ones."""
        return Operator.diagonal(np.sqrt(np.where(self.is_difference, self.counts - 1.0, 1.0)))

    @property
    def means(self) -> Operator:
        """Keeps the folded channels that are means, and zeroes the differences."""
        return Operator.diagonal(np.where(self.is_difference, 0.0, 1.0))

    @cached_property
    def homes(self) -> Indices:
        """For each unfolded channel, the folded channel of its class's mean."""
        first = starts(np.array([segment.widths.sum() for segment in self.segments]))
        return np.concatenate(
            [at + segment.homes() for at, segment in zip(first, self.segments, strict=True)]
        )

    def by_channel(self, by_slot: Iterable[Array | Indices | Mask]) -> Array:
        """Values for the slots of each segment, repeated for each folded channel."""
        pairs = zip(by_slot, self.segments, strict=True)
        return np.concatenate(
            [np.repeat(values, segment.widths) for values, segment in pairs], dtype=np.float64
        )

    def matches(self, other: Channels) -> bool:
        """Whether folded channels correspond one to one."""
        if not (self.is_folded or other.is_folded):
            return self.width == other.width
        return len(self.segments) == len(other.segments) and all(
            mine.fold is theirs.fold and np.array_equal(mine.widths, theirs.widths)
            for mine, theirs in zip(self.segments, other.segments, strict=True)
        )

    def require_unfolded(self) -> None:
        """Restart the compilation with these agents unfolded, for a block that cannot treat identical agents alike."""
        if self.is_folded:
            folds = [segment.fold for segment in self.segments if segment.fold]
            raise Asymmetry({fold.block: np.arange(len(fold.classes)) for fold in folds})

    def fold_columns(self, matrix: Array) -> Array:
        """A matrix, or a stack of them, with one column for each channel, as it acts on folded channels."""
        if not self.is_folded:
            return matrix
        by_channel = matrix.reshape(-1, self.width).T
        first = 0
        for segment in self.segments:
            widths = segment.agent_widths
            if segment.fold:
                labels = label_rows(by_channel[first : first + widths.sum()])
                padded = np.zeros((len(widths), widths.max()), dtype=np.intp)
                padded[np.arange(widths.max()) < widths[:, None]] = labels
                segment.fold.require_alike(padded)
            first += widths.sum()
        folded = np.zeros((*matrix.shape[:-1], self.folded_width))
        folded[..., self.homes] = matrix
        return folded * np.sqrt(self.counts)

    def fold_diagonal(self, entries: Array) -> Array:
        """The diagonal of a matrix with one entry for each channel, as it acts on folded channels."""
        self.fold_columns(entries[None])  # tells apart any agents whose entries differ
        folded, differences = np.zeros(self.folded_width), np.flatnonzero(self.is_difference)
        folded[self.homes] = entries
        folded[differences] = folded[self.mean_of(differences)]
        return folded

    def unfold_vector(self, folded: Array) -> Array:
        """A vector that is the same for all the agents of a class, such as a mean."""
        vector: Array = (folded / np.sqrt(self.counts))[self.homes]
        return vector

    @cached_property
    def _members(self) -> sparse.csr_array:
        """Row k lists the unfolded channels whose home is k, in the order of the agents."""
        entries = (1 / np.sqrt(self.counts[self.homes]), self.homes, np.arange(self.width + 1))
        return sparse.csr_array(entries, shape=(self.width, self.folded_width)).T.tocsr()

    def mean_of(self, differences: Indices) -> Indices:
        """For some folded channels that are differences, the same channels of their classes' means."""
        slot_widths = self.by_channel([segment.widths for segment in self.segments]).astype(np.intp)
        return differences - slot_widths[differences]

    def _members_of(self, means: Indices) -> Indices:
        members: Indices = self._members.indices[ranges(self._members.indptr[means], self.counts[means])]
        return members


def unfold(folded: Operator, rows: Channels, columns: Channels) -> Operator:
    """The matrix on all the agents that acts on folded channels as `folded` does."""
    if not (rows.is_folded or columns.is_folded):
        return folded
    row_differences = np.flatnonzero(rows.is_difference)
    column_differences = np.flatnonzero(columns.is_difference)
    between = folded.rows(row_differences).columns(column_differences)
    own = sparse.coo_array(between.dense() if between.rank else between.base, copy=True)
    # The differences of classes of unlike size are independent: only rounding can have coupled them.
    own.data *= rows.counts[row_differences[own.row]] == columns.counts[column_differences[own.col]]
    own.eliminate_zeros()
    to, source = rows.mean_of(row_differences[own.row]), columns.mean_of(column_differences[own.col])

    # Each agent gets the differences' block for itself; the means get what that leaves.
    on_means = folded - Operator.of(sparse.csr_array((own.data, (to, source)), shape=folded.shape))
    on_means = rows.means @ on_means
    shared = Operator.of(rows._members.T) @ on_means @ Operator.of(columns._members)
    if not own.nnz:
        return shared
    entries = (np.repeat(own.data, rows.counts[to]), (rows._members_of(to), columns._members_of(source)))
    return shared + Operator.of(sparse.csr_array(entries, shape=shared.shape))
