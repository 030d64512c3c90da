"""The published table: each column's header, and its values after the floor, the rounding and the interval."""

from __future__ import annotations

import csv
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from dpblocks.base.csv_text import escape_formulas
from dpblocks.base.errors import InputError, quote
from dpblocks.base.notes import warn_of
from dpblocks.blocks.block import NOISE
from dpblocks.blocks.library.aggregator import Reconcile
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.compile.plan import Plan
from dpblocks.runner.engine.subprogram import static_forms
from dpblocks.runner.records.intervals import has_derived, input_filters
from dpblocks.runner.records.ratios import Spread
from dpblocks.runner.release.subtotals import Rounding, Total, find_sums, rounded
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.operators import Operator

if TYPE_CHECKING:
    import pandas as pd

LOW, HIGH, REPORTED, FILLED = "_low", "_high", "_reported", "_filled"
STATUS = "status"


class Finished(NamedTuple):
    """The published values and the ends of their intervals, with the channels of all Publish blocks side by side.

    Then come the numbers of agents that were measured, and filled in. These are NaN where they were not kept.
    """

    values: Array
    low: Array
    high: Array
    reported: Array
    filled: Array


class Column(NamedTuple):
    """A column of the table is this `channel` of `Published.signals[signal]`."""

    header: str
    signal: str
    channel: int
    decimals: int | None


@dataclass(frozen=True)
class Published:
    """`signals` has each Publish block's values, with axes (time, channel). The last `new` times had not been out.

    A block NAME with an `interval` adds the signals NAME_low and NAME_high, and one with `counts` NAME_reported
    and NAME_filled. `recalled` counts the times that are not the table's, and come from the release's history.
    Under `settles`, `status` says of each time whether it is "provisional" or "final".
    """

    times: tuple[str, ...]
    signals: Mapping[str, Array]
    new: int
    time_column: str
    notes: tuple[str, ...]
    columns: Sequence[Column] = field(default=(), repr=False)
    recalled: int = 0
    status: tuple[str, ...] | None = None

    def to_csv(self) -> str:
        """The text that `release` writes. A cell with no value is empty."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        status = {} if self.status is None else {STATUS: self.status}
        headers = (self.time_column, *(one.header for one in self.columns), *status)
        writer.writerow(map(escape_formulas, headers))
        cells = []
        for one in self.columns:
            form = repr if one.decimals is None else f"{{:.{max(one.decimals, 0)}f}}".format
            values = self.signals[one.signal][:, one.channel].tolist()
            cells.append([form(value) if value == value else "" for value in values])
        writer.writerows(zip(self.times, *cells, *status.values(), strict=True))
        return text.getvalue()

    def to_frame(self) -> pd.DataFrame:
        """The published table as a pandas frame, indexed by time. Its `attrs` hold the notes.

        A note that changes what the values mean is also a warning. Whole numbers come as integers, of
        pandas' nullable type if any cell of the column is empty.
        """
        import pandas as pd

        warn_of(self.notes)
        index = pd.Index(self.times, name=self.time_column)
        try:
            index = pd.Index(pd.to_numeric(index), name=index.name)
        except ValueError:  # dates, which have offsets if they cross a change of the clocks
            with suppress(ValueError):  # weeks of the year stay text
                index = pd.to_datetime(index, format="ISO8601", utc=pd.Timestamp(index[0]).tzinfo is not None)
        columns = {one.header: self.signals[one.signal][:, one.channel] for one in self.columns}
        frame = pd.DataFrame(columns, index=index)
        for one in self.columns:
            values = frame[one.header]
            if one.decimals is not None and one.decimals <= 0 and not (values.abs() >= 2.0**63).any():
                frame[one.header] = values.astype("Int64" if values.hasnans else "int64")
        if self.status is not None:
            frame[STATUS] = list(self.status)
        frame.attrs |= {"new": self.new, "notes": self.notes}
        return frame


class Columns:
    """The channels of all the Publish blocks of a plan, side by side. `spans` says where each block's are."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.ports = plan, plan.privacy_flow.published
        self.blocks = plan.wiring.of_type(Publish)
        widths = [plan.program.width(port) for port in self.ports]
        ends = np.cumsum(widths).tolist()
        self.spans = {
            port.block: slice(end - width, end)
            for port, width, end in zip(self.ports, widths, ends, strict=True)
        }
        self._groups = [
            name
            for port, width in zip(self.ports, widths, strict=True)
            for name in plan.channels(port.block).names or [None] * width
        ]

        def setting(name: str, default: float) -> Array:
            given = (getattr(self.blocks[port.block], name) for port in self.ports)
            return np.repeat([default if one is None else float(one) for one in given], widths)

        self._planes = len(Spread._fields) if has_derived(plan) else 1
        self.levels = setting("interval", np.nan)
        floors, decimals = setting("lower", -np.inf), setting("decimals", np.inf)
        self.rounding = Rounding(floors, decimals, self._sums(np.isfinite(floors) | np.isfinite(decimals)))

    def stacked(self, rows: Sequence[Array]) -> Array:
        """Rows as post-processing gave them, of which only those that were made with `counts` have any."""
        stack = np.full((len(rows), max(map(len, rows), default=len(self.levels))), np.nan)
        for row, own in zip(stack, rows, strict=True):
            row[: len(own)] = own
        return stack

    def finish(self, values: Array, variances: Array) -> Finished:
        """An interval is built around the value as it was, rounded outward, and never leaves out the published one."""
        rounding, width = self.rounding, len(self.levels)
        nothing = np.broadcast_to(np.nan, (*values.shape[:-1], width))
        has_counts = values.shape[-1] > self._planes * width
        counts = np.split(values[..., -2 * width :], 2, -1) if has_counts else [nothing] * 2
        values, variances = values[..., :width], np.where(np.isfinite(variances), variances, np.nan)
        if not (rounding.changes_values or np.isfinite(self.levels).any()):
            return Finished(values, nothing, nothing, *counts)
        published = rounding(values) if rounding.changes_values else values
        z = ndtri((1 + self.levels) / 2)
        if self._planes > 1 and variances.ndim == values.ndim:
            below, above = Spread(*np.split(variances[..., : self._planes * width], self._planes, -1)).ends(z)
        else:
            below = -(above := z * np.sqrt(variances[..., :width]))
        low = np.maximum(rounded(values + below, rounding.decimals, "down"), rounding.floors)
        high = rounded(values + above, rounding.decimals, "up")
        return Finished(
            published, np.minimum(low, published) + 0.0, np.maximum(high, published) + 0.0, *counts
        )

    def signals(self, finished: Finished) -> dict[str, Array]:
        return {
            name + suffix: np.array(values[..., at])
            for name, at in self.spans.items()
            for suffix, values in zip(("", LOW, HIGH, REPORTED, FILLED), finished, strict=True)
            if suffix in self._suffixes(name)
        }

    def layout(self, time_column: str) -> list[Column]:
        """A channel is headed by its group's name, or else NAME or NAME_1, NAME_2, ... after its block."""
        uses = Counter([time_column, *self._groups, *self.spans])
        columns = []
        for name, at in self.spans.items():
            for channel, (group, decimals) in enumerate(
                zip(self._groups[at], self.rounding.decimals[at], strict=True)
            ):
                if group is None:
                    header = name if at.stop - at.start == 1 else f"{name}_{channel + 1}"
                else:
                    header = group if uses[group] == 1 + (group == name) else f"{name}_{group}"
                digits = int(decimals) if np.isfinite(decimals) else None
                columns += [
                    Column(header + end, name + end, channel, 0 if end in (REPORTED, FILLED) else digits)
                    for end in self._suffixes(name)
                ]
        headers = Counter(one.header for one in columns)
        signals = Counter(name + end for name in self.spans for end in self._suffixes(name))
        for name, count in (*headers.most_common(1), *signals.most_common(1)):
            if count > 1:
                cure = "Rename a Publish block or a group."
                raise InputError(f"two published columns would be named {quote(name)}", cure=cure)
        return columns

    def _suffixes(self, name: str) -> tuple[str, ...]:
        block = self.blocks[name]
        return ("", *(LOW, HIGH) * (block.interval is not None), *(REPORTED, FILLED) * block.counts)

    def _sums(self, is_shaped: Mask) -> list[Total]:
        """The sums to keep: those of named groups, and those that a floor or rounding could break."""
        matters = is_shaped | np.array([name is not None for name in self._groups])
        if len(matters) < 3 or not matters.any():
            return []
        plan = self._plan
        reconciling = (name for name, block in plan.wiring.blocks.items() if block.behaves_as(Reconcile))
        wires = {*plan.privacy_flow.mechanisms, *input_filters(plan), *reconciling}
        forms = static_forms(plan.program, self.ports, wires)
        matrices = [matrix for form in forms for port, matrix in form.items() if port.name != NOISE]
        if not matrices:
            return []
        rows = sparse.hstack([_sparse(matrix) for matrix in matrices], format="csr")
        rows.eliminate_zeros()
        return [one for one in find_sums(rows) if matters[[one.total, *one.parts]].any()]


def _sparse(matrix: Operator) -> sparse.csr_array:
    return sparse.csr_array(matrix.dense() if matrix.rank else matrix.base)
