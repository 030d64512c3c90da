"""Plots of the aggregator D."""

import numpy as np
from matplotlib.lines import Line2D

from dpblocks.analysis.plots import canvas
from dpblocks.analysis.plots.canvas import Picture, literal
from dpblocks.analysis.results.reader import Result
from dpblocks.analysis.results.selection import NothingToPlot, Selection
from dpblocks.runner.log.format import DESIGN
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import EPS

MOST_CELLS = 300  # along one side of a heat map; more would alias
MOST_WRITTEN = 12  # rows or columns, for the entries to be written in their cells
SINGULAR_VALUES = f"{DESIGN}/singular_values"


def aggregators(result: Result) -> dict[str, str]:
    """The arrays that hold D, by a title: the whole of it, or else that of each Aggregator."""
    if result.has(f"{DESIGN}/D"):
        return {result.name: f"{DESIGN}/D"}
    own = (name for name in result.datasets(f"{DESIGN}/blocks") if name.endswith("/D"))
    return {f"{result.name}: {name.removesuffix('/D')}": f"{DESIGN}/blocks/{name}" for name in own}


def heat_map(chosen: Selection) -> Picture:
    """The entries of D."""
    matrices = _matrices(chosen)
    height = 1.2 + 0.32 * min(max(len(D) for _, _, D in matrices), 8)
    picture, axes = canvas.panels(len(matrices), height=height + 0.3)
    for (_, title, D), panel in zip(matrices, axes, strict=True):
        (rows, columns), largest = D.shape, float(np.abs(D).max()) or 1.0
        extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
        image = panel.imshow(
            _reduced(_reduced(D).T).T,
            cmap="RdBu_r",
            vmin=-largest,
            vmax=largest,
            aspect="auto",
            interpolation="none",
            extent=extent,
        )
        if max(D.shape) <= MOST_WRITTEN:
            for (row, column), entry in np.ndenumerate(D):
                shade = "white" if abs(entry) > 0.6 * largest else "black"
                text = f"{entry:.2f}" if 0.1 <= largest < 100 else f"{entry:.2g}"
                text = "0" if float(text) == 0 else text.replace("-", "\N{MINUS SIGN}")
                panel.text(column, row, text, ha="center", va="center", color=shade, fontsize=7)
        panel.set(title=f"{title}: {rows:,} × {columns:,}", xlabel="measurement", ylabel="row of $D$")  # noqa: RUF001
        if max(D.shape) > MOST_CELLS:
            panel.set_xlabel("measurement (a cell shows the largest in size of the entries that it covers)")
        panel.grid(visible=False)
        canvas.whole_numbers(panel.xaxis)
        canvas.whole_numbers(panel.yaxis)
        picture.colorbar(image, ax=panel, label="entry of $D$", aspect=12, pad=0.02)
    return picture


def singular_values(chosen: Selection) -> Picture:
    """The singular values of D, on a logarithmic scale if they are far apart. Those that are zero are left out."""
    results = chosen.first_point
    spectra = [
        (one, literal(one.name), one.read(SINGULAR_VALUES)) for one in results if one.has(SINGULAR_VALUES)
    ]
    if not spectra or any(aggregators(one) and not one.has(SINGULAR_VALUES) for one in results):
        spectra = [(one, title, np.linalg.svdvals(D).astype(float)) for one, title, D in _matrices(chosen)]
    picture, (panel,) = canvas.panels(1, height=2.9)
    entries: list[canvas.Entry] = []
    is_alone, drawn = len({result for result, _, _ in spectra}) == len(spectra), []
    for place, (result, title, values) in enumerate(spectra):
        kept = values[values > 100 * EPS * values.max(initial=0)]
        index = chosen.style(result) if is_alone else place
        style = canvas.line(index) | (canvas.marker(index) if len(kept) <= 60 else {})
        panel.plot(np.arange(1, len(kept) + 1), kept, **style)
        entries.append(
            (
                Line2D([], [], **style),
                title + f" ({len(values) - len(kept):,} more are 0)" * (len(kept) < len(values)),
            )
        )
        drawn += kept.tolist()
    if not canvas.log_scale_if_wide(panel, "y", drawn, span=10):
        panel.set_ylim(0, 1.1 * max(drawn, default=1))
    panel.set(xlabel="index $i$", ylabel=r"singular value $\sigma_i$ of $D$")
    canvas.whole_numbers(panel.xaxis)
    canvas.legend(picture, entries)
    return picture


def _matrices(chosen: Selection) -> list[tuple[Result, str, Array]]:
    """Each D, with its title. One that varies is taken at the first step asked for."""
    found = []
    for result in chosen.first_point:
        for title, array in aggregators(result).items():
            shape = result.shape(array)
            if len(shape) == 2:
                found.append((result, literal(title), result.read(array)))
            else:
                step = chosen.window(range(shape[0])).start
                found.append((result, f"{literal(title)} at step {step}", result.read(array, step)))
    if not found:
        raise NothingToPlot(
            f"{chosen.study.path} holds no D",
            detail="There is no Aggregator, or its matrix was too large to log.",
        )
    return found


def _reduced(matrix: Array) -> Array:
    """At most MOST_CELLS rows, each entry the largest in size of those that it stands for."""
    if len(matrix) <= MOST_CELLS:
        return matrix
    firsts = np.arange(0, len(matrix), -(-len(matrix) // MOST_CELLS))
    highest, lowest = np.maximum.reduceat(matrix, firsts), np.minimum.reduceat(matrix, firsts)
    return np.where(highest >= -lowest, highest, lowest)
