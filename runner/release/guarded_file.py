"""The files that a guarantee rests on: one job at a time, on the disk before use, and no draft left behind."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dpblocks.base import locking
from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing, sync_name

OWNER_ONLY = 0o600


@contextmanager
def locked(path: Path, patience: float = 0) -> Iterator[None]:
    """Keep other jobs from a file, after waiting so many seconds for them.

    The lock has a file of its own, since the guarded one may be replaced.
    """
    check_destination(path, force=True)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    lock = (target := path.resolve()).with_name(f".{target.name}.lock")
    # The usual cure, another name, would spend the budget again.
    with locking.locked(lock, f"another job is using {path}", "Try again when it has ended.", patience):
        draft_of(path).unlink(missing_ok=True)
        yield


def draft_of(path: Path, tag: str = "") -> Path:
    """A hidden name beside a file. It is the same in every job, so the next one finds what a killed one left."""
    target = path.resolve()
    return target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.draft{tag}")


@contextmanager
def written(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yields an empty file that then replaces the locked `path`. Its contents and its name are flushed to the disk."""
    with replacing(path, draft_of(path)) as draft:
        draft.touch(mode, exist_ok=False)
        yield draft
    sync_name(path)
