"""What a party has sent: an SQLite file beside its key, written to the disk before any message goes out.

A party that made a second message for a step would give away what the noise of the first one hides. So it looks
here first, and sends the same bytes again. `jobs` has each job that the key has served, with the mu that this costs,
and an agent's history of its tables. `receipts` are for a ledger, as in a release's state.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from dpblocks.base.errors import InputError
from dpblocks.base.files import sync_name
from dpblocks.runner.parties.keys import PublicKey
from dpblocks.runner.release.guarded_file import OWNER_ONLY, locked, written
from dpblocks.runner.release.store import DISK_ERRORS, SETTINGS, connect

APPLICATION, FORMAT_VERSION = int.from_bytes(b"dpbr"), 1
PATIENCE = 10.0  # seconds
SCHEMA = f"""
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE owner (fingerprint TEXT);
CREATE TABLE jobs (job BLOB PRIMARY KEY, mu REAL, history TEXT);
CREATE TABLE sent (job BLOB, step INTEGER, message BLOB, PRIMARY KEY (job, step));
CREATE TABLE receipts (receipt TEXT PRIMARY KEY) WITHOUT ROWID;
"""


class LostRecord(Exception):
    """The file is gone, damaged, another key's, or older than a message that the party has sent."""


class Record:
    """One job's part of an open record. Nothing is kept until `save`."""

    def __init__(self, database: sqlite3.Connection, path: Path, job: bytes) -> None:
        self._database, self._path, self._job = database, path, job

    def other_jobs(self) -> list[float]:
        """The mu of each job that the key has served, unless this job is among them."""
        jobs = dict(self._database.execute("SELECT job, mu FROM jobs"))
        return [] if self._job in jobs else list(jobs.values())

    def join(self, mu: float) -> None:
        self._database.execute("INSERT OR IGNORE INTO jobs VALUES (?, ?, NULL)", (self._job, mu))

    def sent(self, steps: range) -> Iterator[tuple[int, bytes]]:
        query = "SELECT step, message FROM sent WHERE job = ? AND step >= ? AND step < ? ORDER BY step"
        return self._database.execute(query, (self._job, steps.start, steps.stop))

    def message(self, step: int) -> bytes | None:
        return dict(self.sent(range(step, step + 1))).get(step)

    def count(self) -> int:
        return int(
            self._database.execute("SELECT count(*) FROM sent WHERE job = ?", (self._job,)).fetchone()[0]
        )

    def add(self, step: int, message: bytes) -> None:
        self._database.execute("INSERT INTO sent VALUES (?, ?, ?)", (self._job, step, message))

    def history(self) -> str | None:
        found = self._database.execute("SELECT history FROM jobs WHERE job = ?", (self._job,)).fetchall()
        return str(found[0][0]) if found and found[0][0] else None

    def set_history(self, history: str) -> None:
        self._database.execute("UPDATE jobs SET history = ? WHERE job = ?", (history, self._job))

    def has(self, receipt: str | None) -> bool:
        query = "SELECT 1 FROM receipts WHERE receipt = ?"
        return bool(self._database.execute(query, (f"{self._job.hex()} {receipt}",)).fetchall())

    def add_receipt(self, receipt: str) -> None:
        self._database.execute("INSERT INTO receipts VALUES (?)", (f"{self._job.hex()} {receipt}",))

    def save(self) -> None:
        self._database.commit()
        sync_name(self._path)  # the removal of SQLite's journal is what commits


def record_path(key: Path) -> Path:
    return key.resolve().with_suffix(".record")


def start_record(path: Path, owner: PublicKey) -> None:
    with locked(path, PATIENCE):
        Path(f"{path}-journal").unlink(missing_ok=True)  # it would be played into the new file
        with written(path, OWNER_ONLY) as draft, closing(connect(draft)) as database:
            database.executescript(SCHEMA)
            database.execute("INSERT INTO owner VALUES (?)", (owner.fingerprint,))
            database.commit()


@contextmanager
def opened(path: Path, owner: PublicKey, job: bytes) -> Iterator[Record]:
    """Other processes with the same key wait meanwhile."""
    with locked(path, PATIENCE):
        if not path.exists():
            raise LostRecord("is gone")
        try:
            with closing(connect(path)) as database:
                database.executescript(SETTINGS)
                _require_own(database, path, owner)
                yield Record(database, path, job)
        except sqlite3.DatabaseError as error:
            if known := DISK_ERRORS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
                raise OSError(*known, str(path)) from None
            raise LostRecord("is damaged") from None


def _require_own(database: sqlite3.Connection, path: Path, owner: PublicKey) -> None:
    query = "SELECT * FROM pragma_application_id, pragma_user_version, pragma_page_size"
    ((application, version, page_size),) = database.execute(query).fetchall()
    if application == APPLICATION and version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer dpblocks", cure="Upgrade dpblocks.")
    if application != APPLICATION or path.stat().st_size % page_size:
        raise LostRecord("is damaged")
    if database.execute("SELECT * FROM owner").fetchall() != [(owner.fingerprint,)]:
        raise LostRecord("is that of another key")
