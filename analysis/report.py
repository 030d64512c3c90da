"""One HTML page for a study. It has no script and refers to no other file, so it works offline."""

import base64
import shlex
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from dpblocks.analysis.diagrams.drawing import Drawing
from dpblocks.analysis.markup import escaped, table, tag
from dpblocks.analysis.plots.aggregator import aggregators, with_memory
from dpblocks.analysis.plots.kinds import plot
from dpblocks.analysis.plots.metric import varied
from dpblocks.analysis.results import findings, notes, recorded
from dpblocks.analysis.results.findings import Points
from dpblocks.analysis.results.reader import LogFile, Result, check_derived, describe
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.analysis.results.summary import Summary, summarize
from dpblocks.base.digits import rounded_up, span
from dpblocks.base.errors import InputError
from dpblocks.base.files import write_all
from dpblocks.runner.log.format import DESIGN

MOST_SPANS = 12
MOST_CHARACTERS = 50_000  # of the scenario
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CAPTION = "The metric, and the mean over the runs of each step's loss."
_HIDDEN = {
    "energy": "any change to one agent's whole series of measurements whose 2-norm is at most its rho",
    "events": "any change to one agent's measurements whose sizes, summed over the steps, are at most its rho "
    "(the adjacency 'events', which promises less than 'energy' for the same rho)",
    "mixed": "a change of up to its rho to one agent's measurements: in the 2-norm over all time for agents under "
    "the adjacency 'energy', and summed over the steps for those under 'events'",
}
_GLOSSARY = (
    "Predicted is the design's figure: the steady state, or the mean over a horizon. Expected is the exact mean "
    "over the steps that were scored. Settles is the step from which the mean loss stays near its final level. "
    "The filter is ok if its innovations have the size and the whiteness that its model implies."
)


def write_report(study: LogFile, results: Sequence[Result], path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm") and (path.suffix or path.is_file()):
        raise InputError(f"a report is written as .html, not as {path.name!r}")
    check_derived(path)
    write_all({path: "\n".join(_page(study, results)).encode()}, force=True)


def _page(study: LogFile, results: Sequence[Result]) -> Iterator[str]:
    points = summarize(results)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">'
    yield f"{tag('title', f'{study.name}: a dpblocks report')}\n<style>\n{style}</style>\n</head>\n<body>"
    yield tag("h1", study.name) + tag("p", study.description, "description")
    yield from _finding(study, results, points)
    links = [
        f'<a href="#topology-{place}">{escaped(one.result.name)}</a>' for place, one in enumerate(points[0])
    ]
    yield f'<nav>{"".join(links)}<a href="#reproduce">To reproduce</a></nav>'
    if points[1:]:
        yield tag("p", f"The rest of this page is at {describe(points[0][0].result.settings)}.")
    remarks = notes.gathered(points, notes.remarks)
    for place, summary in enumerate(points[0]):
        yield f'<h2 id="topology-{place}">{escaped(summary.result.name)}</h2>'
        yield from _topology(study, summary)
        yield from (
            tag("p", f"Note: {note}", "quiet")
            for note in remarks.get(summary.result.name, ())
            if note not in summary.result.caveats
        )
    yield from _reproduction(study)
    yield "</body>\n</html>\n"


def _finding(study: LogFile, results: Sequence[Result], points: Points) -> Iterator[str]:
    yield _box("finding", findings.finding(points))
    if alarms := notes.gathered(points, notes.alarms):
        yield _box("alarms", [f"{name}: {note}" for name, own in alarms.items() for note in own[:MOST_SPANS]])
    if study.left_out:
        yield _box("alarms", [f"{name}: {note}" for name, note, _ in study.left_out[:MOST_SPANS]])
    scope = findings.scope(results)
    yield tag("p", f"{scope[0].upper()}{scope[1:]}.")
    for key in varied(results)[:3]:
        yield _figure(Selection(study, results, against=key), "sweep", f"The metric against {key}.")
    yield table(*findings.metric_table(points))
    yield tag("p", recorded.GLOSSARY if results[0].is_recorded else _GLOSSARY, "quiet")
    chosen = Selection(study, results)
    yield _figure(chosen, "overview", recorded.CAPTION if results[0].is_recorded else _CAPTION)
    if (differences := findings.difference_table(points)).rows:
        yield tag("p", "The topologies meet the same plant noise, so they are compared run by run.")
        yield table(*differences)
    if (target := findings.target_table(points)).rows:
        yield tag("p", "Each topology was run at the value that meets the target.") + table(*target)
    if (draws := findings.draws_table(points)).rows:
        yield tag("h2", "If the model is wrong") + table(*draws)
        yield _figure(chosen, "draws", "The frozen design's metric on each draw of the uncertain agents.")


def _topology(study: LogFile, summary: Summary) -> Iterator[str]:
    result = summary.result
    chosen = Selection(study, [result])
    with result.reading():
        yield f'<div class="diagram">{Drawing({"": result.structure}).svg()}</div>'
        yield tag("h3", "Guarantee")
        yield from _guarantee(result)
    if design := _design(result):
        yield tag("h3", "Design") + table(list(design), [list(design.values())])
    if arrays := aggregators(result):
        yield _figure(chosen, "D", "The aggregator D.")
        if any(min(result.shape(array)[-2:]) > 1 for array in arrays.values()):
            yield _figure(chosen, "singular-values", "The singular values of D.")
    if with_memory(result):
        yield _figure(chosen, "frequency-response", "The frequency response of the first stage.")
    if result.signals():
        yield tag("h3", "Simulation")
        yield _figure(chosen, "paths", "One run.")
    if result.runs > 1:
        yield _figure(chosen, "bands", "The mean and the standard deviation over the runs.")
    if summary.filters:
        yield tag("h3", "Innovations") + table(*findings.filter_table(summary))


def _guarantee(result: Result) -> Iterator[str]:
    guarantee = result.guarantee
    if not guarantee["private"]:
        yield tag("p", "None: this topology is not private.")
        return
    if guarantee["mu"] == 0:
        yield tag("p", "Nothing that it publishes depends on an agent's measurements.")
        return
    yield tag(
        "p",
        f"What it publishes is differentially private at {findings.promise(guarantee)} (Gaussian mu "
        f"{rounded_up(guarantee['mu']):g}). It hides {_HIDDEN[guarantee['adjacency']]}. "
        "This epsilon is the tightest at that delta, so it may be below the one asked for.",
    )
    yield from (tag("p", caveat) for caveat in result.caveats)
    rows = [
        (
            block,
            agents["first"],
            agents["last"],
            *(agents[key] and rounded_up(agents[key]) for key in ("mu", "epsilon")),
        )
        for block, spans in result.facts["agents"].items()
        for agents in spans
    ]
    if len({row[3] for row in rows}) > 1:
        yield table(("block", "from agent", "to", "mu", "epsilon"), rows, MOST_SPANS)


def _design(result: Result) -> dict[str, Any]:
    facts = {
        "predicted": findings.digits(result.predicted, 7),
        "lower bound on the optimum": findings.digits(result.facts.get("lower_bound"), 7),
        "gap": findings.digits(result.facts.get("gap"), 2),
        "solver": result.facts.get("solver"),
    }
    if result.has(f"{DESIGN}/sigma") and (sigma := result.read(f"{DESIGN}/sigma")).size:
        facts |= {"noisy channels": len(sigma), "sigma": span([sigma.min(), sigma.max()], "{:.5g}".format)}
    return {key: value for key, value in facts.items() if value is not None}


def _reproduction(study: LogFile) -> Iterator[str]:
    yield '<h2 id="reproduce">To reproduce</h2>'
    if study.command:
        yield tag("pre", study.command, "command")
    elif study.source:
        yield tag("pre", shlex.join(["dpblocks", "run", study.source, *study.flags()]), "command")
    else:
        yield tag("p", "This study was built in Python. Its scenario, as far as text can give it, follows.")
    if study.text:
        text = study.text[:MOST_CHARACTERS]
        text += "\n... The log holds the rest." * (text != study.text)
        yield f"<details><summary>The scenario</summary>{tag('pre', text)}</details>"
    versions = ", ".join(f"{name} {version}" for name, version in study.versions.items())
    yield tag(
        "p", f"From {study.path.name}, with seed {study.results[0].seed}; run with {versions}.", "quiet"
    )
    yield tag("p", "A report is not a release: it shows the seed and private signals.", "quiet")


def _figure(chosen: Selection, kind: str, caption: str) -> str:
    """A plot as an image, which can run nothing. It is left out if the log holds too little, or too much, for it."""
    try:
        picture = plot(chosen, kind).render("svg")
    except NothingToPlot:
        return ""
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    return f'<figure><img src="{source}" alt="{escaped(caption)}">{tag("figcaption", caption)}</figure>'


def _box(kind: str, sentences: Iterable[str]) -> str:
    return f'<div class="{kind}">{"".join(tag("p", sentence) for sentence in sentences)}</div>'
