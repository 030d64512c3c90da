"""The columns under `data: inputs`, which give sources their live values. They are public, unlike the measurements."""

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.timeline import Timeline
from dpblocks.theory.arrays import Array


def input_columns(data: DataFormat) -> list[str]:
    """Each once, since two sources may share a column."""
    return list(dict.fromkeys(flat(data.inputs)))


def with_input_columns(data: DataFormat) -> DataFormat:
    """The format that reads them too, after the measured columns. So a column that is both is refused."""
    key = "columns" if data.columns else "measurements"
    return (
        data.model_copy(update={key: (*flat(getattr(data, key)), *input_columns(data))})
        if data.inputs
        else data
    )


def inputs_by_step(cells: Array, line: Timeline, data: DataFormat) -> tuple[dict[str, Array], list[str]]:
    """Each source's values, with axes (step, channel), from those of the rows; and a note on any steps without one."""
    names, notes = input_columns(data), []
    found = np.full((len(line.keys), len(names)), np.nan)
    for column, name in enumerate(names):
        rows = np.flatnonzero((line.row_steps >= 0) & ~np.isnan(cells[:, column]))[::-1]
        steps, values = line.row_steps[rows], cells[rows, column]
        found[steps, column] = values  # the first row's is written last
        if len(others := rows[found[steps, column] != values]):
            raise InputError(
                f"has another value in column {quote(name)} than an earlier row of the same time",
                cure="An input is public, and the same for all the agents. One row of each time may hold it alone.",
                place=line.grid.times.cells.place(others[-1]),
            )
        if empty := int(np.isnan(found[:, column]).sum()):
            notes.append(
                f"Column {quote(name)} has no value at {empty:,} step(s). There the scenario's is used."
            )
    return {source: found[:, [names.index(one) for one in own]] for source, own in data.inputs.items()}, notes
