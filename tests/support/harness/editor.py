"""The real editor, as a process of its own, and its page in a browser."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

_SETTLED = (
    "['body', '#design'].every(one => document.querySelector(one).getAttribute('aria-busy') == 'false')"
)


@contextmanager
def serving(folder, *arguments, **streams):
    """Yields the process, with its `address`."""
    command = [sys.executable, "-P", "-m", "dpblocks", "edit", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, **streams) as process:
        try:
            process.address = process.stdout.readline().strip()
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(60)


def block(name):
    return f".block[data-block={json.dumps(name)}] .halo"


def port(name):
    owner, _, own = name.partition(".")
    return f".port[data-block={json.dumps(owner)}][data-port={json.dumps(own)}] circle"


def wire_into(name):
    owner, _, own = name.partition(".")
    return f".wire[data-block={json.dumps(owner)}][data-port={json.dumps(own)}]"


def on_wire(page, name):
    """A point in the middle of the wire into an input."""
    return page.value(
        f"""(line => {{
            const at = line.getPointAtLength(line.getTotalLength() / 2).matrixTransform(line.getScreenCTM());
            return [at.x, at.y];
        }})(document.querySelector({json.dumps(wire_into(name) + " polyline")}))"""
    )


def settle(page):
    """Wait until the edits are applied, and their results are shown."""
    page.until(_SETTLED)


def predicted(page, topology):
    settle(page)
    return float(page.text(f"tr[data-topology={json.dumps(topology)}] .predicted"))


def source(page):
    settle(page)
    return page.value("document.getElementById('text').value")


def idle(page):
    """Wait until the edits are applied, or the page asks a question."""
    page.until(
        "document.body.getAttribute('aria-busy') == 'false' || !!document.querySelector('dialog[open]')"
    )


def answer_with(page, choice):
    """Answer the page's question, and return its text."""
    text = page.until("document.querySelector('dialog[open]')?.innerText")
    page.click(f"dialog [value={json.dumps(choice)}]")
    idle(page)
    return text


def held(page, selector):
    return page.value(f"document.querySelector({json.dumps(selector)}).value")


def come_back(page):
    """As when the user returns from another window."""
    page.value("dispatchEvent(new Event('focus'))")


def asks_before_leaving(page):
    return not page.value("dispatchEvent(new Event('beforeunload', {cancelable: true}))")
