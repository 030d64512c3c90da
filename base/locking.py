"""A lock between commands, which the system releases even if its holder is killed."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dpblocks.base.errors import InputError

PATIENCE = 0.5  # seconds, in which the workers of a command that was just killed end too


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold the file `path`, which is made, with its folder, and removed. If it is held, raise the refusal."""
    deadline = time.monotonic() + PATIENCE
    while (descriptor := _acquire(path)) is None:
        if time.monotonic() > deadline:
            raise InputError(refusal, cure="Wait until it ends, or choose another name.")
        time.sleep(PATIENCE / 20)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int | None:
    try:
        path.parent.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        return None
    with suppress(BlockingIOError, PermissionError, FileNotFoundError):
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have removed the file since it was opened.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    os.close(descriptor)
    return None
