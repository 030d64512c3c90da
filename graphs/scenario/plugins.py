"""Block types from outside the library: entry points of installed packages, and plugin files."""

import hashlib
import os
import sys
import traceback
from collections.abc import Iterable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

from dpblocks.base.errors import InputError, Place
from dpblocks.blocks.block import Block
from dpblocks.blocks.library import LIBRARY
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES, read_bytes
from dpblocks.graphs.topology.subsystem import Subsystem

BlockType: TypeAlias = type[Block] | Subsystem
Plugin: TypeAlias = str | os.PathLike[str] | BlockType


@cache
def installed() -> dict[str, EntryPoint]:
    """The types that packages offer. None of their code runs until one is asked for."""
    return {entry.name: entry for entry in entry_points(group="dpblocks.blocks") if entry.name not in LIBRARY}


def load_installed(name: str) -> BlockType:
    entry = installed()[name]
    try:
        found = entry.load()
    except Exception as error:
        raise InputError(f"the installed type '{name}' ({entry.value}) does not load: {error!r}") from error
    if not (isinstance(found, Subsystem) or _is_block_class(found)):
        raise InputError(f"the installed type '{name}' ({entry.value}) is not a Block")
    return found  # type: ignore[no-any-return]


def plugin_types(plugins: Iterable[Plugin]) -> dict[str, BlockType]:
    """The types that some plugins give. Each is a Python file, which is run, or a type itself."""
    types: dict[str, BlockType] = {}
    for plugin in plugins:
        for found in _defined_in(Path(plugin)) if isinstance(plugin, str | os.PathLike) else [plugin]:
            name = type_name(found)
            if (LIBRARY | types).get(name, found) is not found:  # type: ignore[operator]
                raise InputError(f"{plugin} defines '{name}', which is a type already", cure="Rename it.")
            types[name] = found
    return types


def type_name(block_type: BlockType) -> str:
    return block_type.name if isinstance(block_type, Subsystem) else block_type.__name__


def _is_block_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Block)


def _defined_in(path: Path) -> list[BlockType]:
    module = _module(path, read_bytes(path, MAX_TEXT_BYTES))
    found = [
        value
        for value in vars(module).values()
        if isinstance(value, Subsystem) or (_is_block_class(value) and value.__module__ == module.__name__)
    ]
    if not found:
        raise InputError(f"{path} defines no block type", cure="Subclass dpblocks.Block in it.")
    return found


@cache
def _module(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"dpblocks_plugin_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = Place(str(path), frames[-1].lineno if frames else getattr(error, "lineno", None))
        raise InputError(f"the plugin failed: {type(error).__name__}: {error}", place=place) from error
    return module
