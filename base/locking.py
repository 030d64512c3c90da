"""A lock between commands, which is released even if its holder is killed.

It is the system's lock on a file. Where the file system has none, as on some clusters, it is a folder that names
its holder.
"""

import errno
import os
import socket
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dpblocks.base.errors import InputError

PATIENCE = 0.5  # seconds, in which a command that was just killed lets go
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextmanager
def locked(
    path: Path, refusal: str, cure: str = "Wait until it ends, or choose another name.", wait: float = 0
) -> Iterator[None]:
    """Hold the file `path`, which is made, with its folder, and removed. Refuse if it stays held for `wait` seconds."""
    deadline = time.monotonic() + max(wait, PATIENCE)
    while (release := _acquire(path)) is None:
        if time.monotonic() > deadline:
            if _marker(path).exists():
                cure += f" This file system has no locks: if that command is gone, remove {_marker(path)}."
            raise InputError(refusal, cure=cure)
        time.sleep(PATIENCE / 20)
    try:
        yield
    finally:
        release()


def _acquire(path: Path) -> Callable[[], None] | None:
    """The function that releases the lock; None if another holds it."""
    try:
        path.parent.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        is_being_removed = sys.platform == "win32" and isinstance(error, PermissionError)
        if is_being_removed or isinstance(error, FileNotFoundError):
            return None
        raise
    try:
        _lock(descriptor)
        # The last holder may have removed the file since it was opened. A machine without locks may hold the marker.
        if os.path.samestat(os.fstat(descriptor), path.stat()) and _is_free(_marker(path)):
            return partial(_release, path, descriptor)
    except (BlockingIOError, PermissionError, FileNotFoundError):
        pass
    except (OSError, ImportError) as error:
        _release(path, descriptor)
        if isinstance(error, ImportError) or error.errno in NO_LOCKS:
            return _acquire_marker(_marker(path))
        raise
    os.close(descriptor)
    return None


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(path: Path, descriptor: int) -> None:
    """The file goes while it is still locked, so that nobody takes it in between.

    Windows removes no file that is open. There it is safe to remove it afterwards, for the same reason.
    """
    try:
        path.unlink(missing_ok=True)
    except OSError:
        os.close(descriptor)
        with suppress(OSError):
            path.unlink()
    else:
        os.close(descriptor)


def _marker(path: Path) -> Path:
    return path.with_name(f"{path.name}.held")


def _acquire_marker(marker: Path) -> Callable[[], None] | None:
    """The folder is renamed into place with its holder's name in it. That fails if another's is there."""
    if not _is_free(marker):
        return None
    holder = f"{os.getpid()}.{uuid.uuid4().hex}.{socket.gethostname()}"
    draft = marker.with_name(f"{marker.name}.{holder}")
    try:
        draft.mkdir()
    except FileNotFoundError:  # the last holder has just removed the parent folder
        return None
    (draft / holder).touch()
    try:
        draft.rename(marker)
    except OSError:
        _remove(draft / holder)
        return None
    return partial(_remove, marker / holder)


def _is_free(marker: Path) -> bool:
    """Clears a marker whose holder ran on this machine and has ended. Of one elsewhere, nothing can be known."""
    with suppress(FileNotFoundError):
        for holder in list(marker.iterdir()):
            process, _, host = [*holder.name.split(".", 2), "", ""][:3]
            if host == socket.gethostname() and process.isdecimal() and _has_ended(int(process)):
                _remove(holder)
    with suppress(OSError):
        marker.rmdir()
    return not marker.exists()


def _has_ended(process: int) -> bool:
    if sys.platform == "win32":  # where signal 0 is no mere question
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _remove(holder: Path) -> None:
    with suppress(OSError):
        holder.unlink()
        holder.parent.rmdir()
