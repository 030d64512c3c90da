"""Plots of the aggregator: a matrix D, or the frequency response G(z) = D + C (zI - A)^-1 B of one with memory."""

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
FREQUENCIES = np.geomspace(1e-4, 0.5, 200)  # cycles a step, up to the Nyquist frequency
MOST_CURVES = 40  # measurements, spread evenly over them all
_MARK = "/memory_A"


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
    entries: list[canvas.LegendEntry] = []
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
    """The matrix in at most MOST_CELLS rows. Each entry is the largest in size of those that it stands for."""
    if len(matrix) <= MOST_CELLS:
        return matrix
    firsts = np.arange(0, len(matrix), -(-len(matrix) // MOST_CELLS))
    highest, lowest = np.maximum.reduceat(matrix, firsts), np.minimum.reduceat(matrix, firsts)
    return np.where(highest >= -lowest, highest, lowest)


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
