"""Describes the block types and the bundled scenarios as plain data, for `dpblocks list` and the editor."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Block
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.parameters.docstrings import description, parameter_meanings, summary
from dpblocks.blocks.parameters.fields import parameter_defaults, parameter_kinds, required_parameters
from dpblocks.graphs.scenario.includes import bundled
from dpblocks.graphs.scenario.plugins import BlockType, Plugin, installed, load_installed, plugin_types
from dpblocks.graphs.scenario.yaml_document import parse
from dpblocks.graphs.topology.subsystem import Subsystem


def block_types(plugins: Iterable[Plugin]) -> dict[str, BlockType]:
    types: dict[str, BlockType] = dict(LIBRARY)
    for name in installed():
        with suppress(InputError):  # a broken package is reported when a scenario asks for it
            types[name] = load_installed(name)
    return types | plugin_types(plugins)


def block_facts(plugins: Iterable[Plugin]) -> dict[str, dict[str, Any]]:
    """For each type by name: its description, its ports, and each parameter's meaning, kind and default."""
    return {name: type_facts(block_type) for name, block_type in block_types(plugins).items()}


def scenario_facts() -> dict[str, dict[str, Any]]:
    trees = {name: parse(path.read_text(encoding="utf-8"), name).tree for name, path in bundled().items()}
    return {
        name: {"description": tree["description"], "topologies": list(tree.get("topologies", ["main"]))}
        for name, tree in trees.items()
    }


def type_facts(block_type: BlockType) -> dict[str, Any]:
    if isinstance(block_type, Subsystem):
        text, defaults, block = block_type.description, block_type.parameters, block_type()
        required = [name for name, default in defaults.items() if default is None]
        kinds, meanings = dict.fromkeys(defaults, "matrix"), {}
    else:
        text, required = description(block_type), required_parameters(block_type)
        kinds, meanings = parameter_kinds(block_type), parameter_meanings(block_type)
        defaults = {name: parameter_defaults(block_type).get(name) for name in kinds}
        block = _with_all_ports(block_type, required)
    return {
        "summary": summary(text),
        "description": text,
        "inputs": list(block.inputs),
        "optional_inputs": list(block.optional_inputs),
        "outputs": list(block.outputs),
        "default_output": block.default_output,
        "parameters": {
            name: {
                "required": name in required,
                "default": default if isinstance(default, int | float | str | None) else repr(default),
                "kind": kinds[name],
                "meaning": meanings.get(name, ""),
            }
            for name, default in defaults.items()
        },
    }


def _with_all_ports(block_type: type[Block], required: list[str]) -> Block:
    """An example of a type, with each parameter set that brings another input, as B brings an Agent's u."""
    given = dict.fromkeys(required, 1)
    for name, default in parameter_defaults(block_type).items():
        if default is None:
            with suppress(Exception):  # 1 need not suit this parameter
                if len(block_type(**given, **{name: 1}).inputs) > len(block_type(**given).inputs):
                    given[name] = 1
    return block_type(**given)
