"""The lock between commands: with flock, without it, and under Windows's rules."""

import errno
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import pytest

from dpblocks.base import files, locking
from dpblocks.base.errors import InputError
from dpblocks.base.locking import locked

from support.harness.cli import dpblocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems are simulated on Linux")

RUN = [
    "run",
    "lqg",
    "--topology",
    "no_privacy",
    "--runs",
    130,
    "--steps",
    9,
    "--burn-in",
    0,
    "--out",
    "log.h5",
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "BUSY_SECONDS", 0.02)


def become(system, monkeypatch):
    from support.harness import windows

    def fail(*_):
        raise OSError(getattr(errno, system), os.strerror(getattr(errno, system)))

    if system == "windows":
        windows.simulate(monkeypatch)
    elif system != "linux":
        monkeypatch.setattr("fcntl.flock", fail)


@pytest.fixture(params=["linux", "ENOSYS", "ENOLCK", "windows"])
def system(request, monkeypatch):
    become(request.param, monkeypatch)


def test_a_second_holder_is_refused_and_nothing_is_left(system, monkeypatch):
    monkeypatch.setattr(locking, "PATIENCE", 0.02)
    for _ in range(2):
        with (
            locked(Path("lock"), ""),
            pytest.raises(InputError, match="taken"),
            locked(Path("lock"), "taken"),
        ):
            pass
    assert os.listdir() == []


@pytest.mark.parametrize("name", ["linux", "ENOLCK"])
def test_no_update_is_lost_among_rivals(name, monkeypatch):
    become(name, monkeypatch)
    monkeypatch.setattr(locking.time, "sleep", lambda _, sleep=time.sleep: sleep(1e-4))
    monkeypatch.setattr(locking, "PATIENCE", 60)
    total = [0]

    def add(_):
        with locked(Path("lock"), ""):
            before = total[0]
            time.sleep(0)
            total[0] = before + 1

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add, range(100)))
    assert total == [100]


def test_a_study_runs_and_leaves_only_its_log(system):
    assert dpblocks(*RUN).status == dpblocks(*RUN, "--force", "--compress").status == 0
    assert os.listdir() == ["log.h5"]


def test_the_marker_of_a_killed_command_is_cleared_only_on_its_own_machine(monkeypatch):
    become("ENOSYS", monkeypatch)
    with subprocess.Popen(["true"]) as ended:
        Path("lock.held").mkdir()
    holder = Path(f"lock.held/{ended.pid}.0.another-{socket.gethostname()}")
    holder.touch()
    with pytest.raises(InputError, match=r"remove lock\.held"), locked(Path("lock"), "taken"):
        pass
    holder.rename(holder.with_name(f"{ended.pid}.0.{socket.gethostname()}"))
    with locked(Path("lock"), "taken"):
        pass
    assert os.listdir() == []


def test_on_windows_a_log_that_is_open_is_kept_and_so_is_the_new_study(monkeypatch):
    assert dpblocks(*RUN).status == 0
    become("windows", monkeypatch)
    with h5py.File("log.h5") as old:
        refused = dpblocks(*RUN, "--force", "--seed", 5)
        assert refused.status == 1 and "close it there" in refused.err and "--resume" in refused.err
        assert old.attrs["seed"] == 1
    assert dpblocks(*RUN, "--resume", "--seed", 5).status == 0
    with h5py.File("log.h5") as new:
        assert new.attrs["seed"] == 5 and os.listdir() == ["log.h5"]
