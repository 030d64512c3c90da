"""Takes the minutes and seconds off many timestamps at once, working on their bytes with NumPy.

Millions of timestamps fall in only a few thousand different hours, and each of those need be parsed only once.
"""

import numpy as np
from numpy.typing import NDArray

from dpblocks.tabular.records.interval import MINUTE, SECOND, Ticks

COLON, ZERO, NEWLINE = b":0\n"
BEFORE_THE_HOUR = list(b" Tt_")  # a colon after a sign is that of an offset from UTC
FRACTION_DIGITS = 9


def whole_hours(texts: list[str]) -> tuple[list[str], Ticks]:
    """Each time with the digits after its hour set to zero, and the microseconds that this takes off."""
    past = np.zeros(len(texts), np.int64)
    joined = "\n".join(texts)
    if ":" not in joined:
        return texts, past
    if joined.count("\n") != len(texts) - 1:
        joined = "\n".join(text.replace("\n", " ") for text in texts)
    margin = "\n" * (FRACTION_DIGITS + 8)  # so that no index below leaves the array
    codes = np.frombuffer(bytearray(f"{joined}{margin}".encode(errors="replace")), np.uint8)
    colons = np.flatnonzero(codes == COLON)
    rows = np.searchsorted(np.flatnonzero(codes == NEWLINE), colons)
    is_first = np.diff(rows, prepend=-1) > 0
    rows, at = rows[is_first], colons[is_first]

    def digit(offset: int) -> NDArray[np.uint8]:
        return codes[at + offset] - np.uint8(ZERO)  # above 9 for any other character

    valid = (digit(-1) <= 9) & np.isin(codes[at - 2 - (digit(-2) <= 9)], BEFORE_THE_HOUR)
    for unit in (MINUTE, SECOND):
        valid &= (codes[at] == COLON) & (digit(1) <= 5) & (digit(2) <= 9)
        past[rows] += (10 * digit(1) + digit(2)).astype(np.int64) * unit * valid
        codes[at[valid] + 1] = codes[at[valid] + 2] = ZERO
        at += 3
    valid &= np.isin(codes[at], list(b".,"))
    for place in range(1, FRACTION_DIGITS + 1) if valid.any() else ():
        valid &= digit(place) <= 9
        past[rows] += digit(place).astype(np.int64) * (SECOND // 10**place) * valid
        codes[at[valid] + place] = ZERO
    return codes[: -len(margin)].tobytes().decode().split("\n"), past
