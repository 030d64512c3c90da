"""Connects linear blocks into one system, as `interconnect` does, when their matrices change from step to step.

A small system comes as dense stacks for many steps at once, with axes (step, row, column) and a single step if the
matrix is constant. A large one comes a step at a time, as operators that stay sparse or of low rank. Sums and
products are written alike for both kinds of `Matrix`, and the functions here do the rest.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import accumulate
from math import lcm
from typing import Any, TypeAlias

import numpy as np

from dpblocks.blocks.block import KNOWN, NOISE, STATE, Terms
from dpblocks.graphs.program.interconnect import View, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.records.time_block import MOST_DENSE_STATES, Varying, VaryingTerms, terms_over_steps
from dpblocks.theory.arrays import Array, Indices, Mask, transposed
from dpblocks.theory.linalg.components import gather, scatter
from dpblocks.theory.linalg.operators import Operator

STACK_VALUES = 1 << 21  # in one dense stack, which bounds the memory

Matrix: TypeAlias = Any  # an Array or an Operator; never both in one expression, which a union cannot say
Matrices: TypeAlias = dict[str, Matrix]


@dataclass(frozen=True, eq=False)
class SystemPiece:
    """A system over some steps: the matrices from each kind of variable to its next state and to its outputs."""

    next_state: Matrices
    outputs: Matrices


class VaryingSystem:
    """`terms` are the blocks' designed ones, and `drivers` gives the output at each of their inputs.

    `variables` has the ports of each kind (STATE, NOISE, KNOWN, and "u" for inputs), and `outputs` those that are
    wanted, all in order and with their widths. Any other port outside these blocks is zero.
    """

    def __init__(
        self,
        terms: Mapping[str, Sequence[Terms]],
        drivers: Mapping[Port, Port],
        variables: Mapping[str, Mapping[Port, int]],
        outputs: Sequence[tuple[Port, int]],
    ) -> None:
        self.terms, self._drivers, self._rows = terms, drivers, sum(size for _, size in outputs)
        self.widths = {kind: sum(ports.values()) for kind, ports in variables.items()}
        self.period = lcm(*map(len, terms.values()))
        shapes = [matrix.shape for own in terms.values() for matrix in own[0].values()]
        self._largest = max(1, *self.widths.values(), *map(max, shapes))
        self.is_dense = self.widths[STATE] <= MOST_DENSE_STATES and self._largest <= 3 * MOST_DENSE_STATES
        self._states, self._outputs = self._placed(variables[STATE].items()), self._placed(outputs)
        self._variables = {
            port: {kind: transpose(place)}
            for kind, ports in variables.items()
            for port, place in self._placed(ports.items())
        }
        self._zeros = cache(lambda *shape: self.matrix(Operator.zeros(*shape)))
        self._designed = lru_cache(1)(lambda steps: self._composed(steps, slice(0), {}, {}))

    @staticmethod
    def of(view: View, outputs: Sequence[Port]) -> "VaryingSystem":
        """The blocks of a view. Its cuts are the inputs."""
        network = view.network
        ports = {kind: view.variables(kind) for kind in (STATE, NOISE, KNOWN)} | {"u": list(view.cuts)}
        variables = {kind: {port: network.size(port) for port in own} for kind, own in ports.items()}
        drivers = {
            target: source
            for target, source in network.wiring.drivers.items()
            if source in view.cuts or source not in view.stops
        }
        terms = {name: network.terms(name) for name in view.blocks}
        return VaryingSystem(terms, drivers, variables, [(port, network.size(port)) for port in outputs])

    def designed(self, steps: range) -> SystemPiece:
        """The system as it was designed, over the steps of one piece."""
        first = steps.start % self.period
        return self._designed(range(first, first + (len(steps) if self.period > 1 else 1)))

    def pieces(
        self, steps: range, changed: Mapping[str, VaryingTerms], weights: Mapping[Port, Array]
    ) -> Iterator[tuple[slice, SystemPiece]]:
        """Consecutive rows of a time block, each with the system at them.

        The blocks in `changed` have other terms. The signal or the NOISE at each port of `weights` is multiplied by
        those, which have axes (step, channel): 0 for a missing measurement, or the factor on a noise.
        """
        changed = {name: terms for name, terms in changed.items() if name in self.terms}
        length = max(STACK_VALUES // self._largest**2, 1) if self.is_dense else 1
        for start in range(0, len(steps), length):
            rows = slice(start, min(start + length, len(steps)))
            own = self.affecting({port: one[rows] for port, one in weights.items()})
            if changed or own:
                yield rows, self._composed(steps[rows], rows, changed, own)
            else:
                yield rows, self.designed(steps[rows])

    def affecting(self, weights: Mapping[Port, Array]) -> dict[Port, Array]:
        """The weights that change this system."""
        return {port: one for port, one in weights.items() if port.block in self.terms and (one != 1).any()}

    def matrix(self, matrix: Varying, rows: slice = slice(1)) -> Matrix:
        """A matrix over a time block, at the rows of a piece, as this system's kind of `Matrix`."""
        if isinstance(matrix, np.ndarray):
            return matrix[rows] if self.is_dense else Operator.of(matrix[rows.start])
        if isinstance(matrix, Operator):
            return matrix.dense()[None] if self.is_dense else matrix
        return np.array([one.dense() for one in matrix[rows]]) if self.is_dense else matrix[rows.start]

    def scattered(self, stacks: Sequence[tuple[Array, Indices, Indices]], shape: tuple[int, int]) -> Matrix:
        """The inverse of `gathered`, for some stacks, each with its rows and its columns."""
        if not self.is_dense:
            return scatter([(stack[0], rows, columns) for stack, rows, columns in stacks], shape)
        matrix = np.zeros((len(stacks[0][0]) if stacks else 1, *shape))
        for stack, rows, columns in stacks:
            matrix[:, rows[:, :, None], columns[:, None, :]] = stack
        return matrix

    def _composed(
        self, steps: range, rows: slice, changed: Mapping[str, VaryingTerms], weights: Mapping[Port, Array]
    ) -> SystemPiece:
        designed = cache(lambda name: terms_over_steps(self.terms[name], steps))

        @cache
        def signal(port: Port) -> Matrices:
            return self._variables[port] if port in self._variables else target(port)

        def weighted(matrix: Matrix, port: Port) -> tuple[Matrix, Matrices]:
            """A matrix with the weights of the port that it multiplies, and that port's signal."""
            if port in weights and self.is_dense:
                matrix = matrix * weights[port][:, None]
            elif port in weights:
                matrix = matrix @ Operator.diagonal(weights[port] * np.ones(matrix.shape[1]))
            return matrix, signal(port)

        def target(port: Port) -> Matrices:
            name = port.block
            terms, at = (changed[name], rows) if name in changed else (designed(name), slice(0, len(steps)))
            sources = {
                Port(name, source): matrix for (to, source), matrix in terms.items() if to == port.name
            }
            return combine(
                weighted(self.matrix(matrix, at), self._drivers.get(source, source))
                for source, matrix in sources.items()
                if source in self._drivers or source in self._variables
            )

        def whole(form: Matrices, rows: int) -> Matrices:
            return {
                kind: form[kind] if kind in form else self._zeros(rows, width)
                for kind, width in self.widths.items()
            }

        next_state = combine((place, target(port)) for port, place in self._states)
        outputs = combine(weighted(place, port) for port, place in self._outputs)
        return SystemPiece(whole(next_state, self.widths[STATE]), whole(outputs, self._rows))

    def _placed(self, ports: Collection[tuple[Port, int]]) -> list[tuple[Port, Matrix]]:
        """Each port, with the matrix that puts it in its place among all of them."""
        ends = list(accumulate(size for _, size in ports))
        return [
            (port, self.matrix(Operator.identity(ends[-1]).columns(slice(end - size, end))))
            for (port, size), end in zip(ports, ends, strict=True)
        ]


def gathered(matrix: Matrix, rows: Indices, columns: Indices) -> Array:
    """The blocks (rows[k], columns[k]) of a matrix, with axes (step, k, row, column)."""
    if isinstance(matrix, Operator):
        return gather(matrix, rows, columns)[None]
    entries = rows[:, :, None] * matrix.shape[2] + columns[:, None, :]
    blocks: Array = np.take(matrix.reshape(len(matrix), -1), entries, axis=1)
    return blocks


def transpose(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, Operator) else transposed(matrix)


def pattern(matrix: Matrix) -> Operator:
    """An operator that has an entry wherever the matrix has one at some step."""
    return matrix if isinstance(matrix, Operator) else Operator.of(matrix.any(axis=0))


def used_columns(matrix: Matrix) -> Mask:
    """False for each column that is zero at all the steps."""
    return matrix.used_columns() if isinstance(matrix, Operator) else np.asarray(matrix.any(axis=(0, 1)))


def joined(pieces: Sequence[tuple[slice, Mapping[tuple[str, str], Matrix]]]) -> VaryingTerms:
    """A block's terms over a time block, from those at the rows of each piece."""
    steps, first = pieces[-1][0].stop, pieces[0][1]
    if isinstance(first[STATE, STATE], Operator):
        return terms_over_steps([terms for _, terms in pieces], range(steps))
    if steps == 1:
        return first
    if len(pieces) == 1:
        return {key: np.broadcast_to(one, (steps, *one.shape[1:])) for key, one in first.items()}
    found = {key: np.zeros((steps, *one.shape[1:])) for _, terms in pieces for key, one in terms.items()}
    for rows, terms in pieces:
        for key, one in terms.items():
            found[key][rows] = one
    return found
