"""Measurements from pandas, matched to the agents by label.

pandas is not imported here. An object cannot be a frame or a series unless pandas is loaded already.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.tabular.cells import loose
from dpblocks.theory.arrays import Indices

if TYPE_CHECKING:
    pass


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
