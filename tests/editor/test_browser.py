"""The real editor in Chromium, driven by real pointer and key events."""

import http.client
import json
import signal
import socket
import subprocess
import time
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import pytest

from dpblocks.graphs.scenario.includes import bundled

from support.harness.browser import PATIENCE
from support.harness.cli import topologies
from support.harness.editor import (
    answer_with,
    asks_before_leaving,
    block,
    held,
    idle,
    on_wire,
    port,
    predicted,
    serving,
    settle,
    source,
    wire_into,
)

LQG = bundled()["lqg"].read_text(encoding="utf-8")


def saved(page, editor):
    page.press("s", control=True)
    settle(page)
    return editor.file.read_text(encoding="utf-8")


def test_dragging_a_wire_changes_the_cost_and_the_guarantee_and_undo_gives_the_same_bytes(opened, editor):
    page = opened(LQG)
    page.click("[role=tab][data-topology=input_perturbation]")
    assert predicted(page, "input_perturbation") == pytest.approx(2.1711, abs=1e-4)
    page.drag(on_wire(page, "noise.in"), block("mix"))
    assert predicted(page, "input_perturbation") == pytest.approx(1.3744, abs=2e-4)
    assert saved(page, editor) == LQG.replace("[plant.y -> noise ->", "[plant.y -> mix -> noise ->")

    page.drag(on_wire(page, "filter.in"), port("plant.y"))
    settle(page)
    assert page.count(".wire.leaking") == 3 and page.count(wire_into("filter.in") + ".leaking") == 1
    assert "plant.y -> filter -> lqr -> out" in page.text("#callout")
    assert "refused" in page.text("tr[data-topology=input_perturbation]")

    x, y = page.point(block("mix"))
    page.drag((x, y), (x, y - 80))
    assert "layout:" in source(page)
    for _ in range(3):
        page.press("z", control=True)
    assert saved(page, editor) == LQG
    assert page.point(block("mix")) == pytest.approx((x, y), abs=3)
    page.press("y", control=True)
    assert predicted(page, "input_perturbation") == pytest.approx(1.3744, abs=2e-4)


def test_the_tutorial_is_built_from_an_empty_canvas(opened, editor):
    page = opened(bundled()["starter"].read_text(encoding="utf-8"))
    page.click("#delete-topology")
    page.click("#canvas")
    page.press("a", control=True)
    page.press("Delete")
    settle(page)
    assert page.count(".block") == 0
    page.type("[name=n]", "40")
    meters = {
        "name": "meters",
        "count": "n",
        "A": "0.8 + 0.18 * i / n",
        "C": "1",
        "W": "0.5",
        "V": "0.2",
        "rho": "1",
    }
    steps = {
        "Agent": meters,
        "GaussianMechanism": {},
        "KalmanFilter": {},
        "Readout": {"L": "{each: 1}"},
        "Publish": {},
    }
    for place, (kind, values) in enumerate(steps.items()):
        page.drag(f"[data-type={kind}]", (260 + 185 * place, 330))
        settle(page)
        for key, value in values.items():
            page.type(f"[name={key}]", value)
            settle(page)
    for start, end in (("meters.y", "noise.in"), ("filter.in", "noise.out"), ("filter.estimate", "total.in")):
        page.drag(port(start), port(end))
        settle(page)
    assert "- meters.y -> noise -> filter -> total\n" in saved(page, editor)  # half built
    page.drag(port("total.out"), block("out"))
    assert predicted(page, "input_perturbation") == pytest.approx(63.367, abs=1e-3)

    page.click("#copy-topology")
    settle(page)
    page.drag("[data-type=Aggregator]", on_wire(page, "noise.in"))
    settle(page)
    page.type("[name=D]", "optimal")
    assert predicted(page, "input_perturbation_copy") == pytest.approx(12.819, abs=2e-3)
    saved(page, editor)
    for name, facts in topologies("design", editor.file).items():
        assert predicted(page, name) == pytest.approx(facts["predicted"], rel=1e-4)


def test_a_study_can_be_cancelled_and_gives_a_summary_a_scope_and_a_report(opened, editor):
    page = opened(LQG.replace("runs: 200", "runs: 50000000"))
    assert not asks_before_leaving(page)
    page.click("#run")
    idle(page)
    assert asks_before_leaving(page)
    page.click("#cancel-study")
    assert page.text("#study") == "Cancelled."
    page.type("[name=runs]", "20")
    page.press("Enter", control=True)
    report = page.until("document.getElementById('report')?.href")
    assert "two_stage beats input_perturbation" in page.text("#finding")
    assert b"two_stage beats" in answer(editor, urlsplit(report).path)[1]
    page.click(on_wire(page, "noise.in"), times=2)
    assert page.until("document.querySelector('#scope img')?.naturalWidth") > 0
    page.click("#hold")
    page.click(block("filter"))
    page.click("[data-scope=prior]")  # which has no wire
    curves = page.until("document.querySelector('#scope img[alt*=prior]')?.alt")
    assert "mix, channel 0" in curves and "filter.prior, agent 1, its true value, agent 1" in curves
    page.click("#scope .choices button")
    page.until("document.querySelector('#scope img')?.alt.startsWith('mix, channel 1')")


def test_a_long_design_gives_way_to_the_next_edit(opened):
    page = opened(bundled()["fleet"].read_text(encoding="utf-8"))
    page.type("[name=n]", "100000")
    page.until("document.getElementById('design').innerText.includes('designing')")
    page.type("[name=n]", "10")
    assert predicted(page, "two_stage") == pytest.approx(0.6698336, rel=2e-4)


def test_a_change_on_disk_is_not_overwritten_unasked(opened, editor):
    page = opened(LQG)
    page.type("[name=epsilon]", "2")
    editor.file.write_text(theirs := LQG + "# theirs\n", encoding="utf-8")
    page.press("s", control=True)
    idle(page)
    assert editor.file.read_text(encoding="utf-8") == theirs
    answer_with(page, "load")
    assert source(page) == theirs
    page.press("z", control=True)
    assert saved(page, editor) == LQG.replace("ln(3)", "2")


def test_results_follow_a_named_file_but_not_a_position(opened, editor):
    (matrix := editor.file.with_name("D.csv")).write_text(",".join("1" * 10))
    page = opened(LQG.replace("D: optimal", "D: {file: D.csv}"))
    before = predicted(page, "two_stage")
    page.click(on_wire(page, "noise.in"), times=2)
    page.until("!!document.querySelector('#scope img')")
    page.click(block("mix"))
    page.press("ArrowUp")
    assert "layout:" in source(page) and page.count(".outdated[hidden]") == 1
    matrix.write_text(",".join("1212121212"))
    page.value("dispatchEvent(new Event('focus'))")
    assert predicted(page, "two_stage") != before and page.count(".outdated[hidden]") == 0


def test_a_refused_value_stays_to_be_corrected_and_a_cut_block_can_be_pasted(opened):
    page = opened(LQG)
    page.click(block("mix"))
    page.type("[name=D]", "[1, 2")
    page.until("!!document.querySelector(':invalid')")
    assert page.value("document.activeElement.value") == "[1, 2"
    page.press("Escape")
    assert held(page, "[name=D]") == "optimal"
    for key in "xvv":
        page.press(key, control=True)
    assert source(page).count("type: Aggregator, D: optimal") == 2
    assert page.point(block("mix2"))[1] > page.point(block("mix"))[1] + 40
    page.click("#tidy")
    assert "layout" not in source(page)


def test_names_stay_text_and_a_broken_file_can_be_mended(opened):
    hostile = "<img src=x onerror=alert(1)>&amp;"
    page = opened(LQG.replace("mix", hostile.replace("<", "< ")).replace("two_stage", hostile))
    page.click(".block[data-block^='<'] .halo")
    assert hostile in page.text("#topologies") and page.count("img") == 0
    page.click("[data-pane=source]")
    page.fill("#text", "version: 1\nblocks: a: b\n")
    assert "line 2" in page.until("document.querySelector('#unread:not([hidden])')?.innerText").replace(
        ":2", "line 2"
    )
    assert page.count(".block") == 6 and page.text("#lines") == "1\n2\n3"
    assert page.value("document.getElementById('text').style.getPropertyValue('--wrong-line')") == "2"
    page.fill("#text", LQG)
    page.until("document.getElementById('unread').hidden")
    assert predicted(page, "two_stage") == pytest.approx(1.3744, abs=2e-4)


def answer(editor, path=None, method="GET", body=None, **headers):
    address = urlsplit(editor.address)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    try:
        connection.request(method, path or address.path, body, headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_only_its_own_page_is_answered(editor):
    address = urlsplit(editor.address)
    editor.file.write_text(LQG, encoding="utf-8")
    order = json.dumps(
        {"text": "lost", "stamp": json.loads(answer(editor, f"{address.path}file")[1])["stamp"]}
    )
    assert address.hostname == "127.0.0.1" and answer(editor)[0] == 200
    assert [answer(editor, path)[0] for path in ("/", "/file", "/wrong/file", f"{address.path[:-2]}/")] == [
        403
    ] * 4
    for headers in ({"Host": "example.test"}, {"Origin": "http://example.test"}, {"Origin": "null"}):
        assert answer(editor, f"{address.path}save", "POST", order, **headers)[0] == 403
    for path in ("../s.yaml", "..%2Fserver.py", "logs/1.yaml", f"logs/{'9' * 5000}.h5", "s.yaml"):
        assert answer(editor, address.path + path)[0] == 404
    assert answer(editor, f"{address.path}edit", "POST", "{")[0] == 400
    assert answer(editor, f"{address.path}edit", "POST", **{"Content-Length": "99999999999"})[0] == 413
    chunked = {"Content-Length": "2", "Transfer-Encoding": "chunked"}
    assert answer(editor, f"{address.path}edit", "POST", "2\r\n{}\r\n0\r\n\r\n", **chunked)[0] in (400, 413)
    assert editor.file.read_text(encoding="utf-8") == LQG


def test_a_worker_explains_unreadable_text_and_clears_up_after_a_killed_editor(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with serving(tmp_path, "lqg") as process:
        order = json.dumps({"text": "blocks: ["})
        assert b"as YAML" in answer(process, f"{urlsplit(process.address).path}run", "POST", order)[1]
        (folder,) = tmp_path.glob("dpblocks-editor-*")
        process.kill()
    deadline = time.monotonic() + PATIENCE
    while folder.exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_it_stops_quietly_during_a_run(tmp_path, stop):
    (tmp_path / "lqg.yaml").write_text(
        text := LQG.replace("runs: 200", "runs: 100000").replace("log: [", "log_runs: 1, log: [")
    )
    with serving(tmp_path, "lqg", stderr=subprocess.PIPE) as process:
        with build_opener(ProxyHandler({})).open(
            f"{process.address}run", json.dumps({"text": text}).encode(), PATIENCE
        ) as run:
            assert b"progress" in run.readline()
            process.send_signal(stop)
            assert b"the editor has stopped" in run.read()
        assert process.wait(60) == 0
        said = process.stderr.read()
    assert "lqg.yaml exists" in said and "Traceback" not in said


def test_a_port_in_use_is_named(tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        serving(tmp_path, "lqg", "--port", taken.getsockname()[1]) as process,
    ):
        assert process.wait(60) == 2
