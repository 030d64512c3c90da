"""Pictures of block diagrams."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from dpblocks.analysis.diagrams import dot_mermaid, svg_png
from dpblocks.analysis.diagrams.model import panel_of
from dpblocks.analysis.diagrams.page import Sheet, sheet_of
from dpblocks.base.errors import InputError, suggest
from dpblocks.base.files import check_destination, write_all
from dpblocks.graphs.compile import plan_json
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.preview import sketch
from dpblocks.graphs.scenario.scenario import Scenario
from dpblocks.graphs.topology.diagram import Diagram

_ENDINGS = {".svg": "svg", ".png": "png", ".pdf": "pdf", ".dot": "dot", ".gv": "dot", ".mmd": "mermaid"}


class Drawing:
    """A picture of some diagrams, given by title, in a panel each. It shows itself in a notebook."""

    def __init__(self, structures: Mapping[str, Mapping[str, Any]]) -> None:
        self._panels = [panel_of(structure, title) for title, structure in structures.items()]

    def svg(self) -> str:
        titles = ", ".join(panel.title for panel in self._panels if panel.title)
        return svg_png.svg(self._sheet, f"Block diagram of {titles}" if titles else "Block diagram")

    def dot(self) -> str:
        return dot_mermaid.dot(self._panels)

    def mermaid(self) -> str:
        return dot_mermaid.mermaid(self._panels)

    def encoded(self, format: str) -> bytes:
        if format in ("png", "pdf"):
            return svg_png.painted(self._sheet, format)
        return {"svg": self.svg, "dot": self.dot, "mermaid": self.mermaid}[format]().encode()

    def save(self, path: str | PathLike[str], format: str | None = None) -> None:
        """Write the picture, replacing any earlier one. The name's ending gives the format, unless one is named."""
        path = Path(path)
        write_all({path: self.encoded(destination_format(path, format))}, force=True)

    def _repr_svg_(self) -> str:
        return self.svg()

    @cached_property
    def _sheet(self) -> Sheet:
        return sheet_of(self._panels)


def draw(subject: Diagram | Plan | Scenario | Mapping[str, Diagram | Plan]) -> Drawing:
    """A picture of a diagram, of a plan, or of each topology of a scenario or of a mapping from titles.

    A width that only a long design would tell is shown as q; draw the plan to see it. A diagram that breaks
    its privacy promise is drawn with the reason.
    """
    panels = subject.topologies if isinstance(subject, Scenario) else subject
    if not isinstance(panels, Mapping):
        return Drawing({"": _structure(panels)})
    if not panels:
        raise InputError("there is no diagram to draw")
    return Drawing({str(title): _structure(one) for title, one in panels.items()})


def destination_format(path: Path, format: str | None) -> str:
    """The format in which to write a file. Only a file named as a picture is ever replaced."""
    check_destination(path, force=True)
    named = _ENDINGS.get(path.suffix.lower())
    if format is None:
        if named is None:
            raise InputError(
                f"cannot tell a format from the name {path}", cure=f"End it in {', '.join(_ENDINGS)}."
            )
        return named
    if format not in _ENDINGS.values():
        raise InputError(f"unknown format {format!r}", cure=suggest(str(format), _ENDINGS.values()))
    if named != format and (named or path.is_file()):
        raise InputError(f"{path} is not named as a {format} file", cure="Change the name or the format.")
    return format


def _structure(subject: object) -> Mapping[str, Any]:
    if isinstance(subject, Plan):
        return plan_json.structure(subject)
    if isinstance(subject, Diagram):
        return sketch(subject).structure
    cure = "For a file or a bundled name, pass dpblocks.load(name)."
    raise InputError(f"expected a Diagram, a Plan or a Scenario, found {type(subject).__name__}", cure=cure)
