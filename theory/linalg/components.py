"""Splits a model into independent subsystems: the connected components of its matrices' sparsity graph.

Subsystems of equal dimensions are gathered into dense stacks, so that NumPy solves them together.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import Array, Indices, starts
from dpblocks.theory.linalg.operators import ALWAYS_DENSE, Base, Operator


class Batch(NamedTuple):
    """Components of equal dimensions: one row of state indices, and one of output indices, for each."""

    states: Indices
    outputs: Indices

    def take(self, chosen: Indices) -> Batch:
        return Batch(self.states[chosen], self.outputs[chosen])


def components(states: int, outputs: int, links: Iterable[tuple[Operator, int, int]]) -> list[Batch]:
    """The connected components of a graph whose nodes are the states and then the outputs.

    Each link is an operator, with the nodes of its first row and first column.
    """
    from scipy.sparse.csgraph import connected_components

    nodes = states + outputs
    graph = sparse.csr_array((nodes, nodes), dtype=bool)
    for operator, first_row, first_column in links:
        rows, columns = _edges(operator, first_row, first_column)
        graph = graph + sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), graph.shape)
    count, labels = connected_components(graph, directed=False)
    sides = labels[:states], labels[states:]
    orders = [np.argsort(side, kind="stable") for side in sides]
    sizes = [np.bincount(side, minlength=count) for side in sides]
    shapes = sizes[0] * (outputs + 1) + sizes[1]
    batches = []
    for shape in np.unique(shapes):
        chosen = np.flatnonzero(shapes == shape)
        indices = (
            order[starts(size)[chosen, None] + np.arange(size[chosen[0]])]
            for order, size in zip(orders, sizes, strict=True)
        )
        batches.append(Batch(*indices))
    return batches


def diagonal_blocks(operators: Sequence[Operator]) -> list[Indices]:
    """The finest blocks that some square operators share: for each size, one row of indices a block."""
    links = [(operator, 0, 0) for operator in operators]
    return [batch.states for batch in components(operators[0].shape[0], 0, links)]


def gather(operator: Operator, rows: Indices, columns: Indices) -> Array:
    """The stack of the blocks (rows[k], columns[k]) of an operator. They may overlap."""
    if sparse.issparse(operator.base):
        down, across = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        stack = np.zeros(down.shape)
        if stack.size:
            stack = operator.base[down.ravel(), across.ravel()].reshape(down.shape)
    else:
        stack = operator.base[rows[:, :, None], columns[:, None, :]]
    if operator.rank:
        stack = stack + operator.left[rows] @ np.moveaxis(operator.right[:, columns], 0, 1)
    return stack


def scatter(blocks: Sequence[tuple[Array, Indices, Indices]], shape: tuple[int, int]) -> Operator:
    """The operator that is zero but for stacks of blocks, each given with its rows and its columns."""
    if shape[0] * shape[1] <= max(ALWAYS_DENSE, 2 * sum(stack.size for stack, _, _ in blocks)):
        matrix = np.zeros(shape)
        for stack, rows, columns in blocks:
            matrix[rows[:, :, None], columns[:, None, :]] = stack
        return Operator.of(matrix)
    values, at_rows, at_columns = [np.zeros(0)], [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for stack, rows, columns in blocks:
        block, row, column = np.nonzero(stack)
        values.append(stack[block, row, column])
        at_rows.append(rows[block, row])
        at_columns.append(columns[block, column])
    where = (np.concatenate(at_rows), np.concatenate(at_columns))
    return Operator.of(sparse.csr_array((np.concatenate(values), where), shape=shape))


def without_low_rank(base: Base) -> Operator:
    """An operator that holds this very base."""
    return Operator(base, np.zeros((base.shape[0], 0)), np.zeros((0, base.shape[1])))


def _edges(operator: Operator, first_row: int, first_column: int) -> tuple[Indices, Indices]:
    rows, columns = operator.base.nonzero()
    tails, heads = [rows + first_row], [columns + first_column]
    for left, right in zip(operator.left.T, operator.right, strict=True):
        touched = np.concatenate([np.flatnonzero(left) + first_row, np.flatnonzero(right) + first_column])
        tails.append(touched[:-1])
        heads.append(touched[1:])
    return np.concatenate(tails), np.concatenate(heads)
