"""The frequency response of a first stage with memory, G(z) = D + C (zI - A)^-1 B."""

import numpy as np
from matplotlib.lines import Line2D

from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import Picture, literal
from dpblocks.analysis.results.reader import Result
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.runner.log.format import DESIGN
from dpblocks.theory.arrays import Array

FREQUENCIES = np.geomspace(1e-4, 0.5, 200)  # cycles a step, up to the Nyquist frequency
MOST_CURVES = 40  # measurements, spread evenly over them all
_MARK = "/memory_A"


def with_memory(result: Result) -> list[str]:
    """The Aggregators whose filter the log holds."""
    return [name.removesuffix(_MARK) for name in result.datasets(f"{DESIGN}/blocks") if name.endswith(_MARK)]


def frequency_response(chosen: Selection) -> Picture:
    """The gain from each measurement to all the rows together. That of a matrix would be flat."""
    found = [(result, block) for result in chosen.first_point for block in with_memory(result)]
    if not found:
        raise NothingToPlot(f"{chosen.study.path} holds no Aggregator with memory", cure="Plot the kind 'D'.")
    picture, axes = canvas.panels(len(found), height=3.0)
    for (result, block), panel in zip(found, axes, strict=True):
        A, B, C, D = (result.read(f"{DESIGN}/blocks/{block}/memory_{letter}") for letter in "ABCD")
        shown = np.unique(np.linspace(0, D.shape[1] - 1, MOST_CURVES).round().astype(int))
        gains = column_gains(A, B[:, shown], C, D[:, shown], FREQUENCIES)
        colour = canvas.colour(chosen.style(result))
        panel.loglog(FREQUENCIES / result.sample_time, gains, color=colour, linewidth=0.9, alpha=0.8)
        some = f", {len(shown)} of {D.shape[1]:,} measurements" * (len(shown) < D.shape[1])
        unit = literal(result.time_unit) or ("step" if result.sample_time == 1 else "unit of time")
        panel.set(title=literal(f"{result.name}: {block}") + some, xlabel=f"frequency (cycles per {unit})")
        panel.set(ylabel="gain", xmargin=0)
    canvas.legend(picture, [(Line2D([], [], color=colour), "from one measurement to all the rows")])
    return picture


def column_gains(A: Array, B: Array, C: Array, D: Array, frequencies: Array) -> Array:
    """The 2-norm of each column of G, with a row for each frequency in cycles a step."""
    circle = np.exp(2j * np.pi * frequencies)
    return np.array(
        [np.linalg.norm(D + C @ np.linalg.solve(z * np.eye(len(A)) - A, B), axis=0) for z in circle]
    )
