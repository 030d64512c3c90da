"""What a release remembers, and how it knows its own diagram and selection of rows again."""

import dataclasses
import hashlib
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.history import History
from dpblocks.theory.arrays import Array

AFRESH = "Starting again with a new state file is a second release, which spends the budget again."


class Header(BaseModel):
    """`span` holds the labels of the first and the last time, and `selection` the keys of `data` that choose rows.

    `labels` are those of the first pandas Series, where the scenario names no agents. `accuracy` has, for each
    Publish block, the least and the largest standard error of its channels at the latest step that had any.
    `receipt` is a random name for the latest call that drew noise, by which a ledger knows the release.
    `ledger` holds the paths at which to look for that ledger, from the state's folder.
    `live` names the sources that have been given live values.
    `revised` is the key of the first step that the latest call published, or published again under `settles`.
    """

    model_config = ConfigDict(frozen=True)

    fingerprint: str
    steps: int = Field(ge=0)
    history: History | None = None
    span: tuple[str, str] | None = None
    selection: dict[str, Any] | None = None
    labels: tuple[str, ...] | None = None
    accuracy: dict[str, tuple[float, float]] = {}
    receipt: str = ""
    ledger: tuple[str, ...] = ()
    live: tuple[str, ...] = ()
    settles: int = 0
    cumulative: bool = False
    revised: int | None = None


class Row(NamedTuple):
    """What was published at one time, before any floor or rounding. A variance is NaN where it is unknown."""

    label: str
    values: Array
    variances: Array


@dataclasses.dataclass(frozen=True, repr=False)
class State:
    """All that the next step needs. `arrays` has the design and the blocks' memory, by group and by name."""

    header: Header
    arrays: Mapping[str, Mapping[str, Array]]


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
