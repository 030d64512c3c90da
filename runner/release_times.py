"""The time of a single measurement, read as a table's would be, so that both can share a state."""

import numpy as np

from dpblocks.graphs.data_format import DataFormat
from dpblocks.graphs.tables import Cells
from dpblocks.runner.records import Records
from dpblocks.runner.records_history import History
from dpblocks.runner.records_steps import Step
from dpblocks.runner.records_timeline import lay_out
from dpblocks.runner.records_times import read_times
from dpblocks.theory.arrays import Array
from dpblocks.theory.errors import InputError

PLAIN = DataFormat.model_validate({"time": "time", "columns": "y"})


def one_row(y: Array, time: object, data: DataFormat | None, history: History | None) -> Records:
    """A table of one row. If `data` allows gaps, the steps since the last one come before it, as missing."""
    data = data or PLAIN
    stated = (history and history.step) or data.step
    step = Step.parse(stated) if stated else None
    cells = Cells("time", ",", ("time",), np.ones(1, np.intp), [str(time).strip()])
    try:
        are_numbers = step.unit == "number" if step else bool(history and history.clock == "number")
        times = read_times(
            cells, data.dates or (history.dates if history else None), ".", numbers=are_numbers
        )
        line = lay_out(times, np.zeros(1, np.intp), len(y), data, step, history)
    except InputError as error:
        raise InputError(f"time, as a row of a table: {error.cause}", cure=error.cure) from None
    values = np.full((len(line.keys), len(y)), np.nan)
    values[line.row_steps[0]] = y
    earlier = history or History(
        agents=data.agents or (),
        clock=line.clock,
        step=None,
        first=line.keys[0],
        last=line.keys[-1],
        first_offset=line.first_offset,
    )
    news = {
        "clock": line.clock,
        "step": line.step and str(line.step),
        "last": max(line.keys[-1], earlier.last),
    }
    return Records(line.labels, line.keys, values, "time", (), earlier.model_copy(update=news))
