"""Joins a table to the last steps of the tables before it, for `settles` and `cumulative` under `data`.

Under `settles: k` the release's last k steps are unsettled: a later table may correct them. Under `cumulative` an
increment needs the total before it. So a history keeps the cells of those steps, which are private. Which steps
become final follows from the times alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import Ticks
from dpblocks.theory.arrays import Array


class Latest(NamedTuple):
    """The latest `cells` of the table's steps and the history's recent ones."""

    keys: Ticks
    cells: Array


def unsettled(history: History | None, data: DataFormat) -> tuple[int, ...]:
    """The keys of the steps that are provisional so far."""
    return history.recent[-data.settles :] if history and data.settles else ()


def settling(keys: Sequence[int], history: History | None, data: DataFormat) -> tuple[int, ...]:
    """The keys of the steps that become final, if the next table has these."""
    return (*unsettled(history, data), *_new(keys, history))[: -data.settles] if data.settles else ()


def latest(keys: Sequence[int], cells: Array, history: History | None) -> Latest:
    """The table replaces each recent cell for which it has a value. One that it lacks keeps its earlier value."""
    if not (history and history.recent):
        return Latest(np.array(keys), cells)
    every = np.union1d(keys, history.recent)
    joined = np.full((len(every), cells.shape[1]), np.nan)
    joined[np.searchsorted(every, keys)] = cells
    recent = np.searchsorted(every, history.recent)
    earlier = np.frombuffer(history.recent_cells, "<f8").reshape(len(recent), -1)
    joined[recent] = np.where(np.isnan(joined[recent]), earlier, joined[recent])
    return Latest(every, joined)


def remembered(found: Latest, history: History | None, data: DataFormat) -> dict[str, object]:
    """The fields of the history that the next table needs."""
    if not (count := data.settles + data.cumulative):
        return {}
    recent = (*(history.recent if history else ()), *_new(found.keys.tolist(), history))[-count:]
    cells = found.cells[np.searchsorted(found.keys, recent)]
    return {"recent": recent, "recent_cells": cells.astype("<f8").tobytes()}


def increments(totals: Array, slots: Ticks) -> Array:
    """Each total less that of the step just before it. NaN if either is missing."""
    found = np.full_like(totals, np.nan)
    with np.errstate(over="ignore"):  # the mechanism refuses what is not finite
        found[1:] = np.where(np.diff(slots)[:, None] == 1, np.diff(totals, axis=0), np.nan)
    return found


def _new(keys: Sequence[int], history: History | None) -> Sequence[int]:
    return [key for key in keys if key > history.last] if history else keys
