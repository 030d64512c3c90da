"""`new --data`: a working scenario from a table's header, times and codes."""

import io

import numpy as np
import pandas as pd
import pytest

import dpblocks as dp
from dpblocks.tabular.records.reader import read_records

from support.cases.releases import known_noise
from support.harness.cli import dpblocks, topologies

BUDGET = ("--epsilon", 0.1, "--delta", 1e-6)
LONG = ("--time", "day", "--agent", "site", "--value", "count")


def long_table(seed=0, days=150):
    generator, steps = np.random.default_rng(seed), np.arange(days)
    sites = {
        f"{site:02}": 20 * site + 0.2 * steps + 9 * np.sin(steps * 2 * np.pi / 7) for site in range(1, 6)
    }
    frame = pd.DataFrame(sites, pd.date_range("2024-01-01", periods=days, name="day")).rename_axis(
        columns="site"
    )
    return frame.stack().map(generator.poisson).rename("count").reset_index()


def new(folder, text, *flags):
    table, path = folder / "t.csv", folder / "s.yaml"
    table.write_text(text if isinstance(text, str) else text.to_csv(index=False), encoding="utf-8")
    return dpblocks("new", path, "--data", table, *BUDGET, "--force", *flags), path, table


def read_back(folder, text, *flags):
    outcome, path, table = new(folder, text, *flags)
    assert outcome.status == 0, outcome.err
    scenario = dp.load(path)
    return scenario, read_records(table, scenario.data, dp.plan(scenario.topologies["noisy_sum"]).rosters)


@pytest.mark.parametrize("kept", [1, 0.98])
def test_three_commands_publish_a_table_and_beat_the_noisy_sum(tmp_path, kept):
    outcome, path, table = new(tmp_path, long_table().sample(frac=kept, random_state=1), *LONG)
    assert outcome.status == 0
    found = topologies("run", path, "--data", table, "--runs", 8)
    assert list(found) == ["noisy_sum", "two_stage", "input_perturbation"]
    assert found["two_stage"]["error"] < found["noisy_sum"]["error"]
    for name in ("noisy_sum", "two_stage"):
        out = tmp_path / f"{name}.csv"
        assert dpblocks("release", path, "--data", table, "--topology", name, "--out", out).status == 0
        assert out.read_text().splitlines()[0] == "day,total,total_low,total_high,total_reported,total_filled"


def test_no_measured_value_is_used(tmp_path):
    texts = []
    for values in (long_table(1)["count"], long_table(2)["count"] / -7, "1.234,5"):
        outcome, path, _ = new(tmp_path, long_table().assign(count=values), *LONG)
        texts.append((outcome, path.read_text()))
    assert texts[0] == texts[1] == texts[2]


@pytest.mark.parametrize(
    ("text", "flags", "values", "period"),
    [
        (
            "t,a,b,Total,remark\n1,1,2,3,x\n2,3,4,7,\n4,5,6,11,y\n5,0,0,0,\nSum,9,12,21,",
            "--time t",
            [[1, 2], [3, 4], [np.nan] * 2, [5, 6], [0, 0]],
            None,
        ),
        ("t,a,b\n2024-01-01 00:00,1,2\n2024-01-01 00:15,3,4\n", "--time t --value b", [[2], [4]], 96),
        (
            "t,s,name,n\n13/01/24,10,x,1\n13/01/24,9,y,2\n13/01/24,Total,,3\n14/01/24,9,y,4\n",
            "--time t --agent s",
            [[2, 1], [4, np.nan]],
            7,
        ),
        (
            "t,s,p,q\n1,a,1,2\n1,b,3,4\n",
            "--time t --agent s --value p --value q --period 5",
            [[1, 2, 3, 4]],
            5,
        ),
        ("s,2024-01,2024-02\na,1,2\nb,3,4\n", "--time month --agent s", [[1, 3], [2, 4]], 12),
        ("year,week,a\n2014,52,1\n2014,53,2\n2015,1,3\n", "--time year --time week", [[1], [2], [3]], 52.18),
        ("t,a,sex\n1,1,f\n1,2,m\n", "--time t --set data.where.sex=m", [[2]], None),
    ],
    ids=["wide", "chosen column", "long", "two values", "dates across", "weeks", "a setting"],
)
def test_each_kind_of_table_gets_a_scenario_that_reads_it(tmp_path, text, flags, values, period):
    scenario, records = read_back(tmp_path, text, *flags.split())
    np.testing.assert_array_equal(records.values, values)
    assert scenario.topologies["two_stage"].blocks["filter"].period == period


def test_a_table_of_events_gets_limits_that_give_the_rho(tmp_path):
    rows = [f"{day:02}/01/2025 10:{day:02},{'ab'[day % 2]},p" for day in range(10, 20)]
    flags = ("--time", "t", "--agent", "clinic", "--person", "id", "--rho", 2)
    scenario, records = read_back(tmp_path, "\n".join(["t,clinic,id", *rows]), *flags)
    assert (records.times[0], records.times[-1], records.values.sum()) == ("2025-01-10", "2025-01-19", 4)
    assert dp.plan(scenario.topologies["two_stage"]).sigma == pytest.approx(
        2 * dp.Privacy(0.1, 1e-6).multiplier
    )


def test_codes_and_headers_stay_text(tmp_path):
    codes = [
        "007",
        "a: b",
        "true",
        "{x}",
        "#1",
        'say "é"',
        "1,5",
        "two\nlines",
        "\x1b[31m",
        "[",
        "null",
        "1e3",
    ]
    frame = pd.DataFrame({"t": 1, "file": codes, "n: #": range(len(codes))})
    _, records = read_back(tmp_path, frame, "--time", "t", "--agent", "file")
    assert dict(zip(records.agents, records.values[0], strict=True)) == {
        code: k for k, code in enumerate(codes)
    }


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--time t --agent s", "not clear which column holds the values"),
        ("--time tt --agent s --value p", "Did you mean 't'"),
        ("--time t --value p", "--set data.KEY=VALUE"),
        ("--time t --agent s --value p --period 1", "must be from 2"),
        ("--time t --agent s --value p --rho 0", "--rho must be above 0"),
        ("--time t --agent s --value p --set data.gaps=maybe", "data.gaps: "),
        ("--time t --set privacy.epsilon=1", "no setting"),
        ("--time t --from lqg", "does not go with --data"),
        ("", "--data needs --time"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, flags, words):
    outcome, path, _ = new(tmp_path, "t,s,p,q\n1,a,1,2\n1,b,3,4\n", *flags.split())
    assert (outcome.status, path.exists()) == (2, False)
    assert words in outcome.err


def test_a_flag_for_a_table_needs_one(tmp_path):
    assert "--rho needs --data" in dpblocks("new", tmp_path / "s.yaml", "--rho", 2).err


@pytest.mark.parametrize(
    ("flags", "taken"),
    [
        ("--set data.absent=0", "The agents and 'step' were"),
        ("--set data.absent=0 --set data.step=1d", "The agents were"),
        ("--person n", "The agents, 'step', 'from' and 'to' were"),
        ("", None),
    ],
)
def test_what_is_taken_from_private_rows_gets_a_warning(tmp_path, flags, taken):
    table = "day,site,n\n2025-01-01,a,1\n2025-01-02,a,1\n2025-01-02,b,1\n"
    told = " ".join(new(tmp_path, table, "--time", "day", "--agent", "site", *flags.split())[0].err.split())
    assert f"{taken} taken from the rows, and will be public" in told if taken else "public" not in told


@pytest.mark.parametrize(("first", "form", "count"), [(0, "{}", 48), (1, "{:g}", 48), (0, '"{:.2f}"', 96)])
@pytest.mark.parametrize("mark", ".,")
def test_hours_with_decimals_across_the_header_are_times_of_day(tmp_path, first, form, count, mark):
    header = ";".join(form.format(24 * (first + k) / count).replace(".", mark) for k in range(count))
    rows = [f"2024-01-0{day + 1};" + ";".join(str(count * day + k) for k in range(count)) for day in range(2)]
    _, records = read_back(tmp_path, "\n".join([f"date;{header}", *rows]), "--time", "date")
    assert records.values.tolist() == [[k] for k in range(2 * count)]
    assert (records.step, records.times[0]) == (f"{1440 // count} min", f"2024-01-01 00:{30 * first:02}")


def test_numbered_columns_that_may_be_hours_get_a_note_that_asks(tmp_path):
    table = "date," + ",".join(f"{hour}.0" for hour in range(24)) + "\n2024-01-01" + ",1" * 24
    assert "times of day and not agents" in " ".join(new(tmp_path, table, "--time", "date")[0].err.split())
    assert read_back(tmp_path, table, "--time", "date", "--value", "value")[1].step == "1 hour"


def test_times_that_may_be_a_year_and_its_month_get_a_note_that_asks(tmp_path):
    table = "t,n\n202401,1\n202402,2\n"
    assert "data.step=month" in new(tmp_path, table, "--time", "t")[0].err
    assert read_back(tmp_path, table, "--time", "t", "--set", "data.step=month")[1].times == (
        "2024-01",
        "2024-02",
    )


@pytest.mark.parametrize("flags", [(), ("--person", "id", "--value", "n")])
def test_a_number_that_release_would_refuse_is_refused_with_its_cure(tmp_path, flags):
    text = 'day,id,n\n2024-01-01,p,"1,234"\n2024-01-02,q,5\n2024-01-03,r,6\n'
    result, path, _ = new(tmp_path, text, "--time", "day", *flags)
    assert "t.csv:2: the cell in column 'n' is ambiguous" in result.err
    assert "--set data.KEY=VALUE" in result.err
    assert not path.exists()
    new(tmp_path, text, "--time", "day", *flags, "--set", "data.decimal=.")
    assert dp.load(path).data.decimal == "."


def test_a_short_row_is_told_of_the_flag_that_reads_it(tmp_path):
    text = "day,n,m\n2024-01-01,1,2\n2024-01-02,5\n2024-01-03,6\n"
    assert "--value" in new(tmp_path, text, "--time", "day")[0].err
    assert new(tmp_path, text, "--time", "day", "--value", "n")[1].exists()


def published(path, table, topology="two_stage"):
    release = dp.Release(dp.load(path), topology)
    return pd.read_csv(io.StringIO(release.table(table).to_csv()), index_col=0)


def regions(count=10, days=40):
    index = pd.MultiIndex.from_product([range(days), [f"r{k}" for k in range(count)]], names=["day", "site"])
    frame = pd.DataFrame({"count": np.tile(100 * np.arange(1, count + 1) ** 2, days)}, index).reset_index()
    return frame.assign(area=np.where(frame.site < "r2", "north", "south"))


@pytest.mark.parametrize(
    ("by", "missing"),
    [
        ((), 0),
        ((), 0.001),
        ((), 0.05),
        (("--by", "area"), 0),
        (("--by", "area"), 0.05),
        (("--by", "site"), 0.05),
    ],
)
def test_lost_reports_are_filled_in_only_if_asked(tmp_path, monkeypatch, by, missing):
    known_noise(monkeypatch)
    frame = regions(4)
    frame = frame[(frame.day != 5) & ((frame.site != "r3") | (frame.day < 15))]
    flags = (*LONG, *by, "--rho", 0.01, *("--missing", missing) * bool(missing))
    outcome, path, table = new(tmp_path, frame, *flags)
    assert ("fills in an agent's lost reports" in outcome.err) == bool(missing)
    found, day = published(path, table), np.arange(40)
    is_filled = (day >= 15) & (day < 35) & bool(missing)
    assert found.total_reported.tolist() == np.select([day == 5, day < 15], [0, 4], 3).tolist()
    assert found.total_filled.tolist() == np.where(day == 5, 4 * bool(missing), is_filled).tolist()
    expected = np.where((day < 15) | is_filled, 3000.0, 1400)
    expected[5] = 3000 if missing else np.nan
    assert found.total.to_numpy() == pytest.approx(expected, abs=1, nan_ok=True)


def test_ten_regions_and_their_total_have_the_error_of_least_squares(tmp_path, monkeypatch):
    frame = regions(days=11)
    _, path, table = new(tmp_path, frame, "--time", "day", "--by", "site", "--value", "count", "--rho", 100)
    truth = frame.pivot(index="day", columns="site", values="count").assign(total=lambda one: one.sum(axis=1))
    sigma = 100 * dp.Privacy(0.1, 1e-6).multiplier

    def variances():
        """Step t has one sigma of noise on channel t alone, so a column's squared errors add up to its variance."""
        known_noise(monkeypatch, [np.eye(11).ravel()])
        found = published(path, table, "noisy_sum")
        return found, ((found[truth.columns] - truth) ** 2).sum().to_numpy() / sigma**2

    found, shares = variances()
    assert shares == pytest.approx([2 * 10 / 11] * 11, rel=0.001)
    assert list(found)[::5] == list(truth) and (found.dtypes == "int64").all()
    widths = found.filter(like="_high").to_numpy() - found.filter(like="_low").to_numpy()
    assert widths == pytest.approx(2 * 1.959964 * sigma * np.sqrt(2 * 10 / 11), rel=0.001)
    path.write_text(path.read_text().replace("type: Reconcile", "type: Gain, K: 1"))
    assert variances()[1].max() > 1.9


@pytest.mark.parametrize("topology", ["noisy_sum", "two_stage", "input_perturbation"])
def test_the_regions_that_reported_add_up_to_the_total(tmp_path, topology):
    frame = regions(4).sample(frac=0.7, random_state=2)
    found = published(*new(tmp_path, frame, *LONG, "--by", "site")[1:], topology)
    parts = found[["r0", "r1", "r2", "r3"]]
    assert parts.notna().to_numpy().sum() == len(frame)
    assert (parts.sum(axis=1) == found.total.fillna(0)).all()


@pytest.mark.parametrize(
    ("flags", "row"),
    [
        ("--agent s --value p --value q", {"p": 9, "q": 12}),
        ("--agent s --by g --value p", {"7": 4, "'=x": 5, "total": 9}),
        ("--by s --value p --set data.where.g=7", {"agents": 1, "file": 3, "total": 4}),
        (
            "--agent s --by g --value p --value q",
            {"7_p": 4, "7_q": 6, "'=x_p": 5, "'=x_q": 6, "total_p": 9, "total_q": 12},
        ),
        ("--person id --agent s --by g", {"7": 2, "'=x": 1, "total": 3}),
        ("--person id --by g", {"7": 2, "'=x": 1, "total": 3}),
    ],
)
def test_columns_are_named_after_the_groups_and_the_values(tmp_path, monkeypatch, flags, row):
    known_noise(monkeypatch)
    text = "t,s,g,id,p,q\n1,agents,7,u,1,2\n1,file,7,v,3,4\n1,c,=x,w,5,6\n"
    outcome, path, table = new(tmp_path, text, "--time", "t", *flags.split())
    assert outcome.status == 0, outcome.err
    found = published(path, table, "noisy_sum").filter(regex="(?<!_low)(?<!_high)(?<!ed)$")
    assert found.iloc[0].to_dict() == pytest.approx(row)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--agent s --by g", "'a' has 'x', 'y' in column 'g'"),
        ("--agent s --by h", "'a' has '' in column 'h'"),
        ("--agent s --by p", "one that groups them"),
        ("--agent s --by gg", "Did you mean 'g'"),
        ("--agent s --missing 5", "write 0.02"),
        ("--person s --missing 0.1", "does not go with --person"),
    ],
)
def test_a_bad_grouping_or_share_is_refused(tmp_path, flags, words):
    text = "t,s,g,h,p\n1,a,x,,1\n2,a,y,,2\n"
    outcome, path, _ = new(tmp_path, text, "--time", "t", "--value", "p", *flags.split())
    assert (outcome.status, path.exists()) == (2, False)
    assert words in outcome.err


@pytest.mark.parametrize(
    ("fault", "words"), [("total", "'XX' looks like the total"), ("running", "running totals")]
)
def test_a_total_row_or_running_totals_draw_a_warning_but_never_from_a_release(tmp_path, fault, words):
    sound = long_table(days=12)
    assert "WARNING" not in new(tmp_path, sound, *LONG)[0].err
    if fault == "total":
        frame = pd.concat([sound, sound.groupby("day", as_index=False)["count"].sum().assign(site="XX")])
    else:
        frame = sound.assign(count=sound.groupby("site")["count"].cumsum())
    outcome, path, table = new(tmp_path, frame, *LONG)
    assert words in outcome.err
    assert words in dpblocks("run", path, "--data", table, "--runs", 2, "--topology", "noisy_sum").out
    assert dp.Release(dp.load(path), "noisy_sum").table(table).notes == ()
    cure = "data.exclude.site=XX" if fault == "total" else "data.cumulative=true"
    assert "WARNING" not in new(tmp_path, frame, *LONG, "--set", cure)[0].err


@pytest.mark.parametrize("topology", ["noisy_sum", "two_stage"])
def test_a_region_can_join_a_release_that_is_under_way(tmp_path, topology):
    frame = regions(3, days=8).query("site != 'r2' or day >= 6")
    _, path, _ = new(tmp_path, frame.query("day < 5"), *LONG, "--by", "site")
    before = dp.Release(dp.load(path), topology, state=tmp_path / "state").table(frame.query("day < 5"))
    text = path.read_text().replace("count: 2", "count: 3").replace("[r0, r1]", "[r0, r1, r2]")
    text = text.replace("        total:", "        r2: [r2]\n        total:")
    path.write_text(text.replace("data:\n", "data:\n  active: {r2: {from: 6}}\n"))
    after = dp.Release(dp.load(path), topology, state=tmp_path / "state").table(frame)
    assert after[before.columns][:5].equals(before)
    assert after.r2.isna().tolist() == [True] * 6 + [False] * 2
    assert (after.r0 + after.r1 + after.r2.fillna(0) == after.total).all()
