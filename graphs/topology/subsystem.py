"""Subsystems: groups of blocks with ports and parameters. They are expanded before any analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

from dpblocks.base.errors import InputError, KeyPath, Place, quote, suggest
from dpblocks.blocks.block import Block
from dpblocks.blocks.parameters.expressions import bound, check_parameter_name, number
from dpblocks.blocks.parameters.matrices import inside

MAX_NESTING = 20
MAX_BLOCKS = 5_000
MAX_VALUES = 100_000


@dataclass(frozen=True, eq=False)
class Subsystem:
    """A block type made of other blocks. Call it, with its parameters, to make a block.

    Its wires start from the names in `inputs` and end at those in `outputs`. `parameters` gives each one's
    default, or None if it has none. A number may be used in the inner blocks' expressions; anything else, such
    as a matrix, stands wherever a block's parameter is just its name.
    """

    name: str
    blocks: Mapping[str, Block]
    wires: Sequence[str]
    inputs: Sequence[str] = ("in",)
    outputs: Sequence[str] = ("out",)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""
    places: Mapping[KeyPath, Place] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for key in ("wires", "inputs", "outputs"):
            value = getattr(self, key)
            object.__setattr__(self, key, (value,) if isinstance(value, str) else tuple(value))
        for key in ("blocks", "parameters"):
            object.__setattr__(self, key, dict(getattr(self, key)))
        names = [*self.inputs, *self.outputs, *self.blocks]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{quote(twice)} names two of its ports and blocks", cure="Rename one.")
        for name in self.parameters:
            with inside("parameters", name):
                check_parameter_name(name)
        if self.nesting > MAX_NESTING:
            raise InputError(f"subsystems are nested too deeply; the limit is {MAX_NESTING} levels")
        require_few_blocks(self.blocks)

    def __call__(self, **arguments: Any) -> Block:
        return Instance(definition=self, arguments=arguments)

    @cached_property
    def nesting(self) -> int:
        inner = (block.definition for block in self.blocks.values() if isinstance(block, Instance))
        return 1 + max((definition.nesting for definition in inner), default=0)

    @cached_property
    def size(self) -> int:
        return _size(self.blocks)


class Instance(Block):
    """One use of a subsystem."""

    definition: Subsystem
    arguments: Mapping[str, Any]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.definition.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.definition.outputs)

    def check(self) -> None:
        defaults = self.definition.parameters
        for key in self.arguments:
            if key not in defaults:
                raise InputError(f"unknown key {quote(key)}", cure=suggest(key, defaults), at=(key,))
        if missing := [key for key, value in {**defaults, **self.arguments}.items() if value is None]:
            raise InputError(f"needs {', '.join(missing)}")

    def opened(self, outer: Mapping[str, float]) -> tuple[dict[str, Block], dict[str, float]]:
        """The inner blocks, and the numeric parameters in their scope. The subsystem's own hide the outer ones."""
        numbers, others = dict(outer), {}
        for key, value in {**self.definition.parameters, **self.arguments}.items():
            # An argument is written outside, so it must not pick up an inner parameter of the same name.
            seen = outer if key in self.arguments else numbers
            with inside(key):
                if _is_number(value, seen):
                    numbers[key] = number(value, seen)
                else:
                    others[key] = _mapped(value, partial(bound, values=seen))
                    numbers.pop(key, None)
        return {name: _given(block, others) for name, block in self.definition.blocks.items()}, numbers


def require_few_blocks(blocks: Mapping[str, Block]) -> None:
    if _size(blocks) > MAX_BLOCKS:
        raise InputError(f"too many blocks, with subsystems expanded; the limit is {MAX_BLOCKS:,}")


def _size(blocks: Mapping[str, Block]) -> int:
    return sum(1 + (block.definition.size if isinstance(block, Instance) else 0) for block in blocks.values())


def _is_number(value: Any, parameters: Mapping[str, float]) -> bool:
    try:
        number(value, parameters)
    except InputError:
        return False
    return True


def _mapped(whole: Any, change: Callable[[str], Any]) -> Any:
    """A value with each of its expressions changed."""
    visits = count()

    def walk(value: Any) -> Any:
        if next(visits) > MAX_VALUES:  # each level of subsystems could multiply its size
            raise InputError(f"a subsystem's parameter has too many values; the limit is {MAX_VALUES:,}")
        if isinstance(value, Mapping):
            return {key: entry if key == "name" else walk(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [walk(entry) for entry in value]
        return change(value) if isinstance(value, str) else value

    return walk(whole)


def _given(block: Block, values: Mapping[str, Any]) -> Block:
    def put(text: str) -> Any:
        if text in values:
            return values[text]
        return bound(text, {name: value for name, value in values.items() if isinstance(value, str)})

    if not values:
        return block
    given = _mapped({key.name: getattr(block, key.name) for key in fields(block)}, put)
    return replace(block, **_mapped(given, str))  # the second pass checks the size of the result
