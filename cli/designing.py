"""The commands `check` and `design`: the guarantee, the gains, the noise and D, without simulating."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dpblocks.base.digits import span
from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.base.files import check_destination, replacing
from dpblocks.cli import options, output, party

if TYPE_CHECKING:
    from dpblocks.design.solve import Options
    from dpblocks.graphs.compile.plan import Plan
    from dpblocks.graphs.scenario.scenario import Scenario
    from dpblocks.graphs.scenario.target import Target

MAX_JSON_ENTRIES = 1_000_000
MAX_SHOWN = 12  # rows, columns or values of an array on a terminal
QUICK_BOUND_CHANNELS = 50  # up to here, comparing a user's own D with the optimum takes a moment


class DesignRow(NamedTuple):
    """A line of the table. A point that fails, or a search that finds nothing, has facts but no plan."""

    point: Mapping[str, Any]
    name: str
    plan: Plan | None
    facts: dict[str, Any]
    error: DpblocksError | None = None


def check(
    source: options.ScenarioArgument,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    as_json: options.Json = False,
) -> None:
    """Validate a scenario or a job, and state its privacy guarantee."""
    from dpblocks.graphs.compile.compiler import compile_diagram
    from dpblocks.graphs.compile.plan_json import agent_facts, group_facts, guarantee_facts

    if party.is_job(source):
        party.check_job(Path(source), bool(topologies or settings or plugins), as_json)
        return
    scenario = options.open_scenario(source, topologies, settings, plugins, checked=False)
    failed, plans = scenario.check_points(), {}
    with output.design_options(repeats=True) as solving:
        for name, diagram in scenario.topologies.items():
            plans[name] = compile_diagram(diagram, solving)
            if plans[name].interrupted:
                break
    facts: dict[str, dict[str, Any]] = {
        name: guarantee_facts(plan)
        | {"agents": agent_facts(plan), "groups": group_facts(plan), "notes": list(plan.notes)}
        for name, plan in plans.items()
    }
    if as_json:
        output.print_json({"topologies": facts})
    else:
        keys = ("mu", "epsilon", "delta", "adjacency")
        rows = [
            (name, "yes" if one["private"] else "NO", *(one[key] for key in keys))
            for name, one in facts.items()
        ]
        output.print_table(("topology", "private", *keys), rows)
        for name, one in facts.items():
            _print_agents(name, one["agents"])
        _print_adjacency(plans)
        for name, one in facts.items():
            if one["trusted"]:
                output.say(f"\nTrusted in {name}:\n  {one['trusted']}")
        output.print_notes({name: plan.notes for name, plan in plans.items()})
    _stop_if_interrupted(list(plans.values()))
    for point, error in failed:
        output.warn(f"The sweep fails{_at(point)}: {error}")
    if failed:
        raise typer.Exit(max(error.exit_status for _, error in failed))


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
        bool, typer.Option("--bound", help="Compare your own D with the optimum, at any size.")
    ] = False,
    margins: Annotated[
        bool, typer.Option("--margins", help="The loop's stability margins, at the agents' input u.")
    ] = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the optimal D, as .npy or .csv.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the design as .npz or .mat, or the controller as .c or .fmu."
        ),
    ] = None,
    target: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The predicted metric to meet, by changing --vary.")
    ] = None,
    vary: options.Vary = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Compute the gains, the noise and D. Nothing is simulated."""
    from dpblocks.graphs.scenario.target import Target

    aim = Target.of(target, vary)
    scenario = options.open_scenario(source, topologies, settings, plugins, sweeps, checked=False)
    scenario.check_points()
    options.refuse_settings(scenario, "uncertain", "'design' draws nothing", swept=sweeps is not None)
    options.refuse_settings(scenario, "run", "'design' simulates nothing", swept=sweeps is not None)
    options.refuse_settings(scenario, "data", "'design' reads no table", swept=sweeps is not None)
    _check_destinations(scenario, save, export, force)
    with output.design_options(solver, gap, max_rows, repeats=True) as solving:
        rows = _designed(scenario, aim, solving, bound)
        if margins:
            _add_margins(rows)
    plans = [(row.name, row.plan) for row in rows if row.plan]
    if save is not None:
        _save_aggregator([plan for _, plan in plans], save)
    if export is not None and not any(plan.interrupted for _, plan in plans):
        _export_design(dict(plans), scenario, export)
    if as_json:
        output.print_json(output.by_topology((row.point, row.name, row.facts) for row in rows))
    else:
        _print_designs(rows)
    _stop_if_interrupted([plan for _, plan in plans])
    output.stop_if_refused(row.error for row in rows if row.error)


def _designed(scenario: Scenario, target: Target | None, solving: Options, bound: bool) -> list[DesignRow]:
    """Each topology at each point, and at the value that meets any target. It is an error if none meets it."""
    from dpblocks.graphs.compile.compiler import compile_diagram
    from dpblocks.graphs.scenario.points import Case, attempted
    from dpblocks.graphs.scenario.target import Found, search

    def row(case: Case, found: Found, error: DpblocksError | None = None) -> DesignRow:
        facts = _design_facts(found.plan, solving, bound) if found.plan else {"predicted": None, "notes": []}
        facts["notes"] += [found.note] * bool(found.note)
        facts |= {"failure": str(error)} if error else {}
        if target:
            facts = {"settings": {**case.settings, target.key: found.value}, **facts}
        return DesignRow(case.settings, case.name, found.plan, facts, error)

    def designed(case: Case) -> DesignRow:
        if target:
            return row(case, search(case.scenario, case.name, target, solving))
        return row(case, Found(None, compile_diagram(case.scenario.topologies[case.name], solving)))

    if target:
        target.check(scenario)
    rows = []
    for case, done in attempted(scenario, designed):
        if isinstance(done, DpblocksError):
            rows.append(row(case, Found(None, None, f"There is no design{_at(case.settings)}: {done}"), done))
            continue
        rows.append(done)
        if done.plan and done.plan.interrupted:
            break
    if target and not any(one.plan for one in rows):
        output.stop_if_refused(one.error for one in rows if one.error)
        raise target.unmet((one.name, one.facts["notes"][-1]) for one in rows)
    return rows


def _at(settings: Mapping[str, Any]) -> str:
    return f" at {', '.join(f'{key} = {value}' for key, value in settings.items())}"


def _stop_if_interrupted(plans: Sequence[Plan]) -> None:
    if any(plan.interrupted for plan in plans):
        output.warn("Interrupted. The best D so far is kept, and the same command tries to improve on it.")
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
                facts["notes"].append("No lower bound can be proven for the aggregators here.")
        except InputError:
            if bound:
                raise
    if _has_no_useful_bound(facts):
        facts["lower_bound"], facts["gap"] = max(facts["lower_bound"], 0.0), min(facts["gap"], 1.0)
        facts["notes"].append("The gap is 1: no useful lower bound was proven, so a far better D may exist.")
    for key, array in plan.arrays(MAX_JSON_ENTRIES).items():
        block, _, name = key.rpartition("/")
        (facts.setdefault("blocks", {}).setdefault(block, {}) if block else facts)[name] = array
    if (shape := plan.D_shape) is not None:
        facts["rows"] = shape[0]
    elif len(plan.designs) == 1:  # a filter has rows too, but no D
        facts["rows"] = plan.channels(next(iter(plan.designs)), "out").width
    return facts


def _add_margins(rows: Sequence[DesignRow]) -> None:
    from dpblocks.graphs.compile.margins import Margins, margins

    for row in rows:
        found = margins(row.plan) if row.plan else Margins()
        row.facts["margins"] = found.facts()
        row.facts["notes"] += found.notes


def _has_no_useful_bound(facts: Mapping[str, Any]) -> bool:
    """Whether the gap is 1, to the two digits that are shown."""
    return (_shown_gap(facts) or 0) >= 1


def _print_adjacency(plans: Mapping[str, Plan]) -> None:
    """What is hidden, said once for the topologies that share it."""
    said: dict[tuple[str, ...], list[str]] = {}
    for name, plan in plans.items():
        groups = plan.guarantee.groups if plan.guarantee.private else ()
        has_budgets = any(group.budget for group in groups)
        lines = [
            f"  {group.label}: {group.hidden}" + f", at epsilon = {output.cell(group.epsilon)}" * has_budgets
            for group in groups[:MAX_SHOWN]
        ]
        lines += [f"  ... and {len(groups) - MAX_SHOWN:,} more groups."] * (len(groups) > MAX_SHOWN)
        if lines:
            said.setdefault(tuple(lines), []).append(name)
    for text, names in said.items():
        output.say("\n".join(["", f"Hidden in {', '.join(names)}:", *text]))


def _print_agents(topology: str, agents: Mapping[str, Any]) -> None:
    rows = [
        (block, one["first"], one["last"], one["mu"], one["epsilon"])
        for block, spans in agents.items()
        for one in spans
    ]
    if len({output.cell(row[3]) for row in rows}) > 1:
        output.say()
        output.print_table(
            ("block", "from agent", "to", "mu", "epsilon"), rows[:MAX_SHOWN], f"By agent, in {topology}:"
        )
        if len(rows) > MAX_SHOWN:
            output.say(f"... and {len(rows) - MAX_SHOWN} more; --json gives them all.")


def _print_designs(rows: Sequence[DesignRow]) -> None:
    def cells(row: DesignRow) -> dict[str, Any]:
        facts, sigma = row.facts, row.facts.get("sigma")
        return {
            "topology": row.name,
            "metric": facts.get("metric"),
            "predicted": facts["predicted"],
            "lower bound": None if _has_no_useful_bound(facts) else facts.get("lower_bound"),
            "gap": _shown_gap(facts),
            "rows of D": facts.get("rows"),
            "sigma": None if sigma is None else span([sigma.min(), sigma.max()], "{:.6g}".format),
        }

    settings = [row.facts.get("settings", row.point) for row in rows]
    lines = [(*own.values(), *cells(row).values()) for own, row in zip(settings, rows, strict=True)]
    output.print_table([*settings[0], *cells(rows[0])], lines)
    _print_margins(rows, settings)
    notes: dict[str, list[str]] = {}
    for row in rows:
        notes[row.name] = list(dict.fromkeys([*notes.get(row.name, ()), *row.facts["notes"]]))
        if not row.point and row.plan and row.plan.designs:
            _print_aggregator(row.name, row.facts)
    output.print_notes(notes, {one for row in rows if row.plan for one in row.plan.guarantee.caveats})


def _print_margins(rows: Sequence[DesignRow], settings: Sequence[Mapping[str, Any]]) -> None:
    lines = []
    for own, row in zip(settings, rows, strict=True):
        if found := row.facts.get("margins"):
            inputs = list(found["inputs"].items())
            shown = [*inputs[:MAX_SHOWN], ("all", found)] if inputs[1:] else [(inputs[0][0], found)]
            for name, one in shown:
                figures = (*one["gain"], one["phase"], one["modulus"], one.get("disk"))
                lines.append((*own.values(), row.name, name, *(x and float(f"{x:.5g}") for x in figures)))
    if lines:
        output.say()
        headers = ("topology", "margins at", "gain from", "to", "phase (degrees)", "modulus", "disk")
        output.print_table([*settings[0], *headers], lines)


def _print_aggregator(topology: str, facts: Mapping[str, Any]) -> None:
    D, values = facts.get("D"), facts.get("singular_values")
    if D is not None and D.ndim == 2 and max(D.shape) <= MAX_SHOWN:
        output.say(f"\nD in {topology}:")
        for row in D:
            output.say(" ".join(f"{entry:10.4g}" for entry in row))
    if values is not None:
        shown = ", ".join(f"{value:.4g}" for value in values[:MAX_SHOWN])
        shown += ", ..." * (len(values) > MAX_SHOWN)
        output.say(f"\nSingular values of D in {topology}: {shown}")


def _shown_gap(facts: Mapping[str, Any]) -> float | None:
    return None if facts.get("gap") is None else float(f"{facts['gap']:.2g}")


def _check_destinations(scenario: Scenario, save: Path | None, export: Path | None, force: bool) -> None:
    """Refuse a file that cannot be written before the design, which may take long."""

    if save is not None:
        if save.suffix.lower() not in (".npy", ".csv"):
            raise InputError(
                f"--save writes .npy or .csv, not {save.name!r}", cure="For .npz or .mat, use --export."
            )
        check_destination(save, force)
    if export is not None:
        from dpblocks.runner.export.design_file import check_export_path

        check_export_path(export, force)
        _exported_topology(scenario)


def _save_aggregator(plans: Sequence[Plan], path: Path) -> None:
    import numpy as np

    found = [(plan, name) for plan in plans for name in plan.designs]
    if len(found) != 1:
        cure = "Choose one topology with --topology, and no sweep."
        raise InputError(
            f"--save needs exactly one optimal aggregator, and there are {len(found)}", cure=cure
        )
    plan, name = found[0]
    if (D := plan.arrays().get(f"{name}/D")) is None:
        raise InputError(f"'{name}' has memory, so it is not one matrix", cure="Use --export.")
    if D.ndim == 3 and path.suffix.lower() == ".csv":
        raise InputError(
            "this D changes from step to step, and a CSV file holds one matrix", cure="Use .npy."
        )
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, D) if path.suffix.lower() == ".npy" else np.savetxt(file, D, fmt="%.17g", delimiter=",")
    output.warn(f"Wrote {path}. Use it as 'D: {{file: {path}}}'.")


def _export_design(plans: Mapping[str, Plan], scenario: Scenario, path: Path) -> None:
    from dpblocks.runner.export.design_file import export

    name = _exported_topology(scenario)
    if name not in plans:
        raise InputError(f"'{name}' does not meet the target, so there is no design to export")
    for note in export(plans[name], path, force=True):
        output.warn(note)
    output.warn(f"Wrote the design of '{name}' to {path}.")


def _exported_topology(scenario: Scenario) -> str:
    """The only topology, or else the only one with an optimal D."""
    from dpblocks.blocks.library.aggregator import Aggregator

    if len(scenario.points()) > 1:
        raise InputError(
            "--export writes one design, and a sweep has several", cure="Fix its values with --set."
        )
    diagrams = scenario.topologies
    optimal = [
        name
        for name, diagram in diagrams.items()
        if any(one.is_optimal for one in diagram.wiring.of_type(Aggregator).values())
    ]
    names = optimal or list(diagrams)
    if len(names) > 1:
        cure = f"Choose with --topology, from: {', '.join(diagrams)}."
        raise InputError("--export writes one design, and there are several topologies", cure=cure)
    return names[0]
