"""`draw`: a scenario's block diagrams."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.cli import options, output


class Format(StrEnum):
    svg = "svg"
    png = "png"
    pdf = "pdf"
    dot = "dot"
    mermaid = "mermaid"


def draw(
    source: options.ScenarioArgument,
    topologies: options.Topologies = None,
    settings: options.Settings = None,
    plugins: options.Plugins = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="An .svg, .png, .pdf, .dot or .mmd file, or - for standard output."
        ),
    ] = None,
    format: Annotated[
        Format | None,
        typer.Option(
            help="Without --out, dot and mermaid are printed, and a picture is named after SCENARIO."
        ),
    ] = None,
    design: Annotated[
        bool, typer.Option("--design", help="Find the rows of an optimal D, however long that takes.")
    ] = False,
    force: options.UnneededForce = False,
    as_json: options.Json = False,
) -> None:
    """Draw the block diagram of each topology."""
    from dpblocks.analysis.diagrams.drawing import Drawing, destination_format
    from dpblocks.graphs.compile.preview import sketch

    path = _destination(source, out, format)
    if path is not None:
        destination_format(path, format)
    elif as_json:
        raise InputError("--json and the drawing cannot both go to standard output", cure="Give --out FILE.")
    elif format in (Format.png, Format.pdf) and sys.stdout.isatty():
        raise InputError(f"a terminal cannot show {format}", cure="Give --out FILE.")
    scenario = options.open_scenario(source, topologies, settings, plugins, checked=False)
    with output.design_options() as solving:
        sketches = {name: sketch(one, solving, design=design) for name, one in scenario.topologies.items()}
    structures = {name: one.structure for name, one in sketches.items()}
    drawing = Drawing(structures)
    with minding_fonts():
        if path is not None:
            drawing.save(path, format)
        elif format in (Format.png, Format.pdf):
            sys.stdout.buffer.write(drawing.encoded(format))
        else:
            sys.stdout.write(drawing.encoded(format or Format.svg).decode())
    if as_json:
        output.print_json({"file": str(path), "topologies": structures})
    elif path is not None:
        output.warn(f"Wrote {path}")
    if refusals := dict.fromkeys(str(one.refusal) for one in sketches.values() if one.refusal):
        output.warn("\n".join(refusals))
        raise typer.Exit(PrivacyError.exit_status)


def _destination(source: str, out: Path | None, format: Format | None) -> Path | None:
    """The file to write, or None for standard output."""
    if out is None and format not in (Format.dot, Format.mermaid):
        return Path(f"{Path(source).stem}.{format or Format.svg}")
    return None if out == Path("-") else out


@contextmanager
def minding_fonts() -> Iterator[None]:
    """One line in place of matplotlib's warning for each letter."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        yield
    if any(str(warning.message).startswith("Glyph") for warning in caught):
        output.warn("No installed font has all the letters of these names. Install one, or draw an .svg.")
