"""Splits a stretch of CSV text at once, without a loop over its rows, if it is as regular as programs write it."""

import csv

import numpy as np

NEWLINE, QUOTE, SPACE, TAB = b'\n" \t'
FIRST_NOT_ASCII = 128


def plain_cells(text: str, separator: str, width: int) -> tuple[list[str], bool] | None:
    """All the cells, row after row, and whether any may have padding at an end.

    None unless each line has `width` cells, and quotes only enclose whole cells that need none.
    """
    codes = np.frombuffer(text.encode(errors="replace"), np.uint8)
    ends = np.flatnonzero((codes == ord(separator)) | (codes == NEWLINE))
    rows = text.count("\n")
    if len(ends) != rows * width or (codes[ends[width - 1 :: width]] != NEWLINE).any():
        return None
    firsts, lasts = np.append(0, ends[:-1] + 1), ends - 1
    if (lasts - firsts).max() >= csv.field_size_limit():
        return None
    if quotes := text.count('"'):
        quoted = (codes[firsts] == QUOTE) & (codes[lasts] == QUOTE) & (firsts < lasts)
        if 2 * np.count_nonzero(quoted) != quotes:
            return None
        text, firsts, lasts = text.replace('"', ""), firsts + quoted, lasts - quoted
    edges = np.append(codes[firsts], codes[lasts])
    is_padded = ((edges == SPACE) | (edges == TAB) | (edges >= FIRST_NOT_ASCII)).any()
    return text[:-1].replace("\n", separator).split(separator), bool(is_padded)
