"""Writes the scenario of `new --data`: three ways to publish a table's totals, for agents that have no model."""

import json
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.base.files import check_destination, write_all
from dpblocks.graphs.passes.aggregator.design import FEWEST_MISSING, MOST_FILLED_IN, SHARE_WITHOUT_MODEL
from dpblocks.graphs.scenario.includes import MAX_TEXT_BYTES
from dpblocks.graphs.scenario.overrides import read_value
from dpblocks.graphs.scenario.scenario import Origin, Scenario
from dpblocks.graphs.scenario.yaml_document import parse
from dpblocks.tabular.data_format import DataFormat
from dpblocks.tabular.records.interval import DAY, Interval
from dpblocks.tabular.records.survey import Survey, columns_section, groups_of, survey
from dpblocks.theory.adaptive.gaps import LONGEST_FILL
from dpblocks.theory.gaussian_dp import Privacy

WEEKS_IN_A_YEAR = 52.18
SETTABLE = [
    *("where", "exclude", "missing", "absent", "from", "to", "step", "dates", "weeks", "timezone", "gaps"),
    *("duplicates", "decimal", "encoding", "sheet", "limits", "active", "settles", "cumulative"),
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
{aggregators}
  noise:  {{type: GaussianMechanism}}
  # It learns the level, the trend and any seasons of `period` steps from the noisy past alone.
  filter: {filter}
{after}  # `lower: 0` keeps what is published from being negative, and `decimals: 0` rounds it.
  total:  {total}

topologies:
  # What other tools give: noise on the sum.
  noisy_sum: [agents.y -> sum -> noise -> {reconcile}total]
  # The same noise, and then a filter.
  two_stage: [agents.y -> {mix} -> noise -> filter -> {select}total]
  # Noise on each agent's value, so that the agents need trust no one. It is the least accurate.
  input_perturbation: [agents.y -> noise -> sum -> filter -> total]

data:
{data}

run: {{runs: 20}}
"""
GROUPS = """\
  # The total is measured too, with half the budget. A new agent goes in the list above, and in a group.
"""
RECONCILE = """\
  # Without a filter, this makes the groups add up to their total.
  fit:    {type: Reconcile}
"""
SELECT = """\
  # With `missing` or `individual`, each agent has a channel after the sums, by which the filter fills in a lost report.
  sums:   {{type: Select, channels: {channels}}}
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
    by: str | None = None
    missing: float | None = None


def write_for_table(request: TableFlags, path: Path, force: bool) -> list[str]:
    """Write the scenario, and return notes on what was assumed. Nothing in the file depends on a measured value."""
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
    if request.missing is not None and not 0 <= request.missing < 1:
        cure = "For 2% of the reports, write 0.02."
        raise InputError(f"--missing must be at least 0 and below 1; found {request.missing:g}", cure=cure)
    if request.missing and request.person:
        raise InputError("--missing does not go with --person: an agent with no rows has counted nothing")
    given: dict[str, Any] = {
        "time": list(request.time),
        "agent": request.agent or request.by,
        "person": request.person,
    }
    given = {key: value for key, value in given.items() if value is not None}
    given |= {"limits": _limits(request, rho)} if request.person else {}
    _apply(request.settings, given)
    try:
        section, notes = columns_section(request.table, given, request.values, request.by)
        found = survey(request.table, section)
        groups = groups_of(request.table, found, request.by) if request.by else {}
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
    if request.missing:
        notes.append(
            f"'two_stage' fills in an agent's lost reports for up to {LONGEST_FILL} steps, and counts them."
        )
    elif not data.person:
        notes.append(
            "A total is that of the agents who reported. To have lost reports filled in, give --missing."
        )
    taken = ["the agents"] * bool(data.agent) + ["their groups"] * bool(request.by and request.agent)
    taken += [f"'{key}'" for key in found.data if key not in section]
    if data.hides_rows and taken:
        listed = " and ".join(filter(None, [", ".join(taken[:-1]), taken[-1]]))
        notes.append(
            f"{listed[0].upper()}{listed[1:]} {'were' if data.agent or taken[1:] else 'was'} taken from the rows, "
            "and will be public. Replace any that one person's rows could have decided."
        )
    notes += data.caveats
    return _text(request, found, groups, data, rho), [*found.notes, *notes]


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


def _text(
    request: TableFlags, found: Survey, groups: Mapping[str, Sequence[str]], data: DataFormat, rho: float
) -> str:
    width = len(data.measurements or "1")
    channels = {"channels": list(data.measurements or ())} if width > 1 else {}
    # The block's name stands for all its agents, later ones too, unless one of them has that name.
    everyone = {"total": list(found.agents) if "agents" in found.agents else ["agents"]}
    rows, filling = (len(groups) + 1) * width, _filling(request.missing, found.agents, groups, width)
    if groups:
        aggregators = GROUPS + _groups_text("sum", {**groups, **everyone}, channels, {})
        aggregators += (
            "\n" + _groups_text("mix", {**groups, **everyone}, channels, filling) if filling else ""
        )
    else:
        total = {"type": "Aggregator", "D": {"groups": everyone, **channels} if channels else "ones"}
        aggregators = f"  sum:    {_flow(total)}\n  mix:    {_flow(total | filling)}"
    has_mix = bool(filling or not groups)
    select = SELECT.format(channels=_flow({"from": 1, "to": rows} if groups else list(range(1, rows + 1))))
    publish = {"type": "Publish", "interval": 0.95} | ({"decimals": 0} if groups else {})
    periods = list(request.periods) or _usual_periods(data.step)
    seasons = {"period": periods[0] if len(periods) == 1 else periods} if periods else {}
    agent_keys = ({} if data.person else {"rho": rho}) | ({"measurements": width} if width > 1 else {})
    about_rho = "rho is the largest change to one agent's values that is hidden, as a 2-norm over all time."
    section = found.data | ({"time": data.time[0]} if len(data.time) == 1 else {})
    return TEMPLATE.format(
        description=_flow(f"Publish the total of {request.table.name}{f', by {request.by}' * bool(groups)}."),
        privacy=_flow({"epsilon": request.epsilon, "delta": request.delta}),
        about_rho="Their rho follows from the limits under data." if data.person else about_rho,
        agent_keys="".join(f"{_entry(key, value, 4)}\n" for key, value in agent_keys.items()),
        count=len(found.agents),
        names=_entry("name", list(found.agents), 8),
        aggregators=aggregators,
        filter=_flow({"type": "AdaptiveFilter"} | seasons | ({} if request.missing else {"forecast": False})),
        after=select * has_mix + RECONCILE * bool(groups),
        total=_flow(publish | ({} if data.person else {"counts": True})),
        reconcile="fit -> " * bool(groups),
        mix="mix" if has_mix else "sum",
        select="sums -> " * has_mix,
        data="\n".join(_entry(key, value, 2) for key, value in section.items()),
    )


def _filling(
    missing: float | None, agents: Sequence[str], groups: Mapping[str, Sequence[str]], width: int
) -> dict[str, float]:
    """What gives each agent a channel of its own, if it is to be filled in and has none."""
    if not missing or len(agents) == max(len(groups), 1):
        return {}
    is_chosen = missing >= FEWEST_MISSING and len(groups) + 1 < len(agents) <= MOST_FILLED_IN / width
    return {"missing": missing} if is_chosen else {"individual": SHARE_WITHOUT_MODEL}


def _groups_text(
    name: str, groups: Mapping[str, Any], channels: Mapping[str, Any], keys: Mapping[str, Any]
) -> str:
    lines = [f"  {name}:", "    type: Aggregator", *(_entry(*pair, 4) for pair in keys.items())]
    lines += ["    D:", *(_entry(*pair, 6) for pair in channels.items()), "      groups:"]
    return "\n".join([*lines, *(_entry(_flow(key), agents, 8) for key, agents in groups.items())])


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
    if not isinstance(value, list):
        return f"{' ' * indent}{key}: {_flow(value)}"
    text = (
        key.replace(" ", "\0") + ":\0[" + ", ".join(_flow(entry).replace(" ", "\0") for entry in value) + "]"
    )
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
