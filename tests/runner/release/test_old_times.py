"""A release that began on a reading of times that has since been corrected keeps its steps."""

import shutil
from pathlib import Path

import pytest

from support.cases.old_times import CASES, arguments
from support.harness.cli import dpblocks

STORED = Path(__file__).parents[2] / "formats" / "times"


def go_on(folder, name, version=2, rows=None, **changes):
    """The outcome and the new rows, with their values rounded. The old rows must all be there, as they were."""
    stored = STORED / f"{name}_v{version}.npz"
    if not (folder / "state").exists():
        shutil.copy(stored, folder / "state")
        shutil.copy(stored.with_suffix(".csv"), folder / "out.csv")
    case, old = CASES[name], stored.with_suffix(".csv").read_text().splitlines()
    outcome = dpblocks(*arguments(case, folder, case.rows[:rows], **changes), "--force")
    lines = (folder / "out.csv").read_text().splitlines()
    assert lines[: len(old)] == old
    added = [line.split(",") for line in lines[len(old) :]]
    return (
        outcome.status,
        " ".join(outcome.err.split()),
        [(time, round(float(value))) for time, value in added],
    )


def test_sundays_keep_their_labels_and_later_ones_get_the_right_number(tmp_path):
    for rows in (3, 4, 5):
        status, told, added = go_on(tmp_path, "cdc_sundays", rows=rows)
        assert (status, added) == (0, [("2024-W04", 4), ("2024-W05", 5)][: rows - 3])
        assert "its last, 2024-W02, is the CDC's 2024-W03" in told


def test_numbered_weeks_go_on(tmp_path):
    assert go_on(tmp_path, "cdc_numbers")[::2] == (0, [("2026-W04", 4), ("2026-W05", 5)])


def test_events_stay_in_weeks_from_monday(tmp_path):
    status, told, added = go_on(tmp_path, "cdc_events", to="2024-W03")
    assert (status, added) == (0, [("2024-W03", 7)])
    assert "weeks from Monday to Sunday, and keeps them" in told


@pytest.mark.parametrize("version", [1, 2])
def test_another_numbering_may_not_move_a_published_week(tmp_path, version):
    status, told, added = go_on(tmp_path, "iso_numbers", version, weeks="cdc")
    assert (status, added) == (2, [])
    assert "Keep 'weeks' under 'data' as it was, and set 'gaps: close'" in told
    assert go_on(tmp_path, "iso_numbers", version, gaps="close")[::2] == (0, [("2027-01-04", 4)])


def test_steps_past_the_true_end_stay_published(tmp_path):
    status, told, added = go_on(tmp_path, "last_day")
    assert (status, added) == (0, [])
    assert "'to' ends with 2024-02-01, but the steps up to 2024-02-29 are published already" in told
    assert go_on(tmp_path, "last_day", to="2/3/24")[::2] == (0, [("2024-03-01", 34), ("2024-03-02", 35)])


@pytest.mark.parametrize(
    ("name", "version"), [("year_week", 2), ("year_week_unset", 1), ("year_week_unset", 2)]
)
def test_weeks_that_were_counted_as_numbers_go_on_without_more_false_weeks(tmp_path, name, version):
    if "weeks" not in CASES[name].data:
        status, told, added = go_on(tmp_path, name, version)
        assert (status, added, "set 'weeks: iso'" in told) == (2, [], True)
    status, told, added = go_on(tmp_path, name, version, weeks="iso")
    assert (status, [f"{time},{value}" for time, value in added]) == (
        0,
        [row.rpartition(",")[0] for row in CASES[name].rows[5:]],
    )
    assert "such as 202054 is no week" in told


def test_a_repeated_hour_that_is_published_needs_no_offsets(tmp_path):
    status, _, added = go_on(tmp_path, "repeated_hour", to="2025-10-26 04:00")
    assert (status, added) == (0, [("2025-10-26 04:00+01:00", 5)])
