"""Builds Block objects from the `blocks` and `subsystems` sections of a scenario."""

from collections.abc import Mapping
from typing import Any

from dpblocks.base.errors import InputError, KeyPath, nearest_name, quote, suggest
from dpblocks.blocks.block import Block
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.parameters.fields import parameter_types, required_parameters
from dpblocks.graphs.compile.leaks import Misconfigured
from dpblocks.graphs.scenario.plugins import BlockType, installed, load_installed
from dpblocks.graphs.scenario.schema import SUBSYSTEM
from dpblocks.graphs.scenario.validation import SURE_LIKENESS, Sections
from dpblocks.graphs.topology.chains import Broken, mentioned
from dpblocks.graphs.topology.subsystem import MAX_BLOCKS, MAX_NESTING, Subsystem


class BlockReader:
    """Makes blocks of the library's types, the plugins', the file's subsystems and the installed ones."""

    def __init__(self, sections: Sections, subsystems: Any, plugged: Mapping[str, BlockType]) -> None:
        self.sections = sections
        self.written = sections.mapping(subsystems, ("subsystems",))
        self.types: dict[str, BlockType | None] = {**LIBRARY, **plugged}
        self.open: list[str] = []
        for name in self.written.keys() & self.types.keys():
            sections.report(("subsystems", name), "this is the name of a type already", "Rename it.")
        for name in self.written:
            self._type(name, ("subsystems", name))

    def blocks(self, value: Any, path: KeyPath) -> dict[str, Block]:
        entries = self.sections.mapping(value, path)
        if len(entries) > MAX_BLOCKS:
            cause = f"too many blocks; the limit is {MAX_BLOCKS:,}"
            raise InputError(cause, place=self.sections.document.place(*path))
        return {name: self._block(entry, (*path, name)) for name, entry in entries.items()}

    def report_unused(self, blocks: Mapping[str, Block], chains: list[str], path: KeyPath, by: str) -> None:
        used = {name for chain in chains for name in mentioned(chain, blocks)}
        for name in [name for name in blocks if name not in used]:
            place = self.sections.document.place(*path, name)
            cause = f"the block {quote(name)} is used by no {by}"
            self.sections.errors.append(InputError(cause, cure="Wire it, or remove it.", place=place))

    def _block(self, value: Any, path: KeyPath) -> Block:
        sections = self.sections
        entries = sections.mapping(value, path)
        key = "type" if "type" in entries else nearest_name("type", entries, SURE_LIKENESS)
        if key is None or not isinstance(name := entries[key], str):
            if not sections.is_faulty(*path):
                sections.report(path, "needs a 'type'", "'dpblocks list' shows the types.")
            return Broken()
        block_type = self._type(name, (*path, key))
        if block_type is None:
            return Broken()
        if isinstance(block_type, Subsystem):
            known, required = list(block_type.parameters), []
        else:
            known, required = list(parameter_types(block_type)), required_parameters(block_type)
        given = sections.mapping(entries, path, ["type", *known])
        given.pop("type", None)
        if missing := [parameter for parameter in required if parameter not in given]:
            sections.report(path, f"{name} needs {' and '.join(missing)}", f"See 'dpblocks list {name}'.")
        if sections.is_faulty(*path):
            return Broken() if isinstance(block_type, Subsystem) else Misconfigured(block_type=block_type)
        return block_type(**given)

    def _type(self, name: str, path: KeyPath) -> BlockType | None:
        """The type of this name, or None if it is unknown or faulty, which is reported once."""
        if name in self.types:
            return self.types[name]
        if name in self.open:
            self.sections.report(path, f"a subsystem contains itself: {' -> '.join([*self.open, name])}")
        elif len(self.open) > MAX_NESTING:
            self.sections.report(path, f"subsystems are nested too deeply; the limit is {MAX_NESTING} levels")
        elif name in self.written:
            self.open.append(name)
            self.types[name] = self._subsystem(name)
            self.open.pop()
        elif name in installed():
            with self.sections.at(*path):
                self.types[name] = load_installed(name)
        else:
            known = [*self.types, *self.written, *installed()]
            cure = suggest(name, known)
            meant = nearest_name(name, known, SURE_LIKENESS)
            place = self.sections.document.place(*path)
            cure += "" if meant else " For a block of your own, pass --plugin FILE.py."
            self.sections.errors.append(InputError(f"unknown type {quote(name)}", cure=cure, place=place))
            return self.types.get(meant or "")
        return self.types.get(name)

    def _subsystem(self, name: str) -> Subsystem | None:
        sections, path = self.sections, ("subsystems", name)
        entries = sections.mapping(self.written[name], path, SUBSYSTEM)
        blocks = self.blocks(entries.get("blocks"), (*path, "blocks"))
        wires, inputs, outputs = (
            sections.texts(entries.get(key, default), (*path, key))
            for key, default in (("wires", None), ("inputs", "in"), ("outputs", "out"))
        )
        parameters = sections.mapping(entries.get("parameters"), (*path, "parameters"))
        description = sections.text(entries.get("description"), (*path, "description"))
        self.report_unused(blocks, wires, (*path, "blocks"), "wire")
        with sections.at(*path):
            places = sections.document.below(*path)
            return Subsystem(name, blocks, wires, inputs, outputs, parameters, description, places)
        return None
