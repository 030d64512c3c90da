"""What can be simulated of Windows on Linux: its rules for open files, its locks, and the functions that it lacks."""

import errno
import fcntl
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from dpblocks.base import locking


def is_open(path):
    """In this process."""
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.path.samefile(descriptor, path):
                return True
    return False


def simulate(monkeypatch):
    def refusing_open_files(function):
        def checked(*paths, **options):
            if any(map(is_open, paths)):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return function(*paths, **options)

        return checked

    def lock(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    for name in ("unlink", "remove", "rename", "replace"):
        monkeypatch.setattr(os, name, refusing_open_files(getattr(os, name)))
    for module, name in (
        (os, "fork"),
        (os, "sysconf"),
        (os, "sched_getaffinity"),
        (signal, "pthread_sigmask"),
    ):
        monkeypatch.delattr(module, name)
    for name, module in (
        ("fcntl", None),
        ("resource", None),
        ("msvcrt", SimpleNamespace(locking=lock, LK_NBLCK=2)),
    ):
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(locking, "sys", SimpleNamespace(platform="win32"))
