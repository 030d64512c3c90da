"""`run`: a Monte Carlo study, from a scenario to a log and its summary."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from dpblocks.base.errors import DpblocksError
from dpblocks.cli import options, output

Count = int | None


def run(
    source: options.ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="F.h5", help="The log. [default: SCENARIO.h5, or the next free name]"),
    ] = None,
    runs: Annotated[Count, typer.Option(metavar="N", help="How many runs.")] = None,
    steps: Annotated[Count, typer.Option(metavar="N", help="The steps of each run.")] = None,
    burn_in: Annotated[Count, typer.Option(metavar="N", help="The steps to leave unscored.")] = None,
    seed: Annotated[Count, typer.Option(metavar="N", help="The seed of all the noise.")] = None,
    log: Annotated[str | None, typer.Option(metavar="none|all|A,B", help="The signals to log.")] = None,
    log_runs: Annotated[
        Count, typer.Option(metavar="N", help="Log signals in the first N runs only.")
    ] = None,
    log_every: Annotated[
        Count, typer.Option(metavar="K", help="Log signals at every K-th step only.")
    ] = None,
    compress: Annotated[bool, typer.Option("--compress", help="Compress the signals, without loss.")] = False,
    precision: Annotated[
        str | None, typer.Option(metavar="float64|float32", help="That of logged signals.")
    ] = None,
    replay: Annotated[
        Count, typer.Option(metavar="RUN", help="Only this run of the study, from 0, with every signal.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the measurements from a recorded table.")
    ] = None,
    draws: Annotated[
        Count, typer.Option(metavar="N", help="Also score the design on N draws of the 'uncertain' agents.")
    ] = None,
    target: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The simulated metric to meet, by changing --vary.")
    ] = None,
    vary: options.Vary = None,
    workers: Annotated[Count, typer.Option(metavar="N", help="The most cores to use. [default: all]")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Finish a study that was stopped.")] = False,
    force: options.Force = False,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    sweeps: options.Sweeps = None,
    plugins: options.Plugins = None,
    solver: options.Solver = options.SolverName.auto,
    gap: options.Gap = None,
    as_json: options.Json = False,
) -> None:
    """Simulate many runs, write a log, and hold the mean against the prediction."""
    from dpblocks.cli.analyzing import show_summary
    from dpblocks.cli.releasing import run_on_table
    from dpblocks.graphs.scenario.target import Target
    from dpblocks.runner.monte_carlo.request import Request
    from dpblocks.runner.monte_carlo.study import conduct, with_run_settings

    given = {"runs": runs, "steps": steps, "burn_in": burn_in, "seed": seed, "log": log, "log_runs": log_runs}
    given |= {"log_every": log_every, "compress": compress or None, "precision": precision}
    scenario = options.open_scenario(source, topologies, settings, plugins, sweeps, checked=False)
    scenario = with_run_settings(scenario, given, output.warn)
    scenario.check_points()
    if draws is None:
        options.refuse_settings(scenario, "uncertain", "there is no --draws", swept=sweeps is not None)
    errors: list[DpblocksError] = []
    request = Request(out, workers, scheduler, resume, force, replay, data=data, tell=output.warn)
    request = replace(
        request, draws=draws, target=Target.of(target, vary), spare=lambda _, error: errors.append(error)
    )
    if data is not None:
        with output.design_options(solver, gap) as solving:
            run_on_table(scenario, data, replace(request, solving=solving), as_json)
        output.stop_if_refused(errors)
        return
    options.refuse_settings(scenario, "data", "there is no --data")
    try:
        with output.design_options(solver, gap) as solving, output.progress("simulating") as show:
            path = conduct(scenario, replace(request, solving=solving, show=show))
    except KeyboardInterrupt:
        output.warn("Interrupted. What is done is kept: repeat the command with --resume.")
        raise typer.Exit(output.INTERRUPTED) from None
    show_summary(path, as_json)
    output.warn(f"The log is {path}.")
    output.stop_if_refused(errors)
    _stop_if_runs_failed(path)


def _stop_if_runs_failed(path: Path) -> None:
    from dpblocks.runner.log.format import FAILURES, has_failed, open_checked, topology_groups

    with open_checked(path) as file:
        if any(has_failed(group[FAILURES]["cause"][()]).any() for _, group in topology_groups(file)):
            raise typer.Exit(1)
