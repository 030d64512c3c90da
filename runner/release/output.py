"""The table and the statement that `release` writes: both and the charge, or none of them.

Both are drafted before the release is saved or charged. The renaming of the table's draft is the moment at which it
goes out. So a job that failed or was killed is undone if that draft is still there, and completed if it is not.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dpblocks.base.errors import DpblocksError
from dpblocks.base.files import move_over, naming, require_suffix, sync, sync_name
from dpblocks.runner.release.guarded_file import OWNER_ONLY, draft_of, locked
from dpblocks.runner.release.ledger import refund

STATEMENT_SUFFIX = ".privacy.txt"


class Output:
    def __init__(self, table: Path, ledger: Path | None) -> None:
        require_suffix(table, "a release", ".csv", ".txt")
        self.table, self.statement, self._ledger = table, table.with_suffix(STATEMENT_SUFFIX), ledger

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other jobs from these files. The drafts go out if the block ends with no error."""
        with locked(self.table):
            self._settle()
            try:
                yield
                self._deliver()
            except BaseException:
                with suppress(OSError, DpblocksError):  # the next job tries again
                    self._settle()
                raise

    def draft(self, table: str, statement: str, receipt: str) -> None:
        """`receipt` is that of a release with no state, which cannot give the same values again. Otherwise it is empty.

        Only its owner may read the table until it goes out.
        """
        for path, draft, text, mode in (
            (self.table, draft_of(self.table, f"-{receipt}"), table, OWNER_ONLY),
            (self.statement, draft_of(self.statement), statement, 0o666),
        ):
            with naming(path, draft):
                draft.touch(mode, exist_ok=False)
                draft.write_bytes(text.encode())
                sync(draft)
        sync_name(self.table)

    def _table_drafts(self) -> list[Path]:
        pattern = draft_of(self.table, "-*")
        return list(pattern.parent.glob(pattern.name))

    def _deliver(self) -> None:
        (draft,) = self._table_drafts()
        with suppress(OSError):  # some file systems have no modes
            shutil.copymode(draft_of(self.statement), draft)
        with naming(self.table, draft):
            move_over(draft, self.table.resolve())
        sync_name(self.table)
        self._settle()

    def _settle(self) -> None:
        statement = draft_of(self.statement)
        for draft in self._table_drafts():
            statement.unlink(missing_ok=True)
            draft.write_bytes(b"")  # on a full disk, this makes room for the refund
            if self._ledger and (receipt := draft.name.partition("-")[2]):
                refund(self._ledger, receipt)
            draft.unlink()
        if statement.exists():
            with naming(self.statement, statement):
                move_over(statement, self.statement.resolve())
