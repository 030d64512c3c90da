"""Applies `--set` and sweeps: changes to a scenario's document, by a dotted key such as `privacy.epsilon`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, KeyPath, Place, quote, raise_together, suggest
from dpblocks.graphs.scenario.schema import PRIVACY, RUN
from dpblocks.graphs.scenario.yaml_document import Document, parse

MAX_POINTS = 10_000
_SECTIONS = ("parameters", "uncertain", "privacy", "run", "data", "blocks", "topologies", "subsystems")


def read_value(key: str, value: Any) -> Any:
    """A setting's value. Text is read as it would be in the file."""
    if not isinstance(value, str):
        return value.item() if isinstance(value, np.generic) else value
    try:
        document = parse(value, key)
        raise_together(document.errors)
    except InputError as raised:
        for error in raised.each():
            error.place = _origin(key)
        raise
    return document.tree


def read_values(key: str, values: Any) -> tuple[Any, ...]:
    """The values of a sweep: a list, or text with commas between them."""
    if isinstance(values, str):
        listed = values if values.startswith("[") and "],[" not in values.replace(" ", "") else f"[{values}]"
        values = read_value(key, listed.replace(",", ", "))
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise InputError(f"the sweep of {quote(key)} needs a list of values; found {quote(values)}")
    return tuple(
        value.item() if isinstance(value, np.generic) else value for value in values[: MAX_POINTS + 1]
    )


def require_few_points(sweep: Mapping[str, tuple[Any, ...]]) -> None:
    if math.prod(map(len, sweep.values())) > MAX_POINTS:
        raise InputError(f"the sweep has too many points; the limit is {MAX_POINTS:,}")


def path_of(key: str, tree: Mapping[str, Any]) -> KeyPath:
    """Where a key leads in the tree. Only the last step, and a block's parameter just before it, may be new."""
    words = key.split(".")
    sections = (tree.get("parameters"), tree.get("blocks"))
    parameters, blocks = (section if isinstance(section, dict) else {} for section in sections)
    if key in parameters:
        return ("parameters", key)
    if key in ("horizon", "description", "sample_time", "time_unit"):
        return (key,)
    if words[0] in blocks and words[0] not in _SECTIONS and words[1:]:
        words = ["blocks", *words]
    if (
        words[0] not in _SECTIONS
        or not words[1:]
        or (words[0] == "parameters" and words[1] not in parameters)
    ):
        known = [
            *parameters,
            "horizon",
            "sample_time",
            "time_unit",
            *(f"privacy.{name}" for name in PRIVACY),
            *(f"run.{name}" for name in RUN),
        ]
        whole = [name for name in known if name.endswith(f".{key}")]
        by_block = [".".join([name, *words[1:]]) for name in blocks if words[1:]]
        cure = f"Did you mean '{whole[0]}'?" if whole else suggest(key, [*known, *by_block])
        raise InputError(f"there is no setting {quote(key)}", cure=cure)
    path: list[str | int] = [words[0]]
    node = tree.get(words[0]) or {}
    for depth, word in enumerate(words[1:], start=2):
        may_be_new = depth == len(words) or (words[0] == "blocks" and depth == len(words) - 1 == 3)
        if isinstance(node, list | tuple) and (entry := _entry(node, word)) is not None:
            path.append(entry)
            node = node[entry]
        elif isinstance(node, Mapping) and (word in node or may_be_new):
            path.append(word)
            node = node.get(word, {})
        else:
            cure = suggest(word, node) if isinstance(node, Mapping) else "The entries of a list count from 1."
            raise InputError(f"there is no {quote(word)} for the setting {quote(key)}", cure=cure)
    return tuple(path)


def _entry(entries: Sequence[Any], word: str) -> int | None:
    """The index of an entry, given its number from 1 or its name."""
    if word.isdecimal() and len(word) < 10 and 0 < int(word) <= len(entries):
        return int(word) - 1
    named = [i for i, entry in enumerate(entries) if isinstance(entry, Mapping) and entry.get("name") == word]
    return named[0] if len(named) == 1 else None


def changed(document: Document, settings: Mapping[str, Any]) -> Document:
    """The document with these values, which are already read, and without any sweep of them."""
    tree, places = document.tree, dict(document.places)
    errors = list(document.errors)
    for key, value in settings.items():
        path = path_of(key, tree)
        tree = _replaced(tree, path, value)
        places = {known: place for known, place in places.items() if known[: len(path)] != path}
        places[path] = _origin(key)
        errors = [error for error in errors if error.at[: len(path)] != path]
        if isinstance(sweep := tree.get("sweep"), dict):
            tree["sweep"] = {swept: sweep[swept] for swept in sweep if not _leads_to(swept, tree, path)}
    return Document(tree, places, tuple(errors))


def _origin(key: str) -> Place:
    return Place(f"the setting {key}")


def _leads_to(key: str, tree: Mapping[str, Any], path: KeyPath) -> bool:
    try:
        return path_of(key, tree) == path
    except InputError:
        return False


def _replaced(node: Any, path: KeyPath, value: Any) -> Any:
    if not path:
        return value
    key = path[0]
    if isinstance(key, int):
        return [*node[:key], _replaced(node[key], path[1:], value), *node[key + 1 :]]
    return {**(node or {}), key: _replaced((node or {}).get(key), path[1:], value)}
