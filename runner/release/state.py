"""What a release remembers, and its file: a NumPy archive of plain arrays and one JSON header."""

import dataclasses
import hashlib
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dpblocks.base import locking
from dpblocks.base.errors import InputError
from dpblocks.base.files import check_destination, replacing
from dpblocks.blocks.block import Block
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.tabular.records.history import History
from dpblocks.theory.arrays import Array

FORMAT, FORMAT_VERSION = "dpblocks release state", 1
GROUPS = ("D", "sigma", "blocks", "gaps")
AFRESH = "Starting again with a new state file is a second release, which spends the budget again."


class Header(BaseModel):
    """`span` holds the labels of the first and the last time."""

    model_config = ConfigDict(frozen=True)

    fingerprint: str
    steps: int = Field(ge=0)
    history: History | None = None
    span: tuple[str, str] | None = None


class _Format(BaseModel):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    header: dict[str, Any]


@dataclass(frozen=True, repr=False)
class State:
    """`arrays` has each of the GROUPS, by name. `published` has each time's values, by its key."""

    header: Header
    arrays: Mapping[str, Mapping[str, Array]]
    published: Mapping[int, Array] = field(default_factory=dict)


def fingerprint(diagram: Diagram) -> str:
    """A digest of all that a topology's design follows from. Comments, order and the run's settings do not count."""
    wiring, digest = diagram.wiring, hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
            digest.update(f"array{value.shape}".encode() + value.astype("<f8").tobytes())
        elif isinstance(value, Mapping):
            add(sorted(((str(key), entry) for key, entry in value.items()), key=lambda pair: pair[0]))
        elif isinstance(value, list | tuple | range | np.ndarray):
            digest.update(f"list{len(value)}".encode())
            for entry in value:
                add(entry)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            # Parameters at their default are left out, so that a later version may add some.
            own = [(key, getattr(value, key.name)) for key in dataclasses.fields(value)]
            changed = {key.name: one for key, one in own if not (_is_plain(one) and one == key.default)}
            add([type(value).__name__ if isinstance(value, Block) else "", changed])
        else:
            plain = float(value) if isinstance(value, Real) else value
            digest.update(
                ascii(
                    plain if _is_plain(plain) else getattr(plain, "__qualname__", type(plain).__name__)
                ).encode()
                + b";"
            )

    parameters = {name: scope.parameters for name, scope in wiring.scopes.items()}
    add([wiring.blocks, parameters, sorted(wiring.drivers.items()), diagram.privacy, diagram.horizon])
    return digest.hexdigest()


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | Real)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other jobs from the state. The lock has a file of its own, since the state's is replaced."""
    check_destination(path, force=True)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file, so it cannot keep a state")
    target = path.resolve()
    refusal = f"another job is using {path}"
    with ExitStack() as stack:
        try:
            stack.enter_context(locking.locked(target.with_name(f".{target.name}.lock"), refusal))
        except InputError:  # whose cure, another name, would start a second release
            raise InputError(refusal, cure="Try again when it has ended.") from None
        yield


def save(state: State, path: Path) -> None:
    """Only the owner may read it. It is on the disk, under its name, when this returns."""
    header = _Format(header=state.header.model_dump(mode="json")).model_dump_json()
    entries: dict[str, Any] = {
        "header": np.frombuffer(header.encode(), dtype=np.uint8),
        "keys": np.array(list(state.published), dtype=np.int64),
        "values": np.array(list(state.published.values())),
    }
    entries |= {f"{group}/{name}": one for group in GROUPS for name, one in state.arrays[group].items()}
    with replacing(path) as draft, open(draft, "xb", opener=partial(os.open, mode=0o600)) as file:
        np.savez(file, **entries)
    if os.name == "posix":
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load(path: Path) -> State | None:
    """None if there is no such file."""
    if not path.exists():
        return None
    with path.open("rb") as file:
        try:
            entries = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            outer = _Format.model_validate_json(entries["header"].tobytes())
            if outer.format != FORMAT:
                raise damaged(path)
            if outer.format_version > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer dpblocks", cure="Upgrade dpblocks.")
            arrays: dict[str, dict[str, Array]] = {group: {} for group in GROUPS}
            for key, array in entries.items():
                group, slash, name = key.partition("/")
                if slash:
                    arrays[group][name] = array.astype(np.float64, casting="equiv")
            published = dict(zip(entries["keys"].tolist(), entries["values"], strict=True))
            return State(Header.model_validate(outer.header), arrays, published)
        except (
            zipfile.BadZipFile,
            AttributeError,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ):
            raise damaged(path) from None


def damaged(path: Path | None) -> InputError:
    return InputError(
        f"{path} is damaged, or is not the state of a release", cure=f"Restore its latest copy. {AFRESH}"
    )
