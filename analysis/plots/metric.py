"""Plots of the summaries: the metric by topology or against a setting, and the filters' innovations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dpblocks.analysis.palette import GREY, INK
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import LegendEntry, Picture, literal
from dpblocks.analysis.plots.time_series import draw_loss, scored_results, topology_entries
from dpblocks.analysis.results import findings
from dpblocks.analysis.results.reader import Result, describe, setting_text
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.analysis.results.statistics import CONFIDENCE, Estimate
from dpblocks.analysis.results.summary import Summary, summarize
from dpblocks.base.errors import InputError, suggest
from dpblocks.theory.arrays import Array

AGENTS = "agents"
EPSILON_LABEL = r"privacy parameter $\epsilon$"
SIMULATED = f"simulated, with {CONFIDENCE:.0%} interval"
_SETTING_LABELS = {"privacy.epsilon": EPSILON_LABEL, "privacy.delta": r"privacy parameter $\delta$"}
_PREDICTED: dict[str, Any] = {"marker": "D", "linestyle": "none", "color": INK, "markerfacecolor": "white"}


def overview(chosen: Selection) -> Picture:
    """The metric by topology, above the loss of each step."""
    (summaries,) = summarize(scored_results(chosen.first_point))
    bars = 0.3 * len(summaries)
    picture, (top, bottom) = canvas.panels(2, height=2.25 + bars / 2, height_ratios=(bars, 2.0))
    entries = _draw_bars(top, chosen, summaries)
    canvas.legend(picture, [*draw_loss(bottom, chosen), *(one for one in entries if one[1] != SIMULATED)])
    return picture


def metric(chosen: Selection) -> Picture:
    """The metric by topology, predicted and simulated."""
    (summaries,) = summarize(scored_results(chosen.first_point))
    picture, (panel,) = canvas.panels(1, height=0.9 + 0.35 * len(summaries))
    canvas.legend(picture, _draw_bars(panel, chosen, summaries))
    return picture


def _draw_bars(panel: Axes, chosen: Selection, summaries: Sequence[Summary]) -> list[LegendEntry]:
    results, places = [one.result for one in summaries], np.arange(len(summaries))
    means, reach = _means(shown := [_simulated(one) for one in summaries])
    predicted = canvas.drawable([_predicted(result) for result in results])
    colours = [canvas.colour(chosen.style(result)) for result in results]
    # A bar in INK would hide the marks.
    panel.barh(places, means, 0.62, color=[GREY if colour == INK else colour for colour in colours])
    whiskers = panel.errorbar(means, places, xerr=reach, linestyle="none", color=INK, capsize=5, linewidth=1)
    (marks,) = panel.plot(predicted, places, **_PREDICTED, zorder=4)
    is_logarithmic = canvas.log_scale_if_wide(panel, "x", [*means, *predicted], span=300)
    ends = np.fmax(np.fmax(means + reach, means), predicted)
    for place, one, value, end in zip(places, summaries, shown, np.nan_to_num(ends), strict=True):
        why = (
            f"{one.failed_runs:,} of {one.result.runs:,} runs failed" if one.failed_runs else "not comparable"
        )
        text = f"{value.mean:.4g}" if value else why
        anchor: dict[str, Any] = (
            {"xy": (end, place)} if end else {"xy": (0, place), "xycoords": panel.get_yaxis_transform()}
        )
        panel.annotate(text, **anchor, xytext=(7, 0), textcoords="offset points", va="center")
    panel.margins(x=0.14)
    if not is_logarithmic:
        panel.set_xlim(left=0)
    panel.set_yticks(places, [literal(result.name, 28) for result in results])
    panel.set(ylim=(len(places) - 0.5, -0.5), xlabel=_axis_label(results))
    panel.grid(visible=False, axis="y")
    panel.tick_params(axis="y", length=0)
    entries: list[LegendEntry] = [(marks, "predicted")] if np.isfinite(predicted).any() else []
    return entries + ([(whiskers, SIMULATED)] if np.isfinite(reach).any() else [])  # type: ignore[list-item]


def sweep(chosen: Selection) -> Picture:
    """The metric against one setting, in a panel for each value of the others."""
    results = scored_results(chosen.results)
    key = _abscissa(chosen, results)
    groups: dict[str, list[Summary]] = {}
    for one in (one for point in summarize(results) for one in point):
        others = {other: value for other, value in one.result.settings.items() if other != key}
        groups.setdefault(describe(others), []).append(one)
    counts_agents = chosen.against == AGENTS != key or all(one.settings[key] == one.agents for one in results)
    values = {result: result.agents if counts_agents else result.settings[key] for result in results}
    labels = None
    if not all(type(value) in (int, float) for value in values.values()):
        labels = list(dict.fromkeys(map(setting_text, values.values())))
        values = {result: labels.index(setting_text(value)) for result, value in values.items()}

    columns = min(len(groups), 2 if len(groups) in (2, 4) else 3)
    picture, axes = canvas.panels(len(groups), columns, height=3.4 if columns == 1 else 2.8, sharey=True)
    heights = []
    for (title, summaries), panel in zip(groups.items(), axes, strict=True):
        for name in dict.fromkeys(one.result.name for one in summaries):
            own = sorted(
                (one for one in summaries if one.result.name == name), key=lambda one: values[one.result]
            )
            x, index = [values[one.result] for one in own], chosen.style(own[0].result)
            predicted = canvas.drawable([_predicted(one.result) for one in own])
            means, reach = _means([_simulated(one) for one in own])
            look: dict[str, Any] = canvas.line(index) | ({"linestyle": "none"} if labels else {})
            panel.plot(x, predicted, **look, marker="_" if labels or len(x) == 1 else None, markersize=16)
            panel.errorbar(
                x, means, reach, **canvas.marker(index), linestyle="none", capsize=2, linewidth=0.9
            )
            heights += [*predicted, *means]
        panel.set_title("\n".join(literal(part, 80 // columns) for part in title.split(", ")[:3]))
        panel.set_xlabel(
            "number of agents" if counts_agents else _SETTING_LABELS.get(key) or literal(key, 80 // columns)
        )
        _setting_axis(panel, list(values.values()), labels, columns)
    for panel in axes[::columns]:
        panel.set_ylabel(_axis_label(results))
    if not canvas.log_scale_if_wide(axes[0], "y", heights):
        axes[0].set_ylim(bottom=0)
    topologies = list({result.name: result for result in results}.values())
    entries = topology_entries(chosen, topologies)
    for (handle, _), result in zip(entries, topologies, strict=True):
        handle.set(marker=canvas.marker(chosen.style(result))["marker"])
    if any(_predicted(result) is not None for result in results):
        entries.append((Line2D([], [], color=GREY), "predicted"))
    entries.append((Line2D([], [], color=GREY, marker="o", linestyle="none"), SIMULATED))
    canvas.legend(picture, entries)
    return picture


def innovations(chosen: Selection) -> Picture:
    """The size and the autocorrelation of each filter's whitened innovations."""
    (summaries,) = summarize(chosen.first_point)
    tests = [(one, name, test) for one in summaries for name, test in one.filters.items()]
    if not tests:
        raise NothingToPlot(f"{chosen.study.path} holds no innovations of a filter whose runs were all sound")
    picture, (left, right) = canvas.panels(2, 2, height=2.8, width_ratios=(1, 2.5))
    entries: list[LegendEntry] = [(left.axhline(1, color=INK, linewidth=0.8), "a right model")]
    right.axhline(0, color=INK, linewidth=0.8)
    is_alone = all(len(one.filters) < 2 for one in summaries)
    for place, (one, name, test) in enumerate(tests):
        style = canvas.marker(chosen.style(one.result) if is_alone else place)
        style |= {"linestyle": "none", "capsize": 2}
        lags = np.arange(1, len(test.autocorrelation) + 1) + 0.5 * ((place + 0.5) / len(tests) - 0.5)
        marks = left.errorbar(place, test.size, 2 * test.size_stderr, **style)
        right.errorbar(lags, test.autocorrelation, 2 * test.autocorrelation_stderr, **style)
        entries.insert(
            -1, (marks.lines[0], literal(one.result.name if is_alone else f"{one.result.name}: {name}"))
        )
    left.set(xlim=(-0.7, len(tests) - 0.3), xticks=[], xlabel="filter", ylabel="variance of the innovations")
    right.set(xlabel="lag, in steps", ylabel="autocorrelation")
    right.set_title("Bars span ± 2 standard errors", loc="right", color=GREY)
    canvas.whole_numbers(right.xaxis)
    canvas.legend(picture, entries)
    return picture


def varied(results: Sequence[Result]) -> list[str]:
    """The settings that take several values, those with the most first."""
    counts = {key: len({setting_text(one.settings[key]) for one in results}) for key in results[0].settings}
    return sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])


def _abscissa(chosen: Selection, results: Sequence[Result]) -> str:
    """The setting along the horizontal axis."""
    swept, asked = chosen.study.swept, chosen.against
    if not swept:
        cure = "Run it with, for instance, --sweep privacy.epsilon=0.25,0.5,1,2."
        raise InputError(f"{chosen.study.path} holds no sweep", cure=cure)
    if asked is None:
        return (varied(results) or swept)[0]
    for key in swept:
        if asked in (key, key.rpartition(".")[2]):
            return asked if asked in swept else key
    if asked == AGENTS:
        for key in varied(results):
            pairs = {(one.name, setting_text(one.settings[key]), one.agents) for one in results}
            if len({pair[:2] for pair in pairs}) == len(pairs) == len({pair[::2] for pair in pairs}):
                return key
        raise InputError("no one setting of this sweep decides the number of agents")
    raise InputError(f"{chosen.study.path} holds no sweep over {asked!r}", cure=suggest(asked, swept))


def _setting_axis(panel: Axes, values: Sequence[float], labels: Sequence[str] | None, columns: int) -> None:
    if labels:
        is_crowded = len(labels) * columns * max(map(len, labels)) > 60
        slant: dict[str, Any] = (
            {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        )
        panel.set_xticks(range(len(labels)), [literal(label, 20) for label in labels], **slant)
        panel.set_xlim(-0.5, len(labels) - 0.5)
    elif canvas.log_scale_if_wide(panel, "x", values, span=8):
        ticks = np.unique(values)
        if np.diff(np.log(ticks)).min() > 0.08 * columns * np.log(ticks[-1] / ticks[0]):  # room to name each
            panel.set_xticks(
                ticks, [f"{tick:,.0f}" if 1000 <= tick < 1e7 else f"{tick:.3g}" for tick in ticks]
            )
            panel.set_xticks([], minor=True)
    elif all(type(one) is int for one in values):
        canvas.whole_numbers(panel.xaxis)


def _simulated(summary: Summary) -> Estimate | None:
    """The measured figure to plot. On a recorded table, only the error from the table's value can be compared."""
    return summary.ranked if summary.result.is_recorded else summary.measured


def _predicted(result: Result) -> float | None:
    return None if result.is_recorded else result.predicted


def _axis_label(results: Sequence[Result]) -> str:
    return "mean square error against the table" if results[0].is_recorded else findings.metric_name(results)


def _means(estimates: Sequence[Estimate | None]) -> tuple[Array, Array]:
    """Means, and how far their intervals reach either way."""
    means = canvas.drawable([one and one.mean for one in estimates])
    tops = canvas.drawable([((one and one.interval()) or (None, None))[1] for one in estimates])
    return means, tops - means
