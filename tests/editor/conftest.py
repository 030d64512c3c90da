"""One editor, and one browser of each kind, for all the tests of the page."""

import pytest

from support.harness.browser import CHROMIUM, Browser
from support.harness.editor import serving, settle
from support.harness.firefox import FIREFOX, Firefox


@pytest.fixture(scope="session")
def editor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("editor")
    (folder / "numpy.py").write_text("raise SystemExit('code in the folder was run')")
    with serving(folder, "s.yaml") as process:
        process.file = folder / "s.yaml"
        yield process


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    yield (browser := Browser(tmp_path_factory.mktemp("profile")))
    browser.close()


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not FIREFOX:
        pytest.skip("needs Firefox")
    yield (browser := Firefox(tmp_path_factory.mktemp("profile")))
    browser.close()


@pytest.fixture
def browser(chromium):
    return chromium


@pytest.fixture
def opened(editor, browser):
    """Opens a text. Afterwards the page must have logged no error, and asked nothing of another address."""
    pages = []

    def open_text(text, wait=settle):
        editor.file.write_text(text, encoding="utf-8")
        pages.append(browser.open(editor.address))
        wait(pages[-1])
        return pages[-1]

    yield open_text
    assert pages[-1].errors() == []
    assert [url for url in pages[-1].requests() if not url.startswith(editor.address)] == []
