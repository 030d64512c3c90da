"""Writing a file so that nothing is lost: under another name, and then renamed."""

import errno
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dpblocks.base.errors import DpblocksError, InputError

BUSY_SECONDS = 1.0  # for which a virus scanner or an indexer may hold a new file open, on Windows
FORMAT_SUFFIXES = re.compile(
    r"\.(csv|tsv|tex|md|html?|json|xml|toml|ya?ml|xlsx?|ods|docx|parquet|feather|arrow|h5|hdf5|nc|np[yz]|mat|pkl|pickle"
    r"|png|jpe?g|svg|pdf|gz|zip)",
    re.IGNORECASE,
)
CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EBADF, errno.EACCES)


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
    with ExitStack() as drafts:
        for path, raw in contents.items():
            drafts.enter_context(replacing(path)).write_bytes(raw)


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """Yields a path to write to, by default with the same suffix. It replaces `path` only if all goes well."""
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be renamed over
        yield path
        return
    target = path.resolve()
    draft = draft or target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        with naming(path, draft):
            yield draft
            sync(draft)
            move_over(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def naming(path: Path, draft: Path | None = None) -> Iterator[None]:
    """Put the user's name for a file in an error of the system, which names its draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.strerror and (error.filename is None or str(error.filename) == str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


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
        _flush(file.fileno())


def sync_name(path: Path) -> None:
    """Wait until the file's entry in its folder is on the disk. Windows and some network drives cannot say."""
    try:
        with naming(path, parent := path.resolve().parent):
            folder = os.open(parent, os.O_RDONLY)
            try:
                _flush(folder)
            finally:
                os.close(folder)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise


def _flush(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's own cache
        import fcntl

        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def require_suffix(path: Path, what: str, *suffixes: str) -> None:
    """Refuse a name that promises another format. One such as `out` or `out.weekly` promises none."""
    if FORMAT_SUFFIXES.fullmatch(path.suffix) and path.suffix.lower() not in suffixes:
        raise InputError(f"{what} is written as {suffixes[0]}, not as {path.name!r}")
