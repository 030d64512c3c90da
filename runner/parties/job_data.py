"""The `data` section in a job, where each agent reads its own rows from its own table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.blocks.library.agent import Roster
from dpblocks.graphs.compile.plan import Plan
from dpblocks.tabular.containers import Source
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.records.agent_codes import model_names
from dpblocks.tabular.records.block_order import in_model_order, joined_roster
from dpblocks.tabular.records.dates import read_times
from dpblocks.tabular.records.history import Dates, History
from dpblocks.tabular.records.input_columns import input_columns, inputs_by_step
from dpblocks.tabular.records.reader import ONLY_AGENT, Records, read_records
from dpblocks.tabular.records.rows import selected_rows
from dpblocks.tabular.records.service import stated_dates
from dpblocks.tabular.records.timeline import lay_out, time_format
from dpblocks.theory.arrays import Array, starts


class JobData(DataFormat):
    """It differs from a release's in what it promises."""

    @property
    def time_column(self) -> str:
        return " ".join(self.time) or "time"

    @property
    def protection(self) -> str | None:
        """No agent knows how many rows a person has at the others."""
        if self.limits is None:
            return None
        clipped = (
            ", with each value clipped to [{:g}, {:g}]".format(*self.limits.value)
            if self.limits.value
            else ""
        )
        return (
            f"Whether any one person, identified by the column {quote(self.person)}, is in one agent's table at all. "
            f"At each agent only a person's first {self.limits.rows:,} row(s) count, and at most "
            f"{self.limits.per_step:,} in one step{clipped}. Each agent limits its own rows alone, so a person who is "
            "seen by j agents has up to j times mu."
        )

    @property
    def caveats(self) -> tuple[str, ...]:
        """Each report has an end of its own, so none is taken from the rows."""
        return DataFormat.model_construct(**dict(self.model_copy(update={"end": self.start}))).caveats


def job_data(data: DataFormat | None) -> JobData:
    if data is None:
        cure = "Add 'data: {time: ..., agent: ..., measurements: [...], step: ..., from: ...}'."
        raise InputError("a job needs the section 'data', with 'from' and 'step'", cure=cure)
    if data.start is None or data.step is None:
        raise InputError(
            "a job needs 'from' and 'step' under 'data', so that all its parties count the same steps",
            cure="Declare them, such as 'step: 1 day, from: 2025-01-01', or 'step: 1, from: 0'.",
        )
    if data.settles:
        cure = "Remove 'settles', or use 'release'."
        raise InputError("'settles' under 'data' cannot yet be used with separate parties", cure=cure)
    if data.gaps == "close":
        raise InputError("'gaps: close' cannot be used with separate parties, who must count the same steps")
    return JobData.model_construct(**dict(data))


def agent_names(data: DataFormat, plan: Plan) -> Sequence[str]:
    """The codes under `data`; or else the model's names; or else each agent's first column in a wide table."""
    data, roster = in_model_order(data, plan.rosters, None), joined_roster(plan.rosters)
    sizes, columns = roster.population.measurements, flat(data.columns)
    if columns and len(columns) != sizes.sum():
        raise InputError(f"'data: columns' lists {len(columns):,}, but y has {sizes.sum():,} channel(s)")
    names = flat(data.agents) or model_names(roster) or [columns[at] for at in starts(sizes) if columns]
    if len(names) != len(sizes):
        cure = "Give each agent a 'name', or list their codes under 'data: agents'."
        raise InputError(
            f"a job needs a name for each of its {len(sizes):,} agent(s), to find its key", cure=cure
        )
    if not (columns or data.agent) and len(sizes) > 1:
        raise InputError(
            f"the model has {len(sizes):,} agents, so 'data' needs 'agent', the column of their codes"
        )
    return names


def public_inputs(
    source: Source, data: DataFormat, history: History
) -> tuple[tuple[int, ...], dict[str, Array], list[str]]:
    """The keys of the steps in a table that has only the times and the columns under `inputs`; those; and notes."""
    own: dict[str, object] = {
        "columns": tuple(input_columns(data)),
        "agent": None,
        "where": {},
        "exclude": {},
        "gaps": "missing",
    }
    data = data.model_copy(update=own)
    (rows,) = selected_rows(source, data, (), history)
    cells, times = rows.values(data, history), read_times(rows.times, time_format(data, history))
    line = lay_out(
        times,
        np.zeros(len(cells), np.intp),
        np.logical_and.reduce(np.isnan(cells), 1),
        cells.shape[1],
        data,
        history,
    )
    return line.keys, *inputs_by_step(cells, line, data)


def service_dates(data: DataFormat, plan: Plan, names: Sequence[str]) -> dict[int, Dates]:
    data, roster = in_model_order(data, plan.rosters, None), joined_roster(plan.rosters)
    firsts = [flat(data.columns)[at] for at in starts(roster.population.measurements) if data.columns]
    return stated_dates(data, firsts or names, model_names(roster))


def own_records(
    source: Source, data: DataFormat, plan: Plan, agent: int, name: str, history: History | None
) -> Records:
    """One agent's rows of a table. The others' are dropped before their times or values are read."""
    data, population = in_model_order(data, plan.rosters, None), joined_roster(plan.rosters).population
    first, width = int(population.measurements[:agent].sum()), int(population.measurements[agent])
    own: dict[str, object] = {
        "gaps": "missing",
        "inputs": {},  # they are the publisher's to read
        "active": {},
        "measurements": data.measurements and data.measurements[:width],
    }
    if data.columns:
        own["columns"] = flat(data.columns)[first : first + width]
    elif data.agent:
        own |= {"agents": (name,), "unknown_agents": "drop", "where": {data.agent: (name,), **data.where}}
    code = flat(data.columns)[first] if data.columns else name if data.agent else ONLY_AGENT
    history = history and history.model_copy(update={"agents": (code,)})
    roster = Roster(population.take(np.array([agent])), (1,), (name,))
    return read_records(source, data.model_copy(update=own), {name: roster}, None, history)
