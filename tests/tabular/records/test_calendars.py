"""Weeks, months and changes of the clocks, held against other calendars over many years."""

import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from dpblocks.base.errors import InputError

from support.cases.records import read, series

SUNDAYS = [date(1990, 1, 7) + timedelta(weeks=week) for week in range(2500)]


def iso_week(day):
    return "{}-W{:02}".format(*day.isocalendar())


def mmwr_week(day):
    """Week 1 is the first week from Sunday to Saturday that has four days in the year."""
    sunday = day - timedelta(days=day.isoweekday() % 7)
    years = [(sunday + timedelta(days=k)).year for k in range(7)]
    year = max(years, key=years.count)
    # %U counts the year's Sundays so far, which leaves out a week 1 that began in December.
    began_earlier = date(year, 1, 1).isoweekday() in (1, 2, 3)
    return f"{year}-W{(int(sunday.strftime('%U')) if sunday.year == year else 0) + began_earlier:02}"


@pytest.mark.parametrize("weekday", range(7))
@pytest.mark.parametrize(("weeks", "week_of"), [("iso", iso_week), ("cdc", mmwr_week)])
def test_any_day_gets_the_number_of_its_week(weeks, week_of, weekday):
    days = [sunday + timedelta(days=weekday) for sunday in SUNDAYS]
    assert series(days, weeks=weeks).times == tuple(map(week_of, days))


def test_the_cdc_year_2024_began_on_31_december():
    assert series(["2023-12-31", "2024-01-07", "2024-01-14"], weeks="cdc").times[0] == "2024-W01"


@pytest.mark.parametrize("data", [{}, {"absent": 0}, {"step": "1 week"}])
@pytest.mark.parametrize(("weeks", "week_of", "start"), [("iso", iso_week, 1), ("cdc", mmwr_week, 0)])
def test_a_year_with_its_week_in_six_digits(weeks, week_of, start, data):
    days = [sunday + timedelta(days=start) for sunday in SUNDAYS]
    labels = tuple(map(week_of, days))
    records = series([label.replace("-W", "") for label in labels], weeks=weeks, **data)
    assert (records.times, records.keys) == (labels, series(days).keys)


def test_six_digits_are_weeks_months_or_numbers_as_the_settings_say():
    assert series([202311, 202312, 202401], step="1 month").times == ("2023-11", "2023-12", "2024-01")
    assert series([202352, 202401], step="1 week").times == ("2023-W52", "2024-W01")
    assert series([202351, 202352, 202401], gaps="close").times == ("202351", "202352", "202401")
    assert len(series([202352, 202401], step=1, absent=0).times) == 50
    assert series([202352, 202401], step=1, absent=0, weeks="iso").times == ("202352", "202401")
    assert series([202351, 202352, 202401], weeks="iso", to=202352).times == ("2023-W51", "2023-W52")
    for data in ({}, {"absent": 0}, {"gaps": "missing"}):
        with pytest.raises(InputError, match="a year with its week or its month"):
            series([202351, 202352, 202401], **data)
    for data in ({}, {"step": 1}):
        with pytest.raises(InputError, match=r"d\.csv:3: .*(not a valid date|no week)"):
            series([202352, 202353], weeks="iso", **data)


@pytest.mark.parametrize(("weeks", "week_of"), [("iso", iso_week), ("cdc", mmwr_week)])
@pytest.mark.parametrize("bounds", [{}, {"from": "2014-W50", "to": "2016-W03"}])
def test_events_fall_in_their_own_week(weeks, week_of, bounds):
    days = pd.date_range("2014-12-01", "2016-02-01").date
    records = series(days, weeks=weeks, step="1 week", absent=0, duplicates="sum", **bounds)
    expected = pd.Series(range(len(days))).groupby([*map(week_of, days)]).sum()
    expected = expected[bounds.get("from") : bounds.get("to")]
    assert dict(zip(records.times, records.values.ravel(), strict=True)) == expected.to_dict()


@pytest.mark.parametrize(
    ("frequency", "forms"),
    [
        (
            "D",
            [
                "{0.day}/{0.month}/{0:%y}",
                "{0:%Y%m%d}",
                "{0.day}{0:%b%y}",
                "{0:%A, %d %B %Y}",
                "{0:%G-W%V-%u}",
            ],
        ),
        ("W", ["{0:%G-W%V}", "{0:%Gw%V}", "{0:%G week %V}", "{1}"]),
        (
            "M",
            [
                "{1}",
                "{0.month}/{0.year}",
                "{0:%b %Y}",
                "{0:%B %Y}",
                "{0.year}年{0.month}月",
                "{0:%YM%m}",
                "{0:%Y %b}",
            ],
        ),
        ("Q", ["{1}", "Q{1.quarter} {0.year}", "{0.year}-Q{1.quarter}"]),
        ("Y", ["{1}"]),
    ],
)
def test_a_period_in_any_spelling_runs_from_its_start_to_its_end(frequency, forms):
    generator = random.Random(0)
    for form in forms * 6:
        period = pd.Period(date(1990, 1, 1) + timedelta(days=generator.randrange(20_000)), frequency)
        text, first = form.format(period.start_time, period), period.start_time
        data = {"from": text, "to": text, "absent": 0, "dates": "day_first"}
        for step, size in (("1 day", "D"), ("6 hours", "6h")):
            expected = pd.date_range(first, period.end_time, freq=size).as_unit("us")
            assert series([first], step=step, **data).keys == tuple(expected.asi8), text


@pytest.mark.parametrize(("frequency", "step"), [("W", "1 week"), ("W-SAT", "1 week"), ("Q", "3 months")])
def test_two_periods_in_a_row_show_their_step(frequency, step):
    periods = pd.period_range("2024-01-01", periods=2, freq=frequency)
    records = series(periods)
    assert (records.step, records.keys) == (step, tuple(periods.start_time.as_unit("us").asi8))


def changes_of_the_clocks(name):
    """The local days on which they change, and the days before, over many years."""
    noons = pd.date_range("2013-01-01 12:00", "2018-01-01", tz=name)
    changed = np.flatnonzero(np.diff([noon.utcoffset() for noon in noons]))
    return [day for at in changed for day in noons[at : at + 2].date]


@pytest.mark.parametrize(
    "name", ["Europe/Berlin", "America/Sao_Paulo", "America/Havana", "Australia/Lord_Howe"]
)
def test_a_day_has_the_half_hours_that_its_clocks_showed(name):
    zone, lengths = ZoneInfo(name), set()
    for day in changes_of_the_clocks(name):
        noon = datetime(day.year, day.month, day.day, 12, tzinfo=UTC)
        moments = [(noon + timedelta(minutes=30 * k)).astimezone(zone) for k in range(-60, 60)]
        local = [moment.replace(tzinfo=None) for moment in moments]
        records = series(local, timezone=name, **{"from": day, "to": day})
        own = [k for k, moment in enumerate(moments) if moment.date() == day]
        assert records.values.ravel().tolist() == own
        assert records.times == tuple(str(moments[k]) for k in own)
        lengths.add(len(own))
    assert len(lengths) == 3


PRIVATE = {"timezone": "Europe/Berlin", "absent": 0, "step": "1 hour", "columns": "y"}
PRIVATE |= {"from": "2025-10-26 01:00", "to": "2025-10-26 03:00"}


def night(*rows, **data):
    return read("t,y\n" + "".join(f"2025-10-26 {row}\n" for row in rows), **PRIVATE | data).values.ravel()


@pytest.mark.parametrize("duplicates", ["refuse", "first", "last", "mean"])
def test_the_order_of_private_rows_does_not_tell_the_passes_of_an_hour_apart(duplicates):
    for more in ([], ["02:00,1"]):
        with pytest.raises(InputError, match=r"d\.csv:3: its time came twice.*\n.*offsets"):
            night("01:00,5", *more, "02:00,100", "03:00,5", duplicates=duplicates)
    assert night("01:00,5", "02:00+01:00,9", "02:00+02:00,1", duplicates=duplicates).tolist() == [5, 1, 9, 0]
    assert night("01:00,5", "02:00,1", "02:00,9", duplicates=duplicates, to="2025-10-26 01:00").tolist() == [
        5
    ]
    with pytest.raises(InputError, match="came twice"):  # only its second pass is in range
        night("02:00,1", duplicates=duplicates, **{"from": "2025-10-26 02:00+01:00"})


def test_public_rows_that_are_combined_cannot_be_shared_between_the_passes():
    times = [f"2025-10-26 0{hour}:00" for hour in (1, 1, 2, 2, 2, 2, 3, 3)]
    with pytest.raises(InputError, match="more than two rows"):
        series(times, timezone="Europe/Berlin", duplicates="sum")


def test_a_private_row_is_read_as_it_would_be_alone():
    generator, accepted = random.Random(1), 0
    forms = [
        "%Y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%m.%d.%Y %H:%M",
        "%d/%m/%Y %I:%M %p",
        "%m/%d/%Y %H:%M",
        "%Y%m%d",
    ]
    forms += ["%Y-%m-%dT%H:%MZ", "%Y-%m-%d %H:%M+01:00", "%G W%V", "%Y-%m-%d\n%H:%M", "%Y-%m-%d 24:%M"]
    for _ in range(100):
        data = {
            "absent": 0,
            "columns": "y",
            "from": "2025-10-20",
            "to": "2025-11-09",
            "timezone": "Europe/Berlin",
        }
        data |= {
            "step": generator.choice(["30 min", "1 day", "1 week"]),
            "dates": generator.choice([None, "day_first"]),
        }
        data |= {"duplicates": generator.choice(["sum", "refuse"]), "weeks": generator.choice([None, "cdc"])}
        starts = [datetime(2025, 10, 26, 1), datetime(2025, 10, 26, 1), datetime(2025, 11, 2, 22)]
        moments = [
            generator.choice(starts) + timedelta(minutes=30 * generator.randrange(6)) for _ in range(2)
        ]
        rows = [f'"{one.strftime(generator.choice(forms))}",{10**k}\n' for k, one in enumerate(moments)]

        def outcome(*rows, data=data):
            try:
                return read("t,y\n" + "".join(rows), **data)
            except InputError as error:
                return str(error)

        alone, both = [outcome(row) for row in rows], [outcome(*rows), outcome(*rows[::-1])]
        if any(isinstance(one, str) for one in alone):
            assert all(isinstance(one, str) for one in both), rows
        elif isinstance(both[0], str):
            assert "duplicate" in both[0], rows
        else:
            accepted += 1
            assert len({(one.times, one.keys, one.notes) for one in alone + both}) == 1, rows
            assert all((one.values == alone[0].values + alone[1].values).all() for one in both), rows
    assert accepted >= 20


@pytest.mark.parametrize("duplicates", ["first", "last", "mean"])
def test_the_statement_says_that_a_private_row_may_displace_another(duplicates):
    (note,) = series([1, 2], absent=0, step=1, duplicates=duplicates, **{"from": 1, "to": 2}).notes
    assert "can displace or dilute another" in note
