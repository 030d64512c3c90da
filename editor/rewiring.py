"""Adding and removing single wires in a scenario's chains, with the other chains left as they are written."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

from dpblocks.base.errors import InputError, KeyPath
from dpblocks.blocks.block import Block
from dpblocks.editor import yaml_text
from dpblocks.editor.draft import Draft
from dpblocks.graphs.topology.chains import parse_chain
from dpblocks.graphs.topology.ports import Wire, signal_name

SHARED: KeyPath = ("wires",)


def connect(draft: Draft, topology: str, wire: Wire, everywhere: bool) -> Draft:
    """The draft with this wire in place of any that drove its input, in one topology or in all."""
    parse_chain(f"{wire.source} -> {wire.target}", draft.blocks(topology))  # both ports must exist
    chains = draft.chains(topology)
    if not draft.topologies[1:]:  # either list will do, so the wire joins its neighbours
        near = [one for one in chains if any(wire.target == old.target for old in one.wires)]
        near += [one for one in chains if any(wire.target.block == old.source.block for old in one.wires)]
        everywhere = near[0].is_shared if near else True
    for chain in chains:
        if wire in chain.wires and (chain.is_shared or not everywhere):
            return draft
        is_alone = [old.target for old in chain.wires] == [wire.target]
        if (
            is_alone
            and chain.is_shared == everywhere
            and (text := chain_text([wire], draft.blocks(topology)))
        ):
            return draft.edited(yaml_text.put(draft.text, chain.path, text))  # on its line, with its comment
    draft = disconnect(draft, topology, lambda old: old.target == wire.target, everywhere)
    return _added(draft, topology, SHARED if everywhere else draft.own_wires(topology), wire)


def disconnect(draft: Draft, topology: str, is_meant: Callable[[Wire], bool], everywhere: bool) -> Draft:
    """The draft without some wires. If only one topology loses a shared wire, the others get it as their own."""
    shared = [
        wire for chain in draft.chains(topology) if chain.is_shared for wire in chain.wires if is_meant(wire)
    ]
    for name in draft.topologies if everywhere else [topology]:
        draft = _cut(draft, name, is_meant)
    for name in [] if everywhere else [other for other in draft.topologies if other != topology]:
        for wire in shared:
            draft = _added(draft, name, draft.own_wires(name), wire)
    return draft


def chain_text(wires: Sequence[Wire], blocks: Mapping[str, Block]) -> str | None:
    """The shortest chain that reads as these wires, if there is one."""
    links = [signal_name(wires[0].source, blocks)]
    for wire, onward in zip(wires, [*wires[1:], None], strict=True):
        way_in = wire.target.block if wire.target.name == "in" else str(wire.target)
        links.append(signal_name(onward.source, blocks) if onward and way_in == wire.target.block else way_in)
    try:
        return text if parse_chain(text := " -> ".join(links), blocks) == list(wires) else None
    except InputError:
        return None


def _cut(draft: Draft, topology: str, is_meant: Callable[[Wire], bool]) -> Draft:
    """Break a topology's chains into the pieces between the wires that go."""
    text, emptied = draft.text, []
    for chain in [chain for chain in draft.chains(topology) if any(map(is_meant, chain.wires))]:
        pieces = [list(wires) for goes, wires in groupby(chain.wires, is_meant) if not goes]
        texts = [str(chain_text(piece, draft.blocks(topology))) for piece in pieces]
        if not isinstance(chain.path[-1], int):
            text = yaml_text.put(text, chain.path, texts)
        elif not texts:
            emptied.append(chain.path)
        else:
            text = yaml_text.put(text, chain.path, texts[0])
            for rest in texts[1:]:
                text = _appended(text, chain.path[:-1], rest)
    return draft.edited(yaml_text.remove(text, *emptied, leaves_null=True))


def _added(draft: Draft, topology: str, holder: KeyPath, wire: Wire) -> Draft:
    """A wire joins the chains of its list that end at its source or start at its target, as one would write it."""
    blocks = draft.blocks(topology)
    chains = [chain for chain in draft.chains(topology) if chain.path[:-1] == holder and chain.wires]
    before = next((one for one in chains if chain_text([*one.wires, wire], blocks)), None)
    wires = [*before.wires, wire] if before else [wire]
    after = next(
        (one for one in chains if one is not before and chain_text([*wires, *one.wires], blocks)), None
    )
    joined = chain_text([*wires, *after.wires] if after else wires, blocks)
    if joined is None:
        raise InputError(f"cannot wire {wire.source} to {wire.target} in '{topology}'")
    if (kept := before or after) is None:
        return draft.edited(_appended(draft.text, holder, joined))
    text = yaml_text.put(draft.text, kept.path, joined)
    return draft.edited(yaml_text.remove(text, after.path) if before and after else text)


def _appended(text: str, holder: KeyPath, chain: str) -> str:
    if (chains := yaml_text.value(text, holder)) is None and holder[
        1:
    ]:  # as a list of lines that was emptied
        return yaml_text.put(text, holder, [chain], f"- {yaml_text.spelt(chain)}")
    return yaml_text.put(
        text, (*holder, len(chains) if isinstance(chains, list) else int(bool(chains))), chain
    )
