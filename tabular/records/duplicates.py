"""Resolves several rows for one agent and step into one, as `duplicates` under `data` says."""

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.agent_codes import Assignment, is_word
from dpblocks.tabular.records.grid import SET_ZONE
from dpblocks.tabular.records.timeline import Timeline
from dpblocks.theory.arrays import Array, Indices


def one_row_each(
    rows: Indices, values: Array, cells: Cells, line: Timeline, who: Assignment, data: DataFormat
) -> tuple[Indices, Array]:
    """Of these rows, one for each agent and step that has any, and its values."""
    if data.duplicates == "refuse":
        rows = _without_empty_repeats(rows, values, line.row_steps * len(who.codes) + who.row_agents)
    slots = line.row_steps[rows] * len(who.codes) + who.row_agents[rows]
    order = np.argsort(slots, kind="stable")
    firsts = np.flatnonzero(np.diff(slots[order], prepend=-1))
    kept = order[
        np.append(firsts[1:], len(order))[: len(firsts)] - 1 if data.duplicates == "last" else firsts
    ]
    if len(kept) == len(order) or data.duplicates in ("first", "last"):
        return rows[kept], values[rows[kept]]
    if data.duplicates == "refuse":
        raise _duplicate_error(rows, slots, np.delete(np.arange(len(order)), kept), cells, line, who, data)
    values = values[rows[order]]
    with np.errstate(all="ignore"):
        if data.duplicates == "sum":  # a sum that lacks a part is missing
            merged = np.add.reduceat(values, firsts)
        else:
            merged = np.add.reduceat(np.nan_to_num(values), firsts)
            merged /= np.add.reduceat(~np.isnan(values), firsts, dtype=np.intp)
    if np.isinf(merged).any():
        place = cells.place(rows[kept[np.isinf(merged).any(axis=1).argmax()]])
        raise InputError("this row and its duplicates add up to too large a number", place=place)
    return rows[kept], merged


def _without_empty_repeats(rows: Indices, values: Array, slots: Indices) -> Indices:
    """A row with no value says nothing against another row for the same agent and step."""
    blank = np.isnan(values[rows]).all(axis=1)
    return rows[~(blank & np.isin(slots[rows], slots[rows[~blank]]))] if blank.any() else rows


def _duplicate_error(
    rows: Indices,
    slots: Indices,
    repeats: Indices,
    cells: Cells,
    line: Timeline,
    who: Assignment,
    data: DataFormat,
) -> InputError:
    step, agent = divmod(int(slots[repeats[0]]), len(who.codes))
    what = f"time {line.labels[step]}" if line.credible else "one time"
    if data.agent:
        # Where many rows repeat, a column of numbers may not be one of codes at all.
        safe = not who.from_table or is_word(who.codes[agent]) or len(repeats) <= max(len(slots) // 10, 1)
        what = f"agent {quote(who.codes[agent])} at {what}" if safe else f"one agent at {what}"
    cure = "Remove one, choose rows with 'where', or set 'duplicates' under 'data': first, last, mean or sum."
    if line.history.clock == "local" and line.step and line.step.unit == "time":
        cure += f"\n{SET_ZONE}"
    first = cells.lines[rows[(slots == slots[repeats[0]]).argmax()]]
    more = f"; there are {len(repeats):,} duplicates in all" if len(repeats) > 1 else ""
    place = cells.place(rows[repeats[0]])
    return InputError(f"is a duplicate of line {first}, for {what}{more}", cure=cure, place=place)
