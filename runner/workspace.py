"""The folder in which a log is made. The log gets its name only when it is whole."""

import os
import shutil
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpblocks.runner.locking import locked
from dpblocks.runner.logformat import partial_folder
from dpblocks.theory.errors import InputError

SAVE_SECONDS = 0.5
SAVING_SHARE = 0.1  # of the time, at most
_HEAD = ("fingerprint", "seed", "force", "job")


@dataclass(frozen=True)
class Checkpoint:
    """The jobs before `job` are done, and `ledger` is that one's. With `force`, the log may replace a file."""

    fingerprint: str
    seed: int
    force: bool
    job: int
    ledger: Mapping[str, NDArray[Any]]


class Workspace:
    """`name` is the log's path as the user gave it."""

    def __init__(self, name: Path) -> None:
        self.name, self._target = name, name.resolve()
        self.folder = partial_folder(self._target)
        self.draft, self.packed = self.folder / "draft", self.folder / "packed"
        self._checkpoint, self._next_checkpoint = self.folder / "checkpoint", self.folder / "next"
        self._due = time.monotonic() + SAVE_SECONDS

    @property
    def is_started(self) -> bool:
        return self._checkpoint.exists() and self.draft.exists()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other commands out. Afterwards the folder stays only if it holds work to resume."""
        lock = self.folder / "lock"
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(
                f"{self.folder} is in the way", cure="Move it, or choose another name for the log."
            )
        try:
            with locked(lock, f"another command is writing {self.name}"):
                try:
                    yield
                finally:
                    if not self.is_started:
                        self.clear()
        finally:
            with suppress(OSError):
                self.folder.rmdir()

    def load(self) -> Checkpoint:
        try:
            with np.load(self._checkpoint) as file:
                arrays = dict(file)
            head = {name: arrays.pop(name).item() for name in _HEAD}
            return Checkpoint(**head, ledger=arrays)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise self.damaged() from None

    def damaged(self) -> InputError:
        cure = f"Start again: --out {self.name} --force, without --resume."
        return InputError(f"the unfinished study in {self.folder} is damaged", cure=cure)

    def save(self, checkpoint: Checkpoint) -> None:
        """The draft reaches the disk first, so that even after a power cut a checkpoint claims only what is there."""
        began = time.monotonic()
        _sync(self.draft)
        arrays: dict[str, Any] = {name: getattr(checkpoint, name) for name in _HEAD} | dict(checkpoint.ledger)
        with self._next_checkpoint.open("wb") as file:
            np.savez(file, **arrays)
        _sync(self._next_checkpoint)
        self._next_checkpoint.replace(self._checkpoint)
        now = time.monotonic()
        self._due = now + max(SAVE_SECONDS, (now - began) / SAVING_SHARE)

    def publish(self, whole: Path) -> None:
        _sync(whole)
        whole.replace(self._target)
        self.clear()

    def clear(self) -> None:
        for path in (self._checkpoint, self._next_checkpoint, self.draft, self.packed):
            path.unlink(missing_ok=True)

    def require_room(self, size: int, copies: int) -> None:
        """Refuse a log that the disk cannot hold, counting what a draft has taken already."""
        taken = getattr(self.draft.stat(), "st_blocks", 0) * 512 if self.draft.exists() else 0
        free, needed = shutil.disk_usage(self.folder).free + taken, size * copies
        cure = "Log less with --log, --log-runs or --log-every, or write to another disk."
        if needed > free:
            raise InputError(
                f"the log needs {_amount(needed)}, and the disk has {_amount(free)} free", cure=cure
            )
        if size > (limit := _largest_file()):
            raise InputError(
                f"the log needs {_amount(size)}, and a file may take only {_amount(limit)}", cure=cure
            )


def default_name(stem: str, *, resume: bool, force: bool) -> Path:
    """The next free name, reserved. To resume, the last that is unfinished, or else the last; by force, the first."""
    taken: list[Path] = []
    for number in count(1):
        path = Path(f"{stem}.h5" if number == 1 else f"{stem}-{number}.h5")
        if force and not resume:
            break
        if not (os.path.lexists(path) or partial_folder(path).exists()):
            if resume and taken:
                return ([path for path in taken if partial_folder(path).exists()] or taken)[-1]
            try:
                partial_folder(path).mkdir()
                break
            except FileExistsError:  # another command was quicker
                pass
            except OSError:  # the check of the destination says why
                break
        taken.append(path)
    return path


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _largest_file() -> float:
    if os.name != "posix":
        return np.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return np.inf if limit == resource.RLIM_INFINITY else limit


def _amount(size: float) -> str:
    power = min(max(len(str(int(size))) - 1, 0) // 3, 5)
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
