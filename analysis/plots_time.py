"""Plots over the steps: sample paths, ensemble bands, and the loss."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dpblocks.analysis import canvas
from dpblocks.analysis.canvas import Entry, Picture, literal
from dpblocks.analysis.palette import GREY, INK, SERIES
from dpblocks.analysis.results import BLOCK_ENTRIES, Result
from dpblocks.analysis.selection import NothingToPlot, Selection
from dpblocks.analysis.summary import EXPECTED_LOSS, MEAN_LOSS
from dpblocks.runner.logformat import BY_STEP, TRACES
from dpblocks.theory.arrays import Array

MOST_STEPS = 2000  # more than a figure can resolve
FEW_STEPS = 25  # so few get a marker each
USUAL_CHANNELS = 10
BAND = 2  # standard deviations
BURN_IN: dict[str, Any] = {"color": "#F0F0F0", "linewidth": 0, "zorder": 0}
TRUTH: dict[str, Any] = {"color": INK, "linewidth": 1.0, "zorder": 3}
_MAIN_TRACE = {"mse": "published", "cost": "regulated"}
_QUANTITIES = {
    "published": "published estimate",
    "regulated": r"regulated state $Q^{1/2}x$",
    "control": "control $u$",
}
_LOSSES = {"mse": "mean squared error", "cost": "mean stage cost"}


def paths(chosen: Selection) -> Picture:
    """One run. Without a signal, what the metric is about, with all topologies together."""
    scored = [result for result in chosen.first_point if result.metric]
    if chosen.signal or not scored:
        return _signal_paths(chosen)
    results = [result for result in scored if result.metric == scored[0].metric]
    trace, is_estimate = _MAIN_TRACE[str(results[0].metric)], results[0].metric == "mse"
    array = f"{TRACES}/{trace}"
    narrowest = min(results, key=lambda result: result.shape(array)[-1])
    channels = chosen.chosen_channels(narrowest, array, usual=3)
    picture, axes = canvas.panels(2 * len(channels), 2, height=2.9 if len(channels) == 1 else 2.4)
    has_own_truth = False
    for channel, left, right in zip(channels, axes[::2], axes[1::2], strict=True):
        truths = []
        for result in results:
            run, style = chosen.run_index(result, array), canvas.line(chosen.style(result))
            steps, window = _window(chosen, result.axis(array, 1))
            values = _read(result, array, np.s_[run, window, channel])
            _curve(left, steps, values, **style)
            if is_estimate:
                truths.append(_read(result, f"{TRACES}/truth", np.s_[run, window, channel]))
                _curve(right, steps, values - truths[-1], **style)
                if len(truths) == 1:
                    left.plot(steps, truths[0], **TRUTH)
                elif not _alike(truths[0], truths[-1]):
                    left.plot(steps, truths[-1], color=style["color"], linewidth=0.6)
                    has_own_truth = True
            else:
                later = np.array(steps) >= _detail_start(result, steps)
                _curve(right, np.array(steps)[later], values[later], **style)
        title = f"Run {narrowest.axis(array, 0)[run]}" + f", channel {channel}" * (
            narrowest.shape(array)[-1] > 1
        )
        left.set(ylabel=_QUANTITIES[trace], title=title)
        right.set(ylabel="estimate less truth", title="Its error") if is_estimate else right.set_title(
            "Close-up"
        )
        _step_axis(left, steps)
        _step_axis(right, steps)
    entries = topology_entries(chosen, results)
    if is_estimate:
        entries.append((Line2D([], [], **TRUTH), "truth"))
    if has_own_truth:
        entries.append((Line2D([], [], color=GREY, linewidth=0.6), "a topology's own truth"))
    canvas.legend(picture, entries)
    return picture


def _signal_paths(chosen: Selection) -> Picture:
    signal = chosen.signal or _any_signal(chosen)
    results = chosen.holding(chosen.first_point, signal)
    picture, axes = canvas.panels(len(results), height=2.4 if results[1:] else 3.2, sharex=True)
    drawn: dict[int, Entry] = {}
    for result, panel in zip(results, axes, strict=True):
        array = result.signal(signal)
        run, (steps, window) = chosen.run_index(result, array), _window(chosen, result.axis(array, 1))
        channels = chosen.chosen_channels(result, array, 3 if chosen.truth else USUAL_CHANNELS)
        for index, channel in enumerate(channels):
            style: dict[str, Any] = canvas.line(index) | {"linestyle": "-" if index < len(SERIES) else ":"}
            _curve(panel, steps, _read(result, array, np.s_[run, window, channel]), **style)
            drawn[channel] = (Line2D([], [], **style), f"channel {channel}")
        if chosen.truth:
            other = result.signal(chosen.truth)
            chosen.chosen_channels(result, other, 0)
            other_steps, other_window = _window(chosen, result.axis(other, 1))
            for index, channel in enumerate(
                channels[: result.shape(other)[-1]] if not chosen.channels else channels
            ):
                values = _read(result, other, np.s_[chosen.run_index(result, other), other_window, channel])
                panel.plot(other_steps, values, color=canvas.colour(index), linestyle="--", linewidth=0.7)
        width = result.shape(array)[-1]
        some = f", {len(channels)} of {width:,} channels" * (len(channels) < width)
        title = f"{literal(result.name)}, run {result.axis(array, 0)[run]}{some}"
        panel.set(title=title, ylabel=_quantity(signal, array))
    _step_axis(axes[-1], steps)
    entries = list(drawn.values()) if len(drawn) > 1 or chosen.truth or chosen.channels else []
    if chosen.truth:
        entries.append((Line2D([], [], color=INK, linestyle="--", linewidth=0.7), literal(chosen.truth)))
    canvas.legend(picture, entries)
    return picture


def bands(chosen: Selection) -> Picture:
    """The mean and spread over the runs, in a panel for each topology and channel."""
    scored = [result for result in chosen.first_point if result.metric]
    signal = chosen.signal or (_MAIN_TRACE[str(scored[0].metric)] if scored else _any_signal(chosen))
    cells = [
        (result, channel)
        for result in chosen.holding(chosen.first_point, signal)
        for channel in chosen.chosen_channels(result, result.signal(signal), usual=1)
    ]
    columns = len(set(chosen.channels)) if chosen.channels[1:] else len(cells) if len(cells) < 4 else 2
    picture, axes = canvas.panels(len(cells), min(columns, 3), height=2.8, sharey=not chosen.channels[1:])
    has_truth = False
    for (result, channel), panel in zip(cells, axes, strict=True):
        array, colour = result.signal(signal), canvas.colour(chosen.style(result))
        steps, mean, spread, runs = _moments(chosen, result, array, channel)
        panel.fill_between(
            steps, mean - BAND * spread, mean + BAND * spread, color=colour, alpha=0.25, linewidth=0
        )
        _curve(panel, steps, mean, color=colour)
        if truth := chosen.truth or ("truth" if array == f"{TRACES}/published" else None):
            chosen.chosen_channels(result, result.signal(truth), 0)
            other_steps, mean, spread, _ = _moments(chosen, result, result.signal(truth), channel)
            edges = np.stack([mean - BAND * spread, mean, mean + BAND * spread], axis=1)
            panel.plot(other_steps, edges, color=INK, linewidth=0.7, linestyle="--")
            has_truth = True
        which = f"\nchannel {channel}" * (result.shape(array)[-1] > 1)
        panel.set_title(literal(result.name, 66 // min(columns, 3)) + which)
        _step_axis(panel, steps)
    for panel in axes[:: min(columns, 3)]:
        panel.set_ylabel(_quantity(signal, array))
    entries: list[Entry] = [(Line2D([], [], color=GREY), f"mean of {runs:,} run{'s' * (runs > 1)}")]
    if runs > 1:
        entries.append((Patch(color=GREY, alpha=0.25, linewidth=0), f"± {BAND} standard deviations"))
    if has_truth:
        entries.append(
            (Line2D([], [], color=INK, linewidth=0.7, linestyle="--"), f"{literal(truth)}, likewise")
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
    is_exact = any(result.has(EXPECTED_LOSS) for result in results)
    for result in results:
        index, (steps, window) = chosen.style(result), _window(chosen, range(result.steps))
        drawn.append(_read(result, MEAN_LOSS, window))
        dots = canvas.marker(index) | {"linestyle": "none"}
        if not result.has(EXPECTED_LOSS):
            _curve(panel, steps, drawn[-1], **canvas.line(index))
            continue
        faint = {"color": canvas.colour(index), "alpha": 0.45, "linewidth": 0.7}
        panel.plot(steps, drawn[-1], **(dots if len(steps) <= FEW_STEPS else faint))
        drawn.append(_read(result, EXPECTED_LOSS, window))
        panel.plot(steps, drawn[-1], **canvas.line(index), zorder=3)
    entries = topology_entries(chosen, results)
    if is_exact:
        look = (
            {"marker": "o", "linestyle": "none"}
            if len(steps) <= FEW_STEPS
            else {"alpha": 0.6, "linewidth": 0.7}
        )
        entries.append((Line2D([], [], color=INK), "expected"))
        entries.append((Line2D([], [], color=GREY, **look), "simulated"))
    if (burn_in := min(results[0].burn_in, steps[-1])) > steps[0]:
        entries.append((panel.axvspan(steps[0], burn_in, **BURN_IN), "not scored"))
    if not canvas.log_scale_if_wide(panel, "y", [value for value in np.concatenate(drawn) if value > 0]):
        panel.set_ylim(bottom=0)
    panel.set_ylabel(" or ".join(sorted({_LOSSES[str(result.metric)] for result in results})))
    _step_axis(panel, steps)
    return entries


def scored_results(results: Sequence[Result]) -> list[Result]:
    if scored := [result for result in results if result.metric]:
        return scored
    raise NothingToPlot(
        f"{results[0].path} holds no metric to plot", cure="Plot a signal, with the kind 'paths'."
    )


def topology_entries(chosen: Selection, results: Sequence[Result]) -> list[Entry]:
    return [(Line2D([], [], **canvas.line(chosen.style(result))), literal(result.name)) for result in results]


def _moments(chosen: Selection, result: Result, array: str, channel: int) -> tuple[range, Array, Array, int]:
    """The steps, and the mean and standard deviation of so many runs."""
    if array.startswith(TRACES):
        steps, window = _window(chosen, range(result.steps))
        stem = f"{BY_STEP}/{array.partition('/')[2]}"
        mean, spread = (_read(result, f"{stem}_{kind}", np.s_[window, channel]) for kind in ("mean", "std"))
        return steps, mean, spread, result.runs
    chosen.run_index(result, array)
    (steps, window), runs = _window(chosen, result.axis(array, 1)), result.shape(array)[0]
    count, mean, squares = 0, np.zeros(len(steps)), np.zeros(len(steps))
    batch = BLOCK_ENTRIES // MOST_STEPS
    for start in range(0, runs, batch):
        part = _read(result, array, np.s_[start : start + batch, window, channel])
        shift, total = part.mean(axis=0) - mean, count + len(part)
        squares += part.var(axis=0) * len(part) + shift**2 * (count * len(part) / total)
        count, mean = total, mean + shift * (len(part) / total)
    return steps, mean, np.sqrt(squares / max(runs - 1, 1)), runs


def _window(chosen: Selection, steps: range) -> tuple[range, slice]:
    """The steps to draw, and their places in the array."""
    window = chosen.window(steps)
    window = slice(window.start, window.stop, -(-len(steps[window]) // MOST_STEPS))
    return steps[window], window


def _read(result: Result, array: str, part: Any) -> Array:
    return canvas.drawable(result.read(array, part))


def _curve(panel: Axes, steps: Any, values: Array, **style: Any) -> None:
    width = 1.3 if len(steps) <= 150 else 0.8
    if len(steps) > 150:  # dashes would only fray a dense noisy line
        style["linestyle"] = "-" if style.get("linestyle") != ":" else ":"
    panel.plot(steps, values, linewidth=width, marker="." if len(steps) <= FEW_STEPS else None, **style)


def _step_axis(panel: Axes, steps: range) -> None:
    panel.set_xlabel("step" + f" (one in {steps.step:,} is shown)" * (steps.step > 1))
    panel.margins(x=0.02)
    canvas.whole_numbers(panel.xaxis)


def _detail_start(result: Result, steps: range) -> int:
    """Where the close-up begins: past the start-up, and with few enough steps to tell the lines apart."""
    start = result.burn_in if steps[0] < result.burn_in < steps[-1] else steps[len(steps) // 2]
    return max(start, steps[-100:][0])


def _alike(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, equal_nan=True)


def _quantity(signal: str, array: str) -> str:
    return _QUANTITIES.get(signal, signal) if array.startswith(TRACES) else literal(signal, 28)


def _any_signal(chosen: Selection) -> str:
    for result in chosen.first_point:
        for name in result.signals():
            return name
    raise NothingToPlot(
        f"{chosen.study.path} holds no metric and no signal", cure="Repeat the study with --log all."
    )
