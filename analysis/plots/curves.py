"""Time series from a log: reading no more steps than a plot can show, and drawing them against time."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dpblocks.analysis.plots import canvas
from dpblocks.analysis.results.reader import BLOCK_ENTRIES, Result
from dpblocks.analysis.results.selection import Selection
from dpblocks.runner.log.format import BY_STEP, TRACES
from dpblocks.theory.arrays import Array
from dpblocks.theory.running_moments import Moments

MOST_STEPS = 2000  # more than a figure can resolve
DENSE_STEPS = 150  # so many get a thin line
FEW_STEPS = 25  # so few get a marker each
SPIKE = 8  # times the range of the rest, for a start to be cut off


def window(chosen: Selection, steps: range) -> tuple[range, slice]:
    """The steps to draw, and their places in the array."""
    whole = chosen.window(steps)
    thinned = slice(whole.start, whole.stop, -(-len(steps[whole]) // MOST_STEPS))
    return steps[thinned], thinned


def over_steps(chosen: Selection, result: Result, array: str) -> tuple[range, Array]:
    steps, places = window(chosen, range(result.steps))
    return steps, canvas.drawable(result.read(array, places))


def path(chosen: Selection, result: Result, array: str, channel: int) -> tuple[range, Array]:
    """One channel of the chosen run."""
    chosen.require_channel(result, array, channel)
    run, (steps, places) = chosen.run_index(result, array), window(chosen, result.axis(array, 1))
    return steps, canvas.drawable(result.read(array, np.s_[run, places, channel]))


def moments(chosen: Selection, result: Result, array: str, channel: int) -> tuple[range, Array, Array, int]:
    """The steps, and one channel's mean and standard deviation over so many runs."""
    chosen.require_channel(result, array, channel)
    if array.startswith(TRACES):
        steps, places = window(chosen, range(result.steps))
        stem = f"{BY_STEP}/{array.partition('/')[2]}"
        mean, std = (result.read(f"{stem}_{kind}", np.s_[places, channel]) for kind in ("mean", "std"))
        return steps, canvas.drawable(mean), canvas.drawable(std), result.runs
    chosen.run_index(result, array)
    (steps, places), runs = window(chosen, result.axis(array, 1)), result.shape(array)[0]
    batch = BLOCK_ENTRIES // len(steps)
    parts = (
        result.read(array, np.s_[start : start + batch, places, channel]) for start in range(0, runs, batch)
    )
    total = reduce(Moments.merged, (Moments.of(canvas.drawable(part), 0) for part in parts))
    return steps, total.mean, total.std if runs > 1 else np.zeros(len(steps)), runs


def draw(panel: Axes, result: Result, steps: range, values: Array, **style: Any) -> None:
    style = {"linewidth": 0.8 if len(steps) > DENSE_STEPS else 1.2} | style
    panel.plot(times(result, steps), values, marker="." if len(steps) <= FEW_STEPS else None, **style)


def times(result: Result, steps: range) -> Array:
    """The time of each step, which is its number unless the scenario has a `sample_time`."""
    return result.sample_time * np.array(steps, dtype=np.float64)


def time_axis(panel: Axes, result: Result, steps: range) -> None:
    first, last = (result.sample_time * step for step in (steps[0], steps[-1]))
    margin = 0.02 * (last - first) or result.sample_time
    panel.set_xlim(first - margin, last + margin)
    if result.sample_time == 1 and not result.time_unit:
        panel.set_xlabel("step" + f" (one in {steps.step:,} is shown)" * (steps.step > 1))
        canvas.whole_numbers(panel.xaxis)
    else:
        unit = f" ({canvas.literal(result.time_unit)})" * bool(result.time_unit)
        panel.set_xlabel(f"time{unit}" + f", one step in {steps.step:,}" * (steps.step > 1))


def cut_spike(panels: Sequence[Axes], curves: Sequence[Array], *, from_zero: bool = False) -> bool:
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
