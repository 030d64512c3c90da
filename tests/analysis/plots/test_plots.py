from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

import dpblocks as dp
from dpblocks.analysis import paper_figures
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.kinds import KINDS
from dpblocks.analysis.results.selection import NothingToPlot
from dpblocks.cli import analyzing

from support.cases.logs import HOSTILE, NAMES, pair, run
from support.cases.small_diagrams import TAIL, diagram

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore:Glyph")]


def flaws(picture):
    """Texts that overlap each other or leave the picture, and panels without a label."""
    drawn = []
    with canvas.styled(), pytest.MonkeyPatch.context() as patch:
        picture.get_layout_engine().execute(picture)
        picture.set_layout_engine("none")
        patch.setattr(Text, "draw", lambda text, _: drawn.append(text))
        picture.draw_without_rendering()
        boxes = [
            (one.get_text(), one.get_window_extent()) for one in drawn if one.get_text() and one.get_visible()
        ]
    found = [(a, b) for (a, ours), (b, theirs) in combinations(boxes, 2) if ours.padded(-1).overlaps(theirs)]
    found += [text for text, box in boxes if picture.bbox.count_contains(box.corners()) < 4]
    return found + ["no label"] * (not (picture.axes[0].get_ylabel() or picture.axes[0].get_xlabel()))


def test_the_search_for_flaws_finds_them(logs):
    picture = dp.open_log(logs("pair")).plot("error")
    picture.text(0.5, 0.5, "one"), picture.text(0.5, 0.5, "two"), picture.text(0.99, 0.5, "outside")
    assert flaws(picture) == [("one", "two"), "outside"]


@pytest.mark.parametrize(
    "name, kind",
    [("lqg", kind) for kind in KINDS if kind not in ("sweep", "draws", "frequency-response")]
    + [
        (name, None)
        for name in ("grid", "epsilon", "hostile", "diverged", "running away", "one step", "no metric")
    ]
    + [("hostile", "bands"), ("diverged", "paths"), ("horizon", "paths")],
)
def test_a_plot_is_legible(logs, name, kind):
    with dp.open_log(logs(name)) as log:
        assert flaws(log.plot(kind)) == []


@pytest.mark.parametrize("name", NAMES)
def test_each_kind_is_drawn_or_refused_in_words(logs, name):
    drawn = 0
    with dp.open_log(logs(name)) as log:
        for kind in KINDS.keys() - ({"sweep"} if len(log.points) == 1 else set()):
            try:
                drawn += len(log.plot(kind).axes) > 0
            except NothingToPlot as error:
                assert "holds no" in str(error)
    assert drawn >= (2 if name == "no metric" else 6)


def test_paths_are_the_estimate_and_the_truth_of_the_chosen_run(logs):
    with dp.open_log(logs("pair")) as log:
        left, right = log.plot("paths", topology="plain", run=3, steps=(10, 50)).axes
        out, x = (log.signal(name, "plain").values[3, 10:50].sum(axis=1) for name in ("out", "plant.x"))
    assert list(left.lines[0].get_xdata()) == list(range(10, 50))
    assert np.array([line.get_ydata() for line in left.lines + right.lines]) == pytest.approx(
        np.array([out, x, out - x])
    )


def test_a_band_spans_two_standard_deviations_of_all_the_runs(logs, monkeypatch):
    monkeypatch.setattr("dpblocks.analysis.plots.time_series.BLOCK_ENTRIES", 7 * 60)
    with dp.open_log(logs("pair")) as log:
        out = log.signal("out", "plain").values[:, :, 0]
        for signal in ("out", None):
            (panel,) = log.plot("bands", topology="plain", signal=signal).axes
            corners = panel.collections[0].get_paths()[0].vertices
            assert panel.lines[0].get_ydata() == pytest.approx(out.mean(axis=0))
            assert np.ptp(corners[corners[:, 0] == 9, 1]) == pytest.approx(4 * out[:, 9].std(ddof=1))


def test_a_sweep_is_drawn_in_order_against_its_setting(logs):
    with dp.open_log(logs("epsilon")) as log:
        (panel,), summary = log.plot().axes, log.summary().sort_index().xs("summed", level="topology")
    assert "epsilon" in panel.get_xlabel()
    assert panel.lines[0].get_xydata() == pytest.approx(np.c_[[0.25, 1, 2], summary["predicted"]])
    assert list(panel.lines[1].get_ydata()) == pytest.approx(list(summary["mean"]))


def test_a_sweep_is_drawn_against_the_number_of_agents(tmp_path):
    study = dp.load("scalar", {"walkers.count": "3 * n"}).with_sweep({"n": [1, 2]})
    with dp.open_log(run(study, tmp_path / "a.h5")) as log:
        for against, label, values in ((None, "n", [1, 2]), ("agents", "number of agents", [3, 6])):
            (panel,) = log.plot(against=against).axes
            assert (panel.get_xlabel(), list(panel.lines[0].get_xdata())) == (label, values)


def test_the_aggregator_and_its_singular_values(logs):
    D = [[1, 0.5, 2], [0, 0.1, 0]]
    with dp.open_log(logs("pair")) as log:
        assert log.plot("D").axes[0].images[0].get_array().tolist() == D
        assert log.plot("singular-values").axes[0].lines[0].get_ydata() == pytest.approx(np.linalg.svdvals(D))


def test_a_wide_aggregator_keeps_its_largest_entries(tmp_path):
    D = np.where(np.arange(1000) == 501, -3.0, 1.0)[None]
    study = dp.load("fleet", {"n": 1000, "mix.D": D}).only("two_stage")
    with dp.open_log(run(study, tmp_path / "a.h5", runs=1)) as log:
        picture = log.plot("D")
    cells = picture.axes[0].images[0].get_array()
    assert cells.shape == (1, 250) and np.flatnonzero(cells == -3).tolist() == [125] and flaws(picture) == []


def test_a_long_run_is_thinned_and_says_so(tmp_path):
    with dp.open_log(run(pair()["plain"], tmp_path / "a.h5", steps=5000, runs=2)) as log:
        (panel,) = log.plot("error").axes
    assert len(panel.lines[0].get_xdata()) == 1667 and "one in 3" in panel.get_xlabel()


def test_names_stay_text(logs):
    with dp.open_log(logs("hostile")) as log:
        svg = ElementTree.fromstring(log.plot("paths", signal="$x^{$").render("svg"))
        labels = [text.get_text() for text in log.plot("error").legends[0].get_texts()]
    texts = ["".join(one.itertext()) for one in svg.findall(".//{*}text")]
    assert "$x^{$" in texts and any(text.startswith(HOSTILE[:25]) for text in texts)
    assert not svg.findall(".//{*}img") and labels[1].endswith("_hidden 東京")


def test_the_users_own_settings_neither_matter_nor_change(logs):
    with dp.open_log(logs("pair")) as log:
        usual = log.plot("metric").render("svg")
        with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
            assert log.plot("metric").render("svg") == usual
            assert matplotlib.rcParams["font.size"] == 30


def test_the_help_lists_every_kind():
    assert analyzing.KINDS.split(", ") == list(KINDS)


def test_the_papers_figures(monkeypatch):
    monkeypatch.setattr(paper_figures, "EPSILONS", (float(np.log(3)), 3.0))
    with canvas.styled():
        figures = {name: draw() for name, draw in paper_figures.FIGURES.items()}
    lines = {name: [np.array(one.get_ydata()) for one in own.axes[0].lines] for name, own in figures.items()}
    assert [cost[0] for cost in lines["lqg_cost_against_epsilon"]] == pytest.approx(
        [1.3743746, 2.1711106], rel=1e-4
    )
    two_stage, input_perturbation = lines["rmse_against_epsilon"]
    plain = dp.plan(dp.load("surveillance", {"privacy.delta": 0.01}).topologies["input_perturbation"])
    assert (
        input_perturbation[0] == pytest.approx(plain.predicted**0.5)
        and (two_stage < input_perturbation).all()
    )
    kept, zero, _ = lines["singular_values"]
    assert kept[0] == 1 and len(kept) + len(zero) == 24
    truth, estimate, _ = lines["surveillance_paths"]
    assert estimate[0] < truth[0] and estimate[-1] == pytest.approx(truth[-1], abs=4 * two_stage[0])
    *agents, average = lines["lqg_trajectories"]
    assert (
        len(agents) == 10 and average[0] == pytest.approx(20, abs=4 / 10**0.5) and abs(average[10:]).max() < 1
    )
    assert [flaw for picture in figures.values() for flaw in flaws(picture)] == []


@pytest.mark.parametrize("kind", ["error", "paths", "bands"])
def test_a_sample_time_puts_time_on_the_axis(kind, tmp_path):
    study = dp.load("scalar", {"sample_time": 0.5, "time_unit": "min"}).only("two_stage")
    with dp.open_log(dp.run(study, tmp_path / "log.h5", runs=3, steps=41, burn_in=10)) as log:
        panel = log.plot(kind).axes[0]
    assert panel.get_xlabel() == "time (min)"
    assert [line.get_xdata()[-1] for line in panel.lines] == [20] * len(panel.lines)
    assert 20 < panel.get_xlim()[1] < 21


def test_the_frequency_response_of_a_first_stage_is_that_of_python_control(logs, tmp_path):
    import control

    plant = dp.Agent(count=2, A="0.95 - 0.2 * i", C=1, W=1, V=0.1, rho=1, adjacency="events")
    study = diagram(
        f"plant.y -> mix -> noise -> {TAIL}", plant=plant, mix=dp.Aggregator(D="optimal", memory=1)
    )
    with dp.open_log(dp.run(study, tmp_path / "log.h5", runs=2, steps=10)) as log:
        picture, arrays = log.plot("frequency-response"), log.design()
    system = control.ss(*(arrays[f"blocks/mix/memory_{letter}"] for letter in "ABCD"), dt=1)
    assert len(picture.axes[0].lines) == 2 and flaws(picture) == []
    for column, line in enumerate(picture.axes[0].lines):
        response = system(np.exp(2j * np.pi * line.get_xdata()), squeeze=False)
        np.testing.assert_allclose(line.get_ydata(), np.linalg.norm(response[:, column], axis=0))
    with dp.open_log(logs("lqg")) as log, pytest.raises(dp.InputError, match="no Aggregator with memory"):
        log.plot("frequency-response")
