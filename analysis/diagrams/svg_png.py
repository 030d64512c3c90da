"""A sheet as SVG, written directly, or as PNG or PDF through matplotlib."""

import io
import math
from html import escape

from dpblocks.analysis.diagrams.page import Sheet
from dpblocks.analysis.diagrams.shapes import FONT, Box, Line, Mark, Point, Text
from dpblocks.base.errors import visible

_PIXELS_PER_INCH = 96
_POINTS = 72 / _PIXELS_PER_INCH  # in a pixel
_PNG_DPI = 300
_MAX_PNG_SIDE, _MAX_PNG_AREA = 30_000, 5e7  # a larger picture gets fewer dots to the inch


def svg(sheet: Sheet, description: str) -> str:
    """One element without ids, styles or scripts, so that a page may hold many."""
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{sheet.width}" height="{sheet.height}" '
        f'viewBox="0 0 {sheet.width} {sheet.height}" font-family="{FONT}, Helvetica, Arial, sans-serif" '
        f'role="img" aria-label="{escape(visible(description))}">'
    )
    return "\n".join([head, *map(element, sheet.marks), "</svg>\n"])


def element(mark: Mark) -> str:
    """One mark as SVG, with its text escaped."""
    if isinstance(mark, Text):
        anchor = ("start", "middle", "end")[int(2 * mark.align)]
        weight = ' font-weight="bold"' * mark.bold
        return (
            f'<text x="{_number(mark.x)}" y="{_number(mark.baseline)}" font-size="{mark.size}" '
            f'text-anchor="{anchor}" fill="{mark.colour}"{weight}>{escape(mark.text, quote=False)}</text>'
        )
    paint = f'fill="{mark.fill or "none"}"'
    if mark.stroke:
        paint += f' stroke="{mark.stroke.colour}" stroke-width="{mark.stroke.width}"'
        if mark.stroke.dashes:
            paint += f' stroke-dasharray="{" ".join(map(_number, mark.stroke.dashes))}"'
    if isinstance(mark, Line):
        points = " ".join(f"{_number(x)},{_number(y)}" for x, y in mark.points)
        return f'<{"polygon" if mark.fill else "polyline"} points="{points}" {paint}/>'
    left, top, right, bottom = mark.bounds
    x, y, width, height, radius = map(_number, (left, top, right - left, bottom - top, mark.radius))
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="{radius}" {paint}/>'


def _number(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0")


def painted(sheet: Sheet, form: str) -> bytes:
    """The bytes of a "png" or a "pdf" file. They depend on neither the date nor the user's matplotlib settings."""
    from matplotlib import style
    from matplotlib.figure import Figure
    from matplotlib.patches import Polygon

    scale = min(_MAX_PNG_SIDE / max(sheet[:2]), math.sqrt(_MAX_PNG_AREA / sheet.width / sheet.height))
    settings = {"pdf.fonttype": 42, "lines.scale_dashes": False, "text.parse_math": False}
    with style.context(["default", settings | {"font.family": _families(sheet), "text.hinting": "none"}]):
        figure = Figure(figsize=(sheet.width / _PIXELS_PER_INCH, sheet.height / _PIXELS_PER_INCH))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, sheet.width), ylim=(sheet.height, 0))
        axes.set_axis_off()
        for mark in sheet.marks:
            if isinstance(mark, Text):
                axes.text(
                    mark.x,
                    mark.baseline,
                    mark.text,
                    size=mark.size * _POINTS,
                    color=mark.colour,
                    weight="bold" if mark.bold else "normal",
                    ha=("left", "center", "right")[int(2 * mark.align)],
                )
                continue
            patch = Polygon(mark.points if isinstance(mark, Line) else _rim(mark), closed=bool(mark.fill))
            patch.set(facecolor=mark.fill or "none", edgecolor="none")
            if mark.stroke:
                colour, width, dashes = mark.stroke
                pattern = (0, [length * _POINTS for length in dashes]) if dashes else "solid"
                patch.set(edgecolor=colour, linewidth=width * _POINTS, linestyle=pattern)
            axes.add_artist(patch)
        file = io.BytesIO()
        metadata = {"CreationDate": None} if form == "pdf" else None
        figure.savefig(file, format=form, dpi=min(_PNG_DPI, scale * _PIXELS_PER_INCH), metadata=metadata)
    return file.getvalue()


def _rim(box: Box) -> list[Point]:
    """Matplotlib's own round corners are parabolas, which do not make a circle."""
    (left, top, right, bottom), r = box.bounds, box.radius
    centres = [(right - r, bottom - r), (left + r, bottom - r), (left + r, top + r), (right - r, top + r)]
    return [
        (x + r * math.cos(angle), y + r * math.sin(angle))
        for quarter, (x, y) in enumerate(centres)
        for angle in (math.pi / 2 * (quarter + step / 16) for step in range(17))
    ]


def _families(sheet: Sheet) -> list[str]:
    """Our font, and then installed ones for the characters that it lacks."""
    from matplotlib.font_manager import fontManager
    from matplotlib.ft2font import FT2Font

    missing = {ord(char) for mark in sheet.marks if isinstance(mark, Text) for char in mark.text}
    families = []
    for entry in sorted(fontManager.ttflist, key=lambda entry: (entry.name != FONT, entry.name, entry.fname)):
        if not missing:
            break
        if entry.style == "normal" and entry.weight == 400 and not entry.name.startswith("Last Resort"):
            try:
                found = missing & FT2Font(entry.fname).get_charmap().keys()
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
            families += [entry.name] * bool(found)
            missing -= found
    return families
