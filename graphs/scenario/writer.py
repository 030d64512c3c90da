"""Writes scenarios: turns diagrams into a document, and a document into YAML text."""

import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from dpblocks.base.errors import InputError, KeyPath, quote
from dpblocks.blocks.block import Block
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.parameters.fields import parameter_defaults
from dpblocks.graphs.scenario.includes import VERSION
from dpblocks.graphs.scenario.plugins import BlockType, type_name
from dpblocks.graphs.topology.chains import mentioned
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.subsystem import Instance, Subsystem
from dpblocks.theory.gaussian_dp import Privacy

MAX_INLINE = 400  # the entries of an array that is written in the text; a larger one gets a file


def tree_of(diagrams: Mapping[str, Diagram]) -> tuple[dict[str, Any], dict[str, BlockType]]:
    """The document that describes some diagrams, and the classes from outside the library that it names."""
    first = next(iter(diagrams.values()))
    for name, diagram in diagrams.items():
        _ = diagram.wiring
        if (diagram.horizon, diagram.parameters) != (first.horizon, first.parameters):
            raise InputError(f"{quote(name)} has another horizon or other parameters than the first topology")
        if (diagram.sample_time, diagram.time_unit) != (first.sample_time, first.time_unit):
            raise InputError(f"{quote(name)} has another sample time or time unit than the first topology")
    budgets = [diagram.privacy for diagram in diagrams.values() if diagram.privacy]
    common = [chain for chain in first.wires if all(chain in diagram.wires for diagram in diagrams.values())]
    writer, shared, topologies = _BlockWriter(), dict[str, Block](), {}
    for name, diagram in diagrams.items():
        used = _wired(diagram.blocks, diagram.wires)
        own = {key: block for key, block in used.items() if shared.setdefault(key, block) is not block}
        entries: dict[str, Any] = {
            "wires": [chain for chain in diagram.wires if chain not in common],
            "blocks": writer.blocks(own),
            "privacy": _budget(diagram.privacy) if diagram.privacy and diagram.privacy != budgets[0] else {},
        }
        entries = _present(entries) | ({} if diagram.private else {"private": False})
        topologies[name] = entries.get("wires", []) if set(entries) <= {"wires"} else entries
    tree = {
        "version": VERSION,
        "privacy": _budget(budgets[0]) if budgets else None,
        "parameters": dict(first.parameters),
        "horizon": first.horizon,
        "sample_time": None if first.sample_time == 1 else first.sample_time,
        "time_unit": first.time_unit,
        "subsystems": writer.subsystems,
        "blocks": writer.blocks(shared),
        "wires": common,
        "topologies": None if topologies == {"main": []} else topologies,
    }
    return _present(tree), writer.classes


def restricted(tree: Mapping[str, Any], diagrams: Mapping[str, Diagram]) -> dict[str, Any]:
    """A document with only these of its topologies, and the blocks that they use."""
    chains = [chain for diagram in diagrams.values() for chain in diagram.wires]
    topologies = {name: (tree.get("topologies") or {}).get(name) for name in diagrams}
    return {**tree, "blocks": _wired(tree["blocks"], chains), "topologies": topologies}


def text_of(tree: Mapping[str, Any], stem: str, *, exact: bool) -> tuple[str, dict[str, bytes]]:
    """YAML, and the files of its large arrays. A value that YAML cannot hold is refused, if it must be exact."""
    files: dict[str, bytes] = {}

    def plain(value: Any, path: KeyPath) -> Any:
        if isinstance(value, np.ndarray) and value.size > MAX_INLINE and value.dtype.kind in "iuf":
            name = re.sub(r"[^\w.-]", "_", ".".join(map(str, [stem, *path[1:]])))
            name += f".{len(files)}.npy" if f"{name}.npy" in files else ".npy"
            np.save(content := io.BytesIO(), value)
            files[name] = content.getvalue()
            return {"file": name}
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): plain(entry, (*path, key)) for key, entry in value.items()}
        if isinstance(value, list | tuple | range):
            return [plain(entry, (*path, index)) for index, entry in enumerate(value)]
        if value is None or type(value) in (bool, int, float, str):
            return value
        if exact:
            raise InputError(
                f"{'.'.join(map(str, path))} is a {type(value).__name__}, which a file cannot hold"
            )
        return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"

    yaml = YAML(typ="safe", pure=True)
    yaml.default_flow_style, yaml.width = None, 110
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(plain(tree, ()), text := io.StringIO())
    return text.getvalue(), files


@dataclass
class _BlockWriter:
    classes: dict[str, BlockType] = field(default_factory=dict)
    subsystems: dict[str, Any] = field(default_factory=dict)
    names: dict[BlockType, str] = field(
        default_factory=lambda: {kind: name for name, kind in LIBRARY.items()}
    )

    def blocks(self, blocks: Mapping[str, Block]) -> dict[str, Any]:
        return {name: self._block(block) for name, block in blocks.items()}

    def _block(self, block: Block) -> dict[str, Any]:
        if isinstance(block, Instance):
            return {"type": self._name(block.definition), **block.arguments}
        defaults = parameter_defaults(type(block))
        values = {key.name: getattr(block, key.name) for key in fields(block)}
        given = {
            key: value for key, value in values.items() if key not in defaults or value is not defaults[key]
        }
        return {"type": self._name(type(block)), **given}

    def _name(self, block_type: BlockType) -> str:
        if block_type not in self.names:
            name = type_name(block_type)
            while name in self.names.values():
                name += "_"
            self.names[block_type] = name
            if isinstance(block_type, Subsystem):
                self.subsystems[name] = self._subsystem(block_type)
            else:
                self.classes[name] = block_type
        return self.names[block_type]

    def _subsystem(self, subsystem: Subsystem) -> dict[str, Any]:
        entries = {
            "description": subsystem.description,
            "parameters": subsystem.parameters,
            "blocks": self.blocks(_wired(subsystem.blocks, subsystem.wires)),
            "wires": subsystem.wires,
        }
        return {"inputs": subsystem.inputs, "outputs": subsystem.outputs} | _present(entries)


def _wired(blocks: Mapping[str, Any], chains: Iterable[str]) -> dict[str, Any]:
    used = {name for chain in chains for name in mentioned(chain, blocks)}
    return {name: block for name, block in blocks.items() if name in used}


def _budget(privacy: Privacy) -> dict[str, Any]:
    """`versions` follows from the `data` section, which a diagram does not have."""
    return {key: value for key, value in asdict(privacy).items() if key != "versions"}


def _present(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value or value == 0}
