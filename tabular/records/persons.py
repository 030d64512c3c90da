"""Contribution bounding: chooses the rows of each person that count, in a table with one row for each event.

A person's rows are taken in order of time until the limits are reached. The choice depends on that person's rows
alone, so removing a person changes nobody else's contribution, and on no later row, so a daily job can make it.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.errors import DpblocksError, InputError, quote
from dpblocks.tabular.cell_values import former_spellings
from dpblocks.tabular.cells import TYPED, Cells
from dpblocks.tabular.data_format import Limits
from dpblocks.tabular.records.codes import require_all_digits
from dpblocks.theory.arrays import Array, Indices, Mask

Persons: TypeAlias = NDArray[np.uint64]

ROWS_USED = np.dtype([("person", "<u8"), ("rows", "<u4")])
KNOWN_HASH = 895381408538795352  # of "dpblocks". A state keeps hashes, so they must never change.


def read_persons(cells: Cells, old: bytes) -> Persons:
    """A 64-bit SipHash of each id. The chance that someone shares theirs with any of ten million others is 5e-13.

    A spreadsheet may turn 007 into 7, and pandas 7 into 7.0, so these are one person. Case matters.
    `old` has the rows used in a release that an earlier version began. A person whom it knows by another spelling
    keeps that hash, and so does not get their limits a second time.
    """
    require_all_digits(cells)
    if not all(cells.texts):
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        cure = "Give every row its person, or leave such rows out with 'exclude' under 'data'."
        raise InputError(cause, cure=cure, place=cells.place(cells.texts.index("")))
    persons = _hashes(cells.texts)
    if old and cells.separator == TYPED:
        pairs = [(row, text) for row, cell in enumerate(cells.texts) for text in former_spellings(cell)]
        rows, former = np.array([row for row, _ in pairs], np.intp), _hashes([text for _, text in pairs])
        known = np.frombuffer(old, ROWS_USED)["person"]
        is_known = known[np.minimum(np.searchsorted(known, former), len(known) - 1)] == former
        persons[rows[is_known]] = former[is_known]
    return persons


def _hashes(ids: list[str]) -> Persons:
    from pandas.util import hash_array

    joined = "\n".join(["", *ids, ""])
    if "\n0" in joined or ".0\n" in joined:
        ids = [text.removesuffix(".0").lstrip("0") for text in ids]
    hashes: Persons = hash_array(np.array(["dpblocks", *ids], dtype=object), categorize=False)
    if hashes[0] != KNOWN_HASH:
        raise DpblocksError("this version of pandas hashes text in a new way", cure="Upgrade dpblocks.")
    return hashes[1:]


def within_limits(
    persons: Persons,
    steps: Indices,
    tie_breaks: Callable[[Indices], Sequence[Array | Indices]],
    limits: Limits,
    used: bytes,
) -> tuple[Indices, bytes]:
    """The rows that count, and `used` with them added. `used` has the rows that counted in earlier tables.

    Where only some of a person's rows in one step count, they are ranked by their `tie_breaks`, so that the order
    of the file does not matter.
    """
    rows = _by_person_and_step(persons, steps)
    persons = persons[rows]
    begins = _changes(persons) | _changes(steps[rows])
    kept = np.flatnonzero(_ranks(begins) < limits.per_step)
    persons, earlier = persons[kept], np.frombuffer(used, ROWS_USED)
    counts = _ranks(_changes(persons)) + 1
    if len(earlier):
        nearest = earlier[np.minimum(np.searchsorted(earlier["person"], persons), len(earlier) - 1)]
        counts += np.where(nearest["person"] == persons, nearest["rows"], 0)
    within = counts <= limits.rows
    kept, used = kept[within], _merged(earlier, persons[within], counts[within])
    del persons, counts
    runs = np.cumsum(begins) - 1
    sizes, taken = np.bincount(runs), np.bincount(runs[kept], minlength=np.count_nonzero(begins))
    tied = np.flatnonzero(((taken > 0) & (taken < sizes))[runs])
    rows[tied] = rows[tied][np.lexsort((*tie_breaks(rows[tied])[::-1], runs[tied]))]
    return rows[kept], used


def _by_person_and_step(persons: Persons, steps: Indices) -> Indices:
    """An order of the rows. Two sorts of one key are much quicker than `lexsort`."""
    rows = np.argsort(persons)
    keys = np.cumsum(_changes(persons[rows]), dtype=np.intp)
    keys *= int(steps.max(initial=0)) + 1
    keys += steps[rows]
    return rows[np.argsort(keys, kind="stable")]  # which is quick on keys that are nearly in order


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
