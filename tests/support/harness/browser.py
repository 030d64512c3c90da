"""Opening a page in headless Chromium, over the pipes of its DevTools protocol."""

import json
import os
import select
import shutil
import signal
import subprocess
from itertools import count
from typing import Any, NamedTuple

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PATIENCE = 120  # seconds
FLAGS = [
    "--headless",
    "--no-sandbox",  # it refuses to run as root otherwise
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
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

    def visit(self, path, question):
        """What the page logged and asked for besides itself and inline data, and the value of some JavaScript."""
        target = self._call("Target.createTarget", url="about:blank")
        session = self._call("Target.attachToTarget", **target, flatten=True)["sessionId"]
        for domain in ("Page", "Network", "Log", "Runtime"):
            self._call(f"{domain}.enable", session)
        self.events.clear()
        self._call("Page.navigate", session, url=path.as_uri())
        self._value(session, _LOADED)
        answer = self._value(session, question)
        events = [(one["method"], one["params"]) for one in self.events if one.get("sessionId") == session]
        complaints = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
        urls = [
            params["request"]["url"] for method, params in events if method == "Network.requestWillBeSent"
        ]
        return Visit(
            [json.dumps(params) for method, params in events if method in complaints],
            [url for url in urls if url != path.as_uri() and not url.startswith("data:")],
            answer,
        )

    def _value(self, session, expression):
        return self._call(
            "Runtime.evaluate", session, expression=expression, returnByValue=True, awaitPromise=True
        )["result"].get("value")

    def _call(self, method, session=None, **params):
        call = {"id": next(self.numbers), "method": method, "params": params}
        self.process.stdin.write(
            json.dumps(call | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        while (message := self._receive()).get("id") != call["id"]:
            pass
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
