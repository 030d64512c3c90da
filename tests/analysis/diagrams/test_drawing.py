"""What a drawing says, in each format, from Python and from the command line."""

import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import dpblocks as dp
from dpblocks.analysis.diagrams.drawing import Drawing
from dpblocks.analysis.diagrams.model import STROKES
from dpblocks.graphs.compile import plan_json
from dpblocks.graphs.compile.preview import sketch
from dpblocks.graphs.passes.aggregator import design as aggregator_design

from support.cases.random_drawings import random_structure
from support.cases.small_diagrams import TAIL, diagram
from support.harness.cli import dpblocks

ROOT = Path(__file__).parents[3]
AWKWARD = ["$x^$", "<b>&amp;", 'say "hi"\\n', "a]`b`|#1;", "end", "καλμαν"]
LEAK = """
version: 1
privacy: {epsilon: 1, delta: 0.01}
blocks:
  plant: {type: Agent, count: 4, A: 0.9, C: 1, W: 1, V: 1, rho: 1}
  noise: {type: GaussianMechanism}
  both:  {type: Sum, signs: +-}
  out:   {type: Publish}
wires: [plant.y -> noise -> both.in1 -> out, plant.y -> both.in2]
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).findall("{*}text")]


def signals(structure, key):
    return {signal["name"]: signal[key] for signal in structure["signals"]}


def awkward():
    blocks = {name: dp.Delay() for name in AWKWARD}
    return dp.draw({"t\x1b<i>": diagram(" -> ".join(["plant.y", "noise", *AWKWARD, "out"]), **blocks)})


def crowd():
    return dp.Agent(count=500, A="0.5 + i / 2000", C=1, W=1, V=1, rho=1)


def test_a_scenario_has_a_titled_panel_for_each_topology():
    shown = texts(dp.draw(dp.load("lqg"))._repr_svg_())
    assert [text for text in shown if "_" in text] == ["two_stage", "input_perturbation", "no_privacy"]
    assert [shown.count(text) for text in ("plant", "noise", "mix", "unprotected")] == [3, 2, 1, 1]
    assert shown[-4:-1] == ["private", "noisy", "published"]


def test_a_diagram_its_plan_and_its_stored_structure_give_one_picture():
    lqg = dp.load("lqg").topologies["two_stage"]
    plan = dp.plan(lqg)
    stored = json.loads(json.dumps(plan_json.structure(plan)))
    assert dp.draw(lqg).svg() == dp.draw(plan).svg() == Drawing({"": stored}).svg()
    assert texts(dp.draw(lqg).svg()).count(str(len(plan.D))) == 2


def test_statuses_differ_without_colour():
    assert len({(stroke.dashes, stroke.width > 2) for stroke in STROKES.values()}) == 4


def test_a_long_design_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(aggregator_design, "solve", None)
    large = diagram(f"plant.y -> mix -> noise -> {TAIL}", plant=crowd())
    widths = signals(sketch(large).structure, "width")
    assert [widths[name] for name in ("plant.y", "mix", "noise", "filter", "out")] == [500, "q", "q", 500, 1]
    assert "q: not yet designed" in texts(dp.draw(large).svg())[-1]
    with pytest.raises(TypeError, match="not callable"):
        sketch(large, design=True)


def test_a_width_made_from_undesigned_ones_is_not_passed_off_as_one_of_them():
    wires = [
        "plant.y -> mix -> noise -> join.in1",
        "plant.y -> mix2 -> noise2 -> join.in2",
        f"join -> {TAIL}",
    ]
    two = diagram(*wires, plant=crowd(), mix2=dp.Aggregator(D="optimal"), join=dp.Concat())
    widths = signals(sketch(two).structure, "width")
    assert [widths[name] for name in ("noise", "noise2", "join")] == ["q1", "q2", "?"]


def test_a_leak_is_drawn_and_refused():
    Path("leak.yaml").write_text(LEAK)
    outcome = dpblocks("draw", "leak.yaml", "--json")
    assert outcome.status == 3
    assert "plant.y -> both -> out" in outcome.err
    statuses = signals(json.loads(outcome.out)["topologies"]["main"], "status")
    assert [statuses[name] for name in ("plant.y", "noise", "both", "out")] == [
        "private",
        "noisy",
        "private",
        "private",
    ]
    shown = texts(Path("leak.svg").read_text(encoding="utf-8"))
    assert {"unprotected", "+", "\N{MINUS SIGN}"} <= set(shown)
    assert "Refused: 'out' would publish plant.y without noise" in shown


@pytest.mark.parametrize("more", [{}, {"plant": crowd()}])
def test_too_little_noise_is_not_drawn_as_protection(more):
    structure, refusal = sketch(
        diagram("plant.y -> noise -> out", noise=dp.GaussianMechanism(sigma=0.01), **more)
    )
    assert isinstance(refusal, dp.PrivacyError)
    assert set(signals(structure, "status").values()) == {"private"}


def test_names_stay_text_in_svg():
    svg = awkward().svg()
    assert {*AWKWARD, "t\\x1b<i>"} <= set(texts(svg))
    assert {element.tag.partition("}")[2] for element in ElementTree.fromstring(svg)} == {
        "rect",
        "text",
        "polyline",
        "polygon",
    }


def test_names_stay_text_in_dot():
    quoted = r'"((?:[^"\\]|\\.)*)"'
    dot = awkward().dot()
    firsts = [re.match(r"(?:[^\\]|\\[^n])*", label)[0] for label in re.findall(f"label={quoted}", dot)]
    assert set(AWKWARD) <= {html.unescape(re.sub(r"\\(.)", r"\1", line)) for line in firsts}
    assert re.fullmatch(r"[\w\s{}\[\]=,;.>-]*", re.sub(quoted, "", dot), re.ASCII)
    assert re.sub(quoted, "", dot).count("->") == len(AWKWARD) + 3


def test_names_stay_text_in_mermaid():
    labels = [line for label in re.findall(r'"([^"]*)"', awkward().mermaid()) for line in label.split("<br>")]
    assert not re.search(r"[<>&$`|\]\\#;]", re.sub(r"#\d+;", "", "".join(labels)))
    assert set(AWKWARD) <= {html.unescape(label.replace("#8288;", "").replace("#", "&#")) for label in labels}


def test_png_shows_each_status_whatever_the_users_settings():
    plain = awkward().encoded("png")
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "path.sketch": (2, 9, 2)}):
        assert awkward().encoded("png") == plain
    pixels = imread(io.BytesIO(plain))[..., :3]
    shown = {
        name
        for name, one in STROKES.items()
        if (np.abs(pixels - to_rgb(one.colour)).max(axis=-1) < 0.01).any()
    }
    assert shown >= {"private", "noisy", "published"}
    assert (pixels[0] == 1).all()


def test_output_is_the_same_in_every_process():
    code = (
        "import hashlib; from support.cases.random_drawings import random_structure as one;"
        "from dpblocks.analysis.diagrams.drawing import Drawing;"
        "drawing = Drawing({str(seed): one(seed, 12) for seed in range(2)});"
        "print([hashlib.sha1(drawing.encoded(form)).hexdigest() for form in ('svg', 'pdf', 'dot', 'mermaid')])"
    )
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    first, second = (
        subprocess.check_output(
            [sys.executable, "-Wignore", "-c", code],
            env=os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": path},
        )
        for seed in "12"
    )
    assert first == second


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_no_labels_overlap_in_a_browser(tmp_path):
    svg = Drawing({str(seed): random_structure(seed, 12) for seed in range(4)}).svg()
    script = """document.body.textContent = JSON.stringify([...document.querySelectorAll("text")].map(
        text => text.getBBox()).map(box => [box.x, box.y, box.x + box.width, box.y + box.height]))"""
    page = tmp_path / "page.html"
    page.write_text(f'<meta charset="utf-8"><body>{svg}<script>{script}</script>', encoding="utf-8")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    dom = subprocess.run(
        ["chromium", *flags, "--dump-dom", page.as_uri()], capture_output=True, timeout=120
    ).stdout
    boxes = np.array(json.loads(re.search(rb"\[\[.*\]\]", dom)[0]))
    assert len(boxes) == len(texts(svg))
    apart = (boxes[:, None, 2:] <= boxes[None, :, :2] + 1).any(axis=-1)
    assert ((apart | apart.T) != np.eye(len(boxes), dtype=bool)).all()


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.svg", b"<svg"),
        ("a.PNG", b"\x89PNG"),
        ("a.pdf", b"%PDF"),
        ("a.dot", b"digraph"),
        ("a.mmd", b"flowchart"),
    ],
)
def test_the_ending_gives_the_format_and_an_earlier_picture_is_replaced(name, start):
    Path(name).write_text("earlier")
    assert dpblocks("draw", "scalar", "--topology", "two_stage", "--out", name).status == 0
    assert Path(name).read_bytes().startswith(start)
    assert os.listdir() == [name]


def test_without_out_text_is_printed_and_a_picture_is_named_after_the_scenario():
    assert dpblocks("draw", "scalar", "--format", "mermaid").out == dp.draw(dp.load("scalar")).mermaid()
    assert dpblocks("draw", "scalar", "--out", "-").out.startswith("<svg")
    assert os.listdir() == []
    assert dpblocks("draw", "fleet", "--set", "n=1000") == (0, "", "Wrote fleet.svg\n")
    assert {"1,000", "q"} <= set(texts(Path("fleet.svg").read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "mine.yaml"], "cannot tell a format"),
        (["--out", "mine.yaml", "--format", "svg"], "is not named as"),
        (["--out", "a.png", "--format", "svg"], "is not named as"),
        (["--out", "nowhere/a.svg"], "no folder"),
        (["--format", "dot", "--json"], "standard output"),
        (["--topology", "two_stag"], "two_stage"),
    ],
)
def test_bad_arguments_write_nothing(arguments, message):
    Path("mine.yaml").write_text("mine")
    outcome = dpblocks("draw", "scalar", *arguments)
    assert outcome.status == 2
    assert message in outcome.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"mine.yaml": "mine"}


def test_a_letter_that_no_font_has_is_reported_once():
    Path("odd.yaml").write_text(LEAK.replace("both", "\U00030edd\U00030ede") + "\n", encoding="utf-8")
    assert dpblocks("draw", "odd.yaml", "--format", "png").err.count("No installed font") == 1


@pytest.mark.parametrize("subject", ["lqg", {}, {"a": 1}])
def test_only_diagrams_are_drawn(subject):
    with pytest.raises(dp.InputError):
        dp.draw(subject)


def test_the_readme_shows_what_the_product_draws():
    drawn = dpblocks("draw", "lqg", "--topology", "two_stage", "--out", "-").out
    assert texts(drawn) == texts((ROOT / "docs/images/lqg_diagram.svg").read_text(encoding="utf-8"))


@pytest.mark.parametrize("gain, shown", [("-1 / 8", "\N{MINUS SIGN}0.125"), ([[1, 2]], "K")])
def test_a_scalar_gain_shows_its_value(gain, shown):
    blocks = {"one": dp.Constant(value=[1, 2]), "gain": dp.Gain(K=gain), "out": dp.Publish()}
    assert f">{shown}</text>" in dp.draw(dp.Diagram(blocks, ["one -> gain -> out"], private=False)).svg()
