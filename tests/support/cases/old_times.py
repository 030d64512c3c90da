"""Releases that a released version began on a reading of times that has since been corrected.

`python old_times.py FORMAT_VERSION FOLDER`, run under that version, writes each case's state and output there.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple


class Case(NamedTuple):
    """`rows` are a time, a value and a person. The first `stop` were released; `first` is the first format."""

    data: dict
    rows: list[str]
    stop: int
    first: int = 2


def days(start, count, apart=1):
    return [str(date.fromisoformat(start) + timedelta(days=apart * k)) for k in range(count)]


def numbered(times):
    return [f"{time},{k + 1},p{k}" for k, time in enumerate(times)]


WIDE = {"time": "t", "columns": ["n"]}
EVENTS = {"time": "t", "person": "who", "limits": {"rows": 1}, "step": "1 week", "weeks": "cdc"}
AUTUMN = {"step": "1 hour", "timezone": "Europe/Berlin", "from": "2025-10-26 01:00", "to": "2025-10-26 03:00"}
CODES = numbered([202051, 202052, 202053, 202101, 202102, *range(202103, 202153), 202201])
CASES = {
    "cdc_sundays": Case(WIDE | {"weeks": "cdc"}, numbered(days("2023-12-31", 5, 7)), 3),
    "cdc_numbers": Case(WIDE | {"weeks": "cdc"}, numbered(f"2026-W0{week}" for week in range(1, 6)), 3),
    "cdc_events": Case(EVENTS | {"from": "2024-W01", "to": "2024-W02"}, numbered(days("2023-12-31", 22)), 15),
    "iso_numbers": Case(WIDE, numbered(["2026-W50", "2026-W51", "2026-W52", "2027-W01"]), 3, first=1),
    "last_day": Case(WIDE | {"dates": "day_first", "to": "1/2/24"}, numbered(days("2024-01-28", 35)), 35),
    "year_week": Case(WIDE | {"weeks": "iso", "absent": 0}, CODES, 5),
    "year_week_unset": Case(WIDE | {"gaps": "missing"}, CODES, 5, first=1),
    "repeated_hour": Case(
        WIDE | AUTUMN | {"absent": 0}, numbered(f"2025-10-26 0{hour}:00" for hour in (1, 2, 2, 3, 4)), 4
    ),
}


def arguments(case, folder, rows, **changes):
    """Writes the scenario and a table of these rows, and returns the arguments that release it."""
    blocks = {
        "site": {"type": "Agent", "rho": 1, "A": 0.5, "C": 1, "W": 1, "V": 1},
        "noise": {"type": "GaussianMechanism"},
        "out": {"type": "Publish"},
    }
    scenario = {
        "privacy": {"epsilon": 1e5, "delta": 1e-6},
        "blocks": blocks,
        "wires": ["site.y -> noise -> out"],
    }
    (folder / "s.yaml").write_text(json.dumps(scenario | {"data": case.data | changes}))
    (folder / "d.csv").write_text("\n".join(["t,n,who", *rows]))
    files = {"--data": "d.csv", "--state": "state", "--out": "out.csv"}
    return ["release", str(folder / "s.yaml"), *(f"{flag}={folder / name}" for flag, name in files.items())]


if __name__ == "__main__":
    version, target = int(sys.argv[1]), Path(sys.argv[2])
    for name, case in CASES.items():
        if case.first <= version:
            with tempfile.TemporaryDirectory() as temporary:
                folder = Path(temporary)
                subprocess.run(
                    [sys.executable, "-m", "dpblocks", *arguments(case, folder, case.rows[: case.stop])],
                    check=True,
                )
                shutil.copy(folder / "state", target / f"{name}_v{version}.npz")
                shutil.copy(folder / "out.csv", target / f"{name}_v{version}.csv")
