"""A tape: the list of instructions that the kernel carries out in one step.

The kernel's memory is a table with one row for each number that a run holds, and one column, or lane, for each run.
Every instruction acts on all the lanes alike. A diagram is thus data, and nothing is compiled for it.
"""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.linalg.operators import Base, Operator

WORDS = 6  # of an instruction: its code, its first row, its number of rows, and up to three operands
SPILL = 32  # rows past its own that NOISE may overwrite, since it draws whole vectors
DENSE_FROM, DENSE_FILL = 256, 0.5  # the entries, and the share of them not zero, from which DENSE is quicker
DRAW_COST, ROW_COST = 12, 2  # of a draw and of storing a row, in multiply-adds

# A code, a first row, a number of rows, and the operands.
Instruction: TypeAlias = tuple[Any, ...]


class Code(IntEnum):
    """The instructions. The method of `Interpreter` with the same name says what each does."""

    COPY = auto()
    SPARSE = auto()
    DENSE = auto()
    MULTIPLY = auto()
    CHOOSE = auto()
    NOISE = auto()
    LOAD = auto()
    RECORD = auto()
    SQUARES = auto()
    MOMENTS = auto()
    CORRELATE = auto()


class Window(NamedTuple):
    """Where an array with axes (run, step, channel) lies, and which runs of the batch and which steps it holds."""

    address: Any
    first_run: Any
    end_run: Any
    first_step: Any
    end_step: Any
    every: Any
    run_bytes: Any
    step_bytes: Any
    item_bytes: Any

    @staticmethod
    def of(array: NDArray[Any], runs: range, steps: range) -> "Window":
        assert array.shape[1] == len(steps) and (array.flags.c_contiguous or not array.size)
        place = (runs.start, runs.stop, steps.start, steps.stop, steps.step)
        return Window(array.ctypes.data, *place, array.strides[0], array.strides[1], array.itemsize)


class Tape:
    """The instructions hold their arrays, so a tape must outlive its `packed` form, which has only their addresses.

    Rows from `first_scratch` on hold intermediate results. `rows` is how many the memory needs in all, and `cost`
    is about how many multiply-adds a run takes.
    """

    def __init__(self, first_scratch: int) -> None:
        self.instructions: list[Instruction] = []
        self.rows = self._free = self._first_scratch = first_scratch
        self.cost = 0

    def scratch(self, count: int) -> slice:
        self._free += count
        self.rows = max(self.rows, self._free)
        return slice(self._free - count, self._free)

    def free_scratch(self) -> None:
        self._free = self._first_scratch

    def add(self, code: Code, rows: slice, *operands: int | NDArray[Any], cost: int = 0) -> None:
        if count := rows.stop - rows.start:
            words = [np.ascontiguousarray(one) if isinstance(one, np.ndarray) else one for one in operands]
            self.instructions.append((code, rows.start, count, *words, *[0] * (WORDS - 3 - len(words))))
            self.cost += cost + ROW_COST * count

    def combine(self, rows: slice, *terms: tuple[Indices | slice, Array | float]) -> None:
        """Set each of `rows` to a weighted sum, with one entry from each term: its source row, and its weight."""
        count = rows.stop - rows.start
        sources, weights = np.empty((count, len(terms)), np.int32), np.empty((count, len(terms)))
        for column, (source, weight) in enumerate(terms):
            sources[:, column] = np.arange(source.start, source.stop) if isinstance(source, slice) else source
            weights[:, column] = weight
        self.add(Code.SPARSE, rows, np.arange(count + 1) * len(terms), sources, weights, cost=weights.size)

    def add_up(self, total: slice, rows: slice) -> None:
        """Add all of `rows` to the one row `total`."""
        sources = np.r_[total, rows].astype(np.int32)
        self.add(
            Code.SPARSE, total, np.array([0, len(sources)]), sources, np.ones(len(sources)), cost=len(sources)
        )

    def product(self, rows: slice, terms: Sequence[tuple[int, Operator]]) -> None:
        """Set `rows` to a sum of operators, each times the rows from its own first one. Low rank stays factored."""
        matrices = [(source, operator.base) for source, operator in terms]
        for source, operator in terms:
            if operator.rank:
                projection = self.scratch(operator.rank)
                self._product(projection, [(source, operator.right)])
                matrices.append((projection.start, operator.left))
        self._product(rows, matrices)

    def _product(self, rows: slice, terms: Sequence[tuple[int, Base]]) -> None:
        targets, sources, weights, dense = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)], []
        for source, matrix in terms:
            if sparse.issparse(matrix):
                at_rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
                at_columns = matrix.indices
                entries = matrix.data
            elif matrix.size >= DENSE_FROM and np.count_nonzero(matrix) >= DENSE_FILL * matrix.size:
                dense.append((source, matrix))
                continue
            else:
                at_rows, at_columns = np.nonzero(matrix)
                entries = matrix[at_rows, at_columns]
            targets.append(at_rows)
            sources.append(at_columns + source)
            weights.append(entries)
        order = np.argsort(target := np.concatenate(targets), kind="stable")
        starts = np.zeros(rows.stop - rows.start + 1, np.int64)
        np.cumsum(np.bincount(target, minlength=len(starts) - 1), out=starts[1:])
        columns = np.concatenate(sources, dtype=np.int32, casting="unsafe")[order]
        self.add(Code.SPARSE, rows, starts, columns, np.concatenate(weights)[order], cost=len(order))
        for source, matrix in dense:
            entries = np.asarray(matrix, dtype=np.float64)
            self.add(Code.DENSE, rows, source, matrix.shape[1], entries, cost=matrix.size)


def packed(instructions: Sequence[Instruction]) -> NDArray[np.int64]:
    """Instructions as the kernel reads them: their number, and then their words."""
    lines = [
        [word.__array_interface__["data"][0] if isinstance(word, np.ndarray) else word for word in one]
        for one in instructions
    ]
    return np.array([[len(lines)] * WORDS, *lines], dtype=np.int64)
