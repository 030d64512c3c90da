"""The block types that every scenario may use. Each module here lists its own in `BLOCKS`."""

from collections.abc import Mapping
from importlib import import_module
from pkgutil import iter_modules

from dpblocks.blocks.block import Block

LIBRARY: Mapping[str, type[Block]] = {
    block_type.__name__: block_type
    for module in iter_modules(__path__)
    for block_type in getattr(import_module(f"{__name__}.{module.name}"), "BLOCKS", ())
}
