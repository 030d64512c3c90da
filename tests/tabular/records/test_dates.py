from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError
from dpblocks.tabular.records.interval import Interval

from support.cases.records import read, series

BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%m/%d/%Y",
        "%d-%b-%y",
        "%a, %d %B %Y",
        "%b %d, %Y",
        "%Y-%b-%d",
        "'%Y-%m-%d",
    ],
)
def test_dates_in_any_form_come_out_as_iso(form):
    days = pd.date_range("2024-02-27", periods=5)
    records = series(days[::-1].strftime(form))
    assert records.times == tuple(days.strftime("%Y-%m-%d"))
    assert records.keys == tuple(days.as_unit("us").asi8)
    assert records.values.ravel().tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%dT%H%M",
        "%d.%m.%Y %H:%M",
        "%Y-%m-%d %H.%M",
        "%d/%m/%Y %Hh%M",
        "%d%b%Y:%H:%M:%S",
        "%m/%d/%Y %I:%M:%S\u202f%p",
        "%d %b %Y, %H:%M UTC",
    ],
)
def test_times_of_day_in_any_form(form):
    moments = pd.date_range("2024-02-27 22:00", periods=40, freq="30min")
    records = series(moments.strftime(form))
    assert (records.keys, records.step) == (tuple(moments.as_unit("us").asi8), "30 min")


def test_the_date_and_the_hour_may_have_a_column_each():
    records = read(
        "day,hour,y\n2024-01-31,23:00,5\n2024-01-31,24:00,6\n", time=["day", "hour"], columns=["y"]
    )
    assert (records.times, records.time_column) == (("2024-01-31 23:00", "2024-02-01 00:00"), "day hour")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["-10", "0", "10"], "10"),
        (["0.1", "0.2", "0.3"], "0.1"),
        (["1700000000000", "1700000000100", "1700000000200"], "100"),
        (["2024-01-01", "2024-01-08", "2024-01-15"], "1 week"),
        (["2023-12", "2024-01", "2024-02"], "1 month"),
        (["2024-01-31", "2024-02-29", "2024-03-31"], "1 month"),
        (["2024-01-15", "2024-04-15", "2024-07-15"], "3 months"),
        (["2023-01-01", "2024-01-01", "2025-01-01"], "1 year"),
        (["2024-03-01T18:00:00", "2024-03-02T18:00:00", "2024-03-03T17:00:00"], "1 day"),
        (["2024-03-01 09:12", "2024-03-02 17:40", "2024-03-03 11:03"], "1 day"),
        (["2024-03-30 00:00+01:00", "2024-03-31 00:00+01:00", "2024-04-01 00:00+02:00"], "1 day"),
        (["2024-03-31 00:00+01:00", "2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"], "1 hour"),
        (["2024-03-01 00:00", "2024-03-01 22:00", "2024-03-02 20:00"], "22 hours"),
        (["2024-03-01T00:00:00.000Z", "2024-03-01T00:00:00.250Z"], "250 ms"),
        (["2024-03-01 10:00"], None),
    ],
)
def test_the_step_is_found_and_plain_times_are_kept_as_written(times, step):
    records = series(times)
    assert (records.times, records.step) == (tuple(times), step)
    assert step is None or str(Interval.parse(step)) == step


def test_weeks_and_quarters():
    assert series(["2024-W52", "2025-W01", "2025-W02"]).times == ("2024-12-23", "2024-12-30", "2025-01-06")
    assert series(["2024Q3", "2024Q4", "2025Q1"]).times == ("2024-07", "2024-10", "2025-01")


def test_the_order_of_day_and_month_is_a_setting_where_no_date_shows_it():
    times = ["01/02/2024", "02/02/2024", "03/02/2024"]
    assert series(times, dates="day_first").step == "1 day"
    assert series(times, dates="month_first").step == "1 month"
    assert series(times[:1], after=series(["30/01/2024", "31/01/2024"])).times == ("2024-02-01",)


def test_a_stated_step_absorbs_jitter_but_does_not_move_even_times():
    jittery = series(["2024-01-01 09:59:58", "2024-01-01 10:15:03", "2024-01-01 10:30:00"], step="15min")
    assert jittery.times == ("2024-01-01 10:00:00", "2024-01-01 10:15:00", "2024-01-01 10:30:00")
    assert series([3, 103], step=100).times == ("3", "103")


def test_finer_rows_can_be_added_up_by_day():
    hours = pd.date_range("2024-01-01", periods=48, freq="h")
    records = series(hours, step="1 day", duplicates="sum")
    assert records.times == ("2024-01-01", "2024-01-02")
    assert records.values.ravel().tolist() == [sum(range(24)), sum(range(24, 48))]


def test_gaps_are_filled_or_closed_on_request():
    times = ["2024-01-01T18:00", "2024-01-02T18:00", "2024-01-04T17:00"]
    filled, closed = series(times, gaps="missing"), series(times, gaps="close")
    assert filled.times == (*times[:2], "2024-01-03T18:00", times[2])
    assert_array_equal(filled.values.ravel(), [0, 1, np.nan, 2])
    assert closed.times == tuple(times)
    assert "1 gap(s)" in filled.notes[0]
    assert "left out" in closed.notes[0]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("night", ["2024-03-31", "2024-10-27"])
def test_a_time_zone_carries_local_times_across_a_change_of_the_clocks(night, direction):
    moments = pd.date_range(night, periods=20, freq="15min", tz="Europe/Berlin")
    local = moments[::direction].strftime("%Y-%m-%d %H:%M")
    with pytest.raises(InputError, match="set 'timezone'"):
        series(local)
    records = series(local, **BERLIN)
    assert records.keys == tuple(moments.as_unit("us").asi8)
    assert records.times == tuple(moment.isoformat(" ", "minutes") for moment in moments)
    assert records.values.ravel().tolist() == list(range(20))[::direction]


def test_a_time_zone_decides_the_day_of_an_instant():
    records = series(["2024-01-01T23:00Z", "2024-01-02T23:00Z"], **BERLIN)
    assert records.times == ("2024-01-02T00:00+01:00", "2024-01-03T00:00+01:00")


def autumn(*hours):
    return [f"2024-10-27 0{hour}:00" for hour in hours]


@pytest.mark.parametrize(
    ("times", "data", "message"),
    [
        (["01/02/2024", "02/02/2024"], {}, "d.csv:2: .* ambiguous.*\nSet 'dates: day_first'"),
        (["13/02/2024", "02/14/2024"], {}, "d.csv:3: has the month before the day, but line 2"),
        (["02/14/2024"], {"dates": "day_first"}, "not a valid date with the day first"),
        (["2023-02-28", "2023-02-29"], {}, "d.csv:3: the cell in column 't' is not a valid date"),
        (["2024-01-01", "2024-01-02", "Total"], {}, "d.csv:4: .*\n.*row of totals"),
        (["Jan-24"], {}, "not a valid date"),
        ([1, 2, 4, 5], {}, "d.csv:4: there is a gap .* no rows for time 3\n.*'gaps'"),
        ([1, 2, 3, 7, 8], {}, r"no rows for 4 to 6 \(3 steps of 1\)"),
        (["2024-01-01", "2024-01-02", "2024-01-04", "2024-01-06"], {}, "2024-01-03; there are 2 gaps"),
        (["2024-01-01", "2024-01-03"], {}, "only two times.*\nSet 'step'"),
        ([3, 10, 20, 30, 40], {}, "d.csv:2: its time falls between the steps of 10"),
        ([1, 2], {"step": "1 day"}, "plain numbers, which a step of 1 day does not fit"),
        ([1, 2, 3, 10**12], {"gaps": "missing"}, "limit of 10,000,000 steps"),
        ([1e300], {}, "past the limit"),
        (["2024-01-01 01:00Z", "2024-01-01 02:00"], {}, "d.csv:3: its time has no offset"),
        (["2024-03-31 01:30", "2024-03-31 02:30"], BERLIN, "d.csv:3: its time never came"),
        (autumn(0, 1, 2, 3), BERLIN, "d.csv:4: .* came twice .* only one row"),
        (autumn(3, 2, 0, 2, 1), BERLIN, "not in order of time"),
    ],
)
def test_a_doubtful_time_is_named(times, data, message):
    with pytest.raises(InputError, match=message):
        series(times, **data)


@pytest.mark.parametrize(
    "times",
    [
        ["7", "8", "9", "10"],
        ["2024-02-28", "2024-02-29", "2024-03-01", "2024-03-02"],
        ["2024-03-01T18:00", "2024-03-02T17:00", "2024-03-03T17:00", "2024-03-04T19:00"],
        [f"2024-03-0{day}T23:00-08:00" for day in range(1, 5)],
        [f"2024-03-0{day}T01:00+12:00" for day in range(1, 5)],
        ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"],
    ],
)
def test_a_daily_job_may_pass_one_new_step_or_all_so_far(times):
    records, keys = None, []
    for time in times:
        records = series([time], after=records)
        assert records.times == (time,)
        keys += records.keys
    assert all(earlier < later for earlier, later in pairwise(keys))
    assert series(times, after=records).keys == tuple(keys)
    again = series(times[:1], after=records)
    assert (again.keys, again.history) == (tuple(keys[:1]), records.history)


def test_a_later_table_may_lack_agents_but_not_bring_new_ones():
    first = read("t,who,y\n1,01,5\n1,02,6\n")
    assert_array_equal(read("t,who,y\n2,2,7\n", after=first).values, [[np.nan, 7]])
    with pytest.raises(InputError, match="unknown agent"):
        read("t,who,y\n2,01,7\n2,03,8\n", after=first)
    with pytest.raises(InputError, match="same order"):
        read("t,who,y\n2,01,7\n", after=first, agents=["02", "01"])


def test_a_gap_between_tables_is_a_gap_but_what_they_covered_is_not():
    first = series(["2024-01-01", "2024-01-02", "2024-01-03"])
    with pytest.raises(InputError, match="no rows for 2024-01-04"):
        series(["2024-01-05"], after=first)
    assert series(["2024-01-05"], after=first, gaps="missing").times == ("2024-01-04", "2024-01-05")
    assert series(["2024-01-01", "2024-01-04"], after=first).times == ("2024-01-01", "2024-01-04")


@pytest.mark.parametrize(
    ("first", "second", "data", "message"),
    [
        (["2024-01-01"], ["2024-01-03"], {}, "only two times"),
        (["2024-01-01 18:00"], ["2024-01-01 18:30"], {}, "only two times"),
        (["2024-01-01"], [2], {}, "not of the same kind"),
        (["2024-01-01 01:00", "2024-01-01 02:00"], ["2024-01-01 03:00Z"], {}, "not of the same kind"),
        ([1, 2], [4], {"step": 2}, "earlier tables had a step of 1"),
    ],
)
def test_a_later_table_must_fit_the_earlier(first, second, data, message):
    with pytest.raises(InputError, match=message):
        series(second, after=series(first), **data)
