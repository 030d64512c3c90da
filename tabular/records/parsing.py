"""Turns rows of text into numbers: each row's time, agent and values."""

from dataclasses import dataclass, replace

import numpy as np

from dpblocks.blocks.library.agent import Roster
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.numeric_cells import is_missing, read_each
from dpblocks.tabular.records.agent_codes import Assignment, assign
from dpblocks.tabular.records.dates import TimeFormat, Times, read_times
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.persons import Persons, read_persons
from dpblocks.tabular.records.rows import Rows
from dpblocks.theory.arrays import Array, Mask, starts

SET_MISSING = "Write a plain number. If it stands for no measurement, list it under 'data: missing'."
ONLY_AGENT = "all"  # the code of the one agent of a table that has no column of codes


@dataclass(frozen=True)
class Parsed:
    """The rows of known agents. `values` has axes (row, column); an event that is only counted has the value 1."""

    times: Times
    who: Assignment
    values: Array
    persons: Persons | None

    @property
    def blank(self) -> Mask:
        """The rows that have no value."""
        blank: Mask = np.logical_and.reduce(np.isnan(self.values), axis=1)
        return blank


@dataclass(frozen=True)
class Parser:
    """With `pattern_only` no value is read: each cell that holds one counts as 1."""

    data: DataFormat
    roster: Roster
    known: TimeFormat
    history: History | None
    pattern_only: bool = False

    def parse(self, rows: Rows) -> Parsed:
        data, history = self.data, self.history
        who = self._agents(rows)
        rows = rows.take(kept := np.flatnonzero(who.row_agents >= 0))
        who = replace(who, row_agents=who.row_agents[kept], notes=(*rows.notes, *who.notes))
        width = len(rows.cells.names)
        measured = rows.cells.only(range(bool(data.agent), width - bool(data.person)))
        if not measured.names:
            values = np.ones((len(kept), 1))
        elif self.pattern_only:
            values = np.where(is_missing(measured, data.missing or ()), np.nan, 1.0)
        else:
            values = read_each(
                measured, data.decimal, SET_MISSING, data.missing or (), history.decimal if history else None
            )
        persons = read_persons(rows.cells.only([width - 1])) if data.person else None
        return Parsed(read_times(rows.times, self.known), who, values, persons)

    def _agents(self, rows: Rows) -> Assignment:
        if self.data.agent:
            stated = flat(self.data.agents) or (self.history.agents if self.history else None)
            return assign(rows.cells, self.roster, stated, self.data)
        columns, firsts = flat(self.data.columns), starts(self.roster.population.measurements)
        codes = tuple(columns[first] for first in firsts) if columns else (ONLY_AGENT,)
        return Assignment(codes, np.zeros(len(rows.cells.lines), np.intp))
