"""The folder in which a log is made, with the checkpoints for --resume. The log gets its name only when it is whole.

A checkpoint records which tasks are done. Waiting for the disk would halve the speed of a study that logs much, so
most checkpoints do not. Those are trusted only until the machine restarts, since the values may never have reached
the disk. A durable one always holds.
"""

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
from rich import filesize

from dpblocks.base.errors import InputError
from dpblocks.base.files import move_over, sync
from dpblocks.base.locking import locked
from dpblocks.runner.log.format import partial_folder

QUICK_SECONDS, DURABLE_SECONDS = 0.25, 60.0
SAVING_SHARE = 0.05  # of the time, at most, for each kind
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # where there is none, every checkpoint is durable
_DURABLE, _HEAD = "durable", ("fingerprint", "seed", "force", "job")
SYNCED_BYTES = 100_000_000  # a larger log is left to the system to flush, as any file is


@dataclass(frozen=True)
class Checkpoint:
    """The jobs before `job` are done, and `progress` is that job's own. With `force`, the log may replace a file."""

    fingerprint: str
    seed: int
    force: bool
    job: int
    progress: Mapping[str, NDArray[Any]]


class Checkpoints:
    """The files checkpoint.NUMBER.KIND beside a draft. The kind is "durable", or the machine's boot."""

    def __init__(self, draft: Path) -> None:
        self._draft, self._next = draft, draft.with_name("next")
        try:
            self._boot = BOOT_ID.read_text().strip()
        except OSError:
            self._boot = _DURABLE
        self._due = {
            _DURABLE: time.monotonic() + DURABLE_SECONDS,
            self._boot: time.monotonic() + QUICK_SECONDS,
        }

    @property
    def are_due(self) -> bool:
        return time.monotonic() >= self._due[self._boot]

    def latest(self) -> Checkpoint | None:
        """The newest usable checkpoint; None if it is damaged."""
        try:
            with np.load(self.usable()[-1]) as file:
                arrays = dict(file)
            head = {name: arrays.pop(name).item() for name in _HEAD}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return Checkpoint(**head, progress=arrays)

    def save(self, checkpoint: Checkpoint, *, durable: bool = False) -> None:
        began, older = time.monotonic(), self._files()
        kind = _DURABLE if durable or began >= self._due[_DURABLE] else self._boot
        arrays: dict[str, Any] = {name: getattr(checkpoint, name) for name in _HEAD}
        arrays |= checkpoint.progress
        with self._next.open("wb") as file:
            np.savez(file, **arrays)
        for path in (self._draft, self._next) if kind == _DURABLE else ():
            sync(path)
        move_over(self._next, self._draft.with_name(f"checkpoint.{max(older, default=0) + 1}.{kind}"))
        for path in older.values():
            if kind == _DURABLE or path.suffix != f".{_DURABLE}":
                with suppress(PermissionError):  # Windows keeps a file that is open; the newest one counts
                    path.unlink()
        now, least = time.monotonic(), QUICK_SECONDS if kind == self._boot else DURABLE_SECONDS
        self._due[kind] = now + max(least, (now - began) / SAVING_SHARE)

    def clear(self) -> None:
        for path in (*self._files().values(), self._next):
            path.unlink(missing_ok=True)

    def _files(self) -> dict[int, Path]:
        named = ((path.name.split(".")[1], path) for path in self._draft.parent.glob("checkpoint.*.*"))
        return dict(sorted((int(number), path) for number, path in named if number.isdecimal()))

    def usable(self) -> list[Path]:
        return [path for path in self._files().values() if path.suffix[1:] in (_DURABLE, self._boot)]


class Workspace:
    """The folder LOG.partial, with the draft and its checkpoints. `name` is the log's path as the user gave it."""

    def __init__(self, name: Path) -> None:
        self.name, self._target = name, name.resolve()
        self.folder = partial_folder(self._target)
        self.draft, self.compressed = self.folder / "draft", self.folder / "compressed"
        self.checkpoints = Checkpoints(self.draft)

    @property
    def is_started(self) -> bool:
        return bool(self.checkpoints.usable()) and self.draft.exists()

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

    def damaged(self) -> InputError:
        cure = f"Start again: --out {self.name} --force, without --resume."
        return InputError(f"the unfinished study in {self.folder} is damaged", cure=cure)

    def publish(self, whole: Path) -> None:
        if whole.stat().st_size <= SYNCED_BYTES:
            sync(whole)
        move_over(whole, self._target, "repeat the command with --resume: the finished study is kept")
        self.clear()

    def clear(self) -> None:
        self.checkpoints.clear()
        for path in (self.draft, self.compressed):
            path.unlink(missing_ok=True)

    def require_room(self, size: int, copies: int) -> None:
        """Refuse a log that the disk cannot hold, counting what a draft has taken already."""
        taken = getattr(self.draft.stat(), "st_blocks", 0) * 512 if self.draft.exists() else 0
        free, needed = shutil.disk_usage(self.folder).free + taken, size * copies
        cure = "Log less with --log, --log-runs or --log-every, or write to another disk."
        if needed > free:
            raise InputError(
                f"the log needs {filesize.decimal(needed)}, and the disk has {filesize.decimal(free)} free",
                cure=cure,
            )
        if size > (limit := _largest_file()):
            raise InputError(
                f"the log needs {filesize.decimal(size)}, and a file may take only {filesize.decimal(int(limit))}",
                cure=cure,
            )


def default_name(stem: str, *, resume: bool, force: bool) -> Path:
    """The first of STEM.h5, STEM-2.h5, ... that is free, which it reserves.

    With `resume`, it is the last unfinished one, or else the last of all. With `force` alone, it is STEM.h5.
    """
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


def _largest_file() -> float:
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return np.inf

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return np.inf if limit == resource.RLIM_INFINITY else limit
