"""Checkpoints: files that record which tasks of a study are done, for --resume.

Waiting for the disk would halve the speed of a study that logs much, so most checkpoints do not. Those are
trusted only until the machine restarts, since the values may never have reached the disk. A durable one always holds.
"""

import time
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpblocks.base.files import move_over, sync

QUICK_SECONDS, DURABLE_SECONDS = 0.25, 60.0
SAVING_SHARE = 0.05  # of the time, at most, for each kind
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # where there is none, every checkpoint is durable
_DURABLE, _HEAD = "durable", ("fingerprint", "seed", "force", "job")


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
    def exist(self) -> bool:
        return bool(self._usable())

    @property
    def are_due(self) -> bool:
        return time.monotonic() >= self._due[self._boot]

    def latest(self) -> Checkpoint | None:
        """None if it is damaged."""
        try:
            with np.load(self._usable()[-1]) as file:
                arrays = dict(file)
            head = {name: arrays.pop(name).item() for name in _HEAD}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return Checkpoint(**head, progress=arrays)

    def save(self, checkpoint: Checkpoint, *, durable: bool = False) -> None:
        began, older = time.monotonic(), self._files()
        kind = _DURABLE if durable or began >= self._due[_DURABLE] else self._boot
        arrays: dict[str, Any] = {name: getattr(checkpoint, name) for name in _HEAD} | dict(
            checkpoint.progress
        )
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

    def _usable(self) -> list[Path]:
        return [path for path in self._files().values() if path.suffix[1:] in (_DURABLE, self._boot)]
