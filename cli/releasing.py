"""`audit`, which measures the guarantee; `release` and `run --data`, which take a recorded table."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.cli import options, output

if TYPE_CHECKING:
    from dpblocks.graphs.scenario.scenario import Scenario
    from dpblocks.runner.audit.audit import Audit
    from dpblocks.runner.monte_carlo.request import Request


def audit(
    source: options.ScenarioArgument,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="The runs of the experiment. [default: 1,000 to 200,000]")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The seed of the experiment.")] = None,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    as_json: options.Json = False,
) -> None:
    """Measure the guarantee by experiment, on the worst adjacent pair of signals."""
    from dpblocks.runner.audit.audit import CONFIDENCE, audits

    scenario = options.open_scenario(source, topologies, settings, plugins)
    with output.design_options() as solving:
        results = audits(scenario, runs, seed, solving)
    if as_json:
        facts = {name: _audit_facts(one) | {"confidence": CONFIDENCE} for name, one in results.items()}
        output.print_json({"topologies": facts})
    else:
        headers = (
            "topology",
            "mu",
            "measured",
            f"{CONFIDENCE:.2%} interval",
            "runs",
            "worst agent",
            "verdict",
        )
        output.print_table(headers, [(name, *_audit_row(one)) for name, one in results.items()])
    if failed := [name for name, one in results.items() if one.passed is False]:
        raise PrivacyError(
            f"the audit failed: the blocks reveal more than is stated in {', '.join(map(repr, failed))}",
            cure="Do not release. Check the 'gain_bound' of each block of your own that stands before the noise.",
        )


def release(
    source: options.ScenarioArgument,
    data: Annotated[Path, typer.Option(metavar="FILE", help="The table of measurements.")],
    out: Annotated[Path, typer.Option(metavar="F.csv", help="The table to publish.")],
    topologies: Annotated[
        list[str] | None,
        typer.Option("--topology", metavar="NAME", help="The one to use, if there are several."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on from this file, and keep it up to date.")
    ] = None,
    history: Annotated[
        bool | None,
        typer.Option(help="Write all the state's times, not only the table's. [default: if --out exists]"),
    ] = None,
    ledger: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Charge this release to a running total.")
    ] = None,
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Publish from recorded measurements, with noise from OpenDP. There is no seed."""
    from dpblocks.base.files import check_destination
    from dpblocks.runner.release.inputs import require_apart
    from dpblocks.runner.release.output import Output
    from dpblocks.runner.release.release import Release

    scenario = options.open_scenario(source, topologies, settings, plugins)
    options.refuse_settings(scenario, "run", "a release has no runs and no seed")
    if history is not None and state is None:
        raise InputError("--history and --no-history have no effect without --state")
    if not out.name or (out.exists() and not out.is_file()):
        raise InputError(f"{out} is not an ordinary file", cure="Give the name of a CSV file.")
    files = Output(out, ledger)
    beside = files.statement
    require_apart([out, beside, *(path for path in (state, ledger) if path)], [data, Path(scenario.source)])
    with files.claimed():
        for path in (out, beside):
            check_destination(path, force)
        # A release whose first step was held back has left a header alone, and no state.
        is_repeat = out.exists() and not (state and (state.exists() or out.read_bytes().count(b"\n") == 1))
        with output.design_options() as solving:
            stream = Release(scenario, state=state, ledger=ledger, _solving=solving)
        with output.progress("releasing") as show:
            whole = out.exists() if history is None else history
            published = stream.table(
                data, history=whole, _progress=lambda done: show(done, ""), _output=files
            )
    rows, notes = len(published.times) - published.recalled, list(published.notes)
    if scenario.sweep:
        notes.append("The scenario's sweep is for 'run'. A release takes the values as they are written.")
    if as_json:
        facts = {
            key: getattr(stream.guarantee, key) for key in ("private", "mu", "delta", "epsilon", "adjacency")
        }
        facts |= {"steps": stream.steps, "rows": rows, "new_rows": published.new}
        facts |= {
            "history_rows": published.recalled,
            "out": str(out),
            "statement": str(beside),
            "notes": notes,
        }
        output.print_json({"topologies": {stream.topology: facts}})
    else:
        output.say(stream.statement)
    for note in notes:
        output.warn(f"Note: {note}")
    if state and 0 < stream.steps == published.new:
        output.warn(f"This starts a new release. Keep {state} safe and secret.")
    provisional = (published.status or ()).count("provisional")
    if provisional and not state:
        output.warn("Without --state, the provisional rows can never become final.")
    if state and published.new and scenario.data and scenario.data.end and not provisional:
        output.warn(
            f"Every step up to 'to' ({scenario.data.end}) is now final: rows that come later for it are ignored."
        )
    if is_repeat and state:
        output.warn(
            f"The old rows of {out} are gone. If this job has run before, its state is lost or has another name."
        )
    if is_repeat and published.new:
        output.warn(
            "This is fresh noise. If the file that it replaces was published, the budget is spent again."
        )
    again = len(published.times) - published.new
    repeated = f", {again:,} of them as published before" if again else ""
    if provisional:
        repeated = f", {published.new:,} of them new and {provisional:,} provisional"
    output.warn(f"Wrote {out} ({len(published.times):,} rows{repeated}) and {beside}.")
    if published.recalled and whole and not provisional:
        output.warn(
            f"{out} keeps the history. For the {rows:,} row(s) of this table alone, pass --no-history."
        )


def run_on_table(scenario: Scenario, data: Path, request: Request, as_json: bool) -> None:
    """`run --data`. The log holds private signals, so it is kept only if it is asked for."""
    from tempfile import TemporaryDirectory

    from dpblocks.cli.analyzing import show_summary
    from dpblocks.runner.recorded.run import conduct_on

    if "run.steps" in scenario.settings:
        raise InputError("--steps has no effect with --data: the table decides the steps", cure="Remove it.")
    if request.resume and request.out is None:
        raise InputError("--resume needs --out with --data, since no log is kept without it")
    with TemporaryDirectory() as folder:
        log = request.out or Path(folder, "replay.h5")
        with output.progress("replaying") as show:
            conduct_on(scenario, data, replace(request, out=log, show=show), keeps_signals=log == request.out)
        show_summary(log, as_json)
    output.warn("These scores come from the measurements with seeded noise. They are not private.")
    if request.out:
        output.warn(f"The log is {request.out}.")


def _audit_facts(result: Audit) -> dict[str, Any]:
    facts = {key: value for key, value in vars(result).items() if key != "change"}
    return facts | {"steps": None if result.change is None else len(result.change)}


def _audit_row(result: Audit) -> tuple[object, ...]:
    if result.interval is None:
        return None, None, None, None, None, "not private"
    low, high = result.interval
    who = result.block and f"{result.agent} of {result.block}"
    return (
        result.mu,
        result.mu_measured,
        f"{low:.4g} to {high:.4g}",
        result.runs,
        who,
        "passed" if result.passed else "FAILED",
    )
