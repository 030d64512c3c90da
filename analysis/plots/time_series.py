"""Plots over the steps: sample paths, ensemble bands, and the loss. No more steps are read than a plot can show."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dpblocks.analysis.palette import GREY, INK
from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import LegendEntry, Picture, literal
from dpblocks.analysis.results.reader import BLOCK_ENTRIES, Result
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.analysis.results.summary import EXPECTED_LOSS, MEAN_LOSS
from dpblocks.base.metrics import METRICS
from dpblocks.runner.log.format import BY_STEP, TRACES
from dpblocks.theory.arrays import Array
from dpblocks.theory.running_moments import Moments

USUAL_CHANNELS = 10
CLOSE_UP_STEPS = 100
LOOKS_THE_SAME = 1e-6  # a relative difference between curves that no plot could show
BAND = 2  # standard deviations
_TRUTH: dict[str, Any] = {"color": INK, "linewidth": 1.0, "zorder": 3}
_BESIDE: dict[str, Any] = {"linestyle": "--", "linewidth": 0.7}
_QUANTITIES = {trace: label for metric in METRICS.values() for trace, label in metric.traces.items()}
MOST_SHOWN_STEPS = 2000  # more than a figure can resolve
DENSE_STEPS = 150  # so many get a thin line
MARKED_STEPS = 25  # so few get a marker each
SPIKE = 8  # times the range of the rest, for a start to be cut off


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
    entries: list[LegendEntry] = []
    for channel, left, right in zip(channels, axes[::2], axes[1::2], strict=True):
        draw = _draw_estimates if _has_truth(results[0], array) else _draw_regulated
        entries = draw(left, right, chosen, results, channel)
        which = f", channel {channel}" * (narrowest.shape(array)[-1] > 1)
        left.set(ylabel=_QUANTITIES[trace], title=f"Run {_run(chosen, narrowest, array)}{which}")
    canvas.legend(picture, topology_entries(chosen, results, canvas.solid) + entries)
    return picture


def _draw_estimates(
    left: Axes, right: Axes, chosen: Selection, results: Sequence[Result], channel: int
) -> list[LegendEntry]:
    truths = [_sample_path(chosen, result, f"{TRACES}/truth", channel)[1] for result in results]
    is_shared = all(np.allclose(truths[0], truth, rtol=LOOKS_THE_SAME, equal_nan=True) for truth in truths)
    for result, truth in zip(results, truths, strict=True):
        steps, values = _sample_path(chosen, result, _main_trace(result), channel)
        style = canvas.solid(chosen.style(result))
        style["zorder"] = 2 - 0.01 * chosen.style(result)  # the first topology stays in front
        _draw_curve(left, result, steps, values, **style)
        _draw_curve(right, result, steps, values - truth, **style)
        if not is_shared:
            left.plot(_times(result, steps), truth, color=style["color"], linestyle=":", linewidth=0.8)
    right.set(ylabel="error", title="The difference")
    _time_axis(left, result, steps)
    _time_axis(right, result, steps)
    if is_shared:
        return [(left.plot(_times(result, steps), truths[0], **_TRUTH)[0], _truth_name(results[0]))]
    return [(Line2D([], [], color=INK, linestyle=":", linewidth=0.8), f"{_truth_name(results[0])}, for each")]


def _draw_regulated(
    left: Axes, right: Axes, chosen: Selection, results: Sequence[Result], channel: int
) -> list[LegendEntry]:
    """The state, beside a close-up of its last steps; or, if it is short, beside the control."""
    for result in results:
        steps, values = _sample_path(chosen, result, _main_trace(result), channel)
        style = canvas.solid(chosen.style(result))
        _draw_curve(left, result, steps, values, **style)
        if len(steps) > DENSE_STEPS:
            shown, values = steps[-CLOSE_UP_STEPS:], values[-CLOSE_UP_STEPS:]
            right.set_title("Close-up of the end")
        else:
            own = min(channel, result.shape(f"{TRACES}/control")[-1] - 1)
            shown, values = _sample_path(chosen, result, f"{TRACES}/control", own)
            right.set(ylabel=_QUANTITIES["control"], title=f"Input {own}")
        _draw_curve(right, result, shown, values, **style)
    _time_axis(left, result, steps)
    _time_axis(right, result, shown)
    if chosen.steps is None:
        _cut_spike([left], [np.asarray(line.get_ydata()) for line in left.lines])
    return []


def _signal_paths(chosen: Selection) -> Picture:
    signal = chosen.signal or _any_signal(chosen)
    results = chosen.holding(chosen.first_point, signal)
    picture, axes = canvas.panels(len(results), height=2.4 if results[1:] else 3.2, sharex=True)
    drawn: dict[int, LegendEntry] = {}
    for result, panel in zip(results, axes, strict=True):
        array = result.signal(signal)
        channels = chosen.chosen_channels(result, array, 3 if chosen.truth else USUAL_CHANNELS)
        is_coloured_by_channel = bool(channels[1:] or chosen.truth or chosen.channels)
        for index, channel in enumerate(channels):
            style = canvas.solid(index if is_coloured_by_channel else chosen.style(result))
            steps, values = _sample_path(chosen, result, array, channel)
            _draw_curve(panel, result, steps, values, **style)
            drawn[channel] = (Line2D([], [], **style), f"channel {channel}")
            if chosen.truth:
                own_steps, truth = _sample_path(chosen, result, result.signal(chosen.truth), channel)
                panel.plot(_times(result, own_steps), truth, color=style["color"], **_BESIDE)
        width = result.shape(array)[-1]
        some = f", {len(channels)} of {width:,} channels" * (len(channels) < width)
        title = f"{literal(result.name)}, run {_run(chosen, result, array)}{some}"
        panel.set(title=title, ylabel=_quantity(signal, array))
    _time_axis(axes[-1], result, steps)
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
        steps, mean, std, runs = _mean_and_std(chosen, result, array, channel)
        edges += [mean - BAND * std, mean + BAND * std]
        panel.fill_between(_times(result, steps), edges[-2], edges[-1], color=colour, alpha=0.25, linewidth=0)
        _draw_curve(panel, result, steps, mean, color=colour)
        if truth := chosen.truth or ("truth" if _has_truth(result, array) else None):
            own_steps, mean, std, _ = _mean_and_std(chosen, result, result.signal(truth), channel)
            panel.plot(
                _times(result, own_steps), (mean + reaches * np.nan_to_num(std)).T, color=INK, **_BESIDE
            )
        which = f"\nchannel {channel}" * (result.shape(array)[-1] > 1)
        panel.set_title(literal(result.name, 66 // columns) + which)
        _time_axis(panel, result, steps)
    if channels < 2 and chosen.steps is None:
        _cut_spike(axes, edges)
    for panel in axes[::columns]:
        panel.set_ylabel(_quantity(signal, array))
    entries: list[LegendEntry] = [(Line2D([], [], color=GREY), f"mean of {runs:,} run{'s' * (runs > 1)}")]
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


def draw_loss(panel: Axes, chosen: Selection) -> list[LegendEntry]:
    results, drawn = scored_results(chosen.first_point), []
    keys: list[LegendEntry] = []
    for result in results:
        index, (steps, values) = chosen.style(result), _by_step(chosen, result, MEAN_LOSS)
        drawn.append(values)
        if not result.has(EXPECTED_LOSS):
            _draw_curve(panel, result, steps, values, **canvas.line(index))
            continue
        look: dict[str, Any] = {"alpha": 0.5, "linewidth": 0.7}
        if len(steps) <= MARKED_STEPS:
            look = {"marker": "o", "linestyle": "none"}
        panel.plot(_times(result, steps), values, color=canvas.colour(index), **look)
        drawn.append(_by_step(chosen, result, EXPECTED_LOSS)[1])
        panel.plot(_times(result, steps), drawn[-1], **canvas.line(index), zorder=3)
        keys = [(Line2D([], [], color=INK), "expected"), (Line2D([], [], color=INK, **look), "simulated")]
    if (burn_in := min(results[0].burn_in, steps[-1])) > steps[0]:
        unscored = (steps[0] * result.sample_time, burn_in * result.sample_time)
        keys.append((panel.axvspan(*unscored, color="#F0F0F0", linewidth=0, zorder=0), "not scored"))
    levels = [np.median(known) for curve in drawn if len(known := curve[np.isfinite(curve)])]
    can_be_cut = chosen.steps is None and levels and max(levels) < 30 * min(levels)
    if not (can_be_cut and _cut_spike([panel], drawn, from_zero=True)):
        # A loss of exactly 0, or a single run's dip towards it, must not stretch the axis.
        sizes = [size for curve in drawn for size in _range(curve)]
        if canvas.log_scale_if_wide(panel, "y", sizes):
            panel.set_ylim(bottom=min(sizes) / 2)
        else:
            panel.set_ylim(bottom=0)
    panel.set_ylabel(" or ".join(sorted({METRICS[str(result.metric)].loss_label for result in results})))
    _time_axis(panel, result, steps)
    return topology_entries(chosen, results) + keys


def scored_results(results: Sequence[Result]) -> list[Result]:
    if scored := [result for result in results if result.metric]:
        return scored
    raise NothingToPlot(
        f"{results[0].path} holds no metric to plot", cure="Plot a signal, with the kind 'paths'."
    )


def topology_entries(
    chosen: Selection, results: Sequence[Result], look: Callable[[int], dict[str, Any]] = canvas.line
) -> list[LegendEntry]:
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


def _shown_steps(chosen: Selection, steps: range) -> tuple[range, slice]:
    """The steps to draw, and their places in the array."""
    whole = chosen.window(steps)
    thinned = slice(whole.start, whole.stop, -(-len(steps[whole]) // MOST_SHOWN_STEPS))
    return steps[thinned], thinned


def _by_step(chosen: Selection, result: Result, array: str) -> tuple[range, Array]:
    steps, places = _shown_steps(chosen, range(result.steps))
    return steps, canvas.drawable(result.read(array, places))


def _sample_path(chosen: Selection, result: Result, array: str, channel: int) -> tuple[range, Array]:
    """One channel of the chosen run."""
    chosen.require_channel(result, array, channel)
    run, (steps, places) = chosen.run_index(result, array), _shown_steps(chosen, result.axis(array, 1))
    return steps, canvas.drawable(result.read(array, np.s_[run, places, channel]))


def _mean_and_std(
    chosen: Selection, result: Result, array: str, channel: int
) -> tuple[range, Array, Array, int]:
    """The steps, and one channel's mean and standard deviation over so many runs."""
    chosen.require_channel(result, array, channel)
    if array.startswith(TRACES):
        steps, places = _shown_steps(chosen, range(result.steps))
        stem = f"{BY_STEP}/{array.partition('/')[2]}"
        mean, std = (result.read(f"{stem}_{kind}", np.s_[places, channel]) for kind in ("mean", "std"))
        return steps, canvas.drawable(mean), canvas.drawable(std), result.runs
    chosen.run_index(result, array)
    (steps, places), runs = _shown_steps(chosen, result.axis(array, 1)), result.shape(array)[0]
    batch = BLOCK_ENTRIES // len(steps)
    parts = (
        result.read(array, np.s_[start : start + batch, places, channel]) for start in range(0, runs, batch)
    )
    total = reduce(Moments.merged, (Moments.of(canvas.drawable(part), 0) for part in parts))
    return steps, total.mean, total.std if runs > 1 else np.zeros(len(steps)), runs


def _draw_curve(panel: Axes, result: Result, steps: range, values: Array, **style: Any) -> None:
    style = {"linewidth": 0.8 if len(steps) > DENSE_STEPS else 1.2} | style
    panel.plot(_times(result, steps), values, marker="." if len(steps) <= MARKED_STEPS else None, **style)


def _times(result: Result, steps: range) -> Array:
    """The time of each step, which is its number unless the scenario has a `sample_time`."""
    return result.sample_time * np.array(steps, dtype=np.float64)


def _time_axis(panel: Axes, result: Result, steps: range) -> None:
    first, last = (result.sample_time * step for step in (steps[0], steps[-1]))
    margin = 0.02 * (last - first) or result.sample_time
    panel.set_xlim(first - margin, last + margin)
    if result.sample_time == 1 and not result.time_unit:
        panel.set_xlabel("step" + f" (one in {steps.step:,} is shown)" * (steps.step > 1))
        canvas.whole_numbers(panel.xaxis)
    else:
        unit = f" ({canvas.literal(result.time_unit)})" * bool(result.time_unit)
        panel.set_xlabel(f"time{unit}" + f", one step in {steps.step:,}" * (steps.step > 1))


def _cut_spike(panels: Sequence[Axes], curves: Sequence[Array], *, from_zero: bool = False) -> bool:
    """If a brief start would flatten all that follows, fit the panels to what follows, and say so on them."""
    rest, whole = (
        values[np.isfinite(values)]
        for values in (
            np.concatenate([curve[len(curve) // 25 :] for curve in curves]),
            np.concatenate(curves),
        )
    )
    if not len(rest):
        return False
    low, high = 0.0 if from_zero else rest.min(), rest.max()
    if not 0 < SPIKE * (high - low) < whole.max() - min(whole.min(), low):
        return False
    peak = whole[np.abs(whole - low).argmax()]
    for panel in panels:
        panel.set_ylim(low - 0.15 * (high - low) * (not from_zero), high + 0.3 * (high - low))
    note = f"starts off the scale, at {float(f'{peak:.3g}'):,g}"
    panels[0].annotate(note, (0.06, 0.98), xycoords="axes fraction", va="top", fontsize=7.5)
    return True
