"""The look that all plots share, users' text made safe for them, and writing them to a file."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from dpblocks.analysis.palette import GREY, INK, SERIES
from dpblocks.analysis.results.reader import check_derived
from dpblocks.analysis.results.selection import NothingToPlot
from dpblocks.base.errors import InputError, visible
from dpblocks.base.files import write_all
from dpblocks.theory.arrays import Array

LegendEntry: TypeAlias = tuple[Artist, str]

LARGEST_DRAWN = 1e100  # beyond it, an axis's own arithmetic may overflow
WIDTH = 6.4  # inches
LONGEST_LABEL = 40
LEGEND_CHARACTERS = 92  # across a picture, where a legend's handle and gaps count as 9
MOST_PANELS = 24
LINES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
# With the metadata to leave out: without a date, the same plot gives the same bytes.
FORMATS: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei")
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "text.color": INK,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",
    "svg.hashsalt": "dpblocks",
}


class Picture(Figure):
    """A matplotlib figure that shows inline in a notebook, with no need for pyplot."""

    def render(self, kind: str) -> bytes:
        """The bytes of a "png", "svg" or "pdf" file."""
        buffer = io.BytesIO()
        with styled(), warnings.catch_warnings():
            if kind == "svg":  # its letters are drawn by the viewer
                warnings.filterwarnings("ignore", "Glyph")
            self.savefig(buffer, format=kind, metadata=FORMATS[kind])
        return buffer.getvalue()

    def save(self, path: Path) -> None:
        """Write the picture in the format that the suffix names."""
        write_all({path: self.render(picture_format(path))}, force=True)

    def _repr_png_(self) -> bytes:
        return self.render("png")


class _Ticks(ticker.ScalarFormatter):
    """Sets only the ticks' common factor as mathematics. Setting every tick so would double the time to draw."""

    def get_offset(self) -> str:
        _, _, power = super().get_offset().partition("e")
        return power and rf"$\times 10^{{{power}}}$"


def picture_format(path: Path) -> str:
    """The format that a file's name asks for. Only a file named as a picture is ever replaced."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"a plot is written as .png, .svg or .pdf, not as {path.name!r}")
    check_derived(path)
    return kind


@contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's own settings are. They are left as they were."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = ["DejaVu Sans", *(font for font in _WIDE_FONTS if font in installed), "sans-serif"]
    with mpl.style.context(["default", _STYLE | {"font.family": fonts}]):
        yield


def panels(count: int, columns: int = 1, height: float = 3.4, **sharing: Any) -> tuple[Picture, list[Axes]]:
    """A picture with so many panels, each `height` inches tall, filled row by row."""
    if count > MOST_PANELS:
        cure = "Choose fewer topologies, channels or points of the sweep."
        raise NothingToPlot(f"this plot would have {count} panels, and the limit is {MOST_PANELS}", cure=cure)
    columns = min(columns, count)
    rows = -(-count // columns)
    picture = Picture(figsize=(WIDTH, 0.7 + rows * (height - 0.7)), layout="constrained")
    axes = list(picture.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for panel in axes:
        panel.xaxis.set_major_formatter(_Ticks())
        panel.yaxis.set_major_formatter(_Ticks())
    for spare in axes[count:]:
        spare.remove()
    return picture, axes[:count]


def literal(text: object, longest: int = LONGEST_LABEL) -> str:
    """Text that matplotlib shows as it is: no mathematics, no control characters, and not too long."""
    shown = visible(str(text))
    if len(shown) > longest:
        shown = f"{shown[: longest * 2 // 3]}…{shown[-(longest // 3 - 1) :]}"
    # A legend drops a label that starts with an underscore.
    return "\u200b" * shown.startswith("_") + shown.replace("$", r"\$")


def drawable(values: Any) -> Array:
    """Numbers with a gap for each that is missing or has run away."""
    array = np.asarray(values, dtype=np.float64)
    return np.where(np.abs(array) < LARGEST_DRAWN, array, np.nan)


def colour(index: int) -> str:
    return SERIES[index % len(SERIES)]


def line(index: int) -> dict[str, Any]:
    """The look of a series. Dashes tell series apart in grey print too."""
    return {"color": colour(index), "linestyle": LINES[index % len(LINES)]}


def solid(index: int) -> dict[str, Any]:
    """The look of a noisy series, which dashes would only fray. It is dotted once the colours run out."""
    return {"color": colour(index), "linestyle": "-" if index < len(SERIES) else ":"}


def marker(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": MARKERS[index % len(MARKERS)]}


def legend(picture: Picture, entries: Sequence[LegendEntry]) -> None:
    """A legend below the panels, where it can hide nothing. The labels must already be `literal`."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    lengths = np.array([len(label) for label in labels])

    def fits(columns: int) -> bool:
        return bool(sum(own.max() + 9 for own in np.array_split(lengths, columns)) <= LEGEND_CHARACTERS)

    rows = -(-len(entries) // max(filter(fits, range(1, len(entries) + 1)), default=1))
    picture.set_figheight(picture.get_figheight() + 0.2 * rows)
    picture.legend(
        handles, labels, loc="outside lower center", ncols=-(-len(entries) // rows), columnspacing=1.5
    )


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def log_scale_if_wide(axes: Axes, which: str, values: Any, span: float = 30.0) -> bool:
    """Make the "x" or "y" axis logarithmic if the values are positive and the largest is `span` times the least."""
    values = np.asarray(values, dtype=np.float64)
    values = values[np.isfinite(values)]
    if not len(values) or values.min() <= 0 or values.max() / span < values.min():
        return False
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    axis.set_minor_formatter(ticker.NullFormatter())
    if values.max() / 300 < values.min():
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    return True
