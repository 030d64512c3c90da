"""Contribution bounding: chooses the rows of each person that count, in a table with one row for each event.

A person's rows are taken in order of time until the limits are reached. The choice depends on that person's rows
alone, so removing a person changes nobody else's contribution, and on no later row, so a daily job can make it.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.csv_table import Cells
from dpblocks.tabular.data_format import Limits
from dpblocks.theory.arrays import Array, Indices, Mask

Persons: TypeAlias = NDArray[np.uint64]

ROWS_USED = np.dtype([("person", "<u8"), ("rows", "<u4")])


def read_persons(cells: Cells) -> Persons:
    """A 64-bit hash of each id. The chance that someone shares theirs with any of ten million others is 5e-13.

    A spreadsheet may turn 007 into 7, and pandas 7 into 7.0, so these are one person. Case matters.
    """
    if "" in cells.texts:
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        cure = "Give every row its person, or leave such rows out with 'exclude' under 'data'."
        raise InputError(cause, cure=cure, place=cells.place(cells.texts.index("")))
    digests = [
        blake2b(text.removesuffix(".0").lstrip("0").encode(errors="replace"), digest_size=8).digest()
        for text in cells.texts
    ]
    return np.frombuffer(b"".join(digests), dtype="<u8")


def within_limits(
    persons: Persons, steps: Indices, tie_breaks: Sequence[Array | Indices], limits: Limits, used: bytes
) -> tuple[Indices, bytes]:
    """The rows that count, and `used` with them added. `used` has the rows that counted in earlier tables.

    A person's rows in one step are ranked by the `tie_breaks`, so that the order of the file does not matter.
    """
    earlier = np.frombuffer(used, ROWS_USED)
    rows = np.lexsort((*tie_breaks[::-1], steps, persons))
    rows = rows[_ranks(_changes(persons[rows]) | _changes(steps[rows])) < limits.per_step]
    persons = persons[rows]
    counts = _ranks(_changes(persons)) + 1
    if len(earlier):
        nearest = earlier[np.minimum(np.searchsorted(earlier["person"], persons), len(earlier) - 1)]
        counts += np.where(nearest["person"] == persons, nearest["rows"], 0)
    kept = counts <= limits.rows
    return rows[kept], _merged(earlier, persons[kept], counts[kept])


def _changes(values: Persons | Indices) -> Mask:
    """True where a run of equal values begins."""
    changes = np.ones(len(values), dtype=bool)
    changes[1:] = values[1:] != values[:-1]
    return changes


def _ranks(begins: Mask) -> Indices:
    """Each entry's position in its run, from 0."""
    positions = np.arange(len(begins))
    positions -= np.maximum.accumulate(np.where(begins, positions, 0))
    return positions


def _merged(earlier: NDArray[np.void], persons: Persons, counts: Indices) -> bytes:
    """Each person's last count, in the order of the hashes."""
    lasts = np.roll(_changes(persons), -1)
    used = np.empty(np.count_nonzero(lasts), ROWS_USED)
    used["person"], used["rows"] = persons[lasts], counts[lasts]
    if len(earlier):
        used = np.concatenate([used, earlier])
        used = used[np.argsort(used["person"], kind="stable")]
        used = used[_changes(used["person"])]
    return used.tobytes()
