"""Works out the `data` section for a table, for `new --data`.

It uses the header, the times, the agents' codes and which cells are empty. The values are read as `release` will read
them, so that it refuses the same cells, and may draw a warning. Nothing that is written depends on them.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.tabular.cells import is_total, loose
from dpblocks.tabular.containers import Source, open_table
from dpblocks.tabular.data_format import DataFormat, flat
from dpblocks.tabular.numeric_cells import MISSING, is_number
from dpblocks.tabular.records.agent_codes import natural_key
from dpblocks.tabular.records.dates import YEAR_CODE, TimeFormat, Times, read_times
from dpblocks.tabular.records.interval import DAY, SECOND, Interval, ascending, infer_step
from dpblocks.tabular.records.reader import ONLY_AGENT, read_records
from dpblocks.tabular.records.rows import Rows, selected_rows
from dpblocks.tabular.records.suspect_values import suspect_values
from dpblocks.tabular.records.time_columns import dates_across, hours_across
from dpblocks.tabular.records.time_labels import date_texts
from dpblocks.tabular.records.time_zones import on_local_clocks
from dpblocks.tabular.records.timeline import time_format
from dpblocks.tabular.table import DataTable, Wanted

NOT_AN_AGENT = re.compile(
    r"(?<![a-z])(total|gesamt|summe|status|flags?|quality|notes?|comments?)(?![a-z])", re.I
)


@dataclass(frozen=True)
class Survey:
    """`data` is the section, and `agents` are their names."""

    data: dict[str, Any]
    agents: Sequence[str]
    notes: list[str] = field(default_factory=list)


def columns_section(
    source: Source, given: Mapping[str, Any], values: Sequence[str], by: str | None
) -> tuple[dict[str, Any], list[str]]:
    """`given` with the measured columns added: the `values`, or else those that the header suggests. And notes."""
    if "person" in given:
        return {**given, **({"measurements": list(values)} if values else {})}, []
    known = DataFormat.model_validate({**given, "measurements": "-"})
    keys = [*known.time, *filter(None, [known.agent, by]), *known.where, *known.exclude]
    table = open_table(source, Wanted([*keys, *values], (), known.encoding, known.sheet))
    if values:
        is_long = known.agent or (len(values) == 1 and not table.matching(values[0]))
        return {**given, "measurements" if is_long else "columns": list(values)}, []
    if _has_times_across(table, known):
        return {**given, "measurements": ["value"]}, []
    taken = set(table.positions(keys))
    others = [name for index, name in enumerate(table.header) if name and index not in taken]
    chosen = [name for name in others if not (NOT_AN_AGENT.search(name) or is_total(name))] or others
    chosen = _not_words(table, chosen)
    if not chosen or (known.agent and len(chosen) > 1):
        listed = f" Its other columns are {', '.join(map(quote, others[:30]))}." if others else ""
        cure = f"Name it with --value; or, if each row is one event, name the person's column with --person.{listed}"
        raise InputError("it is not clear which column holds the values", cure=cure, place=table.place)
    note = f"The values are taken from {_listed(chosen)}."
    if len(chosen) > 1:
        note += (
            " CHECK THAT NONE IS A TOTAL OF OTHERS, which the header cannot show. Each is taken for an agent, "
            "so a total would count everyone twice: the published values would be too large, and people would "
            "be less hidden than the statement says. To leave a column out, name the others with --value."
        )
    if hours_across(table):
        note += " If the numbered columns are times of day and not agents, give '--value value'."
    return {**given, "measurements" if known.agent else "columns": chosen}, [note]


def survey(source: Source, section: Mapping[str, Any]) -> Survey:
    """Completes a `data` section that names the columns."""
    data, found = DataFormat.model_validate(section), dict(section)
    codes: dict[str, None] = {}
    moments, totals = list[Times](), set[str]()
    known = replace(time_format(data, None), infer=True)
    for rows in selected_rows(source, data, ()):
        codes |= dict.fromkeys(rows.cells.column(0) if data.agent else ())
        totals |= set() if data.person or len(data.time) > 1 else set(filter(is_total, set(rows.times.texts)))
        if data.person and len(rows.times.lines):
            rows.values(data, None)
            moments.append(times := _distinct_times(rows, known, data))
            known = times.format
    agents, left_out = _agents(codes) if data.agent else (flat(data.columns) or [ONLY_AGENT], [])
    notes, exclude = [], {column: list(texts) for column, texts in data.exclude.items()}
    for column, texts in ((str(data.agent), left_out), (data.time[0], sorted(totals))):
        if texts:
            found["exclude"] = exclude = exclude | {column: [*exclude.get(column, ()), *texts]}
            notes.append(f"The rows with {_listed(texts)} in column {quote(column)} are left out.")
    if not agents or (data.person and not moments):
        raise InputError(f"{source} has no rows of any agent")
    if data.person:
        spelling = {"dates": known.order, "weeks": known.weeks if known.weeks == "cdc" else None}
        return Survey(_completed(found, spelling | _range_of_events(moments)), agents, notes)
    return _with_pattern(source, Survey(found, agents, notes))


def groups_of(source: Source, found: Survey, by: str) -> dict[str, list[str]]:
    """The agents that have each value of the column `by`, in the rows that the section selects."""
    data = DataFormat.model_validate(found.data)
    if loose(by) == loose(str(data.agent)):
        return {agent: [agent] for agent in found.agents}
    if loose(by) in map(loose, [*data.time, *(data.measurements or ()), data.person or ""]):
        raise InputError(
            f"--by must name the agents' column, or one that groups them; {quote(by)} is neither"
        )
    # Reading the two columns as the times and ids of events gives their texts alone, in batches.
    pairs = data.model_copy(update={"time": (by,), "person": data.agent, "agent": None, "measurements": None})
    seen = {
        one
        for rows in selected_rows(source, pairs, ())
        for one in zip(rows.cells.texts, rows.times.texts, strict=True)
    }
    names, left_out = _agents(group for _, group in seen)
    spellings, own = {loose(name): name for name in (*names, *left_out)}, defaultdict[str, set[str]](set)
    for agent, group in seen:
        own[loose(agent)].add(spellings[loose(group)])
    groups: dict[str, list[str]] = {name: [] for name in names}
    for agent in found.agents:
        first, *others = sorted(own[loose(agent)])
        if others or first in left_out:
            cause = f"{quote(agent)} has {_listed([first, *others])} in column {quote(by)}, but it needs one group"
            cure = f"To leave rows out, give --set data.exclude.{by}=VALUE."
            raise InputError(cause, cure=cure if own[loose(agent)] & {*left_out} else "Leave --agent out.")
        groups[first].append(agent)
    return {name: agents for name, agents in groups.items() if agents}


def _has_times_across(table: DataTable, data: DataFormat) -> bool:
    present = all(map(table.matching, data.time))
    across = hours_across(table) if present or len(data.time) > 1 else dates_across(table)
    # Without a column of codes, 24 numbered columns are more likely agents than hours.
    return across is not None and (not present or bool(data.agent) or not across.only_numbered)


def _not_words(table: DataTable, names: Sequence[str]) -> list[str]:
    """The columns that do not hold words alone, such as a place's name beside its code."""
    if not names:
        return []
    try:
        cells = next(table.batches(table.positions(names)))
    except InputError as error:
        error.cure += " Or name the columns of values with --value: a row may stop after the last of them."
        raise
    columns = (
        [text for text in cells.column(k) if text.casefold() not in MISSING] for k in range(len(names))
    )
    return [name for name, own in zip(names, columns, strict=True) if not own or any(map(is_number, own))]


def _agents(codes: Iterable[str]) -> tuple[list[str], list[str]]:
    """One spelling of each code, in natural order; and the codes that stand for a total, or are empty."""
    spellings = {loose(code): code for code in sorted(codes, reverse=True)}
    ordered = [spellings[key] for key in sorted(spellings, key=natural_key)]
    left_out = [code for code in ordered if not code or (is_total(code) and len(ordered) > 1)]
    return [code for code in ordered if code not in left_out], left_out


def _with_pattern(source: Source, found: Survey) -> Survey:
    """Adds the step, and what the gaps call for."""
    data = DataFormat.model_validate({"gaps": "missing", **found.data})
    width = len(data.measurements or "1")
    group = {"count": len(found.agents), "name": tuple(found.agents)}
    roster = Agent(agents=[group], rho=1, measurements=width).roster(Scope())
    records = read_records(source, data, {"agents": roster})
    empty = np.isnan(records.values.reshape(len(records.keys), -1, width))
    empty[0] &= not data.cumulative  # whose first increment is not known
    absent, silent, history = empty.any(axis=2), empty.all(axis=(1, 2)), records.history
    settings = {
        "step": records.step,
        "dates": history.dates,
        "weeks": history.weeks if history.weeks == "cdc" else None,
        "gaps": "missing" if silent.any() else None,
    }
    notes = list(found.notes)
    if not data.step and all(map(YEAR_CODE.fullmatch, records.times)):
        notes.append(
            "The times are read as plain numbers. If 202405 is a week or a month of 2024, "
            "give '--set data.weeks=iso' (or cdc) or '--set data.step=month'."
        )
    if silent.any():
        notes.append(
            f"No agent reports at {silent.sum():,} step(s), the first being {records.times[silent.argmax()]}."
        )
        step = Interval.parse(records.step or "1")
        if history.clock == "local" and step and step.unit == "time":
            notes[-1] += " If the clocks went forward then, set 'timezone' under 'data'."
    if (lost := (absent & ~records.idle)[~silent]).any():
        notes.append(
            f"{lost.sum() / (~records.idle[~silent]).sum():.1%} of the agents' reports are missing. If no row means "
            "that nothing was counted, set 'absent: 0' under 'data'. If agents join or leave, set 'active'."
        )
    notes += suspect_values(records, roster.population.measurements, data)
    return Survey(_completed(found.data, settings), found.agents, notes)


def _distinct_times(rows: Rows, known: TimeFormat, data: DataFormat) -> Times:
    """The different days of some events, or their whole numbers."""
    times = read_times(rows.times, known)
    if data.timezone and times.are_dates:
        times = on_local_clocks(times, ZoneInfo(data.timezone))
    unit = DAY if times.are_dates else SECOND
    days = ascending(times.wall // unit) * unit
    return replace(times, cells=replace(times.cells, texts=[]), wall=days, offsets=days[:0])


def _range_of_events(moments: Sequence[Times]) -> dict[str, Any]:
    """A step of a day, or of 1; but of a week or of months if all the events fall on such steps."""
    days = ascending(np.concatenate([times.wall for times in moments]))
    if not moments[0].are_dates:
        return {"step": 1, "from": int(days[0] // SECOND), "to": int(days[-1] // SECOND)}
    step = infer_step(days, days, True) if len(days) > 2 else None
    coarse = step and (step.unit == "month" or (step.size == 7 and not (np.diff(days) % (7 * DAY)).any()))
    first, last = date_texts(days[[0, -1]], days[:0], "")
    return {"step": str(step) if coarse else "1 day", "from": first, "to": last}


def _completed(section: Mapping[str, Any], found: Mapping[str, Any]) -> dict[str, Any]:
    """The section with what was found, where the user has not set it."""
    return {
        **section,
        **{key: value for key, value in found.items() if value is not None and key not in section},
    }


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:10])) + f" and {len(names) - 10:,} more" * (len(names) > 10)
