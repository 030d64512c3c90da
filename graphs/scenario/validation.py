"""Checks the sections of a document, and collects every mistake with its line in place of stopping at the first."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dpblocks.base.errors import DpblocksError, InputError, KeyPath, nearest_name, quote, suggest
from dpblocks.graphs.scenario.yaml_document import Document

SURE_LIKENESS = (
    0.75  # a misspelt name at least this similar to a known one is read as that, so that the checks go on
)
MAX_ERRORS = 100


class Sections:
    """Each method takes a value and its path, notes what is wrong, and returns something usable."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.errors: list[DpblocksError] = list(document.errors)

    def report(self, path: KeyPath, cause: str, cure: str = "") -> None:
        with self.at(*path):
            raise InputError(cause, cure=cure)

    @contextmanager
    def at(self, *path: str | int) -> Iterator[None]:
        """Note an error raised here as one under this path, and go on after the `with`."""
        try:
            yield
        except InputError as raised:
            for error in raised.each():
                error.at = (*path, *error.at)
                if error.place is None:
                    keys = ".".join(str(key + 1) if isinstance(key, int) else key[:60] for key in error.at)
                    error.place = self.document.place(*error.at)
                    is_setting = error.place is not None and error.place.line is None  # it names itself
                    error.cause = f"{keys}: {error.cause}" if keys and not is_setting else error.cause
                self.errors.append(error)

    def is_faulty(self, *path: str | int) -> bool:
        return any(error.at[: len(path)] == path for error in self.errors)

    def mapping(self, value: Any, path: KeyPath, known: Collection[str] | None = None) -> dict[str, Any]:
        """A section's entries. Those that are null count as absent, if the keys are known."""
        if not isinstance(value, Mapping):
            if value is not None:
                cure = "Put a space after each colon." if isinstance(value, str) and ":" in value else ""
                self.report(path, f"expected 'key: value' entries, found {quote(value)}", cure)
            return {}
        if known is None:
            return dict(value)
        entries = {key: entry for key, entry in value.items() if key in known}
        for key in [key for key in value if key not in known][: max(MAX_ERRORS - len(self.errors), 1)]:
            cure = "Put a space after the colon." if ":" in key else suggest(key, known)
            meant = nearest_name(key, known, SURE_LIKENESS)
            if meant is not None and meant not in entries:
                entries[meant] = value[key]
            place = self.document.place(*path, key)
            where = f" in {quote(path[-1])}" if path else ""
            # A key that is read as another leaves its section usable, so the error is not marked as under it.
            at = () if meant else (*path, key)
            self.errors.append(InputError(f"unknown key {quote(key)}{where}", cure=cure, place=place, at=at))
        return {key: entry for key, entry in entries.items() if entry is not None}

    def texts(self, value: Any, path: KeyPath) -> list[str]:
        """A list of texts. One may stand alone."""
        entries = value if isinstance(value, list | tuple) else [] if value is None else [value]
        for index, entry in enumerate(entries):
            if not isinstance(entry, str):
                self.report((*path, index), f"expected text, found {quote(entry)}")
                return []
        return list(entries)

    def text(self, value: Any, path: KeyPath) -> str:
        if isinstance(value, Mapping | list):
            self.report(path, f"expected text, found {quote(value)}", "Put it in quotes.")
        return "" if value is None else str(value)
