"""Matches the codes in a long table's `agent` column to the agents of the model, whatever the order of the rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, suggest
from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.cells import Cells, distinct, loose
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.codes import NONE, find_codes, require_all_digits
from dpblocks.theory.arrays import Indices
from dpblocks.theory.population import FIXED, VARYING, Population

NUMBER = re.compile(r"0*([0-9]+)")
MAX_NAMED = 5
LIST_THEM = "List each agent's code under 'data: agents', in the order of the model."


@dataclass(frozen=True)
class Assignment:
    """The codes in the order of the model, and each row's agent: -1 for a row that is dropped."""

    codes: tuple[str, ...]
    row_agents: Indices
    from_table: bool = False
    notes: tuple[str, ...] = ()


def model_names(roster: Roster) -> tuple[str, ...] | None:
    """Every agent's name, if all have one."""
    names: list[str] = []
    for name, count in zip(roster.names, roster.counts, strict=True):
        if name is None:
            return None
        if isinstance(name, tuple):
            names += name
        else:
            names += [name] if count == 1 else [f"{name} {rank + 1}" for rank in range(count)]
    return tuple(names)


def assign(cells: Cells, roster: Roster, stated: Sequence[str] | None, data: DataFormat) -> Assignment:
    """`cells` holds the codes and then the measurements. `stated` are the codes that are known already."""
    require_all_digits(codes := cells.only([0]))
    column = _CodeColumn(cells, *distinct(codes.texts))
    if "" in column.codes and data.unknown_agents == "refuse":
        cause = f"the cell in column {quote(cells.names[0])} is empty"
        cure = "Give every row its agent, or set 'unknown_agents: drop' under 'data'."
        raise InputError(cause, cure=cure, place=column.place(column.codes.index("")))
    if stated:
        return column.matched(tuple(stated), data)
    alike = _all_alike(roster.population)
    names = model_names(roster)
    if names and len(set(names)) == len(names):
        # Names that were given one by one are meant to be the codes; a group's name may be only a label.
        own = all(
            isinstance(name, tuple) or n == 1 for name, n in zip(roster.names, roster.counts, strict=True)
        )
        if (
            data.person
            or (own and (data.hides_rows or not alike))
            or (column.agents_among(names, data) >= 0).any()
        ):
            return column.matched(names, data)
    if data.person:
        cause = "the agents have no names, and to take them from the rows would show who is in the table"
        raise InputError(cause, cure=f"Give each agent a 'name'. Or: {LIST_THEM}", place=Place(cells.file))
    if "" not in column.codes:
        return column.sorted(len(roster.population), alike, data.hides_rows)
    coded = np.flatnonzero(column.labels != column.codes.index(""))
    found = assign(cells.take(coded, range(len(cells.names))), roster, None, data)
    row_agents = np.full(len(cells.lines), -1)
    row_agents[coded] = found.row_agents
    return replace(found, row_agents=row_agents)


def _all_alike(population: Population) -> bool:
    for name in (*VARYING, *FIXED):
        stacks = [getattr(group, name) for group in population.groups]
        stacks = [stack if name in FIXED else np.moveaxis(stack, 1, 0) for stack in stacks]
        first = stacks[0][0]
        if not all(stack.shape[1:] == first.shape and (stack == first).all() for stack in stacks):
            return False
    return True


def natural_key(key: str) -> tuple[str, str]:
    """Sorts 1, 2, 2a, 10: each number is led by its length."""
    return NUMBER.sub(lambda found: "0" + chr(len(found[1])) + found[1], key), key


def is_word(code: str) -> bool:
    """Whether this code could not be a measurement that has slipped into its column."""
    return bool(re.match(r"[^\W\d]", code)) and not re.search(r"\d[.,]\d", code)


@dataclass(frozen=True)
class _CodeColumn:
    cells: Cells
    codes: list[str]
    first_rows: Indices
    labels: Indices

    def place(self, code: int) -> Place:
        return self.cells.place(self.first_rows[code])

    @cached_property
    def rows_of_code(self) -> Indices:
        return np.bincount(self.labels)

    def agents_among(self, known: Sequence[str], data: DataFormat) -> Indices:
        """Each code's index, or -1."""
        return np.maximum(find_codes(self.codes, known, self.cells.separator, data), NONE)

    def matched(self, known: tuple[str, ...], data: DataFormat) -> Assignment:
        agents = self.agents_among(known, data)
        unknown, row_agents = np.flatnonzero(agents < 0), agents[self.labels]
        drop = data.unknown_agents == "drop"
        if not len(unknown) or (drop and (data.hides_rows or data.duplicates == "sum")):
            return Assignment(known, row_agents)  # a note could give away a single row
        if drop and len(unknown) < len(agents):
            words = sorted(quote(self.codes[code]) for code in unknown if is_word(self.codes[code]))
            such_as = f", such as {', '.join(words[:MAX_NAMED])}," if words else ""
            return Assignment(known, row_agents, notes=(f"The rows of unknown agents{such_as} are dropped.",))
        listing = self.listing(unknown, trusted=(row_agents >= 0).mean() >= 0.5)
        first = self.codes[unknown[0]]
        hint = suggest(first, known[:1000]) if is_word(first) else ""
        cure = (
            LIST_THEM
            if len(unknown) == len(agents)
            else "Set 'unknown_agents: drop' under 'data' to skip them."
        )
        raise InputError(
            f"column {quote(self.cells.names[0])} has {len(unknown):,} unknown agent(s): {listing}",
            detail=f"The model's are {', '.join(map(quote, known[:10]))}{', ...' * (len(known) > 10)}",
            cure=f"{hint} {cure}" if hint.startswith("Did") else cure,
            place=self.place(unknown[0]),
        )

    def sorted(self, count: int, alike: bool, hides_rows: bool) -> Assignment:
        keys = list(map(loose, self.codes))
        spelling = dict(sorted(zip(keys, self.codes, strict=True), key=itemgetter(1)))
        if len(spelling) < len(self.codes) == count:  # the model has an agent for each spelling
            raise self.two_spellings(keys)
        if len(spelling) != count:
            raise self.miscount(len(spelling), count)
        ranks = {key: rank for rank, key in enumerate(sorted(spelling, key=natural_key))}
        codes, agents = tuple(map(spelling.__getitem__, ranks)), np.array([ranks[key] for key in keys])
        note = (
            f"The agents differ, and were matched to the codes in column {quote(self.cells.names[0])} "
            "in natural order (1, 2, 10, A, B). To choose, list the codes under 'data: agents'."
        )
        shown = (
            f"The list of agents is taken from the rows, so it shows that each agent has a row. {LIST_THEM}"
        )
        return Assignment(codes, agents[self.labels], True, (note,) * (not alike) + (shown,) * hides_rows)

    def two_spellings(self, keys: Sequence[str]) -> InputError:
        _, firsts, labels = distinct(keys)
        second = int(np.delete(np.arange(len(labels)), firsts)[0])
        line = self.place(firsts[labels[second]]).line
        cause = f"its code and that on line {line} differ only in case, spacing or leading zeros"
        return InputError(
            cause, cure=f"Spell them alike if they are one agent. {LIST_THEM}", place=self.place(second)
        )

    def miscount(self, found: int, count: int) -> InputError:
        cause = f"column {quote(self.cells.names[0])} has {found:,} agent(s), but the model has {count:,}"
        if found < count:
            cure = f"{LIST_THEM} Those with no rows then count as missing."
            return InputError(cause, cure=cure, place=Place(self.cells.file))
        cure = (
            f"{LIST_THEM} To skip the others' rows, add 'unknown_agents: drop', or name them under 'exclude'."
        )
        ranked = np.argsort(-self.rows_of_code, kind="stable")
        rows = self.rows_of_code[ranked]
        if rows[count] == rows[count - 1]:
            return InputError(cause, cure=cure, place=Place(self.cells.file))
        listing = self.listing(ranked[count:], trusted=2 * rows[count - 1] >= rows[0])
        return InputError(f"{cause}; the rarest: {listing}", cure=cure, place=self.place(ranked[count]))

    def listing(self, strangers: Indices, trusted: bool) -> str:
        """Some codes and their lines. `trusted` says that the rest of the column looks like codes."""
        familiar = set(self.codes).difference(self.codes[code] for code in strangers) | {""}
        parts = []
        for code in strangers[:MAX_NAMED]:
            text, width = self.codes[code], len(self.cells.names)
            # A row whose cells were swapped or shifted has a code, or nothing, where a measurement should be.
            aligned = any(
                familiar.isdisjoint(self.cells.texts[row * width + 1 : (row + 1) * width])
                for row in np.flatnonzero(self.labels == code)[:1000]
            )
            safe = is_word(text) or (trusted and aligned and re.fullmatch(r"\d[\w -]*", text))
            line = self.place(code).line
            parts.append(f"{quote(text)} (line {line})" if safe else f"the one on line {line}")
        return ", ".join(parts) + ", ..." * (len(strangers) > MAX_NAMED)
