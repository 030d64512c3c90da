"""Reads the numbers of a public file, whose one decimal mark may be inferred from all its cells."""

from dpblocks.tabular.cells import Cells
from dpblocks.tabular.numeric_cells import (
    AMBIGUOUS,
    MISSING,
    SPELLINGS,
    USUAL_MARK,
    Mark,
    ambiguous,
    cell_error,
    is_number,
    not_a_number,
    plain_number,
    read_each,
)
from dpblocks.theory.arrays import Array

WRITE_PLAINLY = "Write a plain number, with no unit or formula."


def read_numbers(cells: Cells) -> Array:
    """The values by row and column. All have the decimal mark that some cell needs, or else the customary one."""
    joined = "\n".join(cells.texts)
    if joined.isascii() and not AMBIGUOUS.search(joined) and not ("," in joined and "." in joined):
        return read_each(cells, None, WRITE_PLAINLY)  # no cell's reading could depend on another's
    plain = {
        text: plain_number(text) for text in dict.fromkeys(cells.texts) if text.casefold() not in MISSING
    }
    return read_each(cells, _common_mark(cells, plain), WRITE_PLAINLY)


def _common_mark(cells: Cells, plain: dict[str, str]) -> Mark:
    misfits = {
        mark: text
        for mark, spelling in SPELLINGS.items()
        if (text := next((text for text, spelt in plain.items() if not spelling.fullmatch(spelt)), None))
    }
    if len(misfits) == 1:
        return "," if "." in misfits else "."
    if misfits:
        if text := next((text for text in plain if not is_number(text)), None):
            raise not_a_number(cells, text, WRITE_PLAINLY)
        line = cells.lines[cells.texts.index(misfits[","]) // len(cells.names)]
        cause = f"has a decimal comma, but line {line} has a decimal point"
        raise cell_error(cells, misfits["."], cause, "Use one decimal mark throughout.")
    customary = USUAL_MARK.get(cells.separator)
    for text, spelt in plain.items():
        if AMBIGUOUS.fullmatch(spelt) and not (customary and customary in spelt):
            raise ambiguous(
                cells, text, "Write it without a thousands separator, or with a fourth decimal: 1.2340."
            )
    return customary or "."
