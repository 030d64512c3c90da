"""`run --data` and `release` on a long table with gaps, against a simulation of as many steps.

    python benchmarks/recorded.py [CASE ...] [--steps 24000] [--missing 0.02]

Each figure is the CPU time of a whole command, start-up included, and of its workers. The peer of `run --data` is
`run` on the same scenario. The peer of `release` is OpenDP alone, drawing as much noise.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

WALK = "A: 1, C: 1, W: 2500, V: 100, P0: 1e6"
TREND = "A: [[1, 1], [0, 1]], C: [1, 0], W: {diag: [400, 10]}, V: 2500, P0: 1e4"
TWO_STAGE = "a.y -> mix -> noise -> filter -> total -> out"
LOOP = "a.y -> mix -> noise -> filter -> lqr -> out, lqr -> a.u, lqr -> filter.u"
# The agents, their model, the readout of one, the wires, the noisy channels, and whether the table has gaps.
CASES = {
    "walks": (2, WALK, "1", TWO_STAGE, 1, True),
    "inputs": (2, WALK, "1", "a.y -> noise -> filter -> total -> out", 2, True),
    "outputs": (2, WALK, "1", "a.y -> filter -> total -> noise -> out", 1, True),
    "control": (2, "A: 0.9, B: 1, C: 1, W: 2500, V: 100", "1", LOOP, 1, True),
    "trends": (21, TREND, "[1, 0]", TWO_STAGE, 1, True),
    "crowd": (400, WALK, "1", TWO_STAGE, 1, False),
}
SCENARIO = """
privacy: {{epsilon: 0.1, delta: 1e-6}}
blocks:
  a: {{type: Agent, count: {count}, {model}, rho: 1}}
  noise: {{type: GaussianMechanism}}
  filter: {{type: KalmanFilter}}
  out: {{type: Publish, interval: 0.95}}
{blocks}
wires: [{wires}]
data: {{time: t, columns: [{columns}]}}
run: {{burn_in: 20, runs: 20, seed: 1}}
"""
OPENDP = """
import sys, opendp.prelude as dp
dp.enable_features("contrib")
space = dp.vector_domain(dp.atom_domain(T=float, nan=False)), dp.l2_distance(T=float)
dp.m.make_gaussian(*space, 36.3)([100.0] * int(sys.argv[1]))
"""


def write_case(name: str, folder: Path, steps: int, missing: float) -> None:
    count, model, readout, wires, _, has_gaps = CASES[name]
    optional = {
        "mix": "{type: Aggregator, D: optimal}",
        "total": f"{{type: Readout, L: {{each: {readout}}}}}",
        "lqr": "{type: LQRGain, Q: ones, R: 1}",
    }
    blocks = "\n".join(f"  {block}: {text}" for block, text in optional.items() if block in wires)
    columns = ",".join(f"y{agent}" for agent in range(count))
    text = SCENARIO.format(count=count, model=model, blocks=blocks, wires=wires, columns=columns)
    (folder / "s.yaml").write_text(text)
    rng = np.random.default_rng(0)
    cells = rng.normal(0, 50, (steps, count)).cumsum(axis=0).astype(int).astype(str)
    cells[rng.random(cells.shape) < missing * has_gaps] = ""
    rows = (f"{t},{','.join(row)}\n" for t, row in enumerate(cells.tolist()))
    (folder / "y.csv").write_text(f"t,{columns}\n{''.join(rows)}")


def seconds(folder: Path, *arguments: str) -> float:
    before = os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--steps", type=int, default=24_000)
    parser.add_argument("--missing", type=float, default=0.02, help="the share of the cells that are empty")
    given = parser.parse_args()
    print(f"{'case':9}{'simulated':>11}{'recorded':>10}{'ratio':>7}{'release':>10}{'OpenDP':>8}")
    for name in given.cases or CASES:
        with tempfile.TemporaryDirectory() as temporary:
            folder, command = Path(temporary), ("-m", "dpblocks")
            write_case(name, folder, given.steps, given.missing)
            seconds(folder, *command, "run", "s.yaml", "--steps", "30")  # fills the caches
            simulated = seconds(folder, *command, "run", "s.yaml", "--steps", str(given.steps))
            recorded = seconds(folder, *command, "run", "s.yaml", "--data", "y.csv", "--out", "r.h5")
            released = seconds(folder, *command, "release", "s.yaml", "--data", "y.csv", "--out", "o.csv")
            opendp = seconds(folder, "-c", OPENDP, str(given.steps * CASES[name][4]))
        times = f"{simulated:10.1f}s{recorded:9.1f}s{recorded / simulated:7.2f}{released:9.1f}s{opendp:7.1f}s"
        print(f"{name:9}{times}", flush=True)


if __name__ == "__main__":
    main()
