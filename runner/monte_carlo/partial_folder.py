"""The folder in which a log is made. The log gets its name only when it is whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.base.files import move_over, sync
from dpblocks.base.locking import locked
from dpblocks.runner.log.format import partial_folder
from dpblocks.runner.monte_carlo.checkpoints import Checkpoints

SYNCED_BYTES = 100_000_000  # a larger log is left to the system to flush, as any file is


class Workspace:
    """`name` is the log's path as the user gave it."""

    def __init__(self, name: Path) -> None:
        self.name, self._target = name, name.resolve()
        self.folder = partial_folder(self._target)
        self.draft, self.compressed = self.folder / "draft", self.folder / "compressed"
        self.checkpoints = Checkpoints(self.draft)

    @property
    def is_started(self) -> bool:
        return self.checkpoints.exist and self.draft.exists()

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
                f"the log needs {_bytes_text(needed)}, and the disk has {_bytes_text(free)} free", cure=cure
            )
        if size > (limit := _largest_file()):
            raise InputError(
                f"the log needs {_bytes_text(size)}, and a file may take only {_bytes_text(limit)}", cure=cure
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


def _bytes_text(size: float) -> str:
    power = min(max(len(str(int(size))) - 1, 0) // 3, 5)
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
