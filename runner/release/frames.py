"""Measurements from pandas, matched to the agents by label; and results on a frame's own kind of index.

pandas is not imported here. An object cannot be a frame or a series unless pandas is loaded already.
"""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.runner.release.columns import Published
from dpblocks.tabular.cells import loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.table import Wanted
from dpblocks.tabular.typed_table import frame_columns
from dpblocks.theory.arrays import Indices


def is_frame(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_series(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def is_labelled(index: Any) -> bool:
    """False for the index 0, 1, 2, ... that pandas gives by default, which names no agents."""
    return not (isinstance(index, sys.modules["pandas"].RangeIndex) and (index.start, index.step) == (0, 1))


def positions(labels: Sequence[object], known: Sequence[str]) -> Indices:
    """Each label's position among the known names, or -1. Case and spacing count only where they must."""
    exact, near = {name: at for at, name in enumerate(known)}, dict[str, int]()
    for at, name in enumerate(known):
        near[loose(name)] = -1 if loose(name) in near else at
    texts = [str(label) for label in labels]
    return np.array([exact[text] if text in exact else near.get(loose(text), -1) for text in texts], np.intp)


def aligned(values: Any, known: Sequence[str], axis: int = 0, *, drop_unknown: bool) -> Any:
    """A series, or a frame's rows or columns, in the order of the known names. One that it lacks is missing."""
    found = positions(values.axes[axis], known)
    if (found < 0).all() or ((found < 0).any() and not drop_unknown):
        label = str(values.axes[axis][found.argmin()]) if len(found) else ""
        cure = f"{suggest(label, known[:1000])} To go by position, call step with an array."
        raise InputError(f"the label {quote(label)} is no agent's", cure=cure)
    kept = found[found >= 0]
    if len(set(kept.tolist())) < len(kept):
        raise InputError(f"there are two labels for {quote(known[int(np.bincount(kept).argmax())])}")
    chosen = values.take(np.flatnonzero(found >= 0), axis=axis).set_axis(kept, axis=axis)
    return chosen.reindex(range(len(known)), axis=axis).set_axis(list(known), axis=axis)


def as_frame(value: Any) -> Any:
    """A series as a frame of one column; anything else as it is."""
    return value.to_frame() if is_series(value) else value


def at_time(frame: Any, time: object) -> Any:
    if len(frame) != 1:
        raise InputError("a frame of several rows holds its own times", cure="Leave 'time' out.")
    return frame.set_axis([time]).rename_axis(frame.index.name)


def as_array(values: Any) -> Any:
    """With NaN for each of pandas' marks of a missing value."""
    return values.astype(object).where(values.notna(), np.nan).to_numpy()


def like_source(found: Published, source: Any, data: DataFormat | None) -> Any:
    """The result of a file as it is, and that of a frame as a frame, on the kind of times that the frame has.

    Where rows are private, one of them could change a column's type, so only `timezone` counts.
    """
    if not is_frame(source := as_frame(source)):
        return found
    result, zone = found.to_frame(), data.timezone if data else None
    with suppress(ValueError):  # the values are charged by now, so they must go out on some index
        if not (data and data.hides_rows):
            result.index = _own_index(result.index, found.times, source, has_zone=zone is not None)
        elif zone and getattr(result.index, "tz", None):
            result.index = result.index.tz_convert(zone)
    return result


def _own_index(index: Any, labels: Sequence[str], frame: Any, has_zone: bool) -> Any:
    """The steps as periods, in a zone, or as a year and a week, if that is how the frame holds its times."""
    import pandas as pd

    names = list(frame.index.names)
    if " ".join(map(str, names)) == index.name and len(names) == 2 and all("-W" in one for one in labels):
        return pd.MultiIndex.from_tuples([tuple(map(int, one.split("-W"))) for one in labels], names=names)
    header, columns = frame_columns(frame, Wanted([index.name]))
    (at,) = positions([index.name], header)
    dtype = columns[at].dtype if at >= 0 else None
    if isinstance(dtype, pd.PeriodDtype):
        return _periods(index, dtype)
    if not (isinstance(dtype, pd.DatetimeTZDtype) and isinstance(index, pd.DatetimeIndex)):
        return index
    wall = pd.to_datetime([re.sub(r"Z|[-+]\d\d:\d\d$", "", one) for one in labels], format="ISO8601")
    local = wall.tz_localize(dtype.tz, np.ones(len(wall), bool), "shift_forward").rename(index.name)
    if index.tz is None:  # days or months
        return index if has_zone else local
    index = index.tz_convert(dtype.tz)
    # A day with no rows is labelled with the offset of the day before, which a change of the clocks makes wrong.
    is_daily = not has_zone and wall.is_unique and len(set(wall.time)) == 1
    return index.where(index.tz_localize(None) == wall, local) if is_daily else index


def _periods(index: Any, dtype: Any) -> Any:
    """Years and quarters are read by their names, so that a fiscal one keeps its name."""
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex):
        is_yearly = dtype.name.startswith("period[Y")
        return pd.PeriodIndex(index.astype(str), dtype=dtype) if is_yearly else index
    periods = index.to_period("Q" if dtype.name.startswith("period[Q") else dtype.freq)
    if not periods.start_time.equals(index):  # the steps are not the frame's periods
        return index
    return periods if periods.dtype == dtype else pd.PeriodIndex(periods.astype(str), dtype=dtype)
