"""Plots over the steps: sample paths, ensemble bands, and the loss."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dpblocks.analysis.plots import canvas, curves
from dpblocks.analysis.plots.canvas import Entry, Picture, literal
from dpblocks.analysis.results.reader import Result
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.analysis.results.summary import EXPECTED_LOSS, MEAN_LOSS
from dpblocks.analysis.style.palette import GREY, INK
from dpblocks.base.metrics import METRICS
from dpblocks.runner.log.format import TRACES

USUAL_CHANNELS = 10
CLOSE_UP_STEPS = 100
LOOKS_THE_SAME = 1e-6  # a relative difference between curves that no plot could show
BAND = 2  # standard deviations
_TRUTH: dict[str, Any] = {"color": INK, "linewidth": 1.0, "zorder": 3}
_BESIDE: dict[str, Any] = {"linestyle": "--", "linewidth": 0.7}
_QUANTITIES = {trace: label for metric in METRICS.values() for trace, label in metric.traces.items()}


def paths(chosen: Selection) -> Picture:
    """One run. Without a signal, what the metric is about, with all topologies together."""
    scored = [result for result in chosen.first_point if result.metric]
    if chosen.signal or not scored:
        return _signal_paths(chosen)
    results = [result for result in scored if result.metric == scored[0].metric]
    trace = METRICS[str(results[0].metric)].main_trace
    array = f"{TRACES}/{trace}"
    narrowest = min(results, key=lambda result: result.shape(array)[-1])
    channels = chosen.chosen_channels(narrowest, array, usual=3)
    picture, axes = canvas.panels(2 * len(channels), 2, height=2.9 if len(channels) == 1 else 2.4)
    entries: list[Entry] = []
    for channel, left, right in zip(channels, axes[::2], axes[1::2], strict=True):
        draw = _draw_estimates if _has_truth(results[0], array) else _draw_regulated
        entries = draw(left, right, chosen, results, channel)
        which = f", channel {channel}" * (narrowest.shape(array)[-1] > 1)
        left.set(ylabel=_QUANTITIES[trace], title=f"Run {_run(chosen, narrowest, array)}{which}")
    canvas.legend(picture, topology_entries(chosen, results, canvas.solid) + entries)
    return picture


def _draw_estimates(
    left: Axes, right: Axes, chosen: Selection, results: Sequence[Result], channel: int
) -> list[Entry]:
    truths = [curves.path(chosen, result, f"{TRACES}/truth", channel)[1] for result in results]
    is_shared = all(np.allclose(truths[0], truth, rtol=LOOKS_THE_SAME, equal_nan=True) for truth in truths)
    for result, truth in zip(results, truths, strict=True):
        steps, values = curves.path(chosen, result, _main_trace(result), channel)
        style = canvas.solid(chosen.style(result))
        style["zorder"] = 2 - 0.01 * chosen.style(result)  # the first topology stays in front
        curves.draw(left, result, steps, values, **style)
        curves.draw(right, result, steps, values - truth, **style)
        if not is_shared:
            left.plot(curves.times(result, steps), truth, color=style["color"], linestyle=":", linewidth=0.8)
    right.set(ylabel="error", title="The difference")
    curves.time_axis(left, result, steps)
    curves.time_axis(right, result, steps)
    if is_shared:
        return [(left.plot(curves.times(result, steps), truths[0], **_TRUTH)[0], _truth_name(results[0]))]
    return [(Line2D([], [], color=INK, linestyle=":", linewidth=0.8), f"{_truth_name(results[0])}, for each")]


def _draw_regulated(
    left: Axes, right: Axes, chosen: Selection, results: Sequence[Result], channel: int
) -> list[Entry]:
    """The state, beside a close-up of its last steps; or, if it is short, beside the control."""
    for result in results:
        steps, values = curves.path(chosen, result, _main_trace(result), channel)
        style = canvas.solid(chosen.style(result))
        curves.draw(left, result, steps, values, **style)
        if len(steps) > curves.DENSE_STEPS:
            shown, values = steps[-CLOSE_UP_STEPS:], values[-CLOSE_UP_STEPS:]
            right.set_title("Close-up of the end")
        else:
            own = min(channel, result.shape(f"{TRACES}/control")[-1] - 1)
            shown, values = curves.path(chosen, result, f"{TRACES}/control", own)
            right.set(ylabel=_QUANTITIES["control"], title=f"Input {own}")
        curves.draw(right, result, shown, values, **style)
    curves.time_axis(left, result, steps)
    curves.time_axis(right, result, shown)
    if chosen.steps is None:
        curves.cut_spike([left], [np.asarray(line.get_ydata()) for line in left.lines])
    return []


def _signal_paths(chosen: Selection) -> Picture:
    signal = chosen.signal or _any_signal(chosen)
    results = chosen.holding(chosen.first_point, signal)
    picture, axes = canvas.panels(len(results), height=2.4 if results[1:] else 3.2, sharex=True)
    drawn: dict[int, Entry] = {}
    for result, panel in zip(results, axes, strict=True):
        array = result.signal(signal)
        channels = chosen.chosen_channels(result, array, 3 if chosen.truth else USUAL_CHANNELS)
        is_coloured_by_channel = bool(channels[1:] or chosen.truth or chosen.channels)
        for index, channel in enumerate(channels):
            style = canvas.solid(index if is_coloured_by_channel else chosen.style(result))
            steps, values = curves.path(chosen, result, array, channel)
            curves.draw(panel, result, steps, values, **style)
            drawn[channel] = (Line2D([], [], **style), f"channel {channel}")
            if chosen.truth:
                own_steps, truth = curves.path(chosen, result, result.signal(chosen.truth), channel)
                panel.plot(curves.times(result, own_steps), truth, color=style["color"], **_BESIDE)
        width = result.shape(array)[-1]
        some = f", {len(channels)} of {width:,} channels" * (len(channels) < width)
        title = f"{literal(result.name)}, run {_run(chosen, result, array)}{some}"
        panel.set(title=title, ylabel=_quantity(signal, array))
    curves.time_axis(axes[-1], result, steps)
    entries = list(drawn.values()) if len(drawn) > 1 or chosen.truth or chosen.channels else []
    if chosen.truth:
        entries.append((Line2D([], [], color=INK, **_BESIDE), literal(chosen.truth)))
    canvas.legend(picture, entries)
    return picture


def bands(chosen: Selection) -> Picture:
    """The mean and standard deviation over the runs, in a panel for each topology and channel."""
    scored = [result for result in chosen.first_point if result.metric]
    signal = chosen.signal or (METRICS[str(scored[0].metric)].main_trace if scored else _any_signal(chosen))
    cells = [
        (result, channel)
        for result in chosen.holding(chosen.first_point, signal)
        for channel in chosen.chosen_channels(result, result.signal(signal), usual=1)
    ]
    channels = len(set(chosen.channels))
    columns = min(channels if channels > 1 else len(cells) if len(cells) < 4 else 2, 3)
    picture, axes = canvas.panels(len(cells), columns, height=2.8, sharey=channels < 2)
    reaches, edges = np.array([[-BAND], [0], [BAND]]), []
    for (result, channel), panel in zip(cells, axes, strict=True):
        array, colour = result.signal(signal), canvas.colour(chosen.style(result))
        steps, mean, std, runs = curves.moments(chosen, result, array, channel)
        edges += [mean - BAND * std, mean + BAND * std]
        panel.fill_between(
            curves.times(result, steps), edges[-2], edges[-1], color=colour, alpha=0.25, linewidth=0
        )
        curves.draw(panel, result, steps, mean, color=colour)
        if truth := chosen.truth or ("truth" if _has_truth(result, array) else None):
            own_steps, mean, std, _ = curves.moments(chosen, result, result.signal(truth), channel)
            panel.plot(
                curves.times(result, own_steps), (mean + reaches * np.nan_to_num(std)).T, color=INK, **_BESIDE
            )
        which = f"\nchannel {channel}" * (result.shape(array)[-1] > 1)
        panel.set_title(literal(result.name, 66 // columns) + which)
        curves.time_axis(panel, result, steps)
    if channels < 2 and chosen.steps is None:
        curves.cut_spike(axes, edges)
    for panel in axes[::columns]:
        panel.set_ylabel(_quantity(signal, array))
    entries: list[Entry] = [(Line2D([], [], color=GREY), f"mean of {runs:,} run{'s' * (runs > 1)}")]
    if runs > 1:
        entries.append((Patch(color=GREY, alpha=0.25, linewidth=0), f"± {BAND} standard deviations"))
    if truth:
        entries.append(
            (
                Line2D([], [], color=INK, **_BESIDE),
                f"{literal(chosen.truth or _truth_name(result))}, likewise",
            )
        )
    canvas.legend(picture, entries)
    return picture


def error(chosen: Selection) -> Picture:
    """The mean loss of each step, measured and exact."""
    picture, (panel,) = canvas.panels(1)
    canvas.legend(picture, draw_loss(panel, chosen))
    return picture


def draw_loss(panel: Axes, chosen: Selection) -> list[Entry]:
    results, drawn = scored_results(chosen.first_point), []
    keys: list[Entry] = []
    for result in results:
        index, (steps, values) = chosen.style(result), curves.over_steps(chosen, result, MEAN_LOSS)
        drawn.append(values)
        if not result.has(EXPECTED_LOSS):
            curves.draw(panel, result, steps, values, **canvas.line(index))
            continue
        look: dict[str, Any] = {"alpha": 0.5, "linewidth": 0.7}
        if len(steps) <= curves.FEW_STEPS:
            look = {"marker": "o", "linestyle": "none"}
        panel.plot(curves.times(result, steps), values, color=canvas.colour(index), **look)
        drawn.append(curves.over_steps(chosen, result, EXPECTED_LOSS)[1])
        panel.plot(curves.times(result, steps), drawn[-1], **canvas.line(index), zorder=3)
        keys = [(Line2D([], [], color=INK), "expected"), (Line2D([], [], color=INK, **look), "simulated")]
    if (burn_in := min(results[0].burn_in, steps[-1])) > steps[0]:
        unscored = (steps[0] * result.sample_time, burn_in * result.sample_time)
        keys.append((panel.axvspan(*unscored, color="#F0F0F0", linewidth=0, zorder=0), "not scored"))
    levels = [np.median(known) for curve in drawn if len(known := curve[np.isfinite(curve)])]
    can_be_cut = chosen.steps is None and levels and max(levels) < 30 * min(levels)
    if not (can_be_cut and curves.cut_spike([panel], drawn, from_zero=True)):
        # A loss of exactly 0, or a single run's dip towards it, must not stretch the axis.
        sizes = [size for curve in drawn for size in _range(curve)]
        if canvas.log_scale_if_wide(panel, "y", sizes):
            panel.set_ylim(bottom=min(sizes) / 2)
        else:
            panel.set_ylim(bottom=0)
    panel.set_ylabel(" or ".join(sorted({METRICS[str(result.metric)].loss_label for result in results})))
    curves.time_axis(panel, result, steps)
    return topology_entries(chosen, results) + keys


def scored_results(results: Sequence[Result]) -> list[Result]:
    if scored := [result for result in results if result.metric]:
        return scored
    raise NothingToPlot(
        f"{results[0].path} holds no metric to plot", cure="Plot a signal, with the kind 'paths'."
    )


def topology_entries(
    chosen: Selection, results: Sequence[Result], look: Callable[[int], dict[str, Any]] = canvas.line
) -> list[Entry]:
    return [(Line2D([], [], **look(chosen.style(result))), literal(result.name)) for result in results]


def _main_trace(result: Result) -> str:
    return f"{TRACES}/{METRICS[str(result.metric)].main_trace}"


def _has_truth(result: Result, array: str) -> bool:
    """Whether the log holds what this array should equal."""
    return bool(result.metric) and array == _main_trace(result) and result.has(f"{TRACES}/truth")


def _truth_name(result: Result) -> str:
    return "estimate without privacy" if result.is_recorded else METRICS[str(result.metric)].traces["truth"]


def _range(curve: Any) -> list[float]:
    positive = curve[curve > 0]
    return np.quantile(positive, [0.05, 1], method="lower").tolist() if len(positive) else []


def _run(chosen: Selection, result: Result, array: str) -> int:
    return result.axis(array, 0)[chosen.run_index(result, array)]


def _quantity(signal: str, array: str) -> str:
    return _QUANTITIES.get(signal, signal) if array.startswith(TRACES) else literal(signal, 28)


def _any_signal(chosen: Selection) -> str:
    for result in chosen.first_point:
        for name in result.signals():
            return name
    raise NothingToPlot(
        f"{chosen.study.path} holds no metric and no signal", cure="Repeat the study with --log all."
    )
