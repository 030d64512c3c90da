"""Driving a page in headless Firefox, over WebDriver BiDi. Its pages work as those of Chromium do."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack
from itertools import count

from websockets.sync.client import connect

from support.harness.browser import PATIENCE, Page

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
# It is to talk to nothing but the page's own server.
_OFF = """
    app.normandy.enabled app.update.auto browser.newtabpage.enabled browser.region.update.enabled
    browser.safebrowsing.downloads.enabled browser.safebrowsing.malware.enabled browser.safebrowsing.phishing.enabled
    browser.search.update datareporting.healthreport.uploadEnabled datareporting.policy.dataSubmissionEnabled
    datareporting.usage.uploadEnabled dom.push.connection.enabled extensions.getAddons.cache.enabled
    extensions.systemAddon.update.enabled extensions.update.enabled media.gmp-manager.updateEnabled
    network.captive-portal-service.enabled network.connectivity-service.enabled network.prefetch-next
    toolkit.telemetry.enabled toolkit.telemetry.unified dom.ipc.processPrelaunch.enabled
"""
PREFERENCES = dict.fromkeys(_OFF.split(), False) | {
    "app.update.disabledForTesting": True,
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
}
_KEYS = {
    "Backspace": "\ue003",
    "Tab": "\ue004",
    "Enter": "\ue006",
    "Control": "\ue009",
    "Escape": "\ue00c",
    "ArrowUp": "\ue013",
    "Delete": "\ue017",
    "F2": "\ue032",
}


class Firefox:
    def __init__(self, profile):
        lines = (
            f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in PREFERENCES.items()
        )
        (profile / "user.js").write_text("\n".join(lines))
        self.events, self.numbers = [], count(1)
        process = subprocess.Popen(
            [FIREFOX, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"],
            env=os.environ | {"HOME": str(profile), "MOZ_REMOTE_SETTINGS_DEVTOOLS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        with ExitStack() as stack:
            stack.enter_context(process)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
            notice, deadline = profile / "WebDriverBiDiServer.json", time.monotonic() + PATIENCE
            while not (notice.exists() and notice.read_text().rstrip().endswith("}")):
                assert process.poll() is None and time.monotonic() < deadline, "Firefox does not start"
                time.sleep(0.05)
            address = f"ws://127.0.0.1:{json.loads(notice.read_text())['ws_port']}/session"
            self.socket = stack.enter_context(
                connect(address, proxy=None, open_timeout=PATIENCE, ping_interval=None)
            )
            self.call("session.new", capabilities={})
            self.call("session.subscribe", events=["log.entryAdded", "network.beforeRequestSent"])
            self.context = self.call("browsingContext.create", type="tab")["context"]
            self.close = stack.pop_all().close

    def open(self, address, width=1366, height=700):
        """The one tab, at a new address."""
        page = FirefoxPage(self, self.context)
        page.call("browsingContext.setViewport", viewport={"width": width, "height": height})
        self.events.clear()
        page.call("browsingContext.navigate", url=address, wait="complete")
        return page

    def call(self, method, **params):
        number = next(self.numbers)
        self.socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self.socket.recv(PATIENCE))).get("id") != number:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]


class FirefoxPage(Page):
    def call(self, method, **params):
        return self.browser.call(method, context=self.session, **params)

    def value(self, expression):
        found = self.browser.call(
            "script.evaluate",
            expression=f"Promise.resolve({expression}).then(value => JSON.stringify(value ?? null))",
            target={"context": self.session},
            awaitPromise=True,
        )
        assert found["type"] == "success", found
        return json.loads(found["result"]["value"])

    def mouse(self, kind, point, **_):
        actions = [{"type": "pointerMove", "x": round(point[0]), "y": round(point[1])}]
        if button := {"mousePressed": "pointerDown", "mouseReleased": "pointerUp"}.get(kind):
            actions.append({"type": button, "button": 0})
        self.call("input.performActions", actions=[{"type": "pointer", "id": "mouse", "actions": actions}])

    def press(self, key, control=False):
        keys = [_KEYS.get(one, one) for one in ["Control"] * control + [key]]
        self._keys([*(("keyDown", one) for one in keys), *(("keyUp", one) for one in reversed(keys))])

    def insert(self, text):
        self._keys([(kind, letter) for letter in text for kind in ("keyDown", "keyUp")])

    def _keys(self, strokes):
        actions = [{"type": kind, "value": key} for kind, key in strokes]
        self.call("input.performActions", actions=[{"type": "key", "id": "keys", "actions": actions}])

    def errors(self):
        return [one["text"] for one in self._own("log.entryAdded") if one["level"] == "error"]

    def requests(self):
        urls = (
            one["request"]["url"]
            for one in self._own("network.beforeRequestSent")
            if one["context"] == self.session
        )
        return [url for url in urls if not url.startswith("data:")]

    def _own(self, method):
        return [one["params"] for one in self.browser.events if one.get("method") == method]
