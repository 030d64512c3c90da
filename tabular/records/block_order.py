"""Ties a table's columns or codes to the Agent blocks, so that no agent is given another's rho and noise."""

from collections.abc import Mapping, Sequence

from dpblocks.base.errors import InputError, Place, quote, suggest
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.cells import loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.agent_codes import model_names
from dpblocks.theory.population import Population


def joined_roster(rosters: Mapping[str, Roster]) -> Roster:
    """The agents of all the blocks, end to end."""
    return Roster(
        Population(tuple(group for one in rosters.values() for group in one.population.groups)),
        tuple(count for one in rosters.values() for count in one.counts),
        tuple(name for one in rosters.values() for name in one.names),
    )


def in_model_order(data: DataFormat, rosters: Mapping[str, Roster], place: Place | None) -> DataFormat:
    """With `columns` or `agents` as one list in the order of the blocks, if it has a list for each block."""
    key = "columns" if data.columns else "agents"
    if not isinstance(by_block := getattr(data, key), dict):
        return data
    for block, roster in rosters.items():
        if block not in by_block:
            unknown = next((name for name in by_block if name not in rosters), None)
            cure = f"It lists {quote(unknown)}. {suggest(unknown, rosters)}" if unknown else "Add its list."
            raise InputError(
                f"'data: {key}' has no list for the block {quote(block)}", cure=cure, place=place
            )
        if len(by_block[block]) != (count := _size(roster, key)):
            cause = f"'data: {key}' lists {len(by_block[block]):,} for {quote(block)}, which needs {count:,}"
            raise InputError(cause, place=place)
    # A list may be for a block that only another topology has. Its rows are then not this topology's.
    others = tuple(code for block in by_block if block not in rosters for code in by_block[block])
    changes: dict[str, object] = {key: tuple(entry for block in rosters for entry in by_block[block])}
    if data.agent and others:
        changes["exclude"] = {**data.exclude, data.agent: (*data.exclude.get(data.agent, ()), *others)}
    return data.model_copy(update=changes)


def check_flat_order(
    entries: Sequence[str], key: str, rosters: Mapping[str, Roster], place: Place | None
) -> list[str]:
    """Refuses a single list that gives an agent's name to another agent. Returns a note that shows the order."""
    owners = {loose(name): block for block, one in rosters.items() for name in model_names(one) or ()}
    blocks = {loose(block): block for block in rosters}
    first, shown = 0, []
    for block, roster in rosters.items():
        own, names = entries[first : first + _size(roster, key)], [*map(loose, model_names(roster) or ())]
        known = set(names)
        is_one_each = key == "columns" and len(own) == len(names) == len(known)
        for position, (entry, name) in enumerate(zip(own, map(loose, own), strict=True)):
            owner = owners.get(name) or blocks.get(name.rstrip("0123456789"), block)  # as in homes_1
            if owner != block and name not in known and not name.startswith(loose(block)):
                raise InputError(
                    f"{quote(entry)} would go to the block {quote(block)}, but its name points to {quote(owner)}",
                    detail=f"A single list follows the order {', '.join(rosters)}.",
                    cure=f"Give a list for each block: '{key}: {{{': [...], '.join(rosters)}: [...]}}'.",
                    place=place,
                )
            if is_one_each and name in known and name != names[position]:
                cause = f"the column {quote(entry)} would go to {roster.label(position)}"
                cure = "List the columns in the order of the agents."
                raise InputError(f"{cause}, but another agent has that name", cure=cure, place=place)
        shown.append(f"{quote(block)} gets {quote(own[0])}" + f" to {quote(own[-1])}" * (len(own) > 1))
        first += len(own)
    return [f"The {key} go to the blocks in this order: {'; '.join(shown)}."] if len(rosters) > 1 else []


def _size(roster: Roster, key: str) -> int:
    sizes = roster.population.measurements
    return int(sizes.sum()) if key == "columns" else len(sizes)
