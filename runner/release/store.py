"""The state file: an SQLite database, so that a step is saved whole or not at all, at a cost that does not grow.

Its table `state` has one NumPy archive, of plain arrays and a JSON header. `published` has each time's row, by the
time's key. `receipts` names every call that drew noise, so a ledger can tell whether this file has been through one.

A file of format 1 or 2 is such an archive alone, with the rows in it. It is read into a database in memory, which
replaces the file at the first write. Format 1 has no labels or variances, and no covariances before a gap.
"""

import errno
import hashlib
import io
import json
import os
import sqlite3
import weakref
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.base.files import sync_name
from dpblocks.runner.release.guarded_file import OWNER_ONLY, locked, written
from dpblocks.runner.release.state import AFRESH, Header, Row, State
from dpblocks.tabular.records.dates import NO_OFFSET
from dpblocks.tabular.records.time_labels import date_texts, number_text
from dpblocks.theory.arrays import Array

FORMAT, FORMAT_VERSION = "dpblocks release state", 3
APPLICATION, APPLICATION_AT, VERSION_AT = b"dpbs", slice(68, 72), slice(60, 64)  # in SQLite's file header
SCHEMA = f"""
PRAGMA application_id = {int.from_bytes(APPLICATION)};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE state (id INTEGER PRIMARY KEY, archive BLOB, last_key INTEGER);
CREATE TABLE published (key INTEGER PRIMARY KEY, label TEXT, numbers BLOB, checksum INTEGER);
CREATE TABLE receipts (receipt TEXT PRIMARY KEY) WITHOUT ROWID;
"""
# macOS needs `fullfsync`. `secure_delete` leaves no earlier private state in a free page.
SETTINGS = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;"
LAST_KEY = "(SELECT max(key) FROM published)"
DISK_ERRORS = {
    sqlite3.SQLITE_FULL: (errno.ENOSPC, "the disk is full"),
    sqlite3.SQLITE_IOERR: (errno.EIO, "the disk failed, or a quota or a limit on a file's size was reached"),
    sqlite3.SQLITE_CANTOPEN: (errno.EACCES, "it cannot be opened, or no file can be made beside it"),
    sqlite3.SQLITE_READONLY: (errno.EACCES, "it may not be written"),
}


class Store:
    """A release's rows and receipts. `saved` is the state in the file. With no `path` all stays in memory."""

    def __init__(self, path: Path | None = None, is_in_file: bool = False) -> None:
        self._path, self._is_in_file = path, is_in_file
        if path and is_in_file:
            self._database = connect(path)
        else:
            self._database = sqlite3.connect(":memory:", check_same_thread=False)
            self._database.executescript(SCHEMA)
        self.close = weakref.finalize(self, self._database.close)
        self.saved: State | None = None

    @contextmanager
    def transaction(self) -> Iterator["Store"]:
        """After an error, what was added and not saved is forgotten."""
        with self._database:
            yield self

    def rows(self, first: int = -(2**63), last: int = 2**63 - 1) -> dict[int, Row]:
        """Those from one key to another, in order."""
        found, query = {}, "SELECT * FROM published WHERE key BETWEEN ? AND ? ORDER BY key"
        with _decoding(self._path):
            for key, label, numbers, checksum in self._database.execute(query, (int(first), int(last))):
                if checksum != _checksum(key, label, numbers):
                    raise damaged(self._path)
                found[key] = Row(label, *np.frombuffer(numbers, "<f8").reshape(2, -1))
        return found

    def has(self, receipt: str | None) -> bool:
        return bool(self._database.execute("SELECT 1 FROM receipts WHERE receipt = ?", (receipt,)).fetchall())

    def add(self, rows: Mapping[int, Row], receipts: Sequence[str]) -> None:
        """A row takes the place of an earlier version of it."""
        for key, row in rows.items():
            cells = int(key), row.label, _bytes(row.values) + _bytes(row.variances)
            self._database.execute("REPLACE INTO published VALUES (?, ?, ?, ?)", (*cells, _checksum(*cells)))
        self._database.executemany("INSERT INTO receipts VALUES (?)", zip(receipts))

    def save(self, state: State) -> None:
        """With all that was added. It is on the disk when this returns."""
        if self._path is None:
            return
        self._database.execute(f"REPLACE INTO state VALUES (1, ?, {LAST_KEY})", (_packed(state),))
        self._database.commit()
        if self._is_in_file:
            sync_name(self._path)  # the removal of SQLite's journal is what commits
        else:
            with written(self._path, OWNER_ONLY) as draft, closing(connect(draft)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                self._database.backup(copy)

    def read_database(self, path: Path) -> None:
        """The checks are for a copy that was cut short, or made in the middle of a write."""
        self._database.executescript(SETTINGS)
        query = f"SELECT archive, last_key IS {LAST_KEY}, page_size FROM state, pragma_page_size"
        ((archive, has_its_rows, page_size),) = self._database.execute(query).fetchall()
        self.saved, _ = _unpacked(archive, path)
        if path.stat().st_size % page_size or not (has_its_rows and self.has(self.saved.header.receipt)):
            raise damaged(path)

    def read_archive(self, path: Path, archive: bytes) -> None:
        """Ledgers knew a state of format 1 or 2 by a digest of its values so far. Those become its receipts."""
        state, entries = _unpacked(archive, path)
        keys, values = entries["keys"], entries["values"]
        if "labels" in entries:
            labels, variances = entries["labels"].tobytes().decode().split("\n"), entries["variances"]
        else:
            labels, variances = _labels_of(keys, state.header), np.full_like(values, np.nan)
        digest, receipts = hashlib.sha256(state.header.fingerprint.encode()), []
        for row in values:
            digest.update(_bytes(row))
            receipts.append(digest.hexdigest())
        rows = (Row(*row) for row in zip(labels, values, variances, strict=True))
        self.add(dict(zip(keys.tolist(), rows, strict=True)), receipts)
        self.saved = replace(state, header=state.header.model_copy(update={"receipt": receipts[-1]}))


@contextmanager
def opened(path: Path) -> Iterator[Store]:
    """The store of a state file, which need not exist yet. Other jobs are kept from it meanwhile."""
    with locked(path), _explaining(path):
        start = np.fromfile(path, np.uint8, 100).tobytes() if path.exists() else b""
        if is_database := start[APPLICATION_AT] == APPLICATION:
            _require_known(int.from_bytes(start[VERSION_AT]), path)
            with suppress(OSError):  # a copy that was put back may have another mode
                path.chmod(OWNER_ONLY)
        with closing(Store(path, is_database)) as store:
            archive = path.read_bytes() if path.exists() and not is_database else None
            with _decoding(path):
                if is_database:
                    store.read_database(path)
                elif archive is not None:
                    store.read_archive(path, archive)
            # SQLite has now undone the write of a killed job. A journal that is still here belongs to no write,
            # or to a file that is gone, and would be played into the next one.
            Path(f"{path.resolve()}-journal").unlink(missing_ok=True)
            yield store


def damaged(path: Path | None) -> InputError:
    return InputError(
        f"{path} is damaged, or is not the state of a release", cure=f"Restore its latest copy. {AFRESH}"
    )


def _require_known(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer dpblocks", cure="Upgrade dpblocks.")


def connect(path: Path) -> sqlite3.Connection:
    """Without SQLite's own locks, which some file systems lack: the caller holds ours."""
    return sqlite3.connect(f"file:{quote(os.fsencode(path.resolve()), safe='')}?mode=rw&nolock=1", uri=True)


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if known := DISK_ERRORS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise OSError(*known, str(path)) from None
        raise damaged(path) from None


@contextmanager
def _decoding(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ):
        raise damaged(path) from None


def _packed(state: State) -> bytes:
    outer = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "header": state.header.model_dump(mode="json"),
    }
    entries: dict[str, Any] = {"header": np.frombuffer(json.dumps(outer).encode(), dtype=np.uint8)}
    entries |= {f"{group}/{name}": one for group, own in state.arrays.items() for name, one in own.items()}
    np.savez(archive := io.BytesIO(), **entries)
    return archive.getvalue()


def _unpacked(archive: bytes, path: Path) -> tuple[State, dict[str, Any]]:
    """The state, and all the archive's entries."""
    entries = dict(np.lib.npyio.NpzFile(io.BytesIO(archive), allow_pickle=False))
    outer = json.loads(entries["header"].tobytes())
    if outer["format"] != FORMAT:
        raise damaged(path)
    _require_known(outer["format_version"], path)
    arrays: dict[str, dict[str, Array]] = defaultdict(dict)
    for key, array in entries.items():
        group, slash, name = key.partition("/")
        if slash:
            arrays[group][name] = array.astype(np.float64, casting="equiv")
    return State(Header.model_validate(outer["header"]), arrays), entries


def _bytes(numbers: Array) -> bytes:
    return numbers.astype("<f8", copy=False).tobytes()


def _checksum(key: int, label: str, numbers: bytes) -> int:
    return zlib.crc32(numbers, zlib.crc32(f"{key} {label}".encode()))


def _labels_of(keys: Any, header: Header) -> Sequence[str]:
    """Format 1 kept no labels. A key is the start of its step, in microseconds or in millionths."""
    if header.history is None or header.history.clock == "number":
        return [number_text(key) for key in keys.tolist()]
    offsets = np.full(len(keys), 0 if header.history.clock == "utc" else NO_OFFSET)
    return date_texts(keys, offsets, header.span[0] if header.span else "")
