"""Splits a large linear system into the small subsystems, or parts, that each group of its inputs drives.

A group's part has the states that are structurally reachable from it and structurally observable: both are
found by a graph search on the zeros of the matrices.
Its outputs are replaced by a few combinations with the same sum of squares. Parts of one shape are stacked so
that work on them is batched, and equal parts are kept once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dpblocks.theory.arrays import (
    EPS,
    Array,
    Indices,
    Mask,
    label_rows,
    starts,
    transposed,
    triangular_factor,
)
from dpblocks.theory.linalg.components import gather
from dpblocks.theory.linalg.operators import Base, Operator, System

BATCH_ENTRIES = 2_000_000  # entries handled at once
MOST_PART_ENTRIES = 200_000_000  # in the A of all parts together


class TooCoupled(Exception):
    """The parts are too large."""


@dataclass(frozen=True)
class DrivenParts:
    """Distinct parts of one shape, with axes (part, step, row, column). `groups[i]` has part `labels[i]`."""

    A: Array
    B: Array
    C: Array
    D: Array
    groups: Indices
    labels: Indices


class ColumnSets:
    """Sets of an operator's columns, each as a short matrix with the same inner products between columns."""

    def __init__(self, operator: Operator) -> None:
        self.is_sparse = sparse.issparse(operator.base)
        if self.is_sparse:
            self.by_column = operator.T.base
            self.basis, triangle = np.linalg.qr(operator.left)
            self.weights = operator.right.T @ triangle.T
            self.heights = np.diff(self.by_column.indptr) + self.basis.shape[1]
        else:
            self.by_column = operator.dense().T
            self.heights = np.full(operator.shape[1], operator.shape[0])

    def take(self, chosen: Indices) -> Array:
        """One matrix for each row of `chosen`, with no more rows than its columns' `heights` add up to."""
        if not self.is_sparse:
            return transposed(self.by_column[chosen])
        count, width = chosen.shape
        entries = self.by_column[chosen.ravel()].tocoo()
        owner, column = np.divmod(entries.row.astype(np.intp), width)
        keys, found = np.unique(owner * len(self.basis) + entries.col, return_inverse=True)
        row_owner, row = np.divmod(keys, len(self.basis))
        row_counts = np.bincount(row_owner, minlength=count)
        slot = np.arange(len(keys)) - starts(row_counts)[row_owner]
        filled = np.zeros((count, max(row_counts.max(), 1), width))
        np.add.at(filled, (owner, slot[found], column), entries.data)
        if not self.basis.size:
            return filled
        basis = np.zeros((*filled.shape[:2], self.basis.shape[1]))
        basis[row_owner, slot] = self.basis[row]
        weights = transposed(self.weights[chosen])
        return np.concatenate([filled + basis @ weights, _other_rows(basis, weights)], axis=1)


def _other_rows(Q: Array, R: Array) -> Array:
    """(I - Q'Q)^(1/2) R, which stands for all the rows of an orthonormal basis but Q, times R."""
    tall = Q.shape[1] > Q.shape[2]
    shares, U = np.linalg.eigh(transposed(Q) @ Q if tall else Q @ transposed(Q))
    rest = np.sqrt(np.maximum(1 - shares, 0) + 4 * EPS)[..., None]  # rounding may only add length
    V = U if tall else transposed(Q) @ U
    result: Array = R - V @ ((1 - rest if tall else 1 / (1 + rest)) * (transposed(V) @ R))
    return result


def alike(*features: Indices) -> list[Indices]:
    """The sets of positions at which every feature, a count, is the same."""
    keys = np.ravel_multi_index(features, [int(feature.max(initial=0)) + 1 for feature in features])
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []


def batches(members: Indices, entries_each: int) -> Iterator[Indices]:
    """The members, in pieces that bound the memory used."""
    size = max(BATCH_ENTRIES // max(entries_each, 1), 1)
    return (members[first : first + size] for first in range(0, len(members), size))


def group_sums(values: Indices, sizes: Indices) -> Indices:
    """The sum of each consecutive run of values."""
    totals = np.concatenate([[0], np.cumsum(values)])[np.cumsum(sizes)]
    return np.diff(totals, prepend=0)


def split(systems: Sequence[System], sizes: Indices, most_states: int) -> Iterator[DrivenParts]:
    """The parts of all the groups of `sizes` inputs, except empty groups. Raises TooCoupled at once."""
    reach = _reach(systems, sizes)
    orders = np.diff(reach.indptr).astype(np.intp)
    if orders.max(initial=0) > most_states or orders @ orders > MOST_PART_ENTRIES:
        raise TooCoupled
    return _gathered(systems, sizes, reach, orders)


def _gathered(
    systems: Sequence[System], sizes: Indices, reach: Base, orders: Indices
) -> Iterator[DrivenParts]:
    size, first = systems[0].A.shape[1], starts(sizes)
    updates = [Operator.hstack([system.A, system.B]) for system in systems]
    outputs = [ColumnSets(Operator.hstack([system.C, system.D])) for system in systems]
    tallest = np.max([output.heights for output in outputs], axis=0)
    heights = group_sums(tallest[reach.indices], orders) + group_sums(tallest[size:], sizes)
    most_rows, rank = max(system.C.shape[0] for system in systems), max(update.rank for update in updates)
    for members in alike(sizes, orders, np.frexp(heights)[1]):
        n, m = int(orders[members[0]]), int(sizes[members[0]])
        height = min(int(heights[members].max()), 2 * most_rows)
        for groups in batches(members, (n + m) * (len(systems) * (n + m) + height + rank)) if m else ():
            states = reach.indices[reach.indptr[groups, None] + np.arange(n)]
            columns = np.hstack([states, size + first[groups, None] + np.arange(m)])
            AB = np.stack([gather(update, states, columns) for update in updates], axis=1)
            CD = _shortened([output.take(columns) for output in outputs])
            labels = label_rows(np.concatenate([AB, CD], axis=2).reshape(len(groups), -1))
            kept = np.unique(labels, return_index=True)[1]
            AB, CD = AB[kept], CD[kept]
            yield DrivenParts(AB[..., :n], AB[..., n:], CD[..., :n], CD[..., n:], groups, labels)


def _shortened(steps: Sequence[Array]) -> Array:
    """A stack for each step, all brought to one height that is at most their width."""
    count, _, width = steps[0].shape
    result = np.zeros((count, len(steps), min(max(stack.shape[1] for stack in steps), width) or 1, width))
    for step, stack in enumerate(steps):
        result[:, step, : stack.shape[1]] = triangular_factor(stack) if stack.shape[1] > width else stack
    return result


def _reach(systems: Sequence[System], sizes: Indices) -> Base:
    """A sparse array whose row for each group lists the states that it reaches and that are observable."""
    size = systems[0].A.shape[1]
    graph = _graph(systems, sizes)
    seen = _leading_to(graph, np.flatnonzero(np.any([s.C.used_columns() for s in systems], axis=0)))
    graph = graph @ sparse.diags_array(seen, dtype=bool, format="csr")
    degrees = np.diff(graph.indptr)
    reach = frontier = graph[size : size + len(sizes)]
    while frontier.nnz:
        ahead = np.minimum(group_sums(degrees[frontier.indices], np.diff(frontier.indptr)), graph.shape[0])
        if reach.nnz + ahead.sum() > max(BATCH_ENTRIES, 16 * graph.shape[0]):
            raise TooCoupled
        frontier = (frontier @ graph) > reach
        reach = reach + frontier
    reach = reach[:, :size]
    reach.sort_indices()
    return reach


def _graph(systems: Sequence[System], sizes: Indices) -> Base:
    """What drives what. The nodes are the states, the groups, then the inner indices of low-rank terms."""
    size = systems[0].A.shape[1]
    of_state, of_input = np.arange(size), size + np.repeat(np.arange(len(sizes)), sizes)
    nodes, sources, targets = size + len(sizes), [], []
    for system in systems:
        for operator, node in ((system.A, of_state), (system.B, of_input)):
            row, column = operator.base.nonzero()
            inner, into_inner = operator.right.nonzero()
            from_inner, outer = operator.left.T.nonzero()
            sources += [node[column], node[into_inner], nodes + from_inner]
            targets += [row, nodes + inner, outer]
            nodes += operator.rank
    where = np.concatenate(sources), np.concatenate(targets)
    return sparse.csr_array((np.ones(len(where[0]), dtype=bool), where), shape=(nodes, nodes))


def _leading_to(graph: Base, ends: Indices) -> Mask:
    """The nodes from which a path leads to one of the ends."""
    size, back = graph.shape[0], graph.T.tocsr()
    targets, bounds = np.concatenate([back.indices, ends]), np.append(back.indptr, back.nnz + len(ends))
    rooted = sparse.csr_array((np.ones(len(targets)), targets, bounds), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, dtype=bool)
    found[breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]
