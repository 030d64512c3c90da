"""What a release remembers, and its file: a NumPy archive of plain arrays and one JSON header.

Format 2 adds the time's label and the error variances to each published row, and the selection of rows to the
header. It holds the filters' covariances from the first step, where format 1 had them only after a gap.
"""

import dataclasses
import hashlib
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.runner.release.guarded_file import written
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.dates import NO_OFFSET
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.time_labels import date_texts, number_text
from dpblocks.theory.arrays import Array

FORMAT, FORMAT_VERSION = "dpblocks release state", 2
GROUPS = ("D", "sigma", "blocks", "gaps")
AFRESH = "Starting again with a new state file is a second release, which spends the budget again."


class Header(BaseModel):
    """`span` holds the labels of the first and the last time, and `selection` the keys of `data` that choose rows.

    `labels` are those of the first pandas Series, where the scenario names no agents. `accuracy` has, for each
    Publish block, the least and the largest standard error of its channels at the latest step that had any.
    """

    model_config = ConfigDict(frozen=True)

    fingerprint: str
    steps: int = Field(ge=0)
    history: History | None = None
    span: tuple[str, str] | None = None
    selection: dict[str, Any] | None = None
    labels: tuple[str, ...] | None = None
    accuracy: dict[str, tuple[float, float]] = {}


class Row(NamedTuple):
    """What was published at one time, before any floor or rounding. A variance is NaN where it is unknown."""

    label: str
    values: Array
    variances: Array


class _Format(BaseModel):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    header: dict[str, Any]


@dataclass(frozen=True, repr=False)
class State:
    """`arrays` has each of the GROUPS, by name. `published` has each time's row, by its key, in order."""

    header: Header
    arrays: Mapping[str, Mapping[str, Array]]
    published: Mapping[int, Row] = field(default_factory=dict)

    def digest(self, steps: int) -> str | None:
        """Identifies this release by the noisy values of its first steps. None if it has not had so many."""
        if not 0 < steps <= len(self.published):
            return None
        values = np.array([row.values for row in islice(self.published.values(), steps)], dtype="<f8")
        return hashlib.sha256(self.header.fingerprint.encode() + values.tobytes()).hexdigest()


def fingerprint(diagram: Diagram) -> str:
    """A digest of all that a topology's design follows from.

    Comments, order and the run's settings do not count, nor do the interval, floor and rounding of a Publish block.
    """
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
            own = [(key, getattr(value, key.name)) for key in dataclasses.fields(value) if key.compare]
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
    blocks = {name: Publish() if type(block) is Publish else block for name, block in wiring.blocks.items()}
    add([blocks, parameters, sorted(wiring.drivers.items()), diagram.privacy, diagram.horizon])
    if diagram.sample_time != 1:
        add(diagram.sample_time)
    return digest.hexdigest()


def selection_of(data: DataFormat) -> dict[str, Any]:
    """A new mark for no value may turn up any day, and the reader checks the agents' codes itself."""
    return {key: value for key, value in data.selection.items() if key not in ("missing", "agents")}


def require_selection(header: Header, selection: Mapping[str, Any] | None, path: Path | None) -> None:
    """Refuse other rows than those that the release began with. A state of format 1 takes on its next table's."""
    if header.selection is None or selection is None or header.selection == selection:
        return
    keys = sorted(
        key for key in {*header.selection, *selection} if header.selection.get(key) != selection.get(key)
    )
    raise InputError(
        f"{path or 'this release'} belongs to another selection of rows: "
        f"{' and '.join(repr(key) for key in keys)} under 'data' changed",
        cure="Use the settings that it was made with. Other rows need a state file of their own.",
    )


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | Real)


def save(state: State, path: Path) -> None:
    """Only the owner may read it. It is on the disk, under its name, when this returns."""
    header = _Format(header=state.header.model_dump(mode="json")).model_dump_json()
    rows = state.published.values()
    entries: dict[str, Any] = {
        "header": np.frombuffer(header.encode(), dtype=np.uint8),
        "keys": np.array(list(state.published), dtype=np.int64),
        "labels": np.frombuffer("\n".join(row.label for row in rows).encode(), dtype=np.uint8),
        "values": np.array([row.values for row in rows]),
        "variances": np.array([row.variances for row in rows]),
    }
    entries |= {f"{group}/{name}": one for group in GROUPS for name, one in state.arrays[group].items()}
    with written(path, 0o600) as file:
        np.savez(file, **entries)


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
            header, keys, values = Header.model_validate(outer.header), entries["keys"], entries["values"]
            if outer.format_version == 1:
                labels, variances = _labels_of(keys, header), np.full_like(values, np.nan)
            else:
                labels, variances = entries["labels"].tobytes().decode().split("\n"), entries["variances"]
            rows = (Row(*row) for row in zip(labels, values, variances, strict=True))
            return State(header, arrays, dict(zip(keys.tolist(), rows, strict=True)))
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


def _labels_of(keys: Any, header: Header) -> Sequence[str]:
    """Format 1 kept no labels. A key is the start of its step, in microseconds or in millionths."""
    if header.history is None or header.history.clock == "number":
        return [number_text(key) for key in keys.tolist()]
    offsets = np.full(len(keys), 0 if header.history.clock == "utc" else NO_OFFSET)
    return date_texts(keys, offsets, header.span[0] if header.span else "")


def damaged(path: Path | None) -> InputError:
    return InputError(
        f"{path} is damaged, or is not the state of a release", cure=f"Restore its latest copy. {AFRESH}"
    )
