"""Diagrams as DOT and Mermaid text. Users' names appear only in labels, and escaped."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape

from dpblocks.analysis import palette
from dpblocks.analysis.diagrams.layering import Layering
from dpblocks.analysis.diagrams.model import STROKES, Net, Node, Panel
from dpblocks.base.errors import visible
from dpblocks.graphs.topology.ports import Port

_DOT_STYLES = {"private": "dashed", "noisy": "solid", "public": "dotted", "published": "solid"}
_MERMAID_ARROWS = {"private": "-.->", "noisy": "-->", "public": "-.->", "published": "==>"}


def dot(panels: Sequence[Panel]) -> str:
    lines = ["digraph {", "  rankdir=LR;", "  node [shape=box, style=filled];", "  edge [fontsize=10];"]
    for number, panel in reversed(list(enumerate(panels))):  # Graphviz stacks them from the bottom
        grid = Layering(panel)
        ids = _ids(number, grid)
        heading = _dot_label(panel.title, panel.refusal)
        lines += [f"  subgraph cluster_{number} {{", f"    label={heading}; labeljust=l; peripheries=0;"]
        for name in ids:
            node, group = panel.nodes[name], f", group=main{number}" * (name in grid.main_path)
            lines.append(
                f'    {ids[name]} [label={_dot_label(*_caption(node))}, fillcolor="{node.fill}"{group}];'
            )
        for net, target, label in _edges(panel, ids):
            source, stroke = ids[net.source.block], STROKES[net.status]
            if target is None:
                lines.append(f'    {source}_out [label="", shape=none, style=solid, width=0];')
            end = ids[target.block] if target else f"{source}_out"
            look = f'color="{stroke.colour}", penwidth={stroke.width}, style={_DOT_STYLES[net.status]}'
            look += ", constraint=false" * (target in grid.feedback)
            lines.append(f"    {source} -> {end} [label={_dot_label(*label)}, {look}];")
        lines.append("  }")
    return "\n".join([*lines, "}\n"])


def mermaid(panels: Sequence[Panel]) -> str:
    lines, styles, statuses = ["flowchart TB" if panels[1:] else "flowchart LR"], [], []
    for number, panel in enumerate(panels):
        ids = _ids(number, Layering(panel))
        heading = _mermaid_label(panel.title, panel.refusal)
        lines += [f"  subgraph p{number} [{heading}]", "    direction LR"]
        styles.append(f"  style p{number} fill:{palette.PAPER},stroke:none,color:{palette.INK}")
        for name in ids:
            node = panel.nodes[name]
            lines.append(f"    {ids[name]}[{_mermaid_label(*_caption(node))}]")
            styles.append(f"  style {ids[name]} fill:{node.fill},stroke:{palette.INK},color:{palette.INK}")
        for net, target, label in _edges(panel, ids):
            source = ids[net.source.block]
            end = ids[target.block] if target else f'{source}_out((" "))'
            lines.append(f"    {source} {_MERMAID_ARROWS[net.status]}|{_mermaid_label(*label)}| {end}")
            statuses.append(net.status)
        lines.append("  end")
    for status, stroke in STROKES.items():
        if links := ",".join(str(index) for index, own in enumerate(statuses) if own == status):
            styles.append(f"  linkStyle {links} stroke:{stroke.colour},stroke-width:{stroke.width}px")
    # An unseen link keeps each panel above the next.
    order = [f"  p{number - 1} ~~~ p{number}" for number in range(1, len(panels))]
    return "\n".join([*lines, *order, *styles, ""])


def _ids(number: int, grid: Layering) -> dict[str, str]:
    """An id for each block, from left to right, since Mermaid cuts a loop before the first block that it meets."""
    names = sorted(grid.blocks, key=lambda name: grid.blocks[name].first)
    return {name: f"p{number}b{index}" for index, name in enumerate(names)}


def _caption(node: Node) -> tuple[str, ...]:
    return node.name, node.kind, node.remark if node.gain is None else f"{node.gain:.3g}"


def _edges(panel: Panel, ids: Mapping[str, str]) -> Iterator[tuple[Net, Port | None, tuple[str, str]]]:
    """Each wire with the lines of its label. There is no legend, so the label gives the status."""
    places = {name: index for index, name in enumerate(ids)}
    for net in sorted(panel.nets, key=lambda net: places[net.source.block]):
        for target in net.targets or (None,):
            start = panel.nodes[net.source.block].labels.get(net.source.name, "")
            end = panel.nodes[target.block].labels.get(target.name, "") if target else ""
            ports = f"{start} \N{RIGHTWARDS ARROW} {end}".strip() if end else start
            yield net, target, (ports, f"{net.width}, {net.status}")


def _dot_label(*lines: str) -> str:
    """Graphviz reads backslashes and HTML entities even inside quotes."""
    texts = (
        escape(visible(line), quote=False).replace("\\", "\\\\").replace('"', '\\"') for line in lines if line
    )
    return '"' + "\\n".join(texts) + '"'


def _mermaid_label(*lines: str) -> str:
    """Mermaid reads HTML, Markdown and mathematics even inside quotes, so punctuation goes as character codes."""
    texts = (
        "".join(
            char if char.isalnum() or char in " ," or not char.isascii() else f"#{ord(char)};"
            for char in visible(line)
        )
        for line in lines
        if line
    )
    # It takes even a coded backslash and n for a new line, unless an unseen joiner parts them.
    return '"' + ("<br>".join(texts).replace("#92;n", "#92;#8288;n") or " ") + '"'
