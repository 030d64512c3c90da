"""A cell is read by its value: whatever holds the table, and whatever the other rows do to its column's type."""

import datetime as dt
import io
import random
import zipfile
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from itertools import cycle
from uuid import UUID

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError
from dpblocks.tabular import cell_values, typed_table
from dpblocks.tabular.cell_values import cell_text, column_texts
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.reader import read_records

from support.cases.records import read, roster

NAN = np.nan
cached_roster = cache(roster)
DAYS = [dt.date(2024, 3, day) for day in (30, 31)] + [dt.date(2024, 4, 1)]
STAMPS = [pd.Timestamp(one) for one in ("2024-03-30", "2024-03-31 09:30", "2024-04-01 18:00:05")]
IDS = [UUID(int=2**127 + number) for number in (9, 10, 32)]
DATES = ["2024-03-30", "2024-03-31", "2024-04-01"]


@dataclass(frozen=True)
class Kind:
    """Three `values` of a column type, and the `codes` by which a scenario names them.

    `numbers` are what they measure. `steps` are the `step`, `from` and `to` that give each its own step.
    """

    dtype: object
    values: list
    codes: list
    numbers: list | None = None
    steps: tuple | None = None

    def column(self, picks):
        """-1 picks a null. pandas chooses the type where this one cannot hold it."""
        return pd.Series(self.values, dtype=self.dtype).reindex(picks).reset_index(drop=True)


DAILY, COUNTED = ("1 day", DATES[0], DATES[2]), (1, 1, 3)
KINDS = {
    "int": Kind("int64", [1, 2, 3], ["01", 2.0, 3], [1, 2, 3], COUNTED),
    "long int": Kind("int64", [10**10, 12345678901, -7], [1e10, 12345678901, -7], [1e10, 12345678901, -7]),
    "nullable": Kind("Int16", [1, 2, 3], [1, 2, 3], [1, 2, 3], COUNTED),
    "whole float": Kind("float64", [1, 2, 3], [1, 2, 3], [1, 2, 3], COUNTED),
    "float": Kind("float64", [1.125, 1e-7, -2.5], [1.125, "0.0000001", "-2.50"], [1.125, 1e-7, -2.5]),
    "float32": Kind("float32", [0.1, 2.7, 3], [0.1, 2.7, 3]),
    "arrow": Kind("double[pyarrow]", [1.125, 2, 3], [1.125, 2, 3], [1.125, 2, 3]),
    "decimal": Kind(object, [*map(Decimal, ["1.125", "2.000", "0.500"])], [1.125, 2, 0.5], [1.125, 2, 0.5]),
    "bool": Kind("bool", [True, False], [True, False]),
    "string": Kind("string", ["north", " é ", 'a,"b"'], ["North", "é", 'a,"b"']),
    "digits": Kind(object, ["1", "2.0", "03"], [1, 2, 3], [1, 2, 3], COUNTED),
    "category": Kind("category", [1, 2, 3], [1, 2, 3], [1, 2, 3], COUNTED),
    "date": Kind(object, DAYS, DAYS, steps=DAILY),
    "midnight": Kind("M8[s]", DAYS, DATES, steps=DAILY),
    "timestamp": Kind("M8[ns]", STAMPS, [DAYS[0], "2024-03-31T09:30", STAMPS[2]], steps=DAILY),
    "zoned": Kind(
        "datetime64[us, Europe/Berlin]",
        [one.tz_localize("Europe/Berlin") for one in STAMPS],
        [DAYS[0], "2024-03-31 07:30Z", "2024-04-01 18:00:05+02:00"],
        steps=DAILY,
    ),
    "month": Kind(
        "period[M]", *[["2024-01", "2024-02", "2024-03"]] * 2, steps=("1 month", "2024-01", "2024-03")
    ),
    "week": Kind(
        "period[W]",
        ["2024-01-01", "2024-01-08", "2024-01-15"],
        ["2024-01-01/2024-01-07", "2024-01-08/2024-01-14", "2024-01-15/2024-01-21"],
        steps=("1 week", "2024-01-01", "2024-01-21"),
    ),
    "duration": Kind("m8[s]", [5400, 86400, 61], ["1:30", "24:00:00", "0 days 00:01:01"]),
    "clock": Kind(object, [dt.time(9, 30), dt.time(0), dt.time(1, 2, 3)], ["09:30:00", "0:00", "1:02:03"]),
    "uuid": Kind(object, IDS, [str(one).upper() for one in IDS]),
    "bytes": Kind(object, [b"ab", b"\x01\x02", b"\xff\x02"], ["ab", "0x0102", "b'\\xff\\x02'"]),
    "mixed": Kind(object, [1, 2.0, "3"], [1, 2, 3], [1, 2, 3], COUNTED),
    "mixed dates": Kind(object, [DAYS[0], pd.Timestamp(DAYS[1]), DATES[2]], DATES, steps=DAILY),
}
# Each changes the type of some column to which it is added, or the way that pandas prints it.
ODD = [
    NAN,
    None,
    "word",
    7,
    0.123456789,
    True,
    1j,
    Decimal("9.50"),
    pd.Timestamp("2024-07-01 09:30:00.250"),
    pd.Timestamp("2024-07-01", tz="Asia/Tokyo"),
    pd.Timedelta("1ms"),
    b"\x00",
]


def as_workbook(frame):
    """A workbook has no zones, periods, bytes or UUIDs, so programs write those as text."""

    def cell(value):
        is_plain = isinstance(value, int | float | Decimal | dt.date | dt.time | dt.timedelta)
        return (
            None if pd.isna(value) else value if is_plain and not getattr(value, "tz", None) else str(value)
        )

    book = openpyxl.Workbook()
    for row in [list(frame), *zip(*(frame[name].tolist() for name in frame), strict=True)]:
        book.active.append(list(map(cell, row)))
    book.save(raw := io.BytesIO())
    return raw.getvalue()


def as_parquet(frame):
    """A column of several types is stored as text. So are UUIDs, by a pyarrow that has no type for them."""
    for name in frame:
        try:
            (_,) = set(map(type, frame[name].dropna()))
            pa.array(frame[name], from_pandas=True)
        except (pa.ArrowException, ValueError):
            frame = frame.assign(**{name: frame[name].map(str, na_action="ignore")})
    return frame.to_parquet(index=False)


CONTAINERS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "frame": lambda frame: frame,
    "series": lambda frame: frame.set_index([name for name in frame if name != "x"])["x"],
    "parquet": as_parquet,
    "workbook": as_workbook,
}


def records(table, model=None, **data):
    if isinstance(table, str | bytes):
        return read(table, model, **data)
    data = (
        {"time": "t", **data}
        if "columns" in data
        else {"time": "t", "agent": "who", "measurements": "y", **data}
    )
    return read_records(
        table, DataFormat(**data), {"agents": model or roster(len(data.get("columns", "ab")))}
    )


@dataclass(frozen=True)
class Trial:
    """A table of events whose column x has some role, and the y that a plain count gives."""

    frame: pd.DataFrame
    data: dict
    expected: np.ndarray

    def values(self, container, frame):
        model = cached_roster(self.expected.shape[1])
        return records(CONTAINERS[container](frame), model, **self.data).values


def roles_of(kind):
    return (
        ["where", "exclude", "agent", "person", "unused"]
        + ["measurements"] * bool(kind.numbers)
        + ["time"] * bool(kind.steps)
    )


def trial(kind, role, generator):
    count, size = 12, len(kind.values)
    has_nulls = generator.random() < 0.5
    picks = [*range(size)] + [generator.randrange(-has_nulls, size) for _ in range(count - size)]
    generator.shuffle(picks)
    steps = [generator.randrange(3) for _ in picks]
    frame = pd.DataFrame(
        {"t": np.add(steps, 1), "x": kind.column(picks), "id": [f"p{n}" for n in range(count)]}
    )
    frame["keep"] = ["no" if pick < 0 and role in ("person", "time") else "yes" for pick in picks]
    data = {
        "agent": None,
        "measurements": None,
        "person": "id",
        "limits": {"rows": 1},
        "where": {"keep": "yes"},
    }
    data |= dict(zip(("step", "from", "to"), kind.steps if role == "time" else COUNTED, strict=True))
    chosen, seen, y = generator.randrange(size), set(), np.zeros((3, size if role == "agent" else 1))
    for step, pick in sorted(zip(steps, picks, strict=True)):
        if role in ("where", "exclude", "unused"):
            y[step] += role == "unused" or (pick == chosen) == (role == "where")
        elif pick >= 0:
            amount = kind.numbers[pick] if role == "measurements" else role != "person" or pick not in seen
            y[pick if role == "time" else step, pick if role == "agent" else 0] += amount
            seen.add(pick)
    data |= {
        "where": {"where": {"keep": "yes", "x": kind.codes[chosen]}},
        "exclude": {"exclude": {"x": kind.codes[chosen]}},
        "agent": {"agent": "x", "agents": kind.codes, "unknown_agents": "drop"},
        "measurements": {"measurements": "x", "limits": {"rows": 1, "value": [-1e11, 1e11]}},
        "unused": {},
    }.get(role, {role: "x"})
    return Trial(frame, data, y)


@pytest.mark.parametrize("name", KINDS)
def test_the_same_table_gives_the_same_records_in_each_container(name):
    generator, reached = random.Random(name), Counter()
    for role in roles_of(KINDS[name]):
        one = trial(KINDS[name], role, generator)
        for container in CONTAINERS:
            assert one.values(container, one.frame) == pytest.approx(one.expected, rel=1e-14), (
                role,
                container,
            )
            reached[container] += bool(one.expected.any())
    assert min(reached[container] for container in CONTAINERS) >= 5


@pytest.mark.parametrize("name", KINDS)
def test_one_more_person_never_changes_how_the_others_are_read(name):
    """The newcomer is left out by `where`, so y must not change at all."""
    generator, retyped, reached = random.Random(name), 0, Counter()
    containers = cycle(generator.sample(list(CONTAINERS), len(CONTAINERS)))
    for role in roles_of(KINDS[name]):
        one = trial(KINDS[name], role, generator)
        for container in ("frame", next(containers)):
            odd = generator.sample(ODD, generator.randint(1, 2))
            if container != "frame":  # Parquet and workbooks have no complex numbers
                odd = [value for value in odd if not isinstance(value, complex)] or [NAN]
            extra = pd.DataFrame({"t": 1.5, "x": pd.Series(odd), "id": "new", "keep": "no"})
            frame = pd.concat(generator.sample([one.frame, extra], 2), ignore_index=True)
            found = one.values(container, frame)
            assert found == pytest.approx(one.expected, rel=1e-14), (role, container, odd)
            retyped += frame.x.dtype != one.frame.x.dtype or frame.x.dtype == object
            reached[container] += 1
    assert retyped >= 4
    assert set(reached) == set(CONTAINERS)


@pytest.mark.parametrize("name", KINDS)
def test_the_quick_ways_spell_a_column_as_its_cells_are_spelt(name, monkeypatch):
    monkeypatch.setattr(cell_values, "MANY", 0)
    column = KINDS[name].column([1, -1, 0, 1, len(KINDS[name].values) - 1])
    assert column_texts(column.array) == [cell_text(column.iloc[row]) for row in range(5)]


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/London", "Asia/Kolkata"])
def test_the_quick_way_keeps_offsets_and_fractions(zone):
    stamps = pd.date_range("2024-10-26", periods=1200, freq="450.25s", tz=zone).insert(5, pd.NaT)
    assert column_texts(stamps.array) == list(map(cell_text, stamps))
    assert pd.to_datetime(column_texts(stamps.array), format="ISO8601", utc=True).equals(
        pd.to_datetime(stamps, utc=True)
    )


def test_a_float32_measures_the_same_when_its_column_is_widened():
    frame = pd.DataFrame({"t": [1, 2, 3], "y": np.float32([0.1, -999.9, 1])})
    for table in (frame, frame.astype(float), frame.to_parquet()):
        found = records(table, columns=["y"], missing=-999.9).values[:, 0]
        assert_array_equal(found, [float(np.float32(0.1)), NAN, 1])


@pytest.mark.parametrize("container", ["frame", "workbook"])
def test_the_decimal_mark_applies_to_text_and_not_to_stored_numbers(container):
    frame = pd.DataFrame({"t": [0.125, 0.25, 0.375, 0.5], "y": ["1.125", 1.125, Decimal("1.125"), "1,125"]})
    found = records(CONTAINERS[container](frame), columns=["y"], decimal=",")
    assert (found.times[0], found.values[:, 0].tolist()) == ("0.125", [1125, 1.125, 1.125, 1.125])


@pytest.mark.parametrize(
    ("cell", "code", "data", "is_kept"),
    [
        ("1,50", 1.5, {}, True),
        ("1,500", 1.5, {}, True),
        ("1.500", 1.5, {}, False),
        ("1.500", 1.5, {"decimal": "."}, True),
        ("WAHR", True, {}, False),
        ("1", True, {}, True),
        ("01.06.2024", "2024-06-01", {}, True),
        ("01/06/2024 00:00", "2024-06-01", {"dates": "day_first"}, True),
        ("2024-06-01 09:30", "2024-06-01", {}, False),
        ("2024-06-01", "2024-06", {}, False),
    ],
)
def test_text_is_compared_by_value(cell, code, data, is_kept):
    text = f"t;y;x\n1;1;{cell}\n1;2;{code}\n1;4;31.02.2024\n"
    assert read(text, columns=["y"], duplicates="sum", where={"x": code}, **data).values.item() == 2 + is_kept


EVENTS = {
    "agent": None,
    "measurements": None,
    "person": "id",
    "limits": {"rows": 1},
    "step": 1,
    "from": 0,
    "to": 1,
}


@pytest.mark.parametrize("role", [{}, {"person": "p", "where": {"id": 2**60}}])
def test_long_ids_that_a_null_has_turned_into_floats_are_refused(role):
    frame = pd.DataFrame({"t": 0, "id": [2**60, 2**60 + 1], "p": ["a", "b"]})
    assert records(frame, roster(1), **EVENTS | role).values.sum() == 2 - bool(role)
    with pytest.raises(InputError, match=r"frame:2: .* 'id' is a float that is too large") as raised:
        records(frame.reindex(range(3)), roster(1), **EVENTS | role)
    assert "115" not in str(raised.value)


def test_row_numbers_are_the_times_of_measurements_but_not_of_events():
    frame = pd.DataFrame({"id": [5, 6]})
    for table in (frame, frame.to_parquet()):
        assert records(table, columns=["id"]).times == ("0", "1")
        with pytest.raises(InputError, match="has no column 't'"):
            records(table, roster(1), **EVENTS)


def test_a_frame_may_have_dates_across_its_columns():
    frame = pd.DataFrame({"who": ["a", "b"], STAMPS[0]: [1, 2], DAYS[1]: [3, 4]})
    assert records(frame).values.tolist() == [[1, 2], [3, 4]]


def test_a_column_that_is_not_used_is_not_read():
    class Unprintable:
        def __str__(self):
            raise AssertionError

    assert records(pd.DataFrame({"t": [1], "y": [2], "z": [Unprintable()]}), columns=["y"]).values.item() == 2
    beyond_pandas = pa.array([2**62], pa.timestamp("ms", "Nowhere/Town"))
    pyarrow.parquet.write_table(
        pa.table({"t": [1], "y": [2], "z": beyond_pandas, "l": [[1]]}), raw := io.BytesIO()
    )
    assert read(raw.getvalue(), columns=["y"]).values.item() == 2


@pytest.mark.parametrize("container", ["frame", "parquet", "workbook"])
def test_a_message_names_the_line_in_any_batch_and_no_cell(container, monkeypatch):
    monkeypatch.setattr(typed_table, "BATCH_ROWS", 2)
    frame = pd.DataFrame({"t": [1, 2, None, 3, 4], "y": ["1", "2", None, "3", "secret"]})
    with pytest.raises(InputError, match=r":6: the cell in column 'y' is not a number") as raised:
        records(CONTAINERS[container](frame), columns=["y"])
    assert "secret" not in str(raised.value)


def test_a_row_cannot_take_the_place_of_a_header_with_spaces():
    with pytest.raises(InputError, match=r"d\.csv:1: is ambiguous"):
        read("t y note\n1 5 a\n2 6 x,t,y\n", columns=["y"])
    assert read("sep= \nt y note\n1 5 a\n2 6 x,t,y\n", columns=["y"]).values.tolist() == [[5], [6]]


def with_formula(saved, recalculates):
    """Cell B3 is a formula, and so is C2, which is not used."""
    raw = as_workbook(pd.DataFrame({"t": [1, 2], "y": [0, "=5+5"], "z": ["=1", None]}))
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(out := io.BytesIO(), "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            if name.endswith("sheet1.xml"):
                begin = text.index('<c r="B3"')
                text = f'{text[:begin]}<c r="B3"{saved}{text[text.index("</c>", begin) :]}'
            target.writestr(name, text if recalculates else text.replace('fullCalcOnLoad="1"', ""))
    return out.getvalue()


@pytest.mark.parametrize(
    ("saved", "recalculates", "expected"),
    [
        ("><f>5+5</f><v>10</v>", True, 10),
        ("><f>5-5</f><v>0</v>", False, 0),
        (' t="str"><f>""</f><v></v>', False, NAN),
    ],
)
def test_a_formula_gives_its_saved_value(saved, recalculates, expected):
    assert_array_equal(read(with_formula(saved, recalculates), columns=["y"]).values[:, 0], [0, expected])


@pytest.mark.parametrize(
    ("saved", "recalculates"), [("><f>5+5</f><v/>", False), ("><f>5+5</f><v>0</v>", True)]
)
def test_a_formula_that_was_never_calculated_is_refused(saved, recalculates):
    with pytest.raises(InputError, match=r":3: cell B3 is a formula that has not been calculated"):
        read(with_formula(saved, recalculates), columns=["y"])


@pytest.mark.parametrize("drift", [-5, -0.07, 0.07])
def test_times_that_were_filled_down_are_read_as_the_sheet_shows_them(drift):
    times = pd.date_range("2024-01-01", periods=72, freq="h") + pd.to_timedelta(np.arange(72) * drift, "ms")
    raw = as_workbook(pd.DataFrame({"t": times.round("ms"), "y": 1}))
    assert read(raw, columns=["y"], step="1 day", duplicates="sum").values[:, 0].tolist() == [24] * 3
    if abs(drift) < 1:
        assert read(raw, columns=["y"]).step == "1 hour"


@pytest.mark.parametrize("data", [{}, {"step": "100 ms", "duplicates": "mean"}])
def test_times_less_than_a_second_apart_are_not_rounded(data):
    raw = as_workbook(
        pd.DataFrame({"t": pd.date_range("2024-01-01", periods=15, freq="100ms"), "y": range(15)})
    )
    assert read(raw, columns=["y"], **data).values[:, 0].tolist() == list(range(15))


@pytest.mark.parametrize("container", ["frame", "parquet", "workbook"])
def test_a_duration_after_a_date_keeps_its_seconds(container):
    frame = pd.DataFrame({"t": DAYS[0], "at": pd.to_timedelta([86380, 86390, 86400], "s"), "y": 1})
    found = records(CONTAINERS[container](frame), columns=["y"], time=["t", "at"])
    assert found.times == ("2024-03-30 23:59:40", "2024-03-30 23:59:50", "2024-03-31 00:00:00")
