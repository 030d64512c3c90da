"""A scenario's text while it is being edited: read as far as it can be, since it is often half built."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from dpblocks.base.errors import InputError, KeyPath, quote
from dpblocks.blocks.block import Block
from dpblocks.graphs.scenario.block_reader import BlockReader
from dpblocks.graphs.scenario.catalogue import type_facts
from dpblocks.graphs.scenario.effects import require_effect
from dpblocks.graphs.scenario.includes import Sources, read_document
from dpblocks.graphs.scenario.plugins import BlockType, plugin_types
from dpblocks.graphs.scenario.reader import read_parameters
from dpblocks.graphs.scenario.scenario import Origin, Scenario
from dpblocks.graphs.scenario.validation import Sections
from dpblocks.graphs.scenario.yaml_document import Document, parse
from dpblocks.graphs.topology.chains import Broken, mentioned, parse_chain
from dpblocks.graphs.topology.ports import Wire

ONLY_TOPOLOGY = "main"  # the name in a scenario that has no `topologies`
ARROW = re.compile("->|\N{RIGHTWARDS ARROW}")


class Ports(Block):
    """Stands for a block of which only the ports matter, or are known."""

    ins: tuple[str, ...] = ("in",)
    outs: tuple[str, ...] = ("out",)
    optional: tuple[str, ...] = ()
    usual: str | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.ins

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.outs

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return self.optional

    @property
    def default_output(self) -> str | None:
        return self.usual


class Chain(NamedTuple):
    """An entry of a list of wires. It has no wires if it cannot be read."""

    path: KeyPath
    text: str
    wires: Sequence[Wire]

    @property
    def is_shared(self) -> bool:
        return self.path[0] == "wires"


class _SourcesInFolder(Sources):
    """The page may send any text, so the files that it names must lie in the scenario's folder."""

    def _path(self, name: object, folders: Sequence[Path]) -> Path:
        path = super()._path(name, folders)
        if not Path(os.path.realpath(path)).is_relative_to(self.folder.resolve()):
            raise InputError(
                f"the editor reads no file outside the scenario's folder, such as {quote(name)}",
                cure="Move the file beside the scenario, or use the other commands.",
            )
        return path


@dataclass(frozen=True, eq=False)
class Draft:
    text: str
    path: Path
    plugins: tuple[Path, ...] = ()

    def edited(self, text: str) -> Draft:
        return self if text == self.text else replace(self, text=text)

    @cached_property
    def _read(self) -> tuple[Document, Mapping[str, bytes]]:
        is_empty = not any(line.strip()[:1] not in ("", "#") for line in self.text.splitlines())
        if is_empty:
            return replace(parse("", self.path.name), tree={}), {}
        _, document = read_document(self.text.encode(errors="replace"), self.path.name)
        sources = _SourcesInFolder(self.path.parent, included={os.path.realpath(self.path)})
        return sources.inline(document, self.path.parent), sources.files

    @property
    def document(self) -> Document:
        """The parsed text, with the files that it names read in. Raises InputError if it is no scenario at all."""
        return self._read[0]

    @property
    def files(self) -> Mapping[str, bytes]:
        return self._read[1]

    def fingerprint(self, tree: Mapping[str, Any] | None = None) -> str:
        """Changes with all that a result of this tree can depend on, the named files too, but not with positions."""
        own = {key: value for key, value in (tree or self.document.tree).items() if key != "layout"}
        digest = hashlib.sha256(ascii((own, [error.cause for error in self.document.errors])).encode())
        for content in self.files.values():
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()

    def section(self, *path: str | int) -> dict[str, Any]:
        """The mapping at a path, or an empty one."""
        found = self.document.tree
        for key in path:
            found = found.get(key) if isinstance(found, dict) else None
        return found if isinstance(found, dict) else {}

    @property
    def topologies(self) -> list[str]:
        return list(self.section("topologies")) or [ONLY_TOPOLOGY]

    def own_wires(self, topology: str) -> KeyPath:
        """The path of a topology's own list of wires."""
        path = ("topologies", topology)
        return (*path, "wires") if isinstance(self.section("topologies").get(topology), dict) else path

    def block_paths(self, topology: str) -> dict[str, KeyPath]:
        holders: list[KeyPath] = [("blocks",), ("topologies", topology, "blocks")]
        return {name: (*holder, name) for holder in holders for name in self.section(*holder)}

    def blocks(self, topology: str) -> dict[str, Block]:
        return self._blocks.get(topology, {})

    def chains(self, topology: str) -> list[Chain]:
        """The shared chains, and then the topology's own."""
        blocks, found = self.blocks(topology), []
        for path, text in self._chain_texts(topology):
            try:
                found.append(Chain(path, text, parse_chain(text, blocks)))
            except InputError:
                found.append(Chain(path, text, ()))
        return found

    def _chain_texts(self, topology: str) -> list[tuple[KeyPath, str]]:
        return [*self.texts(("wires",)), *self.texts(self.own_wires(topology))]

    def texts(self, path: KeyPath) -> Iterator[tuple[KeyPath, str]]:
        """The entries of a list of texts, with their paths. One text may stand in place of the list."""
        own = self.section(*path[:-1]).get(str(path[-1]))
        if isinstance(own, str):
            yield path, own
        elif isinstance(own, list):
            yield from (((*path, index), one) for index, one in enumerate(own) if isinstance(one, str))

    def wired(self, topology: str) -> set[str]:
        """The blocks that are part of a topology."""
        names = self.block_paths(topology)
        return {name for _, text in self._chain_texts(topology) for name in mentioned(text, names)}

    def scenario(self, tree: Mapping[str, Any] | None = None) -> Scenario:
        """The scenario without its sweep, or another tree with its places. It raises their mistakes."""
        tree = {key: value for key, value in (tree or self.document.tree).items() if key != "sweep"}
        return self._scenario(tree)

    def check(self) -> None:
        """Raise the mistakes of the file as a whole, and those at any point of its sweep."""
        whole = self._scenario(self.document.tree)
        if whole.sweep:
            require_effect(whole.sweep, "sweep of", whole.document.tree, whole.topologies)
            whole.check()

    def _scenario(self, tree: Mapping[str, Any]) -> Scenario:
        origin = Origin(
            str(self.path), self.path.parent, self.text, None, self.plugins, self.plugged, _SourcesInFolder
        )
        return Scenario(replace(self.document, tree=tree), origin, {}, self.files)

    def alone(self, topology: str, chains: Sequence[str] | None = None) -> dict[str, Any]:
        """The tree of one topology, without all that cannot change its design.

        With `chains`, it has these wires in place of its own, and promises no privacy.
        """
        names = self.block_paths(topology)
        used = (
            self.wired(topology) if chains is None else {n for one in chains for n in mentioned(one, names)}
        )
        own = self.section("topologies").get(topology)
        if isinstance(own, dict):
            own = own | {"blocks": _among(self.section("topologies", topology, "blocks"), used)}
        idle = ("run", "layout", "description", "sweep", "uncertain")
        tree = {key: value for key, value in self.document.tree.items() if key not in idle}
        if chains is not None:
            own = (own if isinstance(own, dict) else {}) | {"wires": list(chains), "private": False}
            tree.pop("wires", None)
        return tree | {"blocks": _among(self.section("blocks"), used), "topologies": {topology: own}}

    @cached_property
    def plugged(self) -> Mapping[str, BlockType]:
        return plugin_types(self.plugins)

    @cached_property
    def reader(self) -> BlockReader:
        return BlockReader(Sections(self.document), self.document.tree.get("subsystems"), self.plugged)

    @cached_property
    def parameters(self) -> Mapping[str, float]:
        return read_parameters(Sections(self.document), self.document.tree.get("parameters"))

    @cached_property
    def _blocks(self) -> dict[str, dict[str, Block]]:
        holders: list[KeyPath] = [("blocks",), *(("topologies", name, "blocks") for name in self.topologies)]
        read = {
            (*holder, name): self._usable(block, (*holder, name))
            for holder in holders
            for name, block in self.reader.blocks(self.section(*holder), holder).items()
        }
        return {
            topology: _with_named_ports(
                {name: read[path] for name, path in self.block_paths(topology).items()},
                [text for _, text in self._chain_texts(topology)],
            )
            for topology in self.topologies
        }

    def _usable(self, block: Block, path: KeyPath) -> Block:
        """A block whose parameters are at fault still has the ports of its type.

        One that gets its inputs from parameters, as an Agent does from B, can be wired before they are typed.
        """
        try:
            block = block.resolved(self.parameters)
        except InputError:
            block = Broken()
        if block.inputs and not isinstance(block, Broken):
            return block
        kind = self.section(*path).get("type")
        if not isinstance(kind, str) or (block_type := self.reader.types.get(kind)) is None:
            return Ports(usual="out")
        facts = type_facts(block_type)
        inputs, outputs, optional = (tuple(facts[key]) for key in ("inputs", "outputs", "optional_inputs"))
        if isinstance(block, Broken):
            return Ports(ins=inputs, outs=outputs, optional=optional, usual=facts["default_output"])
        return Ports(ins=inputs[:1], outs=block.outputs, optional=inputs[:1], usual=block.default_output)


def _with_named_ports(blocks: dict[str, Block], chains: Sequence[str]) -> dict[str, Block]:
    """A wire to a port that its block has lost stays on the canvas, where it can be moved or deleted."""
    for chain in chains:
        for place, link in enumerate(ARROW.split(chain)):
            name, _, port = link.strip().partition(".")
            if port and (block := blocks.get(name)) and port not in (*block.inputs, *block.outputs):
                blocks[name] = Ports(
                    ins=(*block.inputs, port) if place else block.inputs,
                    outs=block.outputs if place else (*block.outputs, port),
                    optional=block.optional_inputs,
                    usual=block.default_output,
                )
    return blocks


def _among(blocks: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: block for name, block in blocks.items() if name in names}
