import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from dpblocks.base.errors import InputError
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.reader import read_records

from support.cases.records import LONG, read, roster

NAN = np.nan
TABLE = "t,who,y\n1,a,1.5\n1,b,-2\n2,a,1200\n2,b,\n"
VALUES = [[1.5, -2], [1200, NAN]]


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.encode("utf-16"),
        TABLE.replace(",", "|"),
        "Counts; by who, y and day\n\n Y ;T;WHO;;\n1200;2;a;;\n;;;;\n\u22122;1;B;;\n1,5;1;a;;\n\nSource: us\n",
        'sep=,\n"t","who","y","note"\n1,a,"1,5","two\nlines"\n1,b,-2,\n2,a,1 200,""""\n2,b,N/A,\n',
        "t\twho\ty\n1.0\ta\t1.5\t\n1.0\tb\t-2\t\n# a remark\n2.0\ta\t1,200.0\t\n2.0\tb\tNaN\t\n",
        "\ufefft,who,y\n1,a,1.5\n1,b,-2\n\ufefft,who,y\n2,a,1200\n",
        "t  who  y\n1  a  1.5\n1  b  -2\n2  a  1.2e3\n2  b  NA\n",
    ],
)
def test_a_long_table_reads_the_same_however_it_was_saved(text):
    records = read(text)
    assert_array_equal(records.values, VALUES)
    assert (records.times, records.step, records.time_column) == (("1", "2"), "1", "t")
    assert records.notes == ("1 of 4 measurements are missing.",)


@pytest.mark.parametrize("seed", range(6))
def test_shuffled_tables_agree_with_a_pandas_pivot(seed):
    codes, generator = ["01", "2", "2A", "2B", "10", "north"], np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([pd.date_range("2024-02-20", periods=12), codes], names=["t", "who"])
    frame = pd.DataFrame(generator.normal(size=(72, 2)) * 1e3, index, ["p", "q"]).sample(
        66, random_state=seed
    )
    style = {"sep": ";\t,"[seed % 3], "decimal": ".,"[seed % 2], "date_format": "%d/%m/%Y"}
    model = roster(agents=[{"count": 6, "C": [[1], [1]]}])
    wide = frame.unstack().swaplevel(axis=1)[[(code, name) for code in codes for name in "pq"]]
    assert_array_equal(read(frame.to_csv(**style), model, measurements=["p", "q"]).values, wide)
    wide.columns = [f"{code} {name}" for code, name in wide.columns]
    text = wide.sample(frac=1, random_state=seed).iloc[:, ::-1].to_csv(**style)
    assert_array_equal(read(text, model, columns=list(wide.columns)).values, wide)


def test_codes_come_from_the_data_section_then_the_names_then_their_order():
    named = roster(agents=[{"name": "B"}, {"name": "A", "W": 2}])
    assert read(TABLE, named).values[0].tolist() == [-2, 1.5]
    assert read(TABLE, named, agents=["a", "b"]).values[0].tolist() == [1.5, -2]
    unnamed = read(TABLE, roster(agents=[{}, {"W": 2}]))
    assert unnamed.agents == ("a", "b")
    assert "natural order" in unnamed.notes[0]


def test_names_that_match_no_code_are_passed_over_only_if_the_agents_are_alike():
    assert read(TABLE, roster(agents=[{"name": "p"}, {"name": "q"}])).agents == ("a", "b")
    with pytest.raises(InputError, match="2 unknown agent"):
        read(TABLE, roster(agents=[{"name": "p"}, {"name": "q", "W": 2}]))


def test_a_spreadsheet_may_drop_leading_zeros():
    text = 't,who,y\n1,1,5\n1,2a,6\n2,"=""01""",7\n2,2A,8\n'
    assert read(text, agents=["2A", "01"]).values.tolist() == [[6, 5], [8, 7]]
    assert read(text).values.tolist() == [[5, 6], [7, 8]]
    assert read("t,1,2\n0,5,6\n", columns=["02", "01"]).values.tolist() == [[6, 5]]


def test_codes_that_are_only_loosely_equal_stay_apart_when_listed():
    text = "t,who,y\n1,1,5\n1,01,6\n"
    assert read(text, agents=["01", "1"]).values.tolist() == [[6, 5]]
    with pytest.raises(InputError, match="differ only in case, spacing or leading zeros"):
        read(text)
    with pytest.raises(InputError, match="unknown agent"):
        read("t,who,y\n1,1_12,5\n", agents=["11_2", "x"])


def test_where_and_dropping_choose_the_rows_before_they_are_read():
    text = "t,who,y,kind\n1,a,1,Größe\n1,b,2,größe\nall,a,many,other\n9,total,lots,größe\n"
    records = read(text.encode("cp1252"), where={"Kind": "größe"}, agents=["a", "b"], unknown_agents="drop")
    assert records.values.tolist() == [[1, 2]]
    assert records.notes == ("The rows of unknown agents, such as 'total', are dropped.",)


def test_a_code_page_is_found_from_the_names_in_the_scenario():
    text = "t,Łódź,Kraków\n1,5,6\n".encode("cp1250")
    assert read(text, columns=["Kraków", "Łódź"]).values.tolist() == [[6, 5]]


def test_agents_with_fewer_measurements_use_the_first_columns():
    model = roster(agents=[{}, {"C": [[1], [1]]}])
    assert read("t,who,y,z\n1,a,1,\n1,b,2,3\n", model, measurements=["y", "z"]).values.tolist() == [[1, 2, 3]]
    with pytest.raises(InputError, match=r"d\.csv:2: has a value in column 'z', but agent 1 has only 1"):
        read("t,who,y,z\n1,a,1,9\n1,b,2,3\n", model, measurements=["y", "z"])


def test_more_texts_may_mean_missing():
    records = read("t;a;b;c;d\n1;-999,0;-;1;0,5\n", columns=list("abcd"), missing=[-999, "-", "1.000"])
    assert_array_equal(records.values, [[NAN, NAN, 1, 0.5]])


@pytest.mark.parametrize(
    ("rule", "expected"), [("first", [1, NAN]), ("last", [4, 6]), ("mean", [2.5, 6]), ("sum", [5, NAN])]
)
def test_duplicates_can_be_resolved(rule, expected):
    records = read("t,who,y\n1,a,1\n1,b,\n1,a,4\n1,b,6\n", duplicates=rule)
    assert_array_equal(records.values, [expected])


@pytest.mark.parametrize(("decimal", "expected"), [(".", 1.234), (",", 1234)])
def test_the_decimal_setting_settles_a_doubt(decimal, expected):
    assert read("t;y\n1;1.234\n", columns=["y"], decimal=decimal).values.item() == expected


def test_a_release_that_began_with_an_inferred_mark_keeps_it_unless_the_separator_speaks_against_it():
    first = read("t;y\n1;0,5\n", columns=["y"])
    assert first.history.decimal is None
    first = replace(first, history=first.history.model_copy(update={"decimal": ","}))
    assert read("t;y\n2;1.234\n", after=first, columns=["y"]).values.item() == 1234
    with pytest.raises(InputError, match="ambiguous"):
        read("t,y\n2,1.234\n", after=first, columns=["y"])


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (TABLE + "1,b,7\n", {}, "d.csv:6: is a duplicate of line 3, for agent 'b' at time 1\n.*'duplicates'"),
        (TABLE + "2,c,7\n", {}, r"d.csv:6: .* 3 agent\(s\), but the model has 2; the rarest: 'c' \(line 6\)"),
        (TABLE + "2,bb,7\n", {"agents": ["a", "b"]}, r"'bb' \(line 6\)(.|\n)*Did you mean 'b'"),
        ("t,who,y\n1,1,5\n1,2,6\n1,99,7\n", {"agents": [1, 2]}, r"'99' \(line 4\)"),
        ("t,who,y\n1,a,5\n", {}, r"has 1 agent\(s\), but the model has 2\n.*'data: agents'"),
        (TABLE + "3,,7\n", {}, "d.csv:6: the cell in column 'who' is empty"),
        (TABLE + ",a,7\n", {}, "d.csv:6: the cell in column 't' is empty"),
        (TABLE + "3,a,inf\n", {}, "d.csv:6: the cell in column 'y' is infinite"),
        (TABLE + "3,a,<5\n", {}, "d.csv:6: the cell in column 'y' is not a number\n.*'data: missing'"),
        (TABLE + "3,a,1,5\n", {}, r"d.csv:6: has 4 cell\(s\), but the header on line 1 has 3"),
        (TABLE + "3,a\n", {}, r"d.csv:6: has 2 cell\(s\)"),
        (TABLE + "Note: revised\n3,a,1\n", {}, r"d.csv:6: has 1 cell\(s\)"),
        ("t,who,y,note\n1,a,1,\n1,b,1,5,\n", {}, r"d.csv:3: has 5 cell\(s\)"),
        ('t,who,y,note\n1,a,1,"open\n1,b,2,\n', {}, "d.csv:2: has a quotation mark"),
        ("t;who;y\n1;a;1.234\n1;b;2\n", {}, "d.csv:2: .* ambiguous.*\nSet 'decimal'"),
        (TABLE, {"decimal": ","}, "d.csv:2: .* decimal comma that 'decimal' names"),
        (TABLE.replace("who", "whom"), {}, "d.csv:1: has no column 'who'\nDid you mean 'whom'"),
        (TABLE.replace(",y", ",% y"), {}, "has no column 'y'"),
        ("t,who,y,y\n1,a,1,2\n", {}, "columns 3 and 4 are both called 'y'"),
        (TABLE, {"measurements": "T"}, "uses the column 'T' twice"),
        (TABLE, {"measurements": ["y", "z"]}, "'data: measurements' lists 2, but the model has 1"),
        (TABLE, {"agents": ["a"]}, "'data: agents' lists 1, but the model has 2"),
        (TABLE, {"where": {"who": "z"}}, "no row is left that has 'z' in column 'who'"),
        (TABLE, {"step": "often"}, "'often' is not a step"),
        ("t,who,y\n1,a,1e308\n1,a,1e308\n1,b,1\n", {"duplicates": "sum"}, "too large"),
        ("t,who,y\n", {}, "has no rows"),
        ("", {}, "is empty"),
    ],
)
def test_a_mistake_is_named(text, data, message):
    with pytest.raises(InputError, match=message):
        read(text, **data)


def test_a_file_that_cannot_be_opened_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="cannot be read"):
            read_records(path, DataFormat(**LONG), {"agents": roster()})


@pytest.mark.parametrize("data", [{"agents": [1, "1"]}, {"timezone": "Mars/Olympus"}, {"timezone": "../x"}])
def test_the_data_section_is_checked(data):
    with pytest.raises(ValidationError):
        DataFormat(**LONG, **data)


def damaged(rows, generator):
    """Swap, shift, repeat or drop cells, rows and whole columns."""
    rows = [list(row) for row in rows]
    row, (a, b) = generator.choice(rows[1:]), generator.sample(range(3), 2)
    match generator.randrange(8):
        case 0:
            row[a], row[b] = row[b], row[a]
        case 1:
            rows[0][a], rows[0][b] = rows[0][b], rows[0][a]
        case 2:
            row.append(row.pop(a)[:0])
        case 3:
            row.insert(a, row[2])
        case 4:
            row[2] += " units"
        case 5:
            rows.append(row)
        case 6:
            rows.remove(row)
        case 7:
            rows.pop(0)
    return rows


@pytest.mark.parametrize("fraction", ["", ".25"])
@pytest.mark.parametrize("times", [["1", "2", "3", "4"], [f"2024-01-0{day}" for day in range(1, 5)]])
@pytest.mark.parametrize("codes", [["1", "2", "3"], ["a", "b", "c"]])
def test_no_message_or_note_shows_a_measurement(codes, times, fraction):
    generator, refused = random.Random(0), 0
    for _ in range(120):
        rows = [[t, code, f"777{generator.randrange(10, 99)}{fraction}"] for t in times for code in codes]
        rows = damaged([["t", "who", "y"], *rows], generator)
        data = generator.choice(
            [{}, {"agents": codes}, {"agents": codes, "unknown_agents": "drop"}, {"columns": codes}]
        )
        try:
            said = " ".join(read("\n".join(map(",".join, rows)), roster(3), **data).notes)
        except InputError as error:
            said, refused = str(error), refused + 1
        assert "777" not in said
        assert "77," not in said
    assert refused > 60
