"""The time and memory to release ten million event rows. It fails past a minute or 2 GB.

    python benchmarks/events.py [--rows 10000000] [--only csv|hard|parquet|pandas]... [--folder DIR]

Each row is a visit: a time to the second, one of 20 clinics, and one of a million patients, in no order. `hard` has
dates with the day first in a time zone, a value to clip and add up, and a patient for nearly every row. The peer is
pandas, which reads the `csv` table, applies the same limits and counts by day, with no checks and no noise.
With --folder the tables are kept there, and used again.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

MOST_SECONDS, MOST_BYTES = 60, 2e9
CLINICS, DAYS, CHUNK = [f"c{index}" for index in range(20)], 181, 100_000
SCENARIO = f"""
privacy: {{epsilon: 1, delta: 1e-6}}
blocks:
  clinics: {{type: Agent, agents: [{{count: {len(CLINICS)}, name: {CLINICS}}}]}}
  mix: {{type: Aggregator, D: ones}}
  noise: {{type: GaussianMechanism}}
  filter: {{type: AdaptiveFilter, period: 7}}
  total: {{type: Publish, interval: 0.95}}
wires: [clinics.y -> mix -> noise -> filter -> total]
data: {{time: when, agent: clinic, person: patient, limits: {{rows: 4, rows_per_step: 1}},
  step: 1 day, from: 2025-01-01, to: 2025-06-30}}
"""
HARD = [
    "data.dates=day_first",
    "data.timezone=Europe/Berlin",
    "data.measurements=cost",
    "data.limits.value=[0, 50]",
]
PEER = """
import sys
import pandas as pd
visits = pd.read_csv(sys.argv[1], parse_dates=["when"]).sort_values("when")
visits["day"] = visits["when"].dt.floor("D")
visits.drop_duplicates(["patient", "day"]).groupby("patient").head(4).groupby(["day", "clinic"]).size()
"""
TO_PARQUET = """
import sys
import pyarrow.csv, pyarrow.parquet
pyarrow.parquet.write_table(pyarrow.csv.read_csv(sys.argv[1]), sys.argv[2])
"""


def write_table(path: Path, rows: int, hard: bool) -> None:
    generator = np.random.default_rng(0)
    days = (np.datetime64("2025-01-01") + np.arange(DAYS)).tolist()
    days = [day.strftime("%d/%m/%Y" if hard else "%Y-%m-%d") for day in days]
    clocks = [f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}" for second in range(86_400)]
    sizes = (DAYS, len(clocks), len(CLINICS), 10 * rows if hard else max(rows // 10, 1), 10_000)
    with path.open("w") as file:
        file.write("when,clinic,patient" + ",cost" * hard + "\n")
        for first in range(0, rows, CHUNK):
            draws = zip(
                *(generator.integers(size, size=min(CHUNK, rows - first)).tolist() for size in sizes),
                strict=True,
            )
            file.writelines(
                f"{days[day]} {clocks[clock]},{CLINICS[clinic]},P{patient}{f',{cost / 100}' if hard else ''}\n"
                for day, clock, clinic, patient, cost in draws
            )


def table_for(part: str, rows: int, folder: Path) -> Path:
    path = (
        folder
        / f"{'hard' if part == 'hard' else 'visits'}_{rows}.{'parquet' if part == 'parquet' else 'csv'}"
    )
    if not path.exists() and part == "parquet":
        subprocess.run([sys.executable, "-c", TO_PARQUET, table_for("csv", rows, folder), path], check=True)
    elif not path.exists():
        write_table(path, rows, part == "hard")
    return path


def command_for(part: str, table: Path) -> list[str]:
    if part == "pandas":
        return [sys.executable, "-c", PEER, str(table)]
    (scenario := table.with_name("visits.yaml")).write_text(SCENARIO)
    flags = ["--data", str(table), "--out", str(table.with_name("total.csv")), "--force"]
    flags += [f"--set={setting}" for setting in HARD if part == "hard"]
    return [sys.executable, "-m", "dpblocks", "release", str(scenario), *flags]


def measure(command: list[str]) -> tuple[float, float, int]:
    """The seconds, the CPU seconds and the peak resident bytes of a process."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    message = process.stderr.read().decode() if process.stderr else ""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(message)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main() -> None:
    parts = ["pandas", "csv", "hard", "parquet"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    found = {}
    with tempfile.TemporaryDirectory() as temporary:
        print(
            f"{f'{arguments.rows:,} rows':18}{'file MB':>8}{'seconds':>9}{'CPU s':>7}{'peak MB':>9}{'x pandas':>10}"
        )
        for part in [part for part in parts if part in (arguments.only or parts)]:
            table = table_for(part, arguments.rows, arguments.folder or Path(temporary))
            seconds, cpu, peak = found[part] = measure(command_for(part, table))
            ratio = f"{seconds / found['pandas'][0]:.2f}" if "pandas" in found else "-"
            print(
                f"{part:18}{table.stat().st_size / 1e6:8.0f}{seconds:9.1f}{cpu:7.1f}{peak / 1e6:9.0f}{ratio:>10}"
            )
    found.pop("pandas", None)
    if any(seconds > MOST_SECONDS or peak > MOST_BYTES for seconds, _, peak in found.values()):
        sys.exit("A release took over a minute or 2 GB.")


if __name__ == "__main__":
    main()
