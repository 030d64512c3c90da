"""The cost of one step of a release with a state, after 100 steps and after 100,000. It fails past 1.5 times.

    python benchmarks/release.py [--steps 100000] [--calls 60] [--folder DIR]

The two releases take their steps in turn, so that a drift in the machine's speed falls on both. Each figure is a
median. `going on` keeps one Release, and `opened afresh` makes one for each step, as a daily job does. The time on
the clock includes the waits for the disk: with --folder, choose which.

Last comes a step of `lqg` with no state, beside the one call to OpenDP that it makes. It fails past 3 times that.
"""

import argparse
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import dpblocks as dp
from dpblocks.runner.release import ledger, opendp_noise

SHORT, MOST_RATIO, MOST_OVER_OPENDP = 100, 1.5, 3
SCENARIO = """
privacy: {epsilon: 1, delta: 1e-6}
blocks:
  towns: {type: Agent, count: 2, A: 0.5 * i, C: 1, W: 1, V: 1, rho: 1}
  mix: {type: Aggregator, D: optimal}
  noise: {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total: {type: Readout, L: ones}
  out: {type: Publish, interval: 0.95}
wires: [towns.y -> mix -> noise -> filter -> total -> out]
data: {time: t, columns: [a, b], step: 1}
"""


class Job:
    """A release that has published so many steps."""

    def __init__(self, folder: Path, steps: int, has_ledger: bool) -> None:
        folder.mkdir()
        (folder / "s.yaml").write_text(SCENARIO)
        (folder / "y.csv").write_text("t,a,b\n" + "".join(f"{t},1,2\n" for t in range(steps)))
        self.scenario, self.state, self.steps = dp.load(folder / "s.yaml"), folder / "state", steps
        self.ledger = folder / "ledger" if has_ledger else None
        if self.ledger:
            ledger.start(self.ledger, dp.Privacy(1, 1e-6))
        self.release = self.opened()
        self.release.table(folder / "y.csv")

    def opened(self) -> dp.Release:
        return dp.Release(self.scenario, state=self.state, ledger=self.ledger)

    def step(self, afresh: bool) -> tuple[float, float]:
        """Its milliseconds on the clock, and of the CPU."""
        clock, cpu = time.perf_counter(), time.process_time()
        (self.opened() if afresh else self.release).step([1, 2], self.steps)
        self.steps += 1
        return 1e3 * (time.perf_counter() - clock), 1e3 * (time.process_time() - cpu)


def beside_opendp() -> float:
    """The two take turns of 50 calls, from the first step on, so the filter's gain is still changing."""
    scenario, y = dp.load("lqg").only("two_stage"), np.ones(10)
    release, sigma = dp.Release(scenario), dp.plan(scenario.topologies["two_stage"]).sigma
    gaussian, signal = opendp_noise._gaussian(float(sigma[0])), [1.0] * len(sigma)
    calls = (lambda: release.step(y), lambda: gaussian(signal))
    step, own = np.median(
        [[timeit.timeit(call, number=50) * 1e3 / 50 for call in calls] for _ in range(14)], 0
    )
    print(f"a step of lqg takes {step:.2f} ms, and OpenDP's call {own:.2f}: {step / own:.2f} times")
    return float(step / own)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--calls", type=int, default=60)
    parser.add_argument("--folder")
    options, worst = parser.parse_args(), 0.0
    print(f"milliseconds for a step after {SHORT:,} steps and after {options.steps:,}, and their ratio")
    for has_ledger in (False, True):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            jobs = [Job(Path(folder, str(steps)), steps, has_ledger) for steps in (SHORT, options.steps)]
            for afresh in (False, True):
                short, long = np.median([[job.step(afresh) for job in jobs] for _ in range(options.calls)], 0)
                name = f"{'opened afresh' if afresh else 'going on'}{', with a ledger' * has_ledger}"
                clock, cpu = (f"{a:6.1f} {b:6.1f} {b / a:5.2f}" for a, b in zip(short, long, strict=True))
                print(f"{name:30} clock {clock}    CPU {cpu}", flush=True)
                worst = max(worst, *(long / short))
    return int(beside_opendp() > MOST_OVER_OPENDP or worst > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
