"""Lists a block's parameters, copies them so that they are immutable, and checks them against their annotations."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import MISSING
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from dpblocks.base.errors import InputError, quote, raise_together
from dpblocks.blocks.parameters.expressions import number, whole_number
from dpblocks.blocks.parameters.matrices import Matrix, inside

_type_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)
_KINDS = {float: "number", int: "integer", bool: "boolean", str: "text", Matrix: "matrix"}


def frozen_copy(value: Any) -> Any:
    """A copy that the caller's lists and arrays cannot change."""
    if isinstance(value, np.ndarray) and (value.flags.writeable or value.base is not None):
        value = np.array(value)
        value.setflags(write=False)
        return value if value.ndim else value.item()
    if isinstance(value, list | tuple):
        return tuple(map(frozen_copy, value))
    if isinstance(value, Mapping):
        return {key: frozen_copy(entry) for key, entry in value.items()}
    return value


def parameter_types(block_type: type) -> dict[str, tuple[Any, ...]]:
    """The types that each parameter's annotation allows."""
    hints = _type_hints(block_type)
    return {
        field.name: get_args(hint) if get_origin(hint := hints[field.name]) in (Union, UnionType) else (hint,)
        for field in dataclasses.fields(block_type)
    }


def parameter_kinds(block_type: type) -> dict[str, str]:
    """Each parameter's kind: "number", "integer", "boolean", "text", "matrix" or "other"."""
    kinds = {}
    for name, allowed in parameter_types(block_type).items():
        only, *others = [kind for kind in allowed if kind is not NoneType]
        kinds[name] = "other" if others else _KINDS.get(only, "other")
    return kinds


def parameter_defaults(block_type: type) -> dict[str, Any]:
    """The default of each parameter that has one."""
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in dataclasses.fields(block_type)
        if field.default is not MISSING or field.default_factory is not MISSING
    }


def required_parameters(block_type: type) -> list[str]:
    return [name for name in parameter_types(block_type) if name not in parameter_defaults(block_type)]


def resolved_parameters(block: Any, parameters: Mapping[str, float]) -> dict[str, Any]:
    """The value of each parameter that is annotated as a float, int, bool or str."""
    values, errors = {}, []
    for name, allowed in parameter_types(type(block)).items():
        value, kinds = getattr(block, name), set(allowed) - {NoneType}
        if len(kinds) == 1 and not (value is None and NoneType in allowed):
            try:
                with inside(name):
                    values[name] = _resolve(value, kinds.pop(), parameters)
            except InputError as error:
                errors.append(error)
    raise_together(errors)
    return values


def _resolve(value: Any, kind: Any, parameters: Mapping[str, float]) -> Any:
    if kind is float:
        return number(value, parameters)
    if kind is int:
        return whole_number(value, parameters)
    if kind in (bool, str) and not isinstance(value, kind):
        raise InputError(f"expected {'true or false' if kind is bool else 'text'}, found {quote(value)}")
    return value


def require_between(name: str, value: float | None, lowest: float, highest: float = np.inf) -> None:
    if value is not None and not lowest <= value <= highest:
        allowed = f"at least {lowest:,}" if highest == np.inf else f"from {lowest:,} to {highest:,}"
        raise InputError(f"must be {allowed}; found {value:g}", at=(name,))
