"""Tables with one row for each event: the limits on a person's rows, and what they hide."""

import random
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dpblocks.base.errors import InputError

from support.cases.records import read, roster

EVENTS = {
    "measurements": None,
    "person": "id",
    "agents": ["a", "b"],
    "step": "1 day",
    "from": "2025-01-01",
    "to": "2025-01-10",
    "limits": {"rows": 4, "rows_per_step": 1},
}


def events(rows, after=None, **data):
    text = "t,who,id,y\n" + "".join(",".join(map(str, (*row, "")[:4])) + "\n" for row in rows)
    return read(text, after=after, **EVENTS | data)


def random_rows(generator, count, persons):
    return [
        (
            f"2025-01-{generator.randint(1, 12):02} {generator.randrange(24):02}:{generator.randrange(60):02}",
            generator.choice("ab"),
            generator.choice(persons),
            generator.randint(-9, 9),
        )
        for _ in range(count)
    ]


def by_hand(rows, most, most_per_step, low, high):
    y, used, used_on = np.zeros((10, 2)), Counter(), Counter()
    for time, agent, person, value in sorted(rows, key=lambda row: (row[0], row[1], row[3])):
        day = int(time[8:10])
        if day <= 10 and used[person] < most and used_on[person, day] < most_per_step:
            used[person] += 1
            used_on[person, day] += 1
            y[day - 1, "ab".index(agent)] += min(max(value, low), high)
    return y


@pytest.mark.parametrize("seed", range(8))
def test_the_limits_agree_with_a_plain_loop_whatever_the_order_and_the_batches(seed, monkeypatch):
    generator = random.Random(seed)
    most, per_step = generator.randint(1, 9), generator.randint(1, 4)
    rows = random_rows(generator, 200, "pqrstuvwxyz")
    data = {"measurements": "y", "limits": {"rows": most, "rows_per_step": per_step, "value": [-2, 5]}}
    assert_array_equal(events(rows, **data).values, by_hand(rows, most, per_step, -2, 5))
    monkeypatch.setattr("dpblocks.tabular.text_table.BATCH", 500)
    assert_array_equal(events(rows[::-1], **data).values, by_hand(rows, most, per_step, -2, 5))


def test_a_person_with_30000_rows_moves_the_total_by_4_and_changes_nothing_else():
    generator = random.Random(0)
    others = random_rows(generator, 300, range(1, 100))
    without, with_them = events(others), events(random_rows(generator, 30_000, ["x"]) + others)
    change = with_them.values - without.values
    assert (change.sum(), change.min(), change.sum(axis=1).max()) == (4, 0, 1)
    assert (with_them.times, with_them.keys, with_them.notes) == (without.times, without.keys, ())


@pytest.mark.parametrize("step", ["1 day", "6 hours", "1 week", "1 month"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_steps_and_notes_do_not_depend_on_the_rows(step, zone):
    data = {"step": step, "timezone": zone, "unknown_agents": "drop", "exclude": {"y": "test"}}
    data["to"] = "2025-01-31"
    tables = [
        [],
        [("2025-01-03T09:30:15", "a", "p")],
        [("2024-12-31", "a", "p"), ("4 Jan 2025 6:00 PM", "B", "q"), ("2025-03-30 02:30", "a", "r")],
        [("2025-01-02", "elsewhere", "p"), ("2025-01-02", "", "p"), ("2025-01-02", "a", "q", "test")],
    ]
    found = [events(rows, **data) for rows in tables]
    assert len({(one.times, one.keys, one.notes, one.time_column) for one in found}) == 1
    assert [one.values.sum() for one in found] == [0, 1, 1, 0]


def test_an_event_belongs_to_the_step_in_which_it_falls():
    rows = [("2025-01-01 05:59", "a", 1), ("2025-01-01 06:00", "a", 2), ("2025-01-01 23:59:59.9", "a", 3)]
    records = events(rows, step="6 hours", to="2025-01-01")
    assert records.times == tuple(f"2025-01-01 {hour:02}:00" for hour in (0, 6, 12, 18))
    assert records.values[:, 0].tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize("whole_history", [True, False])
def test_the_limits_hold_across_the_tables_of_a_daily_job(whole_history):
    rows, records, published = random_rows(random.Random(1), 300, "pqrstuvwxyzABCDEFGHIJK"), None, []
    for day in [f"2025-01-{day:02}" for day in range(1, 11)]:
        today = [row for row in rows if whole_history or row[0].startswith(day)]
        records = events(today, after=records, to=day, **{} if whole_history else {"from": day})
        published.append(records.values[-1])
    assert_array_equal(published, events(rows).values)
    assert 80 < np.sum(published) <= 4 * 22


def test_a_daily_job_cannot_skip_steps():
    with pytest.raises(InputError, match="goes on at 2025-01-03"):
        events([], after=events([], to="2025-01-02"), **{"from": "2025-01-04"})


def test_an_id_is_the_same_however_a_spreadsheet_spells_it_but_case_counts():
    rows = [("2025-01-01", "a", person) for person in ("007", "7", "7.0", " 7", "ab", "aB")]
    assert events(rows).values.sum() == 3


def test_one_agent_needs_no_column_of_codes():
    text = "t,id\n2025-01-02,p\n2025-01-02,q\n"
    assert read(text, roster(1), **EVENTS | {"agent": None, "agents": None}).values[:3, 0].tolist() == [
        0,
        2,
        0,
    ]


@pytest.mark.parametrize(
    ("row", "data", "message"),
    [
        (("2025-01-01", "a", ""), {}, "d.csv:2: the cell in column 'id' is empty"),
        (("2025-01-01", "c", "p"), {}, "unknown agent"),
        (("13/01/2025", "a", "p"), {}, "Set 'dates: day_first'"),
        (("2025-01-01T10:00Z", "a", "p"), {"step": "1 hour"}, "Set 'timezone'"),
        (("2025-01-01", "a", "p"), {"to": None}, "needs 'step', 'from' and 'to'"),
        (("2025-01-01", "a", "p"), {"agents": None}, "have no names"),
        (("2025-01-01", "a", "p"), {"to": "2024-01-01"}, "no step between"),
        (("2025-01-01", "a", "p"), {"to": "soon"}, "'data: to' is 'soon'"),
    ],
)
def test_a_mistake_is_named(row, data, message):
    with pytest.raises(InputError, match=message):
        events([row], **data)
