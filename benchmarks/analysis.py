"""The memory and time that each command needs for a large log. It fails if one needs 1 GB.

    python benchmarks/analysis.py [--gigabytes 5] [--folder DIR]

The log is made by `dpblocks run`, and deleted afterwards. The peer is plain h5py reading every signal once.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT = 1e9  # bytes
AGENTS, STEPS, TOPOLOGIES = 100, 5000, 2
DPBLOCKS = [sys.executable, "-m", "dpblocks"]
PEER = """
import h5py
with h5py.File("big.h5") as log:
    for topology in log["topologies"].values():
        for signal in topology["signals"].values():
            for run in signal:
                run.sum()
"""
XARRAY = """
import dpblocks as dp
with dp.open_log("big.h5") as log:
    for topology in log.topologies:
        x = log.signal("fleet.x", topology)
        means = [float(x.sel(run=run).mean()) for run in x.run]
"""
COMMANDS = [
    "analyze big.h5",
    "plot big.h5",
    "plot big.h5 --kind paths --signal fleet.x",
    "plot big.h5 --kind bands --signal fleet.x",
    "report big.h5",
    "export big.h5 --signal fleet.x --run 0 --out run.csv",
    "compare big.h5 big.h5",
]


def measure(command: list[str], folder: str) -> tuple[float, int]:
    """The seconds, and the peak resident bytes, of a process."""
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(command[3:])} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=5)
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="on a disk, not in memory")
    arguments = parser.parse_args()
    size = arguments.gigabytes * 1e9
    if (free := shutil.disk_usage(arguments.folder).free) < 1.5 * size:
        sys.exit(f"{arguments.folder} has only {free / 1e9:.1f} GB free; give another with --folder")
    runs = max(2, round(size / (8 * AGENTS * STEPS * TOPOLOGIES)))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        study = f"run fleet --set n={AGENTS} --steps {STEPS} --runs {runs} --log fleet.x,out --out big.h5"
        measure([*DPBLOCKS, *study.split()], folder)
        print(f"A log of {Path(folder, 'big.h5').stat().st_size / 1e9:.2f} GB, from: dpblocks {study}\n")
        jobs = {"h5py, every signal once": [sys.executable, "-c", PEER]}
        jobs |= {line: [*DPBLOCKS, *line.split()] for line in COMMANDS}
        jobs |= {"open_log, the mean of each run": [sys.executable, "-c", XARRAY]}
        print(f"{'':54}{'peak MB':>8}{'seconds':>9}{'x h5py':>8}")
        found = []
        for name, command in jobs.items():
            found.append(measure(command, folder))
            seconds, peak = found[-1]
            print(f"{name:54}{peak / 1e6:8.0f}{seconds:9.1f}{seconds / found[0][0]:8.2f}", flush=True)
    if max(peak for _, peak in found) >= LIMIT:
        sys.exit("A command needed 1 GB or more.")


if __name__ == "__main__":
    main()
