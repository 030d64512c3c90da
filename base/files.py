"""Writing a file so that nothing is lost: under another name, and then renamed."""

import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dpblocks.base.errors import DpblocksError, InputError

BUSY_SECONDS = 1.0  # for which a virus scanner or an indexer may hold a new file open, on Windows


def check_destination(path: Path, force: bool) -> None:
    """Refuse, before any work, a path that cannot or may not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder", cure="Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write in the folder {path.parent}")
    if path.exists() and not force:
        raise InputError(f"{path} exists", cure="Choose another name, or pass --force to replace it.")


def write_all(contents: Mapping[Path, bytes], force: bool) -> None:
    """Write some files that belong together, or refuse them all."""
    for path in contents:
        check_destination(path, force)
    for path, raw in contents.items():
        with replacing(path) as draft:
            draft.write_bytes(raw)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, with the same suffix. It takes the place of `path` only if all goes well."""
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be renamed over
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        sync(draft)
        move_over(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def move_over(source: Path, target: Path, then: str = "try again") -> None:
    """Give a file the name of another, in one step. Windows refuses while a program has either one open."""
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if time.monotonic() > deadline:
                cure = f"If another program has it open, close it there. Then {then}."
                raise DpblocksError(f"cannot replace {target}: permission denied", cure=cure) from None
            time.sleep(BUSY_SECONDS / 20)


def sync(path: Path) -> None:
    """Wait until the file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
