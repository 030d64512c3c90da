"""The inputs and results that the dense and the low-rank Kalman filter solvers share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import EPS, Array, Indices, row_norms
from dpblocks.theory.linalg.detectability import Reduction
from dpblocks.theory.linalg.operators import Operator

Item = TypeVar("Item")

KEPT_ENTRIES = 30_000_000  # a longer history of covariances is replayed instead of stored


@dataclass(frozen=True)
class FilterModel:
    """One step of x+ = A x + w, s = C x + v. W and V are the covariances of w and v, and cross = E[w v']."""

    A: Operator
    C: Operator
    W: Operator
    V: Operator
    cross: Operator | None = None


class Stacks(NamedTuple):
    """The dense matrices of a `FilterModel`, for a batch of independent systems along the first axis."""

    A: Array
    C: Array
    W: Array
    V: Array
    cross: Array | None = None

    def take(self, chosen: Indices) -> Stacks:
        cross = None if self.cross is None else self.cross[chosen]
        return Stacks(self.A[chosen], self.C[chosen], self.W[chosen], self.V[chosen], cross)


class Gains(NamedTuple):
    """The dense matrices of a `FilterStep`, for a batch."""

    gain: Array
    noise_gain: Array | None
    whitener: Array


class Weighed(NamedTuple):
    """Tr(L S L'), the size of its terms before they cancelled, and a bound on its rounding error."""

    value: float
    terms: float
    rounding: float


class Covariance(Protocol):
    def weigh(self, L: Operator) -> Weighed: ...


class Unobservable(Protocol):
    """The modes that a filter leaves out. See `UndetectableModes` for what the methods give."""

    def seen_by(self, L: Operator) -> tuple[int, int] | None: ...

    def mode(self, L: Operator, row: int, system: int) -> tuple[complex, int]: ...


@dataclass(frozen=True, eq=False)
class BlockFactors:
    """The block-diagonal covariance with a block G G' for each G of a stack."""

    stack: Array

    def weigh(self, L: Operator) -> Weighed:
        if len(self.stack) == 1:
            value = float(np.sum(L.apply(self.stack[0].T) ** 2))
        else:
            value = (L @ Operator.block_diagonal([self.stack])).squared_norm()
        terms = float(np.sum(term_sizes(L, row_norms(self.stack).ravel()) ** 2))
        return Weighed(value, terms, 2 * EPS * np.sqrt(value) * np.sqrt(terms) + EPS**2 * terms)


@dataclass(frozen=True, eq=False)
class UndetectableModes:
    """The undetectable modes of each system of a batch. They lie in the states `within`, with dynamics `A`."""

    reduction: Reduction
    A: Array
    within: Indices

    def seen_by(self, L: Operator) -> tuple[int, int] | None:
        """A row of L, which weighs all the batch's states, and a system whose undetectable modes it sees."""
        count, basis = len(self.A), self.reduction.undetectable
        L = L.columns((np.arange(count)[:, None] * (L.shape[1] // count) + self.within).ravel())
        # Two fixed mixtures of all the modes: a row that sees any mode sees one of these.
        mixtures = np.random.default_rng(0).standard_normal((2, count, basis.shape[1])) @ basis.T
        slack = row_norms(self.reduction.slack())
        excess = np.abs(L.apply(mixtures.reshape(2, -1))).max(axis=0) - term_sizes(L, np.tile(slack, count))
        if not (excess > 0).any():
            return None
        row = int(np.argmax(excess > 0))
        weights = L.rows(slice(row, row + 1)).dense().reshape(count, -1)
        return row, int(np.argmax(row_norms(weights @ basis) - np.abs(weights) @ slack))

    def mode(self, L: Operator, row: int, system: int) -> tuple[complex, int]:
        """The eigenvalue that the row sees in that system, and the system's state in which it is largest."""
        weights = L.rows(slice(row, row + 1)).dense().reshape(len(self.A), -1)[system, self.within]
        eigenvalue, state = self.reduction.mode(self.A[system], weights)
        return eigenvalue, int(self.within[state])


@dataclass(frozen=True, eq=False)
class Solution:
    """The filter of the systems `items` of a batch, with one entry of `gains` for each step.

    `covariance(step, prior)` is right for weights that depend on no undetectable mode. `whole` is right for all; in
    steady state there is none. `uncorrected` has, for each system, rows h for which a steady gain never changes
    the error in h x, although that mode is observable: it is on the unit circle, and no noise drives it.
    """

    items: Indices
    gains: Sequence[Gains]
    covariance: Callable[[int, bool], Covariance]
    undetectable: Unobservable | None = None
    whole: Callable[[int, bool], Covariance] | None = None
    uncorrected: Array | None = None


class Checkpointed(Generic[Item]):
    """The states of a recursion. If they are large, only some are kept, and the others are replayed."""

    def __init__(self, advance: Callable[[int, Item], Item], steps: int, entries: int) -> None:
        self._advance = advance
        self._stride = 1 if steps * entries <= KEPT_ENTRIES else isqrt(steps)
        self._kept: dict[int, Item] = {}
        self._replayed: dict[int, Item] = {}

    def record(self, step: int, state: Item) -> None:
        if step % self._stride == 0:
            self._kept[step] = state

    def __getitem__(self, step: int) -> Item:
        first = step - step % self._stride
        run = dict(self._replayed) if first in self._replayed else {first: self._kept[first]}
        for earlier in range(max(run), step):
            run[earlier + 1] = self._advance(earlier, run[earlier])
        self._replayed = run
        return run[step]


def precision_lost(step: int) -> InputError:
    return InputError(
        f"by step {step} some variances are so large that rounding swamps the filter's error",
        cure="Shorten the horizon, lower P0, or measure the modes that grow.",
    )


def term_sizes(L: Operator, std: Array) -> Array:
    """The standard deviation of each row of L x if the entries of x were independent, so that nothing cancelled."""
    squared = L.base.power(2) if sparse.issparse(L.base) else L.base**2
    sizes: Array = np.sqrt(squared @ std**2) + np.abs(L.left) @ np.sqrt(L.right**2 @ std**2)
    return sizes
