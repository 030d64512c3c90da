"""Builds the diagrams and the settings that a scenario's document describes, and reports all its mistakes at once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dpblocks.base.errors import DpblocksError, InputError, KeyPath, PrivacyError, quote, raise_together
from dpblocks.blocks.block import Block
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.expressions import check_parameter_name, number, whole_number
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.graphs.compile.compiler import examine
from dpblocks.graphs.compile.leaks import refuse_leaks
from dpblocks.graphs.scenario import overrides, schema
from dpblocks.graphs.scenario.block_reader import BlockReader
from dpblocks.graphs.scenario.person_rho import require_person_covered, with_person_rho, with_rho
from dpblocks.graphs.scenario.plugins import BlockType
from dpblocks.graphs.scenario.run_settings import RunSettings, read_run_settings
from dpblocks.graphs.scenario.uncertain import Distribution, read_uncertain
from dpblocks.graphs.scenario.validation import MAX_ERRORS, Sections
from dpblocks.graphs.scenario.yaml_document import Document
from dpblocks.graphs.topology.chains import check_name
from dpblocks.graphs.topology.diagram import Diagram, check_horizon, check_sample_time, check_time_unit
from dpblocks.graphs.topology.wiring import blaming
from dpblocks.theory.gaussian_dp import Privacy

if TYPE_CHECKING:
    from dpblocks.tabular.data_format import DataFormat

MAX_PARAMETERS = 500
MAX_TOPOLOGIES = 200


@dataclass(frozen=True)
class Contents:
    description: str
    parameters: Mapping[str, float]
    topologies: Mapping[str, Diagram]
    run: RunSettings
    sweep: Mapping[str, tuple[Any, ...]]
    data: DataFormat | None
    uncertain: Mapping[str, Distribution]


def read_contents(
    document: Document, plugged: Mapping[str, BlockType], settings: Collection[str] = ()
) -> Contents:
    sections = Sections(document)
    top = sections.mapping(document.tree, (), schema.SCENARIO)
    parameters = read_parameters(sections, top.get("parameters"))
    horizon = None
    with sections.at("horizon"):
        horizon = check_horizon(whole_number(top["horizon"], parameters)) if "horizon" in top else None
    scope, unit = Scope(parameters, horizon), ""
    with sections.at("sample_time"):
        scope = replace(scope, sample_time=check_sample_time(number(top.get("sample_time", 1), parameters)))
    with sections.at("time_unit"):
        unit = check_time_unit(top.get("time_unit", ""))
    reader = BlockReader(sections, top.get("subsystems"), plugged)
    if sections.is_faulty("parameters") or sections.is_faulty("horizon"):  # every expression would fail too
        reader.blocks(top.get("blocks"), ("blocks",))
        raise_together(sections.errors)
    topologies = _topologies(reader, top, scope, unit)
    data = _data(sections, top["data"], parameters) if "data" in top else None
    if data and data.settles:
        topologies = {
            name: replace(one, privacy=one.privacy and replace(one.privacy, versions=2))
            for name, one in topologies.items()
        }
    if data and data.limits:
        topologies = {name: with_person_rho(diagram, data) for name, diagram in topologies.items()}
        sections.errors += mistakes(topologies, lambda diagram: require_person_covered(diagram, data))
    elif data is None and isinstance(top.get("data"), Mapping) and {"person", "limits"} & top["data"].keys():
        # The mistake is in the limits. A missing rho is not a second one.
        topologies = {name: with_rho(diagram, 1, 1) for name, diagram in topologies.items()}
    sections.errors += mistakes(topologies, lambda diagram: diagram.wiring)
    try:
        signals = {name for diagram in topologies.values() for name in diagram.wiring.signals} or None
    except InputError:
        signals = None
    contents = Contents(
        sections.text(top.get("description"), ("description",)),
        parameters,
        topologies,
        read_run_settings(sections, top.get("run"), parameters, horizon, signals, settings),
        _sweep(sections, top.get("sweep")),
        data,
        read_uncertain(sections, top.get("uncertain"), parameters),
    )
    _check_layout(sections, top.get("layout"))
    if sections.errors:
        refuse_leaks(topologies.values())
        further = [
            error for error in mistakes(topologies, _examine_what_can_be) if isinstance(error, InputError)
        ]
        raise_together([*sections.errors, *further][:MAX_ERRORS])
    return contents


def mistakes(topologies: Mapping[str, Diagram], check: Callable[[Diagram], object]) -> list[DpblocksError]:
    """What a check raises for the diagrams. A mistake that only some of them have says which."""
    found: dict[str, tuple[DpblocksError, dict[str, None]]] = {}
    for name, diagram in topologies.items():
        try:
            check(diagram)
        except (InputError, PrivacyError) as raised:
            for error in raised.each():
                found.setdefault(str(error), (error, {}))[1][name] = None
    for error, names in found.values():
        if len(names) < len(topologies) and isinstance(error, InputError):
            error.cause += f" (in {', '.join(names)})"
    return [error for error, _ in found.values()]


def _examine_what_can_be(diagram: Diagram) -> None:
    """If the wiring is at fault, the agents can still be checked."""
    errors = []
    try:
        examine(diagram)
    except InputError as error:
        errors.append(error)
    for name, block in diagram.blocks.items():
        try:
            if isinstance(block, Agent):
                with blaming(name, diagram.places):
                    block.resolved(diagram.parameters).roster(Scope(diagram.parameters, diagram.horizon))
        except InputError as error:
            errors.append(error)
    raise_together(errors)


def read_parameters(sections: Sections, value: Any) -> dict[str, float]:
    """Evaluates the parameters, in as many passes as it takes: they may use each other in any order."""
    written = sections.mapping(value, ("parameters",))
    if len(written) > MAX_PARAMETERS:
        sections.report(("parameters",), f"there are too many; the limit is {MAX_PARAMETERS}")
        return {}
    found: dict[str, float] = {}
    for _ in written:
        known = len(found)
        # A parameter hides a constant of its name, such as e, even before it has a value.
        unknown = dict.fromkeys(written, float("nan"))
        for name in [name for name in written if name not in found]:
            with suppress(InputError):
                found[name] = number(written[name], unknown | found)
        if len(found) == known:
            break
    for name in written:
        with sections.at("parameters", name):
            check_parameter_name(name)
            if name not in found:
                number(written[name], dict.fromkeys(written, 1.0) | found)
                raise InputError("depends on itself, or on a parameter that has no value")
    return found


def _privacy(sections: Sections, entries: Mapping[str, Any], path: KeyPath, scope: Scope) -> Privacy | None:
    usual: dict[str, Any] = {"epsilon": 1.0, "delta": 0.5}
    values: dict[str, Any] = {}
    for key in ("epsilon", "delta", "calibration"):
        if key in usual and key not in entries:
            sections.report(path, f"needs {key}")
        elif key in entries:
            with sections.at(*path, key):
                values[key] = number(entries[key], scope.parameters) if key in usual else entries[key]
    for key in values:
        with sections.at(*path):
            Privacy(**{**usual, key: values[key]})
    if not sections.is_faulty(*path):
        with sections.at(*path):
            return Privacy(**values)
    return None


def _topologies(reader: BlockReader, top: Mapping[str, Any], scope: Scope, unit: str) -> dict[str, Diagram]:
    sections, document = reader.sections, reader.sections.document
    if not top.get("blocks"):
        sections.report((), "there are no 'blocks'", "Start from 'dpblocks new'.")
        return {}
    blocks = reader.blocks(top["blocks"], ("blocks",))
    budget = sections.mapping(top.get("privacy"), ("privacy",), schema.PRIVACY)
    privacy = _privacy(sections, budget, ("privacy",), scope) if "privacy" in top else None
    common = sections.texts(top.get("wires"), ("wires",))
    written = sections.mapping(top.get("topologies"), ("topologies",)) or {"main": None}
    if len(written) > MAX_TOPOLOGIES:
        sections.report(("topologies",), f"there are too many; the limit is {MAX_TOPOLOGIES}")
        return {}
    diagrams, chains = {}, list(common)
    for name, value in written.items():
        path: KeyPath = ("topologies", name)
        with sections.at(*path):
            check_name(name, forbidden=("/",))
        is_long = isinstance(value, Mapping)
        entries = sections.mapping(value, path, schema.TOPOLOGY) if is_long else {"wires": value}
        wires_path = (*path, "wires") if is_long else path
        own_wires = sections.texts(entries.get("wires"), wires_path)
        chains += own_wires
        own_blocks: dict[str, Block] = reader.blocks(entries.get("blocks"), (*path, "blocks"))
        reader.report_unused(own_blocks, common + own_wires, (*path, "blocks"), "wire")
        changes = sections.mapping(entries.get("privacy"), (*path, "privacy"), schema.PRIVACY)
        if not isinstance(private := entries.get("private", True), bool):
            sections.report((*path, "private"), f"expected true or false, found {quote(private)}")
        replaced = {("blocks", own) for own in own_blocks}
        places = {key: place for key, place in document.places.items() if key[:2] not in replaced}
        places |= {key: place for key, place in document.below(*path).items() if key[:1] == ("blocks",)}
        for index in range(len(own_wires)):
            if place := document.place(*wires_path, index):
                places["wires", len(common) + index] = place
        diagrams[name] = Diagram(
            blocks | own_blocks,
            common + own_wires,
            _privacy(sections, budget | changes, (*path, "privacy"), scope) if changes else privacy,
            scope.horizon,
            scope.parameters,
            private is not False,
            places,
            scope.sample_time,
            unit,
        )
    if sections.is_faulty("wires") or sections.is_faulty("topologies"):  # some wires may be missing
        return {}
    reader.report_unused(blocks, chains, ("blocks",), "topology")
    return diagrams


def _check_layout(sections: Sections, value: Any) -> None:
    """The editor's positions. Those of blocks that no longer exist do no harm."""
    for name, point in sections.mapping(value, ("layout",)).items():
        if not (isinstance(point, list) and len(point) == 2 and all(type(x) in (int, float) for x in point)):
            sections.report(("layout", name), f"expected a position [x, y], found {quote(point)}")


def _sweep(sections: Sections, value: Any) -> dict[str, tuple[Any, ...]]:
    sweep = {}
    for key, values in sections.mapping(value, ("sweep",)).items():
        with sections.at("sweep", key):
            overrides.path_of(key, sections.document.tree)
            sweep[key] = overrides.read_values(key, values)
    with sections.at("sweep"):
        overrides.require_few_points(sweep)
    return sweep


def _data(sections: Sections, value: Any, parameters: Mapping[str, float]) -> DataFormat | None:
    from pydantic import ValidationError

    from dpblocks.tabular.data_format import DataFormat, Limits

    known = [field.alias or key for key, field in DataFormat.model_fields.items()]
    entries = sections.mapping(value, ("data",), known)
    if "limits" in entries:
        limits = entries["limits"] = sections.mapping(
            entries["limits"], ("data", "limits"), Limits.model_fields
        )
        for key, limit in limits.items():
            with sections.at("data", "limits", key):
                if key != "value":
                    limits[key] = whole_number(limit, parameters)
                elif isinstance(limit, list | tuple) and len(limit) == 2:
                    limits[key] = [number(end, parameters) for end in limit]
                else:
                    raise InputError(f"expected [low, high], found {quote(limit)}")
    if "active" in entries:
        services = sections.mapping(entries["active"], ("data", "active"))
        entries["active"] = {
            code: sections.mapping(dates, ("data", "active", code), ("from", "to"))
            for code, dates in services.items()
        }
    try:
        return None if sections.is_faulty("data") else DataFormat(**entries)
    except ValidationError as raised:
        # A value that fits neither form of its key has an error for each. One is enough.
        errors = {
            error["loc"][: 1 + (error["loc"][:1] == ("limits",))]: error for error in raised.errors()[::-1]
        }
        for keys, error in errors.items():
            cause = "is needed" if error["type"] == "missing" else error["msg"].removeprefix("Value error, ")
            sections.report(("data", *keys), cause[0].lower() + cause[1:])
        return None
