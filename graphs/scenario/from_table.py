"""Writes the scenario of `new --data`: three ways to publish a table's total, for agents that have no model."""

import json
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.base.files import check_destination, write_all
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES
from dpblocks.graphs.scenario.overrides import read_value
from dpblocks.graphs.scenario.scenario import Origin, Scenario
from dpblocks.graphs.scenario.yaml_document import parse
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.interval import DAY, Interval
from dpblocks.tabular.records.survey import Survey, columns_section, survey
from dpblocks.theory.gaussian_dp import Privacy

WEEKS_IN_A_YEAR = 52.18
SETTABLE = [
    *("where", "exclude", "missing", "absent", "from", "to", "step", "dates", "weeks", "timezone", "gaps"),
    *("duplicates", "decimal", "encoding", "sheet", "limits"),
]

TEMPLATE = """\
version: 1
description: {description}
privacy: {privacy}

blocks:
  # The agents have no model, so they can be released and replayed, but not simulated.
  # {about_rho}
  agents:
    type: Agent
{agent_keys}    agents:
      - count: {count}
{names}
  sum:    {sum}
  mix:    {mix}
  noise:  {{type: GaussianMechanism}}
  # It learns the level, the trend and any seasons of `period` steps from the noisy past alone.
  filter: {filter}
  # With `missing` on mix, each agent may have a channel after the sum's, by which the filter fills in a lost report.
  sums:   {{type: Select, channels: {channels}}}
  # Add `lower: 0` or `decimals: 0` to keep what is published from being negative, or to round it.
  total:  {{type: Publish, interval: 0.95}}

topologies:
  # What other tools give: noise on the sum.
  noisy_sum:
    wires: [agents.y -> sum -> noise -> total]
    blocks: {{total: {{type: Publish}}}}
  # The same noise, and then a filter.
  two_stage: [agents.y -> mix -> noise -> filter -> sums -> total]
  # Noise on each agent's value, so that the agents need trust no one. It is the least accurate.
  input_perturbation: [agents.y -> noise -> sum -> filter -> total]

data:
{data}

run: {{runs: 20}}
"""


@dataclass(frozen=True)
class TableFlags:
    """The flags of `new --data`. `settings` are further keys of the `data` section, as `--set` gives them."""

    table: Path
    time: Sequence[str]
    epsilon: float
    delta: float
    agent: str | None = None
    values: Sequence[str] = ()
    person: str | None = None
    rho: float | None = None
    periods: Sequence[float] = ()
    settings: Mapping[str, str] = field(default_factory=dict)


def write_for_table(request: TableFlags, path: Path, force: bool) -> list[str]:
    """Write the scenario, and return notes on what was assumed. No measured value is used."""
    check_destination(path, force)
    if path.exists() and request.table.exists() and path.samefile(request.table):
        raise InputError(f"writing {path} would replace the table", cure="Choose another name.")
    text, notes = _scenario(request)
    if len(raw := text.encode(errors="replace")) > MAX_TEXT_BYTES:
        cure = "If the codes are those of people, name their column with --person."
        raise InputError("the table has too many agents to list in a scenario", cure=cure)
    Scenario(parse(text, str(path)), Origin()).check()
    write_all({path: raw}, force)
    return notes


def _scenario(request: TableFlags) -> tuple[str, list[str]]:
    Privacy(request.epsilon, request.delta)
    rho = 1.0 if request.rho is None else request.rho
    if not 0 < rho < math.inf:
        raise InputError(f"--rho must be above 0; found {rho:g}")
    given: dict[str, Any] = {"time": list(request.time), "agent": request.agent, "person": request.person}
    given = {key: value for key, value in given.items() if value is not None}
    given |= {"limits": _limits(request, rho)} if request.person else {}
    _apply(request.settings, given)
    try:
        section, notes = columns_section(request.table, given, request.values)
        found = survey(request.table, section)
    except ValidationError as raised:
        error = raised.errors()[0]
        where = ".".join(map(str, ("data", *error["loc"][:1])))
        raise InputError(f"{where}: {error['msg'].removeprefix('Value error, ')}") from None
    except InputError as raised:
        for one in raised.each():
            one.cure += "\nWith 'new', give a key under 'data' as --set data.KEY=VALUE." * (
                "'data" in one.cure
            )
        raise
    data = DataFormat.model_validate(found.data)
    if data.protection:
        notes.append(f"Hidden: {data.protection} Choose the 'limits' under 'data' to suit.")
    elif request.rho is None:
        notes.append("rho is 1: a change of 1 in one value is hidden. If one person can do more, raise it.")
    taken = ["the agents"] * bool(data.agent) + [f"'{key}'" for key in found.data if key not in section]
    if data.hides_rows and taken:
        listed = " and ".join(filter(None, [", ".join(taken[:-1]), taken[-1]]))
        notes.append(
            f"{listed[0].upper()}{listed[1:]} {'were' if data.agent or taken[1:] else 'was'} taken from the rows, "
            "and will be public. Replace any that one person's rows could have decided."
        )
    notes += data.caveats
    return _text(request, found, data, rho), [*found.notes, *notes]


def _limits(request: TableFlags, rho: float) -> dict[str, Any]:
    """Limits under which a person's rho is at most the given one."""
    if request.values:
        return {"rows": 1, "rows_per_step": 1, "value": [0, rho / math.sqrt(len(request.values))]}
    if rho < 1:
        raise InputError(f"--rho is {rho:g}, but a single row changes a count by 1")
    return {"rows": math.floor(min(rho, 30_000) ** 2), "rows_per_step": 1}


def _apply(settings: Mapping[str, str], section: dict[str, Any]) -> None:
    for key, text in settings.items():
        head, _, rest = key.partition(".")
        name, _, inner = rest.partition(".")
        if head != "data" or name not in SETTABLE:
            cure = suggest(key, [f"data.{one}" for one in SETTABLE])
            raise InputError(f"'new' has no setting {quote(key)}", cure=cure)
        earlier, value = section.get(name), read_value(key, text)
        section[name] = {**(earlier if isinstance(earlier, dict) else {}), inner: value} if inner else value


def _text(request: TableFlags, found: Survey, data: DataFormat, rho: float) -> str:
    width = len(data.measurements or "1")
    total = {"type": "Aggregator", "D": "ones" if width == 1 else {"each": np.eye(width, dtype=int).tolist()}}
    gaps = {"missing": min(float(f"{found.missing:.2g}"), 0.99)} if found.missing else {}
    periods = list(request.periods) or _usual_periods(data.step)
    seasons = {"period": periods[0] if len(periods) == 1 else periods} if periods else {}
    agent_keys = ({} if data.person else {"rho": rho}) | ({"measurements": width} if width > 1 else {})
    about_rho = "rho is the largest change to one agent's values that is hidden, as a 2-norm over all time."
    return TEMPLATE.format(
        description=_flow(f"Publish the total of {request.table.name}."),
        privacy=_flow({"epsilon": request.epsilon, "delta": request.delta}),
        about_rho="Their rho follows from the limits under data." if data.person else about_rho,
        agent_keys="".join(f"{_entry(key, value, 4)}\n" for key, value in agent_keys.items()),
        count=len(found.agents),
        names=_entry("name", list(found.agents), 8),
        sum=_flow(total),
        mix=_flow(total | gaps),
        filter=_flow({"type": "AdaptiveFilter"} | seasons),
        channels=list(range(1, width + 1)),
        data="\n".join(_entry(key, value, 2) for key, value in found.data.items()),
    )


def _usual_periods(step: str | None) -> list[float]:
    """A day for steps within a day, a week for daily ones, and a year for weeks or months."""
    match Interval.parse(step or "1"):
        case Interval("time", size) if 2 * size <= DAY:
            return [DAY / size]
        case Interval("day", 1):
            return [7]
        case Interval("day", 7):
            return [WEEKS_IN_A_YEAR]
        case Interval("month", size) if size <= 6:
            return [12 / size]
    return []


def _entry(key: str, value: Any, indent: int) -> str:
    """A key and its value. A long list is wrapped between its entries."""
    if key == "time" and len(value) == 1:
        value = value[0]
    if not isinstance(value, list):
        return f"{' ' * indent}{key}: {_flow(value)}"
    text = f"{key}: [" + ", ".join(_flow(entry).replace(" ", "\0") for entry in value) + "]"
    wrapper = textwrap.TextWrapper(
        110, " " * indent, " " * (indent + 2), break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(text).replace("\0", " ")


def _flow(value: Any) -> str:
    """YAML on one line. Text is quoted unless it is plainly a word."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow, value))}]"
    if not isinstance(value, str):
        return json.dumps(value).removesuffix(".0")
    is_word = re.fullmatch(r"[^\W\d]\w*|\d+ [a-z]+|\d{4}-\d\d-\d\d", value) and value.lower() not in (
        "true",
        "false",
        "null",
    )
    return value if is_word else json.dumps(value, ensure_ascii=not value.isprintable())
