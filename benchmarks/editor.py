"""How soon the editor shows the result of an edit, and how smoothly a large diagram drags. It needs Chromium.

    python benchmarks/editor.py

The peer of an edit is `dpblocks design` on the edited file. The peer of a large diagram is `lqg`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dpblocks.graphs.scenario.includes import bundled

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.harness.browser import Browser
from support.harness.editor import block, on_wire, serving, settle

ROUNDS = 5
WARM_UP = 4  # seconds, in which the spare workers start
# Milliseconds from letting go of the pointer, or from Enter, until every topology's result is shown.
STOPWATCH = """
window.timed = new Promise(done => {
    let start;
    for (const kind of ["pointerup", "keydown"]) addEventListener(kind, () => start = performance.now(), true);
    const design = document.getElementById("design");
    new MutationObserver((changes, observer) => {
        if (changes.some(one => one.oldValue == "true") && design.ariaBusy == "false") {
            observer.disconnect();
            done(performance.now() - start);
        }
    }).observe(design, {attributeFilter: ["aria-busy"], attributeOldValue: true});
}); 0
"""
FRAMES = """
window.frames_ms = [];
let last;
requestAnimationFrame(function tick(now) {
    if (last) frames_ms.push(now - last);
    last = now;
    requestAnimationFrame(tick);
})
"""


def large_scenario(rows: int = 10) -> str:
    """Ten blocks in each of so many chains."""
    kinds = ["Agent, A: 0.9, C: 1, W: 1, V: 1, rho: 1", *["Gain, K: 1"] * 5, "GaussianMechanism"]
    kinds += ["KalmanFilter", "Readout, L: 1", "Publish"]
    lines = ["privacy: {epsilon: 1, delta: 1e-5}", "blocks:"]
    lines += [
        f"  b{row}_{place}: {{type: {kind}}}" for row in range(rows) for place, kind in enumerate(kinds)
    ]
    chains = (
        " -> ".join(f"b{row}_{place}" + ".y" * (place == 0) for place in range(10)) for row in range(rows)
    )
    return "\n".join([*lines, "wires:", *(f"  - {chain}" for chain in chains), ""])


def edits(page) -> dict[str, list[float]]:
    """A new epsilon each round keeps any design from being reused."""
    times: dict[str, list[float]] = {"a new epsilon: three designs": [], "a wire through the aggregator": []}
    page.click("[role=tab][data-topology=input_perturbation]")
    for number in range(ROUNDS):
        page.value(STOPWATCH)
        page.type("[name=epsilon]", f"1.{number + 1}")
        times["a new epsilon: three designs"].append(page.value("timed") / 1000)
        page.value(STOPWATCH)
        page.drag(on_wire(page, "noise.in"), block("mix"))
        times["a wire through the aggregator"].append(page.value("timed") / 1000)
        page.press("z", control=True)
        settle(page)
    return times


def frames(page, name: str) -> list[float]:
    x, y = page.point(block(name))
    page.value(FRAMES)
    page.drag((x, y), (x + 150, y + 90), steps=60)
    return sorted(page.value("frames_ms"))


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name, serving(name, "s.yaml") as editor:
        file, browser = Path(name, "s.yaml"), Browser(Path(name, "profile"))
        try:
            file.write_bytes(bundled()["lqg"].read_bytes())
            settle(page := browser.open(editor.address))
            time.sleep(WARM_UP)
            times, drags = edits(page), {"lqg, 6 blocks": frames(page, "filter")}
            page.press("s", control=True)  # or closing the page would ask about unsaved work
            settle(page)
            start, command = time.perf_counter(), [sys.executable, "-m", "dpblocks", "design", str(file)]
            subprocess.run(
                command, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"DPBLOCKS_CACHE": name}
            )
            peer = time.perf_counter() - start
            page.call("Page.close")
            file.write_text(large_scenario())
            settle(page := browser.open(editor.address))
            drags["100 blocks"] = frames(page, "b4_7")
        finally:
            browser.close()
    print(f"dpblocks design lqg: {peer:.2f} s")
    for label, own in times.items():
        middle = statistics.median(own)
        print(f"{label}: median {middle:.2f} s, longest {max(own):.2f} s; {peer / middle:.1f} times as quick")
    for label, own in drags.items():
        middle, slow = statistics.median(own), own[len(own) * 95 // 100]
        print(f"dragging in {label}: median frame {middle:.0f} ms, 95th percentile {slow:.0f} ms")


if __name__ == "__main__":
    main()
