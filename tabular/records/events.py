"""Adds up a table with one row for each event into y, within the limits on each person.

The steps are laid out from the `data` section before any row is looked at. The rows are then read in batches, and
only a few numbers are kept of each.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.agent_codes import Assignment
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.parsing import Parsed
from dpblocks.tabular.records.persons import within_limits
from dpblocks.tabular.records.timeline import Timeline, grid_for, lay_out
from dpblocks.theory.arrays import Array, Indices, starts


def read_events(
    batches: Iterable[Parsed], data: DataFormat, sizes: Indices, history: History | None
) -> tuple[Timeline, Assignment, Array]:
    """The steps, the agents and y. Events at steps that are already published counted then, or never will."""
    assert data.limits is not None
    width = len(data.measurements or ())
    event = np.dtype(
        [("person", "u8"), ("instant", "i8"), ("step", "i4"), ("agent", "i4"), ("values", "f8", (width,))]
    )
    line, packed = None, bytearray()  # which grows in place, with no second copy
    for batch in batches:
        if line is None:
            none = np.zeros(0, np.intp)
            empty = replace(batch.times, wall=none, offsets=none)
            line, who = lay_out(empty, none, none > 0, int(sizes.sum()), data, history), batch.who
            published = np.searchsorted(line.keys, history.last, side="right") if history else 0
        grid = grid_for(batch.times, batch.who.row_agents, batch.blank, data, history)
        steps = grid.row_slots - (grid.declared[0] or 0)
        own = np.empty(len(steps), event)
        own["person"], own["instant"], own["agent"] = batch.persons, grid.times.instants, batch.who.row_agents
        own["step"] = steps
        if data.limits.value:
            own["values"] = np.clip(batch.values, *data.limits.value)
        packed += own[grid.kept & ~batch.blank & (steps >= published)].tobytes()
    assert line is not None
    events = np.frombuffer(packed, event)

    def tie_breaks(tied: Indices) -> list[Array | Indices]:
        return [events["instant"][tied], events["agent"][tied], *events["values"][tied].T]

    used = history.persons if history else b""
    kept, used = within_limits(events["person"], events["step"], tie_breaks, data.limits, used)
    values = events["values"][kept] if width else np.ones((len(kept), 1))
    y = added_up(events["step"][kept], events["agent"][kept], values, len(line.keys), sizes)
    return replace(line, history=line.history.model_copy(update={"persons": used})), who, y


def added_up(steps: Indices, agents: Indices, values: Array, count: int, sizes: Indices) -> Array:
    """The sum of the events' values for each of `count` steps and each channel. `sizes` are the agents' channels.

    An empty cell adds nothing, so that no row can make a step missing.
    """
    width = int(sizes.sum())
    firsts = steps.astype(np.intp) * width + starts(sizes)[agents]
    y = np.zeros(count * width)
    for column, own in enumerate(values.T):
        used = ~np.isnan(own) & (column < sizes[agents])
        y += np.bincount(firsts[used] + column, own[used], len(y))
    if not np.isfinite(y).all():
        raise InputError("the rows of the table add up to too large a number")
    return y.reshape(-1, width)
