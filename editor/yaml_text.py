"""Changes to YAML or JSON text that touch only the characters of the value in question.

Loading and dumping a document would respace it and respell its numbers. So each change is a splice, at the
positions that the parser reports, and is read back before it is accepted.
"""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ruamel.yaml import YAML, events

from dpblocks.base.errors import InputError, KeyPath, raise_together
from dpblocks.graphs.scenario.yaml_document import parse

_PLAIN = re.compile(r"[^\W\d][\w .+*/()>-]*(?<! )")
_REST_OF_LINE = re.compile(r"[ \t]*,?[ \t]*(#.*)?(\n|\Z)")
_ANCHOR = re.compile(r"&[^\s\[\]{},]+")
_ANCHOR_OR_ALIAS = re.compile(r"(^|[\[{,:-])\s*[*&]", re.MULTILINE)
_FEW = 3
_NOT_TEXT = ("null", "true", "false")


@dataclass
class _Node:
    """A value's span in the text. A collection has entries, and is in brackets if `is_flow`."""

    start: int
    end: int
    entries: dict[str | int, _Entry] = field(default_factory=dict)
    is_collection: bool = False
    is_flow: bool = False


class _Entry(NamedTuple):
    start: int  # of its key, or of its dash
    key_end: int
    node: _Node


def tree(text: str) -> Any:
    return _read(text)[0]


def value(text: str, path: KeyPath) -> Any:
    """The value at a path, or None if there is none."""
    found = tree(text)
    for key in path:
        is_there = (
            key in found if isinstance(found, dict) else isinstance(found, list) and key in range(len(found))
        )
        found = found[key] if is_there else None
    return found


def source(text: str, path: KeyPath) -> str:
    """A value as it is written, with its expressions and comments. It is empty if there is none."""
    nodes = _along(text, path)
    if (own := value(text, path)) is None:
        return ""
    written = text[nodes[-1].start : nodes[-1].end]
    if len(nodes) <= len(path) or written[0] in "|>" or _ANCHOR_OR_ALIAS.search(written):
        return spelt(own)  # it does not stand alone there
    return textwrap.dedent(" " * _column(text, nodes[-1].start) + written)


def spelt(own: Any) -> str:
    """A value on one line, in a form that is safe between brackets."""
    if isinstance(own, dict):
        return "{" + ", ".join(f"{spelt(key)}: {spelt(entry)}" for key, entry in own.items()) + "}"
    if isinstance(own, list | tuple):
        return "[" + ", ".join(map(spelt, own)) + "]"
    if isinstance(own, str) and _PLAIN.fullmatch(own) and own.lower() not in _NOT_TEXT:
        return own
    return json.dumps(own, ensure_ascii=isinstance(own, str) and not own.isprintable())


def put(text: str, path: KeyPath, own: Any, written: str | None = None) -> str:
    """The text with this value at a path, spelt as `written` where that reads the same.

    Missing mappings on the way are added. In a list, the index after the last appends.
    """
    if value(text, path) == own and written in (None, source(text, path)):
        return text
    nodes = _along(text, path)
    depth = len(nodes) - 1
    if depth < len(path) and (not nodes[-1].is_collection or (not nodes[-1].entries and 0 < depth < 2)):
        # The holder is empty, or an alias: write it anew, and a section in the usual block style.
        whole = _with(value(text, path[:depth]), path[depth:], own)
        return put(text, path[:depth], whole, _as_block(whole) if depth < 2 else None)
    if depth + 1 < len(path):
        whole = _with(None, path[depth + 1 :], own)
        return put(text, path[: depth + 1], whole, _as_block(whole) if depth == 0 else None)
    forms = [json.dumps(own)] if _is_json(text) else [form for form in (written, spelt(own)) if form]
    if depth == len(path) and (anchor := _ANCHOR.match(text, nodes[-1].start)):  # its aliases follow it
        return _first_right(
            (_replaced(text, nodes, path, f"{anchor[0]} {form}") for form in forms), path, own
        )
    splice = _replaced if depth == len(path) else _added
    holder = _with(value(text, path[:-1]), path[-1:], own)
    return _first_right((splice(text, nodes, path, form) for form in forms), path[:-1], holder)


def update(text: str, path: KeyPath, entries: dict[str, Any]) -> str:
    """The text with these entries in the mapping at a path. Many go in at once, since each splice reads the text."""
    old = value(text, path)
    if entries and (
        not old or (len(entries) > _FEW and isinstance(old, dict) and "#" not in source(text, path))
    ):
        whole = (old or {}) | entries
        return put(text, path, whole, _as_block(whole))
    for key, own in entries.items():
        text = put(text, (*path, key), own)
    return text


def remove(text: str, *paths: KeyPath, leaves_null: bool = False) -> str:
    """The text without the entries at some paths. The comments beside them stay.

    A collection of lines that loses its last entry becomes empty brackets, unless it `leaves_null`.
    """
    holders: dict[KeyPath, list[str | int]] = {}
    for path in paths:
        holders.setdefault(path[:-1], []).append(path[-1])
    for holder, keys in holders.items():
        text = _without(text, holder, keys, leaves_null)
    return text


def _without(text: str, path: KeyPath, keys: list[str | int], leaves_null: bool) -> str:
    whole = value(text, path)
    old = whole if isinstance(whole, dict) else dict(enumerate(whole)) if isinstance(whole, list) else {}
    kept = {key: entry for key, entry in old.items() if key not in keys}
    if len(kept) == len(old):
        return text
    rest, nodes = kept if isinstance(whole, dict) else list(kept.values()), _along(text, path)
    holder = nodes[-1]
    if len(nodes) <= len(path) or not old.keys() - kept.keys() <= holder.entries.keys():
        return put(text, path, rest)
    entries, changed = list(holder.entries.values()), text
    last_kept = max((place for place, key in enumerate(holder.entries) if key in kept), default=-1)
    for place, (key, entry) in reversed(list(enumerate(holder.entries.items()))):
        if key in kept:
            continue
        start, end, is_last = entry.start, entry.node.end, place > last_kept
        line = text.rfind("\n", 0, start) + 1
        after = _REST_OF_LINE.match(changed, end)
        is_on_own_line = not text[line:start].strip() and not (is_last and _is_json(text))
        if after and is_on_own_line and after[1]:
            end = after.start(1)
        elif after and is_on_own_line:
            is_set_apart = not path and text.endswith("\n\n", 0, line) and changed[after.end() :][:1] in "\n"
            start, end = line - is_set_apart, after.end()  # a section takes its blank line along
        elif not is_last:
            comment = text.find("#", end, entries[place + 1].start)
            end = entries[place + 1].start if comment < 0 else comment - 1
        elif place and "#" not in text[entries[place - 1].node.end : start]:
            start = entries[place - 1].node.end
        changed = changed[:start] + changed[end:]
    if not rest and not holder.is_flow:  # nothing at all reads as null
        return put(changed, path, rest) if path and not leaves_null else changed
    return _first_right([changed], path, rest)


def rename(text: str, path: KeyPath, name: str) -> str:
    """The text with another key for the entry at a path, which keeps its place."""
    nodes, own = _along(text, path), value(text, path)
    if len(nodes) <= len(path):
        return put(remove(text, path), (*path[:-1], name), own)
    entry = nodes[-2].entries[path[-1]]
    return _first_right(
        [text[: entry.start] + _key(text, name) + text[entry.key_end :]], (*path[:-1], name), own
    )


def _replaced(text: str, nodes: list[_Node], path: KeyPath, form: str) -> str:
    node = nodes[-1]
    if not path:
        return text[: node.start] + form + text[node.end :] + "\n" * (not text.endswith("\n"))
    entry = nodes[-2].entries[path[-1]]
    is_in_line = node.start < node.end and "\n" not in text[entry.key_end : node.start]
    if isinstance(path[-1], int) or (is_in_line and not _is_block(form)):
        return text[: node.start] + _indented(form, _column(text, node.start)) + text[node.end :]
    colon = text.find(":", entry.key_end) + 1
    comment = re.compile(r"[ \t]+#.*").match(text, colon)
    head, newline, tail = _after_colon(form, _column(text, entry.start)).partition("\n")
    end = max(node.end, comment.end() if comment else colon)
    above = "".join(
        re.findall(r"\n[ \t]*#.*", text[colon : node.start])
    )  # the comments before its first line
    return text[:colon] + head + (comment[0] if comment else "") + above + newline + tail + text[end:]


def _added(text: str, nodes: list[_Node], path: KeyPath, form: str) -> str:
    holder, key = nodes[-1], path[-1]
    entries = list(holder.entries.values())
    column = _column(text, entries[-1].start) if entries else 0
    if isinstance(key, str):
        form = f"{_key(text, key)}:{_after_colon(form, column)}"
    if not entries:
        return text[: holder.start + 1] + form + text[holder.start + 1 :]
    end = entries[-1].node.end
    if holder.is_flow:
        gap = " " * text.endswith(":", 0, end)  # or the colon of an empty value would join its key
        has_own_line = not text[entries[-1].start - column : entries[-1].start].strip()
        return text[:end] + gap + ("," + "\n" + " " * column if has_own_line else ", ") + form + text[end:]
    end = len(text) if (found := text.find("\n", end)) < 0 else found
    gap = "\n" * (len(path) == 1)  # between sections
    return f"{text[:end]}\n{gap}{' ' * column}{'- ' * isinstance(key, int)}{form}{text[end:]}"


def _first_right(candidates: Iterable[str], path: KeyPath, own: Any) -> str:
    for changed in candidates:
        with suppress(InputError):
            if value(changed, path) == own:
                return changed
    raise InputError(
        f"cannot change {'.'.join(map(str, path)) or 'the file'} without changing more of the file",
        cure="It may use YAML anchors or '<<'. Change it under Source.",
    )


def _with(holder: Any, path: KeyPath, own: Any) -> Any:
    if not path:
        return own
    key = path[0]
    if isinstance(key, int):
        items = holder if isinstance(holder, list) else [] if holder is None else [holder]
        return [
            *items[:key],
            _with(items[key] if key < len(items) else None, path[1:], own),
            *items[key + 1 :],
        ]
    entries = holder if isinstance(holder, dict) else {}
    return {**entries, key: _with(entries.get(key), path[1:], own)}


def _as_block(whole: dict[str, Any] | list[Any]) -> str:
    if isinstance(whole, list):
        return "\n".join(f"- {spelt(entry)}" for entry in whole)
    return "\n".join(
        f"{spelt(key)}:{_after_colon(_as_block(entry) if key in ('blocks', 'wires') and entry else spelt(entry), 0)}"
        for key, entry in whole.items()
    )


def _is_block(form: str) -> bool:
    return re.match(r"""- |#|("[^"]*"|[^\s\[{"'][^#\n]*):(\s|$)""", form) is not None


def _after_colon(form: str, column: int) -> str:
    return (
        "\n" + textwrap.indent(form, " " * (column + 2))
        if _is_block(form)
        else " " + _indented(form, column + 2)
    )


def _indented(form: str, column: int) -> str:
    return form.replace("\n", "\n" + " " * column)


def _key(text: str, name: str) -> str:
    return json.dumps(name) if _is_json(text) else spelt(name)


def _is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def _column(text: str, index: int) -> int:
    return index - text.rfind("\n", 0, index) - 1


def _along(text: str, path: KeyPath) -> list[_Node]:
    """The root, and the nodes on a path, as far as they are written out."""
    nodes = [_read(text)[1]]
    for key in path:
        if key not in nodes[-1].entries:
            break
        nodes.append(nodes[-1].entries[key].node)
    return nodes


@lru_cache(maxsize=8)
def _read(text: str) -> tuple[Any, _Node]:
    document = parse(text, "the scenario")
    raise_together(document.errors)
    plain = text.replace("\N{NO-BREAK SPACE}", " ").replace("\t", " " if _is_json(text) else "\t")
    stream = YAML(typ="safe", pure=True).parse(plain)
    root = next((event for event in stream if isinstance(event, events.CollectionStartEvent)), None)
    return document.tree, _node(text, root, stream) if root else _Node(len(text), len(text))


def _node(text: str, event: Any, stream: Iterator[Any]) -> _Node:
    start, end = event.start_mark.index, event.end_mark.index
    if not isinstance(event, events.CollectionStartEvent):
        return _Node(start, start + len(text[start:end].rstrip()))
    node = _Node(start, end, is_collection=True, is_flow=bool(event.flow_style))
    while not isinstance(first := next(stream), events.CollectionEndEvent):
        if isinstance(event, events.MappingStartEvent):
            entry = _Entry(first.start_mark.index, first.end_mark.index, _node(text, next(stream), stream))
            if entry.node.start == entry.node.end:  # the parser puts an empty value where the next token is
                colon = re.compile(r"\s*:?").match(text, entry.key_end)
                entry.node.start = entry.node.end = colon.end() if colon else entry.key_end
            node.entries[first.value] = entry
        else:
            item = _node(text, first, stream)
            dash = item.start if node.is_flow else text.rfind("-", 0, item.start)
            entry = node.entries[len(node.entries)] = _Entry(dash, dash, item)
            node.start = min(node.start, dash)
        node.end = entry.node.end
    if node.is_flow:
        node.end = first.end_mark.index
    return node
