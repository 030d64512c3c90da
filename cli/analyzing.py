"""`analyze`, `plot`, `report`, `compare` and `export`, which need only a log; and `figures`."""

from __future__ import annotations

from pathlib import Path

from dpblocks.cli import options, output


def show_summary(path: Path, as_json: bool, topologies: list[str] | None = None) -> None:
    from dpblocks.analysis import findings
    from dpblocks.analysis.results import Study
    from dpblocks.analysis.summary import summarize

    with Study(Path(path)) as study:
        results = study.select(topologies, None)
        points = summarize(results)
        if as_json:
            rows = (
                (one.result.settings, one.result.name, one.facts() | {"notes": findings.notes(one)})
                for point in points
                for one in point
            )
            output.print_json(output.by_topology(rows))
            return
        output.print_table(*findings.metric_table(points), f"{study.name}: {findings.scope(results)}\n")
        if (differences := findings.difference_table(points)).rows:
            output.say()
            output.print_table(*differences)
        output.say()
        for sentence in findings.finding(points):
            output.say(sentence)
        output.print_notes(findings.gathered(points))


def analyze(
    log: options.LogArgument, topologies: options.Topologies = None, as_json: options.Json = False
) -> None:
    """Summarise a log: predicted against simulated, and the topologies against each other."""
    show_summary(log, as_json, topologies)


COMMANDS = {"analyze": analyze}
