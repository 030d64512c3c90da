import html
import re
import shlex
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest

import dpblocks as dp

from support.cases.logs import HOSTILE
from support.harness.browser import CHROMIUM, Browser
from support.harness.cli import dpblocks

SURVEY = """({
    text: document.body.innerText,
    pictures: [...document.images].map(image => image.naturalWidth > 0),
    diagrams: document.querySelectorAll('.diagram svg').length,
    scripts: document.scripts.length,
    fits: document.documentElement.scrollWidth <= innerWidth,
})"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("there is no Chromium")
    opened = Browser(tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


def report(log, folder, **choices):
    with dp.open_log(log) as opened:
        return opened.report(folder / "report.html", **choices)


def text_of(page):
    return html.unescape(
        re.sub(r"<style>.*?</style>|<[^>]*>", " ", page.read_text(encoding="utf-8"), flags=re.S)
    )


def test_the_report_opens_offline_and_leads_with_the_finding(browser, logs, tmp_path):
    errors, requests, page = browser.visit(report(logs("lqg"), tmp_path), SURVEY)
    assert errors == requests == []
    assert page["pictures"] == [True] * 9 and page["diagrams"] == 3 and page["fits"]
    order = [
        "two_stage beats input_perturbation",
        "Guarantee",
        "Design",
        "is not private.",
        "dpblocks run lqg",
    ]
    places = [page["text"].index(words) for words in order]
    assert places == sorted(places) and places[0] < 100


def test_the_browser_would_notice_an_error_and_a_request(browser, tmp_path):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/absent.png"
        (page := tmp_path / "bad.html").write_text(f'<img src="{url}"><script>undefined_name()</script>')
        errors, requests, found = browser.visit(page, SURVEY)
        server.shutdown()
    assert requests == [url] and "undefined_name" in "".join(errors)
    assert found["pictures"] == [False] and found["scripts"] == 1


def test_names_and_descriptions_stay_text(browser, logs, tmp_path):
    errors, requests, page = browser.visit(report(logs("hostile"), tmp_path), SURVEY)
    assert errors == requests == [] and page["scripts"] == 0 and all(page["pictures"])
    assert HOSTILE in page["text"] and "</p><script>alert(1)</script> \\x1b[2J" in page["text"]


@pytest.mark.parametrize(
    "name, topology, words",
    [
        ("no metric", "main", ["There is no metric", "Nothing that it publishes depends", "built in Python"]),
        ("diverged", "lost", ["5 of 5 runs diverged"]),
        ("mismatched", "plain", ["Its model is wrong"]),
        ("epsilon", "plain", ["The metric against privacy.epsilon", "is at privacy.epsilon = 2."]),
    ],
)
def test_an_unusual_study_is_reported(logs, tmp_path, name, topology, words):
    text = text_of(report(logs(name), tmp_path, topology=topology))
    assert [one for one in words if one not in text] == []


def test_the_command_in_the_report_reproduces_the_study(logs, tmp_path):
    page = report(
        logs("grid"), tmp_path, topology="input_perturbation", at={"n": 2, "privacy.calibration": "exact"}
    )
    command = re.search(r'<pre class="command">(.*?)</pre>', page.read_text(encoding="utf-8"))[1]
    assert dpblocks(*shlex.split(html.unescape(command))[1:], "--out", tmp_path / "again.h5").status == 0
    assert dpblocks("compare", logs("grid"), tmp_path / "again.h5").status == 0
