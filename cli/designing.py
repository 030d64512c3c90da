"""`check` and `design`: all that can be known without simulating."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dpblocks.base.errors import InputError
from dpblocks.cli import options, output

if TYPE_CHECKING:
    from dpblocks.design.solve import Options
    from dpblocks.graphs.compile.plan import Plan
    from dpblocks.graphs.scenario.scenario import Scenario

MAX_JSON_ENTRIES = 1_000_000
MAX_SHOWN = 12  # rows, columns or values of an array on a terminal
QUICK_BOUND_CHANNELS = 50  # up to here, holding a user's own D against the optimum takes a moment


class Planned(NamedTuple):
    settings: Mapping[str, Any]
    name: str
    plan: Plan


def check(
    source: options.ScenarioArgument,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    as_json: options.Json = False,
) -> None:
    """Validate a scenario and state its privacy guarantee."""
    from dpblocks.graphs.compile.plan_json import agent_facts, guarantee_facts

    scenario = options.open_scenario(source, topologies, settings, plugins)
    with output.design_options() as solving:
        plans = {one.name: one.plan for one in _planned([({}, scenario)], solving)}
    facts: dict[str, dict[str, Any]] = {
        name: guarantee_facts(plan) | {"agents": agent_facts(plan), "notes": list(plan.notes)}
        for name, plan in plans.items()
    }
    if as_json:
        output.print_json({"topologies": facts})
    else:
        keys = ("mu", "epsilon", "delta")
        rows = [
            (name, "yes" if one["private"] else "NO", *(one[key] for key in keys))
            for name, one in facts.items()
        ]
        output.print_table(("topology", "private", *keys), rows)
        for name, one in facts.items():
            _print_agents(name, one["agents"])
        output.print_notes({name: plan.notes for name, plan in plans.items()})
    _stop_if_interrupted(list(plans.values()))


def design(
    source: options.ScenarioArgument,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    sweeps: options.Sweeps = None,
    plugins: options.Plugins = None,
    solver: options.Solver = options.SolverName.auto,
    gap: options.Gap = None,
    max_rows: Annotated[
        int | None, typer.Option(metavar="Q", min=1, help="Cap the rows of an optimal D.")
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Hold your own D against the optimum, at any size.")
    ] = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the optimal D, as .npy or .csv.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Compute the gains, the noise and D. Nothing is simulated."""
    scenario = options.open_scenario(source, topologies, settings, plugins, sweeps)
    if save is not None:
        _check_destination(save, force)
    with output.design_options(solver, gap, max_rows) as solving:
        planned = list(_planned(scenario.points(), solving))
        facts = [_design_facts(one.plan, solving, bound) for one in planned]
    if save is not None:
        _save(planned, save)
    if as_json:
        output.print_json(
            output.by_topology((one.settings, one.name, own) for one, own in zip(planned, facts, strict=True))
        )
    else:
        _print_designs(planned, facts)
    _stop_if_interrupted([one.plan for one in planned])


def _planned(points: Sequence[tuple[Mapping[str, Any], Scenario]], solving: Options) -> Iterator[Planned]:
    from dpblocks.graphs.compile.compiler import compile_diagram

    for settings, scenario in points:
        for name, diagram in scenario.topologies.items():
            plan = compile_diagram(diagram, solving)
            yield Planned(settings, name, plan)
            if plan.interrupted:
                return


def _stop_if_interrupted(plans: Sequence[Plan]) -> None:
    if any(plan.interrupted for plan in plans):
        output.warn("Interrupted. The best D so far is kept, and the same command goes on from it.")
        raise typer.Exit(output.INTERRUPTED)


def _design_facts(plan: Plan, solving: Options, bound: bool) -> dict[str, Any]:
    from dpblocks.graphs.compile.compiler import best_possible
    from dpblocks.graphs.compile.plan_json import bound_facts, design_facts

    facts = design_facts(plan)
    is_quick = plan.distinct_channels <= QUICK_BOUND_CHANNELS and (plan.diagram.horizon or 0) <= 20
    if (bound or is_quick) and not plan.designs and plan.predicted is not None:
        try:
            if (lowest := best_possible(plan.diagram, solving)) is not None:
                facts |= bound_facts(plan.predicted, min(lowest, plan.predicted))
            elif bound:
                facts["notes"].append("There is no aggregator here whose optimum can be bounded.")
        except InputError:
            if bound:
                raise
    for key, array in plan.arrays(MAX_JSON_ENTRIES).items():
        block, _, name = key.rpartition("/")
        (facts.setdefault("blocks", {}).setdefault(block, {}) if block else facts)[name] = array
    if (shape := plan.D_shape) is not None:
        facts["rows"] = shape[0]
    return facts


def _print_agents(topology: str, agents: Mapping[str, Any]) -> None:
    rows = [
        (block, span["first"], span["last"], span["mu"], span["epsilon"])
        for block, spans in agents.items()
        for span in spans
    ]
    if len({output.cell(row[3]) for row in rows}) > 1:
        output.say()
        output.print_table(
            ("block", "from agent", "to", "mu", "epsilon"), rows[:MAX_SHOWN], f"By agent, in {topology}:"
        )
        if len(rows) > MAX_SHOWN:
            output.say(f"... and {len(rows) - MAX_SHOWN} more; --json gives them all.")


def _print_designs(planned: Sequence[Planned], facts: Sequence[Mapping[str, Any]]) -> None:
    keys = ("metric", "predicted", "lower_bound", "gap", "rows")
    rows = [
        (
            *one.settings.values(),
            one.name,
            *(_rounded(key, own.get(key)) for key in keys),
            _span(own.get("sigma")),
        )
        for one, own in zip(planned, facts, strict=True)
    ]
    headers = (
        *planned[0].settings,
        "topology",
        "metric",
        "predicted",
        "lower bound",
        "gap",
        "rows of D",
        "sigma",
    )
    output.print_table(headers, rows)
    notes: dict[str, list[str]] = {}
    for one, own in zip(planned, facts, strict=True):
        notes[one.name] = list(dict.fromkeys([*notes.get(one.name, ()), *own["notes"]]))
        if not one.settings and one.plan.designs:
            _print_aggregator(one.name, own)
    output.print_notes(notes)


def _print_aggregator(topology: str, facts: Mapping[str, Any]) -> None:
    D, values = facts.get("D"), facts.get("singular_values")
    if D is not None and D.ndim == 2 and max(D.shape) <= MAX_SHOWN:
        output.say(f"\nD in {topology}:")
        for row in D:
            output.say("".join(f"{entry:10.4g}" for entry in row))
    if values is not None:
        shown = ", ".join(f"{value:.4g}" for value in values[:MAX_SHOWN]) + ", ..." * (
            len(values) > MAX_SHOWN
        )
        output.say(f"\nSingular values of D in {topology}: {shown}")


def _rounded(key: str, value: Any) -> Any:
    return float(f"{value:.2g}") if key == "gap" and value is not None else value


def _span(values: Any) -> str | None:
    return (
        None
        if values is None
        else " to ".join(dict.fromkeys(f"{end:.6g}" for end in (values.min(), values.max())))
    )


def _check_destination(path: Path, force: bool) -> None:
    from dpblocks.base.files import check_destination

    if path.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"--save writes .npy or .csv, not {path.name!r}")
    check_destination(path, force)


def _save(planned: Sequence[Planned], path: Path) -> None:
    import numpy as np

    from dpblocks.base.files import replacing

    found = [(one.plan, name) for one in planned for name in one.plan.designs]
    if len(found) != 1:
        cure = "Choose one topology with --topology, and no sweep."
        raise InputError(
            f"--save needs exactly one optimal aggregator, and there are {len(found)}", cure=cure
        )
    plan, name = found[0]
    D = plan.arrays()[f"{name}/D"]
    if D.ndim == 3 and path.suffix.lower() == ".csv":
        raise InputError(
            "this D changes from step to step, and a CSV file holds one matrix", cure="Use .npy."
        )
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, D) if path.suffix.lower() == ".npy" else np.savetxt(file, D, fmt="%.17g", delimiter=",")
    output.warn(f"Wrote {path}. Use it as 'D: {{file: {path}}}'.")


COMMANDS = {"check": check, "design": design}
