"""How messages travel between the parties. A transport is not trusted: it may lose, repeat, delay or alter them."""

import os
import re
import shutil
import time
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, cast

from dpblocks.base.errors import InputError
from dpblocks.base.files import move_over, naming

POLL_SECONDS = 0.05
STEPS_IN_A_FOLDER = 1000


class Parcel(NamedTuple):
    """A message as it arrived, and a `place` by which to name it. `content` is None if it was too large to read."""

    place: str
    content: bytes | None


class Transport(Protocol):
    """Keeps messages by their kind, their step and a name. Several parties in one process may share one."""

    def send(self, kind: str, step: int, name: str, content: bytes) -> None:
        """Hand over a message, or raise. Sending it again does no harm, and mends a copy that was lost."""

    def fetch(self, kind: str, step: int, limit: int, known: Container[str] = ()) -> Iterator[Parcel]:
        """All that is there now, but for the places in `known`. None of more than `limit` bytes is read."""

    def steps(self, kind: str, first: int) -> set[int]:
        """The steps, from `first` on, for which there seems to be a message."""

    def wait(self, seconds: float) -> None:
        """Return when something may have arrived, or at the latest after this time."""

    def close(self) -> None: ...


Via: TypeAlias = str | os.PathLike[str] | Transport


def connect(via: Via) -> Transport:
    """The transport for a folder's path or a broker's address. One that is open already is returned as it is."""
    if not isinstance(via, str | os.PathLike):
        return via
    if re.match(r"mqtts?:", os.fspath(via), re.IGNORECASE):
        from dpblocks.runner.parties.mqtt import Broker

        return cast(Transport, Broker(os.fspath(via)))
    if re.match(r"\w\w+:/", os.fspath(via)):
        raise InputError(f"cannot send messages via {via}", cure="Give a folder, or mqtt://HOST:PORT/TOPIC.")
    return Folder(Path(via))


class Folder:
    """A file for each message, at KIND/THOUSANDS/STEP/KIND-STEP-NAME.dpb. One that was mailed may lie at the top."""

    def __init__(self, path: Path) -> None:
        if not (path.is_dir() or (path.parent.is_dir() and not path.exists())):
            raise InputError(f"there is no folder {path}")
        self._path = path

    def send(self, kind: str, step: int, name: str, content: bytes) -> None:
        path = self._folder(kind, step) / f"{kind}-{step}-{name}.dpb"
        if path.is_file() and _read(str(path), len(content)) == content:
            return
        # Others can write here, so no link is followed to a file. The sender's record is the durable copy.
        draft = path.with_name(f".{path.name}")
        self._make(path.parent)
        with naming(path, draft):
            draft.unlink(missing_ok=True)
            with draft.open("xb") as file:
                file.write(content)
            move_over(draft, path)

    def fetch(self, kind: str, step: int, limit: int, known: Container[str] = ()) -> Iterator[Parcel]:
        for folder, prefix in ((self._folder(kind, step), ""), (self._path, f"{kind}-{step}-")):
            for entry in _entries(folder):
                if entry.name.startswith(prefix) and entry.path not in known and entry.is_file():
                    with suppress(FileNotFoundError, PermissionError):  # a program that syncs it is at work
                        yield Parcel(entry.path, _read(entry.path, limit))

    def steps(self, kind: str, first: int) -> set[int]:
        names = [entry.name for entry in _entries(self._path) if entry.name.startswith(f"{kind}-")]
        numbers = [name.split("-")[1] for name in names]
        for thousands in _entries(self._path / kind):
            if thousands.name.isdecimal() and int(thousands.name) >= first // STEPS_IN_A_FOLDER:
                numbers += [entry.name for entry in _entries(Path(thousands.path))]
        return {int(number) for number in numbers if number.isdecimal() and int(number) >= first}

    def wait(self, seconds: float) -> None:
        time.sleep(min(seconds, POLL_SECONDS))

    def close(self) -> None:
        pass

    def _make(self, folder: Path) -> None:
        """Other users must be able to write in it, if they can in the shared folder."""
        if folder.is_dir():
            return
        if folder != self._path:
            self._make(folder.parent)
        folder.mkdir(exist_ok=True)
        with suppress(OSError):  # another party has just made it, or the file system has no modes
            shutil.copymode(self._path, folder)

    def _folder(self, kind: str, step: int) -> Path:
        return self._path / kind / str(step // STEPS_IN_A_FOLDER) / str(step)


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    """Hidden files are drafts: ours, or those of a program that syncs the folder."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        yield from (entry for entry in entries if not entry.name.startswith("."))


def _read(path: str, limit: int) -> bytes | None:
    with open(path, "rb", buffering=0) as file:
        return None if os.fstat(file.fileno()).st_size > limit else file.read(limit)
