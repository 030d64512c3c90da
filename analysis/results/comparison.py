"""Two logs against each other: what differs in their scenarios, and in their results beyond a tolerance."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dpblocks.analysis.results.reader import LogFile, Result, blocks, setting_text
from dpblocks.base.errors import InputError, suggest
from dpblocks.graphs.scenario.overrides import path_of
from dpblocks.graphs.scenario.yaml_document import parse
from dpblocks.runner.log.format import DESIGN, DRAWS, METRICS, SIGNALS
from dpblocks.theory.arrays import Array, Mask

RTOL, ATOL = 1e-9, 1e-12
_AXES = {SIGNALS: ("run", "step", "channel"), METRICS: ("run",), DESIGN: ("channel",), DRAWS: ("draw",)}


class SettingChange(NamedTuple):
    """A setting in each scenario, or None where it is not given."""

    key: str
    first: Any
    second: Any


class Mismatch(NamedTuple):
    topology: str
    item: str
    detail: str
    largest: float | None = None


@dataclass
class Comparison:
    """What differs between two logs. Only results decide whether they are the `same`; the rest may say why not."""

    scenario: list[SettingChange]
    versions: list[SettingChange]
    differences: list[Mismatch] = field(default_factory=list)
    compared: int = 0

    @property
    def same(self) -> bool:
        return not self.differences

    def __bool__(self) -> bool:
        return self.same


@dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise InputError(f"{name} must be a finite number, 0 or more; found {value!r}")

    def exceeded(self, first: Array, second: Array) -> Mask:
        """NaN matches only NaN, and an infinity only itself."""
        with np.errstate(all="ignore"):
            gap = np.abs(first - second)
            is_close = gap <= self.atol + self.rtol * np.maximum(np.abs(first), np.abs(second))
        is_same = (first == second) | (np.isnan(first) & np.isnan(second))
        beyond: Mask = ~(is_same | (is_close & np.isfinite(gap)))
        return beyond


def compare(
    first: LogFile, second: LogFile, topologies: Sequence[str] | None, tolerance: Tolerance
) -> Comparison:
    known = [*first.topologies, *second.topologies]
    for name in topologies or ():
        if name not in known:
            raise InputError(f"neither log holds a topology {name!r}", cure=suggest(name, known))
    found = Comparison(
        _changes(_scenario(first), _scenario(second)), _changes(first.versions, second.versions)
    )
    ours, theirs = (_by_place(study, topologies or known) for study in (first, second))
    for place, result in (ours | theirs).items():
        if place in ours and place in theirs:
            _compare_results(ours[place], theirs[place], tolerance, found)
        else:
            found.differences.append(Mismatch(result.label, "everything", _only_in(place in ours)))
    return found


def _by_place(study: LogFile, topologies: Sequence[str]) -> dict[tuple[str, str, int], Result]:
    """Points are matched by their settings, in whatever order they were swept."""
    found: dict[tuple[str, str, int], Result] = {}
    for result in study.results:
        if result.name in topologies:
            settings = str(sorted((key, setting_text(value)) for key, value in result.settings.items()))
            repeat = next(
                count for count in range(len(found) + 1) if (result.name, settings, count) not in found
            )
            found[result.name, settings, repeat] = result
    return found


def _compare_results(first: Result, second: Result, tolerance: Tolerance, found: Comparison) -> None:
    held, others = _arrays(first), _arrays(second)
    for array in dict.fromkeys([*held, *others]):
        if array not in held or array not in others:
            found.differences.append(Mismatch(first.label, array, _only_in(array in held)))
            continue
        found.compared += 1
        if difference := _compare_arrays(first, second, array, tolerance):
            found.differences.append(Mismatch(first.label, array, *difference))
    ours, theirs = ({"predicted": one.predicted, **one.guarantee} for one in (first, second))
    for key in ours:
        is_number = key not in ("private", "adjacency")
        values = [np.array(own[key] if is_number else None, dtype=np.float64) for own in (ours, theirs)]
        if tolerance.exceeded(*values) if is_number else ours[key] != theirs[key]:
            detail = " against ".join(setting_text(own[key]) for own in (ours, theirs))
            gap = None if np.isnan(values).any() else float(abs(values[0] - values[1]))
            found.differences.append(Mismatch(first.label, key, detail, gap))


def _arrays(result: Result) -> list[str]:
    named = [f"{folder}/{name}" for folder in (METRICS, SIGNALS) for name in result.members(folder)]
    return named + [name for name in (f"{DESIGN}/sigma", f"{DRAWS}/metric") if result.has(name)]


def _compare_arrays(
    first: Result, second: Result, array: str, tolerance: Tolerance
) -> tuple[str, float | None] | None:
    shape, axes = first.shape(array), _AXES[array.partition("/")[0]]
    if shape != second.shape(array):
        return f"shape {shape} against {second.shape(array)}", None
    numbers = [
        first.axis(array, place) if axis != "channel" else range(shape[place])
        for place, axis in enumerate(axes)
    ]
    if array.startswith(SIGNALS) and numbers[:2] != [second.axis(array, 0), second.axis(array, 1)]:
        return "logged at different runs or steps", None
    count, largest, where = 0, 0.0, ""
    for part in blocks(shape):
        ours, theirs = first.read(array, part), second.read(array, part)
        if np.array_equal(ours, theirs) or not (exceeded := tolerance.exceeded(ours, theirs)).any():
            continue
        if not count:
            index = np.unravel_index(exceeded.argmax(), exceeded.shape)
            places = (own[cut.start + int(at)] for own, cut, at in zip(numbers, part, index, strict=True))
            where = ", ".join(f"{axis} {place}" for axis, place in zip(axes, places, strict=True))
        count += int(exceeded.sum())
        with np.errstate(all="ignore"):
            gaps = np.abs(ours[exceeded] - theirs[exceeded])
        largest = max(largest, float(np.where(np.isnan(gaps), np.inf, gaps).max()))
    if count == math.prod(shape) > 0:
        return f"all {count:,} values", largest
    return (f"{count:,} of {math.prod(shape):,}, from {where}", largest) if count else None


def _only_in(is_first: bool) -> str:
    return f"only in the {'first' if is_first else 'second'} log"


def _scenario(study: LogFile) -> dict[str, Any]:
    """Each setting that was in force, by its dotted key; and a digest of each file. Nothing is evaluated."""
    tree: Any = {"text": _digest(study.text.encode())} if study.text else {}
    with suppress(InputError):
        tree = parse(study.text, str(study.path)).tree
    tree = tree if isinstance(tree, Mapping) else {}
    flat = dict(_flattened("", {**tree, "sweep": study.sweep, "layout": {}}))
    for key, value in study.settings.items():
        with suppress(InputError):
            key = ".".join(str(step + 1) if isinstance(step, int) else step for step in path_of(key, tree))
        flat = {own: old for own, old in flat.items() if not own.startswith(f"{key}.")}
        flat |= _flattened(key, value)
    for key in ("runs", "steps", "burn_in", "seed"):
        if len(values := {getattr(result, key) for result in study.results}) == 1:
            flat[f"run.{key}"] = values.pop()
    return flat | {f"file {name}": _digest(raw) for name, raw in study.attachments()}


def _flattened(key: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, list | tuple) and any(isinstance(entry, Mapping) for entry in node):
        node = dict(enumerate(node, start=1))
    if isinstance(node, Mapping):
        for name, entry in node.items():
            yield from _flattened(f"{key}.{name}" if key else str(name), entry)
    else:
        yield key, node


def _changes(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[SettingChange]:
    keys = dict.fromkeys([*first, *second])
    return [
        SettingChange(key, first.get(key), second.get(key))
        for key in keys
        if first.get(key) != second.get(key)
    ]


def _digest(raw: bytes) -> str:
    return f"sha256 {hashlib.sha256(raw).hexdigest()[:12]}"
