"""Reading a series that goes on: dates of service, running totals, unsettled steps and a step that is not over."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError
from dpblocks.tabular.data_format import DataFormat

from support.cases.records import LONG, read, roster

NAN = np.nan


def long(first=1, **agents):
    rows = (
        f"{t},{who},{y}\n" for who, own in agents.items() for t, y in enumerate(own, first) if y is not None
    )
    return "t,who,y\n" + "".join(rows)


def test_an_agent_out_of_service_counts_nothing_and_is_not_missing():
    found = read(long(a=[1, 2, 3, 4], b=[9, 5, None, None]), active={"B": {"from": 2, "to": 3}})
    assert_array_equal(found.values, [[1, NAN], [2, 5], [3, NAN], [4, NAN]])
    assert found.idle.T.tolist() == [[False] * 4, [True, False, False, True]]
    assert "outside their agent's dates" in found.notes[0] and found.notes[1].startswith(
        "1 of 6 measurements"
    )


@pytest.mark.parametrize(
    ("times", "dates", "data"),
    [
        (["2024-W52", "2025-W01", "2025-W02"], {"from": "2024-12-24", "to": "2025-W01"}, {}),
        (["2025-01-31", "2025-02-28", "2025-03-31"], {"from": "2025-02", "to": "2025-02"}, {}),
        (
            [f"2025-06-01 {hour}:00Z" for hour in (20, 21, 22)],
            {"from": "2025-06-01 23:00", "to": "2025-06-01"},
            {"timezone": "Europe/Berlin"},
        ),
    ],
)
def test_dates_of_service_are_read_like_from_and_to(times, dates, data):
    text = "t,a\n" + "".join(f"{time},1\n" for time in times)
    assert read(text, columns=["a"], active={"a": dates}, **data).idle[:, 0].tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("active", "message"),
    [
        ({"c": {"to": 2}}, "'c', which is no agent's code"),
        ({"a": {"to": 2}, "A": {"to": 2}}, "twice"),
        ({"a": {"from": 3, "to": 2}}, "no step between 'from' and 'to' of 'a'"),
        ({"a": {"to": "soon"}}, "'data: active: to' is 'soon'"),
    ],
)
def test_bad_dates_of_service_are_refused(active, message):
    with pytest.raises(InputError, match=message):
        read(long(a=[1, 2], b=[3, 4]), active=active)


def test_service_may_change_only_after_the_last_step():
    before = read(long(a=[1, 2], b=[3, 4]), active={"a": {"to": 1}, "b": {"to": 9}})
    after = read(long(3, b=[5]), after=before, active={"a": {"to": 1}, "b": {"from": 0, "to": 2}})
    assert after.idle.all()
    for active in ({"a": {"to": 1}, "b": {"to": 1}}, {"a": {"to": 3}}, {}):
        with pytest.raises(InputError, match="would change at a step that is published"):
            read(long(3, b=[5]), after=before, active=active)


def events(rows, **data):
    data = {"person": "id", "limits": {"rows": 1}, "measurements": None, "agents": ["a"]} | data
    return read("t,who,id\n" + "".join(f"{time},a,{who}\n" for time, who in rows), roster(1), **data)


def test_a_row_out_of_service_uses_up_none_of_a_persons_limits():
    found = events([(1, "p"), (2, "p")], step=1, to=2, active={"a": {"from": 2}}, **{"from": 1})
    assert_array_equal(found.values[:, 0], [NAN, 1])


def test_an_increment_needs_both_its_totals():
    found = read(long(a=[10, 13, None, 20, 19], b=[0, 1, 2, 3, 4]), cumulative=True)
    assert_array_equal(found.values.T, [[NAN, 3, NAN, NAN, -1], [NAN, 1, 1, 1, 1]])
    assert "A change to a single total changes two" in found.notes[0]
    closed = read(long(a=[1, 2, None, 7, 9]), roster(1), cumulative=True, gaps="close")
    assert_array_equal(closed.values[:, 0], [NAN, 1, NAN, 2])


def test_the_last_total_is_kept_unless_the_next_table_has_it():
    before = read(long(a=[10, 13], b=[5, 6]), cumulative=True)
    assert read(long(3, a=[17], b=[8]), after=before, cumulative=True).values.tolist() == [[4, 2]]
    revised = read(long(2, a=[5013, 5017], b=[None, 8]), after=before, cumulative=True)
    assert revised.values[-1].tolist() == [4, 2]


def test_running_totals_settle():
    data = {"cumulative": True, "settles": 1}
    before = read(long(a=[10, 13, 14], b=[0, 0, 0]), **data)
    after = read(long(3, a=[64, 66], b=[0, 0]), after=before, **data)
    assert after.settled.values.tolist() == [[51, 0]] and after.values[-1].tolist() == [2, 0]


@pytest.mark.parametrize("data", [{"absent": 0}, {"person": "id", "limits": {"rows": 1, "value": (0, 1)}}])
def test_running_totals_need_every_row(data):
    with pytest.raises(ValueError, match=f"'cumulative' does not go with '{next(iter(data))}'"):
        DataFormat(**LONG, cumulative=True, **data)


def test_a_table_replaces_only_the_unsettled_values_that_it_has():
    before = read(long(a=[1, 2], b=[3, 4]), settles=2)
    after = read(long(2, a=[20, 5, 6], b=[None, 7, 8]), after=before, settles=2)
    assert_array_equal(after.settled.values, [[1, 3], [20, 4]])


@pytest.mark.parametrize(
    ("step", "first", "unfinished", "finished"),
    [
        ("1 week", "2025-01-06", "2025-01-18", "2025-01-19"),
        ("1 month", "2025-01", "2025-02-27", "2025-02"),
        ("1 day", "2025-01-06", "2025-01-07 14:00", "2025-01-07 23:59"),
        ("6 hours", "2025-01-06", "2025-01-06 06:00", "2025-01-06 11:59:59"),
        ("1 hour", "2025-01-06", "2025-01-06 01:20", "2025-01-06 01:00"),
        (7, 0, 12, 13),
    ],
)
def test_a_step_of_events_that_is_not_over_is_held_back(step, first, unfinished, finished):
    early, whole = (events([], step=step, to=to, **{"from": first}) for to in (unfinished, finished))
    assert (len(early.times), len(whole.times), whole.notes) == (1, 2, ())
    assert early.notes[0].startswith(f"The step of {whole.times[1]} is not over")
