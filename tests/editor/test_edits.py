"""Edits of a scenario, held against the library's own reading of the result."""

import random
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from pydantic import TypeAdapter

import dpblocks as dp
from dpblocks.analysis.plots.canvas import Picture
from dpblocks.design.solve import Options
from dpblocks.editor.assessment import assess
from dpblocks.editor.draft import Draft
from dpblocks.editor.edits import Edit
from dpblocks.editor.scope import scope
from dpblocks.editor.view import palette, view
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.topology.chains import parse_chain
from dpblocks.graphs.topology.ports import Port

LQG = bundled()["lqg"].read_text(encoding="utf-8")


def edited(text, topology, *edits, path=Path("s.yaml")):
    draft = Draft(text, path)
    for edit in edits:
        draft = TypeAdapter(Edit).validate_python(edit).apply(draft, topology)
    return draft


def connect(source, target, **more):
    return {"edit": "connect", "source": source.split("."), "target": target.split("."), **more}


def results(draft):
    messages = assess(draft, draft.topologies[0], lambda _: Options())
    return {message.get("topology", "file"): message for message in messages}


def drivers(draft, name):
    own = draft.document.tree.get("topologies", {}).get(name) or []
    chains = [
        *(draft.document.tree.get("wires") or []),
        *((own["wires"] or []) if isinstance(own, dict) else own),
    ]
    wires = [wire for chain in chains for wire in parse_chain(chain, draft.blocks(name))]
    assert len({wire.target for wire in wires}) == len(wires)
    return {wire.target: wire.source for wire in wires}


COMMENTED = (
    LQG[: LQG.index("wires:")]
    + """\
wires:  # 1
  - filter -> lqr -> out  # 2
  # 3
  - lqr -> plant.u  # 4
topologies:
  two_stage:
    # 5
    - plant.y -> mix  # 6
    - mix -> noise -> filter  # 7
  other: [plant.y -> noise,  # 8
    noise -> filter]  # 9
"""
)


@pytest.mark.parametrize("seed, text", list(enumerate([LQG, LQG, COMMENTED, COMMENTED])), ids=range(4))
def test_random_rewiring_changes_only_the_wires_and_topologies_that_it_names(seed, text):
    draw, draft = random.Random(seed), Draft(text, Path("s.yaml"))
    blocks = draft.blocks("two_stage")
    inputs = [Port(name, port) for name, block in blocks.items() for port in block.inputs]
    outputs = [Port(name, port) for name, block in blocks.items() for port in block.outputs]
    wanted = {name: drivers(draft, name) for name in draft.topologies}
    for _ in range(15):
        topology, source, target = map(draw.choice, (draft.topologies, [*outputs, None, None], inputs))
        everywhere = draw.random() < 0.3
        edit = {"edit": "connect", "source": source} if source else {"edit": "disconnect"}
        draft = edited(draft.text, topology, edit | {"target": target, "everywhere": everywhere})
        for name in wanted if everywhere else [topology]:
            wanted[name].update({target: source}) if source else wanted[name].pop(target, None)
        assert {name: drivers(draft, name) for name in wanted} == wanted
    assert draft.text.startswith(LQG[: LQG.index("wires:")])
    assert sorted(re.findall(r"# \d", draft.text)) == re.findall(r"# \d", text)


def test_a_list_of_lines_stays_one_with_its_comments():
    cuts = [{"edit": "disconnect", "target": [name, "in"]} for name in ("mix", "noise", "filter")]
    rewired = edited(COMMENTED, "two_stage", *cuts, connect("plant.y", "filter.in"))
    assert "\n    - plant.y -> filter\n" in rewired.text
    baseline = {"edit": "set", "path": ["topologies", "two_stage", "private"], "typed": "false"}
    longer = edited(COMMENTED, "two_stage", baseline)
    assert "- plant.y -> mix  # 6\n" in longer.text
    assert rewired.text.count("#") == longer.text.count("#") == 9


def test_one_wire_changes_one_line():
    draft = edited(LQG, "input_perturbation", connect("mix.out", "noise.in"), connect("plant.y", "mix.in"))
    assert draft.text == LQG.replace("[plant.y -> noise -> filter]", "[plant.y -> mix -> noise -> filter]")


def test_a_renamed_block_is_renamed_wherever_it_is_named():
    draft = edited(LQG, "two_stage", {"edit": "rename", "name": "plant", "to": "a b"})
    assert draft.text == LQG.replace("plant", "a b")
    with pytest.raises(dp.InputError, match="taken"):
        edited(LQG, "two_stage", {"edit": "rename", "name": "plant", "to": "mix"})
    with pytest.raises(dp.InputError, match="cannot hold"):
        edited(LQG, "two_stage", {"edit": "rename", "name": "plant", "to": "a\N{RIGHTWARDS ARROW}b"})


def test_a_sweep_and_a_table_follow_a_renaming_and_a_deletion():
    table = "data: {columns: {plant: [a]}}\n"
    text = f"{LQG}{table}sweep:\n  plant.rho: [1, 2]\n  topologies.two_stage.privacy.epsilon: [1]\n"
    renamings = {"edit": "rename", "name": "plant", "to": "p"}, {"edit": "rename_topology", "to": "t"}
    assert edited(text, "two_stage", *renamings).text == text.replace("plant", "p").replace("two_stage", "t")
    deletions = {"edit": "delete", "names": ["plant"]}, {"edit": "delete_topology"}
    assert edited(text, "two_stage", *deletions).text.endswith("data: {columns: {}}\n")


def test_a_deleted_block_leaves_no_trace():
    moved = {"edit": "move", "positions": {"lqr": [0, 0]}}
    draft = edited(LQG, "two_stage", moved, {"edit": "delete", "names": ["lqr"]})
    assert "lqr" not in draft.text and "layout" not in draft.text


def test_tidy_gives_back_the_text_from_before_a_move():
    tidy = {"edit": "set", "path": ["layout"], "typed": ""}
    assert edited(LQG, "two_stage", {"edit": "move", "positions": {"lqr": [0, 0]}}, tidy).text == LQG


def test_an_anchor_is_kept_and_its_aliases_follow():
    text = "blocks:\n  a: {type: Agent, W: &w 0.5, V: *w}\n"
    draft = edited(text, "main", {"edit": "set", "path": ["blocks", "a", "W"], "typed": "2"})
    assert draft.text == text.replace("0.5", "2")
    assert view(draft)["topologies"][0]["blocks"][0]["written"] == "{type: Agent, W: 2, V: 2}"


def test_an_input_can_be_wired_before_its_parameter_is_given_and_keeps_its_wire():
    text = "blocks: {plant: {type: Agent, A: 1, rho: 1}, step: {type: Step}, sum: {type: Sum, signs: +++}}"
    assert results(edited(text, "main"))["main"]["problems"][0]["cause"] == "nothing is wired"
    fewer = {"edit": "set", "path": ["blocks", "sum", "signs"], "typed": "+-"}
    draft = edited(text, "main", connect("step.out", "sum.in3"), connect("sum.out", "plant.u"), fewer)
    assert [str(wire["target"]) for wire in view(draft)["topologies"][0]["wires"]] == ["sum.in3", "plant.u"]
    causes = [one["cause"] for one in results(draft)["main"]["problems"]]
    assert {"'sum' has no port 'in3'", "'plant' has no port 'u'"} <= set(causes)


def test_a_topology_is_copied_and_given_settings_of_its_own():
    text = LQG[: LQG.index("topologies:")].replace("  mix:", "  #") + "  - plant.y -> noise -> filter\n"
    draft = edited(text, "main", {"edit": "copy_topology"})
    budget = {"edit": "set", "path": ["topologies", "main_copy", "privacy"], "typed": "{epsilon: 2}"}
    topologies = edited(draft.text, "main_copy", budget).scenario().topologies
    assert [one.privacy.epsilon for one in topologies.values()] == [pytest.approx(1.0986123), 2]


def test_a_half_built_topology_is_marked_and_leaves_the_others_their_figures():
    cut = {"edit": "disconnect", "target": ["noise", "in"]}
    found = results(edited(LQG, "two_stage", cut, {"edit": "add", "name": "spare", "type": "Gain"}))
    assert found["input_perturbation"]["predicted"] == pytest.approx(2.1711106)
    assert [(one["blocks"], one["cure"]) for one in found["two_stage"]["problems"]] == [
        (["noise"], "Add a wire '... -> noise.in'.")
    ]
    assert ["spare"] in [one["blocks"] for one in found["file"]["file"]]


def test_the_wires_before_a_mistake_keep_their_widths():
    text = bundled()["starter"].read_text(encoding="utf-8")
    wrong = {"edit": "set", "path": ["blocks", "total", "L"], "typed": "[1, 2]"}
    found = results(edited(text, "two_stage", wrong))["input_perturbation"]
    assert found["problems"][0]["blocks"] == ["total"]
    assert found["signals"]["filter.estimate"][0] == 30


def test_a_leak_is_given_as_its_wires():
    (leak,) = results(edited(LQG, "two_stage", connect("mix.out", "filter.in")))["two_stage"]["problems"]
    assert leak["is_leak"]
    assert {str(port) for port in leak["wires"]} == {"mix.in", "filter.in", "lqr.in", "out.in"}


@pytest.mark.parametrize("name", ["../D.csv", "link.csv", "{outside}"])
def test_no_file_outside_the_folder_is_read(name, tmp_path):
    (folder := tmp_path / "own").mkdir()
    for path in (outside := tmp_path / "D.csv", folder / "D.csv"):
        path.write_text(",".join("1" * 10))
    (folder / "link.csv").symlink_to(outside)
    inside = Draft(LQG.replace("D: optimal", "D: {file: D.csv}"), folder / "s.yaml")
    assert results(inside)["two_stage"]["state"] == "designed"
    draft = inside.edited(inside.text.replace("D.csv", name.format(outside=outside)))
    assert "outside the scenario's folder" in results(draft)["two_stage"]["problems"][0]["cause"]
    assert draft.files == {}


def has_overlaps(topology, positions):
    boxes = [
        [edge + positions[block["name"]][side % 2] for side, edge in enumerate(block["bounds"])]
        for block in topology["blocks"]
    ]
    return any(a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3] for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_is_laid_out_without_overlaps(name):
    shown = view(Draft(bundled()[name].read_text(encoding="utf-8"), bundled()[name]), arrange=True)
    assert not any(has_overlaps(topology, shown["arranged"]) for topology in shown["topologies"])


@pytest.mark.parametrize("inserted", ["new", None])
def test_the_other_blocks_make_room_for_one_that_is_put_into_a_wire(inserted):
    places = view(Draft(LQG, Path("s.yaml")), arrange=True)["arranged"]
    (x, y), add = places["mix"], {"edit": "add", "name": "new", "type": "Saturation"}
    move = {"edit": "move", "positions": places | {"new": (x + 70, y + 10)}, "inserted": inserted}
    shown = view(edited(LQG, "two_stage", add, connect("mix.out", "new.in"), move))
    is_neat = not has_overlaps(shown["topologies"][0], shown["stored"]) and shown["stored"]["new"][1] == y
    assert is_neat == bool(inserted)


def test_the_palette_has_the_plugins_and_a_subsystem_is_one_block(tmp_path):
    (plugin := tmp_path / "mine.py").write_text(
        "import dpblocks as dp\nclass Mine(dp.Block):\n    rate: float\n"
    )
    assert palette(Draft("", tmp_path / "s.yaml", (plugin,)))["types"]["Mine"]["family"] == "Plugins"
    kept = Path(__file__).parents[1] / "formats" / "scenario_v1.yaml"
    draft = Draft(kept.read_text(encoding="utf-8"), kept)
    shown, found = view(draft), results(draft)
    assert shown["subsystems"]
    for topology in shown["topologies"]:
        assert all(str(wire["source"]) in found[topology["name"]]["signals"] for wire in topology["wires"])


@pytest.mark.parametrize(
    "sweep, cause",
    [
        ("{plant.rho: [1, -1]}", "positive"),
        ("{nothing: [1]}", "nothing"),
        ("{mix.D.file: [../D.csv]}", "outside the scenario's folder"),
    ],
)
def test_a_bad_sweep_is_a_problem(sweep, cause, tmp_path):
    (tmp_path / "D.csv").write_text(",".join("1" * 10))
    (folder := tmp_path / "own").mkdir()
    text = LQG.replace(", D: optimal", "") if "file" in sweep else LQG
    found = results(
        Draft(f"{text}sweep: {sweep}\n".replace("Aggregator}", "Aggregator, D: {}}"), folder / "s.yaml")
    )
    assert cause in found["file"]["file"][0]["cause"]


def test_a_design_is_put_into_words():
    found = results(Draft(LQG, Path("s.yaml")))
    words = {topic: lines[0] for topic, lines in found["two_stage"]["words"].items()}
    assert "at most rho = 1" in words["Hidden"] and "sees the measurements" in words["Trusted"]
    assert re.search("1.099.*0.6397.*kappa", words["Epsilon"]) and "phase" in words["Margins"]
    assert list(found["no_privacy"]["words"]) == ["Margins"]


def test_a_matrix_that_is_not_square_is_not_told_to_transpose():
    text = LQG.replace("A: 1.1,", "A: [[1, 0, 0], [0, 1, 0]],")
    (problem,) = results(Draft(text, Path("s.yaml")))["two_stage"]["problems"]
    assert "2x3" in problem["cause"] and "transpose" not in problem["cure"]


def test_every_option_has_a_field(tmp_path):
    types = palette(draft := Draft(LQG, tmp_path / "s.yaml"))["types"]
    options = {
        "MovingSum": "",
        "Ratio": "",
        "GaussianMechanism": "colluding",
        "Publish": "counts",
        "LQRGain": "lower upper cross",
        "Agent": "epsilon every angles B",
    }
    assert all(set(names.split()) <= types[kind]["parameters"].keys() for kind, names in options.items())
    paths = {field["path"] for form in view(draft)["forms"] for field in form["fields"]}
    typed = {
        ("uncertain",): "{plant.W: {uniform: [0.01, 0.03]}}",
        ("data", "time"): "day",
        ("data", "settles"): "2",
    }
    assert typed.keys() <= paths
    draft = edited(LQG, "two_stage", *({"edit": "set", "path": path, "typed": typed[path]} for path in typed))
    assert draft.section("data") == {"time": "day", "settles": 2} and "plant.W" in draft.section("uncertain")
    cleared = edited(draft.text, "two_stage", *({"edit": "set", "path": path, "typed": ""} for path in typed))
    assert cleared.text == LQG


SCOPED = """\
privacy: {epsilon: 1, delta: 0.01}
blocks:
  plant: {type: Agent, C: 1, W: 1, V: 1, rho: 1, agents: [{name: north, A: 0.5}, {name: south, A: 0.9, count: 2}]}
  noise: {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total: {type: Readout, L: [1, 2, 2]}
  out: {type: Publish}
  wanted: {type: Step, at: 5, after: 3}
  score: {type: Score}
wires: [plant.y -> noise -> filter -> total -> out]
topologies: {plain: [], scored: [out -> score, wanted -> score.target]}
run: {steps: 10}
"""


def test_a_scope_draws_each_signal_beside_what_it_should_equal(tmp_path, monkeypatch):
    pictures = []
    monkeypatch.setattr(Picture, "render", lambda picture, kind: pictures.append(picture) or b"")

    def curves(topology, signals):
        scope(Draft(SCOPED, tmp_path / "s.yaml"), topology, signals, tmp_path / "1.h5", Options())
        return {line.get_label(): line.get_ydata() for line in pictures[-1].axes[0].lines}

    drawn = curves("plain", {"plant.x": [], "filter.prior": [2], "total.out": [], "wanted.out": []})
    x = np.array([drawn[f"plant.x, {name}"] for name in ("north", "south 1", "south 2")])
    assert x.any() and drawn["its true value, south 2"] == pytest.approx(x[2])
    assert drawn["its true value"] == pytest.approx([1, 2, 2] @ x)
    step = [0] * 5 + [3] * 5
    assert list(drawn["wanted"]) == step == list(curves("scored", {"out.out": []})["its target, wanted"])
    with pytest.raises(dp.InputError, match="6 channels at most"):
        curves("plain", {"plant.x": [0, 1, 2], "plant.y": [0, 1, 2], "out.out": []})
