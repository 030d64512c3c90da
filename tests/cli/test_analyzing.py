import h5py
import pytest

from support.cases.logs import HOSTILE, copied, recipes
from support.harness.cli import dpblocks, topologies


@pytest.fixture
def logs(tmp_path_factory):
    return recipes(tmp_path_factory.getbasetemp())


def test_analyze_repeats_what_run_said_with_the_scenario_gone(tmp_path):
    scenario, log = tmp_path / "mine.yaml", tmp_path / "a.h5"
    assert dpblocks("new", scenario).status == 0
    said = topologies("run", scenario, "--runs", 5, "--out", log)
    scenario.unlink()
    assert topologies("analyze", log) == said
    assert all(
        {"metric", "predicted", "expected", "mean", "stderr", "runs"} <= set(one) for one in said.values()
    )


def test_the_table_shows_two_stage_winning_within_100_columns(logs):
    lines = dpblocks("analyze", logs("lqg")).out.splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[2].split()[:4] == ["topology", "predicted", "expected", "simulated"]
    assert [line.split()[:2] for line in lines[4:6]] == [
        ["two_stage", "1.3744"],
        ["input_perturbation", "2.1711"],
    ]
    assert lines[-2].startswith("two_stage beats input_perturbation")


def test_a_sweep_has_a_list_of_points(logs):
    found = topologies("analyze", logs("epsilon"), "--topology", "plain")
    assert list(found) == ["plain"]
    assert [point["settings"] for point in found["plain"]["points"]] == [
        {"privacy.epsilon": e} for e in (2, 0.25, 1)
    ]


def test_names_reach_the_terminal_as_text(logs):
    assert HOSTILE in dpblocks("analyze", logs("hostile")).out
    shown = dpblocks("compare", logs("hostile"), logs("pair")).out
    assert "\x1b" not in shown and "\\x1b[2J" in shown


@pytest.mark.parametrize("name, start", [(None, b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")])
def test_plot_writes_each_format(logs, tmp_path, name, start):
    path = tmp_path / (name or "copy.png")
    outcome = dpblocks("plot", copied(logs("pair"), tmp_path), *(["--out", path] if name else []))
    assert (outcome.status, outcome.out) == (0, f"{path}\n") and path.read_bytes().startswith(start)


def test_report_replaces_an_earlier_one_and_ends_with_its_path(logs, tmp_path):
    (path := tmp_path / "a.html").write_text("earlier")
    outcome = dpblocks("report", logs("no metric"), "--out", path)
    assert (outcome.status, outcome.out) == (0, f"{path}\n") and "<h1>" in path.read_text(encoding="utf-8")


def test_export_replaces_a_table_only_by_force(logs, tmp_path):
    (path := tmp_path / "a.csv").write_text("mine")
    arguments = ["export", logs("epsilon"), "--out", path, "--signal", "out", "--at", "privacy.epsilon=1.0"]
    assert dpblocks(*arguments).status == 2 and path.read_text() == "mine"
    assert dpblocks(*arguments, "--run", 1, "--steps", "50:", "--force").status == 0
    assert len(path.read_text().splitlines()) == 1 + 2 * 10


def test_figures_writes_each_into_a_new_folder(tmp_path, monkeypatch):
    from dpblocks.analysis import paper_figures

    monkeypatch.setattr(paper_figures, "FIGURES", {"one": paper_figures.lqg_trajectories})
    outcome = dpblocks("figures", "--out", tmp_path / "new", "--format", "pdf")
    assert outcome.out == f"{tmp_path / 'new/one.pdf'}\n" and (tmp_path / "new/one.pdf").stat().st_size


@pytest.mark.parametrize(
    "line, words",
    [
        ("analyze LOG --topology plane", "Did you mean 'plain'"),
        ("plot LOG --kind path", "Did you mean 'paths'"),
        ("plot LOG --kind sweep", "holds no sweep"),
        ("plot LOG --kind metric --run 1", "has no use for 'run'"),
        ("plot LOG --signal plant.z", "Did you mean"),
        ("plot LOG --signal out --channel 1", "channels 0 to 0"),
        ("plot LOG --signal out --run 30", "runs 0 to 29"),
        ("plot LOG --steps 60:", "steps 0 to 59"),
        ("plot LOG --steps 5", "A:B"),
        ("plot LOG --out mine.yaml", ".png, .svg or .pdf"),
        ("plot LOG --out absent/a.png", "no folder"),
        ("report LOG --out mine.yaml", ".html"),
        ("report LOG --out LOG", ".html"),
        ("export LOG --out LOG --force", "will not be replaced"),
        ("export LOG --out mine.yaml --force", ".csv"),
        ("export LOG --out a.csv --table metric", "Did you mean 'metrics'"),
        ("compare LOG LOG --rtol nan", "finite number"),
        ("compare LOG LOG --topology none", "neither log"),
        ("figures --format gif", "png, svg, pdf"),
        ("figures --out mine.yaml", "cannot make the folder"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_written(logs, tmp_path, monkeypatch, line, words):
    monkeypatch.chdir(tmp_path)
    copied(logs("pair"), tmp_path, "LOG")
    (tmp_path / "mine.yaml").write_text("version: 1")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = dpblocks(*line.split())
    assert (outcome.status, outcome.out) == (2, "") and words in outcome.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_damaged_diagram_is_blamed_on_the_file(logs, tmp_path):
    with h5py.File(path := copied(logs("no metric"), tmp_path), "r+") as file:
        facts = file["topologies/main/facts"]
        facts[()] = facts[()].replace(b'"wires"', b'"wirez"')
    outcome = dpblocks("report", path)
    assert outcome.status == 2 and "is damaged" in outcome.err


def spoil(path, fault):
    if fault == "truncated":
        path.write_bytes(path.read_bytes()[:-1000])
    elif fault == "not an HDF5 file":
        path.write_text("version: 1")
    else:
        with h5py.File(path, "w" if fault == "not a dpblocks log" else "r+") as file:
            if fault == "unfinished":
                file["finished"][()] = 0
            elif fault == "format version 2":
                file.attrs["format_version"] = 2
            elif fault == "damaged":
                del file["topologies/plain/facts"]


@pytest.mark.parametrize(
    "fault",
    ["truncated", "not an HDF5 file", "not a dpblocks log", "unfinished", "format version 2", "damaged"],
)
def test_a_file_that_is_no_whole_log_is_told_apart(logs, tmp_path, fault):
    spoil(path := copied(logs("pair"), tmp_path), fault)
    for command in (
        ["analyze"],
        ["plot"],
        ["report"],
        ["compare", logs("pair")],
        ["export", "--out", tmp_path / "a.csv"],
    ):
        outcome = dpblocks(*command, path)
        assert outcome.status == 2 and fault in outcome.err.replace(str(path), "")
    assert list(tmp_path.iterdir()) == [path]
