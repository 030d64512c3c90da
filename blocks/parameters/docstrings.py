"""Reads what a block's docstring says about the block and about each of its parameters.

The docstring ends with a section such as this one. Several names may share an entry.

    Parameters:
        D: The aggregation matrix. Further lines
            of an entry are indented.
        lower, upper: The limits of the output.
"""

import inspect
import re
import textwrap

_HEADING = re.compile(r"^\s*Parameters:[ \t]*$", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*):(.*(?:\n+[ \t].*)*)", re.MULTILINE)


def description(block_type: type) -> str:
    """The docstring without its section of parameters."""
    return _parts(block_type)[0]


def summary(text: str) -> str:
    """The first paragraph of a description, on one line."""
    return " ".join(text.split("\n\n")[0].split())


def parameter_meanings(block_type: type) -> dict[str, str]:
    """What each documented parameter means. A class's own entry replaces an inherited one."""
    return {
        name: " ".join(text.split())
        for base in reversed(block_type.__mro__)
        for names, text in _ENTRY.findall(_parts(base)[1])
        for name in names.split(", ")
    }


def _parts(block_type: type) -> tuple[str, str]:
    text = inspect.cleandoc(block_type.__doc__ or "")
    if text.startswith(
        f"{block_type.__name__}("
    ):  # the signature that dataclasses writes for want of a docstring
        return "", ""
    prose, *section = _HEADING.split(text, maxsplit=1)
    return prose.strip(), textwrap.dedent("".join(section))
