import numpy as np
import pandas as pd
import pytest

import dpblocks as dp

from support.cases.releases import known_noise

DAYS = pd.date_range("2025-03-01", periods=3, name="day")
WIDE = pd.DataFrame({"south": [200.0, 201, 202], "north": [100.0, 101, 102]}, index=DAYS)


@pytest.fixture(autouse=True)
def no_noise(monkeypatch):
    known_noise(monkeypatch)


def towns(*names):
    agents = dp.Agent(rho=1, agents=[{"name": name} for name in names]) if names else dp.Agent(rho=1, count=2)
    blocks = {"towns": agents, "noise": dp.GaussianMechanism(), "out": dp.Publish()}
    return dp.Diagram(blocks, ["towns.y -> noise -> out"], dp.Privacy(1, 1e-5))


def test_a_series_is_read_by_its_labels_and_one_that_it_lacks_is_missing():
    release = dp.Release(towns("north", "south"))
    assert release.step(pd.Series({"South": 200, "north": 100}))["out"].tolist() == [100, 200]
    for lacking in (pd.Series({"south": 200}), pd.Series({"south": 200, "north": pd.NA}, dtype="Int64")):
        assert release.step(lacking)["out"] == pytest.approx([np.nan, 200], nan_ok=True)
    assert release.step(pd.Series([1, 2]))["out"].tolist() == [1, 2]
    assert release.step(pd.DataFrame({"y": [2, 1]}, index=["south", "north"]))["out"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("labels", "cause"), [(["north", "suoth"], "Did you mean 'south'"), (["north"] * 2, "two")]
)
def test_a_label_that_is_unknown_or_repeated_is_refused(labels, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.Release(towns("north", "south")).step(pd.Series([1, 2], index=labels))


def test_agents_without_names_take_those_of_the_first_series_even_through_a_state(tmp_path):
    dp.Release(towns(), state=tmp_path / "s").step(WIDE.iloc[0])
    assert dp.Release(towns(), state=tmp_path / "s").step(WIDE.iloc[1][::-1])["out"].tolist() == [201, 101]


def test_a_frame_gives_a_frame_on_the_same_times():
    release = dp.Release(towns("north", "south"))
    found = pd.concat([release.table(WIDE[:2]), release.step(WIDE[2:])])
    assert found.to_dict("list") == {"out_1": WIDE.north.tolist(), "out_2": WIDE.south.tolist()}
    assert found.index.tolist() == DAYS.tolist()


def test_a_long_frame_and_its_pivot_are_read_as_the_file_is():
    from dpblocks.graphs.scenario.includes import bundled

    long = pd.read_csv(bundled()["clinics"].with_suffix(".csv"), parse_dates=["day"])
    scenario = dp.load("clinics", {"data.agents": sorted(long.clinic.unique())})
    expected = dp.Release(scenario, "two_stage").table("clinics.csv").to_frame()
    for frame in (long[::-1], long.pivot(index="day", columns="clinic", values="visits").iloc[:, ::-1]):
        pd.testing.assert_frame_equal(dp.Release(scenario, "two_stage").table(frame), expected)


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.period_range("2024-01-01", periods=4, freq=freq)
            for freq in ("Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "W-SAT", "D", "h")
        ),
        pd.date_range("2024-03-29", periods=4, tz="Europe/Berlin"),
        pd.date_range("2024-10-27", periods=4, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-01-01", periods=4, freq="MS", tz="America/New_York"),
        pd.date_range("2024-01-01", periods=4, freq="h", tz="UTC"),
    ],
    ids=lambda index: f"{index.dtype} {index.freqstr}",
)
def test_a_result_is_on_the_frames_own_index(index):
    frame = pd.DataFrame({"north": range(4), "south": 1}, index)
    found = dp.Release(towns("north", "south")).table(frame)
    assert list(map(str, found.index)) == list(map(str, index))
    assert (found.out_1 - frame.north).tolist() == [0] * 4


def described(tmp_path, data):
    (path := tmp_path / "s.yaml").write_text(
        "privacy: {epsilon: 1, delta: 1e-6}\n"
        "blocks: {a: {type: Agent, rho: 1}, noise: {type: GaussianMechanism}, out: {type: Publish}}\n"
        f"wires: [a.y -> noise -> out]\ndata: {{{data}}}\n"
    )
    return dp.Release(dp.load(path))


def test_a_day_with_no_row_is_at_midnight_after_the_clocks_change(tmp_path):
    days = pd.date_range("2024-03-29", periods=5, tz="Europe/Berlin")
    frame = pd.DataFrame({"t": days, "n": 1}).drop(index=3)
    assert (
        described(tmp_path, "time: t, columns: n, gaps: missing").table(frame).index.tolist() == days.tolist()
    )


def test_weeks_of_the_year_come_back_as_they_were_given(tmp_path):
    frame, data = (
        pd.DataFrame({"year": 2020, "week": [1, 2], "n": [1, 2]}),
        "time: [year, week], columns: n, step: 1 week",
    )
    assert described(tmp_path, data).table(frame).out.to_dict() == {"2020-W01": 1, "2020-W02": 2}
    series = frame.set_index(["year", "week"]).n
    assert described(tmp_path, data).table(series).out.to_dict() == series.to_dict()


def test_the_index_of_events_does_not_show_the_type_of_their_times(tmp_path):
    data = "time: t, person: id, limits: {rows: 1}, step: 1 month, from: 2024-01, to: 2024-02"
    frame = pd.DataFrame({"t": pd.period_range("2024-01", periods=2, freq="M"), "id": [1, 2]})
    found = [described(tmp_path, data).table(one) for one in (frame, frame.astype(object))]
    pd.testing.assert_frame_equal(*found)
