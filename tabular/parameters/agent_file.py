"""Reads `agents: {file: ...}`: a table with the parameters of one scalar agent in each row."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, raise_together, suggest
from dpblocks.blocks.library.agent import GROUP_KEYS, MAX_AGENTS, MAX_REPORTED
from dpblocks.tabular.cells import Cells, refuse_totals
from dpblocks.tabular.encoding import WESTERN, decode
from dpblocks.tabular.parameters.numbers import read_numbers
from dpblocks.tabular.table import HEADER_ROWS, require_size
from dpblocks.tabular.text_table import TextTable
from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.population import LARGE_GROUP

MAX_GROUPS = 25_000
COLUMNS = tuple(key for key in GROUP_KEYS if key not in ("continuous", "adjacency", "measurements", "angles"))


def read_agents(raw: bytes, file: str) -> list[dict[str, Any]]:
    """The groups for `Agent.agents`, from a table with one scalar agent a row.

    An empty cell leaves the block's own value in force. Rows that fill the same cells make one group.
    """
    require_size(len(raw), file)
    table = TextTable.find(decode(raw, file), file, COLUMNS)
    present = [key for key in COLUMNS if table.matching(key)]
    positions = dict(zip(present, table.positions(present), strict=True))
    for index, name in enumerate(table.header):
        # pandas and R number the rows in a first column that has no name.
        if name and index not in positions.values():
            twice = any(index in table.matching(key) for key in positions)
            cause = f"has the column {quote(name)} twice" if twice else f"unknown column {quote(name)}"
            raise InputError(cause, cure="" if twice else suggest(name, COLUMNS), place=table.place)
    cells = table.read(list(positions.values()))
    rows = np.arange(len(cells.lines))
    if not len(rows):
        raise table.no_rows
    names = _names(cells, raw) if "name" in positions else [""] * len(rows)
    keys = [key for key in positions if key != "name"]
    columns: dict[str, Array] = {}
    if keys:
        columns.update(zip(keys, read_numbers(cells.take(rows, range(len(keys)))).T, strict=True))
    _check_ranges(columns, cells)
    counts = np.nan_to_num(columns.pop("count", np.ones(len(rows))), nan=1).astype(np.intp)
    if counts.sum() > MAX_AGENTS:
        raise InputError(f"has {counts.sum():,} agents; the limit is {MAX_AGENTS:,}", place=Place(file))
    filled = np.array([list(map(bool, names)), *(~np.isnan(column) for column in columns.values())])
    large = counts >= LARGE_GROUP
    cuts = np.flatnonzero((filled[:, 1:] != filled[:, :-1]).any(axis=0) | large[1:] | large[:-1]) + 1
    if len(cuts) >= MAX_GROUPS:
        cause = f"its rows make more than the limit of {MAX_GROUPS:,} groups"
        raise InputError(cause, cure="Fill in the empty cells.", place=Place(file))
    return [
        _group({key: column[part] for key, column in columns.items()}, counts[part], names[part])
        for part in map(slice, [0, *cuts], [*cuts, len(rows)])
    ]


def _names(cells: Cells, raw: bytes) -> list[str]:
    names = [" ".join(name.split()) for name in cells.column(len(cells.names) - 1)]
    refuse_totals(names[-1], cells.place(-1))
    for row, name in enumerate(names[:HEADER_ROWS]):
        # Few words have four accents in a row, so such bytes are of another code page than the Western one.
        if (run := re.search("[\xa1-\xff]{4}", name)) and run[0].encode(WESTERN) in raw:
            cause = "its name is in a code page that cannot be told from the file"
            raise InputError(cause, cure="Save the file as UTF-8.", place=cells.place(row))
    return names


def _check_ranges(columns: Mapping[str, Array], cells: Cells) -> None:
    """The Agent block checks these too, but cannot name the line."""
    errors = []
    for key, column in columns.items():
        if key in ("W", "V", "P0"):
            wrong, rule = column < 0, "is a variance, and cannot be negative"
        elif key == "rho":
            wrong, rule = column <= 0, "must be positive"
        elif key == "count":
            wrong = (column < 1) | (column > MAX_AGENTS) | (column % 1 > 0)
            rule = f"must be a whole number from 1 to {MAX_AGENTS:,}"
        else:
            continue
        errors += [
            InputError(f"{key} {rule}; found {column[row]:g}", place=cells.place(row))
            for row in np.flatnonzero(wrong)[:MAX_REPORTED]
        ]
    raise_together(errors)


def _group(columns: Mapping[str, Array], counts: Indices, names: list[str]) -> dict[str, Any]:
    group: dict[str, Any] = {"count": int(counts.sum())}
    for key, column in columns.items():
        if not np.isnan(column[0]):
            same = (column == column[0]).all()
            group[key] = float(column[0]) if same else {"per_agent": np.repeat(column, counts)}
    if names[0] and len(names) == 1:
        group["name"] = names[0]
    elif names[0]:
        group["name"] = tuple(
            name if count == 1 else f"{name} {rank + 1}"
            for name, count in zip(names, counts.tolist(), strict=True)
            for rank in range(count)
        )
    return group
