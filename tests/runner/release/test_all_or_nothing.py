"""Wherever `release` is killed, and whatever write fails, a step goes out with one draw and one charge, or not at all.

A kill leaves the folder as it is at that moment. So one run, with a copy of the folder before each write, stands for a
kill at each. The writes inside SQLite cannot be seen from here, and are ended by a limit on the size of files.
"""

import errno
import os
import shutil
import signal
import stat
import sys
from contextlib import chdir, contextmanager
from itertools import count
from pathlib import Path

import pytest
import typer

import dpblocks as dp
from dpblocks.base import files
from dpblocks.runner.release import ledger, store

from support.cases.stored_states import AFTER, unpack
from support.harness.cli import dpblocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems are simulated on Linux")

SCENARIO = """
privacy: {epsilon: 1, delta: 1e-5}
blocks: {a: {type: Agent, rho: 1}, n: {type: GaussianMechanism}, out: {type: Publish}}
wires: [a.y -> n -> out]
data: {time: t, columns: [y]}
"""
WRITES = [(os, name) for name in ("open", "fsync", "replace", "unlink", "chmod")]
WRITES += [(Path, "write_bytes"), (store.Store, "save")]


@pytest.fixture(autouse=True)
def commands_built_once(monkeypatch):
    """Building them takes half the time of one of these small jobs."""
    built, build = [], typer.main.get_command

    def once(app):
        built[:] = built or [build(app)]
        return built[0]

    monkeypatch.setattr(typer.main, "get_command", once)


class Job:
    """A command in a folder of its own. The ledger has room for one release, so a second charge is refused."""

    def __init__(self, kind, folder, steps=3):
        self.kind, self.folder, self.steps = kind, folder, steps
        self.command = ["release", "s.yaml", "--data", "table.csv", "--out", "o.csv", "--ledger", "ledger"]
        self.command += [] if kind == "no state" else ["--state", "state", "--force"]
        folder.mkdir()
        with chdir(folder):
            if kind == "format 2":
                case, _ = unpack(2, "persons", folder)
                self.steps = case.stop + AFTER
                case.scenario(folder)
                case.table(folder, self.steps)
            else:
                Path("s.yaml").write_text(SCENARIO)
                ledger.start(Path("ledger"), dp.Privacy(1, 1e-5))
                if kind == "going on":
                    write_table(steps - 1)
                    assert dpblocks(*self.command).status == 0
                write_table(steps)
        self.names = {"o.csv", "o.privacy.txt", *os.listdir(folder), *["state"] * (kind != "no state")}
        self._start, self._seen = {path.name: path.read_bytes() for path in folder.iterdir()}, []

    def copy(self, name):
        return shutil.copytree(self.folder, self.folder.with_name(name))

    def is_unlike_the_others(self, folder):
        """Many points leave the same folder, but for the noise and the random names. One of each is enough."""
        sizes = {(path.name.partition("-")[0], min(path.stat().st_size, 1)) for path in folder.iterdir()}
        changed = {name for name, raw in self._start.items() if (folder / name).read_bytes() != raw}
        is_new = (sizes, changed) not in self._seen
        self._seen.append((sizes, changed))
        return is_new

    def require_one_draw_and_one_charge(self, folder):
        """Of a job that ended early in this folder, and is repeated."""
        with chdir(folder):
            out = lines("o.csv")
            assert len(out[1:]) <= sum(entry.steps for entry in entries())
            again = dpblocks(*self.command)
            assert again.status == (2 if out and self.kind == "no state" else 0), again.err
            assert lines("o.csv")[: len(out)] == out and len(lines("o.csv")) == 1 + self.steps
            assert f"for {self.steps:,} step(s)" in Path("o.privacy.txt").read_text()
            assert [entry.steps for entry in entries()] == [self.steps]
            assert set(os.listdir()) == self.names


def write_table(steps):
    Path("table.csv").write_text("t,y\n" + "".join(f"{t},5\n" for t in range(steps)))


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def entries():
    return ledger.load(Path("ledger")).releases


@contextmanager
def before_each_write(action):
    """Calls it with the function's name. The writes of the action itself are not counted."""
    busy = []

    def watched(function):
        def call(*arguments, **options):
            if not busy:
                busy.append(True)
                try:
                    action(function.__name__)
                finally:
                    busy.clear()
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in WRITES:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


def left_by_kills(job):
    """Each distinct folder that a kill could leave."""
    found = []

    def keep(_):
        if job.is_unlike_the_others(job.folder):
            found.append(job.copy(f"kill {len(found)}"))

    with chdir(job.folder), before_each_write(keep):
        assert dpblocks(*job.command).status == 0
    return found


@pytest.mark.parametrize("kind", ["no state", "first", "going on", "format 2"])
def test_a_kill_before_any_write(kind, tmp_path):
    job = Job(kind, tmp_path / "job")
    folders = left_by_kills(job)
    assert len(folders) > 12
    for folder in folders:
        job.require_one_draw_and_one_charge(folder)


def test_the_kills_catch_a_job_that_takes_no_refund(tmp_path, monkeypatch):
    job = Job("no state", tmp_path / "job")
    monkeypatch.setattr("dpblocks.runner.release.output.refund", lambda *_: None)
    with pytest.raises(AssertionError, match="past its cap"):
        for folder in left_by_kills(job):
            job.require_one_draw_and_one_charge(folder)


@pytest.mark.parametrize(
    ("kind", "is_lasting"), [("no state", False), ("no state", True), ("first", False), ("going on", True)]
)
def test_a_failure_of_any_write_or_of_all_from_there_on(kind, is_lasting, tmp_path):
    job, named = Job(kind, tmp_path / "job"), set()
    for point in count():
        folder, writes = job.copy(f"failure {point}"), count()

        def fail(name, point=point, writes=writes):
            if name not in ("open", "unlink", "save") and 0 <= next(writes) - point <= 1000 * is_lasting:
                raise OSError(errno.ENOSPC, "No space left on device")

        with chdir(folder):
            with before_each_write(fail):
                outcome = dpblocks(*job.command)
            if next(writes) <= point:
                break
            if outcome.status:
                assert (outcome.status, outcome.out) == (1, "")
                named.add(Path(outcome.err.partition(": No space")[0]).name)
            if kind == "no state" and not is_lasting:
                assert len(entries()) == Path("o.csv").exists()
        if job.is_unlike_the_others(folder):
            job.require_one_draw_and_one_charge(folder)
    assert named == job.names - {"s.yaml", "table.csv"}


def with_small_files(job, folder, limit, kills):
    """The exit status of the job in a process of its own, where a write past `limit` bytes fails, or kills it."""
    import resource

    if not (child := os.fork()):
        try:
            os.chdir(folder)
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL if kills else signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            outcome = dpblocks(*job.command)
            os._exit(outcome.status if outcome.status == 0 or "state: the disk" in outcome.err else 99)
        finally:
            os._exit(98)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kills", [True, False])
def test_a_write_that_ends_in_the_middle_of_the_database(kills, tmp_path):
    job, torn = Job("going on", tmp_path / "job", steps=800), 0
    job.command.append("--no-history")
    (job.folder / "table.csv").write_text("t,y\n799,5\n")
    before = (job.folder / "state").read_bytes()
    for limit in (2000, 9000, len(before) - 100):
        folder = job.copy(f"limit {limit}")
        assert with_small_files(job, folder, limit, kills) == (-signal.SIGXFSZ if kills else 1)
        torn += (folder / "state").read_bytes() != before
        with chdir(folder):
            assert dpblocks(*job.command, "--history").status == 0
            assert lines("o.csv")[:-1] == lines(job.folder / "o.csv")
            assert [entry.steps for entry in entries()] == [800] and set(os.listdir()) == job.names
    assert torn or not kills


def test_a_folder_that_cannot_be_flushed_is_no_failure(tmp_path, monkeypatch):
    def fsync(descriptor, real=os.fsync):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    job = Job("going on", tmp_path / "job")
    job.require_one_draw_and_one_charge(job.folder)


def test_on_windows_no_open_file_is_renamed_and_a_table_open_in_a_program_costs_nothing(
    tmp_path, monkeypatch
):
    from support.harness import windows

    windows.simulate(monkeypatch)
    monkeypatch.setattr(files, "BUSY_SECONDS", 0.02)
    for kind in ("going on", "format 2", "no state"):
        job = Job(kind, tmp_path / kind)
        with chdir(job.folder), open("o.csv", "a"):
            assert "close it there" in dpblocks(*job.command, "--force").err
        if kind != "going on":
            (job.folder / "o.csv").unlink()
        job.require_one_draw_and_one_charge(job.folder)


def test_a_result_that_cannot_be_made_is_not_charged(tmp_path, monkeypatch):
    import pandas as pd

    job = Job("first", tmp_path / "job")
    monkeypatch.chdir(job.folder)
    monkeypatch.setattr("dpblocks.runner.release.columns.Published.to_frame", lambda *_: 1 / 0)
    for state in (None, "state"):
        release = dp.Release(dp.load("s.yaml"), state=state, ledger="ledger")
        with pytest.raises(ZeroDivisionError):
            release.table(pd.read_csv("table.csv"))
        assert (release.steps, entries(), Path("state").exists()) == (0, (), False)
    assert release.table("table.csv").new == 3


def test_on_macos_the_drive_itself_is_flushed(tmp_path, monkeypatch):
    import fcntl

    calls = []
    monkeypatch.setattr(files, "sys", type("sys", (), {"platform": "darwin"}))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda file, command: calls.append((os.fstat(file).st_ino, command)))
    ledger.start(tmp_path / "ledger", dp.Privacy(1, 1e-5))
    assert calls == [((tmp_path / "ledger").stat().st_ino, 51), (tmp_path.stat().st_ino, 51)]
