"""Text that is typed in the editor is never lost, and never goes to another place."""

import random
import re

import pytest

from dpblocks.editor import yaml_text

from support.harness.editor import (
    answer_with,
    asks_before_leaving,
    block,
    come_back,
    held,
    idle,
    on_wire,
    port,
)

TEXT = """\
# the title
privacy:
  epsilon: 2  # the budget
  delta: 0.01
blocks:
  plant:
    type: Agent
    rho: 11  # what is hidden
    A: 0.5
    C: 1
    W: 1
    V: 1
  noise: {type: GaussianMechanism}  # the mechanism
  gain: {type: Gain, K: 3}
  out: {type: Publish}
wires:
  - plant.y -> noise  # for all
topologies:
  one:
    - noise -> out  # the short way
  two:
    # the long way
    - noise -> gain -> out
run: {steps: 20, runs: 2, seed: 1}
"""
in_both_browsers = pytest.mark.parametrize("browser", ["chromium", "firefox"], indirect=True)


@pytest.fixture
def browser(request):
    return request.getfixturevalue(getattr(request, "param", "chromium"))


@pytest.fixture
def page(opened):
    return opened(TEXT, wait=idle)


def saved(page, editor):
    page.press("s", control=True)
    idle(page)
    return editor.file.read_text(encoding="utf-8")


def slow_down(page, milliseconds):
    """Delay every request, so that the user is ahead of the server."""
    page.value(
        f"""(plain => {{ window.fetch = (...given) =>
            new Promise(done => setTimeout(done, {milliseconds})).then(() => plain(...given)); }})(fetch)"""
    )


def type_at_the_end_of_source(page, text):
    page.click("[data-pane=source]")
    page.click("#text")
    page.value("document.activeElement.setSelectionRange(1e6, 1e6)")
    page.insert(text)


@in_both_browsers
def test_a_change_on_disk_reaches_the_field_that_has_the_cursor(page, editor):
    page.click("[name=epsilon]")
    editor.file.write_text(TEXT.replace("epsilon: 2", "epsilon: 1"))
    come_back(page)
    idle(page)
    assert held(page, "[name=epsilon]") == "1"

    type_at_the_end_of_source(page, "# mine")
    editor.file.write_text(tight := TEXT.replace("epsilon: 2", "epsilon: 0.5"))
    page.press("s", control=True)
    answer_with(page, "load")
    assert held(page, "#text") == tight

    slow_down(page, 300)  # the typing now begins in the old text
    editor.file.write_text(tighter := TEXT.replace("epsilon: 2", "epsilon: 0.25"))
    come_back(page)
    page.until("performance.getEntriesByName(location.href + 'file').length == 5")
    type_at_the_end_of_source(page, "# again")
    assert saved(page, editor) == tighter + "# again"


@in_both_browsers
def test_the_cursor_stays_in_its_field_while_a_block_is_renamed(page, editor):
    page.click(block("plant"))
    slow_down(page, 100)
    page.press("F2")
    page.insert("farm")
    page.click("[name=rho]")
    idle(page)
    page.press("Backspace")
    assert saved(page, editor) == TEXT.replace("plant", "farm").replace("rho: 11", "rho: 1")


@in_both_browsers
def test_refused_text_stays_and_stops_all_else_until_it_is_corrected_or_dropped(page, editor):
    page.fill("[name=epsilon]", "1,250")
    assert asks_before_leaving(page)
    assert saved(page, editor) == TEXT and "Saved" not in page.text("#toast")
    page.press("Escape")
    assert held(page, "[name=epsilon]") == "2"
    for typed in ("n = 1", "n = 2"):
        page.type("[name=add]", typed)
        idle(page)
    assert "already" in page.text("#toast")
    page.press("Escape")

    page.click(block("plant"))
    page.fill("[name=agents]", "[{A: 0.1}")
    page.click(block("gain"))
    page.press("Enter", control=True)
    idle(page)
    assert page.value("document.activeElement.value") == "[{A: 0.1}" and page.count("#cancel-study") == 0
    page.insert("]")
    tree = yaml_text.tree(saved(page, editor))
    assert (tree["blocks"]["plant"]["agents"], tree["parameters"]) == ([{"A": 0.1}], {"n": 1})


@in_both_browsers
def test_a_name_goes_to_its_own_topology_and_tab_reaches_a_block(page, editor):
    page.fill("[name=name]", "first")
    page.click("tr[data-topology=two]")
    assert saved(page, editor) == TEXT.replace("one:", "first:")
    assert held(page, "[name=name]") == "two"
    page.value("document.getElementById('canvas').focus()")
    page.press("Tab")
    page.press("Enter")
    page.insert("7")
    assert "rho: 7  #" in saved(page, editor)


def test_a_run_takes_the_text_that_was_just_typed(page):
    type_at_the_end_of_source(page, "wrong: 1")
    page.press("Enter", control=True)
    assert "wrong" in page.until("document.querySelector('#study .problem:not(.outdated)')?.innerText")


def test_a_file_that_is_gone_can_be_written_again(page, editor):
    editor.file.unlink()
    come_back(page)
    assert "The file is gone" in answer_with(page, "write")
    assert editor.file.read_text() == TEXT
    editor.file.unlink()
    page.press("s", control=True)
    answer_with(page, "")
    assert not editor.file.exists() and asks_before_leaving(page)


def test_quick_repeats_all_count_and_the_palette_finds_plain_words(page, editor):
    for words, found in {"kalman filter": "KalmanFilter", "controller": "LQRGain", "gain": "Gain"}.items():
        page.fill("#search", words)
        assert page.count(f"[data-type={found}]") == 1 and page.count("[data-type=Publish]") == 0
    slow_down(page, 50)
    for _ in range(3):
        page.click("[data-type=Gain]")
    x, y = yaml_text.value(saved(page, editor), ("layout", "gain4"))
    for _ in range(4):
        page.press("ArrowUp")
    assert yaml_text.value(saved(page, editor), ("layout", "gain4")) == [x, y - 40]


def test_other_tabs_keep_their_wires_or_the_user_is_asked(page, editor):
    page.click(on_wire(page, "noise.in"))
    page.click("#shared")
    own = {"one": ["plant.y -> noise -> out"], "two": ["plant.y -> noise -> gain -> out"]}
    assert yaml_text.tree(saved(page, editor))["topologies"] == own
    page.press("z", control=True)
    page.click("#everywhere")
    page.click(block("noise"))
    idle(page)
    page.click("#unwire")
    assert yaml_text.tree(text := saved(page, editor))["topologies"] == own | {"one": None}
    page.press("x", control=True)
    assert "takes wires from two" in answer_with(page, "")
    assert saved(page, editor) == text
    place = page.point(block("out"))
    page.press("Delete")
    answer_with(page, "proceed")
    assert list(yaml_text.tree(saved(page, editor))["layout"]) == ["plant", "gain", "out"]
    assert page.point(block("out")) == place


def test_a_block_that_is_dropped_on_a_wire_joins_its_line(page, editor):
    page.drag("[data-type=Aggregator]", on_wire(page, "out.in"))
    assert "  one:\n    - noise -> mix -> out  # the short way\n" in saved(page, editor)


FIELDS = [("privacy", "epsilon"), ("run", "seed"), ("blocks", "plant", "rho"), ("blocks", "gain", "K")]


class Session:
    """A user who acts at random, with the values and comments that the page and the file must then hold."""

    def __init__(self, page, editor, seed):
        self.page, self.file, self.draw = page, editor.file, random.Random(seed)
        self.values = {path: yaml_text.value(TEXT, path) for path in FIELDS}
        self.comments, self.number, self.questions = comments(TEXT), 100, 0

    def field(self):
        """Select a field's owner, and return the field."""
        path = self.draw.choice(FIELDS)
        idle(self.page)
        self.page.click(block(path[1]) if path[0] == "blocks" else (200, 90))
        idle(self.page)
        return path, f"[name={path[-1]}]"

    def type_a_value(self):
        path, field = self.field()
        self.page.fill(field, str(self.number))
        ending = self.draw.choice(["Enter", "Tab", "Escape", None, None])
        if ending:
            self.page.press(ending)
        if ending != "Escape":
            self.values[path] = self.number

    def mistype_and_correct(self):
        path, field = self.field()
        self.page.fill(field, f"[{self.number}")
        before = self.file.read_text()
        self.draw.choice([self.switch_tabs, lambda: self.page.press("s", control=True)])()
        idle(self.page)
        assert (held(self.page, field), self.file.read_text()) == (f"[{self.number}", before)
        self.page.fill(field, str(self.number))
        self.values[path] = self.number

    def type_a_comment(self):
        type_at_the_end_of_source(self.page, f"# typed {self.number}\n")
        self.comments.add(f"# typed {self.number}")

    def switch_tabs(self):
        self.page.click(f"[role=tab][data-topology={self.draw.choice(['one', 'two'])}]")

    def rewire(self):
        idle(self.page)
        self.page.click(port(self.draw.choice(["noise.in", "out.in"])))  # which selects its wire
        idle(self.page)
        self.page.click("#shared")
        idle(self.page)
        if self.page.count("dialog[open]"):
            answer_with(self.page, "proceed")

    def save(self):
        self.page.press("s", control=True)
        idle(self.page)
        text = self.file.read_text()
        assert {path: yaml_text.value(text, path) for path in FIELDS} == self.values
        assert comments(text) == self.comments and held(self.page, "#text") == text

    def change_on_disk(self):
        """The page takes it in, or asks at the next save. Either way the file keeps it."""
        text = yaml_text.put(self.file.read_text(), self.draw.choice(FIELDS), self.number)
        self.file.write_text(text := f"# outside {self.number}\n{text}")
        if self.draw.random() < 0.7:
            come_back(self.page)
        self.page.press("s", control=True)
        idle(self.page)
        if self.page.count("dialog[open]"):
            self.questions += 1
            answer_with(self.page, "load")
        else:  # so there was no edit to lose
            assert self.values == self.on_disk
        assert self.file.read_text() == text
        self.values = {path: yaml_text.value(text, path) for path in FIELDS}
        self.comments = comments(text)

    def act(self, action):
        self.number += 1
        self.on_disk = {path: yaml_text.value(self.file.read_text(), path) for path in FIELDS}
        action()


def comments(text):
    return {found.strip() for found in re.findall("#[^#\n]*", text)}


@pytest.mark.parametrize("seed, delay", [(0, 0), (1, 40)])
def test_random_sessions_lose_no_edit_no_outside_change_and_no_comment(page, editor, seed, delay):
    slow_down(page, delay)
    user = Session(page, editor, seed)
    actions = [user.type_a_value, user.type_a_comment, user.save] * 2
    actions += [user.mistype_and_correct, user.switch_tabs, user.rewire, user.change_on_disk]
    for action in [*user.draw.sample(actions * 3, 30), user.save]:
        user.act(action)
    assert user.questions and user.values != {path: yaml_text.value(TEXT, path) for path in FIELDS}
