"""What a release is given: a table, or one measurement with its time. Both become `Records`, and can share a state."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.runner.records.live_inputs import source_widths
from dpblocks.runner.release import frames
from dpblocks.tabular.cells import Cells
from dpblocks.tabular.containers import Source
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.agent_codes import model_names
from dpblocks.tabular.records.block_order import in_model_order, joined_roster
from dpblocks.tabular.records.grid import SET_STEP
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.interval import Interval
from dpblocks.tabular.records.reader import Records, place_in_time, read_records, records_of
from dpblocks.theory.arrays import Array, Indices, starts

SET_INTERVAL = "Give the Release an interval, such as '1 day', '15 min' or 1."
PLAIN = DataFormat.model_validate({"time": "time", "columns": "y"})


def time_format(data: DataFormat | None, interval: str | float | None) -> DataFormat:
    """How to read the times of single measurements."""
    data = data or PLAIN
    stated = data.step if interval is None else str(interval)
    if stated is not None and Interval.parse(stated) is None:
        raise InputError(f"{quote(stated)} is not a step", cure=SET_INTERVAL)
    return data.model_copy(update={"step": stated})


def one_row(
    y: Array,
    inputs: Mapping[str, Array],
    time: object,
    data: DataFormat,
    agents: Labels,
    history: History | None,
) -> Records:
    """A table of one row. If `data` allows gaps, the steps since the last one come before it, empty."""
    cells = Cells("time", ",", ("time",), np.ones(1, np.intp), [str(time).strip()])
    try:
        line = place_in_time(
            cells, np.zeros(1, np.intp), len(y), data.model_copy(update={"decimal": "."}), history
        )
    except InputError as error:
        raise InputError(
            f"time, as a row of a table: {error.cause}", cure=error.cure.replace(SET_STEP, SET_INTERVAL)
        ) from None
    values = np.full((len(line.keys), len(y)), np.nan if data.absent is None else 0.0)
    if history:  # it says nothing of the other steps that are published
        values[: bisect(line.keys, history.last)] = np.nan
    values[line.row_steps[0]] = y
    is_own = np.arange(len(values))[:, None] == line.row_steps[0]
    live = {name: np.where(is_own, one, np.nan) for name, one in inputs.items()}
    return replace(records_of(line, values, agents.roster, agents.codes), inputs=live)


def live_values(inputs: Mapping[str, Any] | None, plan: Plan, data: DataFormat | None) -> dict[str, Array]:
    """One step's values of some sources, each with axes (1, channel)."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        raise InputError("'inputs' must map the names of source blocks to their values")
    if inputs and data and data.settles:
        raise InputError("'inputs' does not go with 'settles' under 'data'")
    found = {}
    for name, width in source_widths(plan.program, inputs).items():
        value = _numbers(inputs[name])
        if value is None or value.size != width or not np.isfinite(value).all():
            cure = "Leave it out to use the scenario's value."
            raise InputError(f"the input '{name}' needs {width:,} finite number(s)", cure=cure)
        found[name] = value.reshape(1, width)
    return found


def _numbers(given: Any) -> Array | None:
    """A copy as floats, with NaN for any that is masked or None. None if they are not all real numbers."""
    try:
        if np.iscomplexobj(given):
            return None
        is_plain = type(given) is np.ndarray  # masks are slow
        return np.array(given if is_plain else np.ma.filled(np.ma.asarray(given, float), np.nan), np.float64)
    except (TypeError, ValueError, OverflowError):  # their messages quote the value
        return None


def measurement(y: Any, widths: Indices) -> Array:
    """One step's y as a vector, by position, given each agent's number of channels."""
    values = _numbers(frames.as_array(y) if frames.is_series(y) or frames.is_frame(y) else y)
    if values is None or np.isinf(values).any():
        raise InputError("y must hold finite real numbers, with NaN or None for one that is missing")
    by_agent = values.ndim == 2 and len(values) == len(widths) and (widths == values.shape[1]).all()
    if values.size != widths.sum() or not (values.ndim < 2 or by_agent):
        raise InputError(
            f"y has shape {values.shape}, but the agents have {widths.sum():,} channel(s) in all"
        )
    return values.ravel()


class Labels:
    """The names by which a pandas series or frame is matched to the agents, or to the channels of y.

    They are the `columns` or `agents` under `data`, else the codes of an `earlier` table or series, else the agents'
    own names.
    """

    def __init__(self, data: DataFormat | None, plan: Plan, earlier: Sequence[str] | None) -> None:
        roster, self._data = joined_roster(plan.rosters), data and in_model_order(data, plan.rosters, None)
        self.roster, self._widths = roster, roster.population.measurements
        stated = self._data and flat(self._data.columns or self._data.agents)
        self._names = tuple(stated or earlier or model_names(roster) or ())
        # "homes 1", "homes 2", ... are made up from a group's name, so a table need not use them.
        groups = zip(roster.names, roster.counts, strict=True)
        self._bind = bool(stated or earlier) or all(isinstance(name, tuple) or n == 1 for name, n in groups)

    @property
    def codes(self) -> tuple[str, ...]:
        """One for each agent, if they have any. A wide table's agent is known by its first column."""
        is_by_channel = len(self._names) > len(self._widths)
        return tuple(self._names[at] for at in starts(self._widths)) if is_by_channel else self._names

    def apply_to(self, labels: Any) -> bool:
        """Whether these labels are to be matched. If not, the values go by position."""
        if not (self._names and frames.is_labelled(labels)) or len(set(self._names)) < len(self._names):
            return False
        return self._bind or self.are_among(labels)

    def are_among(self, labels: Any) -> bool:
        return frames.is_labelled(labels) and bool((frames.positions(labels, self._names) >= 0).any())

    def has_times(self, frame: Any) -> bool:
        return self._has_time_column(frame) or frames.is_labelled(frame.index)

    def has_row_for_each_agent(self, frame: Any) -> bool:
        """Whether a frame is one step's y, as opposed to a table with the times down its rows."""
        if self._has_time_column(frame) or self.are_among(frame.columns):
            return False
        return self.are_among(frame.index) or frame.shape == (len(self._widths), self._widths.max())

    def in_order(self, values: Any, axis: int = 0) -> Any:
        """A series, or a frame's rows or columns, in the order of the model."""
        count = self._widths.sum() if frames.is_series(values) or axis else len(self._widths)
        if not self.apply_to(values.axes[axis]) or len(self._names) != count:
            return values
        data = self._data
        drop = data is not None and (data.columns is not None or data.unknown_agents == "drop")
        return frames.aligned(values, self._names, axis, drop_unknown=drop)

    def as_wide_table(self, frame: Any) -> tuple[Any, DataFormat] | None:
        """A frame that `data` does not describe, with times as its index and a column for each agent."""
        data = self._data
        if data and (
            data.person or not data.agent or (frames.positions(_headers(frame), [data.agent]) >= 0).any()
        ):
            return None
        if data and not self.are_among(frame.columns):
            return None
        frame = self.in_order(frame, axis=1).rename_axis(frame.index.name or "time")
        frame = frame.set_axis(list(map(str, frame.columns)), axis=1)
        wide = {"time": (str(frame.index.name),), "columns": tuple(frame.columns)}
        long: dict[str, Any] = {
            "agent": None,
            "agents": None,
            "measurements": None,
            "where": {},
            "exclude": {},
        }
        return frame, (data or PLAIN).model_copy(update=wide | long)

    def _has_time_column(self, frame: Any) -> bool:
        return self._data is not None and bool(
            (frames.positions(_headers(frame), self._data.time) >= 0).any()
        )


def _headers(frame: Any) -> list[object]:
    return [*frame.index.names, *frame.columns]


def records_for(
    scenario: Scenario,
    plan: Plan,
    source: Source,
    history: History | None = None,
    interval: str | None = None,
) -> Records:
    """A file or a frame, with a channel for each of a topology's measurements.

    A bundled scenario's own table is found by name. `interval` is the step, if the scenario has no `data`.
    """
    place, data = plan.wiring.place("data"), scenario.data
    source = frames.as_frame(source)
    if frames.is_frame(source):
        source, data = Labels(data, plan, history.agents if history else None).as_wide_table(source) or (
            source,
            data,
        )
    if data is None:
        cure = "Add 'data: {time: ..., agent: ..., measurements: [...]}', or 'data: {time: ..., columns: [...]}'."
        raise InputError("the scenario does not say how to read a table", cure=cure, place=place)
    require_input_columns(data, plan)
    example = bundled().get(scenario.source)
    if example and isinstance(source, str | PathLike):
        is_own = not Path(source).exists() and Path(source) == Path(example.stem + ".csv")
        source = example.with_suffix(".csv") if is_own else source
    if scenario.data is None:
        data = data.model_copy(update={"step": interval})
    return read_records(source, data, plan.rosters, place, history)


def require_input_columns(data: DataFormat, plan: Plan) -> None:
    """Refuse `data: inputs` unless it has a column for each channel of some sources."""
    place = plan.wiring.place("data")
    for name, width in source_widths(plan.program, data.inputs, place).items():
        if len(data.inputs[name]) != width:
            cause = f"'data: inputs' lists {len(data.inputs[name]):,} column(s), but '{name}' has {width:,} channel(s)"
            raise InputError(cause, place=place)


def require_apart(written: Sequence[Path], read: Sequence[Path]) -> None:
    """No output may take the place of an input, or of another output."""
    for index, path in enumerate(written):
        for other in (*written[:index], *read):
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError(f"writing {path} would replace {other}", cure="Choose another name.")
