"""Pieces of HTML for the report and for notebooks. Whatever a user wrote stays text."""

import html
from collections.abc import Sequence
from typing import Any

from dpblocks.base.errors import visible

MOST_ROWS = 200


def table(headers: Sequence[str], rows: Sequence[Sequence[Any]], most: int = MOST_ROWS) -> str:
    """A column that holds no text has the class "number"."""
    kinds = ["" if any(isinstance(row[at], str) for row in rows) else "number" for at in range(len(headers))]

    def line(name: str, cells: Sequence[Any]) -> str:
        texts = (
            "-" if cell is None else f"{cell:.7g}" if isinstance(cell, float) else cell for cell in cells
        )
        return f"<tr>{''.join(tag(name, text, kind) for text, kind in zip(texts, kinds, strict=True))}</tr>"

    lines = [line("th", [header.replace("+/-", "±") for header in headers])]
    lines += [line("td", cells) for cells in rows[:most]]
    rest = tag("p", f"There are {len(rows) - most:,} more.", "quiet") * (len(rows) > most)
    return f'<div class="wide"><table>{"".join(lines)}</table></div>{rest}'


def tag(name: str, content: object, kind: str = "") -> str:
    attribute = f' class="{kind}"' * bool(kind)
    return f"<{name}{attribute}>{escaped(content)}</{name}>"


def escaped(content: object) -> str:
    lines = str(content).replace("\r\n", "\n").expandtabs().split("\n")
    return html.escape("\n".join(map(visible, lines)))
