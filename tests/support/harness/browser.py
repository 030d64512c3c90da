"""Driving a page in headless Chromium, over the pipes of its DevTools protocol."""

import base64
import json
import os
import re
import select
import shutil
import signal
import subprocess
import time
from itertools import count
from typing import Any, NamedTuple

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PATIENCE = 120  # seconds
FLAGS = [
    "--headless",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),  # it refuses to run as root otherwise
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
_KEY_CODES = {"Backspace": 8, "Tab": 9, "Enter": 13, "Escape": 27, "ArrowUp": 38, "Delete": 46, "F2": 113}
_LOADED = (
    "new Promise(done => document.readyState == 'complete' ? done() : addEventListener('load', () => done()))"
)


class Visit(NamedTuple):
    errors: list[str]
    requests: list[str]
    answer: Any


class Browser:
    def __init__(self, profile):
        # It reads descriptor 3 and writes 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh"]
        self.process = subprocess.Popen(
            [*shell, CHROMIUM, *FLAGS, f"--user-data-dir={profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self.unread, self.events, self.numbers = b"", [], count(1)

    def close(self):
        with self.process:
            os.killpg(self.process.pid, signal.SIGKILL)

    def open(self, address, width=1366, height=700):
        """A new page, in a laptop's window."""
        target = self.call("Target.createTarget", url="about:blank")
        page = Page(self, self.call("Target.attachToTarget", **target, flatten=True)["sessionId"])
        for domain in ("Page", "Network", "Log", "Runtime"):
            page.call(f"{domain}.enable")
        page.call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )
        page.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.events.clear()
        page.call("Page.navigate", url=address)
        page.value(_LOADED)
        return page

    def visit(self, path, question):
        """What the page logged and asked for besides itself and inline data, and the value of some JavaScript."""
        page = self.open(path.as_uri())
        answer = page.value(question)
        return Visit(page.errors(), [url for url in page.requests() if url != path.as_uri()], answer)

    def call(self, method, session=None, **params):
        call = {"id": next(self.numbers), "method": method, "params": params}
        self.process.stdin.write(
            json.dumps(call | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        while (message := self._receive()).get("id") != call["id"]:
            pass
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], "Chromium does not answer"
            more = self.process.stdout.read(1 << 20)
            assert more, "Chromium has quit"
            self.unread += more
        text, _, self.unread = self.unread.partition(b"\0")
        if "method" in (message := json.loads(text)):
            self.events.append(message)
        return message


class Page:
    """A place is a point, or a CSS selector for the middle of an element. Input goes in as a user's would."""

    def __init__(self, browser, session):
        self.browser, self.session = browser, session

    def call(self, method, **params):
        return self.browser.call(method, self.session, **params)

    def value(self, expression):
        found = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def until(self, expression):
        """Wait for some JavaScript to be true, and return its value."""
        deadline = time.monotonic() + PATIENCE
        while not (found := self.value(expression)):
            assert time.monotonic() < deadline and not self.errors(), (
                expression,
                self.errors(),
                self.text("body"),
            )
            time.sleep(0.02)
        return found

    def text(self, selector):
        return self.value(f"document.querySelector({json.dumps(selector)})?.innerText")

    def count(self, selector):
        return self.value(f"document.querySelectorAll({json.dumps(selector)}).length")

    def point(self, place):
        if not isinstance(place, str):
            return place
        return self.until(
            f"""(element => {{
                if (element instanceof HTMLElement) element.scrollIntoView({{block: "nearest"}});
                const box = element?.getBoundingClientRect();
                return box && [box.x + box.width / 2, box.y + box.height / 2];
            }})(document.querySelector({json.dumps(place)}))"""
        )

    def mouse(self, kind, point, **params):
        self.call(
            "Input.dispatchMouseEvent", type=kind, x=point[0], y=point[1], **({"button": "left"} | params)
        )

    def click(self, place, times=1):
        point = self.point(place)
        for number in range(1, times + 1):
            self.mouse("mousePressed", point, clickCount=number)
            self.mouse("mouseReleased", point, clickCount=number)

    def drag(self, start, end, steps=3, modifiers=0):
        (x0, y0), (x1, y1) = self.point(start), self.point(end)
        self.mouse("mousePressed", (x0, y0), clickCount=1, modifiers=modifiers)
        for step in range(1, steps + 1):
            self.mouse(
                "mouseMoved", (x0 + (x1 - x0) * step / steps, y0 + (y1 - y0) * step / steps), buttons=1
            )
        self.mouse("mouseReleased", (x1, y1), clickCount=1)

    def press(self, key, control=False):
        code = _KEY_CODES.get(key) or ord(key[0].upper())
        for kind in ("rawKeyDown", "keyUp"):
            self.call(
                "Input.dispatchKeyEvent",
                type=kind,
                key=key,
                windowsVirtualKeyCode=code,
                modifiers=2 * control,
            )

    def insert(self, text):
        """Type at the cursor."""
        self.call("Input.insertText", text=text)

    def fill(self, selector, text):
        """Replace what a field holds, and leave the cursor there."""
        self.click(selector)
        self.value("document.activeElement.select()")
        self.insert(text)

    def type(self, selector, text):
        self.fill(selector, text)
        self.press("Enter")

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def errors(self):
        complaints = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
        found = [json.dumps(params) for method, params in self._events() if method in complaints]
        return [one for one in found if not re.search("status of 40[09]", one)]  # a server's refusal is none

    def requests(self):
        """All that it asked for, but inline data."""
        urls = (
            params["request"]["url"]
            for method, params in self._events()
            if method == "Network.requestWillBeSent"
        )
        return [url for url in urls if not url.startswith("data:")]

    def _events(self):
        return [
            (one["method"], one["params"])
            for one in self.browser.events
            if one.get("sessionId") == self.session
        ]
