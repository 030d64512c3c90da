"""`audit`, which measures the guarantee; `release` and `run --data`, which take a recorded table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.cli import options, output

if TYPE_CHECKING:
    from dpblocks.design.solve import Options
    from dpblocks.graphs.scenario.scenario import Scenario
    from dpblocks.runner.audit.audit import Audit

STATEMENT_SUFFIX = ".privacy.txt"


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
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Publish from recorded measurements, with noise from OpenDP. There is no seed."""
    from dpblocks.base.files import check_destination, write_all
    from dpblocks.runner.release.inputs import require_apart
    from dpblocks.runner.release.release import Release
    from dpblocks.runner.release.statement import as_csv

    scenario = options.open_scenario(source, topologies, settings, plugins)
    if not out.name or (out.exists() and not out.is_file()):
        raise InputError(f"{out} is not an ordinary file", cure="Give the name of a CSV file.")
    beside = out.with_suffix(STATEMENT_SUFFIX)
    for path in (out, beside):
        check_destination(path, force)
    require_apart([out, beside, *([state] if state else [])], [data, Path(scenario.source)])
    is_repeat = out.exists() and not (state and state.exists())
    with output.design_options() as solving:
        stream = Release(scenario, state=state, _solving=solving)
    with output.progress("releasing") as show:
        published = stream.table(data, _progress=lambda fraction: show(fraction, ""))
    table, statement = as_csv(published.time_column, published.times, published.signals), stream.statement
    write_all({beside: statement.encode(), out: table.encode()}, force)
    if as_json:
        facts = {key: getattr(stream.guarantee, key) for key in ("private", "mu", "delta", "epsilon")}
        facts |= {"steps": stream.steps, "rows": len(published.times), "new_rows": published.new}
        facts |= {"out": str(out), "statement": str(beside), "notes": published.notes}
        output.print_json({"topologies": {stream.topology: facts}})
    else:
        output.say(statement)
    for note in published.notes:
        output.warn(f"Note: {note}")
    if state and stream.steps == published.new:
        output.warn(f"This starts a new release. Keep {state} safe and secret.")
    if is_repeat:
        output.warn(
            "This is fresh noise. If the file that it replaces was published, the budget is spent again."
        )
    again = len(published.times) - published.new
    repeated = f", {again:,} of them as published before" if again else ""
    output.warn(f"Wrote {out} ({len(published.times):,} rows{repeated}) and {beside}.")


def replay(
    scenario: Scenario, data: Path, out: Path | None, force: bool, as_json: bool, solving: Options
) -> None:
    """The log holds private signals, so it is kept only if it is asked for."""
    from tempfile import TemporaryDirectory

    from dpblocks.cli.analyzing import show_summary
    from dpblocks.runner.recorded.run import write_replay

    with TemporaryDirectory() as folder:
        log = out or Path(folder) / "replay.h5"
        with output.progress("replaying") as show:
            write_replay(
                scenario if out else scenario.with_settings({"run.log": []}), data, log, force, solving, show
            )
        show_summary(log, as_json)
    output.warn("These scores come from the measurements with seeded noise. They are not private.")
    if out:
        output.warn(f"The log is {out}.")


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


COMMANDS = {"audit": audit, "release": release}
