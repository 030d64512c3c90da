"""Writing a file so that nothing is lost: under another name, and then renamed."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dpblocks.base.errors import InputError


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
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
