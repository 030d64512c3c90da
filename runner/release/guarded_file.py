"""The files that a guarantee rests on, the state and the ledger: one job at a time, and on the disk before use."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from dpblocks.base import locking
from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing


@contextmanager
def locked(path: Path, patience: float = 0) -> Iterator[None]:
    """Keep other jobs from a file, after waiting so many seconds for them.

    The lock has a file of its own, since the guarded one is replaced whenever it is written.
    """
    check_destination(path, force=True)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    target, refusal, deadline = path.resolve(), f"another job is using {path}", time.monotonic() + patience
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(locking.locked(target.with_name(f".{target.name}.lock"), refusal))
                break
            except InputError as error:
                if error.cause != refusal:
                    raise
                if time.monotonic() > deadline:  # the usual cure, another name, would spend the budget again
                    raise InputError(refusal, cure="Try again when it has ended.") from None
        yield


@contextmanager
def written(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yields a file that then replaces `path`. Its contents and its name are flushed to the disk."""
    with replacing(path) as draft, open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
        yield file
    if os.name == "posix":
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
