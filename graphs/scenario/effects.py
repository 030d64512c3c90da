"""Refuses a setting or a sweep that has no effect on any of the topologies in use.

Ignoring it would be dangerous: a user who sets `privacy.epsilon=0.1` believes that it holds.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dpblocks.base.errors import InputError, KeyPath, quote
from dpblocks.blocks.library import LIBRARY
from dpblocks.graphs.scenario.overrides import path_of
from dpblocks.graphs.topology.chains import mentioned
from dpblocks.graphs.topology.diagram import Diagram

_NAME = re.compile(r"[^\W\d]\w*")


def require_effect(
    keys: Iterable[str], what: str, tree: Mapping[str, Any], diagrams: Mapping[str, Diagram]
) -> None:
    """`tree` is a document that has no mistakes, and `diagrams` are those of its topologies that are in use."""
    for key in keys:
        try:
            path = path_of(key, tree)
        except InputError:  # a later setting has replaced what held it
            continue
        if reason := _Usage(tree, diagrams).why_not(path):
            raise InputError(f"the {what} {quote(key)} has no effect: {reason[0]}", cure=reason[1])


class _Usage:
    """The parts of a document that some topologies use. `why_not` gives a cause and a cure, or None."""

    def __init__(self, tree: Mapping[str, Any], diagrams: Mapping[str, Diagram]) -> None:
        self.tree, self.diagrams = tree, diagrams
        written = tree.get("topologies") or {}
        self.own: dict[str, Mapping[str, Any]] = {
            name: written[name] if isinstance(written.get(name), Mapping) else {} for name in diagrams
        }
        self.blocks: dict[KeyPath, Mapping[str, Any]] = {}
        for name, diagram in diagrams.items():
            own = self.own[name].get("blocks") or {}
            for block in {block for chain in diagram.wires for block in mentioned(chain, diagram.blocks)}:
                home: KeyPath = ("topologies", name, "blocks") if block in own else ("blocks",)
                self.blocks[*home, block] = (own if block in own else tree["blocks"])[block]
        self.subsystems: dict[str, Mapping[str, Any]] = {}
        pending = list(self.blocks.values())
        while pending:
            kind = pending.pop()["type"]
            if kind in (tree.get("subsystems") or {}) and kind not in self.subsystems:
                self.subsystems[kind] = tree["subsystems"][kind]
                inner = self.subsystems[kind].get("blocks") or {}
                self.blocks |= {("subsystems", kind, "blocks", name): block for name, block in inner.items()}
                pending += inner.values()

    def why_not(self, path: KeyPath) -> tuple[str, str] | None:
        listed = ", ".join(map(quote, list(self.diagrams)[:5]))
        match path:
            case ("parameters", str(name)) if not self.is_referred_to(name):
                return f"nothing in {listed} uses this parameter", "Remove it, or use it in an expression."
            case ("privacy", key) if all(
                (own.get("privacy") or {}).get(key) is not None for own in self.own.values()
            ):
                first = next(iter(self.own))
                return f"it is replaced in {listed}", f"Set 'topologies.{first}.privacy.{key}'."
            case ("topologies", name, *_) if name not in self.diagrams:
                return f"the topology {quote(name)} is not in use", "Remove it."
            case ("subsystems", name, *_) if name not in self.subsystems:
                return f"no block in {listed} is a {quote(name)}", "Remove it."
            case ("subsystems", name, "parameters", key, *_):
                instances = [block for block in self.blocks.values() if block["type"] == name]
                if all(block.get(str(key)) is not None for block in instances):
                    return f"each {quote(name)} has its own {quote(key)}", "Set it on the block."
            case ("blocks", name, *rest) if ("blocks", name) not in self.blocks:
                if holder := next(
                    (one for one in self.own if ("topologies", one, "blocks", name) in self.blocks), None
                ):
                    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in (name, *rest))
                    return (
                        f"{quote(holder)} has its own {quote(name)}",
                        f"Set 'topologies.{holder}.blocks.{key}'.",
                    )
                return f"the block {quote(name)} is not wired in {listed}", "Remove it."
        for home, block in self.blocks.items():
            if path[: len(home)] == home and path[len(home) :] and _is_replaced(block, str(path[len(home)])):
                key = path[len(home)]
                return (
                    f"each group under 'agents' has its own {quote(key)}",
                    f"Set '{home[-1]}.agents.1.{key}', ...",
                )
        return None

    def is_referred_to(self, parameter: str) -> bool:
        """Whether an expression that is in use names this parameter, directly or through others."""
        if any(block["type"] not in (*LIBRARY, *self.subsystems) for block in self.blocks.values()):
            return True  # a user's block may read any parameter
        budgets = [
            {**(self.tree.get("privacy") or {}), **{k: v for k, v in (own.get("privacy") or {}).items() if v}}
            for own in self.own.values()
        ]
        values = [
            value
            for block in self.blocks.values()
            for key, value in block.items()
            if not _is_replaced(block, key)
        ]
        values += [self.tree.get(key) for key in ("horizon", "sample_time", "run", "sweep", "uncertain")]
        values += [
            (self.tree.get("data") or {}).get("limits"),
            *(one.get("parameters") for one in self.subsystems.values()),
        ]
        parameters, found = self.tree["parameters"], set[str]()
        pending = set(_names([budgets, values]))
        while pending:
            found.add(name := pending.pop())
            pending |= set(_names(parameters.get(name))) - found
        return parameter in found


def _is_replaced(block: Mapping[str, Any], key: str) -> bool:
    """Whether an Agent block's value is a default that every one of its groups replaces."""
    groups = block.get("agents")
    return isinstance(groups, list | tuple) and all(
        isinstance(group, Mapping) and group.get(key) is not None for group in groups
    )


def _names(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from _NAME.findall(value)
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from _names(entry)
