"""Releases that the version with state format 2 began from frames, Parquet and workbooks, which it printed as text.

To write tests/formats/typed_states_v2.zip, run this file under that version: `python typed_states.py ARCHIVE.zip`.
Each state has had the first table of its case. There is no noise, so that the values can be compared.
"""

import json
import sys
import tempfile
import zipfile
from dataclasses import dataclass
from decimal import Decimal
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import dpblocks as dp

DAYS = pd.date_range("2024-01-01", periods=4)
WIDE = {"time": "t", "columns": ["y"]}
LONG = {"time": "t", "agent": "x", "measurements": ["y"]}
EVENTS = {"time": "t", "person": "x", "limits": {"rows": 1}, "step": "1 day", "from": "2024-01-01"}


@dataclass(frozen=True)
class Case:
    """The first table is the first half of `frame`, and the second all of it. `totals` are the four steps' values."""

    container: str
    frame: pd.DataFrame
    data: dict
    totals: tuple = (1, 2, 3, 4)

    def publish(self, folder, steps):
        data = self.data | ({"to": f"2024-01-0{steps}"} if "from" in self.data else {})
        blocks = {
            "a": {"type": "Agent", "rho": 1},
            "noise": {"type": "GaussianMechanism"},
            "out": {"type": "Publish"},
        }
        text = {"privacy": {"epsilon": 1, "delta": 1e-6}, "blocks": blocks, "wires": ["a.y -> noise -> out"]}
        (folder / "s.yaml").write_text(json.dumps(text | {"data": data}), encoding="utf-8")
        table = self.frame[: len(self.frame) * steps // 4]
        if self.container != "frame":
            path = folder / f"table.{self.container}"
            table.to_parquet(path) if self.container == "parquet" else table.to_excel(path, index=False)
            table = path
        found = dp.Release(dp.load(folder / "s.yaml"), state=folder / "state").table(table, history=True)
        return found if self.container == "frame" else found.to_frame()


def _timed(container, times):
    return Case(container, pd.DataFrame({"t": times, "y": [1, 2, 3, 4]}), WIDE)


def _coded(container, code, data):
    return Case(container, pd.DataFrame({"t": DAYS, "x": pd.Series([code] * 4), "y": [1, 2, 3, 4]}), data)


def _persons(container, ids, **data):
    """Each comes back after the first table, when their one row has counted."""
    return Case(container, pd.DataFrame({"t": DAYS, "x": ids * 2}), EVENTS | data, (1, 1, 0, 0))


_HOURS = pd.date_range("2024-01-01", periods=96, freq="h") - pd.Timedelta("2ms") * np.sign(np.arange(96))
CASES = {
    **{
        f"{container}_{name}": _timed(container, times)
        for container in ("frame", "parquet")
        for name, times in {
            "years": pd.period_range("2021", periods=4, freq="Y"),
            "months": pd.period_range("2024-01", periods=4, freq="M"),
            "days": DAYS,
            "zoned_days": DAYS.tz_localize("Europe/Berlin"),
            "hours": pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin"),
            "floats": [1.0, 2.0, 3.0, 4.0],
        }.items()
    },
    "frame_fiscal": Case(
        "frame",
        _timed("", pd.period_range("2024Q1", periods=4, freq="Q-MAR")).frame,
        WIDE | {"step": "3 months"},
    ),
    "parquet_weeks": _timed("parquet", pd.period_range("2024-01-01", periods=4, freq="W")),
    "parquet_durations": _timed("parquet", pd.to_timedelta(range(4), "s").as_unit("s")),
    "xlsx_days": _timed("xlsx", DAYS),
    # The row of 3 January 00:00 counted on 2 January, and must not count again.
    "xlsx_drift": Case(
        "xlsx",
        pd.DataFrame({"t": _HOURS, "y": 1}).reindex(range(100)),
        WIDE | {"step": "1 day", "duplicates": "sum", "from": "2024-01-01"},
        (25, 24, 23, 24),
    ),
    "frame_float_code": _coded("frame", 1.5, LONG | {"decimal": ","}),
    "frame_float32_code": Case("frame", _coded("", 0.1, {}).frame.astype({"x": "float32"}), LONG),
    "frame_decimal_code": _coded("frame", Decimal("1.500"), LONG),
    "frame_bytes_code": _coded("frame", b"north", LONG),
    "frame_duration_code": _coded("frame", pd.Timedelta("90min"), LONG),
    "parquet_bool_code": _coded("parquet", True, LONG),
    "parquet_period_code": _coded("parquet", pd.Period("2024-01"), LONG),
    "parquet_zoned_code": _coded("parquet", pd.Timestamp("2024-01-01", tz="Europe/Berlin"), LONG),
    "frame_where_comma": _coded("frame", 1.125, WIDE | {"decimal": ",", "where": {"x": "1,125"}}),
    "frame_where_midnight": _coded("frame", DAYS[0], WIDE | {"where": {"x": "2024-01-01"}}),
    "parquet_where_period": _coded("parquet", pd.Period("2024-01"), WIDE | {"where": {"x": 648}}),
    "parquet_where_bytes": _coded("parquet", b"K\xf6ln", WIDE | {"where": {"x": "K\\xf6ln"}}),
    "frame_float_ids": _persons("frame", [7.0, 8.0]),
    "frame_comma_ids": _persons("frame", [7.0, 8.5], decimal=","),
    "frame_decimal_ids": _persons("frame", [Decimal("7.00"), Decimal("8.50")]),
    "frame_bytes_ids": _persons("frame", [b"ab", bytes(range(16))]),
    "parquet_long_ids": _persons("parquet", [1e10, 12345678901.0]),
    "parquet_bytes_ids": _persons("parquet", [b"ab", bytes(range(200, 215)) + b"\r"]),
    "xlsx_ids": _persons("xlsx", [7, 8.5]),
    "xlsx_comma_ids": _persons("xlsx", [7, 8.5], decimal=","),
}

if __name__ == "__main__":
    import_module("dpblocks.runner.release.opendp_noise").with_noise = lambda signal, _: signal
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive:
        for name, case in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                assert case.publish(Path(folder), 2).out.tolist() == list(case.totals[:2]), name
                archive.write(Path(folder, "state"), name)
