"""Lets a class of an early package show itself in a notebook, though only a later package can draw it."""

from collections.abc import Callable
from typing import Any, ClassVar


class Displayed:
    """The top-level package, which may import every other, sets `html_of`."""

    html_of: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return Displayed.html_of(self)
