"""What there is to build with, as plain data: the block types and the bundled scenarios."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from dpblocks.base.errors import InputError
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.fields import parameter_defaults, parameter_types, required_parameters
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
    return {name: _facts(block_type) for name, block_type in block_types(plugins).items()}


def scenario_facts() -> dict[str, dict[str, Any]]:
    trees = {name: parse(path.read_text(encoding="utf-8"), name).tree for name, path in bundled().items()}
    return {
        name: {"description": tree["description"], "topologies": list(tree.get("topologies", ["main"]))}
        for name, tree in trees.items()
    }


def _facts(block_type: BlockType) -> dict[str, Any]:
    if isinstance(block_type, Subsystem):
        description, defaults, block = block_type.description, block_type.parameters, block_type()
        required = [name for name, default in defaults.items() if default is None]
    else:
        description, required = inspect.getdoc(block_type) or "", required_parameters(block_type)
        defaults = {name: parameter_defaults(block_type).get(name) for name in parameter_types(block_type)}
        # Ports may depend on parameters: an Agent has its input only with a B.
        block = block_type(**dict.fromkeys(required + ["B"] * issubclass(block_type, Agent), 1))
    return {
        "description": description,
        "inputs": list(block.inputs),
        "outputs": list(block.outputs),
        "parameters": {
            name: {"required": name in required, "default": default if _is_plain(default) else repr(default)}
            for name, default in defaults.items()
        },
    }


def _is_plain(value: object) -> bool:
    return value is None or isinstance(value, int | float | str)
