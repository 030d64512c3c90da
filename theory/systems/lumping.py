"""Exact lumping: replaces states that a system treats alike, such as those of identical agents, by their sum.

If the outputs, and the sums' own next values, depend on the states only through the sums over some classes,
then the sums are a smaller state with exactly the same outputs. The classes are found by partition refinement:
they are split until random probes tell no two members apart, and are then checked entry by entry.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.linalg.operators import Base, Operator, System

FEWEST_TO_LUMP = 32  # below this, nothing is gained
MOST_SPLITS = 50


def lumped(systems: Sequence[System]) -> tuple[Sequence[System], Operator | None]:
    """The systems in terms of the sums, and the map from states to sums; or themselves and None."""
    size = systems[0].A.shape[1]
    if size < FEWEST_TO_LUMP:
        return systems, None
    updates = [sparse.csr_array(system.A.base) for system in systems]
    readers = [sparse.csr_array(m) for s in systems for m in (s.C.base, s.C.right, s.A.right) if m.shape[0]]
    labels = _classes(updates, readers, size)
    if labels is None:
        return systems, None
    sums = sparse.csr_array((np.ones(size), (labels, np.arange(size))))
    first = sums.indices[sums.indptr[:-1]]
    for matrix in (*readers, *(sums @ update for update in updates)):
        if (matrix != matrix[:, first][:, labels]).nnz:
            return systems, None

    def summed(operator: Operator) -> Operator:
        return Operator.of(sums @ operator.base, _totals(sums, operator.left), operator.right)

    smaller = [System(summed(s.A.columns(first)), summed(s.B), s.C.columns(first), s.D) for s in systems]
    return smaller, Operator.of(sums)


def _totals(sums: Base, matrix: Array) -> Array:
    # Pairwise sums: adding a million terms in turn would spoil the cancellation of unobservable modes.
    totals: Array = np.add.reduceat(np.ascontiguousarray(matrix[sums.indices].T), sums.indptr[:-1], axis=1).T
    return totals


def _classes(updates: Sequence[Base], readers: Sequence[Base], size: int) -> Indices | None:
    """A label for each state, or None if the classes would not halve the state."""
    rng = np.random.default_rng(0)
    probe = sum((rng.uniform(1, 2, reader.shape[0]) @ reader for reader in readers), np.zeros(size))
    labels, count = np.zeros(size, dtype=np.intp), 0
    for _ in range(MOST_SPLITS):
        values, found = np.unique(probe, return_inverse=True)
        keys, labels = np.unique(labels * len(values) + found, return_inverse=True)
        if 2 * len(keys) > size:
            return None
        if len(keys) == count:
            return labels
        count = len(keys)
        probe = sum((rng.uniform(1, 2, count)[labels] @ update for update in updates), np.zeros(size))
    return None
