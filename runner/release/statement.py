"""The statement that goes out with a release: who is protected from what, and how accurate the series is.

It is made of the design, the times and the pattern of missing measurements alone, so it is fit to publish.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Literal

from scipy.special import ndtri

from dpblocks.base.digits import rounded_up, span
from dpblocks.blocks.library.publish import Publish
from dpblocks.graphs.privacy.guarantee import GroupGuarantee, Guarantee
from dpblocks.graphs.privacy.trust import who_is_trusted
from dpblocks.runner.records.intervals import ErrorModel, input_filters
from dpblocks.runner.records.schedule import Schedule
from dpblocks.theory.adaptive.gaps import LONGEST_FILL

if TYPE_CHECKING:  # two descriptions, neither of which holds a cell of the table
    from dpblocks.runner.release.state import Header
    from dpblocks.tabular.data_format import DataFormat

LINE_WIDTH = 100
MOST_GROUPS = 12  # of agents, that get a line each
USUAL_LEVEL = 0.95  # of the accuracy stated for a block that has no interval


def statement(
    schedule: Schedule,
    errors: ErrorModel,
    header: Header,
    data: DataFormat | None,
    scenario: str,
    topology: str,
    opendp: str,
    run_by: Literal["operator", "parties"] = "operator",
    protocol: Sequence[str] = (),
) -> str:
    """The text for a release of this scenario and topology, whose noise came from this version of OpenDP."""
    split, guarantee = schedule.split, schedule.split.plan.guarantee
    signals = ", ".join(
        f"'{port.block}' ({split.program.width(port):,} channel(s))" for port in split.published
    )
    times = f", from {header.span[0]} to {header.span[1]}" if header.span else ""
    noises = [
        f"sigma = {_range(one.min(), one.max())} in '{name}'" for name, one in split.private.sigmas.items()
    ]
    promise = f"mu-Gaussian differentially private with mu = {_upward(guarantee.mu)}"
    if guarantee.epsilon is not None:
        promise += (
            f", and so (epsilon, delta)-differentially private with epsilon = {_upward(guarantee.epsilon)} "
            f"and delta = {guarantee.delta!r}"
        )
    caveats = (*guarantee.caveats, *(data.caveats if data else ()), *schedule.gains.notes)
    lines = [
        f"Published: {signals}, for {header.steps:,} step(s){times}.",
        f"Guarantee: The whole series, all its steps together, is {promise}.",
        f"Hidden: {hidden(guarantee, data)}",
        *_groups(guarantee),
        f"Trusted: {who_is_trusted(guarantee.drawings, run_by)}",
        f"Noise: Gaussian, from OpenDP {opendp}, with {', and '.join(noises)}."
        if noises
        else "Noise: None: no measurement is used.",
        *(
            f"Accuracy of '{port.block}': {' '.join(_accuracy(schedule, errors, header, port.block))}"
            for port in split.published
        ),
        f"Taken as public: {_public(schedule.gains.dropped, data)}"
        + "".join(f" So are the live values of '{name}', which no noise protects." for name in header.live),
        "Not covered: Rounding in the arithmetic before the noise, and any other release from the same "
        "measurements, which spends the budget again.",
        *protocol,
        *(f"Note: {note}" for note in caveats),
    ]
    title = f"Privacy statement for '{scenario}', topology '{topology}', by dpblocks {version('dpblocks')}"
    wrapped = (
        textwrap.fill(
            line.replace(" = ", "\0=\0"), LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )
        for line in lines
    )
    return "\n".join([title, "", *wrapped, ""]).replace("\0", " ")


def hidden(guarantee: Guarantee, data: DataFormat | None) -> str:
    """Who is protected, and from what."""
    groups, count = guarantee.groups, sum(map(len, guarantee.agents.values()))
    if data and data.protection:
        rho = _range(min(one.rho[0] for one in groups), max(one.rho[1] for one in groups))
        return f"{data.protection} These limits are enforced, and give rho = {rho} ({guarantee.adjacency} adjacency)."
    what = (
        groups[0].hidden
        if _are_alike(groups)
        else "a change to one agent's measurements of at most its rho, below"
    )
    return (
        f"For each of the {count:,} agent(s), {what}. A person is protected only if all that they add to the table "
        "is such a change, to a single agent. Nothing enforces that, and a larger change is hidden less well."
    )


def _upward(value: float) -> str:
    return f"{rounded_up(value, 7):.7g}"


def _are_alike(groups: Sequence[GroupGuarantee]) -> bool:
    return len({(one.hidden, _upward(one.mu)) for one in groups}) == 1


def _groups(guarantee: Guarantee) -> Iterator[str]:
    """Each group's own rho, mu and epsilon. Many groups are joined by block, adjacency and budget."""
    groups = guarantee.groups
    if _are_alike(groups):
        return
    if len(groups) > MOST_GROUPS:
        kinds: dict[object, list[GroupGuarantee]] = {}
        for one in groups:
            kinds.setdefault((one.block, one.adjacency, one.budget), []).append(one)
        for own in kinds.values():
            rho = min(one.rho[0] for one in own), max(one.rho[1] for one in own)
            joined = replace(own[0], rho=rho, mu=max(one.mu for one in own))
            count = sum(one.last - one.first + 1 for one in own)
            yield f"- {count:,} agent(s) of '{joined.block}': {_figures(joined)}."
    else:
        yield from (f"- {one.label}: {_figures(one)}." for one in groups)


def _figures(group: GroupGuarantee) -> str:
    epsilon = "" if group.epsilon is None else f" and epsilon = {_upward(group.epsilon)}"
    return f"{group.hidden}, at mu = {_upward(group.mu)}{epsilon}"


def _public(count: int, data: DataFormat | None) -> str:
    dropped = f" An agent was dropped from a step {count:,} time(s), in whole or in part." if count else ""
    agents = "the list of agents" + " with their dates of service" * bool(data and data.active)
    if not (data and data.hides_rows):
        return f"The model, {agents}, the times, and which measurements are missing.{dropped}"
    text = f"The model, {agents} and the steps. A step or an agent with no row counts as 0."
    if not data.person:
        return f"{text} Which cells of the table are empty is public."
    return text + dropped  # by separate parties, where an agent may send no report


def _accuracy(schedule: Schedule, errors: ErrorModel, header: Header, name: str) -> Iterator[str]:
    """No figure here may depend on the values, even the noisy ones: adjacent tables get the same words."""
    block = schedule.split.plan.wiring.of_type(Publish)[name]
    level, filters = block.interval or USUAL_LEVEL, errors.filters.get(name, [])
    reach, learning = float(ndtri((1 + level) / 2)), set(filters) & set(input_filters(schedule.split.plan))

    def within(low: float, high: float) -> str:
        deviation, margin = (_range(scale * low, scale * high, 3) for scale in (1, reach))
        return (
            f"a standard error of {deviation}, so that {100 * level:.10g}% of the values are within {margin}"
        )

    alone = errors.noise_alone(name)
    is_modelled = filters and set(filters) <= set(schedule.gains.filters) and name not in errors.ratios
    if name in header.accuracy and is_modelled:
        yield f"If the agents follow the model, the latest step has {within(*header.accuracy[name])} of the true state."
        yield "The model has not been checked against the table."
    elif alone is not None and set(filters) <= learning:
        yield f"The noise alone gives {within(alone.min(), alone.max())} of the value without noise."
        if learning or name not in errors.filters:
            yield "A filter then removes what it can of that noise."
    elif name in errors.reasons:
        yield f"Not known, because {errors.reasons[name]}."
    else:
        yield "It changes from step to step." + " An 'interval' would show it." * (block.interval is None)
    if block.interval is not None and name in errors.reasons:
        known = alone is not None
        yield f"It has no interval{f', because {errors.reasons[name]}' * known}."
    elif block.interval is not None:
        yield f"The columns ending in _low and _high give a {100 * level:.10g}% interval for each value."
    if block.interval is not None and name in errors.ratios:
        yield "The interval is empty where the denominator may be 0."
    if name in errors.sums:
        yield "A sum over time adds up the values as they are published, and skips the empty ones."
    parts = schedule.split.program.parts
    if any(getattr(parts[one].prepared, "fills", True) for one in learning) and schedule.gains.dropped:
        yield (
            f"Where an agent is missing, the filter may fill in its part for up to {LONGEST_FILL} steps. "
            "Otherwise the value and its interval are those of the agents who reported."
        )
    elif set(filters) <= learning and name in errors.filters and schedule.gains.dropped:
        yield "Where an agent is missing, a sum and its interval are those of the agents who reported."
    if block.counts:
        yield "The columns ending in _reported and _filled count the agents that were measured, and filled in."
    if block.lower is not None:
        yield f"Values are raised to at least {block.lower:g}, which biases small ones upward."
    if block.decimals is not None:
        yield f"Values are rounded to multiples of {10.0**-block.decimals:g}."


def _range(low: float, high: float, digits: int = 7) -> str:
    return span((low, high), lambda end: f"{float(f'{end:.{digits}g}'):.10g}")
