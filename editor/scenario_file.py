"""The file being edited. Saving keeps its encoding, and never overwrites another program's change unasked."""

import hashlib
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import count
from pathlib import Path

from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES, bundled, read_bytes
from dpblocks.tabular.encoding import MARKS, WESTERN, decode

ABSENT = "absent"  # the stamp of a file that does not exist
_LINE_END = re.compile(r"(\r\n|\r|\n)")


class ChangedOnDisk(InputError):
    """The file is no longer the one that the page was given."""


@dataclass
class ScenarioFile:
    """While there is no file, it reads as it last did; at first that is a bundled scenario."""

    path: Path
    last: bytes

    @classmethod
    def named(cls, source: str) -> "ScenarioFile":
        """The file at a path, which may be new. A bundled name stands for its copy here, which may be new too."""
        path, examples = Path(source), bundled()
        template = examples.get(source, examples["starter"])
        if path.parent.resolve() == template.parent.resolve() and path.stem in examples:
            names = (Path(f"{path.stem}{f'-{number}' * (number > 1)}.yaml") for number in count(1))
            template, path = examples[path.stem], next(name for name in names if not name.exists())
        elif not (path.is_file() or path.suffix or (path.is_dir() and source not in examples)):
            path = path.with_suffix(".yaml")
        if not path.is_file():
            check_destination(path, force=True)
        return cls(path, template.read_bytes())

    def stamp(self) -> str:
        """Tells one content of the file from another."""
        return _stamp(self._raw()) if self.path.exists() else ABSENT

    def read(self) -> tuple[str, str]:
        """The text, and the stamp that `save` needs."""
        exists, raw = self.path.exists(), self._raw()
        return decode(raw, str(self.path)), _stamp(raw) if exists else ABSENT

    def save(self, text: str, stamp: str) -> str:
        """Write the text if the file still has this stamp, and return its new one."""
        if self.stamp() != stamp:
            raise ChangedOnDisk(f"{self.path.name} has been changed by another program")
        old = self._raw()
        raw = _encoded_like(old, text)
        if len(raw) > MAX_TEXT_BYTES:
            raise InputError(f"the scenario is too large; the limit is {MAX_TEXT_BYTES:,} bytes")
        if raw != old or stamp == ABSENT:
            with replacing(self.path) as draft:
                draft.write_bytes(raw)
                with suppress(FileNotFoundError):
                    draft.chmod(self.path.stat().st_mode)
        self.last = raw
        return _stamp(raw)

    def _raw(self) -> bytes:
        if self.path.exists():
            self.last = read_bytes(self.path, MAX_TEXT_BYTES)
        return self.last


def _stamp(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()


def _encoded_like(old: bytes, text: str) -> bytes:
    """The text in the encoding of the old bytes. Each line that is unchanged keeps its bytes and its ending."""
    try:
        before = decode(old, "")
    except InputError:
        return text.encode()
    if before == text:
        return old
    marked = [name for mark, name in MARKS.items() if old.startswith(mark)]
    exact = [(name, "strict") for name in (*marked[:1], "utf-8", *MARKS.values())]
    for encoding, errors in (*exact, (WESTERN, "surrogateescape"), ("utf-8", "surrogateescape")):
        with suppress(ValueError, InputError):
            written = old.decode(encoding, errors).removeprefix("\ufeff")
            raw = ("\ufeff" * bool(marked) + _lines_like(written, before, text)).encode(encoding, errors)
            if decode(raw, "") == text:
                return raw
    return text.encode()


def _lines_like(written: str, before: str, text: str) -> str:
    """The text, with each line that it shares with `before` as that stands in `written`."""
    parts = _LINE_END.split(written)
    if len(ends := parts[1::2]) != before.count("\n"):
        raise ValueError("another encoding")
    usual = Counter(ends or ["\n"]).most_common(1)[0][0]
    *lines, last = text.split("\n")
    ended = [line + usual for line in lines]
    changes = SequenceMatcher(None, before.split("\n")[:-1], lines).get_opcodes()
    for change, start, stop, place, end in changes:
        for was, now in zip(range(start, stop), range(place, end), strict=False):
            ended[now] = (parts[2 * was] if change == "equal" else lines[now]) + ends[was]
    return "".join(ended) + last
