"""Designs on disk, so that a problem is solved once. Any failure here means only that it is solved again."""

import hashlib
import json
import os
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse

from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array

METHOD = 1
MOST_BYTES = 256 * 2**20
MOST_FILES = 1000
PATTERN = "design-*.npz"


@dataclass(frozen=True, eq=False)
class CheckedD:
    """A D for a simplified problem, with figures that leave out the constant.

    `aim` is the gap that was sought, and `uncapped` the metric that was reached with no cap on the rows.
    """

    D: Array
    value: float
    bound: float
    uncapped: float
    aim: float
    solver: str
    finished: bool


def folder() -> Path:
    if chosen := os.environ.get("DPBLOCKS_CACHE"):
        return Path(chosen).expanduser()
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}.get(sys.platform)
    return Path(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache").expanduser() / "dpblocks"


def key_of(problem: Problem, max_rows: int | None) -> str:
    """A digest of everything that the design depends on, the solvers' own source included."""
    digest = hashlib.sha256(_source())
    digest.update(
        repr((float(problem.multiplier), problem.steps, problem.horizon is None, max_rows)).encode()
    )
    names = ("A", "C", "W", "V", "P0", "rho")
    agents = [getattr(group, name) for group in problem.population.groups for name in names]
    coupling = problem.coupling
    if coupling is not None:
        digest.update(repr((len(coupling.A), len(coupling.W))).encode())
        for operator in (*coupling.A, *coupling.W, coupling.P0):
            base = sparse.coo_array(operator.base)
            agents += [base.row, base.col, base.data, operator.left, operator.right]
    for array in [problem.weights, problem.premix, problem.given, *agents]:
        digest.update(b"none" if array is None else repr(array.shape).encode() + (array + 0.0).tobytes())
    return digest.hexdigest()[:40]


def stored(key: str, columns: int) -> Iterator[CheckedD]:
    """Every sound solution under this key."""
    with suppress(OSError, RuntimeError):
        for path in sorted(folder().glob(f"design-{key}-*.npz")):
            solution = _read(path, key)
            if solution is not None and solution.D.shape[1:] == (columns,):
                with suppress(OSError):
                    path.touch()
                yield solution


def store(key: str, solution: CheckedD) -> None:
    """Keep the solution, in the place of the last one from its solver. An unfinished one has its own place."""
    facts = {**asdict(solution), "D": None, "key": key}
    with suppress(OSError, RuntimeError):
        home = folder()
        home.mkdir(parents=True, exist_ok=True, mode=0o700)
        unfinished = home / f"design-{key}-unfinished.npz"
        handle, name = tempfile.mkstemp(dir=home, prefix="design-", suffix=".tmp.npz")
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, D=solution.D, facts=json.dumps(facts))
            os.replace(
                name, home / f"design-{key}-{solution.solver}.npz" if solution.finished else unfinished
            )
        finally:
            Path(name).unlink(missing_ok=True)
        if solution.finished:
            unfinished.unlink(missing_ok=True)
        _trim(home)


def _read(path: Path, key: str) -> CheckedD | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            facts = {**json.loads(str(archive["facts"])), "D": archive["D"].astype(np.float64)}
        if facts.pop("key") != key:
            return None
        solution = CheckedD(**facts)
        figures = np.array([solution.value, solution.bound, solution.uncapped, solution.aim])
        return solution if np.isfinite(figures).all() and np.isfinite(solution.D).all() else None
    except (OSError, ValueError, TypeError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None


def _trim(home: Path) -> None:
    """Remove the designs that have gone unused the longest, beyond the limits."""
    files = sorted(
        ((path.stat(), path) for path in home.glob(PATTERN)), key=lambda pair: -pair[0].st_mtime_ns
    )
    total = 0
    for count, (status, path) in enumerate(files):
        total += status.st_size
        if count and (total > MOST_BYTES or count >= MOST_FILES):
            path.unlink(missing_ok=True)


@cache
def _source() -> bytes:
    """A digest of the code that a design depends on, so that no stale design is served after an upgrade."""
    from dpblocks import design, theory

    digest = hashlib.sha256(str(METHOD).encode())
    with suppress(OSError):
        for package in (design, theory):
            for path in sorted(Path(package.__path__[0]).rglob("*.py")):
                digest.update(path.read_bytes())
    return digest.digest()
