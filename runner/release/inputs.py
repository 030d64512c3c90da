"""What a release is given: a table, or one measurement with its time. Both become `Records`, and can share a state."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dpblocks.base.errors import InputError, quote
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.runner.release.missing_data import Adapter
from dpblocks.tabular.csv_table import Cells
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import Interval
from dpblocks.tabular.records.reader import Records, place_in_time, read_records
from dpblocks.tabular.records.timeline import SET_STEP
from dpblocks.theory.arrays import Array, Indices

SET_INTERVAL = "Give the Release an interval, such as '1 day', '15 min' or 1."
PLAIN = DataFormat.model_validate({"time": "time", "columns": "y"})


def time_format(data: DataFormat | None, interval: str | float | None) -> DataFormat:
    """How to read the times of single measurements."""
    data = data or PLAIN
    stated = data.step if interval is None else str(interval)
    if stated is not None and Interval.parse(stated) is None:
        raise InputError(f"{quote(stated)} is not a step", cure=SET_INTERVAL)
    return data.model_copy(update={"step": stated})


def one_row(y: Array, time: object, data: DataFormat, history: History | None) -> Records:
    """A table of one row. If `data` allows gaps, the steps since the last one come before it, as missing."""
    cells = Cells("time", ",", ("time",), np.ones(1, np.intp), [str(time).strip()])
    try:
        line, after = place_in_time(
            cells, np.zeros(1, np.intp), len(y), data.model_copy(update={"decimal": "."}), history
        )
    except InputError as error:
        raise InputError(
            f"time, as a row of a table: {error.cause}", cure=error.cure.replace(SET_STEP, SET_INTERVAL)
        ) from None
    values = np.full((len(line.keys), len(y)), np.nan)
    values[line.row_steps[0]] = y
    return Records(line.labels, line.keys, values, "time", (), after)


def measurement(y: ArrayLike, widths: Indices) -> Array:
    """One step's y as a vector, given each agent's number of channels."""
    try:
        values = None if np.iscomplexobj(y) else np.ma.filled(np.ma.asarray(y, dtype=np.float64), np.nan)
    except (TypeError, ValueError, OverflowError):  # their messages quote the value
        values = None
    if values is None or np.isinf(values).any():
        raise InputError("y must hold finite real numbers, with NaN or None for one that is missing")
    by_agent = values.ndim == 2 and len(values) == len(widths) and (widths == values.shape[1]).all()
    if values.size != widths.sum() or not (values.ndim < 2 or by_agent):
        raise InputError(
            f"y has shape {values.shape}, but the agents have {widths.sum():,} channel(s) in all"
        )
    return np.array(values).ravel()


def records_for(
    scenario: Scenario, adapter: Adapter, path: str | PathLike[str], history: History | None = None
) -> Records:
    """A table, with a channel for each of a topology's measurements. A bundled scenario's own is found by name."""
    place = adapter.half.wiring.place("data")
    if scenario.data is None:
        cure = "Add 'data: {time: ..., agent: ..., measurements: [...]}', or 'data: {time: ..., columns: [...]}'."
        raise InputError("the scenario does not say how to read a table", cure=cure, place=place)
    example = bundled().get(scenario.source)
    if example and not Path(path).exists() and Path(path) == Path(example.stem + ".csv"):
        path = example.with_suffix(".csv")
    return read_records(path, scenario.data, adapter.roster, place, history)


def require_apart(written: Sequence[Path], read: Sequence[Path]) -> None:
    """No output may take the place of an input, or of another output."""
    for index, path in enumerate(written):
        for other in (*written[:index], *read):
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError(f"writing {path} would replace {other}", cure="Choose another name.")
