"""The keys of a scenario file, as JSON Schema. The reader takes the keys that it knows from here."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import GROUP_KEYS
from dpblocks.blocks.parameters.docstrings import description, parameter_meanings, summary
from dpblocks.blocks.parameters.fields import parameter_defaults, parameter_kinds, required_parameters
from dpblocks.blocks.parameters.matrices import FORMS
from dpblocks.theory.gaussian_dp import CALIBRATIONS

Schema: TypeAlias = dict[str, Any]

_NUMBER = {"type": ["number", "string"]}
_TEXTS = {"type": ["string", "array", "null"], "items": {"type": "string"}}
_POINT = {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2}
_PAIR = _POINT | {"items": _NUMBER}
_FLAG = {"type": "boolean"}
_MATRIX = {"$ref": "#/$defs/matrix"}
_BLOCKS = {"type": "object", "additionalProperties": {"$ref": "#/$defs/block"}}


def _key(kind: Mapping[str, Any], meaning: str) -> Schema:
    return {**kind, "description": meaning}


def _section(keys: Mapping[str, Any], *required: str) -> Schema:
    return {"type": "object", "properties": keys, "additionalProperties": False, "required": list(required)}


_DESCRIPTION = _key({"type": "string"}, "A line or two for people.")
_WIRES = _key(_TEXTS, "Chains such as 'a -> b.port -> c'.")
PRIVACY = {
    "epsilon": _key(_NUMBER, "Above 0. Smaller is more private."),
    "delta": _key(_NUMBER, "Between 0 and 1. Smaller is more private."),
    "calibration": _key(
        {"enum": list(CALIBRATIONS)}, "The least noise that is enough, or the paper's kappa."
    ),
}
RUN = {
    "steps": _key(_NUMBER, "The steps of each run."),
    "burn_in": _key(_NUMBER, "The first steps, which are not scored."),
    "runs": _key(_NUMBER, "The number of Monte Carlo runs."),
    "seed": _key(_NUMBER, "Fixes the noise of every run."),
    "log": _key(_TEXTS, "The signals to log, or 'all' or 'none'. By default, what is published."),
    "log_runs": _key(_NUMBER, "Log signals of the first so many runs only."),
    "log_every": _key(_NUMBER, "Log signals at every so many steps only."),
    "compress": _key(_FLAG, "Compress the logged signals."),
    "precision": _key({"enum": ["float64", "float32"]}, "That of the logged signals."),
}
TOPOLOGY = {
    "description": _DESCRIPTION,
    "wires": _WIRES,
    "private": _key(_FLAG, "False for a baseline that promises no privacy."),
    "blocks": _key(_BLOCKS, "Blocks for this topology alone. Each takes the place of any of its name."),
    "privacy": _key(_section(PRIVACY), "Changes to the budget, for this topology alone."),
}
SUBSYSTEM = {
    "description": _DESCRIPTION,
    "parameters": _key({"type": "object"}, "Each parameter's default, or null if it has none."),
    "inputs": _key(_TEXTS, "The input ports, which wires inside start from. By default, 'in'."),
    "outputs": _key(_TEXTS, "The output ports, which wires inside end at. By default, 'out'."),
    "blocks": _BLOCKS,
    "wires": _WIRES,
}
SCENARIO = {
    "$schema": {"type": "string"},
    "version": _key({"const": 1}, "The version of the format."),
    "description": _DESCRIPTION,
    "privacy": _key(_section(PRIVACY, "epsilon", "delta"), "The guarantee to keep for every agent."),
    "parameters": _key({"type": "object", "additionalProperties": _NUMBER}, "Numbers for expressions."),
    "uncertain": _key(
        {"type": "object", "additionalProperties": _section({"uniform": _PAIR, "normal": _PAIR})},
        "How parameters of the true agents may differ: {uniform: [low, high]} or {normal: [mean, sd]}.",
    ),
    "horizon": _key(_NUMBER, "The last step of a finite-horizon problem. Without it, steady state."),
    "sample_time": _key(_NUMBER, "The length of a step, in the time unit. By default, 1."),
    "time_unit": _key({"type": "string"}, "A label for time in plots, such as 's' or 'min'."),
    "include": _key(_TEXTS, "Files whose subsystems to use."),
    "subsystems": _key(
        {"type": "object", "additionalProperties": _section(SUBSYSTEM, "wires")},
        "Block types made of blocks.",
    ),
    "blocks": _key(_BLOCKS, "Each block's name, to its type and parameters."),
    "wires": _key(_TEXTS, "Chains such as 'a -> b.port -> c', common to every topology."),
    "topologies": _key(
        {"type": "object", "additionalProperties": {"anyOf": [_WIRES, _section(TOPOLOGY)]}},
        "The architectures to compare: each one's name, to its further wires.",
    ),
    "run": _key(_section(RUN), "The Monte Carlo study."),
    "sweep": _key(
        {"type": "object", "additionalProperties": {"type": "array"}}, "Settings, to their values."
    ),
    "data": {"$ref": "#/$defs/data"},
    "layout": _key(
        {"type": "object", "additionalProperties": _POINT},
        "Each block's position [x, y] in the editor. It has no effect on results.",
    ),
}


def json_schema(types: Mapping[str, type[Block]]) -> Schema:
    """The schema for editors. Types that it does not know, such as subsystems, may have any parameters."""
    from dpblocks.tabular.data_format import DataFormat

    data = DataFormat.model_json_schema()
    by_type = [
        {"if": {"properties": {"type": {"const": name}}}, "then": _block(block_type)}
        for name, block_type in types.items()
    ]
    names = {"anyOf": [{"enum": list(types)}, {"type": "string"}]}
    form = _section({name: {} for name in (*FORMS, "variable")}) | {"minProperties": 1, "maxProperties": 2}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "dpblocks scenario",
        **_section(SCENARIO, "blocks"),
        "$defs": {
            "block": {
                "type": "object",
                "properties": {"type": names},
                "required": ["type"],
                "allOf": by_type,
            },
            "matrix": {"anyOf": [{"type": ["number", "string", "array", "null"]}, form]},
            **data.pop("$defs"),
            "data": data,
        },
    }


def _block(block_type: type[Block]) -> Schema:
    kinds: dict[str, Schema] = {
        "number": _NUMBER,
        "integer": _NUMBER,
        "boolean": _FLAG,
        "text": {"type": "string"},
        "matrix": _MATRIX,
    }
    keys: Schema = {"type": {}}
    meanings = parameter_meanings(block_type)
    for name, kind in parameter_kinds(block_type).items():
        is_loose = kind == "matrix" and name[0].islower()  # such as Select's channels, which may be a range
        keys[name] = _key({} if is_loose else kinds.get(kind, {}), meanings.get(name, ""))
        if isinstance(default := parameter_defaults(block_type).get(name), int | float | str):
            keys[name] = keys[name] | {"default": default}
    if {"agents", "rho"} <= keys.keys():
        group = _section({key: keys.get(key, {}) for key in GROUP_KEYS})
        keys["agents"] = {"anyOf": [{"type": "array", "items": group}, _section({"file": {}}, "file")]}
    return _key(_section(keys, *required_parameters(block_type)), summary(description(block_type)))
