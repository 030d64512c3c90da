"""A table reads the same from text, a compressed file, an archive, a workbook, Parquet or a frame."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError
from dpblocks.tabular import table
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.reader import read_records

from support.cases.records import LONG, read, roster

FRAME = pd.DataFrame(
    {
        "t": pd.to_datetime(["2024-01-31"] * 2 + ["2024-02-01"] * 2),
        "who": pd.Categorical(["a", "b"] * 2),
        "note": ['says "hi",\nthen leaves', None, "", "é"],
        "y": [1.234, -2, 1e-7, np.nan],
    }
)


def zipped(**members):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"folder/{name}.csv", content)
    return raw.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(raw := io.BytesIO(), engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return raw.getvalue()


PACKED = {
    "gzip": lambda frame: gzip.compress(frame.to_csv(index=False).encode("utf-16")),
    "bzip2": lambda frame: bz2.compress(frame.to_csv(index=False).encode()),
    "xz": lambda frame: lzma.compress(frame.to_csv(index=False).encode()),
    "zip": lambda frame: zipped(readme="About the table", table=frame.to_csv(index=False)),
    "xlsx": lambda frame: workbook(about=pd.DataFrame({"Source": ["us"]}), table=frame),
    "parquet": lambda frame: frame.set_index("t").to_parquet(),
}


def same(records):
    assert records.times == ("2024-01-31", "2024-02-01")
    assert_array_equal(records.values, [[1.234, -2], [1e-7, np.nan]])


@pytest.mark.parametrize("kind", PACKED)
def test_each_kind_reads_the_same(kind):
    same(read(PACKED[kind](FRAME)))


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_stored_numbers_do_not_depend_on_the_decimal_mark(kind):
    same(read(PACKED[kind](FRAME), decimal=","))


def test_parquet_keeps_a_time_zone():
    moments = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")
    records = read(pd.DataFrame({"t": moments, "y": range(5)}).to_parquet(), columns="y")
    assert records.keys == tuple(moments.as_unit("us").asi8)


@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.set_index(["t", "who"]), FRAME.set_index("t").rename_axis(None)]
)
def test_a_frame_reads_the_same_and_its_index_is_a_column(frame):
    same(read_records(frame, DataFormat(**LONG), {"agents": roster()}))


@pytest.mark.parametrize(
    "pack", [lambda **parts: zipped(**{k: v.to_csv() for k, v in parts.items()}), workbook]
)
def test_one_of_two_tables_must_be_chosen(pack):
    raw = pack(old=FRAME.assign(y=0), new=FRAME)
    with pytest.raises(InputError, match="Choose one with 'sheet'"):
        read(raw)
    same(read(raw, sheet="New" if pack is workbook else "new.csv"))


@pytest.mark.parametrize("kind", PACKED)
def test_the_size_limit_is_on_what_is_unpacked(kind, monkeypatch):
    raw = PACKED[kind](pd.concat([FRAME.assign(who="a" * 1000)] * 50))
    monkeypatch.setattr(table, "MAX_BYTES", 50_000)
    assert len(raw) < 50_000
    with pytest.raises(InputError, match="when it is unpacked"):
        read(raw)


@pytest.mark.parametrize("kind", PACKED)
def test_a_file_that_is_cut_short_is_named(kind):
    with pytest.raises(InputError, match=r"d\.csv: .* damaged, cut short"):
        read(PACKED[kind](FRAME)[:-30])


def test_a_missing_library_is_named(monkeypatch):
    raw = PACKED["xlsx"](FRAME)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"needs openpyxl\n.*dpblocks\[tables\]"):
        read(raw)
