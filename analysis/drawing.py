"""Pictures of block diagrams."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from dpblocks.analysis import diagram_images, diagram_text
from dpblocks.analysis.diagram_model import panel_of
from dpblocks.analysis.diagram_sheet import Sheet, sheet_of
from dpblocks.graphs.files import check_destination, replacing
from dpblocks.theory.errors import InputError

FORMATS = {".svg": "svg", ".png": "png", ".pdf": "pdf", ".dot": "dot", ".gv": "dot", ".mmd": "mermaid"}


class Drawing:
    """A picture of one diagram or of several. It shows itself in a notebook."""

    def __init__(self, structure: Mapping[str, Any], title: str = "") -> None:
        self._panels = [panel_of(structure, title)]

    @classmethod
    def of_several(cls, structures: Mapping[str, Mapping[str, Any]]) -> Drawing:
        """A panel for each title."""
        (title, first), *others = structures.items()
        drawing = cls(first, title)
        drawing._panels += [panel_of(structure, title) for title, structure in others]
        return drawing

    def svg(self) -> str:
        titles = ", ".join(panel.title for panel in self._panels if panel.title)
        return diagram_images.svg(self._sheet, f"Block diagram of {titles}" if titles else "Block diagram")

    def dot(self) -> str:
        return diagram_text.dot(self._panels)

    def mermaid(self) -> str:
        return diagram_text.mermaid(self._panels)

    def encoded(self, format: str) -> bytes:
        if format in ("png", "pdf"):
            return diagram_images.painted(self._sheet, format)
        return {"svg": self.svg, "dot": self.dot, "mermaid": self.mermaid}[format]().encode()

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the picture in the format that the name ends in, replacing any earlier one."""
        path = Path(path)
        self.write(path, format_of(path))
        return path

    def write(self, path: Path, format: str) -> None:
        check_destination(path, force=True)
        content = self.encoded(format)
        with replacing(path) as draft:
            draft.write_bytes(content)

    def _repr_svg_(self) -> str:
        return self.svg()

    @cached_property
    def _sheet(self) -> Sheet:
        return sheet_of(self._panels)


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise InputError(
            f"cannot tell a format from the name {path.name!r}", cure=f"End it in one of: {' '.join(FORMATS)}"
        )
    return FORMATS[path.suffix.lower()]
