"""What the page can do to a scenario. Each edit is a record that turns one draft into the next."""

import re
import textwrap
from collections.abc import Container
from itertools import count
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from dpblocks.base.errors import InputError, KeyPath, quote, raise_together
from dpblocks.editor import rewiring, yaml_text
from dpblocks.editor.arrangement import with_room_for
from dpblocks.editor.draft import Draft
from dpblocks.editor.view import symbols
from dpblocks.graphs.scenario.yaml_document import parse
from dpblocks.graphs.topology.chains import check_name
from dpblocks.graphs.topology.ports import Port, Wire

Position = tuple[int, int]


class _Edit(BaseModel, extra="forbid"):
    def apply(self, draft: Draft, topology: str) -> Draft:
        raise NotImplementedError


class SetValue(_Edit):
    """Set the value at a path to what was typed, which is YAML unless `is_text`. Nothing removes it."""

    edit: Literal["set"]
    path: Annotated[KeyPath, Field(min_length=1)]
    typed: str
    is_text: bool = False

    def apply(self, draft: Draft, topology: str) -> Draft:
        if not (typed := self.typed.strip()):
            return _without(draft, self.path)
        if self.path[0] == "blocks" and self.path[2:] and self.path[1] not in draft.section("blocks"):
            raise InputError(f"the block {quote(self.path[1])} is gone")
        if self.path[0] == "topologies" and self.path[2:]:
            draft = _in_long_form(draft, str(self.path[1]))
        if self.is_text:
            return draft.edited(yaml_text.put(draft.text, self.path, typed))
        document = parse(typed, str(self.path[-1]))
        raise_together(document.errors)
        return draft.edited(yaml_text.put(draft.text, self.path, document.tree, typed))


class Move(_Edit):
    """Store positions. The others make room for `inserted`, a block that has just been put into a wire."""

    edit: Literal["move"]
    positions: dict[str, Position]
    inserted: str | None = None

    def apply(self, draft: Draft, topology: str) -> Draft:
        names, old, positions = _block_names(draft), draft.section("layout"), self.positions
        for source, target in (wire for chain in draft.chains(topology) for wire in chain.wires):
            if target.block == self.inserted and {source.block, target.block} <= positions.keys():
                positions = with_room_for(target.block, source, symbols(draft, topology), positions)
        new = {
            name: list(at) for name, at in positions.items() if name in names and old.get(name) != list(at)
        }
        return draft.edited(yaml_text.update(draft.text, ("layout",), new))


class Add(_Edit):
    """Add a block of a type. A pasted one comes with its definition, as that was `written`."""

    edit: Literal["add"]
    name: str
    type: str
    written: str | None = None

    def apply(self, draft: Draft, topology: str) -> Draft:
        _require_free(self.name, _block_names(draft), (".", "->", "/"))
        own = parse(self.written, self.name).tree if self.written else {"type": self.type}
        return draft.edited(yaml_text.put(draft.text, ("blocks", self.name), own, self.written))


class Delete(_Edit):
    """Delete some blocks, with their wires, from every topology."""

    edit: Literal["delete"]
    names: set[str]

    def apply(self, draft: Draft, topology: str) -> Draft:
        draft = rewiring.disconnect(
            draft, topology, lambda wire: any(port.block in self.names for port in wire), everywhere=True
        )
        logged = [path for path, name in draft.texts(("run", "log")) if name.partition(".")[0] in self.names]
        keys = [path for name in self.names for path in (*_keyed_by(draft, name), *_swept(draft, name))]
        return _without(draft, *logged, *keys)


class Rename(_Edit):
    """Rename a block, wherever the scenario names it."""

    edit: Literal["rename"]
    name: str
    to: str

    def apply(self, draft: Draft, topology: str) -> Draft:
        _require_free(self.to, _block_names(draft), (".", "->", "/"))
        word = re.compile(
            rf"(^\s*|(?:->|\N{{RIGHTWARDS ARROW}}|,)\s*){re.escape(self.name)}(?=\.|\s*(->|\u2192|,|$))"
        )
        lists = [rewiring.SHARED, ("run", "log"), *map(draft.own_wires, draft.topologies)]
        text = draft.text
        for path, old in (entry for holder in lists for entry in draft.texts(holder)):
            text = yaml_text.put(text, path, word.sub(lambda match: match[1] + self.to, old))
        for path in _keyed_by(draft, self.name):
            text = yaml_text.rename(text, path, self.to)
        return _with_sweep_renamed(draft.edited(text), self.name, self.to)


class Connect(_Edit):
    edit: Literal["connect"]
    source: Port
    target: Port
    everywhere: bool = False

    def apply(self, draft: Draft, topology: str) -> Draft:
        return rewiring.connect(draft, topology, Wire(self.source, self.target), self.everywhere)


class Disconnect(_Edit):
    edit: Literal["disconnect"]
    target: Port
    everywhere: bool = False

    def apply(self, draft: Draft, topology: str) -> Draft:
        return rewiring.disconnect(draft, topology, lambda wire: wire.target == self.target, self.everywhere)


class CopyTopology(_Edit):
    edit: Literal["copy_topology"]

    def apply(self, draft: Draft, topology: str) -> Draft:
        names = (f"{topology}_copy{f'{number}' * (number > 1)}" for number in count(1))
        name, path = next(name for name in names if name not in draft.topologies), ("topologies", topology)
        text = _listed(draft, topology).text
        own, written = yaml_text.value(text, path) or [], yaml_text.source(text, path) or None
        return draft.edited(yaml_text.put(text, ("topologies", name), own, written))


class RenameTopology(_Edit):
    edit: Literal["rename_topology"]
    to: str

    def apply(self, draft: Draft, topology: str) -> Draft:
        _require_free(self.to, draft.topologies, ("/",))
        text = yaml_text.rename(_listed(draft, topology).text, ("topologies", topology), self.to)
        return _with_sweep_renamed(draft.edited(text), f"topologies.{topology}", f"topologies.{self.to}")


class DeleteTopology(_Edit):
    edit: Literal["delete_topology"]

    def apply(self, draft: Draft, topology: str) -> Draft:
        path = ("topologies", topology) if draft.topologies[1:] else ("topologies",)
        return _without(draft, path, *_swept(draft, f"topologies.{topology}"))


Edit = Annotated[
    SetValue
    | Move
    | Add
    | Delete
    | Rename
    | Connect
    | Disconnect
    | CopyTopology
    | RenameTopology
    | DeleteTopology,
    Field(discriminator="edit"),
]


def _block_names(draft: Draft) -> set[str]:
    return {name for topology in draft.topologies for name in draft.block_paths(topology)}


def _keyed_by(draft: Draft, name: str) -> list[KeyPath]:
    """Where a block's name is a key: its definitions, its position, and its part of a table."""
    holders: list[KeyPath] = [
        ("blocks",),
        ("layout",),
        ("data", "columns"),
        ("data", "agents"),
        ("data", "inputs"),
    ]
    holders += [("topologies", one, "blocks") for one in draft.topologies]
    return [(*holder, name) for holder in holders if name in draft.section(*holder)]


def _swept(draft: Draft, owner: str) -> list[tuple[str, str]]:
    """The keys, such as `plant.A`, that name a setting of this owner."""
    keys = [(section, key) for section in ("sweep", "uncertain") for key in draft.section(section)]
    return [(section, key) for section, key in keys if key.startswith(f"{owner}.")]


def _with_sweep_renamed(draft: Draft, owner: str, to: str) -> Draft:
    for path in _swept(draft, owner):
        draft = draft.edited(yaml_text.rename(draft.text, path, to + path[1].removeprefix(owner)))
    return draft


def _without(draft: Draft, *paths: KeyPath) -> Draft:
    """An optional section goes with its last entry."""
    text = yaml_text.remove(draft.text, *paths)
    for section in (("layout",), ("sweep",), ("uncertain",), ("data",), ("run", "log")):
        if yaml_text.value(text, section) in ({}, []) and yaml_text.value(draft.text, section):
            text = yaml_text.remove(text, section)
    return draft.edited(text)


def _require_free(name: str, taken: Container[str], forbidden: tuple[str, ...]) -> None:
    check_name(name, forbidden)
    if name in taken:
        raise InputError(f"the name {quote(name)} is taken", cure="Choose another.")


def _listed(draft: Draft, topology: str) -> Draft:
    """The draft with the topology listed under `topologies`, even if the scenario had no such section."""
    is_listed = topology in draft.section("topologies")
    return draft if is_listed else draft.edited(yaml_text.put(draft.text, ("topologies", topology), []))


def _in_long_form(draft: Draft, topology: str) -> Draft:
    """The draft with the topology written as a mapping, which can hold more than wires."""
    own = draft.section("topologies").get(topology)
    if isinstance(own, dict):
        return draft
    path = ("topologies", topology)
    wires = yaml_text.source(draft.text, path)
    written = "wires:\n" + textwrap.indent(wires, "  ") if "\n" in wires or wires.startswith("- ") else None
    return draft.edited(yaml_text.put(draft.text, path, {"wires": own or []}, written))
