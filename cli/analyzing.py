"""`analyze`, `plot`, `report`, `compare` and `export`, which need only a log; and `figures`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dpblocks.base.errors import InputError
from dpblocks.cli import options, output
from dpblocks.cli.drawing import minding_fonts

if TYPE_CHECKING:
    from dpblocks.analysis.results.comparison import Comparison

MOST_SHOWN = 40  # rows of a comparison, and characters of a setting in it
KINDS = (
    "overview, metric, sweep, error, paths, bands, innovations, draws, D, singular-values, frequency-response"
)

At = Annotated[
    list[str] | None,
    typer.Option("--at", metavar="KEY=VALUE", help="Only this point of a sweep. Repeatable."),
]
Signal = Annotated[str | None, typer.Option(metavar="NAME", help="A logged signal, or a trace.")]
Channels = Annotated[list[int] | None, typer.Option("--channel", metavar="K", help="From 0. Repeatable.")]
Run = Annotated[int | None, typer.Option(metavar="R", help="This run, counted from 0.")]
Steps = Annotated[
    str | None, typer.Option(metavar="A:B", help="The steps from A up to, but not including, B.")
]


def show_summary(path: Path, as_json: bool, topologies: list[str] | None = None) -> None:
    from dpblocks.analysis.results import findings, notes
    from dpblocks.analysis.results.reader import LogFile
    from dpblocks.analysis.results.summary import summarize

    with LogFile(Path(path)) as study:
        results = study.select(topologies, None)
        points = summarize(results)
        left_out = [one for one in study.left_out if not topologies or one[0] in topologies]
        if as_json:
            rows = (
                (one.result.settings, one.result.name, one.facts() | {"notes": notes.notes(one)})
                for point in points
                for one in point
            )
            document = output.by_topology(rows)
            for name, note, case in left_out:
                empty = {
                    "settings": case["settings"],
                    "predicted": None,
                    "mean": None,
                    "failure": case["failure"],
                }
                own = document["topologies"].setdefault(name, {})
                if case["point"] is None:
                    own |= empty | {"notes": [note]}
                else:
                    own.setdefault("points", []).insert(case["point"], empty | {"notes": [note]})
            output.print_json(document)
            return
        output.print_table(*findings.metric_table(points), f"{study.name}: {findings.scope(results)}\n")
        for table in (findings.target_table, findings.difference_table, findings.draws_table):
            if (printed := table(points)).rows:
                output.say()
                output.print_table(*printed)
        output.say()
        for sentence in findings.finding(points):
            output.say(sentence)
        output.print_notes(notes.gathered(points), {one for result in results for one in result.caveats})
        for name, note, _ in left_out:
            output.say(f"Note on {name}: {note}")


def analyze(
    log: options.LogArgument, topologies: options.Topologies = None, as_json: options.Json = False
) -> None:
    """Summarise a log: predicted against simulated, and the topologies against each other."""
    show_summary(log, as_json, topologies)


def plot(
    log: options.LogArgument,
    kind: Annotated[str | None, typer.Option("--kind", metavar="KIND", help=f"One of: {KINDS}.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .png, .svg or .pdf file. [default: beside LOG]")
    ] = None,
    topologies: options.Topologies = None,
    at: At = None,
    signal: Signal = None,
    truth: Annotated[
        str | None, typer.Option(metavar="NAME", help="A signal to draw beside --signal.")
    ] = None,
    channels: Channels = None,
    run: Run = None,
    steps: Steps = None,
    against: Annotated[
        str | None, typer.Option(metavar="KEY", help="The swept setting along the axis, or 'agents'.")
    ] = None,
    force: options.UnneededForce = False,
) -> None:
    """Plot a log: by default the metric of each topology, or the metric against the sweep."""
    from dpblocks.analysis.log import open_log

    with open_log(log) as opened, minding_fonts():
        out = out or log.with_name(f"{log.stem}{f'_{kind}' if kind in KINDS.split(', ') else ''}.png")
        opened.plot(
            kind,
            out=out,
            topology=topologies,
            at=options.pairs(at, "--at"),
            signal=signal,
            truth=truth,
            channels=channels or (),
            run=run,
            steps=_span(steps),
            against=against,
        )
    output.say(out)


def report(
    log: options.LogArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="[default: beside LOG]")] = None,
    topologies: options.Topologies = None,
    at: At = None,
    force: options.UnneededForce = False,
) -> None:
    """Write one HTML page that leads with the finding, and works offline."""
    from dpblocks.analysis.log import open_log

    with open_log(log) as opened:
        path = opened.report(
            out or log.with_suffix(".html"), topology=topologies, at=options.pairs(at, "--at")
        )
    if path.is_file():
        output.say(path.absolute())


def export(
    log: options.LogArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The file to write.")],
    table: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="summary (the default), differences, draws, or metrics by run."),
    ] = None,
    topologies: options.Topologies = None,
    at: At = None,
    signal: Signal = None,
    channels: Channels = None,
    run: Run = None,
    steps: Steps = None,
    force: options.Force = False,
) -> None:
    """Write a table or a signal of a log as CSV."""
    from dpblocks.analysis.log import open_log

    with open_log(log) as opened:
        opened.to_csv(
            out,
            table,
            topology=topologies,
            at=options.pairs(at, "--at"),
            signal=signal,
            channels=channels or (),
            run=run,
            steps=_span(steps),
            force=force,
        )
    output.warn(f"Wrote {out}")


def compare(
    first: options.LogArgument,
    second: options.LogArgument,
    topologies: options.Topologies = None,
    rtol: Annotated[float, typer.Option(metavar="R", help="The relative tolerance.")] = 1e-9,
    atol: Annotated[float, typer.Option(metavar="A", help="The absolute tolerance.")] = 1e-12,
    as_json: options.Json = False,
) -> None:
    """Compare two logs. The exit status is 0 if their results are the same, and 1 if not."""
    from dpblocks.analysis.log import open_log

    with open_log(first) as ours, open_log(second) as theirs:
        found = ours.compare(theirs, topology=topologies, rtol=rtol, atol=atol)
    if as_json:
        lists = {
            key: [row._asdict() for row in getattr(found, key)]
            for key in ("scenario", "versions", "differences")
        }
        output.print_json({"same": found.same, "compared": found.compared, **lists})
    else:
        _print_comparison(found, f"within rtol {rtol:g} and atol {atol:g}")
    raise typer.Exit(0 if found.same else 1)


def figures(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write them.")] = Path("figures"),
    format: Annotated[str, typer.Option(metavar="KIND", help="png, svg or pdf.")] = "png",
    force: options.UnneededForce = False,
) -> None:
    """Redraw the result figures of the paper from the bundled scenarios."""
    from dpblocks.analysis.paper_figures import write_figures

    for path in write_figures(out, format):
        output.say(path)


def _print_comparison(found: Comparison, within: str) -> None:
    from dpblocks.analysis.results.findings import digits
    from dpblocks.analysis.results.reader import setting_text

    def short(value: Any) -> str:
        text = "-" if value is None else repr(value) if isinstance(value, float) else setting_text(value)
        return text if len(text) <= MOST_SHOWN else f"{text[: MOST_SHOWN - 3]}..."

    tables: dict[tuple[str, ...], list[Any]] = {
        (kind, "first", "second"): [(one.key, short(one.first), short(one.second)) for one in changes]
        for kind, changes in (("scenario", found.scenario), ("version", found.versions))
    }
    tables["topology", "result", "differs", "by up to"] = [
        (*one[:3], digits(one.largest, 3)) for one in found.differences
    ]
    for headers, rows in tables.items():
        if rows:
            output.print_table(headers, rows[:MOST_SHOWN])
            if rows[MOST_SHOWN:]:
                output.say(f"... and {len(rows) - MOST_SHOWN:,} more; --json gives them all.")
            output.say()
    if not found.scenario:
        output.say("The scenarios are the same.")
    output.say(f"The results are {'the same' if found.same else 'NOT the same'}, {within}.")


def _span(text: str | None) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([0-9]{0,18}):([0-9]{0,18})", text)):
        raise InputError(f"--steps needs A:B, such as 0:100 or 250:, not {text!r}")
    start, stop = (int(end) if end else None for end in match.groups())
    return start, stop
