"""What follows from a draft: each wire's width and status, the guarantee, the predicted metric, and the mistakes.

Each topology is assessed alone, so that one that is half built leaves the others their figures.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import networkx as nx

from dpblocks.analysis.results.findings import promise
from dpblocks.base.errors import DpblocksError, InputError, KeyPath, PrivacyError
from dpblocks.base.metrics import METRICS
from dpblocks.design.solve import Options
from dpblocks.editor.draft import Draft
from dpblocks.editor.wording import guarantee_words, margin_words
from dpblocks.graphs.compile import plan_json
from dpblocks.graphs.compile.compiler import compile_diagram
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.preview import sketch
from dpblocks.graphs.program.stability import controls
from dpblocks.graphs.topology.diagram import Diagram

MOST_REMEMBERED = 200
# By the fingerprint of each topology, so that an edit costs only those that it changes.
_designed: dict[str, dict[str, Any]] = {}


def assess(draft: Draft, first: str, solving: Callable[[str], Options]) -> Iterator[dict[str, Any]]:
    """Messages for the page, the quick ones first. A later one about a topology replaces an earlier one."""
    waiting: list[tuple[str, str, Diagram]] = []
    for name in sorted(draft.topologies, key=lambda name: name != first):
        tree = draft.alone(name)
        key = draft.fingerprint(tree)
        if key in _designed:
            yield _designed[key]
            continue
        try:
            if not draft.chains(name):
                raise InputError("nothing is wired", cure="Drag from an output to an input.")
            diagram = draft.scenario(tree).topologies[name]
            preview = sketch(diagram, quick=False)
        except DpblocksError as error:
            yield _refused(draft, name, error, _sound_part(draft, name, error))
            continue
        if preview.refusal:
            yield _refused(draft, name, preview.refusal, _signals(diagram, preview.structure))
        else:
            yield {"topology": name, "state": "designing", "signals": _signals(diagram, preview.structure)}
            waiting.append((name, key, diagram))
    loops: list[tuple[dict[str, Any], Plan]] = []
    for name, key, diagram in waiting:
        try:
            plan = compile_diagram(diagram, solving(name)).finished()
            message = _design(name, diagram, plan)
        except DpblocksError as error:
            yield _refused(draft, name, error, _sound_part(draft, name, error))
            continue
        if len(_designed) >= MOST_REMEMBERED:
            del _designed[next(iter(_designed))]
        yield _designed.setdefault(key, message)
        if controls(plan.folded):
            loops.append((message, plan))
    try:
        draft.check()
        yield {"file": []}
    except DpblocksError as error:
        yield {"file": problems(draft, first, error)}
    for message, plan in loops:
        message["words"] |= margin_words(plan)
        yield message


def problems(draft: Draft, topology: str, raised: DpblocksError) -> list[dict[str, Any]]:
    """Each mistake with its cure, and the blocks and wires to mark."""
    paths: dict[int, list[KeyPath]] = {}
    for path, place in draft.document.places.items():
        paths.setdefault(id(place), []).append(path)
    blocks, chains = draft.block_paths(topology), draft.chains(topology)
    wires = [wire for chain in chains for wire in chain.wires]
    found = []
    for error in raised.each():
        at = paths.get(id(error.place), [])
        named = [name for name, own in blocks.items() if any(path[: len(own)] == own for path in at)]
        links = set(pairwise(block.partition(".")[0] for block, _ in error.path))
        marked = [wire for wire in wires if (wire.source.block, wire.target.block) in links]
        if error.block:
            named = [error.block.partition(".")[0]]
        elif not named and not marked:
            marked = [wire for chain in chains if chain.path in at for wire in chain.wires]
        found.append(
            {
                "cause": error.cause,
                "cure": error.cure,
                "detail": error.detail,
                "line": error.place.line if error.place else None,
                "is_leak": isinstance(error, PrivacyError),
                "blocks": named,
                "wires": [wire.target for wire in marked],
                "path": at[0] if at else None,
            }
        )
    return found


def _design(name: str, diagram: Diagram, plan: Plan) -> dict[str, Any]:
    structure = plan_json.structure(plan)
    return {
        "topology": name,
        "state": "designed",
        "signals": _signals(diagram, structure),
        "agents": {block["name"]: block["agents"] for block in structure["blocks"] if "agents" in block},
        "guarantee": (guarantee := plan_json.guarantee_facts(plan)),
        "promise": promise(guarantee),
        "words": guarantee_words(plan),
        "label": METRICS[plan.metric].label if plan.metric else None,
        **plan_json.design_facts(plan),
    }


def _refused(draft: Draft, name: str, error: DpblocksError, signals: dict[str, Any]) -> dict[str, Any]:
    state = "leaks" if isinstance(error, PrivacyError) else "unfinished"
    return {"topology": name, "state": state, "signals": signals, "problems": problems(draft, name, error)}


def _signals(diagram: Diagram, structure: dict[str, Any]) -> dict[str, Any]:
    """Each output's width and status, by its full name. Those of a subsystem are its inner blocks'."""
    facts = {(one["block"], one["port"]): (one["width"], one["status"]) for one in structure["signals"]}
    return {name: facts[port] for name, port in diagram.wiring.signals.items() if port in facts}


def _sound_part(draft: Draft, topology: str, error: DpblocksError) -> dict[str, Any]:
    """The widths of the wires that no mistake is upstream of. No guarantee covers them, so they are private."""
    wires = [wire for chain in draft.chains(topology) for wire in chain.wires]
    graph = nx.DiGraph((source.block, target.block) for source, target in wires)
    at_fault = {name for one in problems(draft, topology, error) for name in one["blocks"] if name in graph}
    lost = at_fault.union(*(nx.descendants(graph, name) for name in at_fault))
    chains = [f"{source} -> {target}" for source, target in wires if target.block not in lost]
    if at_fault and chains:
        with suppress(DpblocksError):
            diagram = draft.scenario(draft.alone(topology, chains)).topologies[topology]
            return _signals(diagram, sketch(diagram, quick=False).structure)
    return {}
