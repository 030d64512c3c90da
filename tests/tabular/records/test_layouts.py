"""Tables as publishers ship them, and the settings that say what they leave out."""

import random
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError
from dpblocks.tabular import text_table
from dpblocks.tabular.text_table import TextTable

from support.cases.records import read, roster, series

NAN = np.nan


def test_absent_rows_count_as_zero_but_an_empty_cell_is_still_missing():
    records = read("t,who,y\n1,a,5\n1,b,6\n2,a,7\n4,b,\n", absent=0, step=1, agents=["a", "b"], to=5)
    assert_array_equal(records.values, [[5, 6], [7, 0], [0, 0], [0, NAN], [0, 0]])
    assert "set 'from' under 'data'" in records.notes[0]


@pytest.mark.parametrize("absent", [0, None])
def test_one_more_case_in_a_line_list_changes_no_note(absent):
    cases = "t,who,y\n2024-01-01,a,1\n2024-01-01,a,1\n2024-01-01,b,1\n2024-01-04,a,1\n"
    data = {"agents": ["a", "b"], "step": "1 day", "duplicates": "sum", "gaps": "missing", "absent": absent}
    tables = [cases + more for more in ("", "2024-01-01,a,1\n", "2024-01-02 10:00,b,1\n", "2024-01-04,a,\n")]
    found = [read(text, **data, **{"from": "2024-01-01", "to": "2024-01-04"}) for text in tables]
    assert len({one.notes for one in found}) == 1
    if absent is None:
        assert "set 'absent: 0'" in found[0].notes[0]
    else:
        assert len({one.times for one in found}) == 1
        assert [np.abs(one.values - found[0].values).sum() for one in found] == [0, 1, 1, 0]


def test_from_and_to_choose_the_steps():
    days = pd.date_range("2024-01-30", periods=4).strftime("%Y-%m-%d")
    assert series(days, **{"from": "2024-01-31", "to": "2024-02-01"}).values.ravel().tolist() == [1, 2]
    assert series(days, to="2024-01").times == ("2024-01-30", "2024-01-31")
    assert_array_equal(series(days[2:], gaps="missing", **{"from": days[1]}).values.ravel(), [NAN, 0, 1])
    with pytest.raises(InputError, match="gap in time at its end: no rows for 2024-02-03"):
        series(days, to="2024-02-03")
    with pytest.raises(InputError, match="no row is left between"):
        series(days, to="2023-01-01")


@pytest.mark.parametrize("separator", ";\t,| ")
def test_no_cell_changes_how_another_is_read(separator):
    spellings = [
        "12",
        "12.5",
        "12,5",
        "4,210",
        "4.210",
        "0,125",
        "1.234,5",
        "1,234.5",
        "1.234.567",
        "NA",
        "1e3",
    ]

    def first_value(*cells):
        rows = [["t", "a", "b"], ["1", *(f'"{cell}"' for cell in cells)]]
        try:
            return str(read("\n".join(map(separator.join, rows)), columns=["a", "b"]).values[0, 0])
        except InputError as error:
            return None if "column 'b'" in str(error) else "refused"

    for cell in spellings:
        assert len({first_value(cell, other) for other in spellings} - {None}) == 1, cell


def test_no_row_changes_the_encoding_the_separator_or_the_header():
    table = "t,who,y,note\n1,Zürich,5,\n1,b,6,".encode()
    for note in (b"", "ééééé".encode("cp1252"), b";t;who;y;", "Регион".encode("cp1251")):
        records = read(table + note + b"\n", agents=["Zürich", "b"], unknown_agents="drop")
        assert (records.values.tolist(), records.notes) == ([[5, 6]], ())


def test_rows_may_leave_off_cells_that_are_not_used():
    text = "t;a;b;unused\n13/01/2012;5;7;\n14/01/2012;6;8\n15/01/2012;7;9\n"
    assert read(text, columns=["a", "b"]).values.tolist() == [[5, 7], [6, 8], [7, 9]]
    with pytest.raises(InputError, match=r"d\.csv:3: has 3 cell"):  # this one has lost its a
        read("t;a;b;c\n1;5;7;1\n2;8;1\n3;7;9;1\n", columns=["a", "b"])


def test_a_value_cannot_choose_rows_and_one_that_means_missing_gets_a_warning():
    with pytest.raises(InputError, match="chosen by the measured column 'y'"):
        read("t,y\n1,0\n2,5\n", columns="y", exclude={"y": 0})
    assert "it is revealed" in read("t,y\n1,5\n", columns="y", missing=0).notes[0]


@pytest.mark.parametrize("seed", range(4))
def test_splitting_at_once_gives_what_splitting_row_by_row_does(seed, monkeypatch):
    generator = random.Random(seed)
    odd = [
        "",
        " 1",
        '"2"',
        '""',
        '"a,b"',
        '"two\nlines"',
        "y",
        "t",
        '" 3 "',
        "\xa04",
        "# no",
        "A b.",
        '5" ',
        '"6" ',
    ]

    def outcome(text):
        try:
            cells = TextTable.find(text, "f", ["t", "y"]).read([0, 1])
            return cells.lines.tolist(), cells.texts
        except InputError as error:
            return str(error)

    for _ in range(150):
        rows = [
            [
                generator.choice(odd) if generator.random() < 0.1 else "7"
                for _ in range(generator.choice([3] * 15 + [1, 2]))
            ]
            for _ in range(6)
        ]
        text = "t,y,note\n" + "\n".join(map(",".join, rows))
        with monkeypatch.context() as patch:
            patch.setattr(text_table, "_plain_cells", lambda *_: None)
            slow = outcome(text)
        assert outcome(text) == slow
        if '5"' not in text:  # a lone quotation mark can hide where a row ends
            monkeypatch.setattr(text_table, "BATCH", 8)
            assert outcome(text) == slow
            monkeypatch.undo()


@pytest.mark.parametrize("agents", [["a", "b"], None])
def test_a_row_with_no_code_is_dropped_on_request(agents):
    text = "t,who,y\n1,a,5\n1,b,6\n2,a,7\n2,,1\n2,b,8\n"
    assert read(text, agents=agents, unknown_agents="drop").values.sum(axis=1).tolist() == [11, 15]


def test_a_row_of_totals_is_left_out_by_name():
    assert read("t,who,y\n1,a,5\n1,b,6\n1,TOTAL,11\n", exclude={"who": "Total"}).values.tolist() == [[5, 6]]
    assert read("t,y\n1,5\n2,6\nSum,11\n", columns="y", exclude={"t": "sum"}).times == ("1", "2")


def test_a_row_with_no_value_may_be_off_the_grid_or_repeat_another():
    rows = ["15:00,1", "15:13:41,Null", "15:30,2", "15:30,", "16:00,3"]
    text = "t,y\n" + "".join(f"2012-12-18 {row}\n" for row in rows)
    assert read(text, columns="y").values.ravel().tolist() == [1, 2, 3]
    with pytest.raises(InputError, match=r"d\.csv:3: its time falls between"):
        read(text.replace("Null", "0"), columns="y", step="30 min")


def test_the_clocks_may_skip_an_empty_row_and_repeat_an_hour_that_has_one_row():
    zone = {"columns": "y", "timezone": "America/Los_Angeles"}
    spring = read(
        "t,y\n2013-03-10 01:00,1\n2013-03-10 02:00,\n2013-03-10 03:00,2\n2013-03-10 04:00,3\n", **zone
    )
    assert spring.values.ravel().tolist() == [1, 2, 3]
    autumn = read("t,y\n" + "".join(f"2012-11-04 0{h}:00,{h}\n" for h in range(4)), gaps="missing", **zone)
    assert_array_equal(autumn.values.ravel(), [0, 1, NAN, 2, 3])
    assert autumn.times[1:3] == ("2012-11-04 01:00-07:00", "2012-11-04 01:00-08:00")


@pytest.mark.parametrize(
    ("header", "rows", "times"),
    [
        ("YEAR,WEEK", ["2014,52", "2014,53", "2015,1"], ("2014-W52", "2014-W53", "2015-W01")),
        ("Jahr,KW", ["2020,52", "2020,53", "2021,1"], ("2020-W52", "2020-W53", "2021-W01")),
        ("w", ["2014-W52", "2014-W53", "2015-W01"], ("2014-W52", "2014-W53", "2015-W01")),
        ("year,month", ["2023,11", "2023,12", "2024,1"], ("2023-11", "2023-12", "2024-01")),
        ("year,month", ["2023,Nov", "2023,Dec", "2024,Jan"], ("2023-11-01", "2023-12-01", "2024-01-01")),
        ("year,quarter", ["2023,3", "2023,4", "2024,Q1"], ("2023-07", "2023-10", "2024-01")),
        ("y,m,d", ["2024,2,28", "2024,2,29", "2024,3,1"], ("2024-02-28", "2024-02-29", "2024-03-01")),
        (
            "y,m,d,h",
            ["2024,2,1,22", "2024,2,1,23", "2024,2,2,0"],
            ("2024-02-01 22:00", "2024-02-01 23:00", "2024-02-02 00:00"),
        ),
        (
            "Date,Hour",
            ["2021-01-01,23", "2021-01-01,24", "2021-01-02,1"],
            ("2021-01-01 23:00", "2021-01-02 00:00", "2021-01-02 01:00"),
        ),
    ],
)
def test_a_time_may_be_spread_over_columns(header, rows, times):
    text = f"{header},v\n" + "".join(f"{row},1\n" for row in rows)
    assert read(text, time=header.split(","), columns="v").times == times


def test_the_weeks_of_the_cdc_follow_their_definition():
    """A week runs from Sunday to Saturday, and belongs to the year that has its Wednesday."""
    wednesdays = [date(2000, 1, 5) + timedelta(weeks=week) for week in range(1500)]
    weeks = [f"{day.year}-W{(day.timetuple().tm_yday - 1) // 7 + 1:02}" for day in wednesdays]
    assert series(weeks).times == tuple(weeks)
    no_week_53 = ["2015-W51", "2015-W52", "2016-W01", "2016-W02"]
    assert series(no_week_53, weeks="cdc").step == "1 week"
    with pytest.raises(InputError, match="no rows for"):
        series(no_week_53)
    assert series(["2014-W53"], after=series(["2014-W50", "2014-W51", "2014-W52"])).times == ("2014-W53",)


def test_a_number_after_the_year_is_not_guessed_at():
    with pytest.raises(InputError, match="not clear what column 'p' counts"):
        read("year,p,y\n2020,1,5\n", time=["year", "p"], columns="y")


@pytest.mark.parametrize("times", ["1/22/20,1/23/20,1/24/20", "2019,2020,2021", "Jan 2020,Feb 2020,Mar 2020"])
def test_times_may_run_across_the_header(times):
    records = read(f"Cases by who\nwho,lat,{times}\nb,1.5,4,5,6\na,2.5,1,2,\n")
    assert_array_equal(records.values, [[1, 4], [2, 5], [NAN, 6]])


@pytest.mark.parametrize(
    ("names", "first"),
    [
        ([f"{k // 2}:{k % 2 * 30:02}" for k in range(48)], "00:00"),
        ([f"{k // 2 % 24}:{k % 2 * 30:02}" for k in range(1, 49)], "00:30"),
        ([f"hh_{k}" for k in range(48)], "00:00"),
    ],
)
def test_half_hours_may_run_across_the_header(names, first):
    rows = [f"7,2024-01-0{day + 1},{','.join(str(48 * day + k) for k in range(48))},ok" for day in range(2)]
    text = "\n".join([f"who,t,{','.join(names)},quality", *rows])
    for records in (read(text, roster(1)), read(text, roster(1), agent=None, time=["t", "hour"])):
        assert (records.step, records.times[0]) == ("30 min", f"2024-01-01 {first}")
        assert records.values.ravel().tolist() == list(range(96))


BLOCKS = {"factories": roster(2), "homes": roster(2)}
WIDE = "t,home_1,home_2,factory_1,factory_2,p,q,r,s\n1,3,4,500,600,1,2,3,4\n"


def test_columns_and_codes_are_tied_to_blocks_by_name():
    columns = {"homes": ["home_1", "home_2"], "factories": ["factory_1", "factory_2"]}
    assert read(WIDE, BLOCKS, columns=columns).values.tolist() == [[500, 600, 3, 4]]
    long, codes = "t,who,y\n1,a,1\n1,b,2\n1,c,3\n1,d,4\n", {"homes": ["a", "b"], "factories": ["d", "c"]}
    assert read(long, BLOCKS, agents=codes).values.tolist() == [[4, 3, 1, 2]]
    assert read(long, {"homes": roster(2)}, agents=codes).values.tolist() == [[1, 2]]
    with pytest.raises(InputError, match=r"no list for the block 'homes'\n.*Did you mean 'homes'"):
        read(WIDE, BLOCKS, columns={"home": ["p", "q"], "factories": ["r", "s"]})


def test_a_flat_list_shows_its_order_and_is_refused_where_its_names_contradict_it():
    (note,) = read(WIDE, BLOCKS, columns=list("pqrs")).notes
    assert "'factories' gets 'p' to 'q'; 'homes' gets 'r' to 's'" in note
    with pytest.raises(InputError, match="'homes_1' would go to the block 'factories'"):
        read(WIDE.replace("home", "homes"), BLOCKS, columns=["homes_1", "homes_2", "factory_1", "factory_2"])
    with pytest.raises(InputError, match="'Homes1' would go to the block 'factories'"):
        read("t,who,y\n1,Homes1,1\n1,Homes2,2\n1,plant1,3\n1,plant2,4\n", BLOCKS)
    with pytest.raises(InputError, match=r"'q' would go to agent 1 \('p'\)"):
        read(WIDE, roster(agents=[{"name": "p"}, {"name": "q", "rho": 9}]), columns=["q", "p"])


def test_midnight_ends_the_day_if_its_column_is_beside_the_latest_time():
    def first_time(names):
        return read(f"t,{names}\n2024-01-01,1,2,3,4\n", roster(1), agent=None).times[0][-5:]

    assert first_time("12:00 AM,6:00 AM,12:00 PM,6:00 PM") == first_time("18:00,12:00,6:00,0:00") == "00:00"
    assert first_time("6:00,12:00,18:00,0:00") == first_time("0:00,18:00,12:00,6:00") == "06:00"
    with pytest.raises(InputError, match="start of the day or the end"):
        first_time("6:00,18:00,12:00,0:00")


@pytest.mark.parametrize(
    ("second", "named"),
    [
        ("1,a,female,young,77,6", "column 'sex'. Keep one group with 'where'"),
        ("1,a,female,old,77,6", "column 'sex' and 'age'. "),
        ("1,a,MALE,young,77,6", "column 'other'. "),
        ("1,a,male,young,66,6", "Remove one"),
    ],
)
def test_a_duplicate_is_refused_with_the_columns_that_differ_and_no_cell(second, named):
    with pytest.raises(InputError, match=r"d\.csv:4: is a duplicate of line 2") as raised:
        read(f"t,who,sex,age,other,y\n1,a,male,young,66,5\n1,b,female,old,55,5\n{second}\n")
    assert named in str(raised.value)
    assert not any(cell in str(raised.value) for cell in ("male", "young", "old", "66", "77"))
