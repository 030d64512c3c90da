"""Notes on a result. Where it goes to a program, a note that changes what its values mean is a warning."""

import sys
import warnings
from collections.abc import Iterable


class Remark(str):
    """A note that leaves the meaning of the values as it is."""


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each note that is not a `Remark`, at the line that called dpblocks."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dpblocks":
        level, frame = level + 1, frame.f_back
    for note in dict.fromkeys(notes):
        if not isinstance(note, Remark):
            warnings.warn(note, stacklevel=level)
