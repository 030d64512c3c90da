"""A time block: some consecutive steps of a record, and the matrices that the diagram's blocks have at them.

Arrays have the step as their first axis. A signal has axes (step, run, channel), with a single run if all the
runs share it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dpblocks.blocks.block import Terms
from dpblocks.graphs.program.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array, Mask, product, transposed
from dpblocks.theory.linalg.operators import ALWAYS_DENSE, Operator

MOST_DENSE_STATES = 128  # up to which dense matrices for all the steps at once are quicker than stepping

# A matrix over a time block: constant, a dense stack with axes (step, row, column), or an operator for each step.
Varying: TypeAlias = Operator | Array | Sequence[Operator]
VaryingTerms: TypeAlias = Mapping[tuple[str, str], Varying]


@dataclass(frozen=True)
class TimeBlock:
    """All of it follows from the design and from which measurements are missing, and so is public.

    `times` label the steps. `present` marks the channels of each Agent block that are not missing. Among those,
    `idle` marks the agents that are out of service, for the blocks that have any. `terms` has the matrices of every
    linear block. A mechanism's are as designed, and its sigma is multiplied by its `inflation` at each step.
    `variances` has the error variances that were asked of the Kalman filters, by their output.
    If any source is given live values, `known` has every block's known signal, with axes (step, channel).
    """

    steps: range
    times: Sequence[str]
    present: Mapping[str, Mask]
    terms: Mapping[str, VaryingTerms]
    inflation: Mapping[str, Array]
    variances: Mapping[Port, Array]
    known: Mapping[str, Array] = field(default_factory=dict)
    idle: Mapping[str, Mask] = field(default_factory=dict)

    @cached_property
    def missing(self) -> dict[str, Mask]:
        """The channels that lack a measurement, for the Agent blocks that have any."""
        return {name: ~mask for name, mask in self.present.items() if not mask.all()}

    @property
    def reported(self) -> dict[str, Mask]:
        """The channels of each Agent block that are neither missing nor idle."""
        return {name: mask & ~self.idle.get(name, np.False_) for name, mask in self.present.items()}

    def restricted(self, names: Collection[str]) -> "TimeBlock":
        """What some blocks need of it. The masks are copies, since a block's own code is handed them."""
        present = {name: mask.copy() for name, mask in self.present.items()}
        terms = {name: one for name, one in self.terms.items() if name in names}
        idle = {name: mask.copy() for name, mask in self.idle.items()}
        return TimeBlock(self.steps, self.times, present, terms, self.inflation, {}, self.known, idle)


def joined(signals: Mapping[Port, Array], ports: Sequence[Port]) -> Array:
    """Some signals side by side."""
    if len(ports) == 1:
        return signals[ports[0]]
    shape = np.broadcast_shapes(*(signals[port].shape[:2] for port in ports))
    return np.dstack([np.broadcast_to(signals[port], (*shape, signals[port].shape[2])) for port in ports])


def terms_over_steps(terms: Sequence[Terms], steps: range) -> VaryingTerms:
    """A block's constant, periodic or finite-horizon terms over some steps. One that a step lacks is zero there."""
    if len(terms) == 1 or len(steps) == 1:
        return at_step(terms, steps.start)
    chosen, found = [at_step(terms, t) for t in steps], dict[tuple[str, str], Varying]()
    for key, (rows, columns) in {key: M.shape for step in chosen for key, M in step.items()}.items():
        zero = Operator.zeros(rows, columns)
        own = [step.get(key, zero) for step in chosen]
        found[key] = np.stack([one.dense() for one in own]) if rows * columns <= ALWAYS_DENSE else own
    return found


def multiply(matrix: Varying, signal: Array, rows: slice = slice(None)) -> Array:
    """The matrix at some rows of the time block, times a signal at the same rows."""
    if isinstance(matrix, Operator):
        steps, runs, channels = signal.shape
        if steps == 1 and not matrix.rank and isinstance(matrix.base, np.ndarray):
            return np.asarray(signal @ matrix.base.T)
        return applier(matrix)(signal.reshape(steps * runs, channels)).reshape(steps, runs, matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        return product(signal, transposed(matrix[rows]))
    return np.stack([one.apply(values) for one, values in zip(matrix[rows], signal, strict=True)])


def applier(matrix: Operator) -> Callable[[Array], Array]:
    """`matrix.apply`, but quicker for one column, or a large diagonal plus a low rank, as many scalar agents have."""
    base = matrix.base
    if isinstance(base, np.ndarray):
        return matrix.apply if matrix.rank else lambda vectors: product(vectors, base.T)
    if base.shape[0] != base.shape[1]:
        return matrix.apply
    if np.count_nonzero(diagonal := base.diagonal()) != base.nnz:
        return matrix.apply

    def apply(vectors: Array) -> Array:
        result: Array = vectors * diagonal
        if matrix.rank:
            result += product(vectors.dot(matrix.right.T), matrix.left.T)
        return result

    return apply
