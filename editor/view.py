"""A draft as the page shows it: each topology's blocks and wires, and the values for the panels."""

from collections.abc import Mapping
from typing import Any

from dpblocks.analysis.diagrams.model import STROKES, node_of
from dpblocks.analysis.diagrams.shapes import bounds_of
from dpblocks.analysis.diagrams.svg_png import element
from dpblocks.analysis.diagrams.symbols import symbol_of
from dpblocks.base.errors import KeyPath
from dpblocks.blocks.block import Block
from dpblocks.blocks.library import LIBRARY
from dpblocks.blocks.library.agent import Agent
from dpblocks.editor import yaml_text
from dpblocks.editor.arrangement import arranged
from dpblocks.editor.draft import Draft
from dpblocks.graphs.compile.plan_json import symbol_facts
from dpblocks.graphs.scenario import schema
from dpblocks.graphs.scenario.catalogue import block_facts, type_facts
from dpblocks.graphs.topology.ports import Port, signal_name
from dpblocks.graphs.topology.subsystem import Subsystem
from dpblocks.tabular.data_format import DataFormat

_PLUGINS = "Plugins"
# The palette's heading for each module of the library.
_FAMILIES = {
    **dict.fromkeys(("agent", "aggregator", "privacy", "publish"), "Privacy"),
    **dict.fromkeys(("kalman", "adaptive", "lqg", "pid", "score"), "Estimate, control"),
    **dict.fromkeys(("static", "dynamics", "nonlinear"), "Signals"),
    "sources": "Sources",
}
# More words by which the palette's search finds a block.
_KEYWORDS = {
    **dict.fromkeys(("LQRGain", "PID"), "controller regulator feedback"),
    **dict.fromkeys(("KalmanFilter", "ExtendedKalmanFilter", "AdaptiveFilter"), "estimator observer"),
    "Agent": "plant model",
    "GaussianMechanism": "differential privacy",
    "Saturation": "limit clip",
}
# What a new block is called, in the order of the palette.
_NAMES = {
    "Agent": "plant",
    "Aggregator": "mix",
    "GaussianMechanism": "noise",
    "KalmanFilter": "filter",
    "ExtendedKalmanFilter": "filter",
    "AdaptiveFilter": "filter",
    "Readout": "total",
    "LQRGain": "lqr",
    "Publish": "out",
}
_FORMS: dict[str, tuple[KeyPath, Mapping[str, Any]]] = {
    "Privacy budget": (("privacy",), schema.PRIVACY),
    "Run": (("run",), schema.RUN),
    "Scenario": (
        (),
        {
            key: schema.SCENARIO[key]
            for key in ("description", "horizon", "sample_time", "time_unit", "uncertain", "sweep")
        },
    ),
    "Table of data": (("data",), DataFormat.model_json_schema()["properties"]),
}


def palette(draft: Draft) -> dict[str, Any]:
    """What does not change while the editor runs: the block types, and the look of each status."""
    strokes = {status: stroke._asdict() for status, stroke in STROKES.items()}
    facts, families = block_facts(draft.plugins), {name: _family(name) for name in LIBRARY}
    order = [*dict.fromkeys(_FAMILIES.values()), _PLUGINS]
    types = {
        name: facts[name]
        | {"family": families.get(name, _PLUGINS), "name": _NAMES.get(name, name.lower())}
        | {"keywords": _KEYWORDS.get(name, "")}
        for name in sorted(facts, key=lambda name: (order.index(families.get(name, _PLUGINS)), _rank(name)))
    }
    return {"types": types, "strokes": strokes}


def _family(kind: str) -> str:
    return _FAMILIES.get(LIBRARY[kind].__module__.rpartition(".")[2], _FAMILIES["static"])


def _rank(kind: str) -> int:
    return list(_NAMES).index(kind) if kind in _NAMES else len(_NAMES)


def view(draft: Draft, arrange: bool = False) -> dict[str, Any]:
    """All that the page shows. With `arrange`, blocks that the file does not place get a drawing's positions."""
    topologies = [_topology(draft, name) for name in draft.topologies]
    stored = {name: at for name, at in draft.section("layout").items() if _is_point(at)}
    forms = [
        {"title": title, "fields": [_field(draft, (*path, key), about) for key, about in keys.items()]}
        for title, (path, keys) in _FORMS.items()
    ]
    numbers = [_field(draft, ("parameters", name), {}) for name in draft.section("parameters")]
    subsystems = {name: one for name, one in draft.reader.types.items() if isinstance(one, Subsystem)}
    return {
        "fingerprint": draft.fingerprint(),
        "topologies": topologies,
        "stored": stored,
        "arranged": arranged(topologies) if arrange else {},
        "forms": forms,
        "parameters": numbers,
        "subsystems": {name: type_facts(one) for name, one in subsystems.items()},
    }


def symbols(draft: Draft, topology: str) -> dict[str, dict[str, Any]]:
    blocks = draft.blocks(topology)
    return {name: _block(draft, path, blocks[name]) for name, path in draft.block_paths(topology).items()}


def _topology(draft: Draft, name: str) -> dict[str, Any]:
    blocks, wired = draft.blocks(name), draft.wired(name)
    path = ("topologies", name)
    return {
        "name": name,
        "private": draft.section(*path).get("private") is not False,
        "fields": [_field(draft, (*path, key), schema.TOPOLOGY[key]) for key in ("private", "privacy")],
        "blocks": [block | {"idle": key not in wired} for key, block in symbols(draft, name).items()],
        "wires": [
            {
                "source": source,
                "target": target,
                "shared": chain.is_shared,
                "signal": signal_name(source, blocks),
            }
            for chain in draft.chains(name)
            for source, target in chain.wires
        ],
    }


def _block(draft: Draft, path: KeyPath, block: Block) -> dict[str, Any]:
    """A block as `plan_json.structure` would give it, with its symbol and its parameters as they are written."""
    name, kind = str(path[-1]), str(draft.section(*path).get("type", "")) or "?"
    outline = {"name": name, "type": kind, "inputs": list(block.inputs), "outputs": list(block.outputs)}
    outline |= symbol_facts(block, draft.parameters)
    ports = {Port(name, port) for port in (*block.inputs, *block.outputs)}
    block_type = draft.reader.types.get(kind)
    is_population = isinstance(block_type, type) and issubclass(block_type, Agent)
    status = "population" if is_population else "published" if kind == "Publish" else None
    symbol = symbol_of(node_of(outline, ports, status), block.inputs, block.outputs, set())
    return outline | {
        "path": path,
        "is_population": is_population,
        "optional": list(block.optional_inputs),
        "usual": block.default_output or next(iter(block.outputs), None),
        "svg": "".join(map(element, symbol.marks)),
        "body": symbol.marks[0].bounds,
        "bounds": bounds_of(symbol.marks),
        "leads": symbol.leads,
        "written": yaml_text.source(draft.text, path),
        "values": {
            key: yaml_text.source(draft.text, (*path, key)) for key in draft.section(*path) if key != "type"
        },
    }


def _field(draft: Draft, path: KeyPath, about: Mapping[str, Any]) -> dict[str, Any]:
    is_text = about.get("type") == "string"
    own = yaml_text.value(draft.text, path)
    return {
        "path": path,
        "meaning": about.get("description", ""),
        "is_text": is_text,
        "choices": about.get("enum") or (["true", "false"] if about.get("type") == "boolean" else []),
        "value": str(own) if is_text and own is not None else yaml_text.source(draft.text, path),
    }


def _is_point(at: object) -> bool:
    return (
        isinstance(at, list)
        and len(at) == 2
        and all(type(one) in (int, float) and abs(one) < 1e7 for one in at)
    )
